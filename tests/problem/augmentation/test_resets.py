"""Doses, resets and times that differ by cell."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_srn as srn
from tests.support.helpers import draw, fitted, logp, posterior

DOSED = srn.Network("A -> @ k\nat 0: A += 3\nat 1: A += 2\nat 2: A = 7", rates={"k": 0.5})
SOLVERS = [({}, 1e-7), ({"method": "pf", "particles": 4000, "rng": 0}, 0.15)]


@pytest.mark.parametrize(("solver", "error"), SOLVERS)
def test_an_event_comes_after_the_start_and_before_a_reading_at_its_time(solver, error):
    found = srn.loglik(DOSED, srn.Snapshots([0, 1, 2], {"A": [3, 4, 7]}), **solver)
    assert found == pytest.approx(stats.binom.logpmf(2, 3, np.exp(-0.5)), abs=error)


def test_the_master_equation_and_simulation_agree_on_that_order():
    law, means = srn.solve_cme(DOSED, [0, 1, 2]), [3, 2 + 3 * np.exp(-0.5), 7]
    assert (law["A_pmf"] @ law["A_count"]).values == pytest.approx(means)
    drawn = srn.simulate_counts(DOSED, [0, 1, 2], draws=2000, rng=0)["A"]
    assert drawn.mean("draw").values == pytest.approx(means, abs=0.08)


def test_a_watched_event_is_a_row_that_costs_no_likelihood():
    path = srn.Trajectory([0, 0, 0.5, 1, 2], {"A": [0, 3, 2, 4, 7]})
    assert srn.loglik(DOSED, path) == pytest.approx(np.log(1.5) - 0.5 * (1.5 + 1 + 4))
    with pytest.raises(srn.InputError, match="leads to A = 6, but no row"):
        srn.loglik(DOSED, srn.Trajectory([0], {"A": [3]}, t_end=0.5))


def test_a_dose_at_a_stationary_start_adds_to_the_settled_count():
    net = srn.Network("-> M @ 2\nM -> @ 1\nat 0: M += 3", stationary=True)
    assert srn.loglik(net, srn.Snapshots([0], {"M": [4]})) == pytest.approx(np.log(2) - 2)


def test_an_event_before_every_start_gets_a_warning():
    with pytest.warns(UserWarning, match="event at time 0 has no effect.* start at 0.5"):
        srn.loglik(DOSED, srn.Snapshots([1], {"A": [2]}, t_start=0.5))
    net = srn.Network("A -> @ 1\nat when: A += 1")
    with pytest.warns(UserWarning, match="before the start of cell 1"):
        srn.simulate(net, 1, rates={"when": [0, -1]}, cells=2)


@pytest.mark.parametrize(("solver", "error"), SOLVERS)
@pytest.mark.parametrize("increments", [None, "M"])
def test_cells_read_once_feel_the_doses_before_them(increments, solver, error):
    net = srn.Network("-> M @ 2 * t\nat 1: M += 2", time="t")
    cells = srn.Snapshots.population([0.5, 1, 2, 2], {"M": [0, 3, 5, 6]}, increments=increments)
    expected = stats.poisson.logpmf([0, 1, 3, 4], [0.25, 1, 4, 4])
    assert srn.loglik(net, cells, **solver) == pytest.approx(expected, abs=error)


def test_a_forecast_has_only_the_events_after_its_record():
    net = srn.Network("A -> @ k\nat 1: A += 2\nat 2: A += 5")
    model = fitted(net, srn.Snapshots([1], {"A": [2]}))
    [future] = srn.forecast(posterior(k=[1e-9]), 3, model=model, rng=0, progressbar=False)
    assert (future.times.tolist(), future.counts["A"].tolist()) == ([1, 2, 3], [2, 7, 7])


def test_times_of_changes_and_events_go_to_their_cells_by_label():
    net = srn.Network("-> M @ k\nat when: M += 4")
    cells = {"a": srn.Snapshots([3], {"M": [7]}), "b": srn.Snapshots([3], {"M": [1]})}
    with pm.Model() as model:
        k = srn.Schedule([0, {"b": 2.5, "a": 1}], [0.0, pm.Gamma("k", 4, 2)])
        srn.ReactionProcess("y", net, rates={"k": k, "when": {"b": 9, "a": 2}}, observed=cells)
    assert logp(model, k=2.0) == pytest.approx(stats.poisson.logpmf([3, 1], [4, 1]))
    assert draw(model["y"], 200)[:, :, 1, 1].mean(axis=0) == pytest.approx([8, 1], rel=0.25)


def test_new_data_need_as_many_cells_as_have_times():
    cell = srn.Snapshots([3], {"M": [1]})
    with pm.Model() as model:
        rates = {"k": srn.Schedule([0, [1, 2]], [0.0, pm.Gamma("k", 4, 2)])}
        data = pm.Data("data", srn.pack([cell] * 2))
        srn.ReactionProcess("y", srn.Network("-> M @ k"), rates=rates, observed=data, observe=cell)
        pm.set_data({"data": srn.pack([cell] * 3)})
    with pytest.raises(srn.InputError, match="cell"):
        logp(model, k=2.0)
    with pytest.raises(srn.InputError, match="cell"):
        draw(model["y"])
