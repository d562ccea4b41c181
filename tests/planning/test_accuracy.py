import re

import numpy as np
import pytest

import pymc_srn as srn
from pymc_srn.planning.accuracy import measure_bias, warn_of_bias
from pymc_srn.planning.plan import MEASURED, Figure
from pymc_srn.solvers.moments.moment_solver import MomentSolver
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
        likelihood, rates = bursty(keep="M", particles=4000, time_step=0.5)
        warn_of_bias(likelihood, likelihood.request(rates))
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


def test_a_plan_says_whether_its_bias_was_measured_assumed_or_not_looked_for():
    net = srn.models.linear_cascade(5)
    path = srn.simulate(net, 2, observe="S5", rng=1)
    measured, off = (srn.plan(net, path, keep="S4", particles=n) for n in (None, 300))
    assert re.search(r"bias [+-][\d.]+ ± [\d.]+ \(measured\)", str(measured))
    assert measured.bias > 0 and off.bias is None
    assert "bias not measured, since particles= turns the check off" in str(off)

    crowd = srn.Network("-> M @ 1e7 \n M -> @ 1", initial={"M": 10**7})
    record = srn.Snapshots([100], {"M": [1e7]}, noise={"M": normal(3000.0)})
    assumed = srn.plan(crowd, record, method="moments", leap=False)
    assert "(assumed, since the counts vary little)" in str(assumed)


def test_the_bias_of_many_cells_has_the_error_that_their_variation_gives(monkeypatch):
    net, cells = srn.Network("-> M @ 3 \n M -> @ 1"), 80
    records = [srn.Snapshots([1, 2], {"M": [2, 3]}) for _ in range(cells)]
    likelihood, rates = build(net, records, method="moments", keep=[])
    offsets, evaluate = np.random.default_rng(3).normal(0, 0.5, cells), MomentSolver.evaluate

    def shifted(self, request, chosen):
        found = evaluate(self, request, chosen)
        found.loglik += offsets[chosen]
        return found

    monkeypatch.setattr(MomentSolver, "evaluate", shifted)
    bias = measure_bias(likelihood, [likelihood.request(rates)])
    assert bias.standard_error == pytest.approx(cells * 0.5 / 8**0.5, rel=0.6)
    assert abs(bias.value - offsets.sum()) < 3 * bias.standard_error


def test_a_bias_that_the_usual_runs_measure_too_roughly_is_measured_again(monkeypatch):
    likelihood, rates = bursty(keep="M")

    def measured(likelihood, requests, repeats=1):
        return Figure(MEASURED, 0.0, rough / repeats**0.5)

    monkeypatch.setattr("pymc_srn.planning.accuracy.measure_bias", measured)
    rough = 2.5
    warn_of_bias(likelihood, likelihood.request(rates))
    rough = 10.0
    with pytest.warns(srn.AccuracyWarning, match="would miss one of 13"):
        warn_of_bias(likelihood, likelihood.request(rates))


@pytest.mark.slow
@pytest.mark.parametrize("guide", [None, True])
def test_particles_find_the_bursts_behind_a_bright_protein(guide):
    text = "Off <-> On @ 0.6, 0.5 \n On -> On + M @ 14 \n M -> @ 1 \n M -> M + P @ 30 \n P -> @ 0.1"
    net = srn.Network(text, initial={"Off": 1, "P": 1800})
    light = [1608, 1622, 1782, 2008, 2063, 2160, 2156, 2035, 1971, 2096, 2320, 2487, 2621, 2617]
    light += [2488, 2622, 2812, 2990, 3095, 3286, 3371, 3252, 3165, 3261, 3364, 3378, 3167, 2991]
    light += [2814, 2869, 2812, 2687, 2426, 2190, 1967, 1769]
    record = srn.Snapshots(np.arange(1, 37), {"P": light}, noise={"P": normal(40.0)})
    solver = {"guide": guide, "leap": guide}
    values = [srn.loglik(net, record, rng=seed, **solver) for seed in range(4)]
    # From a separate bootstrap filter with 12,000 particles.
    assert np.mean(values) == pytest.approx(-217.93, abs=0.45)
