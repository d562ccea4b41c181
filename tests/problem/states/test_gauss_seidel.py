"""Sweeps against a dense solution, and their refusal where they cannot settle."""

import numpy as np
import pytest
from scipy import linalg, stats

import pymc_srn as srn
from pymc_srn.problem.states.gauss_seidel import relax
from pymc_srn.problem.states.stationary import stationary_distribution
from tests.support.engine import slope


@pytest.mark.parametrize("seed", range(6))
def test_a_random_chain_has_the_law_and_the_gradient_of_the_null_space(seed):
    rng, n = np.random.default_rng(seed), 40
    source = np.append(np.arange(n), rng.integers(n, size=80))
    sink = (source + np.append(np.ones(n, int), rng.integers(1, n, 80))) % n
    rates, bar, direction = rng.lognormal(size=n + 80), rng.normal(size=n), rng.normal(size=n + 80)
    bar -= bar.mean()

    def expected(rates):
        flow = np.zeros((n, n))
        np.add.at(flow, (sink, source), rates)
        mass = linalg.null_space(flow - np.diag(flow.sum(axis=0)))[:, 0]
        return np.log(mass / mass.sum())

    log_mass, pullback = relax(n, source, sink, rates, 1e8)
    assert log_mass == pytest.approx(expected(rates), abs=1e-9)
    moved = slope(lambda h: bar @ expected(rates + h * direction))
    assert pullback(bar) @ direction == pytest.approx(moved, rel=1e-5)


@pytest.mark.parametrize("depth", [12, 30, 300])
def test_two_modes_with_a_deep_valley_do_not_pass_for_settled(depth):
    energy = depth * np.cos(np.linspace(-1.2, 1.2, 101) * np.pi) + np.linspace(0, 2, 101) + depth
    source, sink = (
        np.append(np.arange(100), np.arange(1, 101)),
        np.append(np.arange(1, 101), np.arange(100)),
    )
    assert relax(101, source, sink, np.exp((energy[source] - energy[sink]) / 2), 1e7) is None


def test_tens_of_thousands_of_states_settle_to_poisson_laws_in_their_tails_too():
    net = srn.Network("-> A @ b\nA -> C @ 1\nC -> B @ 2\nB -> @ 0.1")
    law = stationary_distribution(net, np.array([2.0]), [{}], 1e-8)
    counts, means = law.space.counts, [{"A": 2, "C": 1, "B": 20}[name] for name in net.species]
    inner = (counts < 0.5 * counts.max(axis=0)).all(axis=1)
    expected = stats.poisson.logpmf(counts, means).sum(axis=1)
    assert len(counts) > 15_000 and expected[inner].min() < -35
    assert law.log_pmf[inner] == pytest.approx(expected[inner], abs=1e-6)
    bar = np.eye(1, len(counts), 0)[0] - np.exp(law.log_pmf)  # of the log chance that all are 0
    assert law.gradient(bar) == pytest.approx([-23 / 2], abs=1e-5)
