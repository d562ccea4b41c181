"""What the particle filter does to all its particles at once: move, weigh and resample them."""

import math
from typing import NamedTuple

import numpy as np

from pymc_srn.kernels.mechanism import Mechanism, Setting, choose, fire, hot
from pymc_srn.kernels.random import exponential, uniform

_BATCH = 64  # particles that move together, and so stay in the nearest cache


class Particles(NamedTuple):
    """Weighted realisations of a mechanism."""

    rows: np.ndarray  # (particle, slot)
    weights: np.ndarray  # (particle) they sum to 1
    origins: np.ndarray  # (particle) each one's ancestor at the last output time
    gains: np.ndarray  # (particle) scratch: what `reweigh` multiplies the weights by
    clocks: np.ndarray  # (particle) scratch
    queue: np.ndarray  # uint32 (particle) scratch
    chosen: np.ndarray  # uint32 (particle) scratch
    counter: np.ndarray  # uint64 (1) the state of the random generator


@hot
def advance(
    mechanism: Mechanism, setting: Setting, particles: Particles, duration: float, most: float
) -> tuple[float, float]:
    """Simulate the hidden reactions, and leave in ``gains`` each chance of seeing no jump.

    Return the log of a factor common to those chances, NaN after a bad propensity, and the number
    of reactions fired, which is infinite if one particle needed over ``most``.

    The particles take turns, one stage of one reaction at a time: their work then overlaps in the
    processor, and no branch depends on chance.
    """
    rows, queue, chosen = particles.rows, particles.queue, particles.chosen
    exposure, clocks, counter = particles.gains, particles.clocks, particles.counter[0]
    total_slot, hazard_slot = np.uint64(mechanism.total), np.uint64(mechanism.hazard)
    fired = 0
    for first in range(0, len(rows), _BATCH):
        waiting, turns = min(_BATCH, len(rows) - first), 0
        for i in range(waiting):
            queue[i], clocks[first + i], exposure[first + i] = first + i, 0.0, 0.0
        while waiting:
            moving = np.uint64(0)
            for i in range(waiting):
                p = queue[np.uint64(i)]
                total, hazard = rows[p, total_slot], rows[p, hazard_slot]
                if not total + hazard < np.inf:
                    return np.nan, 0.0
                wait, counter = exponential(counter)
                time = min(clocks[p] + wait / (total + 1e-300), duration)
                exposure[p] += hazard * (time - clocks[p])
                clocks[p], queue[moving] = time, p
                moving += np.uint64(time < duration)
            waiting = np.int64(moving)
            for k in range(moving):
                chosen[k], counter = choose(mechanism, rows[queue[k]], counter)
            for k in range(moving):
                fire(mechanism, setting, rows[queue[k]], np.uint64(chosen[k]))
            fired, turns = fired + waiting, turns + 1
            if turns > most:
                return 0.0, np.inf
    particles.counter[0] = counter
    least = np.inf
    for p in range(len(rows)):
        least = min(least, exposure[p])
    for p in range(len(rows)):
        exposure[p] = math.exp(least - exposure[p])
    return -least, float(fired)


@hot
def reweigh(particles: Particles) -> tuple[float, float]:
    """Multiply the weights by the gains and normalise; return their sum and effective number.

    The effective number is 0 if any weight is, since such a particle must not move again.
    """
    weights, total, squares, dead = particles.weights, 0.0, 0.0, 0
    for p in range(len(weights)):
        weights[p] *= particles.gains[p]
        total += weights[p]
    if total == 0.0:
        return 0.0, 0.0
    for p in range(len(weights)):
        weights[p] /= total
        squares += weights[p] * weights[p]
        dead += weights[p] == 0.0
    return total, 0.0 if dead else 1.0 / squares


@hot
def resample(particles: Particles) -> None:
    """Resample systematically, in place: only a particle's second and later copies are written."""
    rows, weights, copies = particles.rows, particles.weights, particles.chosen
    size, free, heaviest = len(weights), particles.queue, 0
    position, particles.counter[0] = uniform(particles.counter[0])
    drawn, vacant = 0, 0
    for p in range(size):
        position += weights[p] * size
        reached = min(int(position), size)
        copies[p], free[vacant] = reached - drawn, p
        vacant += reached == drawn
        drawn = reached
        if weights[p] > weights[heaviest]:
            heaviest = p
    copies[heaviest] += size - drawn  # rounding can leave the last draw unmade
    for p in range(size):
        weights[p] = 1.0 / size
        for _ in range(1, copies[p]):
            vacant -= 1
            source, target = rows[p], rows[free[vacant]]
            for slot in range(len(source)):
                target[slot] = source[slot]
            particles.origins[free[vacant]] = particles.origins[p]
