"""The rule by which each block gets its solver: the first candidate that fits its budget."""

from collections.abc import Iterator

import numpy as np

from pymc_srn.problem.blocks import Block
from pymc_srn.problem.budgets import BUDGETS, WORK_PER_SECOND
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.solver import Choice
from pymc_srn.progress import duration, working_on
from pymc_srn.solvers import candidates
from pymc_srn.solvers.candidates import Candidate


def _in_order(problem: Problem, block: Block) -> Iterator[Candidate]:
    """Yield the candidates, the preferred first. "The rule" in docs/methods.md is this list."""
    length = max(len(problem.timeline.end) / BUDGETS.rows, 1)
    quick, slow = BUDGETS.quick_work * length, BUDGETS.slow_work * length
    is_single = problem.options.once
    yield candidates.exact(problem, block, BUDGETS.quick_work)
    if is_single or length > 1:
        yield candidates.exact(problem, block, slow if is_single else quick)
    yield from candidates.moments_of_large_counts(problem, block)
    yield candidates.particles(problem, block, BUDGETS.slow_work)
    yield candidates.exact(problem, block, np.inf if is_single else slow)
    yield candidates.moments(problem, block)
    yield candidates.particles(problem, block, np.inf)


def choices_in_order(problem: Problem, block: Block) -> Iterator[Choice]:
    """Yield the solvers that fit, each with the reasons for passing over the others.

    A caller takes another only if it has measured the last one's error, and found it too large.
    """
    if solver := candidates.asked_for(problem, block):
        yield Choice(solver)
        return
    rejected: dict[str, str] = {}
    taken = set()
    for candidate in _in_order(problem, block):
        if candidate.title in taken:
            continue
        rejected.pop(candidate.title, None)
        with working_on(f"Planning: trying {candidate.title} for {', '.join(block.species[:5])}"):
            solver = candidate.built()
        if solver is None:
            rejected[candidate.title] = _too_slow(candidate)
            continue
        yield Choice(solver, "; ".join(f"{title} {why}" for title, why in rejected.items()))
        taken.add(candidate.title)
        rejected[candidate.title] = "left too large an error"


def choose(problem: Problem, block: Block) -> Choice:
    """Return the first solver that fits."""
    return next(choices_in_order(problem, block))


def _too_slow(candidate: Candidate) -> str:
    if candidate.budget == np.inf:
        return "would need too many states"
    return f"would be too slow (over {duration(candidate.budget / WORK_PER_SECOND)})"
