"""Numbers as people write them: decimal commas, marks between thousands, words for "missing"."""

import datetime
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError, user_level
from pymc_srn.observations.checks import Floats, Place, shown

TEXT = np.dtypes.StringDType()
MISSING = frozenset(["", "-", "–", "—", "na", "n/a", "#n/a", "<na>", "nan", "nat", "none", "null"])
LIKE_DATA = re.compile(r"[-+−<>≤≥~≈(\s.,']*+\d|=|#\S+[!?]$|Err:|###|(true|false)$", re.IGNORECASE)
"""Begins a count with a unit or a slip in it, a formula, a spreadsheet's error or a truth value."""

_SPACES = " \u00a0\u202f\u2009'’"
_GROUPS = {".": "," + _SPACES, ",": "." + _SPACES}
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d+)?"
    )
    for mark, groups in _GROUPS.items()
}
_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(groups, ""))
    for mark, groups in _GROUPS.items()
}
_EITHER = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")


def is_number(text: str) -> bool:
    """Tell whether text is a number with either decimal mark."""
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def as_text(value: Any) -> str:
    """Return a value of a spreadsheet or a data frame as text that reads back without doubt."""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, float | np.floating):
        text = str(value) if isinstance(value, np.longdouble) else repr(float(value))
        return text + "0" if _EITHER.fullmatch(text) else text
    if type(value) is datetime.timedelta:
        return f"{value.days} days {value - datetime.timedelta(value.days)}"
    if type(value) is datetime.datetime and value.tzinfo is not None:
        _check_local_time(value)
    return "" if value is None else str(value).encode(errors="replace").decode().strip()


def _check_local_time(moment: datetime.datetime) -> None:
    """Refuse a time that daylight saving skips, and warn of one that it repeats.

    Python makes either without a word, whereas pandas has asked its user already.
    """
    clock, zone = moment.replace(tzinfo=None), moment.tzinfo
    if moment.astimezone(datetime.UTC).astimezone(zone).replace(tzinfo=None) != clock:
        raise InputError(
            f"The time {clock} does not exist in the zone {zone}: the clocks skipped it for "
            "daylight saving, or had another offset on that day. Correct it, or give it in UTC."
        )
    if moment.utcoffset() != moment.replace(fold=1).utcoffset():
        warnings.warn(
            f"The time {clock} comes twice in the zone {zone}, as daylight saving ends. It is "
            "taken as the first. For the second give it fold=1, or give the times in UTC.",
            stacklevel=user_level(),
        )


def as_texts(values: Iterable[Any]) -> NDArray[Any]:
    """Return values of mixed types as an array of text."""
    return np.array([as_text(value) for value in values], dtype=TEXT)


@dataclass(frozen=True, eq=False)
class Numerals:
    """How one table writes its numbers.

    "1,200" may be 1.2 or 1200. Other values of its column decide, then those of the other
    columns, then the separator; if none does, it is an error.
    """

    columns: Sequence[NDArray[Any]] = ()
    separator: str = ""
    decimal: str | None = None

    def floats(self, texts: NDArray[Any], what: str, place: Place, remedy: str = "") -> Floats:
        """Return a column's numbers, with NaN for missing ones."""
        mark = self._mark(texts, place)
        # Python would read "1_0" as 10, and under decimal commas "1.000" as 1.
        if not _holds(texts, "_") and not (mark == "," and _holds(texts, ".")):
            try:
                with np.errstate(over="ignore"):
                    return (np.strings.replace(texts, ",", ".") if mark == "," else texts).astype(
                        np.float64
                    )
            except ValueError:
                pass
        values = np.empty(len(texts))
        for row, text in enumerate(texts.tolist()):
            if _NUMBER[mark].fullmatch(text):
                values[row] = float(text.translate(_PLAIN[mark]))
            elif text.casefold() in MISSING:
                values[row] = np.nan
            elif is_number(text):
                raise InputError(
                    f"{what} at {place(row)} is {shown(text)}, but the decimal mark of its column "
                    f"is {mark!r}. Write all numbers in one way."
                )
            else:
                raise InputError(
                    f"{what} at {place(row)} is {shown(text)}, not a number. "
                    f"{remedy or 'Correct it, or remove the row.'}"
                )
        return values

    def plain(self, texts: NDArray[Any], place: Place) -> list[str]:
        """Return a column of numbers as Python writes them, with every digit kept."""
        table = _PLAIN[self._mark(texts, place)]
        return [text.translate(table) for text in texts.tolist()]

    def _mark(self, texts: NDArray[Any], place: Place) -> str:
        if self.decimal:
            return self.decimal
        if mark := _evident_mark(texts):
            return mark
        marked = np.flatnonzero(_marked(texts))
        row = next((int(row) for row in marked if _EITHER.fullmatch(texts[row])), None)
        if row is None:
            return "."
        if len(self._marks) == 1:
            return next(iter(self._marks))
        # Spreadsheets separate by semicolons where, and because, the comma is the decimal mark.
        if (usual := "," if self.separator == ";" else ".") in texts[row] and not self._marks:
            return usual
        raise InputError(
            f"The number {shown(texts[row])} at {place(row)} is ambiguous: its mark may set off "
            "decimals or thousands. Give the decimal mark, as decimal=',' or decimal='.'."
        )

    @cached_property
    def _marks(self) -> set[str]:
        texts = (column for column in self.columns if column.dtype == TEXT)
        return {mark for column in texts if (mark := _evident_mark(column))}


def _holds(texts: NDArray[Any], character: str) -> bool:
    return bool((np.strings.find(texts, character) >= 0).any())


def _marked(texts: NDArray[Any]) -> NDArray[np.bool_]:
    return (np.strings.find(texts, ".") >= 0) | (np.strings.find(texts, ",") >= 0)


def _evident_mark(texts: NDArray[Any]) -> str | None:
    """Return the decimal mark of the first value that is a number with only one of them."""
    for row in np.flatnonzero(_marked(texts)):
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(texts[row])]
        if len(marks) == 1:
            return marks[0]
    return None
