"""Evaluate a likelihood without noise with no Python, wherever no new box has to be built."""

from pymc_srn.compiled.arena import Arena, floats, ints, new_arena, release
from pymc_srn.compiled.jit import inlined
from pymc_srn.compiled.linking import call, linked
from pymc_srn.compiled.spans import Floats, Floats2, Floats3, Ints, address_of, at, floats_at
from pymc_srn.compiled.structs import Struct, on_stack, reference_to
from pymc_srn.solvers.ffsp.kernels.passes import judge, node_at, segments_at
from pymc_srn.solvers.ffsp.kernels.structures import NEGLIGIBLE, Job


class Compiled(Struct):
    """The chunks of every block of one likelihood, for one value and one shape of the inputs."""

    value: Floats3
    is_planned: bool  # whether this is the value that a call without one stands for
    shapes: Ints  # of the rates, then of the noise table
    chunks: Ints  # (chunk, 5) root node, segments, first cell, last cell, offset into `probe_of`
    budgets: Floats  # (chunk)
    probe_of: Ints
    tol: float
    others: Ints  # (chunk, 2) for other solvers, a function that answers a call and its argument
    countdown: Ints  # (1) the calls until Python must see one
    likelihood: object  # owns what the addresses point to, with the next
    owned: object


class Call(Struct):
    """The inputs and outputs of one evaluation of the Op. The outputs start at 0."""

    mutable = True
    token: int  # which likelihood is meant
    rates: Floats3
    value: Floats3  # without rows, the planned value
    noise_table: Floats2
    cotangent: Floats  # (cell), or empty for no gradient
    loglik: Floats
    rates_bar: Floats3
    noise_bar: Floats2


_compiled_at, call_at, _new_job = reference_to(Compiled), reference_to(Call), on_stack(Job)


@linked
def dispatch(compiled_address: int, call_address: int) -> bool:
    """Answer a call, or say that Python must."""
    compiled, asked = _compiled_at(compiled_address), call_at(call_address)
    arena, job, answered = new_arena(), _new_job(), _fits(compiled, asked)
    job.noise_table, job.tol = asked.noise_table, compiled.tol
    job.judged, job.negligible = True, NEGLIGIBLE
    for chunk in range(len(compiled.budgets)):
        job.budget = compiled.budgets[chunk]
        answered = answered and _solve(compiled, asked, at(compiled.chunks, 5 * chunk), job, arena)
        release(arena)
    for chunk in range(len(compiled.others) // 2):
        other = at(compiled.others, 2 * chunk)
        answered = answered and call(other[0], other[1], call_address) != 0
    compiled.countdown[0] -= answered
    return answered and compiled.countdown[0] != 0


@inlined
def _fits(compiled: Compiled, asked: Call) -> bool:
    shapes, rates, table = compiled.shapes, asked.rates.shape, asked.noise_table.shape
    if rates != (shapes[0], shapes[1], shapes[2]) or table != (shapes[3], shapes[4]):
        return False
    cells = len(compiled.value)
    if len(asked.loglik) != cells or (len(asked.cotangent) > 0 and len(asked.cotangent) != cells):
        return False
    if asked.value.shape[1] == 0:
        return compiled.is_planned != 0
    if asked.value.shape != compiled.value.shape:
        return False
    given, known, differences = at(asked.value, 0), at(compiled.value, 0), 0
    for i in range(len(given)):
        differences += given[i] != known[i]
    return differences == 0


@inlined
def _solve(compiled: Compiled, asked: Call, chunk: Ints, job: Job, arena: Arena) -> bool:
    """Add a chunk's results to the outputs, unless Python has something to say about them."""
    node, first, last, probe_of = chunk[0], chunk[2], chunk[3], at(compiled.probe_of, chunk[4])
    sets, epochs, parameters = asked.rates.shape
    probes, adjoint = len(segments_at(chunk[1]).multiplicity), len(asked.cotangent) > 0
    offset, sets = (0, 1) if sets == 1 else (first * epochs * parameters, last - first)
    job.rates = floats_at(address_of(at(asked.rates, offset)), (sets, epochs, parameters))
    job.cotangent = floats(arena, (probes if adjoint else 0,), True)
    job.loglik, job.outcome = floats(arena, (probes,), False), ints(arena, (probes, 2), False)
    job.errors = floats(arena, (node_at(node).lattice.face_count,), False)
    job.work, job.rates_bar = floats(arena, (1,), True), floats(arena, job.rates.shape, False)
    job.noise_bar = floats(arena, asked.noise_bar.shape, False)
    if arena.failed:
        return False
    for cell in range(first, last if adjoint else first):
        job.cotangent[probe_of[cell - first]] += asked.cotangent[cell]

    while True:
        verdict = judge(node, chunk[1], address_of(job))
        if verdict == 0:
            break
        children, node = node_at(node).children, 0
        for row in range(len(children)):
            if children[row, 0] == verdict:
                node = children[row, 1]
        if node == 0:
            return False

    for cell in range(first, last):
        if job.outcome[probe_of[cell - first], 0]:
            return False
        asked.loglik[cell] += job.loglik[probe_of[cell - first]]
    for i in range(job.rates_bar.size if adjoint else 0):
        at(asked.rates_bar, offset)[i] += at(job.rates_bar, 0)[i]
    for i in range(job.noise_bar.size if adjoint else 0):
        at(asked.noise_bar, 0)[i] += at(job.noise_bar, 0)[i]
    return True
