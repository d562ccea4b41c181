"""Words of memory through which threads in kernels share out work."""

import ctypes
import sys
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_give_way = (
    ctypes.CDLL("kernel32").SwitchToThread
    if sys.platform == "win32"
    else ctypes.CDLL(None).sched_yield
)
binding.add_symbol("pymc_srn_give_way", ctypes.cast(_give_way, ctypes.c_void_p).value)
# A thread that waits calls this, since the one that it waits for may need its core.
give_way = types.ExternalFunction("pymc_srn_give_way", types.int32())


def _word(builder: Any, arguments: Any) -> Any:
    return builder.gep(cgutils.unpack_tuple(builder, arguments[0], 3)[0], [arguments[1]])


@intrinsic
def load(_: Any, words: Any, index: Any) -> Any:
    """Read a word of a span. All that was written before it changed can then be read too."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_word(builder, arguments), "seq_cst", 8)

    return types.int64(words, types.int64), generate


@intrinsic
def add(_: Any, words: Any, index: Any, amount: Any) -> Any:
    """Add to a word."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", _word(builder, arguments), arguments[2], "seq_cst")

    return types.int64(words, types.int64, types.int64), generate


@intrinsic
def exchange(_: Any, words: Any, index: Any, old: Any, new: Any) -> Any:
    """Change a word if it still has its old value, and say whether it had."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pair = builder.cmpxchg(_word(builder, arguments), *arguments[2:], "seq_cst", "seq_cst")
        return builder.extract_value(pair, 1)

    return types.boolean(words, *[types.int64] * 3), generate
