"""The mesh in time: what it must not miss, how it shares a gradient, and when it gives up."""

import numpy as np
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.problem.augmentation.magnus import Clock
from pymc_srn.problem.augmentation.steps import Spans
from pymc_srn.problem.augmentation.studies import augment
from pymc_srn.problem.requests import Outcome
from tests.support.engine import build, differentiate, slope

ROOT_PI = np.pi**0.5
READ = srn.Snapshots([1, 2, 3], {"M": [1, 4, 3]})


def arrivals(law):
    return srn.Network(f"-> M ; {law}", time="t")


def mesh_of(law, end):
    network, rates = augment(srn.Network(f"-> A + B + C + D + E ; {law}", time="t"), {})
    row, times = np.zeros(1, int), np.array([[0.0], [end]])
    spans = Spans(np.array([[[*rates.values()]]]), row, *times, np.zeros(1, bool))
    return Clock(network, [0]).mesh(spans)


@pytest.mark.parametrize(
    ("law", "end", "integral"),
    [
        ("0.01 + 5e8 * exp(-((t - 37.3) / 1e-8)^2)", 100, 1 + 5 * ROOT_PI),
        ("5 * exp(-t)", 1e12, 5),
        ("1e6 * max(0, 1 - abs(t - 3.3) / 5e-6)", 10, 5),
        ("1e-9 / (1e-18 + (t - 3.3)^2)", 10, np.pi),
        # A pulse that is lower than the changes round it, or that only its tail gives away.
        ("1 + sin(t) + 0.3 * exp(-((t - 3.7) / 0.01)^2)", 10, 11 - np.cos(10) + 0.003 * ROOT_PI),
        ("1 + 5 * exp(-((t - 4.0012) / 0.001)^2)", 8, 8 + 0.005 * ROOT_PI),
        ("1e6 * exp(-1e12 * (t - 2)^2) + 50 * exp(-1e4 * (t - 7.1)^2)", 10, 1.5 * ROOT_PI),
        ("0.3 * t^(-0.7)", 10, 10**0.3),
        ("where(t < 2, 0, (t - 2)^(-0.5))", 11, 6),
        # Laws whose bounds are far wider than their values.
        ("2 * sin(t)^2 + 2 * (1 - sin(t)^2)", 5, 10),
        ("max(0.3 * t, 0.3 * t)", 5, 3.75),
        # Parts that are 0 but for an instant.
        ("1 + M * (t >= 5) + M * max(0, t - 5) + M * (t > 2) * (t < 2)", 5, 5),
    ],
)
def test_narrow_and_hidden_features_are_integrated_without_a_warning(law, end, integral):
    found = srn.loglik(arrivals(law), srn.Snapshots([end], {"M": [6]}))
    assert found == pytest.approx(stats.poisson.logpmf(6, integral), abs=3e-7)


@pytest.mark.parametrize(
    ("law", "end"),
    [
        ("0.01 + 5e12 * exp(-((t - 37.3) / 1e-12)^2)", 100),
        ("(1 + 0 * M) * 1e17 * (t >= 37.3) * (t <= 37.3 + 5e-17)", 100),
        ("5 * exp(-t)", 1e40),
        ("0.01 * t^(-0.99)", 10),
    ],
)
def test_what_is_narrower_than_the_rounding_of_time_is_warned_of(law, end):
    with pytest.warns(srn.AccuracyWarning, match="the law of '-> M ; "):
        srn.loglik(arrivals(law), srn.Snapshots([end], {"M": [6]}))
    with pytest.warns(srn.AccuracyWarning, match="narrower than the rounding"):
        srn.simulate_counts(arrivals(law), [end], rng=0)


def test_a_law_that_changes_too_often_is_named_and_its_error_is_not_called_infinite():
    net, seen = arrivals("1 + sin(1e7 * t)"), srn.Snapshots([10], {"M": [6]})
    with pytest.warns(srn.AccuracyWarning, match="could not be measured.*sin"):
        srn.loglik(net, seen)
    with pytest.warns(srn.AccuracyWarning, match="could not be measured"):
        srn.solve_cme(net, [10])
    with pytest.raises(srn.InputError, match=r"sin\(10000000 \* t\)' changes too often"):
        srn.simulate_counts(net, [10], rng=0)


@pytest.mark.parametrize("method", ["moments", "pf"])
def test_rates_that_outgrow_the_mesh_after_planning_cut_the_likelihood_off(method):
    net = srn.Network("-> M @ 2 + sin(w * t)\nM -> @ 1", time="t")
    likelihood, rates = build(net, READ, {"w": 1.0}, method=method)
    found = likelihood.evaluate(rates * [1e8, 1, 1, 1])
    assert found.outcome[0] == Outcome.TOO_COSTLY
    with pytest.raises(srn.InputError, match=r"sin\(w \* t\)' changes too often"):
        likelihood.check(found)


@pytest.mark.parametrize("law", ["1 + sin(6.283185307179586 * t / 24)", "mod(t - 1.3, 24) < 12"])
def test_the_pieces_of_a_daily_cycle_grow_in_proportion_to_the_days(law):
    month, year = (mesh_of(law, 24.0 * days) for days in (30, 365))
    assert len(year.row) == pytest.approx(len(month.row) * 365 / 30, rel=0.05)
    assert year.error < 1e-10


def test_a_year_of_days_and_nights_has_the_right_value_and_gradient():
    net = srn.Network("-> M @ where(mod(t - p, 24) < 12, 1, 0.2)\nM -> @ 0.1", time="t")

    def expected(p):
        edges = np.clip(p + 12 * np.arange(-1, 731), 0, 8760)
        mean = 10 * np.resize([0.2, 1], 731) @ np.diff(np.exp(0.1 * (edges - 8760)))
        return stats.poisson.logpmf(5, mean)

    found = differentiate(net, srn.Snapshots([8760], {"M": [5]}), {"p": 1.3})
    assert found.loglik == pytest.approx(expected(1.3), abs=1e-8)
    assert found.by_log_rate["p"] == pytest.approx(1.3 * slope(lambda h: expected(1.3 + h)), 1e-5)


def test_a_smooth_cycle_over_300_days_is_right_without_a_warning():
    net = srn.Network("-> M ; 1 + sin(6.283185307179586 * t)\nM -> @ 1", time="t")
    expected = stats.poisson.logpmf(2, 1 - 2 * np.pi / (1 + 4 * np.pi**2))
    assert srn.loglik(net, srn.Snapshots([300], {"M": [2]})) == pytest.approx(expected, abs=1e-8)


TWO_ONSETS = "-> M ; k * where(t < a, 1, 6)\nM -> @ where(t < b, 0.2, 2)"
STEP = srn.Schedule([0, 1.5], [1, 2])


@pytest.mark.parametrize("method", ["ffsp", "moments"])
@pytest.mark.parametrize(
    ("text", "a", "b", "k"),
    [
        (TWO_ONSETS, 1.5, 1.5, 1),
        (TWO_ONSETS, 0.3, 0.1 + 0.2, 1),
        (TWO_ONSETS, 2, 2, 1),
        (TWO_ONSETS, 0, 3, 1),
        (TWO_ONSETS, 1.5, 1.5, STEP),
        ("-> M ; k * (1 + (t > a) + 3 * (t >= b) + 2 * (t > 1.5))\nM -> @ 1", 1.5, 1.5, 1),
        ("-> M ; k * ((t < a) + 6 * (t > a))\nM -> @ b", 1.5, 1, STEP),
        ("-> M ; k * where(mod(t - a, 1) < 0.5, 1, 6)\nM -> @ 1 + mod(t - b, 1)", 0, 0, 1),
        ("-> M ; k * where(t - floor(t) < a, 1, 6)\nM -> @ 1 + floor(t / b)", 0.4, 0.7, 1),
        ("-> M ; k * where(t > a + b * min(M, 9), 6, 1)\nM -> @ 1", 1.3, 0, 1),
        ("-> M ; k + a * sin(9 * t) + b * exp(-1e4 * (t - 1.7)^2)\nM -> @ 1", 0, 0, 2),
    ],
    ids=[
        "each other",
        "but for rounding",
        "a reading",
        "the start and the end",
        "a schedule",
        "in one law",
        "both sides of one onset",
        "phases",
        "a fixed jump within a test",
        "every count",
        "no height",
    ],
)
def test_onsets_that_are_tied_each_get_the_mean_of_their_two_slopes(text, a, b, k, method):
    net = srn.Network(text, time="t")
    likelihood, rates = build(net, READ, {"a": a, "b": b, "k": k}, method=method, tol=1e-11)
    gradient = likelihood.evaluate(rates, cotangent=np.ones(1)).rates_bar.sum(axis=(0, 1))
    for name in "ab":
        unit = np.array(likelihood.problem.network.parameters) == name
        expected = slope(lambda h, unit=unit: likelihood.evaluate(rates + h * unit).loglik[0])
        assert gradient[unit] == pytest.approx(expected, abs=1e-3 if method == "ffsp" else 2e-2)


def test_tied_onsets_at_the_start_do_not_read_a_law_before_it():
    net = srn.Network("-> M @ 3 * sqrt(t)\nM -> @ where(t < b, 0.2, 2) + (t > a)", time="t")
    plain = srn.Network("-> M @ 3 * sqrt(t)\nM -> @ 3", time="t")
    found = srn.loglik(net, READ, {"a": 0, "b": 0})
    assert found == pytest.approx(srn.loglik(plain, READ), abs=1e-7)


def test_a_jump_at_endlessly_many_counts_is_refused_unless_something_bounds_them():
    law = "-> M ; where(t > 1.3 / (1 + {}), 4, 1)\nM -> @ 1"
    endless, bounded = (srn.Network(law.format(x), time="t") for x in ("M", "min(M, 60)"))
    assert srn.loglik(endless, READ) == pytest.approx(srn.loglik(bounded, READ), abs=1e-7)
    with pytest.raises(srn.InputError, match=r"\(1 \+ M\).*reads the time and a count together"):
        srn.simulate_counts(endless, [2], rng=0)

    # With G = 3 throughout, the rate is 1 until time 0.325 and then 4.
    conserved = srn.Network(law.format("G") + "\nG <-> H @ 0, 0", initial={"G": 3}, time="t")
    mean = 4 - 3 * np.exp(-0.175) - np.exp(-0.5)
    drawn = srn.simulate_counts(conserved, [0.5], draws=4000, rng=0)["M"]
    assert drawn.mean() == pytest.approx(mean, abs=4 * (mean / 4000) ** 0.5)


def test_moments_refuse_a_jump_whose_time_two_dropped_counts_decide():
    text = "-> M ; where(t > a * M + 0.2 * X, 6, 1)\nM -> X @ 1\nX -> @ 1"
    with pytest.raises(srn.InputError, match="depends on M, X, which moments cannot follow"):
        build(srn.Network(text, time="t"), READ, {"a": 0.3}, method="moments")


@pytest.mark.parametrize(
    "law",
    [
        "A * B / (1000 + 100 * sin(t) + A + B / 2 + C / 3 + D / 4 + E / 5)",
        "(A + 2 + sin(t))^0.9",
        "max(0, 1 - (A + B + C + D) / (5000 + 1000 * sin(t)))",
        "min(A, where(t < 4, 2, 500))",
    ],
)
def test_common_laws_of_the_time_and_of_unbounded_counts_need_few_pieces(law):
    mesh = mesh_of(law, 7.0)
    assert len(mesh.row) < 400
    assert mesh.error < 1e-8
