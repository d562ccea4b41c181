"""Cut the records into windows of time, each of which has its own box.

The filter passes from one window to the next by a jump that changes nothing and is no hazard. An
exact reading also bounds the window that it ends: a combination of the counts read which no
reaction lowers cannot pass its value there and come back.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np

from pymc_srn.network.conservation import null_space
from pymc_srn.network.expression import evaluate
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.states.boxes import UNBOUNDED
from pymc_srn.problem.timeline import Timeline
from pymc_srn.solvers.ffsp.kinetics import Scheme

_MOST = 256  # windows in all
_MOST_IN_A_CELL = 24  # unless exact readings end them
_MOST_FACETS = 500  # candidates; leaving some out only loosens the bounds


@dataclass(frozen=True, eq=False)
class Windows:
    """Within a window, ``weights @ counts <= limits[window]`` wherever the data can be met."""

    of_row: np.ndarray  # (row) the window of the segments that lead up to it
    box: np.ndarray  # (window) the first windows of all cells share box 0
    weights: np.ndarray  # (combination, species)
    limits: np.ndarray  # (window, combination)
    exact: np.ndarray  # (window, reading) the exact readings that end it, or -1

    @classmethod
    def single(cls, problem: Problem, scheme: Scheme) -> Windows:
        """Return one window for everything."""
        shapes = len(problem.records.times), 1, (0, len(scheme.species)), (1, 0)
        nothing = np.full((1, len(scheme.readings)), -1)
        return cls(*(np.zeros(shape, np.int64) for shape in shapes), nothing)  # type: ignore[call-arg]

    @classmethod
    def cut(cls, problem: Problem, scheme: Scheme) -> Windows | None:
        """Return windows that end at exact readings, or else at evenly chosen rows, if any can."""
        records, timeline, linear = problem.records, problem.timeline, _exact_sums(scheme)
        if problem.is_population or len(records) > _MOST or not scheme.species:
            return None
        exact = np.full((len(records.times), len(scheme.readings)), -1)
        for place, column in enumerate(scheme.readings):
            if place in linear:
                np.maximum.at(exact[:, place], timeline.row, timeline.reading[:, column])
        is_read, ends = (exact >= 0).any(axis=1), np.zeros(len(exact), dtype=bool)
        may_end = is_read if is_read.any() else records.is_reading | (scheme.clearing < 0)
        most = min(_MOST // len(records), _MOST if is_read.any() else _MOST_IN_A_CELL)
        for first, last in zip(records.offsets[:-1], records.offsets[1:] - 1, strict=True):
            rows = first + 1 + np.flatnonzero(np.diff(records.times[first + 1 : last + 1]) > 0)
            rows = rows[may_end[rows]]
            stride = len(rows) // most + 1
            ends[rows[stride - 1 :: stride]], ends[last] = True, True
        of_row = np.cumsum(ends) - ends
        is_later = ~np.isin(np.arange(ends.sum()), of_row[records.offsets[:-1]])
        weights, limits = _bounds(scheme, linear, exact[ends])
        if not (is_later.any() or limits.size):
            return None
        windows = cls(of_row, np.cumsum(is_later) * is_later, weights, limits, exact[ends])

        moved = windows.with_passages(timeline, scheme)
        for j in range(len(scheme.reactions), len(scheme.steps) - 1):
            lowered = (weights @ scheme.steps[j] < 0) | weights[:, scheme.keeps[j] == 0].any(axis=1)
            where = of_row[moved.row[scheme.own_kind[moved.jump] == scheme.kind[j]]]
            limits[np.ix_(where, lowered)] = UNBOUNDED
        return windows

    @property
    def boxes(self) -> int:
        """The number of boxes."""
        return int(self.box.max()) + 1

    def unbounded(self) -> Windows:
        """Return these windows without the limits, which hold only given the readings to come."""
        return replace(self, weights=self.weights[:0], limits=self.limits[:, :0])

    def alone(self, window: int) -> Windows:
        """Return one window as if there were no other."""
        own = slice(window, window + 1)
        first = np.zeros(1, np.int64)
        return Windows(0 * self.of_row, first, self.weights, self.limits[own], self.exact[own])

    def with_passages(self, timeline: Timeline, scheme: Scheme) -> Timeline:
        """Add the jumps from window to window. They follow readings if they clear increments."""
        if len(self.box) == 1:
            return timeline
        begins = np.diff(self.of_row[timeline.row], prepend=-1) != 0
        begins[timeline.offsets[:-1]] = False
        place = np.flatnonzero(begins)
        offsets = timeline.offsets + np.searchsorted(place, timeline.offsets)
        longer = Timeline(offsets, *(np.insert(a, place, a[place - 1], 0) for a in timeline[1:]))
        new = place + np.arange(len(place))
        longer.duration[new], longer.reading[new], longer.output[new] = 0.0, -1, -1
        longer.jump[new], longer.counts[new] = scheme.passage, timeline.counts[place]
        if scheme.clearing >= 0:
            clears = np.flatnonzero((longer.jump == scheme.clearing) & (longer.duration == 0))
            moments = self.of_row[longer.row] + 1j * longer.end
            longer.jump[clears[np.isin(moments[clears], moments[new] + 1)]] = -1
        return longer


def _exact_sums(scheme: Scheme) -> dict[int, np.ndarray]:
    """Return the constant and the weights of each exact reading that is a sum of kept counts."""
    size, found = len(scheme.species), {}
    points = np.vstack([np.eye(size + 1, size, -1), np.random.default_rng(0).random((3, size))])
    values = dict(zip(scheme.species, 1e3 * points.T, strict=True))
    for place, reading in enumerate(scheme.readings.values()):
        if reading.noise is None and scheme.kinetics.is_simple[place]:
            read = np.broadcast_to(evaluate(reading.value, values), len(points))
            whole = np.rint(np.append(read[0], (read[1 : size + 1] - read[0]) / 1e3))
            if np.allclose(whole[0] + 1e3 * points @ whole[1:], read, rtol=1e-12):
                found[place] = whole.astype(np.int64)
    return found


def _bounds(
    scheme: Scheme, linear: dict[int, np.ndarray], exact: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the combinations that no reaction lowers, and their values at each window's end."""
    weights = [np.zeros((0, len(scheme.species)), np.int64)]
    limits = [np.zeros((len(exact), 0), np.int64)]
    for pattern in np.unique(exact[(exact >= 0).any(axis=1)] >= 0, axis=0):
        sums = np.array([linear[place] for place in np.flatnonzero(pattern).tolist()])
        normals = _facets(scheme.steps[: len(scheme.reactions)] @ sums[:, 1:].T)
        values = (exact[:, pattern] - sums[:, 0]) @ normals.T
        weights.append(normals @ sums[:, 1:])
        limits.append(np.where((exact[:, pattern] >= 0).all(axis=1)[:, None], values, UNBOUNDED))
    return np.vstack(weights), np.hstack(limits)


def _facets(steps: np.ndarray) -> np.ndarray:
    """Return the inward normals, within their span, of the cone of some steps."""
    steps = np.unique(steps[steps.any(axis=1)], axis=0)
    outside, found = null_space(steps), set()
    rank = steps.shape[1] - len(outside)
    for chosen in islice(combinations(range(len(steps)), rank - 1) if rank else (), _MOST_FACETS):
        normals = null_space(np.vstack([steps[[*chosen]], outside]))
        for normal in (normals[0], -normals[0]) if len(normals) == 1 else ():
            if (steps @ normal >= 0).all():
                found.add(tuple(normal.tolist()))
    return np.array(sorted(found), np.int64).reshape(-1, steps.shape[1])
