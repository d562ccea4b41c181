"""Readings that are means over a time before each, as a camera's frames are.

Records and arrays hold each reading's exposure among the covariates, as they hold periods.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.observations import checks
from pymc_srn.observations.checks import Floats, Ints, Place, first, shown
from pymc_srn.observations.increments import PERIOD, Increments, leeway

EXPOSURE = "exposure" + PERIOD


def checked_exposure(
    given: Any, rows: int, species: Collection[str], noise: Mapping, increments: Any, place: Place
) -> dict[str, Floats]:
    """Return the column of exposures by its name, unless none is given."""
    if given is None:
        return {}
    if np.iterable(given) and not isinstance(given, str):
        column = checks.as_floats(given, "The exposure", place)
        if len(column) != rows:
            raise InputError(
                f"exposure has {len(column)} values, for {rows} times. Give one for each, or a "
                "single number."
            )
    elif isinstance(given, bool) or hasattr(given, "owner"):
        raise InputError(f"exposure is a fixed time, as in exposure=0.1; got {shown(given)}.")
    else:
        column = np.full(rows, checks.as_time(given, "exposure"))
    if increments:
        raise InputError(
            "An increment is a change, so it cannot also be a mean over an exposure. Leave out "
            "increments or exposure."
        )
    for name in (name for name in species if name not in noise):
        raise InputError(
            f"With an exposure, a reading of {name!r} is of a mean, which needs a noise. Give "
            f"noise={{{name!r}: lambda mean: pm.Normal.dist(mean, sd)}}."
        )
    return {EXPOSURE: column}


def check_exposures(
    times: Floats, readings: Floats, exposures: Floats, offsets: Ints, starts: Floats, place: Place
) -> None:
    """Refuse exposures that are no lengths, begin before the start, or overlap."""
    is_read = ~np.isnan(readings).all(axis=1)
    if (row := first(is_read & ~(np.isfinite(exposures) & (exposures >= 0)))) is not None:
        raise InputError(
            f"The exposure at {place(row)} is {shown(exposures[row])}. Give the time over which "
            "each reading was taken, as a finite number from 0 up."
        )
    column = Increments(EXPOSURE, times, times, exposures, offsets, starts)
    since, previous = times - exposures, column.time_before(is_read)
    if (row := first(is_read & (since + leeway(times, exposures) < previous))) is None:
        return
    runs = f"The exposure at {place(row)} runs from {shown(since[row])} to {shown(times[row])}"
    if not is_read[offsets[column.cells[row]] : row].any():
        raise InputError(
            f"{runs}, but the record starts at {shown(previous[row])}. A frame's time is its end: "
            "add the exposure to the times, or give an earlier t_start."
        )
    raise InputError(
        f"{runs}, and so overlaps the one that ends at {shown(previous[row])}. Give an exposure "
        "that is no longer than the time between frames, in the same unit."
    )
