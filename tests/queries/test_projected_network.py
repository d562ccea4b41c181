import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.special import logsumexp

import pymc_srn as srn

GENE = srn.models.telegraph()


@pytest.fixture(scope="module")
def small():
    return srn.project(GENE, keep="M", t_end=3, particles=10_000, rng=1)


def test_only_reactions_that_change_a_kept_species_are_left(small):
    assert small.species == ("M",)
    assert repr(small).splitlines() == [
        "Projection on M, from time 0 to 3",
        "  reaction             projected  propensity",
        "  On -> On + M @ k_tx  -> M       estimated",
        "  M -> @ k_deg         M ->       exact",
    ]


def test_the_steps_cover_the_time_and_known_propensities_are_exact(small):
    table = small.propensities
    assert (table["time"][0], table["until"][-1]) == (0, 3)
    np.testing.assert_array_equal(table["time"][1:], table["until"][:-1])
    assert (table.sel(reaction="M -> @ k_deg") == table["M_count"]).all()


def test_an_estimated_propensity_is_the_conditional_mean():
    # Each molecule is in A, in B or gone, so A is binomial among those that are not in B.
    net = srn.Network("A -> B @ 1\nB -> @ 1", initial={"A": 6})
    table = srn.project(net, "B", t_end=2, particles=20_000, rng=1).propensities
    found = table.sel(reaction="A -> B @ 1", B_count=[1, 2]).sel(time=slice(0.2, None))
    time = (found["time"] + found["until"]) / 2
    truth = (6 - found["B_count"]) * np.exp(-time) / (1 - time * np.exp(-time))
    assert np.abs(found / truth - 1).max() < 0.05


def test_simulations_follow_the_master_equation_of_the_tables(small):
    births, deaths = small.propensities.values
    steps = small.propensities["time"].values, small.propensities["until"].values
    times, draws = [0.37, 3.0], 40_000
    counts = small.simulate(times, draws=draws, rng=2)["M"].values
    for time, drawn in zip(times, counts.T, strict=True):
        pmf = np.eye(births.shape[1])[0]
        for up, down, start, end in zip(births, deaths, *steps, strict=True):
            flow = np.diag(up[:-1], -1) + np.diag(down[1:], 1)
            pmf = expm((flow - np.diag(flow.sum(0))) * np.clip(time - start, 0, end - start)) @ pmf
        top = np.flatnonzero(pmf * draws > 10)[-1]
        expected = draws * np.append(pmf[:top], pmf[top:].sum())
        assert stats.chisquare(np.bincount(np.minimum(drawn, top)), expected).pvalue > 1e-3


def test_simulations_have_the_marginal_of_the_whole_network(small):
    exact = srn.solve_cme(GENE, [3.0], species="M")["M_pmf"].values[0]
    drawn = small.simulate([3.0], draws=40_000, rng=3)["M"].values[:, 0]
    assert np.abs(np.bincount(drawn, minlength=len(exact)) / 40_000 - exact).sum() / 2 < 0.025


def test_schedules_and_stationary_starts_reach_the_simulation():
    net = srn.Network("-> A @ k\nA -> B @ 2\nB -> @ 1", stationary=True)
    rates = {"k": srn.Schedule([0, 1], [3.0, 0.0])}
    projected = srn.project(net, "B", t_end=2, rates=rates, particles=4000, rng=1)
    means = projected.simulate([0, 1, 2], draws=20_000, rng=2)["B"].mean("draw")
    np.testing.assert_allclose(means, [3, 3, 6 / np.e - 3 / np.e**2], rtol=0.03)


def test_independent_species_are_projected_together_and_equal_lines_are_told_apart():
    net = srn.Network("A -> @ 1\nA -> @ 1\nB -> @ 3", initial={"A": 1, "B": 2})
    projected = srn.project(net, ["B", "A"], t_end=1)
    table = projected.propensities.isel(time=0)
    assert table.dims == ("reaction", "B_count", "A_count")
    assert table.sel(A_count=1, B_count=2).values.tolist() == [1, 1, 6]
    means = projected.simulate([0.5], draws=20_000, rng=1).mean()
    np.testing.assert_allclose([means["A"], means["B"]], [np.exp(-1), 2 * np.exp(-1.5)], rtol=0.04)


@pytest.mark.parametrize(
    ("text", "initial"),
    [
        ("-> A @ 3\nA -> B @ 2\nB -> Y @ 1\nA -> Y @ 0.5\nY -> ; 0.5", {"A": 2}),
        ("A <-> C @ 1, 1\nA -> B @ 2\nB -> Y @ 1", {"A": 6}),
        ("A -> B @ 2\nB -> Y @ 1", {"A": 6}),
    ],
)
def test_weighted_simulations_give_the_filter_and_the_likelihood(text, initial):
    net = srn.Network(text, initial=initial)
    path = srn.Trajectory([0, 0.6, 0.9, 0.9], counts={"Y": [0, 1, 2, 3]}, t_end=1.5)
    exact = srn.filter(net, path, times=[0.9, 1.5], species="B")
    projected = srn.project(net, "B", observed=path, particles=10_000, rng=1)
    drawn = projected.simulate([0.9, 1.5], draws=50_000, rng=2)
    logs = drawn["log_weight"].values
    assert logsumexp(logs[:, 1]) - np.log(50_000) == pytest.approx(exact["loglik"].item(), abs=0.06)
    for counts, weights, pmf in zip(
        drawn["B"].values.T, np.exp(logs.T), exact["B_pmf"].values, strict=True
    ):
        found = np.bincount(counts, weights / weights.sum(), len(pmf))[: len(pmf)]
        assert np.abs(found - pmf).max() < 0.02


def test_equal_seeds_give_equal_draws(small):
    first, again, other = (small.simulate([1, 2], draws=50, rng=seed) for seed in (1, 1, 2))
    assert first.identical(again)
    assert not first.identical(other)


def test_draws_that_meet_the_edge_warn():
    projected = srn.project(srn.Network("-> M @ 3"), "M", t_end=3, max_counts={"M": 4})
    with pytest.warns(srn.AccuracyWarning, match="held back"):
        assert projected.simulate([3], draws=200, rng=1)["M"].max() == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "M"}, "either t_end"),
        ({"keep": "M", "t_end": 0}, "positive"),
        ({"keep": [], "t_end": 1}, "needs keep"),
        ({"keep": "m", "t_end": 1}, "Did you mean 'M'"),
        ({"keep": "On", "observed": srn.Snapshots([1], counts={"M": [2]})}, "one Trajectory"),
        ({"keep": "M", "observed": srn.Trajectory([0, 1], counts={"M": [0, 1]})}, "is observed"),
    ],
)
def test_bad_input_is_refused_with_the_fix(options, message):
    with pytest.raises(srn.InputError, match=message):
        srn.project(GENE, **options)


@pytest.mark.parametrize("times", [[4], [-1], [2, 1], [np.nan]])
def test_times_must_increase_within_the_projection(small, times):
    with pytest.raises(srn.InputError, match=r"from 0 to 3|times\[\d\]"):
        small.simulate(times)
