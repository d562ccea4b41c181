"""Records as data frames and CSV files that read back as equal records."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError
from pymc_srn.observations import headers, quoting
from pymc_srn.observations.checks import LARGEST_EXACT, shown
from pymc_srn.observations.files import File
from pymc_srn.observations.labels import written_labels
from pymc_srn.observations.records import as_records
from pymc_srn.observations.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd


def write_trajectories(
    cells: Sequence[Trajectory] | Mapping[Hashable, Trajectory], file: File
) -> None:
    """Write many trajectories to one CSV file, which `read_trajectories` reads back.

    Parameters
    ----------
    cells : list or dict of Trajectory
        A dict's keys, or a list's positions, go in the ``cell`` column. Integers and text
        are read back as they were, and other keys as their text.
    file : path or open file
        A name that ends in ``.gz`` is compressed.

    Examples
    --------
    >>> import sys
    >>> write_trajectories({"a": Trajectory([0, 1.5], counts={"M": [0, 1]})}, sys.stdout)
    cell,time,M
    a,0.0,0
    a,1.5,1
    """
    records = as_records(cells)
    if records.measured:
        raise InputError("These are Snapshots. Write each one's to_frame() with pandas.")
    given: Any = [cells] if records.single else cells
    paths = list(given.values() if isinstance(given, Mapping) else given)
    heading, labels = written_labels(records.labels)
    times = [written_times(path) for path in paths]
    if any(column.dtype != np.float64 for column in times):
        for label, column in zip(records.labels, times, strict=True):
            # A column of ticks is read as whole numbers, from each cell's first.
            if column.dtype == np.float64 and (
                column[0] or (column % 1).any() or column[-1] >= 1e16
            ):
                raise InputError(
                    f"Cell {shown(label)} has plain times and others have clock ticks, which one "
                    "column cannot tell apart. Write them to separate files."
                )
        times = [column.astype(object) for column in times]  # Or ticks would turn into floats.
    counts = {name: records.counts[:, records.observed.index(name)] for name in paths[0].species}
    table = frame(np.concatenate(times), counts)
    table.insert(0, heading, np.repeat(np.array(labels, dtype=object), np.diff(records.offsets)))
    write(table, file)


def written_times(path: Trajectory) -> NDArray[Any]:
    """Return a trajectory's times, with clock ticks as they were given."""
    if not isinstance(path.origin, int):
        return path.times.copy()
    ticks = [path.origin + int(time) for time in path.times]
    return np.array(ticks, dtype=np.int64 if max(map(abs, ticks)) < 2**63 else object)


def frame(times: NDArray[Any], counts: Mapping[str, NDArray[Any]]) -> "pd.DataFrame":
    """Return a table with a column of times and one for each species."""
    import pandas as pd

    return pd.DataFrame({"time": times} | {_heading(name): counts[name] for name in counts})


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
