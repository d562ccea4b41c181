"""The proposal that simulates the hidden reactions without regard to the data."""

import numpy as np

from pymc_srn.compiled.interrupts import interrupted
from pymc_srn.compiled.jit import heapless_kernel, subroutine
from pymc_srn.compiled.random import exponential
from pymc_srn.compiled.spans import at
from pymc_srn.simulation.firing import POLL, choose
from pymc_srn.solvers.particles.batches import orders_at
from pymc_srn.solvers.particles.loop import Filter, filter_cell
from pymc_srn.solvers.particles.weighted import fire_queue


@heapless_kernel
def bootstrap_filter(job: Filter, is_helper: bool) -> tuple[int, int]:
    """Filter one cell with this proposal."""
    return filter_cell(job, move, is_helper)


@subroutine
def move(job: Filter, first: int, last: int, counter: np.uint64) -> float:
    """Move a batch as `move_all` asks; each particle's gain is its chance of seeing no jump.

    They take turns, one stage of one reaction at a time: their work then overlaps in the processor,
    and no branch depends on chance.
    """
    mechanism, setting, particles = job.mechanism, job.setting, job.particles
    queue, gains, clocks = particles.queue, particles.gains, particles.clocks
    orders = orders_at(job.orders)
    duration, most, waiting = orders.duration, orders.most, last
    fired, turns, poll = 0, 0, job.mover.polled - job.mover.fired + POLL
    for p in range(first, last):
        queue[p], clocks[p], gains[p] = p, 0.0, 0.0
    while waiting > first:
        moving = first
        for k in range(first, waiting):
            p = queue[k]
            row = at(particles.rows, p * particles.width)
            total, hazard, before = row[mechanism.total], row[mechanism.hazard], clocks[p]
            if not total + hazard < np.inf:
                return np.nan
            wait, counter = exponential(counter)
            time = min(before + wait / (total + 1e-300), duration)
            gains[p] -= hazard * (time - before)
            clocks[p], queue[moving] = time, p
            moving += time < duration
        for k in range(first, moving):
            row = at(particles.rows, queue[k] * particles.width)
            particles.chosen[k], counter = choose(mechanism, row, counter)
        fire_queue(mechanism, setting, particles, first, moving)
        waiting, fired, turns = moving, fired + moving - first, turns + 1
        if turns > most or fired > poll:
            if turns > most or interrupted():
                return np.inf
            poll = fired + POLL
    job.mover.polled, job.mover.fired = poll - POLL, fired
    return float(fired)
