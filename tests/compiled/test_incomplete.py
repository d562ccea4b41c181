"""The functions are plain Python until a kernel calls them, so they are tested as that."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_srn.compiled.incomplete import (
    BETA,
    LOWER_GAMMA,
    UPPER_GAMMA,
    incomplete_slopes,
    log_incomplete,
)

SCIPY = {
    LOWER_GAMMA: lambda a, b, x: special.gammainc(a, x),
    UPPER_GAMMA: lambda a, b, x: special.gammaincc(a, x),
    BETA: special.betainc,
}


def random_points(kind):
    rng = np.random.default_rng(kind)
    for a, b in 10 ** rng.uniform(-1, 4, (200, 2)):
        law = stats.beta(a, b) if kind == BETA else stats.gamma(a)
        yield a, b, float(np.clip(law.ppf(special.expit(rng.normal(0, 5))), 1e-6, law.isf(1e-3)))


@pytest.mark.parametrize("kind", SCIPY)
def test_values_and_slopes_match_scipy(kind):
    for point in random_points(kind):
        if kind == BETA and point[2] > 1 - 1e-4:
            continue
        found = log_incomplete(kind, *point)
        assert found == pytest.approx(np.log(SCIPY[kind](*point)), abs=1e-9)
        for by, step in zip(
            incomplete_slopes(kind, *point, found), 1e-8 * np.diag(point), strict=True
        ):
            rise = np.log(SCIPY[kind](*(point + step)) / SCIPY[kind](*(point - step)))
            assert by * step.sum() == pytest.approx(rise / 2, rel=1e-4, abs=1e-13)


def test_tails_that_would_round_to_0_or_1_keep_their_digits():
    def poisson(counts, mean):
        return np.logaddexp.reduce(stats.poisson.logpmf(counts, mean))

    assert log_incomplete(UPPER_GAMMA, 21, 0, 5000) == pytest.approx(poisson(range(21), 5000))
    above = poisson(range(21, 60), 0.01)
    assert log_incomplete(LOWER_GAMMA, 21, 0, 0.01) == pytest.approx(above)
    assert np.log(-log_incomplete(UPPER_GAMMA, 21, 0, 0.01)) == pytest.approx(above)
    below = np.logaddexp.reduce(stats.binom.logpmf(range(6), 9000, 0.3))
    assert log_incomplete(BETA, 8995, 6, 0.7) == pytest.approx(below)


@pytest.mark.parametrize(("kind", "end"), [(LOWER_GAMMA, np.inf), (UPPER_GAMMA, np.inf), (BETA, 1)])
def test_the_ends_are_exact_and_beyond_them_is_undefined(kind, end):
    for x in (0, end):
        assert np.exp(log_incomplete(kind, 2, 3, x)) == SCIPY[kind](2, 3, x)
    assert np.isnan([log_incomplete(kind, 2, 3, -1), log_incomplete(kind, -2, 3, 0.5)]).all()
