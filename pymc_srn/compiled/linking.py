"""Compile a function once, and let others find it by name, as cached code must.

Numba optimises a function again inside each of its callers, which multiplies in a deep kernel.
"""

from collections.abc import Callable
from typing import Any, get_type_hints

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from pymc_srn.compiled.jit import OPTIONS, modules_under, stamped
from pymc_srn.compiled.spans import WORD, Span, SpanType, view
from pymc_srn.compiled.structs import kernel_type

_declared: list[tuple[Any, Callable]] = []
_compiled: dict[str, Any] = {}


def linked(function: Callable) -> Any:
    """Declare a function of structures and numbers, for `link` to compile as a C function."""
    *arguments, result = map(kernel_type, get_type_hints(function).values())
    external = types.ExternalFunction(f"pymc_srn_{function.__name__}", result(*arguments))
    _declared.append((external, stamped(function)))
    return external


def link(wanted: Any) -> Any:
    """Compile, or load, a linked function and those that it may call; return it as a C function."""
    if wanted.symbol not in _compiled:
        place = [external for external, _ in _declared].index(wanted)
        modules = modules_under(_declared[place][1].__module__)
        for external, function in _declared[: place + 1]:
            with global_compiler_lock:
                if function.__module__ in modules and external.symbol not in _compiled:
                    compiled = numba.cfunc(external.sig, _nrt=False, **OPTIONS)(function)
                    binding.add_symbol(external.symbol, compiled.address)
                    _compiled[external.symbol] = compiled
    return _compiled[wanted.symbol]


def named_words(symbol: str, words: np.ndarray) -> Callable[[], Span]:
    """Make the compiled function that finds an array of integers."""
    binding.add_symbol(symbol, words.ctypes.data)
    kind = SpanType(types.int64)

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        module = builder.module
        data = module.globals.get(symbol) or ir.GlobalVariable(module, WORD, symbol)
        return view(context, builder, kind, builder.ptrtoint(data, WORD), [WORD(len(words))])

    return intrinsic(lambda _: (kind(), generate))


@intrinsic
def call(_: Any, function: Any, first: Any, second: Any) -> Any:
    """Call the C function ``int64 f(int64, int64)`` at an address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(WORD, [WORD] * 2)
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.int64(*[types.int64] * 3), generate
