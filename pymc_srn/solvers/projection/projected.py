"""Markovian projection filters: an FFSP on the kept species, with estimated propensities.

In the conditional projection (CMP, the paper's Algorithm 1) the estimates come from a particle
filter, and the filtered law of the kept species and the likelihood are both consistent. In the
unconditional one (UMP) they come from plain simulations, and neither is.
"""

from dataclasses import replace
from functools import cached_property, lru_cache
from math import isqrt
from typing import Any, NamedTuple

import numpy as np

from pymc_srn.compiled.structs import EMPTY
from pymc_srn.errors import InputError
from pymc_srn.network.expression import evaluate, symbols
from pymc_srn.problem.augmentation.start_laws import UnusableStart
from pymc_srn.problem.augmentation.transfers import between_transfers
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.options import Options
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, Outcome, Request, States
from pymc_srn.problem.solver import PLAIN, Proposal, Solver, TooLarge, telling_cells
from pymc_srn.problem.states.boxes import StateIndex
from pymc_srn.problem.timeline import Timeline, cut, select
from pymc_srn.simulation.mechanism import Move
from pymc_srn.solvers.ffsp.kernels.structures import Job, Lattice, Segments
from pymc_srn.solvers.ffsp.segments import build_population, build_segments
from pymc_srn.solvers.ffsp.truncation import Answer
from pymc_srn.solvers.ffsp.widening import StateSpace
from pymc_srn.solvers.particles.estimates import ParticleSolver, run_evaluation, run_states
from pymc_srn.solvers.particles.filter import ParticleFilter, Run, particle_count
from pymc_srn.solvers.particles.pilot import whole_network
from pymc_srn.solvers.projection.estimators import Fit, tabulate
from pymc_srn.solvers.projection.time_steps import Relaxation, rate_constant, refinement, subdivide

_MOST_ENTRIES = 2 * 10**8  # in one cell's tables
_FEWEST_STEPS, _MOST_STEPS = 16, 10**6
# A table is not trusted with fewer sightings, if their noise is worth more events than this.
_FEW_SIGHTINGS, _DOUBTFUL_EVENTS = 100, 0.02


class TimeGrid(NamedTuple):
    """The steps of a record, as the particles and the FFSP each take them."""

    timeline: Timeline
    segments: Segments
    rates: np.ndarray  # (epoch, parameter)


class ProjectedSolver(Solver):
    """Keeps some species in an FFSP and leaves the rest to particles."""

    is_noisy = is_biased = has_tables = True
    has_gradient = False
    draws_paths = False  # the projection theorem says nothing of smoothing

    def __init__(
        self,
        problem: Problem,
        block: Block,
        kept: tuple[str, ...] = (),
        proposal: Proposal = PLAIN,
        most_work: float = np.inf,
    ) -> None:
        super().__init__(problem, block, kept)
        self.proposal, self.space = proposal, StateSpace(problem, block, kept)
        self.space.most_work = most_work
        options, dropped = problem.options, self.space.layout.scheme.dropped
        self.conditional, self._estimates = options.method != "ump", bool(dropped)
        self.method, self._rule = "cmp" if self.conditional else "ump", options.estimator
        if not self.conditional and options.estimator == "cells":
            self._rule = "reliable"
        self.particle_filter = ParticleFilter(
            problem,
            block if self.conditional else whole_network(problem, block),
            kept=kept if self.conditional else (*kept, *problem.records.observed),
            factors=[Move(factor) for factor in dropped],
            conditional=self.conditional,
            proposal=proposal,
        )
        read = {*kept, *(name for factor in dropped for name in symbols(factor))}
        self._relaxation = Relaxation(problem, block, sorted(read & {*block.species}))
        is_plain = not self.particle_filter.clock and (problem.timeline.jump < 0).all()
        self._population = problem.is_population and is_plain
        self._grid = lru_cache(maxsize=4 * len(problem.records) + 16)(self._build_grid)
        self._population_grid = lru_cache(maxsize=16)(self._build_population_grid)
        self._fit_space(replace(problem.request, particles=200))
        self.size = self.space.root.size

    def _fit_space(self, request: Request) -> None:
        trials = []
        for cell in telling_cells(self.problem):
            grid = self.grid(request, cell)
            run = self.run(request, cell, grid)
            if run and run.outcome == Outcome.PARTICLES_DIED:
                run = self.run(replace(request, particles=2000), cell, grid)
            if run and run.outcome == Outcome.BAD_PROPENSITY:
                raise InputError(self.particle_filter.describe_bad_propensity(run))
            fit = Fit.of(run.summaries, self._rule) if run else None
            snapshots = run.summaries.snapshots if run else None
            trials.append((grid.segments, self._job(request, grid, fit, snapshots)))
        try:
            self.space.fit(trials)
        except TooLarge:
            raise TooLarge(
                f"Keeping {', '.join(self.kept)} needs more than max_states = "
                f"{self.problem.options.max_states:,} states, or too much work or memory, at these "
                "rates. Keep fewer species, or use method='pf'. If the counts should be small, "
                "check the rates: the network may be explosive."
            ) from None

    def chunks(self, shared: bool) -> list[range]:
        if shared and self._population:
            return [range(len(self.problem.records))]
        return super().chunks(shared)

    def evaluate(self, request: Request, cells: range) -> Evaluation:
        if self._population and len(request.rates) == 1 and len(cells) == len(self.problem.records):
            return self._evaluate_population(request) or self.particles.evaluate(request, cells)
        found = []
        for cell in cells:
            grid = self.grid(request, cell)
            evaluation, _ = self.solve(request, cell, grid, self.run(request, cell, grid))
            found.append(evaluation or self.particles.evaluate(request, range(cell, cell + 1)))
        return Evaluation.join(found)

    def states(
        self, request: Request, cell: int, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> States:
        grid = self.grid(request, cell, times)
        run = self.run(request, cell, grid)
        evaluation, answer = self.solve(request, cell, grid, run)
        if evaluation and evaluation.outcome[0]:
            return States(evaluation)
        if evaluation and not draws and self.kept == self.block.species:
            found = States(evaluation)
        elif evaluation and run and self.conditional:
            rng = run.rng.spawn(1)[0]
            found = run_states(run, self.particles.shown, rng, smoothed=False, draws=draws)
        else:
            found = self.particles.states(request, cell, times, smoothed=False, draws=draws)
        if evaluation is None or answer is None or found.evaluation.outcome[0]:
            return found
        pmf = found.pmf | answer.histograms(answer.job.filtered)
        return replace(found, evaluation=evaluation, pmf=pmf, truncation_error=answer.error)

    def cost(self, particles: float) -> float:
        cells = len(self.problem.records)
        # The box was fitted to a few cells, and judging its edge takes a second pass.
        each = 2 * self.space.work / len(telling_cells(self.problem))
        if self._population:  # one cell's run, with more particles, serves all of them
            return self.particles.cost(particles) * isqrt(cells) / cells + each
        return self.particles.cost(particles) + each * cells

    @cached_property
    def particles(self) -> ParticleSolver:
        """The particle filter that stands in where the tables cannot."""
        return ParticleSolver(self.problem, self.block, (), self.proposal)

    def grid(
        self, request: Request, cell: int, times: np.ndarray | None = None, split: int = 1
    ) -> TimeGrid:
        """Cut a cell's record at the output times and into steps, each ``split`` in equal parts."""
        outputs = b"" if times is None else np.asarray(times, dtype=float).tobytes()
        if not self.particle_filter.clock:
            rates = request.rates_of(cell)
            steps = self._steps(request, cell, rates)
            return TimeGrid(*self._grid(cell, *steps, outputs, split), rates)
        timeline, rates = self.particle_filter.steps(request, cell, self._timeline(cell, outputs))
        steps = self._steps(request, cell, rates)
        return TimeGrid(*self._build_grid(cell, *steps, outputs, split, timeline), rates)

    def _timeline(self, cell: int, outputs: bytes) -> Timeline:
        timeline = select(self.problem.timeline, range(cell, cell + 1))
        return cut(timeline, np.frombuffer(outputs), output=True) if outputs else timeline

    def _steps(
        self, request: Request, cell: int, rates: np.ndarray
    ) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Return for each epoch the step, and the length to which steps grow if that is longer."""
        given = self.problem.options.time_step
        first, last = self.problem.timeline.offsets[cell : cell + 2]
        length = float(self.problem.timeline.end[last - 1] - self.problem.timeline.end[first])
        if given is not None and length / given > _MOST_STEPS:
            raise InputError(
                f"time_step = {given:g} cuts a record of length {length:g} into over "
                f"{_MOST_STEPS:,} steps. Give a longer one, or leave it out."
            )
        if not self._estimates:
            return (given or length + 1.0,) * len(rates), (0.0,) * len(rates)
        particles, network = particle_count(self.problem, request), self.problem.network
        relaxing = np.array(self._relaxation.steps(rates, particles))
        # No step that is chosen for the record can resolve a transfer.
        in_transfer = (rates != between_transfers(network, rates)).any(axis=1)
        if given is not None:
            return tuple(np.where(in_transfer, relaxing, given).tolist()), (0.0,) * len(rates)
        most = (1000 + 4 * int(last - first)) * refinement(particles)
        # Counts that only pile up never relax, yet their tables change over the record.
        coarsest = (length or 1.0) / (_FEWEST_STEPS * refinement(particles))
        longest = np.where(in_transfer, 0.0, length / most)
        return tuple(np.minimum(relaxing, coarsest).tolist()), tuple(longest.tolist())

    def _build_grid(
        self,
        cell: int,
        steps: tuple[float, ...],
        longest: tuple[float, ...],
        outputs: bytes,
        split: int,
        timeline: Timeline | None = None,
    ) -> tuple[Timeline, Segments]:
        timeline = timeline or self._timeline(cell, outputs)
        timeline = subdivide(timeline, np.array(steps), np.array(longest), split)
        start = self.problem.start_of[cell : cell + 1]
        segments = build_segments(
            self.space.layout, timeline, start, merge=False, filtered=bool(outputs)
        )
        return timeline, segments

    def run(self, request: Request, cell: int, grid: TimeGrid) -> Run | None:
        """Run the particles, unless no propensity needs them."""
        if not self._estimates:
            return None
        return self.particle_filter.run_steps(request, cell, grid.timeline, grid.rates)

    def solve(
        self,
        request: Request,
        cell: int,
        grid: TimeGrid,
        run: Run | None,
        snapshots: np.ndarray | None = None,
    ) -> tuple[Evaluation | None, Answer | None]:
        """Solve the FFSP on tables from a run's own snapshots, or from the ones given.

        There is no answer if the run failed. There is no evaluation either if the tables cannot
        be trusted, and the particle filter must then stand in.
        """
        if run and run.outcome:
            return run_evaluation(run, request.terms), None
        fit = Fit.of(run.summaries, self._rule) if run else None
        if fit and self._is_unresolved(grid, fit):
            return None, None
        if run and snapshots is None:
            snapshots = run.summaries.snapshots
        job = self._job(request, grid, fit, snapshots)
        try:
            answer = self.space.solve(grid.segments, job)
        except (TooLarge, UnusableStart):
            return None, None
        evaluation = answer.evaluation()
        # Estimated tables cannot prove anything impossible.
        if fit and np.isin(evaluation.outcome, [Outcome.UNREACHED, Outcome.IMPOSSIBLE]).any():
            return None, None
        return evaluation, answer

    def _is_unresolved(self, grid: TimeGrid, fit: Fit) -> bool:
        """Say whether a reaction hangs on a dropped species that the snapshots hardly ever catch.

        A short-lived intermediate is such: a few chance sightings would stand for all its events.
        """
        network, scheme = self.problem.network, self.space.layout.scheme
        rates, length = grid.rates, grid.timeline.duration.sum()
        for j, table in zip(scheme.reactions, scheme.kinetics.table.tolist(), strict=False):
            if table >= 0 and fit.sightings[table] < _FEW_SIGHTINGS:
                values = dict(zip(network.parameters, rates.T, strict=True))
                constant = np.abs(evaluate(rate_constant(network, j), values)).max()
                events = constant * length / fit.samples * (fit.sightings[table] + 1) ** 0.5
                if events > _DOUBTFUL_EVENTS:
                    return True
        return False

    def _job(
        self, request: Request, grid: TimeGrid, fit: Fit | None, snapshots: np.ndarray | None
    ) -> Job:
        tol, outputs = self.problem.options.tol, int(np.sum(grid.timeline.output >= 0))
        point = grid.rates[None], request.noise_table
        asked: dict[str, Any] = {"with_terms": request.terms, "outputs": outputs}
        asked["cotangent"] = grid.segments.multiplicity if outputs else EMPTY
        if fit is None or snapshots is None:
            return Job(*point, tol, **asked)
        # Truncation need only stay well below the Monte Carlo error, or resolve a marginal's tail.
        samples = particle_count(self.problem, request) * len(self.problem.records)
        tol = min((1e-4 if outputs else 0.1) / samples**0.5 * tol / Options.tol, 5e-3)
        ends = np.maximum.accumulate(snapshots)  # past a failure, the last snapshot stands in
        observed = grid.timeline.counts[:, : 0 if self.conditional else None]

        def tables(lattice: Lattice, index: StateIndex) -> np.ndarray:
            if ends.size * len(fit.means) * lattice.start.shape[2] > _MOST_ENTRIES:
                raise TooLarge
            return tabulate(fit, ends, grid.segments.subspaces, observed, lattice, index)

        return Job(*point, tol, negligible=1e-4 * tol / len(ends), tabulate=tables, **asked)

    def _evaluate_population(self, request: Request) -> Evaluation | None:
        """Evaluate cells that are each read once, on tables from one larger run without data."""
        records, cells = self.problem.records, len(self.problem.records)
        particles = particle_count(self.problem, request) * isqrt(cells)
        longest = int(np.argmax(records.times[records.offsets[1:] - 1]))
        shared = replace(request, particles=particles, terms=False)
        steps = self._steps(shared, longest, shared.rates[0])
        grid = TimeGrid(*self._population_grid(longest, *steps), shared.rates[0])
        found = self.solve(shared, 0, grid, self.run(shared, 0, grid))[0]
        if found is None:
            return None
        loglik, error, outcome = (
            np.resize(x, cells) for x in (found.loglik, found.error, found.outcome)
        )
        rows = np.asarray(grid.segments.row_of)[:cells]
        result = Evaluation(loglik, error, outcome, np.where(outcome, rows, -1))
        if request.terms:
            result.survival, result.update = np.zeros((2, len(records.times)))
            result.update[rows] = loglik
        return result

    def _build_population_grid(
        self, cell: int, steps: tuple[float, ...], longest: tuple[float, ...]
    ) -> tuple[Timeline, Segments]:
        # The steps enter the shared run as one more cell, which is never read.
        whole, start_of = self.problem.timeline, self.problem.start_of
        cuts = subdivide(select(whole, range(cell, cell + 1)), np.array(steps), np.array(longest))
        cuts = cuts._replace(reading=np.full_like(cuts.reading, -1))
        offsets = np.append(whole.offsets, len(whole.end) + len(cuts.end))
        both = Timeline(offsets, *map(np.concatenate, zip(whole[1:], cuts[1:], strict=True)))
        segments = build_population(self.space.layout, both, np.append(start_of, start_of[0]))
        timeline = Timeline(
            offsets=segments.offsets,
            end=segments.end,
            duration=segments.duration,
            epoch=segments.epoch[segments.context],
            counts=np.zeros((len(segments.jump), 0), dtype=np.int64),
            jump=segments.jump,
            reading=np.full((len(segments.jump), whole.reading.shape[1]), -1),
            output=segments.output,
            row=segments.row,
        )
        return timeline, segments
