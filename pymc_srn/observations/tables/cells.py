"""Cut a table's rows into records, of the class that asks for them."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_srn.arguments import species_names
from pymc_srn.errors import InputError
from pymc_srn.observations import checks, events
from pymc_srn.observations.checks import Noise, first, shown
from pymc_srn.observations.covariates import checked_increments
from pymc_srn.observations.tables import files, headers, wide
from pymc_srn.observations.tables.columns import file_table, frame_table
from pymc_srn.observations.tables.files import File
from pymc_srn.observations.tables.layout import interpret
from pymc_srn.observations.tables.options import Options, Reading
from pymc_srn.observations.tables.rows import Rows


def frame_rows(frame: Any, options: Mapping[str, Any]) -> Rows:
    """Return the times and counts in a data frame."""
    return interpret(frame_table(frame), Options.of(options))


def trajectories(cls: type[Any], rows: Rows, t_end: Any, split: bool) -> Any:
    """Return one trajectory or, if the rows have labels, one for each."""
    if rows.stamps.dated:  # One calendar for all cells, so that a Schedule means the same to each.
        rows = replace(rows, stamps=rows.stamps.started())
    rows, cells = rows.by_cell(carry=True)
    table = checks.count_table(rows.columns, rows.source.place)

    def trajectory(own: slice, end: Any) -> Any:
        stamps, source = rows.stamps.take(own), rows.source.take(own)
        return object.__new__(cls)._fill(stamps, rows.species, table[own], end, split, source)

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


def frame_readings(frame: Any, reading: Reading) -> Rows:
    """Return the times and readings in a data frame of any layout."""
    table, covariates, refusal = frame_table(frame), reading.covariates.columns, None
    if not reading.is_wide:
        try:
            return interpret(table, reading.options, covariates)
        except InputError as error:
            refusal = error
    return wide.frame_rows(frame, reading, refusal)


def file_readings(file: File, reading: Reading) -> Rows:
    """Return the times and readings in a file of any layout."""
    (data, name), covariates, refusal = files.load(file), reading.covariates.columns, None
    if not reading.is_wide:
        try:
            return interpret(file_table(data, name, reading.options), reading.options, covariates)
        except InputError as error:
            refusal = error
    return wide.file_rows(data, name, reading, refusal)


def snapshots(cls: Any, rows: Rows, reading: Reading, noise: Noise | None, t_start: Any) -> Any:
    """Return one record, one for each label, or one for each row."""
    if t_start is None and rows.stamps.kind not in ("number", "duration"):
        raise InputError(
            f"The times in {rows.source.name} are dates or clock ticks. Give t_start=, the one at "
            "which the network was in its initial state."
        )
    rows = replace(rows, stamps=rows.stamps.started(t_start))
    start = 0.0 if t_start is None else rows.stamps.time(t_start, "t_start")
    population, increments = reading.population, _increments(rows, reading)
    if not population:
        rows, cells = rows.by_cell(carry=False, increments=increments)
    elif rows.kinds is not None and len(rows.species) > 1:
        raise InputError(
            "In long form, only a 'cell' column can say which readings belong together. Give "
            "one, and leave population=True out."
        )
    place = rows.source.place
    times = rows.stamps.floats(place)
    extras = noise, increments, reading.covariates.beside(rows.covariates)
    whole = object.__new__(cls)._fill(times, rows.columns, *extras, start, rows.source)
    _check_read(rows)
    record, since = whole._take, np.append(start, times[:-1])
    since[slice(None) if population else [own.start for own in cells.values()]] = start
    whole._check_spans(since)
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


def _increments(rows: Rows, reading: Reading) -> tuple[str, ...]:
    """Return the species that hold increments, which may go by their columns' names."""
    given = () if reading.increments is None else species_names("increments", reading.increments)
    renamed = checks.as_selection(reading.options.species) or {}
    names = [n if n in rows.species else renamed.get(n, headers.species_name(n)) for n in given]
    return checked_increments([*names, *rows.increments], rows.species)


def _check_read(rows: Rows) -> None:
    unread = np.isnan(rows.values).all(axis=0)
    if (column := first(unread)) is not None:
        problem = f"There is no reading of {rows.species[column]!r} in {rows.source.name}."
        if unread.all():
            raise InputError(f"{problem} Give at least one.")
        warnings.warn(f"{problem} Select the other species with species=[...].", stacklevel=4)


def file_rows(file: File, given: Mapping[str, Any], cells: bool = False) -> Rows:
    """Return the times and counts in a file, which with ``cells`` must label them."""
    options = Options.of(given)
    table = file_table(*files.load(file), options)
    rows = interpret(table, options)
    if cells and rows.labels is None:
        raise InputError(
            f"{table.source.name} has no 'cell' column, only {table.headings}. Name it with "
            "cell=, or read a single record with read_trajectory."
        )
    return rows
