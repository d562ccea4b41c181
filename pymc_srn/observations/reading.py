"""Records from files and data frames."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from pymc_srn.errors import InputError
from pymc_srn.observations.checks import Noise
from pymc_srn.observations.snapshots import Snapshots
from pymc_srn.observations.tables.cells import file_readings, file_rows, snapshots, trajectories
from pymc_srn.observations.tables.files import File
from pymc_srn.observations.tables.options import Covariates, Options, Reading, Times
from pymc_srn.observations.trajectory import Trajectory
from pymc_srn.progress import working_on


@working_on("Reading the table")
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
        converted to it if their heading gives a unit, and else are taken to be in it.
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
    rows = file_rows(file, options)
    if rows.labels is not None and len(labels := set(rows.labels)) > 1:
        raise InputError(
            f"{rows.source.name} holds {len(labels):,} cells. Read it with read_trajectories or, "
            "if its 'cell' column is a species, list the columns in species=[...]."
        )
    paths = trajectories(Trajectory, rows, t_end, split_jumps)
    return paths if isinstance(paths, Trajectory) else next(iter(paths.values()))


@working_on("Reading the table")
def read_trajectories(
    file: File, *, t_end: Any = None, split_jumps: bool = False, **options: Any
) -> dict[Hashable, Trajectory]:
    r"""Read a trajectory for each label in a file's ``cell`` column.

    Parameters
    ----------
    file : path or open file
    t_end : float or date, or one for each cell, optional
        When the observation ended. A mapping or Series is matched to the cells by label, and a
        list in the order of their first rows.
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
    rows = file_rows(file, options, cells=True)
    paths = trajectories(Trajectory, rows, t_end, split_jumps)
    assert isinstance(paths, dict)
    return paths


@working_on("Reading the table")
def read_snapshots(
    file: File,
    *,
    noise: Noise | None = None,
    increments: str | Iterable[str] | Mapping[str, Any] | None = None,
    covariates: str | Iterable[str] | Mapping[str, str | float] | None = None,
    exposure: float | None = None,
    t_start: Any = None,
    population: bool = False,
    times: Times = None,
    header: bool | None = None,
    **options: Any,
) -> Snapshots | list[Snapshots] | dict[Hashable, Snapshots]:
    r"""Read counts taken at discrete times. An empty value, or ``NA``, is a missing reading.

    Parameters
    ----------
    file : path or open file
        Laid out as for `read_trajectory`, with readings in every row. Or wide, with a row for each
        cell and a column for each time; ``species="M"`` then names what was measured.
    noise : mapping, optional
        As for `Snapshots`.
    increments : str, list of str, or mapping, optional
        As for `Snapshots`, with one period for a column. In long form, an increment that is given
        no period runs from its own species' row before.
    covariates : str, list of str, or mapping, optional
        The columns that hold covariates. A mapping takes a column to a covariate's name, or a
        name to one number for all rows. A heading such as ``dose (covariate)`` or
        ``cases (increments)`` needs no option.
    exposure : float, optional
        As for `Snapshots`, in the unit of the times that are returned. Exposures that vary go in a
        column headed ``exposure (period)``.
    t_start : float or date, or one for each cell, optional
        When the network was in its initial state. By default 0; dates have no default, and are
        counted from the earliest start. Cells are matched as for ``t_end`` in `read_trajectories`.
    population : bool, default False
        Take each row for a different cell, as `Snapshots.population` does. In a wide table, take
        each value for one.
    times : array_like, mapping or callable, optional
        The times of a wide table's columns, if its headings do not give them: one for each, a
        mapping from headings, or a function of a heading's number, as ``lambda frame: frame / 3``.
        For a table with a column for each species and none of times, the time of each row, or one
        time for all.
    header : bool, optional
        Whether a wide table's first row holds headings, if it could be readings too.
    **options
        As for `read_trajectory`.

    Returns
    -------
    Snapshots, dict or list
        One record; a dict by label if there is a ``cell`` column or the table is wide; a list for
        a population.

    Examples
    --------
    >>> from io import StringIO
    >>> read_snapshots(StringIO("time,M\n1,4\n2,NA\n3,9"))
    <Snapshots of M: 2 readings from time 0 to 3>
    >>> read_snapshots(StringIO("cell,10 min,20 min\na,4,9\nb,2,"), species="M")
    {'a': <Snapshots of M: 2 readings from time 0 to 20>,
     'b': <Snapshots of M: 1 reading from time 0 to 10>}
    """
    known = Covariates.of(covariates)
    reading = Reading(Options.of(options), increments, known, population, times, header, exposure)
    return snapshots(Snapshots, file_readings(file, reading), reading, noise, t_start)
