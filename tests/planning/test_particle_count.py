import numpy as np
import pytest

from pymc_srn.planning.particle_count import variances_of


def test_both_measures_give_the_variance_of_gaussian_noise():
    variances = np.array([0.05, 0.6, 2.0])
    noise = variances_of(np.random.default_rng(1).normal(-40, variances**0.5, (2, 20_000, 3)))
    assert noise.variance == pytest.approx(variances, rel=0.03)
    assert noise.typical == pytest.approx(variances, rel=0.12)


def test_rare_very_low_estimates_hardly_move_the_typical_noise():
    pairs = np.random.default_rng(2).normal(0, 0.7, (2, 5000, 1))
    pairs[0, ::50] -= 20
    pairs[1, 1::100] = -np.inf
    noise = variances_of(pairs)
    assert noise.variance > 0.95
    assert noise.typical < 0.65
