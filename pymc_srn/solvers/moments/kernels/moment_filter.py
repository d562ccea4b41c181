"""Carry the moments through each record, keeping a tape of the operations, and then retrace it."""

import math

from pymc_srn.compiled.arena import floats, release
from pymc_srn.compiled.interrupts import INTERRUPTED, interrupted
from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.linking import linked
from pymc_srn.compiled.memo import MEMO_SIZE
from pymc_srn.compiled.spans import Span, address_of, at
from pymc_srn.compiled.structs import on_stack, reference_to
from pymc_srn.compiled.vectors import copy, zero
from pymc_srn.problem.laws.interpreter import evaluate, pullback, scratch_size
from pymc_srn.problem.requests import BAD_PROPENSITY, FINE, TOO_COSTLY, UNREACHED
from pymc_srn.solvers.moments.kernels.conditional import normalise, normalise_adjoint
from pymc_srn.solvers.moments.kernels.equations import jump, jump_adjoint
from pymc_srn.solvers.moments.kernels.propagators import (
    IS_MADE,
    SLOTS,
    SPENT,
    find_slot,
    is_regular,
    make_propagator,
    propagate,
    propagate_adjoint,
    slot_size,
)
from pymc_srn.solvers.moments.kernels.readings import MOST_NODES, read, read_adjoint
from pymc_srn.solvers.moments.kernels.steps import (
    choose_step,
    slope_at,
    stage,
    step_adjoint,
    step_error,
    take_step,
)
from pymc_srn.solvers.moments.kernels.structures import Closure, Gauges, Pass, Runs, Workspace

GIVEN_UP = -1e12  # the log-likelihood of a cell that could not be solved; a sampler needs a number
_STEP, _STAGE, _JUMP, _READ, _NORMALISE, _OUTPUT, _BEFORE_PROBE, _PROBE, _PROPAGATE = range(9)
_HEAD = 4  # of a record: the operation, the segment, and two numbers of its own
_MOST_STAGES, _STAGE_NUMBERS, _TAPE_NUMBERS = 400, 10**7, 10**8
_BRIEF = 1e-6  # of the last step. So brief a segment, as a transfer, says nothing of the next.
_SHORT_TAPE = 2 * 10**6  # numbers, up to which the stages are kept too, and need not be redone

closure_at, gauges_at = reference_to(Closure), reference_to(Gauges)
runs_at, _pass_at, _new_workspace = reference_to(Runs), reference_to(Pass), on_stack(Workspace)


@subroutine
def _reserve(closure: Closure, gauges: Gauges, runs: Runs, job: Pass, work: Workspace) -> None:
    n, arena, size = closure.dropped, work.arena, job.starts.shape[1]
    work.size, work.parameters = size, job.rates.shape[2]
    inputs = work.parameters + len(closure.form) + n * (2 + n)
    work.inputs, work.inputs_bar = floats(arena, (inputs,), True), floats(arena, (inputs,), True)
    work.counts = floats(arena, (closure.counts.shape[1] + runs.counts.shape[1] + 1,), True)
    slots = max(scratch_size(closure.coefficients), scratch_size(closure.laws))
    slots = max(slots, scratch_size(gauges.arguments), scratch_size(gauges.noise))
    work.values, work.adjoints = floats(arena, (slots,), False), floats(arena, (slots,), False)
    work.vectors, work.matrix = floats(arena, (6 * n,), True), floats(arena, (n * n,), False)
    row = gauges.width + len(gauges.arguments.start)
    work.row, work.row_bar = floats(arena, (row,), True), floats(arena, (row,), True)
    work.nodes = floats(arena, (2 * MOST_NODES,), False)
    work.densities = floats(arena, (MEMO_SIZE,), False)
    work.by_state = floats(arena, (len(closure.counts),), False)
    work.most_stages = max(min(_MOST_STAGES, _STAGE_NUMBERS // (2 * size)), 8)
    work.stages = floats(arena, (2 * (work.most_stages + 2) * size,), False)
    work.bars = floats(arena, (7 * size,), False)
    work.slots = floats(arena, ((SLOTS + 1) * slot_size(closure),), True)
    records = 64 + 24 * len(runs.jump) // len(runs.start) if len(job.cotangent) else 0
    work.tape = floats(arena, (min(records * (_HEAD + size), _STAGE_NUMBERS),), False)


@subroutine
def _record(
    work: Workspace, job: Pass, operation: int, segment: int, first: float, second: float
) -> Span:
    """Keep an operation and the vector before it, if there is a backward pass; return its head."""
    width = _HEAD + work.size
    if len(job.cotangent) == 0 or work.arena.failed:
        return work.nodes
    if (work.records + 1) * width > len(work.tape):
        longer = floats(work.arena, (2 * len(work.tape) + width,), False)
        if work.arena.failed or len(work.tape) > _TAPE_NUMBERS:
            work.arena.failed = 1
            return work.nodes
        copy(work.tape, longer, work.records * width)
        work.tape = longer
    head = at(work.tape, work.records * width)
    head[0], head[1], head[2], head[3] = operation, segment, first, second
    offset = int(first) * work.size if operation == _STAGE else 0
    copy(at(work.stages, offset), at(head, _HEAD), work.size)
    work.records += 1
    return head


@subroutine
def _enter(closure: Closure, runs: Runs, rates: Span, work: Workspace, segment: int) -> bool:
    """Load a segment's rates, counts and coefficients, and say whether those are usable."""
    inputs, counts, parameters, usable = work.inputs, work.counts, work.parameters, True
    copy(at(rates, runs.epoch[segment] * parameters), inputs, parameters)
    for i in range(runs.counts.shape[1]):
        counts[closure.counts.shape[1] + i] = runs.counts[segment, i]
    for j in range(len(closure.form)):
        value = inputs[parameters + j] = evaluate(
            closure.coefficients, j, inputs, counts, work.values
        )
        usable &= 0.0 <= value < math.inf
    return usable


@subroutine
def _leave(closure: Closure, runs: Runs, rates_bar: Span, work: Workspace, segment: int) -> None:
    """Move a segment's adjoints into the gradient."""
    inputs, bar, parameters = work.inputs, work.inputs_bar, work.parameters
    for j in range(len(closure.form)):
        evaluate(closure.coefficients, j, inputs, work.counts, work.values)
        pullback(closure.coefficients, j, bar[parameters + j], work.values, work.adjoints, bar)
    for i in range(parameters):
        rates_bar[runs.epoch[segment] * parameters + i] += bar[i]
    zero(bar, parameters + len(closure.form))


@subroutine
def _integrate(
    closure: Closure, job: Pass, work: Workspace, segment: int, left: float, allowed: float
) -> int:
    is_new, failures = True, 0
    while left > 0.0:
        if is_new:
            slope_at(closure, work, 0)
        stiffness, outflow = work.stiffness, work.outflow
        # The stages that the rest needs at the least, since stiffness seldom goes away.
        least = 2.0 * left * stiffness / work.most_stages
        if not work.spent + 0.1 * least <= allowed or failures > 40:
            return TOO_COSTLY
        step, stages = choose_step(closure, work, left)
        take_step(closure, work, step, stages)
        error = step_error(closure, work, step, stages) / job.tol
        before, work.spent = work.spent, work.spent + stages
        period = 2e7 / (work.size + 100.0)
        if int(work.spent / period) > int(before / period) and interrupted():
            return INTERRUPTED
        factor = min(max(0.85 * error ** (-1.0 / 3.0), 0.2), 5.0)
        is_new, failures = error <= 1.0, 0 if error <= 1.0 else failures + 1
        work.step = max(work.step, step * factor) if factor > 2.0 else step * factor
        if is_new:
            _record(work, job, _STEP, segment, step, stages)
            is_short = (work.records + 2 * stages) * (_HEAD + work.size) < _SHORT_TAPE
            for index in range(1, 2 * stages if is_short and len(job.cotangent) else 0):
                _record(work, job, _STAGE, segment, index, 0.0)
            copy(stage(work, stages), stage(work, 0), work.size)
            left = left - step if step < 0.999 * left else 0.0
        else:
            work.stiffness, work.outflow = stiffness, outflow
    return FINE


@inlined
def _normalised(closure: Closure, job: Pass, work: Workspace, segment: int) -> bool:
    _record(work, job, _NORMALISE, segment, 0.0, 0.0)
    return normalise(closure, work, stage(work, 0))


@subroutine
def _cross(
    closure: Closure, job: Pass, work: Workspace, segment: int, duration: float, allowed: float
) -> int:
    """Cross the time before an update: by a propagator if one is due, and otherwise in steps."""
    if duration == 0.0 or len(work.slots) == 0 or not is_regular(closure, stage(work, 0)):
        return _integrate(closure, job, work, segment, duration, allowed)
    slot, before = find_slot(closure, work, duration), work.spent
    if slot[SPENT] < closure.propagator_stages:
        outcome = _integrate(closure, job, work, segment, duration, allowed)
        slot[SPENT] += work.spent - before
        return outcome
    if not slot[IS_MADE]:
        make_propagator(closure, work, duration, len(closure.form) if len(job.cotangent) else 0)
    _normalised(closure, job, work, segment)
    _record(work, job, _PROPAGATE, segment, 0.0, 0.0)
    propagate(closure, work, slot, stage(work, 0))
    work.spent += 1.0
    return FINE


@subroutine
def _update(
    closure: Closure, gauges: Gauges, runs: Runs, job: Pass, work: Workspace, segment: int
) -> bool:
    """Apply a segment's jump or readings, and say whether any weight is left."""
    y, kind, saved, possible = stage(work, 0), runs.jump[segment], work.bars, True
    probe, start = runs.probe[segment], work.records
    if kind >= 0:
        _record(work, job, _JUMP, segment, 0.0, 0.0)
        copy(y, saved, work.size)
        jump(closure, work, saved, y, kind)
    if probe >= 0:
        _record(work, job, _BEFORE_PROBE, segment, 0.0, 0.0)
        copy(y, saved, work.size)
    for column in range(-1, runs.reading.shape[1]):
        if column >= 0 and runs.reading[segment, column] >= 0 and possible:
            head = _record(work, job, _READ, segment, column, 0.0)
            reading = runs.reading[segment, column]
            head[3] = read(closure, gauges, work, job, address_of(y), column, reading)
        elif column >= 0 or (kind < 0 and probe < 0):
            continue
        possible = _normalised(closure, job, work, segment) and abs(y[0]) < math.inf
    if probe < 0:
        return possible
    job.loglik[probe], job.outcome[probe, 0], job.outcome[probe, 1] = y[0], FINE, segment
    _record(work, job, _PROBE, segment, 0.0, 0.0)
    if not possible:
        job.loglik[probe], job.outcome[probe, 0], work.records = GIVEN_UP, UNREACHED, start
    copy(saved, y, work.size)
    return True


@linked
def moments_forward(
    closure: Closure, gauges: Gauges, runs: Runs, job: Pass, work: Workspace, run: int
) -> int:
    """Cross a run, and return its outcome."""
    n, y, first, last = closure.dropped, stage(work, 0), runs.offsets[run], runs.offsets[run + 1]
    rates = at(job.rates, run % len(job.rates) * job.rates.shape[1] * work.parameters)
    copy(at(job.starts, runs.start[run] * work.size), y, work.size)
    work.records, work.spent, work.step = 0, 0.0, math.inf
    outcome = FINE if _normalised(closure, job, work, first) else UNREACHED
    for segment in range(first, last):
        if outcome == FINE and not _enter(closure, runs, rates, work, segment):
            outcome = BAD_PROPENSITY
        if outcome == FINE:
            allowed = job.budget + job.patience * (segment - first)
            step = work.step
            outcome = _cross(closure, job, work, segment, runs.duration[segment], allowed)
            if runs.duration[segment] < _BRIEF * step < math.inf:
                work.step = step
        if len(job.terms):
            job.terms[segment, 0] = y[0]
        if outcome == FINE and not _update(closure, gauges, runs, job, work, segment):
            outcome = UNREACHED
        if outcome != FINE or work.arena.failed:
            for later in range(segment, last):
                probe = runs.probe[later]
                if probe >= 0:
                    job.loglik[probe], job.outcome[probe, 1] = GIVEN_UP, segment
                    job.outcome[probe, 0] = outcome or TOO_COSTLY
            return outcome or TOO_COSTLY
        if len(job.terms):
            job.terms[segment, 1] = y[0]
        if len(job.filtered) and runs.output[segment] >= 0:
            _record(work, job, _OUTPUT, segment, 0.0, 0.0)
            copy(y, at(job.filtered, runs.output[segment] * work.size), work.size)
        on_rim = 0.0
        for k in range(len(closure.rim)):
            on_rim += y[1 + n + closure.rim[k] * (1 + n + n * n)]
        job.totals[1] = max(job.totals[1], on_rim)
    return FINE


@linked
def moments_backward(
    closure: Closure, gauges: Gauges, runs: Runs, job: Pass, work: Workspace, run: int
) -> None:
    """Retrace the tape of a run."""
    size, offset = work.size, run % len(job.rates) * job.rates.shape[1] * work.parameters
    bar, held, seed = at(work.bars, 4 * size), at(work.bars, 5 * size), at(work.bars, 6 * size)
    rates, rates_bar, current = at(job.rates, offset), at(job.rates_bar, offset), -1
    zero(bar, size)
    has_stages = False
    for index in range(work.records - 1, -1, -1):
        head = at(work.tape, index * (_HEAD + size))
        operation, segment, y = int(head[0]), int(head[1]), at(head, _HEAD)
        if segment != current:
            if current >= 0:
                _leave(closure, runs, rates_bar, work, current)
            _enter(closure, runs, rates, work, segment)
            current = segment
        if operation == _STAGE:
            copy(y, at(work.stages, int(head[2]) * size), size)
            has_stages = True
        elif operation == _STEP:
            copy(y, stage(work, 0), size)
            if not has_stages:
                slope_at(closure, work, 0)
                take_step(closure, work, head[2], int(head[3]))
            step_adjoint(closure, work, head[2], int(head[3]), bar)
            has_stages = False
        elif operation == _PROPAGATE:
            propagate_adjoint(closure, work, runs.duration[segment], y, bar)
        elif operation == _NORMALISE:
            normalise_adjoint(closure, work, y, bar)
        elif operation == _JUMP:
            copy(bar, seed, size)
            jump_adjoint(closure, work, y, seed, bar, runs.jump[segment])
        elif operation == _READ:
            column, addresses = int(head[2]), (address_of(y), address_of(bar))
            reading = runs.reading[segment, column]
            read_adjoint(
                closure, gauges, work, job, addresses[0], addresses[1], column, reading, head[3]
            )
        elif operation == _OUTPUT:
            copy(bar, at(job.adjoints, runs.output[segment] * size), size)
        elif operation == _PROBE:
            copy(bar, held, size)
            zero(bar, size)
            bar[0] = job.cotangent[runs.probe[segment]]
        else:
            for i in range(size):
                bar[i] += held[i]
    _leave(closure, runs, rates_bar, work, current)
    for i in range(size if len(job.starts_bar) else 0):
        job.starts_bar[runs.start[run], i] += bar[i]


@linked
def solve_moments(
    closure_address: int, gauges_address: int, runs_address: int, address: int
) -> int:
    """Do a pass, given the addresses of its structures. Return what stopped it, if anything."""
    closure, gauges, runs = (
        closure_at(closure_address),
        gauges_at(gauges_address),
        runs_at(runs_address),
    )
    job, work, status, unpolled = _pass_at(address), _new_workspace(), 0, 0.0
    for run in range(len(runs.start)):
        if run == 0 or work.arena.failed:
            release(work.arena)
            _reserve(closure, gauges, runs, job, work)
        if work.arena.failed:
            status = TOO_COSTLY
            break
        outcome = moments_forward(closure, gauges, runs, job, work, run)
        job.totals[0], unpolled = (
            job.totals[0] + work.spent,
            unpolled + work.spent * (work.size + 100.0),
        )
        if outcome == INTERRUPTED or (unpolled > 2e7 and interrupted()):
            status = INTERRUPTED
            break
        unpolled = 0.0 if unpolled > 2e7 else unpolled
        if outcome == FINE and len(job.cotangent):
            moments_backward(closure, gauges, runs, job, work, run)
    release(work.arena)
    return status
