"""Turn events at fixed times into doses and resets of counts, and new values of rates."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.network.base import BaseNetwork
from pymc_srn.network.expression import Expression, Number, Symbol, symbols
from pymc_srn.network.formula import call, format_law, substitute
from pymc_srn.network.limits import MAX_EVENTS
from pymc_srn.network.reaction import Event
from pymc_srn.network.sbml.affine import ONE, ZERO, affine, combine
from pymc_srn.network.sbml.document import some
from pymc_srn.network.sbml.kinetic_laws import without_ones
from pymc_srn.network.sbml.scope import Scope, is_fixed
from pymc_srn.network.sbml.sources import located
from pymc_srn.network.sbml.triggers import Trigger, same_order, unchanged, value_of
from pymc_srn.rounding import extent_of, merged

Moment = tuple[float, bool]
"""A time, and whether it is just after that time."""


@dataclass(frozen=True)
class _Firing:
    """One occasion on which an event takes effect."""

    event: str
    assignments: Mapping[str, Expression]
    priority: float | None
    time: Expression
    moment: Moment
    triggered: tuple[Expression, Moment] | None  # if values are those of the trigger's time

    def precedes(self, other: "_Firing") -> bool:
        """Tell whether priorities put this before a simultaneous firing."""
        return None not in (self.priority, other.priority) and self.rank < other.rank

    @property
    def rank(self) -> tuple[bool, float]:
        """The place among firings at one time."""
        return self.moment[1], -(self.priority or 0.0)


class TimedEvents:
    """Plays through a model's events. All is in the network's names and the model's units.

    Attributes
    ----------
    counts : list of (str, Event)
        The doses and resets, each with its event, in the order that holds at equal times.
    changes : dict
        For each parameter or boundary species that changes, its new value at each `Moment`.
    values : dict
        The values at the start of whatever the events read or change, counts aside.
    inputs : dict
        For each name that changes, the names from which its times and values were worked out.
    amount_inputs : dict
        Likewise for each event whose dose or reset has read such a name.
    conditions : dict
        For each event, tests of the parameters. At any values that pass them, it fires as listed.
    """

    def __init__(self, model: Any, scope: Scope) -> None:
        self._scope = scope
        self._counted = {scope.names[k] for k, item in scope.species.items() if not is_fixed(item)}
        events: dict[str, Any] = {}
        self._targets: dict[str, list[str]] = {}
        self.values: dict[str, float] = {}
        self.inputs: dict[str, set[str]] = defaultdict(set)
        self.amount_inputs: dict[str, set[str]] = defaultdict(set)
        self.conditions: dict[str, list[Expression]] = {}
        self._frozen: dict[str, str] = {}  # an event for each name of which it kept the value only
        for number, event in enumerate(model.getListOfEvents(), start=1):
            label = event.getId()
            label = label if label and label not in events else f"number {number}"
            events[label] = event
            with located(f"event {label!r}"):
                keys = [item.getVariable() for item in event.getListOfEventAssignments()]
                self._targets[label] = [self._target(key) for key in keys]
                if len(set(keys)) < len(keys):
                    raise InputError("it assigns to one variable twice. Remove one assignment.")
        self._changing = {
            name for names in self._targets.values() for name in names
        } - self._counted
        self._note_values(*map(Symbol, self._changing))
        firings: list[_Firing] = []
        size = 0
        for label, event in events.items():
            with located(f"event {label!r}"):
                firings += (own := self._firings(label, event))
                if (size := size + len(own) * len(self._targets[label])) > MAX_EVENTS:
                    raise InputError(f"the limit is {MAX_EVENTS:,} assignments by events.")
        self._fired = {firing.event for firing in firings}
        self._history: dict[str, list[tuple[Moment, float]]] = defaultdict(list)
        self.counts = self._play(_without_rounding(firings))
        self.changes = {name: dict(history) for name, history in self._history.items() if history}

    def setters(self, name: str) -> list[str]:
        """List the events that change a name."""
        events = (label for label, names in self._targets.items() if name in names)
        return [label for label in events if label in self._fired]

    def doubts(self, network: BaseNetwork) -> list[str]:
        """List what the network does not keep of the events."""
        doubts = []
        if idle := [label for label in self._targets if label not in self._fired]:
            doubts.append(
                f"The model's events {some(idle)} never fire at its own values, and are left out."
                " A trigger that holds from the start fires only if its initialValue is false (t0"
                " in Antimony)."
            )
        kept = {*network.species, *network.parameters}
        needed = kept.union(*self.amount_inputs.values(), *(self.inputs[name] for name in kept))
        unread = [label for label, names in self._targets.items() if needed.isdisjoint(names)]
        if unread := [label for label in unread if label in self._fired]:
            doubts.append(
                f"The model's events {some(unread)} change nothing that a reaction depends on, and"
                " are left out."
            )
        if frozen := [name for name in network.parameters if name in self._frozen]:
            doubts.append(
                f"The model's event {self._frozen[frozen[0]]!r} was worked out at the default of"
                f" {frozen[0]!r}, and does not wholly follow other values of {some(frozen)}. To"
                " infer them, write the change in a law, as in where(t < onset, a, b)."
            )
        return doubts

    def _target(self, key: str) -> str:
        kind = self._scope.element(key).getElementName()
        if kind == "compartment":
            raise InputError(
                f"it changes the compartment {key!r}, which is not supported. Change the rates"
                " that depend on its size."
            )
        if kind not in ("species", "parameter"):
            raise InputError(f"it changes {key!r}, but only species and parameters can change.")
        if key in self._scope.rules:
            raise InputError(f"it assigns to {key!r}, which a rule sets. Remove one of the two.")
        return self._scope.names[key]

    def _note_values(self, *formulas: Expression) -> None:
        scope = self._scope
        for name in {name for formula in formulas for name in symbols(formula)} - self._counted:
            if name != scope.clock and scope.has_value(key := scope.keys[name]):
                self.values[name] = scope.start_value(key)

    def _fixed(self, part: Any, what: str, reads_time: bool = False) -> Expression:
        """Resolve a trigger, a delay or a priority, which must not depend on what happens."""
        with located(f"its {what}"):
            formula = without_ones(self._scope.resolve(None if part is None else part.getMath()))
        for name in symbols(formula):
            if name in self._counted:
                cause = f"the count of {name!r}"
            elif name in self._changing:
                cause = f"{name!r}, which an event changes"
            elif name == self._scope.clock and not reads_time:
                cause = "the time"
            else:
                continue
            raise InputError(
                f"its {what} reads {cause}. Only events at fixed times are supported, as with the"
                " trigger 'time >= 10'. Remove it, or give its times."
            )
        self._note_values(formula)
        return formula

    def _assignment(self, item: Any) -> Expression:
        """Return the new value of a parameter, or the new amount of a species."""
        scope, key = self._scope, item.getVariable()
        with located(f"its assignment to {key!r}"):
            formula = without_ones(scope.resolve(item.getMath()))
            size = scope.size(key) if key in scope.species else ONE
        if any(
            n == scope.clock or n in self._counted or n in self._changing for n in symbols(size)
        ):
            raise InputError(
                f"it sets the concentration of {key!r} in a compartment that changes, which is not"
                " supported. Mark the species hasOnlySubstanceUnits."
            )
        for name in symbols(formula):
            if name in self._counted and name != scope.names[key]:
                raise InputError(
                    f"its assignment to {key!r} reads the count of {name!r}, which is not"
                    " supported. Assign numbers or parameters, or add them to a species."
                )
        self._note_values(formula, size)
        return combine("mul", formula, size)

    def _firings(self, label: str, event: Any) -> list[_Firing]:
        trigger = event.getTrigger()
        test = self._fixed(trigger, "trigger", reads_time=True)
        delay = self._fixed(event.getDelay(), "delay") if event.isSetDelay() else ZERO
        if (wait := value_of(delay, self.values)) < 0:
            raise InputError(f"its delay is {wait:g}. Make it 0 or more.")
        conditions, priority = [call("le", ZERO, delay)], None
        if event.isSetPriority():
            rank = self._fixed(event.getPriority(), "priority")
            priority = value_of(rank, self.values)
            conditions.append(unchanged(rank, self.values))
        formulas = map(self._assignment, event.getListOfEventAssignments())
        assignments = dict(zip(self._targets[label], formulas, strict=True))
        # Each of these attributes is true in Level 2, and so wherever it is omitted.
        true_before = trigger.getInitialValue() or not trigger.isSetInitialValue()
        persists = trigger.getPersistent() or not trigger.isSetPersistent()
        is_early = event.getUseValuesFromTriggerTime() or not event.isSetUseValuesFromTriggerTime()
        if is_early and any(self._counted.intersection(symbols(x)) for x in assignments.values()):
            conditions.append(unchanged(delay, self.values))  # a dose would add to an old count
        solved = Trigger(test, self._scope.clock, self.values, true_before)
        firings = []
        for onset in solved.onsets:
            time = combine("add", onset.formula, delay)
            if not persists and onset.end is not None:
                conditions.append(same_order(time, onset.end, self.values))
            if persists or onset.end is None or onset.time + wait < onset.until:
                moment = onset.time + wait, onset.is_after
                triggered = (onset.formula, (onset.time, onset.is_after)) if is_early else None
                firings.append(_Firing(label, assignments, priority, time, moment, triggered))
        self.conditions[label] = [*solved.conditions, *conditions]
        kept = {name for firing in firings for name in symbols(firing.time)}
        self._freeze(label, *(Symbol(name) for name in symbols(test) if name not in kept))
        return firings

    def _freeze(self, event: str, *formulas: Expression) -> None:
        for name in (name for formula in formulas for name in symbols(formula)):
            self._frozen.setdefault(name, event)

    def _play(self, firings: list[_Firing]) -> list[tuple[str, Event]]:
        counts: dict[int, list[Event]] = {}
        together: dict[object, dict[str, list[tuple[_Firing, Any]]]] = {}
        for index, firing in sorted(enumerate(firings), key=lambda x: (x[1].moment, x[1].rank)):
            is_known = math.isfinite(firing.moment[0])
            key = firing.moment if is_known else (firing.time, firing.moment)
            with located(f"event {firing.event!r}"):
                effects = self._effects(firing)
                earlier = together.setdefault(key, defaultdict(list))
                _check_order(firing, effects, earlier, self._changing)
            counts[index] = [effect for effect in effects.values() if isinstance(effect, Event)]
            for name, effect in effects.items():
                if isinstance(effect, float):
                    self._history[name].append((firing.moment, effect))
        # Times may be rates and so come to coincide, and then the order written decides.
        order = sorted(range(len(firings)), key=lambda index: -(firings[index].priority or 0.0))
        return [(firings[index].event, event) for index in order for event in counts[index]]

    def _effects(self, firing: _Firing) -> dict[str, Event | float]:
        """Work out all of an event's assignments before any is made."""
        time, moment = firing.triggered or (firing.time, None)
        read = {name for formula in firing.assignments.values() for name in symbols(formula)}
        if self._changing & read.union(firing.assignments):
            value_of(firing.time, self.values)
            self._freeze(firing.event, firing.time)
        latest: dict[str, float] = {}
        for name in read & self._changing:
            history = self._history[name]
            known = bisect_left(history, moment, key=lambda x: x[0]) if moment else len(history)
            latest[name] = history[known - 1][1] if known else value_of(Symbol(name), self.values)
        now = {self._scope.clock: time, **{name: Number(x) for name, x in latest.items()}}
        effects: dict[str, Event | float] = {}
        for name, written in firing.assignments.items():
            formula = substitute(written, now)
            earlier = self._changing.intersection(symbols(written))
            inputs = earlier.union(symbols(firing.time), *(self.inputs[x] for x in earlier))
            if name in self._counted:
                effects[name] = self._change_of_count(firing, name, formula)
                if earlier:
                    self.amount_inputs[firing.event] |= inputs
            else:
                self.inputs[name] |= inputs.union(symbols(formula))
                effects[name] = value_of(formula, self.values)
                self._freeze(firing.event, formula)
        return effects

    def _change_of_count(self, firing: _Firing, name: str, formula: Expression) -> Event:
        if name not in symbols(formula):
            return Event(firing.time, name, formula, is_dose=False, is_after=firing.moment[1])
        slope, rest = affine(formula, name) or (ZERO, ZERO)
        if symbols(slope) or not math.isclose(value_of(slope, {}), 1, rel_tol=1e-12):
            raise InputError(
                f"it sets {name!r} to {format_law(formula)[:200]}, which is not supported. An event"
                " may add to a count, or set it to a number or a parameter."
            )
        if firing.triggered and firing.triggered[1] != firing.moment:
            raise InputError(
                f"it adds to the count that {name!r} had before its delay, which is not supported."
                " For a dose, set useValuesFromTriggerTime to false (fromTrigger in Antimony)."
            )
        return Event(firing.time, name, rest, is_dose=True, is_after=firing.moment[1])


def _without_rounding(firings: list[_Firing]) -> list[_Firing]:
    """Make simultaneous the firings, and their triggers, whose times differ only by rounding."""
    times = [firing.moment[0] for firing in firings]
    times += [firing.triggered[1][0] for firing in firings if firing.triggered]
    same = dict(zip(times, merged(np.array(times), extent_of(times)).tolist(), strict=True))

    def moved(moment: Moment) -> Moment:
        return same[moment[0]], moment[1]

    return [
        replace(
            firing,
            moment=moved(firing.moment),
            triggered=firing.triggered and (firing.triggered[0], moved(firing.triggered[1])),
        )
        for firing in firings
    ]


def _check_order(
    firing: _Firing,
    effects: Mapping[str, Any],
    earlier: dict[str, list[tuple[_Firing, Any]]],
    changing: set[str],
) -> None:
    """Refuse a firing whose outcome the model leaves open, and add it to those of its moment.

    `earlier` holds, for each name, the firings with their effect on it, or None if they read it.
    """
    uses = list(effects.items())
    if not firing.triggered:
        read = {name for formula in firing.assignments.values() for name in symbols(formula)}
        uses += [(name, None) for name in sorted(read & changing)]
    for name, effect in uses:
        is_dose = isinstance(effect, Event) and effect.is_dose
        for other, its in earlier[name]:
            if is_dose and firing.triggered:
                raise InputError(
                    f"it adds to the count that {name!r} had before the simultaneous event"
                    f" {other.event!r}. For a dose, set useValuesFromTriggerTime to false"
                    " (fromTrigger in Antimony)."
                )
            commute = its.is_dose and not other.triggered if is_dose else its == effect
            if not (commute or other.precedes(firing)):
                raise InputError(
                    f"it fires together with {other.event!r}, and {name!r} depends on their order."
                    " Give them different priorities."
                )
    for name, effect in uses:
        earlier[name].append((firing, effect))
