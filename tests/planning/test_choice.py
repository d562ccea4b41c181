import numpy as np
import pymc as pm
import pytest

import pymc_srn as srn
from pymc_srn.distribution.observed import find_processes
from pymc_srn.planning import trials
from tests.support import noises
from tests.support.engine import build
from tests.support.reference import case


def test_prey_alone_get_the_particle_filter_and_the_plan_says_why_and_at_what_cost():
    c = case("lotka_volterra")
    prey = srn.Snapshots(c.times, {"X": c.counts["X"]}, noise={"X": noises.normal(10.0)})
    plan = build(c.net, prey)[0].plan
    assert plan.method == "pf"
    assert "X, Y: exact would be too slow (over 100 ms)" in str(plan)
    assert 0.02 < plan.seconds < 2 and "one evaluation: " in str(plan)


def test_a_slow_exact_solution_serves_one_call_but_not_a_sampler():
    net = srn.Network("-> A @ 10\nA -> B @ 2\nB -> C @ 2\nC -> D @ 2\nD -> @ 1")
    path = srn.simulate(net, 8, observe="D", rng=1)
    assert not build(net, path)[0].plan.exact
    assert srn.filter(net, path, times=[6]).attrs["plan"].startswith("Exact")


def test_declaring_a_model_runs_no_trial_and_the_first_evaluation_does(monkeypatch):
    tried, trial = [], trials._trial
    monkeypatch.setattr(trials, "_trial", lambda solver: tried.append(solver) or trial(solver))
    c = case("cascade8")
    with pm.Model() as model:
        srn.ReactionProcess("y", c.net, observed=c.path)
    [process] = find_processes(model)
    assert not tried and not process.planned.plan.exact
    process.planned.choose_particles()
    assert tried and process.planned.plan.noise < 1.2


def test_a_hopeless_exact_solution_is_ruled_out_by_its_estimate_and_slow_particles_too():
    text = "-> M @ 0.5 \n M -> @ 0.25 \n M -> M + D @ 80 \n D -> F @ 0.1 \n F -> @ 0.02"
    net, times = srn.Network(text, initial={"M": 2, "D": 1600, "F": 8000}), np.arange(5.0, 301, 5)
    light = srn.simulate_counts(net, times, draws=60, rng=1)["F"].values
    noise = {"F": noises.normal(50.0)}
    plan = build(net, [srn.Snapshots(times, {"F": own}, noise=noise) for own in light])[0].plan
    assert plan.method == "moments"
    assert "particles would be too slow" in str(plan) and "exact would be too slow" in str(plan)


@pytest.mark.slow
def test_the_log_likelihood_of_predators_and_prey_needs_no_settings():
    c = case("lotka_volterra")
    both = srn.Snapshots(c.times, c.counts, noise=dict.fromkeys("XY", noises.normal(10.0)))
    found = srn.loglik(c.net, both, c.loglik_at["rates"], rng=1)
    assert found == pytest.approx(c.loglik_at["loglik"], abs=1)
