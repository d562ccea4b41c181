"""Solve a stiff block in implicit steps, cutting those whose error matters to the data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_srn.compiled.structs import EMPTY
from pymc_srn.network.expression import symbols
from pymc_srn.problem.augmentation.forcing import TIME
from pymc_srn.problem.augmentation.magnus import Steps
from pymc_srn.solvers.ffsp.cutting import Cutter
from pymc_srn.solvers.ffsp.kernels.implicit import NARROW, WEIGHTS, Implicit
from pymc_srn.solvers.ffsp.kernels.structures import Segments
from pymc_srn.solvers.ffsp.kernels.workspace import IMPLICIT_STAGES, ORDER
from pymc_srn.solvers.ffsp.truncation import Answer, Truncation

_LEAST_WORK = 5e7  # of a pass by series or tables, below which nothing is worth replacing them
_STEPS, _PASSES = 20, 4  # expected for each segment; and their cost in all, in forward passes
_MOST_PARTS, _MOST_ROUNDS = 6, 40
_ROUNDING = 3e-13  # in one step's estimate of its error
_MOST_NUMBERS = 10**8  # in the band


def break_even(box: Truncation, segments: Segments, width: int) -> float:
    """Return the work of series or tables at which implicit steps in a band cost as much."""
    if box.size * (2 * width + 1) > _MOST_NUMBERS:
        return np.inf
    steps = _STEPS * np.count_nonzero(segments.duration)
    return max(_LEAST_WORK, _PASSES * steps * _step_work(box, width))


def _step_work(box: Truncation, width: int) -> float:
    forced, reactions = box.layout.scheme.is_forced, len(box.lattice.factor)
    factoring = (IMPLICIT_STAGES if forced else ORDER) * (width * (width + 10) + 10 * reactions)
    return box.size * (factoring + IMPLICIT_STAGES * (2 * width + 30.0))


def solve_implicitly(
    box: Truncation, cutter: Cutter, cuts: np.ndarray, budget: float, share: float = 1.0
) -> tuple[Answer, np.ndarray] | None:
    """Refine some cuts until each cell is right to a share of ``tol``; return them too.

    A cut is a row of the records plus 1j times a time. The result is None where only logarithms
    can hold the filter.
    """
    asked, weights = cutter.job, cutter.segments.multiplicity
    is_direct = not (asked.with_terms or len(asked.uniforms))
    is_direct &= not len(asked.cotangent) or np.array_equal(asked.cotangent, weights)
    steps, best, left = cutter.at(cuts), None, _PASSES * budget
    for _ in range(_MOST_ROUNDS):
        answer, errors = _pass(box, cutter, steps, min(budget, left), weights)
        if answer.in_logs:
            return None
        if answer.is_cut_off:
            break
        left -= answer.job.work[0]
        errors = np.nan_to_num(errors, nan=1.0, posinf=1.0)
        allowed = weights.sum() * max(share * asked.tol, _ROUNDING * len(errors))
        allowed = max(allowed, min(0.01 * answer.error, 1e-3) if answer.verdict else 0.0)
        best = replace(answer, step_error=errors.sum() * (errors.sum() > allowed)), steps
        if not best[0].step_error:
            break
        steps = cutter.split(steps, _parts(errors, allowed))
    cuts = cutter.cuts_of(steps)
    answer, steps = best or (answer, steps)
    error = answer.step_error if cutter.is_complete else np.inf
    if not (is_direct or answer.is_cut_off):
        answer = _pass(box, cutter, steps, budget, None)[0]
    return replace(answer, step_error=error), cuts


def _parts(errors: np.ndarray, allowed: float) -> np.ndarray:
    """Return the parts for each step that would share out half of what is allowed evenly."""
    roots = errors ** (1 / ORDER)
    each = (allowed / (2 * roots.sum())) ** (1 / (ORDER - 1))
    parts = np.clip(np.ceil(roots / each - 0.2), 1, _MOST_PARTS).astype(np.int64)
    parts[errors.argmax()] = max(parts[errors.argmax()], 2)
    return parts


def _pass(
    box: Truncation, cutter: Cutter, steps: Steps, budget: float, weights: np.ndarray | None
) -> tuple[Answer, np.ndarray]:
    """Do the job, or with weights only the passes that measure the error of each step."""
    segments, job = cutter.in_steps(steps)
    if weights is not None:
        job = job.replace(cotangent=weights, with_terms=False, uniforms=EMPTY)
    rank, width = box.band[0], np.maximum(box.band[1], NARROW)
    own = Implicit(
        rank=rank,
        width=width,
        place=_places(box, rank, width),
        begins=cutter.begins(steps),
        clock=cutter.clock_column,
        is_coupled=any(TIME in symbols(factor) for factor in box.layout.scheme.coupled),
        scalars=np.empty(len(box.lattice.factor)),
        weights=WEIGHTS,
        band=np.empty((box.size + width.max()) * (2 * width.max() + 1)),
        vector=np.empty(box.size + 2 * width.max()),
        errors=np.zeros(len(steps.end)),
    )
    work = _step_work(box, width.max()) / box.size
    job = job.replace(implicit=own.address, step_work=work, owned=own)
    return cutter.pulled_back(box.solve(segments, job, budget), steps), own.errors


def _places(box: Truncation, rank: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return `Implicit.place`."""
    sizes, target = np.diff(box.lattice.first), box.lattice.target[box.layout.scheme.kind < 0]
    row = np.where(target < 0, rank, rank[box.lattice.first[:-1].repeat(sizes) + target])
    return 2 * width.repeat(sizes) * rank + row
