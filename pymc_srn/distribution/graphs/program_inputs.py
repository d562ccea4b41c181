"""Compute the inputs of a noise law's program, for each distinct reading, as one Op.

Written as a graph, that arithmetic and its gradient would be compiled anew for every model, which
takes numba many seconds. Here it is a second program, which the kernels' interpreter runs, so the
compiled Op is the same for every law.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, FunctionGraph, Op, Variable, node_rewriter
from pytensor.graph.replace import _vectorize_node
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_srn.compiled.jit import kernel, source_digest
from pymc_srn.compiled.linking import link, linked
from pymc_srn.compiled.spans import Floats, Ints, at
from pymc_srn.compiled.structs import Struct, on_stack
from pymc_srn.compiled.vectors import copy, zero
from pymc_srn.distribution.graphs.differences import or_zeros, scale_of, slopes_along
from pymc_srn.distribution.graphs.jax_op import JaxOp
from pymc_srn.errors import InputError
from pymc_srn.problem.laws.interpreter import evaluate, retrace

_RESIZED = (
    "An array that the noise uses has changed its length since the ReactionProcess was built. "
    "Build the model again."
)


class InputCode(NamedTuple):
    """Two programs: the first is run once, and the second for each row, and may use its results.

    Their rates are the numbers of a row, and then the numbers that all rows share.
    """

    code: np.ndarray  # the fields of `Programs`, with the code flattened
    numbers: np.ndarray
    start: np.ndarray
    slots: np.ndarray  # (input) the instruction that gives it
    size: np.ndarray  # how many rates there are


class _Job(Struct):
    """An `InputCode` with flattened arrays to work on. It serves the interpreter as `Programs`."""

    mutable = True
    code: Ints
    numbers: Floats
    start: Ints
    slots: Ints
    count: int  # of the rows
    rows: Floats  # (row, column)
    rates: Floats  # room for a row, and then the shared numbers
    values: Floats  # (instruction) scratch, and the adjoints likewise
    adjoints: Floats
    table: Floats  # (row, input) to be written or, for a gradient, its cotangent
    rates_bar: Floats  # empty unless a gradient is wanted
    rows_bar: Floats


@linked
def run_input_code(job: _Job) -> None:
    """Write the table, or else take its cotangent back to the rows and the shared numbers."""
    columns, width = len(job.rows) // max(job.count, 1), len(job.slots)
    is_backward = len(job.rates_bar) > 0
    programs: Any = job
    evaluate(programs, 0, job.rates, job.rates, job.values)
    for row in range(job.count):
        copy(at(job.rows, row * columns), job.rates, columns)
        evaluate(programs, 1, job.rates, job.rates, job.values)
        entries = at(job.table, row * width)
        if not is_backward:
            for place in range(width):
                entries[place] = job.values[job.slots[place]]
            continue
        zero(at(job.adjoints, job.start[1]), job.start[2] - job.start[1])
        for place in range(width):
            job.adjoints[job.slots[place]] += entries[place]
        zero(job.rates_bar, columns)
        retrace(programs, 1, job.values, job.adjoints, job.rates_bar)
        copy(job.rates_bar, at(job.rows_bar, row * columns), columns)
    if is_backward:
        retrace(programs, 0, job.values, job.adjoints, job.rates_bar)


_new_job = on_stack(_Job)


def _run(
    code: Any, numbers: Any, start: Any, slots: Any, size: Any, shared: Any, rows: Any, table: Any
) -> tuple:
    """Lay out a job, and run it. If no ``table`` is given it is returned, and else its pullback."""
    count, columns = rows.shape
    if columns + len(shared) != size.item():
        raise InputError(_RESIZED)
    is_backward = table.shape[1] > 0
    flat, entries = np.empty(count * columns), np.empty((count, len(slots)))
    for row in range(count):
        for column in range(columns):
            flat[row * columns + column] = rows[row, column]
        for place in range(table.shape[1]):
            entries[row, place] = table[row, place]
    rates, scratch = np.empty(size.item()), np.zeros(2 * start[2])
    for place in range(len(shared)):
        rates[columns + place] = shared[place]
    rates_bar = np.zeros(len(rates) if is_backward else 0)
    rows_bar = np.empty((count if is_backward else 0, columns))

    job = _new_job()
    job.code, job.numbers, job.start, job.slots = code, numbers, start, slots
    job.count, job.rows, job.rates, job.table = count, flat, rates, entries
    job.values, job.adjoints = scratch, at(scratch, start[2])
    job.rates_bar, job.rows_bar = rates_bar, rows_bar
    run_input_code(job)
    # The job holds only addresses, so what it points to must be seen to live this long.
    job.count = len(flat) + len(rates) + len(scratch) + len(code) + len(numbers) + len(slots)
    job.count += len(start)
    return entries, rates_bar[columns:], rows_bar


_run_from_python: Callable = kernel(_run)


def _compute(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
    """Do the work of `ProgramInputs`, whose inputs end with a cotangent for a gradient."""
    link(run_input_code)
    # Numba would compile the kernel again for an array that is read-only or has strides.
    arrays = [np.require(x, requirements=["C", "W"]) for x in inputs]
    if len(arrays) > len(InputCode._fields) + 2:
        return _run_from_python(*arrays)[1:]
    return _run_from_python(*arrays, np.empty((0, 0)))[:1]


class ProgramInputs(JaxOp):
    """Maps the fields of an `InputCode`, the shared numbers and the rows to a table (row, input).

    With ``gradient`` it also takes the table's cotangent, and returns those of its last two inputs.
    """

    __props__ = ("gradient",)

    def __init__(self, gradient: bool = False) -> None:
        self.gradient = gradient

    def make_node(self, *given: Any) -> Apply:
        inputs = [pt.as_tensor_variable(x) for x in given]
        slots, _, shared, rows = inputs[3:7]
        table = pt.tensor(dtype="float64", shape=(rows.type.shape[0], slots.type.shape[0]))
        return Apply(self, inputs, [shared.type(), rows.type()] if self.gradient else [table])

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        for output, result in zip(outputs, _compute(*inputs), strict=True):
            output[0] = result

    def infer_shape(self, *arguments: Any) -> list:
        slots, _, shared, rows = arguments[-1][3:7]
        return [shared, rows] if self.gradient else [(rows[0], slots[0])]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        fields = len(InputCode._fields)
        return [[place >= fields] * len(node.outputs) for place in range(len(node.inputs))]

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list[Variable]:
        of_code = [DisconnectedType()() for _ in InputCode._fields]
        if not self.gradient:
            return [*of_code, *ProgramInputs(gradient=True)(*inputs, *cotangents)]
        *code, shared, rows, table_bar = inputs
        of_table, *slopes = slopes_along(
            lambda *moved: [ProgramInputs()(*code, *moved), *self(*code, *moved, table_bar)],
            [shared, rows],
            or_zeros(cotangents, outputs),
            [scale_of(shared), scale_of(rows)],
        )
        # An infinite entry, such as the log of a weight of 0, does not move.
        return [*of_code, *slopes, pt.switch(pt.isnan(of_table), 0.0, of_table)]

    L_op = pullback

    def in_jax(self) -> Callable:
        from pymc_srn.distribution.graphs.jax_calls import input_cotangents, input_table

        return partial(input_cotangents if self.gradient else input_table, _compute)


@register_funcify_and_cache_key(ProgramInputs)
def _funcify(op: ProgramInputs, **_: Any) -> tuple[Any, str]:
    link(run_input_code)
    run = numba_njit(_run)

    @numba_njit
    def forward(*inputs: Any) -> np.ndarray:
        return run(*inputs, np.empty((0, 0)))[0]

    @numba_njit
    def backward(*inputs: Any) -> tuple:
        return run(*inputs)[1:]

    return backward if op.gradient else forward, f"{source_digest(__name__)}{op.gradient}"


class FiniteGradient(JaxOp):
    """The identity, whose gradient is 0 where it would be 0 * inf, as at a weight of 0.

    It guards the inputs that PyTensor computes. The interpreter skips such terms by itself.
    """

    __props__ = ("stays",)

    def __init__(self, stays: bool = False) -> None:
        self.stays = stays  # in the compiled graph, because JAX has yet to differentiate that

    def make_node(self, x: TensorVariable) -> Apply:
        return Apply(self, [x], [x.type()])

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        outputs[0][0] = inputs[0].copy()

    def infer_shape(self, *arguments: Any) -> list:
        return arguments[-1]

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list[TensorVariable]:
        [bar] = cotangents
        return [pt.switch(pt.isnan(bar) | pt.isinf(bar), 0.0, bar)]

    L_op = pullback

    def for_jax(self) -> Op:
        return self if self.stays else FiniteGradient(stays=True)

    def in_jax(self) -> Callable:
        from pymc_srn.distribution.graphs.jax_calls import finite_gradient

        return finite_gradient


@_vectorize_node.register(FiniteGradient)
def _vectorize_finite_gradient(op: FiniteGradient, node: Apply, x: TensorVariable) -> Apply:
    return op.make_node(x)


# Specialisation comes after differentiation, so the compiled graph pays nothing for the Op.
@register_specialize
@node_rewriter([FiniteGradient])
def _drop_finite_gradient(graph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    return None if node.op.stays else node.inputs
