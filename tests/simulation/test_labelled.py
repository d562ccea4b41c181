"""Labelled arrays of rates and starts in the forward problem."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pymc_srn as srn

NET = srn.Network("-> M @ k * dose \n A -> @ 1")
K = xr.DataArray([[1.0, 5.0, 30.0]], dims=("chain", "draw"), coords={"draw": [3, 4, 5]})
DOSE = xr.DataArray([1.0, 2.0], coords={"well": ["a", "b"]})
START = xr.DataArray([7, 0], coords={"well": ["b", "a"]})


def test_the_master_equation_is_solved_for_each_case():
    found = srn.solve_cme(NET, [0.5], {"k": K, "dose": DOSE}, initial={"A": START})
    assert found["M_pmf"].dims == ("chain", "draw", "well", "time", "M_count")
    expected = stats.poisson.pmf(found["M_count"], (K * DOSE / 2).values[..., None, None])
    np.testing.assert_allclose(found["M_pmf"], expected, atol=1e-8)
    law = found["A_pmf"].sel(well="b", draw=4).values.ravel()
    np.testing.assert_allclose(law, stats.binom.pmf(range(8), 7, np.exp(-0.5)), atol=1e-8)


def test_simulations_keep_the_dimensions_and_add_runs():
    rates = {"k": srn.Schedule([0, 1], [K, 0.0]), "dose": DOSE}
    found = srn.simulate_counts(NET, [0, 2], rates=rates, initial={"A": START}, draws=500, rng=1)
    assert found["M"].dims == ("chain", "draw", "well", "run", "time")
    np.testing.assert_allclose(found["M"].sel(time=2).mean("run"), K * DOSE, rtol=0.15)
    assert (found["A"].sel(time=0) == START).all()
    whole = xr.Dataset({"k": K, "dose": 1.0, "other": K})
    assert srn.simulate_counts(NET, 1, rates=whole)["M"].dims == ("chain", "draw", "time")


def test_arrays_with_different_labels_are_refused():
    with pytest.raises(srn.InputError, match="different labels along 'well'"):
        srn.solve_cme(NET, 1, {"k": DOSE[:1], "dose": DOSE})
