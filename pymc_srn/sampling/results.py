"""Make ArviZ results of weighted points, and resample a result by further weights."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends import NDArray
from pymc.backends.base import MultiTrace
from pymc.util import get_default_varnames

from pymc_srn.distribution.graphs.tensors import interpret
from pymc_srn.posterior.groups import add_group, groups_of
from pymc_srn.sampling.importance import Sample
from pymc_srn.sampling.space import Space
from pymc_srn.sampling.weights import Weights

_DRAWS = ("chain", "draw")
# Programs may look for NUTS's statistics. No trajectory is followed, so none has steps or diverges.
_NO_TRAJECTORY = {"diverging": False, "divergences": 0, "n_steps": 0, "tree_depth": 0, "depth": 0}
_NO_TRAJECTORY |= {"reached_max_treedepth": False, "maxdepth_reached": False}
_NO_VALUE = dict.fromkeys(("energy", "step_size", "acceptance_rate", "mean_tree_accept"), np.nan)


def result_of(
    space: Space, sample: Sample, draws: int, idata_kwargs: dict, rng: np.random.Generator
) -> Any:
    """Resample each chain's points, and return them with the groups that `pymc.sample` gives."""
    sources = sample.weights.resample(rng, draws)
    chains = (points[own] for points, own in zip(sample.points, sources, strict=True))
    idata = inference_data(space, chains, idata_kwargs)
    log_density = np.take_along_axis(sample.log_density, sources, axis=1)
    log_weight = np.take_along_axis(sample.weights.raw, sources, axis=1)
    stats = {"lp": log_density, "logp": log_density, "source_draw": sources}
    stats["log_weight"] = log_weight - log_weight.mean()
    stats |= {name: np.full(sources.shape, x) for name, x in (_NO_TRAJECTORY | _NO_VALUE).items()}
    coords = {dim: idata.posterior[dim].values for dim in _DRAWS}
    add_group(idata, "sample_stats", xr.Dataset({k: (_DRAWS, x) for k, x in stats.items()}, coords))
    return idata


def inference_data(space: Space, chains: Iterable[np.ndarray], idata_kwargs: dict) -> Any:
    """Return the points (draw, variable) of some chains as `pymc.sample` would."""
    model = space.model
    is_whole = idata_kwargs.get("include_transformed", False)
    variables = list(get_default_varnames(model.unobserved_value_vars, is_whole))
    function, traces = interpret(model.value_vars, variables), []
    for chain, points in enumerate(chains):
        columns: dict[str, np.ndarray] = {}
        for draw, point in enumerate(points):
            if not (draw and np.array_equal(point, points[draw - 1])):
                values = list(map(np.asarray, function(*space.values(point))))
            for variable, value in zip(variables, values, strict=True):
                if not draw:
                    columns[variable.name] = np.empty((len(points), *value.shape), value.dtype)
                columns[variable.name][draw] = value
        shapes = {name: column.shape[1:] for name, column in columns.items()}
        dtypes = {name: column.dtype for name, column in columns.items()}
        trace = NDArray(
            model=model, vars=variables, fn=function, var_shapes=shapes, var_dtypes=dtypes
        )
        trace.setup(len(points), chain)
        trace.samples, trace.draw_idx = columns, len(points)
        traces.append(trace)
    return pm.to_inference_data(MultiTrace(traces), **{"model": model} | idata_kwargs)


def reweighted(
    idata: Any, weights: Weights, by_process: dict[str, np.ndarray], rng: np.random.Generator
) -> Any:
    """Return a result in which every group of draws is resampled.

    ``by_process`` has each process's part of the log weights (draw, group), over all chains.
    """
    # A copy, so that a failure leaves no mixture of corrected groups and others.
    idata, sources = idata.copy(), weights.resample(rng)
    chosen = np.arange(len(sources))[:, None], sources
    for name, group in groups_of(idata).items():
        if name.startswith("warmup") or not set(_DRAWS) <= set(group.dims):
            continue
        for key, variable in list(group.data_vars.items()):
            if variable.dims[:2] == _DRAWS:
                group[key] = variable.copy(data=variable.values[chosen])
        if name == "sample_stats":
            if "source_draw" not in group:
                group["source_draw"] = _DRAWS, sources
            log_weight = xr.DataArray(weights.raw[chosen], dims=_DRAWS)
            for key in {"lp", "logp"}.intersection(group.data_vars):
                group[key] = group[key] + log_weight
            group["log_weight"] = group.get("log_weight", 0.0) + log_weight
        elif name == "log_likelihood":
            for key in by_process.keys() & set(group.data_vars):
                shares = by_process[key].reshape(*sources.shape, -1)[chosen]
                group[key] = group[key] + shares * shares.shape[2] / group[key].shape[2]
        add_group(idata, name, group)
    return idata
