"""Interpret one program for a batch of rows at once, so that each instruction is a vector loop.

Slot ``i`` of the scalar interpreter becomes ``BATCH`` consecutive numbers from ``i * BATCH`` on.
The rates differ from row to row, and the counts do not.
"""

import math

from pymc_srn.compiled.jit import subroutine
from pymc_srn.compiled.spans import Span, at
from pymc_srn.problem.laws.interpreter import (
    ADD,
    COUNT,
    DIV,
    LE,
    LT,
    MUL,
    NUMBER,
    POW,
    RATE,
    SUB,
    WHERE,
    Programs,
    apply,
    slopes,
)

BATCH = 128


@subroutine
def evaluate_batch(
    programs: Programs, program: int, rows: Span, width: int, n: int, counts: Span, values: Span
) -> None:
    """Run a program, which must be `is_batchable`, on ``n`` rows of ``width`` rates each."""
    for i in range(programs.start[program], programs.start[program + 1]):
        code, out = at(programs.code, 4 * i), at(values, i * BATCH)
        op = code[0]
        if op == RATE:
            column = at(rows, code[1])
            for r in range(n):
                out[r] = column[r * width]
        elif op <= COUNT:
            number = programs.numbers[code[1]] if op == NUMBER else counts[code[1]]
            for r in range(n):
                out[r] = number
        else:
            x, y = at(values, code[1] * BATCH), at(values, code[2] * BATCH)
            _apply(op, x, y, at(values, code[3] * BATCH), n, out)


@subroutine
def _apply(op: int, x: Span, y: Span, z: Span, n: int, out: Span) -> None:
    if op == MUL:
        for r in range(n):
            out[r] = x[r] * y[r]
    elif op in (ADD, SUB):
        sign = 1.0 if op == ADD else -1.0
        for r in range(n):
            out[r] = x[r] + sign * y[r]
    elif op == DIV:
        for r in range(n):
            out[r] = x[r] / y[r]
    elif op == WHERE:
        for r in range(n):
            chosen, other = y[r], z[r]
            out[r] = chosen if x[r] != 0.0 else other
    elif op in (LT, LE):
        for r in range(n):
            out[r] = 1.0 if (x[r] < y[r]) | ((op == LE) & (x[r] == y[r])) else 0.0
    elif op == POW and _are_all(y, 2.0, n):
        for r in range(n):
            out[r] = x[r] * x[r]
    else:
        for r in range(n):
            out[r] = apply(op, x[r], y[r])


@subroutine
def _are_all(x: Span, value: float, n: int) -> bool:
    others = 0
    for r in range(n):
        others += x[r] != value
    return others == 0


@subroutine
def pull_back_batch(
    programs: Programs,
    program: int,
    seeds: Span,
    n: int,
    values: Span,
    adjoints: Span,
    rows_bar: Span,
    width: int,
) -> None:
    """Add each row's seed times its gradient to ``rows_bar``, for the batch that ran last."""
    first, last = programs.start[program], programs.start[program + 1] - 1
    for r in range(first * BATCH, last * BATCH):
        adjoints[r] = 0.0
    for r in range(n):
        adjoints[last * BATCH + r] = seeds[r]
    for i in range(last, first - 1, -1):
        code, bar = at(programs.code, 4 * i), at(adjoints, i * BATCH)
        op, a, b = code[0], code[1] * BATCH, code[2] * BATCH
        if op in (NUMBER, COUNT, LT, LE) or _are_all(bar, 0.0, n):
            continue
        if op == RATE:
            column = at(rows_bar, code[1])
            for r in range(n):
                column[r * width] += bar[r]
            continue
        x, y, result = at(values, a), at(values, b), at(values, i * BATCH)
        x_bar, y_bar = at(adjoints, a), at(adjoints, b)
        if op == WHERE:
            z_bar = at(adjoints, code[3] * BATCH)
            for r in range(n):
                y_bar[r] += bar[r] if x[r] != 0.0 else 0.0
            for r in range(n):
                z_bar[r] += bar[r] if x[r] == 0.0 else 0.0
        elif op in (ADD, SUB):
            sign = 1.0 if op == ADD else -1.0
            for r in range(n):
                x_bar[r] += bar[r]
            for r in range(n):
                y_bar[r] += sign * bar[r]
        elif op == MUL:
            _add_products(bar, y, 1.0, n, x_bar)
            _add_products(bar, x, 1.0, n, y_bar)
        elif op == POW and programs.code[4 * code[2]] == NUMBER and y[0] == 2.0:
            _add_products(bar, x, 2.0, n, x_bar)
        elif op == DIV:
            # The instruction's own result is needed no more, so it holds each slope in turn.
            for r in range(n):
                result[r] = result[r] / y[r]
            _add_products(bar, result, -1.0, n, y_bar)
            for r in range(n):
                result[r] = 1.0 / y[r]
            _add_products(bar, result, 1.0, n, x_bar)
        else:
            for r in range(n):
                by_x, by_y = slopes(op, x[r], y[r], result[r])
                x_bar[r] += bar[r] * by_x if math.isfinite(by_x) else 0.0
                y_bar[r] += bar[r] * by_y if math.isfinite(by_y) else 0.0


@subroutine
def _add_products(bar: Span, slope: Span, factor: float, n: int, out: Span) -> None:
    """Add to an adjoint, but skip an infinite slope, as the scalar interpreter does."""
    for r in range(n):
        out[r] += factor * bar[r] * slope[r] if abs(slope[r]) < math.inf else 0.0
