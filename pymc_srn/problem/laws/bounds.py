"""Bound the values of a program by interval arithmetic, where its inputs run over intervals."""

import math

import numpy as np

from pymc_srn.compiled.jit import subroutine
from pymc_srn.compiled.spans import Span, at
from pymc_srn.problem.laws.interpreter import (
    ABS,
    COS,
    COUNT,
    DIV,
    EQ,
    FACTORIAL,
    GAMMALN,
    INCOMPLETE,
    LOG,
    LOG1P,
    LOOK_UP,
    MOD,
    MUL,
    NUMBER,
    POW,
    RATE,
    SIN,
    SQRT,
    WHERE,
    Programs,
    apply,
)


@subroutine
def bound(
    programs: Programs, program: int, rates: Span, least: float, most: float, low: Span, high: Span
) -> None:
    """Bound each instruction's value, where the count runs from ``least`` to ``most``."""
    for i in range(programs.start[program], programs.start[program + 1]):
        code = at(programs.code, 4 * i)
        if code[0] == NUMBER:
            low[i] = high[i] = programs.numbers[code[1]]
        elif code[0] == RATE:
            low[i] = high[i] = rates[code[1]]
        elif code[0] == COUNT:
            low[i], high[i] = least, most
        else:
            low[i], high[i] = bound_operation(code, low, high)


@subroutine
def bound_operation(code: Span, low: Span, high: Span) -> tuple[float, float]:
    """Bound the result of one instruction, given the bounds of the earlier ones."""
    op, a, b = code[0], code[1], code[2]
    if op == LOOK_UP:
        return -math.inf, math.inf
    if op >= INCOMPLETE:  # the log of a probability
        return -math.inf, 0.0
    if op == EQ and (low[a] < high[a] or low[b] < high[b]):
        return 0.0, 1.0 if low[a] <= high[b] and low[b] <= high[a] else 0.0
    if op == WHERE:
        may, must = low[a] != 0.0 or high[a] != 0.0, low[a] > 0.0 or high[a] < 0.0
        one, other = b if may else code[3], b if must else code[3]
        return min(low[one], low[other]), max(high[one], high[other])
    return _range(op, low[a], high[a], low[b], high[b])


@subroutine
def wraps(x0: float, x1: float, y0: float, y1: float) -> bool:
    """Say whether ``mod(x, y)`` may jump for x from x0 to x1, and y from y0 to y1."""
    if y0 <= 0.0 <= y1:
        return y0 < y1
    turns = x0 // y0
    return x1 // y0 != turns or (y0 < y1 and (x0 // y1 != turns or x1 // y1 != turns))


@subroutine
def _range(op: int, x0: float, x1: float, y0: float, y1: float) -> tuple[float, float]:
    """Bound an operation, which is monotonic in each argument but for the cases named."""
    if op == MOD and wraps(x0, x1, y0, y1):
        return min(y0, 0.0), max(y1, 0.0)
    if op in (SIN, COS) and x1 - x0 >= 2.0 * math.pi:
        return -1.0, 1.0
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
