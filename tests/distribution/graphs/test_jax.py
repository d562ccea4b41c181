"""JAX's values and derivatives against PyTensor's and independent ones, and its two samplers."""

import subprocess
import sys
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.distribution.graphs.tensors import interpret
from tests.distribution.test_component import READ, mixed
from tests.support.engine import slope
from tests.support.helpers import ARRIVALS, QUEUE, arrivals, fitted
from tests.support.studies import Reference, initial_of, random_study, rates_of, records_of

jax = pytest.importorskip("jax")
from pymc.sampling.jax import get_jaxified_graph, get_jaxified_logp  # noqa: E402

CELLS = [arrivals([0.5, 1.0, 2.5], 3), arrivals([2.0], 4)]
SERVED = arrivals([1.0, 1.4, 2.5, 2.7], 3, "B")
QUIET = {"random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


def in_jax(variables, output):
    function = get_jaxified_graph(variables, [output])
    return lambda point: function(*point)[0]


def terms_of(network, records, **keywords):
    k = pt.dscalar("k")
    dist = srn.ReactionProcess.dist(network, rates={"k": k}, observe=records, **keywords)
    return k, pm.logp(dist, srn.pack(records))


def assert_same_as_pytensor(model):
    point = [x + 0.1 for x in model.initial_point().values()]
    logp, gradient = interpret(model.value_vars, [model.logp(), model.dlogp()])(*point)
    found, slopes = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))(point)
    assert np.isfinite(gradient).all() and found == pytest.approx(logp, abs=1e-7)
    assert np.hstack(slopes) == pytest.approx(gradient, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 7))]
)
def test_random_studies_match_the_reference(seed):
    s = random_study(seed)
    r, rng = {name: pt.dscalar(name) for name in s.point}, np.random.default_rng(seed)
    records, rates, initial = records_of(s, r), rates_of(s, r), initial_of(s, r, pm.Poisson.dist)
    dist = srn.ReactionProcess.dist(s.net, rates=rates, initial=initial, observe=records)
    weights, direction = rng.normal(size=s.cells), rng.normal(size=len(r))
    total = in_jax([*r.values()], (pm.logp(dist, srn.pack(records)) * weights).sum())
    found, gradient = jax.jit(jax.value_and_grad(total))(np.array([*s.point.values()]))
    references = [Reference(s, cell) for cell in range(s.cells)]

    def moved(step):
        point = dict(zip(r, [*s.point.values()] + step * direction, strict=True))
        return weights @ [reference.solve(point)[0] for reference in references]

    assert found == pytest.approx(moved(0), abs=1e-6)
    assert gradient @ direction == pytest.approx(slope(moved, 3e-5), abs=1e-5, rel=1e-6)


def test_each_cell_has_its_own_gradient_under_vmap():
    k, terms = terms_of(ARRIVALS, CELLS)
    points = np.array([[0.5], [2.0], [3.0]])
    found = jax.jit(jax.vmap(jax.jacrev(in_jax([k], terms))))(points)
    assert np.array(found[..., 0]) == pytest.approx([3, 1] / points - [3, 4])


def test_a_sum_of_the_cells_takes_one_pass(monkeypatch):
    k, terms = terms_of(ARRIVALS, CELLS)
    op, calls = type(terms.owner.op), []
    evaluate = op._evaluate
    monkeypatch.setattr(op, "_evaluate", lambda *given: calls.append(1) or evaluate(*given))
    _, gradient = jax.jit(jax.value_and_grad(in_jax([k], -2 * terms.sum())))([2.0])
    assert gradient[0] == pytest.approx(-2 * (4 / 2 - 7)) and len(calls) == 1


def test_pytensor_can_compile_its_own_gradient_for_jax():
    k, terms = terms_of(ARRIVALS, CELLS)
    function = pytensor.function([k], [terms, pt.grad(terms.sum(), k)], mode="JAX")
    found, gradient = function(2.0)
    assert np.array(found) == pytest.approx(np.log(2) * np.array([3, 1]) - [6, 8])
    assert gradient == pytest.approx(4 / 2 - 7)


def test_moments_have_their_gradient():
    assert_same_as_pytensor(fitted(QUEUE, SERVED, method="moments"))


def test_a_dead_time_has_its_gradient():
    net = srn.Network("Shut <-> Open @ k, 1.0", initial={"Shut": 1})
    record = srn.simulate(net, 30, rates={"k": 2.0}, observe="Open", dead_time=0.1, rng=1)
    assert_same_as_pytensor(fitted(net, record))


def test_noisy_readings_may_be_held_in_pm_data():
    with pm.Model() as model:
        sd = pm.HalfNormal("sd")
        seen = srn.Snapshots(
            [1, 2], {"A": [0.8, 2.1]}, noise={"A": lambda n: pm.Normal.dist(n, sd)}
        )
        data = pm.Data("data", srn.pack(seen))
        srn.ReactionProcess("y", QUEUE, rates={"k": 2 * sd}, observed=data, observe=seen)
    assert_same_as_pytensor(model)


def test_a_mixture_has_its_gradient():
    assert_same_as_pytensor(mixed(ARRIVALS, READ, 0.0))


def test_a_weight_of_zero_leaves_the_gradient_finite():
    with pm.Model() as model:
        gain = pm.HalfNormal("gain") * np.array([0.0, 1.0])
        initial = {"A": pm.Poisson.dist(gain)}
        seen = [srn.Snapshots([1], {"A": [2]})] * 2
        srn.ReactionProcess("y", QUEUE, rates={"k": 1.0}, initial=initial, observed=seen)
    assert_same_as_pytensor(model)


@pytest.mark.parametrize("sampler", ["numpyro", "blackjax"])
def test_particles_are_refused_with_the_remedy(sampler):
    model = fitted(QUEUE, SERVED, method="pf", particles=50)
    with pytest.raises(ValueError, match="requires all variables to be differentiable"):
        pm.sample(model=model, nuts_sampler=sampler, **QUIET)
    with pytest.raises(srn.InputError, match=r"no gradient.*pymc_srn.sample"):
        jax.grad(get_jaxified_logp(model))([0.0])


def test_single_precision_is_refused():
    k, terms = terms_of(ARRIVALS, CELLS)
    function = in_jax([k], terms)
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        with pytest.raises(srn.InputError, match="floatX"):
            function([2.0])


@pytest.mark.slow
def test_jax_is_not_imported_unless_it_is_used():
    code = (
        "import sys, pymc as pm, pymc_srn as srn\n"
        "[getattr(srn, name) for name in srn.__all__]\n"
        "dist = srn.ReactionProcess.dist(srn.Network('-> M @ 1.0'), observe='M', t_end=1)\n"
        "pm.logp(dist, srn.Trajectory([0, 1], {'M': [0, 1]})).eval()\n"
        "sys.exit('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["numpyro", "blackjax"])
def test_the_samplers_find_a_conjugate_posterior(sampler):
    model = fitted(ARRIVALS, CELLS)
    idata = srn.sample(600, tune=200, chains=2, model=model, nuts_sampler=sampler, **QUIET)
    assert idata.posterior.attrs["inference_library"] == sampler
    draws = idata.posterior["k"].values.ravel()
    assert stats.kstest(draws, stats.gamma(2 + 4, scale=1 / (1 + 7)).cdf).statistic < 0.09


@pytest.mark.slow
def test_the_calibrated_model_is_sampled_and_corrected():
    model = fitted(QUEUE, SERVED, method="pf")
    idata = srn.sample(400, tune=200, chains=2, model=model, nuts_sampler="numpyro", **QUIET)
    assert idata.posterior.attrs["corrected"] == 1 and "A_pmf" in idata.hidden_states
    # The departures are a Poisson process, whose rate is k (1 - exp(-t)).
    exact = stats.gamma(2 + 4, scale=1 / (1 + 2 + np.exp(-3)))
    assert stats.kstest(idata.posterior["k"].values.ravel(), exact.cdf).statistic < 0.11
    assert_same_as_pytensor(srn.calibrate(model, rng=1, progressbar=False))
