"""What a network holds, for the modules that `Network` itself builds on."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pymc_srn.network.conservation import conserved_totals
from pymc_srn.network.expression import Expression, symbols
from pymc_srn.network.reaction import Event, Reaction

# A count is an int or a frozen discrete law of scipy.stats; laws in one state are independent.
State = Mapping[str, Any]
Start = tuple[tuple[float, State], ...]


@dataclass(frozen=True, eq=False)
class Additions:
    """What `pymc_srn.problem.augmentation` has done to a network; by default, nothing."""

    declared: Any = None  # the network as its user wrote it
    uncounted: Any = None  # the network before it got the species that count
    started: frozenset[str] = frozenset()  # the species whose start was given where it is used
    sums: Mapping[str, Expression] = field(default_factory=dict)  # that are watched, as species
    # For each column that is read: the true value, and the other counts that its noise takes.
    readings: Mapping[str, tuple[Expression, ...]] = field(default_factory=dict)
    increments: Mapping[str, int] = field(default_factory=dict)  # each goes back to this when read
    states: tuple[str, ...] = ()  # the species among which a panel's individual moves
    first_states: Mapping[float, str] = field(default_factory=dict)  # by their codes
    forcing: tuple[tuple[Expression, ...], ...] = ()  # each reaction's functions of time


@dataclass(frozen=True, init=False, eq=False, repr=False)
class BaseNetwork:
    """The fields of a `Network`, and the matrices that follow from them."""

    species: tuple[str, ...]
    parameters: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    text: str
    rates: Mapping[str, Any]  # numbers and schedules
    stationary: bool
    _derived: Mapping[str, Expression]  # named by ":=", in terms of species and rates
    time: str | None
    white_noise: Mapping[str, str | float]
    _start: Start
    _events: tuple[Event, ...]
    _added: ClassVar[Additions] = Additions()
    _fixed_values: ClassVar[tuple[Any, ...]] = ()  # of an imported model, each a `FixedValue`

    @property
    def _declared(self) -> Any:
        """The network as its user wrote it, whose species and rates come first in this one."""
        return self._added.declared or self

    @cached_property
    def _needs(self) -> np.ndarray:
        """The counts that each reaction needs, as ``int64[reaction, species]``."""
        return self._matrix(reactants=1, products=0)

    @cached_property
    def stoichiometry(self) -> np.ndarray:
        """The change that each reaction makes, as ``int64[reaction, species]``."""
        return self._matrix(reactants=-1, products=1)

    def _matrix(self, *, reactants: int, products: int) -> np.ndarray:
        place = {name: index for index, name in enumerate(self.species)}
        matrix = np.zeros((len(self.reactions), len(place)), dtype=np.int64)
        for row, reaction in zip(matrix, self.reactions, strict=True):
            for weight, side in ((reactants, reaction.reactants), (products, reaction.products)):
                for name, count in side.items():
                    row[place[name]] += weight * count
        matrix.flags.writeable = False
        return matrix

    @cached_property
    def _totals(self) -> np.ndarray:
        return conserved_totals(self.stoichiometry)


def columns(network: BaseNetwork, names: Iterable[str]) -> list[int]:
    """Return the positions of species in the network's arrays."""
    index = {name: position for position, name in enumerate(network.species)}
    return [index[name] for name in names]


def driving_species(network: BaseNetwork) -> tuple[str, ...]:
    """Return the species that propensities read, and the watched sums of such species."""
    read = {name for r in network.reactions for name in (*r.reactants, *symbols(r.law))}
    read |= {name for name, law in network._added.sums.items() if read.issuperset(symbols(law))}
    return tuple(name for name in network.species if name in read)
