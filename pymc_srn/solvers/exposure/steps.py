"""Turn a timeline into a string of steps: gaps between exposures, frames, and doses or resets."""

from typing import NamedTuple

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.observations.checks import distinct_rows
from pymc_srn.observations.increments import leeway
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.timeline import Timeline, cells_of, cut, jump_kinds
from pymc_srn.rounding import extent_of

START, GAP, FRAME, MAP = range(4)


class Steps(NamedTuple):
    """The steps of every cell in turn. A cell's first is its start."""

    offsets: np.ndarray  # (cell + 1)
    kind: np.ndarray  # (step)
    cell: np.ndarray  # (step)
    epoch: np.ndarray  # (step)
    duration: np.ndarray  # (step) equal wherever only rounding sets two apart
    map: np.ndarray  # (step) of a dose or reset, in `Resets`
    row: np.ndarray  # (step) of the records
    reading: np.ndarray  # (frame, column) a row of the noise table, or -1
    output_step: np.ndarray  # (output) the step that it follows, or the frame that it lies within
    output_share: np.ndarray  # (output) the share of that frame that has passed, or 1

    def distinct(self, kind: int, is_shared: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return a step for each different generator and duration, and which each step has."""
        own = np.flatnonzero(self.kind == kind)
        keys = np.column_stack(
            [self.cell[own] * (not is_shared), self.epoch[own], self.duration[own]]
        )
        index = distinct_rows(keys)[1]
        return own[np.unique(index, return_index=True)[1]], index


class _Frames(NamedTuple):
    """The segments that each exposure covers."""

    read: np.ndarray  # (frame) the segment that ends in its readings
    exposure: np.ndarray  # (frame)
    begin: np.ndarray  # (frame) a time
    last: np.ndarray  # (frame) its last segment
    of_segment: np.ndarray  # (segment) the next frame to end
    is_exposed: np.ndarray  # (segment) within an exposure
    is_inner: np.ndarray  # (segment) that, and not the last of it


def steps_of(problem: Problem, timeline: Timeline, columns: list[int]) -> Steps:
    """Return the steps of some cells, for a block that has these columns of readings."""
    timeline = _with_beginnings(problem, timeline, columns)
    frames = _frames(problem, timeline, columns)
    _refuse_changes_within(problem, timeline, frames)
    end, duration = timeline.end, timeline.duration

    # Each segment can have one step of each kind, in this order.
    has, instants = np.zeros((len(end), 4), dtype=bool), frames.last[frames.exposure == 0]
    has[timeline.offsets[:-1], START] = True
    has[:, GAP] = (duration > 0) & ~frames.is_exposed
    has[instants, GAP] = duration[instants] > 0
    has[frames.last, FRAME] = True
    has[:, MAP] = timeline.jump >= 0
    segment, kind = np.nonzero(has)
    lengths, rows = np.where(kind == GAP, duration[segment], 0.0), timeline.row[segment]
    lengths[kind == FRAME], rows[kind == FRAME] = frames.exposure, timeline.row[frames.read]

    # An output follows the last step of its segment, unless it lies within a frame.
    outputs, step_after = np.flatnonzero(timeline.output >= 0), np.cumsum(has.sum(axis=1)) - 1
    output_step, share = step_after[outputs], np.ones(len(outputs))
    inner = frames.is_inner[outputs]
    around = frames.of_segment[outputs[inner]]
    output_step[inner] = np.flatnonzero(kind == FRAME)[around]
    passed = end[outputs[inner]] - frames.begin[around]
    share[inner] = (passed / frames.exposure[around]).clip(0, 1 - 1e-12)
    return Steps(
        offsets=np.append(np.flatnonzero(kind == START), len(kind)),
        kind=kind,
        cell=cells_of(timeline)[segment],
        epoch=timeline.epoch[segment],
        duration=_without_rounding(lengths, extent_of(end)),
        map=timeline.jump[segment] - len(jump_kinds(problem.network, ())[0]),
        row=rows,
        reading=timeline.reading[frames.read][:, columns],
        output_step=output_step,
        output_share=share,
    )


def _frames(problem: Problem, timeline: Timeline, columns: list[int]) -> _Frames:
    read, exposure, begin = _exposures(problem, timeline, columns)
    cell, segments = cells_of(timeline), np.arange(len(timeline.end))
    keys = cell + 1j * timeline.end  # Complex numbers sort by their real parts first.
    slack = np.minimum(leeway(timeline.end[read], exposure), exposure / 2)
    last = np.where(exposure > 0, np.searchsorted(keys, keys[read], "left"), read)
    after_begin = np.searchsorted(keys, cell[read] + 1j * (begin + slack), "right")
    first = np.where(exposure > 0, np.minimum(after_begin, last), read)

    begun, ended = np.searchsorted(first, segments, "right"), np.searchsorted(last, segments)
    is_exposed = begun > ended
    is_inner = is_exposed & ~np.isin(segments, last)
    of_segment = ended.clip(max=max(len(last) - 1, 0))
    return _Frames(read, exposure, begin, last, of_segment, is_exposed, is_inner)


def _refuse_changes_within(problem: Problem, timeline: Timeline, frames: _Frames) -> None:
    inner = np.flatnonzero(frames.is_inner)
    around = frames.of_segment[inner]
    is_changed = timeline.epoch[inner] != timeline.epoch[frames.last[around]]
    if (is_faulty := is_changed | (timeline.jump[inner] >= 0)).any():
        segment, frame = inner[is_faulty][0], around[is_faulty][0]
        place = problem.records.where(int(timeline.row[frames.read[frame]]))
        raise InputError(
            f"A dose, a reset, a transfer or a change of rate at time {timeline.end[segment]:.9g} "
            f"falls within the exposure of {place}. Make that reading NaN, or move the change to "
            "the start or the end of the exposure; for a transfer at its end, write 'after'."
        )


def _exposures(
    problem: Problem, timeline: Timeline, columns: list[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the segments that end in readings, their exposures, and when those begin."""
    read = np.flatnonzero((timeline.reading[:, columns] >= 0).any(axis=1))
    exposure = problem.records.exposures[timeline.row[read]]
    return read, exposure, timeline.end[read] - exposure


def _with_beginnings(problem: Problem, timeline: Timeline, columns: list[int]) -> Timeline:
    """Cut the segments in which an exposure begins."""
    read, exposure, begin = _exposures(problem, timeline, columns)
    cell, slack = cells_of(timeline), leeway(timeline.end[read], exposure)
    before = (
        np.searchsorted(cell + 1j * timeline.end, cell[read] + 1j * (begin + slack), "right") - 1
    )
    is_new = (timeline.end[before] < begin - slack) & (cell[before] == cell[read])
    owner = cell[read][is_new]
    place = np.arange(len(owner)) - np.searchsorted(owner, owner)
    times = np.full((len(timeline.offsets) - 1, place.max(initial=0) + 1), np.inf)
    times[owner, place] = begin[is_new]
    return cut(timeline, times)


def _without_rounding(durations: np.ndarray, extent: float) -> np.ndarray:
    """Give one value to the durations that differ by the rounding of the times."""
    ticks = np.round(durations / (1e-14 * max(extent, 1e-290)))
    _, examples, index = np.unique(ticks, return_index=True, return_inverse=True)
    return durations[examples][index]
