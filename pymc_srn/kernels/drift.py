"""Follow the rate equations to where they settle, by implicit Euler steps that keep growing."""

import math

import numpy as np

from pymc_srn.kernels.jit import kernel, subroutine
from pymc_srn.kernels.laws import Programs, evaluate
from pymc_srn.kernels.memory import Floats, Floats2, at
from pymc_srn.kernels.vectors import add_up

_RUNAWAY = 1e9  # a count that stands for growth without bound
_MOST_STEPS = 400


@kernel
def settle(programs: Programs, rates: Floats, steps: Floats2, points: Floats2) -> int:
    """Move each point along the drift; put the distinct ends first, and return their number."""
    n, found = steps.shape[1], 0
    values, work, system = np.empty(len(programs.code)), np.empty((4, n)), np.empty((2, n, n + 1))
    x, drift, nearby, move = work[0], work[1], work[2], work[3]
    for point in range(len(points)):
        for i in range(n):
            x[i] = points[point, i]
        step, moved, known = 0.0, True, False
        for _ in range(_MOST_STEPS):
            if moved:
                for other in range(found):
                    known = known or _is_near(points[other], x)
                if known or add_up(at(x, 0), n) > _RUNAWAY:
                    break
                _drift(programs, rates, steps, x, values, drift)
                fastest = 1e-300
                for j in range(n):
                    before = x[j]
                    x[j] += 1e-6 * (1.0 + before)
                    _drift(programs, rates, steps, x, values, nearby)
                    for i in range(n):
                        system[0, i, j] = (nearby[i] - drift[i]) / (x[j] - before)
                        speed = abs(system[0, i, j]) * before + abs(drift[i])
                        fastest = max(fastest, speed / (1.0 + x[i]))
                    x[j] = before
            step = min(step or 0.2 / fastest, 1e14 / fastest)
            for i in range(n):
                for j in range(n):
                    system[1, i, j] = (i == j) - step * system[0, i, j]
                system[1, i, n] = step * drift[i]
            # A step past the time scale of an instability would head for a saddle.
            moved = _solve(system[1], move)
            for i in range(n):
                moved &= abs(move[i]) <= 0.4 * (1.0 + x[i]) and x[i] + move[i] > -0.01
            if not moved:
                step /= 3.0
                continue
            still = step * fastest > 1e13
            for i in range(n):
                x[i] = max(x[i] + move[i], 0.0)
                still &= abs(move[i]) < 1e-3 * (1.0 + x[i])
            if still:
                break
            step *= 2.0
        if not known:
            for i in range(n):
                points[found, i] = x[i]
            found += 1
    return found


@subroutine
def _is_near(one: Floats, other: Floats) -> bool:
    near = True
    for i in range(len(one)):
        near &= abs(other[i] - one[i]) < 0.05 * (1.0 + one[i])
    return near


@subroutine
def _drift(
    programs: Programs, rates: Floats, steps: Floats2, x: Floats, values: Floats, out: Floats
) -> None:
    for i in range(len(x)):
        out[i] = 0.0
    for j in range(len(steps)):
        propensity = evaluate(programs, j, rates, x, values)
        if 0.0 < propensity < math.inf:
            for i in range(len(x)):
                out[i] += steps[j, i] * propensity


@subroutine
def _solve(system: Floats2, out: Floats) -> bool:
    """Solve an augmented system in place, and say whether its determinant is positive."""
    n, positive = len(out), True
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            pivot = i if abs(system[i, k]) > abs(system[pivot, k]) else pivot
        for j in range(k, n + 1):
            system[k, j], system[pivot, j] = system[pivot, j], system[k, j]
        positive ^= (pivot != k) ^ (system[k, k] < 0.0)
        for i in range(k + 1, n):
            factor = system[i, k] / system[k, k]
            for j in range(k, n + 1):
                system[i, j] -= factor * system[k, j]
    for k in range(n - 1, -1, -1):
        for j in range(k + 1, n):
            system[k, n] -= system[k, j] * out[j]
        out[k] = system[k, n] / system[k, k]
    return positive
