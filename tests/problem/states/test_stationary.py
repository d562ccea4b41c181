import numpy as np
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.problem.states.stationary import draw_stationary, stationary_distribution
from tests.support.dense import Dense
from tests.support.engine import assert_same_pmf, differentiate, slope
from tests.support.reference import case

QUIET = srn.Trajectory([0], counts={"Y": [0]}, t_end=1)


@pytest.mark.parametrize("mean", [0.01, 6.0, 900.0])
def test_birth_and_death_settle_to_a_poisson_law(mean):
    net = srn.Network("-> M @ b\nM -> @ 1", stationary=True)
    law = stationary_distribution(net, np.array([mean]), [{}], 1e-10)
    assert_same_pmf(np.exp(law.log_pmf), stats.poisson.pmf(range(2000), mean), 1e-9)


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
    with pytest.warns(UserWarning, match="Schedule changes at time 1, before .* cell 1"):
        found = srn.loglik(net, cells, rates)
    assert found == pytest.approx(stats.poisson.logpmf(4, means), abs=1e-7)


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


def balanced(births, deaths):
    """The log law of a chain of births and deaths, by detailed balance."""
    log_pmf = np.append(0, np.cumsum(np.log(births[:-1] / deaths[1:])))
    return log_pmf - np.logaddexp.reduce(log_pmf)


@pytest.mark.parametrize("seed", range(10))
def test_both_modes_of_a_bistable_gene_have_their_weight(seed):
    rng, counts = np.random.default_rng(seed), np.arange(4000.0)
    high, power = 10 ** rng.uniform(1.7, 3.3), rng.integers(3, 8)
    low, half = high * rng.uniform(0.002, 0.05), high * rng.uniform(0.2, 0.55)
    text = f"-> X ; {low} + {high} * X^{power} / (K^{power} + X^{power})\nX -> @ 1"
    net = srn.Network(text, rates={"K": half}, stationary=True)

    def expected(half):
        return balanced(low + high * counts**power / (half**power + counts**power), counts)

    assert_same_pmf(srn.solve_cme(net, [0])["X_pmf"][0], np.exp(expected(half)))
    readings = [int(low), int(high)]
    found = differentiate(net, srn.Snapshots.population(0.1, counts={"X": readings}))
    assert found.loglik == pytest.approx(expected(half)[readings].sum(), abs=1e-6)
    by_half = slope(lambda h: expected(half * np.exp(h))[readings].sum(), 1e-6)
    assert found.by_log_rate["K"] == pytest.approx(by_half, rel=1e-5, abs=1e-4)


def test_a_hidden_second_mode_is_found_from_the_jumps_that_it_drives():
    text = "-> X ; 1 + 200 * X^4 / (50^4 + X^4)\nX -> @ 1\n-> Y ; 1 + 2 * (X > 100)"
    net = srn.Network(text, stationary=True)
    assert srn.loglik(net, QUIET) == pytest.approx(-3, abs=1e-3)
    assert srn.simulate_counts(net, [0], draws=200, rng=1)["X"].mean() == pytest.approx(200, abs=4)


@pytest.mark.filterwarnings("ignore:The count of .A. in initial")  # it starts in one mode
def test_a_toggle_switch_has_two_equal_modes():
    text = "-> A ; 60 / (1 + (B / 8)^4)\n-> B ; 60 / (1 + (A / 8)^4)\nA -> @ 1\nB -> @ 1"
    net = srn.Network(text, initial={"A": 60}, stationary=True)
    law = stationary_distribution(net, np.zeros(0), [{}], 1e-8)
    assert np.exp(law.log_pmf) @ np.diff(law.space.counts) == pytest.approx(0, abs=1e-4)


def test_a_network_that_explodes_past_a_threshold_has_no_stationary_law():
    net = srn.Network("-> A @ 1\nA -> @ 1\n2 A -> 3 A @ 0.002", stationary=True)
    with pytest.raises(srn.InputError, match="grow without bound"):
        srn.solve_cme(net, [0])


@pytest.mark.slow
def test_three_species_settle_to_independent_poisson_laws():
    net = srn.Network("-> A @ 2\nA -> C @ 1\nC -> B @ 2\nB -> @ 0.1")
    path = srn.Trajectory([0], counts={"B": [0]}, t_end=0.5)
    expected = srn.loglik(net.replace(initial={"A": stats.poisson(2), "C": stats.poisson(1)}), path)
    assert srn.loglik(net.replace(stationary=True), path) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("method", ["ffsp", "pf"])
@pytest.mark.parametrize("loss", [1.0, srn.Schedule([0, 5], [1.0, 2.0])])
def test_a_network_settles_at_the_rates_before_a_change_at_its_start(method, loss):
    net = srn.Network("-> M @ b\nM -> @ d", stationary=True)
    rates = {"b": srn.Schedule([-np.inf, 0], [2.0, 10.0]), "d": loss}
    means, counts = np.array([2, 10 - 8 * np.exp(-1)]), [3, 9]
    cells = srn.Snapshots.population([0.0, 1.0], counts={"M": counts})
    found = srn.loglik(net, cells, rates, method=method, particles=20_000, rng=1)
    assert found == pytest.approx(
        stats.poisson.logpmf(counts, means), abs=0.08 if method == "pf" else 1e-7
    )
    drawn = srn.simulate_counts(net, [0, 1], rates=rates, draws=2000, rng=1)["M"].mean("draw")
    assert drawn.values == pytest.approx(means, abs=0.25)
