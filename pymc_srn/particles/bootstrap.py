"""The proposal that simulates the hidden reactions without regard to the data."""

import math

import numpy as np

from pymc_srn.compiled.interrupts import interrupted
from pymc_srn.compiled.jit import heapless_kernel, subroutine
from pymc_srn.compiled.random import exponential
from pymc_srn.compiled.spans import at
from pymc_srn.particles.loop import Filter, Progress, filter_cell
from pymc_srn.particles.weighted import fire_queue
from pymc_srn.simulation.firing import choose

_BATCH = 64  # particles that move together, and so stay in the nearest cache
_POLL = 10**6  # reactions between looks for an interrupt


@heapless_kernel
def bootstrap_filter(job: Filter) -> tuple[int, int]:
    """Filter one cell with this proposal."""
    return filter_cell(job, propose)


@subroutine
def propose(job: Filter, progress: Progress, duration: float) -> tuple[float, float]:
    """Move the particles as `filter_cell` asks; each one's gain is its chance of seeing no jump.

    They take turns, one stage of one reaction at a time: their work then overlaps in the processor,
    and no branch depends on chance.
    """
    mechanism, setting, particles = job.mechanism, job.setting, job.particles
    most = job.task.budget - progress.spent + 64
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
