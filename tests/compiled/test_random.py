import numba
import numpy as np
from scipy import stats

from pymc_srn.compiled.random import exponential, uniform


@numba.njit
def fill(uniforms, waits, counter):
    for i in range(len(waits)):
        uniforms[i], counter = uniform(counter)
        waits[i], counter = exponential(counter)


def test_draws_follow_their_laws_into_the_tail_and_are_uncorrelated():
    uniforms, waits = np.empty((2, 4_000_000))
    fill(uniforms, waits, np.uint64(1))
    for fractions in (uniforms, np.exp(-waits)):
        assert stats.chisquare(np.bincount((2000 * fractions).astype(int))).pvalue > 1e-3
    tail = waits[waits > 7.0] - 7.0
    assert stats.binomtest(len(tail), len(waits), np.exp(-7.0)).pvalue > 1e-3
    assert stats.kstest(tail, "expon").pvalue > 1e-3
    assert abs(np.corrcoef(uniforms, waits)[0, 1]) < 2e-3
