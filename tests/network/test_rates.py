import numpy as np
import pandas as pd
import pytest

from pymc_srn import InputError, Network, Schedule
from pymc_srn.network.rates import rate_layout, rate_table

NETWORK = Network("-> M @ birth\nM -> @ decay", rates={"decay": 1})


def test_schedules_merge_into_epochs_from_the_latest_first_time():
    rates = {
        "birth": Schedule([-5, -1, 2, 4], [9, 1, 2, 3]),
        "decay": Schedule([0, 3, 4], [4, 5, 6]),
    }
    table = rate_table(NETWORK, rates)
    assert (table.since, table.changes.tolist()) == (0, [2, 3, 4])
    assert table.values.tolist() == [[[1, 4], [2, 4], [2, 5], [3, 6]]]


def test_shared_rates_make_one_set_and_per_cell_rates_one_each():
    table = rate_table(NETWORK, {"birth": 2}, cells=3)
    assert (table.values.tolist(), table.since) == ([[[2, 1]]], -np.inf)
    table = rate_table(NETWORK, {"birth": 0, "decay": Schedule([0, 1], [5, [6, 7]])}, cells=2)
    assert table.values.tolist() == [[[0, 5], [0, 6]], [[0, 5], [0, 7]]]


def test_a_schedule_takes_values_by_position_not_by_index():
    assert Schedule([0, 1], pd.Series([3.0, 4.0], index=[1, 0])).values == (3, 4)


def test_cells_without_labels_take_a_dict_by_number_and_a_series_by_position():
    rates = {"birth": {1: 5.0, 0: 4.0}, "decay": pd.Series([6.0, 7.0], index=["b", "a"])}
    assert rate_table(NETWORK, rates, cells=2).values.tolist() == [[[4, 6]], [[5, 7]]]


@pytest.mark.parametrize(
    "birth",
    [pd.Series([1.0, 2.0], index=[1, 0]), pd.Series({"a": 1.0, "b": 2.0}), {"b": 1.0, "a": 2.0}],
)
def test_labels_that_leave_the_order_of_such_cells_in_doubt_are_refused(birth):
    rates = {"birth": birth, "decay": pd.Series({"b": 1.0, "a": 2.0})}
    with pytest.raises(InputError, match=r"the rate 'birth'"):
        rate_table(NETWORK, rates, cells=2)


def test_tensors_stay_symbolic_in_the_layout_and_are_refused_as_numbers():
    import pytensor.tensor as pt

    vector = pt.tensor("levels", shape=(2,))
    entries = rate_layout({"birth": Schedule([0, 1], vector)}, 1).entries
    assert [entry.owner.inputs[0] for _, entry in entries] == [vector, vector]
    with pytest.raises(InputError, match="3 times and 2 values"):
        Schedule([0, 1, 2], vector)
    with pytest.raises(InputError, match="PyMC variables"):
        rate_table(NETWORK, {"birth": pt.scalar()})


@pytest.mark.parametrize(
    "rates, cause",
    [
        (None, "No value for the rate 'birth'"),
        ({"brith": 1}, "Did you mean 'birth'"),
        ({"M": 1}, "is a species"),
        ({"birth": -1}, "birth = -1, .* negative"),
        ({"birth": [1, -1]}, "for cell 1"),
        ({"birth": Schedule([0, 1], [1, np.nan])}, "nan in period 2"),
        ({"birth": [1, 2, 3]}, r"shape \(3,\), for 2"),
        ({"birth": "1"}, "not str"),
        ({"birth": None}, "not NoneType"),
        ({"birth": 1j}, "not complex"),
        ([1, 2], "must map names"),
    ],
)
def test_bad_rates_are_refused_by_name(rates, cause):
    with pytest.raises(InputError, match=cause):
        rate_table(NETWORK, rates, cells=2)


def test_a_negative_value_is_refused_only_if_it_makes_the_law_negative():
    hill = Network("-> M ; v / (1 + M^n)\nM -> @ exp(log_d)\nM -> P ; s * (P - M)")
    rates = {"v": 1, "n": -2, "log_d": -1, "s": -1}
    assert rate_table(hill, rates).values.tolist() == [[[1, -2, -1, -1]]]
    with pytest.raises(InputError, match="v = -1"):
        hill.replace(rates=rates | {"v": -1})
    with pytest.raises(InputError, match="a = 1, b = 2"):
        Network("M -> @ a - b", rates={"a": 1, "b": 2})


def test_time_in_a_law_points_to_its_keyword():
    with pytest.raises(InputError, match="time='t'"):
        rate_table(Network("-> M ; exp(-t)"), None)


@pytest.mark.parametrize(
    "times, values, cause",
    [
        ([0, 2, 1], [1, 2, 3], "1 follows 2"),
        ([0, 0], [1, 2], "must increase"),
        ([0, np.nan], [1, 2], "finite"),
        ([], [], "list of fixed numbers"),
        ([5], [1, 2], "1 times and 2 values"),
        ([0], 1.0, "must be a list"),
    ],
)
def test_a_malformed_schedule_is_refused(times, values, cause):
    with pytest.raises(InputError, match=cause):
        Schedule(times, values)
