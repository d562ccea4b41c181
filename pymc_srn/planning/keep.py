"""Choose the species that a projection keeps in its FFSP.

Keeping a species removes its share of the Monte Carlo noise, and that share is largest for those
that drive the observed reactions. So they come first, then what drives them, and so on upstream,
for as long as the FFSP costs no more than the noise that it removes is worth.
"""

from collections.abc import Iterable

import numpy as np

from pymc_srn.network.base import columns
from pymc_srn.problem.blocks import Block, bursting, species_read
from pymc_srn.problem.problem import Problem
from pymc_srn.solvers.moments.kept import close_kept, switches
from pymc_srn.solvers.particles.pilot import pilot_propensities, pilot_states

# Multiplications allowed for each reaction of a particle. One more species about halves the
# variance, and at this figure the FFSP takes two or three times as long as the particles.
_WORTH = 50.0
_PLANNED_PARTICLES = 250  # a sampler left to choose mostly needs fewer than the default
_MOMENT_STATES = 1500  # the most beside moments, after a failed check
_TABLE_STATES = 2e6  # states times rows of the longest record, which the tables' memory follows


def choose_kept(problem: Problem, block: Block, required: tuple[str, ...]) -> tuple[str, ...]:
    """Choose what to keep beside the ``required`` species, but never all of them."""
    counts = pilot_states(problem, block)
    kept, states = close_kept(problem, block, set()), 1.0
    waiting = [*required, *_drivers(problem, block, problem.records.observed)]
    can_keep = set(block.species) - bursting(problem.network, block)
    for name in waiting:  # it grows as species are kept
        if name in kept or name not in can_keep:
            continue
        wider, more = close_kept(problem, block, {*kept, name}), states * _width(counts[name])
        if name in required or (
            wider != block.species and _affordable(problem, block, wider, more)
        ):
            drivers = _drivers(problem, block, [n for n in wider if n not in kept])
            waiting += [other for other in drivers if other not in waiting]
            kept, states = wider, more
    return kept


def is_worth_keeping(problem: Problem, block: Block, kept: tuple[str, ...]) -> bool:
    """Say whether an FFSP on some species costs no more than the noise that it removes."""
    return not kept or _affordable(problem, block, kept, _states(problem, block, kept))


def more_to_keep(
    problem: Problem, block: Block, kept: tuple[str, ...], most: float
) -> tuple[str, ...]:
    """Return a wider choice for moments, or the same if all have more than so many states.

    Moments misjudge a species the more, the larger its relative spread; it costs its counts.
    """
    counts = pilot_states(problem, block)
    if (wider := close_kept(problem, block, {*kept, *switches(problem, block)})) != kept:
        return wider
    reactions = (problem.network.reactions[j] for j in block.reactions)
    read = problem.measured.union(*(species_read(problem.network, own) for own in reactions))

    def cost(name: str) -> float:
        spread = np.mean(counts[name].var(axis=1) / (counts[name].mean(axis=1) + 1) ** 2)
        return np.log(1 + _width(counts[name])) / (spread + 1e-9)

    read -= bursting(problem.network, block)
    before = _states(problem, block, kept)
    for name in sorted((name for name in block.species if name in read), key=cost):
        more = close_kept(problem, block, {*wider, name})
        if (states := _states(problem, block, more)) <= min(most, _MOMENT_STATES):
            wider = more
            if states >= 8 * before:
                break
    return wider


def _states(problem: Problem, block: Block, kept: tuple[str, ...]) -> float:
    """Guess how many states some species have."""
    counts = pilot_states(problem, block)
    known, states = close_kept(problem, block, set()), 1.0
    for name in kept:
        if name not in known:
            known, states = (
                close_kept(problem, block, {*known, name}),
                states * _width(counts[name]),
            )
    return states


def _width(counts: np.ndarray) -> float:
    """Guess how many counts the FFSP needs for a species, which is more than a pilot run sees."""
    spread = float(np.ptp(counts))
    return spread + 1 if spread < 2 else 1.15 * spread + 2


def _affordable(problem: Problem, block: Block, kept: tuple[str, ...], states: float) -> bool:
    """Weigh the FFSP's multiplications against the particles' reactions, and check its memory."""
    network, timeline = problem.network, problem.timeline
    if states > min(
        problem.options.max_states / 4, _TABLE_STATES / np.diff(timeline.offsets).max()
    ):
        return False
    flux = pilot_propensities(problem, block)
    moved = network.stoichiometry[:, columns(network, (*kept, *problem.records.observed))]
    projected = [j for j in block.reactions if moved[j].any()]
    fastest = sum(
        flux[j].max() if species_read(network, network.reactions[j]) & {*kept} else flux[j].mean()
        for j in projected
    )
    length, rows = timeline.duration.sum(), len(timeline.duration)
    multiplications = states * (1 + len(projected)) * (fastest * length + 15 * rows)
    reactions = sum(values.mean() for values in flux.values()) * length + 2 * rows
    particles = problem.options.particles or _PLANNED_PARTICLES
    return multiplications <= _WORTH * particles * reactions


def _drivers(problem: Problem, block: Block, species: Iterable[str]) -> list[str]:
    """Return the block's species that the reactions changing these ones read, busiest first."""
    network, flux = problem.network, pilot_propensities(problem, block)
    changed = network.stoichiometry[:, columns(network, species)].any(axis=1)
    weight: dict[str, float] = {}
    for j in block.reactions:
        for name in species_read(network, network.reactions[j]) if changed[j] else ():
            weight[name] = weight.get(name, 0.0) + flux[j].mean()
    return sorted((name for name in block.species if name in weight), key=lambda n: -weight[n])
