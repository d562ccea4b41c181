"""Cut the exact solver's segments into steps in time, and bring a gradient back to the rates."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_srn.problem.augmentation.forcing import CLOCK
from pymc_srn.problem.augmentation.magnus import Clock, whole_steps
from pymc_srn.problem.augmentation.mesh import search
from pymc_srn.problem.augmentation.steps import Spans, Steps, in_steps, spread
from pymc_srn.solvers.ffsp.kernels.structures import Job, Segments
from pymc_srn.solvers.ffsp.kernels.workspace import ORDER
from pymc_srn.solvers.ffsp.truncation import Answer, Truncation

# A cut within this share of a step from either of its ends is taken to be that end.
_NEAR_END = 1e-9
# An implicit step reads the laws at its very end. Its clock is slow by this many roundings of the
# time, so that it does not read them beyond a switch that follows.
_ROUNDINGS = 4


class Cuts(NamedTuple):
    """Where implicit steps end, in a form that serves at any rates and for any chunk of cells."""

    row: np.ndarray  # (cut) the row of the records to which its segment leads
    time: np.ndarray  # (cut)

    @classmethod
    def join(cls, parts: Iterable[Cuts]) -> Cuts:
        """Return the cuts of all the parts."""
        return cls._make(map(np.concatenate, zip(NO_CUTS, *parts, strict=True)))


NO_CUTS = Cuts(np.zeros(0, np.int64), np.zeros(0))


class Cutter:
    """Some segments at one set of rates, and the mesh of any laws that read the time."""

    def __init__(self, clock: Clock, box: Truncation, segments: Segments, job: Job) -> None:
        self._clock, self.segments, self.job = clock, segments, job
        self.clock_column = job.rates.shape[2] - len(CLOCK)
        self.mesh = None
        if clock:
            ranges = _count_ranges(box) if clock.reads_counts else None
            self.mesh = clock.mesh(self._spans, ranges, for_gradient=True)

    @cached_property
    def _spans(self) -> Spans:
        return Spans.of(self.segments, self.segments.epoch[self.segments.context], self.job.rates)

    def magnus_steps(self, density: float, split: int) -> Steps:
        """Return the steps of the Magnus method, as `Clock.cut` does."""
        assert self.mesh is not None
        return self._clock.cut(self._spans, self.mesh, density, split)

    def implicit_steps(self, cuts: Cuts) -> Steps:
        """Return the fewest implicit steps that follow the laws, and end at these cuts too."""
        steps = self._fewest_steps()
        lasting = np.flatnonzero((steps.duration > 0) & (steps.crossing < 0))
        row = self.segments.row[steps.segment]
        lasting = lasting[np.lexsort((steps.end[lasting], row[lasting]))]
        place = search(row[lasting], steps.end[lasting], cuts.row, cuts.time, "left")
        is_found = place < len(lasting)
        step = lasting[place[is_found]]
        share = 1 - (steps.end[step] - cuts.time[is_found]) / steps.duration[step]
        is_inside = (row[step] == cuts.row[is_found]) & (abs(share - 0.5) < 0.5 - _NEAR_END)

        step = np.append(step[is_inside], np.arange(len(row)))
        share = np.append(share[is_inside], np.ones(len(row)))
        order = np.lexsort((share, step))
        step, share = step[order], share[order]
        is_distinct = (np.diff(step, prepend=-1) != 0) | (np.diff(share, prepend=-1) != 0)
        return _divided(steps, step[is_distinct], share[is_distinct])

    def _fewest_steps(self) -> Steps:
        if self.mesh is not None:
            # With one Euler step in a piece of the mesh, the estimate of the error falls short.
            mesh = self.mesh.merged(ORDER // 2)
            return whole_steps(self._clock.cut(self._spans, mesh, density=0.0))
        count, no_rates = len(self.segments.end), np.zeros((len(self.segments.end), 0))
        return Steps(
            spans=self._spans,
            segment=np.arange(count),
            end=self.segments.end,
            duration=self.segments.duration,
            rates=no_rates,
            is_varying=np.zeros(count, bool),
            crossing=np.full(count, -1),
            weight_gradient=no_rates[:0],
        )

    def cuts_of(self, steps: Steps) -> Cuts:
        """Return the cuts from which `implicit_steps` makes these steps again."""
        lasts = steps.duration > 0
        return Cuts(self.segments.row[steps.segment[lasts]], steps.end[lasts])

    def problem_in(self, steps: Steps) -> tuple[Segments, Job]:
        """Return the steps as segments, and their job. Under a clock each has its own context."""
        old, updates = self.segments, ["jump", "reading", "probe", "output"]
        if len(old.pooled):
            updates.append("pooled")
        fields = in_steps(old, steps, throughout=("row", "context"), at_end=updates)
        fields["jumps"] = np.maximum(steps.at_ends(old.jumps), 1.0)
        if not self._clock:
            return old.replace(**fields | {"epoch": old.epoch}), self.job
        context, fields["context"] = fields["context"], np.arange(len(steps.end))
        segments = old.replace(**fields, subspace=old.subspace[context], counts=old.counts[context])
        return segments, self.job.replace(rates=steps.table())

    def pulled_back(self, answer: Answer, steps: Steps) -> Answer:
        """Return an answer on some steps whose gradient is by the rates that were asked for."""
        if not self._clock:
            return answer
        return replace(answer, to_rates=lambda: steps.pullback(answer.gradient()))


def split_steps(steps: Steps, parts: np.ndarray) -> Steps:
    """Cut each implicit step into so many equal parts, unless it crosses a switch."""
    parts = np.where(steps.crossing < 0, parts, 1)
    step, rank = spread(parts)
    return _divided(steps, step, (rank + 1) / parts[step])


def clock_starts(steps: Steps) -> np.ndarray:
    """Return the time from which the clock runs in each implicit step, or NaN where it stands."""
    start = steps.end - steps.duration
    delay = _ROUNDINGS * np.spacing(np.maximum(np.abs(start), np.abs(steps.end)))
    return np.where(steps.is_varying, start - np.minimum(delay, steps.duration / ORDER / 2), np.nan)


def _divided(steps: Steps, step: np.ndarray, share: np.ndarray) -> Steps:
    """Return parts of steps, given the step of each and the share of it that is past at its end."""
    before = np.where(np.diff(step, prepend=-1) > 0, 0.0, np.roll(share, 1))
    whole = steps.duration[step]
    return steps.take(step, steps.end[step] - (1 - share) * whole, (share - before) * whole)


def _count_ranges(box: Truncation) -> dict[str, tuple[float, float]]:
    counts = box.lattice.counts
    ranges = zip(counts.min(axis=0).tolist(), counts.max(axis=0).tolist(), strict=True)
    return dict(zip(box.layout.scheme.species, ranges, strict=True))
