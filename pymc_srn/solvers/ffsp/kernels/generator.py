"""Evaluate a block's propensities on a subspace, and carry their adjoints back to the rates."""

import numpy as np

from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.linking import linked
from pymc_srn.compiled.spans import Floats, Floats2, Floats3, Ints, Span, at
from pymc_srn.compiled.structs import Struct
from pymc_srn.compiled.vectors import zero
from pymc_srn.problem.laws.interpreter import evaluate, pullback
from pymc_srn.solvers.ffsp.kernels.structures import PAST_THE_DATA, Job, Node


class Generators(Struct):
    """A cache of generators. Each context has its own slot if they all fit, else they share one."""

    mutable = True
    rates: Floats2  # (epoch, parameter)
    rates_bar: Floats2
    reflect: int  # keep all mass in the box, to see how much the edge matters
    key: Ints  # (slot) what it holds: a context, or a row of the tables
    size: Ints  # (slot) the number of states
    subspace: Ints  # (slot)
    epoch: Ints  # (slot)
    observed: Floats2  # (slot, observed)
    rate: Floats3  # (slot, reaction, index), 0 for a hidden reaction that leaves the box
    total: Floats2  # (slot, index) the rate of leaving each state
    loss: Floats2  # (slot, index) the part of it that leaves the subspace
    exits: Floats2  # (slot, index) the rate of the hidden reactions that would leave the box
    invalid: Floats2  # (slot, index + 1) marks states with an unusable propensity, then any
    ratios: Floats2  # (slot, burst) of the probabilities of its sizes
    fastest: Floats  # (slot) the largest total
    least_loss: Floats  # (slot) the smallest rate at which a state loses mass from the subspace
    flow: Floats3  # the adjoint of `rate` as inflow
    occupancy: Floats2  # minus the adjoint of `total`: the time spent in a state, given all data
    densities: Floats  # (segment, state) the logs, if `Segments.tabulated` asks for them
    shares: Floats  # their adjoints
    by_reading: Floats  # (reading, state) room for either
    known: Floats  # scratch: two numbers for each state
    true: Floats  # scratch for the arguments of a reading
    counts: Floats  # scratch for the rate laws, as are the next two
    values: Floats
    adjoints: Floats


@inlined
def set_observed(node: Node, cache: Generators, slot: int) -> None:
    """Put a slot's observed counts where the rate laws read them."""
    for i in range(cache.observed.shape[1]):
        cache.counts[node.lattice.counts.shape[1] + i] = cache.observed[slot, i]


@linked
def fill(node: Node, job: Job, cache: Generators, slot: int) -> None:
    """Evaluate a slot's generator."""
    kinetics, lattice = node.kinetics, node.lattice
    n, first, stride = cache.size[slot], lattice.first[cache.subspace[slot]], cache.rate.shape[2]
    reactions = len(kinetics.table)
    theta = at(cache.rates, cache.epoch[slot] * cache.rates.shape[1])
    total, invalid = at(cache.total, slot * stride), at(cache.invalid, slot * (stride + 1))
    loss, exits = at(cache.loss, slot * stride), at(cache.exits, slot * stride)
    set_observed(node, cache, slot)
    for x in range(n):
        total[x] = invalid[x] = loss[x] = exits[x] = 0.0
    invalid[stride] = 0.0
    for burst in range(len(kinetics.bursts)):
        ratio = evaluate(
            kinetics.programs, 2 * reactions + burst, theta, cache.counts, cache.values
        )
        cache.ratios[slot, burst] = ratio if 0.0 <= ratio <= 1.0 else 0.0

    for j in range(reactions):
        scalar = evaluate(kinetics.programs, j, theta, cache.counts, cache.values)
        rate = at(cache.rate, (slot * reactions + j) * stride)
        _known_factors(node, job, cache.key[slot], j, first, n, rate)
        if kinetics.coupled[j] and scalar != 0.0:
            coupled = _coupled_factors(node, cache, theta, j, first, n)
            for x in range(n):
                rate[x] = rate[x] * coupled[x] if rate[x] != 0.0 else 0.0
        face = at(lattice.face, j * lattice.face.shape[1] + first)
        unusable = 0
        for x in range(n):
            rate[x] = scalar * rate[x] if (rate[x] != 0.0) & (scalar != 0.0) else 0.0
            unusable += not (rate[x] >= 0.0) & (rate[x] < np.inf)
        for x in range(n if unusable else 0):
            if not 0.0 <= rate[x] < np.inf:
                rate[x], invalid[x], invalid[stride] = 0.0, 1.0, 1.0
        if j < kinetics.first[0]:
            for x in range(n):
                propensity, stays = rate[x], face[x] == -1
                rate[x] = propensity if stays else 0.0
                total[x] += propensity if stays else 0.0
                exits[x] += propensity if face[x] >= 0 else 0.0
                loss[x] += propensity if face[x] == PAST_THE_DATA else 0.0
        elif j < kinetics.hazards:
            for x in range(n):
                loss[x] += rate[x]

    fastest, least_loss = 0.0, np.inf
    for x in range(n):
        loss[x] += 0.0 if cache.reflect else exits[x]
        total[x] = loss[x] + (0.0 if invalid[x] else total[x])
        fastest, least_loss = max(fastest, total[x]), min(least_loss, loss[x])
    # Mass that reaches an invalid state stays there, to be found when the segment ends.
    for j in range(kinetics.first[0] if invalid[stride] else 0):
        for x in range(n):
            cache.rate[slot, j, x] *= 1.0 - invalid[x]
    cache.fastest[slot], cache.least_loss[slot] = fastest, min(fastest, least_loss)


@subroutine
def _coupled_factors(
    node: Node, cache: Generators, theta: Span, j: int, first: int, n: int
) -> Span:
    like, out = at(node.lattice.like, j * len(node.lattice.rim) + first), cache.known
    for x in range(n):
        out[x] = _coupled(node, cache, theta, j, first + x) if like[x] == x else out[like[x]]
    return out


@inlined
def _coupled(node: Node, cache: Generators, theta: Span, j: int, state: int) -> float:
    for i in range(node.lattice.counts.shape[1]):
        cache.counts[i] = node.lattice.counts[state, i]
    program = len(node.kinetics.table) + j
    return evaluate(node.kinetics.programs, program, theta, cache.counts, cache.values)


@subroutine
def _known_factors(node: Node, job: Job, key: int, j: int, first: int, n: int, out: Span) -> None:
    kinetics, lattice, tables = node.kinetics, node.lattice, job.tables
    factor = at(lattice.factor, j * lattice.factor.shape[1] + first)
    if kinetics.table[j] < 0:
        for x in range(n):
            out[x] = factor[x]
    else:
        table = at(tables, (key * tables.shape[2] + kinetics.table[j]) * tables.shape[3])
        for x in range(n):
            out[x] = factor[x] * table[x]


@linked
def flush(node: Node, job: Job, cache: Generators, slot: int) -> None:
    """Move a slot's adjoints into the gradient, and into the truncation error of each face.

    That error is the expected number of attempts to cross a reflecting face, given all the data.
    It spoils the slot, which must be filled again.
    """
    kinetics, lattice = node.kinetics, node.lattice
    n, first, stride = cache.size[slot], lattice.first[cache.subspace[slot]], cache.rate.shape[2]
    reactions = len(kinetics.table)
    epoch = cache.epoch[slot] * cache.rates.shape[1]
    theta, theta_bar = at(cache.rates, epoch), at(cache.rates_bar, epoch)
    occupancy, known = at(cache.occupancy, slot * stride), at(cache.total, slot * stride)
    set_observed(node, cache, slot)

    for j in range(reactions):
        scalar = evaluate(kinetics.programs, j, theta, cache.counts, cache.values)
        _known_factors(node, job, cache.key[slot], j, first, n, known)
        flow = at(cache.flow, (slot * reactions + j) * stride)
        face = at(lattice.face, j * lattice.face.shape[1] + first)
        hidden, attempts, scalar_bar = j < kinetics.first[0], 0, 0.0
        reflects, coupled = hidden and cache.reflect != 0, cache.known
        if kinetics.coupled[j]:
            _coupled_factors(node, cache, theta, j, first, n)
        else:
            for x in range(n):
                coupled[x] = 1.0
        # The flow becomes the adjoint of the product of the two programs.
        for x in range(n):
            propensity, is_reflected = scalar * known[x] * coupled[x], reflects & (face[x] >= 0)
            is_usable = (known[x] != 0.0) & (propensity >= 0.0) & (propensity < np.inf)
            bar = (0.0 if hidden & (face[x] != -1) else flow[x]) - occupancy[x]
            flow[x] = bar * known[x] if is_usable & (not is_reflected) else 0.0
            scalar_bar += flow[x] * coupled[x] if flow[x] != 0.0 else 0.0
            attempts += is_reflected
        for x in range(n if attempts else 0):
            if face[x] >= 0 and 0.0 < scalar * known[x] * coupled[x] < np.inf:
                job.errors[face[x]] += scalar * known[x] * coupled[x] * occupancy[x]
        like = at(lattice.like, j * len(lattice.rim) + first)
        for x in range(n - 1 if kinetics.coupled[j] else -1, -1, -1):
            if like[x] != x:
                flow[like[x]] += flow[x]
            elif flow[x] != 0.0:
                _coupled(node, cache, theta, j, first + x)
                own, seed = reactions + j, flow[x] * scalar
                pullback(kinetics.programs, own, seed, cache.values, cache.adjoints, theta_bar)
        zero(flow, n)
        pullback(kinetics.programs, j, scalar_bar, cache.values, cache.adjoints, theta_bar)
    for x in range(n):
        occupancy[x] = 0.0
