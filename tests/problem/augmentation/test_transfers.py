import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_srn as srn
from tests.support.engine import assert_same_pmf, differentiate

CELL = srn.Network("M -> @ 0.1 \n at division: M -> @ p", initial={"M": 9})


def survivors(count, divisions, chance=0.5):
    return stats.binom.logpmf(count, 9, np.exp(-0.5) * (1 - chance) ** np.array(divisions))


@pytest.mark.parametrize(
    ("division", "times"),
    [
        (2.0, [1, 1, 1]),
        ([1, 3], [2, 2, 2]),
        ([[1, 3], [], [5]], [2, 0, 1]),
        (np.array([[1, 3], [np.nan, np.inf], [5, 6]]), [2, 0, 1]),
        ({"z": 4, "x": [3, 1, 2], "y": []}, [3, 0, 1]),
        (pd.Series({"y": [1], "x": [], "z": [2, 4]}), [0, 1, 2]),
    ],
)
def test_a_name_holds_one_time_several_or_a_list_for_each_cell(division, times):
    cells = {name: srn.Snapshots([5], {"M": [2]}) for name in "xyz"}
    found = srn.loglik(CELL, cells, {"division": division, "p": 0.5})
    np.testing.assert_allclose(found, survivors(2, times), atol=1e-7)


def test_the_chance_has_a_gradient():
    found = differentiate(CELL, srn.Snapshots([5], {"M": [2]}), {"division": [1, 3], "p": 0.3})
    expected = (survivors(2, 2, 0.3 + 1e-6) - survivors(2, 2, 0.3 - 1e-6)) / 2e-6
    assert found.loglik == pytest.approx(survivors(2, 2, 0.3), abs=1e-7)
    assert found.by_log_rate["p"] == pytest.approx(0.3 * expected, abs=1e-6)


def test_moments_treat_a_transfer_as_a_decay_with_the_same_survivors():
    data, solver = srn.Snapshots([5], {"M": [2]}), {"method": "moments", "tol": 1e-12}
    found = differentiate(CELL, data, {"division": [1, 3], "p": 0.3}, **solver)
    decay = srn.Network("M -> @ 0.1 - 0.4 * log(1 - p)", initial={"M": 9})
    expected = differentiate(decay, data, {"p": 0.3}, **solver)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-3)
    assert found.by_log_rate["p"] == pytest.approx(expected.by_log_rate["p"], abs=1e-3)


def test_ageing_moves_each_molecule_once():
    text = "at 1, 2: S[a] -> S[a + 1] @ 1"
    network = srn.Network(text, indices={"a": range(4)}, initial={"S": [3, 2, 0, 1]})
    found = srn.simulate_counts(network, [0.5, 1, 2], rng=1)["S"][0]
    np.testing.assert_equal(found.values, [[3, 2, 0, 1], [0, 3, 2, 1], [0, 0, 3, 3]])
    path = srn.simulate(network, 3, rng=1)
    assert (path.times.tolist(), path.counts["S[2]"].tolist()) == ([0, 1, 2, 3], [0, 2, 3, 3])
    moved = srn.transitions(network, [1.0])["probability"].sel(source="S[1]", target="S[2]")
    assert moved.item() == pytest.approx(1.0)


def test_each_molecule_can_double():
    network = srn.Network("at 1: X -> 2 X @ 0.4", initial={"X": 3})
    expected = stats.binom.pmf(np.arange(7) - 3, 3, 0.4)
    assert_same_pmf(srn.solve_cme(network, [1.0])["X_pmf"][0], expected)


@pytest.mark.parametrize("word", ["at", "after"])
@pytest.mark.parametrize(("is_dose_first", "left"), [(True, 0), (False, 4)])
def test_doses_and_transfers_at_one_time_act_as_written(word, is_dose_first, left):
    lines = [f"{word} 0.1 + 0.2: A += 4", f"{word} 0.3: A -> B @ 1"][:: 1 if is_dose_first else -1]
    network = srn.Network("\n".join(lines), initial={"A": 1})
    network = srn.Network(network.text, initial=network.initial)
    expected = [1 if word == "after" else left, left]
    assert srn.simulate_counts(network, [0.3, 1], rng=1)["A"].values.tolist() == [expected]
    assert srn.loglik(network, srn.Snapshots([0.3, 1], {"A": expected})) == pytest.approx(
        0, abs=1e-9
    )


def test_a_schedule_gives_each_time_its_own_chance():
    network = srn.Network("at 20, 40: S -> V @ coverage", initial={"S": 4})
    coverage = srn.Schedule([0, 20, 40], [0.0, 0.3, 0.5])
    found = srn.solve_cme(network, [40], rates={"coverage": coverage})["S_pmf"][0]
    assert_same_pmf(found, stats.binom.pmf(range(5), 4, 0.7 * 0.5))


def test_a_million_molecules_are_halved_without_bias():
    network = srn.Network("at 1000: F -> @ 0.5", initial={"F": 10**6})
    for leap in (False, True):
        left = srn.simulate_counts(network, [1000], draws=4, leap=leap, rng=1)["F"]
        assert abs(left.mean() - 500_000) < 1000


def test_a_law_of_the_time_goes_with_a_transfer():
    network = srn.Network("M -> @ 0.04 * t \n at 2, 5: M -> @ 0.5", initial={"M": 9}, time="t")
    assert srn.loglik(network, srn.Snapshots([5], {"M": [2]})) == pytest.approx(survivors(2, 2))


def test_a_prediction_has_the_transfers_to_come_and_not_the_past_ones():
    network = srn.Network("at 1, 2: A -> B @ p \n after 1: B -> C @ 1", initial={"A": 4})
    with pm.Model():
        data = srn.Snapshots([1], {"A": [3]})
        srn.ReactionProcess("y", network, rates={"p": pm.Beta("p", 2, 2)}, observed=data)
        posterior = xr.Dataset({"p": (("chain", "draw"), np.full((1, 500), 0.5))})
        future = srn.predict(posterior, [1.5, 2], rng=1, progressbar=False)
    assert (future["A"].sel(time=1.5) == 3).all()
    assert (future["C"] == 1).all()
    assert future["A"].sel(time=2).mean() == pytest.approx(1.5, abs=0.15)


def test_likely_slips_are_named():
    cells, half = [srn.Snapshots([5], {"M": [2]})] * 2, {"p": 0.5}
    with pytest.warns(UserWarning, match="as many times as there are cells"):
        srn.loglik(CELL, cells, half | {"division": [1, 2]})
    with pytest.warns(UserWarning, match="transfer at time -?0 has no effect"):
        srn.loglik(CELL, cells, half | {"division": 0})
    for rates, message in [
        ({"division": [1, 1.0, 3]}, "comes twice"),
        ({"division": [[1], [2], [3]]}, "3 entries, for 2 cell"),
        ({"division": "noon"}, "holds the times of a transfer"),
        ({"division": 1, "p": 1.5}, "chance of the transfer.*is 1.5"),
    ]:
        with pytest.raises(srn.InputError, match=message):
            srn.loglik(CELL, cells, half | rates)
    with pytest.raises(srn.InputError, match="is a transfer, so it cannot change a count that is"):
        srn.loglik(CELL, srn.Trajectory([0, 5], counts={"M": [9, 9]}), half | {"division": 9})
