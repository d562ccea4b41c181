"""Eight floats at a time, for loops that are too short or too ragged for the compiler to vectorise.

Lanes may overhang a span by up to seven places at either end, so it must come from an `Arena`,
which leaves that margin. A bit mask says which of them count. Two sets of lanes can be added,
subtracted, multiplied and divided, and ``<`` gives 1 or 0 in each lane.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pymc_srn.compiled.spans import WORD

LANES, ALL = 8, 255
_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
_FUSED = ("contract",)


class _LanesType(types.Type):
    pass


_lanes = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _VECTOR)


def _pointer(context: Any, builder: Any, span: Any, index: Any) -> Any:
    data, first, length = cgutils.unpack_tuple(builder, span, 3)
    if numba.config.BOUNDSCHECK:
        first = builder.sub(first, WORD(LANES - 1))
        cgutils.do_boundscheck(context, builder, *(builder.sub(x, first) for x in (index, length)))
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


@intrinsic
def lanes_at(_: Any, span: Any, index: Any) -> Any:
    """Read ``span[index : index + LANES]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, *arguments), align=8)

    return _lanes(span, types.int64), generate


@intrinsic
def put(_: Any, span: Any, index: Any, values: Any) -> Any:
    """Write ``span[index : index + LANES]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, *arguments[:2]), align=8)

    return types.void(span, types.int64, _lanes), generate


@intrinsic
def repeated(_: Any, value: Any) -> Any:
    """Put a number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))

    return _lanes(types.float64), generate


def _define(operation: Callable, emit: Callable) -> None:
    """Give an operator its meaning for lanes; ``emit`` takes a builder and the two operands."""

    @type_callable(operation)
    def infer(_: Any) -> Callable:
        return lambda left, right: _lanes if left == right == _lanes else None

    @lower_builtin(operation, _LanesType, _LanesType)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *arguments)


_define(operator.add, lambda builder, *pair: builder.fadd(*pair, flags=_FUSED))
_define(operator.sub, lambda builder, *pair: builder.fsub(*pair, flags=_FUSED))
_define(operator.mul, lambda builder, *pair: builder.fmul(*pair, flags=_FUSED))
_define(operator.truediv, lambda builder, *pair: builder.fdiv(*pair))
_define(
    operator.lt,
    lambda builder, *pair: builder.select(
        builder.fcmp_ordered("<", *pair), _VECTOR([1.0] * LANES), _VECTOR([0.0] * LANES)
    ),
)


@intrinsic
def add_product(_: Any, total: Any, left: Any, right: Any, mask: Any) -> Any:
    """Return ``total + left * right`` in the lanes of a mask's lowest bits, and else ``total``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[1:3], flags=_FUSED)
        bits = builder.trunc(arguments[3], ir.IntType(LANES))
        chosen = builder.bitcast(bits, ir.VectorType(ir.IntType(1), LANES))
        whole = builder.fadd(arguments[0], product, flags=_FUSED)
        return builder.select(chosen, whole, arguments[0])

    return _lanes(_lanes, _lanes, _lanes, types.int64), generate
