"""A record as segments, each a fixed generator for a length of time and then an update.

The update is an observed jump, a set of readings, or nothing. Changes of rate, output times and
the steps of a projection's tables are all segments that end in nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.network.base import columns
from pymc_srn.network.network import Network
from pymc_srn.observations.matching import looks_like_frames
from pymc_srn.observations.records import Records


class Timeline(NamedTuple):
    """The segments of every cell in turn. A cell's first and last are empty and take no time."""

    offsets: np.ndarray  # (cell + 1) the first segment of each cell
    end: np.ndarray  # (segment) the time of the update
    duration: np.ndarray  # (segment)
    epoch: np.ndarray  # (segment) which of the scheduled rates hold
    counts: np.ndarray  # (segment, observed) the observed counts before the update
    jump: np.ndarray  # (segment) the kind of jump, as in `jump_kinds`, or -1
    reading: np.ndarray  # (segment, measured) a row of the log weights, an exact count, or -1
    output: np.ndarray  # (segment) which output time follows the update, or -1
    row: np.ndarray  # (segment) the row of the records that ends it, or the next one to come


def jump_kinds(network: Network, observed: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct observed changes, and which each reaction makes (-1 for none)."""
    effect = network.stoichiometry[:, columns(network, observed)]
    seen = effect.any(axis=1)
    kind = np.full(len(effect), -1)
    if not seen.any():
        return effect[:0], kind
    changes, kind[seen] = np.unique(effect[seen], axis=0, return_inverse=True)
    return changes, kind


def build_timeline(network: Network, records: Records, changes: np.ndarray) -> Timeline:
    """Cut the records at every row, and at the times where the rates change."""
    first = records.offsets[:-1]
    before = np.arange(len(records.times)) - 1
    before[first] = first
    timeline = Timeline(
        offsets=records.offsets,
        end=records.times,
        duration=records.times - records.times[before],
        epoch=np.zeros(len(before), dtype=np.int64),
        counts=records.counts[before],
        jump=_classify(network, records, records.counts - records.counts[before]),
        reading=_index_readings(records),
        output=np.full(len(before), -1),
        row=np.arange(len(before)),
    )
    last = records.offsets[1:] - 1
    closing: tuple = (records.times[last], 0.0, 0, records.counts[last], -1, -1, -1, last)
    timeline = Timeline(
        records.offsets + np.arange(len(records.offsets)),
        *(np.insert(a, last + 1, b, axis=0) for a, b in zip(timeline[1:], closing, strict=True)),
    )
    if len(changes):
        timeline = cut(timeline, changes)
        # A jump at the very time of a change was made at the rates before it.
        epoch = np.searchsorted(changes, timeline.end, side="left")
        start = np.repeat(timeline.end[timeline.offsets[:-1]], np.diff(timeline.offsets))
        later = np.maximum(epoch, np.searchsorted(changes, start, side="right"))
        if network.stationary:  # it settled at the rates before its start
            later[timeline.offsets[:-1]] = epoch[timeline.offsets[:-1]]
        timeline = timeline._replace(epoch=later)
    return timeline


def select(timeline: Timeline, cells: range) -> Timeline:
    """Return the timeline of consecutive cells."""
    offsets = timeline.offsets[cells.start : cells.stop + 1]
    return Timeline(offsets - offsets[0], *(a[offsets[0] : offsets[-1]] for a in timeline[1:]))


def is_population(timeline: Timeline) -> bool:
    """Say whether the cells start together, are not watched, and are each read at most once."""
    first = timeline.offsets[:-1]
    reads = np.add.reduceat((timeline.reading >= 0).any(axis=1).astype(int), first)
    unwatched = timeline.counts.shape[1] == 0
    return bool(
        len(first) > 1 and unwatched and reads.max() <= 1 and np.ptp(timeline.end[first]) == 0
    )


def cut(timeline: Timeline, times: np.ndarray, *, output: bool = False) -> Timeline:
    """Add an empty update at each of the sorted times that falls within a cell's record.

    It comes after any update at the same time. With ``output``, it is marked with its index.
    """
    places, which = [], []
    for first, last in zip(timeline.offsets[:-1], timeline.offsets[1:], strict=True):
        ends = timeline.end[first:last]
        inside = np.flatnonzero((times >= ends[0]) & (times <= ends[-1]))
        places.append(first + np.searchsorted(ends, times[inside], side="right"))
        which.append(inside)
    added = np.array([len(inside) for inside in which])
    place, index = np.concatenate(places), np.concatenate(which)
    # A cut takes the conditions of the segment that it splits; at the end, those of the last one.
    source = np.minimum(place, np.repeat(timeline.offsets[1:] - 1, added))
    offsets = timeline.offsets + np.concatenate([[0], np.cumsum(added)])
    end = np.insert(timeline.end, place, times[index])
    duration = np.diff(end, prepend=0.0)
    duration[offsets[:-1]] = 0.0
    return Timeline(
        offsets=offsets,
        end=end,
        duration=duration,
        epoch=np.insert(timeline.epoch, place, timeline.epoch[source]),
        counts=np.insert(timeline.counts, place, timeline.counts[source], axis=0),
        jump=np.insert(timeline.jump, place, -1),
        reading=np.insert(timeline.reading, place, -1, axis=0),
        output=np.insert(timeline.output, place, index if output else -1),
        row=np.insert(timeline.row, place, timeline.row[source]),
    )


def _classify(network: Network, records: Records, change: np.ndarray) -> np.ndarray:
    kinds, _ = jump_kinds(network, records.observed)
    jump = np.full(len(change), -1)
    for kind, pattern in enumerate(kinds):
        jump[(change == pattern).all(axis=1)] = kind
    for row in np.flatnonzero(change.any(axis=1) & (jump < 0))[:1]:
        raise _unexplained(records, int(row), change[row], kinds)
    return jump


def _unexplained(records: Records, row: int, change: np.ndarray, kinds: np.ndarray) -> InputError:
    def describe(pattern: np.ndarray) -> str:
        pairs = zip(records.observed, pattern, strict=True)
        return " and ".join(f"{name} by {step:+d}" for name, step in pairs if step)

    message = f"No reaction changes {describe(change)}, as {records.where(row)} does. "
    if len(kinds):
        message += f"The reactions change {'; '.join(map(describe, kinds[:10]))}. "
    cell = int(np.searchsorted(records.offsets, row, side="right")) - 1
    if looks_like_frames(records, cell):
        message += (
            "The rows are evenly spaced, like frames: counts read at set times are Snapshots "
            "(see read_snapshots), and a Trajectory needs every jump. "
        )
    if any((change // np.gcd.reduce(change) == pattern).all() for pattern in kinds):
        message += "If the row holds several events, pass split_jumps=True when reading it."
    else:
        message += "Correct the row, or add the reaction."
    return InputError(message)


def _index_readings(records: Records) -> np.ndarray:
    index = np.full(records.readings.shape, -1)
    rows = 0
    for column, name in enumerate(records.measured):
        present = ~np.isnan(records.readings[:, column])
        values = records.readings[present, column]
        if name in records.distinct_readings:
            index[present, column] = rows + records.distinct(name)[1][present]
            rows += len(records.distinct_readings[name])
        else:
            index[present, column] = values
    return index
