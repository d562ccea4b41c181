"""Fit boxes that move with the data, by following the filter from one window to the next."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pymc_srn.problem.blocks import Block
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import FINE, UNREACHED
from pymc_srn.problem.solver import TooLarge
from pymc_srn.problem.states.boxes import Box, Growth
from pymc_srn.problem.timeline import Timeline
from pymc_srn.solvers.ffsp.kernels.structures import Job, Segments
from pymc_srn.solvers.ffsp.kinetics import Scheme
from pymc_srn.solvers.ffsp.lattice import Layout
from pymc_srn.solvers.ffsp.segments import build_segments
from pymc_srn.solvers.ffsp.starts import PassedStart
from pymc_srn.solvers.ffsp.stepping import SteppedSpace
from pymc_srn.solvers.ffsp.subspaces import Subspaces
from pymc_srn.solvers.ffsp.truncation import Answer
from pymc_srn.solvers.ffsp.widening import Outgrown, StateSpace, TooMuchWork
from pymc_srn.solvers.ffsp.windows import Windows

_SMALL = 500  # states. A box of so few need not move; for a single evaluation, ten times as many.
_MARGIN = 2  # counts on each side of those that a window's first box must hold
_WORTH = 2.0  # Moving boxes widen more often, so they must need so many times fewer states.


def fitted_space(
    problem: Problem,
    block: Block,
    trials_in: Callable[[Layout], Sequence[tuple[Segments, Job]]],
    most: int | None,
    most_work: float,
) -> SteppedSpace:
    """Return a block's boxes: one for all times, or one for each window if that costs less."""
    fixed = SteppedSpace(problem, block)
    fixed.most_work, trials = most_work, trials_in(fixed.layout)
    with suppress(Outgrown):
        fixed.fit(trials, most, _SMALL * (10 if problem.options.once else 1))
        return fixed
    scheme = Scheme.build(problem, block, block.species, windows=True)
    if windows := Windows.cut(problem, scheme):
        moving = SteppedSpace(problem, block, Layout.build(problem, scheme, windows))
        moving.most_work = most_work
        if followed := _follow(problem, moving, moving.limit(most)):
            boxes, states = followed
            with suppress(TooLarge):
                fixed.fit(trials, most, _WORTH * states)
                return fixed
            moving.fit(trials_in(moving.layout), most, first=Box.side_by_side(boxes))
            return moving
    fixed.fit(trials, most)
    return fixed


def _follow(problem: Problem, space: StateSpace, limit: int) -> tuple[list[Box], float] | None:
    """Return the boxes and their mean size over time, or None if the filter cannot be followed.

    It raises `TooLarge` if a window needs more than ``limit`` states.
    """
    layout, boxes = space.layout, dict[int, Box]()
    windows, scheme = layout.windows, layout.scheme
    timeline = windows.with_passages(problem.timeline, scheme)
    window_of = windows.of_row[timeline.row]
    bounds = np.flatnonzero(np.diff(window_of, prepend=-1, append=-1))
    rates, tol = problem.request.rates, problem.options.tol / (4 * len(windows.box))
    starts, spent, sizes = layout.starts, 0.0, []
    for window, (first, last) in enumerate(pairwise(bounds.tolist())):
        cell = int(np.searchsorted(timeline.offsets, first, side="right")) - 1
        start_of = problem.start_of[[cell]] * (windows.box[window] == 0)
        starts = starts if windows.box[window] else layout.starts
        piece, alone = _piece(timeline, first, last), windows.alone(window)
        own = replace(layout, starts=starts, windows=alone)
        own = replace(own, subspaces=Subspaces(own.scheme, starts, alone, piece, start_of))
        job = Job(rates[[cell % len(rates)]], problem.noise_table, tol, outputs=1)
        allowed = min(space.most_work - spent, 4 * space.most_work * (last - first) / bounds[-1])
        segments = build_segments(own, piece, start_of)
        with suppress(TooMuchWork):
            if answer := _widened(space, own, segments, job, limit, allowed):
                box, spent = answer.truncation.box, spent + answer.job.work[0]
                boxes[windows.box[window]] = box.joined(boxes.get(windows.box[window], box))
                starts = _passed_on(answer, tol)
                sizes.append(answer.truncation.size)
                continue
        return None
    mean = np.average(sizes, weights=np.bincount(window_of, timeline.duration) + 1e-300)
    return [boxes[index] for index in range(windows.boxes)], mean


def _piece(timeline: Timeline, first: int, last: int) -> Timeline:
    """Return a window's segments, with an output in place of the last, which takes no time."""
    piece = Timeline(np.array([0, last - first]), *(a[first:last].copy() for a in timeline[1:]))
    piece.jump[-1], piece.output[-1] = -1, 0
    return piece


def _widened(
    space: StateSpace, layout: Layout, segments: Segments, job: Job, limit: int, allowed: float
) -> Answer | None:
    """Solve one window in a box that is wide enough, or return None if the filter is lost."""
    job, caps = job.replace(cotangent=segments.multiplicity), space.caps
    growth = Growth(job.tol, caps)
    box = Box.around(np.minimum(_needed(layout), caps), _MARGIN, caps)
    while current := space.truncation(box, limit, layout):
        answer = space.trial(current, segments, job, allowed)
        if (outcome := answer.job.outcome[0, 0]) == UNREACHED:
            wider = space.doubled(current)
            growth.forget()
        else:
            wider = growth.widened(box, answer.job.errors)
        if outcome > UNREACHED or wider == box:
            return answer if outcome == FINE else None
        box = wider
    if growth.errors is None:  # the data were never reached, but one fixed box may find a way
        return None
    raise TooLarge(space.too_many(limit))


def _needed(layout: Layout) -> np.ndarray:
    """Return counts that a window's box must hold: those at its start, and any read at its end."""
    scheme, end = layout.scheme, layout.starts.extremes[0].copy()
    for reading, value in zip(scheme.readings.values(), layout.windows.exact[0], strict=True):
        if value >= 0 and (name := getattr(reading.value, "name", "")) in scheme.species:
            end[scheme.species.index(name)] = value
    return np.vstack([layout.starts.extremes, end])


def _passed_on(answer: Answer, tol: float) -> PassedStart:
    """Return the filter at the end of a window, without the states that hold next to nothing."""
    layout, pmf = answer.truncation.layout, answer.job.filtered[0]
    order = np.argsort(pmf)
    held = order[np.cumsum(pmf[order]) > 0.1 * tol]
    states = answer.truncation.lattice.first[answer.segments.subspaces[-1]] + held
    counts = answer.truncation.lattice.counts[states].astype(np.int64)
    counts = counts * layout.scheme.keeps[-1] + layout.scheme.steps[-1]
    return PassedStart(layout.starts.totals, counts, np.log(pmf[held]))
