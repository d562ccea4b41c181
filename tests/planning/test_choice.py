import pytest

import pymc_srn as srn
from tests.support import noises
from tests.support.engine import build
from tests.support.reference import case


def test_prey_alone_get_the_particle_filter_and_the_plan_says_why():
    c = case("lotka_volterra")
    prey = srn.Snapshots(c.times, {"X": c.counts["X"]}, noise={"X": noises.normal(10.0)})
    plan = build(c.net, prey)[0].plan
    assert plan.method == "pf"
    assert "X, Y: exact would be too slow; so would CMP" in str(plan)


def test_a_slow_exact_solution_serves_one_call_but_not_a_sampler():
    net = srn.Network("-> A @ 10\nA -> B @ 2\nB -> C @ 2\nC -> D @ 2\nD -> @ 1")
    path = srn.simulate(net, 8, observe="D", rng=1)
    assert not build(net, path)[0].plan.exact
    assert srn.filter(net, path, times=[6]).attrs["plan"].startswith("Exact")


@pytest.mark.slow
def test_the_log_likelihood_of_predators_and_prey_needs_no_settings():
    c = case("lotka_volterra")
    both = srn.Snapshots(c.times, c.counts, noise=dict.fromkeys("XY", noises.normal(10.0)))
    found = srn.loglik(c.net, both, c.loglik_at["rates"], rng=1)
    assert found == pytest.approx(c.loglik_at["loglik"], abs=1)
