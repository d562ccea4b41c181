"""What the planner needs from any way of solving a block."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.problem.blocks import Block, bursting
from pymc_srn.problem.calls import CompiledChunk
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, Outcome, Request, States


class TooLarge(InputError):
    """A block needs more states, or more work, than is allowed."""


class Proposal(NamedTuple):
    """How particles move. By default they ignore the data, and fire every reaction singly."""

    guided: bool = False
    leap: float = 0.0  # the share of an abundant species that may turn over in one step


PLAIN = Proposal()


class Solver(ABC):
    """One factor of the likelihood, prepared at the problem's own rates.

    Its methods are pure and may run in several threads.
    """

    is_exact: ClassVar[bool] = False  # it projects nothing
    has_gradient: ClassVar[bool]  # it answers `Request.cotangent`
    is_noisy: ClassVar[bool]  # its result depends on the seed and the number of particles
    # Where it cannot do these, the particle filter does them for it.
    draws_paths: ClassVar[bool]
    smooths: ClassVar[bool] = False  # it gives smoothed laws, although no paths
    has_tables: ClassVar[bool] = False  # of propensities, whose bias shrinks as particles grow

    method: str  # its name in a plan
    # For a warning of its bias: what to call it, and what the user can do.
    approximation = "projection"
    remedy = (
        "Keep the species that drive the observed ones too, raise particles, or use "
        "method='ffsp' or 'pf'."
    )
    is_biased: bool  # beyond what it reports, so a finer particle filter must check it
    proposal = PLAIN  # that of its particles
    note = ""  # what a plan should say of it
    size = 0  # the most states that it holds at once
    work = np.inf  # the multiplications in one evaluation, unless they depend on the particles

    def __init__(self, problem: Problem, block: Block, kept: tuple[str, ...] = ()) -> None:
        self.problem, self.block, self.kept = problem, block, kept
        if names := bursting(problem.network, block).intersection(kept):
            raise TooLarge(
                f"White noise changes {min(names)} in bursts of any size, so no FFSP can hold it. "
                "Use method='auto', 'pf' or 'moments', and leave it out of keep."
            )

    def cost(self, particles: float) -> float:
        """Return about the multiplications in one evaluation, at the planning rates."""
        return self.work

    def assumed_bias(self, request: Request) -> float | None:
        """Return a bound on its bias that needs no particles, if there is ground for one."""
        return None

    def explodes(self) -> bool:
        """Say whether the counts grow without bound at the planning rates, if it can tell."""
        return False

    def awaited_rows(self) -> np.ndarray | None:
        """Mark the rows after each cell's first that end a whole wait, unless all jumps do."""
        return None

    def unsolved(
        self, cells: range, outcome: Outcome = Outcome.TOO_COSTLY, loglik: float = -np.inf
    ) -> Evaluation:
        """Return the evaluation of cells that were given up at their first rows."""
        found = Evaluation.zeros(len(cells))
        found.loglik[:], found.outcome[:] = loglik, outcome
        found.row[:] = self.problem.records.offsets[cells]
        return found

    def chunks(self, shared: bool) -> list[range]:
        """Split the cells into units of work, whatever the number of threads."""
        cells = len(self.problem.records)
        size = -(-cells // 64)
        return [range(first, min(first + size, cells)) for first in range(0, cells, size)]

    def compiled_chunks(self, shared: bool) -> list[CompiledChunk] | None:
        """Return the chunks in a form that needs no Python, if there is one."""
        return None

    @abstractmethod
    def evaluate(self, request: Request, cells: range) -> Evaluation:
        """Evaluate one of the chunks."""

    @abstractmethod
    def states(
        self, request: Request, cell: int, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> States:
        """Return marginals and draws of the block's species, at sorted times within the record.

        Smoothed draws are whole paths. Filtered draws are independent from time to time.
        """

    def states_of_all(
        self, request: Request, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> Sequence[States] | None:
        """Return those of runs of consecutive cells, if that is quicker than cell by cell.

        In each, the times within one cell's record are followed by those within the next one's.
        """
        return None

    def most_likely_path(self, request: Request, cell: int, times: np.ndarray) -> dict:
        """Return each species' counts on the likeliest path over times that end with the record."""
        raise InputError(f"The method {self.method!r} has no most likely path.")


class Choice(NamedTuple):
    """A block's solver, and why others were passed over."""

    solver: Solver
    reason: str = ""


def telling_cells(problem: Problem) -> list[int]:
    """Return the first cell, the longest, the busiest, and the one with the largest count."""
    records = problem.records
    first, last = records.offsets[:-1], records.offsets[1:] - 1
    largest = np.column_stack([records.counts, np.nan_to_num(records.readings)]).max(1, initial=0)
    cells = [
        np.argmax(records.times[last] - records.times[first]),
        np.argmax(last - first),
        np.argmax(np.maximum.reduceat(largest, first)),
        0,
    ]
    return np.unique(np.array(cells)).tolist()
