import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_srn as srn
from tests.support.engine import assert_same_pmf, build, differentiate, slope
from tests.support.individuals import Model, Step

GENE = srn.Network("-> geometric(size) M @ frequency \n M -> @ 1")
COUNTS = np.array([0, 3, 11, 40])


def settled(frequency, size):
    return stats.nbinom.logpmf(COUNTS, frequency, 1 / (1 + size)).sum()


@pytest.mark.parametrize(
    "data",
    [srn.Population(0.0, {"M": COUNTS}), srn.Snapshots.population(0.5, {"M": COUNTS})],
    ids=["population", "cells"],
)
def test_stationary_bursts_are_negative_binomial(data):
    found = differentiate(GENE.replace(stationary=True), data, {"frequency": 1.3, "size": 6.0})
    assert found.loglik == pytest.approx(settled(1.3, 6.0), abs=1e-7)
    by_size = slope(lambda h: settled(1.3, 6.0 * np.exp(h)))
    by_frequency = slope(lambda h: settled(1.3 * np.exp(h), 6.0))
    assert found.by_log_rate == pytest.approx(
        {"size": by_size, "frequency": by_frequency}, abs=1e-6
    )


def test_a_box_widens_for_bursts_far_larger_than_those_planned():
    data = srn.Snapshots.population(25.0, {"M": COUNTS})
    likelihood, table = build(GENE, data, {"frequency": 1.0, "size": 1.0})
    found = likelihood.evaluate(np.array([[[0.7, 12.0]]]))
    assert table.shape == (1, 1, 2)
    assert found.loglik.sum() == pytest.approx(settled(0.7, 12.0), abs=1e-6)


def test_a_rare_poisson_burst_is_not_missed_by_the_stationary_law():
    network = srn.Network("-> poisson(80) M @ 0.01 \n M -> @ 1", stationary=True)
    pmf = srn.solve_cme(network, [0.0])["M_pmf"][0]
    assert float(pmf @ pmf["M_count"]) == pytest.approx(0.8, rel=1e-5)


def test_the_gradient_is_right_at_a_mean_of_zero():
    data, network = srn.Snapshots([1.0], {"M": [1]}), GENE.replace(initial={"M": 2})
    likelihood, table = build(network, data, {"frequency": 0.8, "size": 0.0})
    found = likelihood.evaluate(table, cotangent=np.ones(1))
    nearby = srn.loglik(network, data, {"frequency": 0.8, "size": 1e-6})
    assert found.rates_bar[0, 0, 1] == pytest.approx((nearby - found.loglik[0]) / 1e-6, abs=1e-4)


def test_the_series_of_a_geometric_burst_costs_little_more_than_that_of_a_birth():
    births = srn.Network("-> M @ frequency * size \n M -> @ 1")
    data, rates = srn.Snapshots([1.0, 2.0], {"M": [150, 300]}), {"frequency": 20, "size": 15}
    works = [
        build(own, data, rates, method="ffsp", max_counts={"M": 600})[0].solvers[0].space.root
        for own in (GENE, births)
    ]
    assert (
        len(works[0].lattice.moves) / works[0].size <= len(works[1].lattice.moves) / works[1].size
    )


@pytest.mark.parametrize("law", ["geometric", "poisson"])
@pytest.mark.parametrize("keep", [[], ["Off", "On"]])
def test_moments_have_the_mean_and_variance_of_a_linear_network_and_their_gradient(law, keep):
    text = f"Off -> On + {law}(size) M @ k \n On -> Off @ 0.7 \n M -> @ 1"
    network, rates = srn.Network(text, initial={"Off": 2}), {"k": 1.2, "size": 9.0}
    steps = [
        Step("Off", "On", lambda _, r: r["k"], burst=(law, "size")),
        Step("On", "Off", lambda *_: 0.7),
    ]
    model = Model(["Off", "Off"], steps, most=260)
    [expected], values = model.filter(rates, [1.5], [1.0])[1], model.values("M")
    later = srn.Snapshots([2.0], {"M": [9]})
    solver = {"method": "moments", "keep": keep, "tol": 1e-13, "particles": 100}
    likelihood, table = build(network, later, rates, **solver)
    found = likelihood.solvers[0].states(
        likelihood.request(table), 0, np.array([1.5]), smoothed=False, draws=0
    )
    mean, variance = found.pmf["M"].mean_and_variance()
    assert mean[0] == pytest.approx(expected @ values, rel=2e-3)
    assert variance[0] == pytest.approx(expected @ values**2 - (expected @ values) ** 2, rel=2e-2)

    data = srn.Snapshots([0.5, 1.5], {"M": [9, 20]}, noise={"M": lambda n: pm.Normal.dist(n, 4)})
    likelihood, table = build(network, data, rates, **solver)
    gradient = likelihood.evaluate(table, cotangent=np.ones(1)).rates_bar
    direction = np.array([0.3, 1.0])
    expected_slope = slope(lambda h: likelihood.evaluate(table + h * direction).loglik[0])
    assert gradient[0, 0] @ direction == pytest.approx(expected_slope, rel=1e-4, abs=1e-6)


def test_a_simulated_burst_is_one_jump():
    path = srn.simulate(srn.Network("-> geometric(4) M @ 1"), 3000, rng=1)
    sizes = np.diff(path.counts["M"])[:-1]
    assert sizes.min() == 1
    assert len(sizes) == pytest.approx(3000 * 0.8, rel=0.08)
    assert_same_pmf(np.bincount(sizes)[1:] / len(sizes), 0.2 * 0.8 ** np.arange(60), 0.025)


def test_what_cannot_follow_a_burst_says_so():
    rates = {"frequency": 1, "size": 2}
    with pytest.raises(srn.InputError, match="is a burst, so it cannot change a count that is wat"):
        srn.loglik(GENE, srn.Trajectory([0, 1], counts={"M": [0, 3]}), rates)
    with pytest.raises(srn.InputError, match="project cannot follow transfers or bursts"):
        srn.project(GENE, keep="M", t_end=1, rates=rates)
    ramp = srn.Schedule([0, 1], [1, 2], interpolation="linear")
    with pytest.raises(srn.InputError, match="cannot follow the linear Schedule of 'size'"):
        srn.simulate_counts(GENE, [1], rates=rates | {"size": ramp})


def test_each_gene_gets_its_own_bursts():
    rng = np.random.default_rng(1)
    counts = {"few": rng.negative_binomial(2, 0.4, 60), "many": rng.negative_binomial(2, 0.05, 60)}
    genes = {name: srn.Population(0, {"M": own}) for name, own in counts.items()}
    network = srn.Network("-> geometric(size) M @ 2 \n M -> @ 1", stationary=True)
    with pm.Model(coords={"gene": list(genes)}):
        size = pm.LogNormal("size", 1, 2, dims="gene")
        srn.ReactionProcess("y", network, rates={"size": size}, observed=genes, dims="gene")
        modes = srn.find_modes(by="gene", rng=1, progressbar=False)
    # The likelihood of a negative binomial law is highest where it has the sample's mean.
    expected = [own.mean() / 2 for own in counts.values()]
    assert modes["size"].values.ravel() == pytest.approx(expected, rel=0.01)
