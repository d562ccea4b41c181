"""Bound programs over an interval of one rate, and cut that interval where they jump or vary.

Interval arithmetic sees a pulse or a switch however narrow it is, where samples could miss it.
"""

import math

import numpy as np

from pymc_srn.compiled.jit import kernel, subroutine
from pymc_srn.compiled.spans import Floats2, Ints, Span, at
from pymc_srn.compiled.structs import Struct
from pymc_srn.problem.laws.interpreter import (
    ABS,
    CEIL,
    COS,
    COUNT,
    DIV,
    EQ,
    FACTORIAL,
    FLOOR,
    GAMMALN,
    LE,
    LOG,
    LOG1P,
    LOOK_UP,
    LT,
    MAX,
    MIN,
    MUL,
    NUMBER,
    POW,
    RATE,
    SIN,
    SQRT,
    WHERE,
    Programs,
    apply,
    evaluate,
    scratch_size,
)

_SHARE = 0.25  # of a function's whole range, by which it may vary in one piece
_RATIO, _SMALL = 3.0, 1e-4  # and the factor, down to this share of its largest value


class Bisection(Struct):
    """Intervals of the rate in place ``clock``, each with its own row of the other rates."""

    programs: Programs
    rates: Floats2  # (interval, rate); the clock is overwritten
    clock: int
    group: Ints  # (interval) those in one group share the range of each function
    shortest: float  # no piece is cut below this length
    by_variation: bool  # else cut only to isolate the points at which a function is not smooth
    pieces: Floats2  # (room, 4) interval, start, end, and 1 if it failed the test or was cut in 2


@kernel
def bisect(job: Bisection, count: int) -> int:
    """Halve the first ``count`` pieces, and then their halves, until all pass; return how many."""
    programs, pieces = job.programs, job.pieces
    functions, size = len(programs.start) - 1, scratch_size(programs)
    low, high = np.empty(size), np.empty(size)
    seen = np.empty((job.group[len(job.group) - 1] + 1, functions, 2))
    for group in range(len(seen)):
        for f in range(functions):
            seen[group, f, 0], seen[group, f, 1] = math.inf, -math.inf
    first = 0
    while first < count:
        last = count
        for turn in range(2 * (last - first)):  # learn the ranges, and then test
            piece = at(pieces, 4 * (first + turn % (last - first)))
            rates, group = (
                at(job.rates, int(piece[0]) * job.rates.shape[1]),
                job.group[int(piece[0])],
            )
            start, end, fails = piece[1], piece[2], False
            for f in range(functions):
                known = at(seen, 2 * (group * functions + f))
                if turn < last - first:
                    for point in range(3 * job.by_variation):
                        rates[job.clock] = start + 0.5 * point * (end - start)
                        value = evaluate(programs, f, rates, rates, at(low, 0))
                        if math.isfinite(value):
                            known[0], known[1] = min(known[0], value), max(known[1], value)
                    continue
                is_rough = bound(programs, f, rates, job.clock, start, end, at(low, 0), at(high, 0))
                least, most = low[programs.start[f + 1] - 1], high[programs.start[f + 1] - 1]
                fails |= _varies(least, most, known[0], known[1]) if job.by_variation else is_rough
            piece[3] = fails
            if fails and end - start > job.shortest and count + 2 <= len(pieces):
                left, right, middle = (
                    at(pieces, 4 * count),
                    at(pieces, 4 * count + 4),
                    (start + end) / 2,
                )
                left[0], left[1], left[2] = piece[0], start, middle
                right[0], right[1], right[2] = piece[0], middle, end
                piece[3], count = 2.0, count + 2
        first = last
    return count


@subroutine
def _varies(least: float, most: float, lowest: float, highest: float) -> bool:
    largest = max(abs(lowest), abs(highest))
    if most - least > _SHARE * (highest - lowest) + 1e-6 * largest + 1e-300:
        return True
    # A rate that spans decades matters in each of them.
    return lowest >= 0.0 and most > _RATIO * max(least, _SMALL * largest)


@subroutine
def bound(
    programs: Programs,
    program: int,
    rates: Span,
    clock: int,
    start: float,
    end: float,
    low: Span,
    high: Span,
) -> bool:
    """Bound each instruction's value, and say whether one may have a jump or a kink.

    What runs from ``start`` to ``end`` is the rate in place ``clock``, or without one the count.
    """
    is_rough = False
    for i in range(programs.start[program], programs.start[program + 1]):
        code = at(programs.code, 4 * i)
        op, a, b = code[0], code[1], code[2]
        if op == NUMBER:
            low[i] = high[i] = programs.numbers[a]
        elif op == RATE:
            low[i], high[i] = (start, end) if a == clock else (rates[a], rates[a])
        elif op == COUNT:
            low[i], high[i] = start, end
        elif op == LOOK_UP:
            low[i], high[i] = -math.inf, math.inf
        elif op == EQ and (low[a] < high[a] or low[b] < high[b]):
            # Equality at an instant changes no integral over time.
            low[i], high[i] = 0.0, clock < 0 and low[a] <= high[b] and low[b] <= high[a]
        elif op == WHERE:
            may, must = low[a] != 0.0 or high[a] != 0.0, low[a] > 0.0 or high[a] < 0.0
            one, other = b if may else code[3], b if must else code[3]
            low[i], high[i] = min(low[one], low[other]), max(high[one], high[other])
        else:
            low[i], high[i] = _range(op, low[a], high[a], low[b], high[b])
            if op in (LT, LE, FLOOR, CEIL):
                is_rough |= low[i] < high[i]
            elif op in (MIN, MAX):
                is_rough |= low[a] < high[b] and low[b] < high[a]
            elif op == ABS:
                is_rough |= low[a] < 0.0 < high[a]
    return is_rough


@subroutine
def _range(op: int, x0: float, x1: float, y0: float, y1: float) -> tuple[float, float]:
    """Bound an operation, which is monotonic in each argument but for the cases named."""
    if op == DIV and y0 <= 0.0 <= y1 and y0 < y1:
        return -math.inf, math.inf
    if op == POW and x0 < 0.0 <= x1 and y0 < 0.0:
        return -math.inf, math.inf
    if op in (GAMMALN, FACTORIAL) and x0 < x1 and x0 < 1.5:  # it falls there before it rises
        is_positive = x0 > (0.0 if op == GAMMALN else -1.0)
        most = max(apply(op, x0, y0), apply(op, x1, y0))
        return (-0.13, most) if is_positive else (-math.inf, math.inf)
    if op == LOG1P:
        x0 = max(x0, min(x1, -1.0))
    if op in (LOG, SQRT) or (op == POW and (y0 < y1 or y0 % 1.0 != 0.0)):
        x0 = max(x0, min(x1, 0.0))
    least, most = math.inf, -math.inf
    for corner in range(5 if op in (ABS, POW) and x0 < 0.0 < x1 else 4):
        x, y = 0.0 if corner == 4 else x1 if corner & 1 else x0, y1 if corner & 2 else y0
        value = x * y if op == MUL else apply(op, x, y)
        if value == value:
            least, most = min(least, value), max(most, value)
    if op in (SIN, COS):
        shift = 0.5 if op == SIN else 0.0
        turn, last = np.ceil(x0 / math.pi - shift), x1 / math.pi - shift
        for extreme in (turn, turn + 1.0):
            if extreme <= last:
                least, most = (least, 1.0) if extreme % 2.0 == 0.0 else (-1.0, most)
    return (least, most) if least <= most else (0.0, 0.0)
