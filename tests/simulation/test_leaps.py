"""Leaps against closed forms, exact simulation and the exact likelihood."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_srn as srn
from tests.support import noises
from tests.support.posed import Posed, is_unbiased


def z_scores(one, other):
    """Compare the means and the variances of two samples (draw, ...)."""
    pairs = [(one, other), [(x - x.mean(axis=0)) ** 2 for x in (one, other)]]
    return np.array(
        [(a.mean(0) - b.mean(0)) / np.sqrt((a.var(0) + b.var(0) + 1e-9) / len(a)) for a, b in pairs]
    )


def abundant_network(seed):
    """Return a gene that feeds three abundant species, which react at random."""
    rng = np.random.default_rng(seed)
    lines = ["Off <-> On @ 1, 2", f"On -> On + A @ {rng.uniform(50, 400)}"]
    lines += [f"-> {n} @ {rng.uniform(20, 100)}\n{n} -> @ {rng.uniform(0.3, 1.5)}" for n in "ABC"]
    forms = "{0} -> {1} @ 1", "{0} + {1} -> {2} @ 0.01", "2 {0} -> {1} @ 0.005"
    forms += "{0} + On -> {0} + Off @ 0.02", "-> 3 {0} ; 60 / (1 + ({1} / 80)^2)"
    lines += [form.format(*rng.permutation(list("ABC"))) for form in rng.choice(forms, 3)]
    start = {"Off": 1} | dict(zip("ABC", rng.choice([0, 60, 400], 3).tolist(), strict=True))
    return srn.Network("\n".join([*lines, "at 1: B += 50"]), initial=start)


@pytest.mark.parametrize(
    "seed", [*range(5), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(5, 40))]
)
def test_leaps_match_exact_simulation_on_random_networks(seed):
    net, given = abundant_network(seed), {"times": [0.5, 1.5, 3], "draws": 3000}
    exact, found = (srn.simulate_counts(net, leap=x, rng=int(x), **given) for x in (False, True))
    assert all(np.abs(z_scores(exact[n].values, found[n].values)).max() < 4.5 for n in net.species)
    assert found.to_dataarray().min() >= 0
    assert (found["On"] + found["Off"] == 1).all()
    assert found.attrs["leap"] > 0.015


def test_a_trillion_molecules_decay_by_the_binomial_law_and_end_at_0():
    net = srn.Network("A -> B @ 1", initial={"A": 10**12})
    found = srn.simulate_counts(net, [2, 60], draws=1000, leap=True, rng=1)
    law = stats.binom(10**12, np.exp(-2))
    assert stats.kstest(found["A"][:, 0], stats.norm(law.mean(), law.std()).cdf).pvalue > 1e-3
    assert (found["A"][:, 1] == 0).all()
    assert (found["B"][:, 1] == 10**12).all()
    with pytest.warns(srn.AccuracyWarning, match="Leaps of 1 are too long.* Give leap=0.25"):
        srn.simulate_counts(net, [2], leap=1.0)
    with pytest.raises(srn.InputError, match="leap must be True, False, or the share"):
        srn.simulate_counts(net, [2], leap=3)


def test_observed_reactions_fire_singly_beside_leaps_and_draws_leap_on_request():
    net = srn.Network("A -> @ 1\nA -> A + P @ 1e-9", initial={"A": 10**10})
    paths = srn.simulate(net, 30, observe="P", cells=300, leap=True, rng=1)
    times = np.concatenate([path.times[1:-1] for path in paths])
    assert stats.kstest(times, "expon").pvalue > 1e-3
    assert len(times) == pytest.approx(3000, abs=220)
    data = srn.Snapshots([1.0], {"A": [3.7e9]}, noise={"A": lambda n: pm.Normal.dist(n, 10)})
    with pm.Model():
        y = srn.ReactionProcess("y", net, rates={}, observed=data, leap=True, method="moments")
    assert pm.draw(y, random_seed=1)[0, -1, 1] == pytest.approx(1e10 / np.e, rel=1e-4)


@pytest.mark.parametrize("guided", [False, True])
def test_a_leaping_filter_matches_the_exact_likelihood(guided):
    net = srn.Network("-> A @ 300\n2 A -> @ 0.002\nA -> A + P @ 0.01", initial={"A": 100})
    path = srn.simulate(net, 4, observe="P", rng=1)
    readings = {"A": [220, 270, 255]}
    data = srn.Snapshots([1, 2, 3], readings, noise={"A": noises.normal(8)}, watched=path)
    posed = Posed(net, data)
    solvers = posed.particles(guided=guided, leap=0.3)
    assert is_unbiased(posed.errors(solvers, posed.loglik(posed.exact()), 60, 100))
    assert solvers[0].reactions < posed.particles(guided=guided)[0].reactions / 1.3


def test_the_plan_leaps_at_large_counts_and_measures_the_error():
    size = 10**7
    net = srn.Network("A -> @ 1", initial={"A": size})
    data = srn.Snapshots([15.0], {"A": [4]}, noise={"A": noises.normal(1)})
    counts = np.arange(40)
    truth = np.log(stats.binom.pmf(counts, size, np.exp(-15)) @ stats.norm.pdf(4, counts, 1))
    plan = srn.plan(net, data, method="pf")
    assert "leaps of 0.3" in str(plan)
    assert plan.bias < 0.3
    assert srn.loglik(net, data, method="pf", rng=1) == pytest.approx(truth, abs=0.2)


def test_a_leap_that_biases_the_likelihood_warns_or_is_shortened():
    size = 10**10
    net, mean = srn.Network("A -> @ 1", initial={"A": size}), size * np.exp(-8)
    data = srn.Snapshots([8.0], {"A": [mean]}, noise={"A": noises.normal(3e4)})
    solver = {"method": "pf", "guide": False, "rng": 1}
    with pytest.warns(srn.AccuracyWarning, match="leaping filter is biased.* Give leap=0.5,"):
        srn.loglik(net, data, leap=1.0, **solver)
    truth = stats.norm.logpdf(0, 0, np.sqrt(mean + 3e4**2))
    assert srn.loglik(net, data, **solver) == pytest.approx(truth, abs=0.3)
