"""Posteriors in closed form or by quadrature, among them those that defeat a Student law."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import digamma, gammaln, logsumexp, polygamma

import pymc_srn as srn
from tests.support import chain
from tests.support.chain import QUIET
from tests.support.helpers import ARRIVALS, arrivals, fitted

EVENTS, LENGTH = 12, 4.0
FEW = arrivals(np.arange(1, EVENTS + 1) / 4, LENGTH)
MANY = arrivals(np.arange(1, 4001) / 4, 1000)
TWO_KINDS = srn.Network("-> M @ a \n -> M @ b")


def fit(model=None, draws=1000, **options):
    options = {"random_seed": 1, "hidden_states": False} | QUIET | options
    return srn.sample(draws, model=model, **options)


def loglik(k, path=FEW):
    return path.counts["M"][-1] * np.log(k) - k * path.t_end


@pytest.fixture(scope="module")
def conjugate():
    with pm.Model(coords={"unit": ["hour", "day"]}) as model:
        k = pm.Gamma("k", 2, 1)
        pm.Deterministic("per", k * np.array([1, 24]), dims="unit")
        srn.ReactionProcess("y", ARRIVALS, rates={"k": k}, observed=FEW)
    return fit(model)


def test_a_gamma_prior_gives_the_gamma_posterior_and_its_evidence(conjugate):
    idata, shape, rate = conjugate, 2 + EVENTS, 1 + LENGTH
    assert (
        stats.kstest(idata.posterior["k"].values.ravel(), "gamma", (shape, 0, 1 / rate))[0] < 0.04
    )
    evidence = gammaln(shape) - shape * np.log(rate)
    assert idata.evidence["log_evidence"].item() == pytest.approx(evidence, abs=0.04)
    assert 0 < idata.evidence["standard_error"].item() < 0.02


def test_the_result_has_the_groups_and_statistics_of_a_chain_and_says_to_trust_it(conjugate):
    idata = conjugate
    attrs, k = idata.posterior.attrs, idata.posterior["k"]
    assert (attrs["sampler"], attrs["reliable"], k.shape) == ("importance", 1, (2, 1000))
    assert attrs["pareto_k"] < 0.7 and "exact" in attrs["accuracy"]
    np.testing.assert_allclose(idata.posterior["per"].sel(unit="day"), 24 * k)
    expected = loglik(k) + stats.gamma(2).logpdf(k) + np.log(k)
    np.testing.assert_allclose(idata.sample_stats["lp"], expected, rtol=1e-7)
    assert not idata.sample_stats["diverging"].any()
    assert srn.unpack(idata.observed_data["y"]) == FEW
    assert az.ess(idata)["k"] > 1000 and az.rhat(idata)["k"] < 1.01


def test_the_evidence_and_the_verdict_survive_netcdf(conjugate, tmp_path):
    conjugate.to_netcdf(tmp_path / "fit.nc")
    back = az.from_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_equal(back.evidence["log_evidence"], conjugate.evidence["log_evidence"])
    assert back.posterior.attrs["reliable"] == 1


def test_equal_seeds_give_equal_draws_whatever_the_threads():
    first, second = (fit(fitted(ARRIVALS, MANY, threads=n), 100) for n in (1, 2))
    xr.testing.assert_equal(first.posterior["k"], second.posterior["k"])


def test_an_improper_prior_has_a_posterior_but_no_evidence():
    with pm.Model():
        srn.ReactionProcess("y", ARRIVALS, rates={"k": pm.HalfFlat("k")}, observed=FEW)
        idata = fit(draws=500)
    assert idata.posterior["k"].mean() == pytest.approx((EVENTS + 1) / LENGTH, abs=0.12)
    assert not hasattr(idata, "evidence")


def test_a_vague_prior_is_not_started_at_its_mean():
    with pm.Model():
        srn.ReactionProcess("y", ARRIVALS, rates={"k": pm.LogNormal("k", 0, 30)}, observed=FEW)
        logs = np.log(fit(draws=500).posterior["k"])
    assert logs.mean() == pytest.approx(digamma(EVENTS) - np.log(LENGTH), abs=0.04)


def test_a_narrow_straight_ridge_far_from_the_start_has_its_closed_form():
    # Only x + y is seen. It is the log of a gamma variable, and x keeps its prior.
    with pm.Model():
        x, y = pm.Normal("x"), pm.Flat("y")
        srn.ReactionProcess("seen", ARRIVALS, rates={"k": pm.math.exp(x + y)}, observed=MANY)
        posterior = fit(draws=500).posterior
    x, total, sd = posterior["x"], posterior["x"] + posterior["y"], polygamma(1, 4000) ** 0.5
    assert total.mean() == pytest.approx(digamma(4000) - np.log(1000), abs=0.15 * sd)
    assert (total.std() / sd, x.std(), 1 + x.mean()) == pytest.approx((1, 1, 1), abs=0.15)


def test_two_modes_are_weighed_and_both_count_in_the_evidence():
    with pm.Model():
        rates = {"k": pm.Normal("x", 0.5, 2) ** 2}
        srn.ReactionProcess("y", ARRIVALS, rates=rates, observed=MANY)
        idata = fit()
    x = np.linspace(-2.2, 2.2, 40_000)
    density = stats.norm(0.5, 2).logpdf(x) + loglik(x**2, MANY)
    share = np.exp(logsumexp(density[x > 0]) - logsumexp(density))
    assert (idata.posterior["x"] > 0).mean("draw").values == pytest.approx([share] * 2, abs=0.06)
    evidence = logsumexp(density) + np.log(x[1] - x[0])
    assert idata.evidence["log_evidence"].item() == pytest.approx(evidence, abs=0.1)


def test_initvals_by_name_or_by_variable_say_which_far_mode_to_look_in():
    with pm.Model():
        x = pm.NormalMixture("x", [0.5, 0.5], [-5, 5.0], 0.05, initval=5.0)
        srn.ReactionProcess("y", ARRIVALS, rates={"k": x**2 / 8}, observed=FEW)
        for key in (x, "x"):
            assert (fit(draws=50, initvals={key: -5.0}).posterior["x"] < 0).all()


@pytest.mark.slow
def test_a_prior_may_be_bounded_by_another_variable():
    with pm.Model():
        a = pm.Uniform("a", 0, 3)
        srn.ReactionProcess(
            "y", TWO_KINDS, rates={"a": a, "b": pm.Uniform("b", a, 5)}, observed=FEW
        )
        posterior = fit().posterior
    a, b = np.meshgrid(np.linspace(0.002, 3, 600), np.linspace(0.002, 5, 600))
    density = np.where(b > a, loglik(a + b) - np.log(5 - a), -np.inf)
    chain.assert_matches(posterior, {"b": chain.moments(np.log(b), density)})


def three_streams(**keywords):
    """Three rates whose labels can swap: only their least, middle and largest are seen."""
    with pm.Model() as model:
        ranked = pm.math.sort(pm.Normal("x", 0, 1.5, shape=3, **keywords))
        paths = [arrivals(np.arange(1, n + 1) * 50 / n, 50) for n in (15, 60, 240)]
        srn.ReactionProcess("y", ARRIVALS, rates={"k": pm.math.exp(ranked)}, observed=paths)
    x = np.linspace(-3, 3, 6000)
    each = [stats.norm(0, 1.5).logpdf(x) + loglik(np.exp(x), path) for path in paths]
    return model, np.log(6) + sum(logsumexp(own) + np.log(x[1] - x[0]) for own in each)


@pytest.mark.slow
def test_all_six_orders_of_labels_that_can_swap_are_found_and_weighed_alike():
    model, evidence = three_streams()
    idata = fit(model)
    orders = np.argsort(idata.posterior["x"].values.reshape(-1, 3)) @ [9, 3, 1]
    assert np.unique(orders, return_counts=True)[1] / 2000 == pytest.approx([1 / 6] * 6, abs=0.04)
    assert idata.evidence["log_evidence"].item() == pytest.approx(evidence, abs=0.1)


@pytest.mark.slow
@pytest.mark.longest
def test_an_order_on_the_labels_leaves_the_evidence_as_it_is():
    ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-1.0, 0, 1]}
    model, evidence = three_streams(**ordered)
    assert fit(model).evidence["log_evidence"].item() == pytest.approx(evidence, abs=0.1)


def right_or_warned(model, reference, mean=0.2, sd=0.2):
    """Return the fit, or None if it warned and was stored as unreliable."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", srn.AccuracyWarning)
        idata = fit(model)
    warned = any(own.category is srn.AccuracyWarning for own in caught)
    assert idata.posterior.attrs["reliable"] == (not warned)
    if not warned:
        chain.assert_matches(idata.posterior, reference, mean, sd)
    return None if warned else idata


@pytest.mark.slow
@pytest.mark.parametrize(("path", "spread"), [(FEW, 3.0), (MANY, 1.0), (MANY, 3.0)])
def test_a_bent_ridge_with_a_rate_near_zero_at_each_end_is_right_or_warns(path, spread):
    with pm.Model() as model:
        rates = {name: pm.LogNormal(name, 0, spread) for name in "ab"}
        srn.ReactionProcess("y", TWO_KINDS, rates=rates, observed=path)
    # The log of the total, and the log of the ratio, whose Jacobian is 1.
    total, ratio = np.meshgrid(np.linspace(-1, 3, 3000), np.linspace(-20, 20, 400))
    a, b = total - np.logaddexp(0, -ratio), total - np.logaddexp(0, ratio)
    density = loglik(np.exp(total), path) + stats.norm(0, spread).logpdf([a, b]).sum(axis=0)
    idata = right_or_warned(model, dict.fromkeys("ab", chain.moments(a, density)))
    assert idata is not None or path is MANY
    if hasattr(idata, "evidence"):
        evidence = logsumexp(density) + np.log(4 / 2999 * 40 / 399)
        assert idata.evidence["log_evidence"].item() == pytest.approx(evidence, abs=0.15)


@pytest.mark.slow
def test_a_rate_that_may_be_near_zero_gets_its_long_tail():
    net = srn.Network("-> M @ k \n -> M @ 2")
    with pm.Model() as model:
        srn.ReactionProcess("y", net, rates={"k": pm.LogNormal("k", -1, 4)}, observed=FEW)
    x = np.linspace(-25, 5, 3000)
    density = loglik(2 + np.exp(x)) + stats.norm(-1, 4).logpdf(x)
    assert right_or_warned(model, {"k": chain.moments(x, density)}, 0.1, 0.1) is not None


@pytest.mark.slow
@pytest.mark.parametrize("is_centred", [True, False])
def test_a_funnel_is_right_or_warns_and_its_non_centred_form_is_right(is_centred):
    paths = [arrivals(np.arange(1, n + 1) / 10, 2) for n in (3, 5, 4, 7, 2, 4)]
    with pm.Model() as model:
        spread = pm.HalfNormal("spread", 1)
        x = pm.Normal("x", 0, spread, shape=6) if is_centred else spread * pm.Normal("x", shape=6)
        srn.ReactionProcess("y", ARRIVALS, rates={"k": 2 * pm.math.exp(x)}, observed=paths)
    logs, z = np.linspace(-12, 2, 700), np.linspace(-6, 6, 400)
    k = 2 * np.exp(np.exp(logs)[:, None] * z)
    density = sum(logsumexp(loglik(k, path) - z**2 / 2, axis=1) for path in paths)
    density += logs - np.exp(2 * logs) / 2
    idata = right_or_warned(model, {"spread": chain.moments(logs, density)})
    assert idata is not None or is_centred


@pytest.mark.slow
def test_a_discrete_variable_goes_to_a_chain_and_is_right():
    with pm.Model() as model:
        copies, each = pm.DiscreteUniform("copies", 1, 6), pm.LogNormal("each", 0, 0.5)
        srn.ReactionProcess("y", ARRIVALS, rates={"k": copies * each}, observed=FEW)
    x, n = np.meshgrid(np.linspace(-3, 3, 600), np.arange(1, 7))
    density = loglik(n * np.exp(x)) - 2 * x**2
    # The effective size is about 200, so these are four standard errors.
    idata = right_or_warned(model, {"copies": chain.moments(np.log(n), density)}, mean=0.3)
    assert idata.posterior.attrs["sampler"] == "nuts"


@pytest.mark.slow
@pytest.mark.parametrize("nuts", [{"maxdepth": 1}, {"max_treedepth": 1}])
def test_the_options_of_either_nuts_are_obeyed_on_a_projected_plan(nuts):
    sampler = {"nuts_sampler": "nutpie"} if "maxdepth" in nuts else {}
    stats = fit(chain.model(), 50, nuts=nuts, **sampler).sample_stats
    assert stats["depth" if "depth" in stats else "tree_depth"].max() <= 1


@pytest.mark.slow
def test_the_evidence_of_a_projected_plan_matches_quadrature():
    k, c = np.meshgrid(np.linspace(-4, 6, 400), np.linspace(-5, 5, 200))
    density = chain.loglik(np.exp(k), np.exp(c))
    density += stats.norm(np.log(2), 0.7).logpdf(k) + stats.norm(0, 0.7).logpdf(c)
    evidence = logsumexp(density) + np.log(10 / 399 * 10 / 199)
    assert fit(chain.model()).evidence["log_evidence"].item() == pytest.approx(evidence, abs=0.1)


@pytest.mark.slow
def test_points_that_the_prior_rules_out_give_no_warning():
    with pm.Model() as model:  # this transform leaves the rate free to be negative
        k = pm.Truncated("k", pm.Gamma.dist(2, 4), upper=3)
        srn.ReactionProcess("y", ARRIVALS, rates={"k": k}, observed=arrivals([], 2.0))
    idata = fit(model, 3000)
    assert idata.posterior["k"].mean() == pytest.approx(2 / 6, rel=0.1)
