import numpy as np
import pymc as pm
import pytest

import pymc_srn as srn
from tests.support.helpers import DECAY, QUEUE, arrivals, fitted, posterior

PATH = arrivals([0.7, 1.1], 2.0, "B")
QUIET = {"progressbar": False, "rng": 1}


@pytest.mark.parametrize("solver", [{}, {"method": "pf", "particles": 3000}])
def test_a_forecast_starts_from_the_hidden_counts_at_the_end(solver):
    model = fitted(QUEUE, PATH, **solver)
    futures = srn.forecast(posterior(k=[4.0] * 500), 2.5, model=model, **QUIET)
    assert {(path.t_start, path.t_end, path.counts["B"][0]) for path in futures} == {(2, 2.5, 2)}
    # Departures are Poisson at the rate k (1 - exp(-t)); an empty queue would give 0.43.
    mean = 4 * (0.5 - np.exp(-2) + np.exp(-2.5))
    assert np.mean([path.counts["B"][-1] - 2 for path in futures]) == pytest.approx(mean, abs=0.2)


def test_cells_go_on_from_their_own_ends_under_a_schedule():
    with pm.Model():
        rates = {"k": srn.Schedule([0, 3], [pm.Gamma("k", 2, 1), 0.0])}
        cells = {"a": PATH, "b": arrivals([1.0], 3.0, "B")}
        srn.ReactionProcess("y", DECAY, rates=rates, observed=cells)
        [future] = srn.forecast(posterior(k=[30.0]), 9, species=["A", "B"], **QUIET)
    assert future["a"].counts["A"][[0, -1]].tolist() == [8, 0]
    assert (future["b"].t_start, future["b"].counts["A"].tolist()) == (3, [9, 9])


def test_a_forecast_must_end_after_the_record():
    with pytest.raises(srn.InputError, match="ends at 2"):
        srn.forecast(posterior(k=[1.0]), 1.5, model=fitted(QUEUE, PATH))
