"""Survey the segments that share one set of rates, choose how to cross them, and make room."""

import math
from typing import NamedTuple

import numpy as np

from pymc_srn.kernels.generator import Generators, fill, flush
from pymc_srn.kernels.jit import inlined, subroutine
from pymc_srn.kernels.ladder import Ladder, build, design, rung_length, unbuild
from pymc_srn.kernels.memory import Floats, Floats2, Ints, Ints2, at
from pymc_srn.kernels.structures import Job, Lattice, Node, Track
from pymc_srn.kernels.uniformisation import LONGEST_STEP, Sparse

# Sizes in numbers of eight bytes.
_CACHE, _LADDERS, _TAPE, _STEPS = 1 << 22, 1 << 24, 1 << 21, 1 << 15


class Workspace(NamedTuple):
    """Everything that the passes over one group of runs read and write."""

    rates: Floats2
    rates_bar: Floats2
    reflect: bool  # keep all mass in the box, to see how much the edge matters
    cache: Generators
    slot: Ints  # (context)
    dirty: Ints  # (slot) whether it holds adjoints
    dense: bool  # cross the segments by ladders, and not by uniformisation
    ladders: Ints2  # (slot, 4) bits, levels, rungs, and the offset into `rungs`
    ticks: Floats  # (slot)
    rungs: Floats
    rung_bars: Floats
    longest_step: float
    precision: float
    cost: float
    tape: Floats  # every vector of the stretch being crossed, for the backward pass
    room: int  # a stretch ends once the tape is this long
    steps: Ints2  # (step, 5) segment, whether it ends there, stages, and two places on the tape
    factors: Floats2  # (step, 2) the time crossed, and the factor by which the result was scaled
    beta: Floats
    scratch: Floats


@inlined
def sparse(lattice: Lattice, cache: Generators, slot: int) -> Sparse:
    """View a slot as a sparse generator."""
    sheet, stride = cache.sheet[slot], cache.rate.shape[2]
    return Sparse(
        cache.size[slot],
        stride,
        at(lattice.bands, 4 * lattice.first_band[sheet]),
        lattice.first_band[sheet + 1] - lattice.first_band[sheet],
        at(cache.rate, slot * cache.rate.shape[1] * stride),
        at(cache.total, slot * stride),
        cache.fastest[slot],
    )


@inlined
def ladder_of(ladders: Ints2, ticks: Floats, slot: int, n: int) -> Ladder:
    """Return the shape of a slot's ladder."""
    shape = at(ladders, 4 * slot)
    return Ladder(n, shape[0], shape[1], shape[2], at(ticks, slot)[0])


@subroutine
def assign(lattice: Lattice, track: Track, cache: Generators, slot: int, context: int, key: int) -> None:
    """Label a slot with the context that it is about to hold."""
    sheet = track.sheet[context]
    cache.key[slot], cache.sheet[slot], cache.epoch[slot] = key, sheet, track.epoch[context]
    cache.size[slot] = lattice.first[sheet + 1] - lattice.first[sheet]
    for i in range(track.counts.shape[1]):
        cache.observed[slot, i] = track.counts[context, i]


@subroutine
def prepare(
    node: Node,
    track: Track,
    job: Job,
    group: int,
    first: int,
    last: int,
    slot_of: Ints,
    reflect: bool,
    backward: bool,
    allow_dense: bool,
) -> Workspace:
    """Set up for segments ``first:last``; ``slot_of`` is -1 for each of their contexts."""
    kinetics, lattice, tabled = node.kinetics, node.lattice, len(job.tables) > 0
    members = np.empty(last - first if tabled else min(last - first, len(slot_of)), np.int64)
    gaps = np.empty((len(members), 4))  # their number, sum, least and greatest
    count = _survey(track, first, last, tabled, slot_of, members, gaps)
    reactions, stride = len(kinetics.table), lattice.start.shape[1]
    resident = not tabled and count * (reactions + 2) * stride <= _CACHE
    slots = count if resident else 1
    kept = slots if backward else 0
    cache = Generators(
        np.empty(slots, np.int64),
        np.empty(slots, np.int64),
        np.empty(slots, np.int64),
        np.empty(slots, np.int64),
        np.empty((slots, track.counts.shape[1])),
        np.empty((slots, reactions, stride)),
        np.empty((slots, stride)),
        np.empty((slots, stride + 1)),
        np.empty(slots),
        np.empty(slots),
        np.zeros((kept, reactions, stride)),
        np.zeros((kept, stride)),
        np.empty(lattice.counts.shape[1] + track.counts.shape[1]),
        np.empty(len(kinetics.programs.code)),
        np.empty(len(kinetics.programs.code)),
    )

    ladders, ticks = np.zeros((slots, 4), np.int64), np.empty(slots)
    sparse_cost, dense_cost, numbers = 0.0, 0.0 if resident and allow_dense else math.inf, 0
    for member in range(count):
        slot, context = member if resident else 0, members[member]
        slot_of[context] = slot
        assign(lattice, track, cache, slot, context, 2 * (first + member) if tabled else context)
        fill(kinetics, lattice, cache, slot, job.rates[group], job.tables, reflect)
        generator = sparse(lattice, cache, slot)
        n, speed = generator.size, generator.fastest - cache.least_loss[slot]
        if gaps[member, 0] == 0 or speed == 0.0:
            continue
        steps = gaps[member, 0] + speed * gaps[member, 1] / LONGEST_STEP
        terms = speed * gaps[member, 1] + 6 * math.sqrt(speed * gaps[member, 1] * steps) + 4 * steps
        sparse_cost += terms * (n * (1.0 + kinetics.first[0]) + 15.0 * (generator.band_count + 1))
        if dense_cost < math.inf:
            ladder, cost = design(n, speed, gaps[member, 0], gaps[member, 2], gaps[member, 3])
            ladders[slot, 0], ladders[slot, 1] = ladder.bits, ladder.levels
            ladders[slot, 2], ladders[slot, 3], ticks[slot] = ladder.rungs, numbers, ladder.tick
            numbers += ladder.rungs * rung_length(n)
            dense_cost += cost if numbers <= _LADDERS else math.inf
    dense, cost = dense_cost <= sparse_cost and dense_cost < math.inf, min(dense_cost, sparse_cost)

    rungs = np.empty(numbers if dense and cost <= job.budget else 0)
    for slot in range(slots if len(rungs) else 0):
        if ladders[slot, 2]:
            ladder = ladder_of(ladders, ticks, slot, cache.size[slot])
            generator = sparse(lattice, cache, slot)
            build(ladder, generator, cache.least_loss[slot], at(rungs, ladders[slot, 3]))

    # A stretch holds about the square root of the whole tape, which balances it against the
    # checkpoints. Without a backward pass the tape is short, to stay in the processor's cache.
    longest_step = max(10.0, min(LONGEST_STEP, 1e7 / stride))
    stages, room = 64 if dense else 3, 256
    if backward and cost <= job.budget:
        stages = 64 if dense else most_terms(longest_step)
        vectors = min(cost, 70.0 * (last - first) * stride) if dense else cost
        room = int(min(vectors, max(_TAPE, math.sqrt(vectors * stride / (1 + kinetics.first[0])))))
        room += 4 * stride * min(last - first, _TAPE // (4 * stride))
    steps_kept = min(_STEPS, 2 * (last - first) + 256) if backward else 0
    return Workspace(
        job.rates[group],
        job.rates_bar[group],
        reflect,
        cache,
        slot_of,
        np.zeros(slots, np.int64),
        dense,
        ladders,
        ticks,
        rungs,
        np.zeros(len(rungs) if backward else 0),
        longest_step,
        max(1e-15, min(job.tol, 1e-3) / (10 * len(track.duration))),
        cost,
        np.empty(room + (stages + 4) * stride),
        room,
        np.empty((steps_kept, 5), np.int64),
        np.empty((steps_kept, 2)),
        np.empty(stride),
        np.empty(2 * stride),
    )


@inlined
def most_terms(growth: float) -> int:
    """Bound the terms of a series whose sum is at most exp(growth)."""
    return int(2 * growth) + 200


@subroutine
def _survey(
    track: Track, first: int, last: int, tabled: bool, slot_of: Ints, members: Ints, gaps: Floats2
) -> int:
    count, contexts, durations = 0, at(track.context, 0), at(track.duration, 0)
    for segment in range(first, last):
        context, duration = contexts[segment], durations[segment]
        member = at(slot_of, context)[0]
        if tabled or member < 0:
            member = slot_of[context] = count
            members[count] = context
            gaps[count, 0] = gaps[count, 1] = gaps[count, 3] = 0.0
            gaps[count, 2] = math.inf
            count += 1
        if duration > 0.0:
            row = at(gaps, 4 * member)
            row[0] += 1.0
            row[1] += duration
            row[2], row[3] = min(row[2], duration), max(row[3], duration)
    return count


@subroutine
def load(node: Node, track: Track, job: Job, work: Workspace, context: int, key: int) -> None:
    """Put another generator in the one slot that the contexts share."""
    kinetics, lattice, cache = node.kinetics, node.lattice, work.cache
    if work.dirty[0]:
        flush(kinetics, lattice, cache, 0, work.rates, job.tables, work.rates_bar, job.errors)
        work.dirty[0] = 0
    assign(lattice, track, cache, 0, context, key)
    fill(kinetics, lattice, cache, 0, work.rates, job.tables, work.reflect)


@subroutine
def finish(node: Node, job: Job, work: Workspace) -> None:
    """Move all remaining adjoints into the gradient."""
    kinetics, lattice, cache = node.kinetics, node.lattice, work.cache
    for slot in range(len(work.dirty)):
        if not work.dirty[slot]:
            continue
        if work.dense and work.ladders[slot, 2]:
            offset, stride = work.ladders[slot, 3], cache.rate.shape[2]
            unbuild(
                ladder_of(work.ladders, work.ticks, slot, cache.size[slot]),
                sparse(lattice, cache, slot),
                at(work.rungs, offset),
                at(work.rung_bars, offset),
                at(cache.flow, slot * cache.rate.shape[1] * stride),
                at(cache.occupancy, slot * stride),
            )
        flush(kinetics, lattice, cache, slot, work.rates, job.tables, work.rates_bar, job.errors)
