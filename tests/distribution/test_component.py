"""Mixtures of processes, against sums over the types that are made here."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_srn as srn
from pymc_srn.distribution.graphs.tensors import interpret
from pymc_srn.posterior.groups import add_group
from tests.planning.test_random_networks import random_problem
from tests.support.engine import assert_same_pmf, slope
from tests.support.helpers import ARRIVALS, LONGEST, PYTHON, QUEUE, arrivals, draw, posterior

QUIET = {"random_seed": 1, "progressbar": False}
COUNTS = np.array([0, 0, 1, 0, 7, 9, 0, 6, 1, 8])
READ = {f"c{i}": srn.Snapshots([1.0], {"M": [n]}) for i, n in enumerate(COUNTS)}
SERVED = {
    "idle": arrivals([], 3, "B"),
    "slow": arrivals([2.0], 3, "B"),
    "busy": arrivals([0.7, 1.0, 1.4, 2.5, 2.7], 3, "B"),
}


def mixed(network, cells, slow, keywords=None, coords=None, **given):
    """A share w of the cells has a known slow rate, and the others the rate k."""
    with pm.Model(coords=coords) as model:
        w, k = pm.Beta("w", 2, 2), pm.Gamma("k", 4, 1)
        types = [
            srn.ReactionProcess.dist(network, rates={"k": rate}, observe=cells, **keywords or {})
            for rate in (slow, k)
        ]
        pm.Mixture("y", [w, 1 - w], types, observed=srn.pack(cells), **given)
    return model


@pytest.mark.parametrize(
    "seed", [3, *(pytest.param(n, marks=pytest.mark.slow) for n in (0, 1, 2, 4))]
)
def test_random_mixtures_are_sums_over_the_types_and_have_their_gradient(seed):
    p = random_problem(seed)
    rates, names = {**p.net.rates, **p.rates}, p.net.parameters
    weights, factors = p.rng.dirichlet([3] * 3, p.cells), p.rng.uniform(0.6, 1.5, (3, len(names)))

    def of_type(own):
        found = dict(rates)
        for index, name in enumerate(names):
            rate = found[name]
            is_schedule = isinstance(rate, srn.Schedule)
            values = [own[index] * x for x in (rate.values if is_schedule else [rate])]
            found[name] = srn.Schedule(rate.times, values) if is_schedule else values[0]
        return found

    def expected(factors):
        each = [srn.loglik(p.net, p.records, of_type(own), method="ffsp") for own in factors]
        return logsumexp(np.transpose(each), b=weights, axis=1)

    with pm.Model():
        given = pm.Data("factors", factors)
        types = [
            srn.ReactionProcess.dist(
                p.net, rates=of_type(given[i]), observe=p.records, method="ffsp"
            )
            for i in range(3)
        ]
        terms = pm.logp(pm.Mixture.dist(weights, types), srn.pack(p.records))
    found, gradient = interpret([], [terms, pt.grad(terms.sum(), given)])()
    assert found == pytest.approx(expected(factors), abs=1e-7)
    direction = p.rng.normal(size=factors.shape)
    moved = slope(lambda step: expected(factors + step * direction).sum(), 1e-4)
    assert np.sum(gradient * direction) == pytest.approx(moved, abs=1e-4)


@pytest.mark.parametrize("mode", [PYTHON, "NUMBA"], ids=["python", "numba"])
def test_a_cell_may_be_impossible_for_one_type(mode):
    model = mixed(ARRIVALS, READ, 0.0)
    function = model.compile_fn(
        [model.logp(model["y"]), model.dlogp(jacobian=False)], inputs=model.value_vars, mode=mode
    )

    def terms(odds, log_k):
        w, k = 1 / (1 + np.exp(-odds)), np.exp(log_k)
        prior = stats.beta.logpdf(w, 2, 2) + stats.gamma.logpdf(k, 4)
        return np.log(w * (COUNTS == 0) + (1 - w) * stats.poisson.pmf(COUNTS, k)).sum(), prior

    found, gradient = function({"w_logodds__": 0.3, "k_log__": 1.0})
    assert found == pytest.approx(terms(0.3, 1.0)[0])
    slopes = slope(lambda h: sum(terms(0.3 + h, 1.0))), slope(lambda h: sum(terms(0.3, 1.0 + h)))
    assert gradient == pytest.approx(slopes, abs=1e-5)


def test_each_cell_of_a_draw_has_its_own_type():
    types = [
        srn.ReactionProcess.dist(ARRIVALS, rates={"k": k}, observe="M", t_end=1) for k in (0, 30)
    ]
    ends = draw(pm.Mixture.dist([0.25, 0.75], types, size=400), draws=2)[:, :, -1, 1]
    assert ends.shape == (2, 400) and not np.array_equal(ends[0] == 0, ends[1] == 0)
    assert np.mean(ends == 0, axis=1) == pytest.approx([0.25, 0.25], abs=0.08)
    assert ends[ends > 0].mean() == pytest.approx(30, abs=1)


@pytest.mark.slow
def test_the_predictive_and_log_likelihood_groups_have_a_term_for_each_cell():
    model = mixed(ARRIVALS, READ, 0.2)
    idata = pm.sample_prior_predictive(150, model=model, random_seed=1)
    w, k = (idata.prior[name].values.reshape(-1, 1) for name in "wk")
    cells = srn.unpack(idata.prior_predictive["y"], observe=READ)
    counts = np.array([[cell.counts["M"][0] for cell in own.values()] for own in cells])
    assert np.mean(counts - (0.2 * w + k * (1 - w))) == pytest.approx(0, abs=0.25)

    add_group(idata, "posterior", xr.Dataset({name: idata.prior[name] for name in "wk"}))
    idata = pm.compute_log_likelihood(idata, model=model, progressbar=False)
    expected = np.log(w * stats.poisson.pmf(COUNTS, 0.2) + (1 - w) * stats.poisson.pmf(COUNTS, k))
    assert idata.log_likelihood["y"].values[0] == pytest.approx(expected, abs=1e-6)


def test_named_dimensions_label_the_draws():
    coords = {"well": [*SERVED], "column": ["time", "B"]}
    model = mixed(QUEUE, SERVED, 0.2, coords=coords, dims=("well", "row", "column"), size=3)
    draws = posterior(w=[0.5] * 20, k=[3.0] * 20)
    idata = pm.sample_posterior_predictive(draws, model=model, **QUIET)
    assert [*srn.unpack(idata.posterior_predictive["y"])[0]] == [*SERVED]
    assert srn.plot_predictive(idata, cell="busy").get_ylabel() == "B"
    types = srn.hidden_states(draws, model=model, species=[], progressbar=False)
    assert [*types] == ["type", "type_pmf"] and types["type"].dims == ("chain", "draw", "well")


@pytest.mark.parametrize("slow", [0.0, 0.3])
def test_types_and_hidden_species_follow_bayes_rule(slow):
    points, copies, times = [(0.3, 1.0), (0.6, 2.5)], 400, [1.0, 3.0]
    w, k = np.repeat(points, copies, axis=0).T
    found = srn.hidden_states(
        posterior(w=w, k=k), model=mixed(QUEUE, SERVED, slow), times=times, rng=1, progressbar=False
    )
    for label, record in SERVED.items():
        shares, law = np.zeros(2), np.zeros((2, 60))
        for w, k in points:
            rates = [k] if slow == 0 and label != "idle" else [slow, k]
            each = [srn.smooth(QUEUE, record, {"k": rate}, times=times) for rate in rates]
            own = softmax(np.log([w, 1 - w][-len(rates) :]) + [x["loglik"] for x in each]) / 2
            shares[-len(rates) :] += own
            for share, states in zip(own, each, strict=True):
                law[:, : states.sizes["A_count"]] += share * states["A_pmf"].values
        cell = found.sel(cell=label)
        assert cell["type_pmf"].values == pytest.approx(shares, abs=1e-7)
        assert cell["type"].mean() == pytest.approx(shares[1], abs=0.06)
        assert_same_pmf(cell["A_pmf"], law)
        assert cell["A"].mean(["chain", "draw"]).values == pytest.approx(law @ range(60), abs=0.2)
    if slow == 0:
        assert not found["A"].where(found["type"] == 0, 0).any()


def test_channels_with_a_dead_time_have_types_but_no_hidden_species():
    net = srn.Network("Shut <-> Open @ k, 1.0", initial={"Shut": 1})
    given = {"observe": "Open", "dead_time": 0.1, "cells": 2, "rng": 1}
    patches = srn.simulate(net, 8, rates={"k": [0.7, 2.0]}, **given)
    draws, model = posterior(w=[0.5], k=[2.0]), mixed(net, patches, 0.7)
    each = np.transpose([srn.loglik(net, patches, {"k": k}) for k in (0.7, 2.0)])
    found = srn.hidden_states(draws, model=model, progressbar=False)
    assert found["type_pmf"].values == pytest.approx(softmax(each, axis=1), abs=1e-6)
    with pytest.raises(srn.InputError, match="dead_time"):
        srn.hidden_states(draws, model=model, species="Shut")


def test_what_a_mixture_cannot_do_is_refused_by_name():
    draws, model = posterior(w=[0.5], k=[3.0]), mixed(QUEUE, SERVED, 0.2, {"method": "pf"})
    for call in (srn.sample, srn.calibrate, lambda model: srn.hidden_states(draws, model=model)):
        with pytest.raises(srn.InputError, match=r"Type 0 of the mixture 'y'.*pm.sample"):
            call(model=model)
    for call in (srn.event_terms, lambda draws, model: srn.forecast(draws, 5, model=model)):
        with pytest.raises(srn.InputError, match=r"'y' is a mixture.*one type's cells"):
            call(draws, model=model)


def test_records_that_do_not_match_are_refused():
    def dist(cells, network=QUEUE):
        return srn.ReactionProcess.dist(network, rates={"k": 1.0}, observe=cells)

    with pm.Model(coords={"cell": [*SERVED]}):
        data = srn.pack(SERVED)
        with pytest.raises(srn.InputError, match="no dims or three"):
            pm.Mixture("y", [0.5, 0.5], [dist(SERVED), dist(SERVED)], observed=data, dims="cell")
        with pytest.raises(srn.InputError, match=r"1 cell.*have 3"):
            pm.Mixture("y", [0.5, 0.5], [dist(SERVED), dist(SERVED["slow"])], observed=data)
        types = [dist(SERVED), dist(dict(reversed(SERVED.items())))]
        pm.Mixture("y", [pm.Beta("w", 1, 1)] * 2, types, observed=data)
        with pytest.raises(srn.InputError, match="Types 0 and 1 of 'y'"):
            srn.sample()


def test_coordinates_in_another_order_than_the_records_are_refused():
    coords, dims = {"cell": sorted(SERVED)}, ("cell", "row", "column")
    with pytest.raises(srn.InputError, match=r"'cell' are not the keys.*list\(records\)"):
        srn.sample(model=mixed(QUEUE, SERVED, 0.2, coords=coords, dims=dims, size=3))


def test_a_cell_that_no_type_can_make_is_named():
    network = srn.Network("A -> B @ k", initial={"A": 2})
    with pytest.raises(srn.InputError, match=r"impossible.*'busy'"):
        srn.sample(model=mixed(network, SERVED, 0.2))


def test_draws_that_do_not_imitate_the_data_earn_a_warning():
    with pm.Model():
        types = [
            srn.ReactionProcess.dist(QUEUE, rates={"k": k}, observe="B", t_end=9) for k in (1, 2)
        ]
        pm.Mixture("y", [0.5, 0.5], types, observed=srn.pack(SERVED))
        with pytest.warns(srn.AccuracyWarning, match="observe=records"):
            pm.sample_prior_predictive(1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ffsp", pytest.param("pf", marks=LONGEST)])
def test_the_posterior_is_that_of_a_grid(method):
    w, k = np.array([*product(np.linspace(0.005, 0.995, 100), np.linspace(0.05, 15, 300))]).T
    each = [
        x[:, None] * stats.poisson.pmf(COUNTS, r[:, None])
        for x, r in ((w, 0 * k + 0.3), (1 - w, k))
    ]
    mass = sum(each).prod(axis=1) * stats.beta.pdf(w, 2, 2) * stats.gamma.pdf(k, 4)
    mass /= mass.sum()
    model = mixed(ARRIVALS, READ, 0.3, {"method": method, "particles": 100})
    sample = srn.sample if method == "ffsp" else pm.sample
    idata = sample(500, tune=300, chains=2, cores=1, model=model, **QUIET)
    for name, grid in (("w", w), ("k", k)):
        sd = np.sqrt(mass @ grid**2 - (mass @ grid) ** 2)
        assert idata.posterior[name].mean() == pytest.approx(mass @ grid, abs=0.25 * sd)
        assert idata.posterior[name].std() == pytest.approx(sd, rel=0.2)
    if method == "ffsp":
        slow = idata.hidden_states["type_pmf"].values[:, 0]
        assert slow == pytest.approx(mass @ (each[0] / sum(each)), abs=0.02)
        assert "y, type 1: Exact" in idata.posterior.attrs["plan"]
