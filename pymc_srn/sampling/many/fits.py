"""`sample` along a dimension: the search and the importance sampler of one fit, for each label."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_srn.distribution.observed import find_processes
from pymc_srn.errors import InputError
from pymc_srn.planning.diagnosis import is_inaccurate
from pymc_srn.posterior.groups import add_group
from pymc_srn.problem.requests import Outcome
from pymc_srn.sampling.fit import GENERAL, Fit, chains_of
from pymc_srn.sampling.importance import Evidence, evidence_of, importance_sample
from pymc_srn.sampling.many.separation import sources_of
from pymc_srn.sampling.many.together import Fits
from pymc_srn.sampling.modes import Search, search
from pymc_srn.sampling.proposal import Proposal
from pymc_srn.sampling.queries import Asking
from pymc_srn.sampling.results import inference_data
from pymc_srn.sampling.settings import SETTINGS

_CHECKED_DRAWS = 20  # at which the solvers' errors are looked at


class _Drawn(NamedTuple):
    """What is kept of one fit."""

    points: np.ndarray  # (distinct, variable)
    log_density: np.ndarray  # (distinct)
    sources: np.ndarray  # (chain, draw) which of those each draw is
    effective_size: float
    evidence: Evidence
    fault: str


def search_alone(starts: np.ndarray, fit: int, rng: np.random.Generator) -> Asking[Search]:
    """Search for one fit's modes, from its share of the starts (fit, start, variable)."""
    used = 0

    def more(count: int) -> np.ndarray:
        nonlocal used
        own = starts[fit].take(used + np.arange(count), axis=0, mode="wrap")
        # Any that are needed past the last are made by shuffling each variable's values.
        used, is_repeated = used + count, used + count > starts.shape[1]
        return rng.permuted(own, axis=0) if is_repeated else own

    return search(more)


def _draw_alone(
    starts: np.ndarray, wanted: float, shape: tuple[int, int], fit: int, rng: np.random.Generator
) -> Asking[_Drawn | str]:
    found = yield from search_alone(starts, fit, rng)
    if not found.modes:
        return "its density is 0 or undefined at every start"
    proposal = Proposal.at_modes(found)
    sample = yield from importance_sample(proposal, wanted, shape[0], rng, persists=True)
    weights, faults = sample.weights, sample.faults
    if not weights.usable:
        return faults[0]
    if not found.modes[0].is_peak:
        faults.append("its density has no mode")
    if not found.is_complete:
        faults.append("it may have more modes than were found")
    chosen = weights.resample(rng, shape[1]) + weights.raw.shape[1] * np.arange(shape[0])[:, None]
    distinct, sources = np.unique(chosen, return_inverse=True)
    return _Drawn(
        sample.points.reshape(weights.raw.size, -1)[distinct],
        sample.log_density.ravel()[distinct],
        sources.reshape(shape).astype(np.min_scalar_type(len(distinct))),
        weights.effective_size,
        evidence_of(weights),
        "; ".join(faults),
    )


def draw_apart(
    model: pm.Model,
    by: str,
    draws: int,
    options: dict[str, Any],
    rng: np.random.Generator,
    show: bool,
) -> Fit:
    """Fit each label of a dimension on its own. One that has no draws has NaN."""
    if others := sorted(options.keys() - GENERAL):
        raise InputError(
            f"by= runs no Markov chain, so it cannot use {others[0]}=. Leave out one of the two."
        )
    fits, chains = Fits(model, by, options.get("initvals"), rng), chains_of(options)
    wanted = max(
        min(SETTINGS.total_effective / len(fits.labels), chains * draws), SETTINGS.fewest_effective
    )
    ended = fits.run(partial(_draw_alone, fits.starts, wanted, (chains, draws)), "Sampling", show)
    drawn = {fit: own for fit, own in enumerate(ended) if isinstance(own, _Drawn)}
    faults = np.array([own if isinstance(own, str) else own.fault for own in ended], dtype=object)
    is_inexact = _are_inexact(fits, drawn, np.linspace(0, draws - 1, _CHECKED_DRAWS).astype(int))
    faults[is_inexact & (faults == "")] = "its likelihood was inaccurate at a draw"

    def of_each_chain() -> Iterator[np.ndarray]:
        return (_points(fits, drawn, chain, np.arange(draws), np.nan) for chain in range(chains))

    idata = inference_data(fits.space, of_each_chain(), options.get("idata_kwargs", {}))
    log_density, figures = np.zeros((chains, draws)), np.full((4, len(ended)), np.nan)
    for fit, own in drawn.items():
        log_density += own.log_density[own.sources]
        figures[:, fit] = own.effective_size, *own.evidence
    is_reliable, coords = faults == "", idata.posterior[model.free_RVs[0].name].coords
    stats = {"weights_ess": figures[0], "pareto_k": figures[3], "reliable": is_reliable * 1}
    group = xr.Dataset(
        {name: (by, x) for name, x in (stats | {"fault": faults.astype(str)}).items()},
        {dim: coords[dim].values for dim in ("chain", "draw", by)},
    )
    add_group(idata, "sample_stats", group.assign(lp=(("chain", "draw"), log_density)))
    if fits.space.log_prior_mass(rng) == 0:
        figures[1:3, ~is_reliable] = np.nan
        columns = {name: (by, x) for name, x in zip(Evidence._fields, figures[1:], strict=True)}
        add_group(idata, "evidence", xr.Dataset(columns, {by: coords[by].values}))

    result = Fit(idata, "importance", is_whole=len(drawn) == len(ended), is_checked=True)
    if not is_reliable.all():
        first = int(np.argmin(is_reliable))
        result.faults.append(
            f"{np.sum(~is_reliable):,} of its {len(ended):,} fits failed, and the others can be "
            f"trusted. For {fits.labels[first]!r}, {faults[first]}. sample_stats says of each "
            "whether it is 'reliable', and its 'fault'. Fit those that failed in models of their "
            "own, where NUTS can take over"
        )
    return result


def _points(
    fits: Fits, drawn: dict[int, _Drawn], chain: int, draws: np.ndarray, others: Any
) -> np.ndarray:
    """Return some draws as points of the whole model, with other values for the fits without."""
    points = np.full((len(draws), fits.space.size), others)
    for fit, own in drawn.items():
        points[:, fits.places[fit]] = own.points[own.sources[chain, draws]]
    return points


def _are_inexact(fits: Fits, drawn: dict[int, _Drawn], draws: np.ndarray) -> np.ndarray:
    """Mark the fits of which some cell is truncated too much, or out of reach, at these draws."""
    is_inexact = np.zeros(len(fits.labels) + 1, dtype=bool)
    names, points = (
        [own.name for own in sources_of(fits.model)],
        _points(fits, drawn, 0, draws, fits.origin),
    )
    for process in find_processes(fits.model):
        inputs = fits.space.function([process.rates, process.noise_table])
        owners, likelihood = fits.separation.owners[names.index(process.name)], process.likelihood
        for rates, table in map(inputs, points):
            found = likelihood.evaluate(np.nan_to_num(rates, posinf=0.0, neginf=0.0), table)
            is_inexact[owners[process.faults(found).outcome > Outcome.FINE]] = True
            if is_inaccurate(likelihood.problem, found, noisy=False):
                is_inexact[owners[found.error > 0]] = True
    return is_inexact[:-1]
