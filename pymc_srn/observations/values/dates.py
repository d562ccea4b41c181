"""Dates and durations written as text, read as exact whole nanoseconds."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from itertools import pairwise

from pymc_srn.errors import InputError
from pymc_srn.observations.checks import Place, shown

SECOND = 10**9
HOUR = 3600 * SECOND
DAY = 24 * HOUR
CENTURY = 36_525 * DAY
EPOCH = datetime(1970, 1, 1)

_CLOCK = (
    r"(?P<h>\d{1,9}):(?P<m>[0-5]\d)(?::(?P<s>\d{1,5})(?:[.,](?P<fraction>\d{1,9})0*)?)?"
    r" ?(?P<half>[AaPp][Mm])?"
)
_DURATION = re.compile(
    rf"(?:(?P<days>-?\d{{1,9}}) days?,? \+?)?{_CLOCK}|(?P<whole>\d{{1,9}}) days?"
)
_MOMENT = re.compile(
    rf"(?P<date>[^:]{{6,30}}?)(?:(?:T|,? +){_CLOCK}"
    r" ?(?P<zone>Z|UTC|GMT|(?P<sign>[-+])(?P<zh>\d\d):?(?P<zm>\d\d)?)?)?"
)
_YEARS = ("%Y", "%y")
_FORMATS = (
    *(f"%Y{s}%m{s}%d" for s in ("-", "/", ".", "")),
    *(f"{a}{s}{b}{s}{y}" for a, b in (("%d", "%m"), ("%m", "%d")) for s in "/.-" for y in _YEARS),
    "%y-%m-%d",
    *(f"%d{s}{month}{s}{y}" for month in ("%b", "%B") for s in (" ", "-", "") for y in _YEARS),
    *(f"{month} %d{comma} %Y" for month in ("%b", "%B") for comma in (",", "")),
)
_FIELDS = {"Y": r"\d{4}", "b": r"[^\W\d]+", "B": r"[^\W\d]+"} | dict.fromkeys("dmy", r"\d\d?")
# strptime compiles a format anew for most calls, so it gets only text of the right shape.
_SHAPES = {
    form: re.compile(re.sub("%(.)", lambda field: _FIELDS[field[1]], re.escape(form)))
    for form in _FORMATS
}


def is_duration(text: str) -> bool:
    """Tell whether text is a length of time or a time of day, such as 1:30:00."""
    return bool(_DURATION.fullmatch(text))


def is_date(text: str) -> bool:
    """Tell whether text is a date in a form that we know, with or without a time of day."""
    match = _MOMENT.fullmatch(text)
    return match is not None and any(_day(match["date"], form) is not None for form in _FORMATS)


def read_durations(texts: list[str], place: Place) -> list[int]:
    """Return the lengths of durations."""
    lengths = []
    for row, text in enumerate(texts):
        if not (match := _DURATION.fullmatch(text)):
            raise _unreadable(text, place(row), "a duration such as 1:30:00")
        if match["whole"]:
            lengths.append(int(match["whole"]) * DAY)
        elif match["s"] or match["half"]:
            if not _is_on_the_clock(match, hours=None):
                raise _no_such_time(text, place(row))
            lengths.append(int(match["days"] or 0) * DAY + _time_of_day(match))
        else:
            raise InputError(
                f"The time {text!r} at {place(row)} is ambiguous. Give date_format='%H:%M' for "
                "hours and minutes, or '%M:%S' for minutes and seconds."
            )
    return lengths


def read_dates(texts: list[str], place: Place, form: str | None) -> tuple[list[int], bool, bool]:
    """Return dates as time since 1970, whether they are in UTC, and whether they lack a century."""
    if form is not None and re.search("%[HIMSXc]", form):
        moments, zoned = _formatted(texts, place, form)
    else:
        days, moments, zoned = [], [], []
        for row, text in enumerate(texts):
            if not (match := _MOMENT.fullmatch(text)):
                raise _unreadable(text, place(row), "a date")
            if match["h"] and not (_is_on_the_clock(match, hours=24) and _is_zone(match)):
                raise _no_such_time(text, place(row))
            days.append(match["date"])
            moments.append(_time_of_day(match) - _zone(match) if match["h"] else 0)
            zoned.append(bool(match["zone"]))
        form, midnights = _calendar(days, place, (form,) if form else _FORMATS)
        moments = [midnights[day] + moment for day, moment in zip(days, moments, strict=True)]
    if len(set(zoned)) > 1:
        raise InputError(
            f"The date at {place(zoned.index(False))} has no time zone, but others have. Give "
            "one for all or for none."
        )
    if short := bool(re.search("%[yxD]", form)):
        _check_century(moments, texts, place)
    return moments, zoned[0], short


def _check_century(moments: list[int], texts: list[str], place: Place) -> None:
    """Refuse two-digit years that would lie closer together if some were in another century."""
    ordered = sorted(set(moments))
    for pair in pairwise(ordered):
        if pair[1] - pair[0] > CENTURY - (ordered[-1] - ordered[0]):
            ends = (moments.index(ordered[0]), moments.index(ordered[-1]))
            raise two_centuries(*(f"{shown(texts[row])} at {place(row)}" for row in ends))


def two_centuries(one: str, other: str) -> InputError:
    """Make the error for dates that a guessed century has torn apart."""
    return InputError(
        f"The century is unclear: {one} and {other} come out over 50 years apart, as two-digit "
        "years are taken to run from 1969 to 2068. Write all years with four digits."
    )


def _calendar(days: list[str], place: Place, forms: tuple[str, ...]) -> tuple[str, dict[str, int]]:
    """Return the only reading that fits all days: its format, and each day's midnight."""
    readings: dict[str, dict[str, int]] = {form: {} for form in forms}
    for day in dict.fromkeys(days):
        for form in list(readings):
            if (midnight := _day(day, form)) is None:
                del readings[form]
            else:
                readings[form][day] = midnight
        if not readings:
            raise _unreadable(day, place(days.index(day)), "a date in the column's format")
    (form, chosen), *others = readings.items()
    for other_form, other in others:
        if day := next((day for day in chosen if chosen[day] != other[day]), ""):
            raise InputError(
                f"The date {day!r} at {place(days.index(day))} is ambiguous: which is the day and "
                f"which the month? Give date_format={form!r} or date_format={other_form!r}."
            )
    return form, chosen


def _day(text: str, form: str) -> int | None:
    if form in _SHAPES and not _SHAPES[form].fullmatch(text):
        return None
    with suppress(ValueError, re.error):
        return _nanoseconds(datetime.strptime(text, form).replace(tzinfo=None) - EPOCH)
    return None


def _formatted(texts: list[str], place: Place, form: str) -> tuple[list[int], list[bool]]:
    if ("%I" in form) != ("%p" in form):
        raise InputError(
            f"date_format={form!r} would misread the hours. Write '%I' with '%p' for a clock with "
            "AM and PM, or '%H' alone for one of 24 hours."
        )
    moments, zoned = [], []
    for row, text in enumerate(texts):
        try:
            moment = datetime.strptime(text, form)
        except (ValueError, re.error):
            raise _unreadable(text, place(row), f"in the format {form!r}") from None
        offset = moment.utcoffset()
        moments.append(_nanoseconds(moment.replace(tzinfo=None) - EPOCH - (offset or timedelta())))
        zoned.append(offset is not None)
    return moments, zoned


def _nanoseconds(span: timedelta) -> int:
    return span // timedelta(microseconds=1) * 1000


def _is_on_the_clock(match: re.Match[str], hours: int | None) -> bool:
    """Tell whether a clock that runs up to so many hours shows a time. A duration has no limit."""
    if int(match["s"] or 0) > 59 or (match["half"] and int(match["h"]) > 12):
        return False
    return hours is None or _time_of_day(match) <= hours * HOUR


def _is_zone(match: re.Match[str]) -> bool:
    return int(match["zm"] or 0) < 60 and abs(_zone(match)) <= 14 * HOUR


def _no_such_time(text: str, place: str) -> InputError:
    return InputError(
        f"The time at {place} is {shown(text)}, which no clock shows. Correct or remove the row."
    )


def _time_of_day(match: re.Match[str]) -> int:
    hours = int(match["h"])
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].lower() == "pm")
    seconds = 3600 * hours + 60 * int(match["m"]) + int(match["s"] or 0)
    return seconds * SECOND + int((match["fraction"] or "").ljust(9, "0"))


def _zone(match: re.Match[str]) -> int:
    if not match["sign"]:
        return 0
    return int(match["sign"] + "60") * (60 * int(match["zh"]) + int(match["zm"] or 0)) * SECOND


def _unreadable(text: str, place: str, expected: str) -> InputError:
    return InputError(
        f"The time at {place} is {shown(text)}, which is not {expected}. Correct or remove the "
        "row, or describe the dates with date_format=, such as '%d/%m/%Y'."
    )
