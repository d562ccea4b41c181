"""When two times are the same, although rounding has set them apart.

A dose at ``0.1 + 0.2`` is meant for the reading at 0.3, and misses it by one binary digit. Times
*coincide* if they differ by less than 1e-13 of their size. A time near 0 may be the difference of
larger ones, so its size counts as at least the *extent* of the times in hand, up to one unit.
"""

import numpy as np
from numpy.typing import ArrayLike

_TOLERANCE = 1e-13  # covers a running sum of some thousands of equal steps


def extent_of(*times: ArrayLike) -> float:
    """Return the largest finite size among some times."""
    sizes = np.abs(np.concatenate([np.ravel(own) for own in times]))
    return float(sizes.max(initial=0.0, where=np.isfinite(sizes)))


def _slack(times: ArrayLike, extent: ArrayLike) -> np.ndarray:
    least = np.where(np.equal(extent, 0), 1.0, np.minimum(extent, 1.0))
    return np.where(np.isfinite(times), _TOLERANCE * np.maximum(np.abs(times), least), 0.0)


def earliest(times: ArrayLike, extent: ArrayLike) -> np.ndarray:
    """Return the first time that coincides with each of these."""
    return np.subtract(times, _slack(times, extent))


def latest(times: ArrayLike, extent: ArrayLike) -> np.ndarray:
    """Return the last time that coincides with each of these."""
    return np.add(times, _slack(times, extent))


def precedes(first: ArrayLike, second: ArrayLike, extent: float) -> np.ndarray:
    """Say whether one time comes before another by more than rounding."""
    return latest(first, extent) < second


def just_after(times: ArrayLike, extent: ArrayLike) -> np.ndarray:
    """Return a time after each of these, too late to coincide with any that coincides with it."""
    return np.add(times, 3 * _slack(times, extent))


def within(times: np.ndarray, starts: ArrayLike, ends: ArrayLike) -> np.ndarray:
    """Say, as ``[span, time]``, whether a time lies in a span or coincides with one of its ends."""
    starts, ends = np.reshape(starts, (-1, 1)), np.reshape(ends, (-1, 1))
    extent = np.maximum(np.abs(starts), np.abs(ends))
    return (times >= earliest(starts, extent)) & (times <= latest(ends, extent))


def snapped(times: np.ndarray, onto: np.ndarray, extent: float) -> np.ndarray:
    """Replace each time that coincides with one of the sorted times ``onto`` by that one."""
    following = np.append(onto, np.inf)[np.searchsorted(onto, earliest(times, extent))]
    return np.where(following <= latest(times, extent), following, times)


def merged(times: np.ndarray, extent: float) -> np.ndarray:
    """Replace the times that coincide with one another by the first of them."""
    distinct = np.unique(times)
    is_first = np.ones(len(distinct), dtype=bool)
    is_first[1:] = ~(distinct[1:] <= latest(distinct[:-1], extent))  # NaN is like no other
    firsts = distinct[is_first]
    return firsts[np.searchsorted(firsts, times, side="right") - 1]
