"""The law of a block's first state, laid on the states of a box."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.ffsp.kinetics import Scheme
from pymc_srn.network.conservation import null_space
from pymc_srn.problem.problem import Problem
from pymc_srn.states import stationary
from pymc_srn.states.boxes import Box


class StartPmf(NamedTuple):
    """The law of one of the problem's starts, as far as a box holds it."""

    counts: np.ndarray  # (state, species)
    log_mass: np.ndarray  # (state)
    beyond: np.ndarray  # (face) the log mass past it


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
        self._mixtures = [
            [(weight, [state[name] for name in scheme.species]) for weight, state in start]
            for start in problem.starts
        ]
        size = len(scheme.species)
        ranges = [np.array([_span(state) for _, state in mixture]) for mixture in self._mixtures]
        ranges = [span.reshape(len(span), size, 2) for span in ranges]
        self.extremes = np.concatenate([span[..., end] for span in ranges for end in (0, 1)])
        random = np.any([(span[..., 0] != span[..., 1]).any(axis=0) for span in ranges], axis=0)
        free = [np.eye(size, dtype=np.int64)[random], scheme.steps[scheme.kind < 0]]
        free += [span[1:, :, 0] - span[0, :, 0] for span in ranges]
        free += [
            (scheme.steps[a] - scheme.steps[b])[None]
            for a, b in pairwise(range(len(scheme.kind)))
            if scheme.kind[a] == scheme.kind[b]
        ]
        self.totals = null_space(np.concatenate(free)) if size else np.zeros((0, 0), np.int64)
        self.first_totals = np.array([self.totals @ span[0, :, 0] for span in ranges])

    def within(self, box: Box, limit: int) -> list[StartPmf] | None:
        """Return the laws within a box, or None past the limit."""
        pmfs = []
        for mixture in self._mixtures:
            rows, masses, beyond = [], [], np.full(len(box.widths), -np.inf)
            for weight, state in mixture:
                counts, mass = np.zeros((1, 0), np.int64), np.log([weight])
                for index, count in enumerate(state):
                    least, most = (count, count) if isinstance(count, int) else count.support()
                    low, high = int(max(least, box.low[index])), int(min(most, box.high[index]))
                    if (high - low + 1) * len(mass) > limit:
                        return None
                    values = np.arange(low, high + 1)
                    own, tails = np.zeros(len(values)), np.zeros(2)
                    if not isinstance(count, int):
                        own, tails = _log_masses(count, values, low, high)
                    tails = np.where([least < low, most > high], np.log(weight) + tails, -np.inf)
                    sides = slice(2 * index, 2 * index + 2)
                    beyond[sides] = np.logaddexp(beyond[sides], tails)
                    counts = np.column_stack(
                        [counts.repeat(len(values), axis=0), np.tile(values, len(counts))]
                    )
                    mass = np.add.outer(mass, own).ravel()
                rows.append(counts)
                masses.append(mass)
            pmfs.append(StartPmf(np.concatenate(rows), np.concatenate(masses), beyond))
        return pmfs


@np.errstate(divide="ignore")
def _log_masses(pmf: Any, values: np.ndarray, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a law's log masses, and those of its tails, which SciPy may round to 0."""
    tails = np.fmax([pmf.logcdf(low - 1), pmf.logsf(high)], pmf.logpmf([low - 1, high + 1]))
    return pmf.logpmf(values), np.maximum(tails, -1e9)


def _span(state: list) -> list[tuple[int, int]]:
    return [
        (count, count) if isinstance(count, int) else (int(count.ppf(1e-12)), int(count.isf(1e-12)))
        for count in state
    ]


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
        totals = null_space(steps[:, self._columns + seen])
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

    def at(
        self, rates: np.ndarray, box: Box
    ) -> tuple[list[StartPmf], Callable[[list[np.ndarray]], np.ndarray]]:
        """Return the laws, and the function from their adjoints to the gradient by the rates."""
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
