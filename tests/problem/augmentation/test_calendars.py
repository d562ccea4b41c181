"""Schedules whose times are dates."""

import pickle
from datetime import date, datetime

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_srn as srn
from tests.support.helpers import ARRIVALS, logp

FRAME = pd.DataFrame({"date": pd.date_range("2020-03-22", periods=3), "M": [4, 6, 1]})
OPTIONS = {"increments": "M", "t_start": "2020-03-21", "time_unit": "day"}
CASES = srn.Snapshots.from_frame(FRAME, **OPTIONS)
TEXTS = ["2020-03-01", "2020-03-23"]
LOCKDOWN = srn.Schedule(TEXTS, [5.0, 1.0])


def poisson(*means):
    return stats.poisson.logpmf([4, 6, 1], means).sum()


@pytest.mark.parametrize(
    "times",
    [
        TEXTS,
        np.array(TEXTS),
        pd.to_datetime(TEXTS),
        pd.Series(pd.to_datetime(TEXTS)),
        np.array(TEXTS, "M8[D]"),
        np.array(TEXTS, "M8[ns]"),
        [date(2020, 3, 1), datetime(2020, 3, 23)],
        [-np.inf, "2020-03-23 00:00"],
        [0, "2020-03-23"],
    ],
)
def test_dates_of_every_type_count_from_the_records_origin(times):
    rates = {"k": srn.Schedule(times, [5.0, 1.0])}
    assert srn.loglik(ARRIVALS, CASES, rates) == pytest.approx(poisson(5, 5, 1))


def test_a_model_takes_a_linear_schedule_of_variables_on_dates():
    with pm.Model() as model:
        k = srn.Schedule(
            ["2020-03-21", "2020-03-23"], [pm.Gamma("k", 2, 1), 1.0], interpolation="linear"
        )
        srn.ReactionProcess(
            "y", ARRIVALS, rates={"k": k}, observed=pickle.loads(pickle.dumps(CASES))
        )
    assert logp(model, k=5.0) == pytest.approx(poisson(4, 2, 1), abs=1e-6)


def test_each_cell_counts_a_date_from_its_own_origin_and_may_have_its_own_date():
    later = FRAME.assign(date=FRAME["date"] + pd.Timedelta(days=1))
    cells = {
        "a": CASES,
        "b": srn.Snapshots.from_frame(later, **OPTIONS | {"t_start": "2020-03-22"}),
    }
    found = srn.loglik(ARRIVALS, cells, {"k": LOCKDOWN})
    assert found == pytest.approx([poisson(5, 5, 1), poisson(5, 1, 1)])
    for own in ({"b": np.inf, "a": "2020-03-22 12:00"}, [datetime(2020, 3, 22, 12), np.inf]):
        found = srn.loglik(ARRIVALS, cells, {"k": srn.Schedule([-np.inf, own], [5.0, 1.0])})
        assert found == pytest.approx([poisson(5, 3, 1), poisson(5, 5, 5)])


def test_trajectories_watched_cells_and_panels_have_calendars_too():
    span = {"t_start": "2020-03-22", "t_end": "2020-03-24", "time_unit": "h"}
    path = srn.Trajectory.from_events(["2020-03-22 06:00"], "M", **span)
    expected = np.log(5) - 24 * (5 + 1)
    assert srn.loglik(ARRIVALS, path, {"k": LOCKDOWN}) == pytest.approx(expected)
    both = srn.Snapshots([3], {"P": [0]}, watched=path)
    network = srn.Network("-> M @ k \n P -> @ 1")
    assert srn.loglik(network, both, {"k": LOCKDOWN}) == pytest.approx(expected)
    visits = srn.Snapshots.from_states(["2020-03-22", "2020-03-25"], ["A", "A"], time_unit="day")
    assert srn.loglik(srn.Network("A -> B @ k"), visits, {"k": LOCKDOWN}) == pytest.approx(-7)


def test_dates_in_a_time_zone_are_elapsed_time_across_daylight_saving():
    days = pd.date_range("2020-03-28", periods=3, tz="Europe/London")
    path = srn.Trajectory(days[:1], {"M": [0]}, t_end=days[2], time_unit="h")
    rates = {"k": srn.Schedule(days[:2].tz_convert("Asia/Tokyo"), [0.0, 1.0])}
    assert srn.loglik(ARRIVALS, path, rates) == pytest.approx(-23)
    with pytest.raises(srn.InputError, match="time zone only if they have one"):
        srn.loglik(ARRIVALS, path, {"k": LOCKDOWN})


PLAIN = srn.Snapshots([1], {"M": [4]}, increments="M")
RATES = {"k": LOCKDOWN}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: srn.loglik(ARRIVALS, PLAIN, RATES), "no records with dates"),
        (lambda: srn.loglik(ARRIVALS, [CASES, PLAIN], RATES), "cell 1 has none"),
        (lambda: srn.simulate(ARRIVALS, 1, rates=RATES), "no records with dates"),
        (lambda: srn.simulate_counts(ARRIVALS, [1], rates=RATES), "no records with dates"),
        (lambda: srn.ReactionProcess.dist(ARRIVALS, rates=RATES, observe="M", t_end=1), "dates"),
        (lambda: srn.Network("-> M @ k", rates=RATES), "only beside records"),
        (lambda: srn.Schedule(["01/03/2020"], [1]), "Write a date as"),
        (lambda: srn.Schedule(TEXTS[::-1], [1, 2]), "must increase"),
        (lambda: srn.Schedule([0, pd.NaT], [1, 2]), "write np.inf"),
        (lambda: srn.Schedule([TEXTS[0], "2020-04-01T00:00Z"], [1, 2]), "time zone"),
    ],
)
def test_dates_that_mean_no_time_are_refused(call, message):
    with pytest.raises(srn.InputError, match=message):
        call()
