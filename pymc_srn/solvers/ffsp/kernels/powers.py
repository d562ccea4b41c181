"""Apply exp(t A) for a small generator through a table of its powers, shared by all segments.

Time is counted in ticks so short that two terms of the Taylor series give exp(tick * A). Written
in base 2^bits, a duration selects one tabulated matrix for each digit, so the cost grows only with
the logarithm of stiffness and gap. No entry is negative, so small probabilities keep their relative
accuracy, and unlike eigenvectors the table exists for every generator.

A power is stored as an n by n matrix, the log of a factor taken out of it, and the mass that each
column has lost. Power ``(level << bits) + digit`` spans ``digit << (level * bits)`` ticks. Place 0
holds A itself, less the loss that all states share.
"""

import math
from typing import NamedTuple

from pymc_srn.compiled.interrupts import interrupted
from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.spans import Span, at
from pymc_srn.solvers.ffsp.kernels.uniformisation import Sparse


class PowerTable(NamedTuple):
    """The shape of one generator's table."""

    size: int
    bits: int
    levels: int
    powers: int
    tick: float


@inlined
def power_length(n: int) -> int:
    """Count the numbers in a power."""
    return n * n + 1 + n


@subroutine
def design(
    n: int, speed: float, segments: float, shortest: float, longest: float
) -> tuple[PowerTable, float]:
    """Choose the cheapest table for a context's segments, and return it with its cost."""
    # Every gap spans many ticks, so that states several reactions apart are joined accurately.
    tick = min(1e-6 / speed, shortest / 4096 if n > 2 else longest)
    tick = math.ldexp(0.5, math.frexp(tick)[1])
    needed = math.frexp(longest / tick)[1]
    best, least = PowerTable(n, 1, 0, 0, tick), math.inf
    if needed <= 200 and tick > 1e-290:
        for bits in range(1, 11):
            levels = max(1, (needed + bits - 1) // bits)
            top = int(math.ldexp(longest / tick, (1 - levels) * bits))
            powers = ((levels - 1) << bits) + top + 2
            cost = powers * (n * n * (n + 6.0) + 60.0) + segments * levels * (n * n + 8.0)
            if cost < least and (bits == 1 or powers * n * n <= 1 << 17):
                best, least = PowerTable(n, bits, levels, powers, tick), cost
    return best, least


@subroutine
def tabulate_powers(table: PowerTable, generator: Sparse, shared_loss: float, powers: Span) -> None:
    """Tabulate the powers, unless interrupted."""
    n, tick, length = table.size, table.tick, power_length(table.size)
    for i in range(length):
        powers[i] = 0.0
    loss = at(powers, n * n + 1)
    for x in range(n):
        loss[x] = generator.loss[x] - shared_loss
        powers[x * n + x] = shared_loss - generator.total[x]
    for j in range(generator.hidden):
        rate, target = (
            at(generator.rate, j * generator.stride),
            at(generator.target, j * generator.states),
        )
        for x in range(n):
            if target[x] >= 0:
                powers[target[x] * n + x] += rate[x]

    first = at(powers, length)
    _multiply(n, powers, powers, first)
    for i in range(n * n):
        first[i] = tick * (powers[i] + 0.5 * tick * first[i])
    first[n * n] = 0.0
    for x in range(n):
        first[x * n + x] += 1.0
        lost = loss[x]
        for y in range(n):
            lost += 0.5 * tick * loss[y] * powers[y * n + x]
        first[n * n + 1 + x] = tick * lost

    for power in range(2, table.powers):
        left, right = _parents(table, power)
        if n > 100 and interrupted():
            return
        if left:
            _compose(
                n, at(powers, left * length), at(powers, right * length), at(powers, power * length)
            )


@inlined
def _parents(table: PowerTable, power: int) -> tuple[int, int]:
    """Return the two powers whose product a power is; digit 0 has none."""
    digit = power & ((1 << table.bits) - 1)
    if digit == 0:
        return 0, 0
    if digit == 1:
        return power - 2, power - (1 << table.bits)
    return power - 1, power - digit + 1


@subroutine
def _compose(n: int, left: Span, right: Span, out: Span) -> None:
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
def _multiply(n: int, left: Span, right: Span, out: Span) -> None:
    for i in range(n):
        row = at(out, i * n)
        for j in range(n):
            row[j] = 0.0
        for k in range(n):
            weight, other = left[i * n + k], at(right, k * n)
            for j in range(n):
                row[j] += weight * other[j]


@inlined
def _digits(table: PowerTable, time: float) -> tuple[int, int, float]:
    """Return a time in ticks of the lowest level at which they fit a word, that level, the rest."""
    ticks, level = time * (1.0 / table.tick), 0
    while ticks >= 2.0**62:  # a float this large ends in more zero bits than a digit has
        ticks, level = ticks / (1 << table.bits), level + 1
    return int(ticks), level, 0.0 if level else time - int(ticks) * table.tick


@inlined
def apply_powers(
    table: PowerTable, n: int, powers: Span, time: float, vectors: Span
) -> tuple[int, float]:
    """Advance ``vectors[:n]``, leaving each stage after the last; return their count and log scale.

    ``n`` repeats the table's size so that a caller can make it a constant.
    """
    ticks, lowest, remainder = _digits(table, time)
    stages, log_scale, base = 0, 0.0, lowest << table.bits
    while ticks:
        digit = ticks & ((1 << table.bits) - 1)
        if digit:
            power = at(powers, (base + digit) * power_length(n))
            for i in range(n):
                value = 0.0
                for j in range(n):
                    value += power[i * n + j] * vectors[j]
                vectors[n + i] = value
            log_scale += power[n * n]
            vectors, stages = at(vectors, n), stages + 1
        ticks, base = ticks >> table.bits, base + (1 << table.bits)
    if remainder > 0.0:
        for i in range(n):
            value = 0.0
            for j in range(n):
                value += powers[i * n + j] * vectors[j]
            vectors[n + i] = vectors[i] + remainder * value
        stages += 1
    return stages, log_scale


@inlined
def apply_powers_adjoint(
    table: PowerTable,
    n: int,
    powers: Span,
    adjoints: Span,
    time: float,
    result: Span,
    beta: Span,
    scratch: Span,
) -> None:
    """Take ``beta`` back in place through the stages that end at ``result``."""
    ticks, lowest, remainder = _digits(table, time)
    for level in range(table.levels, lowest - 1, -1):
        if level == table.levels:
            offset, weight, identity = 0, remainder, 1.0
        else:
            digit = (ticks >> min((level - lowest) * table.bits, 63)) & ((1 << table.bits) - 1)
            offset = ((level << table.bits) + digit) * power_length(n)
            weight, identity = (1.0 if digit else 0.0), 0.0
        if weight > 0.0:
            result = at(result, -n)
            for j in range(n):
                scratch[j] = identity * beta[j]
            for i in range(n):
                bar, row = weight * beta[i], at(powers, offset + i * n)
                row_bar = at(adjoints, offset + i * n)
                for j in range(n):
                    scratch[j] += row[j] * bar
                    row_bar[j] += bar * result[j]
            for j in range(n):
                beta[j] = scratch[j]


@subroutine
def tabulate_powers_adjoint(
    table: PowerTable, generator: Sparse, powers: Span, adjoints: Span, flow: Span, occupancy: Span
) -> None:
    """Take the adjoints of the powers back through `tabulate_powers` to the generator."""
    n, tick, length = table.size, table.tick, power_length(table.size)
    for power in range(table.powers - 1, 0, -1):
        left, right = _parents(table, power) if power > 1 else (0, 0)
        if (power > 1 and left == 0) or (n > 100 and interrupted()):
            continue
        a, a_bar = at(powers, left * length), at(adjoints, left * length)
        b, b_bar = at(powers, right * length), at(adjoints, right * length)
        bar, scale = at(adjoints, power * length), 0.5 * tick * tick
        if power > 1:
            rescaled = a[n * n] + b[n * n] - powers[power * length + n * n]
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
    for j in range(generator.hidden):
        target = at(generator.target, j * generator.states)
        for x in range(n):
            if target[x] >= 0:
                flow[j * generator.stride + x] += adjoints[target[x] * n + x]
