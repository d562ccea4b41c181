"""Solve a stiff block in implicit steps, cutting those whose error matters to the data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_srn.compiled.structs import EMPTY
from pymc_srn.network.expression import symbols
from pymc_srn.problem.augmentation.forcing import TIME
from pymc_srn.problem.augmentation.steps import Steps
from pymc_srn.solvers.ffsp.cutting import Cuts, Cutter, clock_starts, split_steps
from pymc_srn.solvers.ffsp.kernels.implicit import NARROW, WEIGHTS, Implicit
from pymc_srn.solvers.ffsp.kernels.structures import Segments
from pymc_srn.solvers.ffsp.kernels.workspace import IMPLICIT_STAGES, ORDER
from pymc_srn.solvers.ffsp.truncation import Answer, Truncation

# A pass by series or tables of fewer multiplications than this is not worth replacing.
_LEAST_WORK = 5e7
# The implicit steps that a segment is expected to need, and one that no update has upset.
_STEPS, _QUIET_STEPS = 20, 1
# The cost of finding and taking them, in forward passes, and that of adapting planned ones.
_PASSES, _PLANNED_PASSES = 4, 3
# One round cuts a step into at most this many parts, since a large error is a rough guide.
_MOST_PARTS = 6
# The most rounds, which ends a refinement that does not converge.
_MOST_ROUNDS = 40
# The rounding in one step's estimate of its error in the log-likelihood.
_ROUNDING = 3e-13
# The most numbers in the band of the matrix, which bounds the memory.
_MOST_NUMBERS = 10**8
# In a box that is too small anyway, the steps may err by this share of the box's own error,
_SHARE_OF_TRUNCATION = 0.01
# up to this much in the log-likelihood.
_MOST_ROUGH_ERROR = 1e-3


def break_even(
    box: Truncation, segments: Segments, width: int, planned: Cuts, pieces: int = 0
) -> float:
    """Return the work of series or tables at which implicit steps in a band cost as much.

    Each of the ``pieces`` of a mesh is expected to need a step too. Steps that were ``planned``
    need not be found again.
    """
    if box.size * (2 * width + 1) > _MOST_NUMBERS:
        return np.inf
    is_read = (segments.reading >= 0).any(axis=1) & (segments.probe < 0)
    is_quiet = (segments.jump < 0) & ~is_read
    lasting = segments.duration > 0
    guess = _STEPS * len(segments.start) + np.where(is_quiet, _QUIET_STEPS, _STEPS)[lasting].sum()
    steps = _PASSES * max(int(guess), pieces)
    if known := int(np.isin(planned.row, segments.row).sum()):
        steps = min(steps, _PLANNED_PASSES * known)
    return max(_LEAST_WORK, steps * _step_work(box, width))


def _step_work(box: Truncation, width: int) -> float:
    """Return the multiplications of one implicit step."""
    # Under a clock every Euler stage has its own matrix. Otherwise those of one length share it.
    matrices = IMPLICIT_STAGES if box.layout.scheme.is_forced else ORDER
    factoring = width * (width + 10) + 10 * len(box.lattice.factor)
    solving = 2 * width + 30.0
    return box.size * (matrices * factoring + IMPLICIT_STAGES * solving)


def solve_implicitly(
    box: Truncation, cutter: Cutter, cuts: Cuts, budget: float, share: float = 1.0
) -> tuple[Answer, Cuts] | None:
    """Add to some cuts until each cell is right to a share of ``tol``, and return them too.

    The result is None where only logarithms can hold the filter.
    """
    asked, weights = cutter.job, cutter.segments.multiplicity
    steps, best, work_left = cutter.implicit_steps(cuts), None, _PASSES * budget
    for _ in range(_MOST_ROUNDS):
        answer, errors = _solve_in(steps, box, cutter, min(budget, work_left), weights)
        if answer.in_logs:
            return None
        if answer.is_cut_off:
            break
        work_left -= answer.job.work[0]
        errors = np.nan_to_num(errors, nan=1.0, posinf=1.0)
        allowed = weights.sum() * max(share * asked.tol, _ROUNDING * len(errors))
        if answer.verdict:
            allowed = max(allowed, min(_SHARE_OF_TRUNCATION * answer.error, _MOST_ROUGH_ERROR))
        if errors.sum() <= allowed:
            best = answer, steps
            break
        best = replace(answer, step_error=errors.sum()), steps
        steps = split_steps(steps, _parts(errors, allowed))
    cuts = cutter.cuts_of(steps)
    answer, steps = best or (answer, steps)

    # The passes that measured the error may have been the job itself.
    has_other_weights = len(asked.cotangent) and not np.array_equal(asked.cotangent, weights)
    if (asked.with_terms or len(asked.uniforms) or has_other_weights) and not answer.is_cut_off:
        whole, _ = _solve_in(steps, box, cutter, budget, None)
        answer = replace(whole, step_error=answer.step_error)
    return answer, cuts


def _parts(errors: np.ndarray, allowed: float) -> np.ndarray:
    """Return the parts for each step that would share out half of what is allowed evenly.

    The error of a part goes as its length to the power `ORDER`.
    """
    roots = errors ** (1 / ORDER)
    root_of_each = (allowed / (2 * roots.sum())) ** (1 / (ORDER - 1))
    # A step that is only a little too long stays whole, unless it is the worst.
    parts = np.clip(np.ceil(roots / root_of_each - 0.2), 1, _MOST_PARTS).astype(np.int64)
    parts[errors.argmax()] = max(parts[errors.argmax()], 2)
    return parts


def _solve_in(
    steps: Steps, box: Truncation, cutter: Cutter, budget: float, weights: np.ndarray | None
) -> tuple[Answer, np.ndarray]:
    """Do the job, or with weights only the passes that measure the error of each step."""
    segments, job = cutter.problem_in(steps)
    if weights is not None:
        job = job.replace(cotangent=weights, with_terms=False, uniforms=EMPTY)
    rank, width = box.band[0], np.maximum(box.band[1], NARROW)
    implicit = Implicit(
        rank=rank,
        width=width,
        place=_places(box, rank, width),
        begins=clock_starts(steps),
        clock=cutter.clock_column,
        is_coupled=any(TIME in symbols(factor) for factor in box.layout.scheme.coupled),
        scalars=np.empty(len(box.lattice.factor)),
        weights=WEIGHTS,
        band=np.empty((box.size + width.max()) * (2 * width.max() + 1)),
        vector=np.empty(box.size + 2 * width.max()),
        errors=np.zeros(len(steps.end)),
    )
    step_work = _step_work(box, width.max()) / box.size
    job = job.replace(implicit=implicit.address, step_work=step_work, owned=implicit)
    return cutter.pulled_back(box.solve(segments, job, budget), steps), implicit.errors


def _places(box: Truncation, rank: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return where in the band each hidden reaction's move from each state belongs."""
    sizes, target = np.diff(box.lattice.first), box.lattice.target[box.layout.scheme.kind < 0]
    row = np.where(target < 0, rank, rank[box.lattice.first[:-1].repeat(sizes) + target])
    return 2 * width.repeat(sizes) * rank + row
