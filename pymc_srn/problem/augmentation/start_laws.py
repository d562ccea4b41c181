"""Starts that depend on the rates: a count's law, a mixture's weight, or a cell's own count."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.network.base import Start
from pymc_srn.problem.laws.interpreter import Programs
from pymc_srn.problem.laws.programs import inputs_read, law_gradient, law_values

WEIGHT = "(weight)"  # the key under which a state names the rate that is its probability
_MOST_COUNTS = 2**23


class UnusableStart(InputError):
    """At these rates the law of the start does not exist or is out of reach."""


@dataclass(frozen=True, eq=False)
class ByCell:
    """One of some counts or fixed laws, chosen by the rate in a column."""

    column: int
    options: tuple[Any, ...]

    def median(self) -> float:
        return self.options[0] if isinstance(self.options[0], int) else self.options[0].median()


@dataclass(frozen=True, eq=False)
class RateLaw:
    """A law whose log mass is a program. The rates hold a typical count, and then its inputs."""

    species: str
    program: Programs
    column: int
    typical: float

    def median(self) -> float:
        return self.typical

    def support(self) -> tuple[float, float]:
        return 0, np.inf

    @property
    def inputs(self) -> slice:
        return slice(self.column + 1, self.column + 1 + inputs_read(self.program))

    def gradient(self, rates: np.ndarray, counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the gradient by the rates of a weighted sum of the log masses of some counts."""
        counts, place = np.unique(counts, return_inverse=True)
        found, weights = np.zeros(len(rates)), np.bincount(place, weights)[None]
        inputs = np.array(rates[self.inputs])
        found[self.inputs] = law_gradient(self.program, inputs, 1.0 * counts[:, None], weights)
        return found


class Tabulated:
    """A `RateLaw` at some rates, with the methods of a frozen law of SciPy that solvers use."""

    def __init__(self, law: RateLaw, rates: np.ndarray) -> None:
        self._program, self._inputs = law.program, np.array(rates[law.inputs])
        centre = min(max(rates[law.column], 0.0), 2.0**53)
        reach = 32 + 9 * centre**0.5
        while reach < _MOST_COUNTS:
            self._counts = np.arange(max(int(centre - reach), 0), int(centre + reach))
            self._mass = np.exp(self.logpmf(self._counts))
            missing, edge = 1 - self._mass.sum(), self._mass[[-1, 0 if self._counts[0] else -1]]
            # At large counts the log masses are only good to about 1e-7.
            if abs(missing) < (1e-5 if edge.max() < 1e-16 else 1e-12):
                return
            reach *= 4 if missing > 0 else np.inf
        raise UnusableStart(
            f"The initial law of {law.species!r} is not a law on the counts 0, 1, 2, ... at these "
            f"values of its parameters, or is spread over more than {_MOST_COUNTS:,} of them."
        )

    def support(self) -> tuple[float, float]:
        return 0, np.inf

    @property
    def masses(self) -> tuple[np.ndarray, np.ndarray]:
        """The counts that hold nearly all the mass, and their shares of it."""
        return self._counts, self._mass / self._mass.sum()

    def logpmf(self, counts: Any) -> np.ndarray:
        points = np.asarray(counts, dtype=float)[:, None]
        found = law_values(self._program, 0, self._inputs, points)
        return np.where(points[:, 0] < 0, -np.inf, found)

    def logcdf(self, count: int) -> float:
        return np.log(self._mass[self._counts <= count].sum())

    def logsf(self, count: int) -> float:
        return np.log(self._mass[self._counts > count].sum())

    def ppf(self, share: Any) -> np.ndarray:
        below = self._mass.cumsum()
        return self._counts[np.searchsorted(below, share * below[-1], side="right")]

    def isf(self, share: float) -> np.ndarray:
        return self.ppf(1 - share)

    def rvs(self, size: int, random_state: np.random.Generator) -> np.ndarray:
        return self.ppf(random_state.random(size))


def most_count(count: Any) -> float:
    """Return the most that a count at the start can be, in any cell and at any rates."""
    if isinstance(count, ByCell):
        return max(map(most_count, count.options))
    return count if isinstance(count, int) else count.support()[1]


def depends_on_rates(start: Start, species: tuple[str, ...]) -> bool:
    """Say whether the law of some species at a start changes with the rates."""
    has_laws = any(isinstance(state[name], RateLaw) for _, state in start for name in species)
    return has_laws or bool(species and len(start) > 1 and WEIGHT in start[0][1])


def at_rates(start: Start, rates: np.ndarray) -> Start:
    """Return a start whose laws and weights are those at some rates."""
    weights = np.array([weight for weight, _ in start])
    if WEIGHT in start[0][1]:
        weights *= [rates[state[WEIGHT]] for _, state in start]
        if weights.min() < 0 or not weights.sum() > 0:
            raise UnusableStart(
                "The probabilities in initial are negative, or rule out the record."
            )
        weights /= weights.sum()

    def concrete(state: Mapping[str, Any]) -> Mapping[str, Any]:
        laws = {n: Tabulated(law, rates) for n, law in state.items() if isinstance(law, RateLaw)}
        return {**state, **laws} if laws else state

    return tuple(zip(weights.tolist(), (concrete(state) for _, state in start), strict=True))
