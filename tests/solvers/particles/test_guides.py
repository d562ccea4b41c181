"""Guided particles stay unbiased however poor the guide is, and a good one removes noise."""

import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.simulation.tilts import PRECISION, SLOPE
from pymc_srn.solvers.particles.filter import ParticleFilter
from pymc_srn.solvers.particles.guides import Guides
from tests.planning.test_random_networks import random_problem
from tests.solvers.moments.test_propagators import random_linear_study
from tests.support import noises
from tests.support.engine import build
from tests.support.posed import Posed, distance, is_unbiased, rms
from tests.support.reference import case
from tests.support.ways import seeds

SEEDS = [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 60))]
CASCADE = srn.Network("-> A @ 12\nA -> B @ 1\nB -> C @ 1", initial={"A": 10, "B": 10})


def spoil(monkeypatch):
    """Give every guide slopes and tilts that have nothing to do with the data."""

    def poor(self, *arguments, build=Guides._build):
        guide, rng = build(self, *arguments), np.random.default_rng(0)
        if n := guide.species:
            guide.stretches[:, 1 + SLOPE * n :][:, :n] = rng.normal(0, 0.4, n)
            tilts = guide.stretches[:, 1 + (PRECISION + n) * n :]
            tilts[:, : tilts.shape[1] // 3] = rng.lognormal(0, 0.4, tilts.shape[1] // 3)
            guide.start[1 + SLOPE * n :][:n] = rng.normal(0, 0.4, n)
        return guide

    monkeypatch.setattr(Guides, "_build", poor)
    monkeypatch.setattr(ParticleFilter, "_misleads", lambda *_: False)


@pytest.mark.parametrize("is_poor", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_estimate_is_unbiased_on_random_networks(seed, is_poor, monkeypatch):
    p = random_problem(seed)
    if is_poor:
        spoil(monkeypatch)
    posed = Posed(p.net, p.records[0], p.own[0], threads=1)
    truth = p.dense[0].solve(p.own[0]).loglik
    errors = posed.errors(posed.particles(guided=True), truth, 80, 1500)
    assert is_unbiased(errors) or rms(errors) < 1e-9  # where nothing hidden matters


@pytest.mark.parametrize("seed", seeds(2, 6, 60))
def test_particles_in_step_agree_with_those_that_move_singly_on_random_networks(seed):
    net, cells, rates = random_linear_study(2 * seed)
    likelihood, values = build(net, cells[0], rates, method="pf", guide=True, particles=150)
    runner, runs = likelihood.solvers[0].particle_filter, []
    assert runner._moves_in_step
    for in_step in (True, False):
        runner._moves_in_step = in_step
        runs.append([likelihood.evaluate(values, seed=own).loglik[0] for own in range(30)])
    assert runs[0] != runs[1] and np.std(runs[0]) < 2 * np.std(runs[1]) + 0.01
    assert stats.ttest_ind(*runs).pvalue > 1e-4


@pytest.mark.parametrize(("rate", "first", "second"), [(2, 9, 1), (300, 350, 250)])
def test_a_guide_reaches_exact_readings_that_blind_particles_miss(rate, first, second):
    data = srn.Snapshots([1.0, 2.0], {"A": [first, first + second]})
    posed = Posed(srn.Network(f"-> A @ {rate}"), data)
    assert posed.loglik(posed.particles(), particles=500) == -np.inf
    truth = stats.poisson.logpmf([first, second], rate).sum()
    errors = posed.errors(posed.particles(guided=True), truth, 60, 500)
    assert is_unbiased(errors)
    assert rms(errors) < 0.4


def test_a_guide_from_moments_that_are_far_off_is_dropped():
    c = case("school_flu")  # at the medians of its priors, which fit badly
    posed = Posed(c.net, srn.Snapshots(c.times, c.counts, noise={"B": noises.poisson(0.95)}))
    plain, guided = (posed.errors(posed.particles(guided=g), 0, 6, 500) for g in (False, True))
    assert np.median(guided) > np.median(plain) - 5


def test_a_guide_chooses_among_random_starts():
    net = srn.Network("A -> @ 0.01", initial={"A": stats.poisson(400)})
    posed = Posed(net, srn.Snapshots([0.0, 1.0], {"A": [430, 425]}))
    truth = stats.poisson.logpmf(430, 400) + stats.binom.logpmf(425, 430, np.exp(-0.01))
    errors = posed.errors(posed.particles(guided=True), truth, 60, 200)
    assert is_unbiased(errors)
    assert rms(errors) < 0.3


@pytest.mark.slow
def test_a_guide_removes_most_of_the_variance_and_serves_the_tables_too():
    posed = Posed(CASCADE, srn.simulate(CASCADE, 8, rates={}, observe="C", rng=2))
    truth = posed.loglik(posed.exact())
    plain, guided = (posed.errors(posed.particles(guided=g), truth, 80, 100) for g in (False, True))
    assert is_unbiased(guided)
    assert guided.var() < plain.var() / 4
    assert rms(posed.errors(posed.projected("B", guided=True), truth, 4, 30_000)) < 0.3


def sharp_readings(times):
    counts = srn.simulate_counts(CASCADE, times, rng=4)
    noise = dict.fromkeys("AB", noises.normal(0.5))
    return srn.Snapshots(times, {name: counts[name].values[0] for name in "AB"}, noise=noise)


def test_the_plan_guides_only_where_that_pays_and_says_so():
    data = sharp_readings(np.arange(1.0, 81))
    plan = srn.plan(CASCADE, data, method="pf", particles=200)
    assert plan.blocks[0].guided
    assert "particle filter, guided" in str(plan)
    assert not srn.plan(CASCADE, data, method="pf", particles=200, guide=False).blocks[0].guided
    vague = srn.Snapshots([1.0], {"A": [11]}, noise={"A": noises.normal(9)})
    assert not srn.plan(CASCADE, vague, method="pf", particles=200).blocks[0].guided
    likelihood, rates = build(CASCADE, data, method="pf", particles=200)
    copy = pickle.loads(pickle.dumps(likelihood))
    assert copy.evaluate(rates).loglik == likelihood.evaluate(rates).loglik
    with pytest.raises(srn.InputError, match="guide must be True, False or None"):
        srn.plan(CASCADE, data, guide="yes")


@pytest.mark.parametrize("query", [srn.filter, srn.smooth])
def test_guided_laws_match_the_exact_ones(query):
    data, given = sharp_readings([1.0, 2.0, 3.0]), {"times": [0.9, 2.0, 2.5], "species": "A"}
    exact = query(CASCADE, data, **given)["A_pmf"].values
    found = query(CASCADE, data, method="pf", guide=True, particles=100_000, rng=1, **given)
    assert max(map(distance, exact, found["A_pmf"].values)) < 0.04


@pytest.mark.parametrize("guide", [False, True])
def test_one_record_gives_the_same_estimate_on_any_threads(guide):
    path, solver = srn.simulate(CASCADE, 60, observe="C", rng=2), {"method": "pf", "guide": guide}
    found = {
        srn.loglik(CASCADE, path, particles=3000, threads=n, rng=1, **solver) for n in (1, 2, 5)
    }
    assert len(found) == 1


@pytest.mark.filterwarnings("ignore::pymc_srn.errors.AccuracyWarning")  # the moments are rough
def test_a_mean_that_readings_push_below_zero_derails_neither_the_smoother_nor_the_guide():
    c = case("school_flu")
    data = srn.Snapshots(c.times, c.counts, noise={"B": lambda n: pm.Poisson.dist(0.95 * n + 1e-6)})
    given = c.net, data, {"beta": 0.005, "to_bed": 1.63, "recover": 0.39}  # I runs out early
    law = srn.smooth(*given, times=[12.5, 13.5], method="moments")
    assert (law["I_pmf"].dot(law["I_count"]) < 3).all()
    plain = srn.loglik(*given, method="pf", guide=False, particles=5000, rng=1)
    guided = srn.loglik(*given, method="pf", guide=True, particles=2000, rng=1)
    assert guided == pytest.approx(plain, abs=2)
