"""Finite sets of states: a box of counts, and the part of it that reactions can reach."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from pymc_srn.compiled.jit import kernel
from pymc_srn.compiled.spans import Ints, Ints2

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

    @classmethod
    def side_by_side(cls, boxes: Sequence[Box]) -> Box:
        """Return several boxes as one, which has the species of each in turn."""
        return cls(sum((box.low for box in boxes), ()), sum((box.high for box in boxes), ()))

    def parts(self, count: int) -> list[Box]:
        """Return the boxes that stand `side_by_side` in this one."""
        size = len(self.low) // count
        places = (slice(index * size, (index + 1) * size) for index in range(count))
        return [Box(self.low[place], self.high[place]) for place in places]

    @property
    def widths(self) -> np.ndarray:
        """The number of counts across the box, for each face."""
        return np.repeat(np.subtract(self.high, self.low) + 1, 2).astype(np.int64)

    def widened(self, steps: np.ndarray, caps: np.ndarray) -> Box:
        """Move each face outwards by its step, but not below 0 or above the caps."""
        steps, caps = np.ceil(steps).astype(np.int64), np.resize(caps, len(self.low))
        low, high = np.maximum(self.low - steps[::2], 0), np.minimum(self.high + steps[1::2], caps)
        return Box(tuple(map(int, low)), tuple(map(int, high)))

    def grown(self, shares: float | np.ndarray, caps: np.ndarray) -> Box:
        """Move each face outwards by a share of the box's width."""
        return self.widened(shares * self.widths, caps)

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


class Growth:
    """Widens a box again and again, until the errors at its faces add up to a target."""

    def __init__(self, target: float, caps: np.ndarray) -> None:
        self._target, self._caps = target, caps
        self.errors: np.ndarray | None = None  # of the last box, unless there was none
        self._steps = np.zeros(0)  # by which its faces then moved

    def widened(
        self, box: Box, errors: np.ndarray, least: np.ndarray | int = 0, unit: int = 1
    ) -> Box:
        """Return the next box, which is the same one if its errors are small enough.

        Each face moves by a whole number of ``unit``, and by ``least`` at least.
        """
        target, guess = self._target, 0.4 * box.widths
        if self.errors is not None:
            # An error falls about exponentially, so the last move tells how far there is to go.
            with np.errstate(all="ignore"):
                slope = np.log(self.errors / errors) / self._steps
                secant = np.log(errors * len(errors) / target) / slope
            is_known = (self._steps > 0) & (slope > 0)
            guess = np.where(is_known, np.minimum(0.8 * secant, guess), guess)
        steps = np.where(errors > GROSS, 0.75 * box.widths, np.maximum(guess, 1))
        is_failing = (errors * len(errors) > target) & (errors.sum() > target)
        steps = unit * np.ceil(np.maximum(np.where(is_failing, steps, 0), least) / unit)
        self.errors, self._steps = errors, steps
        return box.widened(steps, self._caps)

    def forget(self) -> None:
        """Learn nothing from the last move, since the box has changed in another way."""
        self.errors = None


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
    keeps: np.ndarray | None = None,
    next_subspace: np.ndarray | None = None,
    totals: np.ndarray | None = None,
) -> np.ndarray | None:
    """Return the sorted rows (subspace, counts) that the moves reach, or None past the limit.

    The arguments are those of `_explore`. The widest species varies
    fastest, so that a reaction shifts long stretches of states by the same distance.
    """
    columns = seeds.shape[1]
    arrays = (
        needs,
        np.ones(steps.shape) if keeps is None else keeps,
        steps,
        np.zeros((1, len(needs))) if next_subspace is None else next_subspace,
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
        count = _explore(states, len(seeds), *moves, _salt(columns), table)  # type: ignore[call-arg]
    if count > limit:
        return None
    states = states[:count]
    order = 1 + np.argsort(np.ptp(states[:, 1:], axis=0), kind="stable")[::-1]
    return states[np.lexsort(states[:, [*order, 0]].T)]


@kernel
def _explore(
    states: Ints2,
    seeds: int,
    needs: Ints2,
    keeps: Ints2,
    steps: Ints2,
    next_subspace: Ints2,
    box: Ints2,
    totals: Ints2,
    salt: Ints,
    table: Ints,
) -> int:
    """Extend the first ``seeds`` rows of ``states``, and return their number, or -1 if it is full.

    A row is a subspace followed by counts. Move ``j`` requires the counts ``needs[j]``, multiplies
    them by ``keeps[j]``, adds ``steps[j]`` and leads to ``next_subspace[subspace, j]``, if that is
    not -1. The counts stay within ``box[0]`` and ``box[1]``, and ``totals[:, 1:] @ counts <=
    totals[:, 0]``. ``table`` is a hash table of -1 whose length is a power of two, well above that
    of ``states``.
    """
    species, mask = needs.shape[1], len(table) - 1
    row = np.empty(species + 1, np.int64)
    count, source, move = 0, -seeds, 0
    while source < count:
        if source < 0:
            for i in range(species + 1):
                row[i] = states[source + seeds, i]
            source, possible = source + 1, True
        elif move == len(needs):
            source, move = source + 1, 0
            continue
        else:
            row[0] = next_subspace[states[source, 0], move]
            possible = row[0] >= 0
            for i in range(species):
                row[i + 1] = states[source, i + 1] * keeps[move, i] + steps[move, i]
                possible &= states[source, i + 1] >= needs[move, i]
                possible &= box[0, i] <= row[i + 1] <= box[1, i]
            for k in range(len(totals)):
                total = 0
                for i in range(species):
                    total += totals[k, i + 1] * row[i + 1]
                possible &= total <= totals[k, 0]
            move += 1
        if not possible:
            continue
        key = 0
        for i in range(species + 1):
            key += salt[i] * row[i]
        place, known = (key >> 24) & mask, False
        while table[place] >= 0 and not known:
            known = True
            for i in range(species + 1):
                known &= states[table[place], i] == row[i]
            place = (place + 1) & mask
        if not known:
            if count == len(states):
                return -1
            for i in range(species + 1):
                states[count, i] = row[i]
            table[place] = count
            count += 1
    return count
