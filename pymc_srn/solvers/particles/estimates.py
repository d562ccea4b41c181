"""The particle filter as a block's solver. Unless it leaps, its likelihood is unbiased."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_srn.problem.blocks import Block
from pymc_srn.problem.histograms import Bins, Histogram
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, Outcome, Request, States
from pymc_srn.problem.solver import PLAIN, Proposal, Solver, telling_cells
from pymc_srn.problem.timeline import Timeline, cut, select
from pymc_srn.solvers.particles.filter import ParticleFilter, Run, particle_count
from pymc_srn.solvers.particles.pilot import pilot_reactions

_REACTION = 100.0  # the multiplications that take as long as one reaction of a particle
_MOST_RUNS = 32
_SLOWER = 1.2  # a reaction of any other proposal, against one of the plain filter
_CROSSING_ROWS, _CROSSING_NUMBERS = 3, 2 * 10**7  # between crossings at the least, and in all


class ParticleSolver(Solver):
    """Keeps no species."""

    method = "pf"
    is_noisy = draws_paths = True
    has_gradient = False
    approximation = "leaping filter"

    def __init__(
        self, problem: Problem, block: Block, kept: tuple[str, ...] = (), proposal: Proposal = PLAIN
    ) -> None:
        super().__init__(problem, block)
        self.proposal, self.is_biased = proposal, proposal.leap > 0
        self.particle_filter = ParticleFilter(problem, block, proposal=proposal)
        self.remedy = f"Give leap={proposal.leap / 2:.2g}, leap=False or more particles."
        counters = problem.network._added.increments
        self.shown = {name: i for i, name in enumerate(block.species) if name not in counters}

    @cached_property
    def reactions(self) -> float:
        """The work of one particle in all the cells, in reactions, at the planning rates."""
        problem = self.problem
        if self.proposal == PLAIN:
            return pilot_reactions(problem, self.block)
        cell, request = telling_cells(problem)[0], replace(problem.request, particles=16)
        run = self.particle_filter.run(
            request, cell, select(problem.timeline, range(cell, cell + 1))
        )
        crossed = run.timeline.duration[: run.segment + 1].sum()
        if run.outcome == Outcome.TOO_COSTLY:
            return np.inf
        spent = run.results.spent[0] * problem.timeline.duration.sum() / (crossed or 1.0)
        # So few particles may all have died out, where more would not.
        least = 0.0 if self.proposal.leap else pilot_reactions(problem, self.block)
        return _SLOWER * max(spent + len(problem.timeline.end), least)

    def cost(self, particles: float) -> float:
        guides = self.particle_filter.guides
        return _REACTION * self.reactions * particles + (guides.work if guides else 0.0)

    def evaluate(self, request: Request, cells: range) -> Evaluation:
        timelines = {cell: select(self.problem.timeline, range(cell, cell + 1)) for cell in cells}
        runs = (self.particle_filter.run(request, *pair) for pair in timelines.items())
        return Evaluation.join([run_evaluation(run, request.terms) for run in runs])

    def states(
        self, request: Request, cell: int, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> States:
        timeline = cut(select(self.problem.timeline, range(cell, cell + 1)), times, output=True)
        asked = np.flatnonzero(timeline.output >= 0)
        size = particle_count(self.problem, request, cell)
        if smoothed:
            timeline = _with_crossings(timeline, size * len(self.particle_filter.species))

        def once(seed: int) -> States:
            run = self.particle_filter.run(
                replace(request, seed=seed), cell, timeline, blind=not smoothed
            )
            shown = run.timeline.output[run.timeline.output >= 0] < len(asked)
            return run_states(run, self.shown, run.rng, smoothed=smoothed, draws=draws, shown=shown)

        found = [once(request.seed)]
        # Where particles seldom share a state, only more runs keep the lines of descent apart.
        while len(found) < _MOST_RUNS and len(found[0].samples):
            each = np.mean([1 / own.samples for own in found if len(own.samples)], axis=0)
            if len(found) >= request.samples * each.max():
                break
            found.append(once(request.seed + len(found)))
        return _pooled([own for own in found if len(own.samples)]) if found[1:] else found[0]


def _with_crossings(timeline: Timeline, numbers: int) -> Timeline:
    """Record the particles after more of the updates, at which their lines can cross."""
    free = np.flatnonzero((timeline.output < 0) & (timeline.duration > 0))
    every = max(_CROSSING_ROWS, -(-len(free) * numbers // _CROSSING_NUMBERS))
    output = timeline.output.copy()
    output[free[every::every]] = len(output)
    return timeline._replace(output=output)


def _pooled(runs: list[States]) -> States:
    """Weigh independent runs equally, and take the paths from each in turn."""
    pmf, paths = {}, {}
    for name in runs[0].pmf:
        bins = Bins.common(run.pmf[name] for run in runs)
        pmf[name] = Histogram(bins, np.mean([run.pmf[name].on(bins) for run in runs], axis=0))
        draws = np.arange(len(runs[0].paths[name]))
        paths[name] = np.array([run.paths[name] for run in runs])[draws % len(runs), draws]
    samples = len(runs) ** 2 / np.sum([1 / run.samples for run in runs], axis=0)
    return replace(runs[0], pmf=pmf, paths=paths, samples=samples)


def run_evaluation(run: Run, terms: bool = False) -> Evaluation:
    """Return the particles' estimate of one cell's likelihood."""
    found, timeline = Evaluation.zeros(1), run.timeline
    if run.outcome != Outcome.FINE:
        run.results.terms[run.segment, 1] = -np.inf
        found.outcome[0], found.row[0] = run.outcome, timeline.row[run.segment]
    found.loglik[0] = run.results.terms.sum()
    if terms:
        rows = timeline.row - timeline.row[0]
        found.survival, found.update = (np.bincount(rows, x) for x in run.results.terms.T)
    return found


def run_states(
    run: Run,
    species: Mapping[str, int],
    rng: np.random.Generator,
    *,
    smoothed: bool,
    draws: int,
    shown: np.ndarray | slice = slice(None),
) -> States:
    """Return the marginals and the draws of some columns at some outputs, unless it failed."""
    if run.outcome != Outcome.FINE:
        return States(run_evaluation(run))
    found, size = run.results, run.particles.size
    weights, chosen = found.weights, np.empty((len(found.weights), draws), dtype=np.int64)
    samples = 1 / np.sum(weights**2, axis=1)
    if smoothed:
        lines = run.smoothed(draws)
        weights, chosen, samples = lines.weights, lines.chosen, lines.samples
    elif draws:
        for output, own in enumerate(weights):
            chosen[output] = rng.choice(size, draws, p=own)
    outputs = np.arange(len(weights))[shown]
    time, particle = np.nonzero(weights[shown])
    mass, counts = weights[outputs[time], particle], found.counts[outputs[time], particle]
    drawn = found.counts[outputs, chosen[shown].T].astype(np.int64)
    pmf, paths = {}, {}
    for name, column in species.items():
        pmf[name] = Histogram.of(time, counts[:, column].astype(np.int64), mass, len(outputs))
        paths[name] = drawn[..., column]
    return States(run_evaluation(run), pmf, paths, 0.0, samples[shown], float(found.terms.sum()))
