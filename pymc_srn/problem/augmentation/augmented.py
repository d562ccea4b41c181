"""A network with species and rates that its user did not write."""

from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

from pymc_srn.network.base import BaseNetwork
from pymc_srn.network.expression import Expression
from pymc_srn.network.formula import substitute
from pymc_srn.network.network import Network
from pymc_srn.network.reaction import Reaction

_FIELDS = tuple(item.name for item in fields(BaseNetwork))


class AugmentedNetwork(Network):
    """Has no text of its own, so it compares by identity. Added names end in a bracketed word."""

    __eq__, __hash__ = object.__eq__, object.__hash__  # type: ignore[assignment]

    def __reduce__(self) -> tuple[Any, ...]:
        return _build, ({name: getattr(self, name) for name in (*_FIELDS, "_added")},)


def _build(values: Mapping[str, Any]) -> AugmentedNetwork:
    network = object.__new__(AugmentedNetwork)
    vars(network).update(values)
    return network


def augmented(network: Network, **changes: Any) -> Network:
    """Return a network with other values in some of its fields, or in those of its additions."""
    own = {name: changes.pop(name, getattr(network, name)) for name in _FIELDS}
    return _build(own | {"_added": replace(network._added, declared=network._declared, **changes)})


def with_rates(network: Network, names: Iterable[str]) -> Network:
    """Return a network that has these rates after its own."""
    return augmented(network, parameters=(*network.parameters, *names))


def substituted(network: Network, meanings: Mapping[str, Expression]) -> Network:
    """Return a network in whose laws, definitions and events some names are replaced."""

    def rewritten(reaction: Reaction) -> Reaction:
        constant = reaction.constant and substitute(reaction.constant, meanings)
        noise = reaction.white_noise and substitute(reaction.white_noise, meanings)
        law = substitute(reaction.law, meanings)
        if burst := reaction.burst:
            burst = replace(burst, mean=substitute(burst.mean, meanings))
        return replace(reaction, law=law, constant=constant, white_noise=noise, burst=burst)

    events = tuple(
        replace(e, time=substitute(e.time, meanings), amount=substitute(e.amount, meanings))
        for e in network._events
    )
    return augmented(
        network,
        reactions=tuple(map(rewritten, network.reactions)),
        _derived={name: substitute(law, meanings) for name, law in network._derived.items()},
        _events=events,
        forcing=tuple(
            tuple(substitute(f, meanings) for f in own) for own in network._added.forcing
        ),
    )
