"""Survey the segments that share one set of rates, choose how to cross them, and make room."""

import math

from pymc_srn.compiled.arena import Arena, floats, ints
from pymc_srn.compiled.interrupts import POLL_WORK, interrupted
from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.lanes import LANES
from pymc_srn.compiled.linking import linked
from pymc_srn.compiled.spans import Floats, Floats2, Ints, Ints2, at
from pymc_srn.compiled.structs import Struct
from pymc_srn.compiled.vectors import add_up
from pymc_srn.problem.laws.interpreter import scratch_size
from pymc_srn.problem.laws.readings import scratch_for
from pymc_srn.solvers.ffsp.kernels.generator import Generators, fill, flush
from pymc_srn.solvers.ffsp.kernels.powers import PowerTable, design, power_length
from pymc_srn.solvers.ffsp.kernels.recursions import Bursts
from pymc_srn.solvers.ffsp.kernels.structures import Job, Lattice, Node, Segments
from pymc_srn.solvers.ffsp.kernels.uniformisation import LONGEST_STEP, Sparse, padded
from pymc_srn.solvers.ffsp.kernels.updates import Moves

# Sizes in numbers of eight bytes.
_CACHE, _POWERS, _TAPE, _STEPS = 1 << 22, 1 << 24, 1 << 24, 1 << 17
ORDER = 8  # of an implicit step
IMPLICIT_STAGES = ORDER * (ORDER + 1) // 2


class Workspace(Struct):
    """Everything that the passes over one group of runs read and write."""

    mutable = True
    arena: Arena
    cotangent: Floats  # (probe), or empty if there is no backward pass
    cache: Generators
    slot: Ints  # (context)
    dirty: Ints  # (slot) whether it holds adjoints
    dense: int  # cross the segments by power_tables, and not by uniformisation
    power_tables: Ints2  # (slot, 4) bits, levels, powers, and the offset into `powers`
    ticks: Floats  # (slot)
    powers: Floats
    power_bars: Floats
    longest_step: float
    precision: float
    cost: float
    is_unrolled: int  # strings of jumps take the loops for very small blocks
    is_waiting: int  # for Python to link a kernel
    unpolled: float  # the work since the last look for an interrupt
    faint: int  # the backward pass has found that underflow may have mattered
    tape: Floats  # every vector of the stretch being crossed, for the backward pass
    room: int  # a stretch ends once the tape is this long
    steps: Ints2  # (step, 5) segment, whether it ends there, stages, and two places on the tape
    factors: Floats2  # (step, 2) the time crossed, and the factor by which the result was scaled
    beta: Floats
    scratch: Floats
    # Where the forward pass has got to.
    segment: int
    part: int  # of a segment that is crossed in several steps
    log_scale: float  # of what has been divided out of the vector
    top: int  # the vector's place on the tape
    taken: int  # the steps in this stretch


@inlined
def is_stopped(work: Workspace, done: float) -> bool:
    """Count some work, and say now and then whether an interrupt has come."""
    work.unpolled += done
    if work.unpolled < POLL_WORK:
        return False
    work.unpolled = POLL_WORK if interrupted() else 0.0
    return work.unpolled > 0.0


@inlined
def sparse(node: Node, cache: Generators, slot: int) -> Sparse:
    """View a slot as a sparse generator."""
    subspace, stride = cache.subspace[slot], cache.rate.shape[2]
    lattice, tile = node.lattice, node.lattice.first_tile[subspace]
    return Sparse(
        cache.size[slot],
        stride,
        node.kinetics.first[0],
        at(lattice.target, lattice.first[subspace]),
        len(lattice.rim),
        at(lattice.first_move, tile),
        at(lattice.first_move, lattice.first_move.shape[1] + tile),
        lattice.moves,
        at(cache.rate, slot * cache.rate.shape[1] * stride),
        at(cache.total, slot * stride),
        at(cache.loss, slot * stride),
        cache.fastest[slot],
        Bursts(
            len(node.kinetics.bursts),
            at(node.kinetics.bursts, 0),
            at(cache.ratios, slot * cache.ratios.shape[1]),
            at(lattice.links, lattice.first[subspace]),
            len(lattice.rim),
            cache.size[slot],
            at(cache.rate, slot * cache.rate.shape[1] * stride),
            stride,
        ),
    )


@inlined
def moves_of(lattice: Lattice, cache: Generators, slot: int) -> Moves:
    """View a slot as the moves of its reactions."""
    first, stride = lattice.first[cache.subspace[slot]], cache.rate.shape[2]
    rate = at(cache.rate, slot * cache.rate.shape[1] * stride)
    return Moves(rate, stride, at(lattice.target, first), at(lattice.face, first), len(lattice.rim))


@inlined
def power_table(work: Workspace, slot: int, n: int) -> PowerTable:
    """Return the shape of a slot's table."""
    shape = at(work.power_tables, 4 * slot)
    return PowerTable(n, shape[0], shape[1], shape[2], work.ticks[slot])


@linked
def load(
    node: Node, segments: Segments, job: Job, work: Workspace, slot: int, context: int, key: int
) -> None:
    """Put a context's generator in a slot, first saving any adjoints that the slot holds."""
    cache, subspace = work.cache, segments.subspace[context]
    if work.dirty[slot]:
        flush(node, job, cache, slot)
        work.dirty[slot] = 0
    cache.key[slot], cache.subspace[slot] = key, subspace
    cache.epoch[slot] = segments.epoch[context]
    cache.size[slot] = node.lattice.first[subspace + 1] - node.lattice.first[subspace]
    for i in range(segments.counts.shape[1]):
        cache.observed[slot, i] = segments.counts[context, i]
    fill(node, job, cache, slot)
    work.unpolled += 10.0 * cache.size[slot] * cache.rate.shape[1]


@inlined
def slot_of(
    node: Node, segments: Segments, job: Job, work: Workspace, segment: int, at_jump: bool
) -> int:
    """Return the slot of a segment's generator, once it holds that."""
    context = segments.context[segment]
    slot, key = work.slot[context], 2 * segment + at_jump if len(job.tables) else context
    if work.cache.key[slot] != key:
        load(node, segments, job, work, slot, context, key)
    return slot


@inlined
def keep_step(work: Workspace, fields: tuple, time: float, factor: float) -> None:
    """Record a step for the backward pass."""
    step, factors = at(work.steps, 5 * work.taken), at(work.factors, 2 * work.taken)
    step[0], step[1], step[2], step[3], step[4] = fields
    factors[0], factors[1], work.taken = time, factor, work.taken + 1


@linked
def prepare(
    node: Node, segments: Segments, job: Job, work: Workspace, first: int, last: int
) -> None:
    """Set up for segments ``first:last``, whose contexts must have slot -1."""
    kinetics, lattice, cache, arena = node.kinetics, node.lattice, work.cache, work.arena
    tabled, backward = len(job.tables) > 0, len(work.cotangent) > 0
    most = last - first if tabled else min(last - first, len(work.slot))
    members = ints(arena, (most,), False)
    gaps = floats(arena, (most, 4), False)  # their number, sum, least and greatest
    work.cost = math.inf
    if arena.failed:
        return
    count = _survey(segments, first, last, tabled, work.slot, members, gaps)
    reactions, stride = len(kinetics.table), padded(lattice.start.shape[2])
    resident = not tabled and count * (reactions + 2) * stride <= _CACHE
    slots = count if resident else 1
    reserve_cache(node, segments, work, slots, slots if backward else 0)
    if arena.failed:
        return

    sparse_cost, dense_cost, numbers = 0.0, 0.0 if resident and not job.implicit else math.inf, 0
    for member in range(count):
        slot, context = member if resident else 0, members[member]
        work.slot[context], cache.key[slot] = slot, -1
        if gaps[member, 0] == 0:
            continue
        load(node, segments, job, work, slot, context, 2 * (first + member) if tabled else context)
        if is_stopped(work, 0.0):
            return
        generator, gap = sparse(node, cache, slot), at(gaps, 4 * member)
        n, speed = generator.size, generator.fastest - cache.least_loss[slot]
        sparse_cost += gap[0] * n * job.step_work
        if speed == 0.0 or job.implicit:
            continue
        steps = gap[0] + speed * gap[1] / LONGEST_STEP
        terms = speed * gap[1] + 6 * math.sqrt(speed * gap[1] * steps) + 4 * steps
        tiles = padded(n) // LANES
        moves = 2 * tiles + generator.inward[tiles] - generator.inward[0]
        sparse_cost += terms * (4.0 * moves + 3.0 * n * generator.bursts.number + 20.0)
        if dense_cost < math.inf:
            table, cost = design(n, speed, gap[0], gap[2], gap[3])
            shape = at(work.power_tables, 4 * slot)
            shape[0], shape[1], shape[2], shape[3] = table.bits, table.levels, table.powers, numbers
            work.ticks[slot] = table.tick
            numbers += table.powers * power_length(n)
            dense_cost += cost if numbers <= _POWERS else math.inf
    dense, cost = dense_cost < sparse_cost, min(dense_cost, sparse_cost)
    work.dense, work.cost = dense, cost
    if not cost <= job.budget:
        return

    # A stretch holds about the square root of the whole tape, which balances it against the
    # checkpoints. Without a backward pass the tape is short, to stay in the processor's cache.
    work.longest_step = max(10.0, min(LONGEST_STEP, 1e7 / stride))
    # The error of each series is repeated in every cell that shares its run.
    series = float(len(segments.duration))
    if len(segments.start) == 1:
        lasting = 0.0
        for member in range(count):
            lasting += gaps[member, 0]
        series = (lasting + 1.0) * add_up(segments.multiplicity, len(segments.multiplicity))
    work.precision = max(1e-15, min(job.tol, 1e-3) / (10 * series))
    stages, work.room, steps_kept = 64 if dense or job.implicit else 3, 256, 0
    if backward:
        stages = 64 if dense or job.implicit else most_terms(work.longest_step)
        length = min(cost, 70.0 * (last - first) * stride) if dense or job.implicit else cost
        length = min(length, max(_TAPE, math.sqrt(length * stride / (1 + kinetics.first[0]))))
        work.room = int(length) + 4 * stride * min(last - first, (1 << 19) // stride)
        steps_kept = min(_STEPS, 2 * (last - first) + 256)
    work.powers = floats(arena, (numbers if dense else 0,), False)
    work.power_bars = floats(arena, (numbers if dense and backward else 0,), True)
    work.tape = floats(arena, (work.room + (stages + 7) * stride,), False)
    work.steps = ints(arena, (steps_kept, 5), False)
    work.factors = floats(arena, (steps_kept, 2), False)
    work.beta = floats(arena, (lattice.start.shape[2],), False)
    work.scratch = floats(arena, (6 * stride,), False)
    if arena.failed:
        work.cost = math.inf


@subroutine
def reserve_cache(
    node: Node, segments: Segments, work: Workspace, slots: int, adjoints: int
) -> None:
    """Make room for some generators, and for the adjoints of some."""
    cache, arena, observed = work.cache, work.arena, segments.counts.shape[1]
    reactions, stride = len(node.kinetics.table), padded(node.lattice.start.shape[2])
    cache.key, cache.size = ints(arena, (slots,), False), ints(arena, (slots,), False)
    cache.subspace, cache.epoch = ints(arena, (slots,), False), ints(arena, (slots,), False)
    cache.observed = floats(arena, (slots, observed), False)
    cache.rate = floats(arena, (slots, reactions, stride), False)
    cache.total = floats(arena, (slots, stride), False)
    cache.loss = floats(arena, (slots, stride), False)
    cache.exits = floats(arena, (slots, stride), False)
    cache.invalid = floats(arena, (slots, stride + 1), False)
    cache.ratios = floats(arena, (slots, len(node.kinetics.bursts)), False)
    cache.fastest, cache.least_loss = floats(arena, (slots,), False), floats(arena, (slots,), False)
    cache.flow = floats(arena, (adjoints, reactions, stride), True)
    cache.occupancy = floats(arena, (adjoints, stride), True)
    cache.counts = floats(arena, (node.lattice.counts.shape[1] + observed,), False)
    cache.known = floats(arena, (2 * stride,), False)
    longest = max(scratch_size(node.kinetics.programs), scratch_for(node.kinetics.noise))
    cache.true = floats(arena, (len(node.kinetics.noise.arguments.start),), False)
    cache.values = floats(arena, (longest,), False)
    cache.adjoints = floats(arena, (len(cache.values),), False)
    work.dirty, work.power_tables = ints(arena, (slots,), True), ints(arena, (slots, 4), True)
    work.ticks = floats(arena, (slots,), False)


@inlined
def most_terms(growth: float) -> int:
    """Bound the terms of a series whose sum is at most exp(growth), down to 1e-260 of it."""
    return int(2.5 * growth) + 400


@subroutine
def _survey(
    segments: Segments,
    first: int,
    last: int,
    tabled: bool,
    slots: Ints,
    members: Ints,
    gaps: Floats2,
) -> int:
    count = 0
    for segment in range(first, last):
        context, duration = segments.context[segment], segments.duration[segment]
        member = slots[context]
        if tabled or member < 0:
            member = slots[context] = count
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
