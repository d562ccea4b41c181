"""The value of a name among a transfer's times: one time, several, or a list for each cell."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from pymc_srn.errors import InputError


def read_times(name: str, value: Any) -> Any:
    """Return a float, a tuple of floats, or such tuples by cell in a tuple or a dict."""
    if isinstance(value, Real):
        return float(value)
    if hasattr(value, "columns"):  # as in a Schedule, it has a column for each cell
        value = dict(value.items())
    if isinstance(value, Mapping):
        return {cell: _one_list(name, own) for cell, own in value.items()}
    is_list = np.iterable(value) and not (hasattr(value, "owner") or isinstance(value, str))
    if is_list and any(np.iterable(own) for own in value):
        if hasattr(value, "items"):
            return read_times(name, dict(value.items()))
        return tuple(_one_list(name, own) for own in value)
    return _one_list(name, value)


def _one_list(name: str, value: Any) -> tuple[float, ...]:
    """Return some times, without the NaN or infinities that pad the rows of a table."""
    times = np.array([[]])
    if not hasattr(value, "owner") and np.asarray(value, dtype=object).ndim < 2:
        times = np.atleast_1d([np.nan if x is None else x for x in np.atleast_1d(value).tolist()])
    if times.ndim != 1 or times.dtype.kind not in "iuf":
        raise InputError(
            f"{name!r} holds the times of a transfer, so it must be a fixed number, a list of "
            "those, or such a list for each cell. To infer a time, use a law that reads the time."
        )
    return tuple(times[np.isfinite(times)].astype(float).tolist())


def is_by_cell(times: Any) -> bool:
    """Say whether some times that were read have a list for each cell."""
    if isinstance(times, float):
        return False
    return isinstance(times, Mapping) or any(isinstance(own, tuple) for own in times)
