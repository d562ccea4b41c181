"""Reduce the particles to what a projection needs: sums over those that share a kept state."""

from typing import NamedTuple

import numpy as np

from pymc_srn.kernels.jit import inlined
from pymc_srn.kernels.mechanism import Mechanism, Setting, hot, law
from pymc_srn.kernels.swarm import Particles

WEIGHT, SQUARES, COUNTS = range(3)


class Summaries(NamedTuple):
    """Snapshots of the particles, with an entry for each kept state that some particle is in.

    An entry holds the sum of the weights, the sum of their squares, the kept counts, and the
    weighted sum of each factor.
    """

    entries: np.ndarray  # (entry, 2 + kept + factor)
    offsets: np.ndarray  # (snapshot + 1) the first entry of each snapshot
    first: np.ndarray  # (segment) the snapshot at its start
    last: np.ndarray  # (segment) the snapshot at its end, before the update


class Index(NamedTuple):
    """A hash table from states to integers, whose length is a power of 2."""

    keys: np.ndarray  # uint64
    values: np.ndarray  # int64; a place is free if its value is below some floor


@inlined
def extend_key(key: np.uint64, count: float) -> np.uint64:
    """Hash one more count of a state. Two states share a key with a chance of about 1e-19."""
    key = (key + np.uint64(np.int64(count))) * np.uint64(0x9E3779B97F4A7C15)
    return key ^ (key >> np.uint64(32))


@inlined
def find(index: Index, key: np.uint64, floor: int) -> np.uint64:
    """Return the place that holds a key, or the free one where it belongs."""
    mask = np.uint64(len(index.keys) - 1)
    place = key & mask
    while index.values[place] >= floor and index.keys[place] != key:
        place = (place + np.uint64(1)) & mask
    return place


@inlined
def new_index(size: int) -> Index:
    """Allocate a table that stays sparse with this many keys."""
    length = 16
    while length < 4 * size:
        length *= 2
    values = np.empty(length, np.int64)
    for place in range(length):
        values[place] = -1
    return Index(np.empty(length, np.uint64), values)


@hot
def summarise(
    mechanism: Mechanism,
    setting: Setting,
    particles: Particles,
    kept: np.ndarray,
    factors: np.ndarray,
    index: Index,
    entries: np.ndarray,
    used: int,
) -> int:
    """Append a snapshot after the ``used`` entries, and return how many are then in use."""
    floor, sums = used, np.uint64(COUNTS + len(kept))
    for p in range(len(particles.rows)):
        row, weight, key = particles.rows[p], particles.weights[p], np.uint64(0)
        for slot in kept:
            key = extend_key(key, row[slot])
        place = find(index, key, floor)
        if index.values[place] < floor:
            index.keys[place], index.values[place] = key, used
            for column in range(entries.shape[1]):
                entries[used, column] = 0.0
            for i in range(len(kept)):
                entries[used, COUNTS + i] = row[kept[i]]
            used += 1
        entry = entries[np.uint64(index.values[place])]
        entry[WEIGHT] += weight
        entry[SQUARES] += weight * weight
        column = sums
        for j in factors:
            entry[column] += weight * law(mechanism, setting, row, j)
            column += np.uint64(1)
    return used
