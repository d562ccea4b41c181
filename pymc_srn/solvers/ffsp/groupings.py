"""Group the states of a lattice, so that kernels do once what is the same for many."""

from __future__ import annotations

import numpy as np

from pymc_srn.compiled.lanes import LANES
from pymc_srn.network.expression import symbols
from pymc_srn.problem.states.boxes import row_keys
from pymc_srn.solvers.ffsp.kinetics import Scheme


def by_reading(
    measured: np.ndarray, subspace: np.ndarray, first: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the fields of `Lattice` that list the distinct true values of each reading."""
    levels, level = np.zeros(measured.shape), np.zeros(measured.shape, np.int64)
    count = np.zeros((len(measured), len(first) - 1), np.int64)
    for column, values in enumerate(np.nan_to_num(measured)):
        distinct, index = np.unique(subspace + 1j * values, return_inverse=True)
        bounds = np.searchsorted(distinct.real, np.arange(len(first)))
        level[column], count[column] = index - bounds[subspace], np.diff(bounds)
        levels[column, first[subspace] + level[column]] = measured[column]
    return {"levels": levels, "level_count": count, "level": level}


def by_law(scheme: Scheme, rows: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return `Lattice.like` for some rows (subspace, counts)."""
    like = np.zeros((len(scheme.steps), len(rows)), np.int64)
    for j in np.flatnonzero(scheme.kinetics.coupled):
        read = [name in symbols(scheme.coupled[j]) for name in scheme.species]
        _, example, group = np.unique(row_keys(rows[:, [True, *read]]), True, True)
        like[j] = example[group] - first[rows[:, 0]]
    return like


def by_tile(
    target: np.ndarray, subspace: np.ndarray, first: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Group the moves of each hidden reaction that shift states of one tile by one distance."""
    first_tile = np.append(0, np.cumsum(-(-np.diff(first) // LANES)))
    reaction, state = np.nonzero(target >= 0)
    source, sink = state - first[subspace[state]], target[reaction, state]
    words = ((sink - source) << 24) + (reaction << 8)
    tiles = first_tile[subspace[state]] + np.array([sink, source]) // LANES
    tiles[1] += first_tile[-1] + 1
    tiles, words, lanes = tiles.ravel(), np.tile(words, 2), np.append(sink, source) % LANES
    new = np.flatnonzero(np.diff(tiles, prepend=-1) | np.diff(words, prepend=0))
    words = words[new] + (np.bitwise_or.reduceat(1 << lanes, new) if len(new) else 0)
    order = np.argsort(tiles[new], kind="stable")
    first_move = np.searchsorted(tiles[new][order], np.arange(2 * first_tile[-1] + 2))
    return first_tile, first_move.reshape(2, -1), words[order]
