"""Lay out the bursts in one box, as a reaction for each size.

The largest stands for all that leave the box, so its face is judged like any other. The sizes of a
geometric burst follow from one another, and the series sums them by a recursion along the states.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_srn.network.expression import product
from pymc_srn.problem.augmentation.bursts import (
    chance_of_none,
    largest_size,
    ratio_of_sizes,
    shares_of_sizes,
)
from pymc_srn.problem.laws.programs import compile_programs
from pymc_srn.solvers.ffsp.kinetics import Scheme

# Among the `Lattice.links` of a state: where the bursts of the size 1 that end in it come from, and
# the states with one molecule of the burst fewer and more.
SOURCE, BEHIND, AHEAD = range(3)


def largest_sizes(scheme: Scheme, widths: np.ndarray) -> dict[int, int]:
    """Return by its row the size at which each burst leaves a box of these widths."""
    return {
        row: largest_size(widths.tolist(), scheme.steps[row], _fixed_steps(scheme, row))
        for row in scheme.bursts
    }


def _fixed_steps(scheme: Scheme, row: int) -> np.ndarray:
    """Return what the trigger of a burst changes. It has no row if that is nothing."""
    trigger = scheme.bursts[row].trigger
    if trigger in scheme.reactions:
        return scheme.steps[scheme.reactions.index(trigger)]
    return 0 * scheme.steps[row]


def with_sizes(scheme: Scheme, largest: dict[int, int]) -> tuple[Scheme, list[range]]:
    """Return a scheme with a row for each size, and the rows of each geometric burst."""
    if not largest:
        return scheme, []
    triggers = {burst.trigger: burst for burst in scheme.bursts.values()}
    sources, steps, scalars, runs, ratios = list[int](), [], [], [], []
    for row, scalar in enumerate(scheme.scalars):
        if burst := scheme.bursts.get(row):
            shares = shares_of_sizes(burst, int(largest[row]))
            if burst.law == "geometric":
                runs.append(range(len(sources), len(sources) + len(shares)))
                ratios.append(ratio_of_sizes(burst))
            fixed = _fixed_steps(scheme, row)
            steps += [fixed + size * scheme.steps[row] for size in range(1, len(shares) + 1)]
        else:
            burst = triggers.get(scheme.reactions[row]) if row < len(scheme.reactions) else None
            shares = [chance_of_none(burst) if burst else product([])]
            steps.append(scheme.steps[row])
        scalars += [product([scalar, share]) for share in shares]
        sources += [row] * len(shares)

    rows, kinetics = np.array(sources), scheme.kinetics
    coupled = tuple(scheme.coupled[row] for row in rows)
    hazards = int(np.searchsorted(rows, kinetics.hazards))
    kinetics = kinetics.replace(
        programs=compile_programs([*scalars, *coupled, *ratios], *scheme.inputs),
        coupled=kinetics.coupled[rows],
        table=kinetics.table[rows],
        first=np.searchsorted(rows, kinetics.first),
        hazards=hazards,
        bursts=np.array([run.start for run in runs], np.int64),
    )
    sized = replace(
        scheme,
        reactions=tuple(scheme.reactions[row] for row in rows[:hazards]),
        needs=np.maximum(
            scheme.needs[rows], -np.array(steps) * (rows < scheme.kinetics.hazards)[:, None]
        ),
        keeps=scheme.keeps[rows],
        steps=np.array(steps),
        kind=scheme.kind[rows],
        scalars=tuple(scalars),
        fixed=tuple(scheme.fixed[row] for row in rows),
        coupled=coupled,
        bursts={},
        kinetics=kinetics,
    )
    return sized, runs


def linked_sizes(
    target: np.ndarray, runs: list[range], first: np.ndarray, subspace: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return `Lattice.links`, and mark the rows of the targets that they make unnecessary.

    A burst whose states are not in a plain ascending order gets no links, and keeps its moves.
    """
    links = np.full((len(runs), 3, target.shape[1]), -1)
    is_linked, base = np.zeros(len(target), dtype=bool), first[subspace]
    index = np.arange(target.shape[1]) - base
    for own, run in zip(links, runs, strict=True):
        ends = target[run.start : run.stop]
        size, state = np.nonzero(ends[:-1] >= 0)
        place, following = base[state] + ends[size, state], ends[size + 1, state]
        ahead = np.full(len(index), -1)
        ahead[place] = following
        has_gap = ((ends[1:] >= 0) & (ends[:-1] < 0)).any()
        if has_gap or (ahead[place] != following).any() or ((ahead >= 0) & (ahead <= index)).any():
            continue
        own[AHEAD] = ahead
        for link, goal in ((SOURCE, ends[0]), (BEHIND, ahead)):
            own[link, (base + goal)[goal >= 0]] = index[goal >= 0]
        is_linked[run.start : run.stop] = len(run) > 1
    links[~is_linked[[run.start for run in runs]]] = -1
    return links, is_linked
