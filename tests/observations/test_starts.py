"""Starts and ends that differ by cell."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_srn as srn
from pymc_srn import InputError, Snapshots, read_snapshots, read_trajectories
from tests.observations.test_reading import read
from tests.support.helpers import ARRIVALS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TALL = "cell,time,M\nb,4,3\na,4,1\nb,6,5"
STARTS = {"a": 3, "b": 1}


def test_cells_of_a_population_have_had_their_own_time_to_fill():
    cells = Snapshots.population([4, 4, 6], {"M": [3, 0, 5]}, t_start=[0, 3, -1])
    expected = stats.poisson.logpmf([3, 0, 5], [4, 1, 7])
    assert srn.loglik(ARRIVALS, cells, {"k": 1}) == pytest.approx(expected)


@pytest.mark.parametrize(
    "t_start", [STARTS, pd.Series(STARTS), xr.DataArray([3, 1], {"cell": ["a", "b"]}), [1, 3]]
)
@pytest.mark.parametrize("text", [TALL, "cell,t=4,t=6\nb,3,5\na,1,"], ids=["tall", "wide"])
def test_a_tables_cells_take_their_starts_by_label_or_in_order(text, t_start):
    assert read(text, read_snapshots, species="M", t_start=t_start) == {
        "b": Snapshots([4, 6], {"M": [3, 5]}, t_start=1),
        "a": Snapshots([4], {"M": [1]}, t_start=3),
    }


@pytest.mark.parametrize("t_start", [STARTS, [1, 3, 1]])
def test_a_population_in_a_table_takes_a_start_for_each_label_or_row(t_start):
    cells = read(TALL, read_snapshots, population=True, t_start=t_start)
    assert [cell.t_start for cell in cells] == [1, 3, 1]


def test_dates_are_counted_from_the_earliest_start():
    text = "cell,date,M\nb,2020-01-10,3\na,2020-01-08,1"
    starts = {"a": "2020-01-02", "b": np.datetime64("2020-01-05")}
    cells = read(text, read_snapshots, t_start=starts, time_unit="day")
    assert [(cell.t_start, cell.t_end) for cell in cells.values()] == [(3, 8), (0, 6)]
    assert {cell.origin for cell in cells.values()} == {datetime(2020, 1, 2)}


def test_individuals_start_from_the_network_at_their_own_times():
    people = Snapshots.from_states([4, 4, 6], ["A", "B", "A"], cell=["b", "a", "b"], t_start=STARTS)
    found = srn.loglik(srn.Network("A -> B @ 0.5", initial={"A": 1}), people)
    assert found == pytest.approx([-2.5, np.log(1 - np.exp(-0.5))])


def test_ends_are_matched_as_starts_are():
    paths = read(TALL, read_trajectories, t_end=pd.Series({"a": 7, "b": 9}))
    assert {label: path.t_end for label, path in paths.items()} == {"a": 7, "b": 9}


@pytest.mark.parametrize(
    ("t_start", "message"),
    [
        ({"a": 1}, "'b' is not both in t_start"),
        (STARTS | {"c": 1}, "'c' is not both in t_start"),
        ([1, 2, 3], "3 times, for 2 cells"),
        ({"a": 5, "b": 1}, "line 3 .* before the start, at 5"),
        ({"a": None, "b": 1}, r"t_start\['a'\] is missing"),
        ({"a": np.nan, "b": 1}, r"t_start\['a'\] must be a finite number"),
        ("2020-01-01", "times are plain numbers"),
    ],
)
def test_starts_that_do_not_fit_the_cells_are_refused(t_start, message):
    with pytest.raises(InputError, match=message):
        read(TALL, read_snapshots, t_start=t_start)


def test_one_record_has_one_start_and_a_series_of_starts_must_line_up():
    with pytest.raises(InputError, match=r"use Snapshots\.population"):
        Snapshots([1, 2], {"M": [1, 2]}, t_start=[0, 1])
    with pytest.raises(InputError, match="labels of 'M' and of 't_start' differ"):
        Snapshots.population(5, {"M": pd.Series([1, 2], [7, 8])}, t_start=pd.Series([0, 1], [8, 7]))
