"""Smoothed laws and paths early in a long record, where plain lines of descent have all met."""

import numpy as np
from scipy import stats

import pymc_srn as srn
from tests.support import noises
from tests.support.posed import distance


def test_lines_cross_where_particles_share_a_state():
    net = srn.Network("-> A @ 4\nA -> @ 1\nA -> A + P @ 1", initial={"A": 4})
    path, given = srn.simulate(net, 600, observe="P", rng=1), {"times": [2.0, 2.2], "draws": 500}
    exact = srn.smooth(net, path, rng=1, **given)
    found = srn.smooth(net, path, method="pf", guide=False, particles=1000, rng=1, **given)
    assert max(map(distance, exact["A_pmf"].values, found["A_pmf"].values)) < 0.08
    assert found["effective_particles"].min() > 200
    assert abs(np.corrcoef(found["A"].T)[0, 1] - np.corrcoef(exact["A"].T)[0, 1]) < 0.1


def test_more_runs_keep_them_apart_at_large_counts():
    # No two particles agree in all of these, which are independent of what is read.
    start = dict.fromkeys("XYZ", stats.poisson(10**6))
    net = srn.Network("-> A ; 4 + 0 * (X + Y + Z)\nA -> @ 1", initial=start)
    times = np.arange(1.0, 30)
    counts = {"A": srn.simulate_counts(net, times, rng=1)["A"].values[0]}
    data = srn.Snapshots(times, counts, noise={"A": noises.normal(1)})
    solver = {"method": "pf", "guide": False, "particles": 400}
    found = srn.smooth(net, data, times=[0.5], species="X", draws=100, rng=1, **solver)
    assert len(np.unique(found["X"])) > 35
    assert 700 < found["X"].std() < 1300
