"""Run the passes in one box, and judge the truncation error.

Mass lost at the edge does not bound that error, since later data can favour just those states. So
the faces reflect, and the error is the number of attempts to cross them that is expected given all
the data. That bounds the gap between reflecting and absorbing faces, which is what a second forward
pass measures where there is no backward one.
"""

import math

from pymc_srn.compiled.arena import floats, ints, last_block, new_arena, release, release_last
from pymc_srn.compiled.interrupts import INTERRUPTED, interrupted
from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.linking import available, linked
from pymc_srn.compiled.spans import Floats, at
from pymc_srn.compiled.structs import on_stack, reference_to
from pymc_srn.compiled.vectors import copy, zero
from pymc_srn.problem.requests import FINE, TOO_COSTLY, UNREACHED
from pymc_srn.solvers.ffsp.kernels.backward import backward
from pymc_srn.solvers.ffsp.kernels.crossing import (
    make_tables,
    multiply_powers,
    retrace_powers,
    retrace_series,
    retrace_tables,
    sum_series,
)
from pymc_srn.solvers.ffsp.kernels.emissions import credit_tabulated, tabulate_readings
from pymc_srn.solvers.ffsp.kernels.forward import forward
from pymc_srn.solvers.ffsp.kernels.generator import flush
from pymc_srn.solvers.ffsp.kernels.implicit import cross_implicitly, retrace_implicitly
from pymc_srn.solvers.ffsp.kernels.populations import credit_cells, weigh_cells
from pymc_srn.solvers.ffsp.kernels.structures import Job, Node, Segments
from pymc_srn.solvers.ffsp.kernels.unrolled import cross_jumps, cross_jumps_adjoint, may_unroll
from pymc_srn.solvers.ffsp.kernels.updates import credit_readings, log_densities, states_in
from pymc_srn.solvers.ffsp.kernels.workspace import Workspace, prepare

# A verdict is 0 for a good box. Otherwise it has a bit for each face to widen, modulo FACE_BITS,
# and these if the error is gross or some mass has vanished.
FACE_BITS = 60
SEVERE, VANISHED = 1 << 60, 1 << 61

node_at, segments_at, job_at = reference_to(Node), reference_to(Segments), reference_to(Job)
new_workspace = on_stack(Workspace)
WAITING = -2  # in place of a verdict: call `link_wanted`, and ask again

_has_series = available(sum_series, retrace_series)
_has_powers = available(make_tables, retrace_tables, multiply_powers, retrace_powers)
_has_unrolled = available(cross_jumps, cross_jumps_adjoint)
_has_implicit = available(cross_implicitly, retrace_implicitly)
_has_readings = available(log_densities, credit_readings)
_has_tabulation = available(tabulate_readings, credit_tabulated)
_has_pooling = available(weigh_cells, credit_cells)


@linked
def cross_run(node: Node, segments: Segments, job: Job, work: Workspace, run: int) -> int:
    """Cross one run, and retrace it stretch by stretch from checkpoints if there is a cotangent."""
    lattice, stride, last = node.lattice, len(work.beta), segments.offsets[run + 1]
    work.segment, work.part, work.log_scale = segments.offsets[run], 0, 0.0
    starts, which = job.start if len(job.start) else lattice.start, segments.start[run]
    inside = at(starts, which * stride)
    start = at(inside, work.cache.reflect * starts.shape[1] * stride)
    first, n = states_in(lattice, segments, work.segment)
    rim = at(lattice.rim, first)
    tape, beta, adjoint = work.tape, work.beta, len(work.cotangent) > 0
    for x in range(n):
        tape[x] = math.exp(start[x])

    # Each checkpoint is a block of this arena: the position, the log of the scale, and the vector.
    checkpoints = new_arena()
    while True:
        if adjoint:
            saved = floats(checkpoints, (3 + stride,), False)
            if checkpoints.failed:
                release(checkpoints)
                return TOO_COSTLY
            saved[0], saved[1], saved[2] = work.segment, work.part, work.log_scale
            copy(tape, at(saved, 3), stride)
        outcome = forward(node, segments, job, work, last)
        if outcome != FINE or work.segment == last:
            break
        copy(at(tape, work.top), tape, stride)
    if outcome != FINE or not adjoint:
        release(checkpoints)
        return outcome

    zero(beta, stride)
    backward(node, segments, job, work)
    while release_last(checkpoints):
        saved = last_block(checkpoints, 3 + stride)
        work.segment, work.part, work.log_scale = int(saved[0]), int(saved[1]), saved[2]
        copy(at(saved, 3), tape, stride)
        if forward(node, segments, job, work, last) == INTERRUPTED:
            release(checkpoints)
            return INTERRUPTED
        backward(node, segments, job, work)
    for x in range(n):
        work.faint |= abs(beta[x]) > 1e230 and start[x] > -math.inf
        if rim[x] >= 0:
            job.errors[rim[x]] += (math.exp(start[x]) - math.exp(inside[x])) * beta[x]
        if len(job.start_bar):
            job.start_bar[which, x] += math.exp(start[x]) * beta[x]
    return FINE


@linked
def sweep(node: Node, segments: Segments, job: Job, work: Workspace) -> None:
    """Cross every run, a group with equal rates at a time."""
    runs, shared = len(segments.start), len(job.rates) == 1
    zero(job.errors, len(job.errors))
    zero(at(job.rates_bar, 0), job.rates_bar.size)
    zero(at(job.noise_bar, 0), job.noise_bar.size)
    zero(at(job.start_bar, 0), job.start_bar.size)
    job.work[0] = 0.0
    for probe in range(len(job.loglik)):
        job.outcome[probe, 0] = FINE
    for group in range(1 if shared else runs):
        first, last = segments.offsets[group], segments.offsets[runs if shared else group + 1]
        for index in range(0 if shared else first, len(work.slot) if shared else last):
            work.slot[index if shared else segments.context[index]] = -1
        work.cache.rates, work.cache.rates_bar = job.rates[group], job.rates_bar[group]
        prepare(node, segments, job, work, first, last)
        job.work[0] += work.cost
        affordable = job.work[0] <= job.budget and work.cost < math.inf
        affordable = affordable and _is_linked(node, segments, job, work)
        if affordable and work.dense:
            make_tables(node, work)
            affordable = work.cost < math.inf
        for run in range(group, runs if shared else group + 1):
            work.segment, work.faint = segments.offsets[run], False
            outcome = cross_run(node, segments, job, work, run) if affordable else TOO_COSTLY
            if work.faint:
                outcome, work.segment = max(outcome, UNREACHED), segments.offsets[run]
            for later in range(work.segment, segments.offsets[run + 1] if outcome != FINE else 0):
                probe = segments.probe[later]
                if probe >= 0:
                    job.loglik[probe] = -math.inf
                    job.outcome[probe, 0], job.outcome[probe, 1] = outcome, work.segment
        if len(work.cotangent) and affordable:
            if work.dense:
                retrace_tables(node, work)
            for slot in range(len(work.dirty)):
                if work.dirty[slot]:
                    flush(node, job, work.cache, slot)
        release(work.arena)


@inlined
def _is_linked(node: Node, segments: Segments, job: Job, work: Workspace) -> bool:
    work.is_unrolled = may_unroll(node, segments, job, work)
    found = work.cost == 0.0 or (
        _has_implicit() if job.implicit else _has_powers() if work.dense else _has_series()
    )
    found &= work.is_unrolled == 0 or _has_unrolled()
    found &= segments.reading.shape[1] == 0 or _has_readings()
    found &= len(segments.pooled) == 0 or _has_pooling()
    work.is_waiting |= not found
    return found


@linked
def judge(node_address: int, segments_address: int, job_address: int) -> int:
    """Do a job, given the addresses of its three structures; return the verdict.

    That is -1 for no memory, `WAITING` for a kernel, and ``-INTERRUPTED`` after an interrupt.
    """
    node, segments, job = node_at(node_address), segments_at(segments_address), job_at(job_address)
    arena, work, verdict = new_arena(), new_workspace(), -1
    work.slot = ints(arena, (len(segments.subspace),), False)
    kept = floats(arena, (max(len(job.loglik), len(job.errors)),), False)
    if len(segments.tabulated):
        work.is_waiting = not _has_tabulation()
        if not work.is_waiting:
            tabulate_readings(node, segments, job, work.cache, arena)
    if not (arena.failed or work.is_waiting):
        # A cotangent that discounts some cell would hide that cell's error, and terms must count
        # the mass that is lost.
        direct = len(job.cotangent) > 0 and len(job.terms) == 0
        for probe in range(len(job.cotangent)):
            direct &= job.cotangent[probe] >= segments.multiplicity[probe]
        verdict = _verdict(node, segments, job, work, direct, kept)
        if len(job.cotangent) and not direct:
            copy(job.errors, kept, len(job.errors))
            _solve(node, segments, job, work, job.cotangent, False)
            copy(kept, job.errors, len(job.errors))
        if len(job.cotangent) and len(segments.tabulated) and not job.outputs:
            credit_tabulated(node, segments, job, work.cache, arena)
            verdict = -1 if arena.failed else verdict
    release(arena)
    verdict = WAITING if work.is_waiting else verdict
    return -INTERRUPTED if work.unpolled > 1e6 and interrupted() else verdict


@subroutine
def _verdict(
    node: Node, segments: Segments, job: Job, work: Workspace, direct: bool, reflected: Floats
) -> int:
    faces = node.lattice.faces if job.judged else 0
    no_gradient = at(job.cotangent, len(job.cotangent))
    if faces and not direct:
        _solve(node, segments, job, work, no_gradient, True)
        copy(job.loglik, reflected, len(job.loglik))
    _solve(
        node, segments, job, work, job.cotangent if direct else no_gradient, direct and faces != 0
    )
    gap = 0.0
    for probe in range(len(job.loglik) if faces and not direct else 0):
        if reflected[probe] != job.loglik[probe]:
            gap += segments.multiplicity[probe] * abs(reflected[probe] - job.loglik[probe])
    if gap > job.tol:
        _solve(node, segments, job, work, segments.multiplicity, True)
    elif gap:
        job.errors[0] = gap
    verdict = faces_to_widen(job.errors, job.tol, node.lattice.counts.shape[1])
    for probe in range(len(job.loglik)):
        if job.outcome[probe, 0] > UNREACHED:
            return 0
        verdict |= VANISHED if job.outcome[probe, 0] else 0
    return verdict


@subroutine
def faces_to_widen(errors: Floats, tol: float, species: int) -> int:
    """Return the verdict on the errors of a box's faces; a face moves in all windows at once."""
    error, verdict = 0.0, 0
    for face in range(len(errors)):
        error += errors[face]
        if not errors[face] <= tol / len(errors):
            verdict |= 1 << (face % (2 * species) % FACE_BITS)
    return 0 if error <= tol else verdict | (0 if error < 1e-2 else SEVERE)


@inlined
def _solve(
    node: Node, segments: Segments, job: Job, work: Workspace, cotangent: Floats, reflect: bool
) -> None:
    work.cotangent, work.cache.reflect = cotangent, reflect
    zero(work.cache.shares, len(work.cache.shares) if len(cotangent) else 0)
    sweep(node, segments, job, work)
