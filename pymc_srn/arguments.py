"""Checks of the kinds of argument that many public functions take."""

from collections.abc import Iterable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_srn.errors import InputError


def species_names(keyword: str, value: Any) -> tuple[str, ...]:
    """Read one name or several."""
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{keyword} takes names of species, as in ['M', 'P']; got {value!r}.")
    return tuple(dict.fromkeys(map(str, sorted(names) if isinstance(value, set) else names)))


def whole_number(name: str, value: Any, least: int) -> int:
    """Read a keyword that counts something."""
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(float(value))


def increasing_times(times: ArrayLike, since: float = -np.inf) -> np.ndarray:
    """Read one finite time or several, in order and from ``since`` on."""
    moments = np.empty(0)
    with suppress(ValueError):  # a ragged list
        moments = np.atleast_1d(times)
    if moments.ndim != 1 or not moments.size or moments.dtype.kind not in "iuf":
        raise InputError("times must be a list of numbers, as in [0, 1, 2].")
    moments = moments.astype(float)
    for i in np.flatnonzero(~np.isfinite(moments) | (moments < since)):
        bound = f" from {since:g} on" if since > -np.inf else ""
        raise InputError(f"times[{i}] is {moments[i]:g}. Give finite times{bound}.")
    for i in np.flatnonzero(np.diff(moments) < 0) + 1:
        raise InputError(
            f"times must increase, but times[{i}] = {moments[i]:g} follows {moments[i - 1]:g}. "
            "Sort the times."
        )
    return moments
