"""A count that wanders down as readily as up, and a network that may make it in bursts.

Moments see only the variance that bursts add, so they prefer them. But bursts cannot make a count
fall, and the exact likelihood prefers noisy readings.
"""

import numpy as np
import pymc as pm
import pytest
from scipy import linalg, stats
from scipy.special import expit

import pymc_srn as srn
from pymc_srn.sampling.calibration.loop import Calibration
from tests.support import chain

NET = srn.Network(
    "-> X @ 2.5 * (1 - bursty) \n -> 25 X @ 0.1 * bursty \n X -> @ 0.05", initial={"X": 50}
)
TIMES = np.arange(1, 61)
READINGS = 50 + 25 * np.sin(TIMES / 3)
PEAKS, PRIOR_SD = [-1.0, 1.0], 0.12


def bursty_and_sd(x, logistic=expit):
    bursty = logistic(3 * x)
    return bursty, 16 - 15 * bursty


def model():
    with pm.Model() as result:
        x = pm.NormalMixture("x", [0.5, 0.5], PEAKS, PRIOR_SD, initval=0.1)
        bursty, sd = bursty_and_sd(x, pm.math.sigmoid)
        data = srn.Snapshots(TIMES, {"X": READINGS}, noise={"X": lambda n: pm.Normal.dist(n, sd)})
        solver = {"method": "moments", "keep": []}
        srn.ReactionProcess("y", NET, rates={"bursty": bursty}, observed=data, **solver)
    return result


def exact_log_posterior(x):
    """By a dense exponential of the generator."""
    (bursty, sd), counts = bursty_and_sd(x), np.arange(200)
    births = 2.5 * (1 - bursty) * np.eye(200, k=-1) + 0.1 * bursty * np.eye(200, k=-25)
    moves = births + np.diag(0.05 * counts[1:], 1)
    step = linalg.expm(moves - np.diag(2.5 - 2.4 * bursty + 0.05 * counts))
    law, total = 1.0 * (counts == 50), np.logaddexp(*stats.norm.logpdf(x, PEAKS, PRIOR_SD))
    for reading in READINGS:
        law = step @ law * stats.norm.pdf(reading, counts, sd)
        law, total = law / law.sum(), total + np.log(law.sum())
    return total


@pytest.mark.slow
def test_a_mode_that_only_the_moments_have_is_left_for_the_true_one():
    grid = np.linspace(-2, 2, 81)
    mean, sd = chain.moments(grid, np.array([exact_log_posterior(x) for x in grid]))
    uncorrected = Calibration(model(), None, np.random.default_rng(1), False).posterior
    assert mean < 0 < uncorrected.find_modes().modes[0].point.item()

    with pytest.warns(srn.AccuracyWarning, match=r"highest mode \(x = 1.\d+\) was left out"):
        idata = srn.sample(model=model(), random_seed=1, hidden_states=False, **chain.QUIET)
    draws = idata.posterior["x"].values
    assert (draws.mean(), draws.std()) == pytest.approx((mean, sd), abs=0.2 * sd)
    assert idata.posterior.attrs["reliable"] == 0
