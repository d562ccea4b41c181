"""What any version wrote must open whole. Add cases for new layouts, and change none of these."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import pymc_srn as srn

PATH = srn.Trajectory([0, 0.5, 1.25], counts={"P": [3, 4, 4], "M": [0, 0, 1]}, t_end=2)


def test_pickled_networks_and_records():
    network, path, snapshots = pickle.loads(Path(__file__).with_name("0.1.pickle").read_bytes())
    assert network == srn.Network(
        "make: -> M @ k \n M -> M + P ; v * M / (1 + P^2)",
        initial=[(0.25, {"P": 3}), (0.75, {"M": 1})],
        rates={"k": srn.Schedule([0, 1], [2.0, 0.5]), "v": 4},
    )
    assert path == PATH
    assert snapshots == srn.Snapshots([1, 2], counts={"G": [None, 7]}, watched=PATH)


def test_a_file_of_trajectories():
    text = "cell,time,P,M\na,0.0,3,0\na,0.5,4,0\na,1.25,4,1\na,2.0,4,1\nb,1.0,0,2\nb,3.0,0,2\n"
    quiet = srn.Trajectory([1], counts={"P": [0], "M": [2]}, t_end=3)
    assert srn.read_trajectories(io.StringIO(text)) == {"a": PATH, "b": quiet}


def test_apostrophes_and_signs_in_a_plain_file_are_part_of_the_names():
    text = "cell,time,'P' (count)\n'=a',0.0,3\n'=a',1.0,3\n-b%41,0.0,3\n-b%41,1.0,3\n"
    quiet = srn.Trajectory([0, 1], counts={"'P'": [3, 3]})
    assert srn.read_trajectories(io.StringIO(text)) == {"'=a'": quiet, "-b%41": quiet}


def test_a_file_with_quoted_names():
    text = "cell (quoted),time,'+P' (quoted)\n'=a%0D',0.0,3\n'7',0.0,3\n7,0.0,3\nb,0.0,3\n"
    quiet = srn.Trajectory([0, 1], counts={"+P": [3, 3]})
    cells = srn.read_trajectories(io.StringIO(text), t_end=1)
    assert cells == dict.fromkeys(["=a\r", "7", 7, "b"], quiet)


def draws(rows, columns):
    coords = {"y_cell": [0], "y_column": columns}
    return xr.DataArray([[[rows]]], coords, ("chain", "draw", "y_cell", "y_row", "y_column"))


def test_draws_of_a_trajectory_with_padding():
    rows = [[0, 0, 3], [0.5, 0, 4], [1.25, 1, 4], [2, 1, 4], [2, 1, 4], [2, 1, 4]]
    assert srn.unpack(draws(rows, ["time", "M", "P"])) == [PATH]


def test_draws_of_snapshots_with_a_missing_reading():
    rows = [[0, -np.inf, -np.inf], [1, 5, -np.inf], [2, 6, 0.75]]
    [cell] = srn.unpack(draws(rows, ["time", "G (exact reading)", "M (noisy reading)"]))
    np.testing.assert_equal(dict(cell.counts), {"G": [5, 6], "M": [np.nan, 0.75]})
    assert (cell.t_start, cell.times.tolist(), list(cell.noise)) == (0, [1, 2], ["M"])


REPORTS = srn.Snapshots(
    [1, 2], {"make": [4, None]}, increments="make", covariates={"tested": [20, 45]}
)
VISITS = [0, 1, 2.5], ["Well", ["Well", "Ill"], "Dead"]


def test_pickles_with_time_events_increments_and_states():
    stored = pickle.loads(Path(__file__).with_name("studies.pickle").read_bytes())
    network, by_cell, reports, patient = stored
    assert network == srn.Network(
        "make: -> M @ k * (1 + cos(t)) \n T := 2 * M \n at 1, 2: M += 3 \n at 4: M = 0",
        rates={"k": srn.Schedule([0, 1], [2.0, 0.5], interpolation="linear")},
        time="t",
    )
    assert srn.simulate_counts(network, [4], rng=0)["T"].item() == 0
    assert by_cell == srn.Schedule([0, [1, 2]], [1.0, 3.0])
    assert reports == REPORTS
    errors = {"Well": {"Ill": 0.1}}
    assert patient == srn.Snapshots.from_states(*VISITS, exact="Dead", misclassification=errors)


def test_files_of_increments_and_of_states():
    text = "time,make (increments),tested (covariate)\n1.0,4.0,20.0\n2.0,,45.0\n"
    assert srn.read_snapshots(io.StringIO(text)) == REPORTS
    text = "time,state\n0.0,Well\n1.0,Ill|Well\n2.5,Dead\n"
    assert srn.Snapshots.from_states(io.StringIO(text)) == srn.Snapshots.from_states(*VISITS)


def test_draws_of_increments_with_covariates():
    rows = [[0, -np.inf, -np.inf], [1, 4, 20], [2, -np.inf, 45]]
    [cell] = srn.unpack(draws(rows, ["time", "make (exact increment)", "tested (covariate)"]))
    assert cell == REPORTS
    [cell] = srn.unpack(draws(rows, ["time", "make (noisy increment)", "tested (covariate)"]))
    assert (list(cell.noise), list(cell.increments)) == (["make"], ["make"])


def test_periods_of_increments_as_a_pickle_a_table_and_draws():
    counts, periods = {"c": [4, 1], "d": [None, 3]}, {"c": None, "d": 2}
    record = srn.Snapshots([1, 2], counts, increments=periods)
    text = "time,c (increments),d (increments),c (period),d (period)\n"
    text += "1.0,4.0,,,2.0\n2.0,1.0,3.0,,2.0\n"
    assert srn.read_snapshots(io.StringIO(text)) == record
    none = -np.inf
    rows = [[0, none, none, none, none], [1, 4, none, none, 2], [2, 1, 3, none, 2]]
    columns = ["time", "c (exact increment)", "d (exact increment)", "c (period)", "d (period)"]
    assert srn.unpack(draws(rows, columns)) == [record]

    dated, schedule = pickle.loads(Path(__file__).with_name("dates.pickle").read_bytes())
    assert (dated, str(dated.origin)) == (record, "2020-03-21 00:00:00")
    network = srn.Network("c: -> C @ k \n d: -> D @ 1")
    numbers = srn.Schedule([0, 1], [2.0, 0.5])
    assert srn.loglik(network, dated, {"k": schedule}) == srn.loglik(
        network, record, {"k": numbers}
    )


def test_draws_of_states_with_an_exact_entry():
    rows = [[0, 0, 3033458708], [1, 0, 3380139481], [2.5, 1, -np.inf], [2.5, 1, 1293411866]]
    columns = ["time", "Dead (entries)", "state (one of Well, Ill, Dead, Ill|Well)"]
    [cell] = srn.unpack(draws(rows, columns))
    assert cell == srn.Snapshots.from_states(*VISITS, exact="Dead")


def test_a_pickled_network_with_white_noise():
    assert pickle.loads(Path(__file__).with_name("white_noise.pickle").read_bytes()) == srn.Network(
        "infect: S -> I @ beta\nrecover: I -> @ 1",
        initial={"S": 9},
        rates={"beta": 2, "sigma": 0.1},
        white_noise={"infect": "sigma", "recover": 0.25},
    )


def test_a_pickled_network_from_sbml_keeps_its_strict_event_and_its_warnings():
    network = pickle.loads(Path(__file__).with_name("imported.pickle").read_bytes())
    rates = {"k": 6, "q": 3, "on": 1}
    assert network == srn.Network(
        "r: A -> @ k * q\nafter on: A += 2", initial={"A": 4}, rates=rates
    )
    with pytest.warns(UserWarning, match="'q' does not reach the initial assignment to 'k'"):
        network.replace(rates={"q": 1})
    with pytest.warns(UserWarning, match="'on' does not reach the conditions"):
        network.replace(rates={"on": 6})


def test_a_record_with_a_dead_time_as_a_pickle_and_as_draws():
    given = {"dead_time": 0.1, "t_crit": 2.5, "chs": False, "unusable": [0, 0, 0, 1, 0, 0]}
    record = srn.Trajectory.from_dwell_times([1, 0.05, 2, 3, 1, 2], [1, 0] * 3, **given)
    assert pickle.loads(Path(__file__).with_name("dead_time.pickle").read_bytes()) == record
    none = [-np.inf] * 3
    rows = [[0, 1, 0, 2.5, 0.1, -np.inf], [3.05, 0, *none, -np.inf], [6.05, 1, *none, 1]]
    rows += [[7.05, 0, *none, -np.inf], [9.05, 0, *none, -np.inf]]
    names = "CHS vectors", "critical time", "dead time", "unusable interval"
    assert srn.unpack(draws(rows, ["time", "Open", *(f"{n} (covariate)" for n in names)])) == [
        record
    ]


def test_a_population_as_a_pickle_and_as_draws():
    cells = srn.Population([2, 1, 2], {"M": [5, None, 7]}, covariates={"depth": [1, 2, 3]})
    patient = srn.Snapshots.from_states([0, 1, 2.5], ["Well", "Ill", "Dead"], exact=True)
    stored = pickle.loads(Path(__file__).with_name("populations.pickle").read_bytes())
    assert stored == (cells, patient)
    none = -np.inf
    rows = [[0, none, none, none], [1, none, 1, 2], [2, 5, 1, 1], [2, 7, 1, 3]]
    columns = ["time", "M (exact reading)", "(individual) (covariate)", "depth (covariate)"]
    assert srn.unpack(draws(rows, columns)) == [cells]


def test_indices_stages_bursts_and_transfers_as_a_pickle_a_table_and_draws():
    network = srn.Network(
        "onset[a]: E[a] -> geometric(b) I[a] @ k[a] \n at times: I[a] -> I[a + 1] @ 0.5",
        indices={"a": ["young", "old"]},
        stages={"onset": 2},
        initial={"E": [2, 1]},
        rates={"b": 1.5, "k": [1, 2], "times": [1, 2]},
    )
    record = srn.Snapshots([1, 2], {"I": {"young": [1, 0], "old": [2, None]}})
    stored = pickle.loads(Path(__file__).with_name("structures.pickle").read_bytes())
    assert stored == (network, record)
    text = "time,I[young] (count),I[old] (count)\n1.0,1.0,2.0\n2.0,0.0,\n"
    assert srn.read_snapshots(io.StringIO(text)) == record
    rows = [[0, -np.inf, -np.inf], [1, 2, 1], [2, -np.inf, 0]]
    columns = ["time", "I[old] (exact reading)", "I[young] (exact reading)"]
    assert srn.unpack(draws(rows, columns)) == [record]


def test_exposures_as_a_table_and_as_draws():
    text = "time,light,exposure (period)\n1.0,20.5,1.0\n2.0,71.0,0.5\n"
    rows = [[0, -np.inf, -np.inf], [1, 20.5, 1], [2, 71, 0.5]]
    [drawn] = srn.unpack(draws(rows, ["time", "light (noisy reading)", "exposure (period)"]))
    for film in (srn.read_snapshots(io.StringIO(text), noise=drawn.noise), drawn):
        assert (film.counts["light"].tolist(), film.exposure.tolist()) == ([20.5, 71], [1, 0.5])
