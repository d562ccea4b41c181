"""Which column holds the times, if any does, and what the other headings and options mean."""

import io

import pandas as pd
import pytest

from pymc_srn import InputError, Snapshots, Trajectory, read_snapshots, read_trajectory
from tests.observations.test_reading import read, workbook

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = "\n1,10,5\n2,14,7\n"
INFECTION = Snapshots([1, 2], {"T": [10, 14], "V": [5, 7]})


@pytest.mark.parametrize("time", ["day", "Hours", "week", "dpi", "days after infection", "x (h)"])
@pytest.mark.parametrize("cells", ["T", "T (cells)"])
def test_target_cells_are_not_taken_for_the_time_beside_another_column_of_times(time, cells):
    text = f"{time},{cells},V{ROWS}"
    for options in ({}, {"species": "V"}):
        with pytest.raises(InputError, match="could be the time column"):
            read(text, read_snapshots, **options)
    with pytest.raises(InputError, match="could be the time column"):
        Trajectory.from_frame(pd.read_csv(io.StringIO(text)).set_index(time))
    assert read(text, read_snapshots, time=time) == INFECTION


def test_a_letter_t_is_the_time_where_nothing_else_can_be():
    assert read("day,T,V" + ROWS, read_snapshots, species=["T", "V"]) == INFECTION
    assert read("Zeit (h),T,V" + ROWS, read_snapshots, time="Zeit") == INFECTION
    for header in ("T,S,H", "T (min),day,H", "t,frame,H", "t,age,H"):
        assert read(header + ROWS, read_snapshots).times.tolist() == [1, 2]
    with pytest.raises(InputError, match="could be the time column"):
        read("day,t,v" + ROWS, read_snapshots)
    with pytest.warns(UserWarning, match="'T' is taken for the time, though 'x' comes before"):
        read("x,T,V" + ROWS, read_snapshots)


def test_an_index_of_times_comes_before_a_column_t():
    frame = pd.DataFrame(dict(INFECTION.counts), index=[1.0, 2.0])
    assert Snapshots.from_frame(frame) == INFECTION


@pytest.mark.parametrize(
    "content",
    [
        "T,V\n10,5\n14,7",
        "Run 7\n\nT;V\n(cells);(copies)\n10,0;5\n14;7",
        workbook(Data=[["T", "V"], [10, 5], [14, 7]]),
    ],
    ids=["plain", "titled", "workbook"],
)
def test_a_table_without_times_takes_one_for_each_row(content):
    assert read(content, read_snapshots, times=[1, 2]) == INFECTION
    only = read(content, read_snapshots, times=[1, 2], species={"V": "M"})
    assert only == Snapshots([1, 2], {"M": [5, 7]})
    cells = read(content, read_snapshots, times=3, population=True)
    assert cells == Snapshots.population(3, INFECTION.counts)
    with pytest.raises(InputError, match="no column of times, and 2 rows of readings"):
        read(content, read_snapshots, times=[1, 2, 3])


def test_frames_single_columns_and_numbered_species_take_times_for_their_rows():
    assert Snapshots.from_frame(pd.DataFrame(dict(INFECTION.counts)), times=[1, 2]) == INFECTION
    dated = {"times": ["2024-01-02", "2024-01-04"], "t_start": "2024-01-01", "time_unit": "day"}
    assert read("M\n5\n7", read_snapshots, **dated) == Snapshots([1, 3], {"M": [5, 7]})
    cells = read("cell,CD4,CD8\na,1,2\nb,3,4\na,5,6", read_snapshots, times=[1, 1, 2])
    assert cells["a"] == Snapshots([1, 2], {"CD4": [1, 5], "CD8": [2, 6]})
    with pytest.raises(InputError, match="leave times= out"):
        read("time,M\n1,5\n2,7", read_snapshots, times=[1, 2])


def test_noise_and_increments_find_their_columns_in_any_case():
    record = read("time,CASE\n1,2.5", read_snapshots, increments={"case": 1}, noise={"case": abs})
    assert (record.increments, list(record.noise)) == (("CASE",), ["CASE"])


def test_cells_whose_labels_differ_only_in_case_are_warned_of():
    with pytest.warns(UserWarning, match="'AB' at line 3 .* another cell than 'ab'"):
        read("cell,time,M\nab,1,1\nAB,2,1", read_snapshots)


def test_increments_are_not_read_as_a_trajectorys_counts():
    with pytest.raises(InputError, match="holds increments"):
        read("time,M (increments)\n0,0\n1,1")


@pytest.mark.parametrize(
    "call",
    [
        lambda: Trajectory.from_frame(pd.DataFrame({"time": [0], "M": [1]}), sheet="a"),
        lambda: Snapshots.from_frame(pd.DataFrame({"time": [0], "M": [1]}), encoding="gbk"),
        lambda: read(workbook(Data=[["time", "M"], [0, 1]]), encoding="gbk"),
        lambda: read("cell,t=1,t=3\na,1,2", read_snapshots, species="M", date_format="%d"),
        lambda: Trajectory.from_dwell_times([1], {"M": [1]}, species="P"),
        lambda: Trajectory.from_dwell_times([1], [1], chs=False),
    ],
)
def test_an_argument_that_has_no_effect_is_warned_of(call):
    with pytest.warns(UserWarning, match="has no effect"):
        call()


def test_text_that_is_decoded_already_is_not_decoded_again():
    with pytest.warns(UserWarning, match="open as text"):
        assert read_trajectory(io.StringIO("time,Mé\n0,1"), encoding="cp1252").species == ("Mé",)
