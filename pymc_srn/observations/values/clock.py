"""Times of any kind (numbers, clock ticks, dates, durations) as the floats that the engine uses.

A float cannot hold a date or a large tick exactly, so these are counted from an origin, which is
subtracted in whole numbers first.
"""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from decimal import Context, Decimal, localcontext
from fractions import Fraction
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError, suggest, user_level
from pymc_srn.observations import checks
from pymc_srn.observations.checks import LARGEST_EXACT, Floats, Place, first, shown
from pymc_srn.observations.values import dates
from pymc_srn.observations.values.dates import DAY, HOUR, SECOND
from pymc_srn.observations.values.numerals import MISSING, TEXT, Numerals, as_texts, is_number

Origin = int | datetime | None

_NAMES = {
    1: "ns nanosecond",
    10**3: "us μs microsecond",
    10**6: "ms msec millisecond",
    SECOND: "s sec second",
    60 * SECOND: "min minute",
    HOUR: "h hr hour",
    DAY: "d day",
    7 * DAY: "w wk week",
    1461 * DAY // 4: "y yr year",
}
UNITS = {
    spelling: length
    for length, names in _NAMES.items()
    for name in names.split()
    for spelling in ([name, name + "s"] if name[-1] != "s" and len(name) > 1 else [name])
}
"""Nanoseconds in each unit of time, by its name in lower case."""
_NUMPY_UNITS = (
    {name: UNITS[name.lower()] for name in ("Y", "W", "D", "h", "s", "ms", "us", "ns")}
    | {"M": UNITS["y"] // 12, "m": UNITS["min"]}
    | {name: Fraction(1, 1000**power) for power, name in enumerate(("ps", "fs", "as"), start=1)}
)


class Calendar(NamedTuple):
    """What a record's times stand for, if they were given as dates. Records are pickled with it."""

    zero: int
    """The date of time 0, in nanoseconds since 1970."""
    step: int
    """The unit of time, in nanoseconds."""
    kind: Literal["date", "utc"]

    def time(self, date: Any, what: str) -> float:
        """Return a date as a time of the record."""
        return Stamps(np.empty(0), self.kind, self.step, zero=self.zero).time(date, what)


@dataclass(frozen=True, eq=False)
class Stamps:
    """A column of times, still exact: floats for numbers, Python's rationals for the rest."""

    values: NDArray[Any]
    kind: Literal["number", "tick", "duration", "date", "utc"] = "number"
    step: int = 1
    """The user's unit of time, in the units of `values`."""
    tick: int = 1
    """One of the ticks as they were written, in the units of `values`."""
    form: str | None = None
    zero: int | None = None
    """The value at time 0, once it is chosen."""
    short: bool = False
    """Whether dates were written without their century."""

    @property
    def dated(self) -> bool:
        return self.kind in ("date", "utc")

    @property
    def origin(self) -> Origin:
        """What time 0 stands for, if not for 0."""
        if self.zero is None or not self.dated:
            return self.zero if self.tick == self.step else None
        try:
            return dates.EPOCH + timedelta(microseconds=self.zero // 1000)
        except OverflowError:
            raise InputError("The dates must lie between the years 1 and 9999.") from None

    @property
    def calendar(self) -> Calendar | None:
        """The calendar of dates whose time 0 has been chosen."""
        if self.zero is None or not (self.kind == "date" or self.kind == "utc"):
            return None
        return Calendar(self.zero, self.step, self.kind)

    def take(self, rows: Any) -> "Stamps":
        return replace(self, values=self.values[rows])

    def started(self, start: Any = None) -> "Stamps":
        """Put time 0 of dates or ticks at `start`, by default at the earliest of them."""
        return self.started_at_earliest({} if start is None else {"t_start": start})

    def started_at_earliest(self, starts: Mapping[str, Any]) -> "Stamps":
        """Put time 0 of dates or ticks at the earliest of some starts, given by their names."""
        if self.kind in ("number", "duration") or self.zero is not None:
            return self
        zeros = []
        for what, start in starts.items():
            if (zero := self._exact(start, what)) is None:
                raise InputError(f"The times are dates, so {what} must be one, not {shown(start)}.")
            zeros.append(zero)
        return replace(self, zero=min(zeros) if zeros else self.values.min())

    def floats(self, place: Place) -> Floats:
        """Return the times, counted from time 0."""
        if self.kind == "number":
            return self.values
        shifted = self.values - (self.zero or 0)
        times = (shifted / self.step).astype(np.float64)
        if self.kind == "tick":
            gaps = (np.diff(shifted) / self.step).astype(np.float64)
            remedy = "The record spans over 2^53 ticks: start it later, or split it into several."
            checks.check_gaps(np.diff(times), gaps, lambda row: place(row + 1), remedy)
        else:
            tied = np.flatnonzero(np.diff(times) == 0) + 1
            gaps = ((shifted[tied] - shifted[tied - 1]) / self.step).astype(np.float64)
            remedy = "Count the times from a later start, or split the record into several."
            checks.check_gaps(0 * gaps, gaps, lambda tie: place(tied[tie]), remedy)
        return times

    def in_order(self, place: Place) -> Floats:
        """Return the times as `floats` does, and refuse any that go back."""
        times = self.floats(place)
        row = first(times[1:] < times[:-1]) if self.kind == "date" else None
        if row is not None and self.values[row] - self.values[row + 1] < HOUR:
            raise InputError(
                f"Times are out of order at {place(row + 1)}, by less than an hour. If the clocks "
                "went back at the end of daylight saving, give the dates their time zone, as "
                "pandas' tz_localize does. Else sort the rows by time or, if they hold several "
                "cells, tell the cells apart by a 'cell' column."
            )
        checks.check_order(times, place)
        return times

    def time(self, value: Any, what: str) -> float:
        """Return one more time, such as the end, on the same clock."""
        exact = None if self.kind == "number" else self._exact(value, what)
        if self.kind == "number" and isinstance(value, date | np.datetime64 | str):
            raise InputError(
                f"The times are plain numbers, so {what} must be a finite number too, not "
                f"{shown(value)}. If they are a spreadsheet's serial numbers, save them as dates."
            )
        if exact is None:
            return checks.as_time(value, what)
        return float((exact - (self.zero or 0)) / self.step)

    def _exact(self, value: Any, what: str) -> int | None:
        """Return a time in the units of `values`; None if it is a number in the user's unit."""
        if self.kind == "tick":
            checks.as_time(value, what)
            return int(value) * self.tick
        if not isinstance(value, str | date | timedelta | np.datetime64 | np.timedelta64):
            return None
        iso = not isinstance(value, str) or re.match(r"\d{4}-\d\d-\d\d", value)
        own_form = iso and "%d-%m" not in (self.form or "")
        one = read_stamps([value], lambda _: what, "ns", None if own_form else self.form)
        if one.kind != self.kind:
            raise InputError(
                f"{what}={shown(value)} is not written as the times are. Give a date for dates, "
                "with a time zone only if they have one, and a duration for durations."
            )
        if self.short or one.short:
            known = self.values if len(self.values) else np.array([self.zero], dtype=object)
            if abs(known - one.values[0]).min() > dates.CENTURY // 2:
                raise dates.two_centuries(f"{what}={shown(value)}", "the record's dates")
        return one.values[0]


def read_stamps(
    times: Any,
    place: Place = checks.by_index,
    time_unit: str | None = None,
    date_format: str | None = None,
    *,
    written_in: str | None = None,
    numerals: Numerals | None = None,
) -> Stamps:
    """Return times of any kind, none of them missing.

    Dates and durations are measured in `time_unit`. Numbers are converted to it if their header
    says that they are `written_in` another unit.
    """
    values, step = checks.as_vector(times, "times"), _unit(time_unit)
    rounded = (
        isinstance(times, list | tuple) and values.dtype.kind == "f" and _beyond_floats(values)
    )
    if rounded and any(isinstance(time, int | np.integer) for time in times):
        values = np.array(times, dtype=object)  # NumPy rounds integers of mixed sizes.
    if not len(values):
        return Stamps(np.empty(0))
    if values.dtype.kind in "mM":
        stamps = replace(_from_numpy(values, place), form=date_format)  # for a start or an end
    elif values.dtype.kind in "iuf" and values.itemsize <= 8 and date_format is None:
        stamps = _from_numbers(values, place)
    else:
        texts = values if values.dtype == TEXT else as_texts(values)
        stamps = _from_text(texts, place, date_format, numerals or Numerals())
    if stamps.kind not in ("number", "tick"):
        if step is None:
            raise InputError(
                f"The times are {'dates' if stamps.dated else 'durations'}, such as "
                f"{shown(str(values[0]))} at {place(0)}. Give the unit of time that your rates "
                "are in, as time_unit='day', 'h', 'min' or 's'."
            )
        return replace(stamps, step=step)
    if step is not None and not written_in and stamps.kind == "tick":
        warnings.warn(
            f"time_unit={time_unit!r} has no effect, since the times are clock ticks of no stated "
            "unit. Head their column as in 'time (ns)', give them as timedelta64, or leave "
            "time_unit out and give rates per tick.",
            stacklevel=user_level(),
        )
    if step is None or not written_in:
        return stamps
    if (written := UNITS.get(written_in.casefold())) is None:
        raise InputError(
            f"The times are in {written_in!r}, which cannot be converted to {time_unit!r}. Leave "
            "time_unit out to take them as they are."
        )
    if written == step:
        return stamps
    if stamps.kind == "tick":
        return replace(stamps, values=stamps.values * written, step=step, tick=written)
    values = stamps.values
    return Stamps(values * (written / step) if written > step else values / (step / written))


def _unit(name: str | None) -> int | None:
    if name is not None and str(name).casefold() not in UNITS:
        known = [names.split()[-1] for names in _NAMES.values()]
        raise InputError(f"time_unit={shown(name)} is not a unit of time.{suggest(name, known)}")
    return None if name is None else UNITS[name.casefold()]


def _beyond_floats(values: Floats) -> bool:
    """Tell whether these may be ticks, of up to 128 bits, that floats have rounded."""
    return bool(LARGEST_EXACT <= np.abs(values).max(initial=0) < 2.0**128)


def _from_numbers(values: NDArray[Any], place: Place) -> Stamps:
    floats = values.astype(np.float64)
    checks.check_finite(floats, place)
    if values.dtype.kind != "f" and _beyond_floats(floats):
        return Stamps(values.astype(object), "tick")
    if values.dtype.kind == "f" and values.itemsize < 8:
        gaps = np.diff(floats)
        coarse = (gaps > 0) & (gaps < 16 * np.spacing(abs(values[1:])).astype(float))
        if coarse.any() and (row := first(gaps == 0)) is not None:
            warnings.warn(
                f"The times are {values.dtype}, which is too coarse for their gaps: the tie at "
                f"{place(row + 1)} may come from rounding. Keep times as float64 from the start.",
                stacklevel=user_level(),
            )
    return Stamps(floats)


def _from_numpy(values: NDArray[Any], place: Place) -> Stamps:
    checks.check_finite(np.where(np.isnat(values), np.nan, 0.0), place)
    dated = values.dtype.kind == "M"
    if dated and np.datetime_data(values.dtype)[0] in ("Y", "M"):
        values = values.astype("M8[D]")
    unit, multiple = np.datetime_data(values.dtype)
    if unit not in _NUMPY_UNITS:
        raise InputError("The time deltas have no unit. Give one, as in dtype='timedelta64[s]'.")
    exact = values.astype(np.int64).astype(object) * (multiple * _NUMPY_UNITS[unit])
    return Stamps(exact, "date" if dated else "duration")


def _from_text(texts: NDArray[Any], place: Place, form: str | None, numerals: Numerals) -> Stamps:
    head = texts[0]
    if form is None and (is_number(head) or not (dates.is_duration(head) or dates.is_date(head))):
        remedy = "Correct or remove the row. If it is a date, describe it with date_format=."
        floats = numerals.floats(texts, "The time", place, remedy)
        stamps = _from_numbers(floats, place)
        if _beyond_floats(floats) and (floats == np.rint(floats)).all():
            plain = numerals.plain(texts, place)
            # With an exponent, these were floats when they were written.
            if not any("e" in text.lower() for text in plain):
                ticks = [Decimal(text) for text in plain]
                if all(tick == int(tick) for tick in ticks):
                    return Stamps(np.array([int(tick) for tick in ticks], dtype=object), "tick")
        _check_digits(floats, texts, place, numerals)
        return stamps
    words = texts.tolist()
    checks.check_finite(np.array([np.nan if w.casefold() in MISSING else 0 for w in words]), place)
    if form is None and dates.is_duration(head):
        return Stamps(np.array(dates.read_durations(words, place), dtype=object), "duration")
    moments, zoned, short = dates.read_dates(words, place, form)
    return Stamps(
        np.array(moments, dtype=object), "utc" if zoned else "date", form=form, short=short
    )


def _check_digits(times: Floats, texts: NDArray[Any], place: Place, numerals: Numerals) -> None:
    """Refuse times whose gaps lie in digits that a float drops."""
    if np.strings.str_len(texts).max() <= 15:
        return
    order = np.argsort(times, kind="stable")
    with np.errstate(over="ignore"):
        close = np.diff(times[order]) < 2e6 * np.spacing(abs(times[order[1:]]))
    before, after = order[:-1][close], order[1:][close]
    differ = texts[before] != texts[after]
    before, after = before[differ], after[differ]
    if not len(before):
        return
    plain, dropped, lossy = numerals.plain(texts, place), np.zeros(len(times)), False
    with localcontext(Context(prec=60, traps=[])):
        for row in np.union1d(before, after).tolist():
            written, time = Decimal(plain[row]).normalize(), float(times[row])
            dropped[row] = written - Decimal(time)
            # A time that was printed from a float, to any number of digits, has lost none.
            lossy |= written != Decimal(repr(time)) and Decimal(time).quantize(written) != written
    if lossy:
        gaps = times[after] - times[before]
        remedy = "Subtract the first time from all, or write them as whole clock ticks."
        exact = gaps + (dropped[after] - dropped[before])
        checks.check_gaps(gaps, exact, lambda pair: place(after[pair]), remedy)
