import numpy as np
import pytest

from pymc_srn.sampling.calibration.surrogate import SPANS, fit_surrogate
from pymc_srn.sampling.calibration.surrogate_kernel import surrogate_terms


def flux(rates):
    """The output of a chain in which each step competes with a loss."""
    return 30 * rates[..., 0] * np.prod(2 * rates[..., 1:] / (1 + rates[..., 1:]), axis=-1)


def poisson(rates):
    return 30 * np.log(flux(rates)) - flux(rates)


def ridge(rng, size, inputs):
    """Draws (point, 1, input) along the curved ridge of `poisson`."""
    rates = np.exp(0.6 * rng.standard_normal((size, 1, inputs)))
    rates[..., 0] *= rng.gamma(30, size=(size, 1)) / flux(rates)
    return rates


def fit(rates, loglik, rng, hazard=0.0, signed=False):
    spans = np.zeros((*loglik.shape, SPANS)) + np.asarray(hazard)[..., None] / SPANS
    return fit_surrogate(rates, np.full(rates.shape[2], signed), rates, loglik, spans, rng)


@pytest.mark.parametrize(("inputs", "error"), [(3, 0.2), (10, 0.45)])
def test_a_curved_ridge_is_fitted_more_closely_than_the_noise(inputs, error):
    rng = np.random.default_rng(0)
    rates, fresh = ridge(rng, 400, inputs), ridge(rng, 400, inputs)
    surrogate = fit(rates, poisson(rates) + rng.normal(0, 0.7, (400, 1)), rng, flux(rates))
    assert np.std(surrogate(fresh) - poisson(fresh)) < error


def test_a_rising_likelihood_falls_far_from_the_ensemble_in_every_direction():
    rng = np.random.default_rng(1)
    rates = np.exp(0.2 * rng.standard_normal((100, 1, 2)))
    surrogate = fit(rates, 5 * np.log(rates).sum(axis=2) + rng.normal(0, 0.5, (100, 1)), rng)
    angles = np.linspace(0, 2 * np.pi, 24)
    far = np.exp(8 * np.column_stack([np.cos(angles), np.sin(angles)]))[:, None]
    assert surrogate(far).max() < -100
    assert (surrogate.outside(far), surrogate.outside(rates)) == (1, 0)


def test_an_input_may_change_sign():
    rng = np.random.default_rng(2)
    values = rng.normal(0.5, 1, (200, 1, 1))
    surrogate = fit(values, -((values[..., 0] - 0.5) ** 2) / 2, rng, signed=True)
    assert surrogate(np.array([-1, 0, 2.0])[:, None, None])[:, 0] == pytest.approx(
        [-1.125, -0.125, -1.125], abs=0.02
    )


def test_inputs_may_be_constant_or_copies_of_each_other():
    rng = np.random.default_rng(3)
    rate = np.exp(rng.standard_normal((100, 1)))
    rates = np.stack([rate, 2 * rate, 0 * rate, 1 + 0 * rate], axis=2)
    loglik = -(np.log(rate) ** 2) / 2
    assert fit(rates, loglik, rng)(rates) == pytest.approx(loglik, abs=0.05)


def test_a_region_of_likelihood_zero_is_low():
    rng = np.random.default_rng(4)
    rates = np.exp(rng.standard_normal((200, 1, 1)))
    surrogate = fit(rates, np.where(rates[..., 0] < 2, 0.0, -np.inf), rng)
    inside, outside = surrogate(np.array([1, 4.0])[:, None, None])[:, 0]
    assert outside < inside - 1.5


def test_each_group_has_its_own_fit():
    rng = np.random.default_rng(5)
    centres = np.array([-3.0, 4.0])
    rates = np.exp(centres + rng.standard_normal((100, 2)))[..., None]
    loglik = -((np.log(rates[..., 0]) - centres) ** 2) * [0.5, 1.0]
    assert fit(rates, loglik, rng)(rates) == pytest.approx(loglik, abs=0.05)


@pytest.mark.parametrize(("groups", "cells"), [(1, 1), (1, 3), (2, 2)])
def test_the_slopes_match_finite_differences_inside_and_past_the_wall(groups, cells):
    rng = np.random.default_rng(6)
    rates = np.concatenate([ridge(rng, 100, 3) for _ in range(groups)], axis=1)
    surrogate = fit(rates, poisson(rates), rng, flux(rates))
    shares = rng.normal(size=(cells, 4))
    rest = np.array([3, 0, 1]), shares, *map(np.ascontiguousarray, surrogate)
    for scale in (1, 30):
        point = np.insert(scale * rates[0][:, [1, 2, 0]], 2, 7.0, axis=1).copy()
        values, slopes = surrogate_terms(point, *rest)
        inputs = scale * rates[:1]
        departures = shares[:, 0] + (shares[:, 1:] * surrogate.whiten(inputs)[0]).sum(axis=1)
        assert values == pytest.approx(surrogate(inputs)[0] * groups / cells + departures)
        for column, step in enumerate(1e-6 * np.eye(4)):
            up, down = (surrogate_terms(point + sign * step, *rest)[0] for sign in (1, -1))
            assert slopes[:, column] == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-5)
