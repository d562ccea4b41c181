"""Flat views of memory, which kernels index without reference counts or negative indices.

Loops over a span vectorise, where numba's test for a negative index would prevent it. A span knows
its bounds, and with ``NUMBA_BOUNDSCHECK=1`` every access is checked against them.
"""

import operator
from collections.abc import Callable
from typing import Annotated, Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    models,
    register_model,
    type_callable,
)

WORD = ir.IntType(64)


class SpanType(types.Type):
    """The type of a pointer, with the least index that it allows and its length."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Span[{dtype}]")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        is_alike = isinstance(other, types.Array) and other.dtype == self.dtype
        return Conversion.safe if is_alike and other.layout == "C" else None


@register_model(SpanType)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, kind: SpanType) -> None:
        bounds = [("first", types.int64), ("length", types.int64)]
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), *bounds])


Span = Any
# A field of a `Struct` with one of the first two types is a span of an array of any shape.
Floats = Annotated[np.ndarray, SpanType(types.float64)]
Ints = Annotated[np.ndarray, SpanType(types.int64)]
Floats2 = Annotated[np.ndarray, types.float64[:, ::1]]
Floats3 = Annotated[np.ndarray, types.float64[:, :, ::1]]
Floats4 = Annotated[np.ndarray, types.float64[:, :, :, ::1]]
Ints2 = Annotated[np.ndarray, types.int64[:, ::1]]


def view(context: Any, builder: Any, kind: Any, address: Any, shape: Any) -> Any:
    """Generate the code that takes memory as a span, or as an array which owns nothing."""
    data = builder.inttoptr(address, context.get_value_type(types.CPointer(kind.dtype)))
    if isinstance(kind, SpanType):
        return cgutils.make_anonymous_struct(builder, [data, WORD(0), *shape])
    strides = [WORD(8)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None)
    return array._getvalue()


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list:
    if isinstance(kind, SpanType):
        return cgutils.unpack_tuple(builder, value, 3)
    array = context.make_array(kind)(context, builder, value)
    return [array.data, WORD(0), array.nitems]


@lower_cast(types.Array, SpanType)
def _flatten(context: Any, builder: Any, kind: Any, _: Any, array: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, _parts(context, builder, kind, array))


def _element(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data, first, length = cgutils.unpack_tuple(builder, arguments[0], 3)
    index = context.cast(builder, arguments[1], signature.args[1], types.int64)
    if numba.config.BOUNDSCHECK:
        cgutils.do_boundscheck(context, builder, *(builder.sub(x, first) for x in (index, length)))
    return builder.gep(data, [index])


@type_callable(operator.getitem)
def _type_getitem(_: Any) -> Callable:
    return lambda span, index: span.dtype if isinstance(span, SpanType) else None


@type_callable(operator.setitem)
def _type_setitem(_: Any) -> Callable:
    return lambda span, index, value: types.none if isinstance(span, SpanType) else None


@type_callable(len)
def _type_len(_: Any) -> Callable:
    return lambda span: types.int64 if isinstance(span, SpanType) else None


@lower_builtin(operator.getitem, SpanType, types.Integer)
def _getitem(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.load(_element(context, builder, signature, arguments))


@lower_builtin(operator.setitem, SpanType, types.Integer, types.Any)
def _setitem(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    value = context.cast(builder, arguments[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, _element(context, builder, signature, arguments))


@lower_builtin(len, SpanType)
def _len(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.extract_value(arguments[0], 2)


@intrinsic
def at(_: Any, source: Any, offset: Any) -> Any:
    """Return ``source.ravel()[offset:]`` as a span, which can still reach the earlier entries."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, *bounds = _parts(context, builder, source, arguments[0])
        moved = [builder.sub(bound, arguments[1]) for bound in bounds]
        data = builder.gep(data, [arguments[1]], inbounds=True)
        return cgutils.make_anonymous_struct(builder, [data, *moved])

    return SpanType(source.dtype)(source, types.int64), generate


@intrinsic
def floats_at(_: Any, address: Any, shape: Any) -> Any:
    """Take an address as a span of floats, or with several lengths as an array."""
    kind = shaped(types.float64, len(shape))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lengths = cgutils.unpack_tuple(builder, arguments[1])
        return view(context, builder, kind, arguments[0], lengths)

    return kind(types.int64, types.UniTuple(types.int64, len(shape))), generate


def shaped(dtype: Any, dimensions: int) -> Any:
    """Return the type of a view with so many dimensions."""
    return SpanType(dtype) if dimensions == 1 else types.Array(dtype, dimensions, "C")


@intrinsic
def address_of(_: Any, thing: Any) -> Any:
    """Return the address of a span, an array or a `Struct`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if isinstance(thing, SpanType | types.Array):
            arguments = _parts(context, builder, thing, arguments[0])
        return builder.ptrtoint(arguments[0], WORD)

    return types.int64(thing), generate
