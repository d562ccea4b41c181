"""Memory for kernels that run without numba's reference counting: taken singly, freed at once."""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_srn.compiled.jit import subroutine
from pymc_srn.compiled.linking import linked
from pymc_srn.compiled.spans import WORD, Span, floats_at, shaped, view
from pymc_srn.compiled.structs import Struct, on_stack, reference_to

_malloc = types.ExternalFunction("malloc", types.int64(types.int64))
_calloc = types.ExternalFunction("calloc", types.int64(types.int64, types.int64))
_free = types.ExternalFunction("free", types.void(types.int64))


class Arena(Struct):
    """A chain of blocks, each of which begins with an `Arena` that names the block before."""

    mutable = True
    last: int
    failed: int  # some request could not be met, and its array must not be used


new_arena, _link_at = on_stack(Arena), reference_to(Arena)


@linked
def reserve(arena: Arena, numbers: int, zeroed: int) -> int:
    """Return the address of room for some numbers of eight bytes."""
    block = _calloc(numbers + 2, 8) if zeroed else _malloc(8 * (numbers + 2))
    if block == 0:
        arena.failed = 1
        return 0
    _link_at(block).last, arena.last = arena.last, block
    return block + 16


def _reserver(dtype: Any) -> Any:
    def define(_: Any, arena: Any, shape: Any, zeroed: Any) -> Any:
        kind = shaped(dtype, len(shape))

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            lengths = cgutils.unpack_tuple(builder, arguments[1])
            declared = ir.FunctionType(WORD, [WORD.as_pointer(), WORD, WORD])
            function = cgutils.get_or_insert_function(builder.module, declared, reserve.symbol)
            address = builder.call(
                function, [arguments[0], reduce(builder.mul, lengths), arguments[2]]
            )
            return view(context, builder, kind, address, lengths)

        return kind(arena, types.UniTuple(types.int64, len(shape)), types.int64), generate

    return intrinsic(define)


# ``floats(arena, shape, zeroed)`` reserves a span, or with several lengths an array.
floats, ints = _reserver(types.float64), _reserver(types.int64)


@subroutine
def last_block(arena: Arena, n: int) -> Span:
    """Return the ``n`` floats that were reserved last."""
    return floats_at(arena.last + 16, (n,))


@subroutine
def release_last(arena: Arena) -> bool:
    """Free what was reserved last, and say whether anything is left."""
    block = arena.last
    arena.last = _link_at(block).last
    _free(block)
    return arena.last != 0


@subroutine
def release(arena: Arena) -> None:
    """Free all that was reserved."""
    while arena.last:
        release_last(arena)
    arena.failed = 0
