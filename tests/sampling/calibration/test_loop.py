import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy.optimize import minimize

import pymc_srn as srn
from pymc_srn.distribution.graphs.tensors import interpret
from pymc_srn.sampling.calibration.corrector import Corrector
from pymc_srn.sampling.calibration.loop import Calibration
from tests.support import chain


@pytest.fixture(scope="module")
def smooth():
    return srn.calibrate(chain.model(), rng=1, progressbar=False)


def loglik_of(model):
    return interpret(
        [model.rvs_to_values[model[n]] for n in "kc" if model[n] in model.free_RVs],
        [model.observedlogp],
    )


def test_the_calibrated_likelihood_follows_rates_that_act_only_on_dropped_species(smooth):
    function, (mean, sd) = loglik_of(smooth), np.transpose(list(chain.posterior().values()))
    points = mean + sd * np.array([(0, 0), (-1.5, 1), (1, -1), (1, 0), (-1, 0)])
    exact = chain.loglik(*np.exp(points.T))
    errors = [function(*point)[0] for point in points] - exact
    assert np.sqrt(np.mean(errors**2)) < 0.3 < exact.std() / 2


def test_a_point_at_which_both_runs_lose_the_data_does_not_spoil_the_correction(monkeypatch):
    errors, spoilt = Corrector._errors, []

    def unlucky(self, points, runs, particles, show=False):
        found = errors(self, points, runs, particles, show)
        if runs == 2 and np.all(particles == self.particles):
            found.errors[0] -= 5000
            found.by_cell[0] -= 5000
            spoilt.append(points[0])
        return found

    monkeypatch.setattr(Corrector, "_errors", unlucky)
    function = loglik_of(srn.calibrate(chain.model(), rng=1, progressbar=False))
    assert len(spoilt) >= 2
    mean, sd = np.transpose(list(chain.posterior().values()))
    for point in mean + sd * np.array([(0, 0), (1, -1), (-1, 0)]):
        assert function(*point)[0] == pytest.approx(chain.loglik(*np.exp(point)), abs=0.3)


@pytest.mark.slow
def test_find_map_finds_the_mode(smooth):
    found = pm.find_MAP(model=smooth, progressbar=False)
    mode = minimize(
        lambda x: np.sum((x - [np.log(2), 0]) ** 2 / 0.98 + x) - chain.loglik(*np.exp(x)), [1, 0]
    )
    assert np.log([found["k"], found["c"]]) == pytest.approx(mode.x, abs=0.12)


def test_a_calibrated_model_survives_pickling(smooth):
    copy = cloudpickle.loads(cloudpickle.dumps(smooth))
    assert loglik_of(copy)(1.0, 0.2) == loglik_of(smooth)(1.0, 0.2)


def test_the_copy_keeps_initial_values_and_refuses_changed_data():
    with pm.Model() as model:
        rates = {"k": pm.LogNormal("k", initval=3.0), "c": pm.Data("c", 1.0)}
        data = pm.Data("data", srn.pack(chain.PATH))
        srn.ReactionProcess("y", chain.NET, rates=rates, observed=data, observe="C", keep=["B"])
    smooth = Calibration(model, None, np.random.default_rng(1), show=False).posterior.model
    assert smooth.rvs_to_initial_values[smooth["k"]] == model.rvs_to_initial_values[model["k"]] == 3
    pm.set_data({"c": 2.0}, model=smooth)
    with pytest.raises(srn.InputError, match="A fixed rate changed"):
        loglik_of(smooth)(1.0)
    pm.set_data({"data": srn.pack(srn.Trajectory([0, 1], counts={"C": [0, 1]}))}, model=smooth)
    with pytest.raises(srn.InputError, match="records changed"):
        smooth.logp()


@pytest.mark.slow
def test_a_rate_may_cross_zero_but_a_mass_action_constant_may_not():
    net = srn.Network("-> A ; k * exp(shift)\nA -> B @ c\nB -> C @ 3\nC -> @ 0.2", rates={"k": 40})
    with pm.Model() as model:
        rates = {"shift": pm.Normal("shift", 1, 2), "c": pm.Normal("c", 1, 0.3)}
        srn.ReactionProcess("y", net, rates=rates, observed=chain.PATH, keep=["B"])
    smooth = srn.calibrate(model, rng=1, progressbar=False)
    function = interpret([smooth.rvs_to_values[smooth[n]] for n in rates], [smooth.observedlogp])
    for shift in (-2.6, -2.2, -1.9):
        assert function(shift, 1.0)[0] == pytest.approx(chain.loglik(40 * np.exp(shift)), abs=0.4)
    assert function(-2.2, -0.1)[0] == -np.inf


def test_the_gradient_of_cells_that_share_their_rates_matches_finite_differences():
    with pm.Model() as model:
        rates = {"k": pm.LogNormal("k", 1, 0.5), "c": pm.LogNormal("c", 0, 0.5)}
        srn.ReactionProcess("y", chain.NET, rates=rates, observed=[chain.PATH] * 2, keep=["B"])
    smooth = srn.calibrate(model, rng=1, progressbar=False)
    assert [rv.name for rv in smooth.free_RVs] == ["k", "c"]
    both = interpret(smooth.value_vars, [smooth.logp(), smooth.dlogp()])
    point = np.array([1.3, 0.2])
    slopes = [(both(*point + h)[0] - both(*point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert both(*point)[1] == pytest.approx(slopes, rel=1e-4)


def test_functions_of_a_calibrated_model_refuse_data_that_were_set_later():
    packed = srn.pack(chain.PATH)
    with pm.Model() as model:
        rates, data = {"k": pm.LogNormal("k", 1, 0.5)}, pm.Data("data", packed)
        srn.ReactionProcess("y", chain.NET, rates=rates, observed=data, observe="C", keep=["B"])
    smooth = Calibration(model, None, np.random.default_rng(1), show=False).posterior.model
    for output in (smooth.logp(), smooth.dlogp()):
        function = interpret(smooth.value_vars, [output])
        for other in (packed * [2, 1], packed[:, :3]):
            smooth.set_data("data", other)
            with pytest.raises(srn.InputError, match="records changed after"):
                function(1.0)
        smooth.set_data("data", packed)
        assert np.isfinite(function(1.0)[0])


def test_an_exact_model_is_only_copied():
    model = chain.model(method="ffsp")
    copy = srn.calibrate(model)
    assert copy is not model
    assert loglik_of(copy)(1.0, 0.0)[0] == pytest.approx(chain.loglik(np.e), abs=1e-5)


def test_a_projected_likelihood_in_a_potential_is_refused():
    with pm.Model(), pytest.raises(srn.InputError, match="potential 'p'"):
        rates = {"k": pm.LogNormal("k")}
        dist = srn.ReactionProcess.dist(chain.NET, rates=rates, observe="C", t_end=4, keep=["B"])
        pm.Potential("p", pm.logp(dist, chain.PATH))
        srn.calibrate()


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_nuts_runs_on_a_calibrated_model(smooth, sampler):
    idata = pm.sample(
        1500, model=smooth, nuts_sampler=sampler, chains=2, random_seed=1, progressbar=False
    )
    chain.assert_matches(idata.posterior, chain.posterior(), mean=0.25, sd=0.2)


@pytest.mark.slow
def test_advi_runs_on_a_calibrated_model(smooth):
    fitted = pm.fit(20_000, model=smooth, random_seed=1, progressbar=False)
    means = [mean for mean, _ in chain.posterior().values()]
    assert fitted.mean.eval() == pytest.approx(means, abs=0.15)
