"""Panels with a marker, and with exact times, against matrix products and msm's values."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.linalg import expm

import pymc_srn as srn

LUNGS = srn.Network(
    "Well -> Ill @ q12 \n Well -> Dead @ q13 \n Ill -> Dead @ q23", initial={"Well": 1}
)
NOISE = {"level": lambda acute, Ill: pm.Normal.dist(1 - Ill - 0.3 * acute, 0.5)}


@pytest.mark.parametrize("seed", range(6))
def test_states_and_a_marker_have_the_likelihood_of_matrix_products(seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.uniform(0.1, 1, 3)
    times, level = np.cumsum(rng.uniform(0.2, 1, 4)), rng.normal(0.5, 0.5, 4)
    states, acute = [["Well", "Ill", None][seed % 3], None, "Ill", "Dead"], rng.integers(2, size=4)
    level[-1], generator = np.nan, np.array([[-a - b, a], [0, -c]])
    given = {"counts": {"level": level}, "noise": NOISE, "covariates": {"acute": acute}}
    record = srn.Snapshots.from_states(times, states, exact="Dead", **given)
    law = np.eye(2)[int(states[0] == "Ill")]
    for row, gap in enumerate(np.diff(times)):
        law = law * stats.norm.pdf(level[row], np.array([1, 0]) - 0.3 * acute[row], 0.5)
        law = law * ([0, 1] if states[row] == "Ill" else 1) @ expm(generator * gap)
    found = srn.loglik(LUNGS, record, {"q12": a, "q13": b, "q23": c})
    assert found == pytest.approx(np.log(law @ [b, c]), abs=1e-8)
    assert srn.unpack(srn.pack(record), observe=record) == record


def test_a_marker_is_drawn_and_plotted_with_the_states():
    given = {"counts": {"level": np.ones(300)}, "noise": NOISE, "covariates": {"acute": 1}}
    people = srn.Snapshots.from_states(np.ones(300), ["Ill"] * 300, cell=range(300), **given)
    with pm.Model():
        srn.ReactionProcess("y", LUNGS, rates=dict.fromkeys(LUNGS.parameters, 1), observed=people)
        idata = pm.sample_prior_predictive(1, random_seed=1)
    [drawn] = srn.unpack(idata.prior_predictive["y"])
    levels = [own.counts["level"][-1] for own in drawn.values()]
    assert stats.kstest(levels, stats.norm(-0.3, 0.5).cdf).pvalue > 0.01
    assert "level" in srn.plot_predictive(idata, "level", group="prior_predictive").get_xlabel()


@pytest.mark.parametrize(
    ("noise", "message"),
    [(None, "'level' needs a noise"), ({"level": lambda n: pm.Normal.dist(n)}, "not a species")],
)
def test_a_marker_must_say_what_it_reads(noise, message):
    with pytest.raises(srn.InputError, match=message):
        record = srn.Snapshots.from_states([0], ["Well"], counts={"level": [1]}, noise=noise)
        srn.loglik(LUNGS, record, dict.fromkeys(LUNGS.parameters, 1))


def test_bos_has_msms_value(shared_data):
    pairs = {12: 0.01, 15: 0.002, 23: 0.07, 25: 0.01, 34: 0.07, 35: 0.02, 45: 0.03}
    net = srn.Network("\n".join(f"S{n // 10} -> S{n % 10} @ {q}" for n, q in pairs.items()))
    labels = {n: f"S{n}" for n in range(1, 6)}
    patients = srn.Snapshots.from_states(
        shared_data / "msm_more" / "bos.csv", cell="ptnum", labels=labels, exact=True
    )
    assert -2 * srn.loglik(net, patients).sum() == pytest.approx(3057.85781916437, abs=1e-5)


def test_fev_has_msms_value_near_its_maximum(shared_data):
    table = pd.read_csv(shared_data / "msm_more" / "fev.csv")
    usual = table["acute"].mean()  # msm centres its covariates

    def lungs(Ill, acute):
        return pm.Normal.dist(97.9 - 46.1 * Ill - 8.8 * (acute - usual), 16.2 + 1.5 * Ill)

    patients = srn.Snapshots.from_states(
        table,
        "fev",
        time="days",
        cell="ptnum",
        labels={999: "Dead"},
        exact="Dead",
        counts="fev",
        noise={"fev": lungs},
        covariates="acute",
    )
    found = srn.loglik(LUNGS, patients, {"q12": 6.274e-4, "q13": 7.633e-5, "q23": 8.008e-4})
    # msm's maximum is 51597.8909. Its estimates are rounded, and products of matrices give this.
    assert -2 * found.sum() == pytest.approx(51598.01691, abs=1e-4)
