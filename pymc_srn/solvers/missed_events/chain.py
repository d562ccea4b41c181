"""Multiply the matrices of a record's intervals, each interpolated in a table, and go back.

A rest is read from the finest level that reaches it, by the polynomial through eight nodes.
"""

import math

import numpy as np

from pymc_srn.compiled.jit import heapless_kernel, inlined, subroutine
from pymc_srn.compiled.spans import Floats, Floats2, Floats3, Ints, Ints2, Span, at
from pymc_srn.compiled.structs import EMPTY, Struct
from pymc_srn.compiled.vectors import copy, dot, zero
from pymc_srn.solvers.missed_events.tables import LAST_NODE, NODES

_POINTS = 8
_WEIGHTS = np.array([-1, 7, -21, 35, -35, 21, -7, 1]) / 5040  # of Lagrange's polynomials


class Tables(Struct):
    """Those of the shut intervals, and then the open ones."""

    size: int
    nodes: Floats  # (node, size, size)
    pieces: Floats3  # (class, piece, 4) its first number, origin, step and decay
    dead_time: float
    weights: Floats  # (2 * 8) scratch
    matrix: Floats  # (size, size) scratch


class Chain(Struct):
    """A record, the vectors round its groups, and what is found."""

    rests: Floats  # (interval)
    is_open: Ints
    groups: Ints2  # as from `groups_of`
    starts: Floats2  # (kind, size)
    ends: Floats2
    confirmed: Floats2  # (class, size) what the vector before an interval is normalised by
    vectors: Floats2  # (interval + 1, size) before each
    terms: Floats2  # (interval, 2) its log density given those before, and that of a group's end
    nodes_bar: Floats = EMPTY  # asks for the backward pass
    starts_bar: Floats2 = EMPTY
    ends_bar: Floats2 = EMPTY
    scratch: Floats = EMPTY  # (2, size)


@subroutine
def _interpolate(tables: Tables, which: int, rest: float) -> tuple[int, float]:
    """Write a rest's matrix and the nodes' weights; return the first number, and a log factor."""
    last, weights, count = tables.pieces.shape[1] - 1, tables.weights, tables.size * tables.size
    window = int(rest / tables.dead_time) if rest < last * tables.dead_time else last
    piece = at(tables.pieces, 4 * (which * (last + 1) + window))
    x, first = max(rest - piece[1], 0.0) / piece[2], int(piece[0])
    while x >= LAST_NODE:
        x, first = 0.5 * x, first + NODES * count
    node = max(int(x) - 3, 0)
    x, first, before, after = x - node, first + node * count, 1.0, 1.0
    for k in range(_POINTS):
        weights[k], before = before * _WEIGHTS[k], before * (x - k)
    for k in range(_POINTS - 1, -1, -1):
        weights[k], after = weights[k] * after, after * (x - k)
    nodes, matrix = at(tables.nodes, first), tables.matrix
    for i in range(count):
        total = 0.0
        for k in range(_POINTS):
            total += weights[k] * nodes[k * count + i]
        matrix[i] = total
    return first, piece[3] * rest


@heapless_kernel
def matrices_at(tables: Tables, which: int, rests: Floats, out: Floats3) -> None:
    """Write the matrices of some rests."""
    for t in range(len(rests)):
        factor, own = (
            math.exp(_interpolate(tables, which, rests[t])[1]),
            at(out, t * tables.size**2),
        )
        for i in range(tables.size * tables.size):
            own[i] = factor * tables.matrix[i]


@heapless_kernel
def multiply(tables: Tables, chain: Chain) -> int:
    """Fill in the terms, and any adjoints of their sum; return an impossible interval, or -1."""
    n, matrix = tables.size, tables.matrix
    for g in range(len(chain.groups)):
        first, last = chain.groups[g, 0], chain.groups[g, 1]
        copy(at(chain.starts, chain.groups[g, 2] * n), at(chain.vectors, first * n), n)
        end = at(chain.ends, chain.groups[g, 3] * n)
        for t in range(first, last + 1):
            shift = _interpolate(tables, chain.is_open[t], chain.rests[t])[1]
            before, after = at(chain.vectors, t * n), at(chain.vectors, (t + 1) * n)
            for k in range(n):
                total = 0.0
                for i in range(n):
                    total += before[i] * matrix[i * n + k]
                after[k] = total
            is_unfinished = t == last and end[n - 1] != 0.0
            norm = dot(
                after, end if is_unfinished else at(chain.confirmed, (1 - chain.is_open[t]) * n), n
            )
            if not 1e-300 < norm < math.inf:
                return t
            for k in range(n):
                after[k] = after[k] / norm if k < n - 1 or is_unfinished else 0.0
            chain.terms[t, 0], chain.terms[t, 1] = math.log(norm) + shift, norm
        closing = dot(at(chain.vectors, (last + 1) * n), end, n)
        if not 0.0 < closing < math.inf:
            return last
        if len(chain.nodes_bar):
            _retrace(tables, chain, g, closing)
        for t in range(first, last + 1):
            chain.terms[t, 1] = math.log(closing) if t == last else 0.0
    return -1


@inlined
def _retrace(tables: Tables, chain: Chain, g: int, closing: float) -> None:
    n, first, last = tables.size, chain.groups[g, 0], chain.groups[g, 1]
    matrix = tables.matrix
    bar: Span = chain.scratch
    earlier = at(chain.scratch, n)
    for k in range(n):
        bar[k] = chain.ends[chain.groups[g, 3], k] / closing
        chain.ends_bar[chain.groups[g, 3], k] += chain.vectors[last + 1, k] / closing
    for t in range(last, first - 1, -1):
        place = _interpolate(tables, chain.is_open[t], chain.rests[t])[0]
        before, scale = at(chain.vectors, t * n), 1.0 / chain.terms[t, 1]
        for i in range(n):
            earlier[i] = scale * dot(at(matrix, i * n), bar, n)
            for k in range(n):
                matrix[i * n + k] = scale * before[i] * bar[k]
        for k in range(_POINTS):
            own, weight = at(chain.nodes_bar, place + k * n * n), tables.weights[k]
            for i in range(n * n):
                own[i] += weight * matrix[i]
        zero(bar, n)
        copy(earlier, bar, n - 1)
    for k in range(n):
        chain.starts_bar[chain.groups[g, 2], k] += earlier[k]
