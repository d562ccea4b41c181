"""Cross a segment of a linear network in one step, as a Kalman filter does.

If no species is kept and no reaction is above the first order, the vector ``z`` of 1, the means
and the covariance obeys a linear equation. Its *propagator* is ``exp(sum(u[j] G[j]))``, where
``u[j]``, reaction ``j``'s *scaled rate*, is its coefficient times the segment's duration.

A propagator costs more than the steps of one segment. So it is made only when segments with the
same scaled rates have spent as much on steps, which at worst doubles the work.
"""

import math

from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.linking import linked
from pymc_srn.compiled.spans import Span, at
from pymc_srn.compiled.vectors import copy, dot, zero
from pymc_srn.solvers.moments.kernels.conditional import positive
from pymc_srn.solvers.moments.kernels.structures import Closure, Workspace

SLOTS = 8  # sets of scaled rates that are remembered; the least recently used gives way
LAST_USE, SPENT, IS_MADE, SCALED_RATES = range(4)  # the entries of a slot, before its matrices
_SAME = 1e-9  # the relative difference between them that the rounding of times can make
_TERMS, _NORM = 10, 0.25  # of the series, which reach the rounding of a double at that norm


@inlined
def _side(closure: Closure) -> int:
    return 1 + closure.dropped + closure.dropped**2


@subroutine
def slot_size(closure: Closure) -> int:
    """Count the numbers in a slot, which ends with a propagator and its derivatives."""
    if closure.propagator_stages == math.inf:
        return 0
    return SCALED_RATES + len(closure.form) + (1 + len(closure.form)) * _side(closure) ** 2


@inlined
def _matrix(closure: Closure, slot: Span, index: int) -> Span:
    """Return a slot's propagator, or from 1 on its derivative by each scaled rate."""
    return at(slot, SCALED_RATES + len(closure.form) + index * _side(closure) ** 2)


@inlined
def _scaled_rate(closure: Closure, work: Workspace, j: int, duration: float) -> float:
    return closure.factor[0, j] * work.inputs[work.parameters + j] * duration


@subroutine
def find_slot(closure: Closure, work: Workspace, duration: float) -> Span:
    """Return the slot of the segment that is loaded, which may be a new one."""
    size, reactions, oldest = slot_size(closure), len(closure.form), 0
    work.slot_uses += 1.0
    for index in range(SLOTS):
        slot, is_same = at(work.slots, index * size), True
        for j in range(reactions):
            scaled_rate = _scaled_rate(closure, work, j, duration)
            is_same &= abs(slot[SCALED_RATES + j] - scaled_rate) <= _SAME * scaled_rate
        if is_same:
            slot[LAST_USE] = work.slot_uses
            return slot
        oldest = index if slot[LAST_USE] < work.slots[oldest * size + LAST_USE] else oldest
    slot = at(work.slots, oldest * size)
    slot[LAST_USE], slot[SPENT], slot[IS_MADE] = work.slot_uses, 0.0, 0.0
    for j in range(reactions):
        slot[SCALED_RATES + j] = _scaled_rate(closure, work, j, duration)
    return slot


@subroutine
def is_regular(closure: Closure, y: Span) -> bool:
    """Say whether the steps would follow the linear equation: no mean needs lifting."""
    n = closure.dropped
    for i in range(n):
        mean, variance = y[1 + i], y[2 + 2 * n + i * n + i]
        if not (positive(mean, variance)[0] <= mean + 1e-9 and mean + abs(variance) < 1e100):
            return False
    return True


@subroutine
def _add_reaction(closure: Closure, j: int, weight: float, source: Span, sink: Span) -> None:
    """Add to one matrix ``weight * G[j]`` times another."""
    n, side, reactant = closure.dropped, _side(closure), closure.form[j]
    propensity = at(source, (1 + reactant) * side)  # a constant law has the form -1
    changes = range(closure.first_change[j], closure.first_change[j + 1])
    for e in changes:
        i, step = closure.changed[e], weight * closure.change[e]
        _add_row(step, propensity, at(sink, (1 + i) * side), side)
        for d in changes:
            entry = 1 + n + i * n + closure.changed[d]
            _add_row(step * closure.change[d], propensity, at(sink, entry * side), side)
        for k in range(n if reactant >= 0 else 0):
            covariance = at(source, (1 + n + reactant * n + k) * side)
            _add_row(step, covariance, at(sink, (1 + n + i * n + k) * side), side)
            _add_row(step, covariance, at(sink, (1 + n + k * n + i) * side), side)


@inlined
def _add_row(weight: float, source: Span, sink: Span, length: int) -> None:
    for i in range(length):
        sink[i] += weight * source[i]


@subroutine
def _add_product(left: Span, right: Span, sink: Span, side: int) -> None:
    for i in range(side):
        for k in range(side):
            if left[i * side + k] != 0.0:
                _add_row(left[i * side + k], at(right, k * side), at(sink, i * side), side)


@linked
def make_propagator(closure: Closure, work: Workspace, duration: float, derivatives: int) -> None:
    """Make that of the segment that is loaded, and so many derivatives, by scaling and squaring."""
    slot, side = find_slot(closure, work, duration), _side(closure)
    reactions, scaled_rates, norm = len(closure.form), at(slot, SCALED_RATES), 0.0
    for j in range(reactions):
        for e in range(closure.first_change[j], closure.first_change[j + 1]):
            norm += 2.0 * scaled_rates[j] * abs(closure.change[e]) * (closure.form[j] >= 0)
    squarings = math.ceil(math.log2(max(norm / _NORM, 1.0)))
    found, new = _matrix(closure, slot, 0), at(work.slots, SLOTS * slot_size(closure))
    zero(found, (1 + derivatives) * side**2)
    for power in range(_TERMS + 1, -squarings, -1):
        # The derivatives come first, since they read the propagator as it was.
        for index in range(derivatives, -1, -1):
            own = _matrix(closure, slot, index)
            zero(new, side**2)
            if power > 0:  # a step of Horner's rule
                scale = 0.5**squarings / power
                for j in range(reactions):
                    _add_reaction(closure, j, scale * scaled_rates[j], own, new)
                if index:
                    _add_reaction(closure, index - 1, scale, found, new)
                for i in range(0 if index else side):
                    new[i * side + i] += 1.0
            else:
                _add_product(own, found, new, side)
                if index:
                    _add_product(found, own, new, side)
            copy(new, own, side**2)
    slot[IS_MADE] = 1.0


@inlined
def _place(closure: Closure, entry: int) -> int:
    """Return where an entry of ``z``, past the first, is in the filter's vector."""
    return entry if entry <= closure.dropped else entry + 1 + closure.dropped


@inlined
def _gather(closure: Closure, y: Span, z: Span) -> None:
    z[0] = 1.0
    for entry in range(1, _side(closure)):
        z[entry] = y[_place(closure, entry)]


@subroutine
def propagate(closure: Closure, work: Workspace, slot: Span, y: Span) -> None:
    """Carry a vector that is normalised through a slot's segment."""
    side, z, propagator = _side(closure), work.bars, _matrix(closure, slot, 0)
    _gather(closure, y, z)
    for entry in range(1, side):
        y[_place(closure, entry)] = dot(at(propagator, entry * side), z, side)


@subroutine
def propagate_adjoint(
    closure: Closure, work: Workspace, duration: float, y: Span, bar: Span
) -> None:
    """Take an adjoint back through `propagate`, given the vector before it."""
    slot, side, reactions = find_slot(closure, work, duration), _side(closure), len(closure.form)
    if not slot[IS_MADE]:  # it has given way to another since the forward pass
        make_propagator(closure, work, duration, reactions)
    z, z_bar, outer = work.bars, at(work.bars, side), at(work.slots, SLOTS * slot_size(closure))
    _gather(closure, y, z)
    zero(z_bar, side)
    zero(outer, side**2)
    for entry in range(1, side):
        own = bar[_place(closure, entry)]
        _add_row(own, at(_matrix(closure, slot, 0), entry * side), z_bar, side)
        _add_row(own, z, at(outer, entry * side), side)
    for j in range(reactions):
        by_scaled_rate = dot(outer, _matrix(closure, slot, 1 + j), side**2)
        work.inputs_bar[work.parameters + j] += closure.factor[0, j] * duration * by_scaled_rate
    for entry in range(1, side):
        bar[_place(closure, entry)] = z_bar[entry]
