"""Convert between records and the padded arrays that are a `ReactionProcess`'s values."""

import re
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from pymc_srn.arguments import species_names
from pymc_srn.errors import InputError
from pymc_srn.observations.increments import PERIOD
from pymc_srn.observations.indexed_columns import refuse_unlabelled
from pymc_srn.observations.panels import STATE, Panel
from pymc_srn.observations.populations import Population
from pymc_srn.observations.records import Columns, Records, as_records
from pymc_srn.observations.snapshots import Snapshots
from pymc_srn.observations.trajectory import Trajectory

# Columns are labelled in full, so that draws can be read from a file without their model.
_LABEL = re.compile(r"(.*) \((?:(exact|noisy) (reading|increment)|(covariate)|one of (.*))\)")
_SAMPLE_DIMS = ("chain", "draw", "sample")


def pack(records: Any) -> np.ndarray:
    """Return records as the array that `pm.Data`, `pm.set_data` and `pm.observe` take.

    Parameters
    ----------
    records : Trajectory, Snapshots, Population, or a list or dict of them

    Returns
    -------
    numpy.ndarray
        Of shape ``(cell, row, column)``. The columns are the time, what is watched, what is read
        at times, and the covariates with any periods of increments, each sorted by name. A short
        cell repeats its last row, and a missing reading is ``-inf``. A panel's states are held as
        codes, which `unpack` reads. A population has a row for each individual, and a column of
        ones that marks it.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> short = srn.Trajectory([0, 1], counts={"M": [0, 1]})
    >>> long = srn.Trajectory([0, 1, 2], counts={"M": [5, 4, 3]})
    >>> srn.pack([short, long])[0]
    array([[0., 0.],
           [1., 1.],
           [1., 1.]])
    """
    refuse_unlabelled((found := as_records(records)).observed + found.measured)
    return found.to_array()


def unpack(values: xr.DataArray | np.ndarray, *, observe: Any = None) -> Any:
    """Return draws of a `ReactionProcess` as trajectories or snapshots.

    Parameters
    ----------
    values : xarray.DataArray or numpy.ndarray
        Such as ``idata.posterior_predictive["y"]``, or the result of `pm.draw`.
    observe : str, list of str, or records, optional
        What a plain array or a mixture's draws hold, as for `ReactionProcess`. Snapshots take
        their noise from it.

    Returns
    -------
    Trajectory, Snapshots, Population, dict or list
        For one draw, the record of its only cell or a dict of records by cell. For many draws,
        a list of those, one chain after another.

    Examples
    --------
    >>> import pymc as pm, pymc_srn as srn
    >>> net = srn.Network("A -> B @ 1.0", initial={"A": 2})
    >>> dist = srn.ReactionProcess.dist(net, observe="B", t_end=100)
    >>> srn.unpack(pm.draw(dist, random_seed=1), observe="B").counts["B"]
    array([0, 1, 2, 2])
    """
    columns = None if observe is None else read_observe(observe)
    if isinstance(values, xr.DataArray) and (columns is None or not _is_bare(values)):
        array, labels, labelled = read_labelled(values)
        if columns is not None and columns.names != labelled.names:
            raise InputError("observe names other species than the draws hold. Leave it out.")
        if columns and (panel := columns.panel) and labelled.panel:
            columns = columns._replace(
                noise={**columns.noise, STATE: panel.including(labelled.panel.outcomes)}
            )
        columns = columns or labelled
    elif columns is None:
        raise InputError(
            "Give one variable, as in idata.posterior_predictive['y']. For a plain array, say what "
            "it holds, as in observe=['M']."
        )
    else:
        array, labels = np.asarray(values, dtype=float), None

    def one(value: np.ndarray) -> Any:
        cells = Records.from_array(value, *columns).to_objects()
        return (
            cells[0]
            if len(cells) == 1
            else dict(zip(labels or range(len(cells)), cells, strict=True))
        )

    if array.ndim <= 3:
        return one(array)
    return [one(value) for value in array.reshape(-1, *array.shape[-3:])]


def holds_records(observe: Any) -> bool:
    """Say whether ``observe=`` is records, rather than names of species."""
    first = observe[0] if isinstance(observe, list | tuple) and observe else observe
    return isinstance(first, Trajectory | Snapshots | Population | Records | dict)


def read_observe(observe: Any) -> Columns:
    """Return the columns of a value that ``observe=`` describes."""
    if holds_records(observe):
        return as_records(observe).columns
    return Columns(tuple(sorted(species_names("observe", observe))))


def column_labels(records: Records) -> list[str]:
    """Return the coordinates of a value's last dimension."""

    def kind(name: str) -> str:
        if isinstance(law := records.noise.get(name), Panel):
            return f"one of {', '.join(map('|'.join, law.outcomes))}"
        what = "increment" if name in records.increments else "reading"
        return f"{'exact' if law is None else 'noisy'} {what}"

    read = [f"{name} ({kind(name)})" for name in records.measured]
    known = [n if n.endswith(PERIOD) else f"{n} (covariate)" for n in records.covariates]
    return ["time", *records.observed, *read, *known]


def same_times(first: np.ndarray, second: np.ndarray, columns: Columns) -> bool:
    """Say whether the cells of two values start, end and are read at the same times."""
    read = slice(1 + len(columns.observed), None if columns.measured else 0)

    def times(value: np.ndarray) -> np.ndarray:
        cell, column, row = np.nonzero(value[..., read].swapaxes(1, 2) > -np.inf)
        return np.concatenate([value[:, 0, 0], value[:, -1, 0], cell, column, value[cell, row, 0]])

    return len(first) == len(second) and np.array_equal(times(first), times(second))


def _is_bare(values: xr.DataArray) -> bool:
    """Say whether an array ends in the three dimensions that ArviZ makes up, as a mixture's do."""
    return values.dims[-3:] == tuple(f"{values.name}_dim_{axis}" for axis in range(3))


def is_labelled(values: xr.DataArray) -> bool:
    """Say whether an array holds values of a `ReactionProcess`."""
    return _dims(values) is not None


def read_labelled(values: xr.DataArray) -> tuple[np.ndarray, list, Columns]:
    """Return an array (..., cell, row, column), its cells' labels and its columns."""
    if (dims := _dims(values)) is None:
        raise InputError(f"{values.name!r} is not a ReactionProcess with all its rows and columns.")
    cell, row, column = dims
    if cell is None:
        # A cell that was selected may have left its label behind.
        scalars = [name for name in values.coords if not values[name].ndim]
        scalars = [name for name in scalars if name not in _SAMPLE_DIMS]
        cell = scalars[0] if len(scalars) == 1 else "one cell"
        values = values.expand_dims(cell)
    samples = [dim for dim in _SAMPLE_DIMS if dim in values.dims]
    values = values.transpose(*samples, ..., cell, row, column)
    order, columns = _read_labels([str(label) for label in values[column].values])
    array = values.values if order == sorted(order) else values.values[..., order]
    # NumPy would turn dates in nanoseconds, as netCDF gives them back, into numbers.
    return array, values.get_index(cell).tolist(), columns


def _read_labels(labels: list[str]) -> tuple[list[int], Columns]:
    """Return the order in which a value has some columns, and what they hold."""
    time, groups = labels.index("time"), ({}, {}, {})  # type: ignore[var-annotated]
    noise: dict[str, Any] = {}
    increments = []
    for index, label in enumerate(labels):
        if match := _LABEL.fullmatch(label):
            name, how, what, covariate, outcomes = match.groups()
            groups[2 if covariate else 1][name] = index
            increments += [name] * (what == "increment")
            if outcomes:
                noise[name] = Panel(tuple(tuple(o.split("|")) for o in outcomes.split(", ")), {})
            elif how == "noisy":
                noise[name] = _lost_noise
        elif label.endswith(PERIOD):
            groups[2][label] = index
        elif index != time:
            groups[0][label] = index
    watched, read, covariates = (tuple(sorted(group)) for group in groups)
    order = [time, *(group[name] for group in groups for name in sorted(group))]
    return order, Columns(watched, read, noise, tuple(sorted(increments)), covariates)


def _dims(values: xr.DataArray) -> tuple[Any, Any, Any] | None:
    """Find the dimensions of cells (or None), rows and columns, in whatever order they are."""
    others = [str(dim) for dim in values.dims if dim not in _SAMPLE_DIMS]
    columns = [
        dim
        for dim in others
        if values.sizes[dim] > 1
        and values[dim].dtype.kind in "OUT"
        and "time" in values[dim].values
    ]
    if not columns:
        return None
    column = next((dim for dim in columns if dim.endswith("_column")), columns[-1])
    others.remove(column)
    row, cell = (column.removesuffix("column") + axis for axis in ("row", "cell"))
    if row not in others:
        # The user named the dimensions. Rows have no labels but their numbers, and follow cells.
        numbered = [dim for dim in others if values[dim].dtype.kind in "iu"]
        if not numbered or column == f"{values.name}_column":
            return None
        row = numbered[-1]
    others.remove(row)
    return cell if cell in others else others[-1] if others else None, row, column


def _lost_noise(count: Any) -> NoReturn:
    raise InputError(
        "These snapshots were drawn with noise, whose law an array cannot hold. To fit them, use "
        "unpack(draws, observe=snapshots), with snapshots that have the law."
    )
