import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from pytensor.graph import ancestors
from scipy import special, stats

import pymc_srn as srn
from pymc_srn.distribution.graphs.noise import Column, trace_noise
from pymc_srn.distribution.graphs.noise_tables import fixed_noise
from pymc_srn.distribution.graphs.tensors import interpret
from pymc_srn.network.expression import Symbol
from pymc_srn.observations.records import as_records
from pymc_srn.problem.laws.interpreter import LOOK_UP
from tests.support.engine import slope
from tests.support.helpers import PYTHON, draw

READINGS = np.array([0.0, 1.0, 4.0, 9.0])
TINY = 1e-8


def censored(law, x):
    return np.where(x == 1, law.logcdf(1), np.where(x == 9, law.logsf(8), law.logpmf(x)))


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
    "censored poisson": (
        lambda n, p: pm.Censored.dist(pm.Poisson.dist(n * p), lower=1, upper=9),
        lambda x, n, p: censored(stats.poisson(n * p), x),
    ),
    "censored negative binomial": (
        lambda n, p: pm.Censored.dist(pm.NegativeBinomial.dist(n + 1, 5 * p), lower=1, upper=9),
        lambda x, n, p: censored(stats.nbinom(5 * p, 5 * p / (5 * p + n + 1)), x),
    ),
    "censored beta-binomial": (
        lambda n, p: pm.Censored.dist(
            pm.BetaBinomial.dist(n=n + 12, alpha=p, beta=2), lower=1, upper=9
        ),
        lambda x, n, p: censored(stats.betabinom(n + 12, p, 2), x),
    ),
    "truncated gamma": (
        lambda n, p: pm.Truncated.dist(pm.Gamma.dist(n * p + 1, p), upper=12),
        lambda x, n, p: (law := stats.gamma(n * p + 1, scale=1 / p)).logpdf(x) - law.logcdf(12),
    ),
    "pymc.dims": (
        lambda n, p: pmd.Normal.dist(n, p),
        lambda x, n, p: stats.norm.logpdf(x, n, p),
    ),
    "tabulated": (
        lambda n, p: pm.Normal.dist(pt.psi(pt.minimum(n, 12) + p) * 3, 1),
        lambda x, n, p: stats.norm.logpdf(x, special.psi(np.minimum(n, 12) + p) * 3, 1),
    ),
}


def trace(law):
    return trace_noise(Column("M", law, [Symbol("M")], (), np.reshape(READINGS, (-1, 1)), [np.inf]))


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


def test_a_censored_law_holds_at_counts_far_beyond_those_of_the_first_parameters():
    with pm.Model() as model:
        share = pm.Beta("share", 1, 1, default_transform=None)
        noise = {"M": lambda n: pm.Censored.dist(pm.Poisson.dist(share * n), None, 20)}
        cells = srn.Snapshots.population(1.0, {"M": [8, 20]}, noise=noise)
        y = srn.ReactionProcess("y", srn.Network("-> M @ 1000"), observed=cells)
    counts = np.arange(2000)
    seen = stats.poisson.pmf(8, 0.008 * counts), stats.poisson.sf(19, 0.008 * counts)
    [found] = model.compile_logp(y, sum=False, mode=PYTHON)({"share": 0.008})
    assert found == pytest.approx(np.log(seen @ stats.poisson.pmf(counts, 1000)), abs=1e-6)


def rice(n):
    return pm.Rice.dist(nu=n / 100, sigma=0.5)


def test_a_table_that_counts_could_outgrow_says_where_it_stops():
    with pytest.warns(srn.AccuracyWarning, match="tabulated, so true counts above"):
        trace(rice)


def test_a_table_holds_every_count_that_the_network_allows():
    net, counts = srn.Network("M -> @ 0.1", initial={"M": 900}), np.arange(901)
    prior = stats.binom.logpmf(counts, 900, np.exp(-0.1))
    expected = np.logaddexp.reduce(prior + stats.rice.logpdf(0.3, counts / 50, scale=0.5))
    found = srn.loglik(net, srn.Snapshots([1], {"M": [0.3]}, noise={"M": rice}))
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("definition", "is_enough"),
    [("0 * A + B + 2 * C", True), ("max(B, 2 * C)", True), ("B + 3 * C", False)],
)
def test_an_array_needs_an_entry_only_for_each_value_that_can_occur(definition, is_enough):
    net = srn.Network(f"A -> B @ 1 \n B -> C @ 1 \n level := {definition}", initial={"A": 1})
    means = np.array([40.0, 160.0, 90.0])
    noise = {"level": lambda level: pm.Normal.dist(pt.as_tensor(means)[level], 25)}
    record = srn.Snapshots([1], {"level": [120.0]}, noise=noise)
    if not is_enough:
        with pytest.raises(srn.InputError, match="every count up to 3"):
            srn.loglik(net, record)
        return
    chances = np.array([1, 1, np.e - 2]) / np.e
    assert srn.loglik(net, record) == pytest.approx(
        np.log(chances @ stats.norm.pdf(120, means, 25))
    )


def test_a_species_that_the_noise_names_may_be_an_index_too():
    net = srn.Network("Off -> On @ 1 \n -> M @ 0", initial={"Off": 1})
    noise = {"M": lambda n, On: pm.Poisson.dist(n + pt.as_tensor([1.0, 5.0])[On])}
    expected = np.log(stats.poisson.pmf(3, [1, 5]) @ [1 / np.e, 1 - 1 / np.e])
    assert srn.loglik(net, srn.Snapshots([1], {"M": [3]}, noise=noise)) == pytest.approx(expected)


def test_a_background_may_be_0_in_later_rows_or_later_data():
    def law(n, background):
        return pm.NegativeBinomial.dist(mu=n + scale * background, alpha=2)

    with pm.Model() as model:
        scale = pm.Data("scale", 1.0)
        readings, covariates = {"M": [0, 1, 0]}, {"background": [2.0, 2.0, 0.0]}
        cells = srn.Snapshots.population(1.0, readings, noise={"M": law}, covariates=covariates)
        y = srn.ReactionProcess("y", srn.Network("-> M @ 0"), observed=cells)
        logp = model.compile_logp(y, sum=False, mode=PYTHON)
        assert logp({})[0] == pytest.approx(np.log([0.25, 0.25, 1]), abs=1e-7)
        pm.set_data({"scale": 0.0})
        assert logp({})[0][[0, 2]] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("mean", [lambda n, x: x[pt.minimum(n, 1)], lambda n, x: n + x.mean()])
def test_an_array_whose_length_the_program_holds_cannot_be_resized_in_silence(mean):
    with pm.Model() as model:
        levels = pm.Data("levels", [1.0, 2.0])
        record = srn.Snapshots(
            [1], {"M": [2]}, noise={"M": lambda n: pm.Poisson.dist(mean(n, levels))}
        )
        srn.ReactionProcess("y", srn.Network("-> M @ 1"), observed=record)
        pm.set_data({"levels": [1.0, 2.0, 3.0]})
    with pytest.raises(srn.InputError, match="changed its length"):
        model.compile_logp(mode=PYTHON)({})


@pytest.mark.parametrize(
    "law",
    [
        lambda n, sd: pm.Normal.dist(pt.stack([n, n]).mean(), sd),
        lambda n, sd: pm.CustomDist.dist(
            n, sd, dist=lambda n, sd, size: n + sd * pm.Normal.dist(size=size)
        ),
        lambda n, sd: pm.Censored.dist(
            pm.Normal.dist((n * pmd.math.as_xtensor(1.0)).values, sd), -9, None
        ),
    ],
)
def test_draws_use_each_count_and_the_given_parameters(law):
    with pm.Model() as model:
        sd = pm.Uniform("sd", 5, 9)
        noise = {"M": lambda n: law(n, sd)}
        cells = srn.Snapshots.population(1.0, {"M": [0.0, 0.0, 0.0]}, noise=noise)
        srn.ReactionProcess("y", srn.Network("M -> @ 0"), initial={"M": [1, 7, 30]}, observed=cells)
    drawn = draw(pm.do(model, {"sd": 1e-3})["y"])
    assert drawn[:, 1, 1] == pytest.approx([1, 7, 30], abs=0.01)


def test_the_graph_of_a_law_does_not_grow_with_its_arithmetic():
    def nodes(law):
        with pm.Model() as model:
            p, size = pm.Beta("p", 2, 2), pm.LogNormal("size")
            record = srn.Snapshots([1], {"M": [2]}, noise={"M": lambda n: law(p * n + 0.1, size)})
            srn.ReactionProcess("y", srn.Network("-> M @ 4"), observed=record)
        return len([*ancestors([model.dlogp()])])

    assert nodes(pm.NegativeBinomial.dist) <= nodes(pm.Normal.dist)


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
        (lambda n: pm.Normal.dist(n, pm.HalfNormal.dist()), READINGS, "no variable of the model"),
        (lambda n: pm.Normal.dist(n, pmd.math.as_xtensor(1.0)), READINGS, "Write .values"),
        (lambda n: pm.Normal.dist(pt.arange(n).sum()), READINGS, "length depends on a count"),
        (lambda n: pm.Poisson.dist(n - 0.5), READINGS, "undefined at a true count of 0"),
        (lambda n: pm.Poisson.dist(pt.as_tensor([1.0, 2.0])[n]), READINGS, "past the end"),
        (lambda n, p=pm.Beta.dist(1, 1): pm.Binomial.dist(n, p), READINGS, "random variable"),  # noqa: B008
    ],
)
def test_a_law_that_cannot_be_used_is_refused(noise, readings, message):
    with pytest.raises(srn.InputError, match=message):
        fixed_noise(srn.Network("-> M @ 1"), records(noise, readings))


def test_a_negative_reading_is_accepted_where_the_law_can_give_it():
    net = srn.Network("M -> @ 1", initial={"M": 3})
    noise = {"M": lambda n: pm.DiscreteUniform.dist(n, n + 1)}
    record = srn.Snapshots([1], {"M": [-3]}, increments="M", noise=noise)
    assert srn.loglik(net, record) == pytest.approx(np.log(0.5) + 3 * np.log1p(-1 / np.e))
