"""Solve a track in one box, and judge the truncation error.

Mass lost at the edge does not bound that error, since later data can favour just those states. It
is therefore judged given all the data: by the backward pass, or without one by a second forward
pass in which the faces reflect.
"""

import math
from functools import cache
from typing import Any

import numba
import numpy as np

from pymc_srn.kernels.ffsp import UNDERFLOW, backward, forward
from pymc_srn.kernels.jit import OPTIONS, stamped, subroutine
from pymc_srn.kernels.memory import Floats, at, unpacker
from pymc_srn.kernels.structures import FINE, IMPOSSIBLE, TOO_COSTLY, Job, Node, Track
from pymc_srn.kernels.workspace import Workspace, finish, prepare

# A verdict is 0 for a good box. Otherwise it has a bit for each face to widen, modulo FACE_BITS,
# and these if the error is gross or the data are impossible within the box.
FACE_BITS = 60
SEVERE, DEAD = 1 << 60, 1 << 61

node_at, track_at, _job_at = unpacker(Node), unpacker(Track), unpacker(Job)


@cache
def entry_point() -> Any:
    """Compile, or load, the C function that takes the parcels of a node, a track and a job."""
    return numba.cfunc("int64(int64, int64, int64)", **OPTIONS)(_enter)


@stamped
def _enter(node_address: int, track_address: int, job_address: int) -> int:
    node, track, job = node_at(node_address), track_at(track_address), _job_at(job_address)
    # A cotangent that discounts some cell would hide that cell's error.
    direct = len(job.cotangent) > 0
    for probe in range(len(job.cotangent)):
        direct &= job.cotangent[probe] >= track.multiplicity[probe]
    verdict = _judge(node, track, job, direct)
    if len(job.cotangent) and not direct:
        errors = job.errors.copy()
        _solve(node, track, job, job.cotangent, False)
        _copy(at(errors, 0), at(job.errors, 0), len(errors))
    return verdict


@subroutine
def _judge(node: Node, track: Track, job: Job, direct: bool) -> int:
    faces, no_gradient = node.lattice.faces, job.cotangent[:0]
    if faces and not direct:
        _solve(node, track, job, no_gradient, True)
    reflected = job.loglik.copy()
    _solve(node, track, job, job.cotangent if direct else no_gradient, False)
    if not faces:
        return 0
    change, dead = 0.0, False
    for probe in range(len(reflected)):
        if job.outcome[probe, 0] > IMPOSSIBLE:
            return 0
        dead |= job.outcome[probe, 0] == IMPOSSIBLE
        change += track.multiplicity[probe] * abs(reflected[probe] - job.loglik[probe])
    if dead:
        return faces | SEVERE | DEAD
    if not direct:
        if change <= job.tol:
            return 0
        _solve(node, track, job, track.multiplicity, False)
    error, verdict = 0.0, 0
    for face in range(len(job.errors)):
        error += job.errors[face]
        if not job.errors[face] <= job.tol / len(job.errors):
            verdict |= 1 << (face % FACE_BITS)
    return 0 if error <= job.tol else verdict | (0 if error < 1e-2 else SEVERE)


@subroutine
def _solve(node: Node, track: Track, job: Job, cotangent: Floats, reflect: bool) -> None:
    """Use ladders where they are cheaper, and the series if they underflow and it is affordable."""
    for attempt in range(3):
        dense = attempt != 1
        budget = job.budget if dense else min(job.budget, 3e9)
        trouble = _sweep(node, track, job, cotangent, reflect, dense, budget)
        if trouble != (UNDERFLOW if dense else TOO_COSTLY):
            break


@subroutine
def _sweep(
    node: Node, track: Track, job: Job, cotangent: Floats, reflect: bool, dense: bool, budget: float
) -> int:
    """Cross every run, a group with equal rates at a time; say if any underflowed or was cut."""
    runs, slot_of = len(track.start), np.empty(len(track.sheet), np.int64)
    shared, adjoint, trouble = len(job.rates) == 1, len(cotangent) > 0, FINE
    _zero(at(job.errors, 0), job.errors.size)
    _zero(at(job.rates_bar, 0), job.rates_bar.size)
    _zero(at(job.weights_bar, 0), job.weights_bar.size)
    _zero(at(job.start_bar, 0), job.start_bar.size)
    job.work[0] = 0.0
    for probe in range(len(job.loglik)):
        job.outcome[probe, 0] = FINE
    for group in range(1 if shared else runs):
        first, last = track.offsets[group], track.offsets[runs if shared else group + 1]
        for index in range(0 if shared else first, len(slot_of) if shared else last):
            slot_of[index if shared else track.context[index]] = -1
        work = prepare(node, track, job, group, first, last, slot_of, reflect, adjoint, dense)
        job.work[0] += work.cost
        for run in range(group, runs if shared else group + 1):
            outcome, segment = TOO_COSTLY, track.offsets[run]
            if job.work[0] <= budget:
                outcome, segment = _run(node, track, job, work, run, cotangent)
            if outcome in (UNDERFLOW, TOO_COSTLY):
                trouble = outcome
            for later in range(segment, track.offsets[run + 1] if outcome != FINE else 0):
                probe = track.probe[later]
                if probe >= 0:
                    job.loglik[probe] = -math.inf
                    job.outcome[probe, 0], job.outcome[probe, 1] = max(outcome, IMPOSSIBLE), segment
        if adjoint:
            finish(node, job, work)
    return trouble


@subroutine
def _run(
    node: Node, track: Track, job: Job, work: Workspace, run: int, cotangent: Floats
) -> tuple[int, int]:
    """Cross one run, and retrace it stretch by stretch from checkpoints if there is a cotangent."""
    lattice, stride = node.lattice, len(work.beta)
    segment, last, part, log_scale = track.offsets[run], track.offsets[run + 1], 0, 0.0
    start = at(job.start if len(job.start) else lattice.start, track.start[run] * stride)
    sheet = track.sheet[track.context[segment]]
    n, rim = lattice.first[sheet + 1] - lattice.first[sheet], at(lattice.rim, lattice.first[sheet])
    for x in range(n):
        work.tape[x] = start[x] * (2.0 if work.reflect and rim[x] >= 0 else 1.0)

    checkpoints, count = np.empty(stride + 3 if len(cotangent) else 0), 0
    while True:
        if len(cotangent):
            if (count + 1) * (stride + 3) > len(checkpoints):
                larger = np.empty(2 * len(checkpoints))
                _copy(at(checkpoints, 0), at(larger, 0), len(checkpoints))
                checkpoints = larger
            saved = at(checkpoints, count * (stride + 3))
            saved[0], saved[1], saved[2] = segment, part, log_scale
            _copy(at(work.tape, 0), at(saved, 3), stride)
            count += 1
        outcome, segment, part, log_scale, steps, top = forward(
            node, track, job, work, segment, part, last, log_scale
        )
        if outcome != FINE:
            return outcome, segment
        if segment == last:
            break
        _copy(at(work.tape, top), at(work.tape, 0), stride)

    _zero(at(work.beta, 0), stride)
    for stretch in range(count - 1, -1, -1):
        if stretch < count - 1:
            saved = at(checkpoints, stretch * (stride + 3))
            _copy(at(saved, 3), at(work.tape, 0), stride)
            steps = forward(node, track, job, work, int(saved[0]), int(saved[1]), last, saved[2])[4]
        backward(node, track, job, work, cotangent, steps)
    for x in range(n if count else 0):
        if rim[x] >= 0:
            job.errors[rim[x]] += start[x] * work.beta[x]
        if len(job.start_bar):
            job.start_bar[track.start[run], x] += work.beta[x]
    return FINE, last


@subroutine
def _zero(values: Floats, n: int) -> None:
    for i in range(n):
        values[i] = 0.0


@subroutine
def _copy(source: Floats, sink: Floats, n: int) -> None:
    for i in range(n):
        sink[i] = source[i]
