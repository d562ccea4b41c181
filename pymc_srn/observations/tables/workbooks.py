"""The rows of an xlsx workbook as text, within the limits, and with no gap where a formula was."""

import io
import math
import re
import zipfile
from collections.abc import Iterator
from fractions import Fraction
from typing import Any
from xml.etree.ElementTree import iterparse

from pymc_srn.errors import InputError
from pymc_srn.observations.checks import MAX_COLUMNS, MAX_VALUES, check_count
from pymc_srn.observations.tables import files
from pymc_srn.observations.values.dates import DAY, SECOND
from pymc_srn.observations.values.numerals import as_text

UNCALCULATED = "#UNCALCULATED!"
"""Stands for a formula whose result is not in the file."""
ERROR = re.compile(r"#[A-Z/0_]+[!?]|#N/A|#GETTING_DATA")

_MAX_SHEET_ROWS = 2**20
# openpyxl streams worksheets, but holds each row, and all other parts, in memory many times over.
_MAX_PART_BYTES = 32 * 2**20
_MAX_ROW_BYTES = 4 * 2**20
_DATE_ERROR = 1000  # nanoseconds by which a difference of two dates may be off
_FORMULA = re.compile(rb"f[\s>/](?<=[<:]f.)", re.DOTALL)


class Workbook:
    """An xlsx file, read by openpyxl once its size is known to be bearable."""

    def __init__(self, data: bytes, name: str) -> None:
        self.name = name
        # zipfile never unpacks more than a part's declared size, so the sizes can be trusted.
        self._archive = zipfile.ZipFile(io.BytesIO(data))
        parts = self._archive.infolist()
        files.check_size(sum(part.file_size for part in parts), name)
        held = [p.file_size for p in parts if not re.match("xl/(worksheets|media)/", p.filename)]
        files.check_size(sum(held), f"The text and styles part of {name}", _MAX_PART_BYTES)
        for part in parts:
            if re.fullmatch(r"xl/worksheets/.*\.xml", part.filename):
                self._check_sheet(part.filename)
        # XlsxWriter stores 0 for every formula, and asks for them to be worked out on opening.
        self._stale = any(
            re.search(rb'fullCalcOnLoad="(1|true)"', self._archive.read(part))
            for part in parts
            if part.filename == "xl/workbook.xml"
        )
        try:
            import openpyxl
        except ImportError:
            raise ImportError(f"Reading {name} needs openpyxl: pip install openpyxl") from None
        self._book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        self.titles: list[str] = [sheet.title for sheet in self._book.worksheets]
        # openpyxl would round dates and durations to the millisecond, so it is to leave them be.
        self._date_styles, self._book._date_formats = self._book._date_formats, set()

    def close(self) -> None:
        self._book.close()

    def rows(self, title: str) -> Iterator[tuple[int, list[str]]]:
        """Yield the number and the fields of each row of a sheet."""
        sheet = self._book[title]
        sheet.reset_dimensions()  # Some programs declare a size that cuts the data short.
        gaps = self._uncalculated(sheet._worksheet_path)
        gap, count = next(gaps, None), 0
        for line, values in enumerate(sheet.iter_rows(), start=1):
            count += len(values)
            check_count(count, MAX_VALUES, "values", self.name)
            check_count(line, _MAX_SHEET_ROWS, "rows on a sheet", self.name)
            fields = ["" if cell.value is None else self._text(cell) for cell in values]
            while gap and gap[0] <= line:
                fields[gap[1] - 1] = UNCALCULATED
                gap = next(gaps, None)
            yield line, fields

    def _text(self, cell: Any) -> str:
        """Return a cell's value, and a date or a duration with all the digits that it holds."""
        if cell.data_type != "n" or cell._style_id not in self._date_styles:
            return as_text(cell.value)
        from openpyxl.utils.datetime import from_excel

        is_duration = cell._style_id in self._book._timedelta_formats
        try:
            seconds, rest = divmod(_nanoseconds(cell.value), SECOND)
            whole = from_excel(seconds * SECOND / DAY, self._book.epoch, is_duration)
        except (OverflowError, ValueError):
            return "#VALUE!"
        return as_text(whole) + (f".{rest:09}".rstrip("0") if rest else "")

    def _chunks(self, part: str) -> Iterator[bytes]:
        last = b""
        with self._archive.open(part) as stream:
            while chunk := stream.read(_MAX_ROW_BYTES):
                yield last + chunk
                last = chunk[-2:]  # So that no short tag is lost between two chunks.

    def _check_sheet(self, part: str) -> None:
        """Count in a moment what openpyxl would take minutes to reach."""
        rows = values = 0
        for chunk in self._chunks(part):
            if len(chunk) >= _MAX_ROW_BYTES and b"row>" not in chunk:
                raise InputError(
                    f"{self.name} has a row far past the limit of {MAX_COLUMNS:,} columns, or "
                    "a vast amount of formatting. Save the data as CSV."
                )
            rows += chunk.count(b"</row>")
            values += sum(map(chunk.count, (b"<c ", b"<c>", b"<c/")))
            check_count(rows, _MAX_SHEET_ROWS, "rows on a sheet", self.name)
            check_count(values, MAX_VALUES, "values", self.name)

    def _uncalculated(self, part: str) -> Iterator[tuple[int, int]]:
        """Yield the row and column of each formula with no result, which openpyxl calls empty."""
        from openpyxl.utils import coordinate_to_tuple

        if not any(map(_FORMULA.search, self._chunks(part))):
            return
        line = 0
        with self._archive.open(part) as stream:
            for _, row in iterparse(stream):
                space, _, tag = row.tag.rpartition("}")
                if tag != "row":
                    continue
                line, column = int(float(row.get("r", line + 1))), 0
                for cell in row:
                    column = coordinate_to_tuple(at)[1] if (at := cell.get("r")) else column + 1
                    if cell.find(space + "}f") is not None and self._lacks_result(cell, space):
                        yield line, column
                row.clear()

    def _lacks_result(self, cell: Any, space: str) -> bool:
        result = cell.findtext(space + "}v")
        if result == "":  # Empty text is a result, as of =IF(A1>0, A1, "").
            return cell.get("t") != "str"
        if result is None:
            return cell.find(space + "}is") is None
        return self._stale and result == "0"


def _nanoseconds(days: float) -> int:
    """Return a number of days in nanoseconds, to the 15 digits that a spreadsheet keeps."""
    digits = int(math.log10(max(abs(days), 1)))  # A day has nearly 10^14 nanoseconds.
    length = round(round(Fraction(days) * DAY), -digits)
    milliseconds = round(length, -6)
    is_whole = abs(length) >= SECOND - _DATE_ERROR and abs(length - milliseconds) <= _DATE_ERROR
    return milliseconds if is_whole else length
