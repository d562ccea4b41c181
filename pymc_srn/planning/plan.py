"""A plan: how each block of a likelihood is solved, and with what error."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_srn.problem.budgets import BUDGETS
from pymc_srn.problem.solver import Choice, Solver
from pymc_srn.progress import duration
from pymc_srn.solvers.candidates import SOLVERS

MEASURED, ASSUMED, NOT_MEASURED = "measured", "assumed", "not measured"
_METHODS = {
    "ffsp": "exact FFSP",
    "cmp": "CMP",
    "ump": "UMP",
    "pf": "particle filter",
    "moments": "moments",
    "exposure": "exact, with exposures",
    "hjc": "exact, with missed events",
}


@dataclass(frozen=True)
class Figure:
    """The size of one error of a log-likelihood, and how that is known."""

    basis: str  # MEASURED, ASSUMED or NOT_MEASURED
    value: float
    standard_error: float = 0.0
    note: str = ""  # why it is assumed, or was not measured

    @classmethod
    def unknown(cls, why: str) -> "Figure":
        """Return the figure of an error that was not measured."""
        return cls(NOT_MEASURED, np.inf, note=why)

    @classmethod
    def total(cls, figures: Sequence["Figure"]) -> "Figure":
        """Add up the biases of some blocks. The sum is no better known than the worst of them."""
        worst = max(figures, key=lambda own: (MEASURED, ASSUMED, NOT_MEASURED).index(own.basis))
        values = [own.value if worst.basis == MEASURED else own.bound for own in figures]
        variance = sum(own.standard_error**2 for own in figures) if worst.basis == MEASURED else 0
        return cls(worst.basis, float(sum(values)), float(variance**0.5), worst.note)

    @property
    def bound(self) -> float:
        """A size that the error is unlikely to pass."""
        return abs(self.value) + BUDGETS.standard_errors * self.standard_error

    def is_within(self, limit: float) -> bool:
        """Say whether it was looked for closely enough, and not found to be past a limit."""
        if self.basis == ASSUMED:
            return True
        is_clear = abs(self.value) > max(limit, BUDGETS.standard_errors * self.standard_error)
        return not is_clear and self.standard_error <= max(limit, BUDGETS.large_noise)

    def with_error(self) -> str:
        """Return the value and its standard error."""
        return f"{self.value:+.{2 if abs(self.value) < 1 else 1}f} ± {self.standard_error:.2f}"


@dataclass(frozen=True)
class Accuracy:
    """The errors of an approximate log-likelihood. Plans, warnings and fits all report this."""

    noise: Figure | None = None  # the sd from run to run
    bias: Figure | None = None

    def __str__(self) -> str:
        parts = []
        if self.noise is not None:
            parts.append(f"log-likelihood noise about {self.noise.value:.2f} (measured)")
        if self.bias is not None and self.bias.basis == MEASURED:
            parts.append(f"bias {self.bias.with_error()} (measured)")
        elif self.bias is not None and self.bias.basis == ASSUMED:
            parts.append(f"bias under {self.bias.value:.2g} (assumed, since {self.bias.note})")
        elif self.bias is not None:
            parts.append(f"bias not measured, since {self.bias.note}")
        return ", ".join(parts)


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
        Which methods were passed over, and why.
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
        return SOLVERS[self.method].is_exact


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
        A bound on its bias, if that was measured against a particle filter or is assumed.
    accuracy
        Both errors. Print it to see their standard errors, and whether each was measured.
    seconds : float or None
        Roughly what one evaluation takes on one core.
    """

    blocks: tuple[BlockPlan, ...]
    summed_out: tuple[str, ...]
    particles: int | None = None
    noise: float | None = None
    bias: float | None = None
    accuracy: Accuracy | None = field(default=None, compare=False)
    seconds: float | None = field(default=None, compare=False)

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
                method = _METHODS[block.method]
                if block.guided:
                    method += ", guided"
                if block.leap:
                    method += f", leaps of {block.leap:.2g}"
                rows.append((_listed(block.species), method, kept, f"{block.states:,}"))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["Exact plan" if self.exact else "Projected plan"]
        if self.particles is not None:
            lines[0] += f", {self.particles:,} particles"
        if self.accuracy is not None and str(self.accuracy):
            lines[0] += f", {self.accuracy}"
        if len(rows) > 1:
            lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        else:
            lines.append("  no hidden species matters")
        lines += [f"  {_listed(b.species)}: {b.reason}" for b in self.blocks if b.reason]
        if self.summed_out:
            lines.append(f"  summed out: {_listed(self.summed_out)}")
        if self.seconds is not None:
            lines.append(f"  one evaluation: {duration(self.seconds)}")
        return "\n".join(lines)


def _listed(names: tuple[str, ...]) -> str:
    if len(names) > 10:
        return f"{', '.join(names[:3])}, ..., {names[-1]} ({len(names)})"
    return ", ".join(names) or "none"


def describe(choices: Sequence[Choice]) -> tuple[BlockPlan, ...]:
    """Return the plan of each block."""
    return tuple(
        BlockPlan(
            own.block.species, own.method, own.kept, own.size, reason or own.note, *own.proposal
        )
        for own, reason in choices
    )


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
