"""Random numbers that cost a few nanoseconds inside a kernel.

The generator is SplitMix64 (Steele, Lea and Flood, 2014). Its state is one 64-bit counter, which
stays in a register: each function takes the counter and returns it advanced, after its draw.
Exponential draws use the ziggurat of Marsaglia and Tsang (2000).
"""

import math
from typing import Any

import numpy as np

from pymc_srn.compiled.jit import inlined, subroutine

_LAYERS = 256
_TAIL = 7.69711747013105  # where the tail must begin for 256 layers of equal area


def _layer_widths() -> np.ndarray:
    """Stack rectangles of equal area over exp(-x); the lowest one stands for the tail too."""
    area = (_TAIL + 1.0) * math.exp(-_TAIL)
    widths = [_TAIL + 1.0, _TAIL]
    while len(widths) < _LAYERS:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTH = _layer_widths()
_HEIGHT = np.exp(-_WIDTH)


@inlined
def bits(counter: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Draw 64 random bits."""
    counter += np.uint64(0x9E3779B97F4A7C15)
    z = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31)), counter


@inlined
def as_word(counter: np.uint64) -> Any:
    """Return a counter as a structure holds it."""
    return np.int64(counter)


@inlined
def _fraction(z: np.uint64) -> float:
    return float(np.int64(z >> np.uint64(11))) * 2.0**-53


@inlined
def uniform(counter: np.uint64) -> tuple[float, np.uint64]:
    """Draw from [0, 1)."""
    z, counter = bits(counter)
    return _fraction(z), counter


@inlined
def exponential(counter: np.uint64) -> tuple[float, np.uint64]:
    """Draw from the exponential law of mean 1. The draw is never 0."""
    z, counter = bits(counter)
    layer = z & np.uint64(_LAYERS - 1)
    x = (_fraction(z) + 2.0**-54) * _WIDTH[layer]
    if x < _WIDTH[layer + np.uint64(1)]:
        return x, counter
    return _past_the_core(np.int64(layer), x, counter)


@subroutine
def _past_the_core(layer: np.int64, x: float, counter: np.uint64) -> tuple[float, np.uint64]:
    u, counter = uniform(counter)
    if layer > 0 and _HEIGHT[layer] + u * (_HEIGHT[layer + 1] - _HEIGHT[layer]) < math.exp(-x):
        return x, counter
    # The tail is a shifted exponential, and after a rejection any fresh draw will do.
    u, counter = uniform(counter)
    return (_TAIL if layer == 0 else 2.0**-54) - math.log(1.0 - u), counter
