"""Times and counts as data frames and CSV files that read back as they were."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError
from pymc_srn.observations.checks import LARGEST_EXACT, Floats
from pymc_srn.observations.exposures import EXPOSURE
from pymc_srn.observations.increments import PERIOD, without_periods
from pymc_srn.observations.tables import headers, quoting
from pymc_srn.observations.tables.files import File
from pymc_srn.observations.values.clock import Origin

if TYPE_CHECKING:
    import pandas as pd


def written_times(times: Floats, origin: Origin) -> NDArray[Any]:
    """Return a trajectory's times, with clock ticks as they were given."""
    if not isinstance(origin, int):
        return times.copy()
    ticks = [origin + int(time) for time in times]
    return np.array(ticks, dtype=np.int64 if max(map(abs, ticks)) < 2**63 else object)


def frame(
    times: NDArray[Any],
    counts: Mapping[str, NDArray[Any]],
    increments: Collection[str] = (),
    covariates: Mapping[str, Floats] = {},
) -> "pd.DataFrame":
    """Return a table with a column of times, and one for each species, period and covariate."""
    import pandas as pd

    marks = dict.fromkeys(increments, f" ({headers.INCREMENTS})")
    read = {_heading(name) + marks.get(name, ""): values for name, values in counts.items()}
    periods = {
        f"{_heading(name)} ({headers.PERIOD})": covariates[name + PERIOD]
        for name in increments
        if name + PERIOD in covariates
    }
    if EXPOSURE in covariates and not increments:
        periods[EXPOSURE] = covariates[EXPOSURE]
    known = {f"{n} ({headers.COVARIATE})": x for n, x in without_periods(covariates).items()}
    return pd.DataFrame({"time": times} | read | periods | known)


def write(table: "pd.DataFrame", file: File) -> None:
    """Write a table as CSV, with every digit of its numbers."""
    name = str(getattr(file, "name", file)).lower().removesuffix(".gz")
    if name.endswith((".xlsx", ".xls", ".zip", ".bz2", ".xz", ".zst", ".tar")):
        raise InputError(f"This writes CSV, so {name!r} would mislead. End it in .csv or .csv.gz.")
    if table["time"].dtype == np.float64 and table["time"].abs().max() >= LARGEST_EXACT:
        # Without an exponent, they could be taken for clock ticks.
        table = table.assign(time=table["time"].map("{:.16e}".format))
    separator = "\t" if name.endswith(".tsv") else ","
    table.to_csv(file, sep=separator, index=False, lineterminator="\n")


def _heading(name: str) -> str:
    """Mark a species as one if its name would be read as something else."""
    mistaken = (
        not name.isidentifier()
        or headers.rank(name, "time") in (0, 1)
        or headers.rank(name, "cell") is not None
    )
    heading = f"{name} ({headers.COUNT})" if mistaken else name
    if quoting.is_plain(name) and headers.species_name(heading) == name:
        return heading
    return quoting.quote(name) + quoting.MARK
