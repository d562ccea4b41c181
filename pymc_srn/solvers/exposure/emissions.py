"""The density of each frame's readings at each node, and its gradient by the noise table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_srn.problem.laws.batches import BATCH
from pymc_srn.problem.laws.interpreter import Programs
from pymc_srn.problem.laws.programs import is_batchable
from pymc_srn.problem.laws.readings import Reading
from pymc_srn.solvers.exposure.kernels import credit_rows, weigh_rows


class _Column(NamedTuple):
    """One column's readings in some frames."""

    noise: Programs
    in_batches: bool
    arguments: slice  # the means that its noise reads, among those of a node
    is_read: np.ndarray  # (frame)
    rows: np.ndarray  # of the noise table
    places: np.ndarray | None  # of each reading among those rows, unless they are in order


class Frames:
    """Some frames, with the distinct rows of the noise table that each of their columns has."""

    def __init__(self, readings: Sequence[Reading], rows: np.ndarray) -> None:
        self._columns: list[_Column] = []
        self.size, first = len(rows), 0
        for reading, own in zip(readings, rows.T, strict=True):
            assert reading.noise is not None
            distinct, index = np.unique(own[own >= 0], return_inverse=True)
            # Readings of a continuous law are all different, and then need no looking up.
            is_plain = 2 * len(distinct) > len(own) == len(index)
            arguments = slice(first, first := first + 1 + len(reading.others))
            found = (own, None) if is_plain else (distinct, index)
            in_batches = is_batchable(reading.noise)
            self._columns.append(_Column(reading.noise, in_batches, arguments, own >= 0, *found))

    def densities(self, table: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the densities (node, frame), and the log of what was divided out of each frame."""
        total = np.zeros((len(nodes), self.size))
        for noise, in_batches, arguments, is_read, rows, index in self._columns:
            logs, scratch = np.empty((len(nodes), len(rows))), _scratch(noise)
            weigh_rows(noise, in_batches, table[rows], nodes[:, arguments].copy(), scratch, logs)
            if is_read.all():
                total += logs if index is None else logs.take(index, axis=1)
            else:
                total[:, is_read] += logs[:, index]
        largest = total.max(axis=0).clip(-1e300)
        total -= largest
        # A density that is this far down would only slow the arithmetic.
        return np.exp(total, out=np.zeros(total.shape), where=total > -600.0), largest

    def credit(
        self, table: np.ndarray, nodes: np.ndarray, seeds: np.ndarray, table_bar: np.ndarray
    ) -> None:
        """Add to the table's gradient, given the adjoints (node, frame) of the log densities."""
        for noise, in_batches, arguments, is_read, rows, index in self._columns:
            own = seeds
            if index is not None:
                places = index + len(rows) * np.arange(len(nodes))[:, None]
                own = np.bincount(places.ravel(), seeds[:, is_read].ravel(), len(nodes) * len(rows))
                own = own.reshape(len(nodes), len(rows)).astype(float)
            bar, true = np.zeros((len(rows), table.shape[1])), nodes[:, arguments].copy()
            credit_rows(noise, in_batches, table[rows], true, _scratch(noise), own, bar)
            np.add.at(table_bar, rows, bar)


def _scratch(noise: Programs) -> np.ndarray:
    return np.empty(2 * BATCH * len(noise.code))
