"""Solve a track in one box, and judge the truncation error.

Mass lost at the edge does not bound that error, since later data can favour just those states. It
is therefore judged given all the data: by the backward pass, or without one by a second forward
pass in which the faces reflect.
"""

import math
from typing import Any

from pymc_srn.kernels.arena import Arena, last_block, release, release_last
from pymc_srn.kernels.ffsp import UNDERFLOW, backward, forward
from pymc_srn.kernels.jit import subroutine
from pymc_srn.kernels.memory import Floats, at
from pymc_srn.kernels.references import floats, ints, link, linked, on_stack, reference_to
from pymc_srn.kernels.structures import FINE, IMPOSSIBLE, TOO_COSTLY, Job, Node, Track
from pymc_srn.kernels.vectors import copy, zero
from pymc_srn.kernels.workspace import Workspace, finish, prepare

# A verdict is 0 for a good box. Otherwise it has a bit for each face to widen, modulo FACE_BITS,
# and these if the error is gross or the data are impossible within the box.
FACE_BITS = 60
SEVERE, DEAD = 1 << 60, 1 << 61

node_at, track_at, _job_at = reference_to(Node), reference_to(Track), reference_to(Job)
_new_arena, _new_workspace = on_stack(Arena), on_stack(Workspace)


def entry_point() -> Any:
    """Compile, or load, `judge` as a C function."""
    return link("judge")


@linked
def cross_run(node: Node, track: Track, job: Job, work: Workspace, run: int) -> int:
    """Cross one run, and retrace it stretch by stretch from checkpoints if there is a cotangent."""
    lattice, stride, last = node.lattice, len(work.beta), track.offsets[run + 1]
    work.segment, work.part, work.log_scale = track.offsets[run], 0, 0.0
    start = at(job.start if len(job.start) else lattice.start, track.start[run] * stride)
    sheet = track.sheet[track.context[work.segment]]
    n, rim = lattice.first[sheet + 1] - lattice.first[sheet], at(lattice.rim, lattice.first[sheet])
    tape, beta, adjoint = at(work.tape, 0), at(work.beta, 0), len(work.cotangent) > 0
    for x in range(n):
        tape[x] = start[x] * (2.0 if work.cache.reflect and rim[x] >= 0 else 1.0)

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
        forward(node, track, job, work, last)
        backward(node, track, job, work)
    for x in range(n):
        if rim[x] >= 0:
            job.errors[rim[x]] += start[x] * beta[x]
        if len(job.start_bar):
            job.start_bar[track.start[run], x] += beta[x]
    return FINE


@linked
def sweep(node: Node, track: Track, job: Job, work: Workspace, dense: bool, budget: float) -> int:
    """Cross every run, a group with equal rates at a time; say if any underflowed or was cut."""
    runs, shared, trouble = len(track.start), len(job.rates) == 1, FINE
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
        work.dense = dense
        prepare(node, track, job, work, first, last)
        job.work[0] += work.cost
        affordable = job.work[0] <= budget and work.cost < math.inf
        for run in range(group, runs if shared else group + 1):
            work.segment = track.offsets[run]
            outcome = cross_run(node, track, job, work, run) if affordable else TOO_COSTLY
            if outcome == UNDERFLOW or outcome == TOO_COSTLY:  # noqa: SIM109
                trouble = outcome
            for later in range(work.segment, track.offsets[run + 1] if outcome != FINE else 0):
                probe = track.probe[later]
                if probe >= 0:
                    job.loglik[probe] = -math.inf
                    job.outcome[probe, 0] = max(outcome, IMPOSSIBLE)
                    job.outcome[probe, 1] = work.segment
        if len(work.cotangent) and affordable:
            finish(node, job, work)
        release(work.arena)
    return trouble


@linked
def judge(node_address: int, track_address: int, job_address: int) -> int:
    """Do a job, given the addresses of three parcels; return the verdict, or -1 for no memory."""
    node, track, job = node_at(node_address), track_at(track_address), _job_at(job_address)
    arena, work, verdict = _new_arena(), _new_workspace(), -1
    work.slot = ints(arena, (len(track.sheet),), False)
    kept = floats(arena, (max(len(job.loglik), len(job.errors)),), False)
    if not arena.failed:
        # A cotangent that discounts some cell would hide that cell's error.
        direct = len(job.cotangent) > 0
        for probe in range(len(job.cotangent)):
            direct &= job.cotangent[probe] >= track.multiplicity[probe]
        verdict = _verdict(node, track, job, work, direct, kept)
        if len(job.cotangent) and not direct:
            copy(at(job.errors, 0), at(kept, 0), len(job.errors))
            _solve(node, track, job, work, job.cotangent, False)
            copy(at(kept, 0), at(job.errors, 0), len(job.errors))
    release(arena)
    return verdict


@subroutine
def _verdict(
    node: Node, track: Track, job: Job, work: Workspace, direct: bool, reflected: Floats
) -> int:
    faces, no_gradient = node.lattice.faces if job.tol < math.inf else 0, job.cotangent[:0]
    if faces and not direct:
        _solve(node, track, job, work, no_gradient, True)
        copy(at(job.loglik, 0), at(reflected, 0), len(job.loglik))
    _solve(node, track, job, work, job.cotangent if direct else no_gradient, False)
    if not faces:
        return 0
    change, dead = 0.0, False
    for probe in range(len(job.loglik)):
        if job.outcome[probe, 0] > IMPOSSIBLE:
            return 0
        dead |= job.outcome[probe, 0] == IMPOSSIBLE
        change += track.multiplicity[probe] * abs(reflected[probe] - job.loglik[probe])
    if dead:
        return faces | SEVERE | DEAD
    if not direct:
        if change <= job.tol:
            return 0
        _solve(node, track, job, work, track.multiplicity, False)
    error, verdict = 0.0, 0
    for face in range(len(job.errors)):
        error += job.errors[face]
        if not job.errors[face] <= job.tol / len(job.errors):
            verdict |= 1 << (face % FACE_BITS)
    return 0 if error <= job.tol else verdict | (0 if error < 1e-2 else SEVERE)


@subroutine
def _solve(
    node: Node, track: Track, job: Job, work: Workspace, cotangent: Floats, reflect: bool
) -> None:
    """Use ladders where they are cheaper, and the series if they underflow and it is affordable."""
    work.cotangent, work.cache.reflect = cotangent, reflect
    if sweep(node, track, job, work, True, job.budget) != UNDERFLOW:
        return
    if sweep(node, track, job, work, False, min(job.budget, 3e9)) == TOO_COSTLY:
        sweep(node, track, job, work, True, job.budget)
