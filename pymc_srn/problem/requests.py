"""What is asked of a block's solver, and what it answers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from pymc_srn.problem.histograms import Histogram


class Outcome(IntEnum):
    """Why a cell's likelihood is 0, if it is. A larger value is the more telling cause."""

    FINE = 0
    PARTICLES_DIED = 1
    UNREACHED = 2  # no state in the box leads to the data, but one beyond it may
    IMPOSSIBLE = 3  # the network cannot make the data
    TOO_COSTLY = 4  # the rates are so large that the work was cut off
    BAD_PROPENSITY = 5  # negative or not finite, in a state that the process reaches


# The same, for kernels.
FINE, PARTICLES_DIED, UNREACHED, IMPOSSIBLE, TOO_COSTLY, BAD_PROPENSITY = map(int, Outcome)

ParticleCounts = int | tuple[int, ...]  # one number for all cells, or one for each


@dataclass(frozen=True, eq=False)
class Request:
    """One point at which to evaluate a likelihood."""

    rates: np.ndarray  # (set, epoch, parameter), with one set or one for each cell
    noise_table: np.ndarray  # (reading, input), with no rows unless some readings are noisy
    cotangent: np.ndarray | None = None  # (cell) ask for the gradient of this sum of the cells
    seed: int = 0  # each cell and block derives its own stream from this
    particles: ParticleCounts | None = None
    terms: bool = False
    samples: int = 0  # the effective particles wanted behind smoothed laws, from more runs
    is_joined: bool = True  # smoothed draws should be whole paths, even if that needs particles
    backward: bool = False  # only a backward pass can tell that evidence underflowed gradually

    def __post_init__(self) -> None:
        for name in ("rates", "noise_table"):
            vars(self)[name] = np.ascontiguousarray(getattr(self, name), dtype=float)

    def rates_of(self, cell: int) -> np.ndarray:
        """Return one cell's rates (epoch, parameter)."""
        return self.rates[cell % len(self.rates)]


@dataclass(eq=False)
class Evaluation:
    """The log-likelihood of some cells, with what else was requested."""

    loglik: np.ndarray  # (cell)
    error: np.ndarray  # (cell) the estimated truncation error where it exceeds its target, else 0
    outcome: np.ndarray  # (cell) an `Outcome`
    row: np.ndarray  # (cell) the row of the records at which the likelihood became 0, or -1
    rates_bar: np.ndarray | None = None  # shaped as the rates of these cells
    noise_bar: np.ndarray | None = None  # shaped as the log weights
    # With `terms`, for each row of the records of these cells: the log probability of seeing no
    # jump since the row before, and the log density of the row's jump or readings.
    survival: np.ndarray | None = None
    update: np.ndarray | None = None

    @classmethod
    def zeros(cls, cells: int) -> Evaluation:
        return cls(np.zeros(cells), np.zeros(cells), np.zeros(cells, int), np.full(cells, -1))

    @classmethod
    def blank(cls, request: Request, offsets: np.ndarray) -> Evaluation:
        """Return the evaluation of no blocks, for cells whose rows begin at the offsets."""
        blank = cls.zeros(len(offsets) - 1)
        if request.cotangent is not None:
            blank.rates_bar = np.zeros(request.rates.shape)
            blank.noise_bar = np.zeros(request.noise_table.shape)
        if request.terms:
            blank.survival, blank.update = np.zeros((2, offsets[-1]))
        return blank

    @classmethod
    def join(cls, parts: Sequence[Evaluation]) -> Evaluation:
        """Put the evaluations of consecutive cells together, without their gradients."""
        names = [n for n, value in vars(parts[0]).items() if value is not None and "bar" not in n]
        return cls(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in names})

    def excusing(self, *outcomes: Outcome) -> Evaluation:
        """Return a copy in which cells that have these outcomes are no cause for complaint."""
        is_kept = ~np.isin(self.outcome, outcomes)
        return replace(self, outcome=self.outcome * is_kept, error=np.where(is_kept, self.error, 0))

    def add(self, part: Evaluation, cells: range, offsets: np.ndarray) -> None:
        """Multiply in one block's likelihood of some cells."""
        own, rows = slice(cells.start, cells.stop), slice(offsets[cells.start], offsets[cells.stop])
        self.loglik[own] += part.loglik
        self.error[own] += part.error
        if part.outcome.any():
            earlier = (part.outcome == self.outcome[own]) & (part.row < self.row[own])
            worse = (part.outcome > self.outcome[own]) | earlier
            self.outcome[own][worse], self.row[own][worse] = part.outcome[worse], part.row[worse]
        sets = own if self.rates_bar is not None and len(self.rates_bar) > 1 else slice(None)
        places = {"rates_bar": sets, "noise_bar": slice(None), "survival": rows, "update": rows}
        for name, place in places.items():
            if getattr(self, name) is not None and getattr(part, name) is not None:
                getattr(self, name)[place] += getattr(part, name)


@dataclass(eq=False)
class States:
    """The hidden species of a cell or of several in turn, at the output times within each."""

    evaluation: Evaluation
    pmf: dict[str, Histogram] = field(default_factory=dict)  # by species
    paths: dict[str, np.ndarray] = field(default_factory=dict)  # by species, (draw, time)
    truncation_error: float = 0.0
    # (time) the effective number of particles behind those marginals, if there are any. In
    # smoothing it falls towards 1 at early times, as the particles come to share their ancestors.
    samples: np.ndarray = field(default_factory=lambda: np.zeros(0))
    estimate: float = 0.0  # the particles' own log-likelihood, whose noise is that of their states
