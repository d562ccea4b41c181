"""Compile a function once, and let others find it by name, as cached code must.

Numba optimises a function again inside each of its callers, which multiplies in a deep kernel.
"""

from collections.abc import Callable
from typing import Any, get_type_hints

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from pymc_srn.compiled.jit import OPTIONS, modules_under, stamped
from pymc_srn.compiled.spans import WORD, Span, SpanType, view
from pymc_srn.compiled.structs import kernel_type

_declared: list[tuple[Any, Callable]] = []
_optional: dict[Any, tuple[Any, Callable, np.ndarray]] = {}
_compiled: dict[Any, Any] = {}


def _external(function: Callable) -> Any:
    *arguments, result = map(kernel_type, get_type_hints(function).values())
    return types.ExternalFunction(f"pymc_srn_{function.__name__}", result(*arguments))


def linked(function: Callable) -> Any:
    """Declare a function of structures and numbers, for `link` to compile as a C function."""
    _declared.append((external := _external(function), stamped(function)))
    return external


def optional(function: Callable) -> Any:
    """Declare one that is not compiled with its callers, who must first find it `available`."""
    external, words = _external(function), np.zeros(2, np.int64)  # its address; whether wanted
    binding.add_symbol(symbol := f"{external.symbol}_address", words.ctypes.data)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kinds, result = external.sig.args, external.sig.return_type
        triples = zip(
            cgutils.unpack_tuple(builder, given[0]), signature.args[0], kinds, strict=True
        )
        arguments = [context.cast(builder, *triple) for triple in triples]
        kind = ir.FunctionType(context.get_value_type(result), [x.type for x in arguments])
        pointer = builder.inttoptr(builder.load(_word(builder, symbol)), kind.as_pointer())
        return builder.call(pointer, arguments)

    def define(_: Any, *given: Any) -> Any:
        return external.sig.return_type(types.StarArgTuple.from_types(given)), generate

    _optional[caller := intrinsic(define)] = external, stamped(function), words
    return caller


def available(*functions: Any) -> Callable[[], bool]:
    """Make the compiled test that optional functions can be called; if not, they become wanted."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        found = cgutils.true_bit
        for function in functions:
            address = _word(builder, f"{_optional[function][0].symbol}_address")
            is_missing = builder.icmp_signed("==", builder.load(address, align=8), WORD(0))
            with builder.if_then(is_missing):
                wanted = builder.add(builder.ptrtoint(address, WORD), WORD(8))
                builder.store(WORD(1), builder.inttoptr(wanted, WORD.as_pointer()))
            found = builder.and_(found, builder.not_(is_missing))
        return found

    return intrinsic(lambda _: (types.boolean(), generate))


def link_wanted() -> None:
    """Link the optional functions that a kernel has found missing."""
    for function, (_, _, words) in _optional.items():
        if words[1]:
            link(function)


def link(wanted: Any) -> Any:
    """Compile, or load, a linked function and those that it may call; return it as a C function."""
    if wanted not in _compiled:
        with global_compiler_lock:
            if wanted in _optional:
                external, function, words = _optional[wanted]
                _link_under(function, len(_declared))
                compiled = _compiled.get(wanted) or _compile(external, function)
                words[0], _compiled[wanted] = compiled.address, compiled
            else:
                place = [external for external, _ in _declared].index(wanted)
                _link_under(_declared[place][1], place + 1)
    return _compiled[wanted]


def _link_under(caller: Callable, declared: int) -> None:
    modules = modules_under(caller.__module__)
    for external, function in _declared[:declared]:
        if function.__module__ in modules and external not in _compiled:
            compiled = _compile(external, function)
            binding.add_symbol(external.symbol, compiled.address)
            _compiled[external] = compiled


def _compile(external: Any, function: Callable) -> Any:
    return numba.cfunc(external.sig, _nrt=False, **OPTIONS)(function)


def _word(builder: Any, symbol: str) -> Any:
    return builder.module.globals.get(symbol) or ir.GlobalVariable(builder.module, WORD, symbol)


def named_words(symbol: str, words: np.ndarray) -> Callable[[], Span]:
    """Make the compiled function that finds an array of integers."""
    binding.add_symbol(symbol, words.ctypes.data)
    kind = SpanType(types.int64)

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        address = builder.ptrtoint(_word(builder, symbol), WORD)
        return view(context, builder, kind, address, [WORD(len(words))])

    return intrinsic(lambda _: (kind(), generate))


@intrinsic
def call(_: Any, function: Any, first: Any, second: Any) -> Any:
    """Call the C function ``int64 f(int64, int64)`` at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(WORD, [WORD] * 2)
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.int64(*[types.int64] * 3), generate
