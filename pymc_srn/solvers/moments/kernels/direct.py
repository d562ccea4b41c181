"""Answer a call for some cells of a block by conditional moments, with no Python."""

from pymc_srn.compiled.arena import floats, ints, new_arena, release
from pymc_srn.compiled.linking import linked
from pymc_srn.compiled.spans import Floats2, address_of, at, floats_at
from pymc_srn.compiled.structs import Struct, on_stack, reference_to
from pymc_srn.problem.calls import call_at
from pymc_srn.solvers.moments.kernels.moment_filter import solve_moments
from pymc_srn.solvers.moments.kernels.structures import Closure, Gauges, Pass, Runs


class MomentChunk(Struct):
    """Consecutive cells in a solver's first box. The numbers are those of a `Pass`."""

    closure: Closure
    gauges: Gauges
    runs: Runs
    starts: Floats2
    first: int  # cell
    tol: float
    budget: float
    patience: float
    rim: float  # the most probability on the edge of the box that needs no wider one


_chunk_at, _new_pass = reference_to(MomentChunk), on_stack(Pass)


@linked
def answer_by_moments(chunk_address: int, call_address: int) -> bool:
    """Add a chunk's results to the outputs, or say that Python must answer."""
    chunk, asked = _chunk_at(chunk_address), call_at(call_address)
    arena, job = new_arena(), _new_pass()
    runs, (sets, epochs, parameters) = chunk.runs, asked.rates.shape
    cells, adjoint = len(runs.probe_of), len(asked.cotangent) > 0
    offset, sets = (0, 1) if sets == 1 else (chunk.first * epochs * parameters, cells)
    job.rates = floats_at(address_of(at(asked.rates, offset)), (sets, epochs, parameters))
    job.rates_bar = floats_at(address_of(at(asked.rates_bar, offset)), (sets, epochs, parameters))
    job.noise_table, job.noise_bar, job.starts = asked.noise_table, asked.noise_bar, chunk.starts
    job.tol, job.budget, job.patience = chunk.tol, chunk.budget, chunk.patience
    job.cotangent = floats(arena, (runs.probes * adjoint,), True)
    job.totals = floats(arena, (2,), True)
    job.loglik = floats(arena, (runs.probes,), False)
    job.outcome = ints(arena, (runs.probes, 2), True)
    answered = not arena.failed
    for cell in range(cells if adjoint and answered else 0):
        job.cotangent[runs.probe_of[cell]] += asked.cotangent[chunk.first + cell]
    if answered:
        parts = address_of(chunk.closure), address_of(chunk.gauges), address_of(runs)
        answered = solve_moments(parts[0], parts[1], parts[2], address_of(job)) == 0
    for cell in range(cells if answered else 0):
        answered &= job.outcome[runs.probe_of[cell], 0] == 0 and job.totals[1] <= chunk.rim
        asked.loglik[chunk.first + cell] += job.loglik[runs.probe_of[cell]]
    release(arena)
    return answered
