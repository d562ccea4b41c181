"""Cut segments into steps in time, and bring the gradient of the steps back to the rates."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_srn.problem.augmentation.forcing import CLOCK
from pymc_srn.problem.augmentation.magnus import Clock, Steps, spread
from pymc_srn.solvers.ffsp.kernels.structures import Job, Segments
from pymc_srn.solvers.ffsp.kernels.workspace import ORDER
from pymc_srn.solvers.ffsp.truncation import Answer


class Cutter:
    """Some segments at one point, and the mesh of any laws that read the time."""

    def __init__(self, clock: Clock, segments: Segments, job: Job) -> None:
        self._clock, self.segments, self.job = clock, segments, job
        self.clock_column = job.rates.shape[2] - len(CLOCK)
        self._mesh = clock.mesh(job.rates, *self._spans) if clock else None
        self.is_complete = self._mesh is None or self._mesh.is_complete

    @cached_property
    def _run(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.segments.start)), np.diff(self.segments.offsets))

    @cached_property
    def _spans(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each segment's row of the rates, over their sets and epochs, and its start and end."""
        segments, (sets, epochs, _) = self.segments, self.job.rates.shape
        start, first = np.roll(segments.end, 1), segments.offsets[:-1]
        start[first] = segments.end[first] - segments.duration[first]
        return self._run % sets * epochs + segments.epoch[segments.context], start, segments.end

    def halves(self, density: float, split: int, nodes: int = 1) -> Steps:
        """Return the steps of the Magnus method, as `Clock.steps` does; else the segments."""
        segments, index = self.segments, np.arange(len(self._run))
        if self._mesh is None:
            rates, switch = np.zeros((len(index), 0)), np.full(len(index), -1)
            return Steps(index, index, segments.end, segments.duration, rates, switch)
        jumps, mesh = segments.jump >= 0, self._mesh.merged(nodes) if nodes > 1 else self._mesh
        return self._clock.steps(self.job.rates, mesh, *self._spans, jumps, density, split)

    def at(self, cuts: np.ndarray) -> Steps:
        """Return the fewest implicit steps, cut also at these rows plus 1j times a time."""
        # With one Euler step in a piece of the mesh, the estimate of the error falls short.
        steps = self.halves(1e-9, 1, ORDER // 2)
        steps = steps.joined() if self._clock else steps
        lasting = np.flatnonzero((steps.duration > 0) & (steps.switch < 0))
        ends = self.segments.row[steps.segment[lasting]] + 1j * steps.end[lasting]
        order = np.argsort(ends)  # by row first
        place = np.searchsorted(ends[order], cuts)
        cuts, step = cuts[place < len(order)], lasting[order[place[place < len(order)]]]
        share = 1 - (steps.end[step] - cuts.imag) / steps.duration[step]
        fits = (self.segments.row[steps.segment[step]] == cuts.real) & (
            abs(share - 0.5) < 0.5 - 1e-9
        )
        whole = np.arange(len(steps.end))
        marks = np.unique(np.append(step[fits] + 1j * share[fits], whole + 1j))
        return _divided(steps, marks.real.astype(np.int64), marks.imag)

    def split(self, steps: Steps, parts: np.ndarray) -> Steps:
        """Return each step in so many equal parts."""
        parts = np.where(steps.switch < 0, parts, 1)
        step, rank = spread(parts)
        return _divided(steps, step, (rank + 1) / parts[step])

    def cuts_of(self, steps: Steps) -> np.ndarray:
        """Return the cuts from which `at` makes these steps again."""
        return (self.segments.row[steps.segment] + 1j * steps.end)[steps.duration > 0]

    def begins(self, steps: Steps) -> np.ndarray:
        """Return the time at which each step begins if the clock runs during it, and else NaN."""
        runs = (steps.switch < 0) & bool(self._clock)
        return np.where(runs, steps.end - steps.duration, np.nan)

    def in_steps(self, steps: Steps) -> tuple[Segments, Job]:
        """Return the segments and the job. Under a clock each step has an epoch of its own."""
        old, job, context = self.segments, self.job, self.segments.context[steps.segment]
        updates = ["jump", "reading", "probe", "output"] + ["pooled"] * bool(len(old.pooled))
        segments = old.replace(
            offsets=np.append(0, steps.last[old.offsets[1:] - 1] + 1),
            duration=steps.duration,
            context=context,
            jumps=np.maximum(steps.at_ends(old.jumps), 1.0),
            row=old.row[steps.segment],
            end=steps.end,
            **{name: steps.at_ends(getattr(old, name)) for name in updates},
        )
        if not self._clock:
            return segments, job
        places = self._places(steps)
        values = np.zeros((len(job.rates), places[1].max() + 1, job.rates.shape[2]))
        values[places] = steps.rates
        segments = segments.replace(
            context=np.arange(len(context)),
            subspace=old.subspace[context],
            epoch=places[1],
            counts=old.counts[context],
        )
        return segments, job.replace(rates=values)

    def _places(self, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        """Return the set and the epoch that each step has in the rates of its job."""
        own = self._run[steps.segment] % len(self.job.rates)
        return own, np.arange(len(own)) - np.searchsorted(own, own)

    def pulled_back(self, answer: Answer, steps: Steps) -> Answer:
        """Return an answer on some steps whose gradient is by the rates that were asked for."""

        def to_rates() -> np.ndarray:
            rates, bar = self.job.rates, answer.gradient()[self._places(steps)]
            found = np.zeros((len(rates) * rates.shape[1], rates.shape[2]))
            np.add.at(found, self._spans[0][steps.segment], self._clock.pullback(steps, bar))
            return found.reshape(rates.shape)

        return replace(answer, to_rates=to_rates) if self._clock else answer


def _divided(steps: Steps, step: np.ndarray, share: np.ndarray) -> Steps:
    """Return parts of steps, given the step of each and the share of it that is past at its end."""
    before = np.where(np.diff(step, prepend=-1) > 0, 0.0, np.roll(share, 1))
    return Steps(
        segment=steps.segment[step],
        last=np.searchsorted(step, steps.last, side="right") - 1,
        end=steps.end[step] - (1 - share) * steps.duration[step],
        duration=(share - before) * steps.duration[step],
        rates=steps.rates[step],
        switch=steps.switch[step],
    )
