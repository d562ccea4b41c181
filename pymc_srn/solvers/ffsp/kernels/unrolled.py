"""Cross a string of jumps in one context of a very small block, as in a stream of photons.

These loops take the same steps as the forward and backward passes, for the plain case alone. With
the number of states a constant and all else looked up once, they run about four times as fast.
"""

import math

from pymc_srn.compiled.jit import inlined
from pymc_srn.compiled.linking import optional
from pymc_srn.compiled.spans import at
from pymc_srn.solvers.ffsp.kernels.powers import apply_powers, apply_powers_adjoint
from pymc_srn.solvers.ffsp.kernels.structures import Job, Node, Segments
from pymc_srn.solvers.ffsp.kernels.updates import jump, jump_adjoint, rescale
from pymc_srn.solvers.ffsp.kernels.workspace import Workspace, moves_of, power_table

_MOST_STATES = 4
_FEW_SEGMENTS = 200  # do not repay the compilation
UNROLLED = 2  # marks a step, in place of the 1 that says that it ends its segment


@inlined
def _cross(node: Node, segments: Segments, work: Workspace, slot: int, n: int) -> None:
    table, moves = power_table(work, slot, n), moves_of(node.lattice, work.cache, slot)
    powers, loss = at(work.powers, work.power_tables[slot, 3]), work.cache.least_loss[slot]
    contexts, kinds, durations = segments.context, segments.jump, segments.duration
    tape, causes, room, most = work.tape, node.kinetics.first, work.room, len(work.steps)
    segment, top, steps, log_scale = work.segment, work.top, work.taken, work.log_scale
    while kinds[segment] >= 0 and contexts[segment + 1] == contexts[segment]:
        if most and (top > room or steps == most):
            break
        time, kind = durations[segment], kinds[segment]
        stages, gain = apply_powers(table, n, powers, time, at(tape, top))
        crossed = top + stages * n
        rho = at(tape, crossed + n)
        jump(moves, causes[kind], causes[kind + 1], n, at(tape, crossed), n, rho, False)
        mass, factor = 0.0, 1.0
        for x in range(n):
            mass += rho[x]
        if not 1e-20 < mass < 1e20:
            if not 1e-100 < mass < 1e100:
                break
            factor, gain = 1.0 / mass, gain + math.log(mass)
            for x in range(n):
                rho[x] *= factor
        if most:
            step, factors = at(work.steps, 5 * steps), at(work.factors, 2 * steps)
            step[0], step[1], step[2], step[3], step[4] = segment, UNROLLED, stages, top, crossed
            factors[0], factors[1] = time, factor
            top, steps = crossed + n, steps + 1
        else:
            for x in range(n):
                tape[top + x] = rho[x]
        segment, log_scale = segment + 1, log_scale + (gain - loss * time)
    work.segment, work.top, work.taken, work.log_scale = segment, top, steps, log_scale


@inlined
def _retrace(node: Node, segments: Segments, work: Workspace, slot: int, index: int, n: int) -> int:
    cache = work.cache
    table, moves = power_table(work, slot, n), moves_of(node.lattice, cache, slot)
    offset = work.power_tables[slot, 3]
    powers, adjoints = at(work.powers, offset), at(work.power_bars, offset)
    flow = at(cache.flow, slot * cache.rate.shape[1] * cache.rate.shape[2])
    tape, causes, kinds = work.tape, node.kinetics.first, segments.jump
    beta, scratch = work.beta, work.scratch
    steps, all_factors = at(work.steps, 0), at(work.factors, 0)
    while index >= 0 and steps[5 * index + 1] == UNROLLED:
        step, factors = at(steps, 5 * index), at(all_factors, 2 * index)
        kind, crossed = kinds[step[0]], at(tape, step[4])
        work.faint |= rescale(beta, n, factors[1], scratch)
        jump_adjoint(
            moves, causes[kind], causes[kind + 1], n, crossed, scratch, beta, flow, (1.0, 0.0), flow
        )
        apply_powers_adjoint(table, n, powers, adjoints, factors[0], crossed, beta, scratch)
        index -= 1
    return index


@inlined
def may_unroll(node: Node, segments: Segments, job: Job, work: Workspace) -> bool:
    """Say whether these loops can serve any of a job."""
    is_small = node.lattice.start.shape[2] <= _MOST_STATES and node.lattice.faces == 0
    return (
        is_small and len(segments.jump) > _FEW_SEGMENTS and work.dense != 0 and len(job.terms) == 0
    )


@inlined
def is_unrolled(segments: Segments, work: Workspace, slot: int) -> bool:
    """Say whether these loops serve the next segment."""
    cache, context = work.cache, at(segments.context, work.segment)
    if not work.is_unrolled or segments.jump[work.segment] < 0 or context[0] != context[1]:
        return False
    return work.power_tables[slot, 2] > 0 and cache.invalid[slot, cache.rate.shape[2]] == 0.0


@optional
def cross_jumps(node: Node, segments: Segments, work: Workspace, slot: int) -> None:
    """Advance the workspace's position for as long as jumps leave the context as it is."""
    n = work.cache.size[slot]
    if n == 2:
        _cross(node, segments, work, slot, 2)
    elif n == 3:
        _cross(node, segments, work, slot, 3)
    elif n == 4:
        _cross(node, segments, work, slot, 4)


@optional
def cross_jumps_adjoint(
    node: Node, segments: Segments, work: Workspace, slot: int, index: int
) -> int:
    """Retrace the string of jumps that ends at a step, and return the step before it."""
    n = work.cache.size[slot]
    if n == 2:
        return _retrace(node, segments, work, slot, index, 2)
    if n == 3:
        return _retrace(node, segments, work, slot, index, 3)
    return _retrace(node, segments, work, slot, index, 4)
