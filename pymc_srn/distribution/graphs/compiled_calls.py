"""Lay out a likelihood for `dispatch`: whole, or chunk by chunk for threads."""

import numpy as np

from pymc_srn.compiled.linking import link
from pymc_srn.compiled.parallel.threads import available_cores, thread_map
from pymc_srn.distribution.graphs.dispatch import NEVER, Compiled, dispatch
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.problem.calls import Call
from pymc_srn.solvers.ffsp.exact import CHUNK_WORK

_OUTPUTS = "loglik", "rates_bar", "noise_bar"


def compile_call(
    likelihood: Likelihood, asked: Call, part: str, planned: np.ndarray
) -> tuple[Compiled | None, list[Compiled]]:
    """Return what answers calls like this one: a whole, or else its chunks, or neither."""
    options, chunks = likelihood.problem.options, []
    for solver in likelihood.part(part):
        own = None if options.client else solver.compiled_chunks(len(asked.rates) == 1)
        if own is None:
            return None, []
        chunks += own
    addresses = [(chunk.function, chunk.cells.address) for chunk in chunks]
    is_planned = not asked.value.shape[1] or np.array_equal(asked.value, planned)
    whole = Compiled(
        value=planned if is_planned else asked.value.copy(),
        is_planned=is_planned,
        shapes=_shapes(asked),
        chunks=np.array(addresses, dtype=np.int64).reshape(-1, 2),
        calls=np.array([0, NEVER]),
        likelihood=likelihood,
        owned=chunks,
    )
    heavy = sum(chunk.work > CHUNK_WORK for chunk in chunks)
    if heavy < 2 or (options.threads or available_cores()) == 1:
        return whole, []
    return None, [whole.replace(is_planned=True, chunks=row[None]) for row in whole.chunks]


def suits(compiled: Compiled, likelihood: Likelihood, asked: Call) -> bool:
    """Say whether it was made for this likelihood, and for inputs of these shapes."""
    return compiled.likelihood is likelihood and np.array_equal(compiled.shapes, _shapes(asked))


def answer_in_threads(chunks: list[Compiled], likelihood: Likelihood, asked: Call) -> bool:
    """Fill in a call's outputs, unless some chunk needs Python."""
    if not suits(chunks[0], likelihood, asked):
        return False
    function, no_rows = link(dispatch).ctypes, asked.value[:, :0]

    def answer(chunk: Compiled) -> Call | None:
        outputs = {name: np.zeros_like(vars(asked)[name]) for name in _OUTPUTS}
        own = asked.replace(value=no_rows, **outputs)
        return own if function(chunk.address, own.address) else None

    answers = thread_map(answer, chunks, likelihood.problem.options.threads)
    if not all(answers):
        return False
    for name in _OUTPUTS:
        vars(asked)[name][:] = sum(vars(own)[name] for own in answers)
    return True


def _shapes(asked: Call) -> np.ndarray:
    return np.array([*asked.rates.shape, *asked.noise_table.shape])
