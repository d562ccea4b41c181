"""One pass through the frames of some cells, in one box and with one quadrature."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from pymc_srn.arguments import check_size
from pymc_srn.problem.laws.readings import Reading
from pymc_srn.problem.requests import Outcome
from pymc_srn.solvers.exposure.emissions import Frames, Noise
from pymc_srn.solvers.exposure.exponentials import exponential, exponential_adjoint
from pymc_srn.solvers.exposure.kernels import filter_chain, smooth_chain
from pymc_srn.solvers.exposure.quadrature import Quadrature
from pymc_srn.solvers.exposure.states import SmallChain
from pymc_srn.solvers.exposure.steps import FRAME, GAP, MAP, Steps

_AT_ONCE = 2048  # frames, whose densities then stay in the processor's cache
_KEPT_DENSITIES = 10**7  # Past so many, the gradient works them out again.
_STIFFEST = 1e12  # a rate times a duration, past which slow rates are rounding


class Unsolvable(Exception):
    """These rates give no likelihood, for the reason that is its argument."""


class Film:
    """The steps of some cells, with all that the rates leave alone."""

    def __init__(self, steps: Steps, readings: Sequence[Reading], start_of: np.ndarray) -> None:
        self.steps, self.noises, self.start_of = steps, Noise.of(readings), start_of
        self.frames = np.flatnonzero(steps.kind == FRAME)
        self.distinct = lru_cache(maxsize=None)(steps.distinct)
        self.batches = lru_cache(maxsize=None)(self._batches)

    def _batches(self, is_shared: bool) -> list[tuple[int, np.ndarray, Frames]]:
        """Group the frames by their table of matrices, and give each group's readings."""
        index, found = self.distinct(FRAME, is_shared)[1], []
        order = np.argsort(index, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(index[order])) + 1):
            for first in range(0, len(group), _AT_ONCE):
                own = group[first : first + _AT_ONCE]
                found.append((index[own[0]], own, Frames(self.noises, self.steps.reading[own])))
        return found


class Pass:
    """The filter after every step. ``rates`` has one set, or one for each of the film's cells."""

    def __init__(
        self, chain: SmallChain, rule: Quadrature, film: Film, rates: np.ndarray, table: np.ndarray
    ) -> None:
        self.chain, self.rule, self.film, self.rates, self.table = chain, rule, film, rates, table
        steps, is_shared, size = film.steps, len(rates) == 1, chain.size
        check_size(2 * len(steps.kind) * size**2, "The frames' matrices", "Give fewer frames.")
        self._generators: dict[tuple[int, int], np.ndarray] = {}
        self._gaps, gap_of = film.distinct(GAP, is_shared)
        self._exposures = film.distinct(FRAME, is_shared)[0]
        self._gap_exponents = self.exponents(self._gaps)
        self._tables, self._tables_pullback = rule.matrices(self.exponents(self._exposures))

        frames, shifts = np.empty((len(film.frames), size * size)), np.zeros(len(steps.kind))
        self._densities, self._batches = [], film.batches(is_shared)
        for own, members, readings in self._batches:
            densities, shifts[film.frames[members]], credits = readings.densities(table, rule.nodes)
            frames[members] = densities.T @ self._tables[own].reshape(-1, size * size)
            if len(frames) * len(rule.nodes) <= _KEPT_DENSITIES:
                self._densities.append((densities, credits))
        parts = frames.reshape(-1, size, size), exponential(self._gap_exponents), chain.maps
        self.matrices, self.which = np.concatenate(parts), np.zeros(len(steps.kind), np.int64)
        self.which[film.frames] = np.arange(len(frames))
        self.which[steps.kind == GAP] = len(frames) + gap_of
        self.which[steps.kind == MAP] = len(frames) + len(self._gaps) + steps.map[steps.kind == MAP]

        self.logs, self.gains = np.empty((len(steps.kind), size)), np.zeros(len(steps.kind))
        self._starts = self._fill_starts()
        filter_chain(self.matrices, self.which, steps.offsets, self.logs, self.gains)
        self.terms = self.gains + shifts  # (step) of the log-likelihood

    def _point(self, step: int) -> tuple[int, int]:
        """Return the set of rates and the epoch of a step."""
        return self.film.steps.cell[step] % len(self.rates), self.film.steps.epoch[step]

    def exponents(self, steps: np.ndarray) -> np.ndarray:
        """Return the generator of each of some steps, times its duration."""
        found = np.empty((len(steps), self.chain.size, self.chain.size))
        for own, step in zip(found, steps, strict=True):
            if (point := self._point(step)) not in self._generators:
                if (generator := self.chain.generator(self.rates[point])) is None:
                    raise Unsolvable(Outcome.BAD_PROPENSITY)
                self._generators[point] = generator
            own[:] = self._generators[point] * self.film.steps.duration[step]
        if np.abs(found).max(initial=0.0) > _STIFFEST:
            raise Unsolvable(Outcome.TOO_COSTLY)
        return found

    def _fill_starts(self) -> list[tuple[tuple[int, int], np.ndarray, Callable]]:
        """Put in each cell's start; return the points, steps and gradients of those that vary."""
        firsts, alike = self.film.steps.offsets[:-1], dict[tuple, list[int]]()
        for step, origin in zip(firsts.tolist(), self.film.start_of.tolist(), strict=True):
            point = (0, 0) if self.chain.has_fixed_start else self._point(step)
            alike.setdefault((point, origin), []).append(step)
        found = []
        for (point, origin), steps in alike.items():
            self.logs[steps], gradient = self.chain.start(self.rates[point], origin)
            found += [(point, np.array(steps), gradient)] if gradient else []
        return found

    def smoothed(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the laws given all the data, and the adjoints of the matrices."""
        laws, bar = np.empty(self.logs.shape), np.zeros(self.matrices.shape)
        offsets = self.film.steps.offsets
        smooth_chain(self.matrices, self.which, offsets, self.logs, self.gains, weights, laws, bar)
        return laws, bar

    def gradient(self, weights: np.ndarray, by_noise: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return that of a weighted sum of the cells, by the rates and by the noise table."""
        steps, size, frames = self.film.steps, self.chain.size, len(self.film.frames)
        laws, bar = self.smoothed(weights)
        tables_bar, table_bar = np.zeros(self._tables.shape), np.zeros(self.table.shape)
        for place, (own, members, readings) in enumerate(self._batches):
            if self._densities:
                densities, credits = self._densities[place]
            else:
                densities, _, credits = readings.densities(self.table, self.rule.nodes)
            frames_bar = bar[members].reshape(-1, size * size)
            tables_bar[own] += (densities @ frames_bar).reshape(-1, size, size)
            if by_noise:
                seeds = densities * (self._tables[own].reshape(-1, size * size) @ frames_bar.T)
                for credit in credits:
                    credit(seeds, table_bar)

        gaps_bar = exponential_adjoint(self._gap_exponents, bar[frames : frames + len(self._gaps)])
        exponents_bar = np.concatenate([gaps_bar, self._tables_pullback(tables_bar)])
        generators_bar = {point: np.zeros((size, size)) for point in self._generators}
        for step, own_bar in zip([*self._gaps, *self._exposures], exponents_bar, strict=True):
            generators_bar[self._point(step)] += steps.duration[step] * own_bar
        rates_bar = np.zeros(self.rates.shape)
        for point, own_bar in generators_bar.items():
            rates_bar[point] += self.chain.gradient(self.rates[point], own_bar)
        for point, firsts, gradient in self._starts:
            rates_bar[point] += gradient(weights[steps.cell[firsts]] @ laws[firsts])
        return rates_bar, table_bar

    def truncation_error(self) -> float:
        """Return about how often the filter has tried to leave the box, summed over the cells."""
        if not self.chain.is_on_rim.any():
            return 0.0
        laws, steps = np.exp(self.logs), self.film.steps
        leaving = np.max([-own.sum(axis=1) for own in self._generators.values()], axis=0, initial=0)
        return float(steps.duration @ laws @ leaving + laws[:, self.chain.escapes].sum())
