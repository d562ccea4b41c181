"""Snapshots, and the one run that the cells of a population share."""

import numpy as np
import pytest
from scipy import stats

import pymc_srn as srn
from tests.support.dense import Dense
from tests.support.engine import build, differentiate, slope
from tests.support.noises import binomial, normal
from tests.support.reference import case

BIRTH_DEATH = srn.Network("-> M @ b\nM -> @ d", rates={"b": 6.0, "d": 0.5})
NOISES = {
    "exact": lambda p: None,
    "binomial": lambda p: {"M": binomial(p)},
    "normal": lambda p: {"M": normal(2 * p)},
}


@pytest.mark.parametrize("law", NOISES)
def test_gradients_by_rates_match_finite_differences(law):
    c, rng = case("snapshots"), np.random.default_rng(1)
    record = srn.Snapshots(c.times, counts=c.counts, noise=NOISES[law](0.6))
    likelihood, rates = build(c.net, record)
    found = likelihood.evaluate(rates, cotangent=np.array([0.7]))
    by_rates = rng.normal(size=rates.shape)
    expected = slope(lambda h: likelihood.evaluate(rates + h * by_rates).loglik[0])
    assert np.sum(found.rates_bar * by_rates) == pytest.approx(0.7 * expected, abs=1e-5)


@pytest.mark.parametrize("law", NOISES)
@pytest.mark.parametrize("variant", ["plain", "schedule", "stationary"])
def test_a_population_in_one_run_equals_its_cells_one_by_one(law, variant):
    text = "Off <-> On @ u, v\nOn -> On + M @ k\nM -> @ 1\n-> N @ k\nN -> @ 3"
    given = {"u": 0.5, "v": 1.0, "k": 4.0}
    given |= {"k": srn.Schedule([0, 1, 1.5], [4, 1, 6])} if variant == "schedule" else {}
    net = srn.Network(text, initial={"Off": 1}, rates=given, stationary=variant == "stationary")
    counts = {"M": [0, 3, 3, np.nan, 1, 5, 3], "N": [0, 1, 1, 2, np.nan, 0, 2]}
    cells = srn.Snapshots.population([0, 2, 2, 1, 1.2, 3, 2], counts, noise=NOISES[law](0.6))
    likelihood, rates = build(net, cells)
    assert all(len(built.segments(range(7), True).start) == 1 for built in likelihood.solvers)

    cotangent = np.linspace(-1, 2, 7)
    shared = likelihood.evaluate(rates, cotangent=cotangent)
    apart = likelihood.evaluate(rates.repeat(7, axis=0), cotangent=cotangent)
    assert shared.loglik == pytest.approx(apart.loglik, abs=1e-7)
    assert shared.rates_bar[0] == pytest.approx(apart.rates_bar.sum(axis=0), abs=1e-5)
    assert shared.noise_bar == pytest.approx(apart.noise_bar, abs=1e-6)
    if variant != "stationary":
        dense = Dense(net, cells[5], {"Off": 1, "On": 1, "M": 28, "N": 16})
        assert shared.loglik[5] == pytest.approx(dense.solve().loglik, abs=1e-7)


def test_an_unreachable_reading_is_located_and_spares_the_other_cells():
    net = srn.Network("M -> @ 1", initial={"M": 5})
    with pytest.warns(RuntimeWarning, match=r"impossible.*time 2\b.*cell 1\b"):
        found = srn.loglik(net, srn.Snapshots.population([1, 2, 3], {"M": [2, 6, 0]}))
    assert found == pytest.approx(stats.binom.logpmf([2, 6, 0], 5, np.exp([-1, -2, -3])))


@pytest.mark.parametrize("reading", [60, 250])
def test_a_reading_far_in_the_tail_widens_the_state_space(reading):
    expected = stats.poisson.logpmf(reading, -12 * np.expm1(-1))
    found = srn.loglik(BIRTH_DEATH, srn.Snapshots([2.0], counts={"M": [reading]}))
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("b", "share", "reading"), [(6, 0.6, 90), (2000, 0.6, 1500), (900, 0.02, 25)]
)
def test_a_thinned_reading_finds_the_counts_that_can_explain_it(b, share, reading):
    import pymc as pm

    noise = {"M": lambda count: pm.Binomial.dist(count, share)}
    found = srn.loglik(BIRTH_DEATH, srn.Snapshots([2.0], {"M": [reading]}, noise=noise), {"b": b})
    expected = stats.poisson.logpmf(reading, -2 * b * share * np.expm1(-1))
    assert found == pytest.approx(expected, abs=1e-6)


def test_a_bound_below_a_reading_is_refused():
    with pytest.raises(srn.InputError, match=r"M is read as 9.*max_counts"):
        srn.loglik(BIRTH_DEATH, srn.Snapshots([2.0], counts={"M": [9]}), max_counts={"M": 5})


def test_a_noisy_species_may_start_far_above_its_readings():
    import pymc as pm

    net = srn.Network("M -> @ 1", initial={"M": 500})
    record = srn.Snapshots([3.0], {"M": [9]}, noise={"M": lambda n: pm.Binomial.dist(n, 0.5)})
    assert srn.loglik(net, record) == pytest.approx(stats.binom.logpmf(9, 500, np.exp(-3) / 2))


@pytest.mark.parametrize("reading", [260, 400, 900])
def test_a_noisy_reading_past_the_range_of_floating_point_has_its_value_and_gradient(reading):
    def expected(b):
        counts = np.arange(4000)
        prior = stats.poisson.logpmf(counts, -2 * b * np.expm1(-1))
        return np.logaddexp.reduce(prior + stats.norm.logpdf(reading, counts, 1.5))

    found = differentiate(
        BIRTH_DEATH, srn.Snapshots([2.0], {"M": [reading]}, noise={"M": normal(1.5)})
    )
    assert found.loglik == pytest.approx(expected(6), abs=1e-6)
    assert found.by_log_rate["b"] == pytest.approx(
        slope(lambda h: expected(6 * np.exp(h))), rel=1e-6
    )
