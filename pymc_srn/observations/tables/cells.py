"""Cut a table's rows into records, of the class that asks for them."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_srn.errors import InputError, user_level
from pymc_srn.observations import checks, events
from pymc_srn.observations.checks import Floats, Ints, Noise, first, shown
from pymc_srn.observations.exposures import EXPOSURE
from pymc_srn.observations.increments import Increments, as_periods
from pymc_srn.observations.starts import cell_starts, for_each_cell
from pymc_srn.observations.tables import files, headers, untimed, wide
from pymc_srn.observations.tables.cell_labels import check_labels
from pymc_srn.observations.tables.columns import file_table, frame_table
from pymc_srn.observations.tables.files import File
from pymc_srn.observations.tables.layout import interpret
from pymc_srn.observations.tables.options import Options, Reading
from pymc_srn.observations.tables.rows import Rows


def frame_rows(frame: Any, options: Mapping[str, Any]) -> Rows:
    """Return the times and counts in a data frame."""
    known = Options.of(options)
    return interpret(frame_table(frame, known), known)


def trajectories(cls: type[Any], rows: Rows, t_end: Any, split: bool) -> Any:
    """Return one trajectory or, if the rows have labels, one for each."""
    if rows.increments:
        raise InputError(
            f"In {rows.source.name}, the heading of {rows.increments[0]!r} says that it holds "
            "increments, but a trajectory holds counts. Read the table with read_snapshots."
        )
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
    ends = dict(zip(cells, for_each_cell("t_end", t_end, list(cells)), strict=True))
    paths = {label: trajectory(own, ends[label]) for label, own in cells.items()}
    if lone := [label for label, path in paths.items() if len(path.times) == 1]:
        warnings.warn(
            f"Cell {shown(lone[0])} has one row only, {rows.source.place(cells[lone[0]].start)}, "
            "so it spans no time. Check the spelling of its label, or give t_end=.",
            stacklevel=user_level(),
        )
    return paths


def frame_readings(frame: Any, reading: Reading) -> Rows:
    """Return the times and readings in a data frame of any layout."""
    table = frame_table(frame, reading.options)
    covariates, refusal = reading.covariates.columns, None
    if untimed.is_untimed(table.headings, reading):
        return interpret(untimed.with_times(table, reading), reading.options, covariates)
    if not reading.is_wide:
        try:
            return interpret(table, reading.options, covariates)
        except InputError as error:
            refusal = error
    return wide.frame_rows(frame, reading, refusal)


def file_readings(file: File, reading: Reading) -> Rows:
    """Return the times and readings in a file of any layout."""
    data, name = files.load(file, reading.options)
    covariates, refusal = reading.covariates.columns, None
    if (table := untimed.file_table(data, name, reading)) is not None:
        return interpret(untimed.with_times(table, reading), reading.options, covariates)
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
    rows, offsets, labels = _cells(rows, reading.population)
    stamps, starts = cell_starts(rows.stamps, t_start, labels or len(offsets) - 1)
    starts, place = np.nan_to_num(starts), rows.source.place
    times = stamps.floats(place)
    periods = _periods(rows, reading)
    for name in [name for name in rows.species if name in periods and periods[name] is None]:
        periods[name] = _own_periods(rows, name, times, offsets, starts)
    if isinstance(noise, Mapping):
        laws = {_species_called(name, rows, reading): law for name, law in noise.items()}
        noise = laws if len(laws) == len(noise) else noise
    covariates = reading.covariates.beside(rows.covariates)
    if reading.exposure is not None and (EXPOSURE in covariates or np.ndim(reading.exposure)):
        raise InputError(
            f"With a table, exposure is one number, or else a column headed {EXPOSURE!r}. Give one "
            "or the other."
        )
    exposure = covariates.pop(EXPOSURE, reading.exposure)
    extras = noise, periods, covariates, rows.source, exposure
    whole = object.__new__(cls)._fill(times, rows.columns, *extras)
    _check_read(rows)
    records = whole._cells(offsets, starts, stamps)
    if reading.population:
        return records
    if labels:
        return dict(zip(labels, records, strict=True))
    if (row := first(stamps.values[1:] == stamps.values[:-1])) is not None:
        raise InputError(
            f"The time at {place(row + 1)} repeats the one before. If each row is "
            "another cell, give population=True. Else add a 'cell' column, or name it with cell=."
        )
    return records[0]


def _cells(rows: Rows, population: bool) -> tuple[Rows, Ints, list[Hashable]]:
    """Return the rows cell by cell, the offset of each cell's rows, and any labels."""
    if not population:
        if rows.labels is not None:
            check_labels(rows.labels, rows.source.place)
        rows, cells = rows.by_cell(carry=False)
        offsets = [own.start for own in cells.values()] or [0]
        return rows, np.array([*offsets, len(rows.values)]), list(cells)
    if rows.kinds is not None and len(rows.species) > 1:
        raise InputError(
            "In long form, only a 'cell' column can say which readings belong together. Give "
            "one, and leave population=True out."
        )
    return rows, np.arange(len(rows.values) + 1), [] if rows.labels is None else list(rows.labels)


def _species_called(name: Any, rows: Rows, reading: Reading) -> Any:
    """Return the species that a name stands for, which may be its column's, or in another case."""
    renamed = checks.as_selection(reading.options.species) or {}
    if name in rows.species or not isinstance(name, str):
        return name
    if name in renamed:
        return renamed[name]
    [found] = headers.matches(rows.species, [headers.species_name(name)])
    return rows.species[found[0]] if len(found) == 1 else name


def _periods(rows: Rows, reading: Reading) -> dict[str, Any]:
    """Return the periods, or None, of the species that hold increments."""
    periods = {name: rows.periods.get(name) for name in rows.increments}
    for given, period in as_periods(reading.increments).items():
        name = _species_called(given, rows, reading)
        if period is None:
            periods.setdefault(name, None)
        elif periods.get(name) is not None:
            raise InputError(f"{name!r} has its periods already. Give it none in increments=.")
        elif np.iterable(period) and not isinstance(period, str):
            raise InputError(
                f"With a table, increments[{given!r}] is one number. Periods that vary go in a "
                f"column headed '{given} (period)', beside one headed '{given} (increments)'."
            )
        else:
            periods[name] = period
    return periods


def _own_periods(
    rows: Rows, name: str, times: Floats, offsets: Ints, starts: Floats
) -> Floats | None:
    """Return the time since a species' own row before, if in long form it skips others' rows."""
    if rows.given is None:
        return None
    given, none = rows.given[:, rows.species.index(name)], np.full(len(times), np.nan)
    column = Increments(name, times, rows.columns[name], none, offsets, starts)
    periods = times - column.time_before(given)
    if (periods == column.lengths())[given].all():
        return None
    return np.where(given & (periods > 0), periods, np.nan)


def _check_read(rows: Rows) -> None:
    unread = np.isnan(rows.values).all(axis=0)
    if (column := first(unread)) is not None:
        problem = f"There is no reading of {rows.species[column]!r} in {rows.source.name}."
        if unread.all():
            raise InputError(f"{problem} Give at least one.")
        warnings.warn(
            f"{problem} Select the other species with species=[...].", stacklevel=user_level()
        )


def file_rows(file: File, given: Mapping[str, Any], cells: bool = False) -> Rows:
    """Return the times and counts in a file, which with ``cells`` must label them."""
    options = Options.of(given)
    table = file_table(*files.load(file, options), options)
    rows = interpret(table, options)
    if cells and rows.labels is None:
        raise InputError(
            f"{table.source.name} has no 'cell' column, only {table.headings}. Name it with "
            "cell=, or read a single record with read_trajectory."
        )
    return rows
