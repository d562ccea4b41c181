"""Update the filter by a reading.

In each kept state, the sum of dropped counts that is read gets a law with its mean and variance.
The noise is summed against that law, and the dropped species then move by regression on the sum.
"""

import math

from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.linking import linked
from pymc_srn.compiled.memo import entry, forget
from pymc_srn.compiled.spans import Span, at, floats_at
from pymc_srn.compiled.vectors import copy, dot, zero
from pymc_srn.problem.laws.interpreter import evaluate, pullback
from pymc_srn.solvers.moments.kernels.conditional import (
    SHIFT,
    SHIFT_BAR,
    clear_state,
    load_state,
    load_state_adjoint,
    moments_in,
    positive,
    positive_adjoint,
)
from pymc_srn.solvers.moments.kernels.count_law import (
    CountLaw,
    count_law,
    log_mass,
    log_mass_slopes,
)
from pymc_srn.solvers.moments.kernels.structures import Closure, Gauges, Pass, Workspace

MOST_NODES = 600
_NEGLIGIBLE = 16.0  # the fall in log density at which a sum stops
_LEAST_VARIANCE = 1e-7


@subroutine
def _log_density(gauges: Gauges, work: Workspace, column: int, count: float) -> float:
    """Return a reading's log density at a value of its sum; for an exact one, its true value."""
    first, row, counts, values = gauges.first[column], work.row, work.counts, work.values
    counts[len(counts) - 1] = count - gauges.level[column]
    for k in range(gauges.first[column + 1] - first):
        row[gauges.width + k] = evaluate(gauges.arguments, first + k, work.inputs, counts, values)
    if gauges.program[column] < 0:
        return row[gauges.width]
    value = evaluate(gauges.noise, gauges.program[column], row, row, values)
    return value if value < math.inf else -math.inf


@subroutine
def _log_joint(gauges: Gauges, work: Workspace, column: int, law: CountLaw, count: float) -> float:
    if count < 0.0:
        return -math.inf
    known = entry(work.densities, count)
    if known[0] != count:
        known[0], known[1] = count, _log_density(gauges, work, column, count)
    return log_mass(law, count) + known[1]


@subroutine
def _find_peak(
    gauges: Gauges, work: Workspace, column: int, law: CountLaw
) -> tuple[float, float, float]:
    """Return a count near the posterior's mode, its log density, and about its sd or less."""
    count = 1.0 * math.floor(min(law.mean, 1e15) + 0.5)
    stride = 2.0 ** math.floor(0.5 * math.log2(min(max(law.variance, 1.0), 1e30)))
    best, growing = _log_joint(gauges, work, column, law, count), True
    for _ in range(300):
        above = _log_joint(gauges, work, column, law, count + stride)
        below = _log_joint(gauges, work, column, law, count - stride)
        if max(above, below) > best:
            count, best = count + (stride if above > below else -stride), max(above, below)
            stride *= 2.0 if growing else 1.0
        elif best == -math.inf and stride < 1e15:
            stride *= 2.0
        elif stride == 1.0 or best == -math.inf or 2.0 * best - above - below <= 1.0:
            break
        else:
            stride, growing = stride / 2.0, False
    return count, best, stride


@subroutine
def _posterior(
    gauges: Gauges, work: Workspace, column: int, reading: int, law: CountLaw
) -> tuple[float, float, float, int]:
    """Return the log-likelihood, the sum's mean and variance after it, and the nodes used."""
    nodes = work.nodes
    if gauges.program[column] < 0:
        level = gauges.level[column]
        origin = _log_density(gauges, work, column, level)
        count = level + (reading - origin) / (
            _log_density(gauges, work, column, level + 1.0) - origin
        )
        nodes[0], nodes[1] = math.floor(count + 0.5), 1.0
        is_count = nodes[0] >= 0.0 and abs(count - nodes[0]) < 1e-6
        return log_mass(law, nodes[0]) if is_count else -math.inf, nodes[0], 0.0, 1
    peak, best, stride = _find_peak(gauges, work, column, law)
    if best == -math.inf:
        return best, peak, 0.0, 0
    # The trapezoid rule, in longer steps along a long tail and in shorter ones towards 0.
    nodes[0], nodes[1], used = peak, 0.0, 1
    for side in range(2):
        count, height, last = peak, 0.0, 0
        while height > -_NEGLIGIBLE and used < (side + 1) * MOST_NODES // 2:
            step = math.floor(max(min(max(stride, abs(count - peak) / 12.0), count / 3.0), 1.0))
            nodes[2 * last + 1] += 0.5 * step * math.exp(height)
            count += step if side else -step
            height = _log_joint(gauges, work, column, law, count) - best
            if height > -math.inf:
                nodes[2 * used], nodes[2 * used + 1] = count, 0.5 * step * math.exp(height)
                last, used = used, used + 1
    total, mean, variance = 0.0, 0.0, 0.0
    for k in range(used):
        total += nodes[2 * k + 1]
    for k in range(used):
        nodes[2 * k + 1] /= total
        mean += nodes[2 * k + 1] * (nodes[2 * k] - peak)
    for k in range(used):
        variance += nodes[2 * k + 1] * (nodes[2 * k] - peak - mean) ** 2
    return best + math.log(total), peak + mean, variance, used


@inlined
def _sum_moments(
    closure: Closure, gauges: Gauges, work: Workspace, y: Span, column: int, covariance: Span
) -> tuple[float, float]:
    """Return the sum's mean and variance in the state that is loaded; write its covariances."""
    n, weights = closure.dropped, at(gauges.weights, column * closure.dropped)
    means = moments_in(closure, work, work.inputs)
    for i in range(n):
        covariance[i] = dot(at(means, (2 + i) * n), weights, n)
    mean = gauges.level[column] + dot(weights, at(y, 1), n) + dot(weights, work.vectors, n)
    return mean, dot(weights, covariance, n)


@subroutine
def _weigh_state(
    gauges: Gauges, work: Workspace, column: int, reading: int, mean: float, variance: float
) -> tuple[float, float, float, int, CountLaw]:
    """Return the log-likelihood, the changes of mean and variance, the nodes and the law."""
    weights, spread = at(gauges.weights, column * gauges.weights.shape[1]), max(variance, 0.0)
    law = count_law(positive(mean, variance)[0], spread + _LEAST_VARIANCE)
    if dot(weights, weights, gauges.weights.shape[1]) > 0.0:
        if gauges.reads_state[column]:
            forget(work.densities)
        loglik, after, left, used = _posterior(gauges, work, column, reading, law)
        return loglik, after - mean, left - spread, used, law
    work.nodes[0], work.nodes[1], loglik = 0.0, 1.0, _log_density(gauges, work, column, 0.0)
    if gauges.program[column] < 0:
        loglik = 0.0 if loglik == reading else -math.inf
    return loglik, 0.0, 0.0, 1, law


@inlined
def _load_row(gauges: Gauges, work: Workspace, job: Pass, column: int, reading: int) -> None:
    forget(work.densities)
    if gauges.program[column] >= 0:
        copy(at(job.noise_table, reading * job.noise_table.shape[1]), work.row, gauges.width)


@linked
def read(
    closure: Closure,
    gauges: Gauges,
    work: Workspace,
    job: Pass,
    address: int,
    column: int,
    reading: int,
) -> float:
    """Update the vector at an address, and return the log of the factor taken from its weights."""
    n, y, logs = closure.dropped, floats_at(address, (work.size,)), work.by_state
    means, shift = moments_in(closure, work, work.inputs), at(work.vectors, SHIFT * n)
    slopes, largest = at(work.vectors, 2 * n), -1e300
    _load_row(gauges, work, job, column, reading)
    for x in range(len(closure.counts)):
        state, logs[x] = at(y, 1 + n + x * (1 + n + n * n)), -math.inf
        if not state[0] > 0.0:
            continue
        load_state(closure, work, y, x)
        mean, variance = _sum_moments(closure, gauges, work, y, column, slopes)
        loglik, moved, narrowed, _, _ = _weigh_state(gauges, work, column, reading, mean, variance)
        logs[x] = math.log(state[0]) + loglik
        largest = max(largest, logs[x])
        for i in range(n):
            slopes[i] /= max(variance, 0.0) + _LEAST_VARIANCE
            state[1 + i] = shift[i] + slopes[i] * moved
        for i in range(n):
            for k in range(n):
                own = narrowed * slopes[i] * slopes[k] + state[1 + i] * state[1 + k]
                state[1 + n + i * n + k] = means[(2 + i) * n + k] + own
    for x in range(len(closure.counts)):
        state, weight = at(y, 1 + n + x * (1 + n + n * n)), math.exp(logs[x] - largest)
        state[0] = 1.0
        for i in range(1 + n + n * n):
            state[i] = weight * state[i] if weight > 1e-250 else 0.0
    y[0] += largest
    return largest


@linked
def read_adjoint(
    closure: Closure,
    gauges: Gauges,
    work: Workspace,
    job: Pass,
    source: int,
    sink: int,
    column: int,
    reading: int,
    largest: float,
) -> None:
    """Take the adjoint at ``sink`` back through `read`, given the vector before it."""
    n, y, bar = closure.dropped, floats_at(source, (work.size,)), floats_at(sink, (work.size,))
    means, bars = moments_in(closure, work, work.inputs), moments_in(closure, work, work.inputs_bar)
    shift, shift_bar = at(work.vectors, SHIFT * n), at(work.vectors, SHIFT_BAR * n)
    slopes, after = at(work.vectors, 2 * n), at(work.vectors, 3 * n)
    slopes_bar, weights = at(work.vectors, 4 * n), at(gauges.weights, column * n)
    _load_row(gauges, work, job, column, reading)
    zero(work.row_bar, len(work.row_bar))
    for x in range(len(closure.counts)):
        state, own = at(y, 1 + n + x * (1 + n + n * n)), at(bar, 1 + n + x * (1 + n + n * n))
        if not state[0] > 0.0:
            zero(own, 1 + n + n * n)
            continue
        load_state(closure, work, y, x)
        clear_state(closure, work)
        mean, variance = _sum_moments(closure, gauges, work, y, column, slopes)
        loglik, moved, narrowed, used, law = _weigh_state(
            gauges, work, column, reading, mean, variance
        )
        weight = math.exp(math.log(state[0]) + loglik - largest)
        if not weight > 1e-250:
            zero(own, 1 + n + n * n)
            continue
        for i in range(n):
            slopes[i] /= law.variance
            after[i] = shift[i] + slopes[i] * moved
        log_bar, moved_bar, narrowed_bar, spread_bar = weight * own[0], 0.0, 0.0, 0.0
        for i in range(n):
            by_after, by_slopes = 0.0, 0.0
            for k in range(n):
                element = bars[(2 + i) * n + k] = weight * own[1 + n + i * n + k]
                pair = element + weight * own[1 + n + k * n + i]
                by_after, by_slopes = by_after + pair * after[k], by_slopes + pair * slopes[k]
                log_bar += element * means[(2 + i) * n + k]
            log_bar += (weight * own[1 + i] + 0.5 * by_after) * after[i]
            narrowed_bar += 0.5 * by_slopes * slopes[i]
            shift_bar[i] = weight * own[1 + i] + by_after
            moved_bar += shift_bar[i] * slopes[i]
            slopes_bar[i] = (narrowed * by_slopes + shift_bar[i] * moved) / law.variance
            spread_bar -= slopes_bar[i] * slopes[i]
        log_bar += narrowed * narrowed_bar

        lifted_bar, left = 0.0, narrowed + max(variance, 0.0)
        is_summed = dot(weights, weights, n) > 0.0
        for k in range(used):
            count, gap = work.nodes[2 * k], work.nodes[2 * k] - mean - moved
            seed = moved_bar * gap + narrowed_bar * (gap * gap - left) if used > 1 else 0.0
            seed = work.nodes[2 * k + 1] * (log_bar + seed)
            if is_summed:
                by_mean, by_variance = log_mass_slopes(law, count)
                lifted_bar, spread_bar = (
                    lifted_bar + seed * by_mean,
                    spread_bar + seed * by_variance,
                )
            if gauges.program[column] >= 0:
                _noise_adjoint(gauges, work, column, count, seed)
        mean_bar, variance_bar = positive_adjoint(mean, variance, lifted_bar, 0.0)
        mean_bar -= moved_bar
        variance_bar += spread_bar - narrowed_bar if variance > 0.0 else 0.0
        for i in range(n):
            bar[1 + i] += weights[i] * mean_bar
            shift_bar[i] += weights[i] * mean_bar
            for k in range(n):
                bars[(2 + i) * n + k] += (slopes_bar[i] + variance_bar * weights[i]) * weights[k]
        zero(own, 1 + n + n * n)
        own[0] = log_bar / state[0]
        load_state_adjoint(closure, work, y, x, bar)
    for k in range(gauges.width if gauges.program[column] >= 0 else 0):
        job.noise_bar[reading, k] += work.row_bar[k]


@subroutine
def _noise_adjoint(gauges: Gauges, work: Workspace, column: int, count: float, seed: float) -> None:
    first, last, row_bar = gauges.first[column], gauges.first[column + 1], work.row_bar
    _log_density(gauges, work, column, count)
    zero(at(row_bar, gauges.width), last - first)
    pullback(gauges.noise, gauges.program[column], seed, work.values, work.adjoints, row_bar)
    for k in range(first + 1, last):  # the true value depends on the sum alone
        evaluate(gauges.arguments, k, work.inputs, work.counts, work.values)
        own = row_bar[gauges.width + k - first]
        pullback(gauges.arguments, k, own, work.values, work.adjoints, work.inputs_bar)
