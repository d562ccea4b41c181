import io
import re
import zipfile

import numpy as np
import pytest

from pymc_srn import InputError, read_snapshots
from tests.observations.test_reading import read, workbook

pytestmark = pytest.mark.filterwarnings("error")

WIDE = [["cell", "time", "M"], ["a", 1, 3], ["a", 2, 4], ["a", 3, 5]]
LONG = [["time", "species", "count"], [1, "M", 3], [2, "M", 4], [3, "M", 5]]


def changed(rows, row, column, value):
    rows = [list(fields) for fields in rows]
    rows[row][column] = value
    return workbook(Data=rows)


def edited(book, *replacements):
    """Rewrite a workbook's XML as other programs would have written it."""
    source, file = zipfile.ZipFile(io.BytesIO(book)), io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in source.namelist():
            content = source.read(name).decode()
            for old, new in replacements:
                content = re.sub(old, new, content)
            archive.writestr(name, content)
    return file.getvalue()


def formula_saved_as(cell, *more):
    return edited(changed(WIDE, 2, 2, "=C2+1"), ('<c r="C3">.*?</c>', cell), *more)


@pytest.mark.parametrize("rows", [WIDE, LONG])
@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize(
    ("value", "cause"), [("=A1", "no stored result"), ("#DIV/0!", "error #DIV/0!")]
)
def test_a_formula_without_a_result_is_refused_in_any_column(rows, column, value, cause):
    with pytest.raises(InputError, match=f"'{rows[0][column]}' at row 3 .* {cause}"):
        read(changed(rows, 2, column, value), read_snapshots)


@pytest.mark.parametrize(
    "book",
    [
        changed(WIDE, 0, 2, "=A1"),
        workbook(Data=[["time", "M", "P"], [1, 2, "=B2"], [2, 3, "=B3"]]),
        workbook(Data=[["time", "M"], [1, 2], ["=A2+1", "=B2"]]),
        formula_saved_as('<c r="C3" t="str"><f>C2+1</f></c>'),
        formula_saved_as('<c><f t="shared" si="0"/></c>'),
        formula_saved_as('<c r="C3"><f>C2+1</f><v>0</v></c>'),
    ],
    ids=["heading", "whole column", "whole row", "as text", "shared", "placeholder of 0"],
)
def test_an_uncalculated_formula_is_found_however_it_was_saved(book):
    with pytest.raises(InputError, match="no stored result"):
        read(book, read_snapshots)


@pytest.mark.parametrize(
    ("book", "reading"),
    [
        (formula_saved_as('<c r="C3"><f>C2+1</f><v>4</v></c>'), 4),
        (formula_saved_as('<c r="C3"><f>C2-3</f><v>0</v></c>', ('fullCalcOnLoad="1"', "")), 0),
        (formula_saved_as('<c r="C3" t="str"><f>""</f><v></v></c>'), np.nan),
        (changed(WIDE, 2, 2, "#N/A"), np.nan),
    ],
    ids=["number", "zero", "empty text", "not available"],
)
def test_a_stored_result_is_read(book, reading):
    np.testing.assert_equal(read(book, read_snapshots)["a"].counts["M"], [3, reading, 5])


def test_a_failed_lookup_is_no_label():
    with pytest.raises(InputError, match=r"'cell' at row 3 .* #N/A"):
        read(changed(WIDE, 2, 0, "#N/A"), read_snapshots)


def test_formulas_that_are_not_read_do_no_harm():
    book = workbook(Data=[["=TODAY()"], ["time", "M", "twice"], [1, 2, "=2*B3"], [2, 3, "#REF!"]])
    assert read(book, species="M").counts["M"].tolist() == [2, 3]


def test_a_sheet_of_too_many_rows_is_refused_unparsed(monkeypatch):
    book = edited(workbook(Data=WIDE), ("</sheetData>", "<row></row>" * 2**20 + "</sheetData>"))
    monkeypatch.delattr("openpyxl.load_workbook")
    with pytest.raises(InputError, match="1,048,576 rows on a sheet"):
        read(book)
