import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_srn as srn
from tests.support.helpers import PYTHON, QUEUE, arrivals

DAYS = np.array(["2024-01-01", "2024-01-02"], "M8[ns]")


@pytest.mark.parametrize(
    "labels", [pd.Index(DAYS), DAYS, pd.to_timedelta([1, 2], "D")], ids=["index", "array", "spans"]
)
def test_cells_labelled_by_dates_keep_their_labels_through_netcdf(labels, tmp_path):
    def stored(dataset):
        xr.Dataset(dict(dataset.data_vars)).to_netcdf(tmp_path / "group.nc")
        return xr.load_dataset(tmp_path / "group.nc", decode_timedelta=True)

    expected, paths = list(pd.Index(labels)), [arrivals([1], 2, "B"), arrivals([], 2, "B")]
    with pm.Model(coords={"day": labels}):
        rates = {"k": pm.LogNormal("k", dims="day")}
        srn.ReactionProcess("y", QUEUE, rates=rates, observed=paths, dims="day")
        idata = pm.sample_prior_predictive(1, var_names=["k"], compile_kwargs={"mode": PYTHON})
        [futures] = srn.forecast(stored(idata.prior), 3, progressbar=False)
        hidden = srn.hidden_states(stored(idata.prior), times=[1, 2], progressbar=False)
    assert list(futures) == expected
    data = stored(idata.observed_data)["y"]
    assert srn.unpack(data) == dict(zip(expected, paths, strict=True))
    assert srn.unpack(data.sel(day=expected[1])) == paths[1]
    assert srn.plot_hidden(stored(hidden), "A", cell=expected[1]).has_data()
