"""A small run of particles, which shows the plan where a block's species go."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from pymc_srn.filtering.blocks import Block, split_blocks
from pymc_srn.filtering.problem import Problem
from pymc_srn.filtering.results import Outcome, Request
from pymc_srn.filtering.swarm import Swarm
from pymc_srn.filtering.timeline import Timeline, cut
from pymc_srn.filtering.tracks import select
from pymc_srn.network.expression import evaluate, factors, product, symbols

_PARTICLES, _TIMES, _SEGMENTS, _REACTIONS = 128, 24, 4000, 2e4


def whole_network(problem: Problem, block: Block) -> Block:
    """Return all that must be simulated, without the data, for a block and the observed species."""
    network = problem.network
    blocks = split_blocks(network, problem.records.observed, block.species)
    others = [name for part in blocks for name in part.species if name not in block.species]
    reactions = sorted(j for part in blocks for j in part.reactions)
    return Block((*block.species, *others), tuple(reactions))


@lru_cache(maxsize=4)
def pilot_states(problem: Problem, block: Block, request: Request) -> dict[str, np.ndarray]:
    """Return counts ``[time, particle]`` of the block's and the observed species.

    The seed is fixed and the work is bounded. Where the particles die, plain simulation fills in.
    """
    request = replace(request, seed=0, particles=_PARTICLES)
    swarm, plain = Swarm(problem, block), None
    found = []
    for cell in telling_cells(problem):
        timeline = select(problem.timeline, range(cell, cell + 1))
        length = min(len(timeline.end), _SEGMENTS)
        timeline = Timeline(np.array([0, length]), *(field[:length] for field in timeline[1:]))
        timeline = cut(
            timeline, np.linspace(timeline.end[0], timeline.end[-1], _TIMES), output=True
        )
        run = swarm.run(request, cell, timeline, swarm.generator(request, cell), _REACTIONS)
        found += [*run.counts, run.final_counts]
        if run.outcome == Outcome.PARTICLES_DIED:
            plain = plain or Swarm(problem, whole_network(problem, block), conditional=False)
            rest = plain.run(request, cell, timeline, plain.generator(request, cell), _REACTIONS)
            same = [plain.species.index(name) for name in swarm.species]
            found += [*rest.counts[len(run.counts) :, :, same]]
    return dict(zip(swarm.species, np.moveaxis(np.array(found), 2, 0), strict=True))


@lru_cache(maxsize=4)
def pilot_propensities(
    problem: Problem, block: Block, request: Request, *, constants: bool = True
) -> dict[int, np.ndarray]:
    """Return the propensity of each of a block's reactions in the pilot run's states.

    Without ``constants``, leave out the factors that read no count.
    """
    network, states = problem.network, pilot_states(problem, block, request)
    values = dict(zip(network.parameters, request.rates.mean(axis=(0, 1)), strict=True)) | states
    found = {}
    for j in block.reactions:
        reaction = network.reactions[j]
        terms = [t for t in factors(reaction.law) if constants or states.keys() & set(symbols(t))]
        value = evaluate(product(terms), values)
        for name, need in reaction.reactants.items():
            value = np.where(states[name] >= need, value, 0.0)
        found[j] = np.where(np.isfinite(value), np.abs(value), 0.0)
    return found


def telling_cells(problem: Problem) -> list[int]:
    """Choose the longest record, the busiest, the one with the largest count, and the first."""
    records = problem.records
    first, last = records.offsets[:-1], records.offsets[1:] - 1
    largest = np.column_stack([records.counts, np.nan_to_num(records.readings)]).max(
        axis=1, initial=0
    )
    cells = [
        np.argmax(records.times[last] - records.times[first]),
        np.argmax(last - first),
        np.argmax(np.maximum.reduceat(largest, first)),
        0,
    ]
    return np.unique(np.array(cells)).tolist()
