"""Measure the noise of a log-likelihood from pairs of runs at the same rates."""

from typing import NamedTuple

import numpy as np

_LARGEST = 25.0  # a variance past which its size no longer matters
_DEATH = 3.0  # the difference that stands for a pair of which one run died


class Noise(NamedTuple):
    """Two measures of the variance, each with an entry for each group of cells."""

    variance: np.ndarray
    # Equal to it for Gaussian noise. Rare very low estimates inflate the variance, yet cost the
    # weights only their own draws, so this is the better guide to the number of particles.
    typical: np.ndarray


def measure(pairs: np.ndarray) -> Noise:
    """Return the noise of log-likelihoods (2, point, group), which are -inf where all died."""
    alive = np.isfinite(pairs)
    gaps = np.subtract(*np.where(alive, pairs, 0))
    gaps = np.where(alive.all(axis=0), gaps, _DEATH * alive.any(axis=0))
    count = alive.any(axis=0).sum(axis=0).clip(1)
    variance = (gaps**2 / 2).clip(max=_LARGEST).sum(axis=0) / count
    # Under Gaussian noise of variance v, this mean is within 10% of 1 - 1 / sqrt(1 + 0.9 v).
    bounded = (np.tanh(gaps / 2) ** 2).sum(axis=0) / count
    return Noise(variance, ((1 - bounded.clip(max=0.99)) ** -2 - 1).clip(max=_LARGEST) / 0.9)
