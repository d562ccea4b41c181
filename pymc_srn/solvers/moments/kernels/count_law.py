"""A law on the counts with a given mean and variance.

It is negative binomial if the variance exceeds the mean, and otherwise a Poisson law narrowed by a
Gaussian factor. No count is impossible under either, however wrong the rates are.
"""

import math
from typing import NamedTuple

from pymc_srn.compiled.gamma import digamma, log_gamma
from pymc_srn.compiled.jit import inlined, kernel, subroutine
from pymc_srn.compiled.spans import Floats, Floats2


class CountLaw(NamedTuple):
    """The law's constants."""

    mean: float
    variance: float
    size: float  # of the negative binomial, or 0
    slope: float  # of the log mass in the count
    narrowing: float  # the precision of the Gaussian factor
    constant: float
    by_mean: float  # the constant's derivative by the mean, and by the narrowing or the size
    by_shape: float


@inlined
def _precision(variance: float) -> float:
    """Return that of a Gaussian on the whole numbers, which at small variances is not 1 / it."""
    return 2.0 * math.asinh(0.5 / variance)


@inlined
def _precision_slope(variance: float) -> float:
    return -1.0 / (variance * math.sqrt(variance * variance + 0.25))


@subroutine
def count_law(mean: float, variance: float) -> CountLaw:
    """Work out the constants, for a mean and a variance above 0."""
    excess = variance - mean
    if excess > max(1e-4 * mean, 1e-9 * mean * mean):  # or the size is too large to compute with
        size, log_share = mean * mean / excess, -math.log1p(excess / mean)
        constant, by_size = size * log_share - log_gamma(size), log_share - digamma(size)
        return CountLaw(
            mean, variance, size, math.log(excess / variance), 0.0, constant, 0.0, by_size
        )
    slope, narrowing = math.log(mean), _precision(variance) - _precision(mean)
    law = CountLaw(mean, variance, 0.0, slope, narrowing, 0.0, 0.0, 0.0)
    centre, stride = (
        math.floor(min(mean, 1e18) + 0.5),
        max(math.floor(0.6 * math.sqrt(min(variance, 1e36))), 1.0),
    )
    peak, total, first, second = log_mass(law, centre), 1.0, centre - mean, (centre - mean) ** 2
    for side in range(2):
        count, mass = 1.0 * centre, 1.0
        for _ in range(100):
            count += stride if side else -stride
            if count < 0.0 or mass < 1e-10:
                break
            mass, gap = math.exp(log_mass(law, count) - peak), count - mean
            total, first, second = total + mass, first + mass * gap, second + mass * gap * gap
    constant, by_mean = -peak - math.log(total * stride), -first / total * (1.0 / mean + narrowing)
    return CountLaw(mean, variance, 0.0, slope, narrowing, constant, by_mean, 0.5 * second / total)


@subroutine
def log_mass(law: CountLaw, count: float) -> float:
    """Return the log probability of a count."""
    own = (
        log_gamma(count + law.size) if law.size else -0.5 * law.narrowing * (count - law.mean) ** 2
    )
    return law.constant + count * law.slope + own - log_gamma(count + 1.0)


@subroutine
def log_mass_slopes(law: CountLaw, count: float) -> tuple[float, float]:
    """Return the derivatives of that by the mean and by the variance."""
    mean, variance, gap = law.mean, law.variance, count - law.mean
    if law.size:
        by_size, excess = digamma(count + law.size) + law.by_shape, variance - mean
        by_mean = by_size * law.size * (2.0 / mean + 1.0 / excess) - gap / excess
        return by_mean, (gap * mean / variance - by_size * law.size) / excess
    by_narrowing = law.by_shape - 0.5 * gap * gap
    by_mean = (
        law.by_mean + gap * (1.0 / mean + law.narrowing) - by_narrowing * _precision_slope(mean)
    )
    return by_mean, by_narrowing * _precision_slope(variance)


@kernel
def add_mixtures(
    weights: Floats2, means: Floats2, variances: Floats2, counts: Floats, out: Floats2
) -> None:
    """Add to ``out[time, count]`` the mixtures of laws whose arguments are ``[time, state]``.

    The counts are evenly spaced, and each stands for the bin round it.
    """
    spacing = counts[1] - counts[0] if len(counts) > 1 else 1.0
    for t in range(len(weights)):
        for x in range(weights.shape[1]):
            if weights[t, x] < 1e-12:
                continue
            mean, variance = means[t, x], variances[t, x]
            law, total = count_law(mean, max(variance, (spacing * spacing - 1.0) / 12.0)), 0.0
            reach = 8.0 * math.sqrt(law.variance) + 25.0 * law.variance / mean + spacing
            low = int(min(max((mean - reach - counts[0]) / spacing, 0.0), len(counts) - 1.0))
            high = int(min(max((mean + reach - counts[0]) / spacing + 2.0, 1.0), 1.0 * len(counts)))
            tilt = 0.0  # which restores the mean, since narrowing moves it a little
            for attempt in range(6):
                total, first, second = 1e-300, 0.0, 0.0
                for k in range(low, high):
                    gap = counts[k] - mean
                    mass = math.exp(log_mass(law, counts[k]) + tilt * gap)
                    total, first, second = total + mass, first + mass * gap, second + mass * gap**2
                if attempt == 5 or spacing > 1.0 or first * first <= 1e-8 * second * total:
                    break
                tilt -= min(max(first / (second - first * first / total + 1e-300), -1.0), 1.0)
            for k in range(low, high):
                mass = math.exp(log_mass(law, counts[k]) + tilt * (counts[k] - mean))
                out[t, k] += weights[t, x] * mass / total
