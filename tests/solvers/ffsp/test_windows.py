"""Boxes that move with the data, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import pymc_srn as srn
from tests.support.engine import assert_same_pmf, build, differentiate, slope

SIR = srn.Network(
    "infect: S + I -> 2 I @ beta\nI -> R @ alpha",
    initial={"S": 254, "I": 7},
    rates={"beta": 0.0197, "alpha": 3.22},
)
EYAM = srn.Snapshots.from_frame(srn.datasets.eyam()[["time", "S", "I"]][1:])


def space_of(net, observed, **solver):
    return build(net, observed, **solver)[0].solvers[0].space


def test_eyam_has_the_published_likelihood_on_the_states_between_its_rows():
    found = differentiate(SIR, EYAM)
    assert found.loglik == pytest.approx(-40.5203527, abs=1e-7)  # from the R package MultiBD
    assert space_of(SIR, EYAM).root.size <= (48 + 1) * (41 + 1)  # infections and removals
    (likelihood, rates), direction = build(SIR, EYAM), np.array([1.0, -0.4])
    moved = slope(lambda h: likelihood.evaluate(rates * np.exp(h * direction)).loglik[0])
    assert [*found.by_log_rate.values()] @ direction == pytest.approx(moved, abs=1e-5)


def test_later_readings_do_not_bound_what_is_filtered():
    net, times = srn.Network("A -> @ 1\n", initial={"A": 6000}), [0.5, 1.0, 1.5]
    record = srn.Snapshots(times, {"A": [3640, 2250, 1340]})
    assert space_of(net, record).layout.windows.boxes == 3
    likelihood, rates = build(net, record)
    expected = stats.binom.logpmf([3640, 2250, 1340], [6000, 3640, 2250], np.exp(-0.5))
    terms = likelihood.evaluate(rates, terms=True)
    assert terms.update[1:] == pytest.approx(expected, abs=1e-6)
    assert terms.survival == pytest.approx(0, abs=1e-6)

    solver, at, counts = likelihood.solvers[0], np.array([0.99]), np.arange(3641)
    laws = {
        False: stats.binom.pmf(counts, 3640, np.exp(-0.49)),
        True: stats.binom.pmf(counts - 2250, 1390, np.expm1(0.01) / np.expm1(0.5)),
    }
    for smoothed, law in laws.items():
        found = solver.states(likelihood.request(rates), 0, at, smoothed=smoothed, draws=2).pmf["A"]
        assert_same_pmf(found.mass[0], law)


@pytest.mark.parametrize("event", ["at 0.7: A += 300", "at 0.7: A = 3000"])
def test_a_dose_or_a_reset_lifts_the_bound_of_its_window(event):
    net = srn.Network(f"A -> @ 1\n{event}", initial={"A": 1500})
    last = 775 if "+=" in event else 2220
    record = srn.Snapshots([0.5, 1.0], {"A": [910, last]})
    kept = stats.binom.pmf(last, 3000, np.exp(-0.3))
    if "+=" in event:
        old = np.arange(last + 1)
        kept = stats.binom.pmf(old, 910, np.exp(-0.5)) @ stats.binom.pmf(
            last - old, 300, np.exp(-0.3)
        )
    expected = stats.binom.logpmf(910, 1500, np.exp(-0.5)) + np.log(kept)
    assert differentiate(net, record).loglik == pytest.approx(expected, abs=1e-7)


def test_a_count_that_grows_a_hundredfold_needs_only_the_states_near_it():
    net, times = srn.Network("-> A @ b\nA -> @ 0.01", rates={"b": 300.0}), np.arange(1.0, 21)
    counts = srn.simulate_counts(net, times, draws=1, rng=1)["A"].values[0]
    record, kept = srn.Snapshots(times, {"A": counts}), np.exp(-0.01)

    def expected(b):
        lost = np.arange(400)[:, None]
        before = np.append(0, counts[:-1])
        born = stats.poisson.pmf(counts - before + lost, b * 100 * (1 - kept))
        return np.log((stats.binom.pmf(lost, before, 1 - kept) * born).sum(axis=0)).sum()

    likelihood, rates = build(net, record)
    assert likelihood.solvers[0].size < 700 and counts[-1] > 5000
    for factor in (1.0, 0.7, 1.5):
        found = likelihood.evaluate(rates * factor)
        likelihood.check(found)
        assert found.loglik[0] == pytest.approx(expected(300 * factor), abs=1e-7)


def test_weekly_cases_read_exactly_bound_the_infections():
    cases = -np.diff(EYAM.counts["S"], prepend=254)
    weekly = srn.Snapshots(EYAM.times, {"infect": cases}, increments=["infect"])
    left = srn.Snapshots(EYAM.times, {"S": EYAM.counts["S"]})
    assert space_of(SIR, weekly).root.size < 5000
    whole = srn.loglik(SIR, left, method="ffsp")
    assert differentiate(SIR, weekly).loglik == pytest.approx(whole, abs=1e-7)


def test_a_row_that_goes_back_is_named_as_impossible():
    record = srn.Snapshots([0.5, 1, 1.5], {"S": [235, 236, 153], "I": [14, 22, 29]})
    with pytest.warns(RuntimeWarning, match=r"impossible.*time 1\b"):
        assert srn.loglik(SIR, record) == -np.inf
