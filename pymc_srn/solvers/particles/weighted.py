"""Weighted particles, and what is done to all of them at once."""

import numpy as np

from pymc_srn.compiled.jit import subroutine
from pymc_srn.compiled.random import uniform
from pymc_srn.compiled.spans import Floats, Ints, at
from pymc_srn.compiled.structs import Struct
from pymc_srn.simulation.firing import Mechanism, Setting, fire


class Particles(Struct):
    """Weighted realisations of a mechanism."""

    rows: Floats  # (particle, slot)
    weights: Floats  # (particle) they sum to 1
    origins: Ints  # (particle) each one's ancestor at the last output time
    gains: Floats  # (particle) what `reweigh` multiplies the weights by
    clocks: Floats  # (particle) scratch
    queue: Ints  # (particle) the particles that `fire_queue` moves
    chosen: Ints  # (particle) and the reaction that each of those fires
    seed: Ints  # (1) the counter of the random generator
    size: int
    width: int


def new_particles(weights: np.ndarray, width: int, seed: int) -> Particles:
    """Allocate particles, which are yet to be placed."""
    gains, clocks = np.zeros((2, size := len(weights)))
    queue, chosen = np.empty((2, size), dtype=np.int64)
    rows = np.zeros((size, width))
    origins, counter = np.arange(size), np.array([seed])
    return Particles(rows, weights, origins, gains, clocks, queue, chosen, counter, size, width)


@subroutine
def fire_queue(
    mechanism: Mechanism, setting: Setting, particles: Particles, first: int, last: int
) -> None:
    """Fire the chosen reaction in each particle of a part of the queue."""
    for k in range(first, last):
        row = at(particles.rows, particles.queue[k] * particles.width)
        fire(mechanism, setting, row, particles.chosen[k])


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

    It works in place: only a particle's second and later copies are written, gains and all.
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
            particles.gains[free[vacant]] = particles.gains[p]
    return float(size)
