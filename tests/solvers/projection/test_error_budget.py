import numpy as np
import pytest

import pymc_srn as srn
from pymc_srn.solvers.projection.error_budget import error_budget
from tests.support.posed import Posed, distance, rms

NET = srn.Network(
    "Off <-> On @ 0.7, 1.1\nOn -> On + M @ 6\nM -> @ 1\nM -> M + Y @ 0.8",
    initial={"On": 1, "M": 2},
)
PATH = srn.Trajectory([0, 1, 2, 4], counts={"Y": [0, 1, 2, 3]}, t_end=5)
TIMES = np.array([3.0, 5.0])


@pytest.mark.parametrize(
    ("source", "keywords", "remedy"),
    [
        (0, {"particles": 300}, "Raise particles"),
        (1, {"particles": 5000, "max_counts": {"M": 6}}, "max_counts"),
        (2, {"particles": 20_000, "time_step": 0.5}, "shorter time_step"),
    ],
)
def test_the_largest_error_is_found_and_its_size_is_about_right(source, keywords, remedy):
    posed, unbounded = Posed(NET, PATH, **keywords), Posed(NET, PATH)
    solvers, (exact,) = posed.projected("M"), unbounded.exact()
    # A budget rests on a few runs, so it is itself noisy.
    budgets = [error_budget(solvers, posed.at(seed=seed), 0, TIMES) for seed in range(0, 50, 10)]
    budget = sorted(budgets, key=lambda own: own.loglik[source])[2]
    assert np.argmax(budget.loglik) == source
    assert remedy in budget.advice

    truth = exact.states(posed.request, 0, TIMES, smoothed=False, draws=0)
    runs = [
        solvers[0].states(posed.at(seed=s), 0, TIMES, smoothed=False, draws=0) for s in range(24)
    ]
    error = rms(np.array([run.evaluation.loglik - truth.evaluation.loglik for run in runs]))
    assert (
        0.4 < budget.loglik[source] / error < (2.5 if source != 1 else 5)
    )  # truncation's is cautious
    error = np.mean([distance(run.pmf["M"].mass[0], truth.pmf["M"].mass[0]) for run in runs])
    assert 0.4 < budget.marginal[source, 0] / error < (2.5 if source != 1 else 20)


def test_exact_blocks_add_nothing():
    posed = Posed(NET, PATH)
    assert not error_budget(posed.exact(), posed.request, 0, TIMES).loglik.any()
