"""Apply exp(t A) to a vector by a series without cancellation, for a sparse generator A.

With B = A + fastest * I, which has no negative entry,

    exp(t A) v = exp(-fastest * t) * (v_0 + v_1 + ...),    v_k = t B v_(k-1) / k.

The series runs until every state has converged relative to its own mass, because later data can
favour a state whose mass is tiny now.
"""

from typing import NamedTuple

from pymc_srn.compiled.jit import subroutine
from pymc_srn.compiled.spans import Span, at

# The most that log(sum of the series) may reach in one step, well short of overflow.
LONGEST_STEP = 300.0


class Sparse(NamedTuple):
    """A generator in bands; reaction ``j`` begins at ``j * stride`` in ``rate``."""

    size: int
    stride: int
    bands: Span
    band_count: int
    rate: Span
    total: Span
    loss: Span
    fastest: float


@subroutine
def uniformise(
    generator: Sparse,
    time: float,
    terms: Span,
    out: Span,
    most: int,
    precision: float,
    floor: float,
    keep_terms: bool,
) -> int:
    """Sum the series for ``v_0 = terms[:n]`` into ``out``, and return the last power used.

    With ``keep_terms`` each v_k is left at ``terms[k * n:]``; otherwise two places take turns.
    """
    n, total, fastest = generator.size, generator.total, generator.fastest
    for x in range(n):
        out[x] = 0.0
    term, power, unsettled = terms, 0, 0
    while power < most:
        power += 1
        following = at(terms, n * (power if keep_terms else power & 1))
        scale = time / power
        for x in range(n):
            value = term[x]
            out[x] += value
            following[x] = scale * (fastest - total[x]) * value
        for band in range(generator.band_count):
            fields = at(generator.bands, 4 * band)
            rate = at(generator.rate, fields[0] * generator.stride + fields[1])
            source, sink = at(term, fields[1]), at(following, fields[1] + fields[3])
            for x in range(fields[2] - fields[1]):
                sink[x] += scale * rate[x] * source[x]
        term = following

        # The state that had not converged last time is the likeliest to end this search at once.
        settled = 0
        while settled < n and term[unsettled] <= precision * out[unsettled] + floor:
            settled += 1
            unsettled = unsettled + 1 if unsettled + 1 < n else 0
        if settled == n:
            break
    for x in range(n):
        out[x] += term[x]
    return power


@subroutine
def uniformise_adjoint(
    generator: Sparse,
    time: float,
    terms: Span,
    last_power: int,
    beta: Span,
    scratch: Span,
    flow: Span,
    occupancy: Span,
) -> None:
    """Take ``beta`` back through `uniformise` in place, adding to the generator's adjoints."""
    n, total, fastest = generator.size, generator.total, generator.fastest
    later, earlier = scratch, at(scratch, n)
    for x in range(n):
        later[x] = beta[x]
    for power in range(last_power, 0, -1):
        term, scale = at(terms, n * (power - 1)), time / power
        for x in range(n):
            bar = scale * later[x]
            occupancy[x] += bar * term[x]
            earlier[x] = beta[x] + (fastest - total[x]) * bar
        for band in range(generator.band_count):
            fields = at(generator.bands, 4 * band)
            offset = fields[0] * generator.stride + fields[1]
            rate, rate_bar = at(generator.rate, offset), at(flow, offset)
            source, source_bar = at(term, fields[1]), at(earlier, fields[1])
            sink_bar = at(later, fields[1] + fields[3])
            for x in range(fields[2] - fields[1]):
                bar = scale * sink_bar[x]
                rate_bar[x] += bar * source[x]
                source_bar[x] += bar * rate[x]
        later, earlier = earlier, later
    for x in range(n):
        beta[x] = later[x]
