"""Cross a string of jumps in one context of a very small block, as in a stream of photons.

These loops take the same steps as those of `pymc_srn.kernels.ffsp`, for the plain case alone. With
the number of states a constant and all else looked up once, they run about four times as fast.
"""

import math

from pymc_srn.kernels.jit import inlined
from pymc_srn.kernels.ladder import climb, descend
from pymc_srn.kernels.memory import at
from pymc_srn.kernels.references import linked
from pymc_srn.kernels.structures import Node, Track
from pymc_srn.kernels.updates import jump, rescale, unjump
from pymc_srn.kernels.workspace import Workspace, ladder_of, moves_of

MOST_STATES = 4
DASHED = 2  # marks a step, in place of the 1 that says that it ends its segment


@inlined
def _dash(node: Node, track: Track, work: Workspace, slot: int, n: int) -> None:
    ladder, moves = ladder_of(work, slot, n), moves_of(node.lattice, work.cache, slot)
    rungs, loss = at(work.rungs, work.ladders[slot, 3]), work.cache.least_loss[slot]
    contexts, kinds, durations = at(track.context, 0), at(track.jump, 0), at(track.duration, 0)
    tape, causes, room, most = (
        at(work.tape, 0),
        at(node.kinetics.first, 0),
        work.room,
        len(work.steps),
    )
    segment, top, steps, log_scale = work.segment, work.top, work.taken, work.log_scale
    while kinds[segment] >= 0 and contexts[segment + 1] == contexts[segment]:
        if most and (top > room or steps == most):
            break
        time, kind = durations[segment], kinds[segment]
        stages, gain = climb(ladder, n, rungs, time, at(tape, top))
        crossed = top + stages * n
        rho = at(tape, crossed + n)
        jump(moves, causes[kind], causes[kind + 1], n, at(tape, crossed), n, rho, False)
        mass, factor = 0.0, 1.0
        for x in range(n):
            mass += rho[x]
        if not 1e-20 < mass < 1e20:
            if not 1e-100 < mass < 1e100:
                break
            factor, gain = 1.0 / mass, gain + math.log(mass)
            for x in range(n):
                rho[x] *= factor
        if most:
            step, factors = at(work.steps, 5 * steps), at(work.factors, 2 * steps)
            step[0], step[1], step[2], step[3], step[4] = segment, DASHED, stages, top, crossed
            factors[0], factors[1] = time, factor
            top, steps = crossed + n, steps + 1
        else:
            for x in range(n):
                tape[top + x] = rho[x]
        segment, log_scale = segment + 1, log_scale + (gain - loss * time)
    work.segment, work.top, work.taken, work.log_scale = segment, top, steps, log_scale


@inlined
def _undash(node: Node, track: Track, work: Workspace, slot: int, index: int, n: int) -> int:
    cache = work.cache
    ladder, moves = ladder_of(work, slot, n), moves_of(node.lattice, cache, slot)
    rungs, adjoints = (
        at(work.rungs, work.ladders[slot, 3]),
        at(work.rung_bars, work.ladders[slot, 3]),
    )
    flow = at(cache.flow, slot * cache.rate.shape[1] * cache.rate.shape[2])
    tape, causes, kinds = at(work.tape, 0), at(node.kinetics.first, 0), at(track.jump, 0)
    beta, scratch = at(work.beta, 0), at(work.scratch, 0)
    steps, all_factors = at(work.steps, 0), at(work.factors, 0)
    while index >= 0 and steps[5 * index + 1] == DASHED:
        step, factors = at(steps, 5 * index), at(all_factors, 2 * index)
        kind, crossed = kinds[step[0]], at(tape, step[4])
        work.faint |= rescale(beta, n, factors[1], scratch)
        unjump(
            moves, causes[kind], causes[kind + 1], n, crossed, scratch, beta, flow, (1.0, 0.0), flow
        )
        descend(ladder, n, rungs, adjoints, factors[0], crossed, beta, scratch)
        index -= 1
    return index


@linked
def dash(node: Node, track: Track, work: Workspace, slot: int) -> None:
    """Advance the workspace's position for as long as jumps leave the context as it is."""
    n = work.cache.size[slot]
    if n == 2:
        _dash(node, track, work, slot, 2)
    elif n == 3:
        _dash(node, track, work, slot, 3)
    elif n == 4:
        _dash(node, track, work, slot, 4)


@linked
def undash(node: Node, track: Track, work: Workspace, slot: int, index: int) -> int:
    """Retrace a dash that ends at a step, and return the step before it."""
    n = work.cache.size[slot]
    if n == 2:
        return _undash(node, track, work, slot, index, 2)
    if n == 3:
        return _undash(node, track, work, slot, index, 3)
    return _undash(node, track, work, slot, index, 4)
