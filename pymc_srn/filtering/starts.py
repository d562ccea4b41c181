"""The law of a block's first state, laid on the states of a box."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from itertools import pairwise

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.filtering.kinetics import Scheme
from pymc_srn.filtering.problem import Problem
from pymc_srn.network.conservation import null_space
from pymc_srn.simulation import stationary
from pymc_srn.simulation.states import Box

# Rows of counts and their probabilities, for each of the problem's starts.
Laws = list[tuple[np.ndarray, np.ndarray]]


class FixedStarts:
    """Starts that do not depend on the rates: mixtures of states with fixed or random counts.

    Attributes
    ----------
    totals : (law, species)
        Combinations of counts that the start and the observed jumps determine at all times.
    first_totals : (start, law)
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

    def within(self, box: Box, limit: int) -> tuple[Laws, list[set[int]]] | None:
        """Return the laws within a box and the faces that each passes, or None past the limit."""
        laws, passed = [], []
        for mixture in self._mixtures:
            rows, masses, faces = [], [], set()
            for weight, state in mixture:
                counts, mass = np.zeros((1, 0), np.int64), np.array([weight])
                for index, count in enumerate(state):
                    least, most = (count, count) if isinstance(count, int) else count.support()
                    low, high = int(max(least, box.low[index])), int(min(most, box.high[index]))
                    faces |= {2 * index} if least < low else set()
                    faces |= {2 * index + 1} if most > high else set()
                    if (high - low + 1) * len(mass) > limit:
                        return None
                    values = np.arange(low, high + 1)
                    pmf = np.ones(len(values)) if isinstance(count, int) else count.pmf(values)
                    counts = np.column_stack(
                        [counts.repeat(len(values), axis=0), np.tile(values, len(counts))]
                    )
                    mass = np.outer(mass, pmf).ravel()
                rows.append(counts)
                masses.append(mass)
            laws.append((np.concatenate(rows), np.concatenate(masses)))
            passed.append(faces)
        return laws, passed


def _span(state: list) -> list[tuple[int, int]]:
    return [
        (count, count) if isinstance(count, int) else (int(count.ppf(1e-12)), int(count.isf(1e-12)))
        for count in state
    ]


class StationaryStarts:
    """The stationary law given each start's observed counts; attributes as in `FixedStarts`."""

    def __init__(self, problem: Problem, scheme: Scheme) -> None:
        self._network, self._tol = problem.network, problem.solver.tol
        names, steps, origin = stationary.stationary_part(problem.network)
        observed = problem.records.observed
        self._seen = [
            dict(zip(observed, row, strict=True)) for row in problem.first_counts.tolist()
        ]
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
        laws = null_space(steps[:, self._columns + seen])
        self.totals = np.zeros((len(laws), len(declared)), dtype=np.int64)
        self.totals[:, self._inside] = laws[:, : len(self._inside)]
        shifts = [[origin[i] - counts[names[i]] for i in seen] for counts in self._seen]
        shift = np.array(shifts, dtype=np.int64).reshape(len(self._seen), len(seen))
        self.first_totals = self.totals @ self._declared + shift @ laws[:, len(self._inside) :].T

    def within(self, box: Box, limit: int) -> tuple[Laws, list[set[int]]] | None:
        """Return the states that can start, without their masses, and the faces each law passes."""
        if box.widths.max(initial=0) > limit:
            return None
        try:
            space = stationary.stationary_space(self._network, self.reaching(box)._cover)
        except stationary.NoStationaryLaw:
            return None
        laws, passed = [], []
        for seen in self._seen:
            counts = self._counts(space.counts[stationary.matches(self._network, space, seen)])
            exits = box.exits(counts)
            passed.append(set(exits[exits >= 0].tolist()))
            laws.append((counts[exits < 0], np.zeros(np.sum(exits < 0))))
        return laws, passed

    def reaching(self, box: Box) -> StationaryStarts:
        """Return these starts, solved beyond a box: data can favour the law's far tail."""
        corner = np.zeros(len(self._cover.high), dtype=np.int64)
        corner[self._columns] = np.take(box.high, self._inside)
        wider = copy(self)
        wider._cover = stationary.beyond(corner, self._cover)
        return wider

    def at(self, rates: np.ndarray) -> tuple[Laws, Callable[[list[np.ndarray]], np.ndarray]]:
        """Return the laws, and the function from their adjoints to the gradient by the rates."""
        law = stationary.stationary_law(self._network, rates, self._seen, self._tol, self._cover)
        chosen = [np.flatnonzero(law.matches(seen) & (law.pmf > 0)) for seen in self._seen]
        masses = [law.pmf[rows] / law.pmf[rows].sum() for rows in chosen]

        def pullback(adjoints: list[np.ndarray]) -> np.ndarray:
            pmf_bar = np.zeros(len(law.pmf))
            for rows, mass, bar in zip(chosen, masses, adjoints, strict=True):
                pmf_bar[rows] += (bar - bar @ mass) / law.pmf[rows].sum()
            return law.gradient(pmf_bar)

        counts = [self._counts(law.space.counts[rows]) for rows in chosen]
        return list(zip(counts, masses, strict=True)), pullback

    def _counts(self, joint: np.ndarray) -> np.ndarray:
        counts = np.tile(self._declared, (len(joint), 1))
        counts[:, self._inside] = joint[:, self._columns]
        return counts
