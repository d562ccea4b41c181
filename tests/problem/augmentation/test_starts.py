"""``initial=`` where a network is used: each molecule survives to the reading on its own."""

import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.linalg import expm

import pymc_srn as srn
from pymc_srn.distribution.graphs.tensors import interpret
from tests.support.engine import slope
from tests.support.helpers import LONGEST, draw, logp

NET, SURVIVES, N = srn.Network("A -> @ 0.5"), np.exp(-0.5), np.arange(100)
ONE = srn.Snapshots([1], {"A": [2]})
TWO = {"a": ONE, "b": srn.Snapshots([1], {"A": [5]})}
poisson = stats.poisson.pmf


def expected(pmf, seen=2):
    return np.log(pmf @ stats.binom.pmf(seen, N, SURVIVES))


def build(initial, observed=ONE):
    with pm.Model(coords={"other": ["b", "a"]}) as model:
        mean = pm.Normal("mean", 3, 1e-6)
        srn.ReactionProcess("y", NET, observed=observed, initial=initial(mean))
    return model


LAWS = {
    "mixture": (
        lambda m: {"A": pm.Mixture.dist([0.3, 0.7], [pm.Poisson.dist(m), pm.Poisson.dist(9)])},
        lambda m: 0.3 * poisson(N, m) + 0.7 * poisson(N, 9),
    ),
    "truncated": (
        lambda m: {"A": pm.Truncated.dist(pm.Poisson.dist(m), 1, 5)},
        lambda m: poisson(N, m) * (N > 0) * (N < 6) / poisson(N[1:6], m).sum(),
    ),
    "categorical": (
        lambda m: {"A": pm.Categorical.dist(pt.stack([0.2, 0.2, m / 10, 0.6 - m / 10]))},
        lambda m: np.pad([0.2, 0.2, m / 10, 0.6 - m / 10], (0, 96)),
    ),
    "weights": (
        lambda m: [(m / 10, {"A": 2}), (1 - m / 10, {"A": 9})],
        lambda m: (N == 2) * m / 10 + (N == 9) * (1 - m / 10),
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=LONGEST * (n in ("mixture", "truncated"))) for n in LAWS]
)
def test_an_inferred_law_gives_the_value_the_gradient_and_the_draws(name):
    initial, pmf = LAWS[name]
    model = build(initial)
    density = model.logp(model["y"])
    outputs = [density, pt.grad(density, model.value_vars[0])]
    found, gradient = interpret(model.value_vars, outputs)(2.5)
    assert found == pytest.approx(expected(pmf(2.5)), abs=1e-7)
    assert gradient == pytest.approx(slope(lambda h: expected(pmf(2.5 + h))), abs=1e-6)
    drawn = draw(model["y"], 200)[:, 0, 1, 1]
    assert drawn.mean() == pytest.approx(pmf(3) @ N * SURVIVES, abs=4 * drawn.std() / 200**0.5)


def test_a_discrete_variable_is_the_count_itself():
    model = build(lambda _: {"A": 10.0 - pm.Poisson("gone", 4)})
    assert logp(model, gone=np.int64(3)) == pytest.approx(expected(N == 7))


@pytest.mark.parametrize(
    "initial",
    [
        {"A": [3, 9]},
        {"A": {"b": 9, "a": 3}},
        {"A": pd.Series({"b": 9, "a": 3})},
        pd.DataFrame({"A": {"b": 9, "a": 3}}),
        {"b": {"A": 9}, "a": {"A": 3}},
        [({"b": 0, "a": 1}, {"A": 3}), ({"b": 1, "a": 0}, {"A": 9})],
        {"A": stats.binom(pd.Series({"b": 9, "a": 3}), 1.0)},
    ],
)
def test_starts_go_to_their_cells_by_label(initial):
    found = srn.loglik(NET, TWO, initial=initial)
    assert found == pytest.approx([expected(N == 3), expected(N == 9, 5)])


def test_variables_go_to_their_cells_by_their_coordinates():
    model = build(lambda _: {"A": pm.Poisson.dist(pm.Normal("m", [9, 3], dims="other"))}, TWO)
    both = [expected(poisson(N, 3)), expected(poisson(N, 9), 5)]
    assert logp(model, m=[9.0, 3.0]) == pytest.approx(both)
    model = build(lambda _: {"A": pm.Poisson("n", [9, 3], dims="other")}, TWO)
    assert logp(model, n=[9, 3]) == pytest.approx([expected(N == 3), expected(N == 9, 5)])


def test_species_that_are_not_named_start_as_in_the_network():
    net = srn.Network("A -> B @ 1\nC -> @ 1", initial={"A": 4, "C": 7})
    drawn = srn.simulate_counts(net, [0], draws=2, initial=[{"A": 1}, {"B": 2}])
    assert [drawn[name].values.ravel().tolist() for name in "ABC"] == [[1, 0], [0, 2], [7, 7]]


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        (lambda m: {"A": m}, "is a continuous variable"),
        (lambda m: {"A": pm.Normal.dist(m)}, "one discrete distribution"),
        (lambda m: {"A": 1 + pm.Poisson.dist(m)}, "a function of a distribution"),
        (lambda m: {"A": pm.Poisson.dist(pm.Gamma.dist(3, 1))}, "no variable of the model"),
        (lambda m: {"A": [1, 2, 3]}, r"start of 'A' in initial has shape \(3,\), for 2 cell"),
        (lambda m: {"a": {"A": 1}, "c": {"A": 2}}, "both in initial and in the cells"),
        (lambda m: [(m / 10, {"A": 3}), (0.1, {"A": 4})], "add up to 0.4"),
    ],
)
def test_bad_starts_are_refused(initial, message):
    with pytest.raises(srn.InputError, match=message):
        build(initial, TWO)


def test_counts_in_data_follow_new_cells():
    cells = [srn.Snapshots([1], {"A": [seen]}) for seen in (2, 5, 1)]
    with pm.Model() as model:
        initial, data = {"A": pm.Data("n", [3, 9])}, pm.Data("data", srn.pack(cells[:2]))
        srn.ReactionProcess("y", NET, observed=data, observe=cells, initial=initial)
        pm.set_data({"n": [2, 400, 4], "data": srn.pack(cells)})
        assert draw(model["y"])[1, 1, 1] == pytest.approx(400 * SURVIVES, abs=40)
        pm.set_data({"n": [2, 30, 4]})
    assert logp(model) == pytest.approx(stats.binom.logpmf([2, 5, 1], [2, 30, 4], SURVIVES))


@pytest.mark.parametrize("convert", [lambda law: law, lambda law: law.values])
def test_a_law_of_pymc_dims_goes_to_its_cells_by_its_coordinates(convert):
    if not hasattr(pmd, "Poisson"):
        pytest.skip("pymc.dims has no Poisson before PyMC 6")

    def initial(_):
        means = pmd.Normal("m", 5, 1, dims="other")
        return {"A": convert(pmd.Poisson.dist(means))}

    both = [expected(poisson(N, 3)), expected(poisson(N, 9), 5)]
    assert logp(build(initial, TWO), m=np.array([9.0, 3.0])) == pytest.approx(both)


def test_a_nested_model_takes_the_variables_of_the_one_around_it():
    with pm.Model() as model:
        count, mean = pm.Poisson("n", 6), pm.Gamma("m", 3, 1)
        with pm.Model("inner"):
            start = [(0.5, {"A": count}), (0.5, {"A": pm.ZeroInflatedPoisson.dist(0.5, mean)})]
            srn.ReactionProcess("y", NET, observed=ONE, initial=start)
    pmf = 0.5 * (N == 7) + 0.25 * poisson(N, 9)
    assert logp(model, "inner::y", n=np.int64(7), m=9.0) == pytest.approx(expected(pmf))


def test_probabilities_that_add_up_to_1_only_at_first_are_refused_later():
    model = build(lambda _: [(pm.Beta("p", 1, 1), {"A": 3}), (pm.Beta("q", 1, 1), {"A": 4})])
    with pytest.raises(srn.InputError, match="do not add up to 1 at every value"):
        logp(model, p=0.5, q=0.2)


ILLNESS = srn.Network("Well -> Ill @ 0.3 \n Ill -> Dead @ 0.2")
ERRORS = {"Well": {"Ill": 0.1}, "Ill": {"Well": 0.2}}
PATIENTS = srn.Snapshots.from_states(
    [60, 61, 5, 7],
    ["Ill", "Ill", "Well", "Dead"],
    cell=list("aabb"),
    misclassification=ERRORS,
    exact="Dead",
)


def hidden_markov(well):
    """The forward algorithm for the two patients."""
    start, generator = np.array([well, 1 - well]), np.array([[-0.3, 0.3], [0, -0.2]])
    seen_ill = np.array([0.1, 0.8])
    a = start * seen_ill @ expm(generator) @ seen_ill
    b = start * (1 - seen_ill) @ expm(2 * generator) @ [0, 0.2]
    return np.log([a, b])


def either_state(well):
    return [(well, {"Well": 1}), (1 - well, {"Ill": 1})]


def test_initial_gives_the_chances_of_a_misclassified_first_state():
    with pm.Model() as model:
        start = either_state(pm.Beta("well", 1, 1))
        srn.ReactionProcess("y", ILLNESS, observed=PATIENTS, initial=start)
    assert logp(model, well=0.97) == pytest.approx(hidden_markov(0.97))


def test_initial_is_refused_for_a_panel_whose_rows_are_already_an_array():
    with pytest.raises(srn.InputError, match="first time as t_start"):
        srn.ReactionProcess.dist(ILLNESS, observe=PATIENTS, initial=either_state(0.5))


def test_a_start_that_the_record_replaces_is_warned_of():
    path = srn.Trajectory([0, 1], counts={"A": [3, 2]})
    with pytest.warns(UserWarning, match="initial gives A = 5, but a record starts with A = 3"):
        srn.loglik(NET, path, initial={"A": 5})
