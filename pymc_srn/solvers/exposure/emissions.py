"""The density of each frame's readings at each node, and its gradient by the noise table."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from pymc_srn.problem.laws.batches import BATCH
from pymc_srn.problem.laws.interpreter import Programs
from pymc_srn.problem.laws.programs import is_batchable
from pymc_srn.problem.laws.readings import Reading
from pymc_srn.solvers.exposure.kernels import credit_rows, weigh_rows
from pymc_srn.solvers.exposure.parabolas import quadratic_columns, runs_in

_LEAST_LOG = -600.0  # A density that is this far below the best would only slow the arithmetic.

# Adds to the table's gradient, given the adjoints (node, frame) of the log densities.
Credit = Callable[[np.ndarray, np.ndarray], None]


class Noise:
    """The law of one column's readings."""

    def __init__(self, program: Programs, arguments: slice) -> None:
        self._program, self._in_batches = program, is_batchable(program)
        self._arguments = arguments  # the means that it reads, among those of a node
        self._is_quadratic = lru_cache(maxsize=None)(lambda n: quadratic_columns(program, n))

    @classmethod
    def of(cls, readings: Sequence[Reading]) -> list["Noise"]:
        """Return the laws of some columns, whose arguments lie side by side in a node."""
        found, first = [], 0
        for reading in readings:
            assert reading.noise is not None
            end = first + 1 + len(reading.others)
            found.append(cls(reading.noise, slice(first, end)))
            first = end
        return found

    def weigh(self, rows: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, Callable]:
        """Return the log densities (node, row), and the function for their adjoint by the rows."""
        means = nodes[:, self._arguments].copy()
        runs = runs_in(rows, self._is_quadratic(rows.shape[1]))
        knots = [self._logs(run.knots, means) for run in runs]
        if not (runs and np.isfinite(knots).all()):
            return self._logs(rows, means), lambda seeds: self._slopes(rows, means, seeds, 1)[0]
        logs = np.empty((len(nodes), len(rows)))
        for run, own in zip(runs, knots, strict=True):
            np.matmul(own, run.weights, out=logs[:, run.rows])

        def pullback(seeds: np.ndarray) -> np.ndarray:
            bar = np.empty(rows.shape)
            for run in runs:
                slopes = self._slopes(run.knots, means, np.ones((len(nodes), 3)), len(nodes))
                summed = slopes.reshape(len(nodes), -1).T @ seeds[:, run.rows]
                by_knot = summed.reshape(3, rows.shape[1], -1) * run.weights[:, None]
                bar[run.rows] = by_knot.sum(axis=0).T
            return bar

        return logs, pullback

    def _logs(self, rows: np.ndarray, means: np.ndarray) -> np.ndarray:
        logs = np.empty((len(means), len(rows)))
        weigh_rows(self._program, self._in_batches, rows, means, self._scratch(), logs)
        return logs

    def _slopes(
        self, rows: np.ndarray, means: np.ndarray, seeds: np.ndarray, sums: int
    ) -> np.ndarray:
        """Return the adjoint of the rows as one sum over the nodes, or for each node apart."""
        bar = np.zeros((sums, *rows.shape))
        credit_rows(self._program, self._in_batches, rows, means, self._scratch(), seeds, bar)
        return bar

    def _scratch(self) -> np.ndarray:
        return np.empty(2 * BATCH * len(self._program.code))


class _Column:
    """One column's readings in some frames."""

    def __init__(self, noise: Noise, rows: np.ndarray) -> None:
        self._noise, self._is_read = noise, rows >= 0
        self._rows, self._places = np.unique(rows[self._is_read], return_inverse=True)
        # Readings of a continuous law are nearly all different, and are then weighed in turn.
        self._is_plain = 2 * len(self._rows) > len(rows) == len(self._places)
        if self._is_plain:
            self._rows = rows

    def weigh(self, table: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, Credit]:
        """Return the log densities (node, frame), which are 0 where there is no reading."""
        logs, pullback = self._noise.weigh(table.take(self._rows, axis=0), nodes)
        shape = logs.shape

        def credit(seeds: np.ndarray, table_bar: np.ndarray) -> None:
            if not self._is_plain:
                places = self._places + shape[1] * np.arange(len(nodes))[:, None]
                size = len(nodes) * len(self._rows)
                sums = np.bincount(places.ravel(), seeds[:, self._is_read].ravel(), size)
                seeds = sums.reshape(shape).astype(float)
            entries = self._rows[:, None] * table.shape[1] + np.arange(table.shape[1])
            np.add.at(table_bar.reshape(-1), entries.ravel(), pullback(seeds).ravel())

        if self._is_plain:
            return logs, credit
        if self._is_read.all():
            return logs.take(self._places, axis=1), credit
        every = np.zeros((len(nodes), len(self._is_read)))
        every[:, self._is_read] = logs[:, self._places]
        return every, credit


class Frames:
    """Some frames, given the rows (frame, column) of the noise table that they have."""

    def __init__(self, noises: Sequence[Noise], rows: np.ndarray) -> None:
        self._columns = [_Column(noise, own) for noise, own in zip(noises, rows.T, strict=True)]

    def densities(
        self, table: np.ndarray, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Sequence[Credit]]:
        """Return the densities (node, frame), the log of each frame's scale, and the adjoints."""
        (total, *others), credits = zip(
            *(own.weigh(table, nodes) for own in self._columns), strict=True
        )
        for logs in others:
            total += logs
        largest = total.max(axis=0).clip(-1e300)
        total -= largest
        if total.min() < _LEAST_LOG:
            total[total < _LEAST_LOG] = -np.inf
        return np.exp(total, out=total), largest, credits
