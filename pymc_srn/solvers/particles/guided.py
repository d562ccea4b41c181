"""The proposal that may be tilted towards the data, may leap, and follows white noise."""

import numpy as np

from pymc_srn.compiled.jit import heapless_kernel, subroutine
from pymc_srn.compiled.random import as_word
from pymc_srn.compiled.spans import at
from pymc_srn.simulation.leaps import BAD_PROPENSITY, advance
from pymc_srn.solvers.particles.batches import orders_at
from pymc_srn.solvers.particles.in_step import move_in_step
from pymc_srn.solvers.particles.loop import Filter, filter_cell


@heapless_kernel
def guided_filter(job: Filter, is_helper: bool) -> tuple[int, int]:
    """Filter one cell with this proposal."""
    return filter_cell(job, move, is_helper)


@subroutine
def move(job: Filter, first: int, last: int, counter: np.uint64) -> float:
    """Move a batch, as `move_all` asks."""
    particles, orders, mover = job.particles, orders_at(job.orders), job.mover
    stretch = at(job.guide.stretches, orders.stretch * job.guide.width)
    mover.counter, mover.polled, mover.fired = as_word(counter), mover.polled - mover.fired, 0.0
    if len(mover.in_step):
        return move_in_step(job, first, last, counter, stretch)
    for p in range(first, last):
        row = at(particles.rows, p * particles.width)
        mover.gain, mover.most = 0.0, mover.fired + orders.most
        status = advance(job.mechanism, job.setting, mover, row, stretch, orders.duration)
        if status:
            return np.nan if status == BAD_PROPENSITY else np.inf
        particles.gains[p] = mover.gain
    return mover.fired
