"""The forward pass of the filtered finite state projection.

Between jumps the unnormalised filter obeys rho' = A rho, where A holds the inflow by hidden
reactions less all propensities. An update then multiplies it by a matrix. The likelihood is the
final mass.
"""

import math

from pymc_srn.compiled.interrupts import INTERRUPTED
from pymc_srn.compiled.jit import inlined
from pymc_srn.compiled.linking import linked
from pymc_srn.compiled.spans import at
from pymc_srn.compiled.vectors import add_up, copy, dot
from pymc_srn.problem.requests import BAD_PROPENSITY, FINE, UNREACHED
from pymc_srn.solvers.ffsp.kernels.crossing import multiply_powers, sum_series
from pymc_srn.solvers.ffsp.kernels.implicit import cross_implicitly
from pymc_srn.solvers.ffsp.kernels.populations import weigh_cells
from pymc_srn.solvers.ffsp.kernels.structures import Job, Node, Segments
from pymc_srn.solvers.ffsp.kernels.unrolled import cross_jumps, is_unrolled
from pymc_srn.solvers.ffsp.kernels.updates import is_read, jump, states_in, weigh
from pymc_srn.solvers.ffsp.kernels.workspace import (
    IMPLICIT_STAGES,
    Workspace,
    is_stopped,
    keep_step,
    moves_of,
    slot_of,
)

# A step that leaves less of the mass may owe that little to states which have underflowed.
_FAINT = 1e-200


@linked
def forward(node: Node, segments: Segments, job: Job, work: Workspace, last: int) -> int:
    """Carry the vector at the head of the tape on to segment ``last``, and return the outcome.

    If steps are being kept, it stops early when the tape is full. Where the mass all but vanishes,
    the outcome is `UNREACHED`: only a solution in logs can tell what is left.
    """
    work.top = work.taken = 0
    while work.segment < last and not _is_full(work):
        if len(segments.pooled) and segments.pooled[work.segment] >= 0:
            weigh_cells(node, segments, job, work)
            continue
        slot = slot_of(node, segments, job, work, work.segment, False)
        n = work.cache.size[slot]
        _rewind(work, n)
        if is_unrolled(segments, work, slot):
            cross_jumps(node, segments, work, slot)
            if _is_full(work):
                break

        start = work.top
        time, stages, ends = _propagate(node, segments, job, work, slot)
        crossed = work.top
        if _meets_bad_propensity(work, slot):
            return BAD_PROPENSITY
        if is_stopped(work, (stages + 2.0) * n * (n if work.dense else work.cache.rate.shape[1])):
            return INTERRUPTED

        size, least = _update(node, segments, job, work, slot) if ends else (n, _FAINT)
        factor, mass = 1.0, add_up(at(work.tape, work.top), size)
        if not 1e-20 < mass < 1e20 or (stages and not work.dense) or least > _FAINT:
            if not max(1e-220, least * add_up(at(work.tape, crossed), n)) < mass < math.inf:
                return UNREACHED
            factor, mass = _normalise(work, size, mass), 1.0

        if len(work.steps):
            keep_step(work, (work.segment, int(ends), stages, start, crossed), time, factor)
        if ends:
            _report(node, segments, job, work, size, mass)
        work.segment, work.part = work.segment + ends, 0 if ends else work.part + 1
    return FINE


@inlined
def _is_full(work: Workspace) -> bool:
    return len(work.steps) > 0 and (work.top > work.room or work.taken == len(work.steps))


@inlined
def _rewind(work: Workspace, n: int) -> None:
    """Reuse a tape that keeps no steps."""
    if work.top > work.room:
        copy(at(work.tape, work.top), work.tape, n)
        work.top = 0


@inlined
def _propagate(
    node: Node, segments: Segments, job: Job, work: Workspace, slot: int
) -> tuple[float, int, bool]:
    """Apply exp(t A) for one step; return t, the stages, and whether the segment ends there."""
    cache, time = work.cache, segments.duration[work.segment]
    n, loss = cache.size[slot], cache.least_loss[slot]
    growth = (cache.fastest[slot] - loss) * time
    parts, stages = 1 if work.dense or job.implicit else int(growth / work.longest_step) + 1, 0
    if job.implicit and time > 0.0:
        cross_implicitly(node, segments, job, work, slot)
        work.unpolled, stages = work.unpolled + n * job.step_work, IMPLICIT_STAGES
    elif growth == 0.0:
        work.log_scale -= loss * time
    elif work.dense:
        stages = multiply_powers(work, slot, time)
    else:
        time /= parts
        stages = sum_series(node, job, work, slot, time, parts)
    return time, stages, work.part + 1 == parts


@inlined
def _meets_bad_propensity(work: Workspace, slot: int) -> bool:
    stride, n, rho = work.cache.rate.shape[2], work.cache.size[slot], at(work.tape, work.top)
    invalid = at(work.cache.invalid, slot * (stride + 1))
    return invalid[stride] != 0.0 and dot(invalid, rho, n) > 1e-12 * add_up(rho, n)


@inlined
def _update(
    node: Node, segments: Segments, job: Job, work: Workspace, slot: int
) -> tuple[int, float]:
    """Apply the jump or the readings; return the states after, and the least share to trust."""
    segment, n, before = work.segment, work.cache.size[slot], at(work.tape, work.top)
    kind, after = segments.jump[segment], at(before, n)
    if len(job.terms):
        job.terms[segment, 0] = work.log_scale + math.log(add_up(before, n))
    if kind >= 0:
        slot_of(node, segments, job, work, segment, True)
        moves, causes = moves_of(node.lattice, work.cache, slot), at(node.kinetics.first, kind)
        work.top, size = work.top + n, states_in(node.lattice, segments, segment + 1)[1]
        jump(moves, causes[0], causes[1], n, before, size, after, work.cache.reflect)
        if segments.jumps[segment] > 1.0:
            work.log_scale += (segments.jumps[segment] - 1.0) * math.log(after[0] / before[0])
        return size, _FAINT
    if segments.probe[segment] >= 0 or not is_read(segments, segment):
        return n, _FAINT
    work.top += n
    work.log_scale += weigh(node, segments, job, work.cache, segment, n, after)
    for x in range(n):
        after[x] *= before[x]
    return n, max(_FAINT, 1e3 * job.negligible)


@inlined
def _normalise(work: Workspace, n: int, mass: float) -> float:
    rho, factor = at(work.tape, work.top), 1.0 / mass
    work.log_scale += math.log(mass)
    for x in range(n):
        rho[x] = rho[x] * factor if abs(rho[x] * factor) > 1e-300 else 0.0
    return factor


@inlined
def _report(node: Node, segments: Segments, job: Job, work: Workspace, n: int, mass: float) -> None:
    """Write what the job asks to know at the end of a segment."""
    segment, rho, probe = work.segment, at(work.tape, work.top), segments.probe[work.segment]
    if len(job.terms):
        job.terms[segment, 1] = work.log_scale + math.log(mass)
    if len(job.filtered) and segments.output[segment] >= 0:
        for x in range(n):
            job.filtered[segments.output[segment], x] = rho[x] / mass
    if probe >= 0:
        shift = weigh(node, segments, job, work.cache, segment, n, work.scratch)
        total = dot(work.scratch, rho, n)
        job.loglik[probe] = work.log_scale + shift + math.log(total)
        if not total > max(_FAINT, 1e3 * job.negligible) * mass:
            job.loglik[probe] = -math.inf
            job.outcome[probe, 0], job.outcome[probe, 1] = UNREACHED, segment
