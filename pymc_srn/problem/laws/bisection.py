"""Halve intervals of time until the programs in them are smooth and vary little.

A *switch* is a piece a few roundings long, in which a program jumps or has a kink.
"""

import math

import numpy as np

from pymc_srn.compiled.jit import inlined, kernel, subroutine
from pymc_srn.compiled.spans import Floats, Floats2, Ints, Span, at
from pymc_srn.compiled.structs import Struct
from pymc_srn.problem.laws.interpreter import (
    ABS,
    CEIL,
    COUNT,
    FLOOR,
    LE,
    LT,
    MOD,
    Programs,
    evaluate,
    retrace,
)
from pymc_srn.problem.laws.smoothness import (
    JUMP,
    JUMP_BY_COUNTS,
    KINK,
    ON_TIME,
    Enclosure,
    enclose,
    hidden_change,
    may_have_kink,
    width,
)

# The kinds of piece. Where the pieces of several curves overlap, the last of these prevails.
CONSTANT, VARYING, SWITCH = range(3)
# One curve may have this many pieces, which is about 15 years of a daily cycle.
MOST_PIECES = 2**18
# All the curves together may have this many, which bounds the memory.
MOST_PIECES_IN_ALL = 2**22

# The search of one curve gives up after bounding this many pieces, which takes about a second.
_MOST_VISITS = 2**23
# The spacing of floating-point numbers, at most, as a share of their size.
_ROUNDING = 2.0**-52
# Near time 0 that spacing vanishes, so no piece is cut below this share of its curve's length.
_FINEST_SHARE = 2.0**-100
# In one piece, a function may vary by this share of its whole range,
_SHARE_OF_RANGE = 0.25
# and by this factor, since a rate that spans decades matters in each of them,
_MOST_FACTOR = 3.0
# down to this share of its largest value.
_SMALL_SHARE = 1e-4
# A function counts as constant if it varies by less than this share of its largest value.
_FLAT_SHARE = 1e-6
# A feature is negligible if its area is under this share of the largest area of a piece,
_NEGLIGIBLE_SHARE = 1e-10
# or if it is lower than this, which ends the search along a function that is 0 throughout.
_NEGLIGIBLE_HEIGHT = 1e-60
# Next to a pole the bounds are infinite. In a piece under this share of its curve's length,
# samples are trusted in their place.
_POLE_SHARE = 1e-11
# A kink is ignored if its two sides differ by less than this share of the width of their bounds.
_WEAK_KINK = 1e-3
# Over a box of counts, an argument may change by this many times as much as at one count.
_SLACK = 2.0
# Where a piece is sampled, as shares of its length. No cycle is likely to repeat at all four.
_SAMPLES = (0.0, 0.31, 0.73, 1.0)


class Curves(Struct):
    """Functions of time alone: programs at given rates and counts, each over an interval."""

    programs: Programs
    results: Ints  # the slots of the functions that the programs compute
    first_result: Ints  # (program + 1) an index into those
    clock: int  # the place of the time among the rates
    program: Ints  # (curve)
    rates: Floats2  # (curve, rate); the time is overwritten
    counts: Floats2  # (curve, count)
    start: Floats  # (curve)
    end: Floats  # (curve)
    group: Ints  # (curve) in order; the curves of a group share the range of each function
    by_factor: bool  # whether a piece limits the factor by which a function varies, too
    enclosure: Enclosure  # scratch
    values: Floats  # (instruction) scratch


class Scales(Struct):
    """What the samples have shown of each function. Every field is (group, result)."""

    lowest: Floats2
    highest: Floats2
    largest_area: Floats2  # of one piece, from below
    area: Floats2  # under the function's absolute value, in all the pieces
    unresolved: Floats2  # the part of that area which the pieces may miss


@inlined
def _enclose(curves: Curves, curve: int, start: float, end: float, most: Span) -> int:
    rates = at(curves.rates, curve * curves.rates.shape[1])
    programs, program, least = curves.programs, curves.program[curve], _counts(curves, curve)
    return enclose(
        programs, program, rates, curves.clock, start, end, least, most, curves.enclosure
    )


@inlined
def _counts(curves: Curves, curve: int) -> Span:
    return at(curves.counts, curve * curves.counts.shape[1])


@inlined
def _results(curves: Curves, curve: int) -> tuple[int, int]:
    program = curves.program[curve]
    return curves.first_result[program], curves.first_result[program + 1]


@subroutine
def _sample(curves: Curves, curve: int, time: float, values: Span) -> None:
    rates = at(curves.rates, curve * curves.rates.shape[1])
    rates[curves.clock] = time
    evaluate(curves.programs, curves.program[curve], rates, _counts(curves, curve), values)


@inlined
def _finest(curves: Curves, curve: int, start: float, end: float) -> float:
    """Return the length below which a piece cannot be halved."""
    length = curves.end[curve] - curves.start[curve]
    return max(_ROUNDING * max(abs(start), abs(end)), _FINEST_SHARE * length, 1e-300)


@kernel
def find_switches(curves: Curves) -> Floats2:
    """Cut each curve at its switches; return no pieces if there are too many.

    A piece is a row of its curve, start, end and kind. All but the switches count as varying.
    """
    pieces = [(0.0, 0.0, 0.0, 0.0) for _ in range(0)]
    for curve in range(len(curves.program)):
        # The search goes from left to right, with the ends of the pieces to come on a stack.
        start, ends, visits, first = curves.start[curve], [curves.end[curve]], 0, len(pieces)
        # Near time 0, a test such as t + 1 > a is rounded as coarsely as a is.
        done, near_zero = start, _ROUNDING * min(ends[0] - start, 1.0)
        while ends:
            end, visits = ends[-1], visits + 1
            if visits > _MOST_VISITS or len(pieces) > MOST_PIECES_IN_ALL:
                return np.zeros((0, 4))
            roughness = _enclose(curves, curve, start, end, _counts(curves, curve))
            finest = max(_finest(curves, curve, start, end), near_zero)
            if roughness and not (roughness == KINK and _is_weak(curves, curve, start, end)):
                if end - start > finest:
                    ends.append(start + 0.5 * (end - start))
                    continue
                # The margin keeps the clock off the instant itself, where a law may be infinite.
                opens, closes = start - finest, min(end + finest, curves.end[curve])
                if opens > done:
                    pieces.append((float(curve), done, opens, float(VARYING)))
                else:
                    opens = pieces.pop()[1] if len(pieces) > first else done
                pieces.append((float(curve), opens, closes, float(SWITCH)))
                done = closes
            start = ends.pop()
        if done < curves.end[curve]:
            pieces.append((float(curve), done, curves.end[curve], float(VARYING)))
    return _as_array(pieces)


@subroutine
def _is_weak(curves: Curves, curve: int, start: float, end: float) -> bool:
    """Say whether the two sides of every possible kink agree all along a piece.

    Bounds cannot part the sides of ``max(a * t, b * t)`` where a is b, however short the piece.
    """
    programs, program, found = curves.programs, curves.program[curve], curves.enclosure
    for share in _SAMPLES:
        _sample(curves, curve, start + share * (end - start), curves.values)
        for i in range(programs.start[program], programs.start[program + 1]):
            code = at(programs.code, 4 * i)
            if may_have_kink(code, found):
                a, b = code[1], code[2]
                gap = curves.values[a] - (0.0 if code[0] == ABS else curves.values[b])
                if not abs(gap) <= _WEAK_KINK * (width(a, found) + width(b, found)):
                    return False
    hidden_change(programs, program, found, 1.0, False)
    for i in range(programs.start[program], programs.start[program + 1]):
        code = at(programs.code, 4 * i)
        if may_have_kink(code, found) and found.hidden[i] > 0.0:
            return False
    return True


@kernel
def refine(curves: Curves, smooth: Floats2, scales: Scales) -> Floats2:
    """Halve the pieces between switches until they pass; return none if there are too many.

    Longer pieces are tested first, so that the ``scales`` are roughly known before much is cut.
    """
    pending = [(row[0], row[1], row[2], row[3]) for row in smooth]
    passed, counts = pending[:0], np.zeros(len(curves.program), np.int64)
    # For each function in one piece: its least and greatest sample, their mean size, and the area
    # that is uncertain.
    seen = np.empty((len(curves.results), 4))
    for index, start, end, kind in pending:
        if kind != SWITCH:
            _learn(curves, int(index), start, end, scales, seen)
    while pending:
        halves = pending[:0]
        for index, start, end, kind in pending:
            curve = int(index)
            kind = _judge(curves, curve, start, end, kind == SWITCH, scales, seen)
            if kind >= 0.0:
                passed.append((index, start, end, kind))
                continue
            middle = _round_middle(start, end)
            halves.append((index, start, middle, float(VARYING)))
            halves.append((index, middle, end, float(VARYING)))
            counts[curve] += 1
            if counts[curve] > MOST_PIECES or len(passed) + len(halves) > MOST_PIECES_IN_ALL:
                return np.zeros((0, 4))
        pending = halves
    return _as_array(passed)


@inlined
def _round_middle(start: float, end: float) -> float:
    """Return a multiple of a power of 2 that lies in the middle half of a piece.

    Curves then share their cuts, and a cycle gets the same pieces however long the record is.
    """
    unit = math.ldexp(0.25, math.frexp(end - start)[1])
    return unit * np.rint((start + 0.5 * (end - start)) / unit)


@subroutine
def _learn(
    curves: Curves, curve: int, start: float, end: float, scales: Scales, seen: Floats2
) -> None:
    """Sample a piece into ``seen``, and add what that shows to the ``scales``."""
    (first, last), group = _results(curves, curve), curves.group[curve]
    for f in range(first, last):
        seen[f, 0], seen[f, 1], seen[f, 2] = math.inf, -math.inf, 0.0
    for share in _SAMPLES:
        time = end if share == 1.0 else start + share * (end - start)
        _sample(curves, curve, time, curves.values)
        for f in range(first, last):
            value = curves.values[curves.results[f]]
            if math.isfinite(value):
                seen[f, 0], seen[f, 1] = min(seen[f, 0], value), max(seen[f, 1], value)
                seen[f, 2] += abs(value) / len(_SAMPLES)
    for f in range(first, last):
        if seen[f, 0] > seen[f, 1]:  # it is nowhere finite, which the solvers will report
            seen[f, 0] = seen[f, 1] = 0.0
        area = max(seen[f, 0], -seen[f, 1]) * (end - start)
        scales.largest_area[group, f] = max(scales.largest_area[group, f], area)
        scales.lowest[group, f] = min(scales.lowest[group, f], seen[f, 0])
        scales.highest[group, f] = max(scales.highest[group, f], seen[f, 1])


@subroutine
def _judge(
    curves: Curves,
    curve: int,
    start: float,
    end: float,
    is_switch: bool,
    scales: Scales,
    seen: Floats2,
) -> float:
    """Return the kind of a piece, or -1 if it must be halved."""
    (first, last), group, found = _results(curves, curve), curves.group[curve], curves.enclosure
    _learn(curves, curve, start, end, scales, seen)
    _enclose(curves, curve, start, end, _counts(curves, curve))
    hidden_change(curves.programs, curves.program[curve], found, 1.0, False)
    length, kind = end - start, SWITCH if is_switch else CONSTANT
    is_at_pole = length < _POLE_SHARE * (curves.end[curve] - curves.start[curve])
    is_last = is_switch or length <= 4.0 * _finest(curves, curve, start, end)
    for f in range(first, last):
        slot, seen[f, 3] = curves.results[f], 0.0
        if not found.depends[slot] & ON_TIME:
            continue
        kind = max(kind, VARYING)
        height = width(slot, found) if is_switch else found.hidden[slot]
        if height == math.inf and (is_at_pole or is_last):
            height = max(abs(seen[f, 0]), abs(seen[f, 1]))
        lowest, highest = scales.lowest[group, f], scales.highest[group, f]
        if _varies(seen[f, 0], seen[f, 1], lowest, highest, curves.by_factor):
            height = max(height, seen[f, 1] - seen[f, 0])
        if not (is_last or _is_negligible(height, length, scales.largest_area[group, f])):
            return -1.0
        seen[f, 3] = height * length if height > _NEGLIGIBLE_HEIGHT else 0.0
    # The times at which steps read a function are rounded too.
    rounding = 0.25 * _ROUNDING * max(abs(start), abs(end))
    for f in range(first, last):
        scales.area[group, f] += seen[f, 2] * length
        scales.unresolved[group, f] += seen[f, 3] + (seen[f, 1] - seen[f, 0]) * rounding
    return float(kind)


@inlined
def _is_negligible(height: float, length: float, largest_area: float) -> bool:
    return height <= _NEGLIGIBLE_HEIGHT or height * length <= _NEGLIGIBLE_SHARE * largest_area


@inlined
def _varies(least: float, most: float, lowest: float, highest: float, by_factor: bool) -> bool:
    largest = max(abs(lowest), abs(highest))
    if most - least > _SHARE_OF_RANGE * (highest - lowest) + _FLAT_SHARE * largest:
        return True
    if not by_factor:
        return False
    return lowest >= 0.0 and most > _MOST_FACTOR * max(least, _SMALL_SHARE * largest)


@kernel
def find_unserved(
    curves: Curves,
    pieces: Floats2,
    scales: Scales,
    most: Floats2,
    kink_share: Floats,
    for_gradient: bool,
) -> Ints:
    """Mark the curves whose pieces do not serve all the counts from their own up to ``most``.

    A kink at those counts may change the function by its curve's ``kink_share`` of its largest
    value. A piece that is constant only at the curve's own counts becomes varying.
    """
    is_unserved, found = np.zeros(len(curves.program), np.int64), curves.enclosure
    for piece in pieces:
        curve, start, end = int(piece[0]), piece[1], piece[2]
        program, group = curves.program[curve], curves.group[curve]
        f = curves.first_result[program]
        roughness = _enclose(curves, curve, start, end, at(most, curve * most.shape[1]))
        if piece[3] == SWITCH:
            # Jumps at one instant may still move differently with the rates.
            is_unserved[curve] |= for_gradient and roughness & JUMP_BY_COUNTS != 0
            continue
        slot, area = curves.results[f], scales.largest_area[group, f]
        if found.depends[slot] & ON_TIME:
            piece[3] = VARYING
        hidden_change(curves.programs, program, found, _SLACK, False)
        is_served = not roughness & JUMP and _is_negligible(found.hidden[slot], end - start, area)
        if is_served and roughness & KINK:
            hidden_change(curves.programs, program, found, _SLACK, True)
            largest = max(abs(scales.lowest[group, f]), abs(scales.highest[group, f]))
            is_served = found.hidden[slot] <= kink_share[curve] * largest
        is_unserved[curve] |= not is_served
    return is_unserved


@kernel
def jump_gradients(curves: Curves, switches: Floats2) -> Floats2:
    """Return a row for each jump whose time is known: its switch, then that time's gradient.

    A jump comes when some g(t, rates) crosses 0, so its time has the gradient -dg/drates / dg/dt.
    """
    programs, size, clock = curves.programs, len(curves.values), curves.clock
    before, after, adjoints = np.empty(size), np.empty(size), np.empty(size)
    has_jumped = np.zeros(size, np.bool_)
    rows = [np.empty(0) for _ in range(0)]
    for index in range(len(switches)):
        curve = int(switches[index, 0])
        program = curves.program[curve]
        _sample(curves, curve, switches[index, 1], at(before, 0))
        _sample(curves, curve, switches[index, 2], at(after, 0))
        first, last = programs.start[program], programs.start[program + 1]
        for i in range(first, last):
            code = at(programs.code, 4 * i)
            op, a, b = code[0], code[1], code[2]
            # What jumps because its argument does has no time of its own.
            has_jumped[i] = op > COUNT and (has_jumped[a] or has_jumped[b] or has_jumped[code[3]])
            if has_jumped[i] or op not in (LT, LE, FLOOR, CEIL, MOD):
                continue
            one, other = before[i], after[i]
            if op == MOD:
                one, other = before[a] // before[b], after[a] // after[b]
            if not abs(one - other) > 0.0:
                continue
            has_jumped[i] = True
            adjoints[first:last] = 0.0
            adjoints[a] = 1.0
            if op in (LT, LE, MOD):
                adjoints[b] -= max(one, other) if op == MOD else 1.0
            row = np.zeros(1 + curves.rates.shape[1])
            retrace(programs, program, at(before, 0), at(adjoints, 0), at(row, 1))
            speed = row[1 + clock]
            if speed != 0.0:
                for place in range(1, len(row)):
                    row[place] /= -speed
                row[0], row[1 + clock] = index, 0.0
                rows.append(row)
    found = np.empty((len(rows), 1 + curves.rates.shape[1]))
    for index in range(len(rows)):
        for place in range(found.shape[1]):
            found[index, place] = rows[index][place]
    return found


@subroutine
def _as_array(pieces: list) -> Floats2:
    found = np.empty((len(pieces), 4))
    for index in range(len(pieces)):
        found[index, 0], found[index, 1], found[index, 2], found[index, 3] = pieces[index]
    return found
