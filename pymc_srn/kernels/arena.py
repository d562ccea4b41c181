"""Memory for kernels that run without numba's reference counting: taken singly, freed at once."""

from numba import types

from pymc_srn.kernels.jit import subroutine
from pymc_srn.kernels.memory import Pointer
from pymc_srn.kernels.references import floats_at, linked, reference_to

_malloc = types.ExternalFunction("malloc", types.int64(types.int64))
_calloc = types.ExternalFunction("calloc", types.int64(types.int64, types.int64))
_free = types.ExternalFunction("free", types.void(types.int64))


class Arena:
    """A chain of blocks, each of which begins with an `Arena` that names the block before."""

    last: int
    failed: int  # some request could not be met, and its array must not be used


_link_at = reference_to(Arena)


@linked
def reserve(arena: Arena, numbers: int, zeroed: int) -> int:
    """Return the address of room for some numbers of eight bytes."""
    block = _calloc(numbers + 2, 8) if zeroed else _malloc(8 * (numbers + 2))
    if block == 0:
        arena.failed = 1
        return 0
    _link_at(block).last, arena.last = arena.last, block
    return block + 16


@subroutine
def last_block(arena: Arena) -> Pointer:
    """Return the floats that were reserved last."""
    return floats_at(arena.last + 16)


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
