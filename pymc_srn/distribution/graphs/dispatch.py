"""Answer the Op's calls in compiled code, from the chunks that the solvers offer."""

import numpy as np

from pymc_srn.compiled.atomics import add, load
from pymc_srn.compiled.jit import inlined
from pymc_srn.compiled.linking import call, linked
from pymc_srn.compiled.spans import Floats3, Ints, Ints2, at
from pymc_srn.compiled.structs import Struct, reference_to
from pymc_srn.problem.calls import Call, call_at

NEVER = np.iinfo(np.int64).max


class Compiled(Struct):
    """The chunks of every block of one likelihood, for one value and one shape of the inputs."""

    value: Floats3
    is_planned: bool  # whether this is the value that a call without one stands for
    shapes: Ints  # of the rates, then of the noise table
    chunks: Ints2  # (chunk, 2) the addresses in each `CompiledChunk`
    calls: Ints  # (2) how many were answered, and at what number Python must see the next one
    likelihood: object  # this and the next own all that the addresses point to
    owned: object


_compiled_at = reference_to(Compiled)


@linked
def dispatch(compiled_address: int, call_address: int) -> bool:
    """Answer a call, or say that Python must."""
    compiled = _compiled_at(compiled_address)
    if load(compiled.calls, 0) >= load(compiled.calls, 1):
        return False
    if not _fits(compiled, call_at(call_address)):
        return False
    for chunk in range(len(compiled.chunks)):
        if call(compiled.chunks[chunk, 0], compiled.chunks[chunk, 1], call_address) == 0:
            return False
    add(compiled.calls, 0, 1)
    return True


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
