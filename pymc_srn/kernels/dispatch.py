"""Evaluate an exact likelihood with no Python at all, wherever no new box has to be built."""

from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from pymc_srn.kernels.jit import OPTIONS, stamped, subroutine
from pymc_srn.kernels.memory import Floats, Floats2, Floats3, Ints, Ints2, at, call, pack
from pymc_srn.kernels.references import reference_to
from pymc_srn.kernels.structures import Job
from pymc_srn.kernels.truncation import node_at, track_at


class Program(NamedTuple):
    """The chunks of every block of one likelihood, for one value and one shape of the inputs."""

    token: int  # which likelihood it is
    value: Floats3
    is_planned: int  # whether this is the value that a call without one stands for
    shapes: Ints  # of the rates, then of the log weights
    solve: int  # the address of `pymc_srn.kernels.truncation.entry_point`
    chunks: Ints2  # (chunk, 5) root node, track, first cell, last cell, offset into `probe_of`
    budgets: Floats  # (chunk)
    probe_of: Ints
    tol: float
    negligible: float


class Call(NamedTuple):
    """The inputs and outputs of one evaluation. The outputs start at 0."""

    token: int
    rates: Floats3
    value: Floats3  # without rows, the planned value
    log_weights: Floats2
    cotangent: Floats  # (cell), or empty for no gradient
    loglik: Floats
    rates_bar: Floats3
    weights_bar: Floats2


_program_at, _call_at = reference_to(Program), reference_to(Call)


@cache
def dispatcher() -> Any:
    """Compile, or load, the C function that returns 1 if a program has answered a call."""
    return numba.cfunc("int64(int64, int64, int64)", **OPTIONS)(_dispatch)


@stamped
def _dispatch(program_address: int, call_address: int, _: int) -> int:
    program, asked = _program_at(program_address), _call_at(call_address)
    if program.token != asked.token or not _fits(program, asked):
        return 0
    sets, epochs, parameters = asked.rates.shape
    adjoint, buffer = len(asked.cotangent) > 0, np.empty(128, np.int64)
    none, none2, none4 = np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0, 0))
    for chunk in range(len(program.chunks)):
        fields = at(program.chunks, 5 * chunk)
        address, first, last = fields[0], fields[2], fields[3]
        probe_of, probes = at(program.probe_of, fields[4]), len(track_at(fields[1]).multiplicity)
        own, count = (0, 1) if sets == 1 else (first, last - first)
        cotangent = np.zeros(probes if adjoint else 0)
        for cell in range(first, last if adjoint else first):
            cotangent[probe_of[cell - first]] += asked.cotangent[cell]
        job = Job(
            asked.rates[own : own + count],
            asked.log_weights,
            none4,
            np.empty((0, 0, 0)),
            cotangent,
            none,
            program.tol,
            1,
            program.negligible,
            program.budgets[chunk],
            np.empty(probes),
            np.empty((probes, 2), np.int64),
            np.empty(2 * node_at(address).lattice.counts.shape[1]),
            np.zeros(1),
            np.empty((count, epochs, parameters)),
            np.empty(asked.weights_bar.shape),
            none2,
            none2,
            none2,
            none2,
            buffer[:0],
        )
        pack(job, np.int64(buffer.ctypes.data))
        while True:
            verdict = call(program.solve, address, fields[1], np.int64(buffer.ctypes.data))
            if verdict == 0:
                break
            children, address = node_at(address).children, 0
            for row in range(len(children)):
                if children[row, 0] == verdict:
                    address = children[row, 1]
            if address == 0:
                return 0
        if not _collect(job, asked, probe_of, first, last, own):
            return 0
        # The parcel holds bare addresses, so the job and the buffer must be seen to live this long.
        buffer[0] = len(job.errors) + len(job.cotangent)
    return 1


@subroutine
def _fits(program: Program, asked: Call) -> bool:
    shapes, rates, weights = program.shapes, asked.rates.shape, asked.log_weights.shape
    if rates != (shapes[0], shapes[1], shapes[2]) or weights != (shapes[3], shapes[4]):
        return False
    cells = len(program.value)
    if len(asked.loglik) != cells or (len(asked.cotangent) > 0 and len(asked.cotangent) != cells):
        return False
    if asked.value.shape[1] == 0:
        return program.is_planned != 0
    if asked.value.shape != program.value.shape:
        return False
    given, known, differences = at(asked.value, 0), at(program.value, 0), 0
    for i in range(asked.value.size):
        differences += given[i] != known[i]
    return differences == 0


@subroutine
def _collect(job: Job, asked: Call, probe_of: Ints, first: int, last: int, own: int) -> bool:
    """Add a chunk's results to the outputs, unless Python has something to say about them."""
    for cell in range(first, last):
        if job.outcome[probe_of[cell - first], 0]:
            return False
        asked.loglik[cell] += job.loglik[probe_of[cell - first]]
    if len(asked.cotangent):
        rates_bar = at(asked.rates_bar, own * job.rates_bar.shape[1] * job.rates_bar.shape[2])
        for i in range(job.rates_bar.size):
            rates_bar[i] += at(job.rates_bar, i)[0]
        for i in range(job.weights_bar.size):
            at(asked.weights_bar, i)[0] += at(job.weights_bar, i)[0]
    return True
