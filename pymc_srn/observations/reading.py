"""Records from files and data frames."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.observations import checks, events
from pymc_srn.observations.checks import first, shown
from pymc_srn.observations.files import File
from pymc_srn.observations.layout import Options, interpret
from pymc_srn.observations.rows import Rows
from pymc_srn.observations.snapshots import Noise, Snapshots, check_started, checked_readings
from pymc_srn.observations.tables import file_table, frame_table
from pymc_srn.observations.trajectory import Trajectory


def read_trajectory(
    file: File, *, t_end: Any = None, split_jumps: bool = False, **options: Any
) -> Trajectory:
    r"""Read one trajectory from a CSV, TSV or xlsx file, which may be gzipped.

    The file has a ``time`` column and either a column per species, or the columns ``species``
    and ``count``. The first row is the start. A last row with unchanged counts marks the end.

    Parameters
    ----------
    file : path or open file
    t_end : float or date, optional
        When the observation ended, if after the last row.
    split_jumps : bool, default False
        Read a count that changes by 3 in one row as three events at that time.
    **options
        Any of those below.

    Other Parameters
    ----------------
    species : list of str, or mapping of str to str
        The columns to read, or a mapping from them to species. By default, all but those
        with no number in them.
    time, cell : str
        The columns of times and of cell labels, if they have other names.
    time_unit : str
        The unit of time of your rates, such as ``"day"`` or ``"s"``. Dates need it. Numbers are
        converted to it if their heading gives a unit.
    date_format : str
        A format for `datetime.strptime`, such as ``"%d/%m/%Y"``, if the dates are ambiguous.
    decimal : {".", ","}
        The decimal mark, if the numbers are ambiguous.
    encoding : str
        The code page, if it is not Unicode and names depend on it.
    sheet : str or int
        The sheet, if a workbook has several with tables.

    Returns
    -------
    Trajectory

    Examples
    --------
    >>> from io import StringIO
    >>> read_trajectory(StringIO("Time (s);M\n0;0\n1,5;1\n4;1"))
    <Trajectory of M: 1 event from time 0 to 4>
    """
    rows = _file_rows(file, options)
    if rows.labels is not None and len(labels := set(rows.labels)) > 1:
        raise InputError(
            f"{rows.source.name} holds {len(labels):,} cells. Read it with read_trajectories or, "
            "if its 'cell' column is a species, list the columns in species=[...]."
        )
    paths = trajectories(rows, t_end, split_jumps)
    return paths if isinstance(paths, Trajectory) else next(iter(paths.values()))


def read_trajectories(
    file: File, *, t_end: Any = None, split_jumps: bool = False, **options: Any
) -> dict[Hashable, Trajectory]:
    r"""Read a trajectory for each label in a file's ``cell`` column.

    Parameters
    ----------
    file : path or open file
    t_end : float, date or mapping, optional
        When the observation ended: for all cells, or by label.
    split_jumps, **options
        As for `read_trajectory`.

    Returns
    -------
    dict
        The trajectories in the file's order. The labels are integers if all are whole numbers.

    Examples
    --------
    >>> from io import StringIO
    >>> read_trajectories(StringIO("cell,time,M\na,0,0\na,2,1\nb,0,4"), t_end=5)
    {'a': <Trajectory of M: 1 event from time 0 to 5>,
     'b': <Trajectory of M: 0 events from time 0 to 5>}
    """
    rows = _file_rows(file, options, cells=True)
    paths = trajectories(rows, t_end, split_jumps)
    assert isinstance(paths, dict)
    return paths


def read_snapshots(
    file: File,
    *,
    noise: Noise | None = None,
    t_start: Any = None,
    population: bool = False,
    **options: Any,
) -> Snapshots | list[Snapshots] | dict[Hashable, Snapshots]:
    r"""Read counts taken at discrete times. An empty value, or ``NA``, is a missing reading.

    Parameters
    ----------
    file : path or open file
        Laid out as for `read_trajectory`, with readings in every row.
    noise : mapping of str to callable, optional
        As for `Snapshots`.
    t_start : float or date, optional
        When the network was in its initial state. By default 0; dates have no default.
    population : bool, default False
        Take each row for a different cell, as `Snapshots.population` does.
    **options
        As for `read_trajectory`.

    Returns
    -------
    Snapshots, dict or list
        One record; a dict by label if there is a ``cell`` column; a list for a population.

    Examples
    --------
    >>> from io import StringIO
    >>> read_snapshots(StringIO("time,M\n1,4\n2,NA\n3,9"))
    <Snapshots of M: 2 readings from time 0 to 3>
    """
    return snapshots(_file_rows(file, options), noise, t_start, population)


def frame_rows(frame: Any, options: Mapping[str, Any]) -> Rows:
    """Return the times and counts in a data frame."""
    return interpret(frame_table(frame), Options.of(options))


def trajectories(rows: Rows, t_end: Any, split: bool) -> Trajectory | dict[Hashable, Trajectory]:
    """Return one trajectory or, if the rows have labels, one for each."""
    if rows.stamps.dated:  # One calendar for all cells, so that a Schedule means the same to each.
        rows = replace(rows, stamps=rows.stamps.started())
    rows, cells = rows.by_cell(carry=True)
    table = checks.count_table(rows.columns, rows.source.place)

    def trajectory(own: slice, end: Any) -> Trajectory:
        stamps, source = rows.stamps.take(own), rows.source.take(own)
        return object.__new__(Trajectory)._fill(
            stamps, rows.species, table[own], end, split, source
        )

    if rows.labels is None:
        return trajectory(slice(None), t_end)
    if split:
        events.check_splits(table, [own.start for own in cells.values()], rows.source.place)
    ends = t_end if isinstance(t_end, Mapping) else dict.fromkeys(cells, t_end)
    if odd := [label for label in (*cells, *ends) if label not in cells or label not in ends]:
        raise InputError(f"t_end must have the labels of the cells, but {shown(odd[0])} differs.")
    paths = {label: trajectory(own, ends[label]) for label, own in cells.items()}
    if lone := [label for label, path in paths.items() if len(path.times) == 1]:
        warnings.warn(
            f"Cell {shown(lone[0])} has one row only, {rows.source.place(cells[lone[0]].start)}, "
            "so it spans no time. Check the spelling of its label, or give t_end=.",
            stacklevel=3,
        )
    return paths


def snapshots(
    rows: Rows, noise: Noise | None, t_start: Any, population: bool
) -> Snapshots | list[Snapshots] | dict[Hashable, Snapshots]:
    """Return one record, one for each label, or one for each row."""
    if t_start is None and rows.stamps.kind not in ("number", "duration"):
        raise InputError(
            f"The times in {rows.source.name} are dates or clock ticks. Give t_start=, the one at "
            "which the network was in its initial state."
        )
    rows = replace(rows, stamps=rows.stamps.started(t_start))
    start = 0.0 if t_start is None else rows.stamps.time(t_start, "t_start")
    if not population:
        rows, cells = rows.by_cell(carry=False)
    elif rows.kinds is not None and len(rows.species) > 1:
        raise InputError(
            "In long form, only a 'cell' column can say which readings belong together. Give "
            "one, and leave population=True out."
        )
    place = rows.source.place
    times = rows.stamps.floats(place)
    check_started(times, start, place)
    species, readings, laws = checked_readings(rows.columns, len(times), noise, place)
    _check_read(rows)

    def record(own: slice) -> Snapshots:
        source = rows.source.take(own)
        return Snapshots._unchecked(times[own], species, readings[own], laws, start, source=source)

    if population:
        return [record(slice(row, row + 1)) for row in range(len(times))]
    if rows.labels is not None:
        return {label: record(own) for label, own in cells.items()}
    if (row := first(rows.stamps.values[1:] == rows.stamps.values[:-1])) is not None:
        raise InputError(
            f"The time at {place(row + 1)} repeats the one before. If each row is "
            "another cell, give population=True. Else add a 'cell' column, or name it with cell=."
        )
    return record(slice(None))


def _check_read(rows: Rows) -> None:
    unread = np.isnan(rows.values).all(axis=0)
    if (column := first(unread)) is not None:
        problem = f"There is no reading of {rows.species[column]!r} in {rows.source.name}."
        if unread.all():
            raise InputError(f"{problem} Give at least one.")
        warnings.warn(f"{problem} Select the other species with species=[...].", stacklevel=4)


def _file_rows(file: File, given: Mapping[str, Any], cells: bool = False) -> Rows:
    options = Options.of(given)
    table = file_table(file, options.time, options.encoding, options.sheet)
    rows = interpret(table, options)
    if cells and rows.labels is None:
        raise InputError(
            f"{table.source.name} has no 'cell' column, only {table.headings}. Name it with "
            "cell=, or read a single record with read_trajectory."
        )
    return rows
