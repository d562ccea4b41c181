"""Predictions and definitions, against Poisson and binomial laws."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_srn as srn
from tests.planning.test_random_networks import random_problem

QUIET = {"rng": 1, "progressbar": False}
DECAY = srn.Network("ill: S -> I @ k \n Risk := k * S * t", initial={"S": 50}, time="t")


def posterior(draws=1, **values):
    return xr.Dataset({n: (("chain", "draw"), [np.repeat(x, draws)]) for n, x in values.items()})


def reported(k=lambda k: k):
    with pm.Model() as model:
        rate, share = pm.LogNormal("k"), pm.Beta("share", 1, 1)
        noise = {"ill": lambda n, tested: pm.Binomial.dist(n, share * tested)}
        counts, known = {"ill": [2], "S": [40]}, {"tested": 1}
        data = srn.Snapshots([1], counts, increments="ill", noise=noise, covariates=known)
        srn.ReactionProcess("y", DECAY, rates={"k": k(rate)}, observed=data)
    return model


def assert_binomial(draws, n, p):
    law, draws = stats.binom(n, p), np.ravel(draws)
    assert draws.mean() == pytest.approx(law.mean(), abs=4 * law.std() / len(draws) ** 0.5)
    assert draws.var() == pytest.approx(law.var(), rel=0.25)


def test_reports_follow_each_draws_rates_its_noise_and_the_future_covariates():
    draws, covariates = posterior(600, k=[0.2, 1.0], share=[0.5, 0.9]), {"tested": [1, 0.5]}
    future = srn.predict(draws, [2, 4], model=reported(), covariates=covariates, **QUIET)
    for first, k, share in ((0, 0.2, 0.5), (600, 1.0, 0.9)):
        own = future.isel(draw=slice(first, first + 600))
        assert_binomial(own["S"].sel(time=4), 40, np.exp(-3 * k))
        assert_binomial(own["ill_reading"].sel(time=2), 40, share * (1 - np.exp(-k)))
        assert_binomial(own["ill_reading"][..., 1], 40, share / 2 * (np.exp(-k) - np.exp(-3 * k)))
        np.testing.assert_allclose(own["Risk"], k * own["S"] * own["time"])
    assert (future["ill"].cumsum("time") + future["S"] == 40).all() and "S_reading" not in future
    ax = srn.plot_predictive(future, "ill")
    assert ax.lines[0].get_ydata()[-1] == 2 and ax.lines[1].get_xdata().tolist() == [2, 4]
    mean = srn.plot_hidden(future, "Risk").lines[0].get_ydata()
    np.testing.assert_allclose(mean, future["Risk"].mean(["chain", "draw"]))


def test_an_intervention_changes_the_future_and_the_definitions():
    model = reported(lambda k: srn.Schedule([0, 2], [k, 0.0]))
    draws = posterior(20, k=0.3, share=0.5)
    future = srn.predict(draws, [2, 9], model=model, covariates={"tested": 1}, **QUIET)
    assert future["ill"][..., 0].any() and not future["ill"][..., 1].any()
    assert not future["Risk"].any()


@pytest.mark.parametrize(
    ("times", "covariates", "message"),
    [
        ([1, 2], {"tested": 1}, "later than the records"),
        ([2], None, "The noise reads 'tested'"),
        ([2], {"tested": 1, "testd": 1}, "Did you mean 'tested'"),
        ([2, 3], {"tested": [1, 1, 1]}, "one for each of the 2 times"),
    ],
)
def test_faulty_times_and_covariates_are_refused(times, covariates, message):
    with pytest.raises(srn.InputError, match=message):
        srn.predict(posterior(k=1.0, share=0.5), times, model=reported(), covariates=covariates)


def test_millions_of_molecules_start_from_moments_that_keep_their_total(monkeypatch):
    monkeypatch.setattr("pymc_srn.posterior.ends._MOST_WORK", 0)
    net = srn.Network("A -> B @ k \n B -> C @ 1 \n All := A + B + C", initial={"A": 10**6})
    with pm.Model():
        data = srn.Snapshots([1], {"C": [264_000]}, noise={"C": lambda n: pm.Normal.dist(n, 1e6)})
        rates = {"k": pm.LogNormal("k")}
        srn.ReactionProcess("y", net, rates=rates, observed=data, method="moments")
        future = srn.predict(posterior(500, k=1.0), [1.2], **QUIET)
    assert_binomial(future["B"], 10**6, 1.2 * np.exp(-1.2))
    assert future["All"].std() < 20  # where independent counts would have 800


@pytest.mark.parametrize("seed", range(4))
def test_the_future_of_a_random_network_is_its_filter_at_a_missing_reading(seed):
    p = random_problem(seed)
    record, name = p.records[0], next(n for n in p.net.parameters if n not in p.rates)
    with pm.Model():
        rates = p.own[0] | {name: pm.LogNormal("x")}
        srn.ReactionProcess("y", p.net, rates=rates, observed=record, method="ffsp")
        draws = posterior(400, x=p.net.rates[name])
        future = srn.predict(draws, [record.t_end + 1e-9], **QUIET)
    laws = srn.filter(p.net, record, p.own[0], times=[record.t_end], method="ffsp")
    for species in p.hidden:
        pmf, counts = laws[f"{species}_pmf"].values[0], laws[f"{species}_count"].values
        sd = np.sqrt(abs(pmf @ counts**2 - (pmf @ counts) ** 2))
        assert future[species].mean() == pytest.approx(pmf @ counts, abs=4 * sd / 20 + 1e-6)


def test_cells_that_end_later_have_no_value_before_their_ends():
    cells = {"a": srn.Snapshots([1], {"S": [30]}), "b": srn.Snapshots([3], {"S": [5]})}
    with pm.Model():
        srn.ReactionProcess("y", DECAY, rates={"k": pm.LogNormal("k")}, observed=cells)
        future = srn.predict(posterior(300, k=0.5), [2, 4], **QUIET)
    assert future["S"].sel(cell="b", time=2).isnull().all()
    assert_binomial(future["S"].sel(cell="a", time=4), 30, np.exp(-1.5))
    assert_binomial(future["S"].sel(cell="b", time=4), 5, np.exp(-0.5))
    assert srn.plot_predictive(future, cell="b").lines[1].get_xdata().tolist() == [4]


def test_definitions_read_the_hidden_and_watched_counts_the_rates_and_the_time():
    text = "-> A @ k \n A -> B @ 1 \n Load := k * (A + B) + t \n Fixed := 2 * k"
    net, path = srn.Network(text, time="t"), srn.Trajectory([0, 1, 2], counts={"B": [0, 1, 2]})
    times, watched = np.array([0.5, 1, 1.5]), np.array([0, 1, 1])
    with pm.Model():
        rates = {"k": srn.Schedule([0, 1], [pm.LogNormal("k"), 3.0])}
        srn.ReactionProcess("y", net, rates=rates, observed=path)
        found = srn.hidden_states(posterior(5, k=[1.0, 2.0]), times=times, **QUIET)
    k = np.where(times < 1, np.repeat([1, 2], 5)[:, None], 3)
    np.testing.assert_allclose(found["Load"][0], k * (found["A"][0] + watched) + times)
    assert "Fixed" not in found
    found = srn.smooth(net, path, {"k": 2.0}, times=times, species=["A", "Load"], rng=1)
    np.testing.assert_allclose(found["Load"], 2 * (found["A"] + watched) + times)
    assert len(srn.plot_hidden(found, "Load").collections) == 2


@pytest.mark.slow
@pytest.mark.longest
def test_bands_hold_the_reports_of_a_week_ahead_in_simulated_outbreaks():
    text = "S + I -> E + I @ R / 4e6 \n onset: E -> I @ 1 / 3 \n I -> @ 1 / 4"
    net, rng = (
        srn.Network(text, initial={"S": 999_800, "E": 100, "I": 100}),
        np.random.default_rng(1),
    )
    noise = {"onset": lambda n: pm.NegativeBinomial.dist(mu=0.4 * n + 1e-6, alpha=20)}
    held = []
    for true in rng.lognormal(0.25, 0.15, 100):
        counts = srn.simulate_counts(net, np.arange(36), rates={"R": true}, rng=rng).squeeze()
        cases = rng.negative_binomial(20, 20 / (20 - 0.4 * np.diff(counts["S"] + counts["E"])))
        data = srn.Snapshots(range(1, 29), {"onset": cases[:28]}, increments="onset", noise=noise)
        with pm.Model() as model:
            rates = {"R": pm.LogNormal("R", 0.25, 0.15)}
            srn.ReactionProcess("y", net, rates=rates, observed=data, method="moments")
            # The posterior on a grid takes a small part of the time of a corrected fit.
            density, grid = model.compile_logp(mode="FAST_COMPILE"), np.linspace(-0.4, 0.9, 100)
            weights = special.softmax([density({"R_log__": x}) for x in grid])
            drawn = posterior(10, R=np.exp(rng.choice(grid, 20, p=weights)))
            ahead = srn.predict(drawn, [34, 35], **QUIET)["onset_reading"].sel(time=35).values
        # A tie counts by halves, as the reports are whole numbers.
        held.append(0.05 < np.mean((ahead < cases[-1]) + (ahead == cases[-1]) / 2) < 0.95)
    assert 0.84 <= np.mean(held) <= 0.96
    print(f"The bands held {np.mean(held):.0%}.")
