"""Data that favour states whose probability is past the range of floating point."""

import numpy as np
import pytest
from scipy import stats

import pymc_srn as srn
from tests.planning.test_random_networks import random_problem
from tests.support.engine import assert_same_pmf, build, differentiate, slope

# The one infective either recovers unseen, or stays so and is then seen.
LINGERING = srn.Network("I -> @ g\nI -> I + Y @ c", initial={"I": 1}, rates={"g": 1.0, "c": 1.0})
LATE_CASE = srn.Trajectory([0, 1000], counts={"Y": [0, 1]})


def test_a_rate_may_change_within_a_long_gap():
    found = srn.loglik(LINGERING, LATE_CASE, {"c": srn.Schedule([0, 600], [1.0, 2.0])})
    assert found == pytest.approx(np.log(2) - 1000 - 600 - 800)


def test_a_watched_count_may_change_within_a_long_gap():
    net = srn.Network("I -> @ 1\nI -> I + Y ; I * (1 + Z)\n-> Z @ 0.001", initial={"I": 1})
    path = srn.Trajectory([0, 600, 1000], counts={"Y": [0, 0, 1], "Z": [0, 1, 1]})
    assert srn.loglik(net, path) == pytest.approx(np.log(2 * 0.001) - 1 - 1000 - 600 - 800)


def test_the_terms_of_a_long_gap_show_how_surprising_its_end_is():
    likelihood, rates = build(LINGERING, LATE_CASE)
    found = likelihood.evaluate(rates, terms=True)
    assert found.survival[1] == pytest.approx(np.log(0.5))
    assert found.update[1] == pytest.approx(-2000 - np.log(0.5))


def test_a_stiff_block_crosses_a_long_gap():
    net = srn.Network("A <-> B @ 1e11, 1e11\nA -> @ g\nB -> B + Y @ 1", initial={"A": 1})
    found = differentiate(net, LATE_CASE, {"g": 2.0})
    assert found.loglik == pytest.approx(np.log(0.5) - 1500, abs=1e-5)
    assert found.by_log_rate["g"] == pytest.approx(-1000, abs=1e-3)


def test_evidence_that_mounts_slowly_can_be_overturned():
    net = srn.Network("A -> A + Y @ c\n-> Y @ 1", initial=[(0.5, {"A": 1}), (0.5, {})])
    times = np.append(np.arange(1.0, 201), 200 + np.arange(1, 2001) / 200)
    path = srn.Trajectory.from_events(times, "Y", t_end=210)
    found = differentiate(net, path, {"c": 9.0})
    assert found.loglik == pytest.approx(np.log(0.5) + 2200 * np.log(10) - 2100)
    assert found.by_log_rate["c"] == pytest.approx(9 * (220 - 210))
    assert srn.loglik(net, path, {"c": 9.0}) == pytest.approx(found.loglik)
    assert_same_pmf(srn.smooth(net, path, {"c": 9.0}, times=[200])["A_pmf"], [[0, 1]])


@pytest.mark.parametrize(("mean", "reading"), [(1200, 0), (2, 500)])
def test_a_reading_may_be_hundreds_of_orders_from_the_mean(mean, reading):
    net, record = srn.Network("-> M @ b"), srn.Snapshots([1.0], counts={"M": [reading]})
    found = differentiate(net, record, {"b": mean})
    assert found.loglik == pytest.approx(stats.poisson.logpmf(reading, mean))
    assert found.by_log_rate["b"] == pytest.approx(reading - mean)
    assert slope(lambda h: srn.loglik(net, record, {"b": mean + h})) == pytest.approx(
        reading / mean - 1, rel=1e-5
    )


@pytest.mark.parametrize("seed", range(8))
def test_logs_give_all_that_the_plain_filter_gives_on_random_networks(seed):
    p = random_problem(seed)
    likelihood, rates = build(p.net, p.records, p.rates, method="ffsp")
    for block in likelihood.solvers:
        segments = block._build_output_segments(range(1), np.array([0.3, 0.9]).tobytes(), True)
        job = block._job(likelihood.request(rates), range(1), cotangent=np.ones(1), outputs=2)
        for asked in (job.replace(uniforms=np.array([0.3, 0.8])), job.replace(with_terms=True)):
            plain, logs = (
                block.space.root.solve(segments, asked.replace(in_logs=flag), 1e12).job
                for flag in (False, True)
            )
            for name in ("loglik", "rates_bar", "terms", "filtered", "smoothed", "drawn"):
                assert getattr(logs, name) == pytest.approx(getattr(plain, name), abs=1e-6)
            assert logs.noise_bar == pytest.approx(plain.noise_bar, abs=1e-6)
