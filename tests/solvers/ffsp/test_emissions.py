"""Readings that are weighed all at once, against the same weighed one by one."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.solvers.ffsp import exact
from tests.support.engine import build

LAWS = [
    lambda n: pm.Normal.dist(n, 0.7),
    lambda n, S0: pm.Normal.dist(2 * n + S0, 0.5 + 0.2 * n),
    lambda n: pm.StudentT.dist(3, mu=n, sigma=0.6),
    lambda n, S1: pm.Gamma.dist(2 + n + S1, 2),
    lambda n: pm.Laplace.dist(n**2, 1),
]


def film(seed):
    """A few molecules on a random ring of states, read in two colours."""
    rng = np.random.default_rng(seed)
    size = rng.integers(3, 5)
    lines = [f"S{i} <-> S{(i + 1) % size} @ up{i}, down{i}" for i in range(size)]
    net = srn.Network("\n".join(lines), initial={"S0": 1 + seed % 2}, stationary=seed % 3 == 0)
    net = net.replace(rates={name: rng.uniform(0.2, 2) for name in net.parameters})
    noise = {"S2": LAWS[seed % len(LAWS)], "S1": LAWS[0]}
    counts = rng.gamma(2, 0.5, (3, 2, 100))
    counts[rng.random(counts.shape) < 0.1] = np.nan
    times = np.arange(1, 101) * 0.3
    return net, [srn.Snapshots(times, {"S1": a, "S2": b}, noise=noise) for a, b in counts]


@pytest.mark.parametrize("seed", range(5))
def test_the_value_and_both_gradients_are_those_of_the_general_way(seed, monkeypatch):
    net, records = film(seed)
    found = []
    for fewest in (np.inf, 0):
        monkeypatch.setattr(exact, "_TABULATED_READINGS", fewest)
        likelihood, rates = build(net, records)
        assert bool(len(likelihood.solvers[0].segments(range(3), True).tabulated)) == (not fewest)
        found.append(likelihood.evaluate(rates, cotangent=np.array([1.0, -0.5, 2.0])))
    for name in ("loglik", "rates_bar", "noise_bar"):
        np.testing.assert_allclose(*(getattr(own, name) for own in found), rtol=1e-9, atol=1e-9)


def test_a_long_film_has_the_likelihood_of_the_forward_algorithm():
    net = srn.Network("A <-> B @ 0.3, 0.1", initial={"A": 1})
    light = np.random.default_rng(1).normal(0.5, 0.7, 3000)
    record = srn.Snapshots(np.arange(1, 3001), {"B": light}, noise={"B": LAWS[0]})
    settled = np.array([[0.25, 0.75]] * 2)
    step, law, expected = settled + np.exp(-0.4) * (np.eye(2) - settled), np.array([1, 0]), 0
    for weights in stats.norm.pdf(light[:, None], [0, 1], 0.7):
        law = law @ step * weights
        law, expected = law / law.sum(), expected + np.log(law.sum())
    assert srn.loglik(net, record) == pytest.approx(expected, abs=1e-7)
