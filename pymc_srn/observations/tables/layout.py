"""From a table to times and counts by cell: which column is what, if one holds the times."""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError, user_level
from pymc_srn.observations import checks
from pymc_srn.observations.checks import MAX_COLUMNS, Floats, Ints, shown
from pymc_srn.observations.exposures import EXPOSURE
from pymc_srn.observations.tables import headers, quoting, workbooks
from pymc_srn.observations.tables.cell_labels import ABSENT, SUMMARY, read_labels
from pymc_srn.observations.tables.columns import Table
from pymc_srn.observations.tables.options import Options
from pymc_srn.observations.tables.remarks import data_columns
from pymc_srn.observations.tables.rows import Rows
from pymc_srn.observations.values.clock import UNITS, Stamps, read_stamps
from pymc_srn.observations.values.numerals import TEXT, Numerals, as_texts, is_number

_SELECT = "Correct it or, if the column is not a species, select the others with species=[...]."


def interpret(table: Table, options: Options, covariates: Mapping[str, str] | None = None) -> Rows:
    """Return what a table's columns hold. For snapshots, `covariates` maps headings to names."""
    names, where = table.headings, table.source.name
    wanted = checks.as_selection(options.species)
    # A column that the user calls a species has no other role.
    taken = {column for column, name in enumerate(names) if name in (wanted or ())}

    def find(role: str, given: str | None = None, unfit: Iterable[int] = ()) -> int | None:
        if given is None:
            column = headers.find_role(names, role, taken.union(unfit), where)
        else:
            [column] = headers.find_named(names, [given], where)
        taken.update([] if column is None else [column])
        return column

    # A column that the user names is spoken for before the time is guessed.
    cell = None if options.cell is None else find("cell", options.cell)
    time = find("time", options.time)
    cell = find("cell") if cell is None else cell
    if time is not None and time == cell:
        raise InputError(f"time= and cell= both name {names[time]!r}. Give each its own column.")
    if time is None:
        raise InputError(f"There is no 'time' column in {where}, only {names}. Name it with time=.")
    table, unit = without_units_row(table, time)
    kind = find("species", unfit=[c for c, v in enumerate(table.columns) if holds_numbers(v[:1])])
    count = None if kind is None else find("count")
    roles = [
        c for c in ((time, cell) if count is None else (time, cell, kind, count)) if c is not None
    ]
    free, passed = [c for c in range(len(names)) if c not in roles], list[str]()
    known = {} if covariates is None else find_covariates(table, covariates, roles)
    periods = _period_columns(names, free)
    free = [c for c in free if c not in (*known.values(), *periods.values())]
    if not wanted:
        free, passed = data_columns(table, free, table.columns[time] if cell is None else None)
    for column in roles:
        check_results(table, column, may_lack=column == count)
    numeric = [table.columns[c] for c in (time, *(free if count is None else [count]))]
    numeric += [table.columns[c] for c in (*known.values(), *periods.values())]
    numerals = Numerals(numeric, table.separator, options.decimal)
    stamps = column_stamps(table, time, unit, options, numerals)
    labels = None if cell is None else column_labels(table, cell)
    beside = covariate_values(table, known, numerals)
    if kind is None or count is None:
        chosen = _species_columns(table, free, wanted)
        values = np.column_stack([column_numbers(table, c, numerals) for c in chosen])
        marked = tuple(chosen[c] for c in chosen if headers.is_marked(names[c], headers.INCREMENTS))
        species = tuple(chosen.values())
        lengths = {
            chosen[c]: _period_values(table, periods[c], unit, options, numerals)
            for c in chosen
            if c in periods
        }
        rows = Rows(stamps, species, values, table.source, None, labels, beside, marked, lengths)
    elif free and not wanted:
        raise InputError(
            f"{where} is in long form, with more columns: {[names[c] for c in free]}. If one "
            "tells cells apart, name it with cell=. To pass over them, list the species=[...]."
        )
    else:
        found, kinds = _distinct(table, kind, "species")
        chosen = _choose(found, wanted, table, "species")
        positions = np.full(len(found), -1)
        positions[list(chosen)] = range(len(chosen))
        counts = column_numbers(table, count, numerals)[:, None]
        species = tuple(chosen.values())
        marked = species if headers.is_marked(names[count], headers.INCREMENTS) else ()
        rows = Rows(stamps, species, counts, table.source, positions[kinds], labels, beside, marked)
        rows = rows.take(positions[kinds] >= 0)
    if passed:
        warnings.warn(
            f"In {where}, {', '.join(passed[:8])} held no number and went unread. If a column "
            "tells cells apart, name it with cell=. To pass over it quietly, list the "
            "species=[...].",
            stacklevel=user_level(),
        )
    return rows


def _period_columns(headings: list[str], free: list[int]) -> dict[int, int]:
    """Return for columns such as "death (increments)" those such as "death (period)"."""

    def marked(mark: str) -> dict[str, int]:
        columns = (column for column in free if headers.is_marked(headings[column], mark))
        return {headers.split_unit(headings[column])[0]: column for column in columns}

    increments, periods = marked(headers.INCREMENTS), marked(headers.PERIOD)
    return {column: periods[name] for name, column in increments.items() if name in periods}


def _period_values(
    table: Table, column: int, unit: str, options: Options, numerals: Numerals
) -> Floats:
    """Return a column of periods, which are written in the `unit` of the times if they have one."""
    scale = 1.0
    if unit.casefold() in UNITS:
        [scale] = read_stamps([1.0], time_unit=options.time_unit, written_in=unit).values
    return scale * column_readings(table, column, numerals)


def find_covariates(
    table: Table, covariates: Mapping[str, str], roles: Collection[int | None]
) -> dict[str, int]:
    """Return the column of each covariate that the user names, or that its heading marks.

    A column that has no other role is preferred.
    """
    free = ["" if column in roles else name for column, name in enumerate(table.headings)]
    found = {}
    for heading, name in covariates.items():
        among = free if headers.matches(free, [heading])[0] else table.headings
        [found[name]] = headers.find_named(among, [heading], table.source.name)
    periods = _period_columns(table.headings, list(range(len(free)))).values()
    for column, heading in enumerate(free):
        if heading.strip().casefold() == EXPOSURE and column not in periods:
            found[EXPOSURE] = column
        is_new = headers.is_marked(heading, headers.COVARIATE) and column not in found.values()
        if is_new and found.setdefault(name := headers.species_name(heading), column) != column:
            raise InputError(
                f"The covariate {name!r} comes twice in {table.source.name}. Rename one."
            )
    return found


def covariate_values(
    table: Table, columns: Mapping[str, int], numerals: Numerals
) -> dict[str, Floats]:
    """Return each covariate's value on each row."""
    for column in columns.values():
        check_results(table, column, may_lack=True)
    remedy = "A covariate is a number: write groups as 0, 1, 2 and so on."
    return {name: column_numbers(table, c, numerals, remedy) for name, c in columns.items()}


def _species_columns(
    table: Table, free: list[int], wanted: dict[Any, str] | None
) -> dict[int, str]:
    """Return the species among the free columns, by column."""
    found = _choose([table.headings[column] for column in free], wanted, table, "column")
    chosen = {free[position]: name for position, name in found.items()}
    for column in chosen:
        check_results(table, column, may_lack=True)
    if faulty := [column for column in chosen if not holds_numbers(table.columns[column])]:
        others = [name for column, name in chosen.items() if column not in faulty]
        raise InputError(
            f"In {table.source.name}, there are no counts under "
            f"{', '.join(shown(table.headings[column]) for column in faulty)} (from "
            f"{table.source.place(0)} on). Select the columns that are species, with "
            f"species={others or '[...]'}. If a column tells cells apart, name it with cell=."
        )
    return chosen


def check_results(table: Table, column: int, may_lack: bool) -> None:
    """Refuse a workbook's errors and uncalculated formulas. #N/A may stand for a missing value."""
    if not table.workbook or table.columns[column].dtype != TEXT:
        return
    heading, values = table.headings[column], table.columns[column]
    marked = np.flatnonzero(np.strings.startswith(values, "#")).tolist()
    for row, text in [(-1, heading), *((row, values[row]) for row in marked)]:
        if workbooks.ERROR.fullmatch(text) and not (may_lack and row >= 0 and text == "#N/A"):
            place = f"The heading of column {column + 1} of {table.source.name}"
            if row >= 0:
                place = f"The value under {heading!r} at {table.source.place(row)}"
            if text != workbooks.UNCALCULATED:
                raise InputError(f"{place} is the error {text}. Correct its formula.")
            raise InputError(
                f"{place} is a formula with no stored result. Open the workbook in a spreadsheet "
                "program, recalculate it and save it, or write values instead."
            )


def _choose(
    found: list[str], wanted: dict[Any, str] | None, table: Table, noun: str
) -> dict[int, str]:
    """Return the positions of the species to read, with their names."""
    where = table.source.name
    if len(wanted or found) > MAX_COLUMNS:
        raise InputError(
            f"{where} has {len(found):,} species, and the limit is {MAX_COLUMNS:,}. Select some "
            "with species=[...]."
        )
    if wanted is not None:
        positions = headers.find_named(found, list(wanted), where, noun)
        chosen = dict(zip(positions, wanted.values(), strict=True))
        if len(chosen) < len(wanted):
            raise InputError(f"species={shown(wanted)} names one {noun} of {where} twice.")
    else:
        short = [headers.species_name(name) for name in found]
        uses = Counter(short)
        chosen = {k: name if uses[name] == 1 else found[k] for k, name in enumerate(short)}
        _check_code_page(chosen.values(), table)
    names = list(chosen.values())
    if not names:
        raise InputError(
            f"There is no column of counts in {where}, only {table.headings}. If one of these is "
            "a species, say so with species=. For event times alone, use Trajectory.from_events; "
            "for named states, Snapshots.from_states."
        )
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"The species {twice[0]!r} comes twice in {where}. Rename or remove one.")
    return chosen


def holds_numbers(column: NDArray[Any]) -> bool:
    """Tell whether there is a number in a column."""
    if column.dtype == TEXT:
        return any(is_number(text) for text in column)
    return column.dtype.kind in "iuf"


def column_numbers(table: Table, column: int, numerals: Numerals, remedy: str = _SELECT) -> Floats:
    """Return a column as floats, with NaN where it is empty."""
    values, what = table.columns[column], f"The value under {table.headings[column]!r}"
    if values.dtype != TEXT:
        return checks.as_floats(values, what, table.source.place)
    return numerals.floats(values, what, table.source.place, remedy)


def column_readings(table: Table, column: int, numerals: Numerals) -> Floats:
    """Return a column that can hold nothing but readings."""
    check_results(table, column, may_lack=True)
    return column_numbers(table, column, numerals, "Correct it, or write NA.")


def without_units_row(table: Table, time: int) -> tuple[Table, str]:
    """Return the table's rows of data, and the unit that it gives for the times."""
    name, unit = headers.split_unit(table.headings[time])
    top = [str(column[0]) for column in table.columns]
    if len(table.source.numbers) > 1 and headers.is_units_row(top, time):
        unit = unit or top[time].strip("()[] -")
        columns = [column[1:] for column in table.columns]
        table = replace(table, columns=columns, source=table.source.take(slice(1, None)))
    return table, unit or (name if name.casefold() in UNITS else "")


def column_stamps(
    table: Table, time: int, unit: str, options: Options, numerals: Numerals
) -> Stamps:
    """Return the column of times, whose numbers are in `unit`."""
    column, form, heading = table.columns[time], options.date_format, table.headings[time]
    dated = re.match("date|datum", heading, re.IGNORECASE)
    compact = re.compile(r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
    if (dated or options.time_unit) and all(compact.fullmatch(str(value)) for value in column):
        form = form or "%Y%m%d"
    place = table.source.place
    stamps = read_stamps(column, place, options.time_unit, form, written_in=unit, numerals=numerals)
    if dated and options.time_unit and stamps.kind == "number" and not unit:
        raise InputError(
            f"The column {heading!r} holds plain numbers, such as {shown(column[0])} at "
            f"{place(0)}, so time_unit cannot apply. Save them as dates, or leave time_unit out "
            "to take them as they are (a spreadsheet's serial numbers count days)."
        )
    for other, days in zip(table.headings, table.columns, strict=True):
        calendar = stamps.kind == "duration" and other.casefold() in ("date", "datum")
        if calendar and not options.time and (days != days[0]).any():
            raise InputError(
                f"In {table.source.name}, {heading!r} may be the time of day on each {other!r}. "
                f"Join the two in one column or, if it is time elapsed, give time={heading!r}."
            )
    return stamps


def _distinct(table: Table, column: int, noun: str) -> tuple[list[str], Ints]:
    """Return the names in a column, in order of appearance, and each row's index among them."""
    values = table.columns[column]
    texts = (values if values.dtype == TEXT else as_texts(values)).tolist()
    cleaned = {text: headers.clean(text) for text in dict.fromkeys(texts)}
    for text, name in cleaned.items():
        if name in ABSENT:
            raise InputError(
                f"The {noun} at {table.source.place(texts.index(text))} is missing. Fill it in on "
                "every row."
            )
    index = {name: k for k, name in enumerate(dict.fromkeys(cleaned.values()))}
    return list(index), np.array([index[cleaned[text]] for text in texts])


def column_labels(table: Table, column: int) -> NDArray[Any]:
    """Return each row's cell."""
    names, index = _distinct(table, column, "cell")
    _check_code_page(names, table)
    if SUMMARY.fullmatch(names[-1]):
        raise InputError(
            f"{names[-1]!r} at {table.source.place(int(index.argmax()))} looks like a summary, "
            "not a cell. Remove the row, or rename the cell."
        )
    labels = read_labels(names, quoting.is_marked(table.headings[column]))
    return np.array(labels, dtype=object)[index]


def _check_code_page(names: Iterable[str], table: Table) -> None:
    """Own up to a guessed code page where it shows in a name; refuse one that gives nonsense."""
    doubtful = [name for name in names if not name.isascii()] if table.guessed else []
    remedy = "Give its encoding=, such as 'cp1252', 'cp1251' or 'gbk', or save it as UTF-8."
    for name in doubtful:
        letters = all(c.isascii() or c.isalpha() for c in name)
        if not letters or re.search("[^\0-\x7f]{3}", name) or not re.search("[A-Za-z]", name):
            raise InputError(
                f"{table.source.name} is not UTF-8, and a name in it comes out as {shown(name)}. "
                + remedy
            )
    if doubtful:
        warnings.warn(
            f"{table.source.name} is not UTF-8. It was read as Western European, which gives the "
            f"name {shown(doubtful[0])}. {remedy}",
            stacklevel=user_level(),
        )
