"""Apply exp(t A) to a vector by a series without cancellation, for a sparse generator A.

With B = A + fastest * I, which has no negative entry,

    exp(t A) v = exp(-fastest * t) * (v_0 + v_1 + ...),    v_k = t B v_(k-1) / k.

The series runs until every state has converged relative to its own mass, because later data can
favour a state whose mass is tiny now.
"""

from typing import NamedTuple

from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.lanes import ALL, LANES, add_product, lanes_at, put, repeated
from pymc_srn.compiled.spans import Span, address_of, at
from pymc_srn.solvers.ffsp.kernels.recursions import Bursts, add_bursts, retrace_bursts

# The most that log(sum of the series) may reach in one step, well short of overflow.
LONGEST_STEP = 300.0


class Sparse(NamedTuple):
    """A generator; reaction ``j`` begins at ``j * stride`` in ``rate``, or ``j * states``."""

    size: int
    stride: int
    hidden: int  # reactions
    target: Span
    states: int
    inward: Span  # (tile + 1) the first of its `Lattice.moves`
    outward: Span
    moves: Span
    rate: Span
    total: Span
    loss: Span
    fastest: float
    bursts: Bursts


@inlined
def padded(n: int) -> int:
    """Round a length up to whole tiles."""
    return (n + LANES - 1) & -LANES


@inlined
def first_term(vector: Span, n: int) -> int:
    """Return the place after a vector at which the terms of its series begin, on a whole tile."""
    return n + (-(address_of(vector) // 8 + n) & (LANES - 1))


@inlined
def _with_diagonal(generator: Sparse, vector: Span, copied: Span, diagonal: Span) -> None:
    for x in range(generator.size, padded(generator.size)):
        copied[x] = diagonal[x] = 0.0
    for x in range(generator.size):
        copied[x], diagonal[x] = vector[x], generator.fastest - generator.total[x]


@subroutine
def uniformise(
    generator: Sparse,
    time: float,
    vector: Span,
    out: Span,
    most: int,
    precision: float,
    floor: float,
    keep_terms: bool,
) -> int:
    """Sum the series of a vector into ``out``, which has room for three; return the last power.

    With ``keep_terms`` each v_k is left from `first_term` on; otherwise two places take turns.
    """
    n, length, moves = generator.size, padded(generator.size), generator.moves
    terms, diagonal, one = at(vector, first_term(vector, n)), at(out, length), repeated(1.0)
    _with_diagonal(generator, vector, terms, diagonal)
    for x in range(0, length, LANES):
        put(out, x, lanes_at(terms, x))
    term, power, unsettled = terms, 0, 0
    while power < most:
        power += 1
        following = at(terms, length * (power if keep_terms else power & 1))
        scale, index = repeated(time / power), generator.inward[0]
        for tile in range(length // LANES):
            x, last = tile * LANES, generator.inward[tile + 1]
            value = lanes_at(diagonal, x) * lanes_at(term, x)
            while index < last:
                move, index = moves[index], index + 1
                source = x - (move >> 24)
                rate = lanes_at(generator.rate, (move >> 8 & 65535) * generator.stride + source)
                value = add_product(value, rate, lanes_at(term, source), move)
            value = scale * value
            put(following, x, value)
            put(out, x, add_product(lanes_at(out, x), one, value, ALL))
        if generator.bursts.number:
            add_bursts(generator.bursts, time / power, term, at(out, 2 * length), following, out)
        term = following

        # The state that had not converged last time is the likeliest to end this search at once.
        settled = 0
        while settled < n and term[unsettled] <= precision * out[unsettled] + floor:
            settled += 1
            unsettled = unsettled + 1 if unsettled + 1 < n else 0
        if settled == n:
            break
    return power


@subroutine
def uniformise_adjoint(
    generator: Sparse,
    time: float,
    vector: Span,
    last_power: int,
    beta: Span,
    scratch: Span,
    flow: Span,
    occupancy: Span,
) -> None:
    """Take ``beta`` back through `uniformise` in place, adding to the generator's adjoints."""
    n, length, moves = generator.size, padded(generator.size), generator.moves
    later, earlier, diagonal = scratch, at(scratch, length), at(scratch, 2 * length)
    terms, whole = at(vector, first_term(vector, n)), at(scratch, 3 * length)
    _with_diagonal(generator, beta, whole, diagonal)
    for x in range(0, length, LANES):
        put(later, x, lanes_at(whole, x))
    for power in range(last_power, 0, -1):
        term, scale = at(terms, length * (power - 1)), repeated(time / power)
        index = generator.outward[0]
        for tile in range(length // LANES):
            x, last = tile * LANES, generator.outward[tile + 1]
            mass, bar = scale * lanes_at(term, x), lanes_at(later, x)
            put(occupancy, x, add_product(lanes_at(occupancy, x), mass, bar, ALL))
            value = lanes_at(diagonal, x) * bar
            while index < last:
                move, index = moves[index], index + 1
                place = (move >> 8 & 65535) * generator.stride + x
                bar = lanes_at(later, x + (move >> 24))
                value = add_product(value, lanes_at(generator.rate, place), bar, move)
                put(flow, place, add_product(lanes_at(flow, place), mass, bar, move))
            put(earlier, x, add_product(lanes_at(whole, x), scale, value, ALL))
        if generator.bursts.number:
            sums = at(scratch, 4 * length)
            retrace_bursts(generator.bursts, time / power, term, later, earlier, flow, sums)
        later, earlier = earlier, later
    for x in range(n):
        beta[x] = later[x]


@subroutine
def credit_time(
    generator: Sparse,
    time: float,
    rho: Span,
    beta: Span,
    flow: Span,
    occupancy: Span,
    scratch: Span,
) -> None:
    """Add the adjoints of ``time * beta @ A @ rho`` to those of the generator A."""
    moves, index = generator.moves, generator.outward[0]
    if generator.bursts.number:
        sums = at(scratch, padded(generator.size))
        retrace_bursts(generator.bursts, time, rho, beta, scratch, flow, sums)
    for x in range(generator.size):
        occupancy[x] += time * rho[x] * beta[x]
    for tile in range(padded(generator.size) // LANES):
        x, last = tile * LANES, generator.outward[tile + 1]
        mass = repeated(time) * lanes_at(rho, x)
        while index < last:
            move, index = moves[index], index + 1
            place, bar = (
                (move >> 8 & 65535) * generator.stride + x,
                lanes_at(beta, x + (move >> 24)),
            )
            put(flow, place, add_product(lanes_at(flow, place), mass, bar, move))
