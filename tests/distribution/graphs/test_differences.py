"""Second derivatives against closed forms, and the tools of PyMC that need them."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_srn as srn
from tests.planning.test_random_networks import random_problem

NUMPY = pytensor.compile.mode.Mode("py", "fast_compile")
BIRTHS = srn.Trajectory(np.arange(41) / 4, counts={"M": np.arange(41)}, t_end=20)


def births():
    """40 events in 20 units of time, so the posterior of k is Gamma(42, 21)."""
    with pm.Model() as model:
        rates = {"k": pm.Gamma("k", 2, 1)}
        srn.ReactionProcess("y", srn.Network("-> M @ k"), rates=rates, observed=BIRTHS)
    return model


def test_find_hessian_gives_the_curvature_of_a_gamma_law():
    with births():
        found = pm.find_hessian({"k_log__": np.log(1.5)}, negate_output=False)
    assert found == pytest.approx(np.array([[-21 * 1.5]]), rel=1e-6)


@pytest.mark.slow
def test_the_hessian_includes_the_parameters_of_the_noise():
    readings, counts = np.array([1.2, 3.1, 2.4, 0.3]), np.arange(60)[:, None]
    with pm.Model() as model:
        k, sd = pm.Flat("k", initval=2.0), pm.Flat("sd", initval=1.0)
        noise = {"M": lambda n: pm.Normal.dist(n, sd)}
        cells = srn.Snapshots.population(1.0, {"M": readings}, noise=noise)
        srn.ReactionProcess("y", srn.Network("-> M @ k"), rates={"k": k}, observed=cells)
    found = model.compile_fn(model.d2logp(negate_output=False), mode=NUMPY)({"k": 2.0, "sd": 0.8})

    def exact(step):
        joint = stats.poisson(2 + step[0]).pmf(counts) * stats.norm(counts, 0.8 + step[1]).pdf(
            readings
        )
        return np.log(joint.sum(axis=0)).sum()

    steps = 1e-3 * np.eye(2)
    expected = [
        [(exact(a + b) - exact(a - b) - exact(b - a) + exact(-a - b)) / 4e-6 for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_curvature_of_a_random_network_is_that_of_its_values(seed):
    p = random_problem(seed)
    names = [name for name, rate in p.net.rates.items() if isinstance(rate, float)]
    weights, direction = p.rng.uniform(0.5, 2, len(p.records)), p.rng.normal(size=len(names))
    step = pytensor.tensor.dscalar()
    pairs = zip(names, direction, strict=True)
    rates = {name: p.net.rates[name] * pm.math.exp(step * own) for name, own in pairs}
    dist = srn.ReactionProcess.dist(p.net, rates=rates, observe=p.records, method="ffsp")
    # The square makes the cotangent of each cell depend on the rates too.
    cost = (weights * pm.logp(dist, srn.pack(p.records)) ** 2).sum()
    second = pytensor.grad(pytensor.grad(cost, step), step)
    function = pytensor.function([step], [cost, second], mode=NUMPY)
    values = [function(x)[0] for x in (-2e-3, 0.0, 2e-3)]
    assert function(0.0)[1] == pytest.approx(np.diff(values, 2)[0] / 4e-6, rel=2e-3, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fit_laplace", "fit_pathfinder"])
def test_the_approximations_of_pymc_extras_find_the_posterior(method):
    extras = pytest.importorskip("pymc_extras", reason="pymc-extras is not installed")
    with births():
        idata = getattr(extras, method)(random_seed=1, progressbar=False)
    draws = np.log(idata.posterior["k"].values)
    assert draws.mean() == pytest.approx(np.log(2), abs=0.04)
    assert draws.std() == pytest.approx(42**-0.5, rel=0.15)
