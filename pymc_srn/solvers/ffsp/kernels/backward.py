"""The backward pass, which is the adjoint of the forward one.

The likelihood is linear in rho, and beta is its derivative by rho.
"""

import math

from pymc_srn.compiled.jit import subroutine
from pymc_srn.compiled.linking import linked
from pymc_srn.compiled.spans import Span, address_of, at
from pymc_srn.compiled.vectors import add_up, copy, dot
from pymc_srn.solvers.ffsp.kernels.crossing import retrace_powers, retrace_series
from pymc_srn.solvers.ffsp.kernels.implicit import retrace_implicitly
from pymc_srn.solvers.ffsp.kernels.populations import POOLED, credit_cells
from pymc_srn.solvers.ffsp.kernels.structures import Job, Node, Segments
from pymc_srn.solvers.ffsp.kernels.uniformisation import credit_time
from pymc_srn.solvers.ffsp.kernels.unrolled import UNROLLED, cross_jumps_adjoint
from pymc_srn.solvers.ffsp.kernels.updates import (
    choose_state,
    credit_readings,
    is_read,
    jump_adjoint,
    rescale,
    states_in,
    weigh,
)
from pymc_srn.solvers.ffsp.kernels.workspace import Workspace, moves_of, slot_of, sparse


@linked
def backward(node: Node, segments: Segments, job: Job, work: Workspace) -> None:
    """Take ``work.beta`` back through the steps on the tape."""
    cache, beta, scratch, index = work.cache, work.beta, work.scratch, work.taken
    while index > 0:
        index -= 1
        step, factors = at(work.steps, 5 * index), at(work.factors, 2 * index)
        if step[1] == POOLED:
            credit_cells(node, segments, job, work, index)
            continue
        segment, ends, stages, crossed = step[0], step[1], step[2], at(work.tape, step[4])
        kind, probe = (segments.jump[segment], segments.probe[segment]) if ends else (-1, -1)
        slot = slot_of(node, segments, job, work, segment, kind >= 0)
        work.dirty[slot] = 1
        if ends == UNROLLED:
            index = cross_jumps_adjoint(node, segments, work, slot, index) + 1
            continue
        n, stride = cache.size[slot], cache.rate.shape[2]
        is_weighed = ends != 0 and probe < 0 and is_read(segments, segment)
        size = states_in(node.lattice, segments, segment + 1)[1] if kind >= 0 else n
        rho, share = at(crossed, n if kind >= 0 or is_weighed else 0), at(scratch, stride)

        if probe >= 0 and job.loglik[probe] > -math.inf:
            weigh(node, segments, job, cache, segment, n, scratch)
            weight = work.cotangent[probe] / dot(scratch, rho, n)
            for x in range(n):
                beta[x] += weight * scratch[x]
                share[x] = weight * scratch[x] * rho[x]
            if is_read(segments, segment):
                credit_readings(node, segments, job, cache, segment, address_of(share))
        if len(job.smoothed) and ends and segments.output[segment] >= 0:
            _smooth(job, segments.output[segment], size, rho, beta, scratch)

        if factors[1] != 1.0:
            work.faint |= rescale(beta, size, factors[1], beta)
        flow = at(cache.flow, slot * cache.rate.shape[1] * stride)
        if kind >= 0:
            moves, causes = moves_of(node.lattice, cache, slot), at(node.kinetics.first, kind)
            least = factors[1] / add_up(rho, size) if cache.reflect else 0.0
            weights, errors = (segments.jumps[segment], least), job.errors
            jump_adjoint(
                moves, causes[0], causes[1], n, crossed, beta, scratch, flow, weights, errors
            )
            copy(scratch, beta, n)
            work.dirty[slot_of(node, segments, job, work, segment, False)] = 1
        elif is_weighed:
            weigh(node, segments, job, cache, segment, n, scratch)
            for x in range(n):
                beta[x] *= scratch[x]
                share[x] = beta[x] * crossed[x]
            credit_readings(node, segments, job, cache, segment, address_of(share))

        generator, occupancy = sparse(node, cache, slot), at(cache.occupancy, slot * stride)
        if stages == 0 and factors[0] > 0.0:  # nothing moves
            credit_time(generator, factors[0], crossed, beta, flow, occupancy, scratch)
        elif stages and job.implicit:
            retrace_implicitly(node, segments, job, work, slot, index)
        elif stages and work.dense:
            retrace_powers(work, slot, index)
        elif stages:
            retrace_series(node, work, slot, index)


@subroutine
def _smooth(job: Job, output: int, n: int, rho: Span, beta: Span, scratch: Span) -> None:
    """Record the smoothed pmf. To draw a path, pick a state and condition all before it on that."""
    for x in range(n):
        scratch[x] = max(rho[x] * beta[x], 0.0)  # an implicit step can leave beta below 0
    chosen = choose_state(job, output, n, scratch)
    for x in range(n if chosen >= 0 else 0):
        beta[x] = 1.0 / rho[x] if x == chosen else 0.0
