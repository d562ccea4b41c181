"""The particle filter as the solver of a block: an unbiased likelihood, and weighted paths."""

from collections.abc import Mapping

import numpy as np

from pymc_srn.particles.filter import ParticleFilter, Run
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.histograms import Histogram
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, Outcome, Request, States
from pymc_srn.problem.solver import Solver
from pymc_srn.problem.timeline import cut, select


class ParticleSolver(Solver):
    """Keeps no species."""

    method, has_gradient, is_noisy, is_biased, draws_paths = "pf", False, True, False, True

    def __init__(self, problem: Problem, block: Block, kept: tuple[str, ...] = ()) -> None:
        super().__init__(problem, block)
        self._filter, counters = ParticleFilter(problem, block), problem.network._added.increments
        self.shown = {name: i for i, name in enumerate(block.species) if name not in counters}

    def evaluate(self, request: Request, cells: range) -> Evaluation:
        timelines = {cell: select(self.problem.timeline, range(cell, cell + 1)) for cell in cells}
        runs = (self._filter.run(request, *pair) for pair in timelines.items())
        return Evaluation.join([run_evaluation(run, request.terms) for run in runs])

    def states(
        self, request: Request, cell: int, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> States:
        timeline = cut(select(self.problem.timeline, range(cell, cell + 1)), times, output=True)
        run = self._filter.run(request, cell, timeline)
        return run_states(run, self.shown, run.rng, smoothed=smoothed, draws=draws)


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
    run: Run, species: Mapping[str, int], rng: np.random.Generator, *, smoothed: bool, draws: int
) -> States:
    """Return the marginals and the draws of the species in some columns, unless it failed."""
    if run.outcome != Outcome.FINE:
        return States(run_evaluation(run))
    outputs, size = run.results.weights.shape
    weights, chosen = run.results.weights.copy(), np.empty((outputs, draws), dtype=np.int64)
    if smoothed:
        # Each final particle hands its weight down its line of ancestors.
        line, picks = run.particles.origins, rng.choice(size, draws, p=run.particles.weights)
        for output in reversed(range(outputs)):
            weights[output] = np.bincount(line, run.particles.weights, size)
            chosen[output], line = line[picks], run.results.origins[output, line]
    elif draws:
        for output in range(outputs):
            chosen[output] = rng.choice(size, draws, p=weights[output])
    # Few of the early particles have descendants, so smoothing leaves most weights 0.
    time, particle = np.nonzero(weights)
    mass, counts = weights[time, particle], run.results.counts[time, particle].astype(np.int64)
    drawn = run.results.counts[np.arange(outputs), chosen.T].astype(np.int64)
    pmf, paths = {}, {}
    for name, column in species.items():
        pmf[name] = Histogram.of(time, counts[:, column], mass, outputs)
        paths[name] = drawn[..., column]
    samples = 1 / np.sum(weights**2, axis=1)
    return States(run_evaluation(run), pmf, paths, 0.0, samples, float(run.results.terms.sum()))
