"""What PyMC and ArviZ do with any distribution, they do with this one."""

import pickle

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import stats

import pymc_srn as srn
from pymc_srn.posterior.groups import add_group
from tests.support.helpers import ARRIVALS, PYTHON, QUEUE, arrivals, draw, fitted, logp, posterior

SHORT, LONG = arrivals([1.0], 2.0), arrivals([0.5, 1.0, 2.5], 4.0)
CELLS = dict(zip("abcdefgh", srn.simulate(QUEUE, 3, rates={"k": 3}, observe="B", cells=8, rng=1)))  # noqa: B905
QUICK = {"compile_kwargs": {"mode": PYTHON}}


@pytest.fixture(scope="module")
def model():
    return fitted(QUEUE, CELLS)


@pytest.fixture(scope="module")
def idata(model):
    """Every group, from the default sampler and back end."""
    with model:
        idata = pm.sample(200, tune=150, chains=2, cores=1, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(idata, progressbar=False, **QUICK)
        pm.sample_posterior_predictive(
            idata, var_names=["y"], extend_inferencedata=True, random_seed=1, progressbar=False
        )
        first = idata.sel(draw=slice(0, 4))
        add_group(idata, "hidden_states", srn.hidden_states(first, rng=1, progressbar=False))
    return idata


@pytest.mark.slow
def test_nuts_finds_the_conjugate_posterior(idata):
    events = sum(cell.counts["B"][-1] for cell in CELLS.values())
    exact = stats.gamma(2 + events, scale=1 / (1 + 8 * (2 + np.exp(-3))))
    assert "diverging" in idata.sample_stats
    assert float(idata.posterior["k"].mean()) == pytest.approx(exact.mean(), abs=0.3 * exact.std())


def test_data_and_predictive_draws_come_back_as_trajectories(idata):
    assert srn.unpack(idata.observed_data["y"]) == CELLS
    draws = srn.unpack(idata.posterior_predictive["y"])
    assert len(draws) == 400
    assert draws[201]["c"] == srn.unpack(idata.posterior_predictive["y"][1, 1].sel(y_cell="c"))
    mean = np.mean([path.counts["B"][-1] for cells in draws for path in cells.values()])
    assert mean == pytest.approx(float(idata.posterior["k"].mean()) * (2 + np.exp(-3)), rel=0.05)


def test_loo_has_one_term_for_each_cell(idata):
    k = float(idata.posterior["k"][0, 0])
    expected = srn.loglik(QUEUE, CELLS, rates={"k": k})
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 0], expected, atol=1e-6)
    assert az.loo(idata, pointwise=True).pareto_k["y_cell"].values.tolist() == list(CELLS)


def test_every_group_survives_netcdf(idata, tmp_path):
    idata.to_netcdf(tmp_path / "fit.nc")
    again = az.from_netcdf(tmp_path / "fit.nc")
    for group in ("observed_data", "posterior_predictive", "log_likelihood", "hidden_states"):
        assert set(again[group].data_vars) == set(idata[group].data_vars)
        for name in idata[group].data_vars:
            xr.testing.assert_equal(again[group][name], idata[group][name])
    assert srn.unpack(again.observed_data["y"]) == CELLS


def test_prior_predictive_draws_may_be_longer_than_the_data():
    with fitted(ARRIVALS, SHORT):
        prior = pm.sample_prior_predictive(200, random_seed=1, **QUICK)
    events = [path.counts["M"][-1] for path in srn.unpack(prior.prior_predictive["y"])]
    assert max(events) > 10
    assert np.corrcoef(events, prior.prior["k"][0])[0, 1] > 0.7


def test_set_data_takes_more_cells_and_longer_records():
    with pm.Model() as model:
        data, rates = pm.Data("data", srn.pack(SHORT)), {"k": pm.Gamma("k", 2, 1)}
        srn.ReactionProcess("y", ARRIVALS, rates=rates, observed=data, observe="M")
        compiled = model.compile_logp(model["y"], sum=False, mode=PYTHON)
        pm.set_data({"data": srn.pack([LONG, SHORT])})
        drawn = pm.sample_posterior_predictive(posterior(k=[3.0]), progressbar=False, **QUICK)
    expected = [3 * np.log(3) - 12, np.log(3) - 6]
    np.testing.assert_allclose(compiled({"k_log__": np.log(3)})[0], expected)
    [cells] = srn.unpack(drawn.posterior_predictive["y"])
    assert [path.t_end for path in cells.values()] == [4, 2]


def test_set_data_takes_other_noisy_readings():
    def cell(*readings):
        noise = {"M": lambda count: pm.Binomial.dist(count, 0.5)}
        return srn.Snapshots([2.0], counts={"M": readings}, noise=noise)

    with pm.Model() as model:
        data, rates = pm.Data("data", srn.pack(cell(1))), {"k": pm.Gamma("k", 2, 1)}
        srn.ReactionProcess("y", ARRIVALS, rates=rates, observed=data, observe=cell(1))
        pm.set_data({"data": srn.pack([cell(90), cell(70), cell(90)])})
    np.testing.assert_allclose(logp(model, k=80.0), stats.poisson.logpmf([90, 70, 90], 80))


def test_do_draws_data_that_observe_then_fits():
    with pm.Model() as model:
        srn.ReactionProcess("y", ARRIVALS, rates={"k": pm.Gamma("k", 2, 1)}, observe="M", t_end=4)
    with pm.do(model, {"k": 100.0}):
        prior = pm.sample_prior_predictive(1, random_seed=1, **QUICK)
    [path] = srn.unpack(prior.prior["y"])
    assert (events := path.counts["M"][-1]) == pytest.approx(400, rel=0.2)
    for data in (path, srn.pack(path)):
        assert logp(pm.observe(model, {"y": data}), k=3.0) == pytest.approx(events * np.log(3) - 12)


@pytest.mark.parametrize("shape", [(1, 0, 2), (2, 0, 2), (0, 3, 2), (2, 3, 0), (2, 3, 5)])
def test_data_of_no_usable_shape_are_not_taken_for_the_old_data(shape):
    with pm.Model() as model:
        data, rates = pm.Data("data", srn.pack([SHORT, LONG])), {"k": pm.Gamma("k", 2, 1)}
        srn.ReactionProcess("y", ARRIVALS, rates=rates, observed=data, observe="M")
        compiled = model.compile_logp(mode=PYTHON)
        compiled({"k_log__": 0.0})
        pm.set_data({"data": np.zeros(shape)})
    with pytest.raises(srn.InputError, match=r"no rows|array of shape"):
        compiled({"k_log__": 0.0})


def test_rates_of_other_cells_than_the_new_data_are_refused_for_hidden_states():
    with pm.Model():
        data, rates = pm.Data("data", srn.pack(CELLS)[:2]), {"k": pm.Gamma("k", 2, 1, shape=2)}
        srn.ReactionProcess("y", QUEUE, rates=rates, observed=data, observe="B")
        pm.set_data({"data": srn.pack(CELLS)})
        with pytest.raises(srn.InputError, match="2 entries, for 8 cell"):
            srn.hidden_states(posterior(k=[[1.0, 2.0]]), progressbar=False)


def test_draws_after_observe_say_when_they_do_not_span_the_data():
    generative = fitted(ARRIVALS, None, observe="M", t_end=2)

    def predict(path):
        with pm.observe(generative, {"y": path}):
            return pm.sample_posterior_predictive(posterior(k=[1.0]), progressbar=False, **QUICK)

    assert srn.unpack(predict(SHORT).posterior_predictive["y"])[0].t_end == SHORT.t_end
    with pytest.warns(srn.AccuracyWarning, match="not those of the data from pm.observe"):
        drawn = predict(LONG)
    with pytest.raises(srn.InputError, match="do not start, end"):
        srn.plot_predictive(drawn)


@pytest.mark.parametrize(("room", "draws"), [(10**13, 1), (10**6, 10**6)])
def test_draws_are_refused_before_they_fill_the_memory(room, draws, monkeypatch):
    monkeypatch.setattr("pymc_srn.arguments._memory", lambda: 3e8)
    with fitted(ARRIVALS, SHORT, max_events=room), pytest.raises(srn.InputError, match="GB"):
        pm.sample_prior_predictive(draws, **QUICK)


def test_single_precision_leaves_the_times_alone_or_warns():
    late = srn.Trajectory([1e6, 1e6 + 0.01], counts={"M": [0, 1]}, t_end=1e6 + 0.03)
    with pytensor.config.change_flags(floatX="float32"):
        direct = fitted(ARRIVALS, late)
        generative = fitted(ARRIVALS, None, observe="M", t_end=0.1)
        for model in (direct, pm.observe(generative, {"y": late})):
            assert logp(model, k=np.float32(50)) == pytest.approx(np.log(50) - 1.5)
        assert draw(generative["y"])[0, -1, 0] == 0.1
        stored = pm.sample_prior_predictive(1, direct, **QUICK)
        assert srn.unpack(stored.observed_data["y"]) == late
        assert srn.unpack(stored.prior_predictive["y"])[0].t_end == late.t_end
        with pm.Model(), pytest.warns(srn.AccuracyWarning, match="single precision"):
            data = pm.Data("data", srn.pack(SHORT))
            srn.ReactionProcess("y", ARRIVALS, rates={"k": 1.0}, observed=data, observe="M")


@pytest.mark.filterwarnings("ignore:grad method was asked")
def test_debug_takes_the_gradient_of_constant_and_of_mutable_data(capsys):
    cell = srn.Snapshots([2], counts={"M": [3]}, noise={"M": lambda n: pm.Binomial.dist(n, 0.5)})
    with fitted(ARRIVALS, SHORT) as model, pytensor.config.change_flags(mode=PYTHON):
        data = pm.Data("data", srn.pack(cell))
        srn.ReactionProcess("z", ARRIVALS, rates={"k": model["k"]}, observed=data, observe=cell)
        model.debug(fn="dlogp")
    assert "No problems found" in capsys.readouterr().out


def test_the_graph_and_the_text_show_the_process_and_its_parents(model):
    source = pm.model_to_graphviz(model).source
    assert "k -> y" in source
    assert "y_cell (8)" in source
    assert "y ~ ReactionProcess(f(k))" in model.str_repr()


def test_debug_names_a_process_whose_data_are_impossible(capsys):
    with pm.Model() as model:
        rates = {"k": pm.Bernoulli("k", 0.1)}
        srn.ReactionProcess("y", ARRIVALS, rates=rates, observed=SHORT)
    model.debug()
    assert "values of variable y are associated with a non-finite logp" in capsys.readouterr().out


def test_a_pickled_model_keeps_its_logp_and_its_draws():
    with pm.Model() as model:
        p = pm.Beta("p", 2, 2)
        cell = srn.Snapshots([2], counts={"M": [3]}, noise={"M": lambda n: pm.Binomial.dist(n, p)})
        srn.ReactionProcess("y", ARRIVALS, rates={"k": 4.0}, observed=cell)
    drawn = draw(model["y"], 5)
    again = pickle.loads(cloudpickle.dumps(model))
    assert logp(again, p=0.25) == pytest.approx(stats.poisson.logpmf(3, 2))
    np.testing.assert_array_equal(draw(again["y"], 5), drawn)


def test_unpacked_noisy_snapshots_cannot_pass_for_exact_ones():
    cell = srn.Snapshots([2], counts={"M": [3]}, noise={"M": lambda n: pm.Binomial.dist(n, 0.5)})
    with fitted(ARRIVALS, cell):
        data = pm.sample_prior_predictive(1, random_seed=1, **QUICK).observed_data["y"]
    with pytest.raises(srn.InputError, match="drawn with noise"):
        fitted(ARRIVALS, srn.unpack(data))
    model = fitted(ARRIVALS, srn.unpack(data, observe=cell))
    assert logp(model, k=4.0) == pytest.approx(stats.poisson.logpmf(3, 4))
