"""Choose the species that a projection keeps in its FFSP.

Keeping a species removes its share of the Monte Carlo noise, and that share is largest for those
that drive the observed reactions. So they come first, then what drives them, and so on upstream,
for as long as the FFSP costs no more than the noise that it removes is worth.
"""

from collections.abc import Iterable

import numpy as np

from pymc_srn.network.base import columns
from pymc_srn.problem.blocks import Block, bursting, species_read
from pymc_srn.problem.budgets import BUDGETS
from pymc_srn.problem.problem import Problem
from pymc_srn.solvers.moments.kept import close_kept, switches
from pymc_srn.solvers.particles.pilot import pilot_propensities, pilot_reactions, pilot_states

_TERMS = 15  # of the FFSP's series in a segment, however short that is


def choose_kept(problem: Problem, block: Block, required: tuple[str, ...]) -> tuple[str, ...]:
    """Choose what CMP keeps beside the ``required`` species, but never all of them."""
    kept = close_kept(problem, block, ())
    waiting = [*required, *_drivers(problem, block, problem.records.observed)]
    can_keep = set(block.species) - bursting(problem.network, block)
    for name in waiting:  # the list grows as species are kept
        if name in kept or name not in can_keep:
            continue
        wider = close_kept(problem, block, {*kept, name})
        if name in required or (wider != block.species and is_worth_keeping(problem, block, wider)):
            drivers = _drivers(problem, block, [new for new in wider if new not in kept])
            waiting += [other for other in drivers if other not in waiting]
            kept = wider
    return kept


def is_worth_keeping(problem: Problem, block: Block, kept: tuple[str, ...]) -> bool:
    """Say whether an FFSP on some species fits in memory, and is worth the noise it removes."""
    if not kept:
        return True
    states, longest = _states(problem, block, kept), np.diff(problem.timeline.offsets).max()
    if states > min(problem.options.max_states / 4, BUDGETS.table_entries / longest):
        return False
    particles = problem.options.particles or BUDGETS.fewest_particles
    reactions = pilot_reactions(problem, block) + len(problem.timeline.end)
    work = states * _work_per_state(problem, block, kept)
    return work <= BUDGETS.kept_work * particles * reactions


def ffsp_work(problem: Problem, block: Block, kept: tuple[str, ...]) -> float:
    """Return about the least work of an FFSP on some species.

    That supposes a box that moves with the filter, implicit steps wherever the block is stiff, and
    one solution for a whole population.
    """
    counts = pilot_states(problem, block)
    spreads = [1 + np.ptp(counts[name], axis=1) for name in _free(problem, block, kept)]
    states = float(np.median(np.prod(spreads, axis=0)))
    if states > problem.options.max_states:
        return np.inf
    rows = len(problem.timeline.end) / (len(problem.records) if problem.is_population else 1)
    return states * (1 + len(block.reactions)) * _TERMS * rows


def more_to_keep(
    problem: Problem, block: Block, kept: tuple[str, ...], most_states: float
) -> tuple[str, ...]:
    """Return a wider choice for moments, or the same if any wider one has too many states.

    Genes come first. Then come the species that moments misjudge most for the states that they
    cost: those whose spread is large beside their mean.
    """
    with_genes = close_kept(problem, block, {*kept, *switches(problem, block)})
    if with_genes != kept:
        return with_genes
    counts, network = pilot_states(problem, block), problem.network
    laws = (species_read(network, network.reactions[j]) for j in block.reactions)
    read = problem.measured.union(*laws) - bursting(network, block, any_kind=True)

    def cost(name: str) -> float:
        spread = np.mean(counts[name].var(axis=1) / (counts[name].mean(axis=1) + 1) ** 2)
        return np.log(1 + _width(counts[name])) / (spread + 1e-9)

    wider, before = kept, _states(problem, block, kept)
    for name in sorted((name for name in block.species if name in read), key=cost):
        more = close_kept(problem, block, {*wider, name})
        if (states := _states(problem, block, more)) <= most_states:
            wider = more
            if states >= 8 * before:  # enough of a change to be worth measuring again
                break
    return wider


def _free(problem: Problem, block: Block, kept: tuple[str, ...]) -> list[str]:
    """Return the kept species whose counts do not follow from those before them."""
    known, free = close_kept(problem, block, ()), []
    for name in kept:
        if name not in known:
            free.append(name)
            known = close_kept(problem, block, free)
    return free


def _states(problem: Problem, block: Block, kept: tuple[str, ...]) -> float:
    """Guess how many states some species have in one box for all times."""
    counts = pilot_states(problem, block)
    return float(np.prod([_width(counts[name]) for name in _free(problem, block, kept)]))


def _width(counts: np.ndarray) -> float:
    """Guess how many counts the FFSP needs for a species, which is more than a pilot run sees."""
    spread = float(np.ptp(counts))
    return spread + 1 if spread < 2 else 1.15 * spread + 2


def _work_per_state(problem: Problem, block: Block, kept: tuple[str, ...]) -> float:
    """Return the work of the FFSP's series, whose length follows the fastest kept reactions."""
    network, durations = problem.network, problem.timeline.duration
    flux = pilot_propensities(problem, block)
    moved = network.stoichiometry[:, columns(network, (*kept, *problem.records.observed))]
    projected = [j for j in block.reactions if moved[j].any()]
    fastest = sum(
        flux[j].max() if species_read(network, network.reactions[j]) & {*kept} else flux[j].mean()
        for j in projected
    )
    return (1 + len(projected)) * (fastest * durations.sum() + _TERMS * len(durations))


def _drivers(problem: Problem, block: Block, species: Iterable[str]) -> list[str]:
    """Return the block's species that the reactions changing these ones read, busiest first."""
    network, flux = problem.network, pilot_propensities(problem, block)
    changed = network.stoichiometry[:, columns(network, species)].any(axis=1)
    weight: dict[str, float] = {}
    for j in block.reactions:
        for name in species_read(network, network.reactions[j]) if changed[j] else ():
            weight[name] = weight.get(name, 0.0) + flux[j].mean()
    return sorted((name for name in block.species if name in weight), key=lambda n: -weight[n])
