"""Increments that cover a period of their own, as weekly deaths beside daily cases do."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_srn as srn
from pymc_srn import InputError, Snapshots, read_snapshots
from pymc_srn.observations.records import Records, as_records
from tests.observations.test_reading import read
from tests.support.helpers import PYTHON, draw

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NETWORK = srn.Network("case: -> I @ 2 \n death: -> D @ 1")
DAYS, CASES = np.arange(1, 15), [2, 1, 3, 2, 0, 4, 2, 1, 1, 5, 2, 0, 3, 2]
DEATHS = [*[None] * 6, 8, *[None] * 6, 5]
PERIODS = {"case": 1, "death": 7}
WEEKLY = Snapshots(DAYS, {"case": CASES, "death": DEATHS}, increments=PERIODS)
RIGHT = stats.poisson.logpmf(CASES, 2).sum() + stats.poisson.logpmf([8, 5], 7).sum()


def test_weekly_deaths_beside_daily_cases_are_a_week_of_deaths():
    assert srn.loglik(NETWORK, WEEKLY) == pytest.approx(RIGHT)
    assert "death (increments over 7)" in repr(WEEKLY)
    assert (WEEKLY.increments, dict(WEEKLY.covariates)) == (("case", "death"), {})


def test_a_far_outlier_in_a_long_period_is_reached_where_the_columns_interact():
    network = srn.Network("case: -> I @ 2 \n death: I -> @ 50")
    record = Snapshots(
        [1, 2], {"case": [30, 25], "death": [None, 55]}, increments={"case": 1, "death": 2}
    )
    # None is left at the end: each of the last day's cases has had a uniform time in which to die.
    expected = stats.poisson.logpmf([30, 25], 2).sum() + 25 * np.log(1 - 1 / 50)
    assert srn.loglik(network, record, method="ffsp") == pytest.approx(expected, abs=1e-6)


def test_a_period_may_begin_between_rows_and_leave_time_uncovered():
    record = Snapshots(
        [3, 4, 9],
        {"case": [1, 2, 7], "death": [0, None, 4]},
        increments={"case": [0.5, 1, 4], "death": 2.5},
    )
    expected = stats.poisson.logpmf([1, 2, 7, 0, 4], [1, 2, 8, 2.5, 2.5]).sum()
    assert srn.loglik(NETWORK, record) == pytest.approx(expected)


def test_periods_that_rounding_makes_overlap_are_taken_to_meet():
    times = 0.1 * np.arange(1, 15)
    record = Snapshots(times, WEEKLY.counts, increments={"case": 0.1, "death": 0.7})
    fast = srn.Network("case: -> I @ 20 \n death: -> D @ 10")
    assert srn.loglik(fast, record) == pytest.approx(RIGHT)


@pytest.mark.parametrize(("time", "period", "dosed"), [(0.3, 0.1, 0), (0.3, 0.2, 5), (0.2, 0.1, 5)])
def test_a_dose_counts_in_the_period_that_it_ends_and_not_in_the_one_it_begins(time, period, dosed):
    network = srn.Network("-> A @ 1e-9 \n at 0.2: A += 5")
    record = Snapshots([time], {"A": [dosed]}, increments={"A": period})
    assert srn.loglik(network, record) == pytest.approx(0, abs=1e-6)
    assert (
        srn.unpack(draw(srn.ReactionProcess.dist(network, observe=record)), observe=record)
        == record
    )


def test_each_cell_of_a_population_has_its_own_period_and_start():
    given = {"increments": {"death": [1, None, 4]}, "t_start": [0, 3, 1]}
    cells = Snapshots.population(5.0, {"death": [0, 3, 6]}, **given)
    assert srn.loglik(NETWORK, cells) == pytest.approx(stats.poisson.logpmf([0, 3, 6], [1, 2, 4]))


def test_cells_with_and_without_periods_share_a_process_whatever_the_case_of_their_names():
    weekly = Snapshots(DAYS, {"case": CASES, "Death": DEATHS}, increments={"case": 1, "Death": 7})
    daily = Snapshots([1], {"case": [3], "Death": [2]}, increments=["case", "Death"])
    expected = [RIGHT, stats.poisson.logpmf([3, 2], [2, 1]).sum()]
    assert srn.loglik(NETWORK, [weekly, daily]) == pytest.approx(expected)


def test_draws_cover_each_period_and_keep_the_rows():
    given = {"increments": {"case": 0.5, "death": 7}}
    cells = [Snapshots(DAYS, WEEKLY.counts, **given)] * 500
    drawn = srn.unpack(draw(srn.ReactionProcess.dist(NETWORK, observe=cells)), observe=cells)
    assert all(cell.times.tolist() == DAYS.tolist() for cell in drawn.values())
    for name, mean in (("case", 1), ("death", 7)):
        counts = np.array([cell.counts[name] for cell in drawn.values()])
        assert (np.isnan(counts) == np.isnan(WEEKLY.counts[name])).all()
        error = np.sqrt(mean / np.isfinite(counts).sum())
        assert np.nanmean(counts) == pytest.approx(mean, abs=4 * error)


def test_periods_survive_pickles_tables_and_netcdf(tmp_path):
    assert pickle.loads(pickle.dumps(WEEKLY)) == WEEKLY
    assert Snapshots.from_frame(WEEKLY.to_frame()) == WEEKLY
    assert read(WEEKLY.to_frame().to_csv(), read_snapshots) == WEEKLY
    assert Snapshots(DAYS, WEEKLY.counts, increments={"case": 1, "death": 6}) != WEEKLY
    with pm.Model():
        srn.ReactionProcess("y", NETWORK, observed=WEEKLY)
        idata = pm.sample_prior_predictive(1, compile_kwargs={"mode": PYTHON})
    idata.observed_data["y"].to_netcdf(tmp_path / "data.nc")
    assert srn.unpack(xr.load_dataarray(tmp_path / "data.nc")) == WEEKLY


def test_written_periods_are_in_the_unit_of_the_times():
    text = "time (h),d (increments),d (period)\n24,1,12\n72,3,48"
    expected = Snapshots([1, 3], {"d": [1, 3]}, increments={"d": [0.5, 2]})
    assert read(text, read_snapshots, time_unit="day") == expected


def test_a_long_tables_increment_runs_from_its_own_row_before():
    frame = pd.DataFrame({"time": DAYS, "case": CASES, "death": DEATHS})
    long = frame.melt("time").dropna()
    assert Snapshots.from_frame(frame, increments=PERIODS) == WEEKLY
    assert Snapshots.from_frame(long, increments=PERIODS) == WEEKLY
    assert Snapshots.from_frame(long, increments=["case", "death"]) == WEEKLY

    text = (
        "cell,time,species,count\na,2,death,1\na,3,case,4\na,5,death,NA\na,6,case,5\na,9,death,3\n"
    )
    given = {"increments": ["case", "death"], "t_start": {"a": 0, "b": 1}}
    cells = read(text + "b,2,case,1\nb,4,death,2", read_snapshots, **given)
    terms = stats.poisson.logpmf([1, 4, 5, 3, 1, 2], [2, 6, 6, 4, 2, 3])
    assert srn.loglik(NETWORK, cells) == pytest.approx([terms[:4].sum(), terms[4:].sum()])


@pytest.mark.parametrize(
    "deaths",
    [DEATHS, DEATHS[:7], [None, 1] * 3, [3, *DEATHS], [1, 1, 1, 1, 1, None, None] * 3 + [4]],
    ids=["weekly", "one week", "every other", "from the first row", "weekdays"],
)
def test_a_column_that_looks_reported_less_often_is_warned_of(deaths):
    times = np.arange(len(deaths)) + 1
    with pytest.warns(UserWarning, match=r"'death' is missing in a pattern.*increments=\{'death'"):
        Snapshots(times, {"death": deaths}, increments="death")
    with pytest.warns(UserWarning, match="missing in a pattern"):
        Snapshots.from_frame(pd.DataFrame({"time": times, "d": deaths}), increments="d")
    Snapshots(times, {"death": deaths}, increments={"death": 1})


def test_readings_that_were_lost_now_and_then_are_not_warned_of():
    rng = np.random.default_rng(0)
    for _ in range(100):
        Snapshots(
            np.arange(60) + 1, {"d": np.where(rng.random(60) < 0.25, np.nan, 1)}, increments="d"
        )
    late = Snapshots(DAYS, {"d": [None] * 8 + [1] * 6}, increments="d")
    assert late == Snapshots(DAYS, late.counts, increments={"d": 1})


@pytest.mark.parametrize(
    ("increments", "message"),
    [
        ({"case": 2}, "row 0 covers the time from -1 to 1, but the record starts at 0"),
        ({"death": [8] * 7 + [7] * 7}, "row 6 .* earlier t_start"),
        ({"death": [7] * 7 + [8] * 7}, "row 13 .* may not overlap"),
        ({"death": 0}, "above 0"),
        ({"death": np.nan}, "finite number"),
        ({"death": True}, "as a number"),
        ({"death": "7 days"}, "as a number"),
        ({"death": np.timedelta64(7, "D")}, "unit of your rates"),
        ({"death": [7, 7]}, "2 periods, for 14 times"),
        ({"deaths": 7}, "Did you mean 'death'"),
    ],
)
def test_periods_that_cannot_be_are_refused(increments, message):
    with pytest.raises(InputError, match=message):
        Snapshots(DAYS, WEEKLY.counts, increments=increments)


def test_an_array_whose_periods_overlap_is_refused():
    records = as_records(WEEKLY)
    array = records.to_array()
    array[0, -1, -1] = 9
    with pytest.raises(InputError, match=r"row 14 of cell 0 .* may not overlap"):
        Records.from_array(array, *records.columns)
