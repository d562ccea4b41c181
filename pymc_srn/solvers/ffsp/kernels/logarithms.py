"""Carry a vector of log masses along the edges of a chain, and take adjoints back.

The adjoint of a log mass, or of an edge's log weight, is a probability given all the data, so it
needs no logarithm itself.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_srn.compiled.interrupts import interrupted
from pymc_srn.compiled.jit import subroutine
from pymc_srn.compiled.spans import Floats, Floats2, Floats3, Ints

_LONGEST_STEP = 200.0  # the most reactions that one series may expect
_MOST_NUMBERS = 4e7  # in the terms of one series
_SETTLED = -37.0  # the log of a term's share that no longer matters


class Edges(NamedTuple):
    """A sparse matrix of log weights, with their adjoints."""

    source: Ints
    sink: Ints
    weight: Floats
    bar: Floats


@subroutine
def log_add(a: float, b: float) -> float:
    """Return log(exp(a) + exp(b))."""
    low, high = min(a, b), max(a, b)
    return high + math.log1p(math.exp(low - high)) if low > high + _SETTLED else high


@subroutine
def log_total(vector: Floats) -> float:
    """Return the log of the total mass."""
    total = -math.inf
    for value in vector:
        total = log_add(total, value)
    return total


@subroutine
def filled(n: int, value: float) -> Floats:
    """Return a vector of one value."""
    vector = np.empty(n)
    for x in range(n):
        vector[x] = value
    return vector


@subroutine
def apply(edges: Edges, vector: Floats, shift: float, out: Floats) -> None:
    """Multiply a vector by the matrix, and by exp(shift)."""
    for y in range(len(out)):
        out[y] = -math.inf
    for e in range(len(edges.source)):
        y = edges.sink[e]
        out[y] = log_add(out[y], vector[edges.source[e]] + edges.weight[e] + shift)


@subroutine
def apply_adjoint(
    edges: Edges, vector: Floats, shift: float, out: Floats, out_bar: Floats, bar: Floats
) -> None:
    """Add to ``bar``, and to the edges' adjoints, what `apply` passes back."""
    for e in range(len(edges.source)):
        x, y = edges.source[e], edges.sink[e]
        if out_bar[y] != 0.0:
            share = out_bar[y] * math.exp(vector[x] + edges.weight[e] + shift - out[y])
            edges.bar[e] += share
            bar[x] += share


@subroutine
def spread(edges: Edges, vector: Floats) -> None:
    """Give some mass to every state that the edges reach, which is all that time can do."""
    changed, count = True, len(edges.source)
    while changed:
        changed = False
        for turn in range(2 * count):
            e = turn if turn < count else 2 * count - 1 - turn
            if vector[edges.source[e]] > -math.inf and vector[edges.sink[e]] == -math.inf:
                vector[edges.sink[e]], changed = 0.0, True


@subroutine
def crossing_cost(edges: Edges, n: int, steps: float) -> tuple[float, float]:
    """Count the edges to follow by series and by squaring, for a Poisson number of steps."""
    series = len(edges.source) * (2.0 * steps + 30.0 + math.sqrt(n))
    return series, n * (len(edges.source) * (20.0 + n) + n * n * math.log2(2.0 + steps))


@subroutine
def cross(edges: Edges, steps: float, vector: Floats, bar: Floats) -> Floats:
    """Take a Poisson number of steps of a chain; an empty result means that this was given up.

    With an adjoint of the result, replace that by the adjoint of the vector.
    """
    n = len(vector)
    series, squaring = crossing_cost(edges, n, steps)
    if squaring < series:
        return _cross_by_squaring(edges, steps, vector, bar)
    parts = int(steps / _LONGEST_STEP) + 1
    starts = [vector]
    for _ in range(parts):
        result = _series(edges, steps / parts, starts[-1] if len(bar) else starts.pop(), bar[:0])
        if not len(result):
            return result
        starts.append(result)
    for part in range(parts - 1 if len(bar) else -1, -1, -1):
        if not len(_series(edges, steps / parts, starts[part], bar)):
            return bar[:0]
    return starts[-1]


@subroutine
def _series(edges: Edges, steps: float, vector: Floats, bar: Floats) -> Floats:
    """Sum over the number of steps until every state has converged; ``bar`` as in `cross`."""
    n = len(vector)
    terms, out, settled = [np.empty(n)], np.empty(n), False
    for x in range(n):
        terms[0][x] = out[x] = vector[x] - steps
    while not settled:
        if len(terms) * n > _MOST_NUMBERS or (n > 1000 and interrupted()):
            return out[:0]
        term, settled = np.empty(n), True
        apply(edges, terms[-1], math.log(steps / len(terms)), term)
        for x in range(n):
            settled &= term[x] <= out[x] + _SETTLED
            out[x] = log_add(out[x], term[x])
        terms.append(term)

    later = filled(len(bar), 0.0)
    for power in range(len(terms) - 1 if len(bar) else -1, -1, -1):
        earlier = filled(n, 0.0)
        for x in range(n):
            earlier[x] = bar[x] * math.exp(terms[power][x] - out[x]) if bar[x] != 0.0 else 0.0
        if power + 1 < len(terms):
            shift = math.log(steps / (power + 1))
            apply_adjoint(edges, terms[power], shift, terms[power + 1], later, earlier)
        later = earlier
    for x in range(len(bar)):
        bar[x] = later[x]
    return out


@subroutine
def _cross_by_squaring(edges: Edges, steps: float, vector: Floats, bar: Floats) -> Floats:
    """Square the matrix of a short time. Its rows are kept summing to 1, or rounding would grow."""
    n, squarings = len(vector), max(math.frexp(steps)[1], 0)
    short = math.ldexp(steps, -squarings)
    powers: Floats3 = filled((squarings + 1) * n * n, -math.inf).reshape((squarings + 1, n, n))
    bars: Floats3 = filled(powers.size, 0.0).reshape(powers.shape)
    source, sink = np.empty(n * n, np.int64), np.empty(n * n, np.int64)
    units: Floats2 = filled(n * n, -math.inf).reshape((n, n))
    for x in range(n):
        units[x, x] = 0.0
        row = _series(edges, short, units[x], bar[:0])
        for y in range(n):
            source[x * n + y], sink[x * n + y], powers[0, x, y] = x, y, row[y]
    out = np.empty(n)
    for level in range(squarings + 1):
        matrix = Edges(source, sink, powers[level].reshape(n * n), bars[level].reshape(n * n))
        if interrupted():
            return out[:0]
        if level == squarings:
            apply(matrix, vector, 0.0, out)
        for x in range(n if level < squarings else 0):
            row = powers[level + 1, x]
            apply(matrix, powers[level, x], 0.0, row)
            total = log_total(row)
            for y in range(n):
                row[y] -= total

    for level in range(squarings if len(bar) else -1, -1, -1):
        matrix = Edges(source, sink, powers[level].reshape(n * n), bars[level].reshape(n * n))
        if level == squarings:
            earlier = filled(n, 0.0)
            apply_adjoint(matrix, vector, 0.0, out, bar, earlier)
            for x in range(n):
                bar[x] = earlier[x]
        for x in range(n if level < squarings else 0):
            before, after = powers[level, x], powers[level + 1, x]
            apply_adjoint(matrix, before, 0.0, after, bars[level + 1, x], bars[level, x])
    for x in range(n if len(bar) else 0):
        _series(edges, short, units[x], bars[0, x])
    return out
