import io
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest

from pymc_srn import InputError, Snapshots, Trajectory, read_snapshots
from pymc_srn.observations.covariates import named_arguments
from pymc_srn.observations.records import Records, as_records
from tests.observations.test_reading import read

pytestmark = pytest.mark.filterwarnings("error")


def thinned(count, tested, scale=1):
    return count * tested / scale


def reports(**changes):
    given = {"increments": "C", "covariates": {"tested": [5, None, 7], "dose": 2}} | changes
    return Snapshots([1, 2, 3], {"C": [4, None, 9], "M": [1, 2, 3]}, noise={"C": thinned}, **given)


def test_a_law_names_its_later_parameters_that_have_no_default():
    assert named_arguments(lambda n, a, b=1, *rest, c, **more: n) == ("a", "c")
    assert named_arguments(partial(thinned, tested=3)) == named_arguments(abs) == ()


def test_a_record_shows_its_increments_and_covariates():
    record = reports()
    assert record.increments == ("C",)
    np.testing.assert_equal(dict(record.covariates), {"dose": [2, 2, 2], "tested": [5, np.nan, 7]})
    assert "C (noisy increments), M" in repr(record) and "given dose, tested" in repr(record)
    with pytest.raises(ValueError, match="read-only"):
        record.covariates["dose"][0] = 1


def test_increments_and_covariates_count_in_equality_and_survive_pickling():
    assert pickle.loads(pickle.dumps(reports())) == reports()
    assert reports() != reports(increments=None)
    assert reports() != reports(covariates={"tested": [5, None, 8], "dose": 2})


def test_a_missing_increment_ends_an_interval_and_a_missing_count_means_nothing():
    for increments, is_same in (("C", False), (None, True)):
        gap = Snapshots([1, 2], {"C": [None, 3]}, increments=increments)
        assert (gap == Snapshots([2], {"C": [3]}, increments=increments)) is is_same
        assert as_records(gap).is_reading.tolist() == [False, not is_same, True]


def test_only_increments_may_be_negative():
    assert Snapshots([1], {"C": [-2]}, increments="C").counts["C"].tolist() == [-2]
    with pytest.raises(InputError, match="negative"):
        Snapshots([1], {"C": [-2], "D": [1]}, increments="D")


def test_an_increment_over_no_time_gets_a_warning():
    Snapshots([0, 1], {"C": [0, 2]}, increments="C")
    read("cell,time,C\na,1,3\nb,1,2", read_snapshots, increments="C")
    with pytest.warns(UserWarning, match="'C' at row 0 is 3, but no time has passed"):
        Snapshots([0, 1], {"C": [3, 2]}, increments="C")
    with pytest.warns(UserWarning, match="row 2 is 2"):
        Snapshots.population([1, 1, 0], {"C": [3, 4, 2]}, increments="C")
    with pytest.warns(UserWarning, match="line 3 of the file is 2"):
        read("cell,time,C\na,1,3\nb,0,2", read_snapshots, increments="C")


def test_each_cell_of_a_population_takes_its_own_covariates():
    cells = Snapshots.population(2, {"C": [3, 4]}, increments="C", covariates={"x": [5, 6], "y": 7})
    assert cells[1] == Snapshots([2], {"C": [4]}, increments="C", covariates={"x": 6, "y": 7})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"increments": "c"}, "Did you mean 'C'"),
        ({"covariates": ["tested"]}, "maps names to numbers"),
        ({"covariates": {"tested": [1, 2]}}, "2 values, for 3 times"),
        ({"covariates": {"tested": [None, 1, 2]}}, "missing at row 0, where a reading needs it"),
        ({"covariates": {"tested": [1, np.inf, 2]}}, "row 1 is infinite"),
        ({"covariates": {"tested": ["a", "b", "c"]}}, "not a number"),
        ({"covariates": {"no. tested": 1}}, "needs a name"),
        ({"covariates": {"lambda": 1}}, "needs a name"),
        ({"covariates": {"M": 1}}, "both read and a covariate"),
        ({"watched": Trajectory([0, 3], {"dose": [0, 1]})}, "both watched and a covariate"),
    ],
)
def test_bad_increments_and_covariates_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        reports(**changes)


def test_covariates_with_another_index_are_refused():
    with pytest.raises(InputError, match=r"labels of .* differ"):
        Snapshots([1, 2], {"M": pd.Series([1, 2])}, covariates={"x": pd.Series([1, 2], [1, 0])})


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (reports(increments=None), "Cell 1 reads 'C' as a count"),
        (reports(covariates={"tested": 1}), "Cell 1 lacks the covariate 'dose'"),
        (Snapshots([1], {"dose": [1]}), "which is a covariate of others"),
    ],
)
def test_cells_must_agree_on_increments_and_covariates(other, message):
    with pytest.raises(InputError, match=message):
        as_records([reports(), other])


def test_distinct_readings_are_told_apart_by_their_covariates():
    noise, tested = {"C": thinned}, [2, 1, 9, 2]
    cell = Snapshots(
        [1, 2, 3, 4], {"C": [5, 5, None, 5]}, noise=noise, covariates={"tested": tested}
    )
    rows, index = as_records(cell).distinct("C")
    assert (rows.tolist(), index.tolist()) == ([[5, 1], [5, 2]], [-1, 1, 0, -1, 1])


@pytest.mark.parametrize("watch", [False, True])
def test_random_increments_and_covariates_survive_the_padded_array(watch):
    rng, cells = np.random.default_rng(2), []
    for _ in range(100):
        jumps, reads = rng.integers(1, 5, size=2)
        moments = np.append(0, np.sort(rng.integers(0, 7, jumps)))
        path = Trajectory(moments, {"P": rng.integers(0, 3, jumps + 1)}, t_end=6)
        times = np.sort(rng.choice(6, reads, replace=False)) + 1
        counts = {"C": np.append(1, rng.choice([-1, 2, np.nan], reads - 1))}
        given = {"covariates": {"z": rng.normal(size=reads), "a": 3}, "increments": "C"}
        cells.append(Snapshots(times, counts, watched=path if watch else None, **given))
    records = as_records(cells)
    assert records.covariates == ("a", "z")
    assert Records.from_array(records.to_array(12), *records.columns).to_objects() == cells


def test_an_array_that_lacks_a_needed_covariate_is_refused():
    records = as_records(reports())
    array = records.to_array()
    array[0, 1, -1] = -np.inf
    with pytest.raises(InputError, match="'tested' is missing at row 1 of cell 0"):
        Records.from_array(array, *records.columns)


@pytest.mark.parametrize(
    ("name", "covariate"), [("C", "x"), ("time", "cell"), ("count", "time"), ("+P (2)", "species")]
)
def test_a_written_table_says_what_its_columns_hold(name, covariate):
    given = {"increments": name, "covariates": {covariate: [0.5, None]}}
    record = Snapshots([1, 2], {name: [-4, None], "M": [1, 2]}, **given)
    assert Snapshots.from_frame(record.to_frame()) == record
    assert read(record.to_frame().to_csv(), read_snapshots) == record
    assert read(record.to_frame().to_csv(), read_snapshots, increments=name) == record
    frames = {"a": record.to_frame(), "b": record.to_frame()}
    text = pd.concat(frames, names=["cell"]).droplevel(1).to_csv()
    assert read(text, read_snapshots) == {"a": record, "b": record}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (
            "time,cases,No. tested\n1,3,10\n2,4,20",
            {
                "species": {"cases": "C"},
                "increments": "cases",
                "covariates": {"No. tested": "tested", "dose": 2},
            },
        ),
        (
            "time,C,Tested (n),dose\n1,3,10,2\n2,4,20,2",
            {"increments": "C", "covariates": ["tested", "dose"]},
        ),
        ("time,C[Increment],tested(covariate)\n1,3,10\n2,4,20", {"covariates": {"dose": 2}}),
        (
            "time,species,count (increments),tested\n1,C,3,10\n2,C,4,20",
            {"covariates": {"tested": "tested", "dose": 2}},
        ),
    ],
    ids=["renamed", "listed", "marked", "long"],
)
def test_tables_give_increments_and_covariates(text, options):
    covariates = {"tested": [10, 20], "dose": 2}
    expected = Snapshots([1, 2], {"C": [3, 4]}, increments="C", covariates=covariates)
    assert read(text, read_snapshots, **options) == expected
    assert Snapshots.from_frame(pd.read_csv(io.StringIO(text)), **options) == expected


def test_covariates_follow_their_rows_to_their_cells():
    cells = read("cell,time,M,x\na,1,3,10\nb,1,4,20\na,2,5,30", read_snapshots, covariates="x")
    assert {k: c.covariates["x"].tolist() for k, c in cells.items()} == {"a": [10, 30], "b": [20]}


LONG = "time,species,count,x\n1,C,3,1\n"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,M,x\n1,3,low", {"covariates": "x"}, "line 2 .* write groups as 0, 1, 2"),
        ("time,M\n1,3", {"covariates": "x"}, "no column 'x'"),
        ("time,M\n1,3", {"covariates": {"x": [1]}}, "covariates names columns"),
        ("time,M,x\n1,3,4", {"covariates": {"x": "y", "y": 1}}, "'y' twice"),
        ("time,M,x (covariate)\n1,3,4", {"covariates": {"x": 1}}, "leave its number out"),
        ("time,M,x (covariate),y\n1,3,4,5", {"covariates": {"y": "x"}}, "'x' comes twice"),
        (LONG + "1,M,3,2", {"covariates": "x"}, "line 2 .* differs from another row"),
    ],
)
def test_tables_with_bad_covariates_or_increments_are_refused(text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, read_snapshots, **options)
