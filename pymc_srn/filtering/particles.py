"""The particle filter as the solver of a block: an unbiased likelihood, and weighted paths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_srn.arguments import check_size
from pymc_srn.filtering.blocks import Block
from pymc_srn.filtering.problem import Problem
from pymc_srn.filtering.results import Evaluation, Outcome, Request, States
from pymc_srn.filtering.swarm import Run, Swarm
from pymc_srn.filtering.timeline import Timeline, cut
from pymc_srn.filtering.tracks import select


@dataclass(eq=False)
class SampledStates(States):
    """States of which some or all come from particles."""

    # (time) the effective number of particles behind those marginals. In smoothing it falls
    # towards 1 at early times, as the particles come to share their ancestors.
    samples: np.ndarray = field(default_factory=lambda: np.zeros(0))
    estimate: float = 0.0  # the particles' own log-likelihood, whose noise is that of their states


class ParticleBlock:
    """A block solved by particles alone."""

    def __init__(self, problem: Problem, block: Block) -> None:
        self.problem, self.block = problem, block
        self._swarm = Swarm(problem, block)

    def chunks(self, shared: bool) -> list[range]:
        return particle_chunks(self.problem)

    def evaluate(self, request: Request, cells: range) -> Evaluation:
        found = []
        for cell in cells:
            timeline = select(self.problem.timeline, range(cell, cell + 1))
            run = self._swarm.run(request, cell, timeline, self._swarm.generator(request, cell))
            found.append(run_evaluation(run, timeline, request.terms))
        return Evaluation.join(found)

    def states(
        self, request: Request, cell: int, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> States:
        timeline = cut(select(self.problem.timeline, range(cell, cell + 1)), times, output=True)
        rng = self._swarm.generator(request, cell)
        run = self._swarm.run(request, cell, timeline, rng)
        evaluation = run_evaluation(run, timeline, request.terms)
        return run_states(run, evaluation, self.block.species, rng, smoothed=smoothed, draws=draws)


def particle_chunks(problem: Problem) -> list[range]:
    """Split the cells finely, since each is much work, but into no more than 64 parts."""
    cells = len(problem.records)
    size = -(-cells // 64)
    return [range(first, min(first + size, cells)) for first in range(0, cells, size)]


def run_evaluation(run: Run, timeline: Timeline, terms: bool) -> Evaluation:
    """Return the particles' estimate of one cell's likelihood."""
    found = Evaluation.zeros(1)
    if run.outcome != Outcome.FINE:
        run.terms[run.segment, 1] = -np.inf
        found.outcome[0], found.row[0] = run.outcome, timeline.row[run.segment]
    found.loglik[0] = run.terms.sum()
    if terms:
        rows = timeline.row - timeline.row[0]
        found.survival, found.update = (np.bincount(rows, x) for x in run.terms.T)
    return found


def run_states(
    run: Run,
    evaluation: Evaluation,
    species: Sequence[str],
    rng: np.random.Generator,
    *,
    smoothed: bool,
    draws: int,
) -> States:
    """Return the marginals and the draws of a run's first species, or nothing if it failed."""
    if run.outcome != Outcome.FINE:
        return States(evaluation)
    outputs, size = run.weights.shape
    weights, chosen = run.weights.copy(), np.empty((outputs, draws), dtype=np.int64)
    if smoothed:
        # Each final particle hands its weight down its line of ancestors.
        line, picks = run.final_origins, rng.choice(size, draws, p=run.final_weights)
        for output in reversed(range(outputs)):
            weights[output] = np.bincount(line, run.final_weights, size)
            chosen[output], line = line[picks], run.origins[output, line]
    elif draws:
        for output in range(outputs):
            chosen[output] = rng.choice(size, draws, p=weights[output])
    # Few of the early particles have descendants, so smoothing leaves most weights 0.
    time, particle = np.nonzero(weights)
    mass, counts = weights[time, particle], run.counts[time, particle].astype(np.int64)
    drawn = run.counts[np.arange(outputs), chosen.T].astype(np.int64)
    pmf, paths = {}, {}
    for column, name in enumerate(species):
        width = counts[:, column].max(initial=0) + 1
        remedy = f"Ask for fewer times, or leave {name} out of species."
        check_size(outputs * width, "A law with a place for every count", remedy)
        bins = np.bincount(counts[:, column] + width * time, mass, outputs * width)
        pmf[name], paths[name] = bins.reshape(outputs, width), drawn[..., column]
    samples = 1 / np.sum(weights**2, axis=1)
    return SampledStates(evaluation, pmf, paths, 0.0, samples, float(run.terms.sum()))
