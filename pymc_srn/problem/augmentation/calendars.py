"""Put the dates of schedules on the records' own clocks."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from pymc_srn.errors import InputError
from pymc_srn.network.dates import as_date, holds_dates
from pymc_srn.network.schedules import Schedule
from pymc_srn.observations.values.clock import Calendar


def on_calendars(rates: Mapping[str, Any], calendars: Sequence[Calendar | None]) -> dict[str, Any]:
    """Return rates, whose cells are in order, with a number for each date in their schedules."""
    given = dict(rates)
    for name, rate in rates.items():
        if isinstance(rate, Schedule) and any(map(holds_dates, rate.times)):
            known = _every_calendar(name, calendars)
            times = [_on_calendars(name, time, known) for time in rate.times]
            given[name] = Schedule(times, rate.values, interpolation=rate.interpolation)
    return given


def _every_calendar(name: str, calendars: Sequence[Calendar | None]) -> list[Calendar]:
    known = [calendar for calendar in calendars if calendar is not None]
    if not known:
        raise InputError(
            f"The Schedule of {name!r} has dates, but there are no records with dates to count "
            "them from. Give its times as numbers, or records that were read from dates with "
            "time_unit=. An array, as in pm.Data, and a written table hold no dates."
        )
    if len(known) < len(calendars):
        raise InputError(
            f"The Schedule of {name!r} has dates, but the record of cell {calendars.index(None)} "
            "has none. Read every record from dates, or give the Schedule's times as numbers."
        )
    return known


def _on_calendars(name: str, time: Any, calendars: list[Calendar]) -> Any:
    """Return one of a schedule's times as a number, or as one for each cell."""
    if not holds_dates(time):
        return time
    what = f"a time of {name!r}"
    if isinstance(time, datetime):
        numbers = {calendar: calendar.time(time, what) for calendar in set(calendars)}
        return numbers[calendars[0]] if len(numbers) == 1 else [numbers[own] for own in calendars]
    if len(time) != len(calendars):
        raise InputError(
            f"A time in the Schedule of {name!r} has {len(time)} entries, for {len(calendars)} "
            "cell(s). Give one date, or one for each cell."
        )
    return [
        entry if (date := as_date(entry)) is None else calendar.time(date, what)
        for entry, calendar in zip(time, calendars, strict=True)
    ]
