"""Gamma white noise against its closed forms, in simulation, particles and moments."""

import io
import pickle

import numpy as np
import pytest
from scipy import linalg, stats

import pymc_srn as srn
from tests.planning.test_random_networks import random_network
from tests.support import noises
from tests.support.engine import build, slope
from tests.support.posed import Posed, is_unbiased

BIRTHS = srn.Network("make: -> A @ k", rates={"k": 3.0, "s": 0.6}, white_noise={"make": "s"})


def births(rate, time, variance=0.36):
    return stats.nbinom(time / variance, 1 / (1 + rate * variance))


def deaths(size, rate=1.0):
    return srn.Network(f"die: A -> @ {rate}", initial={"A": size}, white_noise={"die": 0.5})


@pytest.mark.parametrize(("rate", "leap"), [(3.0, False), (3e4, True)])
def test_births_are_negative_binomial(rate, leap):
    found = srn.simulate_counts(BIRTHS, [2], rates={"k": rate}, draws=20_000, leap=leap, rng=1)
    counts, law = found["A"].values[:, 0], births(rate, 2)
    ranks = law.cdf(counts) - np.random.default_rng(0).random(len(counts)) * law.pmf(counts)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("size", "leap"), [(12, False), (10**5, 0.05)])
@pytest.mark.slow
def test_deaths_share_one_gamma_clock(size, leap):
    counts = srn.simulate_counts(deaths(size), [1], draws=20_000, leap=leap, rng=1)["A"].values
    assert counts.mean() == pytest.approx(size * 1.25**-4, rel=0.012)
    assert np.mean(counts * (counts - 1.0)) == pytest.approx(size * (size - 1) * 1.5**-4, rel=0.025)


def test_a_burst_is_tied_jumps_in_a_trajectory():
    path = srn.simulate(BIRTHS, 50, rng=1)
    assert set(np.diff(path.counts["A"])[:-1]) == {1}
    assert len(np.unique(path.times)) - 2 == pytest.approx(50 * np.log(2.08) / 0.36, abs=35)


@pytest.mark.parametrize("guided", [False, True])
def test_particles_match_a_dense_generator(guided):
    text, counts = "-> A @ 4\ndie: A -> @ 1", np.arange(60)
    net = srn.Network(text, initial={"A": 9}, white_noise={"die": 0.5})
    dying = np.diag(counts[1:], 1) - np.diag(counts)
    generator = 4 * (np.eye(60, k=-1) - np.eye(60)) - linalg.logm(np.eye(60) - dying / 4) * 4
    law, readings = np.eye(60)[9], [11, 2, 6]
    for reading in readings:
        law = linalg.expm(generator) @ law * stats.norm.pdf(reading, counts, 1)
    posed = Posed(net, srn.Snapshots([1, 2, 3], {"A": readings}, noise={"A": noises.normal(1)}))
    assert is_unbiased(posed.errors(posed.particles(guided=guided), np.log(law.sum()), 100, 1000))


@pytest.mark.parametrize("guided", [False, True])
def test_leaping_particles_and_moments_match_the_negative_binomial(guided):
    reports, counts = [700, 2100], np.arange(20_000)
    noise = {"make": noises.normal(100)}
    data = srn.Snapshots([1, 2], {"make": reports}, increments="make", noise=noise)
    mass = births(1000, 1).pmf(counts)
    truth = sum(np.log(mass @ stats.norm.pdf(report, counts, 100)) for report in reports)
    posed = Posed(BIRTHS, data, {"k": 1000})
    assert is_unbiased(posed.errors(posed.particles(guided=guided, leap=0.3), truth, 100, 500))
    likelihood, rates = build(BIRTHS, data, {"k": 1000}, method="moments")
    assert likelihood.evaluate(rates).loglik[0] == pytest.approx(truth, abs=0.01)


def test_moments_of_deaths_are_exact():
    data = srn.Snapshots([2.0], {"A": [10]}, noise={"A": noises.normal(1e4)})
    likelihood, rates = build(deaths(40), data, method="moments", tol=1e-12)
    [solver], request = likelihood.solvers, likelihood.request(rates)
    law = solver.states(request, 0, np.array([1.0]), smoothed=False, draws=0).pmf["A"]
    mean, variance = (x.item() for x in law.mean_and_variance())
    assert mean == pytest.approx(40 * 1.25**-4, rel=1e-3)
    assert variance + mean**2 - mean == pytest.approx(40 * 39 * 1.5**-4, rel=3e-3)


@pytest.mark.parametrize("seed", range(6))
def test_random_networks_have_a_gradient_and_their_moments_agree_with_particles(seed):
    rng = np.random.default_rng([seed, 3])
    plain, _, _ = random_network(rng)
    text = f"{plain.text}\nin: -> Z @ 20\nout: Z -> ; w * Z * (1 + X) / (2 + X)"
    given = {"initial": {"Z": 15} | dict.fromkeys(plain.species, 1), "rates": plain.rates}
    net = srn.Network(text, white_noise={"in": "s", "out": "u"}, **given)
    net = net.replace(rates={"w": 1.5, "s": rng.uniform(0.1, 0.3), "u": rng.uniform(0.1, 0.3)})
    true = srn.simulate_counts(net, times := [0.5, 1, 2], rng=rng)["Z"].values[0]
    data = srn.Snapshots(times, {"Z": true}, noise={"Z": noises.normal(3)})
    likelihood, rates = build(net, data, method="moments", keep=[], tol=1e-12)
    found, direction = (
        likelihood.evaluate(rates, cotangent=np.ones(1)),
        rng.normal(size=rates.shape),
    )
    expected = slope(lambda h: likelihood.evaluate(rates * np.exp(h * direction)).loglik[0])
    assert np.sum(found.rates_bar * rates * direction) == pytest.approx(expected, abs=2e-3)
    estimate = srn.loglik(net, data, method="pf", particles=20_000, guide=False, rng=1)
    assert found.loglik[0] == pytest.approx(estimate, abs=0.2)


def test_it_is_part_of_the_network():
    assert BIRTHS.parameters == ("k", "s")
    assert "white noise: s on make" in repr(BIRTHS)
    assert pickle.loads(pickle.dumps(BIRTHS)) == BIRTHS == BIRTHS.replace()
    assert deaths(3) != srn.Network(deaths(3).text, initial={"A": 3})
    data = srn.Snapshots([1.0], {"A": [4]})
    assert srn.plan(BIRTHS, data).method == "pf"
    assert srn.loglik(BIRTHS, data, particles=50_000, rng=1) == pytest.approx(
        births(3, 1).logpmf(4), abs=0.05
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: srn.Network("-> A @ 1", white_noise={"make": 1}), "no reaction has the label"),
        (lambda: srn.Network(BIRTHS.text, white_noise="make"), "maps reactions' labels"),
        (lambda: srn.Network(BIRTHS.text, white_noise={"make": "A"}), "the name of a rate"),
        (lambda: srn.Network(BIRTHS.text, white_noise={"make": -1}), "a number from 0 up"),
        (lambda: srn.simulate(BIRTHS, 1, rates={"s": -1.0}), "negative"),
        (lambda: BIRTHS.replace(stationary=True), "a stationary start cannot"),
        (lambda: BIRTHS.to_sbml(io.StringIO()), "SBML cannot carry"),
        (lambda: srn.solve_cme(BIRTHS, [1]), "Use simulate_counts"),
        (lambda: srn.loglik(BIRTHS, srn.simulate(BIRTHS, 1, rng=1)), "Read its counts with Snap"),
        (lambda: srn.loglik(BIRTHS, srn.Snapshots([1], {"A": [2]}), method="ffsp"), "no FFSP"),
    ],
)
def test_what_cannot_follow_it_says_so(call, message):
    with pytest.raises(srn.InputError, match=message):
        call()
