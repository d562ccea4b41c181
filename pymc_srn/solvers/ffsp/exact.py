"""A block solved exactly: the FFSP on all of its species."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_srn.compiled.linking import link
from pymc_srn.compiled.structs import EMPTY
from pymc_srn.errors import InputError
from pymc_srn.problem.augmentation.start_laws import UnusableStart, depends_on_rates
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.calls import CompiledChunk
from pymc_srn.problem.laws.programs import is_batchable
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, Request, States
from pymc_srn.problem.solver import Solver
from pymc_srn.problem.timeline import cut, select
from pymc_srn.solvers.ffsp.following import fitted_space
from pymc_srn.solvers.ffsp.kernels.direct import ExactChunk, answer_exactly
from pymc_srn.solvers.ffsp.kernels.structures import Job, Segments
from pymc_srn.solvers.ffsp.lattice import Layout
from pymc_srn.solvers.ffsp.segments import build_population, build_segments, build_term_segments
from pymc_srn.solvers.ffsp.stepping import SteppedSpace
from pymc_srn.solvers.ffsp.viterbi import most_likely_states

CHUNK_WORK = 4e6  # multiplications. A smaller chunk of cells is not worth handing to a thread.
_MOST_CHUNKS = 16  # of one block. Each repeats the tables of its generators.
_TABULATED_STATES = 32  # in a block whose readings may be weighed in every state beforehand
_TABULATED_READINGS = 2000  # Fewer distinct readings do not repay the compilation of that.
_MOST_OUTPUTS = 4e6  # numbers in the laws of the states at the output times of one pass
_ROW_WORK = 100.0  # multiplications that are as slow as the bookkeeping for one row of the data


class ExactSolver(Solver):
    """Keeps every species. It raises `TooLarge` past ``most`` states, or ``most_work``."""

    method = "ffsp"
    is_exact = has_gradient = draws_paths = True
    is_noisy = is_biased = False

    def __init__(
        self,
        problem: Problem,
        block: Block,
        kept: tuple[str, ...] = (),
        most: int | None = None,
        most_work: float = np.inf,
    ) -> None:
        super().__init__(problem, block, block.species)
        network, request = problem.network, problem.request
        self._is_forced = bool(problem.clock(block))
        self._has_fixed_start = not (
            (network.stationary and block.species)
            or depends_on_rates(network._start, block.species)
        )
        self._tabulated: np.ndarray = EMPTY
        self._segments = lru_cache(maxsize=None)(self._build_segments)
        self._output_segments = lru_cache(maxsize=4096)(self._build_output_segments)

        shared = len(request.rates) == 1
        groups = [range(len(problem.records))] if self._has_fixed_start else self._split(shared)

        def trials_in(layout: Layout) -> list[tuple[Segments, Job]]:
            return [
                (self._segments(layout, own, shared, False), self._job(request, own))
                for own in groups
            ]

        self.space = fitted_space(problem, block, trials_in, most, most_work)
        if self._may_tabulate():
            self._tabulated = problem.records.table_spans[[*self.space.layout.scheme.readings]]
            self._segments.cache_clear()
        rows = sum(len(segments.row) for segments, _ in trials_in(self.space.layout))
        self.work = self.space.work + _ROW_WORK * rows
        self.size = self.space.root.size
        self._splits = [self._split(shared) for shared in (False, True)]

    def _may_tabulate(self) -> bool:
        """Say whether to weigh all the readings at once, as pays in a long film of a few states."""
        problem, lattice = self.problem, self.space.root.lattice
        scheme = self.space.layout.scheme
        return bool(
            len(problem.noise_table) >= _TABULATED_READINGS
            and len(lattice.counts) <= _TABULATED_STATES
            and not lattice.faces
            and (self._has_fixed_start or len(self._split(len(problem.rates.values) == 1)) == 1)
            and not problem.is_population
            and all(own.species <= set(scheme.species) for own in scheme.readings.values())
            and scheme.readings
            and is_batchable(scheme.kinetics.noise.programs)
        )

    def chunks(self, shared: bool) -> list[range]:
        return self._splits[shared]

    def _split(self, shared: bool) -> list[range]:
        problem, offsets = self.problem, self.problem.timeline.offsets
        if not self._has_fixed_start:
            # Consecutive cells share a start if their first rates are the same.
            keys = problem.timeline.end if self._is_forced else problem.timeline.epoch
            keys = 1.0 * keys[offsets[:-1]] * problem.network.stationary
            bounds = np.flatnonzero(
                (np.diff(keys, prepend=np.nan, append=np.nan) != 0) | (not shared)
            )
        elif len(self._tabulated):  # each chunk would weigh the readings of all
            bounds = np.array([0, len(problem.records)])
        else:
            # Each chunk repeats the tables but not the rows, so work on rows is cut more finely.
            work = self.space.work + 3 * (self.work - self.space.work)
            count = int(np.clip(work / CHUNK_WORK, 1, _MOST_CHUNKS))
            count = 1 if count == 1 or (shared and problem.is_population) else count - count % 2
            bounds = np.unique(np.searchsorted(offsets, np.linspace(0, offsets[-1], count + 1)))
        return [range(*pair) for pair in pairwise(bounds.tolist())]

    def segments(self, cells: range, shared: bool) -> Segments:
        """Return the segments of a chunk."""
        return self._segments(self.space.layout, cells, shared, False)

    def compiled_chunks(self, shared: bool) -> list[CompiledChunk] | None:
        if self._is_forced or not self._has_fixed_start:
            return None
        space, found = self.space, []
        for cells in self.chunks(shared):
            segments = self.segments(cells, shared)
            chunk = ExactChunk(
                root=space.root.node.address,
                segments=segments.address,
                probe_of=np.ascontiguousarray(segments.probe_of),
                first=cells.start,
                tol=self.problem.options.tol,
                budget=space.explicit_budget(segments),
            )
            found.append(CompiledChunk(link(answer_exactly).address, chunk, self.work))
        return found

    @cached_property
    def _filtering(self) -> SteppedSpace:
        """The boxes for laws given the past alone, which a later reading cannot bound."""
        space, layout = self.space, self.space.layout
        if not layout.windows.limits.size:
            return space
        wider = SteppedSpace(
            self.problem, self.block, replace(layout, windows=layout.windows.unbounded())
        )
        wider.start_at(space.root.box, 10 * space.work)
        return wider

    def _build_segments(self, layout: Layout, cells: range, shared: bool, terms: bool) -> Segments:
        timeline, start_of = select(self.problem.timeline, cells), self.problem.start_of[cells]
        if terms:
            return build_term_segments(layout, timeline, start_of)
        if shared and self.problem.is_population:
            return build_population(layout, timeline, start_of)
        return self._with_tabulation(build_segments(layout, timeline, start_of), cells)

    def _with_tabulation(self, segments: Segments, cells: range) -> Segments:
        is_whole = len(cells) == len(self.problem.records)
        return segments.replace(tabulated=self._tabulated) if is_whole else segments

    def _job(self, request: Request, cells: range, **asked: Any) -> Job:
        own = slice(None) if len(request.rates) == 1 else slice(cells.start, cells.stop)
        return Job(request.rates[own], request.noise_table, self.problem.options.tol, **asked)

    def evaluate(self, request: Request, cells: range) -> Evaluation:
        shared = len(request.rates) == 1
        space = self._filtering if request.terms else self.space
        segments = self._segments(space.layout, cells, shared, request.terms)
        cotangent = segments.multiplicity if request.backward else EMPTY
        if request.cotangent is not None:
            weights = request.cotangent[cells.start : cells.stop]
            cotangent = np.bincount(segments.probe_of, weights, len(segments.multiplicity))
        job = self._job(request, cells, cotangent=cotangent, with_terms=request.terms)
        with suppress(UnusableStart):
            result = (answer := space.solve(segments, job)).evaluation()
            if request.cotangent is not None:
                result.rates_bar, result.noise_bar = answer.gradient(), answer.job.noise_bar
            return result
        return self.unsolved(cells)

    def states(
        self, request: Request, cell: int, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> States:
        return self._states(request, range(cell, cell + 1), times, smoothed, draws)

    def states_of_all(
        self, request: Request, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> Sequence[States] | None:
        most = max(int(_MOST_OUTPUTS / (self.size * len(times))), 1)
        return [
            self._states(request, chunk[first : first + most], times, smoothed, draws)
            for chunk in self.chunks(len(request.rates) == 1)
            for first in range(0, len(chunk), most)
        ]

    def _states(
        self, request: Request, cells: range, times: np.ndarray, smoothed: bool, draws: int
    ) -> States:
        """Return the states of some cells, one cell after another along the axis of time."""
        segments = self._output_segments(cells, times.tobytes(), smoothed)
        outputs = np.count_nonzero(segments.output >= 0)
        job = self._job(request, cells, cotangent=segments.multiplicity, outputs=outputs)
        answer = (self.space if smoothed else self._filtering).solve(segments, job)
        result = States(answer.evaluation(), truncation_error=answer.error + answer.step_error)
        segments = answer.segments
        pmfs = answer.job.smoothed if smoothed else answer.job.filtered
        if not pmfs.any() or result.evaluation.outcome.all():
            return result
        result.pmf = answer.histograms(pmfs)

        rng = np.random.default_rng([request.seed, cells.start, *self.block.reactions[:1]])
        uniforms = rng.random((draws, outputs))
        drawn = np.empty(uniforms.shape, dtype=np.int64)
        for draw, row in enumerate(uniforms):
            if smoothed:
                one = answer.job.replace(uniforms=row, judged=False, in_logs=answer.in_logs)
                drawn[draw] = answer.truncation.solve(segments, one, np.inf).job.drawn
            else:
                cumulative = pmfs.cumsum(axis=1)
                drawn[draw] = (cumulative <= row[:, None] * cumulative[:, -1:]).sum(axis=1)
        lattice = answer.truncation.lattice
        states = lattice.first[segments.subspaces[segments.output >= 0]] + drawn
        counts = np.moveaxis(lattice.counts[states].astype(np.int64), 2, 0)
        result.paths = dict(zip(self.block.species, counts, strict=True))
        return result

    def most_likely_path(self, request: Request, cell: int, times: np.ndarray) -> dict:
        cells = range(cell, cell + 1)
        segments = self._output_segments(cells, times.tobytes(), True)
        job = self._job(request, cells, cotangent=segments.multiplicity, outputs=len(times))
        counts = most_likely_states(self.space, segments, job, self.space.solve(segments, job))
        if counts is None:
            raise InputError(
                "Every path is too unlikely for the best one to be found. Check that the rates "
                "suit the data."
            )
        return dict(zip(self.block.species, counts.T, strict=True))

    def _build_output_segments(self, cells: range, times: bytes, smoothed: bool) -> Segments:
        timeline = cut(select(self.problem.timeline, cells), np.frombuffer(times), output=True)
        is_output = timeline.output >= 0
        timeline.output[is_output] = np.arange(is_output.sum())
        start_of = self.problem.start_of[cells]
        segments = build_segments(self.space.layout, timeline, start_of, filtered=not smoothed)
        return self._with_tabulation(segments, cells)
