"""Put records and events in their order where only rounding sets their times apart.

At one time come the start, jumps, doses and resets, readings, and the events written with
``after``. The rows move rather than the events, so that cells which share an event share its time.
"""

from dataclasses import replace

import numpy as np

from pymc_srn.network.base import columns
from pymc_srn.network.network import Network
from pymc_srn.observations.records import Records
from pymc_srn.problem.augmentation.resets import Resets
from pymc_srn.rounding import latest, snapped


def aligned(network: Network, records: Records, resets: Resets) -> Records:
    """Return records whose rows have the very times of the events and jumps that they meet."""
    if not resets.times and not (records.observed and records.measured):
        return records
    cells = np.repeat(np.arange(len(records)), np.diff(records.offsets))
    changes = np.diff(records.counts, axis=0, prepend=records.counts[:1])
    is_start = np.diff(cells, prepend=-1) > 0
    is_jump = changes.any(axis=1) & ~is_start

    times = records.times.copy()
    for own, stated in enumerate(resets.stated):
        rows = slice(None) if len(resets.stated) == 1 else slice(*records.offsets[own : own + 2])
        times[rows] = snapped(times[rows], np.unique(stated), resets.extent)
    if is_jump.any():
        # Complex numbers sort by their real parts first.
        jumps = (cells + 1j * times)[is_jump]
        following = np.searchsorted(jumps, cells + 1j * latest(times, resets.extent), side="right")
        jump = np.append(-1, jumps)[following]
        moves = ~is_jump & ~is_start & (jump.real == cells) & (jump.imag > times)
        times[moves] = jump.imag[moves]
        _delay_rows_of_later_events(network, records, resets, times, is_jump)
    if np.array_equal(times, records.times):
        return records

    order = np.lexsort((~is_jump, times, ~is_start, cells))
    return replace(
        records,
        times=times[order],
        counts=records.counts[0] + np.cumsum(changes[order], axis=0),
        readings=records.readings[order],
        conditions=records.conditions[order],
    )


def _delay_rows_of_later_events(
    network: Network, records: Records, resets: Resets, times: np.ndarray, is_jump: np.ndarray
) -> None:
    """Move, in ``times``, each row that shows an event ``after`` a time but has that very time."""
    watched = columns(network, records.observed)
    keeps, adds = resets.keeps[:, watched], resets.adds[:, watched]
    is_seen = ((keeps == 0) | (adds != 0)).any(axis=1)
    for own, (stated, actual, maps) in enumerate(
        zip(resets.stated, resets.times, resets.maps, strict=True)
    ):
        cells = range(len(records)) if len(resets.times) == 1 else [own]
        for event in np.flatnonzero((actual > stated) & is_seen[maps]):
            # Any event at the time itself has the first claim to a row.
            claimed = np.count_nonzero(is_seen[maps[actual == stated[event]]])
            for cell in cells:
                first, end = records.offsets[cell : cell + 2]
                low = first + np.searchsorted(times[first:end], stated[event], side="left")
                high = first + np.searchsorted(times[first:end], actual[event], side="right")
                rows = low + np.flatnonzero(is_jump[low:high])
                if len(rows) <= claimed:
                    continue
                row, kind = rows[-1], maps[event]
                if (
                    records.counts[row - 1] * keeps[kind] + adds[kind] == records.counts[row]
                ).all():
                    times[row] = actual[event]
