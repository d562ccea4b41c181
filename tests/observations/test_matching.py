import numpy as np
import pytest

from pymc_srn import InputError, Snapshots, Trajectory
from pymc_srn.observations.matching import looks_like_frames, match_names
from pymc_srn.observations.records import as_records


def test_columns_take_the_networks_case_and_stay_sorted():
    watched = Trajectory([0, 2], {"a": [1, 1], "B": [2, 2]})
    record = Snapshots([1], {"m": [3], "N": [4]}, noise={"m": abs}, watched=watched)
    matched = match_names(as_records(record), {"species": ["A", "B", "M", "N"]}, {})
    assert (matched.observed, matched.measured) == (("A", "B"), ("M", "N"))
    assert (matched.counts[0].tolist(), matched.readings[1].tolist()) == ([1, 2], [3, 4])
    assert matched.noise == {"M": abs}


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (["M", "area"], r"'area' is not a species.*species=\['M'\]"),
        (["Protien"], "Did you mean 'Protein'"),
        (["AB"], "could be 'Ab' or 'aB'"),
        (["M", "m"], "both stand for 'M'"),
    ],
)
def test_columns_that_are_not_species_are_named(columns, message):
    records = as_records(Trajectory([0], {name: [0] for name in columns}))
    with pytest.raises(InputError, match=message):
        match_names(records, {"species": ["M", "Protein", "Ab", "aB"]}, {})


def test_frames_are_told_from_jumps():
    jumps = np.random.default_rng(0).exponential(size=30).cumsum()
    clocks = [np.round(np.arange(30) / 3, 2), [0, 5, 10, 20, 25, 30], [0, 1, 2, 2.5], jumps, [0, 1]]
    records = as_records([Trajectory(times, {"M": np.arange(len(times))}) for times in clocks])
    assert [looks_like_frames(records, cell) for cell in range(5)] == [True] * 3 + [False] * 2
