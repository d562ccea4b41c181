import numpy as np
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.simulation.stationary import draw_stationary, stationary_law
from tests.filtering.dense import Dense
from tests.filtering.engine import assert_same_pmf, differentiate, slope
from tests.reference import case

QUIET = srn.Trajectory([0], counts={"Y": [0]}, t_end=1)


@pytest.mark.parametrize("mean", [0.01, 6.0, 900.0])
def test_birth_and_death_settle_to_a_poisson_law(mean):
    net = srn.Network("-> M @ b\nM -> @ 1", stationary=True)
    law = stationary_law(net, np.array([mean]), [{}], 1e-10)
    assert_same_pmf(law.pmf, stats.poisson.pmf(range(2000), mean), 1e-9)


@pytest.mark.parametrize("reading", [0, 5, 70])
def test_a_reading_of_a_stationary_network_has_its_law_at_any_time(reading):
    net = srn.Network("-> M @ b\nM -> @ d", rates={"b": 6.0, "d": 1.0}, stationary=True)
    for time in (0.0, 0.01, 3.0):
        found = differentiate(net, srn.Snapshots([time], counts={"M": [reading]}))
        assert found.loglik == pytest.approx(stats.poisson.logpmf(reading, 6), abs=1e-6)
        assert found.by_log_rate == pytest.approx({"b": reading - 6, "d": 6 - reading}, abs=1e-4)


def test_cells_are_conditioned_on_their_own_first_counts():
    net = srn.Network(
        "A <-> B @ u, 1\nB <-> Open @ v, 2",
        initial={"A": 2},
        rates={"u": 0.5, "v": 3.0},
        stationary=True,
    )
    cells = [
        srn.Trajectory([0, 0.4], counts={"Open": counts}, t_end=1)
        for counts in ([0, 1], [2, 1], [1, 0])
    ]

    def expected(u):
        total = 0.0
        for cell in cells:
            dense, shut = Dense(net, cell, {"A": 2, "B": 2}), 2 - cell.counts["Open"][0]
            start = stats.binom.pmf(dense.counts["B"], shut, u / (1 + u))
            total += dense.solve({"u": u}, start=start * (dense.states.sum(axis=1) == shut)).loglik
        return total

    found = differentiate(net, cells)
    assert found.loglik == pytest.approx(expected(0.5), abs=1e-8)
    assert found.by_log_rate["u"] == pytest.approx(
        slope(lambda h: expected(0.5 * np.exp(h))), abs=1e-6
    )


def test_a_counter_needs_no_stationary_law():
    net = srn.Network("-> M @ 6\nM -> @ 1\nM -> M + Y @ 0.5", stationary=True)
    poisson = net.replace(initial={"M": stats.poisson(6)}, stationary=False)
    path = srn.simulate(poisson, 5.0, observe="Y", rng=1)
    assert srn.loglik(net, path) == pytest.approx(srn.loglik(poisson, path), abs=1e-7)


def test_a_schedule_starts_from_the_law_of_its_first_rates():
    net = srn.Network("-> M @ b\nM -> @ 1", stationary=True)
    rates = {"b": srn.Schedule([0, 1], [6.0, 2.0])}
    cells = [srn.Snapshots([3.0], counts={"M": [4]}, t_start=start) for start in (0, 2, 0.5)]
    means = [2 + 4 * np.exp(-2), 2, 2 + 4 * np.exp(-2)]
    assert srn.loglik(net, cells, rates) == pytest.approx(stats.poisson.logpmf(4, means), abs=1e-7)


def test_a_rate_of_zero_moves_the_law_to_an_absorbing_state():
    net = srn.Network("A <-> B @ 1, v\nB -> B + Y @ 2", initial={"A": 1}, stationary=True)
    assert srn.loglik(net, QUIET, {"v": 0.0}) == pytest.approx(-2)


def test_draws_follow_the_law_given_the_observed_count():
    net, rng = case("stationary").net, np.random.default_rng(1)
    rates = np.array([net.rates[name] for name in net.parameters])
    drawn = dict(zip(net.species, draw_stationary(net, rates, {"M": 2}, 4000, rng).T, strict=True))
    # The mRNA is Poisson with a mean of 12 x, and the gene is on with probability x ~ Beta(0.5, 1).
    on, either = (
        stats.beta(0.5, 1).expect(lambda x, power=power: x**power * stats.poisson.pmf(2, 12 * x))
        for power in (1, 0)
    )
    assert (drawn["M"] == 2).all()
    assert (drawn["On"] + drawn["Off"] == 1).all()
    assert drawn["On"].mean() == pytest.approx(on / either, abs=0.025)


@pytest.mark.parametrize(
    ("text", "initial", "message"),
    [
        ("-> A @ 1\nA -> A + Y @ 1", {}, "grow without bound"),
        ("A -> B @ 1\nA -> C @ 1\n-> Y ; 1 + B + 2 * C", {"A": 1}, "no single stationary law"),
        ("A <-> B @ 1, 1\nB -> B + Y @ 1", {"A": stats.poisson(2)}, "whole numbers"),
    ],
)
def test_a_network_without_one_stationary_law_is_refused(text, initial, message):
    with pytest.raises(srn.InputError, match=message):
        srn.loglik(srn.Network(text, initial=initial, stationary=True), QUIET)


def test_a_first_count_that_the_law_rules_out_is_impossible():
    net = srn.Network("A <-> B @ 1, 1\nB <-> C @ 1, 1", initial={"A": 1}, stationary=True)
    with pytest.raises(srn.InputError, match="no probability to C = 2"):
        srn.loglik(net, srn.Trajectory([0], counts={"C": [2]}, t_end=1))


@pytest.mark.parametrize("opened", [0, 30, 58])
def test_a_record_may_start_far_from_the_declared_state(opened):
    net = srn.Network("A <-> B @ 2, 1\nB <-> Open @ 1, 1", initial={"A": 60}, stationary=True)
    found = srn.filter(net, srn.Trajectory([0], counts={"Open": [opened]}, t_end=0.1), times=[0])
    assert_same_pmf(found["B_pmf"][0], stats.binom.pmf(range(61), 60 - opened, 2 / 3))
