"""Populations, against closed forms and against their individuals as separate cells."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.planning.likelihood import Likelihood
from tests.planning.test_random_networks import random_network
from tests.support import noises
from tests.support.engine import build

TELEGRAPH = srn.Network(
    "Off <-> On @ k_on, k_off \n On -> On + M @ k_syn \n M -> @ 1",
    initial={"Off": 1},
    stationary=True,
)
NOISES = [None, noises.normal(0.8), lambda n, capture: pm.Binomial.dist(n, capture)]


def first_order_network(rng):
    """A promoter with up to three states, whose RNA comes singly or in pairs and may mature."""
    states = rng.integers(1, 4)
    lines = [f"G{i} -> G{(i + 1) % states} @ s{i}" for i in range(states) if states > 1]
    lines += [f"G{i} -> G{i} + {rng.integers(1, 3)} M @ 2 * k{i}" for i in range(1, states)]
    lines += ["G0 -> G0 + M @ k0", "M -> @ d * d"]
    lines += ["M -> P @ m", "P -> @ 3"] * (rng.random() < 0.3)
    net = srn.Network("\n".join(lines), initial={"G0": 1}, stationary=True)
    return net.replace(rates={name: rng.uniform(0.5, 2) for name in net.parameters})


def assert_as_individuals(net, rng, times, species, noise, is_quick):
    """Two populations with their own rates have the sums of their cells' values and gradients."""
    counts = srn.simulate_counts(net, [1.0], draws=24, rng=rng)[species].values.reshape(2, 12) * 1.0
    counts[0, 3] = np.nan
    known = {"noise": {species: noise} if noise else None}
    if noise is NOISES[2]:
        known["covariates"] = {"capture": rng.uniform(0.3, 0.9, 12)}
    name, factors = rng.choice(net.parameters), np.array([0.8, 1.3])
    whole = [srn.Population(times, {species: own}, **known) for own in counts]
    likelihood, rates = build(net, whole, {name: net.rates[name] * factors})
    assert (likelihood.solvers[-1]._stationary is not None) == is_quick
    found = likelihood.evaluate(rates, cotangent=np.array([1.0, -2.0]))
    cells = [c for own in counts for c in srn.Snapshots.population(times, {species: own}, **known)]
    apart, rates = build(net, cells, {name: net.rates[name] * factors.repeat(12)}, method="ffsp")
    expected = apart.evaluate(rates, cotangent=np.repeat([1.0, -2.0], 12))
    np.testing.assert_allclose(found.loglik, expected.loglik.reshape(2, 12).sum(1), atol=1e-6)
    summed = expected.rates_bar.reshape(2, 12, *rates.shape[1:]).sum(axis=1)
    np.testing.assert_allclose(found.rates_bar, summed, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(found.noise_bar, expected.noise_bar, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("seed", range(9))
def test_a_random_first_order_network_at_rest(seed):
    rng = np.random.default_rng(seed)
    assert_as_individuals(first_order_network(rng), rng, 0.0, "M", NOISES[seed % 3], True)


@pytest.mark.parametrize("seed", range(6))
def test_a_random_network_that_is_read_at_times(seed):
    rng = np.random.default_rng(seed)
    net, observed, _ = random_network(rng)
    times = rng.choice([1.0, 1.5, 2.0], 12)
    assert_as_individuals(net, rng, times, observed[0], NOISES[1], False)


@pytest.mark.parametrize("mean", [1e-3, 3.0, 2000.0])
def test_counts_far_from_the_mean_keep_their_poisson_value_and_gradient(mean):
    net, counts = srn.Network("-> M @ k \n M -> @ 1", stationary=True), np.array([0, 2, 2, 300])
    likelihood, rates = build(net, srn.Population(0, {"M": counts}), {"k": 5.0})
    found = likelihood.evaluate(rates * 0 + mean, cotangent=np.ones(1))
    assert found.loglik[0] == pytest.approx(stats.poisson.logpmf(counts, mean).sum(), abs=1e-7)
    assert found.rates_bar.item() == pytest.approx(counts.sum() / mean - 4, rel=1e-7)
    assert not likelihood.solvers[0]._groups


def test_a_gene_has_the_beta_poisson_law_whatever_was_asked_before():
    counts = np.array([0, 0, 1, 4, 9, 30])
    genes = {name: srn.Population(0, {"M": counts}) for name in "ab"}
    likelihood, rates = build(TELEGRAPH, genes, {"k_on": [2.0, 3], "k_off": 5, "k_syn": 40})
    likelihood = Likelihood(replace(likelihood.problem, has_fixed_noise=True))

    def exact(k_on):
        law = stats.beta(k_on, 5)
        return sum(np.log(law.expect(lambda x, n=n: stats.poisson.pmf(n, 40 * x))) for n in counts)

    for k_on in ([2.0, 3], [2.0, 4], [2.0, 3]):
        rates[:, 0, 0] = k_on
        np.testing.assert_allclose(
            likelihood.evaluate(rates).loglik, [*map(exact, k_on)], atol=1e-6
        )


def test_a_rate_of_zero_and_an_impossible_reading_go_to_the_general_solver():
    genes = {"a": srn.Population(0, {"M": [0, 0]}), "b": srn.Population(0, {"M": [0, 7]})}
    with pytest.warns(RuntimeWarning, match="reading M = 7 at time 0 of 'b'"):
        found = srn.loglik(TELEGRAPH, genes, {"k_on": 0, "k_off": 1, "k_syn": 5})
    assert found.tolist() == [0, -np.inf]


@pytest.mark.parametrize(
    "call",
    [
        lambda *given: srn.loglik(*given, method="moments"),
        lambda *given: srn.smooth(*given),
    ],
)
def test_what_a_population_cannot_have_is_refused_with_the_other_way(call):
    with pytest.raises(srn.InputError, match=r"Snapshots\.population"):
        call(TELEGRAPH, srn.Population(0, {"M": [1, 2]}), {"k_on": 1, "k_off": 1, "k_syn": 5})


@pytest.mark.parametrize("mean", [0.01, 30.0, 900.0, 9000.0])
def test_thinned_counts_far_from_the_mean_keep_their_poisson_value_and_gradient(mean):
    """A reading's likely counts are a narrow part of the box, which may outgrow what is kept."""
    counts, capture = np.array([0, 3, 40, 700]), np.array([0.5, 0.1, 0.2, 0.1])
    known = {"noise": {"M": NOISES[2]}, "covariates": {"capture": capture}}
    net = srn.Network("-> M @ k \n M -> @ 1", stationary=True)
    likelihood, rates = build(net, srn.Population(0, {"M": counts}, **known), {"k": 5.0})
    found = likelihood.evaluate(rates * 0 + mean, cotangent=np.ones(1))
    expected = stats.poisson.logpmf(counts, mean * capture).sum()
    assert found.loglik[0] == pytest.approx(expected, abs=1e-6)
    assert found.rates_bar.item() == pytest.approx(counts.sum() / mean - capture.sum(), rel=1e-7)
    assert not likelihood.solvers[0]._groups


def test_threads_share_populations_and_sum_their_gradients_by_the_noise(monkeypatch):
    monkeypatch.setattr("pymc_srn.solvers.populations.stationary.CHUNK_WORK", 1.0)
    rng = np.random.default_rng(1)
    assert_as_individuals(first_order_network(rng), rng, 0.0, "M", NOISES[1], True)
