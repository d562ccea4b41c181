import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.distribution.graphs.noise import Column, trace_noise
from pymc_srn.distribution.graphs.noise_tables import fixed_noise
from pymc_srn.distribution.graphs.tensors import interpret
from pymc_srn.network.expression import Symbol
from pymc_srn.observations.records import as_records
from pymc_srn.problem.laws.interpreter import LOOK_UP
from tests.support.engine import slope

READINGS = np.array([0.0, 1.0, 4.0, 9.0])
TINY = 1e-8

# Each law as PyMC and as SciPy write it, with one parameter.
LAWS = {
    "binomial": (
        lambda n, p: pm.Binomial.dist(n, p),
        lambda x, n, p: stats.binom.logpmf(x, n, p),
    ),
    "poisson": (
        lambda n, p: pm.Poisson.dist(n * p),
        lambda x, n, p: stats.poisson.logpmf(x, n * p),
    ),
    "normal": (
        lambda n, p: pm.Normal.dist(n, p),
        lambda x, n, p: stats.norm.logpdf(x, n, p),
    ),
    "lognormal": (
        lambda n, p: pm.LogNormal.dist(pt.log(n), p),
        lambda x, n, p: np.where(n > 0, stats.lognorm.logpdf(x, p, scale=n + (n == 0)), -np.inf),
    ),
    "undefined at 0": (
        lambda n, p: pm.Normal.dist(n, p * n),
        lambda x, n, p: stats.norm.logpdf(x, np.maximum(n, TINY), p * np.maximum(n, TINY)),
    ),
    "negative binomial": (
        lambda n, p: pm.NegativeBinomial.dist(mu=n, alpha=p),
        lambda x, n, p: stats.nbinom.logpmf(x, p, p / (p + np.maximum(n, TINY))),
    ),
    "undefined past 6": (
        lambda n, p: pm.Binomial.dist(9, n * p / 4),
        lambda x, n, p: np.where(n > 6, -np.inf, stats.binom.logpmf(x, 9, n * p / 4)),
    ),
    "mixture": (
        lambda n, p: pm.Mixture.dist(
            pt.stack([p, 1 - p]), [pm.Binomial.dist(n, 0.5), pm.Poisson.dist(2.0)]
        ),
        lambda x, n, p: np.log(p * stats.binom.pmf(x, n, 0.5) + (1 - p) * stats.poisson.pmf(x, 2)),
    ),
    "censored": (
        lambda n, p: pm.Censored.dist(pm.Normal.dist(n, p), lower=0, upper=None),
        lambda x, n, p: np.where(x == 0, stats.norm.logcdf(0, n, p), stats.norm.logpdf(x, n, p)),
    ),
    "student": (
        lambda n, p: pm.StudentT.dist(5 * p, mu=n, sigma=p),
        lambda x, n, p: stats.t.logpdf(x, 5 * p, n, p),
    ),
    "truncated": (
        lambda n, p: pm.TruncatedNormal.dist(n, p, lower=0),
        lambda x, n, p: stats.truncnorm.logpdf(x, -n / p, np.inf, n, p),
    ),
    "zero-inflated": (
        lambda n, p: pm.ZeroInflatedPoisson.dist(p, n + 1),
        lambda x, n, p: np.log(p * stats.poisson.pmf(x, n + 1) + (1 - p) * (x == 0)),
    ),
    "indexed": (
        lambda n, p: pm.Poisson.dist(pt.stack([p, 2 * p, 5.0])[pt.minimum(n, 2)]),
        lambda x, n, p: stats.poisson.logpmf(x, np.array([p, 2 * p, 5])[np.minimum(n, 2)]),
    ),
    "categorical": (
        lambda n, p: pm.Categorical.dist(p=(p * np.eye(10) + (1 - p) / 10)[pt.minimum(n, 9)]),
        lambda x, n, p: np.log(p * (x == np.minimum(n, 9)) + (1 - p) / 10),
    ),
    "tabulated": (
        lambda n, p: pm.Normal.dist(pt.sinh(n / 3), p),
        lambda x, n, p: stats.norm.logpdf(x, np.sinh(n / 3), p),
    ),
}


def trace(law):
    return trace_noise(Column("M", law, [Symbol("M")], (), np.reshape(READINGS, (-1, 1))))


def records(noise, readings=READINGS):
    times = np.arange(1.0, len(readings) + 1)
    return as_records(srn.Snapshots(times, counts={"M": readings}, noise={"M": noise}))


@pytest.mark.parametrize("name", LAWS)
def test_the_likelihood_and_its_gradient_match_scipy(name):
    ours, theirs = LAWS[name]
    p, net = pt.dscalar("p"), srn.Network("-> M @ 4")
    cells = srn.Snapshots.population(1.0, {"M": READINGS[1:]}, noise={"M": lambda n: ours(n, p)})
    logp = pm.logp(srn.ReactionProcess.dist(net, observe=cells), srn.pack(cells))
    found, by_p = interpret([p], [logp, pt.grad(logp.sum(), p)])(0.6)

    @np.errstate(divide="ignore")
    def expected(p):
        counts = np.arange(60)
        joint = theirs(READINGS[1:, None], counts, p) + stats.poisson.logpmf(counts, 4)
        return np.logaddexp.reduce(joint, axis=1)

    assert found == pytest.approx(expected(0.6), abs=1e-6)
    assert by_p == pytest.approx(slope(lambda h: expected(0.6 + h).sum()), abs=1e-5)
    law, _ = trace(lambda count: ours(count, p))
    assert (LOOK_UP in law.program.code[:, 0]) == (name == "tabulated")


def test_a_mixture_keeps_its_far_tail():
    def noise(n):
        return pm.NormalMixture.dist([0.5, 0.5], mu=pt.stack([n, n + 1]), sigma=[0.1, 0.1])

    found = srn.loglik(srn.Network("M -> @ 1"), srn.Snapshots([1], {"M": [21]}, noise={"M": noise}))
    assert found == pytest.approx(np.log(0.5) + stats.norm.logpdf(21, 1, 0.1))


def test_readings_in_large_units_cost_no_more_than_their_counts():
    readings, counts = 5000.0 * np.arange(10, 30), np.arange(100)[:, None]
    noise = {"M": lambda n: pm.Normal.dist(5000 * n, 8000)}
    cells = srn.Snapshots.population(1.0, {"M": readings}, noise=noise)
    joint = stats.poisson.logpmf(counts, 20) + stats.norm.logpdf(readings, 5000 * counts, 8000)
    assert srn.loglik(srn.Network("-> M @ 20"), cells) == pytest.approx(np.logaddexp.reduce(joint))
    assert fixed_noise(srn.Network("-> M @ 1"), as_records(cells))[1].size < 100


def test_a_noisy_count_may_pass_far_above_its_readings_between_them():
    net = srn.Network("-> M @ b\nM -> @ 1", rates={"b": srn.Schedule([0, 1], [800.0, 0.0])})
    record = srn.Snapshots([6.0], {"M": [4]}, noise={"M": lambda n: pm.Binomial.dist(n, 0.9)})
    expected = stats.poisson.logpmf(4, -0.9 * 800 * np.expm1(-1) * np.exp(-5))
    assert srn.loglik(net, record) == pytest.approx(expected, abs=1e-6)


def test_bursts_of_a_million_can_be_read_with_noise():
    record = srn.Snapshots([1], {"A": [2e6]}, noise={"A": lambda n: pm.Poisson.dist(n + 1)})
    expected = stats.poisson.logpmf(2, 1) + stats.poisson.logpmf(2e6, 2e6 + 1)
    assert srn.loglik(srn.Network("-> 1000000 A @ 1"), record) == pytest.approx(expected, abs=1e-6)


def test_a_tabulated_law_with_a_heavy_tail_says_where_it_stops():
    with pytest.warns(srn.AccuracyWarning, match="tabulated, so true counts above"):
        trace(lambda n: pm.Cauchy.dist(pt.arcsinh(n), 1))


@pytest.mark.parametrize("name", ["binomial", "normal", "negative binomial", "mixture", "censored"])
def test_each_reading_is_drawn_on_its_own_from_the_law(name):
    ours, theirs = LAWS[name]
    law, _ = trace(lambda count: ours(count, pt.as_tensor(0.6)))
    drawn = law.draw([np.full(4000, 5)], [], np.random.default_rng(0))
    step = 0.01 if drawn.dtype.kind == "f" else 1
    grid = np.arange(0, 200, step)
    mass = np.exp(theirs(grid, 5, 0.6)) * step
    mean = mass @ grid
    sd = np.sqrt(mass @ (grid - mean) ** 2)
    assert drawn.mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(4000))
    assert drawn.std() == pytest.approx(sd, rel=0.1)


def test_each_species_is_read_through_its_own_law():
    noise = {"P": lambda n: pm.Normal.dist(n, 2.0), "M": lambda n: pm.Poisson.dist(n + 1)}
    cell = srn.Snapshots([1, 2], counts={"P": [0.5, np.nan], "M": [3, 1], "E": [1, 1]}, noise=noise)
    net = srn.Network("P + M + E -> @ 0", initial={"P": 2, "M": 4, "E": 1})
    expected = stats.poisson.logpmf([3, 1], 5).sum() + stats.norm.logpdf(0.5, 2, 2)
    for method in ("ffsp", "pf"):
        assert srn.loglik(net, cell, method=method) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("noise", "readings", "message"),
    [
        (lambda n: n + 1, READINGS, "must return a PyMC distribution"),
        (lambda n: stats.poisson(3), READINGS, "must return a PyMC distribution"),
        (lambda n: pm.Binomial.dist(n, [0.1, 0.2]), READINGS, "several readings"),
        (lambda n: pm.Binomial.dist(n, 0.5), [2.5], "discrete distribution.* 2.5"),
        (lambda n: pm.Poisson.dist(n - 0.5), READINGS, "undefined at a true count of 0"),
        (lambda n: pm.Poisson.dist(pt.as_tensor([1.0, 2.0])[n]), READINGS, "past the end"),
        (lambda n, p=pm.Beta.dist(1, 1): pm.Binomial.dist(n, p), READINGS, "random variable"),  # noqa: B008
    ],
)
def test_a_law_that_cannot_be_used_is_refused(noise, readings, message):
    with pytest.raises(srn.InputError, match=message):
        fixed_noise(srn.Network("-> M @ 1"), records(noise, readings))
