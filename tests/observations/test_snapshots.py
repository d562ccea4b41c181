import numpy as np
import pytest

from pymc_srn import InputError, Snapshots, Trajectory

WATCHED = Trajectory([1, 2], {"P": [0, 1]}, t_end=4)


def test_only_noisy_readings_may_be_negative_or_fractional():
    noisy = Snapshots([1, 2], {"M": [-0.5, None]}, noise={"M": abs})
    np.testing.assert_array_equal(noisy.counts["M"], [-0.5, np.nan])
    with pytest.raises(InputError, match=r"fractional.*noise="):
        Snapshots([1], {"M": [0.5]})


def test_a_watched_trajectory_sets_the_start_and_the_end():
    record = Snapshots([3], {"M": [1]}, watched=WATCHED)
    assert (record.t_start, record.t_end) == (1, 4)


def test_a_population_is_one_record_per_cell():
    cells = Snapshots.population([5, 2], {"M": [3, 0]}, noise={"M": abs}, t_start=1)
    assert cells == [
        Snapshots([time], {"M": [count]}, noise={"M": abs}, t_start=1)
        for time, count in [(5, 3), (2, 0)]
    ]
    assert cells[0] != Snapshots([5], {"M": [3]}, t_start=1)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([2, 1], {}, "out of order at row 1"),
        ([1, 2], {"t_start": 1.5}, "row 0 .* before the start"),
        ([1, 2], {"noise": {"m": abs}}, "Did you mean 'M'"),
        ([1, 2], {"noise": {"M": 0.6}}, "must be a function"),
        ([1, 2], {"noise": abs}, "must map species"),
        ([1, 5], {"watched": WATCHED}, "after the watched trajectory ends"),
        ([1, 2], {"watched": WATCHED, "t_start": 0}, "starts at 1"),
        ([1, 2], {"watched": Trajectory([0, 3], {"M": [0, 0]})}, "both watched and read"),
        (["2020-01-01", "2020-01-02"], {}, "from_frame"),
    ],
)
def test_bad_snapshots_are_refused(times, options, message):
    with pytest.raises(InputError, match=message):
        Snapshots(times, {"M": [1, 2]}, **options)
