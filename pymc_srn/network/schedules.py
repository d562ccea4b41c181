"""A rate that is given at set times."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Any

import numpy as np

from pymc_srn.errors import InputError, suggest
from pymc_srn.network.dates import as_date, holds_dates

_INTERPOLATIONS = ("constant", "linear")


@dataclass(frozen=True, init=False, repr=False)
class Schedule:
    """A rate that is given at set times, and is constant or linear between them.

    Parameters
    ----------
    times : sequence
        When each value takes effect, in increasing order. The first must be no later than the
        start of the record, and may be ``-inf``. Each is a number, or has an entry for each cell,
        which is ``inf`` if that cell never changes. If the records were read from dates, a time
        may be a date, or text such as ``"2020-03-23"``.
    values : sequence
        One value for each time; the last holds for ever. Each is whatever a rate can be: a
        number, a PyMC variable, or either with one entry per cell. A vector variable serves too,
        and so does a data frame with a row for each time and a column for each cell.
    interpolation : {"constant", "linear"}, default "constant"
        Whether a value holds until the next time, or moves in a straight line to the next value.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> pulse = srn.Schedule([0, 10, 12], [0.5, 4.0, 0.5])
    >>> pulse
    Schedule(times=(0.0, 10.0, 12.0), values=(0.5, 4.0, 0.5))
    """

    times: tuple[Any, ...]
    values: tuple[Any, ...]
    interpolation: str = "constant"

    def __init__(self, times: Any, values: Any, *, interpolation: str = "constant") -> None:
        if interpolation not in _INTERPOLATIONS:
            hint = suggest(interpolation, _INTERPOLATIONS)
            raise InputError(f"Unknown interpolation {interpolation!r}.{hint}")
        moments = _moments(times)
        entries = _rows(values, len(moments)) if hasattr(values, "owner") else _entries(values)
        if all(isinstance(time, float) for time in moments):
            check_times(np.array([moments]), interpolation, "A Schedule's times")
        if len(entries) != len(moments):
            raise InputError(
                f"A Schedule has {len(moments)} times and {len(entries)} values. Give one value"
                " for each time: the first time is the start, and a value holds from its time on."
            )
        vars(self).update(times=moments, values=entries, interpolation=interpolation)

    def __repr__(self) -> str:
        kind = f", interpolation={self.interpolation!r}" * (self.interpolation != "constant")
        return f"Schedule(times={self.times!r}, values={self.values!r}{kind})"


def _moments(times: Any) -> tuple[Any, ...]:
    """Return each time as a float or a date, or as given if it has an entry for each cell."""
    entries: tuple[Any, ...] = ()
    with suppress(InputError):
        entries = () if hasattr(times, "owner") else _entries(times)
    moments = [_moment(time) for time in entries]
    if not moments or any(time is None for time in moments):
        raise InputError(
            "A Schedule's times must be a list of fixed numbers or dates, as in [0, 10], or of "
            "one for each cell. To infer a time, put it in a law, as in where(t < onset, a, b)."
        )
    dates = [time for time in moments if isinstance(time, datetime)]
    for earlier, later in pairwise(dates):
        if (earlier.tzinfo is None) != (later.tzinfo is None):
            raise InputError("Give all of a Schedule's dates a time zone, or none of them.")
        if earlier.tzinfo is None and later <= earlier:
            raise InputError(f"A Schedule's times must increase, but {later} follows {earlier}.")
    return tuple(moments)


def _moment(time: Any) -> Any:
    """Return one of a schedule's times, or None if it cannot be one."""
    if hasattr(time, "owner"):
        return None
    if holds_dates(time):
        return as_date(time) or time
    numbers = as_numbers(list(time.values()) if isinstance(time, Mapping) else time)
    if numbers is None or numbers.ndim > 1:
        return None
    return time if numbers.ndim else float(time)


def check_times(times: np.ndarray, interpolation: str, what: str) -> None:
    """Check ``times[cell, time]``. In some cells a constant value may last no time, or for ever."""
    is_lax = len(times) > 1 and interpolation == "constant"
    fine = np.isfinite(times) | (is_lax & (times == np.inf))
    fine[:, 0] = np.isfinite(times[:, 0]) | (times[:, 0] < 0) & (interpolation == "constant")
    whose = " of cell {}" * (len(times) > 1)
    for cell in np.flatnonzero(~fine.all(axis=1))[:1]:
        raise InputError(f"{what}{whose.format(cell)} must be finite, but they are {times[cell]}.")
    back = (np.less if is_lax else np.less_equal)(times[:, 1:], times[:, :-1])
    for cell, index in np.argwhere(back)[:1]:
        raise InputError(
            f"{what}{whose.format(cell)} must increase, but {times[cell, index + 1]:g} follows"
            f" {times[cell, index]:g}."
        )


def _rows(variable: Any, times: int) -> tuple[Any, ...]:
    """Split a PyTensor variable along the axis of a schedule's times, leaving it symbolic."""
    if not variable.ndim:
        raise InputError("A Schedule's values must be a list, with one value for each time.")
    dims: tuple[str, ...] = getattr(variable.type, "dims", ())
    tensor = variable.values if dims else variable
    shape = tensor.type.shape
    if shape[0] is None or (dims and None in shape):
        shape = tuple(tensor.shape.eval(mode="FAST_COMPILE"))
    # Named dimensions have no order, so the one of the times is told by its name or its length.
    if len(dims) == 2 and (dims[1] == "time" or shape[0] != times == shape[1]):
        tensor, shape = variable.transpose(*dims[::-1]).values, shape[::-1]
    return tuple(tensor[index] for index in range(shape[0]))


def _entries(values: Any) -> tuple[Any, ...]:
    """Split values along their first axis."""
    if hasattr(values, "iterrows"):
        return tuple(row for _, row in values.iterrows())
    if "time" in getattr(values, "dims", ()):
        values = values.transpose("time", ...)
    elif own := [dim for dim in getattr(values, "dims", ()) if dim not in ("chain", "draw")]:
        values = values.transpose(own[0], ...)
    if isinstance(values, str | Mapping | set) or not np.iterable(values):
        raise InputError("A Schedule's values must be a list, with one value for each time.")
    return tuple(values)


def as_numbers(value: Any) -> np.ndarray | None:
    """Return real numbers as an array of doubles, or None for anything else."""
    if hasattr(value, "owner") or np.ma.is_masked(value):
        return None
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and not any(item is None for item in array.flat):
            return array.astype(float)
    except (TypeError, ValueError, OverflowError):
        return None
    return array.astype(float) if array.dtype.kind in "iuf" else None
