"""Hand named tuples of arrays to compiled code by address, and index them without checks.

A `Parcel` is a flat table of each array's address and shape. One address then stands for a whole
tuple, so compiled code can call a kernel through a plain C function pointer, with no Python in
between and without compiling the kernel again.
"""

import struct
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, get_type_hints

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

Floats = Annotated[np.ndarray, types.float64[::1]]
Floats2 = Annotated[np.ndarray, types.float64[:, ::1]]
Floats3 = Annotated[np.ndarray, types.float64[:, :, ::1]]
Floats4 = Annotated[np.ndarray, types.float64[:, :, :, ::1]]
Ints = Annotated[np.ndarray, types.int64[::1]]
Ints2 = Annotated[np.ndarray, types.int64[:, ::1]]
Pointer = Any

_WORD = ir.IntType(64)


@cache
def numba_type(annotation: Any) -> Any:
    """Return the numba type of a named tuple annotated with the aliases above."""
    if annotation in (int, float):
        return types.int64 if annotation is int else types.float64
    if hasattr(annotation, "__metadata__"):
        return annotation.__metadata__[0]
    hints = get_type_hints(annotation, include_extras=True)
    return types.BaseTuple.from_types([numba_type(hint) for hint in hints.values()], annotation)


class Parcel:
    """A named tuple laid out for `unpacker`; it keeps the arrays alive as long as it lives."""

    def __init__(self, contents: Any) -> None:
        self.contents = contents
        words: list[int] = []
        _flatten(contents, numba_type(contents.__class__), words)
        self._words = np.array(words, dtype=np.int64)
        self.address: int = self._words.ctypes.data

    def __reduce__(self) -> tuple:
        return Parcel, (self.contents,)


def _flatten(contents: tuple, layout: Any, words: list[int]) -> None:
    for value, kind in zip(contents, layout.types, strict=True):
        if type(kind) is types.Array:
            dtype = np.float64 if kind.dtype is types.float64 else np.int64
            if value.dtype != dtype or value.ndim != kind.ndim or not value.flags.c_contiguous:
                raise TypeError(f"{type(contents).__name__} holds an array that is not {kind}")
            words += (value.ctypes.data if value.size else 0, *value.shape)
        elif kind is types.float64:
            words += struct.unpack("q", struct.pack("d", value))
        elif kind is types.int64:
            words.append(value)
        else:
            _flatten(value, kind, words)


def array_at(context: Any, builder: Any, kind: Any, address: Any, shape: list) -> Any:
    """Generate the code that views memory as an array which owns nothing."""
    strides = [_WORD(8)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    data = builder.inttoptr(address, array.data.type)
    return populate_array(array, data, shape, strides, _WORD(8), meminfo=None)._getvalue()


def unpacker(cls: type) -> Callable[[int], Any]:
    """Make the compiled function that reads a named tuple from the address of its parcel."""
    layout = numba_type(cls)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = _words_at(builder, arguments[0])

        def read(kind: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                return context.make_tuple(builder, kind, [read(member) for member in kind])
            word = builder.load(next(words))
            if not isinstance(kind, types.Array):
                return builder.bitcast(word, context.get_value_type(kind))
            shape = [builder.load(next(words)) for _ in range(kind.ndim)]
            return array_at(context, builder, kind, word, shape)

        return read(layout)

    return intrinsic(lambda _, address: (layout(types.int64), generate))


@intrinsic
def pack(_: Any, contents: Any, buffer: Any) -> Any:
    """Write a tuple's parcel to the address of a large enough buffer, in compiled code."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = _words_at(builder, arguments[1])

        def write(kind: Any, value: Any) -> None:
            if isinstance(kind, types.BaseTuple):
                for pair in zip(kind, cgutils.unpack_tuple(builder, value), strict=True):
                    write(*pair)
            elif isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, value)
                builder.store(builder.ptrtoint(array.data, _WORD), next(words))
                for length in cgutils.unpack_tuple(builder, array.shape):
                    builder.store(length, next(words))
            else:
                builder.store(builder.bitcast(value, _WORD), next(words))

        write(contents, arguments[0])
        return arguments[1]

    return types.int64(contents, types.int64), generate


def _words_at(builder: Any, address: Any) -> Any:
    pointer = builder.inttoptr(address, _WORD.as_pointer())
    return (builder.gep(pointer, [_WORD(index)]) for index in range(1 << 16))


def named_words(symbol: str, words: np.ndarray) -> Callable[[], Pointer]:
    """Make the compiled function that finds an array by name, as cached code must."""
    binding.add_symbol(symbol, words.ctypes.data)

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        module = builder.module
        return module.globals.get(symbol) or ir.GlobalVariable(module, _WORD, symbol)

    return intrinsic(lambda _: (types.CPointer(types.int64)(), generate))


@intrinsic
def call(_: Any, function: Any, first: Any, second: Any, third: Any) -> Any:
    """Call the C function ``int64 f(int64, int64, int64)`` at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_WORD, [_WORD] * 3)
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.int64(*[types.int64] * 4), generate


@intrinsic
def at(_: Any, array: Any, offset: Any) -> Any:
    """Return ``array.ravel()[offset:]`` as a bare pointer, which may be offset again.

    Loops over pointers vectorise, where the test for a negative index would prevent it.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = arguments[0]
        if isinstance(array, types.Array):
            data = context.make_array(array)(context, builder, data).data
        return builder.gep(data, [arguments[1]], inbounds=True)

    return types.CPointer(array.dtype)(array, types.int64), generate
