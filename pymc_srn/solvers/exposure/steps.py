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


def steps_of(problem: Problem, timeline: Timeline, columns: list[int]) -> Steps:
    """Return the steps of some cells, for a block that has these columns of readings."""
    timeline = _with_beginnings(problem, timeline, columns)
    read, exposure, begin = _exposures(problem, timeline, columns)
    cell, end, duration = cells_of(timeline), timeline.end, timeline.duration

    # Complex numbers sort by their real parts first.
    keys, slack = cell + 1j * end, np.minimum(leeway(end[read], exposure), exposure / 2)
    first = np.minimum(np.searchsorted(keys, cell[read] + 1j * (begin + slack), "right"), read)
    last = np.where(exposure > 0, np.searchsorted(keys, keys[read], "left"), read)
    first = np.where(exposure > 0, np.minimum(first, last), read)
    is_exposed = np.cumsum(np.bincount(first, minlength=len(end) + 1)[:-1]) > np.cumsum(
        np.bincount(last + 1, minlength=len(end) + 1)[:-1]
    )
    frame_of = np.searchsorted(last, np.arange(len(end))).clip(max=max(len(last) - 1, 0))
    is_inner = is_exposed & ~np.isin(np.arange(len(end)), last)
    is_changed = timeline.epoch != timeline.epoch[last[frame_of]] if len(last) else is_inner
    for segment in np.flatnonzero(is_inner & ((timeline.jump >= 0) | is_changed))[:1]:
        place = problem.records.where(int(timeline.row[read[frame_of[segment]]]))
        raise InputError(
            f"A dose, a reset, a transfer or a change of rate at time {end[segment]:.9g} falls "
            f"within the exposure of {place}. Make that reading NaN, or move the change to the "
            "start or the end of the exposure; for a transfer at its end, write 'after'."
        )

    # Each segment can have one step of each kind, in this order.
    has = np.zeros((len(end), 4), dtype=bool)
    has[timeline.offsets[:-1], START], has[last, FRAME] = True, True
    has[:, GAP] = (duration > 0) & ~is_exposed
    has[last[exposure == 0], GAP] = duration[last[exposure == 0]] > 0
    has[:, MAP] = timeline.jump >= 0
    segment, kind = np.nonzero(has)
    lengths, rows = np.where(kind == GAP, duration[segment], 0.0), timeline.row[segment]
    lengths[kind == FRAME], rows[kind == FRAME] = exposure, timeline.row[read]
    outputs, step_after = np.flatnonzero(timeline.output >= 0), np.cumsum(has.sum(axis=1)) - 1
    inner = is_inner[outputs]
    output_step, share = step_after[outputs], np.ones(len(outputs))
    frames = frame_of[outputs[inner]]
    output_step[inner] = np.flatnonzero(kind == FRAME)[frames]
    share[inner] = ((end[outputs[inner]] - begin[frames]) / exposure[frames]).clip(0, 1 - 1e-12)
    return Steps(
        offsets=np.append(np.flatnonzero(kind == START), len(kind)),
        kind=kind,
        cell=cell[segment],
        epoch=timeline.epoch[segment],
        duration=_without_rounding(lengths, extent_of(end)),
        map=timeline.jump[segment] - len(jump_kinds(problem.network, ())[0]),
        row=rows,
        reading=timeline.reading[read][:, columns],
        output_step=output_step,
        output_share=share,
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
