import numpy as np
import pytest

from pymc_srn.sampling.calibration.regression import Correction, fit_correction


def test_a_stray_point_neither_hides_the_noise_nor_drags_the_other_points_down():
    rng = np.random.default_rng(1)
    inputs = rng.lognormal(size=(200, 1, 2))
    spans = rng.normal(-0.25, 0.5**0.5, (200, 2, 1, 1))  # unbiased estimates of a ratio of 1
    spans[0] -= 5000
    fit = fit_correction(Correction.over(inputs), inputs, spans)
    assert fit.noise == pytest.approx(np.expm1(0.5), rel=0.4)
    assert np.abs(np.median(fit.correction(inputs))) < 0.3
