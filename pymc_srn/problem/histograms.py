"""The law of a count at some times, on bins that stay few however large the count is."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_srn.arguments import check_size

# Counts below the first each have a bin, from 0 up. Larger ones get at most the second.
_FROM_ZERO, _MOST_BINS = 2**14, 2**12


@dataclass(frozen=True)
class Bins:
    """Runs of ``width`` counts, a power of two. The first begins at ``first * width``."""

    first: int
    width: int
    size: int

    @classmethod
    def spanning(cls, low: int, high: int, width: int = 1) -> Bins:
        """Return bins, at least so wide, that hold the counts from one to another."""
        if high < _FROM_ZERO and width == 1:
            return cls(0, 1, int(high) + 1)
        width = max(width, 1 << (int(high - low) // _MOST_BINS).bit_length())
        return cls(int(low) // width, width, int(high) // width - int(low) // width + 1)

    @classmethod
    def common(cls, histograms: Iterable[Histogram]) -> Bins:
        """Return bins that hold all the mass of some histograms."""
        held = (each for each in histograms if each.mass.any())
        spans = [(*each.span, each.bins.width) for each in held] or [(0, 0, 1)]
        lows, highs, widths = zip(*spans, strict=True)
        return cls.spanning(min(lows), max(highs), max(widths))

    @property
    def centres(self) -> np.ndarray:
        """The count in the middle of each bin."""
        starts = (self.first + np.arange(self.size)) * self.width
        return starts if self.width == 1 else starts + (self.width - 1) / 2

    def zeros(self, *shape: int) -> np.ndarray:
        """Return an array with an axis of these bins last."""
        remedy = "Ask for fewer times, cells or species."
        check_size(float(np.prod(shape)) * self.size, "The laws of the counts", remedy)
        return np.zeros((*shape, self.size))


@dataclass(frozen=True, eq=False)
class Histogram:
    """The mass in each bin at each time."""

    bins: Bins
    mass: np.ndarray  # (time, bin)

    @classmethod
    def of(cls, time: np.ndarray, counts: np.ndarray, mass: np.ndarray, times: int) -> Histogram:
        """Add up masses, each of which has a count and the index of a time."""
        bins = Bins.spanning(counts.min(), counts.max())
        shape = bins.zeros(times).shape
        places = counts // bins.width - bins.first + bins.size * time
        return cls(bins, np.bincount(places, mass, times * bins.size).reshape(shape))

    @classmethod
    def empty(cls, times: int) -> Histogram:
        """Return one that has no mass."""
        return cls(Bins(0, 1, 1), np.zeros((times, 1)))

    @classmethod
    def joined(cls, parts: Sequence[Histogram]) -> Histogram:
        """Put the times of some histograms one after another."""
        if len(parts) == 1:
            return parts[0]
        bins = Bins.common(parts)
        return cls(bins, np.concatenate([part.on(bins) for part in parts]))

    @property
    def span(self) -> tuple[int, int]:
        """The least and the greatest count of the bins that have mass."""
        held = self.bins.first + np.flatnonzero(self.mass.any(axis=0))
        low, high = held[[0, -1]].tolist() if len(held) else [self.bins.first] * 2
        return low * self.bins.width, (high + 1) * self.bins.width - 1

    def mean_and_variance(self) -> tuple[np.ndarray, np.ndarray]:
        """Return those at each time."""
        mean = self.mass @ self.bins.centres
        return mean, np.sum(self.mass * (self.bins.centres - mean[:, None]) ** 2, axis=1)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Return the counts (draw, time) that have these shares of the mass below them."""
        found, width = np.empty(shares.shape, np.int64), self.bins.width
        for time, mass in enumerate(self.mass):
            total = np.cumsum(mass)
            wanted = shares[:, time].clip(1e-12, 1 - 1e-12) * total[-1]
            place = total.searchsorted(wanted)
            within = (1 - (total[place] - wanted) / mass[place]) * width
            found[:, time] = (self.bins.first + place) * width + within.clip(0, width - 1).astype(
                int
            )
        return found

    def on(self, bins: Bins) -> np.ndarray:
        """Return the masses on bins that are at least as wide, and hold them all."""
        found = Histogram(bins, bins.zeros(len(self.mass)))
        found.add(self)
        return found.mass

    def add(self, other: Histogram, weights: np.ndarray | float = 1.0) -> None:
        """Add in place the masses of one whose bins are no wider, with a weight for each time."""
        own = other.bins.first + np.arange(other.bins.size)
        places = own * other.bins.width // self.bins.width - self.bins.first
        first, last = np.searchsorted(places, [0, self.bins.size])
        if first == last:
            return
        mass = other.mass[:, first:last]
        if other.bins.width != self.bins.width:
            starts = np.flatnonzero(np.diff(places[first:last], prepend=-1))
            mass = np.add.reduceat(mass, starts, axis=1)
        self.mass[:, places[first] : places[last - 1] + 1] += np.reshape(weights, (-1, 1)) * mass
