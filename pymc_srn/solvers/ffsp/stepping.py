"""Choose how a block that keeps all its species crosses time in one box.

Constant rates need no steps. Laws that read the time get Magnus steps, so short that halving them
changes little. Either gives way to implicit steps where those cost less.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_srn.compiled.structs import EMPTY
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.states.boxes import Box
from pymc_srn.solvers.ffsp.cutting import Cutter
from pymc_srn.solvers.ffsp.kernels.structures import Job, Segments
from pymc_srn.solvers.ffsp.lattice import Layout
from pymc_srn.solvers.ffsp.stiff import break_even, solve_implicitly
from pymc_srn.solvers.ffsp.truncation import Answer, Truncation
from pymc_srn.solvers.ffsp.widening import StateSpace

_FIRST_DENSITY, _MOST_DENSITY = 2.0, 2.0**16  # steps for each piece of the mesh
_MOST_STEPS = 2**19  # beyond those that the segments need anyway
_ROUNDING = 1e-13  # of the log-likelihood: a difference that shorter steps would not remove
_PLANNED_SHARE = 0.2  # of the error allowed, so that the planned cuts serve nearby rates too
_NO_CUTS = np.zeros(0, complex)


class SteppedSpace(StateSpace):
    """Chooses steps afresh at each point, or from the planned ones, but never from earlier ones."""

    def __init__(self, problem: Problem, block: Block, layout: Layout | None = None) -> None:
        super().__init__(problem, block, block.species, layout)
        self._clock, self._cuts = problem.clock(block), _NO_CUTS
        self._tried: dict[Segments, np.ndarray] = {}  # the cuts of each trial in its last box

    def fit(
        self,
        trials: Sequence[tuple[Segments, Job]],
        most: int | None = None,
        until: float = np.inf,
        first: Box | None = None,
    ) -> None:
        super().fit(trials, most, until, first)
        if self._tried:
            self._tried, self.work = {}, 0.0  # smaller boxes have left cuts that this one spares
            for segments, job in trials:
                job = job.replace(cotangent=segments.multiplicity)
                self.work += self.trial(self.root, segments, job, self.most_work).job.work[0]
        self._cuts, self._tried = np.concatenate([_NO_CUTS, *self._tried.values()]), {}

    def explicit_budget(self, segments: Segments) -> float:
        """Return the work within which `solve` is sure to take no implicit steps."""
        return min(self.budget, break_even(self.root, segments, 1))

    def is_stiff(self, answer: Answer, segments: Segments) -> bool:
        box, work = answer.truncation, answer.job.work[0]
        return bool(answer.job.implicit) or work > 10 * break_even(box, segments, box.band[1].max())

    def run(
        self, box: Truncation, segments: Segments, job: Job, budget: float, is_trial: bool = False
    ) -> Answer:
        cutter, bar = Cutter(self._clock, segments, job), break_even(box, segments, 1)
        answer = _explicitly(box, cutter, min(bar, budget), is_trial)
        # The guess of the steps may be far too high, so it rules them out only if they never paid.
        is_rival = bar < max(budget, answer.job.work[0]) or len(self._cuts)
        if answer.is_finished or not is_rival:
            return answer
        cuts = self._tried.get(segments, _NO_CUTS) if is_trial else self._cuts
        bar, share = break_even(box, segments, box.band[1].max()), _PLANNED_SHARE if is_trial else 1
        is_hopeful, answers = bar < np.inf, list[Answer]()
        # Neither cost is known beforehand, so the two ways take turns with ever more work.
        while True:
            allowed = min(bar, budget)
            if (answer := _explicitly(box, cutter, allowed, is_trial)).is_finished:
                return answer
            if found := is_hopeful and solve_implicitly(box, cutter, cuts, allowed, share):
                answers, cuts = [*answers, found[0]], found[1]
                if found[0].is_finished:
                    if is_trial:
                        self._tried[segments] = cuts
                    return found[0]
            if allowed == budget:
                return min([answer, *answers], key=lambda own: (own.is_cut_off, own.step_error))
            bar, is_hopeful = 4 * bar, bool(found)


def _explicitly(box: Truncation, cutter: Cutter, budget: float, is_trial: bool) -> Answer:
    if not box.layout.scheme.is_forced:
        return box.solve(cutter.segments, cutter.job, budget)
    job, density, best = cutter.job, _FIRST_DENSITY, None
    while True:
        steps = cutter.halves(density, 2)
        answer = box.solve(*cutter.in_steps(steps), budget)
        if answer.is_cut_off or answer.verdict or is_trial:
            return best if best and answer.is_cut_off else cutter.pulled_back(answer, steps)
        coarse, own = cutter.in_steps(cutter.halves(density, 1))
        own = own.replace(with_terms=False, in_logs=answer.in_logs)
        # The faces matter to a filtered law that was not judged, so both runs need the same.
        if not (job.outputs and len(job.cotangent)):
            own = own.replace(cotangent=EMPTY, judged=False)
        change = _change(answer, box.solve(coarse, own, budget))
        # The method is of the fourth order, so the error is a fifteenth of the change.
        excess = change / (15 * job.tol)
        error = np.inf if not cutter.is_complete else change if excess > 1 else 0.0
        best = replace(cutter.pulled_back(answer, steps), step_error=error)
        room = _MOST_STEPS / max(len(steps.segment) - 5 * len(cutter.segments.row), 1)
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
