"""Interpret rate laws, forwards for their values and backwards for their gradients.

A program is a run of instructions ``(operation, a, b, c)``. Each stores its result in the slot of
``values`` with its own index, ``a``, ``b`` and ``c`` are the slots of its arguments, and the last
result is the program's value.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_srn.kernels.jit import subroutine
from pymc_srn.kernels.memory import Floats, Ints, Ints2

OPERATIONS = (
    *("number", "rate", "count", "mul", "add", "sub", "div", "pow", "min", "max", "lt", "le", "eq"),
    *("where", "neg", "exp", "log", "sqrt", "abs", "floor", "ceil", "sin", "cos", "tanh"),
    "factorial",
)
NUMBER, RATE, COUNT, MUL, ADD, SUB, DIV, POW, MIN, MAX, LT, LE, EQ = range(13)
WHERE, NEG, EXP, LOG, SQRT, ABS, FLOOR, CEIL, SIN, COS, TANH, FACTORIAL = range(13, 25)


class Programs(NamedTuple):
    """Compiled expressions; program ``p`` is ``code[start[p]:start[p + 1]]``."""

    code: Ints2  # (instruction, 4)
    numbers: Floats  # the literals
    start: Ints  # (program + 1)


@subroutine
def evaluate(
    programs: Programs, program: int, rates: np.ndarray, counts: np.ndarray, values: np.ndarray
) -> float:
    """Run one program; ``values`` is scratch with one slot for each row of ``programs.code``."""
    code = programs.code
    result = 1.0
    for i in range(programs.start[program], programs.start[program + 1]):
        op, a = code[i, 0], code[i, 1]
        if op == RATE:
            result = rates[a]
        elif op == COUNT:
            result = float(counts[a])
        elif op == NUMBER:
            result = programs.numbers[a]
        elif op == MUL:
            result = values[a] * values[code[i, 2]]
        elif op == WHERE:
            result = values[code[i, 2]] if values[a] != 0.0 else values[code[i, 3]]
        else:
            result = _apply(op, values[a], values[code[i, 2]])
        values[i] = result
    return result


@subroutine
def _apply(op: int, x: float, y: float) -> float:
    if op == ADD:
        return x + y
    if op == SUB:
        return x - y
    if op == DIV:
        return x / y
    if op == POW:
        return x * x if y == 2.0 else x**y
    if op == MIN:
        return y if y < x else x
    if op == MAX:
        return y if y > x else x
    if op == LT:
        return 1.0 if x < y else 0.0
    if op == LE:
        return 1.0 if x <= y else 0.0
    if op == EQ:
        return 1.0 if x == y else 0.0
    if op == NEG:
        return -x
    if op == EXP:
        return math.exp(x)
    if op == LOG:
        return math.log(x)
    if op == SQRT:
        return math.sqrt(x)
    if op == ABS:
        return abs(x)
    if op == FLOOR:
        return np.floor(x)
    if op == CEIL:
        return np.ceil(x)
    if op == SIN:
        return math.sin(x)
    if op == COS:
        return math.cos(x)
    if op == TANH:
        return math.tanh(x)
    return math.gamma(x + 1.0)


@subroutine
def pullback(
    programs: Programs,
    program: int,
    seed: float,
    values: np.ndarray,
    adjoints: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Add ``seed`` times the gradient by the rates of the program last run into ``values``."""
    code = programs.code
    first, last = programs.start[program], programs.start[program + 1] - 1
    for i in range(first, last):
        adjoints[i] = 0.0
    adjoints[last] = seed
    for i in range(last, first - 1, -1):
        op, a, b, bar = code[i, 0], code[i, 1], code[i, 2], adjoints[i]
        if bar == 0.0 or op in (NUMBER, COUNT):
            continue
        if op == RATE:
            gradient[a] += bar
        elif op == WHERE:
            adjoints[b if values[a] != 0.0 else code[i, 3]] += bar
        else:
            by_x, by_y = _slopes(op, values[a], values[b], values[i])
            # An infinite slope belongs to a term that a count of 0 pins, as in (0 / K)^0.5,
            # and that no rate can move.
            if math.isfinite(by_x):
                adjoints[a] += bar * by_x
            if math.isfinite(by_y):
                adjoints[b] += bar * by_y


@subroutine
def _slopes(op: int, x: float, y: float, result: float) -> tuple[float, float]:
    if op == MUL:
        return y, x
    if op == ADD:
        return 1.0, 1.0
    if op == SUB:
        return 1.0, -1.0
    if op == DIV:
        return 1.0 / y, -result / y
    if op == POW:
        return y * x ** (y - 1.0), result * math.log(x)
    if op in (MIN, MAX):
        return (1.0, 0.0) if result == x else (0.0, 1.0)
    if op == NEG:
        return -1.0, 0.0
    if op == EXP:
        return result, 0.0
    if op == LOG:
        return 1.0 / x, 0.0
    if op == SQRT:
        return 0.5 / result, 0.0
    if op == ABS:
        return (-1.0 if x < 0.0 else 1.0), 0.0
    if op == SIN:
        return math.cos(x), 0.0
    if op == COS:
        return -math.sin(x), 0.0
    if op == TANH:
        return 1.0 - result * result, 0.0
    if op == FACTORIAL:
        # Numba has no digamma; this central difference is good to about 1e-9.
        return result * (math.lgamma(x + 1.00001) - math.lgamma(x + 0.99999)) / 2e-5, 0.0
    return 0.0, 0.0
