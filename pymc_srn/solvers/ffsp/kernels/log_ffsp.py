"""The filtered finite state projection on the logs of the masses, for data that underflow.

It takes the steps of the plain passes some thirty times more slowly, and loses no state
however unlikely. A last, extra state receives all the mass that the filter loses.
"""

import math

import numpy as np

from pymc_srn.compiled.arena import release
from pymc_srn.compiled.interrupts import INTERRUPTED, interrupted
from pymc_srn.compiled.jit import kernel, subroutine
from pymc_srn.compiled.spans import Floats, address_of, at
from pymc_srn.problem.requests import BAD_PROPENSITY, FINE, IMPOSSIBLE, TOO_COSTLY, UNREACHED
from pymc_srn.solvers.ffsp.kernels.generator import flush
from pymc_srn.solvers.ffsp.kernels.logarithms import (
    Edges,
    apply,
    apply_adjoint,
    cross,
    crossing_cost,
    filled,
    log_total,
    spread,
)
from pymc_srn.solvers.ffsp.kernels.passes import new_workspace
from pymc_srn.solvers.ffsp.kernels.structures import Job, Node, Segments
from pymc_srn.solvers.ffsp.kernels.updates import (
    choose_state,
    credit_readings,
    log_densities,
    states_in,
)
from pymc_srn.solvers.ffsp.kernels.workspace import Workspace, load, reserve_cache

_EDGE_COST = 10.0  # in multiplications of the plain filter
_MOST_NUMBERS = 4e7  # in the vectors that a backward pass keeps


@kernel
def solve_in_logs(node: Node, segments: Segments, job: Job, reflect: bool, support: bool) -> int:
    """Do a job, with no verdict, and return what stopped it, if anything.

    With ``support``, find only the probes that have no mass: `IMPOSSIBLE` if none has tried to
    leave the box before them, and otherwise `UNREACHED`. The job's other results then mean nothing.
    """
    work, stopped = new_workspace(), FINE
    work.cache.reflect = reflect
    reserve_cache(node, segments, work, 1, 1)
    for run in range(len(segments.start)):
        own = run % len(job.rates)
        work.cache.rates, work.cache.rates_bar = job.rates[own], job.rates_bar[own]
        stopped = (
            TOO_COSTLY if work.arena.failed else _solve_run(node, segments, job, work, run, support)
        )
        if stopped:
            break
    release(work.arena)
    return INTERRUPTED if interrupted() else stopped


@subroutine
def _solve_run(
    node: Node, segments: Segments, job: Job, work: Workspace, run: int, support: bool
) -> int:
    lattice, first, last = node.lattice, segments.offsets[run], segments.offsets[run + 1]
    adjoint = len(job.cotangent) > 0 and not support
    if adjoint and 2.0 * (last - first) * lattice.start.shape[2] > _MOST_NUMBERS:
        return TOO_COSTLY
    starts, which = job.start if len(job.start) else lattice.start, segments.start[run]
    n, offset = _load(node, segments, job, work, first, 0)
    vector, touched, failed = filled(n + 1, -math.inf), False, -1
    for x in range(n):
        vector[x] = starts[work.cache.reflect, which, x]
        touched |= starts[1, which, x] > starts[0, which, x]

    # The vector at the start, and then before and after each update.
    vectors = [vector]
    for segment in range(first, last):
        n, offset = _load(node, segments, job, work, segment, 0)
        edges, steps = _hidden_moves(node, work, segments.duration[segment])
        work.cost += _EDGE_COST * min(crossing_cost(edges, n, 0.0 if support else steps))
        if (work.cost > job.budget and not support) or (segment % 16 == 0 and interrupted()):
            return TOO_COSTLY
        if steps and support:
            spread(edges, vector)
        elif steps:
            vector = cross(edges, steps, vector, vector[:0])
            if not len(vector):
                return TOO_COSTLY
        mass = log_total(vector[:n])
        for x in range(n):
            if vector[x] > mass - 27.0 and work.cache.invalid[0, x] and not support:
                return BAD_PROPENSITY
            touched |= vector[x] > -math.inf and steps > 0.0 and work.cache.exits[0, x] > 0.0

        probe = segments.probe[segment]
        updated = _weighed(node, segments, job, work, segment, vector)
        if segments.jump[segment] >= 0:
            edges, size = _jump(node, segments, job, work, segment)
            updated = np.empty(size + 1)
            apply(edges, vector, _repeated(segments, segment, edges), updated)
            for j in _causes(node, segments, segment):
                for x in range(n):
                    touched |= vector[x] > -math.inf and lattice.face[j, offset + x] >= 0
        total = log_total(updated[:-1])
        if probe >= 0:
            job.loglik[probe] = total
            job.outcome[probe, 1] = segment if failed < 0 else failed
            job.outcome[probe, 0] = FINE
            if total == -math.inf:
                job.outcome[probe, 0] = UNREACHED if touched else IMPOSSIBLE
            updated, total = vector, mass
        failed = segment if failed < 0 and total == -math.inf else failed
        if len(job.terms):
            job.terms[segment, 0], job.terms[segment, 1] = mass, total
        if len(job.filtered) and segments.output[segment] >= 0 and failed < 0:
            for x in range(len(updated) - 1):
                job.filtered[segments.output[segment], x] = math.exp(updated[x] - total)
        if adjoint:
            vectors.append(vector)
            vectors.append(updated)
        vector = updated
    if not adjoint:
        return FINE

    bar = filled(len(vector), 0.0)
    for segment in range(last - 1, first - 1, -1):
        index = 2 * (segment - first)
        bar = _retrace(
            node, segments, job, work, segment, vectors[index + 1], vectors[index + 2], bar
        )
        edges, steps = _hidden_moves(node, work, segments.duration[segment])
        if steps:
            if not len(cross(edges, steps, vectors[index], bar)):
                return TOO_COSTLY
            _credit_moves(node, job, work, edges, steps / segments.duration[segment])
    n, offset = _load(node, segments, job, work, first, 0)
    for x in range(n):
        if lattice.rim[offset + x] >= 0 and bar[x] != 0.0:
            outside = -math.expm1(starts[0, which, x] - vectors[0][x])
            job.errors[lattice.rim[offset + x]] += bar[x] * outside
        if len(job.start_bar):
            job.start_bar[which, x] += bar[x]
    return FINE


@subroutine
def _retrace(
    node: Node,
    segments: Segments,
    job: Job,
    work: Workspace,
    segment: int,
    before: Floats,
    after: Floats,
    bar: Floats,
) -> Floats:
    """Take an adjoint back through an update, and leave the segment's generator loaded."""
    n, offset = _load(node, segments, job, work, segment, 0)
    probe, output, share = segments.probe[segment], segments.output[segment], bar
    if probe >= 0:
        share = _weighed(node, segments, job, work, segment, before)
        for x in range(n):
            chance = math.exp(share[x] - job.loglik[probe]) if share[x] > -math.inf else 0.0
            share[x] = job.cotangent[probe] * chance
            bar[x] += share[x]
    credit_readings(node, segments, job, work.cache, segment, address_of(share))
    if len(job.smoothed) and output >= 0:
        chosen = choose_state(job, output, len(bar) - 1, at(bar, 0))
        for x in range(len(bar) if chosen >= 0 else 0):
            bar[x] = x == chosen
    if segments.jump[segment] < 0:
        return bar

    edges, _ = _jump(node, segments, job, work, segment)
    earlier, e = filled(n + 1, 0.0), 0
    apply_adjoint(edges, before, _repeated(segments, segment, edges), after, bar, earlier)
    for j in _causes(node, segments, segment):
        for x in range(n):
            if _jumps(node, work, j, x, offset):
                work.cache.flow[0, j, x] = segments.jumps[segment] * edges.bar[e]
                work.cache.flow[0, j, x] /= work.cache.rate[0, j, x]
                if node.lattice.face[j, offset + x] >= 0:
                    job.errors[node.lattice.face[j, offset + x]] += edges.bar[e]
                e += 1
    flush(node, job, work.cache, 0)
    _load(node, segments, job, work, segment, 0)
    return earlier


@subroutine
def _load(
    node: Node, segments: Segments, job: Job, work: Workspace, segment: int, at_jump: int
) -> tuple[int, int]:
    """Evaluate a segment's generator, and return the number of its states and the first of them."""
    load(node, segments, job, work, 0, segments.context[segment], 2 * segment + at_jump)
    return work.cache.size[0], node.lattice.first[work.cache.subspace[0]]


@subroutine
def _hidden_moves(node: Node, work: Workspace, duration: float) -> tuple[Edges, float]:
    """Return the uniformised chain, and the steps that it expects to take.

    The edges are each state's loop, then the moves by reaction and state, then the losses.
    """
    cache, hidden = work.cache, node.kinetics.first[0]
    n, offset = cache.size[0], node.lattice.first[cache.subspace[0]]
    speed, count = 1.05 * cache.fastest[0] + 1e-300, n + 1
    edges = _new_edges((2 + hidden) * n + 1)
    for x in range(n + 1):
        edges.source[x], edges.sink[x] = x, x
        edges.weight[x] = math.log1p(-cache.total[0, x] / speed) if x < n else 0.0
    for j in range(hidden + 1):
        for x in range(n):
            rate = cache.rate[0, j, x] if j < hidden else cache.loss[0, x]
            if rate > 0.0:
                sink = node.lattice.target[j, offset + x] if j < hidden else n
                edges.source[count], edges.sink[count] = x, sink
                edges.weight[count], count = math.log(rate / speed), count + 1
    return _first_edges(edges, count), speed * duration


@subroutine
def _credit_moves(node: Node, job: Job, work: Workspace, edges: Edges, speed: float) -> None:
    cache, e = work.cache, work.cache.size[0] + 1
    for x in range(cache.size[0]):
        cache.occupancy[0, x] = edges.bar[x] / (speed - cache.total[0, x])
    for j in range(node.kinetics.first[0]):
        for x in range(cache.size[0]):
            if cache.rate[0, j, x] > 0.0:
                cache.flow[0, j, x], e = edges.bar[e] / cache.rate[0, j, x], e + 1
    flush(node, job, cache, 0)


@subroutine
def _causes(node: Node, segments: Segments, segment: int) -> range:
    kind = segments.jump[segment]
    return range(node.kinetics.first[kind], node.kinetics.first[kind + 1])


@subroutine
def _jumps(node: Node, work: Workspace, j: int, x: int, offset: int) -> bool:
    inside = node.lattice.face[j, offset + x] < 0 or work.cache.reflect != 0
    return inside and work.cache.rate[0, j, x] > 0.0 and node.lattice.target[j, offset + x] >= 0


@subroutine
def _jump(
    node: Node, segments: Segments, job: Job, work: Workspace, segment: int
) -> tuple[Edges, int]:
    """Return the edges of a segment's jump, by reaction and state, and the states after it."""
    n, offset = _load(node, segments, job, work, segment, 1)
    edges, count = _new_edges(n * len(node.kinetics.table)), 0
    for j in _causes(node, segments, segment):
        for x in range(n):
            if _jumps(node, work, j, x, offset):
                edges.source[count], edges.sink[count] = x, node.lattice.target[j, offset + x]
                edges.weight[count], count = math.log(work.cache.rate[0, j, x]), count + 1
    return _first_edges(edges, count), states_in(node.lattice, segments, segment + 1)[1]


@subroutine
def _repeated(segments: Segments, segment: int, edges: Edges) -> float:
    """Return the log density of the jumps after the first, as a block of one state has them."""
    jumps = segments.jumps[segment] - 1.0
    return jumps * log_total(edges.weight) if jumps else 0.0


@subroutine
def _weighed(
    node: Node, segments: Segments, job: Job, work: Workspace, segment: int, vector: Floats
) -> Floats:
    out = filled(len(vector), -math.inf)
    log_densities(node, segments, job, work.cache, segment, address_of(out))
    for x in range(len(vector)):
        out[x] += vector[x]
    return out


@subroutine
def _new_edges(most: int) -> Edges:
    source, sink = np.empty(most, np.int64), np.empty(most, np.int64)
    return Edges(source, sink, np.empty(most), filled(most, 0.0))


@subroutine
def _first_edges(edges: Edges, count: int) -> Edges:
    return Edges(edges.source[:count], edges.sink[:count], edges.weight[:count], edges.bar[:count])
