"""Answer a call for some cells of an exact block with no Python, in the boxes built so far."""

from pymc_srn.compiled.arena import Arena, floats, ints, new_arena, release
from pymc_srn.compiled.jit import inlined
from pymc_srn.compiled.linking import linked
from pymc_srn.compiled.spans import Ints, address_of, at, floats_at
from pymc_srn.compiled.structs import Struct, on_stack, reference_to
from pymc_srn.problem.calls import Call, call_at
from pymc_srn.solvers.ffsp.kernels.passes import judge, node_at, segments_at
from pymc_srn.solvers.ffsp.kernels.structures import NEGLIGIBLE, Job


class ExactChunk(Struct):
    """Consecutive cells. Their solver owns the structures whose addresses are here."""

    root: int  # the address of the first box's `Node`
    segments: int  # the address of their `Segments`
    probe_of: Ints  # (cell)
    first: int  # cell
    tol: float
    budget: float  # multiplications


_chunk_at, _new_job = reference_to(ExactChunk), on_stack(Job)


@linked
def answer_exactly(chunk_address: int, call_address: int) -> bool:
    """Add a chunk's results to the outputs, or say that Python must answer."""
    arena = new_arena()
    answered = _answer(_chunk_at(chunk_address), call_at(call_address), _new_job(), arena)
    release(arena)
    return answered


@inlined
def _answer(chunk: ExactChunk, asked: Call, job: Job, arena: Arena) -> bool:
    node, first, probe_of = chunk.root, chunk.first, chunk.probe_of
    sets, epochs, parameters = asked.rates.shape
    cells, probes = len(probe_of), len(segments_at(chunk.segments).multiplicity)
    wants_gradient = len(asked.cotangent) > 0
    offset, sets = (0, 1) if sets == 1 else (first * epochs * parameters, cells)
    job.rates = floats_at(address_of(at(asked.rates, offset)), (sets, epochs, parameters))
    job.noise_table, job.tol, job.budget = asked.noise_table, chunk.tol, chunk.budget
    job.judged, job.negligible = True, NEGLIGIBLE
    job.cotangent = floats(arena, (probes if wants_gradient else 0,), True)
    job.loglik, job.outcome = floats(arena, (probes,), False), ints(arena, (probes, 2), False)
    job.errors = floats(arena, (node_at(node).lattice.face_count,), False)
    job.work, job.rates_bar = floats(arena, (1,), True), floats(arena, job.rates.shape, False)
    job.noise_bar = floats(arena, asked.noise_bar.shape, False)
    if arena.failed:
        return False
    for cell in range(cells if wants_gradient else 0):
        job.cotangent[probe_of[cell]] += asked.cotangent[first + cell]

    # While some faces fail, go on to the box that was built for just those faces, if there is one.
    while True:
        verdict = judge(node, chunk.segments, address_of(job))
        if verdict == 0:
            break
        children, node = node_at(node).children, 0
        for row in range(len(children)):
            if children[row, 0] == verdict:
                node = children[row, 1]
        if node == 0:
            return False

    for cell in range(cells):
        if job.outcome[probe_of[cell], 0]:
            return False
        asked.loglik[first + cell] += job.loglik[probe_of[cell]]
    for i in range(job.rates_bar.size if wants_gradient else 0):
        at(asked.rates_bar, offset)[i] += at(job.rates_bar, 0)[i]
    for i in range(job.noise_bar.size if wants_gradient else 0):
        at(asked.noise_bar, 0)[i] += at(job.noise_bar, 0)[i]
    return True
