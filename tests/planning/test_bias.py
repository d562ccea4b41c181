import numpy as np
import pytest

import pymc_srn as srn
from pymc_srn.planning.bias import warn_of_bias
from tests.support.engine import build
from tests.support.noises import normal
from tests.support.reference import case


def bursty(**solver):
    """A gene whose mRNA sweeps over a hundred counts between readings, and its rates."""
    net, times = srn.models.telegraph(), np.arange(1.0, 11)
    counts = srn.simulate_counts(net, times, rates={"k_tx": 150}, rng=1)["M"].values[0]
    record = srn.Snapshots(times, counts={"M": counts}, noise={"M": normal(3.0)})
    return build(net, record, {"k_tx": 150}, rng=0, threads=1, **solver)


def test_the_default_steps_follow_a_species_that_moves_fast_between_readings():
    exact, rates = bursty()
    projected, _ = bursty(keep="M", particles=2000)
    values = [projected.evaluate(rates, seed=seed).loglik[0] for seed in range(4)]
    assert np.mean(values) == pytest.approx(exact.evaluate(rates).loglik[0], abs=0.8)


def test_a_biased_projection_warns_and_a_sound_one_does_not():
    with pytest.warns(srn.AccuracyWarning, match="biased.*off by about -"):
        warn_of_bias(*bursty(keep="M", particles=4000, time_step=0.5))
    net = srn.models.linear_cascade(5)
    assert np.isfinite(srn.loglik(net, srn.simulate(net, 2, observe="S5", rng=1), keep="S4", rng=1))


@pytest.mark.slow
def test_a_projection_leaves_room_for_the_peaks_of_prey_between_readings():
    lv = case("lotka_volterra")
    prey = srn.Snapshots(lv.times, counts={"X": lv.counts["X"]}, noise={"X": normal(10.0)})
    projected, rates = build(lv.net, prey, keep="X", particles=3000)
    values = [projected.evaluate(rates, seed=seed).loglik[0] for seed in range(12)]
    # From a bootstrap filter on the jump process.
    assert np.logaddexp.reduce(values) - np.log(12) == pytest.approx(-73.4, abs=0.5)
