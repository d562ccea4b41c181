"""Run the FFSP of a block in one box."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_srn.arguments import check_size
from pymc_srn.errors import InputError
from pymc_srn.filtering.lattice import Layout
from pymc_srn.filtering.starts import StationaryStarts
from pymc_srn.filtering.tracks import Route
from pymc_srn.kernels.interrupts import INTERRUPTED, resume
from pymc_srn.kernels.log_ffsp import solve_in_logs
from pymc_srn.kernels.memory import Parcel
from pymc_srn.kernels.structures import IMPOSSIBLE, Job, Lattice, Node
from pymc_srn.kernels.truncation import VANISHED, entry_point, faces_to_widen
from pymc_srn.simulation.states import Box, StateIndex

NEGLIGIBLE = 1e-250
_FEWER = "Ask for fewer times, or leave out species with very large counts."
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
    judged: bool = True
    in_logs: bool = False  # underflow is known to matter


@dataclass(frozen=True, eq=False)
class Answer:
    """A finished job, with the grid that it ran on and the verdict on that grid."""

    grid: Grid
    job: Job
    verdict: int
    in_logs: bool = False
    through_start: Callable[[Job], np.ndarray] | None = None

    def gradient(self) -> np.ndarray:
        """Return the gradient by the rates, with what comes through a stationary start."""
        return self.job.rates_bar + (self.through_start(self.job) if self.through_start else 0.0)

    @property
    def error(self) -> float:
        """The estimated truncation error of the log-likelihood."""
        return float(self.job.errors.sum())

    def marginals(self, route: Route, laws: np.ndarray) -> list[np.ndarray]:
        """Sum ``job.filtered`` or ``job.smoothed`` into ``(output, count)`` for each species."""
        lattice, sheets = self.grid.lattice, route.sheets[route.track.output >= 0]
        states = np.minimum(
            lattice.first[sheets, None] + np.arange(laws.shape[1]), len(lattice.rim) - 1
        )
        result = []
        for counts in lattice.counts.T.astype(np.int64):
            width = counts.max() + 1
            check_size(width * len(laws), "A law with a place for every count", _FEWER)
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
        return self.lattice.start.shape[2]

    def solve(self, route: Route, question: Question, budget: float) -> Answer:
        """Run the kernel; ``budget`` bounds the multiplications of one pass."""
        start, pullback = _NO_FLOATS[3], None
        if isinstance(self.layout.starts, StationaryStarts):
            # The runs of a route share their first rates.
            epoch = route.track.epoch[route.track.context[0]]
            laws, pullback = self.layout.starts.at(question.rates[0, epoch], self.box)
            start, places = self.layout.lay(laws, self.index, self.lattice.first)
        tables = _NO_FLOATS[4] if question.tables is None else question.tables(self.lattice)

        def new_job(asked: Question) -> Job:
            return self._job(route, asked, budget)._replace(start=start, tables=tables)

        answer = None if question.in_logs else self._judge(route, new_job(question))
        if answer and answer.verdict & VANISHED and question.negligible > NEGLIGIBLE:
            answer = self._judge(route, new_job(replace(question, negligible=NEGLIGIBLE)))
        if answer is None or answer.verdict & VANISHED:
            answer = self._recover(route, question, new_job, answer)
        if pullback is None:
            return answer

        def through_start(job: Job) -> np.ndarray:
            rates_bar = np.zeros(job.rates_bar.shape)
            adjoints = [row[at] for row, at in zip(job.start_bar, places, strict=True)]
            rates_bar[0, epoch] = pullback(adjoints)
            return rates_bar

        return replace(answer, through_start=through_start)

    def _judge(self, route: Route, job: Job) -> Answer:
        parcel = Parcel(job)
        verdict = entry_point().ctypes(self.parcel.address, route.parcel.address, parcel.address)
        if verdict == -INTERRUPTED:
            resume()
        if verdict < 0:
            raise InputError(f"No memory for an FFSP on {self.size:,} states. Lower max_states.")
        return Answer(self, job, verdict)

    def _recover(
        self,
        route: Route,
        question: Question,
        new_job: Callable[[Question], Job],
        plain: Answer | None,
    ) -> Answer:
        """Find out where the mass that vanished is truly 0, and solve in logs if any is not."""

        def run(asked: Question, reflect: bool, support: bool = False) -> Job:
            parcel = Parcel(job := new_job(asked))
            entry_point()  # it links what the kernel calls
            addresses = self.parcel.address, route.parcel.address, parcel.address
            if (stopped := solve_in_logs(addresses, reflect, support)) == INTERRUPTED:
                resume()
            if stopped:
                job.loglik[:], job.outcome[:, 0] = -np.inf, stopped
            job.work[0] = plain.job.work[0] if plain else 0.0
            return job

        judged = bool(self.lattice.faces) and question.judged
        empty = run(
            Question(question.rates, question.log_weights, question.tol), judged, True
        ).outcome
        if plain and (empty[plain.job.outcome[:, 0] > 0, 0] > 0).all():
            plain.job.outcome[:] = empty
            return replace(plain, verdict=plain.verdict & ~VANISHED)
        if not judged:
            return Answer(self, run(question, False), 0, in_logs=True)
        job = run(replace(question, cotangent=route.track.multiplicity), True)
        verdict, errors = faces_to_widen(job.errors, question.tol), job.errors
        if not (verdict or (job.outcome[:, 0] > IMPOSSIBLE).any()):
            job = run(question, False)._replace(errors=errors)
        return Answer(self, job, verdict, in_logs=True)

    def _job(self, route: Route, question: Question, budget: float) -> Job:
        probes, adjoint = len(route.track.multiplicity), question.cotangent is not None
        check_size(4 * question.outputs * self.size, "The states at all these times", _FEWER)
        stationary = isinstance(self.layout.starts, StationaryStarts)
        return Job(
            rates=np.ascontiguousarray(question.rates),
            log_weights=np.ascontiguousarray(question.log_weights),
            tables=_NO_FLOATS[4],
            start=_NO_FLOATS[3],
            cotangent=_NO_FLOATS[1] if question.cotangent is None else question.cotangent,
            uniforms=_NO_FLOATS[1] if question.uniforms is None else question.uniforms,
            tol=question.tol,
            judged=int(question.judged),
            negligible=question.negligible,
            budget=budget,
            loglik=np.full(probes, np.nan),
            outcome=np.zeros((probes, 2), dtype=np.int64),
            errors=np.zeros(2 * len(self.box.low)),
            work=np.full(1, np.nan),
            rates_bar=np.zeros(question.rates.shape),
            weights_bar=np.zeros(question.log_weights.shape),
            start_bar=np.zeros(self.lattice.start.shape[1:]) if stationary else _NO_FLOATS[2],
            terms=np.full((len(route.row), 2), -np.inf) if question.terms else _NO_FLOATS[2],
            filtered=np.zeros((question.outputs, self.size)),
            smoothed=np.zeros((question.outputs if adjoint else 0, self.size)),
            drawn=np.zeros(question.outputs, dtype=np.int64),
        )
