"""Delimited text, a workbook or a data frame as one thing: named columns that know their lines."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError, suggest
from pymc_srn.observations.checks import (
    MAX_COLUMNS,
    MAX_ROWS,
    MAX_VALUES,
    Source,
    check_count,
    shown,
)
from pymc_srn.observations.tables import files, headers
from pymc_srn.observations.tables.workbooks import Workbook
from pymc_srn.observations.values.numerals import (
    LIKE_DATA,
    MISSING,
    TEXT,
    as_text,
    as_texts,
    is_number,
)

_HEAD = 200  # The header is among this many rows.
_SEPARATORS = "\t;,| "

Row = tuple[int, list[str]]
"""A line's number and its fields."""


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of text or of numbers, under their headings."""

    headings: list[str]
    columns: list[NDArray[Any]]
    source: Source
    separator: str = ""
    guessed: bool = False
    """Whether the code page of the text is a guess."""
    workbook: bool = False


def file_table(file: files.File, time: str | None, encoding: str | None, sheet: Any) -> Table:
    """Return the table in a file, whose kind is told by its content and not by its name."""
    data, name = files.load(file)
    if data.startswith(b"PK\x03\x04"):
        return _workbook_table(data, name, time, sheet)
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Leave sheet= out.")
    data, guessed = files.as_utf8(data, name, encoding)
    check_count(max(data.count(b"\n"), data.count(b"\r")) - _HEAD, MAX_ROWS, "rows", name)
    heads = {mark: _head(data[: 2**18], mark) for mark in _SEPARATORS}
    found = {
        # Spaces are in titles and headings too, so they separate only if nothing else does.
        mark: (header[0] + 50 * (mark == " "), header[1])
        for mark, head in heads.items()
        if (header := headers.find_header(head, time))
    }
    if not found:
        raise _no_header(heads[","], name, time)
    separator = min(found, key=found.__getitem__)
    if separator != " ":
        check_count(data.count(separator.encode()), MAX_VALUES, "values", name)
    try:
        headings, columns, lines = _gather(_text_rows(data, separator), found[separator][1], name)
    except csv.Error as error:
        raise InputError(f"{name} cannot be read {error}.") from None
    return Table(headings, columns, Source(name, lines), separator, guessed)


def frame_table(frame: Any) -> Table:
    """Return a data frame's table. An index that has a name, or holds times, is a column."""
    import pandas as pd

    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Give a pandas DataFrame, not a {type(frame).__name__}.")
    if not len(frame):
        raise InputError("The data frame has no rows.")
    named = [(headers.clean(as_text(name)), column) for name, column in frame.items()]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        timeless = all(headers.rank(heading, "time") is None for heading, _ in named)
        if name is None and index.dtype.kind in "fmM" and timeless:
            name = "time"
        if name is not None and str(name) not in (heading for heading, _ in named):
            named.append((str(name), index))
    # With a missing value, pandas would round nullable integers to floats.
    arrays = [
        np.asarray(c, object if c.dtype.kind in "iu" and c.hasnans else None) for _, c in named
    ]
    columns = [array if array.dtype.kind in "iufmM" else as_texts(array) for array in arrays]
    source = Source("the data frame", np.arange(len(frame)), "row")
    return Table([heading for heading, _ in named], columns, source)


def _text_rows(data: bytes, separator: str, strict: bool = True) -> Iterator[Row]:
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", errors="replace", newline="")
    line = 1

    def lines() -> Iterator[str]:
        while chunk := text.readline(2**20):
            if len(chunk) == 2**20:
                raise csv.Error("the line is longer than the limit of 1 MiB")
            yield chunk.lstrip("# \t").strip().replace("\t", " ") if separator == " " else chunk

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    try:
        for fields in reader:
            # An open quote swallows the lines after it, and with them their data.
            if strict and reader.line_num > line and _swallows_rows(fields, separator):
                raise csv.Error("a quotation mark is not closed; remove or close it")
            yield line, fields
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise csv.Error(f"at line {line}: {error}") from None


def _swallows_rows(fields: list[str], separator: str) -> bool:
    later = (line for field in fields for line in field.splitlines()[1:])
    return any(
        line.count(separator) >= max(len(fields) - 1, 1)
        and any(is_number(part.strip()) for part in line.split(separator))
        for line in later
    )


def _head(data: bytes, separator: str) -> list[list[str]]:
    rows = islice(_text_rows(data, separator, strict=False), _HEAD)
    return [fields[: MAX_COLUMNS + 1] for _, fields in rows]


def _gather(rows: Iterator[Row], header: int, name: str) -> tuple[list[str], list[Any], Any]:
    """Return the headings, the columns below them, and the line of each row that is not empty."""
    *above, (_, fields) = islice(rows, header + 1)
    headings = headers.headings_of(fields)
    while len(headings) > MAX_COLUMNS and not headings[-1]:
        headings.pop()
    width = len(headings)
    check_count(width, MAX_COLUMNS, "columns", name)
    for line, fields in above:
        if sum(is_number(text.strip()) for text in fields) >= sum(map(bool, headings)):
            raise InputError(f"Line {line} of {name} holds data above the header. Move it below.")
    blocks, lines, count = [], [], 0
    annotated: list[int] = []
    # Python's strings take several times the room of NumPy's, so convert block by block.
    while block := [
        (line, fields if len(fields) == width else _fitted(fields, width, line, name, annotated))
        for line, fields in islice(rows, 1 + 2**12 // width)
    ]:
        count += len(block)
        check_count(count, MAX_ROWS, "rows", name)
        check_count(count * width, MAX_VALUES, "values", name)
        texts = np.strings.strip(np.array([fields for _, fields in block], dtype=TEXT))
        filled = (texts != "").sum(axis=1)
        for row in np.flatnonzero(filled == 1):
            filled[row] = not texts[row, 0].startswith(("# ", "```", "\x1a"))
        blocks.append(texts[filled > 0])
        lines.append(np.array([line for line, _ in block])[filled > 0])
    if not sum(map(len, lines)):
        raise InputError(f"{name} has a header but no rows of data.")
    if annotated:
        warnings.warn(
            f"Line {annotated[0]} of {name} has text beyond the last heading, which was passed "
            "over as a remark. If it is one, head its column 'notes'.",
            stacklevel=2,
        )
    columns = [np.concatenate([block[:, c] for block in blocks]) for c in range(width)]
    return headings, columns, np.concatenate(lines)


def _fitted(fields: list[str], width: int, line: int, name: str, annotated: list[int]) -> list[str]:
    """Return a row at the header's width, and note its line if that cuts a remark off."""
    extra = [text for field in fields[width:] if (text := field.strip())]
    if any(text.casefold() in MISSING or LIKE_DATA.match(text) for text in extra):
        raise InputError(
            f"Line {line} of {name} has more values than the header has names ({width}). Name "
            "every column, and quote values that hold the separator, such as decimal commas."
        )
    if extra and not annotated:
        annotated.append(line)
    return fields[:width] + [""] * (width - len(fields))


def _no_header(rows: Iterable[list[str]], name: str, time: str | None) -> InputError:
    lines = [line for row in rows if (line := ",".join(row)).strip(", \t")]
    if not lines:
        return InputError(f"{name} is empty.")
    if re.search("[\0-\x08]", lines[0]):
        return InputError(f"{name} is not text. Save it as CSV or xlsx.")
    return InputError(
        f"{name} has no header with a {time or 'time'!r} column and a column for each species; it "
        f"begins {shown(lines[0])}. Add a header such as 'time,M', or name the column of times "
        "with time=. For a plain list of event times, use Trajectory.from_events."
    )


def _workbook_table(data: bytes, name: str, time: str | None, sheet: Any) -> Table:
    try:
        with warnings.catch_warnings():
            # These are about styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", module="openpyxl")
            with closing(Workbook(data, name)) as book:
                return _sheet_table(book, time, sheet)
    except (InputError, ImportError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(
            f"{name} is not a readable xlsx workbook ({error}). Unpack it if it is an archive; "
            "else save it again as xlsx or CSV."
        ) from error


def _sheet_table(book: Workbook, time: str | None, sheet: Any) -> Table:
    name, titles = book.name, book.titles
    if isinstance(sheet, int) and 0 <= sheet < len(titles):
        sheet = titles[sheet]
    if sheet is not None and sheet not in titles:
        raise InputError(f"{name} has no sheet {sheet!r}.{suggest(sheet, titles)}")
    tables, seen = {}, []
    for title in titles if sheet is None else [sheet]:
        rows = book.rows(title)
        head = list(islice(rows, _HEAD))
        texts = [fields for _, fields in head]
        seen += texts[:10]
        if header := headers.find_header(texts, time):
            tables[title] = chain(head, rows), header[1]
    if not tables:
        raise _no_header(seen, name, time)
    if len(tables) > 1:
        raise InputError(f"{name} has tables on the sheets {list(tables)}. Choose one with sheet=.")
    ((title, (body, index)),) = tables.items()
    name = name if len(titles) == 1 else f"sheet {title!r} of {name}"
    headings, columns, lines = _gather(body, index, name)
    return Table(headings, columns, Source(name, lines, "row"), workbook=True)
