"""The log of the gamma function and its derivative, by Stirling's series where that is exact."""

import math

from pymc_srn.compiled.jit import inlined, subroutine

_LARGE = 10.0  # an argument from which the series reach the rounding of a double
_LOG_ROOT_TAU = 0.5 * math.log(math.tau)


@inlined
def log_gamma(x: float) -> float:
    """Return `math.lgamma`, in a fifth of its time if the argument is large."""
    if not _LARGE <= x < math.inf:
        return math.lgamma(x)
    inverse = 1.0 / x
    u = inverse * inverse
    series = 1 / 12 - u * (1 / 360 - u * (1 / 1260 - u * (1 / 1680 - u / 1188)))
    return (x - 0.5) * math.log(x) - x + _LOG_ROOT_TAU + inverse * series


@subroutine
def digamma(x: float) -> float:
    """Return the derivative of the log of the gamma function."""
    total = 0.0
    for _ in range(0 if x >= _LARGE else int(_LARGE)):
        total, x = total - 1.0 / x, x + 1.0
    inverse = 1.0 / x
    u = inverse * inverse
    series = 1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u / 132)))
    return total + math.log(x) - 0.5 * inverse - u * series
