"""Wide tables: a row for each cell, and a column for each time."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError, user_level
from pymc_srn.observations import checks
from pymc_srn.observations.checks import first, plural, shown
from pymc_srn.observations.increments import as_periods
from pymc_srn.observations.tables import headers, layout
from pymc_srn.observations.tables.cell_labels import SUMMARY
from pymc_srn.observations.tables.columns import Head, Table, file_grid, frame_table
from pymc_srn.observations.tables.options import Reading
from pymc_srn.observations.tables.rows import Rows
from pymc_srn.observations.tables.time_headings import column_times, given_times, parse
from pymc_srn.observations.tables.wide_headers import (
    LABELS,
    first_row,
    has_words,
    is_header,
    run_size,
)
from pymc_srn.observations.values.clock import UNITS, Stamps
from pymc_srn.observations.values.numerals import (
    LIKE_DATA,
    MISSING,
    TEXT,
    Numerals,
    as_text,
    as_texts,
    is_number,
)

_NO_CELL = re.compile(
    rf"{SUMMARY.pattern}|median|s\.?d\.?|std|stdev|sem|avg|frames?", re.IGNORECASE
)
_KINDS = ("species", "variable", "channel", "gene", "probe")
_ROW_NUMBERS = "(index)"


def frame_rows(frame: Any, reading: Reading, refusal: InputError | None) -> Rows:
    """Return a wide frame's readings. If it is not wide, raise the other layouts' `refusal`."""
    if frame.ndim == 2 and frame.index.names == [None]:
        frame = frame.rename_axis(_ROW_NUMBERS)
    table = frame_table(frame)
    species = _species(reading, [table.headings] if run_size(table.headings) > 1 else [], refusal)
    title = as_text(frame.columns.names[-1]) if frame.ndim == 2 else ""
    return _headed_rows(table, species, title, reading)


def file_rows(data: bytes, name: str, reading: Reading, refusal: InputError | None) -> Rows:
    """Return a wide file's readings. If it is not wide, raise the other layouts' `refusal`."""
    if refusal and reading.options.time is not None:
        raise refusal
    found = file_grid(data, name, reading.options, lambda head: first_row(head, reading.times))
    if found is None:
        raise refusal or InputError(
            f"{name} has no row with several times or readings, nor any readings under the name "
            "of a species. For one column of many cells, give times= as a mapping from its heading."
        )
    grid, above = found
    top = headers.headings_of([str(column[0]) for column in grid.columns])
    wider = [row for row in above if sum(bool(t.strip()) for t in row) >= sum(map(bool, top))]
    if refusal and wider and not has_words(top):
        raise refusal  # These are rows of data, under a header of another kind.
    species = _species(reading, [top, *map(headers.headings_of, wider)], refusal)
    if grid.separator == " " and (row := first(grid.columns[-1] == "")) is not None:
        raise InputError(
            f"The row at {grid.source.place(row)} is short, and spaces do not show which values "
            "are missing. Write NA for each, or separate the values with commas or tabs."
        )
    if is_header(grid, top, reading):
        if len(grid.source.numbers) == 1:
            raise InputError(f"{name} has a header but no rows of data.")
        return _headed_rows(replace(_below(grid), headings=top), species, "", reading)
    for fields in (row for row in above if any(is_number(text.strip()) for text in row)):
        raise InputError(
            f"In {name}, {shown(' '.join(fields).strip())} may be a title or a cell with one "
            "reading. Remove it, or add a header above the first cell."
        )
    return _headless_rows(grid, species, reading)


def _species(reading: Reading, headings: Head, refusal: InputError | None) -> str:
    """Return what was measured, unless the headings show that the table is not wide."""
    wanted = checks.as_selection(reading.options.species) or {}
    is_named = any(any(headers.matches(row, list(wanted))) for row in headings)
    if refusal and (is_named or not headings or len(wanted) > 1 or reading.options.time):
        raise refusal
    if len(wanted) != 1:
        if refusal and any(headers.rank(text, "time") == 0 for row in headings for text in row):
            raise refusal
        fix = "has a column for each time, name the one thing measured, as in species='M'."
        raise InputError(f"{refusal} If it {fix}" if refusal else f"As the table {fix}") from None
    return next(iter(wanted.values()))


def _below(table: Table) -> Table:
    columns = [column[1:] for column in table.columns]
    return replace(table, columns=columns, source=table.source.take(slice(1, None)))


def _named_columns(table: Table, reading: Reading) -> tuple[int | None, dict[str, int]]:
    """Return the columns that the user named as the cells' labels, and as covariates."""
    cell, where = reading.options.cell, table.source.name
    known = layout.find_covariates(table, reading.covariates.columns, ())
    return None if cell is None else headers.find_named(table.headings, [cell], where)[0], known


def _headless_rows(table: Table, species: str, reading: Reading) -> Rows:
    times, where = reading.times, table.source.name
    if times is None or callable(times):
        raise InputError(f"{where} has no header. Give its columns' times as a list, times=[...].")
    cell, known = _named_columns(table, reading)
    if isinstance(times, Mapping):
        columns, stamps = column_times(table, (), species, "", times, reading.options)
    else:
        columns = [
            column
            for column, values in enumerate(table.columns)
            if column not in (cell, *known.values()) and not _are_words(values)
        ]
        stamps = given_times(times, len(columns), where, reading.options)
    return _melted(table, species, columns, stamps, cell, known, reading)


def _are_words(column: NDArray[Any]) -> bool:
    """Tell whether a column has text in it, and no number."""
    is_filled = column.dtype == TEXT and any(t.casefold() not in MISSING for t in column.tolist())
    return is_filled and not layout.holds_numbers(column)


def _headed_rows(table: Table, species: str, title: str, reading: Reading) -> Rows:
    names, where = table.headings, table.source.name
    cell, known = _named_columns(table, reading)
    if cell is None:
        cell = headers.find_role(names, "cell", (), where)
    if cell is None:
        cell = next((c for c, name in enumerate(names) if LABELS.fullmatch(name)), None)
    free = ["" if c in (cell, *known.values()) else name for c, name in enumerate(names)]
    free = ["" if re.fullmatch(r"Unnamed: \d+", name) else name for name in free]
    for column, name in enumerate(free):
        if headers.rank(name, "time") is None:
            continue
        values = table.columns[column]
        if column == 0 and _are_words(values) and not _is_time(as_text(values[0])):
            title = name
        elif cell is None and reading.times is None:
            _refuse_transposed(table, name, species)
    [named] = checks.as_selection(reading.options.species) or {}
    table, unit = _without_units(table, [c for c, name in enumerate(free) if parse(name)])
    title = f"time ({unit})" if unit else title
    columns, stamps = column_times(table, free, named, title, reading.times, reading.options)
    if not isinstance(reading.times, Mapping):
        for column in range(min(columns), len(names)):
            is_nameless = not free[column] and column not in (cell, *known.values())
            if is_nameless and _holds_data(table.columns[column]):
                raise InputError(
                    f"Column {column + 1} of {where} has values but no heading. Give it its time, "
                    "and quote values that hold the separator, such as decimal commas."
                )
    if reading.times is None or callable(reading.times):
        used = {*columns, cell, *known.values()}
        if not free[0] and _are_distinct(table.columns[0]):
            used.add(0)  # Labels, or the numbers of the rows.
        _warn_unread(table, [c for c in range(len(names)) if c not in used])
    return _melted(table, species, columns, stamps, cell, known, reading)


def _warn_unread(table: Table, columns: list[int]) -> None:
    """Name the columns of numbers that are neither readings nor anything that the user named."""
    numeric = [c for c in columns if layout.holds_numbers(table.columns[c])]
    names = {c: table.headings[c] for c in numeric if table.headings[c] != _ROW_NUMBERS}
    if odd := [shown(name) if name else f"column {c + 1}" for c, name in names.items()]:
        warnings.warn(
            f"In {table.source.name}, {', '.join(odd[:8])} went unread, not being headed as the "
            "times are. Name labels with cell=, and covariates with covariates=. To pass over the "
            "rest quietly, give times= as a list.",
            stacklevel=user_level(),
        )


def _is_time(text: str) -> bool:
    heading = parse(text)
    return heading is not None and "#" not in heading.family


def _holds_data(column: NDArray[Any]) -> bool:
    return any(map(LIKE_DATA.match, as_texts(column).tolist()))


def _refuse_transposed(table: Table, time: str, species: str) -> NoReturn:
    raise InputError(
        f"In {table.source.name}, {time!r} looks like a column of times, and there is no column "
        f"{species!r}. If each other column is a time, give times=, as in times=float. If each is "
        "a cell, transpose the table."
    )


def _without_units(table: Table, columns: list[int]) -> tuple[Table, str]:
    """Return the rows below a row of units, and the unit if it is one of time."""
    top = [as_text(column[0]) for column in table.columns]
    units = {top[column].strip("()[] ").casefold() for column in columns}
    is_cell = units <= MISSING and not (set(top) == {"-"} and len(top) > len(columns))
    if len(table.source.numbers) == 1 or is_cell or re.search(r"\d", "".join(top)):
        return table, ""
    if not all(
        unit in UNITS or re.fullmatch(r"-?|a\.?u\.?|counts?|units?", unit) for unit in units
    ):
        return table, ""
    if len(units) > 1 and units & UNITS.keys():
        raise InputError(
            f"The units at {table.source.place(0)} differ. Write each in its heading, as '20 min'."
        )
    return _below(table), "".join(units & UNITS.keys())


def _melted(
    table: Table,
    species: str,
    columns: list[int],
    stamps: Stamps,
    cell: int | None,
    known: Mapping[str, int],
    reading: Reading,
) -> Rows:
    """Return a row for each reading: cell by cell or, for a population, time by time."""
    _check_rows(table, [c for c in range(len(table.columns)) if c not in columns], cell)
    numeric = [as_texts(table.headings), *(table.columns[c] for c in (*columns, *known.values()))]
    numerals = Numerals(numeric, table.separator, reading.options.decimal)
    if not reading.population:
        order = np.argsort(stamps.values, kind="stable")
        columns, stamps = [columns[index] for index in order], stamps.take(order)
    values = np.column_stack([layout.column_readings(table, c, numerals) for c in columns])
    is_read, labels = ~np.isnan(values), None
    if not is_read.any():
        raise InputError(f"There is no reading in {table.source.name}. Give at least one.")
    if reading.population:
        times, rows = np.nonzero(is_read.T)
    else:
        _check_followed(table, columns, stamps, is_read, cell)
        kept = np.logical_or.accumulate(is_read[:, ::-1], axis=1)[:, ::-1]
        # With increments, the last missing time starts the first of them.
        if not as_periods(reading.increments):
            kept &= np.logical_or.accumulate(is_read, axis=1)
        rows, times = np.nonzero(kept)
        labels = _labels(table, columns, cell)[rows]
    covariates = {n: x[rows] for n, x in layout.covariate_values(table, known, numerals).items()}
    own = stamps.take(times), (species,), values[rows, times][:, None], table.source.take(rows)
    return Rows(*own, None, labels, covariates)


def _check_rows(table: Table, others: list[int], cell: int | None) -> None:
    """Refuse rows that are no cells, or that measure different things."""
    for column in others:
        heading, texts = table.headings[column], as_texts(table.columns[column]).tolist()
        if heading.casefold() in _KINDS and len(set(texts)) > 1:
            raise InputError(
                f"The rows of {table.source.name} differ in {heading!r}, but a wide table holds "
                "one species. Keep the rows of one, or write the table in long form."
            )
        for text in dict.fromkeys(texts) if column in (others[0], cell) else ():
            if _NO_CELL.fullmatch(text) or headers.rank(text, "time") in (0, 1):
                raise InputError(
                    f"{text!r} at {table.source.place(texts.index(text))} looks like a summary or "
                    "a second header, not a cell. Remove the row, or rename the cell."
                )


def _check_followed(
    table: Table, columns: list[int], stamps: Stamps, is_read: NDArray[np.bool_], cell: int | None
) -> None:
    """Refuse a table whose rows cannot be cells that were followed in time."""
    where, remedy = table.source.name, "If each value is another cell, give population=True."
    if (index := first(stamps.values[1:] == stamps.values[:-1])) is not None:
        one, other = (shown(table.headings[column]) for column in columns[index : index + 2])
        raise InputError(f"In {where}, {one} and {other} have the same time. {remedy}")
    resumed = (is_read[:, 1:] & ~is_read[:, :-1]).any(axis=1)
    is_stacked = not (is_read[1:] & ~is_read[:-1]).any()
    if cell is None and is_stacked and resumed.sum() >= 3:
        raise InputError(
            f"The columns of {where} are filled from the top to different depths, as separate "
            f"samples are. {remedy} If each row is one cell, label it in a 'cell' column."
        )
    if (row := first(empty := ~is_read.any(axis=1))) is not None:
        warnings.warn(
            f"Left out {plural(int(empty.sum()), 'row')} with no reading, from "
            f"{table.source.place(row)} on.",
            stacklevel=user_level(),
        )


def _labels(table: Table, columns: list[int], cell: int | None) -> NDArray[Any]:
    """Return each row's cell: from its column, from a column that can only be that, or a number."""
    if cell is None:
        nameless = [c for c, name in enumerate(table.headings) if name in ("", _ROW_NUMBERS)]
        worded = [0] * _are_words(table.columns[0])
        distinct = (
            column
            for column in (*worded, *nameless)
            if column not in columns and _are_distinct(table.columns[column])
        )
        if (cell := next(distinct, None)) is None:
            return np.arange(len(table.source.numbers)).astype(object)
    layout.check_results(table, cell, may_lack=False)
    labels, seen = layout.column_labels(table, cell), set()
    for row, label in enumerate(labels):
        if label in seen:
            raise InputError(
                f"The cell {shown(label)} comes again at {table.source.place(row)}. Give each row "
                "its own label, name another column with cell=, or remove this one."
            )
        seen.add(label)
    return labels


def _are_distinct(column: NDArray[Any]) -> bool:
    texts = set(as_texts(column).tolist())
    return len(texts) == len(column) and not any(text.casefold() in MISSING for text in texts)
