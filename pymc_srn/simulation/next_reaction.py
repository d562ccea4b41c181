"""The modified next reaction method (Anderson, 2007), for propensities that change with time.

Each reaction has a unit Poisson process of its own, and fires when the integral of its propensity
reaches that process's next point. Propensities are constant over an interval, so it is a sum.
"""

import math

import numpy as np

from pymc_srn.compiled.jit import kernel, subroutine
from pymc_srn.compiled.random import exponential, uniform
from pymc_srn.compiled.spans import Floats, Floats2, Floats4, Ints, Ints2
from pymc_srn.compiled.structs import Struct


class Chain(Struct):
    """A network on the states of a `Lattice`, with its reactions ordered as in `Kinetics`."""

    propensity: Floats4  # (step, 2, index, reaction) during each step, and at its jump
    first_state: Ints  # (step) the first state of its subspace
    target: Ints2  # (state, reaction) the index to which it leads, the nearest one, or -1
    face: Ints2  # (state, reaction) the face through which it leaves the box, or -1
    first: Ints  # (kind + 1) the first reaction of each kind of jump; those before are hidden


class Intervals(Struct):
    """The steps of a chain, cut at the output times."""

    step: Ints
    duration: Floats
    jump: Ints  # the kind of observed jump that ends it, or -1
    output: Ints  # or -1


class Draws(Struct):
    """The results, each ``(draw, output)``."""

    state: Ints2
    log_weight: Floats2
    held: Ints2  # whether a reaction has by then tried to leave the box


@kernel
def run_chain(chain: Chain, intervals: Intervals, starts: Ints, seeds: Ints, draws: Draws) -> None:
    """Simulate from each of the starts.

    Observed reactions fire only where the record says, and a draw's weight is the density of that.
    """
    hidden, reactions = chain.first[0], chain.target.shape[1]
    remaining = np.empty(hidden)
    for draw in range(len(starts)):
        x, counter, log_weight, at_edge = starts[draw], np.uint64(seeds[draw]), 0.0, False
        for j in range(hidden):
            remaining[j], counter = exponential(counter)
        for interval in range(len(intervals.step)):
            step, left = intervals.step[interval], intervals.duration[interval]
            base = chain.first_state[step]
            while log_weight > -math.inf:
                propensity, wait, fired = chain.propensity[step, 0, x], left, -1
                for j in range(hidden):
                    if propensity[j] * wait > remaining[j]:
                        wait, fired = remaining[j] / propensity[j], j
                for j in range(hidden):
                    remaining[j] = max(remaining[j] - propensity[j] * wait, 0.0)
                for j in range(hidden, reactions):
                    log_weight -= propensity[j] * wait
                if fired < 0:
                    break
                left -= wait
                remaining[fired], counter = exponential(counter)
                at_edge |= chain.face[base + x, fired] >= 0
                if chain.target[base + x, fired] >= 0:
                    x = chain.target[base + x, fired]

            kind = intervals.jump[interval]
            if kind >= 0 and log_weight > -math.inf:
                u, counter = uniform(counter)
                causes = chain.first[kind], chain.first[kind + 1]
                fired, total = _pick(chain.propensity[step, 1, x], causes[0], causes[1], u)
                if fired >= 0 and chain.target[base + x, fired] >= 0:
                    at_edge |= chain.face[base + x, fired] >= 0
                    x, log_weight = chain.target[base + x, fired], log_weight + math.log(total)
                else:
                    x, log_weight = 0, -math.inf
            output = intervals.output[interval]
            if output >= 0:
                draws.state[draw, output], draws.held[draw, output] = base + x, at_edge
                draws.log_weight[draw, output] = log_weight


@subroutine
def _pick(propensity: Floats, first: int, last: int, u: float) -> tuple[int, float]:
    """Choose among some reactions in proportion to their propensities, or -1; and give the sum."""
    total, chosen = 0.0, -1
    for j in range(first, last):
        total += propensity[j]
    left = u * total
    for j in range(first, last):
        if left >= 0.0 and propensity[j] > 0.0:
            left, chosen = left - propensity[j], j
    return chosen, total
