"""Weigh readings at the nodes of a quadrature, and run a chain through a string of matrices.

The filter is held in logs, so that a state may stay very unlikely for long and still come back.
"""

import math

import numpy as np

from pymc_srn.compiled.jit import inlined, kernel
from pymc_srn.compiled.spans import Floats, Floats2, Floats3, Ints, Ints2, at
from pymc_srn.problem.laws.batches import BATCH, evaluate_batch, pull_back_batch
from pymc_srn.problem.laws.interpreter import Programs, evaluate, pullback, scratch_size

_UNDERFLOW = 1e-250  # A sum below this is done again, term by term in logs.
_MOST_LOG = 230.0  # of an adjoint, which has no bound where a matrix has a 0


@kernel
def weigh_rows(
    noise: Programs, in_batches: bool, rows: Floats2, nodes: Floats2, scratch: Floats, out: Floats2
) -> None:
    """Write the log density (node, row) of some rows of the noise table."""
    width, result = rows.shape[1], scratch_size(noise) - 1
    for first in range(0, len(rows), BATCH):
        n = min(BATCH, len(rows) - first)
        for node in range(len(nodes)):
            true, own = at(nodes, node * nodes.shape[1]), at(out, node * len(rows) + first)
            if in_batches:
                evaluate_batch(noise, 0, at(rows, first * width), width, n, true, at(scratch, 0))
            for r in range(0 if in_batches else n):
                inputs, values = at(rows, (first + r) * width), at(scratch, (result + 1) * BATCH)
                scratch[result * BATCH + r] = evaluate(noise, 0, inputs, true, values)
            for r in range(n):
                value = scratch[result * BATCH + r]
                own[r] = value if value < math.inf else -math.inf


@kernel
def credit_rows(
    noise: Programs,
    in_batches: bool,
    rows: Floats2,
    nodes: Floats2,
    scratch: Floats,
    seeds: Floats2,
    rows_bar: Floats3,
) -> None:
    """Add to ``rows_bar`` what the adjoints (node, row) of those log densities give.

    It has one table for all the nodes, or one for each.
    """
    width, values, adjoints = rows.shape[1], at(scratch, 0), at(scratch, len(scratch) // 2)
    for first in range(0, len(rows), BATCH):
        n = min(BATCH, len(rows) - first)
        for node in range(len(nodes)):
            true, own = at(nodes, node * nodes.shape[1]), at(seeds, node * len(rows) + first)
            bar = at(rows_bar, (node % len(rows_bar) * len(rows) + first) * width)
            if in_batches:
                evaluate_batch(noise, 0, at(rows, first * width), width, n, true, values)
                pull_back_batch(noise, 0, own, n, values, adjoints, bar, width)
            for r in range(0 if in_batches else n):
                if own[r] != 0.0:
                    evaluate(noise, 0, at(rows, (first + r) * width), true, values)
                    pullback(noise, 0, own[r], values, adjoints, at(bar, r * width))


@inlined
def _log_product(logs: Floats, matrix: Floats2, j: int) -> float:
    """Return the log of one entry of ``exp(logs) @ matrix``."""
    largest, total = -math.inf, 0.0
    for i in range(len(logs)):
        largest = max(largest, logs[i]) if matrix[i, j] > 0.0 else largest
    for i in range(len(logs) if largest > -math.inf else 0):
        total += matrix[i, j] * math.exp(logs[i] - largest) if matrix[i, j] > 0.0 else 0.0
    return largest + math.log(total)


@kernel
def filter_chain(
    matrices: Floats3, which: Ints, offsets: Ints, logs: Floats2, gains: Floats
) -> None:
    """Fill in the log law after each step, and the log of what was divided out of it.

    A cell's first step is its start, whose log law is given. From a step that leaves nothing on,
    the gains are minus infinity.
    """
    size = logs.shape[1]
    law, following = np.empty(size), np.empty(size)
    for cell in range(len(offsets) - 1):
        for i in range(size):
            law[i] = math.exp(logs[offsets[cell], i])
        for step in range(offsets[cell] + 1, offsets[cell + 1]):
            matrix, total = matrices[which[step]], 0.0
            for j in range(size):
                mass = 0.0
                for i in range(size):
                    mass += law[i] * matrix[i, j]
                following[j], total = mass, total + mass
            gain = math.log(total) if total > _UNDERFLOW else -math.inf
            for j in range(size):
                is_clear = following[j] > _UNDERFLOW
                own = (
                    math.log(following[j]) if is_clear else _log_product(logs[step - 1], matrix, j)
                )
                logs[step, j] = own
                gain = gain if total > _UNDERFLOW else np.logaddexp(gain, own)
            gains[step] = gain
            for j in range(size):
                logs[step, j] = logs[step, j] - gain if gain > -math.inf else -math.inf
                law[j] = (
                    following[j] / total if following[j] > _UNDERFLOW else math.exp(logs[step, j])
                )


@kernel
def smooth_chain(
    matrices: Floats3,
    which: Ints,
    offsets: Ints,
    logs: Floats2,
    gains: Floats,
    weights: Floats,
    smoothed: Floats2,
    matrices_bar: Floats3,
) -> None:
    """Fill in the laws given all the data, and add each cell's weight times its gradient."""
    size = logs.shape[1]
    law = np.empty(size)
    for cell in range(len(offsets) - 1):
        last = offsets[cell + 1] - 1
        for i in range(size):
            smoothed[last, i] = math.exp(logs[last, i])
        for step in range(last, offsets[cell], -1):
            own = which[step]
            for i in range(size):
                law[i], smoothed[step - 1, i] = math.exp(logs[step - 1, i]), 0.0
            for j in range(size):
                if smoothed[step, j] == 0.0:
                    continue
                log_mass = logs[step, j] + gains[step]
                is_clear = log_mass > -_MOST_LOG
                scale = smoothed[step, j] * math.exp(-log_mass if is_clear else 0.0)
                for i in range(size):
                    ratio = (
                        law[i] if is_clear else math.exp(min(logs[step - 1, i] - log_mass, 700.0))
                    )
                    smoothed[step - 1, i] += ratio * matrices[own, i, j] * scale
                    matrices_bar[own, i, j] += weights[cell] * scale * min(ratio, 1e100)


@kernel
def trace_back(
    matrices: Floats3, which: Ints, offsets: Ints, logs: Floats2, uniforms: Floats2, paths: Ints2
) -> None:
    """Draw paths (draw, step) given all the data, from the last step to the first."""
    size = logs.shape[1]
    chances = np.empty(size)
    for draw in range(len(paths)):
        for cell in range(len(offsets) - 1):
            last = offsets[cell + 1] - 1
            for step in range(last, offsets[cell] - 1, -1):
                largest, total = -1e300, 0.0
                for i in range(size):
                    chances[i] = logs[step, i]
                    if step < last:
                        chances[i] += math.log(matrices[which[step + 1], i, paths[draw, step + 1]])
                    largest = max(largest, chances[i])
                for i in range(size):
                    total = chances[i] = total + math.exp(chances[i] - largest)
                state = 0
                while state < size - 1 and chances[state] <= uniforms[draw, step] * total:
                    state += 1
                paths[draw, step] = state


@kernel
def best_path(matrices: Floats3, which: Ints, start: Floats) -> Ints:
    """Return the likeliest states after one cell's steps, given the log law of its start."""
    size, best = len(start), start.copy()
    before, path = np.zeros((len(which), size), np.int64), np.zeros(len(which), np.int64)
    for step in range(1, len(which)):
        following = np.full(size, -math.inf)
        for j in range(size):
            for i in range(size):
                value = best[i] + math.log(matrices[which[step], i, j])
                if value > following[j]:
                    following[j], before[step, j] = value, i
        best = following
    path[-1] = np.argmax(best)
    for step in range(len(which) - 1, 0, -1):
        path[step - 1] = before[step, path[step]]
    return path
