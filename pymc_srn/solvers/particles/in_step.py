"""Move guided particles in step, one reaction of each at a time, if all laws are of mass action.

Each of their numbers is laid out in a row across the batch. The propensities of many particles
are then one vector operation, and no particle waits for the result of its own last reaction.
"""

import math
from typing import Any

import numpy as np

from pymc_srn.compiled.interrupts import interrupted
from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.lanes import LANES, lanes_at, put, repeated
from pymc_srn.compiled.random import exponential, uniform
from pymc_srn.compiled.spans import Span, at
from pymc_srn.simulation.firing import POLL, Mechanism, fire
from pymc_srn.simulation.leaps import STALE
from pymc_srn.simulation.tilts import PRECISION, find_tilts, part
from pymc_srn.solvers.particles.batches import BATCH, orders_at
from pymc_srn.solvers.particles.loop import Filter

# The rows: a column's two random numbers, and whether it can simply go on; then which particle it
# is, its clock, the two parts of its weight, how stale its tilts are, its counts and a 1, and its
# tilts. The rest is scratch for the running sums of the tilted propensities.
_WAIT, _PICK, _IS_PLAIN, _PARTICLE, _TIME, _GAIN, _ODDS, _STALENESS, _COUNTS = range(9)


def rows_in_step(mechanism: Mechanism) -> np.ndarray:
    """Allocate the rows for a batch."""
    return np.zeros((_COUNTS + mechanism.species + 1 + 2 * mechanism.firing, BATCH))


@inlined
def _row(job: Filter, index: int) -> Span:
    return at(job.mover.in_step, index * BATCH)


@inlined
def _counts(job: Filter, slot: int) -> Span:
    return _row(job, _COUNTS + slot - job.mechanism.laws)


@inlined
def _tilts(job: Filter) -> Span:
    return _row(job, _COUNTS + job.mechanism.species + 1)


@inlined
def _sums(job: Filter) -> Span:
    return at(_tilts(job), job.mechanism.firing * BATCH)


@subroutine
def move_in_step(job: Filter, first: int, last: int, counter: np.uint64, stretch: Span) -> float:
    """Move a batch within a stretch of the guide, as `move_all` asks."""
    mover, orders, is_plain = job.mover, orders_at(job.orders), _row(job, _IS_PLAIN)
    waits, picks, gains = _row(job, _WAIT), _row(job, _PICK), _row(job, _GAIN)
    moving, fired, turns = last - first, 0.0, 0
    for k in range(moving):
        _take_up(job, k, first + k)
        _retilt(job, stretch, k)
    while moving:
        for k in range(moving):
            waits[k], counter = exponential(counter)
            picks[k], counter = uniform(counter)
        for k in range(0, moving, LANES):
            _step(job, stretch, orders.duration, k)
        fired, turns = fired + moving, turns + 1
        for k in range(moving - 1, -1, -1):
            if is_plain[k]:
                continue
            gains[k], _row(job, _ODDS)[k] = gains[k] - math.log(_row(job, _ODDS)[k]), 1.0
            if not abs(gains[k]) < np.inf:
                return np.nan
            if _row(job, _TIME)[k] < orders.duration:
                _retilt(job, stretch, k)
            else:
                moving -= 1
                _put_down(job, k, moving)
            fired += 2.0
        if turns > orders.most or fired > mover.polled + POLL:
            if turns > orders.most or interrupted():
                return np.inf
            mover.polled = fired
    mover.fired = fired
    return fired


@inlined
def _propensities(job: Filter, j: int, k: int) -> Any:
    terms = at(job.mechanism.monomials, 4 * j)
    left, right = lanes_at(_counts(job, terms[0]), k), lanes_at(_counts(job, terms[1]), k)
    return repeated(job.setting.coefficients[j]) * left * (right - repeated(terms[2]))


@inlined
def _step(job: Filter, stretch: Span, duration: float, k: int) -> None:
    """Take some columns, from one on, through their next reaction or else to the stretch's end."""
    mechanism, tilts, sums, n = job.mechanism, _tilts(job), _sums(job), job.mover.guided
    zeros, ones, end = repeated(0.0), repeated(1.0), repeated(duration)
    true, total = zeros, zeros
    for j in range(mechanism.firing):
        own = _propensities(job, j, k)
        true, total = true + own, total + own * lanes_at(tilts, j * BATCH + k)
        put(sums, j * LANES, total)
    for j in range(mechanism.firing, mechanism.trees):  # the observed reactions, and padding
        if job.setting.coefficients[j] != 0.0:
            true = true + _propensities(job, j, k)

    time = lanes_at(_row(job, _TIME), k)
    wait = lanes_at(_row(job, _WAIT), k) / (total + repeated(1e-300))
    goes_on = time + wait < end
    spent = goes_on * wait + (ones - goes_on) * (end - time)
    gain = lanes_at(_row(job, _GAIN), k) + (total - true) * spent
    put(_row(job, _TIME), k, time + wait)
    put(_row(job, _GAIN), k, gain)

    # The first reaction whose running sum passes the level fires.
    level, has_fired, tilt = lanes_at(_row(job, _PICK), k) * total, zeros, zeros
    staleness, changes = lanes_at(_row(job, _STALENESS), k), mechanism.changes
    sharpness = at(part(stretch, PRECISION + n, n), mechanism.firing)
    for j in range(mechanism.firing):
        passes = (level < lanes_at(sums, j * LANES)) * goes_on
        fires, has_fired = passes - has_fired, passes
        tilt = tilt + fires * lanes_at(tilts, j * BATCH + k)
        staleness = staleness + fires * repeated(sharpness[j] * sharpness[j])
        for e in range(mechanism.first_change[j], mechanism.first_change[j + 1]):
            counts = _counts(job, changes[4 * e])
            put(counts, k, lanes_at(counts, k) + fires * repeated(changes[4 * e + 1]))
    odds = lanes_at(_row(job, _ODDS), k) * (tilt + (ones - has_fired))
    put(_row(job, _ODDS), k, odds)
    put(_row(job, _STALENESS), k, staleness)
    is_safe = (repeated(1e-100) < odds) * (odds < repeated(1e100)) * (gain < repeated(np.inf))
    put(_row(job, _IS_PLAIN), k, goes_on * is_safe * (staleness < repeated(STALE)))


@inlined
def _take_up(job: Filter, k: int, particle: int) -> None:
    """Start a column with a particle."""
    mechanism, row = job.mechanism, at(job.particles.rows, particle * job.particles.width)
    _row(job, _PARTICLE)[k], _row(job, _ODDS)[k] = particle, 1.0
    _row(job, _TIME)[k] = _row(job, _GAIN)[k] = 0.0
    for slot in range(mechanism.laws, mechanism.laws + mechanism.species + 1):
        _counts(job, slot)[k] = row[slot]


@inlined
def _own_row(job: Filter, k: int) -> Span:
    """Return the row of a column's particle, with its counts brought up to date."""
    mechanism = job.mechanism
    row = at(job.particles.rows, int(_row(job, _PARTICLE)[k]) * job.particles.width)
    for slot in range(mechanism.laws, mechanism.laws + mechanism.species):
        row[slot] = _counts(job, slot)[k]
    return row


@subroutine
def _retilt(job: Filter, stretch: Span, k: int) -> None:
    mover, time, found = job.mover, _row(job, _TIME)[k], job.mover.by_law
    find_tilts(job.mechanism, stretch, mover.guided, _own_row(job, k), time, mover.by_slot, found)
    for j in range(job.mechanism.firing):
        _tilts(job)[j * BATCH + k] = found[j]
    _row(job, _STALENESS)[k] = 0.0


@subroutine
def _put_down(job: Filter, k: int, last: int) -> None:
    """Hand back a column's particle, which has arrived, and move the last column to its place."""
    mechanism, particle = job.mechanism, int(_row(job, _PARTICLE)[k])
    fire(mechanism, job.setting, _own_row(job, k), mechanism.laws)
    job.particles.gains[particle] = _row(job, _GAIN)[k]
    for index in range(_PARTICLE, _COUNTS + mechanism.species + 1 + mechanism.firing):
        _row(job, index)[k] = _row(job, index)[last]
