"""Decide how to solve each block: exactly if that is cheap, else by projection."""

from contextlib import suppress
from dataclasses import dataclass

from pymc_srn.engine.keep import choose_kept, close_kept
from pymc_srn.ffsp.exact import ExactSolver
from pymc_srn.ffsp.widening import TooLarge
from pymc_srn.moments.moment_solver import MomentSolver
from pymc_srn.particles.estimates import ParticleSolver
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.solver import Solver
from pymc_srn.projection.projected import ProjectedSolver

# Past this many states at once, a projection reaches a good posterior much sooner.
MOST_EXACT_STATES = 25_000

SOLVERS: dict[str, type[Solver]] = {
    "ffsp": ExactSolver,
    "cmp": ProjectedSolver,
    "ump": ProjectedSolver,
    "pf": ParticleSolver,
    "moments": MomentSolver,
}
_METHODS = {"ffsp": "exact FFSP", "cmp": "CMP", "ump": "UMP", "pf": "particle filter", "moments": "moments"}


@dataclass(frozen=True)
class BlockPlan:
    """How one independent group of hidden species is solved.

    Attributes
    ----------
    species : tuple of str
        Empty for the reactions that read only observed counts.
    method : {"ffsp", "cmp", "ump", "pf"}
    kept : tuple of str
        The species in the FFSP.
    states : int
        The most states that the FFSP holds at once, at the planning rates.
    """

    species: tuple[str, ...]
    method: str
    kept: tuple[str, ...]
    states: int

    @property
    def exact(self) -> bool:
        """Whether no particles are needed."""
        return self.method == "ffsp"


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
        A bound on its bias, if a projection was checked against the particle filter.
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
                rows.append(
                    (_listed(block.species), _METHODS[block.method], kept, f"{block.states:,}")
                )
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
        if self.summed_out:
            lines.append(f"  summed out: {_listed(self.summed_out)}")
        return "\n".join(lines)


def _listed(names: tuple[str, ...]) -> str:
    if len(names) > 10:
        return f"{', '.join(names[:3])}, ..., {names[-1]} ({len(names)})"
    return ", ".join(names) or "none"


def blocks_in(plan: Plan, part: str) -> dict[int, type[Solver]]:
    """Return, by index, the solver class of ``"all"``, ``"noisy"`` or ``"noise-free"`` blocks."""
    kinds = enumerate(SOLVERS[block.method] for block in plan.blocks)
    return {i: k for i, k in kinds if part in ("all", "noisy" if k.is_noisy else "noise-free")}


def choose(problem: Problem, block: Block) -> Solver:
    """Plan one block, and return its solver."""
    options, species = problem.options, block.species
    if not species or options.method == "ffsp":
        return ExactSolver(problem, block)
    if options.method == "pf":
        return ParticleSolver(problem, block)

    if options.method == "moments":
        return MomentSolver(problem, block, close_kept(problem, block, options.keep or ()))

    def keeping(kept: tuple[str, ...]) -> Solver:
        return (ExactSolver if kept == species else ProjectedSolver)(problem, block, kept)

    required = tuple(name for name in species if name in problem.measured)
    named = tuple(name for name in species if name in (options.keep or ()))
    if named or options.keep == ():
        return keeping(close_kept(problem, block, named + required))
    required = close_kept(problem, block, required) if required else ()
    if options.method == "auto" or options.keep:
        with suppress(TooLarge):
            most = MOST_EXACT_STATES if required != species else None
            return ExactSolver(problem, block, most=most)
    if required != species:
        with suppress(TooLarge):
            return keeping(choose_kept(problem, block, required))
    if options.method != "auto":
        return keeping(required)
    if required != species:
        with suppress(TooLarge):
            return keeping(required)
    return ParticleSolver(problem, block)
