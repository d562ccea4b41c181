"""From a table to times and counts by cell: which column is what, in wide or long form."""

import re
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError, suggest
from pymc_srn.observations import checks, headers
from pymc_srn.observations.checks import MAX_VALUES, Floats, Ints, Selection, Source, first, shown
from pymc_srn.observations.clock import UNITS, Stamps, read_stamps
from pymc_srn.observations.numerals import MISSING, TEXT, Numerals, as_texts, is_number
from pymc_srn.observations.tables import Table


@dataclass(frozen=True)
class Options:
    """How to read a table. `read_trajectory` describes each option."""

    species: Selection = None
    time: str | None = None
    cell: str | None = None
    time_unit: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        for name, value in given.items():
            if name not in known:
                raise InputError(f"There is no option {name!r}.{suggest(name, known)}")
            if name not in ("species", "sheet") and not isinstance(value, str | None):
                raise InputError(f"{name} must be text, not {shown(value)}.")
        if given.get("decimal") not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {given['decimal']!r}.")
        return cls(**given)


@dataclass(frozen=True, eq=False)
class Rows:
    """Times and counts, as they stand in the table."""

    stamps: Stamps
    species: tuple[str, ...]
    values: Floats
    """[row, species], NaN where there is no value; in long form [row, 1]."""
    source: Source
    kinds: Ints | None = None
    """In long form, the species that each row is about."""
    labels: NDArray[Any] | None = None
    """Each row's cell."""

    def take(self, rows: Any) -> "Rows":
        kinds, labels = (None if a is None else a[rows] for a in (self.kinds, self.labels))
        stamps, source = self.stamps.take(rows), self.source.take(rows)
        return Rows(stamps, self.species, self.values[rows], source, kinds, labels)

    def cells(self) -> Iterator[tuple[Hashable, "Rows"]]:
        """Yield each cell's label and rows, in the order of their first rows."""
        groups: dict[Hashable, list[int]] = {}
        for row, label in enumerate([] if self.labels is None else self.labels.tolist()):
            groups.setdefault(label, []).append(row)
        for label, rows in groups.items():
            yield label, self.take(np.array(rows))

    def wide(self, carry: bool) -> "Rows":
        """Return one cell's rows with a column per species.

        Long rows of one time become one row; a species' second value at that time begins another.
        With `carry`, a species that has no row at some time keeps its count.
        """
        if self.kinds is None:
            return self
        place, times = self.source.place, self.stamps.started().floats(self.source.place)
        repeat = np.zeros(len(times))
        for kind in range(len(self.species)):
            own = np.flatnonzero(self.kinds == kind)
            checks.check_order(times[own], self.source.take(own).place)
            repeat[own] = np.arange(len(own)) - np.searchsorted(times[own], times[own])
        _, leaders, target = np.unique(times + 1j * repeat, return_index=True, return_inverse=True)
        if len(leaders) * len(self.species) > MAX_VALUES:
            raise InputError(f"{self.source.name} passes the limit of {MAX_VALUES:,} counts.")
        donor = np.full((len(leaders), len(self.species)), -1)
        donor[target, self.kinds] = np.arange(len(times))
        if carry:
            if (absent := first(donor[0] < 0)) is not None:
                raise InputError(
                    f"{self.species[absent]!r} has no count at the start, {place(leaders[0])}. "
                    "Add a row for it at that time."
                )
            _check_tie_order(donor >= 0, repeat[leaders], self.source.take(leaders))
            donor = np.maximum.accumulate(donor, axis=0)
        values = np.where(donor < 0, np.nan, self.values[donor, 0])
        return replace(self.take(leaders), values=values, kinds=None)


def interpret(table: Table, options: Options) -> Rows:
    """Return what a table's columns hold."""
    names, where = table.headings, table.source.name
    wanted = checks.as_selection(options.species)
    # A column that the user calls a species has no other role.
    taken = [c for name in wanted or () for c in range(len(names)) if names[c] == name]
    roles: dict[str, int | None] = {}
    for role in headers.ROLES:
        if (given := getattr(options, role) if role in ("time", "cell") else None) is None:
            column = headers.find_role(names, role, taken, where)
        else:
            column = headers.find_named(names, given, where)
        roles[role] = column
        taken += [] if column is None else [column]
    time, cell, kind, count = roles.values()
    if time is None:
        raise InputError(f"There is no 'time' column in {where}, only {names}. Name it with time=.")
    table, unit = _without_units_row(table, time)
    long = kind is not None and count is not None and not _holds_numbers(table.columns[kind][:1])
    free = [
        c for c in range(len(names)) if c not in ((time, cell, kind, count)[: 4 if long else 2])
    ]
    free = free if wanted else _named_columns(table, free)
    numeric = [table.columns[c] for c in (time, *([count] if long else free)) if c is not None]
    numerals = Numerals(numeric, table.separator, options.decimal)
    stamps = _stamps(table, time, unit, options, numerals)
    labels = None if cell is None else _labels(table, cell)
    if not (long and kind is not None and count is not None):
        chosen = _choose([names[c] for c in free], wanted, table, "column")
        others = [name for c, name in chosen.items() if _holds_numbers(table.columns[free[c]])]
        _check_numeric([names[free[c]] for c in chosen if chosen[c] not in others], others, table)
        values = [_numbers(table, free[c], numerals) for c in chosen]
        return Rows(
            stamps, tuple(chosen.values()), np.column_stack(values), table.source, labels=labels
        )
    if free and not wanted:
        raise InputError(
            f"{where} is in long form, with more columns: {[names[c] for c in free]}. If one "
            "tells cells apart, name it with cell=. To pass over them, list the species=[...]."
        )
    found, kinds = _distinct(table, kind, "species")
    chosen = _choose(found, wanted, table, "species")
    kinds = np.array([[*chosen, k].index(k) for k in range(len(found))])[kinds]
    counts = _numbers(table, count, numerals)[:, None]
    rows = Rows(stamps, tuple(chosen.values()), counts, table.source, kinds, labels)
    return rows.take(kinds < len(chosen))


def _choose(
    found: list[str], wanted: dict[Any, str] | None, table: Table, noun: str
) -> dict[int, str]:
    """Return the positions of the species to read, with their names."""
    where = table.source.name
    if wanted is not None:
        chosen = {headers.find_named(found, key, where, noun): name for key, name in wanted.items()}
        if len(chosen) < len(wanted):
            raise InputError(f"species={shown(wanted)} names one {noun} of {where} twice.")
    else:
        short = [headers.species_name(name) for name in found]
        chosen = {k: name if short.count(name) == 1 else found[k] for k, name in enumerate(short)}
        _check_code_page(chosen.values(), table)
    names = list(chosen.values())
    if not names:
        raise InputError(
            f"There is no column of counts in {where}, only {table.headings}. If one of these is "
            "a species, say so with species=. For event times alone, use Trajectory.from_events."
        )
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The species {twice[0]!r} comes twice in {where}. Rename or remove one.")
    return chosen


def _named_columns(table: Table, free: list[int]) -> list[int]:
    """Leave out empty columns and the row numbers that pandas and R write, which have no name."""
    nameless = [c for c in free if re.fullmatch(r"(Unnamed: \d+)?", table.headings[c])]
    for column in nameless:
        texts = as_texts(table.columns[column]).tolist()
        numbering = column == 0 and all(map(str.isdigit, texts))
        if not numbering and not MISSING.issuperset(map(str.casefold, texts)):
            raise InputError(
                f"Column {column + 1} of {table.source.name} has values but no name. Name it, or "
                "select the others with species=[...]."
            )
    return [column for column in free if column not in nameless]


def _holds_numbers(column: NDArray[Any]) -> bool:
    if column.dtype == TEXT:
        return any(is_number(text) for text in column)
    return column.dtype.kind in "iuf"


def _check_numeric(faulty: list[str], others: list[str], table: Table) -> None:
    if faulty:
        raise InputError(
            f"In {table.source.name}, there are no counts under {', '.join(map(shown, faulty))} "
            f"(from {table.source.place(0)} on). Select the columns that are species, with "
            f"species={others or '[...]'}. If a column tells cells apart, name it with cell=."
        )


def _numbers(table: Table, column: int, numerals: Numerals) -> Floats:
    values, what = table.columns[column], f"The value under {table.headings[column]!r}"
    if values.dtype != TEXT:
        return checks.as_floats(values, what, table.source.place)
    remedy = "Correct it or, if the column is not a species, select the others with species=[...]."
    return numerals.floats(values, what, table.source.place, remedy)


def _without_units_row(table: Table, time: int) -> tuple[Table, str]:
    """Return the table's rows of data, and the unit that it gives for the times."""
    name, unit = headers.split_unit(table.headings[time])
    top = [str(column[0]) for column in table.columns]
    if len(table.source.numbers) > 1 and headers.is_units_row(top, time):
        unit = unit or top[time].strip("()[] -")
        columns = [column[1:] for column in table.columns]
        table = replace(table, columns=columns, source=table.source.take(slice(1, None)))
    return table, unit or (name if name.casefold() in UNITS else "")


def _stamps(table: Table, time: int, unit: str, options: Options, numerals: Numerals) -> Stamps:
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
        if name in ("", "nan", "<NA>", "NaT"):
            raise InputError(
                f"The {noun} at {table.source.place(texts.index(text))} is missing. Fill it in on "
                "every row."
            )
    index = {name: k for k, name in enumerate(dict.fromkeys(cleaned.values()))}
    return list(index), np.array([index[cleaned[text]] for text in texts])


def _labels(table: Table, column: int) -> NDArray[Any]:
    names, index = _distinct(table, column, "cell")
    _check_code_page(names, table)
    if re.fullmatch("(grand )?totals?:?|sum|mean|average", names[-1], re.IGNORECASE):
        raise InputError(
            f"{names[-1]!r} at {table.source.place(int(index.argmax()))} looks like a summary, "
            "not a cell. Remove the row, or rename the cell."
        )
    wholes = [re.fullmatch(r"(0|-?[1-9]\d{0,18})(?:[.,]0{1,2})?", name) for name in names]
    numbers = [int(match[1]) for match in wholes if match]
    return np.array(numbers if len(set(numbers)) == len(names) else names, dtype=object)[index]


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
            stacklevel=2,
        )


def _check_tie_order(given: NDArray[np.bool_], repeat: Floats, source: Source) -> None:
    """Refuse ties among which only some species repeat: their order cannot be recovered."""
    if (row := first((repeat[1:] > 0) & (given[1:] != given[:-1]).any(axis=1))) is not None:
        raise InputError(
            f"The order of the tied events at {source.place(row + 1)} is unclear in long form. "
            "Give every species' count after each of them, or use a column per species."
        )
