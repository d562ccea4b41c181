"""What the particle filter does to all its particles at once: move, weigh and resample them."""

import math
from typing import NamedTuple

import numpy as np

from pymc_srn.kernels.interrupts import interrupted
from pymc_srn.kernels.jit import subroutine
from pymc_srn.kernels.mechanism import Mechanism, Setting, choose, fire
from pymc_srn.kernels.memory import Floats, Floats2, Ints, at
from pymc_srn.kernels.random import exponential, uniform

_BATCH = 64  # particles that move together, and so stay in the nearest cache
_POLL = 10**6  # reactions between looks for an interrupt


class Particles(NamedTuple):
    """Weighted realisations of a mechanism. The functions here take them `bare`."""

    rows: Floats2  # (particle, slot)
    weights: Floats  # (particle) they sum to 1
    origins: Ints  # (particle) each one's ancestor at the last output time
    gains: Floats  # (particle) what `reweigh` multiplies the weights by
    clocks: Floats  # (particle) scratch
    queue: Ints  # (particle) the particles that `fire_queue` moves
    chosen: Ints  # (particle) and the reaction that each of those fires
    seed: Ints  # (1) the counter of the random generator
    size: int
    width: int


def new_particles(size: int, width: int, seed: int) -> Particles:
    """Allocate particles of equal weight, which are yet to be placed."""
    gains, clocks = np.empty((2, size))
    queue, chosen = np.empty((2, size), dtype=np.int64)
    rows, weights = np.zeros((size, width)), np.full(size, 1.0 / size)
    origins, counter = np.arange(size), np.array([seed])
    return Particles(rows, weights, origins, gains, clocks, queue, chosen, counter, size, width)


@subroutine
def fire_queue(mechanism: Mechanism, setting: Setting, particles: Particles, count: int) -> None:
    """Fire the chosen reaction in each of the first ``count`` particles of the queue."""
    for k in range(count):
        row = at(particles.rows, particles.queue[k] * particles.width)
        fire(mechanism, setting, row, particles.chosen[k])


@subroutine
def advance(
    mechanism: Mechanism, setting: Setting, particles: Particles, duration: float, most: float
) -> tuple[float, float]:
    """Simulate the hidden reactions, and leave in ``gains`` each chance of seeing no jump.

    Return the log of a factor common to those chances, NaN after a bad propensity, and the number
    of reactions fired, which is infinite after an interrupt, or if one needed over ``most``.

    The particles take turns, one stage of one reaction at a time: their work then overlaps in the
    processor, and no branch depends on chance.
    """
    queue, exposure, clocks = particles.queue, particles.gains, particles.clocks
    counter, fired, least, poll = np.uint64(particles.seed[0]), 0, np.inf, _POLL
    for first in range(0, particles.size, _BATCH):
        last, turns = min(first + _BATCH, particles.size), 0
        for p in range(first, last):
            queue[p - first], clocks[p], exposure[p] = p, 0.0, 0.0
        waiting = last - first
        while waiting:
            moving = 0
            for k in range(waiting):
                p = queue[k]
                row = at(particles.rows, p * particles.width)
                total, hazard, before = row[mechanism.total], row[mechanism.hazard], clocks[p]
                if not total + hazard < np.inf:
                    return np.nan, 0.0
                wait, counter = exponential(counter)
                time = min(before + wait / (total + 1e-300), duration)
                exposure[p] += hazard * (time - before)
                clocks[p], queue[moving] = time, p
                moving += time < duration
            for k in range(moving):
                row = at(particles.rows, queue[k] * particles.width)
                particles.chosen[k], counter = choose(mechanism, row, counter)
            fire_queue(mechanism, setting, particles, moving)
            waiting, fired, turns = moving, fired + moving, turns + 1
            if turns > most or fired > poll:
                if turns > most or interrupted():
                    return 0.0, np.inf
                poll = fired + _POLL
        for p in range(first, last):
            least = min(least, exposure[p])
    particles.seed[0] = counter
    for p in range(particles.size):
        exposure[p] = math.exp(least - exposure[p])
    return -least, float(fired)


@subroutine
def reweigh(particles: Particles) -> tuple[float, float]:
    """Multiply the weights by the gains and normalise; return their sum and effective number.

    The effective number is 0 if any weight is, since such a particle must not move again.
    """
    weights, total, squares, dead = particles.weights, 0.0, 0.0, 0
    for p in range(particles.size):
        total += weights[p] * particles.gains[p]
    for p in range(particles.size):
        weight = weights[p] = weights[p] * particles.gains[p] / total
        squares, dead = squares + weight * weight, dead + (weight == 0.0)
    return total, 0.0 if dead else 1.0 / squares


@subroutine
def resample(particles: Particles) -> float:
    """Resample systematically, and return the new effective number.

    It works in place: only a particle's second and later copies are written.
    """
    weights, copies, free = particles.weights, particles.chosen, particles.queue
    position, particles.seed[0] = uniform(np.uint64(particles.seed[0]))
    size, drawn, vacant, alive = particles.size, 0, 0, 0
    for p in range(size):
        position += weights[p] * size
        reached = min(int(position), size)
        copies[p], free[vacant] = reached - drawn, p
        vacant, alive = vacant + (reached == drawn), alive if reached == drawn else p
        drawn, weights[p] = reached, 1.0 / size
    copies[alive] += size - drawn  # rounding can leave the last draw unmade
    for p in range(size):
        while copies[p] > 1:
            copies[p], vacant = copies[p] - 1, vacant - 1
            source = at(particles.rows, p * particles.width)
            target = at(particles.rows, free[vacant] * particles.width)
            for slot in range(particles.width):
                target[slot] = source[slot]
            particles.origins[free[vacant]] = particles.origins[p]
    return float(size)
