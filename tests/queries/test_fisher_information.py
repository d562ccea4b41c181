"""The information of planned records, against closed forms and sums over all outcomes."""

import numpy as np
import pymc as pm
import pytest

import pymc_srn as srn
from tests.planning.test_random_networks import random_network, scaled
from tests.support.engine import slope
from tests.support.helpers import ARRIVALS

K, D = 6.0, 0.8
TURNOVER = srn.Network("-> M @ k \n M -> @ d", rates={"k": K, "d": D})


def assert_near(found, information):
    """Within its own error, which is small."""
    error = found["information_error"].values
    assert np.all(abs(found["information"].values - information) <= 4 * error + 1e-6)
    assert np.all(error.diagonal() <= 0.15 * np.diagonal(information) + 1e-6)


def of_poisson_counts(times, detected=1.0):
    """Cells that start empty, and are each read once."""
    times = np.asarray(times)
    mean = detected * K / D * -np.expm1(-D * times)
    slopes = np.array([mean, detected * K * times * np.exp(-D * times) - mean])
    return slopes / mean @ slopes.T


def test_noisy_snapshots_of_immigration_and_death_have_the_poisson_information():
    times, noise = [0.3] * 3 + [4.0] * 2, {"M": lambda n: pm.Binomial.dist(n, 0.6)}
    cells = [srn.Snapshots([time], {"M": [0]}, noise=noise) for time in times]
    found, expected = srn.fisher_information(TURNOVER, cells, rng=1), of_poisson_counts(times, 0.6)
    assert_near(found, expected)
    sd = np.sqrt(np.linalg.inv(expected).diagonal())
    assert np.all(abs(found["sd"] - sd) < 4 * found["sd_error"]) and found.attrs["draws"] == 2000


def test_a_watched_birth_and_death_process_tells_as_much_as_it_has_events():
    net = srn.Network("X -> 2 X @ b \n X -> @ d", initial={"X": 10}, rates={"b": 1.0, "d": 0.6})
    exposure = 10 * np.expm1(0.4 * 2) / 0.4
    found = srn.fisher_information(net, "X", t_end=2, draws=1000, rng=1)
    assert_near(found, np.diag([1.0, 0.6]) * exposure)
    assert found["rate"].values.tolist() == ["b", "d"]


@pytest.mark.slow
def test_the_errors_are_the_spread_of_repeated_runs():
    cells = [srn.Snapshots([time], {"M": [0]}) for time in (0.3, 4.0)]
    runs = [srn.fisher_information(TURNOVER, cells, draws=400, rng=seed) for seed in range(60)]
    for name in ("information", "sd"):
        values, errors = (np.array([run[n] for run in runs]) for n in (name, f"{name}_error"))
        assert values.std(axis=0) == pytest.approx(errors.mean(axis=0), rel=0.3)


def test_rates_that_the_record_cannot_tell_apart_have_no_bound():
    net = srn.Network(
        "-> M @ k \n M -> @ d \n -> P @ p \n -> Q @ q", rates={"k": K, "d": D, "p": 4.0, "q": 1.0}
    )
    found = srn.fisher_information(net, ["M", "P"], times=[4.0], draws=500, rng=1)
    assert found["sd"].values == pytest.approx([np.inf, np.inf, 0.25, np.inf], rel=0.15)
    alone = srn.fisher_information(net, "M", times=[4.0], parameters="k", draws=500, rng=1)
    assert_near(alone, of_poisson_counts([4.0])[:1, :1])


@pytest.mark.parametrize(
    ("rate", "events"),
    [
        ({"b": 3.0, "a": 1.0}, 1 * 2 + 3 * 4),
        (srn.Schedule([0, [1, 3]], [0.0, 5.0]), 5 + 5),
        (srn.Schedule([0, 2], [1.0, 5.0], interpolation="linear"), 6 + 16),
    ],
    ids=["by cell", "steps", "line"],
)
def test_a_rate_that_varies_is_known_up_to_a_factor(rate, events):
    cells = {name: srn.Snapshots([end], {"M": [0]}) for name, end in (("a", 2), ("b", 4))}
    assert_near(srn.fisher_information(ARRIVALS, cells, {"k": rate}, draws=500, rng=1), [[events]])


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 4))]
)
def test_random_networks_have_the_information_of_a_sum_over_all_outcomes(seed):
    rng = np.random.default_rng(seed)
    net = random_network(rng)[0]
    names = [str(name) for name in rng.choice(net.parameters, 2, replace=False)]

    def law(steps):
        rates = scaled(net.rates, dict(zip(names, np.exp(steps), strict=True)))
        found = srn.solve_cme(net, [0.8], rates=rates, species="X", tol=1e-11)
        return found["X_pmf"].reindex(X_count=range(40), fill_value=0).values[0]

    slopes = np.array([slope(lambda h, e=e: law(h * e), 1e-3) for e in np.eye(2)])
    expected = slopes / np.maximum(law([0, 0]), 1e-8) @ slopes.T
    try:
        found = srn.fisher_information(net, "X", times=[0.8], parameters=names, rng=seed)
    except srn.AccuracyWarning:
        assert expected.diagonal().min() < 0.01  # as a rare event leaves it
    else:
        assert_near(found, expected)


def test_moments_give_the_information_of_large_counts():
    cells = [srn.Snapshots([time], {"M": [0]}) for time in (0.3, 4.0)]
    found = srn.fisher_information(
        TURNOVER, cells, {"k": 1000 * K}, method="moments", draws=500, rng=1
    )
    assert_near(found, 1000 * of_poisson_counts([0.3, 4.0]))


@pytest.mark.slow
def test_moments_that_miss_two_modes_earn_a_warning():
    rates = {"k_on": 0.1, "k_off": 0.1, "k_tx": 40.0}
    with pytest.warns(srn.AccuracyWarning, match="moments misjudge.*Keep"):
        srn.fisher_information(
            srn.models.telegraph(), "M", rates, times=[4, 8], method="moments", keep=[], rng=1
        )


@pytest.mark.parametrize("rate", [0.02, 1e-6], ids=["a few", "none"])
def test_information_from_rare_events_earns_a_warning(rate):
    with pytest.warns(srn.AccuracyWarning, match="'k' rests on rare.*Raise draws"):
        srn.fisher_information(ARRIVALS, "M", {"k": rate}, t_end=1, draws=200, rng=1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "Say when to look"),
        ({"t_end": 1, "times": [1]}, "Say when to look"),
        ({"t_end": 1, "method": "pf"}, "needs a gradient"),
        ({"t_end": 1, "parameters": "dd"}, "no rate 'dd'.*'d'"),
        ({"t_end": 1, "parameters": "d", "rates": {"d": 0}}, "'d' is 0"),
        ({"t_end": 1, "rates": {"d": -1.0}}, "d = -1"),
        ({"t_end": 1, "rates": {"d": pm.Gamma.dist(2, 1)}}, "random variable"),
        ({"t_end": 1, "draws": 1}, "draws"),
        ({"t_end": 1, "rng": "a"}, "rng must"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(srn.InputError, match=message):
        srn.fisher_information(TURNOVER, "M", **given)
