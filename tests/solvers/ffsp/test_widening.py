"""The choice of box, and what is said when no box will do."""

import numpy as np
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.problem.requests import Outcome
from tests.support.dense import Dense
from tests.support.engine import assert_same_pmf, build, differentiate
from tests.support.reference import case

ONE_EVENT = srn.Trajectory([0, 1], counts={"Y": [0, 1]}, t_end=5)


@pytest.mark.parametrize("name", ["hill", "dimer", "surprise", "smallpox_sir", "stationary"])
def test_a_value_depends_on_neither_earlier_evaluations_nor_the_planning_rates(name):
    c, rng = case(name), np.random.default_rng(1)
    used, rates = build(c.net, c.path)
    points = rates * np.exp(rng.normal(size=(5, *rates.shape)))
    values = [used.evaluate(point).loglik[0] for point in points]
    fresh, _ = build(c.net, c.path)
    assert [fresh.evaluate(point).loglik[0] for point in points[::-1]] == values[::-1]
    for point, value in zip(points, values, strict=True):
        given = dict(zip(c.net.parameters, point.ravel(), strict=True))
        assert value == pytest.approx(srn.loglik(c.net, c.path, given), abs=1e-7)


@pytest.mark.parametrize("name", ["hill", "telegraph", "smallpox_sir", "stationary"])
def test_absurd_rates_give_a_number_or_minus_infinity(name):
    c = case(name)
    likelihood, rates = build(c.net, c.path, max_states=1000)
    for index in range(rates.size):
        for factor in (0.0, 1e-300, 1e-12, 1e12, 1e300):
            point = rates.copy()
            point[..., index] *= factor
            found = likelihood.evaluate(point, cotangent=np.ones(1))
            assert np.isfinite(found.loglik) == (found.outcome == Outcome.FINE)
            assert found.loglik < np.inf
    assert likelihood.evaluate(rates).loglik == pytest.approx(c.loglik, abs=1e-6)


def test_a_bound_that_is_too_low_gives_a_lower_value_and_a_warning():
    c = case("surprise")
    with pytest.warns(srn.AccuracyWarning, match="too low.*max_counts"):
        assert srn.loglik(c.net, c.path, max_counts={"M": 10}) < c.loglik - 0.01


def test_a_loose_tolerance_bounds_the_error_with_fewer_states():
    c = case("surprise")
    assert c.loglik - 1e-2 < srn.loglik(c.net, c.path, tol=1e-2) < c.loglik + 1e-6
    loose, tight = (srn.plan(c.net, c.path, tol=tol).blocks[0].states for tol in (1e-2, 1e-10))
    assert loose < tight


def test_a_state_space_past_max_states_is_refused():
    c = case("cascade4")
    with pytest.raises(srn.InputError, match=r"S1, S2, S3 needs more than max_states = 500"):
        srn.loglik(c.net, c.path, method="ffsp", max_states=500)


@pytest.mark.parametrize("method", ["auto", "ffsp"])
@pytest.mark.parametrize("growth", ["2 A -> 3 A @ 1", "A -> 2 A @ 10"])
def test_an_explosive_network_is_refused(growth, method):
    net = srn.Network(f"{growth}\n-> Y ; A / (1 + A)", initial={"A": 5})
    with pytest.raises(srn.InputError, match="explosive"):
        srn.loglik(net, ONE_EVENT, method=method, max_states=10_000)


def test_a_start_far_from_zero_needs_only_the_states_near_it():
    net = srn.Network("A -> @ 1e-5\nA -> A + Y @ 1e-6", initial={"A": 10**6})
    path = srn.Trajectory([0], counts={"Y": [0]}, t_end=2)
    each = 1 + np.expm1(-2 * 1.1e-5) / 11
    assert srn.loglik(net, path) == pytest.approx(1e6 * np.log(each), abs=1e-7)
    assert srn.plan(net, path).blocks[0].states < 200


@pytest.mark.parametrize("law", [stats.poisson(400), stats.geom(0.05), stats.randint(3, 700)])
def test_data_can_favour_the_tail_of_a_random_start(law):
    net = srn.Network("A -> A + Y @ 1", initial={"A": law})
    path = srn.Trajectory(np.linspace(0, 0.5, 101), counts={"Y": np.arange(101)})
    counts = np.arange(1, 2000)
    joint = law.logpmf(counts) + 100 * np.log(counts) - 0.5 * counts
    found = srn.smooth(net, path, times=[0.1])
    assert float(found.loglik) == pytest.approx(np.logaddexp.reduce(joint), abs=1e-6)
    assert_same_pmf(found["A_pmf"][0], [0, *np.exp(joint - float(found.loglik))])


@pytest.mark.parametrize(
    "text",
    [
        "-> A @ 2\nA -> @ 1\n-> Y ; 0.01 + 100 * (A >= 25)",
        "-> 60 A @ 1e-12\nA -> @ 0.1\n-> Y ; 0.01 + A",
    ],
)
def test_data_can_favour_states_that_the_edge_knows_nothing_of(text):
    net = srn.Network(text)
    path = srn.Trajectory([0, *np.linspace(2, 2.2, 20)], counts={"Y": np.arange(21)})
    expected = Dense(net, path, {"A": 130}).solve().loglik
    assert srn.loglik(net, path) == pytest.approx(expected, abs=1e-6)


def test_a_jump_that_needs_a_high_count_is_not_called_impossible():
    net = srn.Network("-> A @ 1500\n-> Y ; A >= 1400")
    path = srn.Trajectory([0, 1], counts={"Y": [0, 1]})
    # Given that the 1400th arrival came at a time s, the jump has the density exp(s - 1).
    expected = stats.gamma(1400, scale=1 / 1500).expect(lambda s: np.exp(s - 1), lb=0.7, ub=1)
    assert srn.loglik(net, path) == pytest.approx(np.log(expected), abs=1e-6)


@pytest.mark.parametrize(
    ("text", "initial", "rates", "time"),
    [
        ("A -> Y @ k", {"A": 2}, {"k": 1.0}, 3),
        ("-> A @ k\nA -> A + Y @ 1", {}, {"k": 0.0}, 1),
        ("-> Y ; k * Y", {}, {"k": 1.0}, 1),
        ("-> Y @ k", {}, {"k": srn.Schedule([0, 1.5], [1, 0])}, 2),
        ("-> A @ k\nA -> @ 1\nA + B -> Y @ 1", {"B": 1}, {"k": 1.0}, 2),
        ("-> A @ k\nA -> C @ 1\nC -> D @ 1\nD + B -> Y @ 1", {"B": 1}, {"k": 1.0}, 2),
    ],
)
def test_impossible_data_give_minus_infinity_and_the_row(text, initial, rates, time):
    net = srn.Network(text, initial=initial, rates=rates)
    path = srn.Trajectory([0, 1, 2, 3], counts={"Y": [0, 1, 2, 3]}, t_end=4)
    with pytest.warns(RuntimeWarning, match=rf"impossible.*time {time}\b"):
        assert srn.loglik(net, path) == -np.inf
    with pytest.warns(RuntimeWarning, match="impossible"):
        assert srn.smooth(net, path, draws=1).impossible_at == time


@pytest.mark.parametrize(
    "text",
    [
        "-> A ; 2.5 - A\nA -> A + Y @ 1",
        "-> Y ; 0.5 - Y",
        "-> A @ 1\n-> Y ; 1 / A",
        "-> A @ 1\n-> Y ; sqrt(2 - A - Y)",
    ],
)
def test_a_law_that_turns_negative_or_infinite_is_refused(text):
    with pytest.raises(srn.InputError, match=r"negative or not finite.*max\(0"):
        srn.loglik(srn.Network(text), ONE_EVENT)


def test_a_law_may_be_negative_in_states_that_are_never_reached():
    found, expected = (
        srn.loglik(
            srn.Network(f"-> A ; {law}\nA -> @ 1\nA -> A + Y @ 1", rates={"K": 3}), ONE_EVENT
        )
        for law in ("K - A", "max(K - A, 0)")
    )
    assert found == pytest.approx(expected, abs=1e-9)


def test_a_fixed_start_in_one_cell_is_no_edge_of_the_random_start_in_another():
    initial = [(0.5, {"A": 2, "Y": 1}), (0.5, {"A": stats.poisson(0.7)})]
    net = srn.Network("-> A @ 1\nA -> @ 1\nA -> A + Y @ 1", initial=initial)
    cells = [srn.Trajectory([0, 1], counts={"Y": [y, y + 1]}) for y in (0, 1)]
    expected = [Dense(net, cell, {"A": 25}).solve().loglik for cell in cells]
    assert srn.loglik(net, cells, method="ffsp") == pytest.approx(expected, abs=1e-7)
    assert srn.plan(net, cells).blocks[0].states < 40


def test_a_term_counts_the_states_that_the_next_reading_rules_out():
    watched = srn.Trajectory([0, 1.9], counts={"Y": [0, 1]}, t_end=2)
    net = srn.Network("-> A @ 10\n-> Y ; 1 + 0 * A")
    likelihood, rates = build(net, srn.Snapshots([2], counts={"A": [1]}, watched=watched))
    assert likelihood.evaluate(rates, terms=True).survival[1] == pytest.approx(-1.9, abs=1e-7)


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_the_tolerance_holds_where_paths_rush_through_the_edge(tol):
    # The edge of an absorbing box sees only the few paths that turn back just there.
    net = srn.Network("Off -> On @ 0.05\nOn -> On + M @ 400\nOn -> Done @ 1\nM -> M + Y @ 1e-4")
    net, path = net.replace(initial={"Off": 1}), srn.Trajectory([0], counts={"Y": [0]}, t_end=1)
    expected = srn.loglik(net, path, tol=1e-10)
    assert srn.loglik(net, path, tol=tol) == pytest.approx(expected, abs=tol)
    assert differentiate(net, path, tol=tol).loglik == pytest.approx(expected, abs=tol)


def test_the_error_reported_for_a_bound_counts_the_whole_tail_beyond_it():
    net = srn.Network("A -> A + Y @ 1e-6", initial={"A": stats.geom(0.002)})
    path = srn.Trajectory([0], counts={"Y": [0]}, t_end=1)
    with pytest.warns(srn.AccuracyWarning, match="too low by about 0.5"):
        found = srn.filter(net, path, times=[1], max_counts={"A": 500})
    assert found.truncation_error >= srn.loglik(net, path) - found.loglik - 1e-3


@pytest.mark.slow
def test_data_can_favour_a_far_mode_of_the_drift():
    text = "-> X ; 2 + 4000 * X^8 / (45^8 + X^8)\nX -> @ 1\n-> Y ; 0.01 + 100 * (X > 2500)"
    path = srn.Trajectory([0, *np.linspace(3, 3.2, 20)], counts={"Y": np.arange(21)})
    net = srn.Network(text)
    assert srn.loglik(net, path) > -60  # it is -92 without the other mode
