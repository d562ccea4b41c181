"""A block solved by the conditional moments of the species that it drops."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pymc_srn.compiled.interrupts import INTERRUPTED, resume
from pymc_srn.compiled.linking import link
from pymc_srn.compiled.structs import EMPTY
from pymc_srn.errors import InputError
from pymc_srn.problem.augmentation.start_laws import UnusableStart
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.calls import CompiledChunk
from pymc_srn.problem.options import Options
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, Outcome, Request, States
from pymc_srn.problem.solver import Solver, TooLarge, telling_cells
from pymc_srn.problem.states.boxes import UNBOUNDED, Box
from pymc_srn.problem.timeline import Timeline, cut, select
from pymc_srn.solvers.ffsp.exact import CHUNK_WORK
from pymc_srn.solvers.moments.kernels.direct import MomentChunk, answer_by_moments
from pymc_srn.solvers.moments.kernels.moment_filter import GIVEN_UP, solve_moments
from pymc_srn.solvers.moments.kernels.structures import Closure, Pass, Runs
from pymc_srn.solvers.moments.marginals import by_state, joint_draws, marginals
from pymc_srn.solvers.moments.runs import build_runs, check_jumps_in_time, with_clock
from pymc_srn.solvers.moments.starts import MomentStarts
from pymc_srn.solvers.moments.system import System

_RIM = 1e-6  # probability on the edge of the box. More calls for a wider box.
_GROSS_RIM = 1e-2  # probability on the edge of the widest box. More rules this solver out.
_STEP_TOL = 2e-2  # the error allowed to a step at the default `tol`; it follows that one's root
_WHOLE = 256  # states. So few are all kept, with no box.
_MOST_NUMBERS = 10**6  # in the vector of all the states' moments, which bounds the memory
_NARROW = 0.1  # the sd of a count over its mean. Below it, the count's law is nearly Gaussian.
_SPREAD_TIMES = 30  # times in a record at which that ratio is computed
_EXPLODED = 1e9  # molecules. A larger mean with a wide law marks an explosive network.
_SMOOTHING_STEPS = 150  # in a record at the least, since only the forward pass adapts its steps
_PLANNING_WORK = 2e4  # multiplications allowed in planning, for each of `max_states`
# A *stage* is one evaluation of the moment equations. A sampler may propose absurd rates, so a
# segment is cut off after so many times the stages that it took in planning,
_PATIENCE = 60
_LEAST_PATIENCE = 3000  # or after so many stages, if that is more.


class Level(NamedTuple):
    """One box of kept counts."""

    box: Box
    closure: Closure
    starts: np.ndarray  # (start, vector) unless they depend on the rates


class _Solved(NamedTuple):
    """A finished pass, with the box and the runs that it was made on."""

    level: Level
    runs: Runs
    job: Pass
    gradient: Callable[[], np.ndarray]


class MomentSolver(Solver):
    """Keeps any species, or none. Each evaluation starts in the first of ever wider boxes."""

    method = "moments"
    has_gradient = is_biased = smooths = True
    is_noisy = draws_paths = False

    def __init__(self, problem: Problem, block: Block, kept: tuple[str, ...] = ()) -> None:
        super().__init__(problem, block, kept)
        self.system, self._clock = System(problem, block, kept), problem.clock(block)
        check_jumps_in_time(self.system, block)
        self._starts, options = MomentStarts(self.system), problem.options
        self.step_tol = min(_STEP_TOL * (options.tol / Options.tol) ** 0.5, 0.05)
        self._caps = np.array([options.max_counts.get(name, UNBOUNDED) for name in kept], np.int64)
        self._ceilings, self._lock = problem.ceilings(kept), threading.Lock()
        self.runs = lru_cache(maxsize=None)(self._runs)
        self._output_runs = lru_cache(maxsize=4096)(self._build_output_runs)
        self._plan(problem.request)

    def _plan(self, request: Request) -> None:
        """Find the first box, and the work, at the planning rates."""
        problem, n = self.problem, len(self.system.dropped)
        examples = np.unique(problem.start_of, return_index=True)[1]
        self._rates = [self._first_rates(request, cell) for cell in examples]
        self._seeds = np.concatenate(
            [*map(self._starts.kept_counts, range(len(examples)), self._rates)]
        )
        self._most = min(problem.options.max_states, max(_MOST_NUMBERS // (1 + n + n * n), 1))
        whole = Box((0,) * len(self.kept), tuple(self._caps.tolist()))
        first = self._level(whole, min(_WHOLE, self._most))
        first = first or self._level(
            Box.around(self._seeds.clip(0, self._caps), 6, self._caps), self._most
        )
        if first is None:
            raise self._too_large()
        self._levels: list[Level | None] = [first]
        self.patience, self.work, self._is_planned = np.inf, 0.0, False
        found = [self._solve(request, cells) for cells in self.chunks(len(request.rates) == 1)]
        widest = max((done.level for done in found), key=lambda level: len(level.closure.counts))
        if (
            max(done.job.totals[1] for done in found) > _GROSS_RIM
            and not problem.options.max_counts
        ):
            raise self._too_large()
        self._levels, self._is_planned, self.size = [widest], True, len(widest.closure.counts)
        stages = self.stages = sum(done.job.totals[0] for done in found)
        segments = sum(len(done.runs.jump) for done in found)
        readings = sum(np.count_nonzero(done.runs.reading >= 0) for done in found)
        self.work = stages * self._stage_work(widest) + 2e4 * readings * self.size
        self.patience = max(_PATIENCE * stages / segments, _LEAST_PATIENCE)

    def _too_large(self) -> TooLarge:
        return TooLarge(
            f"Keeping {', '.join(self.kept)} beside the moments of the other species needs more "
            f"than {self._most:,} states at these rates. Keep fewer species, or none with keep=[]."
        )

    def _stage_work(self, level: Level) -> float:
        n, reactions = len(self.system.dropped), len(self.block.reactions)
        states = len(level.closure.counts)
        moves = int(np.sum(level.closure.target != np.arange(states)[:, None]))
        return (6 * states + 3 * moves) * n * n + states * (reactions * (4 * n + 60) + 100)

    def _first_rates(self, request: Request, cell: int) -> np.ndarray:
        runs, rates = self.runs(range(cell, cell + 1), False), request.rates_of(cell)[None]
        if self._clock and self.problem.network.stationary:
            return with_clock(runs, rates, self._clock, 1.0)[1].rates[0]
        return rates[0, runs.epoch[0]]

    def _level(self, box: Box, most: int) -> Level | None:
        seeds = self._starts.within(self._seeds, box, most)
        counts = self.system.states(seeds, box, self._ceilings, most) if len(seeds) else None
        if counts is None:
            return None
        starts = EMPTY
        if not self._starts.vary:
            starts = np.array(
                [self._starts.vector(*own, counts)[0] for own in enumerate(self._rates)]
            )
        return Level(box, self.system.closure(counts, box), starts)

    @property
    def root(self) -> Level:
        """The first box."""
        assert self._levels[0] is not None
        return self._levels[0]

    @property
    def budget(self) -> float:
        """The stages allowed to a run, beyond the `patience` for each of its segments."""
        return 10 * self.patience

    def _wider(self, depth: int) -> Level | None:
        with self._lock:
            if depth == len(self._levels) and (last := self._levels[-1]):
                box = last.box.grown(0.4, self._caps)
                self._levels.append(None if box == last.box else self._level(box, self._most))
            return self._levels[depth]

    def chunks(self, shared: bool) -> list[range]:
        cells = len(self.problem.records)
        count = 1 if shared and self.problem.is_population else int(self.work / CHUNK_WORK)
        size = -(-cells // int(np.clip(count, 1, 16)))
        return [range(first, min(first + size, cells)) for first in range(0, cells, size)]

    def compiled_chunks(self, shared: bool) -> list[CompiledChunk] | None:
        if self._starts.vary or self._clock:
            return None
        found = []
        for cells in self.chunks(shared):
            structures = self.root.closure, self.system.gauges, self.runs(cells, shared)
            limits = self.step_tol, self.budget, self.patience, _RIM
            chunk = MomentChunk(*structures, self.root.starts, cells.start, *limits)
            found.append(CompiledChunk(link(answer_by_moments).address, chunk, self.work))
        return found

    def _runs(self, cells: range, shared: bool) -> Runs:
        timeline, start = select(self.problem.timeline, cells), self.problem.start_of[cells]
        return build_runs(self.system, timeline, start, shared and self.problem.is_population)

    def _build_output_runs(self, cell: int, times: bytes) -> Runs:
        cells = range(cell, cell + 1)
        timeline = cut(select(self.problem.timeline, cells), np.frombuffer(times), output=True)
        steps = np.linspace(timeline.end[0], timeline.end[-1], _SMOOTHING_STEPS)
        timeline = cut(timeline, steps[1:-1])
        return build_runs(self.system, timeline, self.problem.start_of[cells], False)

    def _solve(
        self, request: Request, cells: range, runs: Runs | None = None, **asked: Any
    ) -> _Solved:
        """Solve in the first box that is wide enough, or else in the widest that is allowed."""
        shared = len(request.rates) == 1
        runs = runs or self.runs(cells, shared)
        rates, steps = request.rates if shared else request.rates[cells.start : cells.stop], None
        if self._clock:
            runs, steps = with_clock(runs, rates, self._clock, (_STEP_TOL / self.step_tol) ** 0.25)
            rates = steps.table()
        done, depth = self._run(self.root, runs, rates, request, **asked), 1
        while len(done.level.closure.rim) or self._starts.vary:
            is_lost = Outcome.UNREACHED in done.job.outcome[:, 0]
            if not (done.job.totals[1] > _RIM or is_lost) or not (level := self._wider(depth)):
                break
            if is_lost and len(level.closure.counts) > max(2000, 8 * len(self.root.closure.counts)):
                break
            wider, depth = self._run(level, runs, rates, request, **asked), depth + 1
            if Outcome.TOO_COSTLY in wider.job.outcome[:, 0]:
                break
            done = wider
        gradient = done.gradient
        return done if steps is None else done._replace(gradient=lambda: steps.pullback(gradient()))

    def _run(
        self,
        level: Level,
        runs: Runs,
        rates: np.ndarray,
        request: Request,
        cotangent: np.ndarray = EMPTY,
        outputs: int = 0,
    ) -> _Solved:
        starts, pullbacks, lost = level.starts, [], 0.0
        if self._starts.vary:
            sets, epochs = np.arange(len(runs.start)) % len(rates), runs.epoch[runs.offsets[:-1]]
            keys = np.column_stack([runs.start, sets, epochs * self.problem.network.stationary])
            keys, start = np.unique(keys, axis=0, return_inverse=True)
            counts, runs = level.closure.counts.astype(np.int64), runs.replace(start=start.ravel())
            found = [self._starts.vector(index, rates[own, e], counts) for index, own, e in keys]
            starts = np.array([vector for vector, _ in found])
            pullbacks = [(key, pullback) for key, (_, pullback) in zip(keys, found, strict=True)]
            n = len(self.system.dropped)
            lost = 1 - starts[:, 1 + n :: 1 + n + n * n].sum(axis=1).min()
        budget = self.budget
        if not self._is_planned:
            budget = _PLANNING_WORK * self.problem.options.max_states / self._stage_work(level)
        job = Pass(
            rates=rates,
            noise_table=request.noise_table,
            starts=starts,
            tol=self.step_tol,
            budget=budget,
            patience=self.patience if self._is_planned else 100.0,
            cotangent=cotangent,
            loglik=np.zeros(runs.probes),
            outcome=np.zeros((runs.probes, 2), np.int64),
            totals=np.array([0.0, lost]),
            rates_bar=np.zeros(rates.shape),
            noise_bar=np.zeros(request.noise_table.shape),
            starts_bar=np.zeros(starts.shape) if pullbacks else EMPTY,
            terms=np.zeros((len(runs.jump), 2)) if request.terms else EMPTY,
            filtered=np.zeros((outputs, starts.shape[1])),
            adjoints=np.zeros((outputs, starts.shape[1])),
        )
        structures = level.closure, self.system.gauges, runs, job
        status = link(solve_moments).ctypes(*(each.address for each in structures))
        if status == INTERRUPTED:
            resume()
        if status:
            raise InputError("No memory for the conditional moments. Keep fewer species.")

        def gradient() -> np.ndarray:
            total = job.rates_bar.copy()
            for ((_, own, epoch), pullback), bar in zip(pullbacks, job.starts_bar, strict=True):
                total[own, epoch] += pullback(bar)
            return total

        return _Solved(level, runs, job, gradient)

    def evaluate(self, request: Request, cells: range) -> Evaluation:
        runs, cotangent = self.runs(cells, len(request.rates) == 1), EMPTY
        if request.cotangent is not None:
            weights = request.cotangent[cells.start : cells.stop]
            cotangent = np.bincount(runs.probe_of, weights, runs.probes)
        with suppress(UnusableStart):
            result = _evaluation(done := self._solve(request, cells, cotangent=cotangent))
            if request.terms and runs.row_of is not None:
                first, last = self.problem.records.offsets[[cells.start, cells.stop]]
                result.update = np.bincount(runs.row_of - first, result.loglik, last - first)
            if request.cotangent is not None:
                result.rates_bar, result.noise_bar = done.gradient(), done.job.noise_bar
            return result
        return self.unsolved(cells, loglik=GIVEN_UP)

    def assumed_bias(self, request: Request) -> float | None:
        """Bound the error where every count's sd is small beside its mean.

        That ratio is about the count's skewness, by which the closure errs at each row, with
        either sign.
        """
        cells = telling_cells(self.problem)
        spread = float(max(self._spreads(request, cell)[1].max(initial=0) for cell in cells))
        return spread * len(self.problem.records.times) ** 0.5 if spread <= _NARROW else None

    def explodes(self) -> bool:
        means, spreads = self._spreads(self.problem.request, 0)
        return bool(means[spreads > _NARROW].max(initial=0) > _EXPLODED)

    def _spreads(self, request: Request, cell: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the means along a record of the counts that matter, and their sds over those."""
        records, n = self.problem.records, len(self.system.dropped)
        start, end = records.times[[records.offsets[cell], records.offsets[cell + 1] - 1]]
        runs = self._output_runs(cell, np.linspace(start, end, _SPREAD_TIMES + 1)[1:].tobytes())
        done = self._solve(request, range(cell, cell + 1), runs, outputs=_SPREAD_TIMES)
        found, read = done.job.filtered, done.level.closure.species
        squares = found[:, 1 + n :].reshape(len(found), -1, 1 + n + n * n).sum(axis=1)
        mean, variance = found[:, 1 + read].clip(1e-9), squares[:, 1 + n :: n + 1][:, read]
        if done.job.outcome[0, 0]:
            return np.array([np.inf]), np.array([np.inf])
        return mean, np.sqrt(np.abs(variance)) / mean

    def smoothed_means(
        self, request: Request, cell: int, timeline: Timeline, rates: np.ndarray
    ) -> tuple[np.ndarray, float] | None:
        """Return the means (output, species) and the log-likelihood, at a timeline's own rates."""
        runs = build_runs(self.system, timeline, self.problem.start_of[cell : cell + 1], False)
        asked: Any = {"cotangent": np.ones(1), "outputs": np.count_nonzero(timeline.output >= 0)}
        with suppress(UnusableStart):
            job = self._run(self.root, runs, rates[None], request, **asked).job
            counts, n = self.root.closure.counts, len(self.system.dropped)
            with np.errstate(all="ignore"):
                weight, mean, _ = by_state(n, job.filtered, job.adjoints)
                # Where few molecules have a wide law, as early in an epidemic, the smoother can
                # overshoot below 0. A guide about 0 would let the species die out.
                least = by_state(n, job.filtered, None)[1].clip(max=1.0)
                mean = np.where((mean < 0).any(axis=0), np.maximum(mean, least), mean)
            means = np.hstack([weight @ counts, np.einsum("tx,txi->ti", weight, mean)])
            order = [(self.kept + self.system.dropped).index(name) for name in self.block.species]
            if not job.outcome[0, 0] and np.isfinite(means).all():
                return means.take(order, axis=1).clip(0), job.loglik[0]
        return None

    def states(
        self, request: Request, cell: int, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> States:
        runs, cotangent = self._output_runs(cell, times.tobytes()), np.ones(int(smoothed))
        done = self._solve(
            request, range(cell, cell + 1), runs, cotangent=cotangent, outputs=len(times)
        )
        result = States(_evaluation(done), truncation_error=done.job.totals[1])
        if not result.evaluation.outcome[0]:
            laws = done.job.filtered, done.job.adjoints if smoothed else None
            result.pmf = marginals(self.system, done.level.closure.counts, *laws)
            rng = np.random.default_rng([request.seed, cell])
            if draws:
                counts = done.level.closure.counts
                result.paths = joint_draws(self.system, counts, laws, result.pmf, draws, rng)
        return result


def _evaluation(done: _Solved) -> Evaluation:
    """Read the cells' results off the probes."""
    runs, job = done.runs, done.job
    (outcome, segment), loglik = job.outcome[runs.probe_of].T, job.loglik[runs.probe_of]
    loglik[outcome == Outcome.BAD_PROPENSITY] = -np.inf
    failed = runs.row[segment] if runs.row_of is None else runs.row_of
    error = job.totals[1] / len(loglik) if job.totals[1] > 100 * _RIM else 0.0
    result = Evaluation(
        loglik, np.full(len(loglik), error), outcome.copy(), np.where(outcome, failed, -1)
    )
    if len(job.terms) and runs.row_of is None:
        before = np.append(0.0, job.terms[:-1, 1])
        before[runs.offsets[:-1]] = 0.0
        parts = job.terms[:, 0] - before, job.terms[:, 1] - job.terms[:, 0]
        result.survival, result.update = (np.bincount(runs.row - runs.row[0], x) for x in parts)
    return result
