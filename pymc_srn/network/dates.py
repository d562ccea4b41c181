"""Dates among a schedule's times, which become numbers only once the records are known."""

from collections.abc import Mapping
from datetime import date, datetime
from numbers import Real
from typing import Any

import numpy as np

from pymc_srn.errors import InputError


def as_date(value: Any) -> datetime | None:
    """Return a date of any type as a `datetime`, or None for anything else. Text is ISO 8601."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "dims"):  # of xarray
        value = value.values[()]
    if isinstance(value, np.datetime64):
        import pandas as pd

        value = pd.Timestamp(value)
    if isinstance(value, str):
        return _from_text(str(value))
    if not isinstance(value, date):
        return None
    if str(value) == "NaT":
        raise InputError("A date in a Schedule is missing. If it never comes, write np.inf.")
    return value if isinstance(value, datetime) else datetime(value.year, value.month, value.day)


def _from_text(text: str) -> datetime:
    try:
        if text[4:5] == "-":
            return datetime.fromisoformat(text)
    except ValueError:
        pass
    raise InputError(
        f"A Schedule's times must be numbers or dates, and {text!r} is neither. Write a date as "
        "in '2020-03-23' or '2020-03-23 14:30'."
    )


def holds_dates(time: Any) -> bool:
    """Tell whether one of a schedule's times is a date, or has a date for some cell."""
    if isinstance(time, str) or not np.iterable(time):
        return as_date(time) is not None
    entries = time.values() if isinstance(time, Mapping) else time
    is_date = [as_date(entry) is not None for entry in entries if not isinstance(entry, Real)]
    return bool(is_date) and all(is_date)
