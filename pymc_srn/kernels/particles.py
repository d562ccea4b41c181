"""The particle filter for exactly observed jumps (Rathinam and Yu, 2021), and for readings.

Particles simulate the hidden reactions. Each is weighted by exp(-integral of the observed
reactions' propensities) between jumps, and at a jump by the sum of the propensities that explain
it. The product of the mean weights estimates the likelihood without bias.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_srn.kernels.bare import bare, bare_kernel
from pymc_srn.kernels.interrupts import INTERRUPTED, POLL_WORK, interrupted
from pymc_srn.kernels.jit import subroutine
from pymc_srn.kernels.laws import Programs, evaluate
from pymc_srn.kernels.mechanism import Mechanism, Setting, place, set_rates
from pymc_srn.kernels.memory import Floats, Floats2, Floats3, Ints, Ints2, Pointer, at, unpacker
from pymc_srn.kernels.random import uniform
from pymc_srn.kernels.structures import BAD_PROPENSITY, FINE, PARTICLES_DIED, TOO_COSTLY
from pymc_srn.kernels.summaries import Summaries, summarise
from pymc_srn.kernels.swarm import Particles, advance, fire_queue, resample, reweigh
from pymc_srn.kernels.vectors import add_up

FULL = -1  # as an outcome
_RESAMPLE_BELOW = 0.5  # of the particles, as an effective number


class Observer(NamedTuple):
    """How a mechanism meets the data."""

    # (kind, 2) the first law that explains each kind of jump, and how many do. With none, another
    # block explains the jump, and that law only changes the observed counts.
    explaining: Ints2
    slots: Ints  # (measured) where the species that are read are in a row
    noisy: Ints  # (measured) its program in `noise`, or -1 if it is read exactly
    noise: Programs
    measured: int


class Task(NamedTuple):
    """One cell's segments, as in `Timeline`, and the point at which to filter them."""

    duration: Floats
    epoch: Ints
    jump: Ints
    reading: Ints2
    output: Ints
    rates: Floats2  # (epoch, parameter)
    log_weights: Floats2  # (reading, input) for `Observer.noise`
    inputs: int
    values: Floats  # the interpreter's scratch
    starts: Ints2  # (particle, species)
    length: float  # of the whole record
    budget: float  # reactions for each particle
    patience: float  # after this many, stop as soon as the pace shows that the budget will not do


class Results(NamedTuple):
    """Where to write what the filter finds."""

    terms: Floats2  # (segment, 2) the log probability of no jump, the log density of the update
    counts: Floats3  # (output, particle, species)
    weights: Floats2  # (output, particle)
    origins: Ints2  # (output, particle) the ancestor at the output before


class Filter(NamedTuple):
    """All that the kernel reads and writes."""

    mechanism: Mechanism
    setting: Setting
    observer: Observer
    task: Task
    particles: Particles
    results: Results
    summaries: Summaries


_unpack = unpacker(Filter)


@bare_kernel
def run_filter(address: int) -> tuple[int, int]:
    """Filter one cell.

    Return the outcome and the segment reached. `FULL` asks for more room for the summaries.
    """
    job = _unpack(address)
    mechanism, setting, observer = bare(job.mechanism), bare(job.setting), bare(job.observer)
    task, particles, results = bare(job.task), bare(job.particles), bare(job.results)
    summaries, size = bare(job.summaries), particles.size
    room, segments = len(job.summaries.entries) - size, len(job.task.jump)
    for p in range(size):
        row = at(particles.rows, p * particles.width)
        place(mechanism, row, at(task.starts, p * mechanism.species))
    step, effective, spent, ahead = 0.0, float(size), 0.0, task.length
    snapshots, outputs, changed, unpolled = 0, 0, True, 0.0
    for s in range(segments):
        if s == 0 or task.epoch[s] != task.epoch[s - 1]:
            set_rates(mechanism, setting, at(task.rates, task.epoch[s] * setting.parameters))
            for p in range(size):
                particles.queue[p], particles.chosen[p] = p, mechanism.laws
            fire_queue(mechanism, setting, particles, size)
            step, changed = 0.0, True

        # The quiet stretch, in steps short enough that none ruins the weights.
        left, end = task.duration[s], 0
        while True:
            unpolled += size * (50.0 + particles.width)
            if unpolled > POLL_WORK:
                if interrupted():
                    return INTERRUPTED, s
                unpolled = 0.0
            if effective < (_RESAMPLE_BELOW * size if left > 0.0 else 0.5):
                effective = resample(particles)
            activity = _activity(mechanism, particles)
            if not activity < np.inf:
                return BAD_PROPENSITY, s
            if summaries.factors and (end == 0 or left == 0.0):
                if changed:
                    if summaries.offsets[snapshots] > room:
                        return FULL, s
                    summarise(mechanism, setting, particles, summaries, snapshots)
                    snapshots, changed = snapshots + 1, False
                summaries.snapshots[2 * s + end] = summaries.snapshots[2 * s + 1] = snapshots - 1
            if left == 0.0:
                break
            if spent > task.budget or (spent > task.patience and activity * ahead > task.budget):
                return TOO_COSTLY, s
            step = max(step, 0.5 / (activity + 1e-300))  # particles must move between resamplings
            length = left if left < 1.5 * step else step
            shift, fired = advance(mechanism, setting, particles, length, task.budget - spent + 64)
            unpolled += 50.0 * fired
            if fired == np.inf and interrupted():
                return INTERRUPTED, s
            if not shift + fired < np.inf:
                return TOO_COSTLY if fired == np.inf else BAD_PROPENSITY, s
            total, after = reweigh(particles)
            results.terms[2 * s] += shift + math.log(total)
            left, ahead, spent = left - length, ahead - length, spent + 0.1 + fired / size
            step, effective = _next_step(step, length, effective, after), after
            end, changed = 1, True

        kind = task.jump[s]
        changed, shift = _weigh(observer, task, particles, s)
        if changed:
            total, effective = reweigh(particles)
            if not 0.0 < total < np.inf:
                return PARTICLES_DIED if total == 0.0 else BAD_PROPENSITY, s
            results.terms[2 * s + 1] = shift + math.log(total)
        if kind >= 0:
            # Resampling first lets the copies of a particle choose different explanations.
            if effective < _RESAMPLE_BELOW * size:
                effective = resample(particles)
            _explain(at(observer.explaining, 2 * kind), particles)
            fire_queue(mechanism, setting, particles, size)
            changed = True
        if task.output[s] >= 0:
            _record(mechanism, particles, results, outputs)
            outputs += 1
    return FINE, segments


@subroutine
def _activity(mechanism: Mechanism, particles: Particles) -> float:
    """Return the mean rate of the hidden reactions, or NaN or infinity after a bad propensity."""
    total = 0.0
    for p in range(particles.size):
        row = at(particles.rows, p * particles.width)
        total += row[mechanism.total] + 0.0 * row[mechanism.hazard]
    return total / particles.size


@subroutine
def _next_step(step: float, length: float, before: float, after: float) -> float:
    """Aim at steps that cost a quarter of the effective number; that loss grows as their square."""
    loss = math.log(before / max(after, 1.0))
    scale = min(max(math.sqrt(0.3 / max(loss, 1e-9)), 0.25), 2.0)
    return length * scale if scale < 1.0 else max(step, length * scale)


@subroutine
def _weigh(observer: Observer, task: Task, particles: Particles, s: int) -> tuple[bool, float]:
    """Set the gains to the density of a segment's update, if it has one.

    Return whether it has, and the log of a factor common to the gains.
    """
    gains, kind = particles.gains, task.jump[s]
    if kind >= 0:
        first, count = observer.explaining[2 * kind], observer.explaining[2 * kind + 1]
        for p in range(particles.size):
            gains[p] = add_up(at(particles.rows, p * particles.width + first), count)
        return count > 0, 0.0
    is_read, shift = False, 0.0
    for m in range(observer.measured):
        reading = task.reading[s * observer.measured + m]
        if reading < 0:
            continue
        shift = -1e300
        for p in range(particles.size):
            count = at(particles.rows, p * particles.width + observer.slots[m])
            if observer.noisy[m] < 0:
                gain = 0.0 if count[0] == reading else -np.inf
            else:
                inputs = at(task.log_weights, reading * task.inputs)
                gain = evaluate(observer.noise, observer.noisy[m], inputs, count, task.values)
                gain = gain if gain < np.inf else -np.inf
            gains[p] = gains[p] + gain if is_read else gain
            shift = max(shift, gains[p])
        is_read = True
    for p in range(particles.size * is_read):
        gains[p] = math.exp(gains[p] - shift)
    return is_read, shift


@subroutine
def _explain(laws: Pointer, particles: Particles) -> None:
    """Queue for each particle a reaction that explains a jump, in proportion to its propensity."""
    for p in range(particles.size):
        particles.queue[p], particles.chosen[p] = p, laws[0]
        if laws[1] > 1:
            propensities = at(particles.rows, p * particles.width + laws[0])
            u, particles.seed[0] = uniform(np.uint64(particles.seed[0]))
            u *= add_up(propensities, laws[1])
            for j in range(laws[1]):
                if u >= 0.0 and propensities[j] > 0.0:
                    particles.chosen[p], u = laws[0] + j, u - propensities[j]


@subroutine
def _record(mechanism: Mechanism, particles: Particles, results: Results, output: int) -> None:
    for p in range(particles.size):
        k, counts = output * particles.size + p, at(particles.rows, p * particles.width)
        for i in range(mechanism.species):
            results.counts[k * mechanism.species + i] = counts[mechanism.laws + i]
        results.weights[k], results.origins[k] = particles.weights[p], particles.origins[p]
        particles.origins[p] = p
