"""`find_modes`: the most probable values of a model's variables, with their standard errors."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_srn.arguments import check_names
from pymc_srn.distribution.observed import find_processes
from pymc_srn.errors import AccuracyWarning, InputError, user_level
from pymc_srn.progress import working_on
from pymc_srn.sampling.calibration.loop import Calibration, projected_processes
from pymc_srn.sampling.many.fits import search_alone
from pymc_srn.sampling.many.together import Fits
from pymc_srn.sampling.modes import Mode, Search
from pymc_srn.sampling.posterior import Posterior
from pymc_srn.sampling.space import Space
from pymc_srn.sampling.start_checks import check_start

_STEP = 1e-3  # standard deviations, for the differences of the delta method


@working_on("Finding the modes")
def find_modes(
    model: pm.Model | None = None,
    *,
    by: str | None = None,
    initvals: Any = None,
    rng: Any = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Find the modes of a posterior from several starts, with standard errors from the curvature.

    A mode is taken on the scale that samplers use, such as that of the log rates. So under wide
    log-normal priors it is the maximum of the likelihood, which `pymc.find_MAP` would not give. On
    a projected plan, the modes are those of the model from `calibrate`.

    Parameters
    ----------
    model : pymc.Model, optional
        By default the current one. Its free variables must be continuous.
    by : str, optional
        A dimension along which the model separates, as for `sample`. Each of its labels has its own
        modes, and NaN where it has fewer than others. The result then holds the variables that have
        this dimension, and ``is_peak``, which is False where a search has failed.
    initvals : dict, or list of dict, optional
        Where to start, as in `pymc.sample`. The other starts lie round these.
    rng : int or numpy.random.Generator, optional
        The seed.
    progressbar : bool, default True

    Returns
    -------
    xarray.Dataset
        Over the dimension ``mode``, best first: each free and deterministic variable, its standard
        error ``<name>_sd``, ``log_density``, the ``log_likelihood`` of all the observed variables,
        and ``share``, which is about how much of the posterior the mode holds.

    Examples
    --------
    >>> import pymc as pm, pymc_srn as srn
    >>> path = srn.Trajectory([0, 1, 1.5, 2.5, 3], counts={"M": [0, 1, 2, 3, 4]}, t_end=8)
    >>> with pm.Model():
    ...     rates = {"k": pm.LogNormal("k", 0, 100)}
    ...     y = srn.ReactionProcess("y", srn.Network("-> M @ k"), rates=rates, observed=path)
    ...     best = srn.find_modes(rng=1, progressbar=False).isel(mode=0)
    >>> print(f"{best['k']:.2f} ± {best['k_sd']:.2f}")
    0.50 ± 0.25
    """
    model, generator = pm.modelcontext(model), np.random.default_rng(rng)
    if model.discrete_value_vars or not model.free_RVs:
        names = ", ".join(repr(value.name) for value in model.discrete_value_vars)
        raise InputError(
            f"A mode needs continuous variables, but {names} is discrete. Fix it, or use sample."
            if names
            else "The model has no free variables. Give some rate a prior."
        )
    variables = [*model.free_RVs, *model.deterministics]
    taken = [name for v in variables for name in (v.name, f"{v.name}_sd")]
    check_names([*taken, "mode", "log_density", "log_likelihood", "share"], "Rename that variable.")
    if by is not None:
        return _modes_apart(model, by, initvals, generator, progressbar)
    if projected_processes(model):
        calibration = Calibration(model, initvals, generator, progressbar)
        calibration.run()
        calibration.warn("The correction of the moments")
        posterior = calibration.posterior
    else:
        posterior = Posterior(model, initvals, generator, progressbar)
    found = posterior.find_modes()
    if not found.modes:
        check_start(posterior.space, initvals)
        raise InputError("The log density is -inf or undefined at every start. Give initvals.")
    _warn_of_faults(posterior.space, found.modes[0], found.is_complete)

    points = [(mode.point, np.linalg.cholesky(mode.covariance)) for mode in found.modes]
    log_likelihood = posterior.space.function([posterior.model.observedlogp])
    return _dataset(model, variables, points).assign(
        log_density=("mode", [mode.log_density for mode in found.modes]),
        log_likelihood=("mode", [log_likelihood(point)[0] for point, _ in points]),
        share=("mode", found.shares),
    )


def _modes_apart(
    model: pm.Model, by: str, initvals: Any, rng: np.random.Generator, show: bool
) -> xr.Dataset:
    fits = Fits(model, by, initvals, rng)
    ended = fits.run(partial(search_alone, fits.starts), "Finding the modes", show)
    searches = [own if isinstance(own, Search) else Search([]) for own in ended]
    shape = max(max(len(own.modes) for own in searches), 1), len(searches)
    log_density, share = np.full((2, *shape), np.nan)
    is_peak, log_likelihood, points = np.zeros(shape, dtype=bool), [], []
    for rank in range(shape[0]):
        point, root = fits.origin.copy(), np.zeros((len(fits.origin), fits.places.shape[1]))
        for index, (found, places) in enumerate(zip(searches, fits.places, strict=True)):
            if rank < len(found.modes):
                mode = found.modes[rank]
                point[places], root[places] = mode.point, np.linalg.cholesky(mode.covariance)
                log_density[rank, index], is_peak[rank, index] = mode.log_density, mode.is_peak
                share[rank, index] = found.shares[rank]
        points.append((point, root))
        log_likelihood.append(fits.log_likelihood(point))
    if failed := np.count_nonzero(~is_peak[0]):
        warnings.warn(
            f"The search found no peak for {failed:,} of the {len(searches):,} labels of {by!r}, "
            f"such as {fits.labels[np.argmin(is_peak[0])]!r}. They have is_peak False. Check their "
            "data, or give narrower priors.",
            AccuracyWarning,
            stacklevel=user_level(),
        )
    dims, named = ("mode", by), model.named_vars_to_dims
    variables = [v for v in (*model.free_RVs, *model.deterministics) if by in named.get(v.name, ())]
    result = _dataset(model, variables, points).assign(
        log_density=(dims, log_density), log_likelihood=(dims, log_likelihood), share=(dims, share)
    )
    return result.where(result["share"].notnull()).assign(is_peak=(dims, is_peak))


def _dataset(
    model: pm.Model, variables: list[Any], points: list[tuple[np.ndarray, np.ndarray]]
) -> xr.Dataset:
    """Return variables with their errors, given each mode and the root of its covariance."""
    evaluate = Space(model).function(variables)
    values, sds = zip(*(_with_errors(evaluate, *own) for own in points), strict=True)
    columns: dict[str, Any] = {}
    for index, variable in enumerate(variables):
        axes = (f"{variable.name}_dim_{axis}" for axis in range(variable.ndim))
        named = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
        dims = ("mode", *(dim or axis for dim, axis in zip(named, axes, strict=True)))
        columns[variable.name] = dims, np.array([own[index] for own in values])
        columns[f"{variable.name}_sd"] = dims, np.array([own[index] for own in sds])
    result = xr.Dataset(columns, {"mode": np.arange(len(points))})
    labelled = (dim for dim in result.dims if model.coords.get(dim) is not None)
    return result.assign_coords({dim: np.array(model.coords[dim]) for dim in labelled})


def _with_errors(
    evaluate: Any, point: np.ndarray, root: np.ndarray
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return some variables at a mode, and their standard errors by the delta method."""
    values = evaluate(point)
    variances = [np.zeros(value.shape) for value in values]
    for step in _STEP * root.T:
        pairs = zip(evaluate(point + step), evaluate(point - step), strict=True)
        for variance, (above, below) in zip(variances, pairs, strict=True):
            variance += ((1.0 * above - below) / (2 * _STEP)) ** 2
    return values, [np.sqrt(variance) for variance in variances]


def _warn_of_faults(space: Space, best: Mode, is_complete: bool) -> None:
    for process in find_processes(space.model):
        if process.planned.plan.exact:
            rates, table = space.function([process.rates, process.noise_table])(best.point)
            process.likelihood.check(process.faults(process.likelihood.evaluate(rates, table)))
    if not best.is_peak:
        message = (
            "The search ended at no peak, so its point and standard errors mean little. A centred "
            "hierarchy has no mode: write it in its non-centred form. If the data cannot tell some "
            "rates apart, give them narrower priors."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=user_level())
    elif not is_complete:
        message = (
            "The search ran out of starts or of work, so there may be better modes. Give initvals "
            "near any that you suspect. If labels can swap, tell them apart by their priors or by "
            "an order."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=user_level())
