"""Decide how to solve each block: exactly if that is cheap, else by projection."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

from pymc_srn.filtering.blocks import Block
from pymc_srn.filtering.exact import ExactBlock
from pymc_srn.filtering.keep import choose_kept, close_kept
from pymc_srn.filtering.particles import ParticleBlock
from pymc_srn.filtering.problem import Problem
from pymc_srn.filtering.projection import ProjectedBlock
from pymc_srn.filtering.results import BlockSolver, Request
from pymc_srn.filtering.truncation import TooLarge

# Past this many states at once, a projection reaches a good posterior much sooner.
MOST_EXACT_STATES = 25_000

_METHODS = {"ffsp": "exact FFSP", "cmp": "CMP", "ump": "UMP", "pf": "particle filter"}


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
    """

    blocks: tuple[BlockPlan, ...]
    summed_out: tuple[str, ...]
    particles: int | None = None
    noise: float | None = None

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


def choose(problem: Problem, block: Block, request: Request) -> tuple[BlockPlan, BlockSolver]:
    """Plan one block at the rates of a request, and build its solver."""
    solver, species = problem.solver, block.species
    if not species or solver.method == "ffsp":
        return follow(problem, block, request, "ffsp", species)
    if solver.method == "pf":
        return follow(problem, block, request, "pf", ())
    method = "ump" if solver.method == "ump" else "cmp"
    required = tuple(name for name in species if name in problem.records.measured)
    named = tuple(name for name in species if name in (solver.keep or ()))
    if named or solver.keep == ():
        return follow(problem, block, request, method, close_kept(problem, block, named + required))
    required = close_kept(problem, block, required) if required else ()
    if solver.method == "auto" or solver.keep:
        with suppress(TooLarge):
            most = MOST_EXACT_STATES if required != species else None
            exact = ExactBlock(problem, block, request, most)
            return BlockPlan(species, "ffsp", species, exact.size), exact
    if required != species:
        with suppress(TooLarge):
            kept = choose_kept(problem, block, request, required, True)
            return follow(problem, block, request, method, kept)
    if solver.method != "auto":
        return follow(problem, block, request, method, required)
    if required != species:
        with suppress(TooLarge):
            return follow(problem, block, request, method, required)
    return follow(problem, block, request, "pf", ())


def follow(
    problem: Problem, block: Block, request: Request, method: str, kept: tuple[str, ...]
) -> tuple[BlockPlan, BlockSolver]:
    """Build the solver of a block whose method and kept species are settled."""
    if method == "pf":
        return BlockPlan(block.species, method, (), 0), ParticleBlock(problem, block)
    if kept == block.species:
        exact = ExactBlock(problem, block, request)
        return BlockPlan(block.species, "ffsp", kept, exact.size), exact
    projected = ProjectedBlock(problem, block, kept, request)
    return BlockPlan(block.species, method, kept, projected.size), projected
