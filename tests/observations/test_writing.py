import csv
import io
import re

import numpy as np
import pytest

from pymc_srn import InputError, Snapshots, Trajectory, read_trajectories, read_trajectory
from pymc_srn.observations.writing import write_trajectories

NAMES = ["M", "m", "β", "T", "t", "time", "Cell", "species", "count", "day", "NA", "P (a)", "a,b"]


def random_path(rng, species):
    rows = rng.integers(2, 8)
    gaps = rng.exponential(size=rows) * rng.integers(0, 2, rows) * 10.0 ** rng.integers(-12, 19)
    times = np.round(gaps.cumsum(), rng.choice([3, 30]))
    return Trajectory(times, {name: rng.integers(0, 2000, rows) for name in species})


@pytest.mark.parametrize("name", ["cell.csv", "cell.tsv", "cell.csv.gz"])
def test_random_trajectories_come_back_bit_for_bit(tmp_path, name):
    rng = np.random.default_rng(len(name))
    for _ in range(40):
        path = random_path(rng, rng.choice(NAMES, rng.integers(1, 6), replace=False).tolist())
        path.to_csv(tmp_path / name)
        for back in (read_trajectory(tmp_path / name), Trajectory.from_frame(path.to_frame())):
            assert back == path
            assert (back.species, back.times.tolist()) == (path.species, path.times.tolist())


@pytest.mark.parametrize("labels", [[3, 1, 2], ["a, b", "# 1", 'the "c"', "Zürich", "007"]])
def test_many_cells_come_back_under_their_labels(tmp_path, labels):
    rng = np.random.default_rng(0)
    cells = {label: random_path(rng, rng.permutation(["M", "Cell"]).tolist()) for label in labels}
    write_trajectories(cells, tmp_path / "cells.csv")
    assert list(read_trajectories(tmp_path / "cells.csv").items()) == list(cells.items())


PIECES = [*NAMES, *"=+-@'\"%,;|#\t\r\n\0\x1a\x85\u2028\ufeff\ud800 ()[]＝", "e\u0301", "%41", "1"]
PIECES += ["1.0", "nan", "Total", "counts", "value", "Species", "notes", " (count)", " (quoted)"]
PIECES += ["Unnamed: 0", "x" * 200, "2020-01-01", "#REF!"]


def awkward(rng, most):
    names = (
        "".join(PIECES[k] for k in rng.integers(len(PIECES), size=rng.choice([1, 1, 2, 4])))
        for _ in range(most)
    )
    return list(dict.fromkeys([name for name in names if name.strip()] or ["M"]))


@pytest.mark.parametrize(("ending", "separator"), [("csv", ","), ("tsv", "\t")])
def test_any_names_come_back_and_none_is_a_formula(tmp_path, ending, separator):
    rng, file = np.random.default_rng(len(repr(separator))), tmp_path / f"cells.{ending}"
    for _ in range(150):
        species = awkward(rng, rng.integers(1, 5))
        labels = awkward(rng, rng.integers(1, 4)) + [7, 10**30][: rng.choice([0, 0, 1, 2])]
        cells = {label: random_path(rng, species) for label in labels}
        write_trajectories(cells, file)
        assert list(read_trajectories(file).items()) == list(cells.items())
        text = file.read_text("utf-8")
        for mark in {separator, ";"}:
            fields = (
                field for row in csv.reader(io.StringIO(text), delimiter=mark) for field in row
            )
            assert not any(re.match(r"\s*[-=+@＝]", field) for field in fields)
        path = cells[labels[0]]
        path.to_csv(file)
        assert read_trajectory(file) == Trajectory.from_frame(path.to_frame()) == path
        readings = Snapshots([1, 2], {name: [None, 3] for name in species})
        assert Snapshots.from_frame(readings.to_frame()) == readings


@pytest.mark.parametrize("labels", [["1", "2"], [-1, 2], [1, "b"], [1.0, 2.0], ["'a'", "b"]])
def test_labels_come_back_as_numbers_or_as_text(labels):
    file = io.StringIO()
    write_trajectories(dict.fromkeys(labels, Trajectory([0, 1], {"M": [0, 1]})), file)
    assert list(read_trajectories(io.StringIO(file.getvalue()))) == labels


def test_a_species_that_was_never_read_comes_back():
    readings = Snapshots([1], {"M": [2], "P": [None]})
    with pytest.warns(UserWarning, match="no reading of 'P'"):
        assert Snapshots.from_frame(readings.to_frame()) == readings


def test_large_plain_times_do_not_come_back_as_ticks(tmp_path):
    path = Trajectory([2.0**53, 2.0**53 + 2], {"M": [0, 1]})
    path.to_csv(tmp_path / "cell.csv")
    assert read_trajectory(tmp_path / "cell.csv") == path
    with pytest.raises(InputError, match="Cell 0 has plain times"):
        write_trajectories([path, Trajectory([2**60], {"M": [0]})], tmp_path / "cells.csv")


def test_ticks_are_written_as_they_were_given(tmp_path):
    cells = [Trajectory([t, t + 1], {"M": [0, 1]}) for t in (2**53 + 1, 2**64 + 1)]
    write_trajectories(cells, tmp_path / "ticks.csv")
    back = read_trajectories(tmp_path / "ticks.csv").values()
    assert [path.to_frame()["time"].tolist() for path in back] == [
        [2**53 + 1, 2**53 + 2],
        [2**64 + 1, 2**64 + 2],
    ]


def test_what_would_not_read_back_is_not_written(tmp_path):
    path = Trajectory([0, 1], {"M": [0, 1]})
    with pytest.raises(InputError, match="differ as text"):
        write_trajectories({1: path, "1": path}, tmp_path / "cells.csv")
    with pytest.raises(InputError, match="writes CSV"):
        path.to_csv(tmp_path / "cell.xlsx")
