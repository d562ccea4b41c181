"""The moments at each start, and their gradient where the start depends on the rates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_srn.network.base import State
from pymc_srn.problem.augmentation.start_laws import (
    WEIGHT,
    RateLaw,
    Tabulated,
    at_rates,
    depends_on_rates,
)
from pymc_srn.problem.states import stationary
from pymc_srn.problem.states.boxes import Box, StateIndex
from pymc_srn.solvers.moments.system import System


class _Rows(NamedTuple):
    """Parts of a start, in each of which the kept counts are known."""

    counts: np.ndarray  # (row, kept)
    mass: np.ndarray
    mean: np.ndarray  # (row, dropped)
    variance: np.ndarray


# From the adjoints of the rows' log masses, means and variances to the gradient by the rates.
_Pullback = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class MomentStarts:
    """The starts of a system."""

    def __init__(self, system: System) -> None:
        self._system, network = system, system.problem.network
        self.vary = network.stationary or depends_on_rates(
            network._start, system.kept + system.dropped
        )
        # A first stage has the very count of its species, so the two have one law between them.
        kept, dropped = (
            [network._added.copies.get(name, name) for name in names]
            for names in (system.kept, system.dropped)
        )
        self._listed, self._kept_laws, self._dropped_laws = [*dict.fromkeys(kept)], kept, dropped
        self._is_same = np.reshape([a == b for a in dropped for b in dropped], (len(dropped),) * 2)

    def kept_counts(self, index: int, rates: np.ndarray) -> np.ndarray:
        """Return the kept counts that one of the problem's starts is at all likely to have."""
        rows, _ = self._rows(index, rates)
        return rows.counts[rows.mass > 1e-10]

    def within(self, counts: np.ndarray, box: Box, most: int) -> np.ndarray:
        """Return those of some kept counts in a box, and all that other rates could make of them.

        There are none if they would be too many.
        """
        counts, start = counts[box.exits(counts) < 0], self._system.problem.network._start
        for i, name in enumerate(self._system.kept):
            if any(isinstance(state[name], RateLaw) for _, state in start):
                counts[:, i], width = box.low[i], box.high[i] - box.low[i] + 1
                if len(counts := np.unique(counts, axis=0)) * width > most:
                    return counts[:0]
                counts = counts.repeat(width, axis=0)
                counts[:, i] += np.arange(len(counts)) % width
        return counts

    def vector(
        self, index: int, rates: np.ndarray, counts: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Return a start on some kept states, and the function from its adjoint to the gradient."""
        (own, mass, mean, variance), pullback = self._rows(index, rates)
        place, n = StateIndex(counts).find(own), mean.shape[1]
        centre, mass = mass @ mean / mass.sum(), mass * (place >= 0)
        shift = mean - centre
        second = shift[:, :, None] * shift[:, None] + variance[:, :, None] * self._is_same
        parts = np.column_stack([np.ones(len(mass)), shift, second.reshape(len(mass), n * n)])
        states = np.zeros((len(counts), parts.shape[1]))
        np.add.at(states, place, mass[:, None] * parts)

        def to_rates(bar: np.ndarray) -> np.ndarray:
            bars = mass[:, None] * bar[1 + n :].reshape(states.shape)[place]
            halves = bars[:, 1 + n :].reshape(second.shape)
            mean_bar = bars[:, 1 : 1 + n] + np.einsum("rik,rk->ri", halves + halves.mT, shift)
            variance_bar = (halves * self._is_same).sum(axis=2)
            return pullback((bars * parts).sum(axis=1), mean_bar, variance_bar)

        return np.concatenate([[0.0], centre, states.ravel()]), to_rates

    def _rows(self, index: int, rates: np.ndarray) -> tuple[_Rows, _Pullback]:
        system = self._system
        if system.problem.network.stationary:
            return self._settled(index, rates)
        declared = system.problem.starts[index]
        start = at_rates(declared, rates)
        parts = [self._product(weight, state) for weight, state in start]

        def pullback(log_bar: np.ndarray, mean_bar: np.ndarray, variance_bar: np.ndarray) -> Any:
            gradient, ends = np.zeros(len(rates)), np.cumsum([0, *(len(p.mass) for p in parts)])
            for k, ((_, state), (weight, laws)) in enumerate(zip(declared, start, strict=True)):
                rows = slice(ends[k], ends[k + 1])
                for name, counts in dict(
                    zip(self._kept_laws, parts[k].counts.T, strict=True)
                ).items():
                    if isinstance(state[name], RateLaw):
                        gradient += state[name].gradient(rates, counts, log_bar[rows])
                for i, name in enumerate(self._dropped_laws):
                    if isinstance(state[name], RateLaw) and name not in self._listed:
                        counts, mass = laws[name].masses
                        gap = counts - parts[k].mean[0, i]
                        by_variance = (gap**2 - parts[k].variance[0, i]) * variance_bar[
                            rows, i
                        ].sum()
                        seeds = mass * (gap * mean_bar[rows, i].sum() + by_variance)
                        gradient += state[name].gradient(rates, counts, seeds)
                if WEIGHT in state and weight:
                    share = log_bar[rows].sum() - weight * log_bar.sum()
                    gradient[state[WEIGHT]] += share / rates[state[WEIGHT]]
            return gradient

        return _Rows(*map(np.concatenate, zip(*parts, strict=True))), pullback

    def _product(self, weight: float, state: State) -> _Rows:
        counts, mass = np.zeros((1, 0), np.int64), np.array([weight])
        for law in (state[name] for name in self._listed):
            values, own = np.array([law]), np.ones(1)
            if not isinstance(law, int):
                values = np.arange(int(law.ppf(1e-13)), int(law.isf(1e-13)) + 1)
                own = np.exp(law.logpmf(values))
            counts = np.column_stack([counts.repeat(len(values), 0), np.tile(values, len(counts))])
            mass = np.outer(mass, own).ravel()
        moments = np.reshape([_moments(state[name]) for name in self._dropped_laws], (-1, 2))
        mean, variance = (np.tile(1.0 * own, (len(mass), 1)) for own in moments.T)
        for i, name in enumerate(self._dropped_laws):
            if name in self._listed:
                mean[:, i], variance[:, i] = counts[:, self._listed.index(name)], 0.0
        kept = counts[:, [self._listed.index(name) for name in self._kept_laws]]
        return _Rows(kept, mass, mean, variance)

    def _settled(self, index: int, rates: np.ndarray) -> tuple[_Rows, _Pullback]:
        system, problem = self._system, self._system.problem
        network, seen = problem.network, problem.first_counts[index]
        law = stationary.stationary_distribution(network, rates, [seen], problem.options.tol)
        rows, log_mass = law.given(seen)
        joint = dict(
            zip(stationary.stationary_part(network)[0], law.space.counts[rows].T, strict=True)
        )
        counts = np.empty((len(rows), len(system.kept + system.dropped)), np.int64)
        for column, name in enumerate(system.kept + system.dropped):
            counts[:, column] = ({**network._start[0][1]} | joint)[name]
        kept, mean = counts[:, : len(system.kept)], 1.0 * counts[:, len(system.kept) :]

        def pullback(log_bar: np.ndarray, *_: np.ndarray) -> np.ndarray:
            bar = np.zeros(len(law.log_pmf))
            bar[rows] = log_bar - log_bar.sum() * np.exp(log_mass)
            return law.gradient(bar)

        return _Rows(kept, np.exp(log_mass), mean, 0 * mean), pullback


def _moments(law: Any) -> tuple[float, float]:
    if not isinstance(law, Tabulated):
        return (law, 0) if isinstance(law, int) else (law.mean(), law.var())
    counts, mass = law.masses
    return mass @ counts, mass @ (counts - mass @ counts) ** 2
