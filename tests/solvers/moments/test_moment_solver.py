import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.distribution.graphs.native import Evaluator
from tests.planning.test_random_networks import random_problem
from tests.support import chain, noises
from tests.support.engine import build, slope
from tests.support.reference import case

SEEDS = [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 40))]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_gradient_matches_finite_differences_on_random_networks(seed):
    p = random_problem(seed)
    for keep in ([], p.hidden[:1]):
        likelihood, rates = build(p.net, p.records, p.rates, method="moments", keep=keep)
        weights, rng = np.arange(1.0, p.cells + 1), np.random.default_rng(seed)
        direction = rates * rng.normal(size=rates.shape)
        found = likelihood.evaluate(rates, cotangent=weights)

        def moved(step, likelihood=likelihood, rates=rates, direction=direction, weights=weights):
            return likelihood.evaluate(rates + step * direction).loglik @ weights

        assert not found.outcome.any()
        expected = slope(moved, 1e-7)
        assert np.sum(found.rates_bar * direction) == pytest.approx(expected, rel=2e-4, abs=2e-4)


@pytest.mark.parametrize(
    ("name", "keep", "error"),
    [
        ("cascade8", [], 0.01),
        ("cascade8", ["S7"], 0.01),
        ("cascade30", [], 0.01),
        ("smallpox_staged", ["I"], 0.05),
        ("relay", None, 0.3),
    ],
)
def test_the_reference_cases_are_met(name, keep, error):
    c = case(name)
    likelihood, rates = build(c.net, c.path, method="moments", keep=keep)
    assert likelihood.plan.method == "moments"
    assert likelihood.evaluate(rates).loglik[0] == pytest.approx(c.loglik, abs=error)


def test_poisson_laws_are_filtered_and_smoothed_exactly():
    found, exact = (
        [
            query(chain.NET, chain.PATH, {"k": 4.0}, times=[0.5, 2, 4], method=method)
            for query in (srn.filter, srn.smooth)
        ]
        for method in ("moments", "ffsp")
    )
    assert found[0]["loglik"].item() == pytest.approx(chain.loglik(4.0), abs=0.01)
    for ours, theirs in zip(found, exact, strict=True):
        for name in "AB":
            means = [x[f"{name}_pmf"].values @ x[f"{name}_count"].values for x in (ours, theirs)]
            assert means[0] == pytest.approx(means[1], abs=0.02)


def test_a_stiff_network_has_the_likelihood_of_its_slow_limit():
    text = "-> A @ 4\nA <-> B @ 1e5, 1e5\nB -> C @ 2"
    path = srn.Trajectory.from_events([0.7, 1.1, 1.9], "C", t_end=2)
    likelihood, rates = build(srn.Network(text), path, method="moments")
    expected = np.log(-4 * np.expm1(-path.times[1:4])).sum() - 4 * (2 + np.expm1(-2))
    assert likelihood.evaluate(rates).loglik[0] == pytest.approx(expected, abs=0.01)


def test_wild_rates_give_a_finite_value_and_gradient():
    c, rng = case("lotka_volterra"), np.random.default_rng(1)
    data = srn.Snapshots(c.times, c.counts, noise=dict.fromkeys("XY", noises.normal(10.0)))
    likelihood, rates = build(c.net, data, method="moments")
    best = likelihood.evaluate(rates).loglik[0]
    for scale in np.geomspace(1, 40, 30):
        wild = rates * np.exp(scale * rng.normal(size=rates.shape))
        found = likelihood.evaluate(wild, cotangent=np.ones(1))
        assert -np.inf < found.loglik[0] < best
        assert np.isfinite(found.rates_bar).all()


def test_a_million_molecules_match_the_kalman_filter_on_a_short_axis():
    net = srn.Network("-> X @ 1e6\nX -> @ 1", initial={"X": stats.poisson(1e6)})
    readings, lags = 1e6 + np.array([900.0, -1500, 400]), np.arange(3.0)
    data = srn.Snapshots(lags + 1, {"X": readings}, noise={"X": noises.normal(500.0)})
    covariance = 1e6 * np.exp(-np.abs(lags - lags[:, None]))
    total = covariance + 500**2 * np.eye(3)
    found = srn.smooth(net, data, times=lags + 1, draws=200, rng=1)
    assert "moments" in found.attrs["plan"]
    assert srn.plan(net, data).method == "moments"  # for a sampler too, which makes many passes
    expected = stats.multivariate_normal(np.full(3, 1e6), total).logpdf(readings)
    assert found["loglik"].item() == pytest.approx(expected, abs=0.02)
    mean = 1e6 + covariance @ np.linalg.solve(total, readings - 1e6)
    variance = np.diag(covariance - covariance @ np.linalg.solve(total, covariance))
    pmf, counts = found["X_pmf"].values, found["X_count"].values
    assert len(counts) <= 4097
    assert pmf @ counts == pytest.approx(mean, abs=10)
    assert np.sum(pmf * (counts - mean[:, None]) ** 2, axis=1) == pytest.approx(variance, rel=0.03)
    assert found["X"].mean("draw").values == pytest.approx(mean, abs=130)


def test_a_closure_that_fails_is_reported():
    c = case("surprise")
    with pytest.warns(srn.AccuracyWarning, match="biased|could not be checked"):
        srn.loglik(c.net, c.path, method="moments", keep=[], rng=1)


def test_a_graph_reaches_the_moments_without_python(monkeypatch):
    model = chain.model(method="moments")
    function, point = model.compile_dlogp(mode="NUMBA"), {"k_log__": 1.0, "c_log__": 0.2}
    first = function(point)
    monkeypatch.setattr(Evaluator, "answer", None)
    assert (function(point) == first).all()
    expected = slope(lambda h: chain.loglik(np.exp(1 + h), np.exp(0.2))) - (1 - np.log(2)) / 0.49
    assert first[0] == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_pm_sample_runs_nuts_and_warns_only_where_particles_disagree(sampler):
    options = {"tune": 300, "nuts_sampler": sampler, "random_seed": 1, **chain.QUIET}
    idata = pm.sample(700, model=chain.model(method="moments"), **options)
    assert "energy" in idata.sample_stats
    chain.assert_matches(idata.posterior, chain.posterior(), mean=0.2, sd=0.2)
    c = case("surprise")
    with pm.Model(), pytest.warns(srn.AccuracyWarning, match="conditional moments"):
        rates = {name: pm.LogNormal(name, np.log(c.rates[name]), 0.5) for name in "bd"}
        srn.ReactionProcess("y", c.net, rates=rates, observed=c.path, method="moments", keep=[])
        # With two threads, their timing would choose the points at which the moments are checked.
        pm.sample(600, **options | {"cores": 1})
