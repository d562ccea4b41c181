import pickle
from datetime import date, datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from pymc_srn import InputError, Trajectory


def rows(path):
    return path.times.tolist(), {name: counts.tolist() for name, counts in path.counts.items()}


def test_t_end_adds_a_last_row_with_unchanged_counts():
    path = Trajectory([1, 2, 2], {"M": [0, 1, 2]}, t_end=5)
    assert rows(path) == ([1, 2, 2, 5], {"M": [0, 1, 2, 2]})
    assert (path.t_start, path.t_end, path.species) == (1, 5, ("M",))


def test_repr_says_when_a_record_ends_at_its_last_event():
    assert "ends at its last event" in repr(Trajectory([0, 1], {"M": [0, 1]}))
    assert "last event" not in repr(Trajectory([0, 1], {"M": [0, 1]}, t_end=2))


def test_equality_is_of_start_events_and_end():
    path = Trajectory([0, 1], {"A": [0, 1], "B": [2, 2]}, t_end=3)
    same = Trajectory([0, 0.5, 1, 3], {"B": [2] * 4, "A": [0, 0, 1, 1]})
    assert path == same == pickle.loads(pickle.dumps(path))
    assert hash(path) == hash(same)
    assert path != Trajectory([0, 1], {"A": [0, 1], "B": [2, 2]}, t_end=4)
    assert path != Trajectory([0, 2], {"A": [0, 1], "B": [2, 2]}, t_end=3)
    assert path != Trajectory([0, 1], {"B": [0, 1], "A": [2, 2]}, t_end=3)


def test_a_trajectory_cannot_be_changed():
    times = np.array([0.0, 1.0])
    path = Trajectory(times, {"M": [0, 1]})
    times[1] = 7
    assert path.t_end == 1
    for array in (path.times, path.counts["M"]):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    with pytest.raises(AttributeError):
        path.t_end = 3


def test_rounding_error_in_a_count_is_forgiven():
    assert rows(Trajectory([0, 1], {"M": [3.0000000001, -1e-12]}))[1] == {"M": [3, 0]}


@pytest.mark.parametrize(
    ("times", "counts", "options", "message"),
    [
        ([0, 2, 1], {"M": [0, 1, 2]}, {}, "out of order at row 2: 1 comes after 2"),
        ([0, np.nan], {"M": [0, 1]}, {}, "row 1 is missing"),
        ([0, np.inf], {"M": [0, 1]}, {}, "row 1 is infinite"),
        ([0, 1], {"M": [0, -1]}, {}, "'M' at row 1 is negative"),
        ([0, 1], {"M": [0, 1.5]}, {}, "fractional: 1.5.*Snapshots"),
        ([0, 1], {"M": [0, 1e30]}, {}, "too large"),
        ([0, 1], {"M": [0, None]}, {}, "row 1 is missing"),
        ([0, 1], {"M": np.ma.array([0, 1], mask=[0, 1])}, {}, "row 1 is missing"),
        (np.ma.array(["0", "1"], mask=[0, 1]), {"M": [0, 1]}, {}, "row 1 is missing"),
        ([0, 1], {"M": [1e-9, 2e-9]}, {}, "row 0 is fractional"),
        ([Decimal(10**9), 10**9 + Decimal("1e-9")], {"M": [0, 1]}, {}, "row 1 is lost in"),
        ([2**53 + 1, 2.0**53 + 2, 0.5], {"M": [0, 1, 2]}, {}, "lost in rounding"),
        ([0, 1], {"M": [0, "x"]}, {}, "row 1 is 'x', not a number"),
        ([0, 1], {"M": [0]}, {}, "2 times but 1 counts"),
        ([0, 1], [0, 1], {}, "counts must map"),
        ([0, 1], {0: [0, 1]}, {}, "named by text"),
        ([[0, 1]], {"M": [0]}, {}, "flat list"),
        ([], {"M": []}, {}, "at least one row"),
        ([0, 1], {"M": [0, 1]}, {"t_end": 0.5}, "t_end=0.5 comes before row 1"),
        ([0, 1], {"M": [0, 1]}, {"t_end": np.nan}, "finite number"),
        (["2020-01-01"], {"M": [0]}, {}, "time_unit="),
        ([0], {"M": [0]}, {"time_unit": "dais"}, "Did you mean 'day'"),
        ([0, 2**60, 2**60 + 1], {"M": [0, 1, 2]}, {}, "row 2 is lost in rounding"),
        ([0, 1], {"M": [0, 10**12]}, {"split_jumps": True}, "limit.*row 1"),
    ],
)
def test_bad_input_is_refused_with_its_place(times, counts, options, message):
    with pytest.raises(InputError, match=message):
        Trajectory(times, counts, **options)


@pytest.mark.parametrize("first", [2**53, 2**62, 2**63 - 1, 2**70])
def test_ticks_beyond_floats_keep_their_gaps(first):
    path = Trajectory([first, first + 1, first + 4], {"M": [0, 1, 2]}, t_end=first + 5)
    assert (path.times.tolist(), path.origin) == ([0, 1, 4, 5], first)


@pytest.mark.parametrize(
    "times",
    [
        [date(1665, 2, 28), datetime(1665, 3, 1, 12)],
        np.array(["2021-02-28", "2021-03-01T12"], dtype="M8[h]"),
        pd.to_datetime(["2021-03-28 00:00", "2021-03-29 13:00"]).tz_localize("Europe/Berlin"),
        [timedelta(0), timedelta(days=1, hours=12)],
        pd.to_timedelta([0, 36], unit="h"),
    ],
)
def test_dates_and_durations_are_measured_in_the_time_unit(times):
    assert Trajectory(times, {"M": [0, 1]}, time_unit="D").times.tolist() == [0, 1.5]


def test_split_jumps_makes_tied_events_of_equal_size():
    path = Trajectory([0, 1, 2, 3], {"A": [4, 1, 3, 3], "B": [0, 3, 2, 2]}, split_jumps=True)
    assert rows(path) == ([0, 1, 1, 1, 2, 3], {"A": [4, 3, 2, 1, 3, 3], "B": [0, 1, 2, 3, 2, 2]})


def test_events_count_up_by_kind():
    path = Trajectory.from_events([1, 2, 2], ["A", "B", "A"], initial={"B": 5}, t_end=3)
    assert rows(path) == ([0, 1, 2, 2, 3], {"A": [0, 1, 1, 2, 2], "B": [5, 5, 6, 6, 6]})


def test_a_named_species_without_events_is_still_watched():
    path = Trajectory.from_events([1], [0], species={0: "D", 1: "A"})
    assert rows(path)[1] == {"D": [0, 1], "A": [0, 0]}
    assert rows(Trajectory.from_events([], "R", t_end=2)) == ([0, 2], {"R": [0, 0]})


def test_dated_events_count_from_t_start():
    path = Trajectory.from_events(
        ["1967-04-05", "1967-04-18"], "R", t_start="1967-04-01", t_end="1967-05-01", time_unit="day"
    )
    assert (path.times.tolist(), path.origin) == ([0, 4, 17, 30], datetime(1967, 4, 1))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1, 2], [0, 1]), {}, "row 0 is 0, which stands for no species"),
        (([1, 2], ["A", "B"]), {"species": ["A"]}, "row 1 is 'B'"),
        (([1, 2], ["A"]), {}, "2 times but 1 kinds"),
        (([2, 1],), {}, "out of order at row 1"),
        (([-1, 1],), {}, "before the start"),
        ((1900 + np.arange(20),), {}, "far from time 0"),
        (([1], "R"), {"initial": {"r": 1}}, "Did you mean 'R'"),
        ((["2020-01-01"],), {"time_unit": "d", "t_start": 0}, "t_start must be one"),
    ],
)
def test_doubtful_events_are_refused(arguments, options, message):
    with pytest.raises(InputError, match=message):
        Trajectory.from_events(*arguments, **options)


def test_dwell_times_merge_runs_of_one_level():
    path = Trajectory.from_dwell_times([1, 2, 3, 4, 5], [False, True, True, False, False])
    assert rows(path) == ([0, 1, 6, 15], {"Open": [0, 1, 0, 0]})
    with pytest.raises(InputError, match="row 1 is negative"):
        Trajectory.from_dwell_times([1, -2], [0, 1])


@pytest.mark.parametrize(
    ("dtype", "unit", "end"),
    [("m8[ps]", "ns", 0.003), ("m8[25fs]", "ns", 75e-6), ("m8[Y]", "year", 3), ("M8[M]", "d", 90)],
)
def test_numpy_times_are_exact_in_any_unit(dtype, unit, end):
    times = np.array([0, 3]).astype(dtype)
    assert Trajectory(times, {"M": [0, 1]}, time_unit=unit).times.tolist() == [0, end]


@pytest.mark.filterwarnings("error")
def test_narrow_floats_warn_only_where_they_show_rounding():
    fine = np.array([0.1, 0.7, 0.7, 5], np.float32)
    assert Trajectory(fine, {"M": fine // 1}).times.tolist() == fine.tolist()
    with pytest.warns(UserWarning, match="float32, .* tie at row 1"):
        Trajectory(np.float32([1e5, 1e5 + 0.002, 1e5 + 0.01]), {"M": [0, 1, 2]})
    with pytest.warns(UserWarning, match="'M' at row 1 may have been rounded"):
        Trajectory([0, 1], {"M": np.float32([0, 2**24 + 3])})


@pytest.mark.parametrize(("lengths", "start"), [([1e9, 1e-9, 1e9], 0), ([1e-6] * 3, 1.7e9)])
def test_dwell_times_are_not_lost_in_their_sum(lengths, start):
    with pytest.raises(InputError, match="lost in rounding"):
        Trajectory.from_dwell_times(lengths, [0, 1, 0], t_start=start)


def test_events_of_too_many_kinds_for_a_table_are_refused():
    kinds = [f"k{n}" for n in range(2000)] * 30
    with pytest.raises(InputError, match="60,000 rows and 2,000 species"):
        Trajectory.from_events(np.arange(len(kinds)), kinds)
