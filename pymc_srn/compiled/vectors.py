"""Loops over the first ``n`` numbers of a span."""

from pymc_srn.compiled.jit import inlined, subroutine
from pymc_srn.compiled.spans import Span


@inlined
def add_up(values: Span, n: int) -> float:
    """Return their sum."""
    total = 0.0
    for i in range(n):
        total += values[i]
    return total


@subroutine
def dot(left: Span, right: Span, n: int) -> float:
    """Return the sum of their products."""
    total = 0.0
    for i in range(n):
        total += left[i] * right[i]
    return total


@subroutine
def zero(values: Span, n: int) -> None:
    """Set them to 0."""
    for i in range(n):
        values[i] = 0.0


@subroutine
def copy(source: Span, sink: Span, n: int) -> None:
    """Write them to another place."""
    for i in range(n):
        sink[i] = source[i]
