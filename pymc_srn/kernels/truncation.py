"""Solve a track in one box, and judge the truncation error.

Mass lost at the edge does not bound that error, since later data can favour just those states. So
the faces reflect, and the error is the number of attempts to cross them that is expected given all
the data. That bounds the gap between reflecting and absorbing faces, which is what a second forward
pass measures where there is no backward one.
"""

import math
from typing import Any

from pymc_srn.kernels.arena import Arena, last_block, release, release_last
from pymc_srn.kernels.ffsp import backward, forward
from pymc_srn.kernels.interrupts import INTERRUPTED, interrupted
from pymc_srn.kernels.jit import subroutine
from pymc_srn.kernels.memory import Floats, at
from pymc_srn.kernels.references import floats, ints, link, linked, on_stack, reference_to
from pymc_srn.kernels.structures import FINE, TOO_COSTLY, UNREACHED, Job, Node, Track
from pymc_srn.kernels.vectors import copy, zero
from pymc_srn.kernels.workspace import Workspace, finish, prepare

# A verdict is 0 for a good box. Otherwise it has a bit for each face to widen, modulo FACE_BITS,
# and these if the error is gross or some mass has vanished.
FACE_BITS = 60
SEVERE, VANISHED = 1 << 60, 1 << 61

node_at, track_at, job_at = reference_to(Node), reference_to(Track), reference_to(Job)
_new_arena, new_workspace = on_stack(Arena), on_stack(Workspace)


def entry_point() -> Any:
    """Compile, or load, `judge` as a C function."""
    return link("judge")


@linked
def cross_run(node: Node, track: Track, job: Job, work: Workspace, run: int) -> int:
    """Cross one run, and retrace it stretch by stretch from checkpoints if there is a cotangent."""
    lattice, stride, last = node.lattice, len(work.beta), track.offsets[run + 1]
    work.segment, work.part, work.log_scale = track.offsets[run], 0, 0.0
    laws, law = job.start if len(job.start) else lattice.start, track.start[run]
    inside, start = (
        at(laws, law * stride),
        at(laws, (work.cache.reflect * laws.shape[1] + law) * stride),
    )
    sheet = track.sheet[track.context[work.segment]]
    n, rim = lattice.first[sheet + 1] - lattice.first[sheet], at(lattice.rim, lattice.first[sheet])
    tape, beta, adjoint = at(work.tape, 0), at(work.beta, 0), len(work.cotangent) > 0
    for x in range(n):
        tape[x] = math.exp(start[x])

    # Each checkpoint is a block of this arena: the position, the log of the scale, and the vector.
    checkpoints = _new_arena()
    while True:
        if adjoint:
            saved = at(floats(checkpoints, (3 + stride,), False), 0)
            if checkpoints.failed:
                release(checkpoints)
                return TOO_COSTLY
            saved[0], saved[1], saved[2] = work.segment, work.part, work.log_scale
            copy(tape, at(saved, 3), stride)
        outcome = forward(node, track, job, work, last)
        if outcome != FINE or work.segment == last:
            break
        copy(at(tape, work.top), tape, stride)
    if outcome != FINE or not adjoint:
        release(checkpoints)
        return outcome

    zero(beta, stride)
    backward(node, track, job, work)
    while release_last(checkpoints):
        saved = last_block(checkpoints)
        work.segment, work.part, work.log_scale = int(saved[0]), int(saved[1]), saved[2]
        copy(at(saved, 3), tape, stride)
        if forward(node, track, job, work, last) == INTERRUPTED:
            release(checkpoints)
            return INTERRUPTED
        backward(node, track, job, work)
    for x in range(n):
        work.faint |= abs(beta[x]) > 1e230 and start[x] > -math.inf
        if rim[x] >= 0:
            job.errors[rim[x]] += (math.exp(start[x]) - math.exp(inside[x])) * beta[x]
        if len(job.start_bar):
            job.start_bar[law, x] += math.exp(start[x]) * beta[x]
    return FINE


@linked
def sweep(node: Node, track: Track, job: Job, work: Workspace) -> None:
    """Cross every run, a group with equal rates at a time."""
    runs, shared = len(track.start), len(job.rates) == 1
    zero(at(job.errors, 0), job.errors.size)
    zero(at(job.rates_bar, 0), job.rates_bar.size)
    zero(at(job.weights_bar, 0), job.weights_bar.size)
    zero(at(job.start_bar, 0), job.start_bar.size)
    job.work[0] = 0.0
    for probe in range(len(job.loglik)):
        job.outcome[probe, 0] = FINE
    for group in range(1 if shared else runs):
        first, last = track.offsets[group], track.offsets[runs if shared else group + 1]
        for index in range(0 if shared else first, len(work.slot) if shared else last):
            work.slot[index if shared else track.context[index]] = -1
        work.cache.rates, work.cache.rates_bar = job.rates[group], job.rates_bar[group]
        prepare(node, track, job, work, first, last)
        job.work[0] += work.cost
        affordable = job.work[0] <= job.budget and work.cost < math.inf
        for run in range(group, runs if shared else group + 1):
            work.segment, work.faint = track.offsets[run], False
            outcome = cross_run(node, track, job, work, run) if affordable else TOO_COSTLY
            if work.faint:
                outcome, work.segment = max(outcome, UNREACHED), track.offsets[run]
            for later in range(work.segment, track.offsets[run + 1] if outcome != FINE else 0):
                probe = track.probe[later]
                if probe >= 0:
                    job.loglik[probe] = -math.inf
                    job.outcome[probe, 0], job.outcome[probe, 1] = outcome, work.segment
        if len(work.cotangent) and affordable:
            finish(node, job, work)
        release(work.arena)


@linked
def judge(node_address: int, track_address: int, job_address: int) -> int:
    """Do a job, given the addresses of three parcels; return the verdict.

    That is -1 for no memory, and ``-INTERRUPTED`` after an interrupt.
    """
    node, track, job = node_at(node_address), track_at(track_address), job_at(job_address)
    arena, work, verdict = _new_arena(), new_workspace(), -1
    work.slot = ints(arena, (len(track.sheet),), False)
    kept = floats(arena, (max(len(job.loglik), len(job.errors)),), False)
    if not arena.failed:
        # A cotangent that discounts some cell would hide that cell's error, and terms must count
        # the mass that is lost.
        direct = len(job.cotangent) > 0 and len(job.terms) == 0
        for probe in range(len(job.cotangent)):
            direct &= job.cotangent[probe] >= track.multiplicity[probe]
        verdict = _verdict(node, track, job, work, direct, kept)
        if len(job.cotangent) and not direct:
            copy(at(job.errors, 0), at(kept, 0), len(job.errors))
            _solve(node, track, job, work, job.cotangent, False)
            copy(at(kept, 0), at(job.errors, 0), len(job.errors))
    release(arena)
    return -INTERRUPTED if work.unpolled > 1e6 and interrupted() else verdict


@subroutine
def _verdict(
    node: Node, track: Track, job: Job, work: Workspace, direct: bool, reflected: Floats
) -> int:
    faces, no_gradient = node.lattice.faces if job.judged else 0, job.cotangent[:0]
    if faces and not direct:
        _solve(node, track, job, work, no_gradient, True)
        copy(at(job.loglik, 0), at(reflected, 0), len(job.loglik))
    _solve(node, track, job, work, job.cotangent if direct else no_gradient, direct and faces != 0)
    gap = 0.0
    for probe in range(len(job.loglik) if faces and not direct else 0):
        if reflected[probe] != job.loglik[probe]:
            gap += track.multiplicity[probe] * abs(reflected[probe] - job.loglik[probe])
    if gap > job.tol:
        _solve(node, track, job, work, track.multiplicity, True)
    elif gap:
        job.errors[0] = gap
    verdict = faces_to_widen(job.errors, job.tol)
    for probe in range(len(job.loglik)):
        if job.outcome[probe, 0] > UNREACHED:
            return 0
        verdict |= VANISHED if job.outcome[probe, 0] else 0
    return verdict


@subroutine
def faces_to_widen(errors: Floats, tol: float) -> int:
    """Return the verdict on the errors of a box's faces."""
    error, verdict = 0.0, 0
    for face in range(len(errors)):
        error += errors[face]
        if not errors[face] <= tol / len(errors):
            verdict |= 1 << (face % FACE_BITS)
    return 0 if error <= tol else verdict | (0 if error < 1e-2 else SEVERE)


@subroutine
def _solve(
    node: Node, track: Track, job: Job, work: Workspace, cotangent: Floats, reflect: bool
) -> None:
    work.cotangent, work.cache.reflect = cotangent, reflect
    sweep(node, track, job, work)
