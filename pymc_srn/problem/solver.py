"""What the engine needs from any way of solving a block."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.problem.blocks import Block, bursting
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, Request, States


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

    has_gradient: ClassVar[bool]  # it answers `Request.cotangent`
    is_noisy: ClassVar[bool]  # its result depends on the seed and the number of particles
    # Where it cannot do these, the particle filter does them for it.
    draws_paths: ClassVar[bool]
    smooths: ClassVar[bool] = False  # it gives smoothed laws, although no paths

    method: str  # its name in a plan
    is_biased: bool  # beyond what it reports, so a finer particle filter must check it
    proposal = PLAIN  # that of its particles
    reason = ""  # why the plan chose it
    reactions: float  # if it is noisy: the work of one particle in all cells, in reactions
    size = 0  # the most states that it holds at once
    work = np.inf  # the multiplications in one evaluation, if they are known

    def __init__(self, problem: Problem, block: Block, kept: tuple[str, ...] = ()) -> None:
        self.problem, self.block, self.kept = problem, block, kept
        for name in sorted(bursting(problem.network, block).intersection(kept))[:1]:
            raise TooLarge(
                f"White noise changes {name} in bursts of any size, so no FFSP can hold it. Use "
                "method='auto', 'pf' or 'moments', and leave it out of keep."
            )

    def chunks(self, shared: bool) -> list[range]:
        """Split the cells into units of work, whatever the number of threads."""
        cells = len(self.problem.records)
        size = -(-cells // 64)
        return [range(first, min(first + size, cells)) for first in range(0, cells, size)]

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
