"""Finite sets of states: a box of counts, and the part of it that reactions can reach."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from pymc_srn.kernels.reachable import explore

UNBOUNDED = 2**60
GROSS = 0.5  # the error of a face that lies well within the bulk


@dataclass(frozen=True)
class Box:
    """Bounds on counts. Face ``2 i`` lies below species ``i``, and face ``2 i + 1`` above it."""

    low: tuple[int, ...]
    high: tuple[int, ...]

    @classmethod
    def around(cls, counts: np.ndarray, margin: int | np.ndarray, caps: np.ndarray) -> Box:
        """Return the box that holds the rows of ``counts`` with a margin."""
        tight = cls(tuple(counts.min(axis=0).tolist()), tuple(counts.max(axis=0).tolist()))
        return tight.widened(np.full(2 * counts.shape[1], margin), caps)

    @property
    def widths(self) -> np.ndarray:
        """The number of counts across the box, for each face."""
        return np.repeat(np.subtract(self.high, self.low) + 1, 2).astype(np.int64)

    def widened(self, steps: np.ndarray, caps: np.ndarray) -> Box:
        """Move each face outwards by its step, but not below 0 or above the caps."""
        steps = np.ceil(steps).astype(np.int64)
        low, high = np.maximum(self.low - steps[::2], 0), np.minimum(self.high + steps[1::2], caps)
        return Box(tuple(map(int, low)), tuple(map(int, high)))

    def joined(self, other: Box) -> Box:
        """Return the least box that holds both."""
        return Box(tuple(map(min, self.low, other.low)), tuple(map(max, self.high, other.high)))

    def exits(self, counts: np.ndarray) -> np.ndarray:
        """Return a face that each row of counts lies beyond, or -1 for a row inside."""
        face = np.full(len(counts), -1)
        for index, (low, high) in enumerate(zip(self.low, self.high, strict=True)):
            face[counts[:, index] < low] = 2 * index
            face[counts[:, index] > high] = 2 * index + 1
        return face


def widening(
    errors: np.ndarray,
    target: float,
    widths: np.ndarray,
    earlier: tuple[np.ndarray, np.ndarray] | None,
) -> np.ndarray:
    """Guess how far to move each face, from how fast its error fell with the last move."""
    guess = 0.4 * widths
    if earlier is not None:
        with np.errstate(all="ignore"):
            slope = np.log(earlier[0] / errors) / earlier[1]
            secant = np.log(errors * len(errors) / target) / slope
        guess = np.where((earlier[1] > 0) & (slope > 0), np.minimum(0.8 * secant, guess), guess)
    steps = np.ceil(np.where(errors > GROSS, 0.75 * widths, np.maximum(guess, 1)))
    return np.where((errors * len(errors) > target) & (errors.sum() > target), steps, 0)


@cache
def _salt(columns: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**62, size=columns) * 2 + 1


def row_keys(rows: np.ndarray) -> np.ndarray:
    """Hash rows of integers to 64 bits, linearly: the key of a sum is the sum of the keys."""
    return rows @ _salt(rows.shape[1])


class StateIndex:
    """Look up rows of integers in a table of distinct ones."""

    def __init__(self, rows: np.ndarray) -> None:
        keys = row_keys(rows)
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def find(self, rows: np.ndarray) -> np.ndarray:
        """Return the position of each row, or -1."""
        keys = row_keys(rows)
        place = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where(self._keys[place] == keys, self._order[place], -1)


def reachable(
    seeds: np.ndarray,
    needs: np.ndarray,
    steps: np.ndarray,
    box: Box,
    limit: int,
    *,
    next_sheet: np.ndarray | None = None,
    totals: np.ndarray | None = None,
) -> np.ndarray | None:
    """Return the sorted rows (sheet, counts) that the moves reach, or None past the limit.

    The arguments are those of `pymc_srn.kernels.reachable.explore`. The widest species varies
    fastest, so that a reaction shifts long stretches of states by the same distance.
    """
    columns = seeds.shape[1]
    arrays = (
        needs,
        steps,
        np.zeros((1, len(needs))) if next_sheet is None else next_sheet,
        np.reshape([box.low, box.high], (2, columns - 1)),
        np.zeros((0, columns)) if totals is None else totals,
    )
    moves = [np.array(array, dtype=np.int64, order="C") for array in arrays]
    room, count = 512, -1
    while count < 0:
        if room >= limit + 1 and room > 512:
            return None
        room = max(min(8 * room, limit + 1), len(seeds), 513)
        states = np.empty((room, columns), dtype=np.int64)
        states[: len(seeds)] = seeds
        table = np.full(2 << room.bit_length(), -1)
        count = explore(states, len(seeds), *moves, _salt(columns), table)  # type: ignore[call-arg]
    if count > limit:
        return None
    states = states[:count]
    order = 1 + np.argsort(np.ptp(states[:, 1:], axis=0), kind="stable")[::-1]
    return states[np.lexsort(states[:, [*order, 0]].T)]
