"""The type of each cell of a mixture, given its record, at every draw of a posterior."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import softmax

from pymc_srn.distribution.observed import ObservedMixture, ObservedProcess
from pymc_srn.errors import InputError
from pymc_srn.posterior.each_draw import check_draws, evaluate_each_draw

NAMES = "type", "type_pmf", "component"


class CellTypes(NamedTuple):
    """The law of each cell's type, and a draw from it. A plain process has one type."""

    pmf: np.ndarray  # (draw, cell, type)
    drawn: np.ndarray  # (draw, cell)


def cell_types(
    observed: ObservedProcess | ObservedMixture,
    posterior: xr.Dataset,
    rng: np.random.Generator,
    progressbar: bool,
) -> CellTypes:
    """Apply Bayes' rule to the weights and each type's likelihood."""
    shape = posterior.sizes["chain"] * posterior.sizes["draw"], len(observed.records)
    if isinstance(observed, ObservedProcess):
        return CellTypes(np.broadcast_to(1.0, (*shape, 1)), np.broadcast_to(0, shape))
    observed.require_exact("its cells have no types or hidden states")
    check_draws(shape[0] * shape[1] * (len(observed.types) + 1), "The cells' types")
    joint = np.empty((*shape, len(observed.types)))
    with np.errstate(divide="ignore"):
        for draw, weights in enumerate(observed.weights(posterior)):
            joint[draw] = np.log(weights)
    for index, process in enumerate(observed.types):
        for run, found in evaluate_each_draw(process, posterior, "Types", progressbar):
            joint[run.draws, :, index] += found.loglik
    if len(faulty := np.argwhere(~np.isfinite(joint.max(axis=2)))):
        _, cell = faulty[0]
        raise InputError(
            f"No type of {observed.name!r} can make the record of cell {cell} at a draw. Give the "
            "model that was sampled."
        )
    return CellTypes(softmax(joint, axis=2), np.argmax(joint + rng.gumbel(size=joint.shape), 2))


def types_dataset(types: CellTypes, posterior: xr.Dataset, cells: dict) -> xr.Dataset:
    """Label the draws, and the law averaged over them."""
    samples = {dim: posterior[dim].values for dim in ("chain", "draw")}
    drawn = types.drawn.reshape([len(labels) for labels in (samples | cells).values()])
    pmf = types.pmf.mean(axis=0).reshape(*drawn.shape[2:], -1)
    variables = {"type": ((*samples, *cells), drawn), "type_pmf": ((*cells, "component"), pmf)}
    return xr.Dataset(variables, samples | cells | {"component": np.arange(pmf.shape[-1])})
