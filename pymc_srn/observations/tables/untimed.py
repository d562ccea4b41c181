"""Tables with a column for each species and none of times, which the user gives as ``times=``."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.observations import checks
from pymc_srn.observations.checks import plural
from pymc_srn.observations.tables import headers
from pymc_srn.observations.tables.columns import Head, Table, file_grid
from pymc_srn.observations.tables.options import Reading
from pymc_srn.observations.values.numerals import as_texts, is_number

_UNIT = re.compile(r"-?|\(.*\)|\[.*\]|a\.u\.|units?", re.IGNORECASE)


def is_untimed(headings: Sequence[str], reading: Reading) -> bool:
    """Tell whether ``times=`` is for the rows: the headings name species, and so are no times."""
    if not _may_be_for_rows(reading) or any(map(is_number, headings)):
        return False
    wanted = list(checks.as_selection(reading.options.species) or ())
    if wanted:
        is_long = any(headers.rank(heading, "species") is not None for heading in headings)
        is_long &= any(headers.rank(heading, "count") is not None for heading in headings)
        return all(headers.matches(headings, wanted)) or (is_long and len(wanted) > 1)
    # A time for each numbered heading, as of frames, is for a wide table that lacks species=.
    numbered = sum(any(map(str.isdigit, heading)) for heading in headings)
    return numbered < 2 or numbered != np.size(np.asarray(reading.times, dtype=object))


def _may_be_for_rows(reading: Reading) -> bool:
    times = reading.times
    is_for_columns = callable(times) or isinstance(times, Mapping) or reading.header is False
    return times is not None and not is_for_columns


def file_table(data: bytes, name: str, reading: Reading) -> Table | None:
    """Return a file's table, if ``times=`` is for its rows."""
    if not _may_be_for_rows(reading):
        return None

    def header(head: Head) -> int | None:
        """Return the last row above the first number that is as wide, and holds no units."""
        rows = [headers.headings_of(row) for row in head]
        data = next((index for index, row in enumerate(rows) if any(map(is_number, row))), 0)
        for index, row in reversed(list(enumerate(rows[:data]))):
            is_unsplit = len(row) == 1 and re.search("[,;|\t]", row[0])
            if len(row) >= len(rows[data]) and not (is_unsplit or _are_units(row)):
                return index if is_untimed(row, reading) else None
        return None

    found = file_grid(data, name, reading.options, header)
    if found is None or len(found[0].source.numbers) < 2:
        return None
    grid = found[0]
    top, second = ([str(column[row]) for column in grid.columns] for row in (0, 1))
    rows = slice(2 if _are_units(second) and set(second) - {"", "-"} else 1, None)
    columns, source = [column[rows] for column in grid.columns], grid.source.take(rows)
    return replace(grid, headings=headers.headings_of(top), columns=columns, source=source)


def _are_units(row: Sequence[str]) -> bool:
    return all(map(_UNIT.fullmatch, row))


def with_times(table: Table, reading: Reading) -> Table:
    """Return a table with ``times=`` as its column of times."""
    where, rows = table.source.name, len(table.source.numbers)
    for heading in table.headings:
        if headers.rank(heading, "time") in (0, 1):
            raise InputError(f"{where} has the column {heading!r} of times, so leave times= out.")
    is_one = isinstance(reading.times, str) or not np.iterable(reading.times)
    times = checks.as_vector([reading.times] * rows if is_one else reading.times, "times")
    if len(times) != rows:
        raise InputError(
            f"{where} has no column of times, and {plural(rows, 'row')} of readings, but times= "
            f"has {len(times):,}. Give one for each row, with NA in a row that was not read. If "
            "each column is a time, name the one thing measured, as in species='M'."
        )
    column = times if times.dtype.kind in "iufmM" else as_texts(times)
    return replace(table, headings=["time", *table.headings], columns=[column, *table.columns])
