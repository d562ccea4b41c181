"""The mean and the covariance in one kept state, and the centring of the whole vector."""

import math

from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.spans import Span, at
from pymc_srn.compiled.vectors import zero
from pymc_srn.solvers.moments.kernels.structures import Closure, Workspace

_FAINT = 1e-14  # a state with less weight is taken to have the overall mean, and no spread
SHIFT, SHIFT_BAR = 0, 1  # rows of `Workspace.vectors`: a state's mean less the overall one


@inlined
def positive(mean: float, variance: float) -> tuple[float, float, float, float]:
    """Lift a mean that the closure has left too near 0, or below it, for its variance.

    Return it, a reciprocal that stays bounded, the floor below which they are bent, and that
    floor's derivative by the variance.
    """
    size = abs(variance)
    if mean > 0.1 * size + 1e-10:
        return mean, 1.0 / mean, 0.0, 0.0
    root = 0.1 / math.sqrt(1.0 + size)
    floor = root * size + 1e-10
    if mean >= floor:
        return mean, 1.0 / mean, 0.0, 0.0
    inverse, slope = 1.0 / (2.0 * floor - mean), root * (1.0 + 0.5 * size) / (1.0 + size)
    return floor * floor * inverse, inverse, floor, math.copysign(slope, variance)


@inlined
def positive_adjoint(
    mean: float, variance: float, lifted_bar: float, inverse_bar: float
) -> tuple[float, float]:
    """Return the adjoints of the mean and the variance."""
    lifted, inverse, floor, slope = positive(mean, variance)
    if floor == 0.0:
        return lifted_bar - inverse_bar * inverse * inverse, 0.0
    by_mean = (lifted_bar * lifted + inverse_bar * inverse) * inverse
    return by_mean, 2.0 * (lifted_bar * floor * inverse - by_mean) * slope


@inlined
def moments_in(closure: Closure, work: Workspace, inputs: Span) -> Span:
    """Return the part of the inputs, or of their adjoints, that begins with the means."""
    return at(inputs, work.parameters + len(closure.form))


@inlined
def _reciprocal(weight: float) -> float:
    return weight / (weight * weight + _FAINT * _FAINT) if weight > 0.0 else 0.0


@subroutine
def load_state(closure: Closure, work: Workspace, y: Span, x: int) -> None:
    """Put a state's counts and moments in the workspace."""
    n, counts = closure.dropped, work.counts
    state, shift = at(y, 1 + n + x * (1 + n + n * n)), at(work.vectors, SHIFT * n)
    means, scale = moments_in(closure, work, work.inputs), _reciprocal(state[0])
    for i in range(closure.counts.shape[1]):
        counts[i] = closure.counts[x, i]
    for i in range(n):
        shift[i] = scale * state[1 + i]
    for i in range(n):
        row, second, own = at(means, (2 + i) * n), at(state, 1 + n + i * n), shift[i]
        for k in range(n):
            row[k] = scale * second[k] - own * shift[k]
        means[i], means[n + i], _, _ = positive(y[1 + i] + own, row[i])


@subroutine
def clear_state(closure: Closure, work: Workspace) -> None:
    """Set the adjoints of a state's moments to 0."""
    n = closure.dropped
    zero(moments_in(closure, work, work.inputs_bar), n * (2 + n))
    zero(at(work.vectors, SHIFT_BAR * n), n)


@subroutine
def load_state_adjoint(closure: Closure, work: Workspace, y: Span, x: int, bar: Span) -> None:
    """Add the adjoints of the state that is loaded to those of the vector."""
    n = closure.dropped
    place, shift = 1 + n + x * (1 + n + n * n), at(work.vectors, SHIFT * n)
    state, state_bar, shift_bar = at(y, place), at(bar, place), at(work.vectors, SHIFT_BAR * n)
    means, bars = moments_in(closure, work, work.inputs), moments_in(closure, work, work.inputs_bar)
    scale, scale_bar = _reciprocal(state[0]), 0.0
    for i in range(n):
        row_bar, own = at(bars, (2 + i) * n), shift[i]
        by_mean, by_variance = positive_adjoint(
            y[1 + i] + own, means[(2 + i) * n + i], bars[i], bars[n + i]
        )
        bar[1 + i] += by_mean
        row_bar[i] += by_variance
        second, second_bar = at(state, 1 + n + i * n), at(state_bar, 1 + n + i * n)
        for k in range(n):
            second_bar[k] += scale * row_bar[k]
            scale_bar += second[k] * row_bar[k]
            by_mean -= row_bar[k] * shift[k]
            shift_bar[k] -= row_bar[k] * own
        shift_bar[i] += by_mean
    for i in range(n):
        state_bar[1 + i] += scale * shift_bar[i]
        scale_bar += state[1 + i] * shift_bar[i]
    if state[0] > 0.0:
        state_bar[0] += scale_bar * (scale / state[0] - 2.0 * scale * scale)


@subroutine
def sum_states(closure: Closure, y: Span, first: Span) -> float:
    """Return the sum of the weights, and write that of the first moments."""
    n, total = closure.dropped, 0.0
    zero(first, n)
    for x in range(len(closure.counts)):
        state = at(y, 1 + n + x * (1 + n + n * n))
        total += state[0]
        for i in range(n):
            first[i] += state[1 + i]
    return total


@subroutine
def normalise(closure: Closure, work: Workspace, y: Span) -> bool:
    """Make the weights add up to 1, and centre the moments; say whether there is any weight."""
    n, shift = closure.dropped, work.vectors
    total = sum_states(closure, y, shift)
    if not 1e-280 < total < math.inf:
        return False
    y[0] += math.log(total)
    for i in range(n):
        shift[i] /= total
        y[1 + i] += shift[i]
    scale = 1.0 / total
    for x in range(len(closure.counts)):
        state = at(y, 1 + n + x * (1 + n + n * n))
        for i in range(n):
            second, own, moved = (
                at(state, 1 + n + i * n),
                shift[i],
                state[1 + i] - state[0] * shift[i],
            )
            for k in range(n):
                second[k] = scale * (second[k] - moved * shift[k] - own * state[1 + k])
        for i in range(n):
            state[1 + i] = scale * (state[1 + i] - state[0] * shift[i])
        state[0] *= scale
    return True


@subroutine
def normalise_adjoint(closure: Closure, work: Workspace, y: Span, bar: Span) -> None:
    """Take an adjoint back through `normalise`, given the vector before it."""
    n, shift = closure.dropped, work.vectors
    shift_bar, scale = at(shift, n), 1.0 / sum_states(closure, y, shift)
    for i in range(n):
        shift[i], shift_bar[i] = scale * shift[i], bar[1 + i]
    total_bar = scale * bar[0]
    for x in range(len(closure.counts)):
        place = 1 + n + x * (1 + n + n * n)
        state, own = at(y, place), at(bar, place)
        for i in range(1 + n + n * n):
            own[i] *= scale
        for i in range(n):
            both = 0.0
            shift_bar[i] -= state[0] * own[1 + i]
            for k in range(n):
                pair = own[1 + n + i * n + k] + own[1 + n + k * n + i]
                both += pair * shift[k]
                shift_bar[i] -= pair * (state[1 + k] - state[0] * shift[k])
            own[0] += shift[i] * (0.5 * both - own[1 + i])
            own[1 + i] -= both
        # At a fixed shift the result is linear in the state, and inversely so in the total.
        for i in range(1 + n + n * n):
            total_bar -= scale * own[i] * state[i]
    for i in range(n):
        total_bar -= scale * shift_bar[i] * shift[i]
    for x in range(len(closure.counts)):
        own = at(bar, 1 + n + x * (1 + n + n * n))
        own[0] += total_bar
        for i in range(n):
            own[1 + i] += scale * shift_bar[i]
