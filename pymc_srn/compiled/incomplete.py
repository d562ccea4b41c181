"""The logs of the regularised incomplete gamma and beta functions, and their slopes.

They are the distribution functions of the Poisson, binomial, negative binomial, gamma, beta and
Student laws, which censored and truncated noise needs. The smaller tail is a continued fraction
(DLMF 8.9.1, 8.9.2 and 8.17.22), and the larger one is the rest of 1. Both keep their relative
accuracy where the functions themselves would round to 0 or 1.
"""

import math

from pymc_srn.compiled.jit import subroutine

# The kinds are P(a, x), Q(a, x) = 1 - P(a, x), and I_x(a, b). Only the last reads b.
LOWER_GAMMA, UPPER_GAMMA, BETA = range(3)
# Near the median a fraction needs about the square root of a terms, and elsewhere far fewer.
_MOST_TERMS = 1_000_000
# The step of a central difference by a shape, as a share of the distance over which it matters.
_STEP = 1e-4


@subroutine
def log_incomplete(kind: int, a: float, b: float, x: float) -> float:
    """Return the log of one of the functions, or NaN if it is undefined."""
    end = 1.0 if kind == BETA else math.inf
    if not (a > 0.0 and 0.0 <= x <= end and (kind != BETA or b > 0.0)):
        return math.nan
    is_lower = x < (a + 1.0) / (a + b + 2.0) if kind == BETA else x < a + 1.0
    smaller = -math.inf
    if 0.0 < x < end:
        smaller = _log_factor(kind, a, b, x)
        if kind != BETA:
            smaller -= _log_fraction(LOWER_GAMMA if is_lower else UPPER_GAMMA, a, b, x)
        elif is_lower:
            smaller -= _log_fraction(BETA, a, b, x)
        else:
            smaller -= _log_fraction(BETA, b, a, 1.0 - x)
    return smaller if is_lower != (kind == UPPER_GAMMA) else math.log1p(-math.exp(smaller))


@subroutine
def incomplete_slopes(
    kind: int, a: float, b: float, x: float, result: float
) -> tuple[float, float, float]:
    """Return the slopes of `log_incomplete` by a, b and x, given its result."""
    by_x = math.exp(_log_factor(kind, a, b, x) - result) / x
    step = _STEP * min(a, math.sqrt(a))
    rise = log_incomplete(kind, a + step, b, x) - log_incomplete(kind, a - step, b, x)
    by_a = rise / (2.0 * step)
    if kind != BETA:
        return by_a, 0.0, by_x if kind == LOWER_GAMMA else -by_x
    step = _STEP * min(b, math.sqrt(b))
    rise = log_incomplete(kind, a, b + step, x) - log_incomplete(kind, a, b - step, x)
    return by_a, rise / (2.0 * step), by_x / (1.0 - x)


@subroutine
def _log_factor(kind: int, a: float, b: float, x: float) -> float:
    """Return the log of x^a exp(-x) / Gamma(a), or of x^a (1 - x)^b / B(a, b)."""
    shared = a * math.log(x) - math.lgamma(a)
    if kind == BETA:
        return shared + b * math.log1p(-x) + math.lgamma(a + b) - math.lgamma(b)
    return shared - x


@subroutine
def _log_fraction(kind: int, a: float, b: float, x: float) -> float:
    """Return the log of the continued fraction that divides the factor, by Lentz's method."""
    value = x + 1.0 - a if kind == UPPER_GAMMA else a
    upper, lower = value, 0.0
    for term in range(1, _MOST_TERMS):
        if kind == UPPER_GAMMA:
            numerator, denominator = term * (a - term), x + 1.0 - a + 2.0 * term
        else:
            half, is_odd = term // 2, term % 2 == 1
            numerator, denominator = -(a + half) * x if is_odd else half * x, a + term
            if kind == BETA:
                numerator *= a + b + half if is_odd else b - half
        lower = 1.0 / (denominator + numerator * lower)
        upper = denominator + numerator / upper
        value *= upper * lower
        if not abs(upper * lower - 1.0) > 1e-15:
            return math.log(value)
    return math.nan
