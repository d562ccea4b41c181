"""Run the FFSP of a block in one box."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymc_srn.filtering.lattice import Layout
from pymc_srn.filtering.starts import StationaryStarts
from pymc_srn.filtering.tracks import Route
from pymc_srn.kernels.memory import Parcel
from pymc_srn.kernels.structures import Job, Lattice, Node
from pymc_srn.kernels.truncation import entry_point
from pymc_srn.simulation.states import Box, StateIndex

NEGLIGIBLE = 1e-250
_NO_FLOATS = [np.zeros((0,) * dimensions) for dimensions in range(5)]


@dataclass(frozen=True, eq=False)
class Question:
    """What to compute along a route; see `pymc_srn.kernels.structures.Job`."""

    rates: np.ndarray
    log_weights: np.ndarray
    tol: float
    cotangent: np.ndarray | None = None
    terms: bool = False
    outputs: int = 0
    uniforms: np.ndarray | None = None
    negligible: float = NEGLIGIBLE
    tables: Callable[[Lattice], np.ndarray] | None = None


@dataclass(frozen=True, eq=False)
class Answer:
    """A finished job, with the grid that it ran on and the verdict on that grid."""

    grid: Grid
    job: Job
    verdict: int

    @property
    def error(self) -> float:
        """The estimated truncation error of the log-likelihood."""
        return float(self.job.errors.sum())

    def output_counts(self, route: Route) -> list[np.ndarray]:
        """Return the counts, ``(state, species)``, that index each output's laws."""
        first, counts = self.grid.lattice.first, self.grid.lattice.counts
        return [counts[first[s] : first[s + 1]] for s in route.sheets[route.track.output >= 0]]

    def marginals(self, route: Route, laws: np.ndarray) -> list[np.ndarray]:
        """Sum ``job.filtered`` or ``job.smoothed`` into ``(output, count)`` for each species."""
        lattice, sheets = self.grid.lattice, route.sheets[route.track.output >= 0]
        states = np.minimum(
            lattice.first[sheets, None] + np.arange(laws.shape[1]), len(lattice.rim) - 1
        )
        result = []
        for counts in lattice.counts.T.astype(np.int64):
            width = counts.max() + 1
            bins = counts[states] + width * np.arange(len(laws))[:, None]
            result.append(
                np.bincount(bins.ravel(), laws.ravel(), width * len(laws)).reshape(-1, width)
            )
        return result


@dataclass(eq=False)
class Grid:
    """The states of one box, ready for the kernel."""

    layout: Layout
    box: Box
    lattice: Lattice
    index: StateIndex
    children: dict[int, Grid | None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.links = np.zeros((32, 2), dtype=np.int64)
        self.parcel = Parcel(Node(self.layout.scheme.kinetics, self.lattice, self.links))

    @property
    def size(self) -> int:
        """The number of states in the largest sheet."""
        return self.lattice.start.shape[1]

    def solve(self, route: Route, question: Question, budget: float) -> Answer:
        """Run the kernel; ``budget`` bounds the multiplications of one pass."""
        probes, adjoint = len(route.track.multiplicity), question.cotangent is not None
        start, pullback = _NO_FLOATS[2], None
        if isinstance(self.layout.starts, StationaryStarts):
            start, pullback = self._stationary(self.layout.starts, route, question.rates)
        job = Job(
            rates=np.ascontiguousarray(question.rates),
            log_weights=np.ascontiguousarray(question.log_weights),
            tables=_NO_FLOATS[4] if question.tables is None else question.tables(self.lattice),
            start=start,
            cotangent=_NO_FLOATS[1] if question.cotangent is None else question.cotangent,
            uniforms=_NO_FLOATS[1] if question.uniforms is None else question.uniforms,
            tol=question.tol,
            negligible=question.negligible,
            budget=budget,
            loglik=np.full(probes, np.nan),
            outcome=np.zeros((probes, 2), dtype=np.int64),
            errors=np.zeros(2 * len(self.box.low)),
            work=np.full(1, np.nan),
            rates_bar=np.zeros(question.rates.shape),
            weights_bar=np.zeros(question.log_weights.shape),
            start_bar=np.zeros(start.shape),
            terms=np.full((len(route.row), 2), -np.inf) if question.terms else _NO_FLOATS[2],
            filtered=np.zeros((question.outputs, self.size)),
            smoothed=np.zeros((question.outputs if adjoint else 0, self.size)),
            drawn=np.zeros(question.outputs, dtype=np.int64),
        )
        parcel = Parcel(job)
        verdict = entry_point().ctypes(self.parcel.address, route.parcel.address, parcel.address)
        if verdict < 0:
            raise MemoryError(f"No memory for an FFSP on {self.size:,} states. Lower max_states.")
        if pullback is not None and adjoint:
            job.rates_bar[0, route.track.epoch[route.track.context[0]]] += pullback(job.start_bar)
        return Answer(self, job, verdict)

    def _stationary(
        self, starts: StationaryStarts, route: Route, rates: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Lay the stationary law on this grid, for runs that share their first rates."""
        laws, pullback = starts.at(rates[0, route.track.epoch[route.track.context[0]]])
        start, places = np.zeros(self.lattice.start.shape), []
        for pmf, (counts, mass), sheet in zip(
            start, laws, self.layout.sheets.of_start, strict=True
        ):
            found = self.index.find(np.column_stack([np.full(len(counts), sheet), counts]))
            places.append(np.where(found >= 0, found - self.lattice.first[sheet], -1))
            np.add.at(pmf, places[-1][found >= 0], mass[found >= 0])
        return start, lambda bar: pullback(
            [np.where(at >= 0, row[at], 0.0) for row, at in zip(bar, places, strict=True)]
        )
