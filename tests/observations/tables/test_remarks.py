import io

import pandas as pd
import pytest

from pymc_srn import InputError, Trajectory, read_snapshots
from tests.observations.test_reading import read, workbook

pytestmark = pytest.mark.filterwarnings("error")

PATH = Trajectory([0, 1], {"M": [4, 5]})


@pytest.mark.parametrize(
    "text",
    [
        "time,M,Notes\n0,4,\n1,5,2nd dose of 5 mM",
        "Comments,time,M\nbright,0,4\ndim,1,5",
        "time,M,operator_remarks\n0,4,\n1,5,",
        "time,species,count,note\n0,M,4,\n1,M,5,dim",
    ],
)
def test_a_column_headed_as_remarks_is_passed_over(text):
    assert read(text) == Trajectory.from_frame(pd.read_csv(io.StringIO(text))) == PATH


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("time,focus,M\n0,good,4\n1,poor,5", "'focus'"),
        ("time,M,P\n0,4,\n1,5,NA", "'P'"),
        ("time,M,\n0,4,\n1,5,dim", "column 3"),
        ("time,M\n0,4\n1,5,dim", "Line 3"),
        (workbook(Data=[["time", "M"], [0, 4], [1, 5, None, "dim"]]), "Line 3"),
    ],
    ids=["words", "empty", "nameless", "no heading", "margin"],
)
def test_other_columns_without_a_number_are_passed_over_by_name(content, name):
    with pytest.warns(UserWarning, match=name):
        assert read(content) == PATH


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,M,P\n0,4,l\n1,5,2", "'P' at line 2 .* not a number"),
        ("time,M,Notes\n0,4,dim\n1,5,2", "'Notes' at line 2 .* not a number"),
        ("time,M,P\n0,4,3 spots\n1,5,<5", "no counts under 'P'"),
        ("time,M,On\n0,4,TRUE\n1,5,FALSE", "no counts under 'On'"),
        ("time,M,P\n0,4,#REF!\n1,5,#REF!", "no counts under 'P'"),
        ("time,M,well\n0,4,A\n0,9,B\n1,5,A\n2,8,B", "no counts under 'well'.*cell="),
        ("time,M\n0,4\n1,5,NA", "more values"),
        ("time,Notes\n0,dim", "no column of counts"),
    ],
)
def test_a_column_that_could_be_data_is_not_passed_over(text, message):
    with pytest.raises(InputError, match=message):
        read(text, read_snapshots)
