"""Runge-Kutta steps of the moment equations, and their adjoints.

Four stages are the third-order method of Kraaijevanger (1991), which keeps weights positive. More
are the second-order Runge-Kutta-Legendre method (Meyer, Balsara and Aslam, 2014), whose stable
step grows as their square: stiffness then costs its square root, and needs no Jacobian.
"""

import math

from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.spans import Span, address_of, at
from pymc_srn.compiled.vectors import zero
from pymc_srn.solvers.moments.kernels.equations import derivative, derivative_adjoint
from pymc_srn.solvers.moments.kernels.structures import Closure, Workspace

_PLAIN = 4  # stages
_FEW_STATES = 8  # along a longer chain of states, a step that is not positive amplifies errors
_STABLE, _POSITIVE = 5.0, 1.8  # their longest step, times the stiffness and times the outflow


@inlined
def stage(work: Workspace, index: int) -> Span:
    """Return a stage's vector, which its derivative follows."""
    return at(work.stages, 2 * index * work.size)


@inlined
def choose_step(closure: Closure, work: Workspace, left: float) -> tuple[float, int]:
    """Return a step and its stages. A whole number of such steps fills the time that is left.

    So the steps stay the same as the rates move a little, and the gradient is that of the value.
    """
    plain = 1.0 / max(work.stiffness / _STABLE, work.outflow / _POSITIVE, 1e-300)
    wanted, most = min(work.step, left), float(work.most_stages - 1)
    if len(closure.counts) > _FEW_STATES:
        wanted = min(wanted, _POSITIVE / max(work.outflow, 1e-300))
    wanted = min(wanted, plain if wanted < 3.0 * plain else 0.45 * most * most / work.stiffness)
    step = left / max(math.ceil(min(left / wanted, 1e18) - 1e-9), 1.0)
    if step <= 1.000001 * plain:
        return step, _PLAIN
    return step, max(int(min(math.sqrt(2.1 * step * work.stiffness + 2.0), most)) + 1, _PLAIN + 1)


@subroutine
def _weights(stages: int, j: int) -> tuple[float, float, float, float, float]:
    """Return those of the last stage, the one before, the first, and the last and first slopes."""
    if stages == _PLAIN:
        return (1 / 3, 0.0, 2 / 3, 1 / 6, 0.0) if j == 3 else (1.0, 0.0, 0.0, 0.5, 0.0)
    scale = 4.0 / (stages * stages + stages - 2.0)
    if j == 1:
        return 1.0, 0.0, 0.0, scale / 3.0, 0.0
    last = (2.0 * j - 1.0) / j * _legendre(j) / _legendre(j - 1)
    before = (1.0 - j) / j * _legendre(j) / _legendre(j - 2)
    return last, before, 1.0 - last - before, last * scale, (_legendre(j - 1) - 1.0) * last * scale


@inlined
def _legendre(j: int) -> float:
    return 1.0 / 3.0 if j < 3 else 0.5 - 1.0 / (j * (j + 1.0))


@subroutine
def slope_at(closure: Closure, work: Workspace, index: int) -> None:
    """Work out the derivative of a stage."""
    y = stage(work, index)
    derivative(closure, work, address_of(y), address_of(at(y, work.size)))


@subroutine
def take_step(closure: Closure, work: Workspace, step: float, stages: int) -> None:
    """Fill in the stages, given the first with its derivative. The last is the result."""
    size, first = work.size, stage(work, 0)
    for j in range(1, stages + 1):
        if j > 1:
            slope_at(closure, work, j - 1)
        a, b, c, d, e = _weights(stages, j)
        out, last, before = stage(work, j), stage(work, j - 1), stage(work, max(j - 2, 0))
        d, e = d * step, e * step
        for i in range(size):
            out[i] = (
                a * last[i]
                + b * before[i]
                + c * first[i]
                + d * last[size + i]
                + e * first[size + i]
            )


@subroutine
def step_error(closure: Closure, work: Workspace, step: float, stages: int) -> float:
    """Estimate a step's largest error: in a weight, in the log-likelihood, or in sds."""
    n, size, error = closure.dropped, work.size, work.bars
    first, last = stage(work, 0), stage(work, stages)
    if stages == _PLAIN:
        middle = stage(work, 3)
        for i in range(size):
            error[i] = last[i] - 2.0 * middle[i] + first[i]
    else:
        slope_at(closure, work, stages)
        for i in range(size):
            error[i] = 0.8 * (first[i] - last[i]) + 0.4 * step * (first[size + i] + last[size + i])
    worst, total = abs(error[0]) / (1.0 + 0.01 * abs(last[0] - first[0])), 0.0
    for i in range(-1, n):
        variance, of_mean, of_variance = 0.0, abs(error[1 + i]) if i >= 0 else 0.0, 0.0
        for x in range(len(closure.counts)):
            place = 1 + n + x * (1 + n + n * n) + 1
            of_mean += abs(error[place + i])
            if i >= 0:
                variance += last[place + n + i * n + i]
                of_variance += abs(error[place + n + i * n + i])
        variance = abs(variance) + 0.01 + 1e-6 * last[1 + i] ** 2 if i >= 0 else 1.0
        worst = max(worst, of_mean / math.sqrt(variance), of_variance / variance)
        total += of_mean + variance
    return worst if total + abs(last[0]) < 1e200 else math.inf


@subroutine
def step_adjoint(closure: Closure, work: Workspace, step: float, stages: int, bar: Span) -> None:
    """Take an adjoint back through the step whose stages are in the workspace."""
    size = work.size
    first_bar, slope_bar, seed = work.bars, at(work.bars, size), at(work.bars, 2 * size)
    last_bar = at(work.bars, 3 * size)
    zero(first_bar, 4 * size)
    for j in range(stages, 0, -1):
        a, b, c, d, e = _weights(stages, j)
        d, e = d * step, e * step
        for i in range(size):
            own = bar[i]
            first_bar[i] += c * own
            slope_bar[i] += e * own
            seed[i], bar[i], last_bar[i] = d * own, last_bar[i] + a * own, b * own
        for i in range(size if j == 1 else 0):
            seed[i] += slope_bar[i]
            bar[i] += first_bar[i]
        y = stage(work, j - 1)
        derivative_adjoint(
            closure, work, address_of(y), address_of(at(y, size)), address_of(seed), address_of(bar)
        )
