"""Laws that read the time, against the Poisson laws that their integrals give."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import pymc_srn as srn

# Each law, and its integral from 0 to 10.
LAWS = {
    "500 * exp(-((t - 3.7) / 0.01)^2)": 5 * np.pi**0.5,
    "100 * (t > 3.7) * (t < 3.75)": 5.0,
    "abs(t - 4) / 4": 6.5,
    "t - floor(t)": 5.0,
    "where(mod(t, 3) < 1, 1.25, 0)": 5.0,
    "mod(t - 1, 4) / 4": 5.0,
    "sqrt(t) / 3": 10**1.5 * 2 / 9,
    "1 / (1 + exp(-1000 * (t - 3)))": 7.0,
    "0.8 * t^(-0.2)": 10**0.8,
}


def settling(law):
    return srn.Network(f"-> M @ {law}\nM -> @ 1", time="t", stationary=True)


@pytest.mark.parametrize("law", LAWS)
def test_pulses_kinks_and_poles_are_integrated(law):
    net, seen, mean = (
        srn.Network(f"-> M @ {law}", time="t"),
        srn.Snapshots([10], {"M": [6]}),
        LAWS[law],
    )
    assert srn.loglik(net, seen, tol=1e-6) == pytest.approx(stats.poisson.logpmf(6, mean), abs=1e-5)
    drawn = srn.simulate_counts(net, [10], draws=60, rng=0)["M"]
    assert drawn.mean() == pytest.approx(mean, abs=4 * (mean / 60) ** 0.5)


@pytest.mark.parametrize("law", LAWS)
def test_the_steps_of_particles_keep_the_integral(law):
    net = srn.Network(f"-> M @ {law}", time="t")
    quiet = srn.Trajectory([0], {"M": [0]}, t_end=10)
    hidden = srn.Network(f"-> M ; ({law}) * (A + B)\nA -> B @ 0.1", initial={"A": 1}, time="t")
    assert srn.loglik(net, quiet, tol=1e-6) == pytest.approx(-LAWS[law], abs=1e-4)
    assert srn.loglik(hidden, quiet, method="pf", particles=50) == pytest.approx(
        -LAWS[law], rel=1e-3
    )


@pytest.mark.parametrize(
    ("law", "before", "after"),
    [
        ("2 + 3 * (t > 0)", 2, lambda t: 5),
        ("where(t < 0, 2, 5)", 2, lambda t: 5),
        ("2 + 3 * sqrt(t)", 2, lambda t: 2 + 3 * t**0.5),
        ("6 * t", 0, lambda t: 6 * t),
    ],
)
def test_a_stationary_network_has_settled_just_before_its_start(law, before, after):
    mean = before / np.e + quad(lambda t: after(t) * np.exp(t - 1), 0, 1)[0]
    net, seen, expected = (
        settling(law),
        srn.Snapshots([1], {"M": [2]}),
        stats.poisson.logpmf(2, mean),
    )
    assert srn.loglik(net, seen) == pytest.approx(expected, abs=1e-7)
    assert srn.loglik(net, seen, method="pf", particles=4000, rng=0) == pytest.approx(
        expected, abs=0.15
    )
    assert srn.solve_cme(net, [1])["M_pmf"][0, 2] == pytest.approx(np.exp(expected), abs=1e-7)
    drawn = srn.simulate_counts(net, [0], draws=2000, rng=0)["M"]
    assert drawn.mean() == pytest.approx(before, abs=0.13)


def test_cells_that_start_at_different_times_settle_apart():
    cells = [srn.Snapshots([t], {"M": [2]}, t_start=t) for t in (0, 2)]
    assert srn.loglik(settling("1 + t"), cells) == pytest.approx(stats.poisson.logpmf(2, [1, 3]))


def test_smoothed_laws_and_paths_in_a_box_that_the_filtered_law_would_overflow():
    net = srn.Network("-> A @ 12 * t\nA -> B @ 1", time="t")
    none_left = srn.Snapshots([3], {"B": [0]})
    found = srn.smooth(net, none_left, times=[1, 2], species="A", draws=20, rng=0)
    # The molecules that had not left by time 3 are a thinned Poisson stream.
    means = [quad(lambda s: 12 * s * np.exp(s - 3), 0, t)[0] for t in (1, 2)]
    expected = stats.poisson.pmf(found["A_count"].values, np.array(means)[:, None])
    assert found["A_pmf"].values == pytest.approx(expected, abs=1e-7)
    assert found["truncation_error"] < 1e-7
    assert found["A"].mean("draw").values == pytest.approx(means, abs=2)


def test_a_law_that_turns_negative_is_named():
    with pytest.raises(srn.InputError, match=r"Check '-> M @ sin\(t\)'"):
        srn.loglik(srn.Network("-> M @ sin(t)", time="t"), srn.Snapshots([5], {"M": [1]}))


def test_a_projected_network_follows_the_time():
    net = srn.Network("-> A @ 4 * t\nA -> B @ 1", time="t")
    drawn = srn.project(net, "A", t_end=2, particles=50, rng=0).simulate([2], draws=4000, rng=1)
    assert drawn["A"].mean() == pytest.approx(4 * (1 + np.exp(-2)), abs=0.14)
