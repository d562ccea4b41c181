"""A small table of a function's latest values, for arguments that are mostly whole numbers."""

import math

from pymc_srn.compiled.jit import inlined
from pymc_srn.compiled.spans import Span, at

_PLACES = 61  # a prime, so that evenly spaced arguments take them in turn
MEMO_SIZE = 2 * _PLACES


@inlined
def forget(memo: Span) -> None:
    """Empty a table."""
    for place in range(_PLACES):
        memo[2 * place] = math.nan


@inlined
def entry(memo: Span, argument: float) -> Span:
    """Return the place of an argument: the last one that was stored there, and then its value."""
    return at(memo, 2 * (int(abs(argument)) % _PLACES if abs(argument) < 1e18 else 0))
