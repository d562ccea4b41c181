"""The particle filter for exactly observed jumps (Rathinam and Yu, 2021), and for readings.

It is a loop over propose, weigh and resample. A proposal moves the particles between updates. At a
jump each is weighted by the sum of the propensities that explain it, and at a reading by its
density. The product of the mean weights estimates the likelihood without bias.

A guide approximates the chance of the data still to come. Particles are then resampled by their
weights times that chance, which is divided out again: the weights always stand for the filter.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_srn.compiled.interrupts import INTERRUPTED, POLL_WORK, interrupted
from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.memo import entry, forget
from pymc_srn.compiled.random import uniform
from pymc_srn.compiled.spans import Floats, Floats2, Ints, Span, at
from pymc_srn.compiled.structs import EMPTY, Struct, on_stack
from pymc_srn.compiled.vectors import add_up
from pymc_srn.problem.laws.readings import Noise, find_arguments, log_density
from pymc_srn.problem.requests import BAD_PROPENSITY, FINE, PARTICLES_DIED, TOO_COSTLY
from pymc_srn.simulation.firing import Mechanism, Setting, place, reset, set_rates
from pymc_srn.simulation.leaps import Mover
from pymc_srn.simulation.tilts import log_height
from pymc_srn.solvers.particles.batches import help_out, move_all, orders_at
from pymc_srn.solvers.particles.summaries import Summaries, summarise
from pymc_srn.solvers.particles.weighted import Particles, fire_queue, resample, reweigh

FULL = -1  # as an outcome
_RESAMPLE_BELOW = 0.5  # of the particles, as an effective number
_DOUBT = 0.05  # the share of a resampling that ignores the guide, whose tails may be too light
_FASTER = 3.0  # than so far, is the most that is expected of the time ahead: a pulse soon ends
DEEPEST = 30.0  # the most by which a guide's log may fall below the best particle's


class Observer(Struct):
    """How a mechanism meets the data."""

    # (kind, 2) the first law that explains each kind of jump, and how many do. With none, another
    # block explains the jump, and that law only changes the observed counts.
    explaining: Ints
    maps: Ints  # (map, 2, species) the doses and resets, which are the kinds after those
    noise: Noise  # whose arguments read a row


class Task(Struct):
    """One cell's segments, as in `Timeline`, and the point at which to filter them."""

    duration: Floats
    epoch: Ints
    jump: Ints
    reading: Ints
    output: Ints
    rates: Floats  # (epoch, parameter)
    noise_table: Floats2  # (reading, input) for `Observer.noise`
    scratch: Floats  # for the interpreter
    true: Floats  # scratch for the arguments of a reading
    densities: Floats  # scratch: a memo of one reading's log density, by its true value
    starts: Ints  # (particle, species)
    length: float  # of the whole record
    budget: float  # reactions for each particle
    patience: float  # after this many, stop as soon as the pace shows that the budget will not do


class Guide(Struct):
    """The segments cut into stretches, as `pymc_srn.simulation.tilts` lays them out."""

    stretches: Floats
    first: Ints  # (segment + 1) its first stretch
    width: int
    species: int  # the block's, or 0 if there is no guide
    start: np.ndarray = EMPTY  # a stretch of no length, before any reading at the start
    loglik: float = math.nan  # by the moments that it was built from, if they had the same rates


class Results(Struct):
    """Where to write what the filter finds."""

    terms: Floats  # (segment, 2) the log probability of no jump, the log density of the update
    spent: Floats  # (1) the work for each particle, counted in reactions
    counts: Floats  # (output, particle, species)
    weights: Floats  # (output, particle)
    origins: Ints  # (output, particle) the ancestor at the output before


class Filter(Struct):
    """All that the kernel reads and writes."""

    mechanism: Mechanism
    setting: Setting
    observer: Observer
    task: Task
    particles: Particles
    results: Results
    summaries: Summaries
    guide: Guide
    orders: int  # their address
    mover: Mover  # which, with the setting's scratch, is each thread's own


class Progress(Struct):
    """Where the filter has got to."""

    mutable = True
    segment: int
    left: float  # of the segment's duration
    ahead: float  # of the record's
    step: float  # the time for which to propose next
    effective: float  # the effective number of particles
    spent: float  # reactions for each particle
    snapshots: int
    changed: int  # since the last snapshot
    unpolled: float  # the work since the last look for an interrupt


_new_progress = on_stack(Progress)


@inlined
def filter_cell(job: Filter, move: Callable, is_helper: bool) -> tuple[int, int]:
    """Return the outcome and the segment reached. `FULL` asks for more room for the summaries.

    The proposal is ``move``, as in `move_all`. A helper only moves particles for another thread.
    """
    if is_helper:
        help_out(job, move)
        return FINE, 0
    mechanism, task, particles, progress = job.mechanism, job.task, job.particles, _new_progress()
    for p in range(particles.size):
        row = at(particles.rows, p * particles.width)
        place(mechanism, row, at(task.starts, p * mechanism.species))
    progress.ahead, progress.effective, outputs = task.length, particles.size, 0
    for s in range(len(task.jump)):
        if s == 0 or task.epoch[s] != task.epoch[s - 1]:
            set_rates(
                mechanism, job.setting, at(task.rates, task.epoch[s] * len(job.setting.rates))
            )
            _refresh(job)
            progress.step, progress.changed = 0.0, True
        progress.segment, progress.left = s, task.duration[s]
        if outcome := _cross(job, progress, move) or _update(job, progress):
            return outcome, s
        if task.output[s] >= 0:
            _record(mechanism, particles, job.results, outputs)
            outputs += 1
    return FINE, len(task.jump)


@subroutine
def _refresh(job: Filter) -> None:
    """Work out every particle's laws afresh."""
    particles = job.particles
    for p in range(particles.size):
        particles.queue[p], particles.chosen[p] = p, job.mechanism.laws
    fire_queue(job.mechanism, job.setting, particles, 0, particles.size)


@inlined
def _cross(job: Filter, progress: Progress, move: Callable) -> int:
    """Cross the time before an update, in steps short enough that none ruins the weights."""
    task, particles, size, end = job.task, job.particles, job.particles.size, 0
    guide, orders, is_leaping = job.guide, orders_at(job.orders), job.mover.leap > 0.0
    stretch = guide.first[progress.segment] if guide.species else 0
    while True:
        progress.unpolled += size * (50.0 + particles.width)
        if progress.unpolled > POLL_WORK:
            if interrupted():
                return INTERRUPTED
            progress.unpolled = 0.0
        left, spent = progress.left, progress.spent
        if guide.species:
            if left > 0.0:
                job.results.terms[2 * progress.segment] += _look_ahead(job, stretch)
        elif progress.effective < (_RESAMPLE_BELOW * size if left > 0.0 else 0.5):
            progress.effective = resample(particles)
        activity, hazard = _activity(job.mechanism, particles)
        if not activity + hazard < np.inf:
            return BAD_PROPENSITY
        if job.summaries.factors and (end == 0 or left == 0.0) and not _snap(job, progress, end):
            return FULL
        if left == 0.0:
            return FINE
        pace = min(activity, _FASTER * spent / max(task.length - progress.ahead, 1e-300))
        is_hopeless = spent > task.patience and pace * progress.ahead > task.budget
        if spent > task.budget or (is_hopeless and not is_leaping):
            return TOO_COSTLY

        # They must move between resamplings, and a leap has much to gain from a long step.
        step = max(progress.step, 0.5 / ((hazard if is_leaping else activity) + 1e-300))
        length = left if left < 1.5 * step else step
        if guide.species:
            orders.stretch, stretch = stretch, stretch + 1
            is_last = stretch == guide.first[progress.segment + 1]
            length = left if is_last else min(guide.stretches[orders.stretch * guide.width], left)
        orders.duration, orders.most = length, task.budget - spent + 64
        shift, fired = move_all(job, particles, orders, move)
        if fired == np.inf and interrupted():
            return INTERRUPTED
        if not fired < np.inf:
            return TOO_COSTLY if fired == np.inf else BAD_PROPENSITY
        total, after = reweigh(particles)
        job.results.terms[2 * progress.segment] += shift + math.log(total)
        progress.left, progress.ahead = left - length, progress.ahead - length
        progress.step = _next_step(step, length, progress.effective, after)
        progress.spent, progress.effective = spent + 0.1 + fired / size, after
        progress.unpolled, progress.changed, end = progress.unpolled + 50.0 * fired, True, 1
        job.results.spent[0] = progress.spent


@subroutine
def _look_ahead(job: Filter, stretch: int) -> float:
    """Resample by the guide if need be, and return the log of the weights' new sum."""
    particles, guide, own = (
        job.particles,
        job.guide,
        at(job.guide.stretches, stretch * job.guide.width),
    )
    weights, gains, best, total, squares, dead = (
        particles.weights,
        particles.gains,
        -1e300,
        0.0,
        0.0,
        0,
    )
    for p in range(particles.size):
        counts = at(particles.rows, p * particles.width + job.mechanism.laws)
        gains[p] = log_height(own, guide.species, counts, job.mover.by_slot)
        best, dead = max(best, gains[p]) if weights[p] > 0.0 else best, dead + (weights[p] == 0.0)
    mean = 0.0
    for p in range(particles.size):
        gains[p] = math.exp(min(max(gains[p] - best, -DEEPEST), 0.0))
        mean += weights[p] * gains[p]
    for p in range(particles.size):
        gains[p] += _DOUBT * mean
        total, squares = total + weights[p] * gains[p], squares + (weights[p] * gains[p]) ** 2
    if total * total >= _RESAMPLE_BELOW * particles.size * squares and not dead:
        return 0.0
    total = reweigh(particles)[0]
    resample(particles)
    for p in range(particles.size):
        gains[p] = 1.0 / gains[p]
    return math.log(total * reweigh(particles)[0])


@inlined
def _snap(job: Filter, progress: Progress, end: int) -> bool:
    """Summarise the particles at the start or the end of a segment, if there is room."""
    summaries, first = job.summaries, 2 * progress.segment
    if progress.changed:
        if summaries.offsets[progress.snapshots] > len(summaries.entries) - job.particles.size:
            return False
        summarise(job.mechanism, job.setting, job.particles, summaries, progress.snapshots)
        progress.snapshots, progress.changed = progress.snapshots + 1, False
    summaries.snapshots[first + end] = summaries.snapshots[first + 1] = progress.snapshots - 1
    return True


@inlined
def _update(job: Filter, progress: Progress) -> int:
    """Weigh the particles by a segment's jump or readings, and let them make the jump."""
    particles, kind = job.particles, job.task.jump[progress.segment]
    which = kind - np.int64(len(job.observer.explaining) // 2)
    if which >= 0:
        for p in range(particles.size):
            reset(job.mechanism, at(particles.rows, p * particles.width), job.observer.maps, which)
        _refresh(job)
        progress.changed = True
        return FINE
    progress.changed, shift = _weigh(job, progress.segment)
    if progress.changed:
        total, progress.effective = reweigh(particles)
        if not 0.0 < total < np.inf:
            return PARTICLES_DIED if total == 0.0 else BAD_PROPENSITY
        job.results.terms[2 * progress.segment + 1] = shift + math.log(total)
    if kind >= 0:
        # Resampling first lets the copies of a particle choose different explanations.
        if progress.effective < _RESAMPLE_BELOW * particles.size and not job.guide.species:
            progress.effective = resample(particles)
        _explain(at(job.observer.explaining, 2 * kind), particles, job.mechanism.laws)
        fire_queue(job.mechanism, job.setting, particles, 0, particles.size)
        progress.changed = True
    return FINE


@subroutine
def _activity(mechanism: Mechanism, particles: Particles) -> tuple[float, float]:
    """Return the mean rates of the hidden and the observed reactions, finite unless one is bad."""
    total, hazard = 0.0, 0.0
    for p in range(particles.size):
        row = at(particles.rows, p * particles.width)
        total, hazard = total + row[mechanism.total], hazard + row[mechanism.hazard]
    return total / particles.size, hazard / particles.size


@subroutine
def _next_step(step: float, length: float, before: float, after: float) -> float:
    """Aim at steps that cost a quarter of the effective number; that loss grows as their square."""
    loss = math.log(before / max(after, 1.0))
    scale = min(max(math.sqrt(0.3 / max(loss, 1e-9)), 0.25), 2.0)
    return length * scale if scale < 1.0 else max(step, length * scale)


@subroutine
def _weigh(job: Filter, s: int) -> tuple[bool, float]:
    """Set the gains to the density of a segment's update, if it has one.

    Return whether it has, and the log of a factor common to the gains.
    """
    observer, task, particles = job.observer, job.task, job.particles
    gains, kind, columns = particles.gains, task.jump[s], len(observer.noise.program)
    if kind >= 0:
        first, count = observer.explaining[2 * kind], observer.explaining[2 * kind + 1]
        for p in range(particles.size):
            gains[p] = add_up(at(particles.rows, p * particles.width + first), count)
        return count > 0, 0.0
    is_read, shift, table, scratch = False, 0.0, task.noise_table, job.task.scratch
    for m in range(columns):
        reading = task.reading[s * columns + m]
        if reading < 0:
            continue
        shift, has_others = -1e300, observer.noise.first[m + 1] > observer.noise.first[m] + 1
        forget(task.densities)
        for p in range(particles.size):
            row = at(particles.rows, p * particles.width)
            find_arguments(observer.noise, m, row, task.true, scratch)
            known = entry(task.densities, task.true[0])
            if has_others or known[0] != task.true[0]:
                known[0] = task.true[0]
                known[1] = log_density(observer.noise, m, reading, table, task.true, scratch)
            gains[p] = gains[p] + known[1] if is_read else known[1]
            shift = max(shift, gains[p])
        is_read = True
    for p in range(particles.size * is_read):
        gains[p] = math.exp(gains[p] - shift)
    return is_read, shift


@subroutine
def _explain(laws: Span, particles: Particles, nothing: int) -> None:
    """Queue for each particle a reaction that explains a jump, in proportion to its propensity."""
    for p in range(particles.size):
        particles.queue[p], particles.chosen[p] = p, laws[0] if particles.weights[p] else nothing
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
