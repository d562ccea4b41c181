import numba
import numpy as np
import pytest
from scipy import special

from pymc_srn.compiled.gamma import digamma, log_gamma


def test_both_functions_match_scipy_on_either_side_of_the_series():
    both = numba.njit(lambda x: (log_gamma(x), digamma(x)))
    points = np.append(np.geomspace(1e-6, 1e15, 300), [9.999999, 10.0, 10.000001])
    logs, slopes = np.transpose([both(x) for x in points])
    assert logs == pytest.approx(special.gammaln(points), rel=1e-14, abs=5e-14)
    assert slopes == pytest.approx(special.digamma(points), rel=1e-13, abs=1e-13)
    assert both(np.inf)[0] == np.inf and np.isnan(both(np.nan)[0])
