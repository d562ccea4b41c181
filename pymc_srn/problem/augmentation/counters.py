"""Express all that is watched or read by counts, adding species that count what others do not."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pymc_srn.errors import InputError, suggest
from pymc_srn.network.base import driving_species
from pymc_srn.network.expression import (
    Call,
    Expression,
    Number,
    Symbol,
    evaluate,
    linear_form,
    symbols,
)
from pymc_srn.network.formula import format_law, signed_sum, substitute
from pymc_srn.network.frozen import FrozenDict
from pymc_srn.network.members import members_among
from pymc_srn.network.network import Network
from pymc_srn.observations.covariates import named_arguments
from pymc_srn.observations.matching import listing
from pymc_srn.observations.panels import ENTRIES, STATE, Panel, code_of
from pymc_srn.observations.records import Columns
from pymc_srn.problem.augmentation.augmented import augmented, substituted
from pymc_srn.problem.augmentation.forcing import TIME

_LEVEL = 2**20  # stands for no change in a count that can fall, since no species is negative


def readable(network: Network) -> dict[str, list[str]]:
    """Return the names that records may hold, by their kind."""
    declared, counted = network._declared, set(network._declared.species)
    return {
        "species": [*declared.species],
        "definitions": [n for n, law in declared._derived.items() if counted & {*symbols(law)}],
        "firings of": [reaction.label for reaction in declared.reactions if reaction.label],
    }


def readable_members(network: Network, names: Iterable[str]) -> tuple[str, ...]:
    """Return some names, with the members of each family in its place."""
    known = (name for own in readable(network).values() for name in own)
    return members_among(network._families, names, known)


def check_readable(network: Network, keyword: str, names: Sequence[str]) -> None:
    """Refuse a keyword that names nothing, or anything that cannot be read."""
    kinds = readable(network)
    known = [name for own in kinds.values() for name in own]
    if not names:
        raise InputError(f"{keyword} names no species.{suggest('', known)}")
    for name in (name for name in names if name not in known):
        hint = hint if "Did you mean" in (hint := suggest(name, known)) else ""
        raise InputError(f"{keyword}: {name!r} is not a species.{hint} {listing(kinds)}")


def state_species(network: Network, states: Sequence[str], whole: bool = True) -> list[str]:
    """Return the species in some states and, with ``whole``, the others that it can move to."""
    for state in states:
        if state not in (*network.species, *network._derived):
            known = [*network.species, *network._derived]
            raise InputError(f"The state {state!r} is not a species.{suggest(state, known)}")
    forms = [linear_form(network._derived.get(state, Symbol(state))) for state in states]
    members = [name for form in forms for name in (form[0] if form else ())]
    are_sums = all(form and {*form[0].values(), 1 + form[1]} == {1} for form in forms)
    if not are_sums or len(set(members) & set(network.species)) < len(members):
        raise InputError(
            f"Each of the states {', '.join(states)} must be a species or a sum of species, and "
            "no two may share one."
        )
    inside = np.isin(network.species, members)
    totals = network._totals[network._totals.max(axis=1, initial=0) == 1] > 0
    for index in np.flatnonzero(inside) if whole else ():
        if len(own := totals[totals[:, index]]):
            inside |= own[np.argmin((own & ~inside).sum(axis=1))]
    for j in np.flatnonzero(network.stoichiometry @ inside)[: int(whole)]:
        raise InputError(
            f"'{network._written[j]}' does not move the individual from one state to another. "
            "Give every outcome a species, as in 'Ill -> Dead'."
        )
    return [name for name, is_state in zip(network.species, inside, strict=True) if is_state]


def with_counters(network: Network, columns: Columns, numbers: Mapping[str, Number]) -> Network:
    """Return a network that has each watched column as a species, and knows what the others read.

    Definitions may use the rates that are plain ``numbers``.
    """
    names = {*columns.observed, *columns.measured}
    for name, law in columns.noise.items():
        for other in named_arguments(law) if callable(law) else ():
            if other not in columns.covariates:
                where = f"The noise of {name!r} has a parameter that is no covariate"
                check_readable(network, where, [other])
                names.add(other)
    known = {name for own in readable(network).values() for name in own}
    for name in sorted(known.intersection(columns.covariates)):
        raise InputError(f"The covariate {name!r} has a name that the network uses. Rename it.")
    is_plain = not any(map(named_arguments, columns.noise.values())) and not columns.increments
    if names <= set(network.species) and is_plain and not columns.panel:
        return network

    counters = _Counters(network, numbers)
    for name in columns.observed:
        counters.watch(name)
    readings: dict[str, tuple[Expression, ...]] = {}
    for name in columns.measured:
        if name == STATE and columns.panel:
            readings[name] = (counters.state(columns.panel),)
            continue
        true = getattr(columns.noise.get(name), "stands_for", name)
        value = counters.increment(name) if name in columns.increments else counters.value(true)
        others = [n for n in named_arguments(columns.noise.get(name)) if n in known]
        readings[name] = (value, *map(counters.value, others))
    return counters.finished(readings)


def can_watch(network: Network, name: str, numbers: Mapping[str, Number]) -> bool:
    """Say whether a trajectory can follow something that can be read."""
    try:
        _Counters(network, numbers).watch(name)
    except InputError:
        return False
    return True


class _Counters:
    """Collects the species to add, each with what every reaction adds to it."""

    def __init__(self, network: Network, numbers: Mapping[str, Number]) -> None:
        self.network, self.numbers, self.events = network, numbers, list(network._events)
        self.steps: dict[str, np.ndarray] = {}
        self.sums: dict[str, Expression] = {}
        self.increments: dict[str, int] = {}
        self.states: tuple[str, ...] = ()
        self.first_states: dict[float, str] = {}

    def value(self, name: str) -> Expression:
        network = self.network
        if name in network.species:
            return Symbol(name)
        if name not in network._derived:
            self.steps[name] = self._firings(name)
            return Symbol(name)
        law = substitute(network._derived[name], self.numbers)
        if TIME in symbols(law):
            raise InputError(
                f"{name!r} cannot be read, since it changes with the time. Read a species or a "
                "sum, and give the noise law what changes as a covariate."
            )
        for other in (other for other in symbols(law) if other not in network.species):
            raise InputError(
                f"{name!r} cannot be read, since it depends on {other!r}, which is not one fixed "
                f"number. Read a species or a sum, and put {other} in the noise law."
            )
        return law

    def watch(self, name: str) -> None:
        if name.endswith(ENTRIES):
            state = name.removesuffix(ENTRIES)
            state_species(self.network, [state], whole=False)
            self.steps[name] = self._changes(state, "be exact")[0].clip(0)
        elif name in self.network._derived:
            self.steps[name], weights = self._changes(name, "be watched")
            if min(weights.values()) < 0:
                raise InputError(f"{name!r} could be negative, so it cannot be watched. Read it.")
            driving = set(driving_species(self.network))
            if self.network.stationary and set() < weights.keys() - driving < weights.keys():
                raise InputError(
                    f"{name!r} cannot be watched from a stationary start: it adds counts that "
                    "settle to counts that only pile up. Give the start in initial=."
                )
            self.sums[name] = self.value(name)
            self._follow_doses(name, name, weights)
        else:
            self.value(name)

    def increment(self, name: str) -> Expression:
        is_count = name in (*self.network.species, *self.network._derived)
        steps, weights = (
            self._changes(name, "have increments") if is_count else (self._firings(name), {})
        )
        counter = f"{name} (increment)"
        self._follow_doses(name, counter, weights)
        self.steps[counter] = steps
        if min([steps.min(), *weights.values()]) >= 0:
            self.increments[counter] = 0
            return Symbol(counter)
        self.increments[counter] = _LEVEL
        return Call("sub", (Symbol(counter), Number(_LEVEL)))

    def state(self, panel: Panel) -> Expression:
        """Return 1 + the individual's place among the panel's states, or 0 if it is in none."""
        self.states = tuple(state_species(self.network, panel.states))
        self.first_states = {code_of((state,)): state for state in panel.states}
        for event in (event for event in self.events if event.species in self.states):
            raise InputError(f"'{event}' changes a state, but a panel follows one individual.")
        places = enumerate(panel.states, start=1)
        return signed_sum([(True, Call("mul", (Number(k), self.value(s)))) for k, s in places])

    def _firings(self, label: str) -> np.ndarray:
        check_readable(self.network, "The records", [label])
        return np.array([reaction.label == label for reaction in self.network.reactions], np.int64)

    def _changes(self, name: str, purpose: str) -> tuple[np.ndarray, dict[str, float]]:
        """Return what each reaction adds to a sum of counts, and the sum's coefficients."""
        form = linear_form(law := self.value(name))
        if form is None or not form[0] or any(w % 1 for w in (*form[0].values(), form[1])):
            raise InputError(
                f"{name} := {format_law(law)} is not a sum of counts with whole coefficients, so "
                f"it cannot {purpose}. Read its value with Snapshots."
            )
        weights = np.array([form[0].get(s, 0) for s in self.network.species], dtype=np.int64)
        return self.network.stoichiometry @ weights, form[0]

    def _follow_doses(self, name: str, counter: str, weights: Mapping[str, float]) -> None:
        for event in (event for event in self.network._events if event.species in weights):
            if not event.is_dose:
                raise InputError(
                    f"'{event}' changes {name!r} by an amount that is hidden, which neither a "
                    "watched sum nor an increment can follow. Read the count itself."
                )
            amount = Call("mul", (Number(weights[event.species]), event.amount))
            self.events.append(replace(event, species=counter, amount=amount))

    def finished(self, readings: Mapping[str, tuple[Expression, ...]]) -> Network:
        network = self.network

        def started(state: Mapping) -> FrozenDict:
            # A sum of random counts is worked out when they are drawn, or conditioned on.
            fixed = {name: count if isinstance(count, int) else 0 for name, count in state.items()}
            sums = {name: int(evaluate(law, fixed)) for name, law in self.sums.items()}
            return FrozenDict({**state, **dict.fromkeys(self.steps, 0), **self.increments, **sums})

        # A label may be the name of a rate too, and rates go by position from here on.
        renamed = {n: f"{n} (rate)" for n in network.parameters if n in self.steps}
        network = augmented(
            network,
            parameters=tuple(renamed.get(name, name) for name in network.parameters),
            _events=tuple(self.events),
        )
        network = substituted(network, {old: Symbol(new) for old, new in renamed.items()})
        reactions = []
        for j, reaction in enumerate(network.reactions):
            counted = {name: int(steps[j]) for name, steps in self.steps.items() if steps[j]}
            reactions.append(replace(reaction, products={**reaction.products, **counted}))
        return augmented(
            network,
            species=(*network.species, *self.steps),
            reactions=tuple(reactions),
            _start=tuple((weight, started(state)) for weight, state in network._start),
            uncounted=self.network,
            sums=self.sums,
            readings=readings,
            increments=self.increments,
            states=self.states,
            first_states=self.first_states,
        )
