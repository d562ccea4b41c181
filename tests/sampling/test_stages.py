import arviz as az
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr
from scipy import stats

import pymc_srn as srn
from pymc_srn.distribution.observed import find_processes
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.sampling.calibration.corrector import Corrector
from pymc_srn.sampling.results import reweighted
from pymc_srn.sampling.weights import smooth_weights
from tests.support import chain
from tests.support.chain import QUIET, assert_matches
from tests.support.helpers import ARRIVALS, DECAY, PYTHON, QUEUE, arrivals, fitted
from tests.support.reference import case

SHORT = {"draws": 150, "tune": 150, "nuts_sampler": "pymc", "random_seed": 1, **QUIET}
TINY = SHORT | {"draws": 5, "tune": 5, "compile_kwargs": {"mode": PYTHON}}


@pytest.fixture(scope="module")
def idata():
    return srn.sample(400, tune=100, model=chain.model(), random_seed=1, **QUIET)


def test_the_posterior_matches_quadrature(idata):
    assert_matches(idata.posterior, chain.posterior(), mean=0.25, sd=0.2)


def test_the_diagnostics_are_recorded(idata):
    attrs = idata.posterior.attrs
    assert attrs["corrected"] == attrs["calibrations"] == 1
    assert attrs["pareto_k"] < 0.7
    assert 400 < attrs["weights_ess"] < 800
    assert "B" in attrs["plan"]
    solver = {"keep": ["B"], "particles": attrs["particles"][0]}
    points = zip(*(idata.posterior[name].values.ravel()[::10] for name in "kc"), strict=True)
    errors = [
        srn.loglik(chain.NET, chain.PATH, rates={"k": k, "c": c}, rng=seed, **solver)
        - chain.loglik(k, c)
        for seed, (k, c) in enumerate(points)
    ]
    assert attrs["loglik_noise"] == pytest.approx(np.std(errors), rel=0.4)


def test_all_groups_are_resampled_together(idata):
    # The fit's own weights may be too even to copy any draw. Copies that it has get equal weights.
    log_weights = stats.zscore(idata.posterior["k"].values, axis=None) / 2
    idata = reweighted(idata, smooth_weights(log_weights), {}, np.random.default_rng(1))
    posterior, of_draws = idata.posterior, idata.sample_stats
    copies = np.diff(of_draws["source_draw"]) == 0
    assert copies.any()
    assert (np.diff(of_draws["source_draw"]) >= 0).all()
    for values in (posterior["k"], of_draws["lp"], of_draws["energy"]):
        assert (np.diff(values)[copies] == 0).all()
    np.testing.assert_allclose(posterior["ratio"], posterior["k"] / posterior["c"])
    assert idata.hidden_states["A"].shape[:2] == posterior["k"].shape


def test_hidden_paths_are_drawn_jointly_with_the_rates(idata):
    # Molecules still in A at the end have had no effect, so they are Poisson given the rates.
    k, c = (idata.posterior[name].values.ravel() for name in "kc")
    mean, last = -k / c * np.expm1(-4 * c), idata.hidden_states["A"].values[..., -1].ravel()
    assert np.polyfit(mean, last, 1)[0] == pytest.approx(1, abs=0.15)


def test_the_result_survives_netcdf(idata, tmp_path):
    idata.to_netcdf(tmp_path / "fit.nc")
    back = az.from_netcdf(tmp_path / "fit.nc")
    for key in ("plan", "pareto_k", "corrected"):
        assert back.posterior.attrs[key] == idata.posterior.attrs[key]
    xr.testing.assert_equal(back.hidden_states["B"], idata.hidden_states["B"])


def interrupt(*args, **kwargs):
    raise KeyboardInterrupt


@pytest.mark.slow
def test_an_interrupted_correction_keeps_the_draws_and_says_so(monkeypatch):
    monkeypatch.setattr("pymc_srn.sampling.stages.smooth_weights", interrupt)
    with pytest.warns(srn.AccuracyWarning, match="NOT corrected"):
        idata = srn.sample(model=chain.model(), var_names=["ratio"], **SHORT)
    assert idata.posterior.attrs["corrected"] == 0
    assert list(idata.posterior.data_vars) == ["ratio"]
    assert idata.posterior["ratio"].shape == (2, 150)


def exhaust(*args, **kwargs):
    raise MemoryError


@pytest.mark.parametrize("stage", ["Calibration.errors_at", "reweighted"])
@pytest.mark.slow
def test_a_correction_that_fails_keeps_the_draws_and_says_so(monkeypatch, stage):
    monkeypatch.setattr(f"pymc_srn.sampling.stages.{stage}", exhaust)
    with pytest.warns(srn.AccuracyWarning, match="NOT corrected: MemoryError"):
        idata = srn.sample(model=chain.model(), **SHORT | {"draws": 60, "tune": 20})
    assert (idata.posterior.attrs["corrected"], idata.posterior["k"].shape) == (0, (2, 60))
    assert "source_draw" not in idata.sample_stats


def test_draws_outlive_their_hidden_states_and_are_still_checked(monkeypatch):
    monkeypatch.setattr("pymc_srn.posterior.hidden.hidden_states", exhaust)
    model = fitted(QUEUE, arrivals([0.7, 1.1], 2.0, "B"), max_counts={"A": 2})
    with pytest.warns(srn.AccuracyWarning) as caught:
        idata = srn.sample(model=model, **TINY)
    assert idata.posterior["k"].shape == (2, 5)
    for text in ("no hidden states: MemoryError", "could not be widened"):
        assert any(text in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_slow_hidden_states_go_to_some_draws_unless_asked_for_and_all_are_checked(monkeypatch):
    checked = []
    monkeypatch.setattr("pymc_srn.sampling.stages._STATES_WORK", 0)
    monkeypatch.setattr("pymc_srn.sampling.stages._STATES_SHARE", 0)
    monkeypatch.setattr("pymc_srn.sampling.stages._FEWEST_STATES", 2)
    monkeypatch.setattr(
        "pymc_srn.sampling.stages._check_exact_blocks",
        lambda process, posterior, show: checked.append(posterior.sizes["draw"]),
    )
    model = fitted(QUEUE, arrivals([0.7, 1.1], 2.0, "B"))
    assert srn.sample(model=model, **TINY).hidden_states["draw"].values.tolist() == [0, 3]
    assert checked == [5]
    assert srn.sample(model=model, hidden_states=True, **TINY).hidden_states.sizes["draw"] == 5


@pytest.mark.filterwarnings("ignore:Passing `log_prior`")
@pytest.mark.slow
def test_a_rate_of_pymc_dims_is_sampled_and_its_log_prior_follows_the_correction(monkeypatch):
    with pm.Model(coords={"cell": [0]}):
        k = pmd.LogNormal("k", 0, 1, dims="cell")
        solver = {"method": "pf", "particles": 100}
        srn.ReactionProcess("y", chain.NET, rates={"k": k}, observed=[chain.PATH], **solver)
        idata = srn.sample(hidden_states=False, idata_kwargs={"log_prior": True}, **SHORT)
    assert (np.diff(idata.sample_stats["source_draw"]) == 0).any()
    expected = stats.lognorm(1).logpdf(idata.posterior["k"])
    np.testing.assert_allclose(idata.log_prior["k"], expected, rtol=1e-6)
    x = np.linspace(-2, 4, 400)
    mean, sd = chain.moments(x, chain.loglik(np.exp(x)) - x**2 / 2)
    assert float(np.log(idata.posterior["k"]).mean()) == pytest.approx(mean, abs=0.4 * sd)


@pytest.mark.filterwarnings("ignore:The data are impossible")
def test_an_impossible_start_is_named_before_any_sampler_runs(monkeypatch):
    monkeypatch.setattr(pm, "sample", exhaust)
    model = fitted(DECAY, {"a": arrivals([], 1, "B"), "b": arrivals(np.arange(1.0, 12), 12, "B")})
    with pytest.raises(srn.InputError, match=r"impossible .* row 11 .* cell 'b'"):
        srn.sample(model=model)
    with pm.Model():
        rates = {"k": pm.Bernoulli("k", 0.9)}
        srn.ReactionProcess("y", ARRIVALS, rates=rates, observed=arrivals([1.0], 2))
        with pytest.raises(srn.InputError, match=r"impossible .* row 1 "):
            srn.sample(initvals={"k": 0})


def test_a_start_that_jitter_makes_possible_is_sampled():
    with pm.Model():
        rates = {"k": pm.Normal("x") ** 2}
        srn.ReactionProcess("y", ARRIVALS, rates=rates, observed=arrivals([1.0], 2))
        assert (srn.sample(**TINY).posterior["x"] != 0).all()


def test_what_would_fail_only_after_sampling_is_refused_before():
    path = arrivals([1.0], 2)
    with pytest.raises(srn.InputError, match="GB"):
        srn.sample(10**13, model=fitted(ARRIVALS, path))
    model = pm.observe(fitted(ARRIVALS, {"a": path}), {"y": srn.pack([path, path])})
    with pytest.raises(srn.InputError, match="2 cells, but 'y_cell' has 1"):
        srn.sample(model=model)


@pytest.mark.slow
def test_an_interrupted_sampler_keeps_the_draws_and_says_so():
    def stop(trace, draw):
        if draw.draw_idx == 200:
            interrupt()

    with pytest.warns(srn.AccuracyWarning, match="NOT corrected"):
        idata = srn.sample(model=chain.model(), callback=stop, **SHORT)
    assert idata.posterior.attrs["corrected"] == 0
    assert 49 <= idata.posterior.sizes["draw"] <= 51


@pytest.mark.parametrize("keyword", ["step", "trace"])
def test_arguments_that_cannot_work_are_refused(keyword):
    with pytest.raises(srn.InputError, match=keyword):
        srn.sample(model=chain.model(), **{keyword: object()})


def test_an_exact_plan_gives_the_draws_of_pm_sample_and_hidden_states():
    found = case("telegraph")
    with pm.Model():
        name = found.net.parameters[0]
        rates = {name: pm.LogNormal(name, np.log(found.rates[name]), 0.3)}
        srn.ReactionProcess("y", found.net, rates=rates, observed=found.path)
        options = SHORT | {"draws": 20, "tune": 20}
        ours, theirs = srn.sample(**options), pm.sample(**options)
    xr.testing.assert_equal(ours.posterior[name], theirs.posterior[name])
    assert ours.hidden_states.sizes["draw"] == 20
    assert "pareto_k" not in ours.posterior.attrs


@pytest.mark.slow
def test_equal_seeds_give_equal_results_whatever_the_threads_and_processes():
    first, second = (
        srn.sample(model=chain.model(keep=["B"], threads=n), **SHORT | {"cores": n}) for n in (1, 2)
    )
    xr.testing.assert_equal(first.posterior["k"], second.posterior["k"])
    xr.testing.assert_equal(first.hidden_states["A"], second.hidden_states["A"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Passing `log_likelihood`")
def test_the_log_likelihood_is_the_live_one_at_the_corrected_draws():
    model = chain.model(keep=["B"], particles=2000)
    idata = srn.sample(model=model, idata_kwargs={"log_likelihood": True}, **SHORT)
    exact = chain.loglik(idata.posterior["k"].values, idata.posterior["c"].values)
    assert np.abs(idata.log_likelihood["y"].values[..., 0] - exact).mean() < 0.15


@pytest.mark.slow
def test_a_correction_that_nothing_mends_gives_way_to_weights_at_every_draw(monkeypatch):
    measure = Corrector.measure

    def spoilt(self, points, show):
        measure(self, points, show)
        self.correction = self._frame._replace(slopes=self._frame.slopes + 0.35)
        self.fit = self.fit._replace(misfit=1.0)

    monkeypatch.setattr(Corrector, "measure", spoilt)
    monkeypatch.setattr(Likelihood, "with_wider_moments", lambda self, work: self)
    idata = srn.sample(1000, model=chain.model(), hidden_states=False, random_seed=1, **QUIET)
    assert idata.posterior.attrs["weights_ess"] < 1800
    assert_matches(idata.posterior, chain.posterior())


def reference(name):
    found = case(name).posterior["log_rate"]
    return {rate: (value["mean"], value["sd"]) for rate, value in found.items()}


def case_model(name, free, sd=0.5, **solver):
    found = case(name)
    with pm.Model() as model:
        rates = {k: pm.LogNormal(k, np.log(found.rates[k]), sd) for k in free}
        srn.ReactionProcess("y", found.net, rates=rates, observed=found.path, **solver)
    return model


def fit(model, draws=1000, seed=1):
    return srn.sample(draws, model=model, hidden_states=False, random_seed=seed, **QUIET).posterior


def summary(posterior):
    logs = {name: np.log(posterior[name].values) for name in posterior.data_vars}
    return {name: (x.mean(axis=(0, 1)), x.std(axis=(0, 1))) for name, x in logs.items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "cascade8",
        *(pytest.param(n, marks=pytest.mark.longest) for n in ("cascade8_all_rates", "cascade30")),
    ],
)
def test_defaults_match_the_reference_posteriors(name):
    posterior = fit(case_model(name, reference(name)))
    assert posterior.attrs["corrected"] == 1
    assert_matches(posterior, reference(name))


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("name", ["school_flu", "lotka_volterra", "consett"])
def test_defaults_match_the_published_problems(name):
    c = case(name)
    with pm.Model() as model:
        rates = {k: pm.LogNormal(k, np.log(c.rates[k]), 0.5) for k in reference(name)}
        (kind, size), rho = c.noise, rates.pop("rho", None)
        law = {
            "normal": lambda n: pm.Normal.dist(n, size),
            "poisson": lambda n: pm.Poisson.dist(size * n + 1e-6),
            "negative_binomial": lambda n: pm.NegativeBinomial.dist(rho * n + 1e-6, size),
        }[kind]
        noise = dict.fromkeys(c.counts, law)
        data = srn.Snapshots(c.times, c.counts, increments=c.increments, noise=noise)
        srn.ReactionProcess("y", c.net, rates=rates, observed=data)
    # A correction is fitted to 0.05 sd, and the reference has an error of its own, so one run in
    # ten would miss by chance.
    runs = [fit(model, seed=seed) for seed in (1, 2, 3)]
    pooled = {k: np.concatenate([run[k] for run in runs]) for k in reference(name)}
    assert_matches(pooled, reference(name))


def switch(**solver):
    return case_model("bistable", ["tx2", "tl2", "repress2", "dp2"], **solver)


def dimerising(**solver):
    text = "-> A @ birth \n A -> @ 1 \n 2 A -> M @ pair \n M -> @ 1 \n M -> M + P @ 2"
    net = srn.Network(text, initial={"A": 2, "M": 2})
    path = srn.simulate(net, 6, rates={"birth": 6, "pair": 0.5}, observe="P", rng=1)
    with pm.Model() as model:
        rates = {"birth": pm.LogNormal("birth", 1, 0.5), "pair": pm.LogNormal("pair", -1, 0.5)}
        srn.ReactionProcess("y", net, rates=rates, observed=path, **solver)
    return model


@pytest.mark.slow
def test_a_forced_projection_of_the_switch_agrees_with_the_exact_plan():
    exact, projected = fit(switch(method="ffsp")), fit(switch(keep="M2"))
    assert projected.attrs["corrected"] == 1
    assert_matches(projected, summary(exact))


@pytest.mark.slow
def test_a_forced_projection_of_a_dimerisation_agrees_with_quadrature_of_the_exact_plan():
    projected, [exact] = fit(dimerising(keep="M")), find_processes(dimerising(method="ffsp"))
    birth, pair = np.meshgrid(np.linspace(0, 3, 21), np.linspace(-3, 1.5, 15))
    points = np.exp(np.stack([birth, pair], axis=2)).reshape(-1, 1, 1, 2)
    loglik = [exact.likelihood.evaluate(point).loglik[0] for point in points]
    density = np.reshape(loglik, birth.shape) - 2 * ((birth - 1) ** 2 + (pair + 1) ** 2)
    moments = {"birth": chain.moments(birth, density), "pair": chain.moments(pair, density)}
    assert_matches(projected, moments)


@pytest.mark.slow
def test_a_projection_agrees_with_the_exact_plan_on_noisy_snapshots():
    net = srn.Network("Off <-> On @ on, 1\nOn -> On + M @ k\nM -> @ 1", initial={"Off": 1})
    readings = {"M": [1, 4, 3, 0, 1, 5, 6, 2, 1, 0, 3, 4]}

    def model(**solver):
        with pm.Model() as result:
            p, rates = pm.Beta("p", 6, 4), {"on": pm.LogNormal("on"), "k": pm.Gamma("k", 8, 1)}
            noise = {"M": lambda count: pm.Binomial.dist(count, p)}
            cell = srn.Snapshots(np.arange(1.0, 13), counts=readings, noise=noise)
            srn.ReactionProcess("y", net, rates=rates, observed=cell, **solver)
        return result

    assert_matches(fit(model(keep=["M"]), 700), summary(fit(model(method="ffsp"))))


@pytest.mark.slow
def test_a_hierarchy_over_cells_matches_quadrature():
    cells = [srn.simulate(chain.NET, 4, rates={"k": k}, observe="C", rng=k) for k in (1, 3, 5, 9)]
    with pm.Model(coords={"cell": range(4)}) as model:
        k = pm.LogNormal("k", pm.math.log(pm.LogNormal("median", 1, 1)), 0.5, dims="cell")
        srn.ReactionProcess("y", chain.NET, rates={"k": k}, observed=cells, dims="cell", keep=["B"])
    grid = np.linspace(-3, 5, 400)
    joint = np.array(
        [chain.loglik(np.exp(grid), path=cell) - 2 * (grid - grid[:, None]) ** 2 for cell in cells]
    )
    each = np.logaddexp.reduce(joint, axis=2)
    total = each.sum(axis=0) - (grid - 1) ** 2 / 2
    own = [chain.moments(grid, joint[i] + (total - each[i])[:, None]) for i in range(4)]
    assert_matches(fit(model, 500), {"median": chain.moments(grid, total), "k": np.transpose(own)})


@pytest.mark.slow
@pytest.mark.longest
def test_two_processes_share_rates_with_flat_and_discrete_priors():
    cells = srn.simulate(chain.NET, 4, rates={"k": 8.0}, observe="C", cells=2, rng=2)
    with pm.Model() as model:
        k, copies = pm.HalfFlat("k"), pm.DiscreteUniform("copies", 1, 8)
        # Larger steps would tie the copies to k so tightly that Metropolis could not move them.
        raised = {"k": (1 + copies / 4) * k}
        srn.ReactionProcess("a", chain.NET, rates={"k": k}, observed=chain.PATH, keep=["B"])
        srn.ReactionProcess("b", chain.NET, rates=raised, observed=cells, keep=["B"])
    x, n = np.meshgrid(np.linspace(-2, 4, 600), np.arange(1, 9))
    second = sum(chain.loglik((1 + n / 4) * np.exp(x), path=cell) for cell in cells)
    density = x + chain.loglik(np.exp(x)) + second
    exact = {"k": chain.moments(x, density), "copies": chain.moments(np.log(n), density)}
    # The effective size is about 200, so these are four standard errors.
    assert_matches(fit(model, 2000), exact, mean=0.3, sd=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("median", "sd"), [(0.4, 0.5), (40, 0.3)])
def test_a_prior_ten_times_off_ends_in_the_right_posterior(median, sd):
    assert_matches(fit(chain.model(median, sd), 700), chain.posterior(median, sd))


@pytest.mark.slow
def test_a_start_at_which_all_particles_die_is_left_for_the_posterior():
    path = srn.simulate(chain.NET, 4, rates={"k": 30.0}, observe="C", rng=1)
    with pm.Model() as model:
        rates = {"k": pm.LogNormal("k", 0, 1, initval=0.2)}
        srn.ReactionProcess("y", chain.NET, rates=rates, observed=path, keep=["B"])
    with pytest.warns(srn.AccuracyWarning, match="Every particle died"):
        srn.loglik(chain.NET, path, rates={"k": 1.0}, keep=["B"], particles=20_000, rng=1)
    x = np.linspace(1, 5, 400)
    exact = chain.moments(x, chain.loglik(np.exp(x), path=path) - x**2 / 2)
    assert_matches(fit(model, 500), {"k": exact})


@pytest.mark.slow
def test_a_useless_keep_gets_more_particles_and_the_right_posterior():
    posterior = fit(case_model("cascade8", reference("cascade8"), keep=["S1"]), 500)
    assert posterior.attrs["particles"][0] > 200  # where calibration starts
    assert_matches(posterior, reference("cascade8"), mean=0.2, sd=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver",
    [pytest.param({"keep": ["S1"]}, marks=pytest.mark.longest), {"method": "pf", "guide": False}],
)
def test_too_few_particles_give_a_warning_with_the_remedy(solver):
    """So few would shift the means by half a standard deviation."""
    with pytest.warns(srn.AccuracyWarning, match=r"unreliable.*keep.*particles=\d+"):
        fit(case_model("cascade8", reference("cascade8"), particles=30, **solver), 300)
