"""Check one run of the sampler against particles, and resample its result."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_srn.planning.particle_count import reactions_per_particle
from pymc_srn.posterior.groups import add_group, groups_of, posterior_of
from pymc_srn.sampling.calibration.fitter import Corrector, Values
from pymc_srn.sampling.calibration.rounds import Calibration
from pymc_srn.sampling.correction import Weights, smooth_weights

_FEWEST_POINTS = 24
_UNSTEADY = 0.25  # the sd of a refit's change, past which the correction is not trusted
# For weights at every draw: the noise variance to aim at, the most, and the reactions in all.
_NOISE, _TOO_NOISY, _MOST_REACTIONS = 0.6, 3.0, 2e10


class WeightedDraws(NamedTuple):
    """A run of the sampler on the calibrated model, weighed against particles."""

    idata: Any
    points: list[Values]
    weights: Weights
    shares: dict[str, np.ndarray]  # by process, (draw, group) its part of the log weights
    variance: float  # of the particles' log-likelihood
    is_checked: bool
    faults: list[str]


def weigh(
    idata: Any, calibration: Calibration, rng: np.random.Generator, show: bool
) -> WeightedDraws:
    """Refit each correction with some of the draws, and weigh all of them by the change.

    Where no correction fits, the weights are the particles' own estimates at every draw.
    """
    posterior, correctors = (
        posterior_of(idata).transpose("chain", "draw", ...),
        calibration.correctors,
    )
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    free = correctors[0].process.model.free_RVs
    columns = [posterior[rv.name].values.astype(rv.dtype) for rv in free]
    points: list[Values] = [[np.asarray(v[index]) for v in columns] for index in np.ndindex(shape)]
    shares, variance, is_checked = {}, 0.0, True
    faults = calibration.faults if any(own.check.is_blind for own in correctors) else []
    for own in correctors:
        inputs, name = own.inputs(points), own.process.name
        used = own.correction(inputs)
        if calibration.is_settled and not (own.is_exact or own.check.is_faulty):
            chosen = rng.permutation(len(points))[: max(own.points_wanted, _FEWEST_POINTS)]
            own.measure([points[i] for i in chosen], show)
        shares[name], noise = own.correction(inputs) - used, own.check.noise / own.power
        is_faulty = own.check.is_faulty or not calibration.is_settled
        if not own.is_exact and (is_faulty or shares[name].std(axis=0).mean() > _UNSTEADY):
            if found := _at_every_draw(own, points, len(correctors), show):
                shares[name], noise = found[0] - used, found[1]
            else:
                faults += [fault for fault in calibration.faults if fault not in faults]
                is_checked &= not own.check.is_noisy
        variance += noise * used.shape[1]
    weights = smooth_weights(np.hstack([*shares.values()]).sum(axis=1).reshape(shape))
    return WeightedDraws(
        idata, points, weights, shares, variance, is_checked, faults + weights.faults
    )


def _at_every_draw(
    own: Corrector, points: list[Values], processes: int, show: bool
) -> tuple[np.ndarray, float] | None:
    """Return the errors (draw, group) and their noise, unless that would take too long."""
    comparison, groups = own.comparison, len(own.correction.level)
    target, allowed = _NOISE / (processes * groups), _MOST_REACTIONS / len(points)
    if own.check.is_noisy or comparison.particles * reactions_per_particle(own.live) > allowed:
        return None
    noise = comparison.choose_particles(
        own.arguments(points[:: -(-len(points) // 24)]), target, allowed
    )
    if noise * groups > _TOO_NOISY:
        return None
    return own.errors(points, 1, "Correcting", show).totals[:, 0], noise


def resample(run: WeightedDraws, sources: np.ndarray) -> Any:
    """Return a result in which every group of draws holds the corrected ones."""
    # A copy, so that a failure leaves no mixture of corrected groups and others.
    idata, chains, kept = run.idata.copy(), np.arange(len(sources))[:, None], flat(sources)
    for name, group in groups_of(idata).items():
        if name.startswith("warmup") or not {"chain", "draw"} <= set(group.dims):
            continue
        for key, variable in list(group.data_vars.items()):
            if variable.dims[:2] == ("chain", "draw"):
                group[key] = variable.copy(data=variable.values[chains, sources])
        if name == "sample_stats":
            log_weight = xr.DataArray(run.weights.raw[chains, sources], dims=("chain", "draw"))
            group = group.assign(log_weight=log_weight, source_draw=(log_weight.dims, sources))
            for key in {"lp", "logp"}.intersection(group.data_vars):
                group[key] = group[key] + log_weight
        elif name == "log_likelihood":
            for key in run.shares.keys() & set(group.data_vars):
                shares = run.shares[key][kept].reshape(*sources.shape, -1)
                group[key] = group[key] + shares * shares.shape[2] / group[key].shape[2]
        add_group(idata, name, group)
    return idata


def flat(sources: np.ndarray) -> np.ndarray:
    """Count the sources (chain, draw) over all chains."""
    return (np.arange(len(sources))[:, None] * sources.shape[1] + sources).ravel()
