"""Readings that hold a change, and the period of time that each covers.

An increment runs from the row before, unless it has a period. Periods are known numbers beside the
readings, so records and arrays hold them among the covariates, under names such as
"death (period)". If one column of increments has them then all do, with NaN for none.
"""

import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_srn.arguments import species_names
from pymc_srn.errors import InputError, suggest, user_level
from pymc_srn.observations import checks
from pymc_srn.observations.checks import Floats, Ints, Place, first, shown
from pymc_srn.observations.indexed_columns import by_column
from pymc_srn.rounding import extent_of, latest

PERIOD = " (period)"

_ROUNDING = 1e-6  # the share of a period by which it may miss the row at which it begins
_MOSTLY = 0.75  # the share of readings after a gap at which the gaps no longer look like losses
_REGULAR_GAPS = 3  # so many evenly spaced gaps are a pattern, as weekends are


def as_periods(given: Any) -> dict[str, Any]:
    """Return the argument ``increments`` as a mapping from names to their periods, or to None."""
    if given is None:
        return {}
    if hasattr(given, "items") and getattr(given, "dtype", np.dtype(float)).kind != "O":
        periods = dict(given.items())
        species_names("increments", list(periods))
        return periods
    return dict.fromkeys(species_names("increments", given))


def checked_increments(
    given: Any, species: Collection[str], rows: int, place: Place
) -> tuple[tuple[str, ...], dict[str, Floats]]:
    """Return, in order, the columns that hold increments, and any columns of their periods."""
    periods = by_column(as_periods(given), species)
    for name in periods:
        if name not in species:
            raise InputError(
                f"increments names {name!r}, which has no counts.{suggest(name, species)}"
            )
    names = tuple(sorted(periods))
    if all(period is None for period in periods.values()):
        return names, {}
    return names, {name + PERIOD: _column(name, periods[name], rows, place) for name in names}


def _column(name: str, period: Any, rows: int, place: Place) -> Floats:
    if period is None:
        return np.full(rows, np.nan)
    if not np.iterable(period) or isinstance(period, str):
        if isinstance(period, bool) or np.asarray(period).dtype.kind not in "iuf":
            raise InputError(
                f"increments[{name!r}] is {shown(period)}. Give the time that each reading covers "
                f"as a number, in the unit of your rates, as in increments={{{name!r}: 7}}."
            )
        return np.full(rows, checks.as_time(period, f"increments[{name!r}]"))
    column = checks.as_floats(period, f"The period of {name!r}", place)
    if len(column) != rows:
        raise InputError(
            f"increments[{name!r}] has {len(column)} periods, for {rows} times. Give one for each, "
            "or a single number."
        )
    return column


class Increments(NamedTuple):
    """One column of increments, in the rows of one cell after another."""

    name: str
    times: Floats
    readings: Floats
    periods: Floats
    """NaN for an increment that runs from the row before."""
    offsets: Ints
    """Cell c has rows offsets[c] to offsets[c + 1]."""
    starts: Floats
    """[cell] when it was in its initial state."""

    @property
    def cells(self) -> Ints:
        """[row] its cell."""
        return np.repeat(np.arange(len(self.starts)), np.diff(self.offsets))

    def time_before(self, among: NDArray[np.bool_]) -> Floats:
        """Return for each row the time of its cell's last earlier row among some, or the start."""
        cells, before = self.cells, _row_before(among)
        return np.where(before >= self.offsets[cells], self.times[before], self.starts[cells])

    def lengths(self) -> Floats:
        """Return the time that each row's increment covers."""
        gaps = self.times - self.time_before(np.ones(len(self.times), dtype=bool))
        return np.where(np.isnan(self.periods), gaps, self.periods)

    def check_periods(self, place: Place) -> None:
        """Refuse periods that are no lengths, begin before the start, or overlap."""
        name, periods, is_read = self.name, self.periods, ~np.isnan(self.readings)
        if (row := first((periods <= 0) | np.isinf(periods))) is not None:
            raise InputError(
                f"The period of {name!r} at {place(row)} is {shown(periods[row])}. Give the time "
                "that each reading covers, as a finite number above 0."
            )
        since, previous = self.times - periods, self.time_before(is_read)
        row = first(is_read & (since + leeway(self.times, periods) < previous))
        if row is None:
            return
        covers = (
            f"The increment of {name!r} at {place(row)} covers the time from {shown(since[row])} "
            f"to {shown(self.times[row])}"
        )
        if not is_read[self.offsets[self.cells[row]] : row].any():
            raise InputError(
                f"{covers}, but the record starts at {shown(previous[row])}. Give an earlier "
                "t_start=, or a shorter period for that reading."
            )
        raise InputError(
            f"{covers}, but the one before ends at {shown(previous[row])}, and increments may not "
            "overlap. Correct the period or, of rolling totals, keep one in each period."
        )

    def warn_if_instant(self, place: Place) -> None:
        """Warn of an increment that is not 0, though it covers no time."""
        if (row := first((self.lengths() == 0) & (np.abs(self.readings) > 0))) is not None:
            warnings.warn(
                f"The increment of {self.name!r} at {place(row)} is {shown(self.readings[row])}, "
                "but no time has passed since the start or the row before. Give each increment "
                "the time at which its interval ends, and t_start= the time at which the first "
                "begins.",
                stacklevel=user_level(),
            )

    def warn_if_sparse(self, place: Place) -> None:
        """Warn of gaps that look less like lost readings than like a column reported less often."""
        is_read = ~np.isnan(self.readings)
        rows = np.flatnonzero(is_read & np.isnan(self.periods))
        first_rows = self.offsets[self.cells[rows]]
        missing = rows - np.maximum(_row_before(is_read)[rows] + 1, first_rows)
        after_gap, gaps = rows[missing > 0], missing[missing > 0]
        # Two missing rows say little, unless no reading comes without a gap before it.
        if gaps.sum() < (2 if missing.all() else 3):
            return
        is_usual = len(gaps) >= _MOSTLY * np.count_nonzero(rows > first_rows)
        spacings = np.diff(after_gap)[np.diff(self.cells[after_gap]) == 0]
        are_many = len(spacings) >= _REGULAR_GAPS - 1
        is_regular = are_many and np.ptp(spacings) == 0 and np.ptp(gaps[1:]) == 0
        if not (is_usual or is_regular):
            return
        name, row = self.name, after_gap[-1]
        short, long = self.lengths()[row], (self.times - self.time_before(is_read))[row]
        warnings.warn(
            f"{name!r} is missing in a pattern, as if it were reported less often than the rows. "
            f"A missing increment is taken as lost, so that at {place(row)} covers a time of "
            f"{short:g}, and not the {long:g} since it was last read. Say what its readings cover, "
            f"as in increments={{{name!r}: {long:g}}} or {{{name!r}: {short:g}}}; if that varies, "
            "give a period for each row.",
            stacklevel=user_level(),
        )

    def beginnings(self) -> "Beginnings":
        """Return where the readings with a period begin, if each cell's first row is its start."""
        is_read = ~np.isnan(self.readings)
        rows = np.flatnonzero(is_read & ~np.isnan(self.periods))
        cells, ends, periods = self.cells, self.times[rows], self.periods[rows]
        since, slack = ends - periods, leeway(ends, periods)
        # Complex numbers sort by their real parts first.
        keys, wanted = cells + 1j * self.times, cells[rows] + 1j * (since + slack)
        after = np.minimum(np.searchsorted(keys, wanted, side="right"), rows) - 1
        # A first increment from the start includes any dose at that time.
        first_rows = self.offsets[cells[rows]]
        is_first = _row_before(is_read)[rows] < first_rows
        is_from_start = is_first & (self.times[after] == self.times[first_rows])
        after = np.where(is_from_start, first_rows, after)
        # Between rows it begins a hair late, to follow a dose that only rounding sets apart.
        between = latest(since, extent_of(self.times)) + np.spacing(np.abs(ends))
        return Beginnings(rows, after, np.where(self.times[after] < since - slack, between, np.nan))


class Beginnings(NamedTuple):
    """Where some increments begin."""

    rows: Ints
    """Those of their readings."""
    after: Ints
    """The last row that each does not cover."""
    times: Floats
    """When each begins, or NaN if it does so at that row."""


def leeway(times: Floats, periods: Floats) -> Floats:
    """Return how far rounding may have moved the beginnings of periods that end at these times."""
    return _ROUNDING * periods + (latest(times, extent_of(times)) - times)


def period_names(increments: Collection[str], covariates: Collection[str]) -> tuple[str, ...]:
    """Return the columns of periods that some increments need, given the columns that they have."""
    names = tuple(name + PERIOD for name in increments)
    return names if any(name in covariates for name in names) else ()


def without_periods(covariates: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return the covariates that the user gave as such."""
    return {name: values for name, values in covariates.items() if not name.endswith(PERIOD)}


def _row_before(among: NDArray[np.bool_]) -> Ints:
    """Return for each row the last earlier one among some, or -1."""
    latest = np.maximum.accumulate(np.where(among, np.arange(len(among)), -1))
    return np.append(-1, latest[:-1])
