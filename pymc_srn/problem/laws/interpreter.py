"""Interpret rate laws, forwards for their values and backwards for their gradients.

A program is a run of instructions ``(operation, a, b, c)``. Each stores its result in the slot of
``values`` with its own index, ``a``, ``b`` and ``c`` are the slots of its arguments, and the last
result is the program's value. The log densities of readings are such programs too, whose rates are
a row of the noise table; `LOOK_UP` gives the one of those whose index is in slot ``a``.
"""

import math

import numpy as np

from pymc_srn.compiled.gamma import digamma, log_gamma
from pymc_srn.compiled.incomplete import incomplete_slopes, log_incomplete
from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.spans import Floats, Ints, Span, at
from pymc_srn.compiled.structs import Struct

OPERATIONS = (
    *("number", "rate", "count", "mul", "add", "sub", "div", "pow", "min", "max", "lt", "le", "eq"),
    *("where", "neg", "exp", "log", "sqrt", "abs", "floor", "ceil", "sin", "cos", "tanh"),
    *("factorial", "gammaln", "log1p", "expm1", "erfc", "erfcx", "arctan", "look_up", "mod"),
    *("log_gammainc", "log_gammaincc", "log_betainc"),  # the kinds of `log_incomplete`; keep last
)
NUMBER, RATE, COUNT, MUL, ADD, SUB, DIV, POW, MIN, MAX, LT, LE, EQ = range(13)
WHERE, NEG, EXP, LOG, SQRT, ABS, FLOOR, CEIL, SIN, COS, TANH, FACTORIAL = range(13, 25)
GAMMALN, LOG1P, EXPM1, ERFC, ERFCX, ARCTAN, LOOK_UP, MOD = range(25, 33)
INCOMPLETE = OPERATIONS.index("log_gammainc")
_ROOT_PI = math.sqrt(math.pi)


class Programs(Struct):
    """Compiled expressions; program ``p`` is ``code[start[p]:start[p + 1]]``."""

    code: Ints  # (instruction, 4)
    numbers: Floats  # the literals
    start: Ints  # (program + 1)


@inlined
def scratch_size(programs: Programs) -> int:
    """Count the slots that the interpreter needs for its values, or for their adjoints."""
    return programs.start[len(programs.start) - 1]


@subroutine
def evaluate(programs: Programs, program: int, rates: Span, counts: Span, values: Span) -> float:
    """Run one program; ``values`` is scratch."""
    result = 1.0
    for i in range(programs.start[program], programs.start[program + 1]):
        code = at(programs.code, 4 * i)
        op, a = code[0], code[1]
        if op == RATE:
            result = rates[a]
        elif op == COUNT:
            result = float(counts[a])
        elif op == NUMBER:
            result = programs.numbers[a]
        elif op == MUL:
            result = values[a] * values[code[2]]
        elif op == ADD:
            result = values[a] + values[code[2]]
        elif op == SUB:
            result = values[a] - values[code[2]]
        elif op == WHERE:
            result = values[code[2]] if values[a] != 0.0 else values[code[3]]
        elif op == LOOK_UP:
            result = rates[int(values[a])]
        elif op < INCOMPLETE:
            result = apply(op, values[a], values[code[2]])
        else:
            result = log_incomplete(op - INCOMPLETE, values[a], values[code[2]], values[code[3]])
        values[i] = result
    return result


@subroutine
def apply(op: int, x: float, y: float) -> float:
    """Do an operation on one or two numbers."""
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
    if op == MOD:
        return x % y
    if op == SIN:
        return math.sin(x)
    if op == COS:
        return math.cos(x)
    if op == TANH:
        return math.tanh(x)
    if op == GAMMALN:
        return log_gamma(x)
    if op == LOG1P:
        return math.log1p(x)
    if op == EXPM1:
        return math.expm1(x)
    if op == ERFC:
        return math.erfc(x)
    if op == ERFCX:
        u = 0.5 / (x * x)
        series = 1.0 - u * (1.0 - 3.0 * u * (1.0 - 5.0 * u * (1.0 - 7.0 * u * (1.0 - 9.0 * u))))
        return series / (x * _ROOT_PI) if x > 25.0 else math.exp(x * x) * math.erfc(x)
    if op == ARCTAN:
        return math.atan(x)
    return math.gamma(x + 1.0)


@subroutine
def pullback(
    programs: Programs, program: int, seed: float, values: Span, adjoints: Span, gradient: Span
) -> None:
    """Add ``seed`` times the gradient by the rates of the program last run into ``values``."""
    first, last = programs.start[program], programs.start[program + 1] - 1
    for i in range(first, last):
        adjoints[i] = 0.0
    adjoints[last] = seed
    retrace(programs, program, values, adjoints, gradient)


@inlined
def retrace(programs: Programs, program: int, values: Span, adjoints: Span, gradient: Span) -> None:
    """Do the work of `pullback`, where the caller has set the adjoints of the program's slots."""
    for i in range(programs.start[program + 1] - 1, programs.start[program] - 1, -1):
        code = at(programs.code, 4 * i)
        op, a, b, bar = code[0], code[1], code[2], adjoints[i]
        if bar == 0.0 or op in (NUMBER, COUNT):
            continue
        if op == RATE:
            gradient[a] += bar
        elif op == LOOK_UP:
            gradient[int(values[a])] += bar
        elif op == WHERE:
            adjoints[b if values[a] != 0.0 else code[3]] += bar
        elif op >= INCOMPLETE:
            found = incomplete_slopes(
                op - INCOMPLETE, values[a], values[b], values[code[3]], values[i]
            )
            for place in range(3):
                if math.isfinite(found[place]):
                    adjoints[code[1 + place]] += bar * found[place]
        else:
            by_x, by_y = slopes(op, values[a], values[b], values[i])
            # An infinite slope belongs to a term that a count of 0 pins, as in (0 / K)^0.5,
            # and that no rate can move.
            if math.isfinite(by_x):
                adjoints[a] += bar * by_x
            if math.isfinite(by_y):
                adjoints[b] += bar * by_y


@subroutine
def slopes(op: int, x: float, y: float, result: float) -> tuple[float, float]:
    """Return the derivatives of an operation by its two arguments."""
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
    if op == MOD:
        return 1.0, (result - x) / y
    if op == SIN:
        return math.cos(x), 0.0
    if op == COS:
        return -math.sin(x), 0.0
    if op == TANH:
        return 1.0 - result * result, 0.0
    if op == FACTORIAL:
        return result * digamma(x + 1.0), 0.0
    if op == GAMMALN:
        return digamma(x), 0.0
    if op == LOG1P:
        return 1.0 / (1.0 + x), 0.0
    if op == EXPM1:
        return result + 1.0, 0.0
    if op == ERFC:
        return -2.0 / _ROOT_PI * math.exp(-x * x), 0.0
    if op == ERFCX:
        return 2.0 * x * result - 2.0 / _ROOT_PI, 0.0
    if op == ARCTAN:
        return 1.0 / (1.0 + x * x), 0.0
    return 0.0, 0.0
