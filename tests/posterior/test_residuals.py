import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_srn as srn
from tests.support.helpers import ARRIVALS, QUEUE, arrivals, fitted, posterior
from tests.support.reference import case

QUIET = {"progressbar": False, "rng": 1}


def uniformity(model, **draws):
    residuals = srn.event_terms(posterior(**draws), model=model, **QUIET)["residual"]
    return stats.kstest(residuals.dropna("event").values.ravel(), "uniform").pvalue


@pytest.mark.parametrize(
    ("solver", "tolerance"), [({}, 1e-6), ({"method": "pf", "particles": 20_000}, 0.05)]
)
def test_terms_and_residuals_match_the_closed_form(solver, tolerance):
    model = fitted(QUEUE, arrivals([0.7, 1.1], 2.0, "B"), **solver)
    terms = srn.event_terms(posterior(k=[2.0, 2.0, 3.0]), model=model, **QUIET)
    k, times = np.array([[2], [2], [3]]), np.array([0, 0.7, 1.1, 2.0])
    waits = k * np.diff(times + np.exp(-times))
    jumps = np.log(k * (1 - np.exp(-times[1:]))) * [1, 1, 0]
    np.testing.assert_array_equal(terms["time"], times[1:])
    np.testing.assert_allclose(terms["loglik"][0], jumps - waits, atol=tolerance)
    expected = (1 - np.exp(-waits)) * [1, 1, np.nan]
    np.testing.assert_allclose(terms["residual"][0], expected, atol=tolerance)


def test_residuals_are_uniform_under_the_right_model_only():
    net = srn.Network(
        "Off <-> On @ 0.2, 0.6\nOn -> On + M @ k", initial={"Off": 1}, rates={"k": 8.0}
    )
    path = srn.simulate(net, 300, observe="M", rng=1)
    assert uniformity(fitted(net, path), k=[8.0]) > 0.01
    assert uniformity(fitted(ARRIVALS, path), k=[path.counts["M"][-1] / 300]) < 1e-10


def test_residuals_of_many_short_cells_are_uniform_too():
    cells = srn.simulate(ARRIVALS, 1, rates={"k": 1.0}, cells=1000, rng=1)
    assert uniformity(fitted(ARRIVALS, cells), k=[1.0]) > 0.01


def test_the_terms_of_readings_add_up_to_each_cells_likelihood():
    reference = case("snapshots")
    cell = srn.Snapshots(reference.times, counts=reference.counts)
    with pm.Model():
        rates = {"b": pm.Gamma("b", 6, 1)}
        srn.ReactionProcess("y", reference.net, rates=rates, observed={"u": cell, "v": cell})
        terms = srn.event_terms(posterior(b=[6.0]), **QUIET)
    totals = terms["loglik"].groupby("cell").sum().values.ravel()
    np.testing.assert_allclose(totals, [reference.loglik_by_noise["exact"]] * 2, atol=1e-6)
    assert terms["residual"].isnull().all()


def test_a_dose_of_a_watched_species_does_not_end_a_wait():
    net = srn.Network("-> M @ k * t\nat 1: M += 3", time="t")
    model = fitted(net, srn.Trajectory([0, 0.5, 1, 1.5], {"M": [0, 1, 4, 5]}, t_end=2))
    terms = srn.event_terms(posterior(k=[2.0]), model=model, **QUIET)
    expected = -np.expm1([-0.25, np.nan, -2, np.nan])
    assert terms["residual"].values.ravel() == pytest.approx(expected, nan_ok=True)
    assert terms["loglik"].sum() == pytest.approx(np.log(3) - 4)
