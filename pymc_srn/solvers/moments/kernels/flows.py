"""What the reactions carry between kept states: weight, and the moments of the dropped species.

Let a reaction have the mean propensity ``a``, ``G = Cov(z, a)``, and the reactants ``r``. Given
that it fires, the covariance grows by ``diag(G / a - r)``, and by ``v v'`` for each molecule ``l``
that it takes, where ``v = C[l] / m[l] - e[l]``. That is exact for Poisson, multinomial and negative
binomial laws. Second moments are written as halves ``T``, which stand for ``T + T'``.
"""

from pymc_srn.compiled.jit import inlined
from pymc_srn.compiled.linking import linked
from pymc_srn.compiled.spans import Span, at, floats_at
from pymc_srn.compiled.vectors import zero
from pymc_srn.problem.laws.interpreter import evaluate, retrace
from pymc_srn.solvers.moments.kernels.conditional import (
    clear_state,
    load_state,
    load_state_adjoint,
    moments_in,
)
from pymc_srn.solvers.moments.kernels.structures import CONSTANT, INTERPRETED, Closure, Workspace

_EMPTY = 1e-30  # nothing leaves a state with less weight, so it does not shorten the steps


@inlined
def _close(closure: Closure, work: Workspace, j: int, means: Span, slopes: Span, G: Span) -> float:
    """Return the mean of a reaction's function of the dropped counts; write its slopes and G."""
    n, form, first = closure.dropped, closure.form[j], closure.first_read[j]
    if form >= 0:
        slope = slopes[0] = means[form] * means[n + form]
        row = at(means, (2 + form) * n)
        for k in range(n):
            G[k] = slope * row[k]
        return means[form]
    for k in range(n):
        G[k] = 0.0
    if form == CONSTANT:
        return 1.0
    values = work.values
    evaluate(closure.laws, j, work.inputs, work.counts, values)
    for e in range(first, closure.first_read[j + 1]):
        slope = slopes[e - first] = values[closure.slope_slot[e]]
        row = at(means, (2 + closure.species[e]) * n)
        for k in range(n):
            G[k] += slope * row[k]
    return values[closure.mean_slot[j]]


@inlined
def _pairs(closure: Closure, work: Workspace, j: int) -> float:
    """Return what white noise or a burst adds to the squared firings of the law last closed."""
    return work.values[closure.pairs_slot[j]] if closure.pairs_slot[j] >= 0 else 0.0


@inlined
def _changes_of_trigger(closure: Closure, j: int) -> tuple[int, int]:
    """Return the first and the end of the changes that come with a burst, if this is one."""
    trigger = closure.trigger[j]
    return closure.first_change[max(trigger, 0)], closure.first_change[trigger + 1]


@linked
def add_flows(closure: Closure, work: Workspace, source: int, sink: int, kind: int) -> None:
    """Write to one address the flows from the vector at another.

    They are the net flows of all reactions, or with a ``kind`` the inflows by that jump.
    """
    n, size = closure.dropped, work.size
    y, out, stride = floats_at(source, (size,)), floats_at(sink, (size,)), 1 + n + n * n
    means, coefficients = moments_in(closure, work, work.inputs), at(work.inputs, work.parameters)
    slopes, G, P = at(work.vectors, 2 * n), at(work.vectors, 3 * n), at(work.vectors, 4 * n)
    pace, Q = at(work.vectors, 5 * n), work.matrix
    first, last = 0, len(closure.form)
    if kind >= 0:
        first, last = closure.first[kind], closure.first[kind + 1]
    zero(out, size)
    stiffness, outflow = 0.0, 0.0
    for x in range(len(closure.counts)):
        state, own = at(y, 1 + n + x * stride), at(out, 1 + n + x * stride)
        w, M, leaving = state[0], at(state, 1), 0.0
        if abs(w) < _EMPTY:
            continue
        load_state(closure, work, y, x)
        zero(pace, n)
        for j in range(first, last):
            if closure.factor[x, j] == 0.0:
                continue
            f, goal = closure.factor[x, j] * coefficients[j], closure.target[x, j]
            if closure.form[j] >= 0 and goal == x and j < closure.first[0]:
                speed = _first_order(closure, j, f, state, means, own)
                pace[closure.form[j]] += speed
                continue
            a, reads = _close(closure, work, j, means, slopes, G), closure.first_read[j]
            for e in range(reads, closure.first_read[j + 1]):
                pace[closure.species[e]] += abs(f * slopes[e - reads]) * closure.feedback[j]
            flow, is_hidden = f * w * a, j < closure.first[0]
            moves_weight = (goal != x or not is_hidden) and closure.trigger[j] < 0
            if moves_weight:
                leaving += f * (a + max(_variance(closure, j, slopes, G), 0.0) / (a + 1e-150))
            for k in range(n):
                P[k] = f * (a * M[k] + w * G[k])
            arrives = goal >= 0 and (is_hidden or kind >= 0)
            other = at(out, 1 + n + max(goal, 0) * stride)
            if moves_weight:
                _second(closure, j, state, means, f, a, G, Q)
                for side in range(0 if kind < 0 else 1, 2 if arrives else 1):
                    sums, sign = other if side else own, 2.0 * side - 1.0
                    sums[0] += sign * flow
                    for k in range(n):
                        sums[1 + k] += sign * P[k]
                    for k in range(n * n):
                        sums[1 + n + k] += sign * Q[k]
            changes = closure.first_change[j], closure.first_change[j + 1]
            fixed = _changes_of_trigger(closure, j)
            squares = flow + f * w * _pairs(closure, work, j)
            for e in range(changes[0], changes[1] if arrives else 0):
                i, step = closure.changed[e], closure.change[e]
                row = at(other, 1 + n + i * n)
                other[1 + i] += step * flow
                for k in range(n):
                    row[k] += step * P[k]
                for d in range(changes[0], changes[1]):
                    row[closure.changed[d]] += 0.5 * squares * step * closure.change[d]
                for d in range(fixed[0], fixed[1]):
                    row[closure.changed[d]] += flow * step * closure.change[d]
        outflow = max(outflow, leaving)
        for i in range(n):
            stiffness = max(stiffness, pace[i])
    work.outflow = outflow if len(closure.counts) > 1 else 0.0
    work.stiffness = 4.0 * stiffness + 2.0 * work.outflow


@inlined
def _first_order(closure: Closure, j: int, f: float, state: Span, means: Span, own: Span) -> float:
    """Add the flows of the commonest reaction, of one molecule within a state; return its pace."""
    n, form = closure.dropped, closure.form[j]
    first, last = closure.first_change[j], closure.first_change[j + 1]
    rate, C, M = f * means[form], at(means, (2 + form) * n), at(state, 1)
    flow, inverse = rate * state[0], means[n + form]
    for e in range(first, last):
        i, step = closure.changed[e], closure.change[e]
        row, by_mean, by_spread = at(own, 1 + n + i * n), step * rate, step * flow * inverse
        own[1 + i] += step * flow
        for k in range(n):
            row[k] += by_mean * M[k] + by_spread * C[k]
        for d in range(first, last):
            row[closure.changed[d]] += 0.5 * flow * step * closure.change[d]
    return rate * inverse * closure.feedback[j]


@inlined
def _first_order_adjoint(
    closure: Closure, work: Workspace, j: int, f: float, state: Span, own: Span, bar: Span
) -> float:
    """Add the adjoints of those flows, and return that of their coefficient."""
    n, form, w = closure.dropped, closure.form[j], state[0]
    first, last = closure.first_change[j], closure.first_change[j + 1]
    means = moments_in(closure, work, work.inputs)
    means_bar = moments_in(closure, work, work.inputs_bar)
    C, C_bar, a = at(means, (2 + form) * n), at(means_bar, (2 + form) * n), means[form]
    inverse, flow_bar, by_mean, by_spread = means[n + form], 0.0, 0.0, 0.0
    for e in range(first, last):
        i, step = closure.changed[e], closure.change[e]
        row = at(own, 1 + n + i * n)
        flow_bar += step * own[1 + i]
        for k in range(n):
            moved = step * row[k]
            by_mean += moved * state[1 + k]
            by_spread += moved * C[k]
            bar[1 + k] += f * a * moved
            C_bar[k] += f * a * w * inverse * moved
        for d in range(first, last):
            flow_bar += 0.5 * step * closure.change[d] * row[closure.changed[d]]
    flow_bar += inverse * by_spread
    bar[0] += f * a * flow_bar
    means_bar[form] += f * (by_mean + w * flow_bar)
    means_bar[n + form] += f * a * w * by_spread
    return a * (by_mean + w * flow_bar)


@inlined
def _variance(closure: Closure, j: int, slopes: Span, G: Span) -> float:
    """Return that of a reaction's function. Below 0, where errors can leave it, G is set to 0.

    Conditioning on the reaction would otherwise drive it down without bound.
    """
    first, variance = closure.first_read[j], 0.0
    for e in range(first, closure.first_read[j + 1]):
        variance += slopes[e - first] * G[closure.species[e]]
    for k in range(closure.dropped if variance < 0.0 else 0):
        G[k] = 0.0
    return variance


@inlined
def _second(
    closure: Closure, j: int, state: Span, means: Span, f: float, a: float, G: Span, Q: Span
) -> None:
    """Write half the second moments that a reaction takes out of a state."""
    n, w, half = closure.dropped, 0.5 * f * state[0], 0.5 * f * a
    spread = w * closure.tilts[j] / (a + 1e-150)
    for i in range(n):
        row, second, lead = at(Q, i * n), at(state, 1 + n + i * n), f * state[1 + i] + spread * G[i]
        for k in range(n):
            row[k] = half * second[k] + lead * G[k]
        row[i] += w * G[i]
    for e in range(closure.first_read[j], closure.first_read[j + 1]):
        species, weight = closure.species[e], w * a * closure.taken[e]
        own, inverse = at(means, (2 + species) * n), means[n + species]
        if weight == 0.0 or own[species] < 0.0:
            continue
        for i in range(n):
            row, lead = at(Q, i * n), weight * inverse * (inverse * own[i] - 2.0 * (i == species))
            for k in range(n):
                row[k] += lead * own[k]


@linked
def flows_adjoint(
    closure: Closure, work: Workspace, source: int, given: int, sink: int, kind: int
) -> None:
    """Add to ``sink`` what the adjoint of the flows, whose halves are symmetric, gives."""
    n, size = closure.dropped, work.size
    y, flows, bar = floats_at(source, (size,)), floats_at(given, (size,)), floats_at(sink, (size,))
    means, coefficients = moments_in(closure, work, work.inputs), at(work.inputs, work.parameters)
    means_bar, stride = moments_in(closure, work, work.inputs_bar), 1 + n + n * n
    slopes, G = at(work.vectors, 2 * n), at(work.vectors, 3 * n)
    P_bar, G_bar, B = at(work.vectors, 4 * n), at(work.vectors, 5 * n), work.matrix
    coefficients_bar, adjoints = at(work.inputs_bar, work.parameters), work.adjoints
    first, last = 0, len(closure.form)
    if kind >= 0:
        first, last = closure.first[kind], closure.first[kind + 1]
    for x in range(len(closure.counts)):
        place = 1 + n + x * stride
        state, own, state_bar = at(y, place), at(flows, place), at(bar, place)
        w, M, M_bar = state[0], at(state, 1), at(state_bar, 1)
        if abs(w) < _EMPTY:
            continue
        load_state(closure, work, y, x)
        clear_state(closure, work)
        for j in range(first, last):
            if closure.factor[x, j] == 0.0:
                continue
            f, goal = closure.factor[x, j] * coefficients[j], closure.target[x, j]
            if closure.form[j] >= 0 and goal == x and j < closure.first[0]:
                worth = _first_order_adjoint(closure, work, j, f, state, own, state_bar)
                coefficients_bar[j] += closure.factor[x, j] * worth
                continue
            a, is_hidden = _close(closure, work, j, means, slopes, G), j < closure.first[0]
            arrives = goal >= 0 and (is_hidden or kind >= 0)
            other = at(flows, 1 + n + max(goal, 0) * stride)
            # These adjoints are for a coefficient of 1.
            flow_bar, squares_bar, a_bar, w_bar, is_tilted = 0.0, 0.0, 0.0, 0.0, True
            if (goal != x or not is_hidden) and closure.trigger[j] < 0:
                is_tilted = _variance(closure, j, slopes, G) >= 0.0
                comes, goes = 1.0 * arrives, 1.0 * (kind < 0)
                flow_bar = comes * other[0] - goes * own[0]
                for k in range(n):
                    P_bar[k] = comes * other[1 + k] - goes * own[1 + k]
                for k in range(n * n):
                    B[k] = comes * other[1 + n + k] - goes * own[1 + n + k]
                a_bar, w_bar = _second_adjoint(closure, work, j, state, state_bar, f, a)
            else:
                for k in range(n):
                    P_bar[k] = G_bar[k] = 0.0
            changes = closure.first_change[j], closure.first_change[j + 1]
            fixed = _changes_of_trigger(closure, j)
            for e in range(changes[0], changes[1] if arrives else 0):
                i, step = closure.changed[e], closure.change[e]
                row = at(other, 1 + n + i * n)
                flow_bar += step * other[1 + i]
                for k in range(n):
                    P_bar[k] += step * row[k]
                for d in range(changes[0], changes[1]):
                    squares_bar += 0.5 * step * closure.change[d] * row[closure.changed[d]]
                for d in range(fixed[0], fixed[1]):
                    flow_bar += step * closure.change[d] * row[closure.changed[d]]
            flow_bar, pairs = flow_bar + squares_bar, _pairs(closure, work, j)
            w_bar += pairs * squares_bar
            for k in range(n):
                a_bar += P_bar[k] * M[k]
                w_bar += P_bar[k] * G[k]
                M_bar[k] += f * a * P_bar[k]
                G_bar[k] = is_tilted * (G_bar[k] + w * P_bar[k])
            a_bar += w * flow_bar
            state_bar[0] += f * (w_bar + a * flow_bar)

            form, reads, worth = closure.form[j], closure.first_read[j], a * a_bar
            worth += w * pairs * squares_bar
            if form == INTERPRETED:
                for i in range(closure.laws.start[j], closure.laws.start[j + 1]):
                    adjoints[i] = 0.0
                adjoints[closure.mean_slot[j]] = f * a_bar
                if closure.pairs_slot[j] >= 0:
                    adjoints[closure.pairs_slot[j]] = f * w * squares_bar
            for e in range(reads, closure.first_read[j + 1]):
                row = at(means, (2 + closure.species[e]) * n)
                row_bar, slope_bar = at(means_bar, (2 + closure.species[e]) * n), 0.0
                slope = slopes[e - reads]
                for k in range(n):
                    slope_bar += G_bar[k] * row[k]
                    row_bar[k] += f * slope * G_bar[k]
                worth += slope * slope_bar  # the flows are homogeneous in a and the slopes
                if form == INTERPRETED:
                    adjoints[closure.slope_slot[e]] += f * slope_bar
                else:
                    means_bar[form] += f * (a_bar + slope_bar * means[n + form])
                    means_bar[n + form] += f * slope_bar * means[form]
            if form == INTERPRETED:
                retrace(closure.laws, j, work.values, adjoints, work.inputs_bar)
            coefficients_bar[j] += closure.factor[x, j] * worth
        load_state_adjoint(closure, work, y, x, bar)


@inlined
def _second_adjoint(
    closure: Closure, work: Workspace, j: int, state: Span, bar: Span, f: float, a: float
) -> tuple[float, float]:
    """Go back through `_second`; write the adjoint of G, and return those of a and w."""
    n, w, inverse, B = closure.dropped, state[0], 1.0 / (a + 1e-150), work.matrix
    means, means_bar = (
        moments_in(closure, work, work.inputs),
        moments_in(closure, work, work.inputs_bar),
    )
    G, G_bar, a_bar, w_bar = at(work.vectors, 3 * n), at(work.vectors, 5 * n), 0.0, 0.0
    for i in range(n):
        row, second = at(B, i * n), at(state, 1 + n + i * n)
        second_bar, BG, BM = at(bar, 1 + n + i * n), 0.0, 0.0
        for k in range(n):
            BG += row[k] * G[k]
            BM += row[k] * state[1 + k]
            a_bar += 0.5 * row[k] * second[k]
            second_bar[k] += 0.5 * f * a * row[k]
        spread = closure.tilts[j] * BG * inverse
        G_bar[i] = BM + w * (spread + 0.5 * row[i])
        a_bar -= 0.5 * w * spread * (G[i] * inverse)
        w_bar += 0.5 * G[i] * (spread + row[i])
        bar[1 + i] += f * BG
    for e in range(closure.first_read[j], closure.first_read[j + 1]):
        species, r = closure.species[e], closure.taken[e]
        own, own_bar = at(means, (2 + species) * n), at(means_bar, (2 + species) * n)
        if r == 0.0 or own[species] < 0.0:
            continue
        scale, weight, worth, scale_bar = means[n + species], f * w * a * r, 0.0, 0.0
        for i in range(n):
            row, moved = at(B, i * n), 0.0
            for k in range(n):
                moved += row[k] * own[k]
            moved = scale * moved - row[species]
            worth += 0.5 * r * scale * own[i] * (moved - row[species])
            scale_bar += own[i] * moved
            own_bar[i] += weight * scale * moved
        means_bar[n + species] += weight * scale_bar
        a_bar, w_bar = a_bar + w * worth, w_bar + a * worth
    return a_bar, w_bar
