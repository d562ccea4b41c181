"""Tabulate the log density of every noisy reading in every state of a small block.

In a long film of a few states, nearly all the work is to weigh the readings. The passes would run
the interpreter three times for each reading and state. Here it runs on whole batches of readings,
once before the passes and once after them for the gradient.
"""

import math

from pymc_srn.compiled.arena import Arena, floats
from pymc_srn.compiled.jit import subroutine
from pymc_srn.compiled.linking import optional
from pymc_srn.compiled.spans import Span, at
from pymc_srn.problem.laws.batches import BATCH, evaluate_batch, pull_back_batch
from pymc_srn.problem.laws.readings import find_arguments, scratch_for
from pymc_srn.solvers.ffsp.kernels.generator import Generators
from pymc_srn.solvers.ffsp.kernels.structures import Job, Node, Segments


@optional
def tabulate_readings(
    node: Node, segments: Segments, job: Job, cache: Generators, arena: Arena
) -> None:
    """Fill ``cache.densities``, and make room for ``cache.shares`` if a gradient may be asked."""
    size = len(job.noise_table) * len(node.lattice.rim)
    cache.densities = floats(arena, (size,), False)
    cache.shares = floats(arena, (size,), False)
    _run_batches(node, segments, job, cache, arena, False)


@optional
def credit_tabulated(
    node: Node, segments: Segments, job: Job, cache: Generators, arena: Arena
) -> None:
    """Take ``cache.shares`` back to the gradient of the noise table."""
    _run_batches(node, segments, job, cache, arena, True)


@subroutine
def _run_batches(
    node: Node, segments: Segments, job: Job, cache: Generators, arena: Arena, is_backward: bool
) -> None:
    noise, states, width = node.kinetics.noise, len(node.lattice.rim), job.noise_table.shape[1]
    length, arguments = scratch_for(noise) * BATCH, len(noise.arguments.start)
    values, adjoints = floats(arena, (length,), False), floats(arena, (length,), False)
    true, seeds = floats(arena, (states * arguments,), False), floats(arena, (BATCH,), False)
    for column in range(0 if arena.failed else len(noise.program)):
        program = noise.program[column]
        for x in range(states):
            counts = at(node.lattice.counts, x * node.lattice.counts.shape[1])
            find_arguments(noise, column, counts, at(true, x * arguments), values)
        for first in range(segments.tabulated[column, 0], segments.tabulated[column, 1], BATCH):
            n = min(BATCH, segments.tabulated[column, 1] - first)
            rows = at(job.noise_table, first * width)
            for x in range(states):
                evaluate_batch(
                    noise.programs, program, rows, width, n, at(true, x * arguments), values
                )
                if is_backward:
                    for r in range(n):
                        seeds[r] = cache.shares[(first + r) * states + x]
                    bar = at(job.noise_bar, first * width)
                    pull_back_batch(noise.programs, program, seeds, n, values, adjoints, bar, width)
                else:
                    results = at(values, (noise.programs.start[program + 1] - 1) * BATCH)
                    _store(results, n, at(cache.densities, first * states + x), states)


@subroutine
def _store(results: Span, n: int, out: Span, stride: int) -> None:
    for r in range(n):
        out[r * stride] = results[r] if results[r] < math.inf else -math.inf
