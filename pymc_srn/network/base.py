"""What a network holds, for the modules that `Network` itself builds on."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pymc_srn.network.conservation import conserved_totals
from pymc_srn.network.expression import Expression, symbols
from pymc_srn.network.frozen import FrozenDict
from pymc_srn.network.indices import Family, Labels
from pymc_srn.network.reaction import Event, Reaction, Transfer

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
    written: tuple[Any, ...] = ()  # the line behind each reaction, unless these are the declared
    parts: Mapping[str, tuple[str, ...]] = FrozenDict()  # the stages that add up to a species
    transfer_times: tuple[float, ...] = ()  # of all cells, in order
    transfer_width: float = 0.0  # the most time that the transfers at one time take
    shared_times: Mapping[str, int] = FrozenDict()  # the length of each list that all cells share

    @property
    def copies(self) -> dict[str, str]:
        """For each first stage, the staged species whose count it has at the start."""
        return {stages[0]: name for name, stages in self.parts.items()}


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
    indices: Mapping[str, Labels] = FrozenDict()
    stages: Mapping[str, int] = FrozenDict()
    _families: Mapping[str, Family] = FrozenDict()
    _transfers: tuple[Transfer, ...] = ()
    _added: ClassVar[Additions] = Additions()
    _fixed_values: ClassVar[tuple[Any, ...]] = ()  # of an imported model, each a `FixedValue`

    @property
    def _declared(self) -> Any:
        """The network as its user wrote it, whose species and rates come first in this one."""
        return self._added.declared or self

    @property
    def _written(self) -> tuple[Any, ...]:
        """What its user wrote for each reaction, which prints as that line."""
        return self._added.written or self._declared.reactions

    @cached_property
    def _transfer_times(self) -> frozenset[str]:
        """The rates that only give times of transfers, and so may hold several."""
        if not self._transfers:
            return frozenset()
        laws = [*self._derived.values(), *(reaction.law for reaction in self.reactions)]
        laws += [reaction.burst.mean for reaction in self.reactions if reaction.burst]
        laws += [law for event in self._events for law in (event.time, event.amount)]
        laws += [move.chance for transfer in self._transfers for move in transfer.moves]
        times = (time for transfer in self._transfers for time in transfer.times)
        names = frozenset(name for time in times for name in symbols(time))
        return names.difference(*map(symbols, laws))

    @cached_property
    def _needs(self) -> np.ndarray:
        """The counts that each reaction needs, as ``int64[reaction, species]``."""
        # A total is no reactant, but it falls with its parts.
        return np.maximum(self._matrix(reactants=1, products=0), -self.stoichiometry)

    @cached_property
    def stoichiometry(self) -> np.ndarray:
        """The change that each reaction makes, bursts aside, as ``int64[reaction, species]``."""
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
        changes = [dict(own.burst.products) for own in self.reactions if own.burst]
        for move in (move for transfer in self._transfers for move in transfer.moves):
            changes.append({**move.products, move.source: move.products.get(move.source, 0) - 1})
        others = [[change.get(name, 0) for name in self.species] for change in changes]
        return conserved_totals(np.vstack([self.stoichiometry, *others]))


def columns(network: BaseNetwork, names: Iterable[str]) -> list[int]:
    """Return the positions of species in the network's arrays."""
    index = {name: position for position, name in enumerate(network.species)}
    return [index[name] for name in names]


def driving_species(network: BaseNetwork) -> tuple[str, ...]:
    """Return the species that propensities read, and the sums of such species."""
    read = {name for r in network.reactions for name in (*r.reactants, *symbols(r.law))}
    read |= {name for name, stages in network._added.parts.items() if read.issuperset(stages)}
    read |= {name for name, law in network._added.sums.items() if read.issuperset(symbols(law))}
    return tuple(name for name in network.species if name in read)
