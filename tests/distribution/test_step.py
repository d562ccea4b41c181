import logging
import subprocess
import sys

import numpy as np
import pymc as pm
import pytest
from pymc.model.fgraph import clone_model
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.sampling.mcmc import assign_step_methods
from scipy import stats

import pymc_srn as srn
from pymc_srn.distribution.step import PseudoMarginal
from tests.support.helpers import ARRIVALS, PYTHON, QUEUE, arrivals, fitted
from tests.support.reference import case

PATH = arrivals([0.7, 1.1, 1.2, 2.0, 2.6, 2.8], 3.0, "B")
# Departures from an empty queue are Poisson at the rate k (1 - exp(-t)), so Gamma is conjugate.
POSTERIOR = stats.gamma(2 + 6, scale=1 / (1 + 3 - (1 - np.exp(-3))))
QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
QUICK = QUIET | {"compile_kwargs": {"mode": PYTHON}}


def chosen(model):
    steps = assign_step_methods(model)[1]
    return {value.name: step for step, values in steps.items() for value in values}


def assert_matches(draws, mean, sd):
    assert float(draws.mean()) == pytest.approx(mean, abs=0.15 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.15)


def test_only_what_has_no_gradient_gets_the_pseudo_marginal_step():
    with pm.Model() as model:
        mean, other = pm.HalfNormal("mean"), pm.Gamma("other", 2, 1)
        k = 2 * pm.Exponential("k", scale=mean)
        srn.ReactionProcess("y", QUEUE, rates={"k": k}, observed=PATH, method="pf", particles=50)
        srn.ReactionProcess("z", QUEUE, rates={"k": other}, observed=PATH)
    expected = {"k_log__": PseudoMarginal, "mean_log__": pm.NUTS, "other_log__": pm.NUTS}
    assert chosen(model) == expected
    assert chosen(pm.do(model, {"other": 1.0}))["k_log__"] is PseudoMarginal


@pytest.mark.slow
def test_pymc_knows_the_step_as_soon_as_a_process_can_be_built():
    code = "import pymc as pm; from pymc_srn import ReactionProcess; print(pm.STEP_METHODS)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "PseudoMarginal" in done.stdout, done.stderr


def test_a_transformed_model_keeps_the_pseudo_marginal_step():
    solver = {"method": "pf", "particles": 50}
    with pm.Model(coords={"cell": [0]}) as model:
        k = pm.Gamma("k", 2, 1, dims="cell")
        pm.Gamma("other", 2, 1, dims="cell")
        srn.ReactionProcess("y", QUEUE, rates={"k": k}, observed=PATH, **solver)
    for copy in (clone_model(model), freeze_dims_and_data(model), pm.observe(model, {"y": PATH})):
        assert chosen(copy) == {"k_log__": PseudoMarginal, "other_log__": pm.NUTS}
    assert chosen(pm.do(model, {"k": 2 * model["other"]})) == {"other_log__": PseudoMarginal}


@pytest.mark.slow
def test_a_few_particles_give_the_exact_posterior():
    model = fitted(QUEUE, PATH, method="pf", particles=10)
    idata = pm.sample(1200, tune=200, chains=1, cores=1, model=model, **QUICK)
    assert_matches(idata.posterior["k"], POSTERIOR.mean(), POSTERIOR.std())


def test_forked_chains_repeat_those_run_in_turn():
    model = fitted(QUEUE, PATH, method="pf", particles=30)
    serial, forked = (
        pm.sample(20, tune=20, chains=2, cores=cores, mp_ctx="fork", model=model, **QUICK)
        for cores in (1, 2)
    )
    assert len(np.unique(forked.posterior["k"])) > 4
    np.testing.assert_array_equal(serial.posterior["k"], forked.posterior["k"])


def test_a_chain_that_sticks_warns_with_the_remedy():
    net = srn.Network("Off <-> On @ k, 1.0\n-> B ; 0.1 + 9 * On", initial={"Off": 1})
    path = srn.simulate(net, 50, rates={"k": 1.0}, observe="B", rng=1)
    model = fitted(net, path, method="pf", particles=2)
    with pytest.warns(srn.AccuracyWarning, match="stuck .* sd .* Raise particles"):
        pm.sample(250, tune=50, chains=1, model=model, **QUICK)


@pytest.mark.filterwarnings("default::pymc_srn.errors.AccuracyWarning")
def test_a_truncated_kept_draw_is_reported_from_a_parallel_chain(caplog):
    net = srn.Network("-> X @ k\nX -> A @ 5.0\nA -> B @ 1.0")
    model = fitted(net, PATH, keep=["A"], max_counts={"A": 2}, particles=50)
    with caplog.at_level(logging.WARNING, "pymc"):
        pm.sample(5, tune=5, chains=2, cores=2, mp_ctx="fork", model=model, **QUICK)
    assert "At a kept draw" in caplog.text


def test_a_start_at_which_the_particles_die_is_explained():
    net = srn.Network("-> X @ k\nX -> A @ 1e-9\nA -> B @ 1.0")
    model = fitted(net, PATH, method="pf", particles=5)
    with pytest.warns(srn.AccuracyWarning, match="Every particle died at row 1"):
        pm.sample(5, tune=5, chains=1, model=model, **QUICK)


def test_a_process_without_data_cannot_be_sampled():
    with pm.Model():
        srn.ReactionProcess("y", ARRIVALS, rates={"k": 1.0}, observe="M", t_end=1)
        with pytest.raises(srn.InputError, match="'y' has no data"):
            pm.sample(**QUICK)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "sampler"),
    [
        ({}, {"nuts_sampler": "pymc", "mp_ctx": "fork"}),
        ({}, {"nuts_sampler": "pymc", "mp_ctx": "spawn"}),
        ({}, {"nuts_sampler": "nutpie"}),
        ({"method": "pf", "particles": 30}, {"mp_ctx": "spawn"}),
    ],
)
def test_parallel_chains_find_the_posterior(solver, sampler):
    model = fitted(QUEUE, PATH, **solver)
    idata = pm.sample(1000, tune=300, chains=2, cores=2, model=model, **QUIET, **sampler)
    assert_matches(idata.posterior["k"], POSTERIOR.mean(), POSTERIOR.std())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "solver"),
    [("smallpox_sir", {}), pytest.param("cascade8", {"method": "cmp"}, marks=pytest.mark.longest)],
)
def test_plain_sampling_matches_the_reference_posterior(name, solver):
    reference = case(name)
    expected, sd = reference.posterior["log_rate"], reference.posterior["prior_sd"]
    with pm.Model():
        rates = {key: pm.LogNormal(key, np.log(reference.rates[key]), sd) for key in expected}
        srn.ReactionProcess("y", reference.net, rates=rates, observed=reference.path, **solver)
        idata = pm.sample(1500, tune=500, chains=2, cores=2, **QUIET)
    assert ("accept_rate" in idata.sample_stats) == bool(solver)
    for key, moments in expected.items():
        assert_matches(np.log(idata.posterior[key]), **moments)
