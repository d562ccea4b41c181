"""Turn a timeline into the segments that one block needs, doing once what the rates leave alone."""

import numpy as np

from pymc_srn.compiled.structs import EMPTY
from pymc_srn.problem.states.boxes import row_keys
from pymc_srn.problem.timeline import Timeline, pooled
from pymc_srn.solvers.ffsp.kernels.structures import Segments
from pymc_srn.solvers.ffsp.lattice import Layout

_FEW_PROBES = 100  # do not repay the compilation of the kernel that pools them


def build_segments(
    layout: Layout,
    timeline: Timeline,
    start_of: np.ndarray,
    *,
    merge: bool = True,
    filtered: bool = False,
) -> Segments:
    """Make a run of each cell.

    With ``merge``, segments that this block cannot tell apart become one. Without it the segments
    are the timeline's, and the likelihood so far is right at each. With ``filtered``, every output
    has a probe too, so that the truncation error is also judged given the data up to it.
    """
    scheme, timeline = layout.scheme, layout.windows.with_passages(timeline, layout.scheme)
    context, contexts = _contexts(layout, timeline, start_of)
    jump, reading = scheme.own_kind[timeline.jump], timeline.reading[:, [*scheme.readings]]
    last = np.zeros(len(jump), dtype=bool)
    last[timeline.offsets[1:] - 1] = True
    blocking = last | (jump >= 0) | (context != np.roll(context, -1))
    blocking[timeline.offsets[:-1]] |= scheme.is_forced  # a stationary start needs its own clock
    jumps: np.ndarray
    kept, duration, jumps = np.arange(len(jump)), timeline.duration, np.ones(len(jump))
    in_order = scheme.species or scheme.readings or scheme.is_forced
    if merge and not in_order and (timeline.output < 0).all():
        # With one state the order is immaterial: only time and jumps in each context count.
        cell = np.cumsum(last) - last
        keys = row_keys(np.column_stack([cell, context, jump, last]))
        _, kept, group, sizes = np.unique(keys, True, True, True)
        order = np.argsort(kept)
        kept, duration = kept[order], np.bincount(group, duration)[order]
        jumps = sizes[order].astype(float)
    elif merge:
        kept = np.flatnonzero(blocking | (reading >= 0).any(axis=1) | (timeline.output >= 0))
        duration = np.add.reduceat(duration, np.append(0, kept[:-1] + 1))
        jumps = jumps[kept]

    probed = (last | (filtered & (timeline.output >= 0)))[kept]
    probe = np.where(probed, np.cumsum(probed) - 1, -1)
    ends = np.flatnonzero(last[kept])
    return Segments(
        offsets=np.append(0, ends + 1),
        start=layout.subspaces.laid(timeline, start_of),
        duration=np.ascontiguousarray(duration),
        context=context[kept],
        jump=jump[kept],
        jumps=jumps,
        reading=np.ascontiguousarray(reading[kept]),
        probe=probe,
        output=timeline.output[kept],
        multiplicity=np.ones(probed.sum()),
        end=timeline.end[kept],
        probe_of=probe[ends],
        row=timeline.row[kept],
        **contexts,
    )


def build_term_segments(layout: Layout, timeline: Timeline, start_of: np.ndarray) -> Segments:
    """Make a run of each cell, whose truncation is also judged just before every update.

    The likelihood so far can depend on states that later data rule out. Together, those earlier
    probes count for as much as one cell.
    """
    doubled = Timeline(2 * timeline.offsets, *(a.repeat(2, axis=0) for a in timeline[1:]))
    doubled.jump[::2], doubled.reading[::2], doubled.output[::2] = -1, -1, 0
    doubled.duration[1::2] = 0.0
    segments = build_segments(layout, doubled, start_of, merge=False, filtered=True)
    segments.multiplicity[:] = 1 / len(timeline.row)
    segments.multiplicity[segments.probe_of] = 1.0
    return segments


def build_population(layout: Layout, timeline: Timeline, start_of: np.ndarray) -> Segments:
    """Make one run for all cells, with a probe for each distinct reading at each time."""
    context, contexts = _contexts(layout, timeline, start_of)
    reading = timeline.reading[:, [*layout.scheme.readings]]
    kept, chosen, place = pooled(timeline, reading)
    probed, probe_of, cells = np.unique(place, return_inverse=True, return_counts=True)
    probe, nothing = np.full(len(kept), -1), np.full(len(kept), -1)
    probe[probed] = np.arange(len(probed))
    duration, is_read = np.diff(timeline.end[kept], prepend=timeline.end[0]), reading[kept] >= 0
    is_pooled = (probe >= 0) & (duration == 0) & (is_read.sum(axis=1) == 1)
    is_pooled &= is_read @ layout.scheme.kinetics.is_simple > 0
    column = np.where(is_pooled, is_read @ np.arange(is_read.shape[1]), -1)
    return Segments(
        offsets=np.array([0, len(kept)]),
        start=start_of[:1].copy(),
        duration=duration,
        pooled=column if is_pooled.sum() > _FEW_PROBES else EMPTY,
        context=context[kept],
        jump=layout.scheme.own_kind[timeline.jump[kept]],
        jumps=np.ones(len(kept)),
        reading=np.ascontiguousarray(reading[kept]),
        probe=probe,
        output=nothing,
        multiplicity=cells.astype(float),
        end=timeline.end[kept],
        probe_of=probe_of,
        row=timeline.row[kept],
        row_of=timeline.row[chosen],
        **contexts,
    )


def _contexts(
    layout: Layout, timeline: Timeline, start_of: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    subspace = layout.subspaces.along(timeline, start_of)
    counts = timeline.counts[:, layout.scheme.observed]
    keys = row_keys(np.column_stack([subspace, timeline.epoch, counts]))
    _, example, context = np.unique(keys, return_index=True, return_inverse=True)
    return context, {
        "subspace": subspace[example],
        "epoch": timeline.epoch[example],
        "counts": np.ascontiguousarray(counts[example], dtype=float),
    }
