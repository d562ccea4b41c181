"""Turn a timeline into the segments that one block needs, doing once what the rates leave alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_srn.filtering.lattice import Layout
from pymc_srn.filtering.timeline import Timeline
from pymc_srn.kernels.memory import Parcel
from pymc_srn.kernels.structures import Track
from pymc_srn.simulation.states import row_keys


@dataclass(frozen=True, eq=False)
class Route:
    """A track, with the way back from its probes and segments to cells and rows."""

    track: Track
    parcel: Parcel
    probe_of: np.ndarray  # (cell) the probe that gives its likelihood
    row: np.ndarray  # (segment) the row of the records to blame if it fails
    row_of: np.ndarray | None = None  # (cell) its one reading, where cells share a run

    @property
    def sheets(self) -> np.ndarray:
        """The sheet of each segment."""
        return self.track.sheet[self.track.context]


def select(timeline: Timeline, cells: range) -> Timeline:
    """Return the timeline of consecutive cells."""
    offsets = timeline.offsets[cells.start : cells.stop + 1]
    return Timeline(offsets - offsets[0], *(a[offsets[0] : offsets[-1]] for a in timeline[1:]))


def build_route(
    layout: Layout,
    timeline: Timeline,
    start_of: np.ndarray,
    *,
    merge: bool = True,
    filtered: bool = False,
) -> Route:
    """Make a run of each cell.

    With ``merge``, segments that this block cannot tell apart become one. Without it the segments
    are the timeline's, and the likelihood so far is right at each. With ``filtered``, every output
    has a probe too, so that the truncation error is also judged given the data up to it.
    """
    scheme = layout.scheme
    context, contexts = _contexts(layout, timeline, start_of)
    jump, reading = scheme.own_kind[timeline.jump], timeline.reading[:, scheme.measured]
    last = np.zeros(len(jump), dtype=bool)
    last[timeline.offsets[1:] - 1] = True
    blocking = last | (jump >= 0) | (context != np.roll(context, -1))
    repeats: np.ndarray
    kept, duration, repeats = np.arange(len(jump)), timeline.duration, np.ones(len(jump))
    if merge and not scheme.species and (timeline.output < 0).all():
        # With one state the order is immaterial: only time and jumps in each context count.
        cell = np.cumsum(last) - last
        keys = row_keys(np.column_stack([cell, context, jump, last]))
        _, kept, group, sizes = np.unique(keys, True, True, True)
        order = np.argsort(kept)
        kept, duration, repeats = (
            kept[order],
            np.bincount(group, duration)[order],
            sizes[order].astype(float),
        )
    elif merge:
        kept = np.flatnonzero(blocking | (reading >= 0).any(axis=1) | (timeline.output >= 0))
        duration = np.add.reduceat(duration, np.append(0, kept[:-1] + 1))
        repeats = repeats[kept]

    probed = (last | (filtered & (timeline.output >= 0)))[kept]
    probe = np.where(probed, np.cumsum(probed) - 1, -1)
    ends = np.flatnonzero(last[kept])
    track = Track(
        offsets=np.append(0, ends + 1),
        start=np.ascontiguousarray(start_of),
        duration=np.ascontiguousarray(duration),
        context=context[kept],
        jump=jump[kept],
        repeats=repeats,
        reading=np.ascontiguousarray(reading[kept]),
        probe=probe,
        output=timeline.output[kept],
        multiplicity=np.ones(probed.sum()),
        **contexts,
    )
    return Route(track, Parcel(track), probe[ends], timeline.row[kept])


def build_terms_route(layout: Layout, timeline: Timeline, start_of: np.ndarray) -> Route:
    """Make a run of each cell, whose truncation is also judged just before every update.

    The likelihood so far can depend on states that later data rule out. Together, those earlier
    probes count for as much as one cell.
    """
    doubled = Timeline(2 * timeline.offsets, *(a.repeat(2, axis=0) for a in timeline[1:]))
    doubled.jump[::2], doubled.reading[::2], doubled.output[::2] = -1, -1, 0
    doubled.duration[1::2] = 0.0
    route = build_route(layout, doubled, start_of, merge=False, filtered=True)
    route.track.multiplicity[:] = 1 / len(timeline.row)
    route.track.multiplicity[route.probe_of] = 1.0
    return route


def is_population(timeline: Timeline) -> bool:
    """Say whether the cells start together, are not watched, and are each read at most once."""
    first = timeline.offsets[:-1]
    reads = np.add.reduceat((timeline.reading >= 0).any(axis=1).astype(int), first)
    unwatched = timeline.counts.shape[1] == 0
    return bool(
        len(first) > 1 and unwatched and reads.max() <= 1 and np.ptp(timeline.end[first]) == 0
    )


def build_population(layout: Layout, timeline: Timeline, start_of: np.ndarray) -> Route:
    """Make one run for all cells, with a probe for each distinct reading at each time."""
    context, contexts = _contexts(layout, timeline, start_of)
    reading = timeline.reading[:, layout.scheme.measured]
    chosen = timeline.offsets[1:] - 1
    read = np.flatnonzero((reading >= 0).any(axis=1))
    chosen[np.searchsorted(timeline.offsets, read, side="right") - 1] = read
    moment = np.unique(timeline.end, return_inverse=True)[1]
    rows = np.column_stack([moment, reading])
    _, kept, segment_of = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    probed, probe_of, cells = np.unique(segment_of[chosen], return_inverse=True, return_counts=True)
    probe, nothing = np.full(len(kept), -1), np.full(len(kept), -1)
    probe[probed] = np.arange(len(probed))
    track = Track(
        offsets=np.array([0, len(kept)]),
        start=start_of[:1].copy(),
        duration=np.diff(timeline.end[kept], prepend=timeline.end[0]),
        context=context[kept],
        jump=nothing,
        repeats=np.ones(len(kept)),
        reading=np.ascontiguousarray(reading[kept]),
        probe=probe,
        output=nothing,
        multiplicity=cells.astype(float),
        **contexts,
    )
    return Route(track, Parcel(track), probe_of, timeline.row[kept], timeline.row[chosen])


def _contexts(
    layout: Layout, timeline: Timeline, start_of: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    sheet, counts = (
        layout.sheets.along(timeline, start_of),
        timeline.counts[:, layout.scheme.observed],
    )
    keys = row_keys(np.column_stack([sheet, timeline.epoch, counts]))
    _, example, context = np.unique(keys, return_index=True, return_inverse=True)
    return context, {
        "sheet": sheet[example],
        "epoch": timeline.epoch[example],
        "counts": np.ascontiguousarray(counts[example], dtype=float),
    }
