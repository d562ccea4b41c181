"""Draws against SciPy's laws, on both sides of each change of method."""

import numba
import numpy as np
import pytest
from scipy import stats

from pymc_srn.compiled.variates import binomial, gamma, poisson


@numba.njit
def draws(kind, first, second):
    found, counter = np.empty(200_000), np.uint64(7)
    for i in range(len(found)):
        if kind == 0:
            found[i], counter = poisson(first, counter)
        elif kind == 1:
            found[i], counter = binomial(first, second, counter)
        else:
            found[i], counter = gamma(first, counter)
    return found


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [(0, (mean,)) for mean in (0.3, 9.9, 10.0, 57.3, 1e9)]
    + [(1, pair) for pair in [(3, 0.4), (40, 0.9), (20, 0.5), (500, 0.03), (1e9, 0.7)]]
    + [(2, (shape,)) for shape in (0.05, 0.7, 1.0, 6.5, 1e9)],
)
def test_draws_follow_their_law(kind, arguments):
    law = (stats.poisson, stats.binom, stats.gamma)[kind](*arguments)
    found = draws(kind, *map(float, (*arguments, 0)[:2]))
    spread = np.random.default_rng(0).random(len(found)) * law.pmf(found) if kind < 2 else 0
    assert stats.kstest(law.cdf(found) - spread, "uniform").pvalue > 1e-3


def test_degenerate_laws():
    assert not draws(0, 0.0, 0.0).any()
    assert not draws(1, 0.0, 0.5).any()
    assert not draws(1, 9.0, 0.0).any()
    assert (draws(1, 9.0, 1.0) == 9).all()
