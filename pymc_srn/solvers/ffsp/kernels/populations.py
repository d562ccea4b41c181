"""Weigh many cells that are each read once at one time, at the counts that each reading could mean.

The filter is summed once over the states that share a true value. Each reading then walks outwards
from where the last one peaked, and skips whatever interval arithmetic proves to be negligible.
"""

import math

from pymc_srn.compiled.jit import subroutine
from pymc_srn.compiled.linking import optional
from pymc_srn.compiled.spans import Span, at
from pymc_srn.compiled.vectors import add_up, zero
from pymc_srn.problem.laws.bounds import bound
from pymc_srn.problem.laws.interpreter import pullback
from pymc_srn.problem.laws.readings import log_density
from pymc_srn.problem.requests import UNREACHED
from pymc_srn.solvers.ffsp.kernels.structures import Job, Node, Segments
from pymc_srn.solvers.ffsp.kernels.updates import states_in
from pymc_srn.solvers.ffsp.kernels.workspace import Workspace, keep_step

POOLED = 3  # marks a step, in place of the 1 that says that it ends its segment
_NEGLIGIBLE = 36.0  # the log of the factor by which a density lies below the cell's likelihood
_FEW = 8  # values that are cheaper to try than to bound


@optional
def weigh_cells(node: Node, segments: Segments, job: Job, work: Workspace) -> None:
    """Advance the workspace's position over the probes that read one column at this time."""
    first, rho = work.segment, at(work.tape, work.top)
    column, log_mass, peak = segments.pooled[first], work.scratch, 0
    mass = _marginal(node, segments, first, rho, log_mass)
    while work.segment < len(segments.pooled) and segments.pooled[work.segment] == column:
        probe = segments.probe[work.segment]
        total, largest, peak = _walk(node, segments, job, work, work.segment, peak, -math.inf, 0.0)
        job.loglik[probe] = work.log_scale + math.log(mass) + total
        if not total - largest > math.log(max(1e-200, 1e3 * job.negligible)):
            job.loglik[probe] = -math.inf
            job.outcome[probe, 0], job.outcome[probe, 1] = UNREACHED, work.segment
        work.segment += 1
    if len(work.steps):
        fields = first, POOLED, work.segment - first, work.top, work.top
        keep_step(work, fields, work.log_scale, 1.0)


@optional
def credit_cells(node: Node, segments: Segments, job: Job, work: Workspace, index: int) -> None:
    """Add to ``work.beta``, and to the gradient of the noise, what a step's probes are worth."""
    step, peak, lattice = at(work.steps, 5 * index), 0, node.lattice
    mass = _marginal(node, segments, step[0], at(work.tape, step[4]), work.scratch)
    worth = at(work.scratch, len(work.beta))
    zero(worth, len(work.beta))
    for segment in range(step[0], step[0] + step[2]):
        probe = segments.probe[segment]
        if job.loglik[probe] > -math.inf and work.cotangent[probe] != 0.0:
            total = job.loglik[probe] - work.factors[index, 0] - math.log(mass)
            peak = _walk(node, segments, job, work, segment, peak, total, work.cotangent[probe])[2]
    first, n = states_in(lattice, segments, step[0])
    level = at(lattice.level, segments.pooled[step[0]] * len(lattice.rim) + first)
    for x in range(n):
        work.beta[x] += worth[level[x]] / mass


@subroutine
def _marginal(node: Node, segments: Segments, segment: int, rho: Span, out: Span) -> float:
    """Write the log law of the true value, and return the mass."""
    first, n = states_in(node.lattice, segments, segment)
    level = at(node.lattice.level, segments.pooled[segment] * len(node.lattice.rim) + first)
    mass = add_up(rho, n)
    zero(out, n)
    for x in range(n):
        out[level[x]] += rho[x]
    for k in range(n):
        out[k] = math.log(out[k] / mass)
    return mass


@subroutine
def _walk(
    node: Node,
    segments: Segments,
    job: Job,
    work: Workspace,
    segment: int,
    peak: int,
    total: float,
    cotangent: float,
) -> tuple[float, float, int]:
    """Return a reading's log chance, and its largest log density with the place of that.

    Given the log chance and a cotangent, it adds to the adjoints instead.
    """
    lattice, noise, cache, column = (
        node.lattice,
        node.kinetics.noise,
        work.cache,
        segments.pooled[segment],
    )
    subspace, reading = (
        segments.subspace[segments.context[segment]],
        segments.reading[segment, column],
    )
    values = at(lattice.levels, column * len(lattice.rim) + lattice.first[subspace])
    count, program = lattice.level_count[column, subspace], noise.program[column]
    log_mass, worth, largest, start = (
        work.scratch,
        at(work.scratch, len(work.beta)),
        -math.inf,
        peak,
    )
    for direction in range(1, -2, -2):
        k, untested, patience = start if direction > 0 else start - 1, 0, _FEW
        while 0 <= k < count:
            density = log_density(
                noise, column, reading, job.noise_table, at(values, k), cache.values
            )
            largest, peak = (density, k) if density > largest else (largest, peak)
            term = density + log_mass[k]
            if cotangent != 0.0 and density > -math.inf:
                worth[k] += cotangent * math.exp(density - total)
                if program >= 0 and term > -math.inf:
                    bar = at(job.noise_bar, reading * job.noise_bar.shape[1])
                    seed = cotangent * math.exp(term - total)
                    pullback(noise.programs, program, seed, cache.values, cache.adjoints, bar)
            elif cotangent == 0.0 and term > -math.inf:
                total = max(total, term) + math.log1p(math.exp(-abs(total - term)))
            k, untested = k + direction, untested - 1
            if untested > 0 or density > total - _NEGLIGIBLE:
                continue
            length = count - k if direction > 0 else k + 1
            while length >= _FEW:
                near, far = values[k], values[k + direction * (length - 1)]
                if _most(node, job, work, column, reading, near, far) <= total - _NEGLIGIBLE:
                    break
                length //= 2
            if length >= _FEW:
                k += direction * length
            else:  # the bounds of this law are loose, so try them ever less often
                untested, patience = patience, 2 * patience
    return total, largest, peak


@subroutine
def _most(
    node: Node, job: Job, work: Workspace, column: int, reading: int, one: float, other: float
) -> float:
    """Bound a reading's log density between two true values."""
    noise, low, high = node.kinetics.noise, work.cache.values, work.cache.adjoints
    least, most, program = min(one, other), max(one, other), noise.program[column]
    if program < 0:
        return 0.0 if least <= reading <= most else -math.inf
    inputs = at(job.noise_table, reading * job.noise_table.shape[1])
    bound(noise.programs, program, inputs, least, most, low, high)
    return high[noise.programs.start[program + 1] - 1]
