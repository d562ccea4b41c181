import pandas as pd
import pytest
import xarray as xr

from pymc_srn import InputError, Snapshots, Trajectory


def series(values, labels):
    return pd.Series(values, index=labels)


def data_array(values, labels):
    return xr.DataArray(values, {"row": labels})


@pytest.mark.parametrize("labelled", [series, data_array])
@pytest.mark.parametrize(
    "build",
    [
        Trajectory,
        Snapshots,
        Snapshots.population,
        Trajectory.from_dwell_times,
        lambda times, counts: Snapshots.population(5, {"P": times, **counts}),
        lambda times, counts: Trajectory([0, 1, 2], {"P": times, **counts}),
        lambda times, counts: Trajectory.from_events(times, counts["M"], species={4: "A", 5: "B"}),
    ],
)
def test_labelled_columns_are_paired_only_if_their_labels_agree(build, labelled):
    times = labelled([1, 2, 3], ["a", "b", "c"])
    expected = build([1, 2, 3], {"M": [4, 4, 5]})
    assert build(times, {"M": labelled([4, 4, 5], ["a", "b", "c"])}) == expected
    assert build(times, {"M": [4, 4, 5]}) == expected
    for labels in (["a", "c", "b"], ["a", "x", "y"]):
        with pytest.raises(InputError, match=r"labels of .* differ: row 1"):
            build(times, {"M": labelled([4, 5, 4], labels)})


def test_counts_may_be_labelled_by_their_times():
    counts = pd.DataFrame({"M": [4, 5]}, index=pd.Index([1.5, 2.5], name="time"))
    expected = Snapshots([1.5, 2.5], {"M": [4, 5]})
    assert Snapshots(pd.Series([1.5, 2.5]), counts) == expected
    assert Snapshots(counts.index, counts.to_xarray()) == expected
    with pytest.raises(InputError, match="labels of 'M' and of the times"):
        Snapshots([1.5, 2.5], counts[::-1])
