"""Cross a segment by a series or by a table of powers. Each is compiled only once it is needed."""

import math

from pymc_srn.compiled.linking import optional
from pymc_srn.compiled.spans import at
from pymc_srn.compiled.vectors import add_up, copy
from pymc_srn.solvers.ffsp.kernels.powers import (
    apply_powers,
    apply_powers_adjoint,
    tabulate_powers,
    tabulate_powers_adjoint,
)
from pymc_srn.solvers.ffsp.kernels.structures import Job, Node
from pymc_srn.solvers.ffsp.kernels.uniformisation import (
    first_term,
    padded,
    uniformise,
    uniformise_adjoint,
)
from pymc_srn.solvers.ffsp.kernels.workspace import (
    Workspace,
    is_stopped,
    most_terms,
    power_table,
    sparse,
)


@optional
def sum_series(node: Node, job: Job, work: Workspace, slot: int, time: float, parts: int) -> int:
    """Advance the tape by one of a segment's parts, and return the stages."""
    rho, generator, taping = (
        at(work.tape, work.top),
        sparse(node, work.cache, slot),
        len(work.steps) > 0,
    )
    n, most = generator.size, most_terms((generator.fastest - work.cache.least_loss[slot]) * time)
    floor, precision = job.negligible * add_up(rho, n), max(work.precision / parts, 1e-15)
    stages = uniformise(generator, time, rho, work.scratch, most, precision, floor, taping)
    work.top += first_term(rho, n) + stages * padded(n) if taping else 0
    copy(work.scratch, at(work.tape, work.top), n)
    work.log_scale -= generator.fastest * time
    return stages


@optional
def retrace_series(node: Node, work: Workspace, slot: int, index: int) -> None:
    """Take ``work.beta`` back through a step on the tape."""
    cache, step, generator = work.cache, at(work.steps, 5 * index), sparse(node, work.cache, slot)
    flow = at(cache.flow, slot * cache.rate.shape[1] * generator.stride)
    occupancy, vector = at(cache.occupancy, slot * generator.stride), at(work.tape, step[3])
    time = at(work.factors, 2 * index)[0]
    uniformise_adjoint(generator, time, vector, step[2], work.beta, work.scratch, flow, occupancy)


@optional
def make_tables(node: Node, work: Workspace) -> None:
    """Tabulate the powers of every slot, or else make the cost infinite."""
    for slot in range(len(work.dirty)):
        if work.power_tables[slot, 2]:
            table, generator = (
                power_table(work, slot, work.cache.size[slot]),
                sparse(node, work.cache, slot),
            )
            powers = at(work.powers, work.power_tables[slot, 3])
            tabulate_powers(table, generator, work.cache.least_loss[slot], powers)
            if is_stopped(work, float(table.powers * table.size) * table.size * table.size):
                work.cost = math.inf
                return


@optional
def retrace_tables(node: Node, work: Workspace) -> None:
    """Take the adjoints of every slot's powers back to its generator."""
    cache, stride = work.cache, work.cache.rate.shape[2]
    for slot in range(len(work.dirty)):
        if work.dirty[slot] and work.power_tables[slot, 2]:
            tabulate_powers_adjoint(
                power_table(work, slot, cache.size[slot]),
                sparse(node, cache, slot),
                at(work.powers, work.power_tables[slot, 3]),
                at(work.power_bars, work.power_tables[slot, 3]),
                at(cache.flow, slot * cache.rate.shape[1] * stride),
                at(cache.occupancy, slot * stride),
            )


@optional
def multiply_powers(work: Workspace, slot: int, time: float) -> int:
    """Advance the tape by a segment, and return the stages."""
    n, powers = work.cache.size[slot], at(work.powers, work.power_tables[slot, 3])
    stages, gain = apply_powers(
        power_table(work, slot, n), n, powers, time, at(work.tape, work.top)
    )
    work.top += stages * n
    work.log_scale += gain - work.cache.least_loss[slot] * time
    return stages


@optional
def retrace_powers(work: Workspace, slot: int, index: int) -> None:
    """Take ``work.beta`` back through a step on the tape."""
    n, offset, time = (
        work.cache.size[slot],
        work.power_tables[slot, 3],
        at(work.factors, 2 * index)[0],
    )
    powers, adjoints = at(work.powers, offset), at(work.power_bars, offset)
    table, crossed = power_table(work, slot, n), at(work.tape, at(work.steps, 5 * index)[4])
    apply_powers_adjoint(table, n, powers, adjoints, time, crossed, work.beta, work.scratch)
