"""A record as segments, each a fixed generator for a length of time and then an update.

The update is an observed jump, a dose or reset, a set of readings, or nothing. Changes of rate,
output times and the steps of a projection's tables are all segments that end in nothing.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.network.base import columns
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable
from pymc_srn.observations.matching import looks_like_frames
from pymc_srn.observations.records import Records
from pymc_srn.problem.augmentation.resets import Resets
from pymc_srn.problem.clearings import Clearings
from pymc_srn.rounding import latest, within


class Timeline(NamedTuple):
    """The segments of every cell in turn. A cell's first and last are empty and take no time."""

    offsets: np.ndarray  # (cell + 1) the first segment of each cell
    end: np.ndarray  # (segment) the time of the update
    duration: np.ndarray  # (segment)
    epoch: np.ndarray  # (segment) which of the scheduled rates hold
    counts: np.ndarray  # (segment, observed) the observed counts before the update
    jump: np.ndarray  # (segment) a kind in `jump_kinds`, or after those a map in `Resets`, or -1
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


def build_timeline(
    network: Network, records: Records, table: RateTable, resets: Resets, clearings: Clearings
) -> Timeline:
    """Cut the records at every row, at doses and resets, and where the rates change."""
    first = records.offsets[:-1]
    before = np.arange(len(records.times)) - 1
    before[first] = first
    last, kinds = records.offsets[1:] - 1, jump_kinds(network, records.observed)[0]
    jump, unseen = _classify(network, records, resets, kinds, before)
    timeline = Timeline(
        offsets=records.offsets,
        end=records.times,
        duration=records.times - records.times[before],
        epoch=np.zeros(len(before), dtype=np.int64),
        counts=records.counts[before],
        jump=jump,
        reading=_index_readings(records),
        output=np.full(len(before), -1),
        row=np.arange(len(before)),
    )
    closing: tuple = (records.times[last], 0.0, 0, records.counts[last], -1, -1, -1, last)
    timeline = Timeline(
        records.offsets + np.arange(len(records.offsets)),
        *(np.insert(a, last + 1, b, axis=0) for a, b in zip(timeline[1:], closing, strict=True)),
    )
    if len(clearings.row):
        cell = np.searchsorted(first, clearings.row, side="right") - 1
        place = clearings.row + cell + 1
        timeline = _insert(timeline, place, cell, clearings.time, jump=len(kinds) + clearings.map)
    if len(unseen[0]):
        timeline = _with_events(timeline, *unseen)
    if table.changes.size:
        timeline = cut(timeline, table.changes)
        cells = cells_of(timeline)
        # A jump at the very time of a change was made at the rates before it.
        epoch = table.epochs(timeline.end, cells, "left")
        later = np.maximum(epoch, table.epochs(records.times[first][cells], cells, "right"))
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


def pooled(timeline: Timeline, reading: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Put a population's segments in one run, given the columns of ``reading`` that matter.

    Return the segments that are left, in order; and for each cell its own segment that is read,
    and the place of its like in the run.
    """
    chosen = timeline.offsets[1:] - 1
    read = np.flatnonzero((reading >= 0).any(axis=1))
    chosen[np.searchsorted(timeline.offsets, read, side="right") - 1] = read
    moment = np.unique(timeline.end, return_inverse=True)[1]
    rank = np.where(timeline.jump >= 0, 1, 2)  # at one time: the start, an event, and readings
    rank[timeline.offsets[:-1]] = 0
    rows = np.column_stack([3 * moment + rank, reading])
    _, kept, place = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return kept, chosen, place[chosen]


def cut(timeline: Timeline, times: np.ndarray, *, output: bool = False) -> Timeline:
    """Add an empty update at each of the sorted times that falls within a cell's record.

    It comes after any update at the same time, and the times may have a row for each cell. With
    ``output``, it is marked with its index, and also follows updates whose times coincide with it.
    """
    start, end = timeline.end[timeline.offsets[:-1], None], timeline.end[timeline.offsets[1:] - 1]
    if output:
        cell, index = np.nonzero(within(times, start, end))
        extent = np.maximum(np.abs(start[:, 0]), np.abs(end))
        place = _search(timeline, cell, latest(times[index], extent[cell]), "right")
        place = np.maximum(place, timeline.offsets[cell] + 1)
        moments = np.clip(times[index], timeline.end[place - 1], end[cell])
        return _insert(timeline, place, cell, moments, output=index)
    cell, index = np.nonzero((times >= start) & (times <= end[:, None]))
    moments = times[index] if times.ndim == 1 else times[cell, index]
    place = _search(timeline, cell, moments, "right")
    return _insert(timeline, place, cell, moments)


def cells_of(timeline: Timeline) -> np.ndarray:
    """Return the cell of each segment."""
    return np.repeat(np.arange(len(timeline.offsets) - 1), np.diff(timeline.offsets))


def _search(timeline: Timeline, cell: np.ndarray, times: np.ndarray, side: Any) -> np.ndarray:
    # Complex numbers sort by their real parts first.
    return np.searchsorted(cells_of(timeline) + 1j * timeline.end, cell + 1j * times, side=side)


def _with_events(
    timeline: Timeline, cell: np.ndarray, times: np.ndarray, kinds: np.ndarray
) -> Timeline:
    """Add doses and resets, after the start and any jumps at the same time but before readings."""
    place = np.maximum(_search(timeline, cell, times, "left"), timeline.offsets[cell] + 1)
    while (is_later := (timeline.end[place] == times) & (timeline.jump[place] >= 0)).any():
        place += is_later
    return _insert(timeline, place, cell, times, jump=kinds)


def _insert(
    timeline: Timeline,
    place: np.ndarray,
    cell: np.ndarray,
    times: np.ndarray,
    jump: Any = -1,
    output: Any = -1,
) -> Timeline:
    # A cut takes the conditions of the segment that it splits; at the end, those of the last one.
    source = np.minimum(place, timeline.offsets[cell + 1] - 1)
    offsets = timeline.offsets + np.cumsum(np.bincount(cell + 1, minlength=len(timeline.offsets)))
    end = np.insert(timeline.end, place, times)
    duration = np.diff(end, prepend=0.0)
    duration[offsets[:-1]] = 0.0
    return Timeline(
        offsets=offsets,
        end=end,
        duration=duration,
        epoch=np.insert(timeline.epoch, place, timeline.epoch[source]),
        counts=np.insert(timeline.counts, place, timeline.counts[source], axis=0),
        jump=np.insert(timeline.jump, place, jump),
        reading=np.insert(timeline.reading, place, -1, axis=0),
        output=np.insert(timeline.output, place, output),
        row=np.insert(timeline.row, place, timeline.row[source]),
    )


def _classify(
    network: Network, records: Records, resets: Resets, kinds: np.ndarray, before: np.ndarray
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Return each row's kind of jump, and the cell, time and kind of events without a row."""
    change, jump = records.counts - records.counts[before], np.full(len(before), -1)
    for kind, pattern in enumerate(kinds):
        jump[(change == pattern).all(axis=1)] = kind
    first, last = records.offsets[:-1], records.offsets[1:] - 1
    cell, time, which = resets.within(records.times[first], records.times[last])
    keeps, adds = (own[:, columns(network, records.observed)] for own in resets[:2])
    unseen = np.ones(len(cell), dtype=bool)
    for event in np.flatnonzero(((keeps == 0) | (adds != 0)).any(axis=1)[which]):
        start, own = first[cell[event]], which[event]
        times = records.times[start + 1 : last[cell[event]] + 1]
        low, high = (start + np.searchsorted(times, time[event], s) for s in ("left", "right"))
        after = records.counts[low : high + 1] * keeps[own] + adds[own]
        shows = (after[:-1] == records.counts[low + 1 : high + 1]).all(axis=1)
        if len(faulty := low + 1 + np.flatnonzero(shows & change[low + 1 : high + 1].any(axis=1))):
            row = faulty[0]
            jump[row], unseen[event] = len(kinds) + own, False
        if unseen[event] and (after[-1] != records.counts[high]).any():
            counts = ", ".join(
                f"{n} = {x}" for n, x in zip(records.observed, after[-1], strict=True)
            )
            raise InputError(
                f"The network's event at time {time[event]:.12g} leads to {counts}, but no row at "
                f"that time shows it after {records.where(int(high))}. Add that row, or correct "
                "the event's time."
            )
    if (is_faulty := change.any(axis=1) & (jump < 0)).any():
        row = int(np.argmax(is_faulty))
        raise _unexplained(records, row, change[row], kinds)
    return jump, (cell[unseen], time[unseen], len(kinds) + which[unseen])


def _unexplained(records: Records, row: int, change: np.ndarray, kinds: np.ndarray) -> InputError:
    def describe(pattern: np.ndarray) -> str:
        pairs = zip(records.observed, pattern, strict=True)
        return " and ".join(f"{name} by {step:+d}" for name, step in pairs if step)

    message = f"No reaction changes {describe(change)}, as {records.where(row)} does. "
    if len(kinds):
        message += f"The reactions change {'; '.join(map(describe, kinds[:10]))}. "
    cell = int(records.cell_of(row))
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


def exact_offset(records: Records, name: str) -> int:
    """Return what is added to a column's exact readings, so that none is negative."""
    return -int(np.nanmin(records.readings[:, records.measured.index(name)], initial=0))


def _index_readings(records: Records) -> np.ndarray:
    index = records.table_index.copy()
    for column, name in enumerate(records.measured):
        if name not in records.noise:
            present = ~np.isnan(values := records.readings[:, column])
            index[present, column] = values[present] + exact_offset(records, name)
    index[records.offsets[:-1]] = -1  # a state that is given is the start
    return index
