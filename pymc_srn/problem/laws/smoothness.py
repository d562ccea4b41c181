"""Tell by interval arithmetic how a program behaves over a piece of time and a box of counts.

Samples can miss a narrow pulse or a brief switch, but bounds cannot. `enclose` finds where a
program may jump or have a kink. `hidden_change` bounds what samples could still miss in between.
"""

import math

import numpy as np

from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.spans import Floats, Ints, Span, at
from pymc_srn.compiled.structs import Struct
from pymc_srn.problem.laws.bounds import bound_operation, wraps
from pymc_srn.problem.laws.interpreter import (
    ABS,
    ADD,
    CEIL,
    COS,
    COUNT,
    DIV,
    EQ,
    EXP,
    FLOOR,
    LE,
    LOG,
    LT,
    MAX,
    MIN,
    MOD,
    MUL,
    NEG,
    NUMBER,
    POW,
    RATE,
    SIN,
    SQRT,
    SUB,
    TANH,
    WHERE,
    Programs,
)

# The bits of `Enclosure.depends`: what moves a value, apart from making it jump.
ON_TIME, ON_COUNTS, ON_RATES = 1, 2, 4
# The bits that `enclose` returns. The last is for a jump whose time may differ with the counts.
KINK, JUMP, JUMP_BY_COUNTS = 1, 2, 4

# An operation is close to a polynomial of low degree while its argument changes by at most this
# many units, if it is an exponential or a wave,
_MOST_CHANGE = 2.5
# or by this many times its own size, if it has a pole or a branch at 0,
_MOST_RELATIVE_CHANGE = 3.0
# and while a power or a factorial changes by at most this many times its own size.
_MOST_GROWTH = 20.0
# A whole power up to this one is such a polynomial anywhere.
_MOST_DEGREE = 4.0


class Enclosure(Struct):
    """What is known of each instruction's value, over one piece of time and one box of counts."""

    low: Floats
    high: Floats
    depends: Ints
    relative_change: Floats  # over the time at any fixed counts, as a multiple of its least size
    hidden: Floats  # the height of the features that may be much narrower than the piece


def new_enclosure(programs: Programs) -> Enclosure:
    """Make room for the instructions of some programs."""
    size = len(programs.code)
    low, high, relative_change, hidden = np.zeros((4, size))
    return Enclosure(low, high, np.zeros(size, np.int64), relative_change, hidden)


@subroutine
def enclose(
    programs: Programs,
    program: int,
    rates: Span,
    clock: int,
    start: float,
    end: float,
    least: Span,
    most: Span,
    found: Enclosure,
) -> int:
    """Bound each instruction, and return the kinds of roughness in time that the program may have.

    The rate in place ``clock`` runs from ``start`` to ``end``, and the counts from ``least`` to
    ``most``.
    """
    low, high, depends, roughness = found.low, found.high, found.depends, 0
    for i in range(programs.start[program], programs.start[program + 1]):
        code = at(programs.code, 4 * i)
        op, a, b = code[0], code[1], code[2]
        if op == NUMBER:
            low[i], high[i], depends[i] = programs.numbers[a], programs.numbers[a], 0
        elif op == RATE and a == clock:
            low[i], high[i], depends[i] = start, end, ON_TIME
        elif op == RATE:
            low[i], high[i], depends[i] = rates[a], rates[a], ON_RATES
        elif op == COUNT:
            low[i], high[i], depends[i] = least[a], most[a], ON_COUNTS if least[a] < most[a] else 0
        elif op == EQ and (depends[a] | depends[b]) & ON_TIME:
            # Equality at an instant changes no integral over time.
            low[i], high[i], depends[i] = 0.0, 0.0, 0
        else:
            low[i], high[i] = bound_operation(code, low, high)
            depends[i] = _dependence(code, i, found)
            if may_have_kink(code, found):
                roughness |= KINK
            if depends[i] & ON_TIME and _may_jump(code, i, found):
                roughness |= JUMP | JUMP_BY_COUNTS if depends[i] & ON_COUNTS else JUMP
    return roughness


@inlined
def _may_jump(code: Span, i: int, found: Enclosure) -> bool:
    op, a, b = code[0], code[1], code[2]
    if op == MOD:
        return wraps(found.low[a], found.high[a], found.low[b], found.high[b])
    return op in (LT, LE, EQ, FLOOR, CEIL) and found.low[i] < found.high[i]


@subroutine
def may_have_kink(code: Span, found: Enclosure) -> bool:
    """Say whether an instruction is an ``abs``, ``min`` or ``max`` whose two sides may meet.

    Sides that only touch count too, since a kink may lie on the very end of a piece.
    """
    op, a, b, low, high = code[0], code[1], code[2], found.low, found.high
    if op not in (ABS, MIN, MAX) or not (found.depends[a] | found.depends[b]) & ON_TIME:
        return False
    if low[a] == high[a] and low[b] == high[b]:
        return False
    if op == ABS:
        return low[a] <= 0.0 <= high[a]
    return low[a] <= high[b] and low[b] <= high[a]


@subroutine
def _may_change_sides(code: Span, found: Enclosure) -> bool:
    if code[0] == ABS:
        return found.low[code[1]] < 0.0 < found.high[code[1]]
    return code[0] in (MIN, MAX) and _chosen(code, found) < 0


@subroutine
def _chosen(code: Span, found: Enclosure) -> int:
    """Return the argument that a ``where``, ``min`` or ``max`` is sure to choose, or else -1."""
    op, a, b, low, high = code[0], code[1], code[2], found.low, found.high
    if op == WHERE and (low[a] > 0.0 or high[a] < 0.0):
        return b
    if op == WHERE and low[a] == 0.0 and high[a] == 0.0:
        return code[3]
    if op in (MIN, MAX) and not high[a] > low[b]:
        return a if op == MIN else b
    if op in (MIN, MAX) and not high[b] > low[a]:
        return b if op == MIN else a
    return -1


@subroutine
def _dependence(code: Span, i: int, found: Enclosure) -> int:
    """Return what moves the result of an operation whose bounds are known."""
    op, a, b, depends = code[0], code[1], code[2], found.depends
    if op in (LT, LE, EQ, FLOOR, CEIL) and found.low[i] == found.high[i]:
        return 0
    if op == MUL and (_is_fixed_at_zero(a, found) or _is_fixed_at_zero(b, found)):
        return 0
    chosen = _chosen(code, found)
    return depends[chosen] if chosen >= 0 else depends[a] | depends[b] | depends[code[3]]


@inlined
def _is_fixed_at_zero(i: int, found: Enclosure) -> bool:
    return found.depends[i] == 0 and found.low[i] == 0.0


@subroutine
def hidden_change(
    programs: Programs, program: int, found: Enclosure, slack: float, with_kinks: bool
) -> None:
    """Fill in ``found.hidden``, once `enclose` has found no jump.

    An operation whose argument changes little hides nothing of its own, since it is then close to
    a polynomial. Any other may hide as much as its bounds allow. ``slack`` multiplies what counts
    as little. Kinks hide nothing unless ``with_kinks``.
    """
    for i in range(programs.start[program], programs.start[program + 1]):
        code = at(programs.code, 4 * i)
        if not found.depends[i] & ON_TIME:
            found.relative_change[i] = found.hidden[i] = 0.0
        elif code[0] == RATE:
            found.relative_change[i], found.hidden[i] = _relative_width(i, i, found), 0.0
        else:
            found.relative_change[i] = _relative_change(code, i, found)
            is_kink = with_kinks and _may_change_sides(code, found)
            if is_kink or not _is_nearly_polynomial(code, i, found, slack):
                found.hidden[i] = width(i, found)
            else:
                found.hidden[i] = _passed_on(code, i, found)


@subroutine
def _relative_change(code: Span, i: int, found: Enclosure) -> float:
    """Bound how much a result changes in time, where its bounds may owe much to the counts.

    However large M is, K(t) + M changes relatively no more than K(t) does.
    """
    op, a, b, change = code[0], code[1], code[2], found.relative_change
    chosen, bound = _chosen(code, found), math.inf
    if chosen >= 0:
        bound = change[chosen]
    elif op in (MUL, DIV):
        bound = (1.0 + change[a]) * (1.0 + change[b]) - 1.0
    elif op in (NEG, SQRT, ABS):
        bound = change[a]
    elif op == POW and not found.depends[b] & ON_TIME:
        bound = (1.0 + change[a]) ** _largest(b, found) - 1.0
    elif op in (ADD, SUB) and _sign(a, found) * _sign(b, found) == (1 if op == ADD else -1):
        bound = min(change[a], _relative_width(a, i, found))
        bound += min(change[b], _relative_width(b, i, found))
    return min(bound, _relative_width(i, i, found))


@subroutine
def _is_nearly_polynomial(code: Span, i: int, found: Enclosure, slack: float) -> bool:
    op, a, b, change = code[0], code[1], code[2], found.relative_change
    if op in (ADD, SUB, MUL, NEG, ABS, MIN, MAX, MOD, WHERE):
        return True
    if op in (EXP, SIN, COS, TANH):
        return width(a, found) <= slack * _MOST_CHANGE or (
            change[a] * _largest(a, found) <= slack * _MOST_CHANGE
        )
    if op in (DIV, LOG, SQRT):
        return change[b if op == DIV else a] <= slack * _MOST_RELATIVE_CHANGE
    if op == POW and not found.depends[b] & (ON_TIME | ON_COUNTS):
        degree = found.low[b]
        if 0.0 <= degree <= _MOST_DEGREE and degree % 1.0 == 0.0:
            return True
    return change[a] <= slack * _MOST_RELATIVE_CHANGE and change[i] <= slack * _MOST_GROWTH


@subroutine
def _passed_on(code: Span, i: int, found: Enclosure) -> float:
    """Return how high the features that an operation's arguments hide may be in its result."""
    op, a, b, hidden = code[0], code[1], code[2], found.hidden
    chosen = _chosen(code, found)
    if chosen >= 0:
        return hidden[chosen]
    if op == WHERE:
        return max(hidden[b], hidden[code[3]])
    if op in (ADD, SUB, MIN, MAX, MOD):
        return hidden[a] + hidden[b]
    total = 0.0
    for place in range(2 if op in (MUL, DIV, POW) else 1):
        argument, other = code[1 + place], code[2 - place]
        if hidden[argument] > 0.0:
            if op == MUL:
                slope = _largest(other, found)
            elif op == DIV and place == 0:
                slope = 1.0 / _smallest(other, found)
            elif op == DIV:
                slope = _largest(i, found) / _smallest(argument, found)
            else:
                slope = width(i, found) / width(argument, found)
            # A pulse whose height is 0 must be followed too, for the gradient by that height.
            is_muted = not slope > 0.0 and (op == MUL or width(argument, found) == 0.0)
            total += hidden[argument] * (1.0 if is_muted else slope)
    return total if total == total else width(i, found)


@inlined
def width(i: int, found: Enclosure) -> float:
    """Return the distance between an instruction's bounds, which may be infinite."""
    return found.high[i] - found.low[i] if found.low[i] < found.high[i] else 0.0


@subroutine
def _relative_width(i: int, of: int, found: Enclosure) -> float:
    """Return the width of one instruction, over the least size of another."""
    ratio = width(i, found) / _smallest(of, found) if width(i, found) else 0.0
    return ratio if ratio == ratio else math.inf


@inlined
def _largest(i: int, found: Enclosure) -> float:
    return max(abs(found.low[i]), abs(found.high[i]))


@inlined
def _smallest(i: int, found: Enclosure) -> float:
    return abs(max(found.low[i], -found.high[i], 0.0))


@inlined
def _sign(i: int, found: Enclosure) -> int:
    """Return 1 if a value is never negative, -1 if it is never positive, and else 0."""
    return 1 if found.low[i] >= 0.0 else -1 if found.high[i] <= 0.0 else 0
