"""The few states of a block in one box, with their generator and the law of their start."""

from collections.abc import Callable

import numpy as np

from pymc_srn.network.expression import evaluate, product
from pymc_srn.problem.laws.programs import all_law_values, compile_programs, law_gradient
from pymc_srn.problem.laws.readings import Reading
from pymc_srn.problem.solver import TooLarge
from pymc_srn.problem.states.boxes import Box
from pymc_srn.solvers.ffsp.lattice import Layout
from pymc_srn.solvers.ffsp.starts import InferredStarts, StationaryStarts

MOST_STATES = 64


class SmallChain:
    """The states of all subspaces side by side. What leaves the box is lost."""

    def __init__(self, layout: Layout, box: Box, readings: list[Reading]) -> None:
        built = layout.lattice(box, MOST_STATES, MOST_STATES)
        if built is None:
            raise TooLarge(f"It needs more than {MOST_STATES} states.")
        scheme, lattice, self._index = built
        self.box, self._layout, self._first = box, layout.reaching(box), lattice.first
        self.counts, self.size = lattice.counts, len(lattice.counts)
        self._start = lattice.start[0]
        subspace = np.repeat(np.arange(len(lattice.first) - 1), np.diff(lattice.first))
        after = layout.subspaces.after[subspace][:, scheme.kind].T
        target = np.where(
            (lattice.target < 0) | (lattice.face != -1), -1, lattice.first[after] + lattice.target
        )

        hidden = len(scheme.reactions)
        laws = map(product, zip(scheme.scalars[:hidden], scheme.coupled, strict=False))
        self._laws, self._factor = compile_programs(laws, *scheme.inputs), lattice.factor[:hidden]
        self._move, self._source = np.nonzero(self._factor)
        self._target = target[self._move, self._source]
        self.is_linked = np.zeros((self.size, self.size), dtype=bool)
        self.is_linked[self._source[self._target >= 0], self._target[self._target >= 0]] = True
        # The states from which something leaves the box, or past which the start goes on.
        self.is_on_rim = (lattice.face >= 0).any(axis=0) | (lattice.rim >= 0)
        self._leaves = self._target < 0

        kinds = np.flatnonzero(scheme.own_kind[:-1] >= 0)
        self.maps = np.tile(np.eye(self.size), (len(scheme.own_kind) - 1, 1, 1))
        for kind, own in zip(kinds, target[hidden:], strict=True):
            self.maps[kind] = own[:, None] == np.arange(self.size)
        self.escapes = (lattice.face[hidden:] >= 0).any(axis=0) | (lattice.rim >= 0)

        values = dict(zip(scheme.species, self.counts.T, strict=True))
        read = [law for reading in readings for law in (reading.value, *reading.others)]
        self.arguments = np.column_stack([np.resize(evaluate(x, values), self.size) for x in read])

    def generator(self, rates: np.ndarray) -> np.ndarray | None:
        """Return the rates from each state to each other, unless one is negative or not finite."""
        laws = all_law_values(self._laws, rates, self.counts) * self._factor
        flows = laws[self._move, self._source]
        if not (np.isfinite(flows) & (flows >= 0)).all():
            return None
        found, stays = np.zeros((self.size, self.size)), ~self._leaves
        np.add.at(found, (self._source[stays], self._target[stays]), flows[stays])
        return found - np.diag(np.bincount(self._source, flows, self.size))

    def gradient(self, rates: np.ndarray, bar: np.ndarray) -> np.ndarray:
        """Return that by the rates, from the adjoint of the generator."""
        weights = np.zeros(self._factor.shape)
        arriving = np.where(self._leaves, 0.0, bar[self._source, self._target])
        weights[self._move, self._source] = arriving - bar[self._source, self._source]
        return law_gradient(self._laws, rates, self.counts, weights * self._factor)

    @property
    def has_fixed_start(self) -> bool:
        """Whether the start is the same at all rates."""
        return not isinstance(self._layout.starts, InferredStarts | StationaryStarts)

    def start(self, rates: np.ndarray, origin: int) -> tuple[np.ndarray, Callable | None]:
        """Return the log law of one of the problem's starts, and any function for its gradient."""
        layout, found = self._layout, np.full(self.size, -np.inf)
        laid = int(np.argmax(layout.subspaces.origin == origin))
        subspace = layout.subspaces.of_start[laid]
        if not isinstance(layout.starts, InferredStarts | StationaryStarts):
            first, end = self._first[subspace : subspace + 2]
            found[first:end] = self._start[laid, : end - first]
            return found, None
        laws, pullback = layout.starts.at(rates, self.box, np.array([origin]))
        law = laws[origin]
        places = self._index.find(np.column_stack([np.full(len(law.counts), subspace), law.counts]))
        np.logaddexp.at(found, places, law.log_mass)

        @np.errstate(invalid="ignore")
        def gradient(bar: np.ndarray) -> np.ndarray:
            adjoints = [np.zeros(len(own.counts)) for own in laws]
            adjoints[origin] = bar[places] * np.nan_to_num(np.exp(law.log_mass - found[places]))
            return pullback(adjoints)

        return found, gradient
