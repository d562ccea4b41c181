"""The species that are kept beside others: those that conservation fixes, and small pools."""

from collections.abc import Iterable
from functools import lru_cache
from math import comb

import numpy as np

from pymc_srn.network.conservation import null_space
from pymc_srn.problem.blocks import Block, bursting
from pymc_srn.problem.problem import Problem
from pymc_srn.solvers.ffsp.kinetics import Scheme
from pymc_srn.solvers.ffsp.starts import starts_of
from pymc_srn.solvers.moments.system import must_keep

_FEW_MOLECULES, _SWITCH_STATES = 4, 32  # in a pool that moments keep unasked, and in all of those


def moments_keep(
    problem: Problem, block: Block, kept: tuple[str, ...] | None = None
) -> tuple[str, ...]:
    """Return what moments keep if these are asked for, or by default the genes and their like."""
    wanted = {*(switches(problem, block) if kept is None else kept), *must_keep(problem, block)}
    # The rest of a small pool, given one member, is often exactly 0, where moments are singular.
    return close_kept(problem, block, wanted.union(switches(problem, block, wanted)))


def close_kept(problem: Problem, block: Block, kept: Iterable[str]) -> tuple[str, ...]:
    """Return the kept species of a block, with those that conservation then determines."""
    totals, kept = fixed_totals(problem, block), set(kept)
    dropped = [i for i, name in enumerate(block.species) if name not in kept]
    free = dropped
    if totals[:, dropped].any():
        free = np.array(dropped)[null_space(totals[:, dropped]).any(axis=0)].tolist()
    return tuple(name for i, name in enumerate(block.species) if i not in free)


@lru_cache(maxsize=8)
def fixed_totals(problem: Problem, block: Block) -> np.ndarray:
    """Return the combinations of a block's counts that the start and the data fix at all times."""
    return starts_of(problem, Scheme.build(problem, block, block.species)).totals


def switches(problem: Problem, block: Block, among: set[str] | None = None) -> tuple[str, ...]:
    """Return the species of the smallest conserved pools, such as genes, whose moments say little.

    With ``among``, only of the pools that hold one of those species.
    """
    pools, kept, states = [], set[str](), 1
    bursts = bursting(problem.network, block)
    for most, *weights in problem.ceilings(block.species).tolist():
        members = [name for name, weight in zip(block.species, weights, strict=True) if weight]
        is_few = members and most <= _FEW_MOLECULES and bursts.isdisjoint(members)
        if is_few and (among is None or among.intersection(members)):
            pools.append((comb(most + len(members) - 1, most), members))
    for ways, members in sorted(pools):
        if states * ways <= _SWITCH_STATES and not kept.issuperset(members):
            kept, states = kept.union(members), states * ways
    return tuple(name for name in block.species if name in kept)
