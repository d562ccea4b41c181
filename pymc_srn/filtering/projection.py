"""Markovian projection filters: an FFSP on the kept species, with estimated propensities.

In the conditional projection (CMP, the paper's Algorithm 1) the estimates come from a particle
filter, and the filtered law of the kept species and the likelihood are both consistent. In the
unconditional one (UMP) they come from plain simulations, and neither is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import isqrt

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.filtering.blocks import Block
from pymc_srn.filtering.exact import summarise
from pymc_srn.filtering.ffsp import Answer, Question
from pymc_srn.filtering.particles import (
    ParticleBlock,
    join,
    particle_chunks,
    run_evaluation,
    run_states,
)
from pymc_srn.filtering.pilot import telling_cells, whole_network
from pymc_srn.filtering.problem import Problem
from pymc_srn.filtering.results import Evaluation, Outcome, Request, States
from pymc_srn.filtering.solver import Solver
from pymc_srn.filtering.steps import Relaxation, refinement, subdivide
from pymc_srn.filtering.swarm import Run, Swarm, particle_count
from pymc_srn.filtering.tables import Fit, tabulate
from pymc_srn.filtering.timeline import Timeline, cut
from pymc_srn.filtering.tracks import Route, build_population, build_route, is_population, select
from pymc_srn.filtering.truncation import StateSpace, TooLarge
from pymc_srn.kernels.structures import Lattice
from pymc_srn.network.expression import symbols
from pymc_srn.simulation.mechanism import Move
from pymc_srn.simulation.states import StateIndex

MOST_ENTRIES = 2 * 10**8  # in one cell's tables
_MOST_STEPS = 10**7
_NEGLIGIBLE = 1e-10


class _TablesTooLarge(Exception):
    pass


@dataclass(frozen=True, eq=False)
class Course:
    """The steps of a record, as the particles and the FFSP each take them."""

    timeline: Timeline
    route: Route


class ProjectedBlock:
    """The `BlockSolver` that keeps some species in an FFSP and leaves the rest to particles."""

    def __init__(
        self, problem: Problem, block: Block, kept: tuple[str, ...], request: Request
    ) -> None:
        self.problem, self.block, self.kept = problem, block, kept
        self.space = StateSpace(problem, block, kept, request.log_weights.shape[1])
        solver, dropped = problem.solver, self.space.layout.scheme.dropped
        self.conditional, self._estimates = solver.method != "ump", bool(dropped)
        self._rule = solver.estimator
        if not self.conditional and solver.estimator == "cells":
            self._rule = "reliable"
        self.swarm = Swarm(
            problem,
            block if self.conditional else whole_network(problem, block),
            kept=kept if self.conditional else (*kept, *problem.records.observed),
            factors=[Move(factor) for factor in dropped],
            conditional=self.conditional,
        )
        read = {*kept, *(name for factor in dropped for name in symbols(factor))}
        self._relaxation = Relaxation(problem, block, sorted(read & {*block.species}), request)
        self._population = is_population(problem.timeline)
        self._course = lru_cache(maxsize=4 * len(problem.records) + 16)(self._build_course)
        self._population_course = lru_cache(maxsize=16)(self._build_population_course)
        self._indexes: dict[int, tuple[Lattice, StateIndex]] = {}
        self._fit_space(replace(request, seed=0, particles=500, terms=False))
        self.size = self.space.root.size

    def _fit_space(self, request: Request) -> None:
        trials = []
        for cell in telling_cells(self.problem):
            course = self.course(request, cell)
            run = self.run(request, cell, course)
            trials.append((course.route, self.question(request, cell, course, run)))
        try:
            self.space.fit(trials)
        except (TooLarge, _TablesTooLarge):
            raise TooLarge(
                f"Keeping {', '.join(self.kept)} needs more than max_states = "
                f"{self.problem.solver.max_states:,} states, or too much work or memory, at these "
                "rates. Keep fewer species, or use method='pf'. If the counts should be small, "
                "check the rates: the network may be explosive."
            ) from None

    def chunks(self, shared: bool) -> list[range]:
        if shared and self._population:
            return [range(len(self.problem.records))]
        return particle_chunks(self.problem)

    def evaluate(self, request: Request, cells: range) -> Evaluation:
        if self._population and len(request.rates) == 1 and len(cells) == len(self.problem.records):
            return self._evaluate_population(request)
        found = []
        for cell in cells:
            course = self.course(request, cell)
            found.append(self._solve(request, cell, course, self.run(request, cell, course))[0])
        return join(found)

    def states(
        self, request: Request, cell: int, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> States:
        if smoothed:  # the projection theorem says nothing of smoothing
            return self._particles.states(request, cell, times, smoothed=True, draws=draws)
        course = self.course(request, cell, times)
        run = self.run(request, cell, course)
        evaluation, answer = self._solve(request, cell, course, run)
        if answer is None or evaluation.outcome[0]:
            return States(evaluation)
        if run is not None and self.conditional and run.outcome == Outcome.FINE:
            rng = self.swarm.generator(request, cell).spawn(1)[0]
            found = States(
                evaluation, *run_states(run, self.block.species, rng, smoothed=False, draws=draws)
            )
        elif draws or len(self.kept) < len(self.block.species):
            found = self._particles.states(request, cell, times, smoothed=False, draws=draws)
            if found.evaluation.outcome[0]:
                return found
        else:
            found = States(evaluation)
        marginals = answer.marginals(course.route, answer.job.filtered)
        pmf = found.pmf | dict(zip(self.kept, marginals, strict=True))
        return States(evaluation, pmf, found.paths, answer.error)

    @cached_property
    def _particles(self) -> ParticleBlock:
        return ParticleBlock(self.problem, self.block)

    def course(
        self, request: Request, cell: int, times: np.ndarray | None = None, split: int = 1
    ) -> Course:
        """Cut a cell's record at the output times and into steps, each ``split`` in equal parts."""
        outputs = b"" if times is None else np.asarray(times, dtype=float).tobytes()
        return self._course(cell, *self._steps(request, cell), outputs, split)

    def _steps(self, request: Request, cell: int) -> tuple[tuple[float, ...], float]:
        """Return the step in each epoch, and the length to which steps grow if that is longer."""
        rates, given = request.rates[cell % len(request.rates)], self.problem.solver.time_step
        first, last = self.problem.timeline.offsets[cell : cell + 2]
        length = float(self.problem.timeline.end[last - 1] - self.problem.timeline.end[first])
        if given is not None and length / given > _MOST_STEPS:
            raise InputError(
                f"time_step = {given:g} cuts a record of length {length:g} into over "
                f"{_MOST_STEPS:,} steps. Give a longer one, or leave it out."
            )
        if given is not None or not self._estimates:
            return (given or length + 1.0,) * len(rates), 0.0
        particles = particle_count(self.problem, request)
        most = (1000 + 4 * int(last - first)) * refinement(particles)
        return self._relaxation.steps(rates, particles), length / most

    def _build_course(
        self, cell: int, steps: tuple[float, ...], longest: float, outputs: bytes, split: int
    ) -> Course:
        timeline = select(self.problem.timeline, range(cell, cell + 1))
        if outputs:
            timeline = cut(timeline, np.frombuffer(outputs), output=True)
        timeline = subdivide(timeline, np.array(steps), longest, split)
        start = self.problem.start_of[cell : cell + 1]
        route = build_route(self.space.layout, timeline, start, merge=False, filtered=bool(outputs))
        return Course(timeline, route)

    def run(self, request: Request, cell: int, course: Course) -> Run | None:
        """Run the particles, unless no propensity needs them."""
        if not self._estimates:
            return None
        return self.swarm.run(request, cell, course.timeline, self.swarm.generator(request, cell))

    def question(
        self,
        request: Request,
        cell: int,
        course: Course,
        run: Run | None,
        snapshots: np.ndarray | None = None,
    ) -> Question:
        """Pose the FFSP, with tables from a run's own snapshots or from the ones given."""
        solver, outputs = self.problem.solver, int(np.sum(course.timeline.output >= 0))
        rates = request.rates[cell % len(request.rates)][None]
        question = Question(rates, request.log_weights, solver.tol, terms=request.terms)
        if outputs:
            question = replace(question, outputs=outputs, cotangent=course.route.track.multiplicity)
        if run is None:
            return question
        # Truncation need only stay well below the Monte Carlo error, or resolve a marginal's tail.
        samples = particle_count(self.problem, request) * len(self.problem.records)
        tol = min((1e-4 if outputs else 0.1) / samples**0.5 * solver.tol / Solver.tol, 5e-3)
        fit = Fit.of(run.summaries, self._rule)
        # Past a failure, which matters only in planning, the last snapshot stands in.
        ends = np.maximum.accumulate(run.summaries.snapshots) if snapshots is None else snapshots
        observed = course.timeline.counts[:, : 0 if self.conditional else None]

        def tables(lattice: Lattice) -> np.ndarray:
            if ends.size * len(fit.means) * lattice.start.shape[1] > MOST_ENTRIES:
                raise _TablesTooLarge
            return tabulate(fit, ends, course.route.sheets, observed, lattice, self._index(lattice))

        negligible = _NEGLIGIBLE * (1e-5 if outputs else 1.0)
        return replace(question, tol=tol, negligible=negligible, tables=tables)

    def _index(self, lattice: Lattice) -> StateIndex:
        if id(lattice) not in self._indexes:
            sheet = np.repeat(np.arange(len(lattice.first) - 1), np.diff(lattice.first))
            index = StateIndex(np.column_stack([sheet, lattice.counts.astype(np.int64)]))
            self._indexes[id(lattice)] = lattice, index
        return self._indexes[id(lattice)][1]

    def _solve(
        self, request: Request, cell: int, course: Course, run: Run | None
    ) -> tuple[Evaluation, Answer | None]:
        # The tables are whole even if no particle survives the very last update.
        last = len(course.timeline.jump) - 1
        if run and run.outcome and (run.outcome, run.segment) != (Outcome.PARTICLES_DIED, last):
            return run_evaluation(run, course.timeline, request.terms), None
        question = self.question(request, cell, course, run)
        try:
            answer = self.space.solve(course.route, question)
        except _TablesTooLarge:
            assert run is not None
            failed = replace(run, outcome=Outcome.TOO_COSTLY, segment=0)
            return run_evaluation(failed, course.timeline, request.terms), None
        evaluation = summarise(answer, course.route, replace(question, cotangent=None))
        evaluation.error += run.beyond if run else 0.0
        return evaluation, answer

    def _evaluate_population(self, request: Request) -> Evaluation:
        """Evaluate cells that are each read once, on tables from one larger run without data."""
        records, cells = self.problem.records, len(self.problem.records)
        particles = particle_count(self.problem, request) * isqrt(cells)
        longest = int(np.argmax(records.times[records.offsets[1:] - 1]))
        shared = replace(request, particles=particles, terms=False)
        course = self._population_course(longest, *self._steps(shared, longest))
        found = self._solve(shared, 0, course, self.run(shared, 0, course))[0]
        loglik, error, outcome = (
            np.resize(x, cells) for x in (found.loglik, found.error, found.outcome)
        )
        rows = np.asarray(course.route.row_of)[:cells]
        result = Evaluation(loglik, error, outcome, np.where(outcome, rows, -1))
        if request.terms:
            result.survival, result.update = np.zeros((2, len(records.times)))
            result.update[rows] = loglik
        return result

    def _build_population_course(
        self, cell: int, steps: tuple[float, ...], longest: float
    ) -> Course:
        # The steps enter the shared route as one more cell, which is never read.
        whole, start_of = self.problem.timeline, self.problem.start_of
        grid = subdivide(select(whole, range(cell, cell + 1)), np.array(steps), longest)
        grid = grid._replace(reading=np.full_like(grid.reading, -1))
        offsets = np.append(whole.offsets, len(whole.end) + len(grid.end))
        both = Timeline(offsets, *map(np.concatenate, zip(whole[1:], grid[1:], strict=True)))
        route = build_population(self.space.layout, both, np.append(start_of, start_of[0]))
        track = route.track
        timeline = Timeline(
            offsets=track.offsets,
            end=whole.end[0] + np.cumsum(track.duration),
            duration=track.duration,
            epoch=track.epoch[track.context],
            counts=np.zeros((len(track.jump), 0), dtype=np.int64),
            jump=track.jump,
            reading=np.full((len(track.jump), whole.reading.shape[1]), -1),
            output=track.output,
            row=route.row,
        )
        return Course(timeline, route)
