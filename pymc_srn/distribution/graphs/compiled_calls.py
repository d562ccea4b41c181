"""Lay out a likelihood for `dispatch`: whole, or chunk by chunk for threads."""

import numpy as np

from pymc_srn.compiled.linking import link
from pymc_srn.compiled.parallel.threads import available_cores, thread_map
from pymc_srn.distribution.graphs.dispatch import Call, Compiled, dispatch
from pymc_srn.distribution.graphs.dispatch_moments import MomentChunk, dispatch_moments
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.solvers.ffsp.exact import CHUNK_WORK, ExactSolver
from pymc_srn.solvers.moments.moment_solver import RIM, MomentSolver

_OUTPUTS = "loglik", "rates_bar", "noise_bar"


def compile_call(
    likelihood: Likelihood, asked: Call, part: str, planned: np.ndarray
) -> tuple[Compiled | None, list[Compiled]]:
    """Return what answers calls like this one: a whole, or its chunks, or neither."""
    options, shared = likelihood.problem.options, len(asked.rates) == 1
    solvers = likelihood.part(part)
    exact = [s for s in solvers if isinstance(s, ExactSolver) and not s.needs_python]
    smooth = [s for s in solvers if isinstance(s, MomentSolver) and not s.needs_python]
    if len(exact) + len(smooth) < len(solvers) or options.client:
        return None, []
    others = [(s, _moment_chunk(s, cells, shared)) for s in smooth for cells in s.chunks(shared)]
    chunks = [(s, cells, s.segments(cells, shared)) for s in exact for cells in s.chunks(shared)]
    offsets = np.cumsum([0, *(len(cells) for _, cells, _ in chunks)])
    rows = [
        (solver.space.root.node.address, segments.address, cells.start, cells.stop, offset)
        for (solver, cells, segments), offset in zip(chunks, offsets, strict=False)
    ]
    is_planned = not asked.value.shape[1] or np.array_equal(asked.value, planned)
    whole = Compiled(
        value=planned if is_planned else asked.value.copy(),
        is_planned=is_planned,
        shapes=_shapes(asked),
        chunks=np.array(rows, dtype=np.int64).reshape(-1, 5),
        budgets=np.array([s.space.explicit_budget(own) for s, _, own in chunks], float),
        probe_of=np.concatenate([np.zeros(0, np.int64), *(r.probe_of for _, _, r in chunks)]),
        tol=options.tol,
        others=np.array([(link(dispatch_moments).address, x.address) for _, x in others], np.int64),
        countdown=np.array([-1]),
        likelihood=likelihood,
        owned=others,
    )
    works = [row[0].work for row in chunks] + [row[0].work for row in others]
    if sum(work > CHUNK_WORK for work in works) < 2 or (options.threads or available_cores()) == 1:
        return whole, []
    empty = whole.replace(
        is_planned=True, chunks=whole.chunks[:0], budgets=whole.budgets[:0], others=whole.others[:0]
    )
    return None, [
        empty.replace(chunks=whole.chunks[i : i + 1], budgets=whole.budgets[i : i + 1])
        for i in range(len(chunks))
    ] + [empty.replace(others=row) for row in whole.others]


def suits(compiled: Compiled, likelihood: Likelihood, asked: Call) -> bool:
    """Say whether it was made for this likelihood, and for inputs of these shapes."""
    return compiled.likelihood is likelihood and np.array_equal(compiled.shapes, _shapes(asked))


def answer_in_threads(chunks: list[Compiled], likelihood: Likelihood, asked: Call) -> bool:
    """Fill in a call's outputs, unless some chunk needs Python."""
    if not suits(chunks[0], likelihood, asked):
        return False
    function, no_rows = link(dispatch).ctypes, asked.value[:, :0]

    def answer(chunk: Compiled) -> Call | None:
        own = asked.replace(value=no_rows, **{n: np.zeros_like(vars(asked)[n]) for n in _OUTPUTS})
        return own if function(chunk.address, own.address) else None

    answers = thread_map(answer, chunks, likelihood.problem.options.threads)
    if not all(answers):
        return False
    for name in _OUTPUTS:
        vars(asked)[name][:] = sum(vars(own)[name] for own in answers)
    return True


def _shapes(asked: Call) -> np.ndarray:
    return np.array([*asked.rates.shape, *asked.noise_table.shape])


def _moment_chunk(solver: MomentSolver, cells: range, shared: bool) -> MomentChunk:
    structures = solver.root.closure, solver.system.gauges, solver.runs(cells, shared)
    limits = solver.step_tol, solver.budget, solver.patience, RIM
    return MomentChunk(*structures, solver.root.starts, cells.start, *limits)
