"""When the counters of increments go back to zero, so that each reading covers its own period."""

from typing import NamedTuple

import numpy as np

from pymc_srn.network.base import columns
from pymc_srn.network.network import Network
from pymc_srn.observations.records import Records
from pymc_srn.problem.augmentation.resets import Resets


class Clearings(NamedTuple):
    """Maps in `Resets` that clear counters, in the order of the cells and of time."""

    row: np.ndarray  # the last row of the records before each
    time: np.ndarray  # that of the row, or later
    map: np.ndarray


def clearings_of(network: Network, records: Records, resets: Resets) -> tuple[Clearings, Resets]:
    """Return the clearings, and the resets with the maps that they need.

    A counter is cleared after each time of reading that no period of its column runs past, and
    where a period begins between two such times. The first map clears the counters that are
    cleared after every reading. Each counter that is cleared at other times has a map of its own.
    """
    counters = network._added.increments
    if not counters:
        return Clearings(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64)), resets
    read = np.flatnonzero(records.is_reading)
    cell = records.cell_of(read)
    read = read[:-1][cell[1:] == cell[:-1]]  # Nothing follows a cell's last reading.
    found = [(read, records.times[read], np.zeros(len(read), np.int64))]
    keeps, adds = list(resets.keeps.copy()), list(resets.adds.copy())
    for name, counter in zip(records.increments, counters, strict=True):
        [species], begins = columns(network, [counter]), records.beginnings(name)
        is_between = ~np.isnan(begins.times)
        times = begins.times[is_between]
        rows = records.last_rows(records.cell_of(begins.rows[is_between]), times)
        opened = np.searchsorted(begins.after, read, side="left")
        is_covered = opened > np.searchsorted(begins.rows, read, side="right")
        if is_covered.any():
            keeps[0][species], adds[0][species] = 1, 0
            rows = np.append(rows, read[~is_covered])
            times = np.append(times, records.times[read[~is_covered]])
        if len(rows):
            found.append((rows, times, np.full(len(rows), len(keeps))))
            is_own = np.arange(len(network.species)) == species
            keeps.append(np.where(is_own, 0, 1))
            adds.append(np.where(is_own, counters[counter], 0))
    row, time, maps = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((maps, time, row))
    resets = resets._replace(keeps=np.array(keeps), adds=np.array(adds))
    return Clearings(row[order], time[order], maps[order]), resets
