"""Turn an SBML model into a network of counts."""

import math
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

from pymc_srn.errors import InputError, user_level
from pymc_srn.network.base import BaseNetwork
from pymc_srn.network.expression import Call, Expression, Number, Symbol, evaluate, symbols
from pymc_srn.network.formula import call, format_law, format_number
from pymc_srn.network.limits import (
    MAX_COEFFICIENT,
    MAX_TOTAL_SIZE,
    TOO_MUCH,
    checked_size,
)
from pymc_srn.network.reaction import Event, Reaction
from pymc_srn.network.sbml.annotations import annotated
from pymc_srn.network.sbml.dependence import Dependence
from pymc_srn.network.sbml.document import parse_document, some
from pymc_srn.network.sbml.kinetic_laws import DISCRETE, Kinetics, divide_out, without_ones
from pymc_srn.network.sbml.names import unused
from pymc_srn.network.sbml.net_rates import turn_negative
from pymc_srn.network.sbml.scope import Scope, is_fixed, references
from pymc_srn.network.sbml.sources import Source, Volume, clean, located, name_of, read_text
from pymc_srn.network.sbml.timed_events import TimedEvents
from pymc_srn.network.sbml.volume import Conversion, Counts
from pymc_srn.network.schedules import Schedule
from pymc_srn.network.start import whole_count
from pymc_srn.rounding import just_after

Built = TypeVar("Built", bound=BaseNetwork)

# Ctrl-C cannot stop libSBML, so a file that would keep it for seconds is read in another process.
_MANY_TAGS = 200_000
_CONVERT = """
import pickle, sys
sys.path[:], job = pickle.load(sys.stdin.buffer)
from pymc_srn.network.sbml.reader import InputError, _converted
try:
    result = _converted(*pickle.loads(job))
except InputError as error:
    result = error
pickle.dump(result, sys.stdout.buffer)
"""


def read_sbml(file: Source, cls: Callable[..., Built], volume: Volume | None) -> Built:
    """Read SBML from a file, or from a string that holds the XML itself."""
    is_text = isinstance(file, str) and file.lstrip("\ufeff \t\r\n").startswith("<")
    with located("The SBML text" if is_text else name_of(file)):
        text = clean(str(file)) if is_text else read_text(file)
        return convert(text, cls, volume, zero_by_default=False)


def convert(
    text: str, cls: Callable[..., Built], volume: Volume | None, *, zero_by_default: bool
) -> Built:
    """Convert SBML, warning of a species with no start unless `zero_by_default` is the custom."""
    read = _converted_apart if text.count("<") > _MANY_TAGS else _converted
    network, doubts = read(text, cls, volume, zero_by_default)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=user_level())
    return network


def _converted(
    text: str, cls: Callable[..., Built], volume: Volume | None, zero_by_default: bool
) -> tuple[Built, list[str]]:
    document = parse_document(text)  # owns the memory of the model, so it must outlive the reader
    reader = _Reader(document.getModel(), volume)
    network = reader.network(cls)
    return network, reader.doubts(network, zero_by_default)


def _converted_apart(
    text: str, cls: Callable[..., Built], volume: Volume | None, zero_by_default: bool
) -> tuple[Built, list[str]]:
    job = pickle.dumps((sys.path, pickle.dumps((text, cls, volume, zero_by_default))))
    run = subprocess.run([sys.executable, "-P", "-c", _CONVERT], input=job, capture_output=True)
    if run.returncode:
        reason = run.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"libSBML failed on this model (status {run.returncode}). {reason}")
    if isinstance(result := pickle.loads(run.stdout), InputError):
        raise result
    return result


class _Reader:
    """Sorts a model's species into counted, fixed and ruled, and writes the network's text."""

    def __init__(self, model: Any, volume: Volume | None) -> None:
        self.model = model
        self.scope = scope = Scope(model)
        self.events = TimedEvents(model, scope)
        self.laws: dict[str, Expression] = {}
        self.derived: dict[str, Expression] = {}
        size = 0
        for key in (reaction.getId() for reaction in model.getListOfReactions()):
            with located(f"reaction {key!r}"):
                self.laws[key] = without_ones(scope.law(key))
                size += checked_size(self.laws[key])
                if size > MAX_TOTAL_SIZE:
                    raise InputError(TOO_MUCH)
        for key in (key for key in scope.species if key in scope.rules):
            with located(f"species {key!r}"):
                self.derived[key] = without_ones(call("mul", scope.law(key), scope.size(key)))
        laws = [*self.laws.values(), *self.derived.values()]
        laws += [x for _, event in self.events.counts for x in (event.time, event.amount)]
        names = {name for law in laws for name in symbols(law)}
        self.is_timed = scope.clock in names or bool(annotated(model, "time"))
        self.used = {scope.keys[name] for name in names - {scope.clock}}
        self.reacting = {e.getSpecies() for r in model.getListOfReactions() for e in references(r)}
        self.dosed = {scope.keys[event.species] for _, event in self.events.counts}
        self.values: dict[str, float] = {}  # of the rates and the fixed species, at the start
        self.one_way: dict[str, Expression] = {}  # the laws that may yet be net rates
        self.differences: set[str] = set()  # those of them that have the form of one
        self.amounts: dict[str, float] = {}  # of the counted species, at the start
        for key in scope.species:
            with located(f"species {key!r}"):
                self._sort(key, is_converted=volume is not None)
        self.counts = Counts(scope, self.amounts)
        if volume is not None:
            self.counts = Conversion(scope, self.amounts, volume)
        self.initial: dict[str, int] = {}
        for key, amount in self.amounts.items():
            with located(f"species {key!r}"):
                self.initial[scope.names[key]] = self.counts.count(
                    key, amount, "its initial amount"
                )

    def _sort(self, key: str, is_converted: bool) -> None:
        scope, fixed = self.scope, is_fixed(self.scope.species[key])
        if key in scope.rules:
            if key in self.reacting and not fixed:
                raise InputError("both reactions and a rule set it. Make it a boundary species.")
            return
        if scope.names[key] in self.events.changes:
            return  # An input that events change is a rate with a Schedule.
        if fixed and key in self.used and not scope.has_value(key):
            return  # An input with no value is a rate with no default.
        amount = scope.start_amount(key)
        if not math.isfinite(amount):
            raise InputError(f"its initial amount is {amount}. Give a finite number.")
        is_count = key in self.used and not is_converted and whole_count(amount) is not None
        if not fixed and (key in self.reacting or key in self.dosed or is_count):
            self.amounts[key] = amount
        else:
            self.derived[key] = Number(amount)

    def network(self, cls: Callable[..., Built]) -> Built:
        scope, counts = self.scope, self.counts
        derived = {
            scope.names[k]: counts.formula(x, scope.names[k]) for k, x in self.derived.items()
        }
        rates = {
            scope.names[key]: rate
            for key in scope.elements
            if key in self.used and (rate := self._rate(key)) is not None
        }
        self.values = {n: r.values[0] if isinstance(r, Schedule) else r for n, r in rates.items()}
        self.values |= {name: law.value for name, law in derived.items() if isinstance(law, Number)}
        sized = [key for key in scope.compartments if scope.elements[key].isSetSize()]
        volumes = [scope.elements[key].getSize() for key in sized]
        discrete = self.model.getSBOTermID() == DISCRETE
        kinetics = Kinetics(
            self.initial.keys(), self.values, volumes, discrete, counts.scales, scope.clock
        )
        labels = {scope.names[key] for key in self.laws}
        lines: list[str] = []
        for key in self.laws:
            with located(f"reaction {key!r}"):
                lines += map(str, self._reactions(key, kinetics, labels))
        # Constants come first, because a definition may use only earlier ones.
        for name in sorted(derived, key=lambda name: not isinstance(derived[name], Number)):
            lines.append(f"{name} := {format_law(derived[name])}")
        for label, event in self.events.counts:
            with located(f"event {label!r}"):
                lines.append(str(self._event(event)))
        time = scope.clock if self.is_timed else None
        with located("written as reactions"):
            network = cls("\n".join(lines), initial=self.initial, rates=rates, time=time)
        dependence = Dependence(scope, network)
        used = sorted({*self.used, *self.amounts, *self.derived, *scope.sizes_in_use()})
        fixed = dependence.at_the_start(used, sorted(counts.factors))
        vars(network).update(_fixed_values=(*fixed, *dependence.of_events(self.events)))
        return network

    def _changes(self, name: str) -> dict[float, float]:
        """Return the value that events give a name at each time."""
        # Only a definition can show whether a rate has changed at a time or just after it.
        is_shown = any(name in symbols(law) for law in self.derived.values())
        return {
            float(just_after(time, 1.0)) if is_after and is_shown else time: value
            for (time, is_after), value in self.events.changes[name].items()
        }

    def _rate(self, key: str) -> float | Schedule | None:
        """Return the default of a name in a law, if it is a rate and has one."""
        scope, name = self.scope, self.scope.names[key]
        changes = self._changes(name) if name in self.events.changes else {}
        since = annotated(scope.elements[key], "since")
        if not changes and (key in scope.species or not since):
            return scope.start(key) if key not in scope.species and scope.has_value(key) else None
        first = 0.0
        with suppress(ValueError):
            first = float(since) if float(since) < min(changes, default=math.inf) else first
        if first not in changes:
            if not scope.has_value(key):
                raise InputError(f"{key!r} has no value before an event sets it. Give it one.")
            changes = {first: scope.start_value(key), **changes}
        scale = self.counts.scales.get(name, 1.0)
        return Schedule(list(changes), [value * scale for value in changes.values()])

    def _event(self, event: Event) -> Event:
        """Put a dose or a reset in counts."""
        key, amount, values = self.scope.keys[event.species], event.amount, self.events.values
        if values.keys() >= set(symbols(amount)):
            what = f"{'its dose of' if event.is_dose else 'the amount that it gives'} {key!r}"
            if not math.isfinite(value := float(evaluate(amount, values))):
                raise InputError(f"{what} is {value}. Give a finite number.")
            if event.is_dose and value < 0:
                raise InputError(
                    f"it subtracts from {key!r}, whose count could fall below 0. Set the count to"
                    " a number, or remove the molecules by a reaction."
                )
            count = self.counts.count(key, value, what)
            if not symbols(amount) and (count != value or self.counts.scales):
                amount = Number(count)
        amount = self.counts.whole(key, amount) if symbols(amount) else amount
        return replace(event, time=self.counts.formula(event.time), amount=amount)

    def _reactions(self, key: str, kinetics: Kinetics, labels: set[str]) -> list[Reaction]:
        element, label = self.scope.elements[key], self.scope.names[key]
        left = self._side(element.getListOfReactants())
        right = self._side(element.getListOfProducts())
        reversible = element.getReversible() or not element.isSetReversible()
        needed = {name: count for name, count in left.items() if name in self.initial}
        laws = kinetics.directions(_unguarded(self.laws[key], needed), left, right, reversible)
        if len(laws) == 1:
            reaction = self._reaction(label, left, right, laws[0])
            if reversible or not kinetics.discrete:
                self.one_way[key] = reaction.law if self.counts.scales else self.laws[key]
                if kinetics.is_difference(laws[0], left, right):
                    self.differences.add(key)
            return [reaction]
        forward, reverse = (
            label and unused(f"{label}_{way}", labels) for way in ("forward", "reverse")
        )
        return [
            self._reaction(forward, left, right, laws[0]),
            self._reaction(reverse, right, left, laws[1]),
        ]

    def _reaction(
        self, label: str, left: dict[str, int], right: dict[str, int], law: Expression
    ) -> Reaction:
        reactants, products = (
            {name: count for name, count in side.items() if name in self.initial}
            for side in (left, right)
        )
        law = self.counts.propensity(law, reactants, products)
        constant = divide_out(law, reactants)
        if constant is not None and any(name in self.initial for name in symbols(constant)):
            constant = None
        return Reaction(label, reactants, products, law, constant)

    def _side(self, entries: Any) -> dict[str, int]:
        side: dict[str, int] = {}
        for entry in entries:
            if (key := entry.getSpecies()) not in self.scope.species:
                raise InputError(f"the species {key!r} is not declared in the model.")
            name = self.scope.names[key]
            if count := self._coefficient(entry) if name in self.initial else 1:
                side[name] = side.get(name, 0) + count
        return side

    def _coefficient(self, entry: Any) -> int:
        value = entry.getStoichiometry() / entry.getDenominator()
        if entry.isSetStoichiometryMath():
            value = self.scope.constant(entry.getStoichiometryMath().getMath())
        elif entry.isSetId():
            value = (
                None if symbols(self.scope.law(entry.getId())) else self.scope.start(entry.getId())
            )
        elif math.isnan(value):
            value = 1
        if value is None:
            raise InputError(
                f"variable stoichiometry (of {entry.getSpecies()!r}) is not supported."
                " Give a number."
            )
        count = whole_count(value)
        if count is None or count > MAX_COEFFICIENT:
            raise InputError(
                f"the stoichiometry of {entry.getSpecies()!r} is {format_number(value)}. Give a"
                f" whole number from 0 to {MAX_COEFFICIENT:,}."
            )
        return count

    def doubts(self, network: BaseNetwork, zero_by_default: bool) -> list[str]:
        """List what was read in a way that the model's author may not have meant."""
        keys = [self.scope.keys[name] for name in network.species]
        doubts = []
        if not zero_by_default and (
            unset := [key for key in keys if not self.scope.has_value(key)]
        ):
            doubts.append(
                f"The model gives no initial amount for {', '.join(unset)}, taken as 0. Set the"
                " start with network.replace(initial=...)."
            )
        net = self.differences.union(turn_negative(network, self.one_way, self.values))
        if doubtful := [key for key in self.one_way if key in net]:
            doubts.append(
                f"The model may give a net rate for {some(doubtful)}, as in"
                f" {format_law(self.laws[doubtful[0]])[:200]}, but it is read as running"
                " forward only, which has less noise. If it is a gain less a loss, write two"
                " reactions. If it is a propensity, say so by writing max(0, ...) around it."
            )
        doubts += self.counts.doubts(self.model, keys) + self.events.doubts(network)
        if self.model.getNumConstraints():
            doubts.append("The model's constraints are not checked. They do not alter its rates.")
        return doubts


def _unguarded(law: Expression, reactants: dict[str, int]) -> Expression:
    """Remove tests that the reactants are present, which the engine makes in any case."""
    match law:
        case Call("where", (Call("le", (Number(count), Symbol(name))), rest, Number(0.0))):
            if reactants.get(name) == count:
                return _unguarded(rest, reactants)
    return law
