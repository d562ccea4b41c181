"""Draws from the laws that a leap needs. Each takes a counter as those of `random` do.

Poisson and binomial draws of a large mean use transformed rejection (Hörmann, 1993), and gamma
draws the method of Marsaglia and Tsang (2000). Counts are floats.
"""

import math

import numpy as np

from pymc_srn.compiled.jit import subroutine
from pymc_srn.compiled.random import exponential, uniform

_SMALL = 10.0  # a mean below which the events are counted one by one


@subroutine
def poisson(mean: float, counter: np.uint64) -> tuple[float, np.uint64]:
    """Draw from the Poisson law of a finite mean."""
    if mean < _SMALL:
        count = -1.0
        while mean >= 0.0:
            wait, counter = exponential(counter)
            mean, count = mean - wait, count + 1.0
        return max(count, 0.0), counter
    b = 0.931 + 2.53 * math.sqrt(mean)
    a, sure = -0.059 + 0.02483 * b, 0.9277 - 3.6224 / (b - 2.0)
    while True:
        u, counter = uniform(counter)
        v, counter = uniform(counter)
        edge = 0.5 - abs(u - 0.5)
        count = np.floor((2.0 * a / edge + b) * (u - 0.5) + mean + 0.43)
        if edge >= 0.07 and v <= sure:
            return count, counter
        if count >= 0.0 and (edge >= 0.013 or v <= edge):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            if math.log(height) <= _log_poisson(count, mean):
                return count, counter


@subroutine
def _log_poisson(count: float, mean: float) -> float:
    """Return the log mass, in a form that keeps its precision at any size."""
    if count < 16.0:
        return count * math.log(mean) - mean - math.lgamma(count + 1.0)
    inverse, gap = 1.0 / count, mean - count
    series = inverse * (1 / 12 - inverse * inverse * (1 / 360 - inverse * inverse / 1260))
    return count * math.log1p(gap * inverse) - gap - 0.5 * math.log(2 * math.pi * count) - series


@subroutine
def binomial(trials: float, chance: float, counter: np.uint64) -> tuple[float, np.uint64]:
    """Draw from a binomial law."""
    p, count = min(chance, 1.0 - chance), -1.0
    mean, rest = trials * p, trials * (1.0 - p)
    if mean < _SMALL:
        left = -math.log1p(-max(p, 0.0))
        while left >= 0.0 and count < trials:
            wait, counter = exponential(counter)
            count += 1.0
            left -= wait / (trials - count)
    else:
        sd = math.sqrt(mean * (1.0 - p))
        b = 1.15 + 2.53 * sd
        a, mode = -0.0873 + 0.0248 * b + 0.01 * p, np.floor(mean + p)
        while True:
            u, counter = uniform(counter)
            v, counter = uniform(counter)
            edge = 0.5 - abs(u - 0.5)
            count = np.floor((2.0 * a / edge + b) * (u - 0.5) + mean + 0.5)
            if edge >= 0.07 and v <= 0.92 - 4.2 / b:
                break
            if 0.0 <= count <= trials:
                ratio = _log_poisson(count, mean) + _log_poisson(trials - count, rest)
                ratio -= _log_poisson(mode, mean) + _log_poisson(trials - mode, rest)
                if math.log(v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)) <= ratio:
                    break
    return count if chance <= 0.5 else trials - count, counter


@subroutine
def gamma(shape: float, counter: np.uint64) -> tuple[float, np.uint64]:
    """Draw from the gamma law of a positive shape and of scale 1."""
    d = shape + (shape < 1.0) - 1.0 / 3.0
    c = 1.0 / math.sqrt(9.0 * d)
    while True:
        # A normal draw, by rejection from an exponential one.
        x, counter = exponential(counter)
        spare, counter = exponential(counter)
        spare -= 0.5 * (x - 1.0) ** 2
        u, counter = uniform(counter)
        t = math.copysign(c * x, u - 0.5)
        if spare > 0.0 and t > -1.0:
            loss = d * (t * (3.0 + t * (3.0 + t)) - 3.0 * math.log1p(t)) - 0.5 * x * x
            if spare > loss:  # what is left of an exponential draw is one too
                break
    value = d * (1.0 + t) ** 3
    if shape < 1.0:
        wait, counter = exponential(counter)
        value *= math.exp(-wait / shape)
    return value, counter
