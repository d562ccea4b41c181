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
from pymc_srn.compiled.vectors import zero
from pymc_srn.problem.laws.batches import BATCH, evaluate_batch, pull_back_batch
from pymc_srn.problem.laws.readings import find_arguments, scratch_for
from pymc_srn.solvers.ffsp.kernels.generator import Generators
from pymc_srn.solvers.ffsp.kernels.structures import Job, Node, Segments


@optional
def tabulate_readings(
    node: Node, segments: Segments, job: Job, cache: Generators, arena: Arena
) -> None:
    """Fill ``cache.densities``, and make room for ``cache.shares`` if a gradient may be asked."""
    states = len(node.lattice.rim)
    cache.by_reading = floats(arena, (len(job.noise_table) * states,), False)
    cache.densities = floats(arena, (len(segments.jump) * states,), True)
    cache.shares = floats(arena, (len(segments.jump) * states,), False)
    _run_batches(node, segments, job, cache, arena, False)
    if not arena.failed:
        _regroup(node, segments, cache, False)


@optional
def credit_tabulated(
    node: Node, segments: Segments, job: Job, cache: Generators, arena: Arena
) -> None:
    """Take ``cache.shares`` back to the gradient of the noise table."""
    zero(cache.by_reading, len(cache.by_reading))
    _regroup(node, segments, cache, True)
    _run_batches(node, segments, job, cache, arena, True)


@subroutine
def _regroup(node: Node, segments: Segments, cache: Generators, is_backward: bool) -> None:
    """Sum the readings' densities by segment, or else the segments' shares by reading.

    The readings are sorted by value, so these visits jump about in memory. A loop of their own lets
    the processor wait for many at once, which the passes could not.
    """
    states, programs = len(node.lattice.rim), node.kinetics.noise.program
    for column in range(len(programs)):
        for segment in range(len(segments.jump) if programs[column] >= 0 else 0):
            reading = segments.reading[segment, column]
            own = at(cache.by_reading, reading * states)
            for x in range(states if reading >= 0 else 0):
                if is_backward:
                    own[x] += cache.shares[segment * states + x]
                else:
                    cache.densities[segment * states + x] += own[x]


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
                        seeds[r] = cache.by_reading[(first + r) * states + x]
                    bar = at(job.noise_bar, first * width)
                    pull_back_batch(noise.programs, program, seeds, n, values, adjoints, bar, width)
                else:
                    results = at(values, (noise.programs.start[program + 1] - 1) * BATCH)
                    _store(results, n, at(cache.by_reading, first * states + x), states)


@subroutine
def _store(results: Span, n: int, out: Span, stride: int) -> None:
    for r in range(n):
        out[r * stride] = results[r] if results[r] < math.inf else -math.inf
