"""Eight floats at a time, for loops that are too short or too ragged for the compiler to vectorise.

Lanes may overhang a span by up to seven places at either end, so it must come from an `Arena`,
which leaves that margin. A bit mask says which of them count.
"""

from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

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


@intrinsic
def times(_: Any, left: Any, right: Any) -> Any:
    """Multiply lane by lane."""
    return _lanes(_lanes, _lanes), lambda _, builder, __, given: builder.fmul(*given, flags=_FUSED)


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
