"""Pass parcels between compiled functions by reference, and compile each function once.

Numba passes a named tuple of arrays by value, counting references to each array as it goes, and
optimises a function again inside each of its callers. Both costs multiply in a deep kernel. Here a
named tuple is one pointer to its `Parcel`, with the same attributes, and a `linked` function is
compiled alone and called by name. Scratch that only kernels see is declared as a plain class, and
its attributes can be assigned.
"""

from collections.abc import Callable
from typing import Any, get_type_hints

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from pymc_srn.kernels.jit import OPTIONS, stamped
from pymc_srn.kernels.memory import array_at, numba_type

_WORD = ir.IntType(64)
_pending: list[tuple[str, Any, Callable]] = []
_compiled: dict[str, Any] = {}


class Reference(types.Type):
    """The type of a pointer to the fields of an annotated class, laid out as a parcel."""

    def __init__(self, cls: type) -> None:
        self.fields, self.words = {}, 0
        for name, annotation in get_type_hints(cls, include_extras=True).items():
            kind = _type_of(annotation)
            self.fields[name] = self.words, kind
            self.words += getattr(kind, "words", 1 + getattr(kind, "ndim", 0))
        super().__init__(f"Reference[{cls.__name__}]")


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.fields[name][1] if name in kind.fields else None


@lower_getattr_generic(Reference)
def _get(context: Any, builder: Any, owner: Reference, pointer: Any, name: str) -> Any:
    offset, kind = owner.fields[name]
    if isinstance(kind, Reference):
        return builder.gep(pointer, [_WORD(offset)])
    count = 1 + getattr(kind, "ndim", 0)
    first, *shape = (builder.load(builder.gep(pointer, [_WORD(offset + i)])) for i in range(count))
    if isinstance(kind, types.Array):
        return array_at(context, builder, kind, first, shape)
    return builder.bitcast(first, context.get_value_type(kind))


@lower_setattr_generic(Reference)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    offset, kind = signature.args[0].fields[name]
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        words = [builder.ptrtoint(array.data, _WORD), *cgutils.unpack_tuple(builder, array.shape)]
    else:
        words = [builder.bitcast(value, _WORD)]
    for index, word in enumerate(words):
        builder.store(word, builder.gep(arguments[0], [_WORD(offset + index)]))


def _type_of(annotation: Any) -> Any:
    if annotation in (bool, type(None)):
        return types.int64 if annotation is bool else types.void
    is_plain = annotation in (int, float) or hasattr(annotation, "__metadata__")
    return numba_type(annotation) if is_plain else Reference(annotation)


def reference_to(cls: type) -> Callable[[int], Any]:
    """Make the compiled function that takes an address as the fields of a class."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], _WORD.as_pointer())

    return intrinsic(lambda _, address: (_type_of(cls)(types.int64), generate))


@intrinsic
def floats_at(_: Any, address: Any) -> Any:
    """Take an address as a pointer to floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(types.int64), generate


@intrinsic
def address_of(_: Any, pointer: Any) -> Any:
    """Take a pointer as an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ptrtoint(arguments[0], _WORD)

    return types.int64(pointer), generate


def on_stack(cls: type) -> Callable[[], Any]:
    """Make the compiled function that gives a parcel of zeros, to last until its caller returns."""
    kind = _type_of(cls)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = cgutils.alloca_once(builder, ir.ArrayType(_WORD, kind.words), zfill=True)
        return builder.bitcast(words, _WORD.as_pointer())

    return intrinsic(lambda _: (kind(), generate))


def _reserver(dtype: Any) -> Any:
    def define(_: Any, arena: Any, shape: Any, zeroed: Any) -> Any:
        kind = types.Array(dtype, len(shape), "C")

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            lengths = cgutils.unpack_tuple(builder, arguments[1])
            size = _WORD(1)
            for length in lengths:
                size = builder.mul(size, length)
            function = ir.FunctionType(_WORD, [_WORD.as_pointer(), _WORD, _WORD])
            reserve = cgutils.get_or_insert_function(builder.module, function, "pymc_srn_reserve")
            address = builder.call(reserve, [arguments[0], size, arguments[2]])
            return array_at(context, builder, kind, address, lengths)

        return kind(arena, types.UniTuple(types.int64, len(shape)), types.int64), generate

    return intrinsic(define)


# ``floats(arena, shape, zeroed)`` is an array from `pymc_srn.kernels.arena.reserve`.
floats, ints = _reserver(types.float64), _reserver(types.int64)


def linked(function: Callable) -> Any:
    """Declare a function of references and scalars, for `link` to compile as a C function."""
    *arguments, result = map(_type_of, get_type_hints(function).values())
    name = f"pymc_srn_{function.__name__}"
    _pending.append((name, result(*arguments), stamped(function)))
    return types.ExternalFunction(name, result(*arguments))


def link(name: str) -> Any:
    """Compile, or load, the linked functions up to the one named, and return that one."""
    while f"pymc_srn_{name}" not in _compiled:
        with global_compiler_lock:
            for symbol, signature, function in _pending[len(_compiled) :][:1]:
                compiled = numba.cfunc(signature, _nrt=False, **OPTIONS)(function)
                binding.add_symbol(symbol, compiled.address)
                _compiled[symbol] = compiled
    return _compiled[f"pymc_srn_{name}"]
