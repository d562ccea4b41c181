"""The times at which a simulation must stop to imitate some records' readings."""

from typing import NamedTuple

import numpy as np

from pymc_srn.observations.records import Records


class ReadingStops(NamedTuple):
    """Stops at some rows of the records, and where the period of an increment begins between."""

    offsets: np.ndarray  # (cell + 1)
    times: np.ndarray
    own: np.ndarray  # the stop of each of those rows
    since: dict[str, np.ndarray]  # by column, the stop from which each row's increment runs


def reading_stops(records: Records, is_stop: np.ndarray) -> ReadingStops:
    """Return the stops, given the rows that are a start, a time of reading or an end."""
    rows = np.flatnonzero(is_stop)
    # Each stop is known by the last of those rows that it does not precede, and by its time.
    after, times, since = [rows], [records.times[rows]], {}
    for name in records.increments:
        begins = records.beginnings(name)
        is_between = ~np.isnan(begins.times)
        added = sum(map(len, after)) + np.cumsum(is_between) - 1
        since[name] = np.maximum(np.arange(len(rows)) - 1, 0)
        at_row = np.searchsorted(rows, begins.after)
        since[name][np.searchsorted(rows, begins.rows)] = np.where(is_between, added, at_row)
        after.append(begins.after[is_between])
        times.append(begins.times[is_between])
    row, time = np.concatenate(after), np.concatenate(times)
    order = np.lexsort((time, row))
    place = np.argsort(order)
    return ReadingStops(
        offsets=np.searchsorted(row[order], records.offsets),
        times=time[order],
        own=place[: len(rows)],
        since={name: place[stops] for name, stops in since.items()},
    )
