"""One mesh in time for all the curves of some laws, and how its jumps move with the rates."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from pymc_srn.problem.augmentation.curves import Pieces
from pymc_srn.problem.laws.bisection import CONSTANT, SWITCH, VARYING

# Tied jumps are told apart by rates that move them by this share of the latest time.
_NUDGE = 1e-9
# No rate moves by more than this share of itself, or of 1, so the laws' values hardly change.
_MOST_NUDGE = 1e-5
# Jumps that are then closer than this share of the first distance move alike, and stay together.
_ALIKE = 1e-5
# A mesh that could not be finished has this many equal pieces for each row of the rates.
_EVEN_PIECES = 1024


class Crossings(NamedTuple):
    """The steps across the switches: one for each, or more where jumps at one time move apart.

    In such a step a law is the mean of its values before and after the jump. The weight in that
    mean is the share of the step before the jump, so its adjoint gives that of the jump's time.
    """

    first: np.ndarray  # (switch + 1) the first crossing of each
    rates: np.ndarray  # (crossing, parameter) with any clock
    before: np.ndarray  # (crossing) a time at which the laws have their earlier values
    after: np.ndarray  # (crossing) and one at which they have their later ones
    weight_gradient: np.ndarray  # (crossing, parameter)


class Mesh(NamedTuple):
    """Pieces of time in which the laws are smooth and vary little, in order of row and time."""

    row: np.ndarray  # of the rates, counted over their sets and epochs
    start: np.ndarray
    end: np.ndarray
    kind: np.ndarray  # constant, varying or a switch
    crossings: Crossings
    error: float  # the share of a law's integral that it may miss, or inf if that is not known

    def merged(self, nodes: int) -> Mesh:
        """Join varying neighbours, as long as so many even nodes would leave none unvisited."""
        is_apart = self.kind != VARYING
        is_new = _is_first(self.row) | is_apart | np.roll(is_apart, 1)
        joined = shortest = 0.0
        for index, width in enumerate((self.end - self.start).tolist()):
            joined, shortest = joined + width, min(shortest, width)
            if is_new[index] or joined >= nodes * shortest:
                is_new[index], joined, shortest = True, width, width
        row, start, kind = self.row[is_new], self.start[is_new], self.kind[is_new]
        return self._replace(row=row, start=start, end=self.end[np.roll(is_new, -1)], kind=kind)

    def widths_before(self, times: np.ndarray) -> np.ndarray:
        """Return the width of the smooth piece that leads up to each time, in one cell's mesh."""
        smooth = np.flatnonzero(self.kind != SWITCH)
        if not len(smooth):
            return np.full(len(times), np.inf)
        piece = smooth[np.searchsorted(self.start[smooth], times).clip(1) - 1]
        return self.end[piece] - self.start[piece]


def search(
    rows: np.ndarray,
    times: np.ndarray,
    row: np.ndarray,
    time: np.ndarray,
    side: Literal["left", "right"],
) -> np.ndarray:
    """Do as `numpy.searchsorted` does, with pairs that are sorted by row and then by time."""
    # NumPy orders complex numbers by their real parts first.
    return np.searchsorted(rows + 1j * times, row + 1j * time, side=side)


def common_mesh(pieces: Pieces, rows: np.ndarray, rates: np.ndarray) -> Mesh:
    """Cut wherever any curve is cut. Each interval of the pieces has a row, and its rates."""
    count = len(pieces.start)
    interval, time = np.tile(pieces.interval, 2), np.append(pieces.start, pieces.end)
    order = np.lexsort((time, interval))
    is_distinct = _is_first(interval[order]) | _is_first(time[order])
    point = np.empty(2 * count, int)
    point[order] = np.cumsum(is_distinct) - 1
    interval, time = interval[order[is_distinct]], time[order[is_distinct]]

    kind = np.full(len(time), -1)  # of the piece that starts at each point, if one does
    for own in (CONSTANT, VARYING, SWITCH):
        opens, closes = (ends[pieces.kind == own] for ends in (point[:count], point[count:]))
        depth = np.bincount(opens, minlength=len(time)) - np.bincount(closes, minlength=len(time))
        kind[np.cumsum(depth) > 0] = own
    # Switches that touch or overlap become one.
    kept = np.flatnonzero((kind != SWITCH) | _is_first(kind))
    first, last = kept[:-1][kind[kept[:-1]] >= 0], kept[1:][kind[kept[:-1]] >= 0]

    is_switch = kind[first] == SWITCH
    opens, closes = first[is_switch], last[is_switch]
    switch = np.searchsorted(opens, point[pieces.jump_piece], side="right") - 1
    spans = time[opens], time[closes]
    latest = np.abs(time).max()
    crossings = _crossings(rates[interval[opens]], *spans, switch, pieces.jump_gradient, latest)
    return Mesh(
        rows[interval[first]], time[first], time[last], kind[first], crossings, pieces.error
    )


def even_mesh(rows: np.ndarray, start: np.ndarray, end: np.ndarray, parameters: int) -> Mesh:
    """Return equal pieces, in place of a mesh that could not be finished or that has no rows."""
    edges = np.linspace(start, end, _EVEN_PIECES + 1, axis=1)
    start, end, row = edges[:, :-1].ravel(), edges[:, 1:].ravel(), rows.repeat(_EVEN_PIECES)
    lasts, no_times, no_rates = start < end, np.zeros(0), np.zeros((0, parameters))
    crossings = Crossings(np.zeros(1, int), no_rates, no_times, no_times, no_rates)
    kind, error = np.full(lasts.sum(), VARYING), np.inf if len(rows) else 0.0
    return Mesh(row[lasts], start[lasts], end[lasts], kind, crossings, error)


def _crossings(
    rates: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    switch: np.ndarray,
    gradient: np.ndarray,
    latest: float,
) -> Crossings:
    """Cross some switches, given the switch of each jump and the gradient of its time."""
    if np.bincount(switch, minlength=1).max() > 1:
        return _tied_crossings(rates, start, end, switch, gradient, latest)
    weight_gradient = np.zeros(rates.shape)
    weight_gradient[switch] = gradient / (end - start)[switch, None]
    return Crossings(np.arange(len(start) + 1), rates, start, end, weight_gradient)


def _tied_crossings(
    rates: np.ndarray,
    start: np.ndarray,
    end: np.ndarray,
    switch: np.ndarray,
    gradient: np.ndarray,
    latest: float,
) -> Crossings:
    """Do as `_crossings` does, where some switches hold several jumps.

    One step gives one adjoint, which cannot be shared out among jumps that move differently, as
    two onsets do that happen to be equal. So such a switch is crossed at slightly other rates, at
    which its jumps come one after another, with a step for each. Those steps last only as long as
    the switch, so the likelihood does not change.
    """
    # Every switch gets a jump that does not move, unless it has one. It may hold only a kink.
    empty = np.setdiff1d(np.arange(len(start)), switch)
    switch = np.append(switch, empty)
    gradient = np.vstack([gradient, np.zeros((len(empty), rates.shape[1]))])

    # The nudge of each rate moves the jump that is most sensitive to it by about `reach`. Roots
    # of different numbers keep the shifts of different jumps apart.
    sensitivity, reach = np.zeros(rates.shape), _NUDGE * latest
    np.maximum.at(sensitivity, switch, np.abs(gradient))
    sizes = reach / np.sqrt(np.arange(rates.shape[1]) + np.pi)
    nudge = np.divide(sizes, sensitivity, out=np.zeros(rates.shape), where=sensitivity > 0)
    nudge = np.minimum(nudge, _MOST_NUDGE * np.maximum(np.abs(rates), 1.0))
    shift = (gradient * nudge[switch]).sum(axis=1)
    order = np.lexsort((shift, switch))
    is_new = _is_first(switch[order]) | (np.diff(shift[order], prepend=0.0) > _ALIKE * reach)
    switch, shift, gradient = (own[order[is_new]] for own in (switch, shift, gradient))

    count = np.bincount(switch, minlength=len(start))
    is_tied, is_first = count[switch] > 1, _is_first(switch)
    gap = np.diff(shift, prepend=0.0)
    margin = _ALIKE * reach + (end - start)[switch]
    earlier = shift - np.where(is_first, margin, gap / 2)
    later = shift + np.where(np.roll(is_first, -1), margin, np.roll(gap, -1) / 2)
    middle, duration = ((start + end) / 2)[switch], ((end - start) / count)[switch]
    return Crossings(
        first=np.append(0, np.cumsum(count)),
        rates=rates[switch] + nudge[switch] * is_tied[:, None],
        before=np.where(is_tied, middle + earlier, start[switch]),
        after=np.where(is_tied, middle + later, end[switch]),
        weight_gradient=gradient / duration[:, None],
    )


def _is_first(values: np.ndarray) -> np.ndarray:
    """Mark the values that differ from the one before."""
    is_first = np.ones(len(values), bool)
    is_first[1:] = values[1:] != values[:-1]
    return is_first
