"""Cut intervals of time where programs jump or vary.

Interval arithmetic sees a pulse or a switch however narrow it is, where samples could miss it.
"""

import math

import numpy as np

from pymc_srn.compiled.jit import kernel, subroutine
from pymc_srn.compiled.spans import Floats2, Ints, Span, at
from pymc_srn.compiled.structs import Struct
from pymc_srn.problem.laws.bounds import bound_operation, wraps
from pymc_srn.problem.laws.interpreter import (
    ABS,
    CEIL,
    EQ,
    FLOOR,
    LE,
    LT,
    MAX,
    MIN,
    MOD,
    NUMBER,
    RATE,
    Programs,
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
                is_rough = _bound(
                    programs, f, rates, job.clock, start, end, at(low, 0), at(high, 0)
                )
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
def _bound(
    programs: Programs,
    program: int,
    rates: Span,
    clock: int,
    start: float,
    end: float,
    low: Span,
    high: Span,
) -> bool:
    """Bound each instruction's value, and say whether one may have a jump or a kink."""
    is_rough = False
    for i in range(programs.start[program], programs.start[program + 1]):
        code = at(programs.code, 4 * i)
        op, a, b = code[0], code[1], code[2]
        if op == NUMBER:
            low[i] = high[i] = programs.numbers[a]
        elif op == RATE:
            low[i], high[i] = (start, end) if a == clock else (rates[a], rates[a])
        elif op == EQ and (low[a] < high[a] or low[b] < high[b]):
            # Equality at an instant changes no integral over time.
            low[i] = high[i] = 0.0
        else:
            low[i], high[i] = bound_operation(code, low, high)
            if op in (LT, LE, FLOOR, CEIL):
                is_rough |= low[i] < high[i]
            elif op == MOD:
                is_rough |= wraps(low[a], high[a], low[b], high[b])
            elif op in (MIN, MAX):
                is_rough |= low[a] < high[b] and low[b] < high[a]
            elif op == ABS:
                is_rough |= low[a] < 0.0 < high[a]
    return is_rough
