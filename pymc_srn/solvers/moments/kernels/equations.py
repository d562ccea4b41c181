"""The filter's derivative between updates, and the updates by jumps, doses and resets."""

from pymc_srn.compiled.jit import subroutine
from pymc_srn.compiled.linking import linked
from pymc_srn.compiled.spans import Span, address_of, at, floats_at
from pymc_srn.compiled.vectors import copy, zero
from pymc_srn.solvers.moments.kernels.conditional import sum_states
from pymc_srn.solvers.moments.kernels.flows import add_flows, flows_adjoint
from pymc_srn.solvers.moments.kernels.structures import Closure, Workspace


@subroutine
def _add_transposes(closure: Closure, vector: Span) -> None:
    n = closure.dropped
    for x in range(len(closure.counts)):
        half = at(vector, 2 + 2 * n + x * (1 + n + n * n))
        for i in range(n):
            for k in range(i + 1):
                half[i * n + k] = half[k * n + i] = half[i * n + k] + half[k * n + i]


@linked
def derivative(closure: Closure, work: Workspace, source: int, sink: int) -> None:
    """Write the derivative of a vector, in which the weights and the centring are maintained."""
    n, size = closure.dropped, work.size
    y, out, first = floats_at(source, (size,)), floats_at(sink, (size,)), work.vectors
    add_flows(closure, work, source, sink, -1)
    _add_transposes(closure, out)
    drift, scale = at(out, 1), 1.0 / sum_states(closure, y, first)
    hazard = -scale * sum_states(closure, out, drift)
    out[0] = -hazard
    for i in range(n):
        drift[i] = scale * (drift[i] + hazard * first[i])
    for x in range(len(closure.counts)):
        state, own = at(y, 1 + n + x * (1 + n + n * n)), at(out, 1 + n + x * (1 + n + n * n))
        own[0] += hazard * state[0]
        for i in range(n):
            M, speed = state[1 + i], drift[i]
            own[1 + i] += hazard * M - state[0] * speed
            row, second = at(own, 1 + n + i * n), at(state, 1 + n + i * n)
            for k in range(n):
                row[k] += hazard * second[k] - M * drift[k] - speed * state[1 + k]


@linked
def derivative_adjoint(
    closure: Closure, work: Workspace, source: int, result: int, given: int, sink: int
) -> None:
    """Add to ``sink`` what the ``given`` adjoint of a derivative gives, and spoil that adjoint."""
    n, size, first = closure.dropped, work.size, work.vectors
    y, slope = floats_at(source, (size,)), floats_at(result, (size,))
    seed, bar, stride = floats_at(given, (size,)), floats_at(sink, (size,)), 1 + n + n * n
    hazard, drift, scale = -slope[0], at(slope, 1), 1.0 / sum_states(closure, y, first)
    hazard_bar, drift_bar = -seed[0], at(seed, 1)
    for i in range(1 + n, size):
        hazard_bar += seed[i] * y[i]
        bar[i] += hazard * seed[i]
    _add_transposes(closure, seed)
    for x in range(len(closure.counts)):
        place = 1 + n + x * stride
        state, own, state_bar = at(y, place), at(seed, place), at(bar, place)
        for i in range(n):
            row, by_first, by_drift = at(own, 1 + n + i * n), 0.0, 0.0
            for k in range(n):
                by_first += row[k] * state[1 + k]
                by_drift += row[k] * drift[k]
            drift_bar[i] -= state[0] * own[1 + i] + by_first
            state_bar[0] -= own[1 + i] * drift[i]
            state_bar[1 + i] -= by_drift
    total_bar = 0.0
    for i in range(n):
        drift_bar[i] *= scale
        hazard_bar += drift_bar[i] * first[i]
        total_bar -= drift_bar[i] * drift[i]
    total_bar -= scale * hazard_bar * hazard
    for x in range(len(closure.counts)):
        own, state_bar = at(seed, 1 + n + x * stride), at(bar, 1 + n + x * stride)
        own[0] -= scale * hazard_bar
        state_bar[0] += total_bar
        for i in range(n):
            own[1 + i] += drift_bar[i]
            state_bar[1 + i] += hazard * drift_bar[i]
    flows_adjoint(closure, work, source, given, sink, -1)


@subroutine
def jump(closure: Closure, work: Workspace, y: Span, out: Span, kind: int) -> None:
    """Write the vector after an observed jump, or after the map whose kind comes after those."""
    n, which = closure.dropped, kind + 1 - len(closure.first)
    if which < 0:
        add_flows(closure, work, address_of(y), address_of(out), kind)
        _add_transposes(closure, out)
        copy(y, out, 1 + n)
        return
    zero(out, work.size)
    _map(closure, which, y, out, False)
    for i in range(n):
        out[1 + i] += closure.maps[which, 1, i]


@subroutine
def jump_adjoint(
    closure: Closure, work: Workspace, y: Span, seed: Span, bar: Span, kind: int
) -> None:
    """Write the adjoint before a jump, and spoil the one after it."""
    which = kind + 1 - len(closure.first)
    zero(bar, work.size)
    if which < 0:
        copy(seed, bar, 1 + closure.dropped)
        _add_transposes(closure, seed)
        flows_adjoint(closure, work, address_of(y), address_of(seed), address_of(bar), kind)
    else:
        _map(closure, which, seed, bar, True)


@subroutine
def _map(closure: Closure, which: int, y: Span, out: Span, backward: bool) -> None:
    n, keeps = closure.dropped, at(closure.maps, 2 * which * closure.dropped)
    out[0] = y[0]
    for i in range(n):
        out[1 + i] = keeps[i] * y[1 + i]
    for x in range(len(closure.counts)):
        goal = closure.mapped[which, x]
        if goal < 0:
            continue
        state = at(y, 1 + n + (goal if backward else x) * (1 + n + n * n))
        other = at(out, 1 + n + (x if backward else goal) * (1 + n + n * n))
        other[0] += state[0]
        for i in range(n):
            other[1 + i] += keeps[i] * state[1 + i]
            for k in range(n):
                other[1 + n + i * n + k] += keeps[i] * keeps[k] * state[1 + n + i * n + k]
