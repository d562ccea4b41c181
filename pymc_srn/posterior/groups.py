"""The groups of a result, in either release of ArviZ."""

import warnings
from typing import Any

import xarray as xr

from pymc_srn.errors import InputError


def posterior_of(idata: Any) -> xr.Dataset:
    """Return the posterior group of either ArviZ release, or a Dataset of draws as it is."""
    posterior = idata if isinstance(idata, xr.Dataset) else getattr(idata, "posterior", None)
    if posterior is None or not all(posterior.sizes.get(dim) for dim in ("chain", "draw")):
        raise InputError(
            "Expected the result of sampling, or a Dataset with the dimensions chain and draw. "
            "To choose draws, keep both: idata.sel(draw=slice(None, None, 10))."
        )
    return posterior if isinstance(posterior, xr.Dataset) else posterior.to_dataset()


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of an InferenceData or a DataTree."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


def add_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group of an InferenceData or a DataTree."""
    if isinstance(idata, xr.DataTree):
        idata[name] = dataset
    elif name in idata.groups():
        setattr(idata, name, dataset)
    else:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The group .* is not defined")
            idata.add_groups({name: dataset})
