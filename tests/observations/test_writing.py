import numpy as np
import pytest

from pymc_srn import InputError, Trajectory, read_trajectories, read_trajectory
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
