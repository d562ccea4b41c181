"""Structures of arrays and numbers, which Python and kernels share by reference.

Numba passes a named tuple by value, counting references to each of its arrays, which makes a deep
kernel four times as slow to compile. Its own mutable structures need its heap, and cannot cross a
C function. A `Struct` is one pointer to a table of addresses and shapes.
"""

import ctypes
import math
import struct
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, Self, dataclass_transform, get_type_hints

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from pymc_srn.compiled.spans import WORD, SpanType, view

EMPTY = np.zeros(0)  # for an array of any type that is not given, or not wanted


@dataclass_transform(eq_default=False)
class Struct:
    """Declares fields as a dataclass does. Kernels see the numbers, arrays and other structures.

    Arrays are annotated as in `pymc_srn.compiled.spans`, and are kept alive with the structure.
    A field of any other type is for Python alone. Assignments in Python do not reach kernels.
    """

    mutable = False  # whether kernels assign to its fields; if not, their loads can leave loops

    def __init__(self, *values: Any, **named: Any) -> None:
        layout = _reference(type(self))
        named.update(zip(layout.names[: len(values)], values, strict=True))
        self._write([0] * layout.words, named, layout.fields)

    def replace(self, **changes: Any) -> Self:
        """Return a structure with the same arrays, except those named."""
        new = object.__new__(type(self))
        vars(new).update(vars(self))
        new._write(self.words.tolist(), changes, changes)
        return new

    def _write(self, words: list[int], values: dict[str, Any], names: Iterable[str]) -> None:
        vars(self).update(values)
        encoders = _encoders(layout := _reference(type(self)))
        if unknown := values.keys() - layout.names:
            raise TypeError(f"{type(self).__name__} has no field {unknown.pop()!r}")
        for name in filter(encoders.__contains__, names):
            words[encoders[name][0]] = encoders[name][1](getattr(self, name))
        self.words = np.array(words, dtype=np.int64)
        self.address = self.words.ctypes.data

    def __getstate__(self) -> dict[str, Any]:
        return {n: v for n, v in vars(self).items() if n not in ("words", "address")}

    def __setstate__(self, fields: dict[str, Any]) -> None:
        Struct.__init__(self, **fields)

    @classmethod
    def read(cls, address: int) -> Self:
        """View a structure of integers and arrays of floats that a kernel has made."""
        layout, fields = kernel_type(cls), {}
        words = (ctypes.c_int64 * layout.words).from_address(address)
        for name, (place, kind) in layout.fields.items():
            fields[name], *shape = words[place : place + _size(kind)]
            if shape and (count := math.prod(shape)):
                memory = (ctypes.c_double * count).from_address(fields[name])
                fields[name] = np.frombuffer(memory).reshape(shape)
            elif shape:
                fields[name] = np.empty(shape)
        return cls(**fields)


def _encoder(name: str, kind: Any) -> Callable[[Any], Any]:
    """Make the function that checks a field's value, and returns its words."""
    if isinstance(kind, Reference):
        return lambda value: value.words.tolist()
    if isinstance(kind, types.Number):
        is_float = kind is types.float64
        return lambda value: struct.unpack("q", struct.pack("d", value)) if is_float else [value]
    dtype, is_span, size = np.dtype(str(kind.dtype)), isinstance(kind, SpanType), _size(kind)

    def encode(value: np.ndarray) -> Any:
        if value is EMPTY:
            return [0] * size
        shape = (value.size,) if is_span else value.shape
        if value.dtype != dtype or 1 + len(shape) != size or not value.flags.c_contiguous:
            raise TypeError(f"The field {name!r} must be a contiguous {kind}")
        return value.ctypes.data, *shape

    return encode


class Reference(types.Type):
    """The type of a `Struct` in a kernel."""

    def __init__(self, cls: Any) -> None:
        hints = get_type_hints(cls, include_extras=True)
        self.names, self.fields, self.words = tuple(hints), {}, 0
        self.is_mutable = cls.mutable
        for name, annotation in hints.items():
            if (kind := kernel_type(annotation)) is not None:
                self.fields[name] = self.words, kind
                self.words += _size(kind)
        super().__init__(f"Reference[{cls.__module__}.{cls.__name__}]")


_reference: Callable[[type], Reference] = cache(Reference)


@cache
def _encoders(layout: Reference) -> dict[str, tuple[slice, Callable]]:
    fields = layout.fields.items()
    return {n: (slice(at, at + _size(kind)), _encoder(n, kind)) for n, (at, kind) in fields}


def kernel_type(annotation: Any) -> Any:
    """Return the numba type that an annotation stands for, if any."""
    if isinstance(annotation, type) and issubclass(annotation, Struct):
        return _reference(annotation)
    plain = {int: types.int64, bool: types.int64, float: types.float64, type(None): types.void}
    return getattr(annotation, "__metadata__", [plain.get(annotation)])[0]


def _size(kind: Any) -> int:
    return getattr(kind, "words", 1 + getattr(kind, "ndim", isinstance(kind, SpanType)))


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@typeof_impl.register(Struct)
def _typeof(value: Struct, _: Any) -> Reference:
    return _reference(type(value))


@unbox(Reference)
def _unbox(kind: Reference, value: Any, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(value, "address")
    pointer = c.builder.inttoptr(c.pyapi.long_as_longlong(address), WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.fields[name][1] if name in kind.fields else None


@lower_getattr_generic(Reference)
def _get(context: Any, builder: Any, owner: Reference, pointer: Any, name: str) -> Any:
    place, kind = owner.fields[name]
    if isinstance(kind, Reference):
        return builder.gep(pointer, [WORD(place)])
    words = [builder.load(builder.gep(pointer, [WORD(place + i)])) for i in range(_size(kind))]
    for word in [] if owner.is_mutable else words:
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
    if isinstance(kind, types.Number):
        return builder.bitcast(words[0], context.get_value_type(kind))
    return view(context, builder, kind, words[0], words[1:])


@lower_setattr_generic(Reference)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    if not signature.args[0].is_mutable:
        raise TypeError(f"A kernel assigns to {name!r}, so its structure must be declared mutable")
    place, kind = signature.args[0].fields[name]
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    if isinstance(kind, SpanType):
        data, _, length = cgutils.unpack_tuple(builder, value, 3)
        words = [builder.ptrtoint(data, WORD), length]
    elif isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        words = [builder.ptrtoint(array.data, WORD), *cgutils.unpack_tuple(builder, array.shape)]
    else:
        words = [builder.bitcast(value, WORD)]
    for index, word in enumerate(words):
        builder.store(word, builder.gep(arguments[0], [WORD(place + index)]))


def reference_to(cls: type) -> Callable[[int], Any]:
    """Make the compiled function that takes an address as a structure."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], WORD.as_pointer())

    return intrinsic(lambda _, address: (kernel_type(cls)(types.int64), generate))


def on_stack(cls: type) -> Callable[[], Any]:
    """Make the compiled function that gives a structure of zeros, until its caller returns."""
    kind = kernel_type(cls)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = cgutils.alloca_once(builder, ir.ArrayType(WORD, kind.words), zfill=True)
        return builder.bitcast(words, WORD.as_pointer())

    return intrinsic(lambda _: (kind(), generate))
