"""Many distinct readings at one time, which are weighed only where they could have come from."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_srn as srn
from pymc_srn.distribution.graphs.tensors import interpret
from tests.support.engine import slope

NET = srn.Network("U <-> V @ 1, 1\nU -> U + M @ b\nV -> V + M @ b\nM -> @ 1", initial={"U": 1})
# Each law for PyMC, and its log density in SciPy.
LAWS = {
    "normal": (lambda n, s: pm.Normal.dist(n, s), lambda y, n, s: stats.norm.logpdf(y, n, s)),
    "growing": (
        lambda n, s: pm.Normal.dist(n, 0.02 * s * (n + 1)),
        lambda y, n, s: stats.norm.logpdf(y, n, 0.02 * s * (n + 1)),
    ),
    "heavy": (
        lambda n, s: pm.StudentT.dist(3, mu=n, sigma=s),
        lambda y, n, s: stats.t.logpdf(y, 3, n, s),
    ),
    "folded": (  # counts on both sides of 100 give the same reading
        lambda n, s: pm.Normal.dist((n - 100) ** 2 / 10, s),
        lambda y, n, s: stats.norm.logpdf(y, (n - 100) ** 2 / 10, s),
    ),
    "gamma": (
        lambda n, s: pm.Gamma.dist(s * (n + 0.1), s),
        lambda y, n, s: stats.gamma.logpdf(y, s * (n + 0.1), scale=1 / s),
    ),
    "exact": (None, lambda y, n, s: np.where(y == n, 0.0, -np.inf)),
}


@pytest.mark.parametrize("name", LAWS)
def test_pooled_readings_match_a_sum_over_all_counts(name):
    rng, (law, density), counts = np.random.default_rng(1), LAWS[name], np.arange(400)
    times = rng.choice([1.0, 3.0], 400)
    readings = rng.poisson(-110 * np.expm1(-times)) + rng.choice([0, 40, -40], 400)
    readings = readings + (rng.normal(size=400) if law else 0)

    def expected(b, s):
        prior = stats.poisson.logpmf(counts, -b * np.expm1(-times[:, None]))
        return special.logsumexp(prior + density(readings[:, None], counts, s), axis=1)

    b, s = pt.dscalars("b", "s")
    noise = law and {"M": lambda n: law(n, s)}
    cells = srn.Snapshots.population(times, {"M": readings}, noise=noise)
    logp = pm.logp(srn.ReactionProcess.dist(NET, rates={"b": b}, observe=cells), srn.pack(cells))
    weights = rng.uniform(0.5, 2, 400)
    gradient = pt.grad(logp @ weights, [b, s], disconnected_inputs="ignore")
    found, by_b, by_s = interpret([b, s], [logp, *gradient])(110.0, 1.5)
    assert found == pytest.approx(expected(110, 1.5), abs=1e-7)
    assert by_b == pytest.approx(slope(lambda h: expected(110 + h, 1.5) @ weights), abs=1e-4)
    assert by_s == pytest.approx(slope(lambda h: expected(110, 1.5 + h) @ weights), abs=1e-4)
