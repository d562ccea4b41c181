"""Families in a model: their variables, their data and their results."""

import io

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_srn as srn

AGES, TIMES = ["young", "old"], [1.0, 2.0]
NET = srn.Network(
    "ill[a]: S[a] -> I[a] @ sum(force[a, b], b) \n All[a] := S[a] + I[a]",
    indices={"a": AGES, "b": AGES},
    initial={"S": [6, 9]},
)
CASES = pd.DataFrame({"old": [4, 2], "young": [1, 0]})


def expected(young, old):
    return sum(
        stats.binom.logpmf(CASES[age], [people, people - CASES[age][0]], -np.expm1(-rate)).sum()
        for age, people, rate in [("young", 6, young), ("old", 9, old)]
    )


def logp(model, point):
    return model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")(point)


@pytest.mark.parametrize(
    "columns",
    [
        {"ill": CASES},
        {"ill": CASES[AGES].to_numpy()},
        {"ill": CASES.to_dict("list")},
        {"ill": xr.DataArray(CASES, dims=["time", "age"]).drop_vars("time").T},
        {f"ill[{age}]": CASES[age] for age in CASES},
    ],
)
def test_data_have_a_column_for_each_label(columns):
    data, rates = (
        srn.Snapshots(TIMES, columns, increments="ill"),
        {"force": [[0.1, 0.1], [0.2, 0.3]]},
    )
    assert srn.loglik(NET, data, rates) == pytest.approx(expected(0.2, 0.5))
    again = srn.read_snapshots(io.StringIO(data.to_frame().to_csv(index=False)))
    assert again == data


def test_columns_that_do_not_fit_are_refused():
    with pytest.raises(srn.InputError, match="3 columns without labels"):
        srn.loglik(NET, srn.Snapshots(TIMES, {"I": np.zeros((2, 3))}), {"force": 1})
    with pytest.raises(srn.InputError, match="give it a column for each label"):
        srn.loglik(NET, srn.Snapshots(TIMES, {"I": [0, 0]}), {"force": 1})
    with pytest.raises(srn.InputError, match="have no labels"):
        srn.pack(srn.Snapshots(TIMES, {"I": np.zeros((2, 2))}))


def test_a_variable_is_matched_by_the_labels_of_its_dimensions():
    data = srn.Snapshots(TIMES, {"ill": CASES}, increments="ill")
    with pm.Model(coords={"who": AGES[::-1], "whom": AGES}) as model:
        force = pm.math.exp(pm.Normal("x", dims=("who", "whom")))
        srn.ReactionProcess("y", NET, rates={"force": force}, observed=data)
        with pytest.raises(srn.InputError, match=r"'force' has the shape \(3,\)"):
            srn.ReactionProcess("z", NET, rates={"force": np.ones(3) * force[0, 0]}, observed=data)
    assert logp(model, {"x": np.log([[0.2, 0.3], [0.1, 0.1]])}) == pytest.approx(expected(0.2, 0.5))


def test_a_start_and_a_noise_may_differ_by_label():
    with pm.Model() as model:
        mean, seen = pm.Normal("mean", 5, shape=2), pm.Normal("seen", 0.5, shape=2)
        noise = {"S": lambda n, a: pm.Binomial.dist(n, seen[a])}
        data = srn.Snapshots([1.0], {"S": {"old": [3], "young": [1]}}, noise=noise)
        start = {"S": pm.Poisson.dist(mean)}
        srn.ReactionProcess("y", NET, rates={"force": 0.1}, initial=start, observed=data)
    found = logp(model, {"mean": np.array([4.0, 7.0]), "seen": np.array([0.3, 0.6])})
    assert found == pytest.approx(
        stats.poisson.logpmf([1, 3], np.exp(-0.2) * np.array([1.2, 4.2])).sum()
    )


def test_results_get_the_dimension_and_can_be_drawn(tmp_path):
    noise = {"ill": lambda n: pm.Poisson.dist(n + 0.1)}
    data = srn.Snapshots(TIMES, {"ill": CASES}, increments="ill", noise=noise)
    with pm.Model(coords={"a": AGES, "b": AGES}):
        force = pm.Exponential("force", 5, dims=("a", "b"))
        srn.ReactionProcess("y", NET, rates={"force": force}, observed=data)
        draws = np.broadcast_to([[0.1, 0.1], [0.2, 0.3]], (1, 4, 2, 2))
        posterior = xr.Dataset(
            {"force": (("chain", "draw", "a", "b"), draws)}, {"a": AGES, "b": AGES}
        )
        hidden = srn.hidden_states(posterior, times=[0, 2], rng=1, progressbar=False)
        future = srn.predict(posterior, [3, 4], rng=1, progressbar=False)
    assert hidden["S_pmf"].dims == ("time", "a", "S_count")
    assert hidden["S_pmf"].sel(time=0, a="old", S_count=9) == pytest.approx(1)
    assert future["ill_reading"].dims == hidden["I"].dims == ("chain", "draw", "time", "a")
    for result in (hidden, future, srn.simulate_counts(NET, [1], rates=posterior)):
        assert (result["All"].sel(a=AGES) == [6, 9]).all()

    hidden.to_netcdf(tmp_path / "hidden.nc")
    legend = srn.plot_hidden(xr.load_dataset(tmp_path / "hidden.nc"), "S").get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["S[young]", "S[old]"]
    assert srn.plot_hidden(hidden, "S[old]").lines[0].get_ydata()[0] == pytest.approx(9)
    assert srn.plot_predictive(future, "ill[old]").lines[0].get_ydata()[1:].tolist() == [4, 2]
