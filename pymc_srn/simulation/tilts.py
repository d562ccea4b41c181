"""Multiply each propensity by the ratio of a function of the counts, after and before its jump.

Over a stretch of time, the function's log is ``slope (x - m) - d' precision d / 2``, about a point
``m`` that moves in a straight line. Near it ``d`` is ``x - m``, but it grows as the root of a
count, as it would for a branching process. One row of numbers describes a stretch.
"""

import math

from pymc_srn.compiled.jit import heapless_kernel, inlined, subroutine
from pymc_srn.compiled.spans import Floats, Floats2, Span, at
from pymc_srn.simulation.firing import Mechanism

# After its duration, a stretch holds these vectors, the precision, and then for each reaction its
# tilt by the slope, how far one firing moves any log tilt, and half the precision along its jump.
POINT, VELOCITY, SLOPE, PRECISION = range(4)
_MOST_TILT, _OFFSET = 30.0, 0.5  # and what is added to a count under the root


def stretch_size(species: int, reactions: int) -> int:
    """Count the numbers in a stretch."""
    return 1 + (PRECISION + species) * species + 3 * reactions


@inlined
def part(stretch: Span, which: int, species: int) -> Span:
    """Return a vector of a stretch; those of the reactions begin at ``PRECISION + species``."""
    return at(stretch, 1 + which * species)


@inlined
def softened(x: float) -> float:
    """Return about exp(x) near 0, and 2 x far above it: the tilt of a bridge of births and deaths.

    The exponential itself would give the weights heavy tails.
    """
    size = abs(x) + math.sqrt(1.0 + x * x)
    return size if x > 0.0 else 1.0 / size


@inlined
def _distance(point: float, count: float) -> tuple[float, float]:
    """Return an entry of ``d``, and its derivative by the count."""
    ratio = math.sqrt((point + _OFFSET) / (count + _OFFSET))
    return 2.0 * (ratio * (count + _OFFSET) - point - _OFFSET), ratio


@subroutine
def log_height(stretch: Span, n: int, counts: Span, gap: Span) -> float:
    """Return the function's log at the start of a stretch; ``gap`` is scratch."""
    point, slope, total = part(stretch, POINT, n), part(stretch, SLOPE, n), 0.0
    for i in range(n):
        gap[i] = _distance(point[i], counts[i])[0]
    for i in range(n):
        row = part(stretch, PRECISION + i, n)
        rise, k = -0.5 * row[i] * gap[i], 0
        while k < i:
            rise, k = rise - row[k] * gap[k], k + 1
        total += gap[i] * rise + slope[i] * (counts[i] - point[i])
    return total


@heapless_kernel
def log_heights(stretch: Floats, counts: Floats2, gap: Floats, out: Floats) -> None:
    """Write `log_height` for each row of counts."""
    for p in range(len(counts)):
        out[p] = log_height(at(stretch, 0), len(gap), at(counts, p * counts.shape[1]), at(gap, 0))


@subroutine
def find_tilts(
    mechanism: Mechanism, stretch: Span, n: int, row: Span, time: float, pull: Span, tilts: Span
) -> None:
    """Write the tilts of a row at some time into a stretch; ``pull`` is two rows of scratch."""
    point, velocity = part(stretch, POINT, n), part(stretch, VELOCITY, n)
    counts, own, changes = at(row, mechanism.laws), at(pull, mechanism.laws), mechanism.changes
    gap = at(own, mechanism.width)
    for i in range(n):
        gap[i], own[i] = _distance(point[i] + time * velocity[i], counts[i])
    for i in range(n):
        column, total, k = part(stretch, PRECISION + i, n), 0.0, 0
        while k < n:
            total, k = total - gap[k] * column[k], k + 1
        own[i] *= total
    e, base = 0, part(stretch, PRECISION + n, n)
    for j in range(mechanism.firing):
        tilts[j] = -base[2 * mechanism.firing + j]
        while e < mechanism.first_change[j + 1]:
            tilts[j] += changes[4 * e + 1] * pull[changes[4 * e]]
            e += 1
    for j in range(mechanism.firing):
        tilts[j] = base[j] * softened(min(max(tilts[j], -_MOST_TILT), _MOST_TILT))
