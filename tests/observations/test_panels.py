import io
import pickle

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest

from pymc_srn import InputError, Snapshots
from pymc_srn.observations.panels import ENTRIES, STATE, code_of
from pymc_srn.observations.records import Records, as_records
from tests.observations.test_reading import read, workbook

pytestmark = pytest.mark.filterwarnings("error")

from_states = Snapshots.from_states
LABELS = {1: "Well", 2: "Ill", 3: "Dead", 8: ["Well", "Ill"], 9: None}
EITHER = ("Ill", "Well")
TABLE = "id,years,stage,sex\n7,0,1,0\n9,0.5,2,1\n7,2.25,3,0\n9,4,8,1\n"
COLUMNS = {"states": "stage", "time": "years", "cell": "id", "labels": LABELS}


@pytest.mark.parametrize(
    "states",
    [
        ["Well", ["Well", "Ill"], None, "Dead"],
        ["Well", "Well | Ill", "NA", "Dead"],
        [1, 8, 9, 3],
        [1, {1, 2}, np.nan, "3"],
        np.array([1.0, 8.0, np.nan, 3.0]),
        np.ma.masked_equal([1, 8, 0, 3], 0),
        pd.array([1, 8, None, 3]),
        pd.Categorical(["1", "1|2", None, "Dead"]),
    ],
)
def test_states_may_be_names_codes_sets_or_missing(states):
    assert from_states([0, 1, 2, 3], states, labels=LABELS).states == ("Well", EITHER, None, "Dead")


def test_names_that_look_like_missing_values_are_states():
    assert from_states([0, 1, 2], ["None", "Na", "NULL"]).states == ("None", "Na", None)


def test_counts_are_one_or_nought_and_missing_where_in_doubt():
    counts = from_states([0, 1, 2], [1, 8, 9], labels=LABELS).counts
    expected = {"Well": [1, np.nan, np.nan], "Ill": [0, np.nan, np.nan], "Dead": [0, 0, np.nan]}
    np.testing.assert_equal(dict(counts), expected)


def test_the_first_row_is_the_start_unless_a_start_is_given():
    late, early = (as_records(from_states([2, 3], ["A", "B"], t_start=t)) for t in (None, 1))
    codes = [code_of(("A",)), code_of(("B",))]
    assert (late.times.tolist(), late.readings[:, 0].tolist()) == ([2, 3], codes)
    assert late.is_reading.tolist() == [False, True]
    assert (early.times.tolist(), early.readings[1:, 0].tolist()) == ([1, 2, 3], codes)
    assert early.is_reading.tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("states", "times", "entries"),
    [
        (["Well", "Well", "Dead"], [0, 1, 2, 2], [0, 0, 1, 1]),
        (["Well", "Dead", "Dead"], [0, 1, 1, 2], [0, 1, 1, 1]),
        (["Dead", "Well", "Dead"], [0, 1, 2, 2], [0, 0, 1, 1]),
        (["Well", "Well", None], [0, 1, 2], [0, 0, 0]),
    ],
)
def test_an_exact_state_is_a_jump_before_its_reading(states, times, entries):
    records = as_records(from_states([0, 1, 2], states, exact="Dead"))
    assert (records.observed, records.measured) == (("Dead" + ENTRIES,), (STATE,))
    assert (records.times.tolist(), records.counts[:, 0].tolist()) == (times, entries)


def test_misclassification_is_kept_by_true_and_seen_state():
    matrix = pd.DataFrame([[0.9, 0.1], [0, 1]], ["A", "B"], ["A", "B"])
    for given in ({"A": {"B": 0.1}}, matrix):
        panel = as_records(from_states([0], ["A"], misclassification=given)).columns.panel
        assert (panel.misclassification, panel.states) == ({("A", "B"): 0.1}, ("A", "B"))


def test_individuals_made_apart_share_their_outcomes():
    cells = [from_states([0, 1], ["A", "B"]), from_states([0, 1], ["C", "A|D"])]
    assert set(as_records(cells).columns.panel.outcomes) == {*map(tuple, "ABCD"), ("A", "D")}


@pytest.mark.parametrize("exact", [None, "Dead"])
@pytest.mark.parametrize("t_start", [None, 0])
def test_random_individuals_survive_the_padded_array_and_pickling(exact, t_start):
    rng = np.random.default_rng(3)
    cell = np.sort(rng.integers(0, 60, 200))
    codes = rng.choice(list(LABELS), 200)
    if t_start is None:
        codes[np.diff(cell, prepend=-1) > 0] = 1
    given = {"labels": LABELS, "exact": exact, "misclassification": {"Well": {"Ill": 0.1}}}
    cells = from_states(np.arange(1, 201), codes, cell=cell, t_start=t_start, **given)
    records = as_records(cells)
    back = Records.from_array(records.to_array(), *records.columns).to_objects()
    assert back == list(cells.values())
    assert pickle.loads(pickle.dumps(cells)) == cells
    assert len({record.states for record in back}) > 20


def test_an_individual_whose_state_was_never_seen_stays_one():
    cell = from_states([1], [None], labels=LABELS, exact="Dead", t_start=0)
    records = as_records(cell)
    assert Records.from_array(records.to_array(), *records.columns).to_objects() == [cell]


def test_an_array_with_an_unknown_state_is_refused():
    columns = as_records(from_states([0, 1], ["A", "B"])).columns
    with pytest.raises(InputError, match="none of the states A, B"):
        Records.from_array(np.asarray(from_states([0, 1], ["A", "C"])), *columns)


def test_a_file_a_workbook_a_frame_and_arrays_give_the_same_individuals():
    given = {"exact": "Dead", "covariates": "sex"}
    expected = {
        7: from_states([0, 2.25], ["Well", "Dead"], exact="Dead", covariates={"sex": 0}),
        9: from_states([0.5, 4], ["Ill", EITHER], exact="Dead", covariates={"sex": 1}),
    }
    frame = pd.read_csv(io.StringIO(TABLE))
    book = workbook(Visits=[list(frame), *frame.to_numpy().tolist()])
    for content in (TABLE, "Trial\n\n" + TABLE.replace(",", ";").replace(".", ","), book):
        assert read(content, from_states, **COLUMNS, **given) == expected
    assert from_states(frame, **COLUMNS, **given) == expected
    given["covariates"] = frame[["sex"]]
    assert from_states(frame.years, frame.stage, cell=frame.id, labels=LABELS, **given) == expected


def test_covariates_of_states_stay_on_the_record():
    record = from_states([0, 1], ["A", "B"], covariates={"age": [50, 51]})
    assert record.covariates["age"].tolist() == [50, 51]
    assert as_records(record).covariates == ()
    np.testing.assert_array_equal(record, np.asarray(from_states([0, 1], ["A", "B"])))


def test_written_states_read_back():
    record = from_states([0, 1, 2, 3], [1, 8, 9, 3], labels=LABELS, covariates={"age": 50.5})
    assert from_states(record.to_frame()) == record
    assert read(record.to_frame().to_csv(index=False), from_states) == record
    with pytest.raises(InputError, match="from_states"):
        Snapshots.from_frame(record.to_frame())


def test_individuals_share_one_calendar():
    text = "cell,date,state\na,2020-01-11,A\nb,2020-01-01,A\na,2020-02-01,B"
    for t_start, first in ((None, 10), ("2019-12-31", 11)):
        cells = read(text, from_states, time_unit="day", t_start=t_start)
        assert cells["a"].times.tolist() == [first, first + 21]


def test_an_individual_spelt_in_two_ways_gets_a_warning():
    with pytest.warns(UserWarning, match="'ANN' at line 3 .* another cell than 'Ann'"):
        read("cell,time,state\nAnn,0,A\nANN,1,B", from_states)


@pytest.mark.parametrize(
    ("states", "options", "message"),
    [
        (["A"], {}, "2 times, so states must be a list"),
        ([1, 2], {}, "row 0 is 1, .* labels="),
        ([1, 5], {"labels": LABELS}, "row 1 is 5"),
        ([None, None], {}, "Every state is missing"),
        (["A|B", "A"], {}, "row 0 is not known.* t_start="),
        (["A", "A|D"], {"exact": "D"}, "row 1 may be 'D'"),
        (["A", "Dead"], {"exact": "dead"}, "Did you mean 'Dead'"),
        ([1, 3], {"labels": LABELS, "exact": "Death"}, "Did you mean 'Dead'"),
        ([1, 2], {"labels": {1: "A", 2: 5}}, r"labels\[2\] is 5"),
        ([1, 1], {"labels": {1: "A", "1": "B"}}, "two meanings"),
        (["A", "B"], {"t_start": 0.5}, "row 0 .* before the start"),
        (["A", "B"], {"misclassification": 0.1}, "maps each true state"),
        (["A", "B"], {"misclassification": {"A": {"B": 0.6, "C": 0.6}}}, "must hold the chances"),
        (["A", "B"], {"misclassification": {"A": {"A": 0.5, "B": 0.1}}}, "must hold the chances"),
        (["A", "B"], {"misclassification": {"A": {"B": 0.1}}, "exact": "B"}, "'B' is exact"),
        (["A", "B"], {"cell": ["a", None]}, "cell at row 1 is None"),
        (["A", "B"], {"cell": [{}, {}]}, "cell at row 0"),
        (["A", "B"], {"covariates": {"age": [1]}}, "1 values, for 2 times"),
        (["A", "B"], {"time": "years"}, "time= is for a table"),
        (["A", "B"], {"species": "A"}, "The states are the species"),
    ],
)
def test_bad_states_are_refused(states, options, message):
    with pytest.raises(InputError, match=message):
        from_states([0, 1], states, **options)


@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        (TABLE, {"cell": None}, "Give cell='id'"),
        (TABLE, {"cell": [7, 9, 7, 9]}, "cell= names a column"),
        (TABLE, {"states": "stages"}, "Did you mean 'stage'"),
        (TABLE + "7,1,1,0", {}, "out of order at line 6"),
        (TABLE + "NA,5,1,0", {}, "cell at line 6 .* is missing"),
        (TABLE + "9,5,4,0", {}, "line 6 .* is '4'"),
        (TABLE + "9,4,3,1", {"exact": "Dead"}, "line 6 .* has the time of the row before"),
    ],
)
def test_bad_tables_of_states_are_refused(text, changes, message):
    with pytest.raises(InputError, match=message):
        read(text, from_states, **COLUMNS | changes)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (Snapshots([1], {"A": [1]}), "holds states, and cell 1 counts"),
        (from_states([0], ["A"], exact="D"), "differ in exact="),
        (from_states([0], ["A"], misclassification={"A": {"B": 0.1}}), "in misclassification="),
    ],
)
def test_individuals_must_be_followed_alike(other, message):
    with pytest.raises(InputError, match=message):
        as_records([from_states([0], ["A"]), other])


def test_a_chance_of_misclassification_may_be_a_scalar_variable():
    chance, other = pt.scalar(), pt.scalar()

    def individual(p):
        return from_states([0], ["A"], misclassification={"A": {"A": 1 - p, "B": p}})

    panel = as_records([individual(chance), individual(chance)]).columns.panel
    assert panel.misclassification == {("A", "B"): chance}
    with pytest.raises(InputError, match="differ in misclassification="):
        as_records([individual(chance), individual(other)])
    with pytest.raises(InputError, match="scalar variables"):
        individual(pt.vector())


@pytest.mark.parametrize("diagonal", [(0, 0), (0.9, 0.8), (0, 0.8)])
def test_a_matrix_of_misclassification_has_the_rest_or_0_on_its_diagonal(diagonal):
    matrix = pd.DataFrame([[diagonal[0], 0.1], [0.2, diagonal[1]]], ["A", "B"], ["A", "B"])
    errors = {"A": {"B": 0.1}, "B": {"A": 0.2}}
    found, expected = (
        Snapshots.from_states([0, 1], ["A", "B"], misclassification=own) for own in (matrix, errors)
    )
    assert found == expected
    with pytest.raises(InputError, match=r"diagonal entry, 0\.5"):
        Snapshots.from_states([0], ["A"], misclassification={"A": {"A": 0.5, "B": 0.1}})


def test_individuals_may_be_labelled_by_dates():
    days = pd.Series(np.array(["2024-01-01", "2024-01-02"], "M8[ns]"))
    assert list(Snapshots.from_states([0, 0], ["A", "B"], cell=days)) == list(days)
