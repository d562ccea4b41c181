"""Write many trajectories to one file."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.observations.checks import shown
from pymc_srn.observations.records import as_records
from pymc_srn.observations.tables.cell_labels import written_labels
from pymc_srn.observations.tables.files import File
from pymc_srn.observations.tables.frames import frame, write, written_times
from pymc_srn.observations.trajectory import Trajectory
from pymc_srn.progress import working_on


@working_on("Writing the trajectories")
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
    for path in [path for path in paths if path._resolution][:1]:
        path._warn_if_resolved()
    heading, labels = written_labels(records.labels)
    times = [written_times(path.times, path.origin) for path in paths]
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
