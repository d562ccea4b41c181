"""Weigh one run of the sampler against the live likelihood, and resample its result."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_srn.posterior.groups import add_group, groups_of, posterior_of
from pymc_srn.posterior.progress import with_progress
from pymc_srn.problem.requests import Outcome
from pymc_srn.sampling.calibration.fitter import Live, SurrogateFitter, Values
from pymc_srn.sampling.calibration.rounds import OUTSIDE
from pymc_srn.sampling.correction import Weights, smooth_weights

_REPLICATES = 64  # draws evaluated twice, to measure the noise


class WeightedDraws(NamedTuple):
    """A run of the sampler on the calibrated model, weighed against the live likelihood."""

    idata: Any
    points: list[Values]
    weights: Weights
    live: list[Live]  # by process
    variance: float  # of the live log-likelihood
    particles: list[int]
    faults: list[str]


def weigh(
    idata: Any, fitters: Sequence[SurrogateFitter], rng: np.random.Generator, show: bool
) -> WeightedDraws:
    """Evaluate the live likelihood at every draw, and find what speaks against the weights."""
    posterior = posterior_of(idata).transpose("chain", "draw", ...)
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    columns = [
        posterior[rv.name].values.astype(rv.dtype) for rv in fitters[0].process.model.free_RVs
    ]
    points: list[Values] = [[np.asarray(v[index]) for v in columns] for index in np.ndindex(shape)]
    log_weights, lives, variance, faults = np.zeros(shape), [], 0.0, []
    for fitter in fitters:
        name, inputs = fitter.process.name, fitter.inputs(points)
        found = fitter.evaluations(points, "noisy")
        live = fitter.live(inputs, with_progress(found, f"Correcting {name}", len(points), show))
        log_weights += (live.groups - fitter.surrogate(inputs)).sum(axis=1).reshape(shape)
        lives.append(live)
        variance += fitter.noise(points, live, rng.permutation(len(points))[:_REPLICATES])
        if fitter.surrogate.outside(inputs) > OUTSIDE:
            faults.append(f"the draws leave the region in which {name!r} was calibrated")
        if (share := live.share(Outcome.TOO_COSTLY)) > 0.005:
            faults.append(
                f"{share:.0%} of the draws have rates too fast to simulate, and were lost"
            )
    weights, particles = smooth_weights(log_weights), [e.particles for e in fitters]
    return WeightedDraws(
        idata, points, weights, lives, variance, particles, weights.faults + faults
    )


def check_kept(run: WeightedDraws, fitters: Sequence[SurrogateFitter], sources: np.ndarray) -> None:
    """Warn if the live likelihood is biased or truncated at the draws that were kept."""
    kept = _flat(sources)
    for fitter, live in zip(fitters, run.live, strict=True):
        fitter.check_bias(run.points[kept[-1]])
        if doubts := [doubt for doubt in live.doubts[kept] if doubt is not None]:
            fitter.likelihood.check(max(doubts, key=lambda doubt: doubt.error.max()))


def resample(run: WeightedDraws, fitters: Sequence[SurrogateFitter], sources: np.ndarray) -> Any:
    """Return a result in which every group of draws holds the corrected ones."""
    # A copy, so that a failure leaves no mixture of corrected groups and others.
    idata, chains, kept = run.idata.copy(), np.arange(len(sources))[:, None], _flat(sources)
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
            for fitter, live in zip(fitters, run.live, strict=True):
                if (key := fitter.process.name) in group:
                    exact = fitter.evaluations((run.points[i] for i in kept), "noise-free")
                    total = live.cells[kept] + [found.loglik for found in exact]
                    group[key] = group[key].copy(data=total.reshape(group[key].shape))
        add_group(idata, name, group)
    return idata


def _flat(sources: np.ndarray) -> np.ndarray:
    """Count the sources (chain, draw) over all chains."""
    return (np.arange(len(sources))[:, None] * sources.shape[1] + sources).ravel()
