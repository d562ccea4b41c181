"""Weigh many readings from three, where their log density is a parabola in the reading.

That holds for Normal noise, whatever its mean and variance are as functions of the counts. Rows of
the noise table that differ in the reading alone are then weighed exactly by interpolation.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_srn.problem.laws import interpreter as ops
from pymc_srn.problem.laws.interpreter import Programs

_FEWEST_ROWS = 32  # on average in a run, for interpolation to pay


class Run(NamedTuple):
    """Neighbouring rows of the noise table that differ in one column alone."""

    rows: slice
    knots: np.ndarray  # (3, column) rows like them, at the ends and the middle of their range
    weights: np.ndarray  # (3, row) of the knots in each of them


def quadratic_columns(noise: Programs, width: int) -> np.ndarray:
    """Say of each column of the table whether a program is at most quadratic in it."""
    degrees = np.zeros((len(noise.code), width))
    for slot, (operation, a, b, c) in enumerate(noise.code.tolist()):
        if operation == ops.RATE:
            degrees[slot, a] = 1
        elif operation == ops.LOOK_UP:
            degrees[slot] = np.inf
        elif operation not in (ops.NUMBER, ops.COUNT):
            is_square = noise.code[b, 0] == ops.NUMBER and noise.numbers[noise.code[b, 1]] == 2
            degrees[slot] = _degree(operation, degrees[a], degrees[b], degrees[c], is_square)
    return degrees[-1] <= 2


def _degree(
    operation: int, x: np.ndarray, y: np.ndarray, z: np.ndarray, is_square: bool
) -> np.ndarray:
    """Return the degrees of a result from those of its operands; infinite for no polynomial."""
    if operation in (ops.ADD, ops.SUB):
        return np.maximum(x, y)
    if operation == ops.MUL:
        return x + y
    if operation == ops.NEG:
        return x
    if operation == ops.POW and is_square:
        return 2 * x
    if operation == ops.DIV:
        return np.where(y > 0, np.inf, x)
    if operation == ops.WHERE:
        return np.where(x > 0, np.inf, np.maximum(y, z))
    return np.where(x + y + z > 0, np.inf, 0.0)


def runs_in(rows: np.ndarray, is_quadratic: np.ndarray) -> list[Run]:
    """Cut some rows into runs, or return none if interpolation is not exact or does not pay."""
    differs = np.ascontiguousarray((rows[1:] != rows[:-1]).T)
    column = int(differs.sum(axis=1).argmax())
    differs[column] = False
    edges = [0, *(1 + np.flatnonzero(differs.any(axis=0))), len(rows)]
    if not is_quadratic[column] or (len(edges) - 1) * _FEWEST_ROWS > len(rows):
        return []
    runs = []
    for first, end in pairwise(edges):
        readings, knots = rows[first:end, column], rows[[first] * 3]
        low, high = readings.min(), readings.max()
        knots[:, column] = low, (low + high) / 2, high
        t = (2 * readings - low - high) / (high - low or 1.0)
        weights = np.array([t * (t - 1) / 2, 1 - t * t, t * (t + 1) / 2])
        runs.append(Run(slice(first, end), knots, weights))
    return runs
