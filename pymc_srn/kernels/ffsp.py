"""The filtered finite state projection: its forward pass, and the adjoint that retraces it.

Between jumps the unnormalised filter obeys rho' = A rho, where A holds the inflow by hidden
reactions less all propensities. An update then multiplies it by a matrix. The likelihood is the
final mass, so it is linear in rho, and beta is its derivative by rho: the backward vector.
"""

import math

from pymc_srn.kernels.dash import DASHED, MOST_STATES, dash, undash
from pymc_srn.kernels.interrupts import INTERRUPTED
from pymc_srn.kernels.jit import inlined, subroutine
from pymc_srn.kernels.ladder import climb, descend
from pymc_srn.kernels.memory import Pointer, at
from pymc_srn.kernels.readings import credit_readings, weigh
from pymc_srn.kernels.references import address_of, linked
from pymc_srn.kernels.structures import BAD_PROPENSITY, FINE, UNREACHED, Job, Node, Track
from pymc_srn.kernels.uniformisation import advance, retreat
from pymc_srn.kernels.updates import choose_state, jump, rescale, unjump
from pymc_srn.kernels.vectors import add_up, dot
from pymc_srn.kernels.workspace import (
    Workspace,
    is_stopped,
    ladder_of,
    load,
    most_terms,
    moves_of,
    sparse,
)

# A step that leaves less of the mass may owe that little to states which have underflowed.
_FAINT = 1e-200


@linked
def forward(node: Node, track: Track, job: Job, work: Workspace, last: int) -> int:
    """Carry the vector at the head of the tape on to segment ``last``, and return the outcome.

    If steps are being kept, it stops early when the tape is full. Where the mass all but vanishes,
    the outcome is `UNREACHED`: only `pymc_srn.kernels.log_ffsp` can tell what is left.
    """
    kinetics, lattice, cache = node.kinetics, node.lattice, work.cache
    tape, scratch = at(work.tape, 0), at(work.scratch, 0)
    taping, tabled = len(work.steps) > 0, len(job.tables) > 0
    stride, plain = cache.rate.shape[2], work.dense and not (lattice.faces or len(job.terms))
    segment, part, log_scale, outcome = work.segment, work.part, work.log_scale, FINE
    top = steps = 0
    while segment < last:
        context = at(track.context, segment)[0]
        slot, key = at(work.slot, context)[0], 2 * segment if tabled else context
        if at(cache.key, slot)[0] != key:
            load(node, track, job, work, slot, context, key)
        n = at(cache.size, slot)[0]
        if taping and (top > work.room or steps == len(work.steps)):
            break
        if top > work.room:
            for x in range(n):
                tape[x] = tape[top + x]
            top = 0
        invalid = at(cache.invalid, slot * (stride + 1))
        if plain and n <= MOST_STATES and work.ladders[slot, 2] and not invalid[stride]:
            work.segment, work.top, work.taken, work.log_scale = segment, top, steps, log_scale
            dash(node, track, work, slot)
            segment, top, steps, log_scale = work.segment, work.top, work.taken, work.log_scale
            if taping and (top > work.room or steps == len(work.steps)):
                break
        moves = moves_of(lattice, cache, slot)
        kind = at(track.jump, segment)[0]

        time, loss = at(track.duration, segment)[0], at(cache.least_loss, slot)[0]
        growth = (at(cache.fastest, slot)[0] - loss) * time
        parts = 1 if work.dense else int(growth / work.longest_step) + 1
        start, stages = top, 0
        if growth == 0.0:
            log_scale -= loss * time
        elif work.dense:
            ladder = ladder_of(work, slot, n)
            rungs = at(work.rungs, at(work.ladders, 4 * slot)[3])
            stages, gain = climb(ladder, n, rungs, time, at(tape, top))
            top, log_scale = top + stages * n, log_scale + (gain - loss * time)
        else:
            time, floor = time / parts, job.negligible * add_up(at(tape, top), n)
            generator, most = sparse(lattice, cache, slot), most_terms(growth / parts)
            stages = advance(
                generator, time, at(tape, top), scratch, most, work.precision, floor, taping
            )
            top += (stages + 1) * n if taping else 0
            for x in range(n):
                tape[top + x] = scratch[x]
            log_scale -= generator.fastest * time
        if invalid[stride] and dot(invalid, at(tape, top), n) > 1e-12 * add_up(at(tape, top), n):
            outcome = BAD_PROPENSITY
            break
        if is_stopped(work, (stages + 2.0) * n * (n if work.dense else cache.rate.shape[1])):
            outcome = INTERRUPTED
            break

        crossed, size, ends, least = top, n, part + 1 == parts, _FAINT
        probe = at(track.probe, segment)[0] if ends else -1
        reading = at(track.reading, segment * len(kinetics.measured))
        if ends and len(job.terms):
            job.terms[segment, 0] = log_scale + math.log(add_up(at(tape, top), n))
        if ends and kind >= 0:
            if tabled:
                load(node, track, job, work, slot, context, key + 1)
            sheet = at(track.sheet, at(track.context, segment)[1])[0]
            top, size = top + n, at(lattice.first, sheet)[1] - at(lattice.first, sheet)[0]
            causes = at(kinetics.first, kind)[0], at(kinetics.first, kind)[1]
            jump(
                moves,
                causes[0],
                causes[1],
                n,
                at(tape, crossed),
                size,
                at(tape, top),
                cache.reflect,
            )
            if at(track.repeats, segment)[0] > 1.0:
                log_scale += (track.repeats[segment] - 1.0) * math.log(tape[top] / tape[crossed])
        elif ends and probe < 0 and _any_reading(reading, len(kinetics.measured)):
            top += n
            log_scale += weigh(node, track, job, cache, segment, n, scratch)
            least = max(least, 1e3 * job.negligible)
            for x in range(n):
                tape[top + x] = tape[crossed + x] * scratch[x]

        rho, factor = at(tape, top), 1.0
        mass = add_up(rho, size)
        if not 1e-20 < mass < 1e20 or (stages and not work.dense) or least > _FAINT:
            if not max(1e-220, least * add_up(at(tape, crossed), n)) < mass < math.inf:
                outcome = UNREACHED
                break
            factor, log_scale, mass = 1.0 / mass, log_scale + math.log(mass), 1.0
            for x in range(size):
                rho[x] = rho[x] * factor if rho[x] * factor > 1e-300 else 0.0

        if taping:
            step, factors = at(work.steps, 5 * steps), at(work.factors, 2 * steps)
            step[0], step[1], step[2], step[3], step[4] = segment, ends, stages, start, crossed
            factors[0], factors[1] = time, factor
            steps += 1
        if not ends:
            part += 1
            continue
        if len(job.terms):
            job.terms[segment, 1] = log_scale + math.log(mass)
        if len(job.filtered) and track.output[segment] >= 0:
            for x in range(size):
                job.filtered[track.output[segment], x] = rho[x] / mass
        if probe >= 0:
            shift = weigh(node, track, job, cache, segment, n, scratch)
            job.loglik[probe] = log_scale + shift + math.log(dot(scratch, rho, n))
            if not dot(scratch, rho, n) > max(_FAINT, 1e3 * job.negligible) * mass:
                job.loglik[probe] = -math.inf
                job.outcome[probe, 0], job.outcome[probe, 1] = UNREACHED, segment
        segment, part = segment + 1, 0
    work.segment, work.part, work.log_scale = segment, part, log_scale
    work.top, work.taken = top, steps
    return outcome


@linked
def backward(node: Node, track: Track, job: Job, work: Workspace) -> None:
    """Take ``work.beta`` back through the steps on the tape."""
    kinetics, lattice, cache = node.kinetics, node.lattice, work.cache
    tape, scratch, beta = at(work.tape, 0), at(work.scratch, 0), at(work.beta, 0)
    stride, tabled, index = cache.rate.shape[2], len(job.tables) > 0, work.taken
    while index > 0:
        index -= 1
        step, factors = at(work.steps, 5 * index), at(work.factors, 2 * index)
        segment, ends, stages, crossed = step[0], step[1], step[2], at(tape, step[4])
        context = at(track.context, segment)[0]
        kind, probe = -1, -1
        if ends:
            kind, probe = at(track.jump, segment)[0], at(track.probe, segment)[0]
        slot, key = at(work.slot, context)[0], 2 * segment + (kind >= 0) if tabled else context
        if at(cache.key, slot)[0] != key:
            load(node, track, job, work, slot, context, key)
        at(work.dirty, slot)[0] = 1
        if ends == DASHED:
            index = undash(node, track, work, slot, index) + 1
            continue
        n = at(cache.size, slot)[0]
        reading = at(track.reading, segment * len(kinetics.measured))
        is_read = ends != 0 and _any_reading(reading, len(kinetics.measured))
        size = n
        if kind >= 0:
            sheet = at(track.sheet, at(track.context, segment)[1])[0]
            size = at(lattice.first, sheet)[1] - at(lattice.first, sheet)[0]
        rho = at(crossed, n if kind >= 0 or (is_read and probe < 0) else 0)

        share = at(scratch, stride)
        if probe >= 0 and job.loglik[probe] > -math.inf:
            weigh(node, track, job, cache, segment, n, scratch)
            weight = work.cotangent[probe] / dot(scratch, rho, n)
            for x in range(n):
                beta[x] += weight * scratch[x]
                share[x] = weight * scratch[x] * rho[x]
            credit_readings(node, track, job, cache, segment, address_of(share))
        if len(job.smoothed) and ends and track.output[segment] >= 0:
            _smooth(job, track.output[segment], size, rho, beta, scratch)

        if factors[1] != 1.0:
            work.faint |= rescale(beta, size, factors[1], beta)
        offset = slot * cache.rate.shape[1] * stride
        if kind >= 0:
            moves, flow = moves_of(lattice, cache, slot), at(cache.flow, offset)
            least = factors[1] / add_up(rho, size) if cache.reflect else 0.0
            weights, errors = (at(track.repeats, segment)[0], least), at(job.errors, 0)
            causes = at(kinetics.first, kind)[0], at(kinetics.first, kind)[1]
            unjump(moves, causes[0], causes[1], n, crossed, beta, scratch, flow, weights, errors)
            for x in range(n):
                beta[x] = scratch[x]
            if tabled:
                load(node, track, job, work, slot, context, key - 1)
                work.dirty[0] = 1
        elif is_read and probe < 0:
            weigh(node, track, job, cache, segment, n, scratch)
            for x in range(n):
                beta[x] *= scratch[x]
                share[x] = beta[x] * crossed[x]
            credit_readings(node, track, job, cache, segment, address_of(share))

        occupancy, flow = at(cache.occupancy, slot * stride), at(cache.flow, offset)
        if stages == 0 and factors[0] > 0.0:
            _stand_still(sparse(lattice, cache, slot), factors[0], crossed, beta, flow, occupancy)
        elif stages and work.dense:
            ladder, rungs = ladder_of(work, slot, n), work.ladders[slot, 3]
            adjoints = at(work.rung_bars, rungs)
            descend(ladder, n, at(work.rungs, rungs), adjoints, factors[0], crossed, beta, scratch)
        elif stages:
            generator, terms = sparse(lattice, cache, slot), at(tape, step[3])
            retreat(generator, factors[0], terms, stages, beta, scratch, flow, occupancy)


@subroutine
def _stand_still(
    generator: Pointer, time: float, rho: Pointer, beta: Pointer, flow: Pointer, occupancy: Pointer
) -> None:
    """Add the adjoints of a segment in which nothing moves and every state is alike."""
    for x in range(generator.size):
        occupancy[x] += time * rho[x] * beta[x]
    for band in range(generator.band_count):
        fields = at(generator.bands, 4 * band)
        for x in range(fields[1], fields[2]):
            flow[fields[0] * generator.stride + x] += time * rho[x] * beta[x + fields[3]]


@subroutine
def _smooth(job: Job, output: int, n: int, rho: Pointer, beta: Pointer, scratch: Pointer) -> None:
    """Record the smoothed law. To draw a path, pick a state and condition all before it on that."""
    for x in range(n):
        scratch[x] = rho[x] * beta[x]
    chosen = choose_state(job, output, n, scratch)
    for x in range(n if chosen >= 0 else 0):
        beta[x] = 1.0 / rho[x] if x == chosen else 0.0


@inlined
def _any_reading(reading: Pointer, measured: int) -> bool:
    found = False
    for column in range(measured):
        found |= reading[column] >= 0
    return found
