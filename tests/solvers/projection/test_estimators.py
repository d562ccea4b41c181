from types import SimpleNamespace

import numpy as np
import pytest

from pymc_srn.compiled.structs import EMPTY
from pymc_srn.problem.states.boxes import StateIndex
from pymc_srn.solvers.particles.summaries import Summaries
from pymc_srn.solvers.projection.estimators import Fit, tabulate

COUNTS = np.arange(8)


def table(rule, samples, means):
    """Tabulate counts 0 to 7 from one snapshot with these samples and means at counts 0, 1, ..."""
    weight = np.divide(samples, sum(samples))
    entries = np.column_stack([weight, weight / sum(samples), COUNTS[: len(means)], weight * means])
    ends = np.zeros((1, 2), int)
    fit = Fit.of(Summaries(entries, np.array([0, len(means)]), ends, EMPTY, COUNTS[:1], 1), rule)
    lattice = SimpleNamespace(
        first=np.array([0, 8]), counts=COUNTS[:, None], start=np.ones((2, 1, 8))
    )
    index = StateIndex(np.column_stack([0 * COUNTS, COUNTS]))
    return tabulate(fit, ends, np.zeros(1, int), np.zeros((1, 0)), lattice, index)[0, 1, 0]


def test_cells_tend_to_their_own_means_as_particles_grow():
    means = [1, 5, 2, 4]
    assert table("cells", [1e6] * 4, means)[:4] == pytest.approx(means, rel=1e-3)
    assert np.ptp(table("cells", [2] * 4, means)[:4]) < 1.5


def test_the_papers_rule_extrapolates_over_states_with_under_ten_samples():
    found = table("reliable", [5000, 5000, 9, 10], [10, 11, 50, 13])
    assert found[:6] == pytest.approx([10, 11, 12, 13, 14, 15], rel=0.01)


def test_regression_recovers_a_quadratic():
    law = 50 + (COUNTS - 2.0) ** 2
    assert table("regression", [1e6] * 5, law[:5]) == pytest.approx(law, rel=1e-3)


@pytest.mark.parametrize("rule", ["cells", "reliable", "regression"])
def test_a_table_is_positive_even_where_the_trend_and_the_samples_say_zero(rule):
    assert (table(rule, [100] * 3, [4, 2, 0]) > 0).all()
