import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy.special import digamma, polygamma

import pymc_srn as srn
from pymc_srn.distribution.observed import find_processes
from pymc_srn.sampling.warm_up import needs_warm_up
from tests.support.chain import QUIET
from tests.support.helpers import ARRIVALS, QUEUE, arrivals, fitted

EVENTS = 40_000
LONG = arrivals(np.arange(1, EVENTS + 1) / 4, EVENTS / 4)


@pytest.fixture
def always(monkeypatch):
    monkeypatch.setattr("pymc_srn.sampling.warm_up._DEAR", 0)


def test_only_a_dear_gradient_whose_tuning_is_left_open_is_warmed_up():
    def needs(model, **options):
        return needs_warm_up(model, find_processes(model), options)

    assert not needs(fitted(QUEUE, arrivals([1.0], 2, "B")))
    model = fitted(QUEUE, arrivals(np.arange(1.0, 20_000), 20_000, "B"))
    assert needs(model, target_accept=0.9, tune=None)
    assert not needs(model, tune=500) and not needs(model, nuts_sampler="pymc")
    with model:
        pm.Bernoulli("other", 0.5)
    assert not needs(model)


@pytest.mark.slow
@pytest.mark.usefixtures("always")
def test_a_narrow_ridge_far_from_the_start_takes_few_gradients_and_has_its_closed_form():
    # Only x + y is seen, to 0.005. It is the log of a gamma variable, and x keeps its prior.
    with pm.Model():
        x, y = pm.Normal("x"), pm.Flat("y")
        srn.ReactionProcess("seen", ARRIVALS, rates={"k": pm.math.exp(x + y)}, observed=LONG)
        idata = srn.sample(400, random_seed=1, **QUIET)
    x, total = idata.posterior["x"].values, (idata.posterior["x"] + idata.posterior["y"]).values
    sd = polygamma(1, EVENTS) ** 0.5
    assert total.mean() == pytest.approx(digamma(EVENTS) - np.log(LONG.t_end), abs=0.15 * sd)
    assert (total.std() / sd, x.std(), 1 + x.mean()) == pytest.approx((1, 1, 1), abs=0.15)
    assert idata.sample_stats["n_steps"].mean() < 8  # the ridge is 200 times as long as wide


@pytest.mark.slow
@pytest.mark.usefixtures("always")
def test_chains_that_start_by_separate_modes_stay_there_for_r_hat_to_see():
    with pm.Model():
        rates = {"k": pm.Normal("x", 0, 3) ** 2}
        srn.ReactionProcess("y", ARRIVALS, rates=rates, observed=LONG)
        idata = srn.sample(50, initvals=[{"x": -2.0}, {"x": 2.0}], random_seed=1, **QUIET)
    assert idata.posterior["x"].mean("draw").values == pytest.approx([-2, 2], abs=0.01)
    assert float(az.rhat(idata)["x"]) > 1.5
