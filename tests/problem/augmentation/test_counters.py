"""Readings of definitions, firings, increments and states."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.linalg import expm

import pymc_srn as srn
from tests.support.helpers import draw, fitted, posterior

GENE = srn.Network("make: -> M @ k\nM -> @ 1\nMass := 2 * M", rates={"k": 2.0})
SOLVERS = [({}, 1e-7), ({"method": "pf", "particles": 4000, "rng": 0}, 0.15)]


def test_the_transplant_patients_give_the_values_of_msm(shared_data):
    net = srn.Network(
        "Well <-> Mild @ q12, q21 \n Mild <-> Severe @ q23, q32 \n"
        "Well -> Dead @ q14 \n Mild -> Dead @ q24 \n Severe -> Dead @ q34",
        initial={"Well": 1},
    )
    table, labels = pd.read_csv(shared_data / "cav" / "cav.csv"), dict(enumerate(net.species, 1))

    def deviance(q, **options):
        patients = srn.Snapshots.from_states(
            table, "state", time="years", cell="PTNUM", labels=labels, **options
        )
        names = ["q12", "q14", "q21", "q23", "q24", "q32", "q34"]
        return -2 * srn.loglik(net, patients, dict(zip(names, q, strict=True))).sum()

    first = [0.25, 0.25, 0.166, 0.166, 0.166, 0.25, 0.25]
    best = [0.12787, 0.04250, 0.22512, 0.34261, 0.04021, 0.13062, 0.30648]
    # msm centres a covariate over all rows but each patient's last.
    centre = table["sex"][table.duplicated("PTNUM", keep="last")].mean()
    ratio = np.exp(0.01 * (table.groupby("PTNUM")["sex"].first() - centre))
    errors = {"Well": {"Mild": 0.1}, "Mild": {"Well": 0.1, "Severe": 0.1}, "Severe": {"Mild": 0.1}}
    forward = [0.148, 0.0171, 0, 0.202, 0.081, 0, 0.126]
    assert deviance(first, exact="Dead") == pytest.approx(4908.81676838, abs=1e-6)
    assert deviance(first) == pytest.approx(4833.00640640, abs=1e-6)
    assert deviance([q * ratio for q in first], exact="Dead") == pytest.approx(
        4909.17147259, abs=1e-6
    )
    assert deviance(best, exact="Dead") == pytest.approx(3968.79789305, abs=1e-4)  # rounded rates
    misread = deviance(forward, exact="Dead", misclassification=errors, t_start=0)
    assert misread == pytest.approx(4296.91559958, abs=1e-6)


@pytest.mark.slow
@pytest.mark.longest
def test_weekly_reports_of_measles_by_particles():
    case = json.loads((Path(__file__).parents[2] / "cases" / "consett.json").read_text())
    at, size = case["loglik_at"], case["noise"][1]
    rates = case["rates"] | at["rates"]
    rho = rates.pop("rho")
    reports = srn.Snapshots(
        case["times"],
        case["counts"],
        increments=case["increments"],
        noise={"H": lambda n: pm.NegativeBinomial.dist(mu=rho * n + 1e-6, alpha=size)},
    )
    net = srn.Network("\n".join(case["network"]), initial=case["initial"], rates=rates)
    found = srn.loglik(net, reports, method="pf", particles=20_000, rng=0)
    assert found == pytest.approx(at["loglik"], abs=4 * at["standard_error"])


@pytest.mark.parametrize(("solver", "error"), SOLVERS)
def test_increments_and_watched_sums_from_a_stationary_start(solver, error):
    change = srn.Snapshots([1], {"M": [-1]}, increments="M")
    expected = stats.skellam.logpmf(-1, *[2 * (1 - np.exp(-1))] * 2)
    found = srn.loglik(GENE.replace(stationary=True), change, **solver)
    assert found == pytest.approx(expected, abs=error)
    text = "C <-> O1 @ 1, 3\nO1 <-> O2 @ 2, 1\nOpen := O1 + O2"
    channel = srn.Network(text, initial={"C": 1}, stationary=True)
    expected = np.log(np.array([1, 2]) / 3 @ expm([[-5, 2], [1, -1]]) @ [3, 0])
    found = srn.loglik(channel, srn.Trajectory([0, 1], {"Open": [1, 0]}), **solver)
    assert found == pytest.approx(expected, abs=error)


def test_a_reading_may_depend_on_watched_species_alone():
    path = srn.Trajectory([0, 0.5], {"M": [0, 1]}, t_end=2)
    noise = {"Mass": lambda n: pm.Normal.dist(n, 1)}
    seen = srn.Snapshots([1, 2], {"Mass": [2.5, 1]}, watched=path, noise=noise)
    expected = np.log(2) - 4 - 1.5 + stats.norm.logpdf([0.5, 1]).sum()
    assert srn.loglik(GENE, seen) == pytest.approx(expected)


def test_drawn_increments_have_their_own_intervals_and_covariates():
    reports = srn.Snapshots(
        [1, 2, 4],
        {"make": [1, None, 2]},
        increments="make",
        covariates={"share": [0.9, 0.5, 0.25]},
        noise={"make": lambda n, share: pm.Binomial.dist(n, share)},
    )
    net = srn.Network("make: -> M @ 4 * t\nM -> @ 1", time="t")
    drawn = draw(srn.ReactionProcess.dist(net, observe=[reports] * 500))[:, 1:, 1]
    assert np.isneginf(drawn[:, 1]).all()
    assert drawn[:, [0, 2]].mean(axis=0) == pytest.approx([1.8, 6], rel=0.12)
    assert drawn[:, [0, 2]].var(axis=0) == pytest.approx([1.8, 6], rel=0.3)


def test_drawn_states_are_misclassified():
    net = srn.Network("Well -> Ill @ 1\nIll -> Dead @ 1")
    patient = srn.Snapshots.from_states(
        [0, 1], ["Well", "Ill"], exact="Dead", misclassification={"Well": {"Ill": 0.4}}
    )
    with pm.Model() as model:
        srn.ReactionProcess("y", net, observed=[patient] * 1000)
    drawn = srn.unpack(draw(model["y"]), observe=patient).values()
    last = pd.Series([record.states[-1] for record in drawn]).value_counts(normalize=True)
    expected = [0.6 / np.e, 1.4 / np.e, 1 - 2 / np.e]
    assert last[["Well", "Ill", "Dead"]].to_numpy() == pytest.approx(expected, abs=0.055)


def test_a_forecast_counts_firings_from_the_end_and_carries_sums_on():
    model = fitted(GENE, srn.Snapshots([1], {"make": [5], "Mass": [6]}, increments="make"))
    futures = srn.forecast(posterior(k=[2.0] * 200), 2, model=model, rng=0, progressbar=False)
    assert {(f.counts["make"][0], f.counts["Mass"][0]) for f in futures} == {(0, 6)}
    ends = [[f.counts["make"][-1], f.counts["Mass"][-1]] for f in futures]
    assert np.mean(ends, axis=0) == pytest.approx([2, 4 + 2 / np.e], rel=0.17)


def test_a_total_that_falls_gets_a_warning_that_names_increments():
    noise = {"make": lambda n: pm.Poisson.dist(n + 0.1)}
    with pytest.warns(UserWarning, match=r"increments=\['make'\]"):
        srn.loglik(GENE, srn.Snapshots([1, 2, 3, 4], {"make": [2, 12, 5, 1]}, noise=noise))


def test_an_unknown_column_is_told_what_can_be_read():
    with pytest.raises(srn.InputError, match=r"species 'M'.*definitions 'Mass'.*firings of 'make'"):
        srn.loglik(GENE, srn.Snapshots([1], {"cases": [1]}))


@pytest.mark.parametrize(
    ("law", "message"), [("M * t", "changes with the time"), ("M * k", "put k in the noise law")]
)
def test_a_definition_that_is_read_must_be_one_of_counts(law, message):
    net = srn.Network(f"-> M @ k\nGlow := {law}", time="t")
    with pytest.raises(srn.InputError, match=message):
        fitted(net, srn.Snapshots([1], {"Glow": [1]}))
