"""Choose how a block that keeps all its species crosses time in one box.

Constant rates need no steps. Laws that read the time get Magnus steps, so short that halving them
changes little. Either gives way to implicit steps where those cost less.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_srn.compiled.structs import EMPTY
from pymc_srn.problem.augmentation.curves import TooManyChanges
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.states.boxes import Box
from pymc_srn.solvers.ffsp.cutting import NO_CUTS, Cuts, Cutter
from pymc_srn.solvers.ffsp.kernels.structures import Job, Segments
from pymc_srn.solvers.ffsp.lattice import Layout
from pymc_srn.solvers.ffsp.stiff import break_even, solve_implicitly
from pymc_srn.solvers.ffsp.truncation import Answer, Truncation
from pymc_srn.solvers.ffsp.widening import StateSpace, TooMuchWork

# The steps for each piece of the mesh at first, before they are halved to measure their error.
_FIRST_DENSITY = 2.0
# And at the most, which ends a refinement that does not converge.
_MOST_DENSITY = 2.0**16
# One round multiplies the steps by at least this factor, so that there are few rounds,
_LEAST_GROWTH = 2.0
# and by at most this one, since an error that is far too large says little of the right number.
_MOST_GROWTH = 32.0
# It takes this many times the steps that should just be enough.
_MARGIN = 1.25
# The most steps, beyond those that the segments need anyway. It bounds the memory.
_MOST_STEPS = 2**21
# The errors of a record's segments add up. So that the steps in each need not shorten as the record
# grows, the error allowed is ``tol`` for this many segments,
_SEGMENTS_PER_TOL = 32
# until it reaches this much in the log-likelihood, which is well under what is warned of.
_MOST_SUMMED_ERROR = 3e-7
# A change under this share of the log-likelihood is rounding, which shorter steps would not remove.
_ROUNDING = 1e-13
# Planning allows implicit steps this share of the error, so that its cuts serve nearby rates too.
_PLANNED_SHARE = 0.2
# A pass is stiff if it takes this many times the work at which implicit steps would pay.
_STIFF_WORK = 10.0


class SteppedSpace(StateSpace):
    """Chooses steps afresh at each point, or from the planned ones, but never from earlier ones."""

    def __init__(self, problem: Problem, block: Block, layout: Layout | None = None) -> None:
        super().__init__(problem, block, block.species, layout)
        self._clock, self._planned_cuts = problem.clock(block), NO_CUTS
        self._trial_cuts: dict[Segments, Cuts] = {}  # of each trial, in its last box

    def fit(
        self,
        trials: Sequence[tuple[Segments, Job]],
        most: int | None = None,
        until: float = np.inf,
        first: Box | None = None,
    ) -> None:
        super().fit(trials, most, until, first)
        if self._trial_cuts:
            # Smaller boxes have left cuts that the last one does not need.
            self._trial_cuts, self.work = {}, 0.0
            for segments, job in trials:
                job = job.replace(cotangent=segments.multiplicity)
                self.work += self.trial(self.root, segments, job, self.most_work).job.work[0]
        self._planned_cuts, self._trial_cuts = Cuts.join(self._trial_cuts.values()), {}

    def explicit_budget(self, segments: Segments) -> float:
        """Return the work within which `solve` is sure to take no implicit steps."""
        return min(self.budget, break_even(self.root, segments, 1, self._planned_cuts))

    def is_stiff(self, answer: Answer, segments: Segments) -> bool:
        box, work = answer.truncation, answer.job.work[0]
        if answer.job.implicit:
            return True
        return work > _STIFF_WORK * break_even(box, segments, box.band[1].max(), NO_CUTS)

    def run(
        self, box: Truncation, segments: Segments, job: Job, budget: float, is_trial: bool = False
    ) -> Answer:
        try:
            cutter = Cutter(self._clock, box, segments, job)
        except TooManyChanges as error:
            # Planning may still find a smaller box, or another solver.
            raise TooMuchWork(str(error)) if is_trial else error from None
        answer = self._by_the_cheaper_way(box, cutter, budget, is_trial)
        # Shorter steps cannot make up for what the mesh misses, so that is added only now.
        missed = cutter.mesh.error if cutter.mesh else 0.0
        if is_trial or missed <= job.tol:
            return answer
        return replace(answer, step_error=answer.step_error + missed)

    def run_explicitly(self, box: Truncation, segments: Segments, job: Job) -> Answer:
        """Solve in one box, whatever the work, without the backward pass of implicit steps."""
        return _solve_explicitly(box, Cutter(self._clock, box, segments, job), np.inf, False)

    def _by_the_cheaper_way(
        self, box: Truncation, cutter: Cutter, budget: float, is_trial: bool
    ) -> Answer:
        """Solve by explicit or by implicit steps, whichever finishes with less work."""
        segments, pieces = cutter.segments, len(cutter.mesh.row) if cutter.mesh else 0
        least_implicit = break_even(box, segments, 1, self._planned_cuts, pieces)
        explicit = _solve_explicitly(box, cutter, min(least_implicit, budget), is_trial)
        # That guess of the work may be far too high, so it rules out only steps that never paid.
        has_paid = len(self._planned_cuts.time) > 0
        may_pay = has_paid or least_implicit < max(budget, explicit.job.work[0])
        if explicit.is_finished or not may_pay:
            return explicit

        cuts = self._trial_cuts.get(segments, NO_CUTS) if is_trial else self._planned_cuts
        share = _PLANNED_SHARE if is_trial else 1.0
        work = break_even(box, segments, box.band[1].max(), self._planned_cuts, pieces)
        is_possible, unfinished = work < np.inf, list[Answer]()
        # Neither cost is known beforehand, so the two ways take turns with ever more work.
        while True:
            allowed = min(work, budget)
            if allowed > least_implicit:
                explicit = _solve_explicitly(box, cutter, allowed, is_trial)
            if explicit.is_finished:
                return explicit
            found = solve_implicitly(box, cutter, cuts, allowed, share) if is_possible else None
            if found is not None:
                implicit, cuts = found
                if implicit.is_finished and is_trial:
                    self._trial_cuts[segments] = cuts
                if implicit.is_finished:
                    return implicit
                unfinished.append(implicit)
            if allowed == budget:
                answers = [explicit, *unfinished]
                return min(answers, key=lambda answer: (answer.is_cut_off, answer.step_error))
            work, is_possible = 4 * work, found is not None


def _solve_explicitly(box: Truncation, cutter: Cutter, budget: float, is_trial: bool) -> Answer:
    """Solve by series or tables, in Magnus steps that are shortened until they meet ``tol``."""
    if cutter.mesh is None:
        return box.solve(cutter.segments, cutter.job, budget)
    tol = cutter.job.tol
    summed = min(tol * len(cutter.segments.row) / _SEGMENTS_PER_TOL, _MOST_SUMMED_ERROR)
    allowed, density, best = max(tol, summed, cutter.mesh.error), _FIRST_DENSITY, None
    while True:
        steps = cutter.magnus_steps(density, split=2)
        fine = cutter.pulled_back(box.solve(*cutter.problem_in(steps), budget), steps)
        if fine.is_cut_off:
            return best or fine
        # Steps are worth refining only in a box that is wide enough, and on a finished mesh.
        if is_trial or fine.verdict or cutter.mesh.error == np.inf or not steps.is_varying.any():
            return fine
        change = _change(fine, _solve_coarsely(box, cutter, density, fine.in_logs, budget))
        # The method is of the fourth order, so the error is a fifteenth of the change.
        excess = change / (15 * allowed)
        if not excess > 1:
            return fine
        best = replace(fine, step_error=change)
        # A segment has up to four halves and an instant, whatever the density.
        room = _MOST_STEPS / max(len(steps.segment) - 5 * len(cutter.segments.row), 1)
        if room < _LEAST_GROWTH or density >= _MOST_DENSITY:
            return best
        density *= min(max(_MARGIN * excess**0.25, _LEAST_GROWTH), _MOST_GROWTH, room)


def _solve_coarsely(
    box: Truncation, cutter: Cutter, density: float, in_logs: bool, budget: float
) -> Answer:
    """Solve in steps that are not halved, for no more than `_change` needs."""
    segments, job = cutter.problem_in(cutter.magnus_steps(density, split=1))
    job = job.replace(with_terms=False, in_logs=in_logs)
    # The faces matter to a filtered law that was not judged, so both runs need the same.
    if not (job.outputs and len(job.cotangent)):
        job = job.replace(cotangent=EMPTY, judged=False)
    return box.solve(segments, job, budget)


def _change(fine: Answer, coarse: Answer) -> float:
    """Return how much the log-likelihood, or any hidden law, differs between two answers."""
    is_possible = fine.job.outcome[:, 0] == 0
    first, second = fine.job.loglik[is_possible], coarse.job.loglik[is_possible]
    gaps = np.abs(first - second) - _ROUNDING * np.abs(first)
    # The coarse steps may have made a cell impossible, and the change must stay finite.
    in_loglik = float(fine.segments.multiplicity[is_possible] @ gaps.clip(0, 1e3))
    if not is_possible.all():
        return in_loglik
    in_laws = _distance(fine.job.filtered, coarse.job.filtered)
    if len(fine.job.smoothed) and len(coarse.job.smoothed):
        smoothed = (_normalised(answer.job.smoothed) for answer in (fine, coarse))
        in_laws = max(in_laws, _distance(*smoothed))
    return max(in_loglik, in_laws)


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    return np.abs(first - second).sum(axis=1).max(initial=0.0)


def _normalised(laws: np.ndarray) -> np.ndarray:
    return laws / laws.sum(axis=1, keepdims=True).clip(1e-300)
