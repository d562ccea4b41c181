"""Sum a chain's paths through an exposure by the mean that each gives to what is read.

States that look alike are of one *class*. The paths fall into three groups:

- Those that stay in one class give that class's own values, exactly.
- Those that change class once give a point between two classes, by the time of the change. That
  time is integrated by Gauss-Legendre, whose error falls faster than any power.
- The rest are sampled at the midpoints of K equal parts, and summed by their tally. That errs as
  1 / K^2, but only in these rarer paths.

So each *node*, a value of the means, has a matrix of chances from the first state to the last.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_srn.observations.checks import distinct_rows
from pymc_srn.problem.solver import TooLarge
from pymc_srn.solvers.exposure.exponentials import exponential, exponential_adjoint

_MOST_NUMBERS = 10**7  # in the matrices of all the nodes, which bounds the time and the memory
_DIGITS = 9  # to which two sums of values must agree to be one node


class Tallies(NamedTuple):
    """The sums of the values in one, two and more samples of a path."""

    sums: np.ndarray  # (tally, argument) after the last sample
    following: list[np.ndarray]  # for each sample, (tally, class) the tally that it leads to

    @classmethod
    def of(cls, values: np.ndarray, samples: int, most: float) -> "Tallies":
        """List them for the values (class, argument), unless they are more than ``most``."""
        sums, following = np.zeros((1, values.shape[1])), []
        for _ in range(samples):
            grown = (sums[:, None] + values).reshape(-1, values.shape[1])
            sums, index = distinct_rows(grown.round(_DIGITS))
            if len(sums) > most:
                raise TooLarge("An exposure has too many different means.")
            following.append(index.reshape(-1, len(values)))
        return cls(sums, following)


class Quadrature:
    """The nodes for some states, with so many points between two classes and so many parts."""

    def __init__(
        self, arguments: np.ndarray, is_linked: np.ndarray, points: int, parts: int
    ) -> None:
        self._size = size = len(arguments)
        values, kind = distinct_rows(arguments)
        self._is_within = kind[:, None] == kind
        shares, weights = np.polynomial.legendre.leggauss(points)
        self._shares, self._weights = (shares + 1) / 2, weights / 2
        self._source, self._target = np.nonzero(is_linked & ~self._is_within)
        first, second = arguments[self._source], arguments[self._target]
        between = second + self._shares[:, None, None] * (first - second)

        # The tallied paths carry their changes of class so far: none, one, or more.
        tallies = Tallies.of(values, parts, _MOST_NUMBERS / size**2)
        stages = np.arange(3 * size)
        self._places = [
            (own[:, np.tile(kind, 3)] * len(stages) + stages) for own in tallies.following
        ]
        means = tallies.sums / parts
        every = np.vstack([arguments, between.reshape(-1, arguments.shape[1]), means])
        self.nodes, index = distinct_rows(every.round(_DIGITS))
        self._of_state, of_change, self._of_tally = np.split(index, [size, len(every) - len(means)])
        self._of_change = of_change.reshape(points, -1)
        self.work = 9.0 * size**3 * sum(map(len, self._places))

    def matrices(self, exponents: np.ndarray) -> tuple[np.ndarray, Callable]:
        """Return the matrices (table, node, state, state), and the function for their adjoint.

        ``exponents`` (table, state, state) are generators times the length of the exposure.
        """
        size, states = self._size, np.arange(self._size)
        stay, change = exponents * self._is_within, exponents * ~self._is_within
        found = np.zeros((len(exponents), len(self.nodes), size, size))
        timed = stay[:, None] * np.append(self._shares, 1.0)[:, None, None]
        kept = exponential(timed)
        found[:, self._of_state, states] = kept[:, -1]
        before, after = kept[:, :-1], kept[:, -2::-1]  # the points lie symmetrically
        weighted = self._weights[:, None, None] * change[:, None]
        once = before @ weighted @ after
        first, last, pair = self._ends_of_changes()
        found[:, self._of_change[:, pair], first, last] += once[:, :, first, last]
        tallied, tallied_pullback = self._tallied(exponents, stay, change)
        found[:, self._of_tally] += tallied

        def pullback(bar: np.ndarray) -> np.ndarray:
            once_bar, kept_bar = np.zeros(once.shape), np.zeros(kept.shape)
            once_bar[:, :, first, last] = bar[:, self._of_change[:, pair], first, last]
            kept_bar[:, -1] = bar[:, self._of_state, states]
            kept_bar[:, :-1] = once_bar @ (weighted @ after).mT
            kept_bar[:, -2::-1] += (before @ weighted).mT @ once_bar
            change_bar = np.einsum("g,tgij->tij", self._weights, before.mT @ once_bar @ after.mT)
            timed_bar = exponential_adjoint(timed, kept_bar)
            stay_bar = np.einsum("g,tgij->tij", np.append(self._shares, 1.0), timed_bar)
            direct = np.where(self._is_within, stay_bar, change_bar)
            return direct + tallied_pullback(bar[:, self._of_tally])

        return found, pullback

    def _ends_of_changes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the first and last states of paths with one change, and a link between classes."""
        link = np.full((self._size,) * 2, -1)
        for place, (source, target) in enumerate(zip(self._source, self._target, strict=True)):
            link[np.ix_(self._is_within[source], self._is_within[target])] = place
        first, last = np.nonzero(link >= 0)
        return first, last, link[first, last]

    def _tallied(
        self, exponents: np.ndarray, stay: np.ndarray, change: np.ndarray
    ) -> tuple[np.ndarray, Callable]:
        """Return the matrices of the paths that change class twice or more, by their tally."""
        size, tables, parts = self._size, len(exponents), len(self._places)
        none = np.zeros(stay.shape)
        counting = np.block([[stay, change, none], [none, stay, change], [none, none, exponents]])
        half = exponential(counting / (2 * parts))
        whole, sampled = half @ half, []
        paths = half[:, :size]  # (table, first state, tally and present state)
        for part, places in enumerate(self._places):
            moved = np.zeros((tables, size, (places.max() // (3 * size) + 1) * 3 * size))
            moved[..., places.ravel()] = paths
            sampled.append(moved.reshape(tables, -1, 3 * size))
            paths = (sampled[-1] @ (whole if part + 1 < parts else half)).reshape(tables, size, -1)
        shape = tables, size, -1, 3 * size

        def pullback(bar: np.ndarray) -> np.ndarray:
            paths_bar: np.ndarray = np.zeros(paths.shape).reshape(shape)
            paths_bar[..., 2 * size :] = bar.swapaxes(1, 2)
            half_bar, whole_bar = np.zeros(half.shape), np.zeros(whole.shape)
            for part in reversed(range(parts)):
                step, step_bar = (whole, whole_bar) if part + 1 < parts else (half, half_bar)
                paths_bar = paths_bar.reshape(tables, -1, 3 * size)
                step_bar += sampled[part].mT @ paths_bar
                moved_bar = (paths_bar @ step.mT).reshape(tables, size, -1)
                paths_bar = moved_bar[..., self._places[part].ravel()]
            half_bar[:, :size] += paths_bar
            half_bar += whole_bar @ half.mT + half.mT @ whole_bar
            blocks = exponential_adjoint(counting / (2 * parts), half_bar) / (2 * parts)
            blocks = blocks.reshape(tables, 3, size, 3, size)
            stay_bar = blocks[:, 0, :, 0] + blocks[:, 1, :, 1]
            change_bar = blocks[:, 0, :, 1] + blocks[:, 1, :, 2]
            return np.where(self._is_within, stay_bar, change_bar) + blocks[:, 2, :, 2]

        return paths.reshape(shape)[..., 2 * size :].swapaxes(1, 2), pullback
