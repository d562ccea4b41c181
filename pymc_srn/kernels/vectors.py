"""Loops over the first ``n`` numbers at a pointer."""

from pymc_srn.kernels.jit import inlined, subroutine
from pymc_srn.kernels.memory import Pointer


@inlined
def add_up(values: Pointer, n: int) -> float:
    """Return their sum."""
    total = 0.0
    for i in range(n):
        total += values[i]
    return total


@subroutine
def dot(left: Pointer, right: Pointer, n: int) -> float:
    """Return the sum of their products."""
    total = 0.0
    for i in range(n):
        total += left[i] * right[i]
    return total


@subroutine
def zero(values: Pointer, n: int) -> None:
    """Set them to 0."""
    for i in range(n):
        values[i] = 0.0


@subroutine
def copy(source: Pointer, sink: Pointer, n: int) -> None:
    """Write them to another place."""
    for i in range(n):
        sink[i] = source[i]
