import arviz as az
import numpy as np
import pytest
from scipy import signal, stats

from pymc_srn.sampling.weights import smooth_weights


def corrected(draws, log_weights, rng):
    weights = smooth_weights(log_weights)
    return np.take_along_axis(draws, weights.resample(rng), axis=1), weights


def test_resampled_draws_follow_the_target():
    rng = np.random.default_rng(1)
    draws = rng.normal(0, 1.3, (4, 5000))
    log_weights = stats.norm.logpdf(draws, 0.5) - stats.norm.logpdf(draws, 0, 1.3)
    result, weights = corrected(draws, log_weights + rng.normal(0, 0.7, draws.shape), rng)
    assert (result.mean(), result.std()) == pytest.approx((0.5, 1), abs=0.035)
    assert not weights.faults


@pytest.mark.parametrize(
    ("noise", "correlation"),
    [(0.7, 0), *(pytest.param(*p, marks=pytest.mark.slow) for p in [(1.2, 0), (0.7, 0.6)])],
)
def test_arviz_ess_matches_the_spread_of_repeated_runs(noise, correlation):
    rng = np.random.default_rng(2)
    means, sizes = [], []
    for _ in range(300):
        shocks = rng.normal(0, np.sqrt(1 - correlation**2), (2, 500))
        draws = signal.lfilter([1], [1, -correlation], shocks)
        result, _ = corrected(draws, 0.3 * draws + rng.normal(0, noise, draws.shape), rng)
        means.append(result.mean())
        sizes.append(float(az.ess(result)))
    # The target is Normal(0.3, 1), and the mean of 300 squares is known to 8%.
    assert 0.75 < np.mean(np.multiply(sizes, (np.array(means) - 0.3) ** 2)) < 1.25


@pytest.mark.parametrize("k", [0.3, 0.9])
def test_pareto_k_is_the_shape_of_the_weights_tail(k):
    weights = smooth_weights(np.random.default_rng(3).exponential(k, (4, 10_000)))
    assert weights.pareto_k == pytest.approx(k, abs=0.12)
    assert any("Pareto" in fault for fault in weights.faults) == (k > 0.7)


def test_equal_weights_keep_every_draw_once():
    weights = smooth_weights(np.full((2, 100), -1234.5))
    assert (weights.resample(np.random.default_rng(0)) == np.arange(100)).all()
    assert weights.effective_size == pytest.approx(200)
    assert not weights.faults


def test_weights_that_are_all_but_equal_are_no_fault_whatever_their_shape():
    log_weights = 1e-6 * np.random.default_rng(6).pareto(0.9, (2, 500))
    assert not smooth_weights(log_weights).faults


def test_copies_of_the_heaviest_draw_do_not_hide_a_heavy_tail():
    log_weights = np.random.default_rng(3).exponential(1.2, (2, 2000))
    log_weights[:, :5] = log_weights.max()
    assert smooth_weights(log_weights).pareto_k > 0.9
    assert np.isnan(smooth_weights(np.zeros((2, 100))).pareto_k)


def test_draws_of_likelihood_zero_are_never_kept():
    rng = np.random.default_rng(4)
    log_weights = np.where(np.arange(200) % 3, rng.normal(0, 0.3, (2, 200)), -np.inf)
    assert (smooth_weights(log_weights).resample(rng) % 3 > 0).all()


def test_a_chain_without_weight_is_a_fault():
    log_weights = np.random.default_rng(5).normal(0, 0.3, (4, 200))
    log_weights[0] -= 10
    assert smooth_weights(log_weights).faults == ["one chain has far less weight than the others"]
    log_weights[0] = -np.inf
    assert not smooth_weights(log_weights).usable
