"""Reduce the particles to what a projection needs: sums over those that share a kept state."""

import numpy as np

from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.spans import Floats2, Ints, Span, at
from pymc_srn.compiled.structs import Struct
from pymc_srn.simulation.firing import Mechanism, Setting, interpret, monomial
from pymc_srn.solvers.particles.weighted import Particles

WEIGHT, SQUARES, COUNTS = range(3)


class Summaries(Struct):
    """Snapshots of the particles, with an entry for each kept state that some particle is in.

    An entry holds the sum of the weights, the sum of their squares, the kept counts, and the
    weighted sum of each factor.
    """

    entries: Floats2  # (room for entries, 2 + kept + factors)
    offsets: Ints  # (room for snapshots + 1) the first entry of each snapshot
    snapshots: Ints  # (segment, 2) the snapshots at its start, and at its end before the update
    lookup: Ints  # scratch: a hash table, as `new_index` makes it
    slots: Ints  # (kept) where the kept counts are in a row
    factors: int  # they are the mechanism's last laws


def new_index(size: int) -> np.ndarray:
    """Allocate a hash table of (key, value) that stays sparse with this many keys."""
    return np.full((1 << (4 * size).bit_length(), 2), -1)


@inlined
def extend_key(key: np.int64, count: float) -> np.int64:
    """Hash one more count of a state. Two states share a key with a chance of about 1e-19."""
    mixed = (np.uint64(key) + np.uint64(int(count))) * np.uint64(0x9E3779B97F4A7C15)
    return np.int64(mixed ^ (mixed >> np.uint64(32)))


@inlined
def find(index: Span, key: np.int64, floor: int) -> Span:
    """Return the pair with this key, or a free one for it: a pair whose value is below `floor`."""
    mask = len(index) // 2 - 1
    place = key & mask
    while index[2 * place + 1] >= floor and index[2 * place] != key:
        place = (place + 1) & mask
    return at(index, 2 * place)


@subroutine
def summarise(
    mechanism: Mechanism, setting: Setting, particles: Particles, into: Summaries, snapshot: int
) -> None:
    """Write one more snapshot, for which there must be room."""
    floor = used = into.offsets[snapshot]
    kept, entries, columns = len(into.slots), at(into.entries, 0), into.entries.shape[1]
    for p in range(particles.size):
        row, weight = at(particles.rows, p * particles.width), particles.weights[p]
        if weight == 0.0:
            continue
        key = np.int64(0)
        for i in range(kept):
            key = extend_key(key, row[into.slots[i]])
        pair = find(into.lookup, key, floor)
        if pair[1] < floor:
            entry, pair[0], pair[1] = at(entries, used * columns), key, used
            for i in range(columns):
                entry[i] = row[into.slots[i - COUNTS]] if 0 <= i - COUNTS < kept else 0.0
            used += 1
        entry = at(entries, pair[1] * columns)
        entry[WEIGHT] += weight
        entry[SQUARES] += weight * weight
        for j in range(mechanism.laws - into.factors, mechanism.laws):
            if mechanism.monomials[4 * j + 3]:
                value = interpret(mechanism, setting, row, j)
            else:
                value = monomial(mechanism, setting, row, j)
            entry[columns - mechanism.laws + j] += weight * value
    into.offsets[snapshot + 1] = used
