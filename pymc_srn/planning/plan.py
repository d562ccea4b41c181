"""A plan: how each block of a likelihood is solved."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pymc_srn.problem.blocks import Block
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.solver import Proposal, Solver
from pymc_srn.solvers.ffsp.exact import ExactSolver
from pymc_srn.solvers.missed_events.channel_solver import ChannelSolver
from pymc_srn.solvers.moments.moment_solver import MomentSolver
from pymc_srn.solvers.particles.estimates import ParticleSolver
from pymc_srn.solvers.projection.projected import ProjectedSolver

SOLVERS: dict[str, type[Solver]] = {
    "ffsp": ExactSolver,
    "cmp": ProjectedSolver,
    "ump": ProjectedSolver,
    "pf": ParticleSolver,
    "moments": MomentSolver,
    "hjc": ChannelSolver,
}
_METHODS = {
    "ffsp": "exact FFSP",
    "cmp": "CMP",
    "ump": "UMP",
    "pf": "particle filter",
    "moments": "moments",
    "hjc": "exact, with missed events",
}


@dataclass(frozen=True)
class BlockPlan:
    """How one independent group of hidden species is solved.

    Attributes
    ----------
    species : tuple of str
        Empty for the reactions that read only observed counts.
    method : {"ffsp", "cmp", "moments", "ump", "pf", "hjc"}
        The last is the exact correction for missed events.
    kept : tuple of str
        The species in the FFSP.
    states : int
        The most states that the FFSP holds at once, at the planning rates.
    reason : str
        Why the method was chosen, unless it was asked for or the exact solution is cheap.
    guided : bool
        Whether its particles are steered towards the data.
    leap : float
        The share of an abundant species that may turn over in one leap, or 0 if none is made.
    """

    species: tuple[str, ...]
    method: str
    kept: tuple[str, ...]
    states: int
    reason: str = field(default="", compare=False)
    guided: bool = False
    leap: float = 0.0

    @property
    def exact(self) -> bool:
        """Whether nothing is projected."""
        return self.method in ("ffsp", "hjc")


@dataclass(frozen=True)
class Plan:
    """How a likelihood is computed. Print it for a table.

    Attributes
    ----------
    blocks : tuple of BlockPlan
        Independent given the observed path; the likelihood is their product.
    summed_out : tuple of str
        Hidden species that influence nothing observed, and cost nothing.
    particles : int or None
        For each cell, in the projected blocks.
    noise : float or None
        The standard deviation of the log-likelihood with that many, if it was measured.
    bias : float or None
        A bound on its bias, if a projection or a leap was checked against a finer particle filter.
    """

    blocks: tuple[BlockPlan, ...]
    summed_out: tuple[str, ...]
    particles: int | None = None
    noise: float | None = None
    bias: float | None = None

    @property
    def exact(self) -> bool:
        """Whether every block is exact, so that the likelihood has no noise and has a gradient."""
        return all(block.exact for block in self.blocks)

    @property
    def method(self) -> str:
        """``"ffsp"`` if the plan is exact, else the method of its projected blocks."""
        return next((block.method for block in self.blocks if not block.exact), "ffsp")

    @property
    def kept(self) -> tuple[str, ...]:
        """The species in all the FFSPs."""
        return tuple(name for block in self.blocks for name in block.kept)

    def __repr__(self) -> str:
        rows = [("hidden species", "method", "kept", "states")]
        for block in self.blocks:
            kept = "all" if block.exact else _listed(block.kept)
            if block.species:
                method = _METHODS[block.method] + ", guided" * block.guided
                method += f", leaps of {block.leap:.2g}" * (block.leap > 0)
                rows.append((_listed(block.species), method, kept, f"{block.states:,}"))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["Exact plan" if self.exact else "Projected plan"]
        if self.particles is not None:
            lines[0] += f", {self.particles:,} particles"
        if self.noise is not None:
            lines[0] += f", log-likelihood noise about {self.noise:.2f}"
        if self.bias is not None:
            lines[0] += f", bias under {self.bias:.2g}"
        if len(rows) > 1:
            lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        else:
            lines.append("  no hidden species matters")
        lines += [f"  {_listed(b.species)}: {b.reason}" for b in self.blocks if b.reason]
        if self.summed_out:
            lines.append(f"  summed out: {_listed(self.summed_out)}")
        return "\n".join(lines)


def _listed(names: tuple[str, ...]) -> str:
    if len(names) > 10:
        return f"{', '.join(names[:3])}, ..., {names[-1]} ({len(names)})"
    return ", ".join(names) or "none"


def describe(solvers: Sequence[Solver]) -> tuple[BlockPlan, ...]:
    """Return the plan of each solver."""
    return tuple(
        BlockPlan(s.block.species, s.method, s.kept, s.size, s.reason, *s.proposal) for s in solvers
    )


def rebuild(problem: Problem, block: Block, plan: BlockPlan) -> Solver:
    """Return the solver that follows a block's plan."""
    solver: Any = SOLVERS[plan.method]
    extra = [Proposal(plan.guided, plan.leap)] * solver.is_noisy
    built = solver(problem, block, plan.kept, *extra)
    built.reason = plan.reason
    return built


def blocks_in(plan: Plan, part: str) -> dict[int, type[Solver]]:
    """Return, by index, the solver class of the blocks in a part.

    That is ``"all"``, ``"projected"`` (not exact), ``"noisy"`` or ``"noise-free"``.
    """
    found = {}
    for index, block in enumerate(plan.blocks):
        noise = "noisy" if SOLVERS[block.method].is_noisy else "noise-free"
        if part in ("all", noise) or (part == "projected" and not block.exact):
            found[index] = SOLVERS[block.method]
    return found
