"""A linear network's segments, crossed in one step, against short steps and closed forms."""

from itertools import pairwise

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.solvers.moments.kernels.propagators import SLOTS
from pymc_srn.solvers.moments.system import System
from tests.support.engine import build, slope
from tests.support.ways import seeds


def force(monkeypatch, stages):
    """Have a propagator made at once, or never."""
    monkeypatch.setattr(System, "_propagator_stages", lambda *_: stages)


def random_linear_study(seed):
    """Return a first-order network, its rates, and cells with more kinds of gap than slots."""
    rng = np.random.default_rng(seed)
    names = list("ABCD")[: rng.integers(1, 5)]
    lines = [f"-> {rng.integers(1, 4)} A", *(f"{name} ->" for name in names)]
    for earlier, later in pairwise(names):
        lines.append(rng.choice([f"{earlier} -> {later}", f"{earlier} -> {earlier} + 2 {later}"]))
    if len(names) > 1 and rng.random() < 0.5:
        lines.append(f"{names[-1]} -> A")
    rates = {f"k{j}": rng.lognormal(-0.7, 0.5) * (60 if j == 0 else 1) for j in range(len(lines))}
    text = "\n".join(f"{line} @ {name}" for line, name in zip(lines, rates, strict=True))
    net = srn.Network(text, initial={name: int(rng.integers(20, 60)) for name in names})
    times = np.cumsum(rng.choice(rng.uniform(0.05, 0.25, SLOTS + 3), 25))
    if seed % 2:
        rates["k0"] = srn.Schedule([0, times[9]], rates["k0"] * rng.uniform(0.5, 2, (2, 3)))
    true = srn.simulate_counts(net, times, rates=rates, draws=3, rng=rng)[names[-1]].values
    noise = {names[-1]: lambda n: pm.Normal.dist(n, 6)}
    cells = [srn.Snapshots(times, {names[-1]: own}, noise=noise) for own in rng.normal(true, 6)]
    return net, cells, rates


@pytest.mark.parametrize("seed", seeds(4, 10, 100))
def test_propagators_agree_with_short_steps_on_random_linear_networks(seed, monkeypatch):
    found = []
    for stages in (np.inf, 0.0):
        force(monkeypatch, stages)
        likelihood, rates = build(*random_linear_study(seed), method="moments", tol=1e-16)
        found.append(likelihood.evaluate(rates, cotangent=np.ones(3)))
    stepped, propagated = found
    assert likelihood.solvers[0].stages < 2 * len(likelihood.problem.timeline.end)
    assert propagated.loglik == pytest.approx(stepped.loglik, abs=1e-3)
    assert propagated.rates_bar * rates == pytest.approx(stepped.rates_bar * rates, abs=0.01)

    direction = rates * np.random.default_rng(seed).normal(size=rates.shape)
    # The value jumps by about 1e-7 where a reading's sum gains a node, so the step cannot be tiny.
    moved = slope(lambda h: likelihood.evaluate(rates + h * direction).loglik.sum(), 3e-4)
    assert np.sum(propagated.rates_bar * direction) == pytest.approx(moved, abs=1e-3, rel=1e-4)


def test_the_smoother_goes_through_propagators(monkeypatch):
    net, cells, rates = random_linear_study(2)
    means = []
    for stages in (np.inf, 0.0):
        force(monkeypatch, stages)
        states = srn.smooth(net, cells[0], rates, method="moments", particles=10)
        means.append(states["A_pmf"].dot(states["A_count"]).values)
    assert means[1] == pytest.approx(means[0], abs=0.02)


def test_equal_gaps_cost_no_steps_however_fast_the_rates_are():
    """Each reading is of a Poisson law that has forgotten the last."""
    counts = np.random.default_rng(1).poisson(40, 400)
    cell = srn.Snapshots(np.arange(1, 401), {"A": counts})
    net = srn.Network("-> A @ 4000 \n A -> @ 100", initial={"A": 40})
    likelihood, rates = build(net, cell, method="moments")
    assert likelihood.evaluate(rates).loglik[0] == pytest.approx(
        stats.poisson.logpmf(counts, 40).sum(), abs=0.01
    )
    assert likelihood.solvers[0].stages < 2 * len(counts)
