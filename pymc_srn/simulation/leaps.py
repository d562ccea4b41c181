"""Move one realisation with exact steps for rare reactions, and leaps for abundant ones.

A reaction leaps if every count that it changes, and that a law reads, is large. A leap has two
halves, as in the weak trapezoidal method (Anderson and Mattingly, 2011). In each, the other
reactions fire singly, and then each that leaps fires a Poisson number of times, whose mean is the
integral of its propensity. The second half's propensities are extrapolated, which makes the noise
right to second order; a Runge-Kutta term makes the drift right to fourth.

Propensities may be tilted, and `Mover.gain` then has the log of the weight that undoes it.
"""

import math
from typing import Any

import numpy as np

from pymc_srn.compiled.interrupts import interrupted
from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.random import as_word, exponential, uniform
from pymc_srn.compiled.spans import Floats, Ints, Span, at
from pymc_srn.compiled.structs import EMPTY, Struct
from pymc_srn.compiled.variates import binomial, gamma, poisson
from pymc_srn.simulation.firing import POLL, Mechanism, Setting, fire
from pymc_srn.simulation.tilts import PRECISION, find_tilts, part, softened

MOVED, BAD_PROPENSITY, GAVE_UP = range(3)
DEFAULT_LEAP = 0.3
ABUNDANT = 25.0  # a count, over its change in one firing
SIZE_UNIT = 2**20  # An event is logged as its reaction, plus this times the size of its burst.
_MOST_SINGLES = 100.0  # expected in a step, after which the reactions are sorted again
_LARGEST = 2.0**52
STALE = 0.2  # the square of a change in a log tilt that calls for new ones
_TILT, _SPEED, _FACTOR, _LEAPS, _INTEGRAL, _SUMS, _BEFORE, _DRIFT = range(8)
_TRIAL, _FLOWS = 2, 3  # rows, after those for the tilts


class Mover(Struct):
    """The settings, scratch and results of one thread."""

    mutable = True
    leap: float  # the share of an abundant species that may turn over in a step, or 0
    longest: float  # step
    guided: int  # the species that the tilts depend on, or 0
    most: float  # for `fired`
    by_law: Floats
    by_slot: Floats  # (4, slot)
    logged: Ints  # (law) 1 if its events are to be recorded; it then never leaps
    in_step: Floats = EMPTY  # scratch, if particles are to move in step
    event_times: Floats = EMPTY
    event_reactions: Ints = EMPTY
    events: int = 0  # which goes on counting when there is no more room
    origin: float = 0.0  # the time at which a move begins
    counter: int = 0
    gain: float = 0.0
    fired: float = 0.0  # the work, counted in single reactions
    polled: float = 0.0  # and what it was at the last look for an interrupt


def new_mover(
    mechanism: Mechanism, leap: float, length: float, guided: int = 0, **others: Any
) -> Mover:
    """Allocate a mover for a record of some length."""
    given: Any = {"logged": np.zeros(mechanism.laws, np.int64)} | others
    scratch = np.ones((8, mechanism.laws)), np.zeros((4, mechanism.width))
    # Every step is in proportion to the leap, so that halving it shows any error.
    return Mover(float(leap), leap * length / 4, guided, np.inf, *scratch, **given)


@inlined
def _vector(mechanism: Mechanism, mover: Mover, which: int) -> Span:
    return at(mover.by_law, which * mechanism.laws)


@subroutine
def advance(
    mechanism: Mechanism, setting: Setting, mover: Mover, row: Span, stretch: Span, duration: float
) -> int:
    """Move a row for some time, within a stretch of tilts if it is guided."""
    time, factor = 0.0, _vector(mechanism, mover, _FACTOR)
    while time < duration:
        step, error = duration - time, -1.0
        if mover.leap > 0.0:
            step, error = _sort(mechanism, mover, row, step)
        if error < 0.0:
            status = _singly(mechanism, setting, mover, row, stretch, time, step, False)
            if status:
                return status
        else:
            _drift(mechanism, setting, mover, row, step if error > 0.01 else 0.0)
            for j in range(mechanism.laws):
                factor[j] = 1.0
            for half in range(2):
                start = time + 0.5 * half * step
                status = _singly(mechanism, setting, mover, row, stretch, start, 0.5 * step, True)
                status = status or _leap(mechanism, setting, mover, row, 0.5 * step)
                if status:
                    return status
        time = time + step if step < duration - time else duration
    return MOVED


@subroutine
def _sort(mechanism: Mechanism, mover: Mover, row: Span, left: float) -> tuple[float, float]:
    """Mark the reactions that leap; return the step, and -1 if none does.

    Otherwise the second result is about the error of the midpoint rule, in standard deviations.
    """
    leaps, changes = _vector(mechanism, mover, _LEAPS), mechanism.changes
    flows, species = at(mover.by_slot, _FLOWS * mechanism.width), mechanism.species
    inflows = at(mover.by_slot, _TRIAL * mechanism.width)
    for i in range(mechanism.laws, mechanism.laws + species):
        flows[i] = inflows[i] = 0.0
    singles, abundant, pace = 0.0, 0.0, 0.0
    for j in range(mechanism.firing):
        entries = range(mechanism.first_change[j], mechanism.first_change[j + 1])
        is_large = mover.logged[j] == 0 and mechanism.bursts[2 * j] < 0
        for e in entries:
            is_large &= (
                row[changes[4 * e]] >= ABUNDANT * abs(changes[4 * e + 1]) * changes[4 * e + 3]
            )
        leaps[j] = flux = 1.0 * is_large
        singles, abundant = singles + (1.0 - flux) * row[j], abundant + flux * row[j]
        for e in entries:
            change, moved = changes[4 * e + 1], flux * row[j] * changes[4 * e + 3]
            inflows[changes[4 * e]] += moved * max(change, 0)
            # A count relaxes the faster, the higher the order of the reaction that uses it up.
            flows[changes[4 * e]] += moved * max(-change, 0) * max(changes[4 * e + 2] - change, 1)
    for j in range(mechanism.firing, mechanism.laws):
        leaps[j] = 0.0
    for i in range(mechanism.laws, mechanism.laws + species):
        pace = max(pace, max(flows[i], inflows[i]) / max(row[i], 1.0))
    wanted = min(mover.leap / (pace + 1e-300), mover.longest, _MOST_SINGLES / (singles + 1e-300))
    if not abundant * min(wanted, left) > 4.0:  # single steps are then faster
        return min(left, _MOST_SINGLES / (singles + abundant + 1e-300)), -1.0
    step = left / np.ceil(left / wanted)
    return step, (step * pace) ** 2 * math.sqrt(step * abundant)


@subroutine
def _drift(mechanism: Mechanism, setting: Setting, mover: Mover, row: Span, step: float) -> None:
    """Find what the classical Runge-Kutta rule adds to the midpoint rule, for each law."""
    drift, leaps = _vector(mechanism, mover, _DRIFT), _vector(mechanism, mover, _LEAPS)
    trial, changes = at(mover.by_slot, _TRIAL * mechanism.width), mechanism.changes
    for j in range(mechanism.laws):
        trial[j], drift[j] = row[j], row[j] / 6.0 if step > 0.0 else 0.0
    for stage in range(3 if step > 0.0 else 0):
        for i in range(mechanism.laws, mechanism.laws + mechanism.species + 1):
            trial[i] = row[i]
        for j in range(mechanism.firing):
            flux = leaps[j] * trial[j] * (step if stage == 2 else 0.5 * step)
            for e in range(mechanism.first_change[j], mechanism.first_change[j + 1]):
                trial[changes[4 * e]] += flux * changes[4 * e + 1]
        _refresh(mechanism, setting, trial)
        share = -2.0 / 3.0 if stage == 0 else 1.0 / (3.0 * stage)
        for j in range(mechanism.trees):
            drift[j] += share * trial[j]


@subroutine
def _refresh(mechanism: Mechanism, setting: Setting, row: Span) -> None:
    fire(mechanism, setting, row, mechanism.laws)


@inlined
def _singly(
    mechanism: Mechanism,
    setting: Setting,
    mover: Mover,
    row: Span,
    stretch: Span,
    time: float,
    duration: float,
    beside_leaps: bool,
) -> int:
    """Fire the reactions that do not leap, and integrate the propensities of those that do."""
    tilts, speed = _vector(mechanism, mover, _TILT), _vector(mechanism, mover, _SPEED)
    factor, leaps = _vector(mechanism, mover, _FACTOR), _vector(mechanism, mover, _LEAPS)
    integral, sums = _vector(mechanism, mover, _INTEGRAL), _vector(mechanism, mover, _SUMS)
    n, firing, logged, variances = mover.guided, mechanism.firing, mover.logged, setting.variances
    sharpness, speed = at(part(stretch, PRECISION + n, n), firing), speed if beside_leaps else tilts
    counter, fired, gain, odds = np.uint64(mover.counter), mover.fired + 1.0, 0.0, 1.0
    end, stale, limit = time + duration, np.inf, min(mover.most, mover.polled + POLL)
    for j in range(mechanism.trees if beside_leaps else 0):
        integral[j] = 0.0
    while True:
        if stale > STALE:
            if n:
                find_tilts(mechanism, stretch, n, row, time, mover.by_slot, tilts)
                _tilt_bursts(mechanism, setting, tilts)
            for j in range(firing if beside_leaps else 0):
                speed[j] = tilts[j] * factor[j] * (1.0 - leaps[j])
            stale, fired = 0.0, fired + 2.0 * (n > 0)
        total, j, true = 0.0, 0, row[mechanism.total] + row[mechanism.hazard]
        if not true < np.inf:
            return BAD_PROPENSITY
        if fired > limit:
            if fired > mover.most or interrupted():
                return GAVE_UP
            mover.polled, limit = fired, min(mover.most, fired + POLL)
        for k in range(firing):
            total = sums[k] = total + row[k] * speed[k]
        wait, counter = exponential(counter)
        wait = wait / (total + 1e-300)
        spent = min(wait, end - time)
        if beside_leaps:
            true = 0.0
            for k in range(mechanism.trees):
                integral[k] += row[k] * factor[k] * spent
                true += row[k] * factor[k] * (1.0 - leaps[k])
        gain, time = gain + (total - true) * spent, time + spent
        if spent < wait:
            break
        u, counter = uniform(counter)
        u *= total
        for k in range(firing - 1):
            j += sums[k] <= u
        fired, odds, copies, size = fired + 1.0, odds * tilts[j], 1.0, 0.0
        if mechanism.bursts[2 * j] >= 0:
            size, log_weight, counter = _draw_burst(mechanism, setting, tilts, j, counter)
            gain, stale = gain + log_weight, np.inf if n and size else stale
            _change(mechanism, row, mechanism.bursts[2 * j], size)
        if not 1e-100 < odds < 1e100:
            gain, odds = gain - math.log(odds), 1.0
        if variances[j] > 0.0:
            copies, counter = _noisy_firings(mechanism, row, j, variances[j], counter)
            if copies == 0.0:
                continue
            _change(mechanism, row, j, copies - 1.0)
        if logged[j]:
            for event in range(
                mover.events, min(mover.events + int(copies), len(mover.event_times))
            ):
                mover.event_times[event] = mover.origin + time
                mover.event_reactions[event] = j + SIZE_UNIT * int(size)
            mover.events += int(copies)
        fire(mechanism, setting, row, j)
        stale += (copies * sharpness[j]) ** 2 if n else 0.0
    mover.counter, mover.fired = as_word(counter), fired
    mover.gain += gain if odds == 1.0 else gain - math.log(odds)
    return MOVED


@inlined
def _room(mechanism: Mechanism, row: Span, j: int) -> float:
    """Return how often a reaction can fire before it runs out of a species that it uses up."""
    changes, most = mechanism.changes, np.inf
    for e in range(mechanism.first_change[j], mechanism.first_change[j + 1]):
        if changes[4 * e + 2] >= 0:
            most = min(
                most, np.floor((changes[4 * e + 2] - row[changes[4 * e]]) / changes[4 * e + 1])
            )
    return max(most, 0.0)


@inlined
def _change(mechanism: Mechanism, row: Span, j: int, copies: float) -> None:
    for e in range(mechanism.first_change[j], mechanism.first_change[j + 1]):
        row[mechanism.changes[4 * e]] += copies * mechanism.changes[4 * e + 1]


@inlined
def _tilt_bursts(mechanism: Mechanism, setting: Setting, tilts: Span) -> None:
    """Turn the tilt of one molecule of each burst into those of its frequency and its mean."""
    for j in range(mechanism.firing):
        molecule = mechanism.bursts[2 * j]
        if molecule >= 0:
            lift = softened(setting.means[j] * (tilts[molecule] - 1.0))
            # Past these bounds, the weights would have a heavy tail.
            tilts[j], tilts[molecule] = (
                tilts[j] * min(max(lift, 0.3), 3.0),
                min(max(lift, 0.7), 2.0),
            )


@subroutine
def _draw_burst(
    mechanism: Mechanism, setting: Setting, tilts: Span, j: int, counter: np.uint64
) -> tuple[float, float, np.uint64]:
    """Return the size of the burst that a reaction triggers, and the log weight of that."""
    mean = setting.means[j]
    if mean == 0.0 or not mechanism.bursts[2 * j + 1]:
        size, counter = poisson(mean, counter)
        return size, 0.0, counter
    tilted = mean * tilts[mechanism.bursts[2 * j]]
    wait, counter = exponential(counter)
    size = np.floor(wait / math.log1p(1.0 / tilted))
    log_ratio = math.log1p(1.0 / tilted) - math.log1p(1.0 / mean)
    return size, size * log_ratio + math.log1p(tilted) - math.log1p(mean), counter


@subroutine
def _noisy_firings(
    mechanism: Mechanism, row: Span, j: int, variance: float, counter: np.uint64
) -> tuple[float, np.uint64]:
    """Return the firings at an event of a reaction with white noise, which may be none.

    A jump ``g`` of the noise has its first firing after a share ``f`` of it with the density
    ``a exp(-g (a f + 1 / variance))``. Events come at the rate ``a``, and are thinned to that.
    """
    share, counter = uniform(counter)
    u, counter = uniform(counter)
    scale = variance * row[j]
    if u * (1.0 + scale * share) >= 1.0:
        return 0.0, counter
    jump, counter = exponential(counter)
    rest, room = jump * scale * (1.0 - share) / (1.0 + scale * share), _room(mechanism, row, j)
    if room < np.inf:
        more, counter = binomial(room - 1.0, -math.expm1(-rest / room), counter)
    else:
        more, counter = poisson(rest, counter)
    return 1.0 + more, counter


@subroutine
def _leap(mechanism: Mechanism, setting: Setting, mover: Mover, row: Span, duration: float) -> int:
    """Fire the reactions that leap, and set the factors that extrapolate the propensities."""
    tilts, leaps = _vector(mechanism, mover, _TILT), _vector(mechanism, mover, _LEAPS)
    integral, before = _vector(mechanism, mover, _INTEGRAL), _vector(mechanism, mover, _BEFORE)
    counter, gain, fired = np.uint64(mover.counter), 0.0, 6.0
    for j in range(mechanism.firing):
        mean, tilt = integral[j], tilts[j]
        if leaps[j] == 0.0 or mean == 0.0:
            continue
        if not mean * tilt < _LARGEST:
            return GAVE_UP
        room, chance, fired = _room(mechanism, row, j), -1.0, fired + 2.5
        if setting.variances[j] > 1e-14 * duration:
            shape = duration / setting.variances[j]
            # Below a half, the weights would have no variance.
            scale = max(softened(mean * (tilt - 1.0) / shape), 0.6)
            noise, counter = gamma(shape, counter)
            gain += shape * math.log(scale) - noise * (scale - 1.0)
            noise, fired = noise * scale / shape, fired + 4.0
            if 0.0 < room < np.inf:
                # The second half allows for depletion, so the mean here must not.
                share = shape * math.log1p(mean / (room * shape))
                chance = min(share * math.expm1(-noise * mean / room) / math.expm1(-share), 1.0)
            mean *= noise
        if chance >= 0.0:
            lift = chance * (tilt - 1.0)
            copies, counter = binomial(room, chance * tilt / (1.0 + lift), counter)
            gain += room * math.log1p(lift)
        else:
            copies, counter = poisson(min(mean * tilt, _LARGEST), counter)
            gain += mean * (tilt - 1.0)
        gain -= copies * math.log(tilt) if tilt != 1.0 else 0.0
        _change(mechanism, row, j, min(copies, room))
    for j in range(mechanism.trees):
        before[j] = row[j]
    _refresh(mechanism, setting, row)
    factor, drift = _vector(mechanism, mover, _FACTOR), _vector(mechanism, mover, _DRIFT)
    for j in range(mechanism.trees):
        ratio = 2.0 + (2.0 * drift[j] - before[j]) / row[j]
        factor[j] = min(max(ratio, 0.1), 3.0) if abs(ratio) < np.inf else 1.0
    mover.counter, mover.gain, mover.fired = (
        as_word(counter),
        mover.gain + gain,
        mover.fired + fired,
    )
    return MOVED
