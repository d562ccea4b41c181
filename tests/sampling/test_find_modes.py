from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy.optimize import minimize

import pymc_srn as srn
from pymc_srn.sampling import posterior
from pymc_srn.sampling.modes import search
from pymc_srn.sampling.settings import SETTINGS
from tests.support import chain
from tests.support.helpers import ARRIVALS, arrivals

PATHS = {name: arrivals(np.linspace(0.1, 9.9, n), 10) for name, n in (("a", 25), ("b", 400))}


def modes(model=None, **options):
    return srn.find_modes(model, rng=1, progressbar=False, **options)


def test_wide_priors_give_the_maximum_likelihood_and_its_standard_errors_with_labels():
    with pm.Model(coords={"cell": list(PATHS)}):
        k = pm.LogNormal("k", 0, 1000, dims="cell")
        pm.Deterministic("ratio", k[1] / k[0])
        srn.ReactionProcess("y", ARRIVALS, rates={"k": k}, observed=PATHS, dims="cell")
        found = modes()
    best, events = found.isel(mode=0), np.array([25, 400])
    assert found.sizes["mode"] == 1 and best["k"].sel(cell="b") == pytest.approx(40, rel=1e-4)
    assert best["k_sd"].values == pytest.approx(events**0.5 / 10, rel=1e-3)
    assert best["ratio_sd"] == pytest.approx(16 * np.sum(1 / events) ** 0.5, rel=1e-3)
    assert best["log_likelihood"] == pytest.approx(np.sum(events * np.log(events / 10) - events))


def test_variables_of_very_different_scales_reach_their_mode():
    with pm.Model():
        level, tiny = pm.Normal("level", 5000, 3000), pm.Normal("tiny", 1e-3, 1e-3)
        rates = {"k": [level / 4000, tiny * 2e4]}
        srn.ReactionProcess("y", ARRIVALS, rates=rates, observed=PATHS)
        best = modes().isel(mode=0)
    level = minimize(lambda x: x / 400 - 25 * np.log(x) + (x - 5000) ** 2 / 18e6, 9000, tol=1e-10).x
    assert best["level"] == pytest.approx(level.item(), rel=1e-3)
    assert best["level_sd"] == pytest.approx((25 / level.item() ** 2 + 1 / 9e6) ** -0.5, rel=0.01)
    assert best["tiny_sd"] == pytest.approx(1e-4, rel=0.01)


def test_separate_modes_come_best_first_with_their_shares():
    with pm.Model():
        rates = {"k": pm.Normal("x", 1, 3) ** 2}
        srn.ReactionProcess("y", ARRIVALS, rates=rates, observed=PATHS["b"])
        found = modes()
    assert found["x"].values == pytest.approx([40**0.5, -(40**0.5)], abs=0.03)
    odds = np.exp(2 * 40**0.5 / 9)
    assert found["share"].values == pytest.approx([odds / (1 + odds), 1 / (1 + odds)], abs=0.01)


@pytest.mark.slow
def test_a_density_without_a_mode_warns_and_a_discrete_variable_is_refused():
    with pm.Model():
        k = pm.LogNormal("k", 1, pm.HalfNormal("spread"), shape=4)
        srn.ReactionProcess("y", ARRIVALS, rates={"k": k}, observed=[PATHS["a"]] * 4)
        with pytest.warns(srn.AccuracyWarning, match="non-centred"):
            modes()
        pm.Bernoulli("switch", 0.5)
        with pytest.raises(srn.InputError, match="'switch' is discrete"):
            modes()


@pytest.mark.slow
def test_the_mode_of_a_projected_plan_is_that_of_the_closed_form():
    best = modes(chain.model()).isel(mode=0)
    mode = minimize(
        lambda x: np.sum((x - [np.log(2), 0]) ** 2 / 0.98) - chain.loglik(*np.exp(x)), [1, 0]
    )
    assert np.log([best["k"], best["c"]]) == pytest.approx(mode.x, abs=0.08)


def test_a_model_may_have_more_variables_than_numpy_takes_in_one_sum():
    events = np.arange(10, 50)
    paths = [arrivals(np.linspace(0.1, 9.9, n), 10) for n in events]
    with pm.Model():
        rates = {"k": [pm.LogNormal(f"k{n}", 0, 1000) for n in events]}
        srn.ReactionProcess("y", ARRIVALS, rates=rates, observed=paths)
        best = modes().isel(mode=0)
    assert [best[f"k{n}"] for n in events] == pytest.approx(events / 10, rel=1e-3)


def test_a_search_that_runs_out_of_work_follows_its_best_start_and_warns(monkeypatch):
    monkeypatch.setattr(posterior, "SETTINGS", replace(SETTINGS, search_work=1.0))
    with pm.Model():
        rates = {"k": pm.LogNormal("k", 0, 1000)}
        srn.ReactionProcess("y", ARRIVALS, rates=rates, observed=PATHS["b"])
        with pytest.warns(srn.AccuracyWarning, match="ran out of starts or of work"):
            assert modes()["k"].item() == pytest.approx(40, rel=1e-4)


def test_small_jumps_in_the_gradient_do_not_hide_a_peak():
    """As a solver's steps leave them: the slope here is a saw that rises round the mode."""
    asking, answer = search(lambda count: np.zeros((count, 1))), None
    with pytest.raises(StopIteration) as end:
        while True:
            points = asking.send(answer).points
            answer = -(points[:, 0] ** 2) / 2, -points + 0.003 * np.sin(1000 * points)
    [mode] = end.value.value.modes
    assert mode.is_peak and mode.covariance.item() == pytest.approx(1, rel=0.05)
