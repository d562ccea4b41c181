"""A block solved exactly: the FFSP on all of its species."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise

import numpy as np

from pymc_srn.filtering.blocks import Block
from pymc_srn.filtering.ffsp import Answer, Question
from pymc_srn.filtering.problem import Problem
from pymc_srn.filtering.results import Evaluation, Outcome, Request, States
from pymc_srn.filtering.timeline import cut
from pymc_srn.filtering.tracks import (
    Route,
    build_population,
    build_route,
    build_terms_route,
    is_population,
    select,
)
from pymc_srn.filtering.truncation import StateSpace
from pymc_srn.simulation.stationary import NoStationaryLaw

# Multiplications that make a chunk of cells worth a thread's while, and the most chunks.
CHUNK_WORK, _MOST_CHUNKS = 4e6, 16


class ExactBlock:
    """The `BlockSolver` that projects nothing. It raises `TooLarge` past ``most`` states."""

    def __init__(
        self, problem: Problem, block: Block, request: Request, most: int | None = None
    ) -> None:
        self.problem, self.block = problem, block
        self.space = StateSpace(problem, block, block.species)
        self.stationary = problem.network.stationary and bool(block.species)
        self._population = is_population(problem.timeline)
        self.route = lru_cache(maxsize=None)(self._route)
        self._output_route = lru_cache(maxsize=4096)(self._build_output_route)

        shared = len(request.rates) == 1
        groups = list(self._stationary_groups(shared)) or [range(len(problem.records))]
        trials = [(self.route(cells, shared), self._question(request, cells)) for cells in groups]
        self.space.fit(trials, most)
        self.work = self.space.work + 100.0 * sum(len(route.row) for route, _ in trials)
        self.is_heavy = self.work > CHUNK_WORK
        self.size = self.space.root.size
        self.chunks = lru_cache(maxsize=2)(self._chunks)

    def _chunks(self, shared: bool) -> list[range]:
        offsets, cells = self.problem.timeline.offsets, len(self.problem.records)
        if self.stationary or (shared and self._population):
            return list(self._stationary_groups(shared)) or [range(cells)]
        count = int(np.clip(self.work / CHUNK_WORK, 1, _MOST_CHUNKS))
        count -= count % 2 if count > 1 else 0
        bounds = np.unique(np.searchsorted(offsets, np.linspace(0, offsets[-1], count + 1)))
        return [range(*pair) for pair in pairwise(bounds.tolist())]

    def _stationary_groups(self, shared: bool) -> Iterator[range]:
        """Group consecutive cells whose first rates, and so stationary laws, are the same."""
        timeline = self.problem.timeline
        epoch = timeline.epoch[timeline.offsets[:-1]]
        differs = np.flatnonzero((np.diff(epoch) != 0) | (not shared)) + 1
        if self.stationary:
            yield from (range(*pair) for pair in pairwise([0, *differs.tolist(), len(epoch)]))

    def _route(self, cells: range, shared: bool, terms: bool = False) -> Route:
        timeline, start_of = select(self.problem.timeline, cells), self.problem.start_of[cells]
        if terms:
            return build_terms_route(self.space.layout, timeline, start_of)
        build = build_population if shared and self._population else build_route
        return build(self.space.layout, timeline, start_of)

    def _question(self, request: Request, cells: range) -> Question:
        rates = (
            request.rates if len(request.rates) == 1 else request.rates[cells.start : cells.stop]
        )
        return Question(rates, request.log_weights, self.problem.solver.tol)

    def evaluate(self, request: Request, cells: range) -> Evaluation:
        shared = len(request.rates) == 1
        route = self.route(cells, shared, True) if request.terms else self.route(cells, shared)
        question = replace(self._question(request, cells), terms=request.terms)
        if request.cotangent is not None:
            weights = np.bincount(route.probe_of, request.cotangent[cells.start : cells.stop])
            question = replace(question, cotangent=weights)
        elif request.backward:
            question = replace(question, cotangent=route.track.multiplicity)
        with suppress(NoStationaryLaw):
            result = summarise(answer := self.space.solve(route, question), route, question)
            if request.cotangent is not None:
                result.rates_bar, result.weights_bar = answer.gradient(), answer.job.weights_bar
            return result
        result = Evaluation.zeros(len(cells))
        result.loglik[:], result.outcome[:] = -np.inf, Outcome.TOO_COSTLY
        result.row[:] = self.problem.records.offsets[cells]
        return result

    def states(
        self, request: Request, cell: int, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> States:
        cells, species = range(cell, cell + 1), self.block.species
        route = self._output_route(cell, times.tobytes(), smoothed)
        question = replace(
            self._question(request, cells), cotangent=route.track.multiplicity, outputs=len(times)
        )
        answer = self.space.solve(route, question)
        result = States(summarise(answer, route, question), truncation_error=answer.error)
        laws = answer.job.smoothed if smoothed else answer.job.filtered
        if result.evaluation.outcome[0]:
            return result
        result.pmf = dict(zip(species, answer.marginals(route, laws), strict=True))

        rng = np.random.default_rng([request.seed, cell, *self.block.reactions[:1]])
        uniforms = rng.random((draws, len(times)))
        drawn = np.empty(uniforms.shape, dtype=np.int64)
        for draw, row in enumerate(uniforms):
            if smoothed:
                one = replace(question, uniforms=row, judged=False, in_logs=answer.in_logs)
                job = answer.grid.solve(route, one, np.inf).job
                drawn[draw] = job.drawn
            else:
                cumulative = laws.cumsum(axis=1)
                drawn[draw] = (cumulative <= row[:, None] * cumulative[:, -1:]).sum(axis=1)
        lattice = answer.grid.lattice
        states = lattice.first[route.sheets[route.track.output >= 0]] + drawn
        counts = np.moveaxis(lattice.counts[states].astype(np.int64), 2, 0)
        result.paths = dict(zip(species, counts, strict=True))
        return result

    def _build_output_route(self, cell: int, times: bytes, smoothed: bool) -> Route:
        cells = range(cell, cell + 1)
        timeline = cut(select(self.problem.timeline, cells), np.frombuffer(times), output=True)
        start_of = self.problem.start_of[cells]
        return build_route(self.space.layout, timeline, start_of, filtered=not smoothed)


def summarise(answer: Answer, route: Route, question: Question) -> Evaluation:
    """Read the cells' results off a route's probes."""
    job, probe = answer.job, route.probe_of
    outcome, loglik = job.outcome[probe, 0], job.loglik[probe]
    failed = route.row[job.outcome[probe, 1]] if route.row_of is None else route.row_of
    error = answer.error / len(probe) if answer.verdict else 0.0
    result = Evaluation(loglik, np.full(len(probe), error), outcome, np.where(outcome, failed, -1))
    if question.terms:
        before = np.append(0.0, job.terms[:-1, 1])
        before[route.track.offsets[:-1]] = 0.0
        with np.errstate(invalid="ignore"):
            parts = (job.terms[:, 0] - before, job.terms[:, 1] - job.terms[:, 0])
        result.survival, result.update = (
            np.bincount(route.row - route.row[0], np.where(np.isnan(part), 0.0, part))
            for part in parts
        )
    return result
