"""Delimited text, a workbook or a data frame as one thing: named columns that know their lines."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError, suggest, user_level
from pymc_srn.observations.checks import (
    MAX_COLUMNS,
    MAX_ROWS,
    MAX_VALUES,
    Source,
    check_count,
    shown,
)
from pymc_srn.observations.tables import files, headers
from pymc_srn.observations.tables.options import Options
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
_ZIP = b"PK\x03\x04"

Row = tuple[int, list[str]]
"""A line's number and its fields."""
Head = list[list[str]]
"""The fields of a file's first rows."""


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


def file_table(data: bytes, name: str, options: Options) -> Table:
    """Return the table in a file, whose kind is told by its content and not by its name."""
    time = options.time
    if data.startswith(_ZIP):
        with _opened(data, name) as book:
            return _sheet_table(book, options)
    data, guessed, heads = _text(data, name, options)
    found = {
        # Spaces are in titles and headings too, so they separate only if nothing else does.
        mark: (header[0] + 50 * (mark == " "), header[1])
        for mark, head in heads.items()
        if (header := headers.find_header(head, time))
    }
    if not found:
        raise _no_header(heads[","], name, time)
    separator = min(found, key=found.__getitem__)
    with _separated(data, separator, name) as rows:
        headings, columns, lines = _gather(rows, found[separator][1], name)
    return Table(headings, columns, Source(name, lines), separator, guessed)


def file_grid(
    data: bytes, name: str, options: Options, find: Callable[[Head], int | None]
) -> tuple[Table, Head] | None:
    """Return a file's rows from the one that `find` picks, under no headings, and those above."""
    if data.startswith(_ZIP):
        with _opened(data, name) as book:
            # Any other table on another sheet makes the choice the user's.
            sheets = _sheets(book, options, lambda h: find(h) is not None or _has_header(h, None))
            for place, head, rows in sheets:
                if (start := find(head)) is not None:
                    headings, columns, lines = _gather_grid(rows, start, place)
                    table = Table(headings, columns, Source(place, lines, "row"), workbook=True)
                    return table, head[:start]
        return None
    data, guessed, heads = _text(data, name, options)
    starts = {mark: start for mark, head in heads.items() if (start := find(head)) is not None}
    if not starts:
        return None

    def numbers(mark: str) -> int:
        return 0 if mark == " " else sum(is_number(t.strip()) for r in heads[mark][:30] for t in r)

    separator = max(starts, key=numbers)
    with _separated(data, separator, name) as rows:
        headings, columns, lines = _gather_grid(rows, starts[separator], name)
    table = Table(headings, columns, Source(name, lines), separator, guessed)
    return table, heads[separator][: starts[separator]]


def _text(data: bytes, name: str, options: Options) -> tuple[bytes, bool, dict[str, Head]]:
    """Return text as UTF-8, whether that took a guess, and its first rows by each separator."""
    if options.sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Leave sheet= out.")
    data, guessed = files.as_utf8(data, name, options.encoding)
    check_count(max(data.count(b"\n"), data.count(b"\r")) - _HEAD, MAX_ROWS, "rows", name)
    return data, guessed, {mark: _head(data[: 2**18], mark) for mark in _SEPARATORS}


@contextmanager
def _separated(data: bytes, separator: str, name: str) -> Iterator[Iterator[Row]]:
    if separator != " ":
        check_count(data.count(separator.encode()), MAX_VALUES, "values", name)
    try:
        yield _text_rows(data, separator)
    except csv.Error as error:
        raise InputError(f"{name} cannot be read {error}.") from None


def frame_table(frame: Any, options: Options | None = None) -> Table:
    """Return a data frame's table. An index that has a name, or holds times, is a column."""
    import pandas as pd

    for option in ("encoding", "sheet"):
        if getattr(options, option, None) is not None:
            warnings.warn(
                f"{option}= has no effect on a data frame. Leave it out.", stacklevel=user_level()
            )
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"Give a pandas DataFrame, not a {type(frame).__name__}.")
    if not len(frame):
        raise InputError("The data frame has no rows.")
    named = [(headers.clean(as_text(name)), column) for name, column in frame.items()]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        timeless = all(
            headers.rank(heading, "time") is None or headers.may_be_species(heading)
            for heading, _ in named
        )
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


def _head(data: bytes, separator: str) -> Head:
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
        texts, numbers = _filled(block)
        blocks.append(texts)
        lines.append(numbers)
    if not sum(map(len, lines)):
        raise InputError(f"{name} has a header but no rows of data.")
    if annotated:
        warnings.warn(
            f"Line {annotated[0]} of {name} has text beyond the last heading, which was passed "
            "over as a remark. If it is one, head its column 'notes'.",
            stacklevel=user_level(),
        )
    columns = [np.concatenate([block[:, c] for block in blocks]) for c in range(width)]
    return headings, columns, np.concatenate(lines)


def _gather_grid(rows: Iterator[Row], start: int, name: str) -> tuple[list[str], list[Any], Any]:
    """Return as `_gather` does rows of any length, with the columns' numbers for headings."""
    rows, blocks, width, count = islice(rows, start, None), [], 0, 0
    while block := list(islice(rows, 64)):
        for _, fields in block:
            while fields and not fields[-1].strip():
                fields.pop()
        width, count = max(width, *(len(fields) for _, fields in block)), count + len(block)
        check_count(width, MAX_COLUMNS, "columns", name)
        check_count(count * width, MAX_VALUES, "values", name)
        blocks.append(_filled([(line, row + [""] * (width - len(row))) for line, row in block]))
    columns = [
        np.concatenate(
            [t[:, c] if c < t.shape[1] else np.full(len(t), "", TEXT) for t, _ in blocks]
        )
        for c in range(width)
    ]
    return (
        [f"column {c + 1}" for c in range(width)],
        columns,
        np.concatenate([n for _, n in blocks]),
    )


def _filled(block: list[Row]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the fields and the lines of those rows that are neither empty nor a comment."""
    texts = np.strings.strip(np.array([fields for _, fields in block], dtype=TEXT))
    filled = (texts != "").sum(axis=1)
    for row in np.flatnonzero(filled == 1):
        filled[row] = not texts[row, 0].startswith(("# ", "```", "\x1a"))
    return texts[filled > 0], np.array([line for line, _ in block])[filled > 0]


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


@contextmanager
def _opened(data: bytes, name: str) -> Iterator[Workbook]:
    try:
        with warnings.catch_warnings():
            # These are about styles and extensions, which hold no data.
            warnings.filterwarnings("ignore", module="openpyxl")
            with closing(Workbook(data, name)) as book:
                yield book
    except (InputError, ImportError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(
            f"{name} is not a readable xlsx workbook ({error}). Unpack it if it is an archive; "
            "else save it again as xlsx or CSV."
        ) from error


def _has_header(head: Head, time: str | None) -> bool:
    return headers.find_header(head, time) is not None


def _sheets(
    book: Workbook, options: Options, is_table: Callable[[Head], bool]
) -> list[tuple[str, Head, Iterator[Row]]]:
    """Return the name, first rows and all rows of the one sheet with a table, or else of each."""
    name, titles, sheet = book.name, book.titles, options.sheet
    if options.encoding is not None:
        warnings.warn(
            f"encoding= has no effect on the workbook {name}. Leave it out.",
            stacklevel=user_level(),
        )
    if isinstance(sheet, int) and not isinstance(sheet, bool) and 0 <= sheet < len(titles):
        sheet = titles[sheet]
    if sheet is not None and sheet not in titles:
        raise InputError(f"{name} has no sheet {sheet!r}.{suggest(sheet, titles)}")
    tables, others = {}, list[tuple[str, Head, Iterator[Row]]]()
    for title in titles if sheet is None else [str(sheet)]:
        rows = book.rows(title)
        head = list(islice(rows, _HEAD))
        texts = [fields for _, fields in head]
        place = name if len(titles) == 1 else f"sheet {title!r} of {name}"
        if is_table(texts):
            tables[title] = place, texts, chain(head, rows)
        else:
            others.append((place, texts[:10], iter(())))
    if len(tables) > 1:
        raise InputError(f"{name} has tables on the sheets {list(tables)}. Choose one with sheet=.")
    return list(tables.values()) or others


def _sheet_table(book: Workbook, options: Options) -> Table:
    time = options.time
    sheets = _sheets(book, options, lambda head: _has_header(head, time))
    for name, head, rows in sheets:
        if header := headers.find_header(head, time):
            headings, columns, lines = _gather(rows, header[1], name)
            return Table(headings, columns, Source(name, lines, "row"), workbook=True)
    raise _no_header((row for _, head, _ in sheets for row in head), book.name, time)
