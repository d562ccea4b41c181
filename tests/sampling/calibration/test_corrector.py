import numpy as np
import pymc as pm
import pytest

import pymc_srn as srn
from pymc_srn.sampling.calibration.loop import Calibration
from tests.support import chain


@pytest.mark.parametrize(
    ("noise", "misfit", "power"),
    [(0.1, 0, 0.4), (0.4, 0, 0.3), (0.9, 0, 0.1), (0.9, 2.7, 0.3), (0.9, 1, 0.1)],
)
def test_the_points_of_a_long_record_draw_closer_only_as_far_as_the_noise_allows(
    noise, misfit, power
):
    net, rng = srn.Network("-> A @ k \n A -> @ 1", initial={"A": 20}), np.random.default_rng(1)
    cell = srn.Snapshots(np.arange(1, 1500), {"A": rng.poisson(20, 1499)})
    with pm.Model() as model:
        rates = {"k": pm.LogNormal("k", 3, 0.1)}
        srn.ReactionProcess("y", net, rates=rates, observed=cell, method="moments")
    [corrector] = Calibration(model, None, rng, False).correctors
    corrector.temper_for(rng.normal(3, 0.1, (20, 1)))
    assert corrector.power == pytest.approx(0.1)
    corrector.fit = corrector.fit._replace(noise=noise, misfit=misfit)
    assert corrector.narrow() == (power > 0.1)
    assert corrector.power == pytest.approx(power)
    assert corrector.fit.noise == pytest.approx(noise * power / 0.1)


def test_measurements_serve_again_only_where_the_next_ensemble_lies():
    rng = np.random.default_rng(2)
    [corrector] = Calibration(chain.model(), None, rng, False).correctors
    ensemble = rng.normal([1, 0], 0.05, (200, 2))
    corrector.begin(ensemble)
    corrector.measure(np.repeat([[1.0, 0.0], [1.4, 0.0]], [5, 3], axis=0), False)
    corrector.begin(ensemble)
    assert corrector.count == 5
    corrector.begin(ensemble + 1)
    assert corrector.count == 0
