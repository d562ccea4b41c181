"""Times keep their value, and those that cannot be are refused."""

import io
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pymc_srn import InputError, Trajectory
from tests.observations.test_reading import read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BERLIN = ZoneInfo("Europe/Berlin")


def seconds_in_a_workbook(days, number_format):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["time", "M"])
    for count, day in enumerate(days):
        book.active.append([day, count])
        book.active.cell(count + 2, 1).number_format = number_format
    book.save(file)
    return read(file.getvalue(), time_unit="s").times


@pytest.mark.parametrize(
    ("first_day", "number_format"),
    [(0, "mm:ss.000"), (0, "[h]:mm:ss"), (3, "[h]:mm:ss"), (45000.5, "yyyy-mm-dd hh:mm:ss.000")],
)
def test_a_workbook_keeps_times_below_the_millisecond(first_day, number_format):
    seconds = np.array([0, 0.0002, 0.0004, 0.0013, 61.99999])
    found = seconds_in_a_workbook(first_day + seconds / 86400, number_format)
    assert found - found[0] == pytest.approx(seconds, abs=1e-9)


def test_the_rounding_error_of_a_workbooks_dates_is_not_read_as_time():
    dates = 45000 + np.arange(20) / 86400
    assert seconds_in_a_workbook(dates, "yyyy-mm-dd hh:mm:ss").tolist() == list(range(20))
    assert seconds_in_a_workbook(dates - 45000, "[h]:mm:ss").tolist() == list(range(20))


def test_time_deltas_keep_their_value_in_any_unit():
    events = np.array([1200, 1700, 2600], "m8[ps]")
    assert Trajectory.from_events(events, time_unit="ns").times.tolist() == [0, 1.2, 1.7, 2.6]
    spans = [timedelta(hours=-1), timedelta(seconds=90), timedelta(2, 4000, 5)]
    found = Trajectory(spans, {"M": [0, 1, 2]}, time_unit="s").times
    assert found.tolist() == [-3600, 90, 176800.000005]


@pytest.mark.parametrize("unit", ["M8[ns]", "m8[ns]"])
def test_times_that_floats_would_make_equal_are_refused(unit):
    times = np.array([0, 10**18, 10**18 + 1], unit)
    with pytest.raises(InputError, match="gap at row 2 is lost in rounding"):
        Trajectory(times, {"M": [0, 1, 2]}, time_unit="s")


@pytest.mark.parametrize(
    "time",
    [
        *(f"2024-01-02 {clock}" for clock in ("25:00", "24:00:01", "10:00:75", "13:00 AM")),
        *(f"2024-01-02 10:00{zone}" for zone in ("+25:00", "+01:75")),
        *("10:00:75", "15:00:00 PM"),
    ],
)
def test_a_time_that_no_clock_shows_is_refused(time):
    with pytest.raises(InputError, match=r"line 2 .* no clock shows"):
        read(f"time,M\n{time},0", time_unit="h")


def test_the_end_of_a_day_and_a_duration_of_many_hours_are_times():
    assert read("time,M\n2024-01-02 23:00,0\n2024-01-02 24:00,1", time_unit="h").t_end == 1
    assert read("time,M\n0:00:00,0\n30:00:00,1", time_unit="h").t_end == 30


@pytest.mark.parametrize("form", ["%H:%M %p", "%I:%M PM"])
def test_a_format_that_would_lose_the_afternoon_is_refused(form):
    with pytest.raises(InputError, match="would misread the hours"):
        read("time,M\n1:30 PM,0", time_unit="h", date_format=form)


def test_daylight_saving_is_followed_and_its_doubtful_times_are_named():
    def hours(*times):
        return Trajectory(times, {"M": range(len(times))}, time_unit="h").t_end

    spring, autumn = (datetime(2024, *day, tzinfo=BERLIN) for day in ((3, 31), (10, 27)))
    assert hours(spring, spring.replace(hour=4)) == 3
    with pytest.raises(InputError, match="02:30:00 does not exist in the zone Europe/Berlin"):
        hours(spring, spring.replace(hour=2, minute=30))
    assert hours(autumn, autumn.replace(hour=2, fold=1)) == 3
    with pytest.warns(UserWarning, match="comes twice"):
        assert hours(autumn, autumn.replace(hour=2)) == 2
    with pytest.raises(InputError, match="end of daylight saving"):
        hours("2024-10-27 02:50", "2024-10-27 02:10")


def test_the_format_of_dates_serves_the_end_though_the_times_are_parsed_already():
    frame = pd.DataFrame({"time": pd.to_datetime(["2024-02-01"]), "M": [0]})
    options = {"t_end": "03/02/2024", "date_format": "%d/%m/%Y", "time_unit": "day"}
    assert Trajectory.from_frame(frame, **options).t_end == 2


def test_a_unit_that_cannot_apply_to_clock_ticks_is_warned_of():
    with pytest.warns(UserWarning, match="time_unit='s' has no effect"):
        Trajectory([2**60, 2**60 + 5], {"M": [0, 1]}, time_unit="s")
