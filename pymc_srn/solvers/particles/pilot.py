"""A small run of particles, which shows the plan where a block's species go."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from pymc_srn.network.expression import evaluate, factors, product, symbols
from pymc_srn.problem.augmentation.forcing import CLOCK
from pymc_srn.problem.augmentation.steps import Spans
from pymc_srn.problem.augmentation.transfers import between_transfers
from pymc_srn.problem.blocks import Block, split_blocks
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Outcome
from pymc_srn.problem.solver import Proposal, telling_cells
from pymc_srn.problem.timeline import Timeline, cut, select
from pymc_srn.simulation.leaps import ABUNDANT, DEFAULT_LEAP
from pymc_srn.solvers.particles.filter import ParticleFilter

_LEAPS = 3e5  # the work allowed to a particle that leaps, in reactions
_PARTICLES, _TIMES, _SEGMENTS, _REACTIONS = 128, 24, 4000, 2e4


def whole_network(problem: Problem, block: Block) -> Block:
    """Return all that must be simulated, without the data, for a block and the observed species."""
    network = problem.network
    blocks = split_blocks(network, problem.records.observed, [block.species])
    others = [name for part in blocks for name in part.species if name not in block.species]
    reactions = sorted(j for part in blocks for j in part.reactions)
    return Block((*block.species, *others), tuple(reactions))


@lru_cache(maxsize=4)
def pilot_states(problem: Problem, block: Block) -> dict[str, np.ndarray]:
    """Return counts ``[time, particle]`` of the block's and the observed species.

    The seed is fixed and the work is bounded. Where the particles die, plain simulation fills in.
    """
    request = replace(problem.request, particles=_PARTICLES)
    given = ParticleFilter(problem, block)
    found = []
    for cell in telling_cells(problem):
        timeline = select(problem.timeline, range(cell, cell + 1))
        length = min(len(timeline.end), _SEGMENTS)
        timeline = Timeline(np.array([0, length]), *(field[:length] for field in timeline[1:]))
        times = np.linspace(timeline.end[0], timeline.end[-1], _TIMES)
        timeline = cut(timeline, times, output=True)
        run = given.run(request, cell, timeline, _REACTIONS)
        if run.outcome == Outcome.TOO_COSTLY and run.counts.max() > 2 * ABUNDANT:
            leaping = ParticleFilter(problem, block, proposal=Proposal(leap=DEFAULT_LEAP))
            other = leaping.run(request, cell, timeline, _LEAPS)
            run = run if other.outcome >= Outcome.TOO_COSTLY else other
        found += [*run.results.counts, run.counts]
        if run.outcome == Outcome.PARTICLES_DIED:
            plain = ParticleFilter(problem, whole_network(problem, block), conditional=False)
            rest = plain.run(request, cell, timeline, _REACTIONS)
            same = [plain.species.index(name) for name in given.species]
            found += [*rest.results.counts[len(run.results.counts) :, :, same]]
    return dict(zip(given.species, np.moveaxis(np.array(found), 2, 0), strict=True))


@lru_cache(maxsize=4)
def pilot_propensities(
    problem: Problem, block: Block, *, constants: bool = True
) -> dict[int, np.ndarray]:
    """Return the propensity of each of a block's reactions in the pilot run's states.

    Without ``constants``, leave out the factors that read no count.
    """
    network, states = problem.network, pilot_states(problem, block)
    rates = between_transfers(network, _mean_rates(problem))
    values = dict(zip(network.parameters, rates, strict=True)) | states
    if network._added.forcing:
        ends, count = problem.timeline.end, max(map(len, states.values()))
        times = np.linspace(ends.min(), ends.max(), count)
        values |= dict.fromkeys(CLOCK[:2], times[:, None])
    found = {}
    for j in block.reactions:
        reaction = network.reactions[j]
        terms = [t for t in factors(reaction.law) if constants or states.keys() & set(symbols(t))]
        value = evaluate(product(terms), values)
        for name, need in reaction.reactants.items():
            value = np.where(states[name] >= need, value, 0.0)
        found[j] = np.where(np.isfinite(value), np.abs(value), 0.0)
    return found


def _mean_rates(problem: Problem) -> np.ndarray:
    """Return each rate's mean over the time of all the records, in which a pulse counts little."""
    timeline, values = problem.timeline, problem.rates.values
    sets, epochs, _ = values.shape
    rows = Spans.of(timeline, timeline.epoch, values).row
    times = np.bincount(rows, timeline.duration, sets * epochs).reshape(sets, epochs)
    return np.tensordot(times, values) / times.sum() if times.any() else values.mean(axis=(0, 1))


def pilot_reactions(problem: Problem, block: Block) -> float:
    """Return about how many reactions a particle fires in all the records, counting rows too."""
    durations = problem.timeline.duration
    flux = sum(own.mean() for own in pilot_propensities(problem, block).values())
    return float(durations.sum() * flux + len(durations))
