"""What ends a segment: an observed jump, readings, or a look at the smoothed state."""

import math
from typing import NamedTuple

from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.linking import optional
from pymc_srn.compiled.spans import Span, address_of, at, floats_at
from pymc_srn.compiled.vectors import add_up, zero
from pymc_srn.problem.laws.interpreter import pullback
from pymc_srn.problem.laws.readings import find_arguments, log_density
from pymc_srn.solvers.ffsp.kernels.generator import Generators
from pymc_srn.solvers.ffsp.kernels.structures import Job, Lattice, Node, Segments


class Moves(NamedTuple):
    """The reactions on one subspace; reaction ``j`` begins at ``j * stride`` or ``j * states``."""

    rate: Span
    stride: int
    target: Span
    face: Span
    states: int


@inlined
def jump(
    moves: Moves, first: int, last: int, n: int, rho: Span, m: int, out: Span, reflect: int
) -> None:
    """Sum propensity times shifted ``rho`` over ``first:last``, the causes of a jump."""
    for y in range(m):
        out[y] = 0.0
    for j in range(first, last):
        rate = at(moves.rate, j * moves.stride)
        target, face = at(moves.target, j * moves.states), at(moves.face, j * moves.states)
        for x in range(n):
            if target[x] >= 0 and (face[x] < 0 or reflect):
                out[target[x]] += rate[x] * rho[x]


@inlined
def jump_adjoint(
    moves: Moves,
    first: int,
    last: int,
    n: int,
    rho: Span,
    beta: Span,
    out: Span,
    flow: Span,
    weights: tuple[float, float],
    errors: Span,
) -> None:
    """Take ``beta`` back through a jump into ``out``.

    ``weights`` holds the number of jumps, and the least worth to assume for reflected mass,
    since the nearest state inside may be worthless for lying on the edge; or 0 if faces absorb.
    """
    for x in range(n):
        out[x] = 0.0
    for j in range(first, last):
        rate, rate_bar = at(moves.rate, j * moves.stride), at(flow, j * moves.stride)
        target, face = at(moves.target, j * moves.states), at(moves.face, j * moves.states)
        for x in range(n):
            worth = beta[target[x]] if target[x] >= 0 else 0.0
            if face[x] >= 0:
                if not weights[1]:
                    continue
                errors[face[x]] += rate[x] * rho[x] * max(worth, weights[1])
            out[x] += rate[x] * worth
            rate_bar[x] += weights[0] * rho[x] * worth


@inlined
def states_in(lattice: Lattice, segments: Segments, segment: int) -> tuple[int, int]:
    """Return the first state of a segment's subspace, and how many it has."""
    first = at(lattice.first, segments.subspace[segments.context[segment]])
    return first[0], first[1] - first[0]


@inlined
def is_read(segments: Segments, segment: int) -> bool:
    """Say whether a segment ends in a reading."""
    found = False
    for column in range(segments.reading.shape[1]):
        found |= segments.reading[segment, column] >= 0
    return found


@optional
def log_densities(
    node: Node, segments: Segments, job: Job, cache: Generators, segment: int, address: int
) -> None:
    """Write the log density of a segment's readings in each state to an address."""
    first, n = states_in(node.lattice, segments, segment)
    lattice, noise, out = node.lattice, node.kinetics.noise, floats_at(address, (n,))
    known, values = cache.known, at(cache.known, len(cache.known) // 2)
    is_tabulated = len(cache.densities) > 0
    for x in range(n):
        out[x] = cache.densities[segment * len(lattice.rim) + first + x] if is_tabulated else 0.0
    for column in range(len(noise.program)):
        reading = segments.reading[segment, column]
        if reading < 0 or (is_tabulated and noise.program[column] >= 0):
            continue
        if not node.kinetics.is_simple[column]:
            for x in range(n):
                out[x] += _in_state(node, segments, job, cache, segment, column, first + x)
            continue
        true = at(lattice.measured, column * len(lattice.rim) + first)
        for x in range(n):
            known[x] = math.nan
        for x in range(n):
            # Many states share a value, and nearby counts never share a place.
            place = int(true[x]) % n if noise.program[column] >= 0 else x
            if known[place] != true[x]:
                known[place] = true[x]
                values[place] = log_density(
                    noise, column, reading, job.noise_table, at(true, x), cache.values
                )
            out[x] += values[place]


@subroutine
def _in_state(
    node: Node, segments: Segments, job: Job, cache: Generators, segment: int, column: int, x: int
) -> float:
    """Return the log density of one reading in one state, and leave its program's values."""
    noise, species = node.kinetics.noise, node.lattice.counts.shape[1]
    for i in range(species):
        cache.counts[i] = node.lattice.counts[x, i]
    for i in range(segments.counts.shape[1]):
        cache.counts[species + i] = segments.counts[segments.context[segment], i]
    find_arguments(noise, column, cache.counts, cache.true, cache.values)
    reading = segments.reading[segment, column]
    return log_density(noise, column, reading, job.noise_table, cache.true, cache.values)


@subroutine
def weigh(
    node: Node, segments: Segments, job: Job, cache: Generators, segment: int, n: int, out: Span
) -> float:
    """Write the density of the readings in each state, divided by exp of the value returned."""
    zero(out, n)
    if is_read(segments, segment):
        log_densities(node, segments, job, cache, segment, address_of(out))
    largest = -1e300
    for x in range(n):
        largest = max(largest, out[x])
    for x in range(n):
        out[x] = math.exp(out[x] - largest) if out[x] > largest - 700.0 else 0.0
    return largest


@optional
def credit_readings(
    node: Node, segments: Segments, job: Job, cache: Generators, segment: int, address: int
) -> None:
    """Add to the gradient of the noise table, given each state's share of the likelihood."""
    first, n = states_in(node.lattice, segments, segment)
    lattice, noise, share = node.lattice, node.kinetics.noise, floats_at(address, (n,))
    known, shares = cache.known, at(cache.known, len(cache.known) // 2)
    if len(cache.shares):
        for x in range(n):
            cache.shares[segment * len(lattice.rim) + first + x] += share[x]
        return
    for column in range(len(noise.program)):
        reading, program = segments.reading[segment, column], noise.program[column]
        if reading < 0 or program < 0:
            continue
        true = at(lattice.measured, column * len(lattice.rim) + first)
        bar = at(job.noise_bar, reading * job.noise_bar.shape[1])
        if not node.kinetics.is_simple[column]:
            for x in range(n):
                if share[x] != 0.0:
                    _in_state(node, segments, job, cache, segment, column, first + x)
                    pullback(noise.programs, program, share[x], cache.values, cache.adjoints, bar)
            continue
        zero(shares, n)
        for x in range(2 * n):
            # A place is emptied when another value needs it, and all of them at the end.
            value, place = (true[x], int(true[x]) % n) if x < n else (math.nan, x - n)
            if shares[place] != 0.0 and known[place] != value:
                log_density(noise, column, reading, job.noise_table, at(known, place), cache.values)
                pullback(noise.programs, program, shares[place], cache.values, cache.adjoints, bar)
                shares[place] = 0.0
            if x < n:
                known[place], shares[place] = value, shares[place] + share[x]


@inlined
def rescale(beta: Span, n: int, factor: float, out: Span) -> bool:
    """Scale ``beta`` into ``out``, and say whether a state could matter even after underflow."""
    faint = False
    for x in range(n):
        faint |= abs(beta[x]) > 1e230
        # Beta is unbounded where rho is 0, and infinity times 0 would poison every sum.
        out[x] = max(-1e250, min(1e250, beta[x] * factor))
    return faint


@subroutine
def choose_state(job: Job, output: int, n: int, mass: Span) -> int:
    """Record the smoothed pmf. If a path is being drawn, return a state from that pmf, else -1."""
    total, chosen = add_up(mass, n), -1
    left = job.uniforms[output] if len(job.uniforms) else -1.0
    for x in range(n):
        job.smoothed[output, x] = mass[x] / total
        if left >= 0.0 and mass[x] > 0.0:
            left, chosen = left - mass[x] / total, x
    job.drawn[output] = chosen
    return chosen
