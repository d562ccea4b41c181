import io
import pickle

import numpy as np
import pytest

from pymc_srn import InputError, Snapshots, Trajectory, read_trajectories
from pymc_srn.observations.records import Records, as_records

PATH = Trajectory([0, 1, 2], {"B": [5, 5, 4], "A": [0, 1, 1]}, t_end=3)
GONE = -np.inf


def test_the_array_has_sorted_species_and_repeats_the_last_row():
    array = as_records([PATH, Trajectory([1], {"A": [7], "B": [8]})]).to_array()
    assert array[0].tolist() == [[0, 0, 5], [1, 1, 5], [2, 1, 4], [3, 1, 4]]
    assert array[1].tolist() == [[1, 7, 8]] * 4
    np.testing.assert_array_equal(np.asarray(PATH), array[:1])


def test_a_reading_gets_its_own_row_after_a_jump_at_its_time():
    watched = Trajectory([0, 1], {"P": [0, 1]}, t_end=2)
    array = as_records(Snapshots([0, 1], {"M": [3, 4]}, watched=watched)).to_array(6)
    expected = [[0, 0, GONE], [0, 0, 3], [1, 1, GONE], [1, 1, 4], [2, 1, GONE], [2, 1, GONE]]
    assert array[0].tolist() == expected


@pytest.mark.parametrize("watch", [False, True])
def test_random_cells_survive_the_padded_array(watch):
    rng, noise, cells = np.random.default_rng(1), {"M": abs}, []
    for _ in range(200):
        jumps, reads = rng.integers(1, 6, size=2)
        times = np.append(0, np.sort(rng.integers(0, 5, jumps)))
        path = Trajectory(times, {"P": rng.integers(0, 3, jumps + 1)}, t_end=4)
        counts = {"M": rng.normal(size=reads), "G": rng.choice([0, 1, np.nan], reads)}
        times = np.sort(rng.integers(0, 5, reads))
        cells.append(Snapshots(times, counts, noise=noise, watched=path if watch else None))
    records = as_records(cells)
    back = Records.from_array(records.to_array(20), records.observed, records.measured, noise)
    assert back.to_objects() == cells
    readings = sorted(value for cell in cells for value in cell.counts["M"])
    assert {name: v.tolist() for name, v in back.distinct_readings.items()} == {"M": readings}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[0, 0], [1, 1]], "shape"),
        ([[1, 0, GONE], [0, 1, GONE]], "out of order at row 1 of cell 0"),
        ([[0, 0, GONE], [np.nan, 1, GONE]], "missing"),
        ([[0, 0, GONE], [1, 0.5, GONE]], "fractional"),
        ([[0, 0, GONE], [1, 1, 3]], "shares its row"),
    ],
)
def test_a_malformed_array_is_refused(rows, message):
    with pytest.raises(InputError, match=message):
        Records.from_array([rows], ["P"], ["M"])


def test_records_are_never_cut_to_fit():
    with pytest.raises(InputError, match="4 rows, but there is room for 3"):
        as_records(PATH).to_array(3)


def test_where_names_the_row_the_cell_and_the_line():
    assert as_records(PATH).where(2) == "row 2 (time 2)"
    assert as_records({"a": PATH, "b": PATH}).where(5) == "row 1 (time 1) of cell 'b'"
    assert as_records(Snapshots([2.5], {"M": [1]})).where(1) == "the reading at time 2.5"
    text = "cell,time,M\na,0,0\nb,0,0\n\nb,1,2\na,2,1"
    records = as_records(read_trajectories(io.StringIO(text), split_jumps=True))
    again = pickle.loads(pickle.dumps(records))
    assert again.where(4) == "line 5 of the file (time 1) of cell 'b'"


def test_a_lambda_written_in_a_loop_is_one_law_unless_it_captures_other_values():
    alike = [Snapshots([1], {"M": [1]}, noise={"M": lambda n: n / 2}) for _ in range(2)]
    assert as_records(alike).noise["M"](4) == 2
    unlike = [Snapshots([1], {"M": [1]}, noise={"M": lambda n, p=p: n * p}) for p in (0.1, 0.2)]
    for cells in (unlike, [alike[0], unlike[0]], [alike[0], Snapshots([1], {"M": [1]})]):
        with pytest.raises(InputError, match="Cell 1 has another noise"):
            as_records(cells)


@pytest.mark.parametrize(
    ("observed", "message"),
    [
        ("cell.csv", "read_trajectory"),
        ([], "no cells"),
        ({"M": [0, 1]}, "Cell 'M' is a list"),
        ([PATH, Trajectory([0], {"A": [0]})], "cell 0 watches A, B and cell 1 watches A"),
    ],
)
def test_other_observations_are_refused(observed, message):
    with pytest.raises(InputError, match=message):
        as_records(observed)


def test_cells_that_each_measure_another_species_do_not_fill_memory():
    cells = [Snapshots([1], {f"g{n}": [1]}) for n in range(10_001)]
    with pytest.raises(InputError, match="10,001 rows and 10,001 species"):
        as_records(cells)
