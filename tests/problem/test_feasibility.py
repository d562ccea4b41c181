"""Only data that the network cannot make are called impossible."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.problem.requests import Outcome
from tests.support import noises
from tests.support.engine import build
from tests.support.precise import Precise


def epidemic(size):
    return srn.Network(
        f"S + I -> 2 I @ 0.6 / {size}\nI -> R @ 0.25", initial={"S": size - 5, "I": 5}
    )


@pytest.mark.parametrize("size", [130, 200, pytest.param(410, marks=pytest.mark.slow)])
def test_exact_weekly_totals_of_an_epidemic_have_their_likelihood(size):
    net, weeks = epidemic(size), [5.0, 10.0, 15.0]
    totals = srn.simulate_counts(net, weeks, rng=size)["R"].values[0]
    record = srn.Snapshots(weeks, counts={"R": totals})
    expected = Precise(net, dict.fromkeys("SIR", size), [("SIR", size)]).loglik(record, {})
    plan = srn.plan(net, record)
    assert srn.loglik(net, record, rng=1) == pytest.approx(expected, abs=4 * (plan.noise or 1e-7))


@pytest.mark.parametrize("method", ["auto", "pf"])
@pytest.mark.parametrize(
    ("net", "counts", "noise"),
    [
        (epidemic(5000), {"R": [0, 1, 0]}, None),
        (epidemic(5000), {"R": [0, 1, 5001]}, None),
        (epidemic(5000), {"R": [0, 1, 5001]}, {"R": noises.binomial(0.5)}),
        (srn.Network("A -> 2 A @ 1\nA -> @ 9", initial={"A": 1}), {"A": [0, 0, 1]}, None),
        (srn.Network("-> 2 A @ 1\n2 A -> @ 1"), {"A": [0, 2, 3]}, None),
        (srn.Network("-> A @ 1\nA -> @ 1"), {"A": [0, 1, -1]}, {"A": noises.poisson(1)}),
    ],
)
def test_what_no_count_of_reactions_allows_is_impossible_in_any_box(net, counts, noise, method):
    record = srn.Snapshots([0.1, 0.2, 0.3], counts=counts, noise=noise)
    with pytest.warns(RuntimeWarning, match=r"impossible.*time 0\.3"):
        assert srn.loglik(net, record, method=method, rng=1) == -np.inf


def test_a_count_that_a_law_never_lets_be_reached_is_impossible():
    net = srn.Network("-> A ; max(5 - A, 0)\nA -> @ 1")
    with pytest.warns(RuntimeWarning, match="impossible"):
        assert srn.loglik(net, srn.Snapshots([1.0], counts={"A": [6]})) == -np.inf


def test_data_that_a_bound_keeps_out_of_reach_have_no_value():
    net = srn.Network("-> A @ 1\n-> Y ; A >= 20")
    with pytest.warns(srn.AccuracyWarning, match="No state that was tried leads to row 1"):
        found = srn.loglik(net, srn.Trajectory([0, 1], counts={"Y": [0, 1]}), max_counts={"A": 10})
    assert np.isnan(found)


@pytest.mark.parametrize("loss", ["A -> Y @ 1e-6", "A -> A + Y @ 1e-6\nA -> @ 1e-9"])
def test_a_burst_of_a_million_molecules_can_cause_a_jump(loss):
    path = srn.Trajectory([0, 1], counts={"Y": [0, 1]})
    found = srn.loglik(srn.Network(f"-> 1000000 A @ 1\n{loss}"), path, rng=1)
    # Each burst starts a stream of rate 1, and all must be silent until one makes the jump.
    assert found == pytest.approx(np.log(1 - np.exp(-1)) - np.exp(-1), abs=0.3)


def test_a_block_may_be_stiff_beyond_the_bits_of_a_word():
    net = srn.Network("-> A @ a\nA -> B @ 1e13", rates={"a": 1e-3})
    path = srn.Trajectory.from_events([300, 1100, 2500, 2900], "B", t_end=5000)
    likelihood, rates = build(net, path)
    found = likelihood.evaluate(rates, cotangent=np.ones(1))
    assert found.loglik == pytest.approx(4 * np.log(1e-3) - 5, abs=1e-6)
    assert found.rates_bar * rates == pytest.approx(4 - 5, abs=1e-5)


def test_particles_that_all_die_give_way_to_an_exact_solution():
    net, record = epidemic(300), srn.Snapshots([3.0], counts={"R": [120]})
    likelihood, rates = build(net, record, method="pf", particles=1000)
    assert likelihood.evaluate(rates).outcome == Outcome.PARTICLES_DIED
    expected = Precise(net, dict.fromkeys("SIR", 300), [("SIR", 300)]).loglik(record, {})
    assert srn.loglik(net, record) == pytest.approx(expected, abs=1e-6)


def test_reported_cases_are_within_reach_of_a_model():
    text = "S + I -> 2 I @ beta / 150\nI -> R + C @ 0.125\nI -> R @ 0.125"
    weeks = srn.Snapshots([7, 14, 21], counts={"C": [15, 52, 60]})
    with pm.Model() as model:
        net, beta = srn.Network(text, initial={"S": 147, "I": 3}), pm.Flat("beta", initval=0.6)
        srn.ReactionProcess("y", net, rates={"beta": beta}, observed=weeks)
    logp = model.compile_logp()
    values = [logp({"beta": 0.6 + 1e-9 * step}) for step in range(20)]
    # From SciPy's expm_multiply on all the states of S, I and C.
    assert np.logaddexp.reduce(values) - np.log(20) == pytest.approx(-10.530264, abs=0.5)


def test_a_reading_in_the_far_tail_of_a_random_start_is_possible():
    net = srn.Network("A -> @ 1", initial={"A": stats.poisson(2)})
    found = srn.loglik(net, srn.Snapshots([0.5], counts={"A": [400]}))
    assert found == pytest.approx(stats.poisson.logpmf(400, 2 * np.exp(-0.5)), abs=1e-6)


def test_a_negative_report_is_named_by_loglik_and_by_sample():
    net, noise = srn.Network("-> A @ k", rates={"k": 1.0}), {"A": noises.poisson(1)}
    record = srn.Snapshots([1, 2], {"A": [2, -99]}, noise=noise)
    message = "time 2.*cannot give A = -99, whatever the rates. If a negative"
    with pytest.warns(RuntimeWarning, match=message):
        assert srn.loglik(net, record) == -np.inf
    with pm.Model(), pytest.warns(RuntimeWarning), pytest.raises(srn.InputError, match=message):
        srn.ReactionProcess("y", net, rates={"k": pm.LogNormal("k")}, observed=record)
        srn.sample(quiet=True)
