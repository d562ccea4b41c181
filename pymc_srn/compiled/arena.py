"""Memory for kernels that run without numba's reference counting: taken singly, freed at once."""

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_srn.compiled.atomics import exchange, load
from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.linking import linked, named_words
from pymc_srn.compiled.spans import WORD, Span, floats_at, shaped, view
from pymc_srn.compiled.structs import Struct, on_stack, reference_to

_malloc = types.ExternalFunction("malloc", types.int64(types.int64))
_calloc = types.ExternalFunction("calloc", types.int64(types.int64, types.int64))
_free = types.ExternalFunction("free", types.void(types.int64))

# Bytes before and after the numbers of a block, for its header, its alignment and for `Lanes`.
_HEAD, _TAIL, _LINE = 80, 64, 64
# A few blocks of these sizes are kept when freed. The system would hand them back as fresh pages,
# which cost more to touch than the kernels that use them.
_LEAST_SPARE, _MOST_SPARE = 2**20, 2**28
_spares = np.zeros(4, np.int64)
_find_spares = named_words("pymc_srn_spares", _spares)


class Arena(Struct):
    """A chain of blocks."""

    mutable = True
    last: int
    failed: int  # some request could not be met, and its array must not be used


class Header(Struct):
    """How a block begins."""

    mutable = True
    before: int
    size: int  # in bytes


new_arena, _header_at = on_stack(Arena), reference_to(Header)


@linked
def reserve(arena: Arena, numbers: int, zeroed: int) -> int:
    """Return the address of room for some numbers of eight bytes."""
    size, block, spares = 8 * numbers + _HEAD + _LINE + _TAIL, 0, _find_spares()
    for place in range(len(spares) if size >= _LEAST_SPARE and not zeroed else 0):
        spare = load(spares, place)
        if block == 0 and spare != 0 and exchange(spares, place, spare, 0):
            if _header_at(spare).size >= size:
                block, size = spare, _header_at(spare).size
            else:
                _free(spare)
    if block == 0:
        block = _calloc(size, 1) if zeroed else _malloc(size)
    if block == 0:
        arena.failed = 1
        return 0
    _header_at(block).before, _header_at(block).size, arena.last = arena.last, size, block
    return _numbers_of(block)


@linked
def discard(block: int) -> None:
    """Free a block, or keep it as a spare."""
    spares = _find_spares()
    for place in range(len(spares) if _LEAST_SPARE <= _header_at(block).size <= _MOST_SPARE else 0):
        if exchange(spares, place, 0, block):
            return
    _free(block)


@inlined
def _numbers_of(block: int) -> int:
    return (block + _HEAD + _LINE - 1) & -_LINE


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
    return floats_at(_numbers_of(arena.last), (n,))


@subroutine
def release_last(arena: Arena) -> bool:
    """Free what was reserved last, and say whether anything is left."""
    block = arena.last
    arena.last = _header_at(block).before
    discard(block)
    return arena.last != 0


@subroutine
def release(arena: Arena) -> None:
    """Free all that was reserved."""
    while arena.last:
        release_last(arena)
    arena.failed = 0
