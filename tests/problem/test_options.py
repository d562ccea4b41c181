import pytest

import pymc_srn as srn
from tests.support.helpers import QUEUE, arrivals


@pytest.mark.parametrize(
    ("method", "keyword"),
    [("ffsp", {"particles": 50}), ("pf", {"time_step": 0.1}), ("moments", {"estimator": "cells"})],
)
def test_a_keyword_that_the_method_cannot_use_is_warned_of(method, keyword):
    with pytest.warns(UserWarning, match=f"{next(iter(keyword))} has no effect"):
        srn.plan(QUEUE, arrivals([1.0], 2, "B"), {"k": 1.0}, method=method, **keyword)
