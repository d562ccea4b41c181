"""Exact blocks against closed forms, in ordinary and in extreme conditions."""

import numpy as np
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.network.expression import ARITY, Call
from tests.support.dense import Dense
from tests.support.engine import assert_same_pmf, build, differentiate, slope
from tests.support.reference import case

EMITTER = srn.Network("-> M @ b\nM -> @ d\nM -> M + P @ c", rates={"b": 2.0, "d": 1.0, "c": 0.5})


def events(times, end, name="Y"):
    return srn.Trajectory([0, *times], counts={name: np.arange(len(times) + 1)}, t_end=end)


def silence(time, b, d, c):
    """The log probability that the emitter, started empty, emits nothing."""
    return -b * c / (c + d) * (time + np.expm1(-(c + d) * time) / (c + d))


@pytest.mark.parametrize("time", [0.0, 1e-9, 3.0, 5000.0, 1e7])
def test_a_record_without_events_has_the_probability_of_silence(time):
    found = differentiate(EMITTER, events([], time, "P"))
    assert found.loglik == pytest.approx(silence(time, 2, 1, 0.5), abs=1e-7, rel=1e-9)
    by_c = slope(lambda step: silence(time, 2, 1, 0.5 * np.exp(step)))
    assert found.by_log_rate["c"] == pytest.approx(by_c, abs=1e-6, rel=1e-6)


@pytest.mark.parametrize(("b", "time"), [(300.0, 8.0), (3000.0, 0.5)])
def test_large_counts_are_followed_without_bounds(b, time):
    found = differentiate(EMITTER, events([], time, "P"), {"b": b})
    assert found.loglik == pytest.approx(silence(time, b, 1, 0.5), abs=1e-6)
    assert found.by_log_rate["b"] == pytest.approx(found.loglik, abs=1e-5)


def test_ties_are_events_with_no_gap():
    net = srn.Network("A -> Y @ k", initial={"A": stats.poisson(3)}, rates={"k": 0.7})
    times = np.array([0.0, 1.0, 1.0, 1.0, 2.0])
    expected = np.sum(np.log(3 * 0.7) - 0.7 * times) + 3 * np.expm1(-0.7 * 2)
    assert srn.loglik(net, events(times, 2.0)) == pytest.approx(expected, abs=1e-7)


def test_many_tied_events_widen_a_box_that_cannot_hold_them():
    net = srn.Network("-> A @ 1\nA -> Y @ 1")
    expected = 60 * np.log(-np.expm1(-2)) - 2 - np.expm1(-2)
    assert srn.loglik(net, events([2.0] * 60, 2.0)) == pytest.approx(expected, abs=1e-6)


def test_a_rate_of_zero_has_a_likelihood_and_a_gradient():
    likelihood, rates = build(EMITTER, events([], 3.0, "P"), {"b": 0.0})
    found = likelihood.evaluate(rates, cotangent=np.ones(1))
    assert found.loglik == pytest.approx(0, abs=1e-8)
    by_b = found.rates_bar[0, 0, EMITTER.parameters.index("b")]
    assert by_b == pytest.approx(silence(3.0, 1, 1, 0.5))


def test_an_absorbing_state_costs_nothing_once_it_is_reached():
    net = srn.Network("A -> Y @ 2", initial={"A": 2})
    assert srn.loglik(net, events([0.5, 1.0], 1e12)) == pytest.approx(np.log(4 * 2) - 3)


def test_with_no_hidden_species_the_likelihood_is_that_of_the_path():
    net = srn.Network("-> M @ b\nM -> @ d", rates={"b": 3.0, "d": 0.5})
    path = srn.simulate(net, 20.0, rng=1)
    counts, steps = path.counts["M"][:-1], np.diff(path.counts["M"])
    exposure = counts @ np.diff(path.times)
    jumps = np.sum(steps > 0) * np.log(3) + np.log(0.5 * counts[steps < 0]).sum()
    found = differentiate(net, path)
    assert found.loglik == pytest.approx(jumps - 3 * 20 - 0.5 * exposure)
    assert found.by_log_rate["d"] == pytest.approx(np.sum(steps < 0) - 0.5 * exposure)
    assert float(srn.filter(net, path).loglik) == pytest.approx(found.loglik)


@pytest.mark.parametrize("stages", [2, 3, 12, 50])
@pytest.mark.parametrize(("rate", "time"), [(1.0, 1e-3), (1.0, 5.0), (1000.0, 0.01), (1000.0, 5.0)])
def test_equal_rates_in_series_give_an_erlang_law(stages, rate, time):
    lines = [f"S{i} -> S{i + 1} @ k" for i in range(1, stages)] + [f"S{stages} -> Y @ k"]
    net = srn.Network("\n".join(lines), initial={"S1": 1}, rates={"k": rate})
    expected = stats.gamma.logpdf(time, stages, scale=1 / rate)
    found = differentiate(net, events([time], time))
    assert found.loglik == pytest.approx(expected, abs=1e-6)
    assert found.by_log_rate["k"] == pytest.approx(stages - rate * time, abs=1e-4)


@pytest.mark.parametrize("factor", [1e3, 1e6])
def test_very_fast_switching_averages_the_observed_rate(factor):
    net = srn.Network("A <-> B @ u, v\nB -> B + Y @ 3", initial={"A": 1})
    rates, path = {"u": 2 * factor, "v": factor}, events([0.4, 1.0, 7.0], 9.0)
    assert srn.loglik(net, path, rates) == pytest.approx(3 * np.log(2) - 2 * 9, abs=10 / factor)


def test_stiff_rates_match_the_dense_reference():
    c = case("stiff")
    path = srn.Trajectory(c.path.times[:20], counts={"Open": c.path.counts["Open"][:20]})
    rates = {name: 1000 * c.rates[name] for name in ("bind", "unbind", "trap", "free")}
    expected = Dense(c.net, path, dict.fromkeys(c.net.species, 1)).solve(rates).loglik
    assert srn.loglik(c.net, path, rates) == pytest.approx(expected, abs=1e-6)


class TestAnEpidemicThatIsQuietForVeryLong:
    """The one infective either recovers unseen, or stays so and is then seen: e^-2000 as likely."""

    net = srn.Network("I -> @ g\nI -> I + Y @ c", initial={"I": 1}, rates={"g": 1.0, "c": 1.0})

    def test_a_later_case_proves_that_it_went_on(self):
        found = differentiate(self.net, events([1000.0], 1000.0))
        assert found.loglik == pytest.approx(-2000)
        assert found.by_log_rate == pytest.approx({"g": -1000, "c": -999})

    def test_without_a_later_case_it_ended(self):
        assert srn.loglik(self.net, events([], 1000.0)) == pytest.approx(np.log(0.5))

    def test_the_filter_thinks_it_over_and_the_smoother_knows_better(self):
        path = events([1000.0], 1000.0)
        filtered = srn.filter(self.net, path, times=[600, 1000])
        assert_same_pmf(filtered["I_pmf"], [[1, 0], [0, 1]])
        assert float(filtered.loglik) == pytest.approx(-2000)
        assert_same_pmf(srn.smooth(self.net, path, times=[600])["I_pmf"], [[0, 1]])

    def test_a_larger_one_matches_its_slowest_decay(self):
        c = case("smallpox_sir")
        net = c.net.replace(initial={"S": 30, "I": 1})
        found = srn.loglik(net, events([1e4], 1e4, "R"))
        # Only paths on which nobody else is infected count, since two infectives decay faster.
        assert found == pytest.approx(
            np.log(0.1) - (0.1 + 0.03) * 1e4 + np.log(survivors()), abs=1e-6
        )


def survivors():
    """The weight that later infections add to the slowest mode of the epidemic above."""
    total = weight = 1.0
    for infected in range(2, 32):
        susceptible = 31 - infected
        weight *= 0.001 * (susceptible + 1) * (infected - 1)
        weight /= infected * (0.1 + 0.001 * susceptible) - 0.13
        total += infected * weight
    return total


def test_a_long_record_of_a_large_block_has_the_right_gradient():
    # The tape of this record is cut many times, so the backward pass starts from checkpoints.
    net = srn.Network("-> A @ b\nA -> B @ c\nB -> Y @ c", rates={"b": 6.0, "c": 1.0})
    path = srn.simulate(net, 40.0, observe="Y", rng=1)
    times = path.times[1:-1]

    def poisson_stream(b, c):
        mean = b * (40 - 2 / c + np.exp(-40 * c) * (40 + 2 / c))
        return np.log(b * stats.gamma.cdf(times, 2, scale=1 / c)).sum() - mean

    found = differentiate(net, path)
    assert found.loglik == pytest.approx(poisson_stream(6, 1), abs=1e-6)
    by_b = slope(lambda step: poisson_stream(6 * np.exp(step), 1))
    by_c = slope(lambda step: poisson_stream(6, np.exp(step)))
    assert found.by_log_rate == pytest.approx({"b": by_b, "c": by_c}, abs=1e-5)


def test_a_long_record_of_a_small_block_has_the_right_gradient():
    net = case("telegraph").net
    path = srn.simulate(net, 10_000.0, observe="M", rng=1)
    likelihood, rates = build(net, path)
    found = likelihood.evaluate(rates, cotangent=np.ones(1))
    expected = slope(lambda step: likelihood.evaluate(rates * np.exp(step)).loglik[0])
    assert np.sum(found.rates_bar * rates) == pytest.approx(expected, abs=2e-3)


OPERATIONS = (
    "a + b * H - H / (a + 3) + 1",
    "(a + H)^b + H^a + b^H",
    "min(a * H, b) + max(a, b * H)",
    "where(H < a, a, b) + a * (H <= 1) + b * (H == 2)",
    "exp(-a * H) + log(b + H) + sqrt(a * H + b)",
    "abs(a - b * H) + a * floor(b + H) + b * ceil(a * H)",
    "3 + sin(a * H) + cos(b + H) + tanh(a - H)",
    "factorial(a + H) / b",
    "1 + mod(a * H - 2, b) + mod(H, 2)",
    "1 + sqrt(a * H) + where(H > 0, b * log(1 + a / H), 0)",
)


def test_the_laws_below_use_every_operation():
    def used(node):
        return {node.op}.union(*map(used, node.args)) if isinstance(node, Call) else set()

    laws = [srn.Network(f"H -> ; {law}").reactions[0].law for law in OPERATIONS]
    assert set().union(*map(used, laws)) == set(ARITY)


@pytest.mark.parametrize("law", OPERATIONS)
@pytest.mark.parametrize("species", ["H", "Y"])
def test_every_operation_has_the_right_value_and_gradient(law, species):
    text = f"G <-> H @ 1, 1\n-> Y ; {law.replace('H', species)}"
    net = srn.Network(text, initial={"G": 3}, rates={"a": 1.3, "b": 1.7})
    path = events([0.2, 0.5, 0.6], 0.8)
    dense, found = Dense(net, path, {"G": 3, "H": 3}), differentiate(net, path)
    assert found.loglik == pytest.approx(dense.solve().loglik, abs=1e-8)
    for name, rate in net.rates.items():
        expected = slope(lambda step: dense.solve({name: rate * np.exp(step)}).loglik)  # noqa: B023
        assert found.by_log_rate[name] == pytest.approx(expected, abs=1e-5)


def test_a_mixture_ties_species_that_no_reaction_links():
    initial = [(0.4, {"A": 2}), (0.6, {"B": 1, "C": 1})]
    net = srn.Network("A -> A + X @ 1\nB -> B + Y @ 2\nC -> @ 1", initial=initial)
    path = srn.Trajectory([0], counts={"X": [0], "Y": [0]}, t_end=0.3)
    found = srn.smooth(net, path, times=[0.0])
    assert float(found.loglik) == pytest.approx(-0.6)
    assert_same_pmf(found["C_pmf"], [[0.4, 0.6]])


def test_a_species_that_influences_nothing_is_summed_out_but_can_be_asked_for():
    net = srn.Network("-> Y @ 1\nY -> Y + Z @ 2")
    path = events([1.0], 3.0)
    assert srn.plan(net, path).summed_out == ("Z",)
    assert_same_pmf(srn.filter(net, path, times=[3])["Z_pmf"][0], stats.poisson.pmf(range(40), 4))


def test_results_do_not_depend_on_the_threads():
    c = case("hill")
    cells = srn.simulate(c.net, 10.0, observe="P", cells=60, rng=1)
    found = []
    for threads in (1, 3):
        likelihood, rates = build(c.net, cells, threads=threads)
        found.append(likelihood.evaluate(rates, cotangent=np.arange(60.0)))
        assert len(likelihood.solvers[0].chunks(True)) > 1
    np.testing.assert_equal(vars(found[0]), vars(found[1]))
    assert found[0].loglik[-1] == pytest.approx(srn.loglik(c.net, cells[-1]), abs=1e-7)


def test_a_negative_law_is_found_in_a_state_that_is_left_before_the_next_row():
    net = srn.Network("A -> B @ 5 \n B -> C @ 5 \n B -> B + Y ; 1 - 2 * B \n C -> C + Y @ 1")
    path = srn.Trajectory([0, 50], counts={"Y": [0, 1]})
    with pytest.raises(srn.InputError, match="negative or not finite"):
        srn.loglik(net.replace(initial={"A": 1}), path)
