"""Apply exp(t A) for a small generator through a table of its powers, shared by all segments.

Time is counted in ticks so short that two terms of the Taylor series give exp(tick * A). Written
in base 2^bits, a duration selects one tabulated matrix for each digit, so the cost grows only with
the logarithm of stiffness and gap. No entry is negative, so small probabilities keep their relative
accuracy, and unlike eigenvectors the table exists for every generator.

A rung of the ladder is an n by n matrix, the log of a factor taken out of it, and the mass that
each column has lost. Rung ``(level << bits) + digit`` spans ``digit << (level * bits)`` ticks.
Rung 0 holds A itself, less the loss that all states share.
"""

import math
from typing import NamedTuple

from pymc_srn.kernels.interrupts import interrupted
from pymc_srn.kernels.jit import inlined, subroutine
from pymc_srn.kernels.memory import Pointer, at
from pymc_srn.kernels.uniformisation import Sparse


class Ladder(NamedTuple):
    """The shape of one generator's ladder."""

    size: int
    bits: int
    levels: int
    rungs: int
    tick: float


@inlined
def rung_length(n: int) -> int:
    """Count the numbers in a rung."""
    return n * n + 1 + n


@subroutine
def design(
    n: int, speed: float, segments: float, shortest: float, longest: float
) -> tuple[Ladder, float]:
    """Choose the cheapest ladder for a context's segments, and return it with its cost."""
    # Every gap spans many ticks, so that states several reactions apart are joined accurately.
    tick = min(1e-6 / speed, shortest / 4096 if n > 2 else longest)
    tick = math.ldexp(0.5, math.frexp(tick)[1])
    needed = math.frexp(longest / tick)[1]
    best, least = Ladder(n, 1, 0, 0, tick), math.inf
    if needed <= 200 and tick > 1e-290:
        for bits in range(1, 11):
            levels = max(1, (needed + bits - 1) // bits)
            top = int(math.ldexp(longest / tick, (1 - levels) * bits))
            rungs = ((levels - 1) << bits) + top + 2
            cost = rungs * (n * n * (n + 6.0) + 60.0) + segments * levels * (n * n + 8.0)
            if cost < least and (bits == 1 or rungs * n * n <= 1 << 17):
                best, least = Ladder(n, bits, levels, rungs, tick), cost
    return best, least


@subroutine
def build(ladder: Ladder, generator: Sparse, shared_loss: float, rungs: Pointer) -> None:
    """Tabulate the powers, unless interrupted."""
    n, tick, length = ladder.size, ladder.tick, rung_length(ladder.size)
    for i in range(length):
        rungs[i] = 0.0
    loss = at(rungs, n * n + 1)
    for x in range(n):
        loss[x] = generator.loss[x] - shared_loss
        rungs[x * n + x] = shared_loss - generator.total[x]
    for band in range(generator.band_count):
        fields = at(generator.bands, 4 * band)
        for x in range(fields[1], fields[2]):
            rungs[(x + fields[3]) * n + x] += generator.rate[fields[0] * generator.stride + x]

    first = at(rungs, length)
    _multiply(n, rungs, rungs, first)
    for i in range(n * n):
        first[i] = tick * (rungs[i] + 0.5 * tick * first[i])
    first[n * n] = 0.0
    for x in range(n):
        first[x * n + x] += 1.0
        lost = loss[x]
        for y in range(n):
            lost += 0.5 * tick * loss[y] * rungs[y * n + x]
        first[n * n + 1 + x] = tick * lost

    for rung in range(2, ladder.rungs):
        left, right = _parents(ladder, rung)
        if n > 100 and interrupted():
            return
        if left:
            _compose(
                n, at(rungs, left * length), at(rungs, right * length), at(rungs, rung * length)
            )


@inlined
def _parents(ladder: Ladder, rung: int) -> tuple[int, int]:
    """Return the two rungs whose product a rung is; digit 0 has none."""
    digit = rung & ((1 << ladder.bits) - 1)
    if digit == 0:
        return 0, 0
    if digit == 1:
        return rung - 2, rung - (1 << ladder.bits)
    return rung - 1, rung - digit + 1


@subroutine
def _compose(n: int, left: Pointer, right: Pointer, out: Pointer) -> None:
    _multiply(n, left, right, out)
    out[n * n] = left[n * n] + right[n * n]
    largest = 0.0
    for x in range(n):
        lost, kept = right[n * n + 1 + x], 0.0
        for y in range(n):
            lost += left[n * n + 1 + y] * right[y * n + x]
            kept += out[y * n + x]
        out[n * n + 1 + x] = lost if out[n * n] == 0.0 else 1.0
        # Rounding in a column's sum acts as a false rate of loss, which every squaring doubles.
        # The mass lost is known without cancellation, so it sets the sum.
        if out[n * n + 1 + x] < 0.5:
            correction = (1.0 - lost) / kept
            for y in range(n):
                out[y * n + x] *= correction
        largest = max(largest, kept)
    if 0.0 < largest < 1e-3 or largest > 1e3:
        out[n * n] += math.log(largest)
        for i in range(n * n):
            out[i] /= largest


@subroutine
def _multiply(n: int, left: Pointer, right: Pointer, out: Pointer) -> None:
    for i in range(n):
        row = at(out, i * n)
        for j in range(n):
            row[j] = 0.0
        for k in range(n):
            weight, other = left[i * n + k], at(right, k * n)
            for j in range(n):
                row[j] += weight * other[j]


@inlined
def _digits(ladder: Ladder, time: float) -> tuple[int, int, float]:
    """Return a time in ticks of the lowest level at which they fit a word, that level, the rest."""
    ticks, level = time * (1.0 / ladder.tick), 0
    while ticks >= 2.0**62:  # a float this large ends in more zero bits than a digit has
        ticks, level = ticks / (1 << ladder.bits), level + 1
    return int(ticks), level, 0.0 if level else time - int(ticks) * ladder.tick


@inlined
def climb(
    ladder: Ladder, n: int, rungs: Pointer, time: float, vectors: Pointer
) -> tuple[int, float]:
    """Advance ``vectors[:n]``, leaving each stage after the last; return their count and log scale.

    ``n`` repeats the ladder's size so that a caller can make it a constant.
    """
    ticks, lowest, remainder = _digits(ladder, time)
    stages, log_scale, base = 0, 0.0, lowest << ladder.bits
    while ticks:
        digit = ticks & ((1 << ladder.bits) - 1)
        if digit:
            rung = at(rungs, (base + digit) * rung_length(n))
            for i in range(n):
                value = 0.0
                for j in range(n):
                    value += rung[i * n + j] * vectors[j]
                vectors[n + i] = value
            log_scale += rung[n * n]
            vectors, stages = at(vectors, n), stages + 1
        ticks, base = ticks >> ladder.bits, base + (1 << ladder.bits)
    if remainder > 0.0:
        for i in range(n):
            value = 0.0
            for j in range(n):
                value += rungs[i * n + j] * vectors[j]
            vectors[n + i] = vectors[i] + remainder * value
        stages += 1
    return stages, log_scale


@inlined
def descend(
    ladder: Ladder,
    n: int,
    rungs: Pointer,
    adjoints: Pointer,
    time: float,
    result: Pointer,
    beta: Pointer,
    scratch: Pointer,
) -> None:
    """Take ``beta`` back in place through the stages that end at ``result``."""
    ticks, lowest, remainder = _digits(ladder, time)
    for level in range(ladder.levels, lowest - 1, -1):
        if level == ladder.levels:
            offset, weight, identity = 0, remainder, 1.0
        else:
            digit = (ticks >> min((level - lowest) * ladder.bits, 63)) & ((1 << ladder.bits) - 1)
            offset = ((level << ladder.bits) + digit) * rung_length(n)
            weight, identity = (1.0 if digit else 0.0), 0.0
        if weight > 0.0:
            result = at(result, -n)
            for j in range(n):
                scratch[j] = identity * beta[j]
            for i in range(n):
                bar, row, row_bar = (
                    weight * beta[i],
                    at(rungs, offset + i * n),
                    at(adjoints, offset + i * n),
                )
                for j in range(n):
                    scratch[j] += row[j] * bar
                    row_bar[j] += bar * result[j]
            for j in range(n):
                beta[j] = scratch[j]


@subroutine
def unbuild(
    ladder: Ladder,
    generator: Sparse,
    rungs: Pointer,
    adjoints: Pointer,
    flow: Pointer,
    occupancy: Pointer,
) -> None:
    """Take the adjoints of the rungs back through `build`, into those of the generator."""
    n, tick, length = ladder.size, ladder.tick, rung_length(ladder.size)
    for rung in range(ladder.rungs - 1, 0, -1):
        left, right = _parents(ladder, rung) if rung > 1 else (0, 0)
        if (rung > 1 and left == 0) or (n > 100 and interrupted()):
            continue
        a, a_bar = at(rungs, left * length), at(adjoints, left * length)
        b, b_bar = at(rungs, right * length), at(adjoints, right * length)
        bar, scale = at(adjoints, rung * length), 0.5 * tick * tick
        if rung > 1:
            rescaled = a[n * n] + b[n * n] - rungs[rung * length + n * n]
            scale = math.exp(rescaled) if rescaled != 0.0 else 1.0
        for i in range(n):
            row_bar = at(bar, i * n)
            for k in range(n):
                weight, value = scale * a[i * n + k], 0.0
                other, other_bar = at(b, k * n), at(b_bar, k * n)
                for j in range(n):
                    value += row_bar[j] * other[j]
                    other_bar[j] += weight * row_bar[j]
                a_bar[i * n + k] += scale * value
    for i in range(n * n):
        adjoints[i] += tick * adjoints[length + i]

    for x in range(n):
        occupancy[x] += adjoints[x * n + x]
    for band in range(generator.band_count):
        fields = at(generator.bands, 4 * band)
        for x in range(fields[1], fields[2]):
            flow[fields[0] * generator.stride + x] += adjoints[(x + fields[3]) * n + x]
