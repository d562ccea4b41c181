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
    particle_chunks,
    run_evaluation,
    run_states,
)
from pymc_srn.filtering.pilot import telling_cells, whole_network
from pymc_srn.filtering.problem import Problem
from pymc_srn.filtering.results import Evaluation, Outcome, Request, States
from pymc_srn.filtering.solver import Solver
from pymc_srn.filtering.steps import Relaxation, rate_constant, refinement, subdivide
from pymc_srn.filtering.swarm import Run, Swarm, particle_count
from pymc_srn.filtering.tables import Fit, tabulate
from pymc_srn.filtering.timeline import Timeline, cut
from pymc_srn.filtering.tracks import Route, build_population, build_route, is_population, select
from pymc_srn.filtering.truncation import StateSpace, TooLarge
from pymc_srn.kernels.structures import Lattice
from pymc_srn.network.expression import evaluate, symbols
from pymc_srn.simulation.mechanism import Move
from pymc_srn.simulation.states import StateIndex
from pymc_srn.simulation.stationary import NoStationaryLaw

_MOST_ENTRIES = 2 * 10**8  # in one cell's tables
_FEWEST_STEPS, _MOST_STEPS = 16, 10**6
# A table is not trusted with fewer sightings, if their noise is worth more events than this.
_FEW_SIGHTINGS, _DOUBTFUL_EVENTS = 100, 0.02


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
        self.space = StateSpace(problem, block, kept)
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
        self._fit_space(replace(request, seed=0, particles=200, terms=False))
        self.size = self.space.root.size

    def _fit_space(self, request: Request) -> None:
        trials = []
        for cell in telling_cells(self.problem):
            course = self.course(request, cell)
            run = self.run(request, cell, course)
            if run and run.outcome == Outcome.PARTICLES_DIED:
                run = self.run(replace(request, particles=2000), cell, course)
            if run and run.outcome == Outcome.BAD_PROPENSITY:
                raise InputError(
                    self.swarm.describe_bad_propensity(request, cell, course.timeline, run)
                )
            fit = Fit.of(run.summaries, self._rule) if run else None
            snapshots = run.summaries.snapshots if run else None
            trials.append((course.route, self._question(request, cell, course, fit, snapshots)))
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
            return self._evaluate_population(request) or self._particles.evaluate(request, cells)
        found = []
        for cell in cells:
            course = self.course(request, cell)
            evaluation, _ = self.solve(request, cell, course, self.run(request, cell, course))
            found.append(evaluation or self._particles.evaluate(request, range(cell, cell + 1)))
        return Evaluation.join(found)

    def states(
        self, request: Request, cell: int, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> States:
        if smoothed:  # the projection theorem says nothing of smoothing
            return self._particles.states(request, cell, times, smoothed=True, draws=draws)
        course = self.course(request, cell, times)
        run = self.run(request, cell, course)
        evaluation, answer = self.solve(request, cell, course, run)
        if evaluation and evaluation.outcome[0]:
            return States(evaluation)
        if evaluation and not draws and self.kept == self.block.species:
            found = States(evaluation)
        elif evaluation and run and self.conditional:
            rng, species = self.swarm.generator(request, cell).spawn(1)[0], self.block.species
            own = run_evaluation(run, course.timeline, request.terms)
            found = run_states(run, own, species, rng, smoothed=False, draws=draws)
        else:
            found = self._particles.states(request, cell, times, smoothed=False, draws=draws)
        if evaluation is None or answer is None or found.evaluation.outcome[0]:
            return found
        marginals = answer.marginals(course.route, answer.job.filtered)
        pmf = found.pmf | dict(zip(self.kept, marginals, strict=True))
        return replace(found, evaluation=evaluation, pmf=pmf, truncation_error=answer.error)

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
        # Counts that only pile up never relax, yet their tables change over the record.
        coarsest = (length or 1.0) / (_FEWEST_STEPS * refinement(particles))
        steps = tuple(min(step, coarsest) for step in self._relaxation.steps(rates, particles))
        return steps, length / most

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

    def solve(
        self,
        request: Request,
        cell: int,
        course: Course,
        run: Run | None,
        snapshots: np.ndarray | None = None,
    ) -> tuple[Evaluation | None, Answer | None]:
        """Solve the FFSP on tables from a run's own snapshots, or from the ones given.

        There is no answer if the run failed. There is no evaluation either if the tables cannot
        be trusted, and the particle filter must then stand in.
        """
        if run and run.outcome:
            return run_evaluation(run, course.timeline, request.terms), None
        fit = Fit.of(run.summaries, self._rule) if run else None
        if fit and self._is_unresolved(request, cell, course, fit):
            return None, None
        if run and snapshots is None:
            snapshots = run.summaries.snapshots
        question = self._question(request, cell, course, fit, snapshots)
        try:
            answer = self.space.solve(course.route, question)
        except (_TablesTooLarge, NoStationaryLaw):
            return None, None
        evaluation = summarise(answer, course.route, replace(question, cotangent=None))
        # Estimated tables cannot prove anything impossible.
        if fit and np.isin(evaluation.outcome, [Outcome.UNREACHED, Outcome.IMPOSSIBLE]).any():
            return None, None
        return evaluation, answer

    def _is_unresolved(self, request: Request, cell: int, course: Course, fit: Fit) -> bool:
        """Say whether a reaction hangs on a dropped species that the snapshots hardly ever catch.

        A short-lived intermediate is such: a few chance sightings would stand for all its events.
        """
        network, scheme = self.problem.network, self.space.layout.scheme
        rates, length = request.rates[cell % len(request.rates)], course.timeline.duration.sum()
        for j, table in zip(scheme.reactions, scheme.kinetics.table.tolist(), strict=True):
            if table >= 0 and fit.sightings[table] < _FEW_SIGHTINGS:
                values = dict(zip(network.parameters, rates.T, strict=True))
                constant = np.abs(evaluate(rate_constant(network, j), values)).max()
                events = constant * length / fit.samples * (fit.sightings[table] + 1) ** 0.5
                if events > _DOUBTFUL_EVENTS:
                    return True
        return False

    def _question(
        self,
        request: Request,
        cell: int,
        course: Course,
        fit: Fit | None,
        snapshots: np.ndarray | None,
    ) -> Question:
        solver, outputs = self.problem.solver, int(np.sum(course.timeline.output >= 0))
        rates = request.rates[cell % len(request.rates)][None]
        question = Question(rates, request.log_weights, solver.tol, terms=request.terms)
        if outputs:
            question = replace(question, outputs=outputs, cotangent=course.route.track.multiplicity)
        if fit is None or snapshots is None:
            return question
        # Truncation need only stay well below the Monte Carlo error, or resolve a marginal's tail.
        samples = particle_count(self.problem, request) * len(self.problem.records)
        tol = min((1e-4 if outputs else 0.1) / samples**0.5 * solver.tol / Solver.tol, 5e-3)
        ends = np.maximum.accumulate(snapshots)  # past a failure, the last snapshot stands in
        observed = course.timeline.counts[:, : 0 if self.conditional else None]

        def tables(lattice: Lattice) -> np.ndarray:
            if ends.size * len(fit.means) * lattice.start.shape[2] > _MOST_ENTRIES:
                raise _TablesTooLarge
            return tabulate(fit, ends, course.route.sheets, observed, lattice, self._index(lattice))

        return replace(question, tol=tol, negligible=1e-4 * tol / len(ends), tables=tables)

    def _index(self, lattice: Lattice) -> StateIndex:
        if id(lattice) not in self._indexes:
            sheet = np.repeat(np.arange(len(lattice.first) - 1), np.diff(lattice.first))
            index = StateIndex(np.column_stack([sheet, lattice.counts.astype(np.int64)]))
            self._indexes[id(lattice)] = lattice, index
        return self._indexes[id(lattice)][1]

    def _evaluate_population(self, request: Request) -> Evaluation | None:
        """Evaluate cells that are each read once, on tables from one larger run without data."""
        records, cells = self.problem.records, len(self.problem.records)
        particles = particle_count(self.problem, request) * isqrt(cells)
        longest = int(np.argmax(records.times[records.offsets[1:] - 1]))
        shared = replace(request, particles=particles, terms=False)
        course = self._population_course(longest, *self._steps(shared, longest))
        found = self.solve(shared, 0, course, self.run(shared, 0, course))[0]
        if found is None:
            return None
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
