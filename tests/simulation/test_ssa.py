import numpy as np
import pytest
from scipy import linalg, stats

import pymc_srn as srn
from pymc_srn.network.rates import rate_table
from pymc_srn.observations.records import as_records
from pymc_srn.simulation.sample_paths import TooManyEvents
from pymc_srn.simulation.ssa import simulate_records


def follows(counts, pmf):
    """Apply a chi-squared test, pooling the counts that are expected fewer than five times."""
    counts = np.asarray(counts).ravel()
    seen, expected = np.bincount(counts, minlength=len(pmf))[: len(pmf)], pmf * len(counts)
    common = expected >= 5
    seen = np.append(seen[common], len(counts) - seen[common].sum())
    expected = np.append(expected[common], max(len(counts) - expected[common].sum(), 1e-6))
    return stats.chi2.sf(np.sum((seen - expected) ** 2 / expected), common.sum()) > 1e-4


def poisson(mean):
    return stats.poisson.pmf(np.arange(200), mean)


@pytest.mark.parametrize("length", [1, 3, 9, 40])  # trees of one to four levels
def test_each_species_of_a_cascade_is_poisson(length):
    lines = ["-> S0 @ 30", *(f"S{i} -> S{i + 1} @ 20\nS{i} -> @ 1" for i in range(length))]
    found = srn.simulate_counts(srn.Network("\n".join(lines)), [2.0], draws=1500, rng=length)
    for i in {0, length // 2, length - 1}:
        mean = 30 / 21 * (20 / 21) ** i * stats.gamma.cdf(2.0, i + 1, scale=1 / 21)
        assert follows(found[f"S{i}"], poisson(mean))


@pytest.mark.parametrize(
    ("reaction", "step", "propensity"),
    [
        ("2 A -> @ 0.1", 2, lambda a: 0.1 * a * (a - 1)),
        ("3 A -> 2 A @ 0.02", 1, lambda a: 0.02 * a * (a - 1) * (a - 2)),
        ("A + B -> B @ 0.3", 1, lambda a: 0.6 * a),
        ("A -> ; 9 * A / (2 + A)", 1, lambda a: 9 * a / (2 + a)),
        ("2 A -> ; 3", 2, lambda a: 3.0 * (a >= 2)),
        ("2 A -> ; 0.1 * A * A", 2, lambda a: 0.1 * a * a * (a >= 2)),
    ],
)
def test_any_law_matches_the_master_equation(reaction, step, propensity):
    net = srn.Network(f"-> A @ 4\nB -> @ 0\n{reaction}", initial={"A": 3, "B": 2})
    rates = np.diag(np.full(49, 4.0), 1) + np.diag(propensity(np.arange(50.0))[step:], -step)
    pmf = linalg.expm(1.5 * (rates - np.diag(rates.sum(axis=1))))[3]
    assert follows(srn.simulate_counts(net, 1.5, draws=20_000, rng=0)["A"], pmf)


def test_a_schedule_switches_rates_at_its_times():
    rates = {"k": srn.Schedule([-1, 0, 1, 2], [99.0, 0.0, 6.0, 1.0])}
    times = [0, 1, 1.5, 1.5, 4]
    found = srn.simulate_counts(srn.Network("-> A @ k"), times, rates=rates, draws=5000, rng=0).A
    assert not found[:, :2].any()
    assert (found.values[:, 2] == found.values[:, 3]).all()
    assert follows(found[:, 2], poisson(3.0))
    assert follows(found[:, 4], poisson(8.0))


def test_each_cell_has_its_own_rates():
    paths = srn.simulate(srn.Network("-> A @ k"), 10, rates={"k": [0, 10, 1000]}, cells=3, rng=0)
    ends = [path.counts["A"][-1] for path in paths]
    assert ends == [0, pytest.approx(100, abs=40), pytest.approx(10_000, abs=400)]
    assert all(path.counts["A"][0] == 0 and path.t_end == 10 for path in paths)


@pytest.mark.parametrize("start", [{"initial": {"A": stats.poisson(4)}}, {"stationary": True}])
def test_random_and_stationary_starts_are_drawn_afresh(start):
    net = srn.Network("-> A @ 4\nA -> @ 1", **start)
    found = srn.simulate_counts(net, [0, 0.3], draws=4000, rng=0).A
    assert follows(found[:, 0], poisson(4.0))
    assert follows(found[:, 1], poisson(4.0))


def test_a_trajectory_holds_the_observed_jumps_and_no_others():
    path = srn.simulate(srn.Network("-> A @ 5\n-> B @ 50"), 400.0, observe="A", rng=0)
    assert path.species == ("A",)
    assert (np.diff(path.counts["A"])[:-1] == 1).all()
    assert stats.kstest(5 * np.diff(path.times)[:-1], "expon").pvalue > 1e-3


def test_no_event_is_lost_when_the_log_must_grow():
    for path in srn.simulate(srn.Network("-> A @ 1e5"), 2.0, cells=3, rng=0):
        assert np.array_equal(path.counts["A"][:-1], np.arange(len(path.times) - 1))
        assert (np.diff(path.times) >= 0).all()
        assert path.counts["A"][-1] == pytest.approx(2e5, rel=0.01)


def test_absorbing_states_zero_rates_and_no_time_are_ordinary():
    net = srn.Network("2 A -> @ 1\n-> A @ k", initial={"A": 4}, rates={"k": 0.0})
    assert srn.simulate(net, 1e9, rng=0).counts["A"].tolist() == [4, 2, 0, 0]
    assert srn.simulate(net, 0.0).counts["A"].tolist() == [4]


def test_derived_quantities_come_with_the_counts():
    net = srn.Network("N := A + k * B\nA -> B @ k", initial={"A": 5}, rates={"k": 0.5})
    found = srn.simulate_counts(net, [1, 2], draws=4, rng=0)
    assert np.array_equal(found.N, found.A + 0.5 * found.B)


def test_equal_seeds_give_equal_paths_and_the_global_state_is_untouched():
    net, before = srn.Network("-> A @ 3\nA -> @ 1"), np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (srn.simulate(net, 5.0, rng=seed).times for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert np.array_equal(before, np.random.get_state()[1])  # noqa: NPY002


def test_records_keep_the_templates_frame_and_read_true_counts():
    net = srn.Network("A -> B @ 1", initial={"A": 40})
    watched = srn.Trajectory([2.0], counts={"B": [0]}, t_end=5.0)
    template = as_records([srn.Snapshots([3.0, 4.0], counts={"A": [1, 1]}, watched=watched)] * 2)
    table, rng = rate_table(net, None), np.random.default_rng(0)
    records = simulate_records(net, table, template, rng)
    read = ~np.isnan(records.readings[:, 0])
    assert records.times[read].tolist() == [3, 4, 3, 4]
    assert (records.readings[read] + records.counts[read] == 40).all()
    assert records.times[records.offsets[:-1]].tolist() == [2, 2]
    assert records.times[records.offsets[1:] - 1].tolist() == [5, 5]
    later = simulate_records(net, table, template, rng, starts=np.array([[0, 7], [0, 9]]))
    assert later.counts[:, 0].tolist() == [7] * 4 + [9] * 4


@pytest.mark.parametrize("reaction", ["A -> 2 A @ 1", "2 A -> 3 A @ 1", "A -> A @ 1e12"])
def test_an_explosive_network_is_refused(reaction):
    with pytest.raises(srn.InputError, match=r"explosive.*largest count is A"):
        srn.simulate_counts(srn.Network(reaction, initial={"A": 5}), 1000.0, rng=0)


def test_a_brief_burst_of_speed_is_not_taken_for_an_explosion():
    net = srn.Network("A -> @ 1", initial={"A": 2_500_000})
    assert srn.simulate_counts(net, 1e6, rng=0).A.item() == 0


def test_max_events_is_an_error_and_never_a_cut():
    net = srn.Network("A -> @ 1", initial={"A": 10})
    assert srn.simulate(net, 99.0, max_events=10, cells=2, rng=0)[1].counts["A"][-1] == 0
    with pytest.raises(TooManyEvents, match="max_events=9"):
        srn.simulate(net, 99.0, max_events=9, rng=0)


@pytest.mark.parametrize(
    ("law", "value"), [("2.5 - A", "-0.5"), ("sqrt(2.5 - A)", "nan"), ("1 / (3 - A)", "inf")]
)
def test_a_bad_propensity_names_its_reaction_and_state(law, value):
    with pytest.raises(srn.InputError, match=f"propensity of '.*-> A.*' is {value}, with A = 3"):
        srn.simulate(srn.Network(f"-> A ; {law}"), 1000.0, rng=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: srn.simulate(net, -1), "t_end"),
        (lambda net: srn.simulate(net, np.inf), "t_end"),
        (lambda net: srn.simulate("-> A @ 1", 1), "Expected a Network"),
        (lambda net: srn.simulate(net, 1, observe="a"), "Did you mean 'A'"),
        (lambda net: srn.simulate(net, 1, observe=[]), "names no species"),
        (lambda net: srn.simulate(net, 1, cells=0), "cells must be"),
        (lambda net: srn.simulate(net, 1, rates={"k": srn.Schedule([0.5], [1])}), "begins at"),
        (lambda net: srn.simulate_counts(net, [2, 1]), r"times\[1\] = 1 follows 2"),
        (lambda net: srn.simulate_counts(net, [np.nan]), r"times\[0\] is nan"),
        (lambda net: srn.simulate_counts(net, "soon"), "list of numbers"),
        (lambda net: srn.simulate_counts(net, 1, draws=2.5), "draws must be"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(srn.InputError, match=message):
        call(srn.Network("-> A @ k", rates={"k": 1.0}))


@pytest.mark.parametrize(
    "simulate",
    [
        lambda net: srn.simulate(net, 1.0, cells=10**12),
        lambda net: srn.simulate(net, 1e6, cells=10**6),
        lambda net: srn.simulate_counts(net, np.arange(10**5), draws=10**8),
    ],
)
def test_results_too_large_for_memory_are_refused_early(simulate):
    with pytest.raises(srn.InputError, match="GB, too much"):
        simulate(srn.Network("-> M @ 1.0"))
