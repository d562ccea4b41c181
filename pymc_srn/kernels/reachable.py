"""Find the states in a box that a set of moves can reach."""

import numpy as np

from pymc_srn.kernels.jit import kernel
from pymc_srn.kernels.memory import Ints, Ints2


@kernel
def explore(
    states: Ints2,
    seeds: int,
    needs: Ints2,
    steps: Ints2,
    next_sheet: Ints2,
    box: Ints2,
    totals: Ints2,
    salt: Ints,
    table: Ints,
) -> int:
    """Extend the first ``seeds`` rows of ``states``, and return their number, or -1 if it is full.

    A row is a sheet followed by counts. Move ``j`` requires the counts ``needs[j]``, adds
    ``steps[j]`` and leads to sheet ``next_sheet[sheet, j]``, if that is not -1. The counts stay
    within ``box[0]`` and ``box[1]``, and ``totals[:, 1:] @ counts <= totals[:, 0]``. ``table`` is a
    hash table of -1 whose length is a power of two, well above that of ``states``.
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
            row[0] = next_sheet[states[source, 0], move]
            possible = row[0] >= 0
            for i in range(species):
                row[i + 1] = states[source, i + 1] + steps[move, i]
                possible &= states[source, i + 1] >= needs[move, i]
                possible &= box[0, i] <= row[i + 1] <= box[1, i]
            for law in range(len(totals)):
                total = 0
                for i in range(species):
                    total += totals[law, i + 1] * row[i + 1]
                possible &= total <= totals[law, 0]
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
