import io

import pandas as pd
import pytest

from pymc_srn import InputError, Snapshots, read_snapshots
from tests.observations.test_reading import read, workbook

pytestmark = pytest.mark.filterwarnings("error")

BODY = "\na,1,,3\nb,4,5,\n"
CLEAN = "cell,0,2.5,10" + BODY
CELLS = {"a": Snapshots([0, 10], {"M": [1, 3]}), "b": Snapshots([0, 2.5], {"M": [4, 5]})}
TIMES = [0, 2.5, 10]


def wide(content, **options):
    return read(content, read_snapshots, **{"species": "M"} | options)


FORMS = {
    "numbers": (CLEAN, {}),
    "corner": (",0,2.5,10" + BODY, {}),
    "titled corner": ("Time (s),0,150,600" + BODY, {"time_unit": "min"}),
    "title": ("Embryo 3\n\n" + CLEAN, {}),
    "semicolons": (CLEAN.replace(",", ";").replace(".", ","), {}),
    "spaces": ("cell 0 2.5 10\na 1 NA 3\nb 4 5 NA", {}),
    "prefixes": ("Track ID,t=0,t=2.5,t=10" + BODY, {}),
    "units": ("nucleus,0 s,150 s,10 min" + BODY, {"time_unit": "min"}),
    "row of units": ("cell,0,150,600\n,s,s,s" + BODY, {"time_unit": "min"}),
    "row of dashes": ("cell,0,2.5,10\n-,-,-,-" + BODY, {}),
    "out of order": ("cell,t10,t0,t2.5\na,3,1,\nb,,4,5", {}),
    "frames": ("cell,frame_0,frame_1,frame_4" + BODY, {"times": lambda frame: 2.5 * frame}),
    "list": ("cell,0,1,2" + BODY, {"times": TIMES}),
    "mapping": ("cell,x,y,z" + BODY, {"times": dict(zip("xyz", TIMES, strict=True))}),
    "named labels": ("well,0,2.5,10" + BODY, {"cell": "well"}),
    "no header": (BODY, {"times": TIMES, "header": False}),
    "dates": (
        "cell,2020-01-01 00:00,2020-01-03 12:00,2020-01-11 00:00" + BODY,
        {"time_unit": "day", "t_start": "2020-01-01"},
    ),
    "two species": (
        "cell,P_0,M_0,P_1,M_1,P_2,M_2,P_3\na,9,1,9,,9,3,9\nb,9,4,9,5,9,,9",
        {"times": TIMES},
    ),
    "workbook": (workbook(Data=[["cell", *TIMES], ["a", 1, None, 3], ["b", 4, 5]]), {}),
}


@pytest.mark.parametrize(("content", "options"), FORMS.values(), ids=FORMS)
def test_wide_tables_in_many_forms_give_the_same_cells(content, options):
    assert wide(content, **options) == CELLS


def test_a_frame_is_labelled_by_its_column_or_its_index():
    frame = pd.read_csv(io.StringIO(CLEAN))
    indexed = frame.set_index("cell")
    for table in (frame, indexed, indexed.rename_axis(None).rename(columns=float)):
        assert Snapshots.from_frame(table, species="M") == CELLS


def test_rows_without_labels_are_numbered():
    cells = wide("9,4,2\n1,2,3", times=TIMES)
    assert {k: c.counts["M"].tolist() for k, c in cells.items()} == {0: [9, 4, 2], 1: [1, 2, 3]}


def test_a_population_has_a_cell_for_each_value():
    text = "0 min,5 min\n1,2\n,3\n,4\n,5"
    expected = Snapshots.population([0, 5, 5, 5, 5], {"M": [1, 2, 3, 4, 5]})
    assert wide(text, population=True) == expected
    with pytest.raises(InputError, match="population=True"):
        wide(text)


def test_a_missing_first_increment_keeps_its_time_and_covariates_go_by_row():
    cells = wide("cell,dose,5,10\na,0.5,,3\nb,2,4,", increments="M", covariates="dose")
    assert cells == {
        "a": Snapshots([5, 10], {"M": [None, 3]}, increments="M", covariates={"dose": 0.5}),
        "b": Snapshots([5], {"M": [4]}, increments="M", covariates={"dose": 2}),
    }


@pytest.mark.parametrize(("heading", "name"), [("x", "'x'"), ("t1O", "'t1O'"), ("", "column 2")])
def test_other_columns_of_numbers_are_passed_over_by_name(heading, name):
    text = f"cell,{heading},0,2.5,10\na,7,1,,3\nb,8,4,5,"
    for times in (None, float):
        with pytest.warns(UserWarning, match=f"{name} went unread"):
            assert wide(text, times=times) == CELLS
    assert wide(text, times=TIMES) == CELLS


def test_a_row_without_readings_is_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="1 row with no reading, from line 4"):
        assert wide(CLEAN + "c,,,") == CELLS


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (CLEAN, {"species": None}, "species='M'"),
        (CLEAN, {"times": [1, 2]}, "2 times, but the file has 3 columns"),
        (CLEAN, {"times": 5}, "times must be a list"),
        (CLEAN, {"times": TIMES, "time": "t"}, "one or the other"),
        (CLEAN + "c,1,x,3", {}, "'2.5' at line 4 .* is 'x'"),
        (CLEAN + "c,1,2,3,4", {}, "Column 5 .* no heading"),
        (CLEAN + "a,1,2,3", {}, "'a' comes again at line 4"),
        (CLEAN + "Mean,1,2,3", {}, "line 4 .* summary"),
        ("cell,0,5\n1,2,3\nNA,4,5", {}, "cell at line 3 .* is missing"),
        ("cell,0,1,2" + BODY, {}, "unclear what times"),
        ("cell,0,5,5" + BODY, {}, "the same time"),
        ("cell,0,5,5.1" + BODY, {}, "a second '5', renamed"),
        ("cell,0 s,5 s,1 min" + BODY, {}, "time_unit="),
        ("cell,0,late,10" + BODY, {}, "'late' stands among the times"),
        ("cell,f2,f1,f3" + BODY, {"times": TIMES}, "out of order"),
        ("cell,A_0,A_5,B_0,B_5\na,1,2,3,4", {"times": float}, "both 'A_0' and 'B_0'"),
        ("cell,gene,0,5\na,G,1,2\nb,H,3,4", {}, "differ in 'gene'"),
        ("time,cell1,cell2\n0,1,2\n5,3,4", {}, "transpose"),
        ("1,2,4\n4,5,6", {"times": TIMES}, "could hold times or readings"),
        ("cell 0 2.5 10\na 1 3\nb 4 5 6", {}, "line 2 .* is short"),
    ],
)
def test_a_wide_table_that_is_in_doubt_is_refused(text, options, message):
    with pytest.raises(InputError, match=message):
        wide(text, **options)


def test_a_slip_in_a_table_with_a_time_column_is_not_blamed_on_its_layout():
    with pytest.raises(InputError, match=r"'M1' at line 3 .* species=\[\.\.\.\]\.$"):
        read("time,M1,M2\n1,3,1\n2,x,1", read_snapshots)
