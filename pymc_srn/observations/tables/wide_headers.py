"""Where a wide table begins, and whether its first row holds headings or readings."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError
from pymc_srn.observations.tables import headers, layout
from pymc_srn.observations.tables.columns import Head, Table
from pymc_srn.observations.tables.options import Reading, Times
from pymc_srn.observations.tables.time_headings import runs
from pymc_srn.observations.values.numerals import MISSING, Numerals, as_text, as_texts, is_number

LABELS = re.compile(
    r"(?=.)(cell|nucleus|track|trace|spot|particle|object|roi)?[\s_.]*(id|name|label|no\.?|number)?",
    re.IGNORECASE,
)
"""The headings of a column of cells' labels."""


def run_size(row: Sequence[str]) -> int:
    """Count the fields in a row's largest run of numbers or numbered headings."""
    return max(map(len, runs(row)), default=0)


def has_words(row: Sequence[str]) -> bool:
    """Tell whether a row's words show that it holds headings."""
    run = next(iter(runs(row)), {})
    others = [text for column, text in enumerate(row) if column not in run]
    return (len(run) > 1 and not all(is_number(row[column]) for column in run)) or any(
        LABELS.fullmatch(text) or headers.rank(text, "time") is not None for text in others
    )


def _has_keys(row: Sequence[str], times: Times) -> bool:
    return isinstance(times, Mapping) and all(headers.matches(row, [as_text(k) for k in times]))


def first_row(head: Head, times: Times) -> int | None:
    """Return the row at which a wide table begins, below any titles."""
    start, largest = None, 1
    for index, fields in enumerate(head):
        row = headers.headings_of(fields)
        if start is not None and index > start + 20:
            break
        if _has_keys(row, times):
            return index
        if (size := run_size(row)) > largest and (start is None or has_words(row)):
            start = index
        largest = max(largest, size)
    return start


def is_header(grid: Table, top: list[str], reading: Reading) -> bool:
    """Tell whether the first row holds headings, and refuse to guess."""
    times = reading.times
    if reading.header is not None:
        return reading.header
    named = [*filter(None, [reading.options.cell]), *reading.covariates.columns]
    if has_words(top) or _has_keys(top, times) or any(headers.matches(top, named)):
        return True
    numbered = [column for column, text in enumerate(top) if is_number(text)]
    others = [column for column in range(len(top)) if column not in numbered]
    body = [column[1:] for column in grid.columns]
    # A word, as no label is, stands above a column of numbers.
    if any(top[c].casefold() not in MISSING and _are_numbers(body[c]) for c in others):
        return True
    numerals = Numerals(grid.columns, grid.separator, reading.options.decimal)
    rows = np.column_stack([layout.column_readings(grid, column, numerals) for column in numbered])
    steps = np.diff(rows, axis=1)
    rises = (steps > 0).all(axis=1)
    is_corner = others[:1] == [0] and not top[0] and _are_labels(body[0])
    if times is None or callable(times):
        if rises[0] and (is_corner or (len(numbered) >= 5 and not rises[1:].any())):
            return True
    elif np.array_equal(rows[0], np.asarray(times)) or (rises[0] and is_corner):
        return True
    elif (steps[0] < 0).any() or not steps[0].any():
        return False
    raise InputError(
        f"The first row, {grid.source.place(0)}, could hold times or readings. Give header=True "
        "if it heads the columns. Else give header=False, and the columns' times as times=[...]."
    )


def _are_numbers(column: NDArray[Any]) -> bool:
    texts = [text for text in column.tolist() if text.casefold() not in MISSING]
    return bool(texts) and all(map(is_number, texts))


def _are_labels(column: NDArray[Any]) -> bool:
    """Tell whether a column holds distinct words, or counts the rows."""
    texts = as_texts(column).tolist()
    if any(texts == [str(start + row) for row in range(len(texts))] for start in (0, 1)):
        return True
    is_word = (not is_number(text) and text.casefold() not in MISSING for text in texts)
    return len(set(texts)) == len(texts) and all(is_word)
