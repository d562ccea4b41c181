"""Records with a dead time, against HJCFIT's values, the exact series, and simulation."""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import linalg, optimize, stats

import pymc_srn as srn
from tests.support.engine import build, slope

CASES = json.loads((Path(__file__).parents[2] / "cases" / "dead_time.json").read_text())["records"]
BURSTS = srn.Network(
    "Rest <-> Near @ bind, unbind\nNear <-> Open @ opening, shutting",
    initial={"Rest": 1},
    rates={"bind": 30.0, "unbind": 3000.0, "opening": 15_000.0, "shutting": 1000.0},
)
dwell = srn.Trajectory.from_dwell_times


def mechanism(generator, shut):
    """Return the network of a generator, whose first so many states are shut."""
    pairs = [(i, j) for i, j in np.argwhere(generator > 0)]
    lines = [f"X{i} -> X{j} @ k{i}_{j}" for i, j in pairs]
    lines.append("Open := " + " + ".join(f"X{i}" for i in range(shut, len(generator))))
    rates = {f"k{i}_{j}": generator[i, j] for i, j in pairs}
    return srn.Network("\n".join(lines), initial={"X0": 1}, rates=rates)


def by_series(generator, shut, record, dead_time):
    """Return the log-likelihood of a whole record, with a term for every dead time in it."""
    rates, size = generator - np.diag(generator.sum(axis=1)), len(generator)
    law, total, durations = np.eye(size)[0], 0.0, np.diff(record.times)
    for index, duration in enumerate(durations):
        own = (np.arange(size) >= shut) == record.counts["Open"][index]
        leaving = (rates * np.outer(own, ~own)) @ linalg.expm(
            dead_time * rates * np.outer(~own, ~own)
        )
        rest = duration - dead_time * (index > 0)
        terms = int(rest / dead_time) + 1
        system = np.kron(np.eye(terms), rates) - np.kron(np.eye(terms, k=1), leaving)
        law = law @ sum(
            linalg.expm(system * (rest - m * dead_time))[:size, m * size :][:, :size]
            for m in range(terms)
        )
        law = law @ leaving if index < len(durations) - 1 else law
        total, law = total + np.log(law.sum()), law / law.sum()
    return total


def assert_gradient(net, record, rng, **solver):
    likelihood, rates = build(net, record, **solver)
    found, direction = (
        likelihood.evaluate(rates, cotangent=np.ones(1)),
        rng.normal(size=rates.shape),
    )
    expected = slope(lambda h: likelihood.evaluate(rates * np.exp(h * direction)).loglik[0], 1e-4)
    assert np.sum(found.rates_bar * rates * direction) == pytest.approx(
        expected, rel=1e-4, abs=1e-4
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_the_values_of_hjcfit(case, shared_data):
    table = pd.read_csv(shared_data / case["file"])[: case["rows"]]
    given = {key: case[key] for key in ("dead_time", "t_crit", "chs")}
    record = dwell(table["duration"], table["open"], unusable=table["flag"] >= 8, **given)
    assert f"{case['groups']:,} groups" in repr(record)
    net = srn.Network("\n".join(case["network"]), initial=case["initial"])
    assert srn.loglik(net, record) == pytest.approx(case["loglik"], abs=1e-3)


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 40))]
)
def test_random_mechanisms_match_the_series_and_finite_differences(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 6))
    shut, ring = int(rng.integers(1, size)), np.roll(np.eye(size), 1, axis=1)
    generator = rng.lognormal(0.5, 0.7, (size, size)) * (
        ring + (rng.random((size, size)) < 0.3) > 0
    )
    generator = 2 * ring if seed % 4 == 3 else generator * (1 - np.eye(size))  # equal eigenvalues
    net, dead_time = mechanism(generator, shut), rng.uniform(0.15, 0.3)
    whole = srn.simulate(net, 300, observe="Open", rng=rng)
    durations, levels = np.diff(whole.times), whole.counts["Open"][:-1]
    record = dwell(durations[:14].clip(max=1.5), levels[:14], dead_time=dead_time)
    expected = by_series(generator, shut, record, dead_time)
    assert srn.loglik(net, record, tol=1e-14) == pytest.approx(expected, abs=1e-4)
    assert srn.loglik(net, record) == pytest.approx(expected, abs=0.01)
    for given in ({}, {"t_crit": 1.5}, {"t_crit": 1.5, "chs": False}):
        assert_gradient(net, dwell(durations, levels, dead_time=dead_time, **given), rng)


@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize("dead_time", [1e-8, 1e-11, 0])
def test_as_the_dead_time_vanishes_the_value_is_that_without_one(dead_time, stationary):
    net = BURSTS.replace(stationary=stationary)
    whole = srn.simulate(net, 1, observe="Open", rng=1)
    record = dwell(np.diff(whole.times), whole.counts["Open"][:-1], dead_time=dead_time)
    assert srn.loglik(net, record) == pytest.approx(
        srn.loglik(net, whole), abs=1e-5 + 1e7 * dead_time
    )


def test_groups_are_independent_and_unusable_intervals_end_them():
    given = {"dead_time": 5e-5, "t_crit": 0.004}
    groups = [[2e-3, 1e-4, 1e-3], [3e-4], [1e-3, 2e-4, 4e-3]]
    each = [
        srn.loglik(BURSTS, dwell([*g, 1], np.arange(1, len(g) + 2) % 2, **given)) for g in groups
    ]
    durations = [9, *groups[0], 0.2, *groups[1], 1e-3, *groups[2], 7, 1e-3]
    record = dwell(durations, np.arange(12) % 2, unusable=np.arange(12) == 6, **given)
    assert srn.loglik(BURSTS, record) == pytest.approx(sum(each), abs=1e-6)


def test_a_short_interval_joins_the_one_before_it():
    record = dwell([1, 0.05, 2, 3, 0.05, 0.05, 1], [0, 1, 0, 1, 0, 1, 0], dead_time=0.1)
    np.testing.assert_allclose(record.times, [0, 3.05, 6.15, 7.15])
    assert record.counts["Open"].tolist() == [0, 1, 0, 0]
    assert record != srn.Trajectory(record.times, record.counts)
    assert (
        pickle.loads(pickle.dumps(record)) == record == srn.unpack(srn.pack(record), observe=record)
    )
    with pytest.warns(UserWarning, match="not dead_time"):
        record.to_csv(io.StringIO())


def test_six_decades_of_rates_and_wild_ones_break_nothing():
    rates = {"bind": 0.1, "unbind": 2e4, "opening": 1e5, "shutting": 300.0}
    net, rng = BURSTS.replace(rates=rates), np.random.default_rng(0)
    for given in ({}, {"t_crit": 0.01}):
        record = srn.simulate(net, 2000, observe="Open", dead_time=2e-5, rng=1, **given)
        assert_gradient(net, record, rng)
        likelihood, true = build(net, record)
        best = likelihood.evaluate(true).loglik[0]
        for _ in range(100):
            found = likelihood.evaluate(
                true * rng.lognormal(0, 6, true.shape), cotangent=np.ones(1)
            )
            assert found.loglik[0] < best + 10
            assert np.isfinite(found.rates_bar).all()


@pytest.mark.parametrize("given", [{}, {"t_crit": 0.002}])
def test_residuals_draws_and_the_plot_allow_for_it(given):
    patches = srn.simulate(BURSTS, 15, observe="Open", cells=2, dead_time=1e-4, rng=1, **given)
    posterior = xr.Dataset({"opening": (("chain", "draw"), [[15_000.0, 15_100]])})
    with pm.Model():
        rates = {"opening": pm.LogNormal("opening", 9.6, 0.1)}
        y = srn.ReactionProcess("y", BURSTS, rates=rates, observed=patches)
        terms = srn.event_terms(posterior, progressbar=False).isel(chain=0, draw=0)
        ax = srn.plot_dwell_times(posterior, "shut", cell=1)
        with pytest.raises(srn.InputError, match="not available for a record that has a dead_time"):
            srn.hidden_states(posterior)
        draws = pm.sample_prior_predictive(2, random_seed=1).prior_predictive["y"]
    assert stats.kstest(terms["residual"].dropna("event"), "uniform").pvalue > 0.01
    assert terms["loglik"].sum() == pytest.approx(srn.loglik(BURSTS, patches).sum())
    counts, edges, _ = ax.patches[0].get_data()
    fitted = np.interp(np.sqrt(edges[1:] * edges[:-1]), *ax.lines[0].get_data())
    assert np.abs(np.sqrt(counts) - np.sqrt(fitted)).max() < 2.2
    drawn = srn.unpack(draws)[0][1]
    assert np.diff(drawn.times)[1:-1].min() >= 1e-4
    assert drawn._resolution == patches[1]._resolution
    assert np.isfinite(pm.logp(y, srn.pack(patches)).eval({rates["opening"]: 1e4})).all()


def test_patches_have_their_own_settings_and_rates():
    settings = {"dead_time": 5e-5, "t_crit": 0.004}, {"dead_time": 1e-4}
    binds = [20.0, 200.0]
    patches = [
        srn.simulate(BURSTS, 2, rates={"bind": bind}, observe="Open", rng=1, **own)
        for bind, own in zip(binds, settings, strict=True)
    ]
    each = [srn.loglik(BURSTS, x, {"bind": bind}) for x, bind in zip(patches, binds, strict=True)]
    with pm.Model() as model:
        rates = {"bind": pm.Flat("scale", initval=1.0) * np.array(binds)}
        srn.ReactionProcess("y", BURSTS, rates=rates, observed=patches)
    logp, dlogp = model.compile_logp(), model.compile_dlogp()
    assert logp({"scale": 1.0}) == pytest.approx(sum(each))
    assert dlogp({"scale": 1.0})[0] == pytest.approx(
        slope(lambda h: logp({"scale": 1 + h})), rel=1e-4
    )


@pytest.mark.slow
@pytest.mark.longest
def test_intervals_hold_the_fast_rates_nine_times_in_ten():
    """The posterior of such long records is Gaussian, about its mode."""
    inside = []
    for seed in range(150):
        record = srn.simulate(BURSTS, 20, observe="Open", dead_time=5e-5, t_crit=0.003, rng=seed)
        likelihood, true = build(BURSTS, record)

        def loss(logs, likelihood=likelihood, true=true):
            found = likelihood.evaluate(rates := true * np.exp(logs), cotangent=np.ones(1))
            return logs @ logs / 2 - found.loglik[0], logs - (found.rates_bar * rates).ravel()

        mode = optimize.minimize(loss, np.zeros(4), jac=True, method="L-BFGS-B", tol=1e-9).x
        curvature = [
            (loss(mode + step)[1] - loss(mode - step)[1]) / 2e-4 for step in 1e-4 * np.eye(4)
        ]
        inside.append(np.abs(mode[2:]) < 1.645 * np.sqrt(np.linalg.inv(curvature).diagonal()[2:]))
    print("coverage", np.mean(inside, axis=0))
    assert np.mean(inside, axis=0) == pytest.approx([0.9, 0.9], abs=0.065)


def test_a_dead_time_or_frames_that_were_not_declared_get_a_warning():
    seen = srn.simulate(BURSTS, 5, observe="Open", dead_time=5e-5, rng=1)
    with pytest.warns(UserWarning, match=r"stop abruptly at 5\.?\d*e-05.*dead_time"):
        srn.loglik(BURSTS, srn.Trajectory(seen.times, seen.counts))
    whole, frames = srn.simulate(BURSTS, 5, observe="Open", rng=1), np.arange(0, 5, 1e-4)
    levels = whole.counts["Open"][np.searchsorted(whole.times, frames, "right") - 1]
    with pytest.warns(UserWarning, match="frames of 0.0001.*Snapshots"):
        srn.loglik(BURSTS, dwell(np.full(len(frames), 1e-4), levels))


@pytest.mark.filterwarnings("error")
def test_a_fully_resolved_record_gets_none():
    for seed in range(30):
        assert np.isfinite(srn.loglik(BURSTS, srn.simulate(BURSTS, 3, observe="Open", rng=seed)))


RECORD = dwell([1, 1, 1], [0, 1, 0], dead_time=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: srn.loglik(srn.Network("-> Open @ 1\nOpen -> @ 1"), RECORD), "unbounded"),
        (lambda: srn.loglik(BURSTS.replace(initial={"Rest": 2}), RECORD), "two classes.* 0, 1, 2"),
        (lambda: srn.loglik(BURSTS, RECORD, {"bind": srn.Schedule([0, 1], [1, 2])}), "constant"),
        (lambda: srn.loglik(BURSTS, RECORD, method="pf"), "solved exactly"),
        (lambda: srn.smooth(BURSTS, RECORD), "not available"),
        (lambda: srn.loglik(BURSTS, [RECORD, dwell([1, 1], [0, 1])]), "dead_time=0"),
        (lambda: srn.loglik(BURSTS, dwell([1, 1], [0, 1], t_crit=0.5)), "no finished opening"),
        (lambda: dwell([1, 1, 1], [0, 1, 2], dead_time=0.1), "two classes"),
        (lambda: dwell([1, 1], [0, 1], dead_time=-1), "a length of time"),
        (lambda: dwell([1, 1], [0, 1], dead_time=0.1, t_crit=0.2), "over 3 times"),
        (lambda: dwell([1, 1], [0, 1], unusable=[0, 8]), "True or False for each"),
    ],
)
def test_what_cannot_be_served_is_refused_with_the_reason(call, message):
    with pytest.raises(srn.InputError, match=message):
        call()
