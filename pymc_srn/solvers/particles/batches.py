"""Move the particles in batches, which any threads that come to help can take.

Each batch has its own stream of random numbers, so no result depends on who moved it.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_srn.compiled.atomics import add, exchange, give_way, load
from pymc_srn.compiled.jit import inlined
from pymc_srn.compiled.random import as_word, bits
from pymc_srn.compiled.spans import Floats, Ints
from pymc_srn.compiled.structs import Struct, reference_to
from pymc_srn.solvers.particles.weighted import Particles

BATCH = 64  # particles that move together, and so stay in the nearest cache
# Counts of batches since the start, and whether to take no more.
_OFFERED, _TAKEN, _DONE, STOPPED = 0, 8, 16, 24


class Orders(Struct):
    """What the threads share. Assign to it only while no batch is on offer."""

    mutable = True
    counters: Ints
    fired: Floats  # (batch) what its move returned
    seed: int = 0
    duration: float = 0.0
    most: float = 0.0  # reactions of one particle
    stretch: int = 0  # of the guide


# A structure holds a copy of one that is nested in it, so those that share this hold its address.
orders_at = reference_to(Orders)


def new_orders(size: int) -> Orders:
    """Allocate those for so many particles."""
    return Orders(np.zeros(STOPPED + 1, np.int64), np.zeros(-(-size // BATCH)))


@inlined
def _take_batch(job: Struct, move: Callable) -> bool:
    orders, size = orders_at(job.orders), job.particles.size  # type: ignore[attr-defined]
    counters = orders.counters
    ticket = load(counters, _TAKEN)
    if ticket >= load(counters, _OFFERED) or load(counters, STOPPED):
        return False
    if exchange(counters, _TAKEN, ticket, ticket + 1):
        batch = ticket % len(orders.fired)
        counter = bits(np.uint64(orders.seed + batch))[0]
        fired = move(job, batch * BATCH, min((batch + 1) * BATCH, size), counter)
        orders.fired[batch] = fired
        if not fired < np.inf:
            add(counters, STOPPED, 1)
        add(counters, _DONE, 1)
    return True


@inlined
def help_out(job: Struct, move: Callable) -> None:
    """Take batches until told to stop."""
    while not load(orders_at(job.orders).counters, STOPPED):  # type: ignore[attr-defined]
        if not _take_batch(job, move):
            give_way()


@inlined
def move_all(
    job: Struct, particles: Particles, orders: Orders, move: Callable
) -> tuple[float, float]:
    """Move every batch; return the log of a factor taken from the gains, and the work.

    ``move(job, first, last, counter)`` moves some particles for ``orders.duration``, and leaves in
    ``gains`` the log of the density of each one's path and of seeing no jump, over the proposal's.
    It returns the reactions fired, which are infinite if it gave up and NaN after a bad propensity.
    """
    seed, particles.seed[0] = bits(np.uint64(particles.seed[0]))
    orders.seed, gains, fired, largest = as_word(seed), particles.gains, 0.0, -1e300
    add(orders.counters, _OFFERED, len(orders.fired))
    while _take_batch(job, move):
        pass
    while load(orders.counters, _DONE) < load(orders.counters, _TAKEN):
        give_way()
    for batch in range(len(orders.fired)):
        fired += orders.fired[batch]
        if not fired < np.inf:
            return 0.0, fired
    for p in range(particles.size):
        largest = max(largest, gains[p])
    for p in range(particles.size):
        gains[p] = math.exp(gains[p] - largest)
    return largest, fired
