import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.inference.noise import log_weight_table, trace_noise
from pymc_srn.inference.tensors import interpret
from pymc_srn.observations.records import as_records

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
}


def records(noise, readings=READINGS):
    times = np.arange(1.0, len(readings) + 1)
    return as_records(srn.Snapshots(times, counts={"M": readings}, noise={"M": noise}))


@pytest.mark.parametrize("name", LAWS)
def test_the_table_and_its_gradient_match_scipy(name):
    ours, theirs = LAWS[name]
    p = pt.dscalar("p")
    law, parameters = trace_noise("M", lambda count: ours(count, p))
    table = law.table(READINGS, 12, parameters)
    total = pt.exp(table[1:]).sum()
    found, slope = interpret([p], [table, pt.grad(total, p)])(0.6)

    def expected(p):
        return theirs(READINGS[:, None], np.arange(12), p)

    np.testing.assert_allclose(np.exp(found), np.exp(expected(0.6)), rtol=1e-6, atol=1e-7)
    change = np.exp(expected(0.6 + 1e-6)[1:]).sum() - np.exp(expected(0.6 - 1e-6)[1:]).sum()
    assert slope == pytest.approx(change / 2e-6, rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("name", ["binomial", "normal", "negative binomial", "mixture", "censored"])
def test_each_reading_is_drawn_on_its_own_from_the_law(name):
    ours, theirs = LAWS[name]
    law, _ = trace_noise("M", lambda count: ours(count, pt.as_tensor(0.6)))
    drawn = law.draw(np.full(4000, 5), [], np.random.default_rng(0))
    step = 0.01 if drawn.dtype.kind == "f" else 1
    grid = np.arange(0, 200, step)
    mass = np.exp(theirs(grid, 5, 0.6)) * step
    mean = mass @ grid
    sd = np.sqrt(mass @ (grid - mean) ** 2)
    assert drawn.mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(4000))
    assert drawn.std() == pytest.approx(sd, rel=0.1)


def test_tables_of_several_species_are_stacked_in_order_of_name():
    noise = {"P": lambda n: pm.Normal.dist(n, 2.0), "M": lambda n: pm.Poisson.dist(n + 1)}
    cell = srn.Snapshots([1, 2], counts={"P": [0.5, np.nan], "M": [3, 1], "E": [1, 1]}, noise=noise)
    n = np.arange(5)
    expected = [*stats.poisson.logpmf([[1], [3]], n + 1), stats.norm.logpdf(0.5, n, 2)]
    np.testing.assert_allclose(log_weight_table(as_records(cell), 5), expected, rtol=1e-6)


@pytest.mark.parametrize("p", [0.9, 0.1, 0.01])
def test_the_width_covers_every_count_that_could_give_the_readings(p):
    law, _ = trace_noise("M", lambda count: pm.Binomial.dist(count, p))
    width = law.width(READINGS)
    assert stats.binom.pmf(9, width, p) < 1e-9
    assert width < 100 / p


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
        log_weight_table(records(noise, readings), 10)
