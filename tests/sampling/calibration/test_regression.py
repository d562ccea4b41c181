import numpy as np
import pytest

from pymc_srn.sampling.calibration.regression import Correction, fit_correction


def test_an_outlier_neither_hides_the_noise_nor_drags_the_other_points_down():
    rng = np.random.default_rng(1)
    inputs = rng.lognormal(size=(200, 2))
    spans = rng.normal(-0.25, 0.5**0.5, (200, 2, 1, 1))  # unbiased estimates of a ratio of 1
    spans[0] -= 5000
    fit = fit_correction(Correction.over(inputs, 1, 2), inputs, spans)
    assert fit.noise == pytest.approx(np.expm1(0.5), rel=0.4)
    assert np.abs(np.median(fit.correction.at(inputs))) < 0.3


def test_cells_are_corrected_together_unless_they_vary_in_many_directions():
    rng = np.random.default_rng(2)
    shared, effect = rng.normal(0, 0.1, (2, 300, 1))
    regression = np.exp(shared + effect * rng.normal(size=40))
    hierarchy = np.exp(shared + rng.normal(0, 0.1, (300, 40)))
    assert Correction.over(regression, 40, 40).slopes.shape == (1, 2)
    assert Correction.over(hierarchy, 40, 40).slopes.shape == (40, 1)


def test_a_penalty_is_absent_within_the_trust_region_and_a_quartic_beyond_it():
    logs = np.random.default_rng(3).normal(0, 0.1, (4000, 1))
    frame = Correction.over(np.exp(logs), 1, 1).confined(1.0, 32.0)
    # In one dimension the region reaches two sds each way.
    sds = np.array([[-9.0], [-1.9], [0.0], [1.9], [4.0]])
    found = frame.at(np.exp(logs.mean() + sds * logs.std()))
    np.testing.assert_allclose(found[:, 0], [-(77**2), 0, 0, 0, -(12**2)], rtol=0.01)
