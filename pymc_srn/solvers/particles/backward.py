"""Carry the chance of the data still to come back along the smoothed mean, as a log-quadratic.

Its log obeys a Hamilton-Jacobi equation. Expanded about the mean, that gives an equation for the
slope, which is exact for a linear network, and a Riccati equation for the precision. The curvature
of the propensities is left out, so the precision stays positive. Errors here cost only variance.
"""

import math

import numpy as np

from pymc_srn.compiled.jit import heapless_kernel, subroutine
from pymc_srn.compiled.spans import Floats, Floats2, Ints, Ints2, Span, at
from pymc_srn.compiled.structs import Struct
from pymc_srn.compiled.vectors import copy, dot, zero
from pymc_srn.problem.laws.interpreter import Programs, evaluate, pullback
from pymc_srn.problem.laws.readings import Noise, find_arguments, log_density
from pymc_srn.simulation.tilts import POINT, PRECISION, SLOPE, VELOCITY, part, softened

_MOST_LOG_TILT = 3.0
_LOSS = 0.5  # the share of the precision that the noise may take in one stretch
_ITERATIONS = 6
_CLIFF = 3.0  # the steepest fall of a reading's log density from one count to the next


class Dynamics(Struct):
    """A block's reactions: those that fire, and then those that are observed.

    Programs read the block's ``n`` species, the observed ones and the rates, all as rates.
    """

    n: int
    firing: int
    laws: Programs  # the propensities, the true value of each column, and each white noise
    changes: Floats2  # (reaction, n)
    # (n, n) what a count's gradient hands to others: one that conservation fixes keeps none.
    transfers: Floats2
    kinds: Ints  # (reaction) of the jump that it makes, or -1
    jumps: int  # the kinds of jump, after which come the maps
    maps: Ints  # (map, 2, n)
    noise: Noise  # whose arguments read the counts


class Sweep(Struct):
    """One cell's segments as in `Timeline`, each cut into parts, and what is found on them."""

    duration: Floats
    epoch: Ints
    counts: Ints2
    jump: Ints
    reading: Ints2
    blind: Ints  # (segment) 1 if nothing after it is to count
    offsets: Ints  # (segment + 1) its first mean: there is one after each part, and the update
    means: Floats2  # (point, n) with the start's first
    rates: Floats2
    noise_table: Floats2
    stretches: Floats2  # written from the end
    first: Ints  # (point) the next stretch
    # The rest is scratch.
    slope: Floats  # (n)
    precision: Floats  # (n, n)
    inputs: Floats
    gradients: Floats2  # (reaction + 1, input)
    by_reaction: Floats2  # (3, reaction) its propensity, its white noise's variance, and its tilt
    vectors: Floats  # (3, n)
    matrices: Floats  # (3, n, n)
    system: Floats  # (n, 2 n + 1)
    values: Floats
    adjoints: Floats
    true: Floats


@heapless_kernel
def sweep(dynamics: Dynamics, job: Sweep) -> bool:
    """Fill in the stretches, and say whether there was room."""
    n, room, observed = dynamics.n, len(job.stretches), job.counts.shape[1]
    job.first[len(job.first) - 1] = room
    for s in range(len(job.jump) - 1, -1, -1):
        for i in range(observed):
            job.inputs[n + i] = job.counts[s, i]
        parameters = job.rates.shape[1]
        copy(at(job.rates, job.epoch[s] * parameters), at(job.inputs, n + observed), parameters)
        last = job.offsets[s + 1]
        if job.blind[s]:
            zero(job.slope, n)
            zero(job.precision, n * n)
        _update(dynamics, job, s, at(job.means, (last - 1) * n), at(job.means, last * n))
        parts = last - 1 - job.offsets[s]
        job.first[last - 1] = room
        for point in range(last - 2, last - 2 - parts, -1):
            room = _cross(dynamics, job, at(job.means, point * n), job.duration[s] / parts, room)
            if room < 0:
                return False
            job.first[point] = room
    return True


@subroutine
def _differentiate(dynamics: Dynamics, job: Sweep, program: int, row: int) -> float:
    """Return a program's value at the inputs, and write its gradient to a row."""
    gradient = at(job.gradients, row * len(job.inputs))
    zero(gradient, len(job.inputs))
    value = evaluate(dynamics.laws, program, job.inputs, job.inputs, job.values)
    if not abs(value) < math.inf:
        return 0.0
    pullback(dynamics.laws, program, 1.0, job.values, job.adjoints, gradient)
    for i in range(dynamics.n):
        own = gradient[i]
        for k in range(dynamics.n if dynamics.transfers[i, i] != 0.0 else 0):
            gradient[k] += own * dynamics.transfers[i, k]
    return value


@subroutine
def _linearise(dynamics: Dynamics, job: Sweep, start: Span, share: float) -> None:
    """Find the propensities and their gradients, at a share of the way to the next mean."""
    n, reactions = dynamics.n, len(dynamics.kinds)
    for i in range(n):
        job.inputs[i] = max(start[i] + share * (start[n + i] - start[i]), 1e-9)
    for j in range(reactions):
        job.by_reaction[0, j] = max(_differentiate(dynamics, job, j, j), 0.0)
        program = reactions + len(dynamics.noise.program) + j
        job.by_reaction[1, j] = (
            evaluate(dynamics.laws, program, job.inputs, job.inputs, job.values) ** 2
        )


@subroutine
def _expand(dynamics: Dynamics, job: Sweep) -> tuple[float, float]:
    """Write the tilted drift and noise, the slope's rate of change, and the Jacobian's transpose.

    Return the rate at which the precision is lost, and that of all reactions.
    """
    n, total = dynamics.n, 0.0
    drift, force = job.vectors, at(job.vectors, n)
    diffusion, jacobian = job.matrices, at(job.matrices, n * n)
    zero(drift, 2 * n)
    zero(diffusion, 2 * n * n)
    for j in range(len(dynamics.kinds)):
        a, change = job.by_reaction[0, j], at(dynamics.changes, j * n)
        gradient, tilt, worth = at(job.gradients, j * len(job.inputs)), 0.0, -1.0
        if j < dynamics.firing:
            job.by_reaction[2, j], bend = _tilt(dynamics, job, j)
            tilt = job.by_reaction[2, j] * softened(-bend)
            lift = job.by_reaction[1, j] * a * (tilt - 1.0)
            boost = softened(lift)
            spread = 1.0 + job.by_reaction[1, j] * a * tilt / math.sqrt(1.0 + lift * lift)
            worth, tilt = (tilt - 1.0) * boost, tilt * boost
            total += a * tilt
            for i in range(n):
                if change[i] != 0.0:
                    drift[i] += a * tilt * change[i]
                    for k in range(n):
                        diffusion[i * n + k] += a * tilt * spread * change[i] * change[k]
                        jacobian[k * n + i] += tilt * change[i] * gradient[k]
        for i in range(n):
            force[i] += worth * gradient[i]
    return dot(job.precision, diffusion, n * n), total


@subroutine
def _tilt(dynamics: Dynamics, job: Sweep, j: int) -> tuple[float, float]:
    """Return a reaction's tilt by the slope, and half the precision along its jump."""
    n, rise, bend = dynamics.n, 0.0, 0.0
    change = at(dynamics.changes, j * n)
    for i in range(n):
        if change[i] != 0.0:
            rise += change[i] * job.slope[i]
            bend += 0.5 * change[i] * dot(at(job.precision, i * n), change, n)
    return math.exp(min(max(rise, -_MOST_LOG_TILT), _MOST_LOG_TILT)), bend


@subroutine
def _cross(dynamics: Dynamics, job: Sweep, start: Span, duration: float, room: int) -> int:
    """Go back from one mean to the one before; return the room that is left, or -1."""
    n, left, firing = dynamics.n, duration, dynamics.firing
    while left > 0.0:
        if room == 0:
            return -1
        _linearise(dynamics, job, start, left / duration)
        loss, total = _expand(dynamics, job)
        for i in range(n):  # the mean may move much faster than the tilts so far allow
            speed = abs(start[n + i] - start[i]) / duration
            loss, total = max(loss, speed * job.precision[i * n + i]), max(total, speed)
        step = max(_LOSS / (loss + 1e-300), 0.5 / (total + 1e-300), 1e-6 * duration)
        step, room = step if left > 1.3 * step else left, room - 1
        _linearise(dynamics, job, start, (left - 0.5 * step) / duration)
        stretch, left = at(job.stretches, room * job.stretches.shape[1]), left - step
        velocity, tilts = part(stretch, VELOCITY, n), part(stretch, PRECISION + n, n)
        for i in range(n):
            velocity[i] = (start[n + i] - start[i]) / duration
            part(stretch, POINT, n)[i] = start[i] + left * velocity[i]
        _diffuse(dynamics, job, velocity, step)
        _transport(dynamics, job, step)
        if not dot(job.slope, job.slope, n) + dot(job.precision, job.precision, n * n) < 1e8:
            zero(job.slope, n)
            zero(job.precision, n * n)
        stretch[0] = step
        copy(job.slope, part(stretch, SLOPE, n), n)
        copy(job.precision, part(stretch, PRECISION, n), n * n)
        for j in range(firing):
            tilt, tilts[2 * firing + j] = _tilt(dynamics, job, j)
            tilt = math.sqrt(job.by_reaction[2, j] * tilt)
            tilts[j], tilts[firing + j] = tilt if tilt > 0.0 else 1.0, 0.0
            for i in range(n):
                moved = dot(at(job.precision, i * n), at(dynamics.changes, j * n), n)
                tilts[firing + j] = max(tilts[firing + j], abs(moved))
    return room


@subroutine
def _diffuse(dynamics: Dynamics, job: Sweep, velocity: Span, step: float) -> None:
    """Allow for a step's noise, and for the gap between the tilted drift and the mean's own."""
    n, width = dynamics.n, 2 * dynamics.n + 1
    first = at(job.vectors, 2 * n)
    copy(job.slope, first, n)
    for _ in range(_ITERATIONS):  # of Newton's method, since the drift is that at the new slope
        _expand(dynamics, job)
        for i in range(n):
            row, own = at(job.system, i * width), at(job.precision, i * n)
            for k in range(n):
                row[k], row[n + k] = (i == k) + step * dot(own, at(job.matrices, k * n), n), own[k]
            row[2 * n] = step * (dot(own, job.vectors, n) - dot(own, velocity, n))
            row[2 * n] += job.slope[i] - first[i]
        _solve(job.system, n)
        largest = 0.0
        for i in range(n):
            job.slope[i] -= math.asinh(job.system[i * width + 2 * n])
            largest = max(largest, abs(job.system[i * width + 2 * n]))
        if largest < 0.2:
            break
    for i in range(n):
        copy(at(job.system, i * width + n), at(job.precision, i * n), n)


@subroutine
def _transport(dynamics: Dynamics, job: Sweep, step: float) -> None:
    """Allow for a step's drift, by the trapezoidal rule or, if it is stiff, implicitly."""
    n, width, fastest = dynamics.n, 2 * dynamics.n + 1, 0.0
    jacobian, product = at(job.matrices, n * n), at(job.matrices, 2 * n * n)
    _expand(dynamics, job)
    for i in range(n):
        fastest = max(fastest, -step * jacobian[i * n + i])
    implicit = max(0.5, 1.0 - 1.0 / (fastest + 1e-300))
    for i in range(n):
        row = at(job.system, i * width)
        for k in range(n):
            row[k] = (i == k) - implicit * step * jacobian[i * n + k]
            row[n + k] = row[k] + step * jacobian[i * n + k]
        row[2 * n] = step * job.vectors[n + i]
    _solve(job.system, n)
    for i in range(n):
        job.slope[i] += job.system[i * width + 2 * n]
        for k in range(n):
            product[i * n + k] = dot(at(job.system, i * width + n), at(job.precision, k * n), n)
    for i in range(n):
        for k in range(i + 1):
            entry = dot(at(product, i * n), at(job.system, k * width + n), n)
            job.precision[i * n + k] = job.precision[k * n + i] = entry


@subroutine
def _solve(system: Span, n: int) -> None:
    """Reduce the first n columns to the identity, by Gauss-Jordan elimination with pivots."""
    width = 2 * n + 1
    for k in range(n):
        pivot, best = at(system, k * width), k
        for i in range(k + 1, n):
            best = i if abs(system[i * width + k]) > abs(system[best * width + k]) else best
        other, scale = at(system, best * width), 1.0 / system[best * width + k]
        for c in range(k, width):
            own = other[c]
            other[c] = pivot[c]
            pivot[c] = scale * own
        for i in range(n):
            row, share = at(system, i * width), system[i * width + k]
            for c in range(k, width if i != k and share != 0.0 else 0):
                row[c] -= share * pivot[c]


@subroutine
def _update(dynamics: Dynamics, job: Sweep, s: int, before: Span, after: Span) -> None:
    """Go back through a segment's jump, dose, reset or readings."""
    n, kind, reactions = dynamics.n, job.jump[s], len(dynamics.kinds)
    moved, gradient, total = job.vectors, at(job.vectors, n), 0.0
    zero(moved, 2 * n)
    _linearise(dynamics, job, before, 0.0)
    for j in range(reactions if 0 <= kind < dynamics.jumps else 0):
        if dynamics.kinds[j] == kind:
            tilt, bend = _tilt(dynamics, job, j)
            tilt *= softened(-bend)
            total += job.by_reaction[0, j] * tilt
            for i in range(n):
                moved[i] += job.by_reaction[0, j] * tilt * dynamics.changes[j, i]
                gradient[i] += tilt * job.gradients[j, i]
    keeps = at(dynamics.maps, 2 * n * max(kind - dynamics.jumps, 0))
    for i in range(n):
        moved[i], gradient[i] = (
            before[i] + moved[i] / (total + 1e-300),
            gradient[i] / max(total, 1e-300),
        )
        gradient[i] = min(max(gradient[i], -2.0), 2.0)
        moved[i] = (
            keeps[i] * before[i] + keeps[n + i] if kind >= dynamics.jumps else moved[i]
        ) - after[i]
    for i in range(n):
        job.slope[i] -= dot(at(job.precision, i * n), moved, n)
    for i in range(n if kind >= dynamics.jumps else 0):
        job.slope[i] *= keeps[i]
        for k in range(n):
            job.precision[i * n + k] *= keeps[i] * keeps[k]
    _add(job, n, gradient, 1.0, 1.0)
    for column in range(job.reading.shape[1]):
        if job.reading[s, column] >= 0:
            _read(dynamics, job, column, job.reading[s, column])


@subroutine
def _add(job: Sweep, n: int, direction: Span, slope: float, precision: float) -> None:
    for i in range(n):
        job.slope[i] += slope * direction[i]
        for k in range(n):
            job.precision[i * n + k] += precision * direction[i] * direction[k]


@subroutine
def _read(dynamics: Dynamics, job: Sweep, column: int, reading: int) -> None:
    """Add the parabola through a reading's log density at three true values round the mean's."""
    n, reactions, noise, unit = dynamics.n, len(dynamics.kinds), dynamics.noise, math.inf
    value = _differentiate(dynamics, job, reactions + column, reactions)
    gradient, heights = (
        at(job.gradients, reactions * len(job.inputs)),
        at(job.true, len(job.true) - 3),
    )
    for i in range(n):
        unit = min(unit, abs(gradient[i])) if gradient[i] != 0.0 else unit
    if unit == math.inf:
        return
    centre = unit * np.floor(value / unit + 0.5) if noise.program[column] >= 0 else 1.0 * reading
    if noise.program[column] < 0:
        unit = 1.0
    find_arguments(noise, column, job.inputs, job.true, job.values)
    for k in range(3):
        job.true[0] = centre + (k - 1) * unit
        heights[k] = log_density(noise, column, reading, job.noise_table, job.true, job.values)
    best = max(heights[0], max(heights[1], heights[2]))
    if best == -math.inf:
        return
    if heights[0] == -math.inf and centre < 0.5 * unit and noise.program[column] >= 0:
        heights[0] = 2.0 * heights[1] - heights[2]  # no count lies there
    low, middle = max(heights[0] - best, -_CLIFF), max(heights[1] - best, -_CLIFF)
    high = max(heights[2] - best, -_CLIFF)
    precision = max(2.0 * middle - low - high, 0.0) / (unit * unit)
    _add(job, n, gradient, (high - low) / (2.0 * unit) - precision * (value - centre), precision)
