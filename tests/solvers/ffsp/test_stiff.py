"""Implicit steps on blocks that are too large for tables and too stiff for series."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pymc_srn as srn
from tests.support.engine import assert_same_pmf, build, differentiate, slope

SHARED = Path(__file__).parents[4] / "shared"
# Both states of the gene make M alike, so M is Poisson however fast they switch.
GENE = "U <-> V @ fast, fast\nU -> U + M @ b{0}\nV -> V + M @ b{0}\nM -> @ d"


def gene(fast, timed=""):
    rates = {"fast": fast, "b": 200.0, "d": 0.5}
    return srn.Network(GENE.format(timed), initial={"U": 1}, rates=rates, time="t")


@pytest.mark.parametrize("reading", [250, 130, pytest.param(400, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_rare_readings_and_their_gradient_are_right_at_any_stiffness(reading):
    record, mean = srn.Snapshots([2.0], {"M": [reading]}), -400 * np.expm1(-1)
    works = []
    for fast in (1e7, 1e12):
        found = differentiate(gene(fast), record)
        assert found.loglik == pytest.approx(stats.poisson.logpmf(reading, mean), abs=1e-7)
        assert found.by_log_rate["b"] == pytest.approx(reading - mean, abs=1e-4)
        works.append(found.work)
    assert works[1] < 1.5 * works[0]


@pytest.mark.slow
def test_time_in_a_law_with_a_jump_that_is_inferred():
    net = gene(1e8, " * where(t < w, 1 + sin(4 * t), 0.2)")
    net = net.replace(rates={**net.rates, "w": 1.3})
    times, counts = np.array([1.0, 1, 2, 2]), [240, 180, 150, 260]

    def expected(w):
        def made(s, t):
            return 200 * (1 + np.sin(4 * s) if s < w else 0.2) * np.exp(0.5 * (s - t))

        means = [integrate.quad(made, 0, t, (t,), points=[w], epsrel=1e-13)[0] for t in times]
        return stats.poisson.logpmf(counts, means).sum()

    found = differentiate(net, srn.Snapshots.population(times, {"M": counts}))
    assert found.loglik == pytest.approx(expected(1.3), abs=1e-7)
    assert found.by_log_rate["w"] == pytest.approx(1.3 * slope(lambda h: expected(1.3 + h)), 1e-5)


@pytest.mark.parametrize(
    ("law", "shape"),
    [
        ("1 + (w - 1) * sin(4 * t)", lambda w, t: 1 + (w - 1) * np.sin(4 * t)),  # constant at w = 1
        (
            "1 + 20 * w * exp(-1e5 * (t - 1)^2)",
            lambda w, t: 1 + 20 * w * np.exp(-1e5 * (t - 1) ** 2),
        ),
        ("w + (U + V) * sin(4 * t)^2", lambda w, t: w + np.sin(4 * t) ** 2),
    ],
    ids=["no amplitude", "brief pulse", "time with counts"],
)
@pytest.mark.slow
def test_implicit_steps_miss_no_change_in_a_law_or_in_its_gradient(law, shape):
    text = f"U <-> V @ 1e8, 1e8\n-> M ; 150 * (U + V) * ({law})\nM -> @ 0.5"
    net = srn.Network(text, initial={"U": 1}, rates={"w": 1.0}, time="t")

    def expected(w):
        def made(t):
            return 150 * shape(w, t) * np.exp(0.5 * (t - 2))

        mean = integrate.quad(made, 0, 2, points=[0.98, 1, 1.02], epsrel=1e-13)[0]
        return stats.poisson.logpmf(230, mean)

    found = differentiate(net, srn.Snapshots([2.0], {"M": [230]}))
    assert found.loglik == pytest.approx(expected(1.0), abs=1e-7)
    assert found.by_log_rate["w"] == pytest.approx(slope(lambda h: expected(1 + h)), 1e-5)


def test_hidden_laws_and_paths_are_right_in_implicit_steps():
    net, record, counts = gene(1e9), srn.Snapshots([2.0], {"M": [250]}), np.arange(500)
    made = -400 * np.expm1(-0.5)
    assert_same_pmf(
        srn.filter(net, record, times=[1.0])["M_pmf"][0], stats.poisson.pmf(counts, made)
    )
    # Of those alive at time 1, some are among the 250 and the others die before the reading.
    share = made * np.exp(-0.5) / (-400 * np.expm1(-1))
    law = np.convolve(
        stats.binom.pmf(counts, 250, share), stats.poisson.pmf(counts, -made * np.expm1(-0.5))
    )
    assert_same_pmf(srn.smooth(net, record, times=[1.0])["M_pmf"][0], law)


@pytest.mark.slow
@pytest.mark.skipif(not (SHARED / "data" / "stl1_smfish").is_dir(), reason="needs the STL1 data")
def test_stl1_is_solved_with_default_settings():
    case = json.loads((SHARED / "cases" / "stl1.json").read_text())
    table = pd.read_csv(SHARED / "data" / "stl1_smfish" / "stl1.csv").query("replica == 1")
    net = srn.Network(
        "\n".join(case["network"]),
        **{name: case[name] for name in ("time", "stationary", "initial", "rates")},
    )
    cells = srn.Snapshots.population(table["time"], {"M": table["total"]})
    likelihood, rates = build(net, cells)
    found = likelihood.evaluate(rates, cotangent=np.ones(len(table)))
    likelihood.check(found)
    assert found.loglik.sum() == pytest.approx(case["loglik"], abs=1e-3)

    # Where the rates are less stiff a series could do too, but with ten times the work.
    [solver], slower = likelihood.solvers, rates.copy()
    slower[..., likelihood.problem.network.parameters.index("k21o")] /= 4
    everyone = range(len(table))
    job = solver._job(likelihood.request(slower), everyone)
    assert solver.space.solve(solver.segments(everyone, True), job).job.implicit


def test_many_jumps_behind_a_stiff_block_take_few_steps_each():
    text = "U <-> V @ 1e9, 1e9\n-> M @ 3\nM -> @ 0.01\n-> Y ; k * (U + V) + 0 * M"
    net = srn.Network(text, initial={"U": 1, "M": stats.poisson(300)}, rates={"k": 40.0})
    path = srn.Trajectory.from_events(np.linspace(0.01, 4.99, 200), "Y", t_end=5)
    found = differentiate(net, path)
    assert found.loglik == pytest.approx(200 * np.log(40) - 200, abs=1e-7)
    assert found.work < 1e9
