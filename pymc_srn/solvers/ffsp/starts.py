"""The law of a block's first state, laid on the states of a box."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.network.base import Start, State
from pymc_srn.network.conservation import null_space
from pymc_srn.problem.augmentation.start_laws import WEIGHT, RateLaw, at_rates, depends_on_rates
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.states import stationary
from pymc_srn.problem.states.boxes import Box
from pymc_srn.solvers.ffsp.kinetics import Scheme


class StartPmf(NamedTuple):
    """The law of one of the problem's starts, as far as a box holds it."""

    counts: np.ndarray  # (state, species)
    log_mass: np.ndarray  # (state)
    beyond: np.ndarray  # (face) the log mass past it


# From the adjoint of each start's log masses to the gradient by the rates.
Pullback = Callable[[list[np.ndarray]], np.ndarray]


class FixedStarts:
    """Starts that do not depend on the rates: mixtures of states with fixed or random counts.

    Attributes
    ----------
    totals : (total, species)
        Combinations of counts that the start and the observed jumps determine at all times.
    first_totals : (start, total)
        Their values at the start.
    extremes : (row, species)
        Counts that any box must hold.
    """

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self._species, self._planned = scheme.species, self._at_planning(problem, scheme)
        copies = problem.network._added.copies
        # A first stage has the very count of its species, and no law of its own beside that.
        self._copies = {n: copies[n] for n in scheme.species if copies.get(n) in scheme.species}
        size = len(scheme.species)
        ranges = [
            np.array(
                [[_span(s[name]) for name in scheme.species] for _, s in start], dtype=np.int64
            )
            for start in self._planned
        ]
        ranges = [span.reshape(len(span), size, 2) for span in ranges]
        self.extremes = np.concatenate([span[..., end] for span in ranges for end in (0, 1)])
        states = [state for start in self._planned for _, state in start]
        random = [any(not isinstance(s[name], int) for s in states) for name in scheme.species]
        unknown = np.array(random, dtype=bool) | ~scheme.keeps.all(axis=0)
        free = [np.eye(size, dtype=np.int64)[unknown], scheme.steps[scheme.kind < 0]]
        free += [span[1:, :, 0] - span[0, :, 0] for span in ranges]
        free += [
            (scheme.steps[a] - scheme.steps[b])[None]
            for a, b in pairwise(range(len(scheme.kind)))
            if scheme.kind[a] == scheme.kind[b]
        ]
        self.totals = null_space(np.concatenate(free)) if size else np.zeros((0, 0), np.int64)
        self.first_totals = np.array([self.totals @ span[0, :, 0] for span in ranges])

    def _at_planning(self, problem: Problem, scheme: Scheme) -> list[Start]:
        return problem.starts

    def within(self, box: Box, limit: int) -> list[StartPmf] | None:
        """Return the laws within a box, or None past the limit."""
        pmfs = []
        for start in self._planned:
            parts = [self._part(state, box, limit) for _, state in start]
            if None in parts:
                return None
            pmfs.append(_mixed(start, parts))
        return pmfs

    def _part(self, state: State, box: Box, limit: float) -> Any:
        """Return the `StartPmf` of one state of a mixture, or None past the limit."""
        counts, mass = np.zeros((1, 0), np.int64), np.zeros(1)
        beyond = np.full((len(self._species), 2), -np.inf)
        for index, (name, count) in enumerate((name, state[name]) for name in self._species):
            if name in self._copies and not isinstance(count, int):
                values = counts[:, self._species.index(self._copies[name])]
                sides = values < box.low[index], values > box.high[index]
                beyond[index] = [np.logaddexp.reduce(mass[side], initial=-np.inf) for side in sides]
                is_inside = ~(sides[0] | sides[1])
                counts, mass = np.column_stack([counts, values])[is_inside], mass[is_inside]
                continue
            least, most = (count, count) if isinstance(count, int) else count.support()
            low, high = int(max(least, box.low[index])), int(min(most, box.high[index]))
            if (high - low + 1) * len(mass) > limit:
                return None
            values = np.arange(low, high + 1)
            own, tails = np.zeros(len(values)), np.zeros(2)
            if not isinstance(count, int):
                own, tails = _log_masses(count, values, low, high)
            beyond[index] = np.where([least < low, most > high], tails, -np.inf)
            counts = np.column_stack([counts.repeat(len(values), 0), np.tile(values, len(counts))])
            mass = np.add.outer(mass, own).ravel()
        return StartPmf(counts, mass, beyond.ravel())


class InferredStarts(FixedStarts):
    """Mixtures whose laws or weights depend on the rates."""

    def _at_planning(self, problem: Problem, scheme: Scheme) -> list[Start]:
        self._starts, cells = problem.starts, np.unique(problem.start_of, return_index=True)[1]
        rates = (problem.request.rates_of(cell)[0] for cell in cells)
        return list(map(at_rates, problem.starts, rates))

    def at(self, rates: np.ndarray, box: Box, used: np.ndarray) -> tuple[list[StartPmf], Pullback]:
        """Return the laws at some rates. Those that are not ``used`` may be left empty."""
        nothing = np.zeros((0, len(box.low)), np.int64), np.zeros(0), np.zeros(0)
        pmfs, found = [StartPmf(*nothing)] * len(self._starts), {}
        for index in np.unique(used):
            start = at_rates(self._starts[index], rates)
            parts = [self._part(state, box, np.inf) for _, state in start]
            pmfs[index], found[index] = _mixed(start, parts), (start, parts)

        def pullback(adjoints: list[np.ndarray]) -> np.ndarray:
            gradient = np.zeros(len(rates))
            for index, (start, parts) in found.items():
                bars = np.split(adjoints[index], np.cumsum([len(p.counts) for p in parts])[:-1])
                for (_, state), (weight, _), part, bar in zip(
                    self._starts[index], start, parts, bars, strict=True
                ):
                    for name, counts in zip(self._species, part.counts.T, strict=True):
                        if isinstance(state[name], RateLaw) and name not in self._copies:
                            gradient += state[name].gradient(rates, counts, bar)
                    if WEIGHT in state and weight:
                        share = bar.sum() - weight * adjoints[index].sum()
                        gradient[state[WEIGHT]] += share / rates[state[WEIGHT]]
            return gradient

        return pmfs, pullback


@np.errstate(divide="ignore")
def _mixed(start: Start, parts: list[StartPmf]) -> StartPmf:
    pairs = list(zip(np.log([weight for weight, _ in start]), parts, strict=True))
    return StartPmf(
        np.concatenate([part.counts for part in parts]),
        np.concatenate([weight + part.log_mass for weight, part in pairs]),
        np.logaddexp.reduce([max(weight, -1e9) + part.beyond for weight, part in pairs]),
    )


@np.errstate(divide="ignore")
def _log_masses(pmf: Any, values: np.ndarray, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a law's log masses, and those of its tails, which SciPy may round to 0."""
    tails = np.fmax([pmf.logcdf(low - 1), pmf.logsf(high)], pmf.logpmf([low - 1, high + 1]))
    return pmf.logpmf(values), np.maximum(tails, -1e9)


def _span(count: Any) -> tuple[int, int]:
    return (count, count) if isinstance(count, int) else (count.ppf(1e-12), count.isf(1e-12))


class StationaryStarts:
    """The stationary law given each start's observed counts; attributes as in `FixedStarts`."""

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self._network, self._tol = problem.network, problem.options.tol
        names, steps, origin = stationary.stationary_part(problem.network)
        observed = problem.records.observed
        self._seen = problem.first_counts
        self._species = scheme.species
        self._inside = [i for i, name in enumerate(scheme.species) if name in names]
        self._columns = [names.index(scheme.species[i]) for i in self._inside]
        declared = [problem.starts[0][0][1][name] for name in scheme.species]
        if not all(isinstance(count, int) for count in declared):
            raise InputError("With stationary=True, give initial as whole numbers.")
        self._declared = np.array(declared, dtype=np.int64)
        self._cover = stationary.covering_box(problem.network, self._seen)
        space = stationary.stationary_space(problem.network, self._cover)
        # The declared start need not agree with a record, so boxes begin at states that do.
        by_distance = np.argsort(np.abs(space.counts - origin).sum(axis=1), kind="stable")
        nearest = [
            by_distance[stationary.matches(problem.network, space, seen)[by_distance].argmax()]
            for seen in self._seen
        ]
        self.extremes = self._counts(space.counts[nearest])

        seen = [names.index(name) for name in observed if name in names]
        cleared = np.eye(len(self._columns + seen), dtype=np.int64)[: len(self._inside)]
        cleared = cleared[~scheme.keeps[:, self._inside].all(axis=0)]
        totals = null_space(np.vstack([steps[:, self._columns + seen], cleared]))
        self.totals = np.zeros((len(totals), len(declared)), dtype=np.int64)
        self.totals[:, self._inside] = totals[:, : len(self._inside)]
        shifts = [[origin[i] - counts[names[i]] for i in seen] for counts in self._seen]
        shift = np.array(shifts, dtype=np.int64).reshape(len(self._seen), len(seen))
        self.first_totals = self.totals @ self._declared + shift @ totals[:, len(self._inside) :].T

    def within(self, box: Box, limit: int) -> list[StartPmf] | None:
        """Return the states that can start, and the faces that they pass, with nominal masses."""
        if box.widths.max(initial=0) > limit:
            return None
        try:
            space = stationary.stationary_space(self._network, self.reaching(box)._cover)
        except stationary.NoStationaryDistribution:
            return None
        agreeing = (stationary.matches(self._network, space, seen) for seen in self._seen)
        return [self._cut(box, space.counts[rows], np.zeros(rows.sum()))[0] for rows in agreeing]

    def reaching(self, box: Box) -> StationaryStarts:
        """Return these starts, solved beyond a box: data can favour the law's far tail."""
        corner = np.zeros(len(self._cover.high), dtype=np.int64)
        corner[self._columns] = np.take(box.high, self._inside)
        wider = copy(self)
        wider._cover = stationary.beyond(corner, self._cover)
        return wider

    def at(self, rates: np.ndarray, box: Box, used: np.ndarray) -> tuple[list[StartPmf], Pullback]:
        """Return the laws at some rates. Those that are not ``used`` may be left empty."""
        pmf = stationary.stationary_distribution(
            self._network, rates, self._seen, self._tol, self._cover
        )
        given = [pmf.given(seen) for seen in self._seen]
        cuts = [self._cut(box, pmf.space.counts[rows], log_mass) for rows, log_mass in given]

        def pullback(adjoints: list[np.ndarray]) -> np.ndarray:
            log_pmf_bar = np.zeros(len(pmf.log_pmf))
            for (rows, log_mass), (_, inside), bar in zip(given, cuts, adjoints, strict=True):
                log_pmf_bar[rows[inside]] += bar
                log_pmf_bar[rows] -= bar.sum() * np.exp(log_mass)
            return pmf.gradient(log_pmf_bar)

        return [start for start, _ in cuts], pullback

    def _cut(self, box: Box, joint: np.ndarray, mass: np.ndarray) -> tuple[StartPmf, np.ndarray]:
        counts, beyond = self._counts(joint), np.full(len(box.widths), -np.inf)
        inside = (exits := box.exits(counts)) < 0
        np.logaddexp.at(beyond, exits[~inside], mass[~inside])
        return StartPmf(counts[inside], mass[inside], beyond), inside

    def _counts(self, joint: np.ndarray) -> np.ndarray:
        counts = np.tile(self._declared, (len(joint), 1))
        counts[:, self._inside] = joint[:, self._columns]
        return counts


class PassedStart:
    """The filter that an earlier window has left; attributes as in `FixedStarts`."""

    def __init__(self, totals: np.ndarray, counts: np.ndarray, log_mass: np.ndarray) -> None:
        self.totals, self.first_totals = totals, counts[:1] @ totals.T
        self.extremes = np.array([counts.min(axis=0), counts.max(axis=0)])
        self._pmf = StartPmf(counts, log_mass, np.full(2 * counts.shape[1], -np.inf))

    def within(self, box: Box, limit: int) -> list[StartPmf] | None:
        """Return the law, which the box must hold."""
        return [self._pmf]


Starts = FixedStarts | StationaryStarts | PassedStart


def starts_of(problem: Problem, scheme: Scheme) -> Starts:
    """Return the starts of the species that a scheme keeps."""
    if problem.network.stationary and scheme.species:
        return StationaryStarts(problem, scheme)
    is_inferred = depends_on_rates(problem.network._start, scheme.species)
    return (InferredStarts if is_inferred else FixedStarts)(problem, scheme)
