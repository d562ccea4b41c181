"""Solve a block whose laws read the time, in steps so short that halving them changes little."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pymc_srn.augmentation.magnus import Clock, Mesh, Steps
from pymc_srn.compiled.structs import EMPTY
from pymc_srn.ffsp.kernels.structures import Job, Segments
from pymc_srn.ffsp.truncation import Answer
from pymc_srn.ffsp.widening import StateSpace
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import TOO_COSTLY

_FIRST_DENSITY, _MOST_DENSITY = 2.0, 2.0**16  # steps for each piece of the mesh
_MOST_STEPS = 2**19  # beyond those that the segments need anyway
_ROUNDING = 1e-13  # of the log-likelihood: a difference that shorter steps would not remove


def state_space(problem: Problem, block: Block) -> StateSpace:
    """Return the boxes, and if need be the steps in time, for all the species of a block."""
    clock = problem.clock(block)
    return (
        ForcedSpace(problem, block, clock) if clock else StateSpace(problem, block, block.species)
    )


class ForcedSpace(StateSpace):
    """Chooses the steps afresh at each point, so that no result depends on an earlier one."""

    def __init__(self, problem: Problem, block: Block, clock: Clock) -> None:
        super().__init__(problem, block, block.species)
        self._clock = clock

    def fit(self, trials: Sequence[tuple[Segments, Job]], most: int | None = None) -> None:
        cuts = [_Cutter(self._clock, *trial).cut(_FIRST_DENSITY, 2) for trial in trials]
        super().fit([cut[:2] for cut in cuts], most)

    def solve(self, segments: Segments, job: Job) -> Answer:
        cutter, density, best = _Cutter(self._clock, segments, job), _FIRST_DENSITY, None
        while True:
            fine, own, steps = cutter.cut(density, 2)
            answer = super().solve(fine, own)
            if best and (answer.job.outcome[:, 0] == TOO_COSTLY).any():
                return best
            coarse, own, _ = cutter.cut(density, 1)
            own = own.replace(judged=answer.job.judged, with_terms=False, in_logs=answer.in_logs)
            # The faces matter to a filtered law that was not judged, so both runs need the same.
            if not (job.outputs and len(job.cotangent)):
                own = own.replace(cotangent=EMPTY, judged=False)
            change = _change(answer, answer.truncation.solve(coarse, own, self.budget))
            # The method is of the fourth order, so the error is a fifteenth of the change.
            excess = change / (15 * job.tol)
            error = np.inf if not cutter.mesh.is_complete else change if excess > 1 else 0.0
            best = replace(answer, step_error=error, to_rates=cutter.pullback(answer, steps))
            room = _MOST_STEPS / max(len(steps.segment) - 5 * len(segments.row), 1)
            if not 1 < excess < np.inf or room < 2 or density >= _MOST_DENSITY:
                return best
            density *= min(max(1.25 * excess**0.25, 2.0), 32.0, room)


def _change(fine: Answer, coarse: Answer) -> float:
    """Return how much the log-likelihood, or any hidden law, differs between two answers."""
    possible, weights = fine.job.outcome[:, 0] == 0, fine.segments.multiplicity
    first, second = fine.job.loglik[possible], coarse.job.loglik[possible]
    gaps = np.minimum(np.abs(first - second) - _ROUNDING * np.abs(first), 1e3).clip(0)
    laws = np.abs(fine.job.filtered - coarse.job.filtered).sum(axis=1).max(initial=0.0)
    if len(fine.job.smoothed) and len(coarse.job.smoothed):
        smoothed = [
            x / x.sum(axis=1, keepdims=True).clip(1e-300)
            for x in (fine.job.smoothed, coarse.job.smoothed)
        ]
        laws = max(laws, np.abs(smoothed[0] - smoothed[1]).sum(axis=1).max())
    return max(float(weights[possible] @ gaps), laws if possible.all() else 0.0)


class _Cutter:
    """Some segments at one point, and the mesh by which to cut them."""

    def __init__(self, clock: Clock, segments: Segments, job: Job) -> None:
        self._clock, self._segments, self._job = clock, segments, job
        self._run = np.repeat(np.arange(len(segments.start)), np.diff(segments.offsets))
        sets, epochs, _ = job.rates.shape
        self._row = self._run % sets * epochs + segments.epoch[segments.context]
        start = np.roll(segments.end, 1)
        first = segments.offsets[:-1]
        start[first] = segments.end[first] - segments.duration[first]
        self._spans = self._row, start, segments.end
        self.mesh: Mesh = clock.mesh(job.rates, *self._spans)

    def cut(self, density: float, split: int) -> tuple[Segments, Job, Steps]:
        rates, jumps = self._job.rates, self._segments.jump >= 0
        steps = self._clock.steps(rates, self.mesh, *self._spans, jumps, density, split)
        places = self._places(steps)
        values = np.zeros((len(rates), places[1].max() + 1, rates.shape[2]))
        values[places] = steps.rates
        return in_steps(self._segments, steps, places[1]), self._job.replace(rates=values), steps

    def _places(self, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        """Return the set and the epoch that each step has in the rates of its job."""
        own = self._run[steps.segment] % len(self._job.rates)
        return own, np.arange(len(own)) - np.searchsorted(own, own)

    def pullback(self, answer: Answer, steps: Steps) -> Callable[[], np.ndarray]:
        def to_rates() -> np.ndarray:
            rates, bar = self._job.rates, answer.gradient()[self._places(steps)]
            found = np.zeros((len(rates) * rates.shape[1], rates.shape[2]))
            np.add.at(found, self._row[steps.segment], self._clock.pullback(steps, bar))
            return found.reshape(rates.shape)

        return to_rates


def in_steps(segments: Segments, steps: Steps, epoch: np.ndarray) -> Segments:
    """Return segments that are cut into steps, each with a context and an epoch of its own."""
    context = segments.context[steps.segment]
    return segments.replace(
        offsets=np.append(0, steps.last[segments.offsets[1:] - 1] + 1),
        duration=steps.duration,
        context=np.arange(len(context)),
        jumps=np.ones(len(context)),
        subspace=segments.subspace[context],
        epoch=epoch,
        counts=segments.counts[context],
        row=segments.row[steps.segment],
        end=steps.end,
        **{n: steps.at_ends(getattr(segments, n)) for n in ("jump", "reading", "probe", "output")},
    )
