import pandas as pd
import pytest

from pymc_srn import datasets


@pytest.mark.parametrize(
    ("load", "file"),
    [
        (datasets.smallpox, "abakaliki/removals.csv"),
        (datasets.school_influenza, "bsflu/bsflu.csv"),
        (datasets.eyam, "eyam/eyam.csv"),
    ],
)
def test_a_table_equals_its_source(load, file, shared_data):
    source = pd.read_csv(shared_data / file).rename(columns={"day": "time"})
    pd.testing.assert_frame_equal(load(), source.drop(columns="date", errors="ignore"))


def test_the_tables_have_their_published_totals():
    assert datasets.smallpox()["time"].agg(["size", "sum"]).tolist() == [30, 1312]
    assert datasets.school_influenza()["B"].sum() == 1540
    assert (datasets.eyam()[["S", "I", "R"]].sum(axis=1) == 261).all()
