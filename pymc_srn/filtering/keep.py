"""Choose the species that a projection keeps in its FFSP.

Keeping a species removes its share of the Monte Carlo noise, and that share is largest for those
that drive the observed reactions. So they come first, then what drives them, and so on upstream,
for as long as the FFSP costs no more than the noise that it removes is worth.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pymc_srn.filtering.blocks import Block, columns, species_read
from pymc_srn.filtering.kinetics import Scheme
from pymc_srn.filtering.pilot import pilot_propensities, pilot_states
from pymc_srn.filtering.problem import Problem
from pymc_srn.filtering.results import Request
from pymc_srn.filtering.starts import FixedStarts, StationaryStarts
from pymc_srn.filtering.swarm import particle_count
from pymc_srn.network.conservation import null_space

_STATES_PER_PARTICLE, _FREE_STATES = 1.0, 200
_TABLE_STATES = 2e6  # states times rows of the longest record, which the tables' memory follows


def close_kept(problem: Problem, block: Block, kept: Iterable[str]) -> tuple[str, ...]:
    """Return the kept species of a block, with those that conservation then determines."""
    return _closure(block, _totals(problem, block), set(kept))


def _totals(problem: Problem, block: Block) -> np.ndarray:
    """Return the combinations of a block's counts that the start and the data fix at all times."""
    starts = StationaryStarts if problem.network.stationary and block.species else FixedStarts
    return starts(problem, Scheme.build(problem, block, block.species)).totals


def _closure(block: Block, totals: np.ndarray, kept: set[str]) -> tuple[str, ...]:
    dropped = [i for i, name in enumerate(block.species) if name not in kept]
    free = dropped
    if totals[:, dropped].any():
        free = np.array(dropped)[null_space(totals[:, dropped]).any(axis=0)].tolist()
    return tuple(name for i, name in enumerate(block.species) if i not in free)


def choose_kept(
    problem: Problem, block: Block, request: Request, required: tuple[str, ...], proper: bool
) -> tuple[str, ...]:
    """Choose what to keep beside the ``required`` species; if ``proper``, not all of them."""
    totals = _totals(problem, block)
    kept = _closure(block, totals, set(required))
    widths = {
        name: _width(counts) for name, counts in pilot_states(problem, block, request).items()
    }
    most = _most_states(problem, request)
    states, layer, met = 1.0, _drivers(problem, block, request, problem.records.observed), set(kept)
    for index, name in enumerate(required):
        states *= 1 if name in _closure(block, totals, set(required[:index])) else widths[name]
    layer += _drivers(problem, block, request, kept)
    while layer:
        name = layer.pop(0)
        if name in met:
            continue
        met.add(name)
        wider = _closure(block, totals, {*kept, name})
        if states * widths[name] <= most and not (proper and wider == block.species):
            added = [other for other in wider if other not in kept]
            kept, states, met = wider, states * widths[name], met | {*wider}
            layer += _drivers(problem, block, request, added)
    return kept


def _width(counts: np.ndarray) -> float:
    """Guess how many counts the FFSP needs for a species, which is more than a pilot run sees."""
    spread = float(np.ptp(counts))
    return spread + 1 if spread < 2 else 1.15 * spread + 2


def _most_states(problem: Problem, request: Request) -> float:
    """Return the states at which the FFSP costs about as much as the particles, memory allowing."""
    longest = np.diff(problem.timeline.offsets).max()
    affordable = max(_STATES_PER_PARTICLE * particle_count(problem, request), _FREE_STATES)
    return min(affordable, problem.solver.max_states / 4, _TABLE_STATES / longest)


def _drivers(problem: Problem, block: Block, request: Request, species: Iterable[str]) -> list[str]:
    """Return the block's species that the reactions changing these ones read, busiest first."""
    network, flux = problem.network, pilot_propensities(problem, block, request)
    changed = network.stoichiometry[:, columns(network, species)].any(axis=1)
    weight: dict[str, float] = {}
    for j in block.reactions:
        for name in species_read(network, network.reactions[j]) if changed[j] else ():
            weight[name] = weight.get(name, 0.0) + flux[j]
    return sorted((name for name in block.species if name in weight), key=lambda n: -weight[n])
