"""Cross a segment in one implicit step, whose cost does not depend on the fastest rate.

The segment is crossed by 1, 2, ... `ORDER` steps of the implicit Euler method, and the results are
extrapolated to steps of no length. Each solves (I - h A) y = x within a band, by an elimination
that never subtracts, so only the extrapolation can spoil a small probability. The backward pass
weighs its error by what each state is worth to the data.
"""

import math

import numpy as np

from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.linking import optional
from pymc_srn.compiled.spans import Floats, Floats2, Ints, Span, at
from pymc_srn.compiled.structs import Struct, reference_to
from pymc_srn.compiled.vectors import add_up, copy, zero
from pymc_srn.problem.laws.interpreter import evaluate
from pymc_srn.solvers.ffsp.kernels.generator import fill, flush, set_observed
from pymc_srn.solvers.ffsp.kernels.structures import Job, Node, Segments
from pymc_srn.solvers.ffsp.kernels.uniformisation import credit_time
from pymc_srn.solvers.ffsp.kernels.updates import is_read
from pymc_srn.solvers.ffsp.kernels.workspace import IMPLICIT_STAGES, ORDER, Workspace, sparse

NARROW = 4  # the least width of a band


def _extrapolation(first: int) -> list[float]:
    counts = range(first, ORDER + 1)
    return [0.0] * first + [math.prod(j / (j - i) for i in counts if i != j) for j in counts]


# By the number of Euler steps: the weight in the result, and in its gap to that of the order below.
WEIGHTS = np.array([_extrapolation(1), np.subtract(_extrapolation(1), _extrapolation(2))])


class Implicit(Struct):
    """What implicit steps need besides the job, which holds the address of this."""

    rank: Ints  # (state) its place in an order of its subspace that keeps the band narrow
    width: Ints  # (subspace) of that band, on either side
    place: Ints  # (reaction, state) of each hidden move in the band, or else of the diagonal
    begins: Floats  # (segment) the time from which the clock runs, or NaN if it stands
    clock: int  # its first place among the rates
    is_coupled: bool  # the time shares a factor of some law with a hidden count
    scalars: Floats  # scratch: (reaction) the factors without hidden counts, as last filled in
    weights: Floats2
    band: Floats  # scratch: a column of the matrix for each state, and as many more as the width
    vector: Floats  # scratch, with a margin of the width at each end
    errors: Floats  # (segment) in the log-likelihood, or with outputs in the laws


_implicit_at = reference_to(Implicit)


@optional
def cross_implicitly(node: Node, segments: Segments, job: Job, work: Workspace, slot: int) -> None:
    """Leave the result of each Euler step on the tape, and after them the extrapolation."""
    own, n, time = (
        _implicit_at(job.implicit),
        work.cache.size[slot],
        segments.duration[work.segment],
    )
    start, shared = at(work.tape, work.top), 0.0
    sink, result = start, at(start, (IMPLICIT_STAGES + 1) * n)
    zero(result, n)
    for count in range(1, ORDER + 1):
        source, h = start, time / count
        for step in range(1, count + 1):
            if (
                _advance_clock(node, job, work, slot, work.segment, step * h, count == 1)
                or step == 1
            ):
                _factor(node, own, work, slot, h)
            shared = work.cache.least_loss[slot] if count == 1 else shared
            sink = at(sink, n)
            scale = math.exp(h * (shared - work.cache.least_loss[slot]))
            _solve(node, own, work, slot, source, sink, False)
            for x in range(n if scale != 1.0 else 0):
                sink[x] *= scale
            source = sink
        for x in range(n):
            result[x] += own.weights[0, count] * source[x]
    for x in range(n if _is_mended(segments, work.segment, n, result) else 0):
        result[x] = abs(result[x])
    work.top, work.log_scale = work.top + (IMPLICIT_STAGES + 1) * n, work.log_scale - shared * time


@optional
def retrace_implicitly(
    node: Node, segments: Segments, job: Job, work: Workspace, slot: int, index: int
) -> None:
    """Take ``work.beta`` back through a step on the tape, and note its error."""
    own, cache, beta = _implicit_at(job.implicit), work.cache, work.beta
    n, stride, segment = cache.size[slot], cache.rate.shape[2], work.steps[index, 0]
    start, time, shared = at(work.tape, work.steps[index, 3]), work.factors[index, 0], 0.0
    flow = at(cache.flow, slot * cache.rate.shape[1] * stride)
    occupancy = at(cache.occupancy, slot * stride)
    total, bar = work.scratch, at(work.scratch, stride)
    exits, attempts = at(cache.exits, slot * stride), 0.0  # the error of those to cross a face
    zero(total, n)
    for count in range(1, ORDER + 1):
        h = time / count
        for x in range(n):
            bar[x] = own.weights[0, count] * beta[x]
        for step in range(count, 0, -1):
            if (
                _advance_clock(node, job, work, slot, segment, step * h, count == 1)
                or step == count
            ):
                _factor(node, own, work, slot, h)
            shared = cache.least_loss[slot] if count == 1 else shared
            _solve(node, own, work, slot, bar, bar, True)
            rho = at(start, (count * (count - 1) // 2 + step) * n)
            credit_time(sparse(node, cache, slot), h, rho, bar, flow, occupancy, at(bar, stride))
            scale = math.exp(h * (shared - cache.least_loss[slot]))
            weight = h * cache.reflect * own.weights[1, count] / own.weights[0, count]
            for x in range(n):
                attempts += weight * exits[x] * rho[x] * bar[x]
                bar[x] *= scale
            # A law can stand still in time where its gradient does not.
            if not math.isnan(own.begins[segment]):
                flush(node, job, cache, slot)
                cache.key[slot], work.dirty[slot] = -1, 0
        for x in range(n):
            total[x] += bar[x]
    own.errors[segment] = abs(attempts) + _error(own, n, start, beta, len(job.filtered) > 0)
    copy(total, beta, n)


@subroutine
def _is_mended(segments: Segments, segment: int, n: int, result: Span) -> bool:
    """Say whether masses below 0 must go. Left alone, small ones cancel in the next steps."""
    negative = 0.0
    for x in range(n):
        negative -= min(result[x], 0.0)
    is_used = (
        segments.jump[segment] >= 0 or max(segments.probe[segment], segments.output[segment]) >= 0
    )
    is_used = is_used or is_read(segments, segment) or segments.duration[segment + 1] == 0.0
    return is_used or negative > 1e-3 * add_up(result, n)


@subroutine
def _error(own: Implicit, n: int, start: Span, beta: Span, in_laws: bool) -> float:
    """Weigh the gap between the two highest orders, and what mending has added."""
    signed = whole = added = 0.0
    for x in range(n):
        result = gap = 0.0
        for count in range(1, ORDER + 1):
            value = start[count * (count + 1) // 2 * n + x]
            result += own.weights[0, count] * value
            gap += own.weights[1, count] * value
        signed, whole = signed + beta[x] * gap, whole + abs(beta[x] * gap)
        kept = start[(IMPLICIT_STAGES + 1) * n + x]
        added += -2.0 * result * abs(beta[x]) if result < 0.0 < kept else 0.0
    return added + (whole if in_laws else abs(signed))


@subroutine
def _advance_clock(
    node: Node, job: Job, work: Workspace, slot: int, segment: int, elapsed: float, is_first: bool
) -> bool:
    """Put the generator of a moment in the slot, and say whether it has changed."""
    own, cache = _implicit_at(job.implicit), work.cache
    if math.isnan(own.begins[segment]):
        return False
    theta = at(cache.rates, cache.epoch[slot] * cache.rates.shape[1])
    has_changed = is_first or own.is_coupled != 0
    set_observed(node, cache, slot)
    theta[own.clock] = theta[own.clock + 1] = own.begins[segment] + elapsed
    for j in range(len(own.scalars)):
        scalar = evaluate(node.kinetics.programs, j, theta, cache.counts, cache.values)
        own.scalars[j], has_changed = scalar, has_changed | (scalar != own.scalars[j])
    if has_changed:
        fill(node, job, cache, slot)
    return has_changed


@inlined
def _shape(node: Node, own: Implicit, work: Workspace, slot: int) -> tuple[int, int, Span]:
    subspace = work.cache.subspace[slot]
    return work.cache.size[slot], own.width[subspace], at(own.rank, node.lattice.first[subspace])


@subroutine
def _factor(node: Node, own: Implicit, work: Workspace, slot: int, h: float) -> None:
    """Factor I - h A, less the loss that all states share.

    Entry (i, k) is at ``band[2 * width * k + width + i]``, without its sign. The diagonal holds
    the inverse pivots, each found from what its column loses, and divides the rows above it.
    """
    n, width, rank = _shape(node, own, work, slot)
    generator, band, excess = sparse(node, work.cache, slot), at(own.band, width), own.vector
    zero(own.band, (n + width) * (2 * width + 1))
    for x in range(n):
        excess[rank[x]] = 1.0 + h * (generator.loss[x] - work.cache.least_loss[slot])
    for j in range(generator.hidden):
        rate = at(generator.rate, j * generator.stride)
        place = at(own.place, j * generator.states + node.lattice.first[work.cache.subspace[slot]])
        for x in range(n):
            band[place[x]] += h * rate[x]
    # With a constant width the short loops unroll, and run about three times as fast.
    if width == NARROW:
        _eliminate(n, NARROW, band, excess)
    else:
        _eliminate(n, width, band, excess)


@inlined
def _eliminate(n: int, width: int, band: Span, excess: Span) -> None:
    for k in range(n):
        column, lost = at(band, 2 * width * k + k), excess[k]
        pivot = lost
        for i in range(1, width + 1):
            pivot += column[i]
        inverse = column[0] = 1.0 / pivot
        for j in range(1, width + 1):
            other = at(column, 2 * width * j)
            if other[0] != 0.0:
                share = other[0] * inverse
                other[0], excess[k + j] = share, excess[k + j] + share * lost
                for i in range(1, width + 1):
                    other[i] += share * column[i]


@subroutine
def _solve(
    node: Node, own: Implicit, work: Workspace, slot: int, source: Span, sink: Span, back: bool
) -> None:
    """Solve with the factors, or ``back`` with their transpose."""
    n, width, rank = _shape(node, own, work, slot)
    band, y = at(own.band, width), at(own.vector, width)
    zero(own.vector, n + 2 * width)
    for x in range(n):
        y[rank[x]] = source[x]
    if width == NARROW:
        _substitute(n, NARROW, band, y, back)
    else:
        _substitute(n, width, band, y, back)
    for x in range(n):
        sink[x] = y[rank[x]] if abs(y[rank[x]]) > 1e-300 else 0.0


@inlined
def _substitute(n: int, width: int, band: Span, y: Span, back: bool) -> None:
    for k in range(n):
        column, near = at(band, 2 * width * k + k), at(y, k)
        value = near[0]
        if back:
            for i in range(width, 0, -1):
                value += column[-i] * near[-i]
        else:
            value *= column[0]
            for i in range(1, width + 1):
                near[i] += value * column[i]
        near[0] = value
    for k in range(n - 1, -1, -1):
        column, near = at(band, 2 * width * k + k), at(y, k)
        value = near[0]
        if back:
            for i in range(width, 0, -1):
                value += column[i] * near[i]
            near[0] = value * column[0]
        else:
            for i in range(1, width + 1):
                near[-i] += value * column[-i]
