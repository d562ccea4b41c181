"""List what a model's network holds as numbers, with the names on which each number depends."""

from collections.abc import Iterable, Iterator

from pymc_srn.network.base import BaseNetwork
from pymc_srn.network.expression import Number, symbols
from pymc_srn.network.fixed_values import FixedValue
from pymc_srn.network.formula import format_law, substitute
from pymc_srn.network.sbml.document import some
from pymc_srn.network.sbml.scope import Scope
from pymc_srn.network.sbml.timed_events import TimedEvents


class Dependence:
    """Traces values back through initial assignments and rules, as far as the network's rates."""

    def __init__(self, scope: Scope, network: BaseNetwork) -> None:
        self._scope, self._network = scope, network
        self._rates = set(network.parameters)

    def at_the_start(self, used: Iterable[str], factors: Iterable[str]) -> Iterator[FixedValue]:
        """Yield the values at time 0, given the identifiers that are used and those of factors."""
        scope = self._scope
        settable = {*self._rates, *self._network.species}
        for key in used:
            name = scope.names[key]
            if key not in scope.rules and (inputs := self._behind(scope.start_inputs(key))):
                kind = "initial assignment to" if key in scope.assignments else "initial amount of"
                yield FixedValue(f"the {kind} {name!r}", inputs, name if name in settable else "")
        for key in factors:
            yield FixedValue(f"the conversion factor {key!r}", self._behind([key]))

    def of_events(self, events: TimedEvents) -> Iterator[FixedValue]:
        """Yield the schedules, the amounts that read them, and the conditions of each event."""
        for name in self._network.parameters:
            if name in events.changes:
                source = f"the changes to {name!r} by the event(s) {some(events.setters(name))}"
                inputs = self._behind_names(events.inputs[name])
                yield FixedValue(source, inputs, name, is_schedule=True)
        for label, names in events.amount_inputs.items():
            yield FixedValue(f"the amount of the event {label!r}", self._behind_names(names))
        # A parameter that no law reads is no rate, and keeps its value.
        numbers = {name: Number(x) for name, x in events.values.items() if name not in self._rates}
        for label, conditions in events.conditions.items():
            source = f"the conditions on which the event {label!r} fires"
            names = {name for condition in conditions for name in symbols(condition)}
            hidden = self._behind_names(names - self._rates)
            if hidden:
                yield FixedValue(source, hidden)
            laws = (substitute(condition, numbers) for condition in conditions)
            texts = tuple(dict.fromkeys(format_law(law) for law in laws if symbols(law)))
            if texts:
                yield FixedValue(source, tuple(sorted(names & self._rates)), conditions=texts)

    def _behind_names(self, names: Iterable[str]) -> tuple[str, ...]:
        return self._behind(self._scope.keys[name] for name in names)

    def _behind(self, keys: Iterable[str]) -> tuple[str, ...]:
        """Return the names of these identifiers, and of all that their first values depend on."""
        scope, pending = self._scope, list(keys)
        found: set[str] = set()
        while pending:
            if (key := pending.pop()) not in found:
                found.add(key)
                if scope.names[key] not in self._rates:
                    pending += scope.start_inputs(key)
        return tuple(sorted(scope.names[key] for key in found))
