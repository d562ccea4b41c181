import io
import json
import pickle
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import interpolate, linalg, stats

import pymc_srn as srn
from pymc_srn.solvers.exposure import parabolas
from tests.support.engine import build, slope

CASES = json.loads((Path(__file__).parents[2] / "cases" / "exposure.json").read_text())["records"]
SWITCH = srn.Network("A <-> B @ up, down", initial={"A": 1}, rates={"up": 0.4, "down": 0.7})
NOISE = {"light": lambda A, B: pm.Normal.dist(20 * A + 80 * B, 8)}
FRAMES = {"times": [1, 2, 3, 4], "counts": {"light": [25, 50, 75, 40]}, "noise": NOISE}


def frame_matrix(generator, levels, reading, sd, exposure, marked=None):
    """Return a frame's density by first and last state, by Fourier inversion.

    With ``marked``, a share of the exposure and a state, only paths in that state then count.
    """
    frequencies = np.linspace(-9 / sd, 9 / sd, 2 * int(3 * (np.ptp(levels) / sd + 8)) + 1)
    exponents = generator * exposure + 1j * frequencies[:, None, None] * np.diag(levels)
    share, state = marked or (1.0, slice(None))
    before, after = (linalg.expm(exponents * part) for part in (share, 1 - share))
    if marked:
        before, after = before[:, :, [state]], after[:, [state]]
    weights = np.exp(-1j * frequencies * reading - (sd * frequencies) ** 2 / 2)
    step = frequencies[1] - frequencies[0]
    return np.einsum("w,wij->ij", weights, before @ after).real * step / (2 * np.pi)


@pytest.mark.parametrize("case", CASES, ids=["one colour", "two colours"])
def test_the_reference_cases(case):
    levels = np.array([*case["levels"].values()], dtype=float).T

    def colour(x):
        if len(x) == 2:
            return lambda A, B: pm.Normal.dist(x[0] * A + x[1] * B, case["sd"])
        return lambda A, B, C: pm.Normal.dist(x[0] * A + x[1] * B + x[2] * C, case["sd"])

    counts = dict(zip(["donor", "acceptor"], case["readings"], strict=False))
    noise = dict(zip(counts, map(colour, levels), strict=True))
    data = srn.Snapshots(case["times"], counts, noise=noise, exposure=case["exposure"])
    network = srn.Network("\n".join(case["network"]), initial=case["initial"])
    assert srn.loglik(network, data) == pytest.approx(case["loglik"], abs=0.005)
    assert "errs by about" in str(srn.plan(network, data))


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(s, marks=pytest.mark.slow) for s in range(4, 20))]
)
def test_random_networks_have_the_value_and_gradient_of_fourier_inversion(seed):
    rng = np.random.default_rng(seed)
    kinds, molecules = [(2, 1), (4, 1), (3, 2), (2, 3)][seed % 4]
    names, pairs = "ABCD"[:kinds], [p for p in product(range(kinds), repeat=2) if p[0] != p[1]]
    pairs = [(i, j) for i, j in pairs if j == (i + 1) % kinds or rng.random() < 0.5]
    brightness = rng.integers(0, 4, kinds) + np.eye(kinds)[0] * 4  # some states look alike
    lines = [f"{names[i]} -> {names[j]} @ k{i}{j}" for i, j in pairs]
    lines.append(
        "Light := " + " + ".join(f"{x} * {n}" for x, n in zip(brightness, names, strict=True))
    )
    is_stationary, sd = bool(rng.integers(2)), rng.uniform(0.5, 1.5)
    network = srn.Network("\n".join(lines), initial={"A": molecules}, stationary=is_stationary)
    rates = dict(zip(network.parameters, rng.lognormal(-1, 0.8, len(pairs)), strict=True))
    times = np.cumsum(rng.choice([1.0, 1.6], 12))
    exposure, readings = rng.choice([0.0, 0.5, 1.0], 12), rng.uniform(0, 6 * molecules, 12)
    readings[3] = np.nan
    states = [s for s in product(range(molecules + 1), repeat=kinds) if sum(s) == molecules][::-1]

    def reference(values, width):
        generator = np.zeros((len(states),) * 2)
        for ((i, j), rate), (row, state) in product(
            zip(pairs, values, strict=True), enumerate(states)
        ):
            if state[i]:
                after = tuple(state + np.eye(kinds, dtype=int)[j] - np.eye(kinds, dtype=int)[i])
                generator[row, [states.index(after), row]] += rate * state[i] * np.array([1, -1])
        law = linalg.expm(generator * 500 * is_stationary)[0]
        for gap, length, reading in zip(np.diff(times, prepend=0), exposure, readings, strict=True):
            law = law @ linalg.expm(generator * (gap - length * np.isfinite(reading)))
            if np.isfinite(reading):
                law = law @ frame_matrix(generator, states @ brightness, reading, width, length)
        return np.log(law.sum())

    with pm.Model() as model:
        vector = pm.Normal("x", np.log([*rates.values(), sd]), shape=len(pairs) + 1)
        given = pm.math.exp(vector)
        noise = {"Light": lambda mean: pm.Normal.dist(mean, given[-1])}
        data = srn.Snapshots(times, {"Light": readings}, noise=noise, exposure=exposure)
        own = {name: given[i] for i, name in enumerate(rates)}
        srn.ReactionProcess("y", network, rates=own, observed=data)
    density = model.logp(model.observed_RVs)
    outputs = [density, pytensor.grad(density, model.value_vars[0])]
    function = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    shift, direction = rng.normal(size=(2, len(pairs) + 1))
    point = np.log([*rates.values(), sd]) + 0.2 * shift
    value, gradient = function({"x": point})
    assert value == pytest.approx(reference(np.exp(point[:-1]), np.exp(point[-1])), abs=0.005)
    by_differences = slope(lambda h: function({"x": point + h * direction})[0])
    assert gradient @ direction == pytest.approx(by_differences, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("law", "is_quadratic"),
    [
        (lambda mean, width: pm.Normal.dist(mean, width * (1 + mean / 50) ** 0.5), True),
        (lambda mean, width: pm.StudentT.dist(4, mu=mean, sigma=width), False),
    ],
)
def test_interpolated_readings_have_the_value_and_gradient_of_weighed_ones(
    law, is_quadratic, monkeypatch
):
    rng, times = np.random.default_rng(1), np.arange(1, 81)
    with pm.Model() as model:
        # The traces' levels are equal here, and yet each has its own slope.
        levels, width = pm.Normal("level", 80, shape=2), pm.Normal("width", 8)
        noise = {"light": lambda A, B, trace: law(20 * A + levels[trace] * B, width)}
        traces = [
            srn.Snapshots(
                times,
                {"light": rng.uniform(10, 90, 80)},
                noise=noise,
                covariates={"trace": trace},
                exposure=1,
            )
            for trace in range(2)
        ]
        srn.ReactionProcess("y", SWITCH, observed=traces)
    outputs = [model.logp(), model.dlogp()]
    function = model.compile_fn(outputs, inputs=model.value_vars, mode="FAST_COMPILE")
    runs = mock.Mock(wraps=parabolas.Run)
    monkeypatch.setattr(parabolas, "Run", runs)
    for level in ([80.0, 80.0], [75.0, 85.0]):
        found = []
        for fewest in (32, np.inf):
            monkeypatch.setattr(parabolas, "_FEWEST_ROWS", fewest)
            found.append(np.hstack(function({"level": np.array(level), "width": 8.0})))
        np.testing.assert_allclose(*found, rtol=1e-9)
    assert runs.called == is_quadratic


def test_a_vanishing_exposure_gives_the_value_without_one():
    plain = srn.loglik(SWITCH, srn.Snapshots(**FRAMES))
    for exposure in (0, 1e-9):
        found = srn.loglik(SWITCH, srn.Snapshots(**FRAMES, exposure=exposure))
        assert found == pytest.approx(plain, abs=1e-6)


def test_an_unbounded_count_with_a_dose_a_schedule_and_rates_by_cell():
    network = srn.Network("-> M @ k \n M -> @ 1 \n at 2: M += 2")
    noise, readings = {"M": lambda mean: pm.Normal.dist(mean, 1.0)}, [0.4, 1.5, 3.2]
    data = srn.Snapshots([1, 2, 3], {"M": readings}, noise=noise, exposure=0.7)
    found = srn.loglik(network, [data] * 2, {"k": srn.Schedule([0, 1], [[0.5, 1.5], 0.2])})
    counts = np.arange(20.0)
    for first, value in zip([0.5, 1.5], found, strict=True):
        law = np.eye(20)[0]
        for time, k, reading in zip([1, 2, 3], [first, 0.2, 0.2], readings, strict=True):
            generator = np.diag(counts[1:], -1) + k * np.eye(20, k=1) - np.diag(counts + k)
            law = (
                law
                @ linalg.expm(0.3 * generator)
                @ frame_matrix(generator, counts, reading, 1, 0.7)
            )
            law = law @ np.eye(20, k=2 * (time == 2))
        assert value == pytest.approx(np.log(law.sum()), abs=0.005)


def test_hidden_states_at_the_ends_of_frames_and_within_them():
    generator, levels = np.array([[-0.4, 0.4], [0.7, -0.7]]), np.array([20.0, 80.0])
    matrices = [frame_matrix(generator, levels, y, 8, 1) for y in FRAMES["counts"]["light"]]

    def chance_of_b(frame, share, known=4):
        marked = frame_matrix(generator, levels, FRAMES["counts"]["light"][frame], 8, 1, (share, 1))
        parts = [*matrices[:frame], marked, *matrices[frame + 1 : known]]
        joint, total = (
            np.linalg.multi_dot([np.eye(2), *x])[0].sum() for x in (parts, matrices[:known])
        )
        return joint / total

    data, times = srn.Snapshots(**FRAMES, exposure=1), [1.0, 1.25, 1.7, 2.0, 3.5]
    found = srn.smooth(SWITCH, data, times=times, draws=4000, rng=1)
    expected = [chance_of_b(*own) for own in [(0, 1), (1, 0.25), (1, 0.7), (1, 1), (3, 0.5)]]
    np.testing.assert_allclose(found["B_pmf"][:, 1], expected, atol=0.004)
    np.testing.assert_allclose(found["B"].mean("draw"), expected, atol=0.03)
    filtered = srn.filter(SWITCH, data, times=[2.0, 2.5])["B_pmf"].values
    assert filtered[0, 1] == pytest.approx(chance_of_b(1, 1, known=2), abs=1e-3)
    np.testing.assert_allclose(filtered[1], filtered[0] @ linalg.expm(generator / 2), atol=1e-9)

    def chance(path):
        return np.prod([m[i, j] for m, i, j in zip(matrices, (0, *path), path, strict=False)])

    best = max(product(range(2), repeat=4), key=chance)
    assert tuple(srn.most_likely_path(SWITCH, data)["B"].values) == best


def test_the_default_times_of_hidden_states_are_the_ends_of_frames():
    short = {"times": [1, 2], "counts": {"light": [25, 50]}, "noise": NOISE}
    films = [srn.Snapshots(**own, exposure=1) for own in (FRAMES, short)]
    posterior = xr.Dataset({"up": (("chain", "draw"), [[0.4, 0.4]])})
    with pm.Model():
        srn.ReactionProcess("y", SWITCH, rates={"up": pm.LogNormal("up")}, observed=films)
        hidden = srn.hidden_states(posterior, rng=1, progressbar=False)
    assert hidden["time"].values.tolist() == [0, 1, 2, 3, 4]
    assert np.isnan(hidden["B"].values[0, 0]).sum(axis=1).tolist() == [0, 2]
    np.testing.assert_allclose(hidden["B_pmf"][0], srn.smooth(SWITCH, films[0])["B_pmf"], atol=1e-9)


def test_draws_and_predictions_are_of_the_mean():
    noise = {"B": lambda mean: pm.Normal.dist(mean, 0.01)}
    data = srn.Snapshots([2, 4], {"B": [1.0, 1.0]}, noise=noise, exposure=1.5)
    network = srn.Network("A -> B @ k", initial={"A": 1})
    draws = pm.draw(
        srn.ReactionProcess.dist(network, rates={"k": 0.5}, observe=[data] * 4000), random_seed=1
    )
    cells = srn.unpack(draws, observe=data)
    assert cells[0].exposure.tolist() == [1.5, 1.5]
    means = np.array([cell.counts["B"] for cell in cells.values()])
    expected = 1 - (np.exp(-0.5 * np.array([0.5, 2.5])) - np.exp([-1, -2])) / 0.75
    np.testing.assert_allclose(means.mean(axis=0), expected, atol=0.025)
    is_between = (means[:, 0] > 0.1) & (means[:, 0] < 0.9)
    assert is_between.mean() == pytest.approx(
        np.diff(stats.expon.cdf([0.65, 1.85], scale=2))[0], abs=0.03
    )

    dark = srn.Snapshots(
        [2], {"B": [0.0]}, noise={"B": lambda x: pm.Normal.dist(x, 0.02)}, exposure=1.5
    )
    with pm.Model():
        srn.ReactionProcess("y", network, rates={"k": pm.Gamma("k", 2, 4)}, observed=dark)
        posterior = xr.Dataset({"k": (("chain", "draw"), np.full((1, 3000), 0.5))})
        future = srn.predict(posterior, [4.0], rng=1, progressbar=False)
        with pytest.raises(srn.InputError, match="overlaps the record"):
            srn.predict(posterior, [3.0], progressbar=False)
    assert future["B_reading"].mean() == pytest.approx(expected[0], abs=0.03)
    assert future["B"].mean() == pytest.approx(1 - np.exp(-1), abs=0.03)


def test_the_quadrature_follows_a_noise_far_narrower_than_the_planned_one():
    data = srn.Snapshots(**FRAMES, exposure=1)
    with pm.Model() as model:
        sd = pm.Normal("sd", 40)
        noise = {"light": lambda A, B: pm.Normal.dist(20 * A + 80 * B, sd)}
        srn.ReactionProcess(
            "y", SWITCH, observed=srn.Snapshots(**FRAMES | {"noise": noise}, exposure=1)
        )
    generator, levels = np.array([[-0.4, 0.4], [0.7, -0.7]]), np.array([20.0, 80.0])
    matrices = [frame_matrix(generator, levels, y, 3, 1) for y in data.counts["light"]]
    found = model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")({"sd": 3.0})
    assert found == pytest.approx(np.log(np.linalg.multi_dot(matrices)[0].sum()), abs=0.005)
    sharp = {"light": lambda A, B: pm.Normal.dist(20 * A + 80 * B, 0.02)}
    with pytest.warns(srn.AccuracyWarning, match="could not be resolved"):
        srn.loglik(SWITCH, srn.Snapshots(**FRAMES | {"noise": sharp}, exposure=1))


def test_an_exposure_survives_a_table_a_pickle_and_a_plan():
    data = srn.Snapshots(**FRAMES, exposure=[1, 0.5, 0.5, 1])
    text = data.to_frame().to_csv(index=False)
    assert srn.read_snapshots(io.StringIO(text), noise=NOISE) == data != srn.Snapshots(**FRAMES)
    table = srn.Snapshots(**FRAMES).to_frame()
    assert srn.Snapshots.from_frame(table, noise=NOISE, exposure=1).exposure.tolist() == [1] * 4
    likelihood, rates = build(SWITCH, data)
    copy = pickle.loads(pickle.dumps(likelihood))
    assert copy.evaluate(rates).loglik == likelihood.evaluate(rates).loglik


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"exposure": [1, 1.2, 1, 1]}, "row 1 runs from 0.8 to 2, and so overlaps"),
        ({"exposure": 1, "t_start": 0.5}, "but the record starts at 0.5"),
        ({"exposure": -1}, "exposure at row 0 is -1"),
        ({"exposure": [1, 1]}, "2 values, for 4 times"),
        ({"exposure": 1, "noise": None}, "needs a noise"),
        ({"exposure": 1, "increments": "light"}, "cannot also be a mean"),
    ],
)
def test_a_faulty_exposure_is_refused(changes, message):
    with pytest.raises(srn.InputError, match=message):
        srn.Snapshots(**FRAMES | changes)


def test_what_cannot_follow_an_exposure_says_so():
    data = srn.Snapshots(**FRAMES, exposure=1)
    normal = {"B": lambda n: pm.Normal.dist(n, 5)}
    many = srn.Snapshots([1, 2], {"B": [130.0, 220.0]}, noise=normal, exposure=1)
    binomial = {"B": lambda n: pm.Binomial.dist(n, 0.5)}
    for network, records, keywords, message in [
        (SWITCH, data, {"method": "pf"}, "method='pf' cannot follow them"),
        (SWITCH.replace(initial={"A": 500}), many, {}, "at most 64 states"),
        (
            SWITCH,
            data,
            {"rates": {"up": srn.Schedule([0, 1.5], [1, 2])}},
            "1.5 falls within the exp",
        ),
        (
            SWITCH,
            srn.Snapshots([1], {"B": [1]}, noise=binomial, exposure=1),
            {},
            "needs whole counts",
        ),
    ]:
        with pytest.raises(srn.InputError, match=message):
            srn.loglik(network, records, **keywords)


@pytest.mark.slow
@pytest.mark.longest
def test_intervals_hold_the_rates_of_states_that_last_one_frame():
    rng, held = np.random.default_rng(1), []
    instants = (np.arange(200 * 300) + 0.5) / 200  # The means are made without the exposure's code.
    knots, grid = np.linspace(-1.2, 1.2, 7), np.linspace(-1.2, 1.2, 241)  # of the log rates
    for _ in range(150):
        truth = rng.normal(0, 0.3, 2)
        rates = dict(zip(SWITCH.parameters, np.exp(truth), strict=True))
        states = srn.simulate_counts(SWITCH, instants, rates=rates, rng=rng)["B"].values
        light = rng.normal(20 + 60 * states.reshape(300, -1).mean(axis=1), 8)
        film = srn.Snapshots(np.arange(1, 301), {"light": light}, noise=NOISE, exposure=1)
        likelihood = build(SWITCH, film)[0]
        logs = [likelihood.evaluate(np.exp([[x]])).loglik[0] for x in product(knots, knots)]
        loglik = interpolate.RectBivariateSpline(knots, knots, np.reshape(logs, (7, 7)))(grid, grid)
        prior = stats.norm.pdf(grid, 0, 0.3)
        posterior = np.exp(loglik - loglik.max()) * np.outer(prior, prior)
        for true, marginal in zip(truth, (posterior.sum(1), posterior.sum(0)), strict=True):
            held.append(0.05 < marginal[grid < true].sum() / marginal.sum() < 0.95)
    print(f"The intervals held {np.mean(held):.1%} of the rates.")
    assert 0.85 <= np.mean(held) <= 0.95
