"""The particle filter for exactly observed jumps (Rathinam and Yu, 2021), and for readings.

Particles simulate the hidden reactions. Each is weighted by exp(-integral of the observed
reactions' propensities) between jumps, and at a jump by the sum of the propensities that explain
it. The product of the mean weights estimates the likelihood without bias.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_srn.kernels.jit import kernel, subroutine
from pymc_srn.kernels.mechanism import (
    Mechanism,
    Setting,
    fire_rarely,
    hot,
    new_setting,
    place,
    refresh,
    set_rates,
)
from pymc_srn.kernels.random import uniform
from pymc_srn.kernels.summaries import COUNTS, Summaries, new_index, summarise
from pymc_srn.kernels.swarm import Particles, advance, resample, reweigh

FINE, DIED, TOO_COSTLY, BAD_PROPENSITY = 0, 1, 3, 4  # as in `Outcome`
_RESAMPLE_BELOW = 0.7  # of the particles, as an effective number


class Observer(NamedTuple):
    """How a mechanism meets the data, and what to summarise for a projection."""

    explaining: np.ndarray  # uint32, the laws that explain each kind of jump, kind after kind
    kinds: np.ndarray  # (kind + 1) where each kind's laws begin
    foreign: int  # laws from here on stand for jumps that other blocks explain
    measured: np.ndarray  # (measured) the slot of each species that is read
    noisy: np.ndarray  # bool (measured)
    kept: np.ndarray  # uint32, slots
    factors: np.ndarray  # uint32, laws; with none, nothing is summarised


class Task(NamedTuple):
    """One cell's segments, as in `Timeline`, and the point at which to filter them."""

    duration: np.ndarray
    epoch: np.ndarray
    jump: np.ndarray
    reading: np.ndarray
    output: np.ndarray  # bool
    rates: np.ndarray  # (epoch, parameter)
    log_weights: np.ndarray  # (reading, count)
    starts: np.ndarray  # (particle, species)
    seed: np.uint64
    budget: float  # reactions for each particle
    patience: float  # after this many, stop as soon as the pace shows that the budget will not do


class Run(NamedTuple):
    """What the filter found, up to the segment at which it stopped."""

    outcome: int
    segment: int
    survival: np.ndarray  # (segment) the log probability of no jump
    update: np.ndarray  # (segment) the log density of the jump or the readings
    beyond: float  # the weight of particles whose true count was past the log weights
    particles: Particles
    counts: np.ndarray  # (output, particle, species)
    weights: np.ndarray  # (output, particle)
    origins: np.ndarray  # (output, particle) the ancestor at the output before
    summaries: Summaries


class Pace(NamedTuple):
    """What carries over from one quiet stretch to the next."""

    step: float  # the time between chances to resample
    effective: float  # the effective number of particles
    spent: float  # reactions for each particle so far
    ahead: float  # the time left in the record


@kernel
def run_filter(mechanism: Mechanism, observer: Observer, task: Task) -> Run:
    """Filter one cell."""
    (size, species), segments = task.starts.shape, len(task.duration)
    particles, setting = _scatter(mechanism, task), new_setting(mechanism, task.rates.shape[1])
    outputs, ahead = 0, 0.0
    for s in range(segments):
        outputs, ahead = outputs + task.output[s], ahead + task.duration[s]
    survival, update = np.zeros(segments), np.zeros(segments)
    counts, weights = np.empty((outputs, size, species), np.int64), np.empty((outputs, size))
    origins = np.empty((outputs, size), np.int64)
    entries = np.empty((4 * size, COUNTS + len(observer.kept) + len(observer.factors)))
    offsets, index = np.zeros(2 * segments + 1, np.int64), new_index(size)
    first, last = np.zeros(segments, np.int64), np.zeros(segments, np.int64)

    pace = Pace(0.0, float(size), 0.0, ahead)
    outcome, s, output, snapshots, beyond, stale = FINE, 0, 0, 0, 0.0, True
    for s in range(segments):
        if s == 0 or task.epoch[s] != task.epoch[s - 1]:
            _change_rates(mechanism, setting, particles, task.rates[task.epoch[s]])
            pace, stale = Pace(0.0, pace.effective, pace.spent, pace.ahead), True
        for at_end in (False, True):
            if at_end:
                outcome, survival[s], pace = _survive(mechanism, setting, particles, task, s, pace)
                stale = task.duration[s] > 0.0
            if stale and len(observer.factors):
                entries = _with_room(entries, offsets[snapshots], size)
                offsets[snapshots + 1] = summarise(
                    mechanism, setting, particles, observer.kept, observer.factors,
                    index, entries, offsets[snapshots],
                )  # fmt: skip
                snapshots += 1
            (last if at_end else first)[s] = snapshots - 1
        if outcome != FINE:
            break

        stale, shift, lost = _gains(observer, particles, task, s)
        beyond += lost
        if stale:
            total, effective = reweigh(particles)
            if not 0.0 < total < np.inf:
                outcome = DIED if total == 0.0 else BAD_PROPENSITY
                break
            update[s] = shift + math.log(total)
            # Resampling first lets the copies of a particle choose different explanations.
            pace = Pace(pace.step, _renew(particles, effective), pace.spent, pace.ahead)
            if task.jump[s] >= 0:
                _explain(mechanism, setting, observer, particles, task.jump[s])
        if task.output[s]:
            _record(mechanism, particles, counts[output], weights[output], origins[output])
            output += 1
    summaries = Summaries(entries, offsets[: snapshots + 1], first, last)
    return Run(
        outcome, s, survival, update, beyond, particles,
        counts[:output], weights[:output], origins[:output], summaries,
    )  # fmt: skip


@hot
def _survive(
    mechanism: Mechanism, setting: Setting, particles: Particles, task: Task, s: int, pace: Pace
) -> tuple[int, float, Pace]:
    """Cross a quiet stretch, in steps short enough that no step ruins the weights."""
    step, effective, spent, ahead = pace
    size, left, survival = len(particles.rows), task.duration[s], 0.0
    while True:
        activity = 0.0
        for p in range(size):
            activity += particles.rows[p, mechanism.total] / size
            if not activity + particles.rows[p, mechanism.hazard] < np.inf:
                return BAD_PROPENSITY, survival, pace
        if left <= 0.0:
            return FINE, survival, Pace(step, effective, spent, ahead)
        if spent > task.budget or (spent > task.patience and activity * ahead > task.budget):
            return TOO_COSTLY, survival, pace
        # Resampling is no use before the particles have moved.
        step = max(step, 0.5 / (activity + 1e-300))
        length = left if left < 1.5 * step else step
        shift, fired = advance(mechanism, setting, particles, length, task.budget - spent + 64)
        if math.isnan(shift) or fired == np.inf:
            return (BAD_PROPENSITY if math.isnan(shift) else TOO_COSTLY), survival, pace
        total, after = reweigh(particles)
        if not total > 0.0:
            return DIED, survival, pace
        survival += shift + math.log(total)
        left, ahead, spent = left - length, ahead - length, spent + 0.1 + fired / size
        # Aim at steps that cost a quarter of the effective number; the loss grows as their square.
        loss = math.log(effective / max(after, 1.0))
        scale = min(max(math.sqrt(0.3 / max(loss, 1e-9)), 0.25), 2.0)
        step = length * scale if scale < 1.0 else max(step, length * scale)
        effective = _renew(particles, after)


@hot
def _renew(particles: Particles, effective: float) -> float:
    """Resample if the effective number is low, and return what it then is."""
    if effective >= _RESAMPLE_BELOW * len(particles.rows):
        return effective
    resample(particles)
    return float(len(particles.rows))


@hot
def _gains(
    observer: Observer, particles: Particles, task: Task, s: int
) -> tuple[bool, float, float]:
    """Weigh a segment's update, if it has one.

    Return whether it has, the log of a factor common to the gains, and the weight of the
    particles that are past the table of log weights.
    """
    rows, gains, kind = particles.rows, particles.gains, task.jump[s]
    if kind >= 0:
        laws = observer.explaining[observer.kinds[kind] : observer.kinds[kind + 1]]
        for p in range(len(rows)):
            total = 0.0
            for j in laws:
                total += rows[p, j] if j < observer.foreign else 1.0
            gains[p] = total
        return True, 0.0, 0.0
    is_read, beyond, shift = False, 0.0, -1e300
    for m in range(len(observer.measured)):
        reading = task.reading[s, m]
        if reading < 0:
            continue
        for p in range(len(rows)):
            count, gain = int(rows[p, observer.measured[m]]), -np.inf
            if not observer.noisy[m]:
                gain = 0.0 if count == reading else gain
            elif count < task.log_weights.shape[1]:
                gain = task.log_weights[reading, count]
            else:
                beyond += particles.weights[p]
            gains[p] = gains[p] + gain if is_read else gain
        is_read = True
    if is_read:
        for p in range(len(rows)):
            shift = max(shift, gains[p])
        for p in range(len(rows)):
            gains[p] = math.exp(gains[p] - shift)
    return is_read, shift, beyond


@hot
def _explain(
    mechanism: Mechanism, setting: Setting, observer: Observer, particles: Particles, kind: int
) -> None:
    """Fire in each particle a reaction that explains a jump, in proportion to its propensity."""
    laws = observer.explaining[observer.kinds[kind] : observer.kinds[kind + 1]]
    for p in range(len(particles.rows)):
        row, chosen = particles.rows[p], laws[0]
        if len(laws) > 1:
            u, particles.counter[0] = uniform(particles.counter[0])
            total = 0.0
            for j in laws:
                total += row[j]
            u *= total
            for j in laws:
                if u >= 0.0 and row[j] > 0.0:
                    chosen, u = j, u - row[j]
        fire_rarely(mechanism, setting, row, int(chosen))


@subroutine
def _scatter(mechanism: Mechanism, task: Task) -> Particles:
    size = len(task.starts)
    particles = Particles(
        np.empty((size, mechanism.width)), np.empty(size), np.empty(size, np.int64),
        np.empty(size), np.empty(size), np.empty(size, np.uint32), np.empty(size, np.uint32),
        np.empty(1, np.uint64),
    )  # fmt: skip
    particles.counter[0] = task.seed
    for p in range(size):
        place(mechanism, particles.rows[p], task.starts[p])
        particles.weights[p], particles.origins[p] = 1.0 / size, p
    return particles


@hot
def _change_rates(
    mechanism: Mechanism, setting: Setting, particles: Particles, rates: np.ndarray
) -> None:
    set_rates(mechanism, setting, rates)
    for p in range(len(particles.rows)):
        refresh(mechanism, setting, particles.rows[p])


@hot
def _record(
    mechanism: Mechanism,
    particles: Particles,
    counts: np.ndarray,
    weights: np.ndarray,
    origins: np.ndarray,
) -> None:
    for p in range(len(counts)):
        for i in range(counts.shape[1]):
            counts[p, i] = particles.rows[p, mechanism.first_count + i]
        weights[p], origins[p] = particles.weights[p], particles.origins[p]
        particles.origins[p] = p


@subroutine
def _with_room(entries: np.ndarray, used: int, more: int) -> np.ndarray:
    if used + more <= len(entries):
        return entries
    larger = np.empty((4 * len(entries), entries.shape[1]))
    for i in range(used):
        for column in range(entries.shape[1]):
            larger[i, column] = entries[i, column]
    return larger
