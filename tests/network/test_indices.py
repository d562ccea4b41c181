import io
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_srn as srn
from pymc_srn import InputError, Network, Schedule
from pymc_srn.network.rates import all_rates

AGES = ["young", "old"]
INDICES = {"a": AGES, "b": AGES}
TEXT = """infect[a]: S[a] -> I[a] ; beta * S[a] * sum(contact[a, b] * I[b], b)
I[a] ->   @ gamma[a]
All := sum(S[a] + I[a], a)"""
NET = Network(TEXT, indices=INDICES, initial={"S": [3, 4], "I": 1})


def written_out(text, **indices):
    return [str(reaction) for reaction in Network(text, indices=indices or INDICES).reactions]


def test_a_line_stands_for_one_for_each_label():
    assert NET.species == ("S[young]", "I[young]", "S[old]", "I[old]")
    assert str(NET.reactions[1]) == (
        "infect[old]: S[old] -> I[old] ; "
        "beta * S[old] * (contact[old, young] * I[young] + contact[old, old] * I[old])"
    )
    assert NET.initial == {"S[young]": 3, "I[young]": 1, "S[old]": 4, "I[old]": 1}


def test_a_neighbour_exists_only_within_the_labels():
    places = {"i": range(3)}
    assert written_out("X[i] -> X[i + 1] @ k", **places) == ["X[0] -> X[1] @ k", "X[1] -> X[2] @ k"]
    assert written_out("-> X[i] ; 1 + X[i - 1]", **places)[:2] == [
        "-> X[0] ; 1 + 0",
        "-> X[1] ; 1 + X[0]",
    ]
    assert written_out("-> X[0] ; sum(X[i - 1] / n[i - 1], i)", **places) == [
        "-> X[0] ; X[0] / n[0] + X[1] / n[1]"
    ]


def test_two_indices_a_label_and_a_subset():
    assert written_out("go[a, b]: X[a] + Y[b] <-> Z @ 1, 2")[1::4] == [
        "go_forward[young, old]: X[young] + Y[old] -> Z @ 1",
        "go_reverse[young, old]: Z -> X[young] + Y[old] @ 2",
    ]
    assert written_out("X[a] + X[b] -> @ 1")[0] == "2 X[young] -> @ 1"
    text = "-> S[young] @ 1 \n S[adult] -> V[adult] @ 1 \n S[a] -> @ 1"
    assert written_out(text, a=AGES, adult=["old"])[1] == "S[old] -> V[old] @ 1"


def test_it_prints_and_is_copied_as_it_was_written():
    assert NET.text == TEXT
    assert "sum(contact[a, b] * I[b], b)" in repr(NET)
    assert "start: S = [3, 4], I = 1" in repr(NET)
    assert pickle.loads(pickle.dumps(NET)) == NET
    assert NET.replace(initial={"I": {"old": 2, "young": 0}}).initial["I[old]"] == 2
    assert Network(TEXT, indices={"a": AGES[::-1], "b": AGES}) != Network(TEXT, indices=INDICES)


MATRIX = np.array([[1.0, 2.0], [3.0, 4.0]])
FRAME = pd.DataFrame(MATRIX, AGES, AGES)


@pytest.mark.parametrize(
    "contact",
    [
        MATRIX,
        MATRIX.tolist(),
        FRAME.iloc[::-1, ::-1],
        pd.DataFrame(MATRIX),
        FRAME.stack().iloc[::-1],
        FRAME.T.to_dict(),
        xr.DataArray(FRAME, dims=["a", "b"]).T.isel(a=[1, 0]),
        xr.DataArray(FRAME, dims=["who", "whom"]).isel(whom=[1, 0]),
    ],
)
def test_a_matrix_goes_by_its_labels_or_else_by_position(contact):
    rates = all_rates(NET, {"beta": 1, "gamma": 1, "contact": contact})
    assert [rates[f"contact[{a}, {b}]"] for a in AGES for b in AGES] == [1, 2, 3, 4]


def test_a_family_may_go_by_cell_and_in_time_and_a_member_by_itself():
    def gamma(value, **others):
        return all_rates(NET, {"beta": 1, "contact": 1, **others, "gamma": value})["gamma[old]"]

    assert gamma([[1, 2], [3, 4], [5, 6]]) == [2, 4, 6]
    assert gamma({"x": [1, 2], "y": {"old": 4, "young": 3}}) == {"x": 2, "y": 4}
    assert gamma(pd.DataFrame([[2, 1], [4, 3]], ["x", "y"], AGES[::-1])).to_dict() == {
        "x": 2,
        "y": 4,
    }
    assert gamma(Schedule([0, 5], [[1, 2], 7])) == Schedule([0, 5], [2, 7])
    assert gamma([1, 2], **{"gamma[ old ]": 9}) == 9


def test_a_law_for_a_family_has_its_parameters_by_label():
    start = Network(TEXT, indices=INDICES, initial={"S": stats.poisson([2, 5]), "I": 1}).initial
    assert (start["S[young]"].mean(), start["S[old]"].mean()) == (2, 5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("-> X @ 1\nS[c] -> @ 1", "Line 2, column 1: 'c' is neither an index nor a label"),
        ("S[a] -> ; k[b] * S[a]", "Line 1, column 11: the index 'b' is not bound"),
        ("S[a] -> ; sum(S[a], a)", "'a' is bound already"),
        ("-> S ; sum(k[a], c)", "'c' is neither an index"),
        ("S[a] -> @ 1\nS[a, b] -> @ 1", r"Line 2.*S\[a, b\] has 2 subscript"),
        ("S[a] -> @ 1\nS[three] -> @ 1", "Line 1.*goes by the index 'three', which has 3"),
        ("S[a] -> @ 1\n-> X ; S", "Line 2, column 8: 'S' has a subscript elsewhere"),
        ("die: S[a] -> @ 1", "needs them all"),
        ("S[a -> @ 1", "not closed"),
        ("S[a] -> S[a + 2] @ 1", "no label has the neighbour"),
        ("X[i] + Y[j] -> @ 1", "stands for 25,000,000"),
        ("-> X ; sum(sum(k[i, j], i), j)", "more than 10,000"),
        ("-> X @ 1\nE -> I @ delay(3)", "Line 2.*stages="),
        ("F -> @ 1\nat 5: F = binomial(F, 0.5)", "Line 2.*write a transfer"),
        ("F = binomial(F, 0.5)", "write a transfer"),
        ("geometric(3) M -> @ 1", "a burst must be a product"),
        ("-> gamma(3) M @ 1", r"geometric\(b\) M"),
        ("-> geometric(M) M @ 1", "mean of a burst.*cannot read 'M'"),
        ("-> poisson(-1) M @ 1", "mean of the burst.*is -1"),
        ("at 1: A + B -> @ 0.5", "one molecule at a time"),
        ("at 1: A -> ; 0.5", "the chance of each molecule"),
        ("at 1: A -> @ A / 9", "cannot read 'A'"),
        ("at 1: A -> B @ 0.6, A -> C @ 0.6", "sum of the chances.*is 1.2"),
    ],
)
def test_a_fault_in_the_text_is_named_with_its_place(text, message):
    indices = INDICES | {"three": ["x", "y", "z"], "i": range(5000), "j": range(5000)}
    with pytest.raises(InputError, match=message):
        Network(text, indices=indices)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"rates": {"gamma": [1, 2, 3]}}, "'gamma' has 3 entries.*needs 2 for 'a'"),
        ({"rates": {"contact": [1, 2]}}, "'contact' has 2 entries along the first of 1 axes"),
        ({"rates": {"gamma": {"young": 1, "olde": 2}}}, "label 'olde'"),
        ({"initial": {"S": [1]}}, "initial count of 'S' has 1 entries"),
        ({"indices": {"a": "ab", "b": AGES}}, "needs a list"),
        ({"indices": {"a": ["x", "x"], "b": AGES}}, "'x' twice"),
        ({"indices": {"a": ["(0, 5]"], "b": AGES}}, "without brackets"),
        ({"stages": {"onset": 2}}, "no reaction has the label 'onset'"),
        ({"stages": {"infect": 2.5}}, "whole number"),
        ({"stages": {"infect": 5000}}, "over 2,000"),
    ],
)
def test_a_faulty_argument_is_named(keywords, message):
    with pytest.raises(InputError, match=message):
        Network(TEXT, **{"indices": INDICES} | keywords)


def test_sbml_has_the_members_and_refuses_what_it_cannot_carry():
    pytest.importorskip("libsbml")
    network, file = NET.replace(rates={"beta": 0.1, "contact": MATRIX, "gamma": 1}), io.StringIO()
    network.to_sbml(file)
    read = Network.from_sbml(file.getvalue())
    assert read.initial["S_old"] == 4
    ours, theirs = (srn.solve_cme(own, [0.5]) for own in (network, read))
    np.testing.assert_allclose(ours["S_pmf"].sel(a="old"), theirs["S_old_pmf"], atol=1e-8)
    for text, stages, message in [
        ("go: A -> @ 1", {"go": 2}, "the stages of 'go'"),
        ("-> poisson(2) A @ 1", None, "the burst in"),
        ("at 1: A -> @ 0.5", None, "the transfer"),
    ]:
        with pytest.raises(InputError, match=f"SBML cannot carry {message}"):
            Network(text, stages=stages).to_sbml(file)
