"""Label hidden states for users."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_srn.arguments import check_names, check_size, increasing_times
from pymc_srn.errors import InputError
from pymc_srn.observations.records import Records
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.problem.histograms import Bins
from pymc_srn.problem.indexed_results import by_family
from pymc_srn.problem.requests import Evaluation, Outcome, States
from pymc_srn.rounding import within
from pymc_srn.solvers.particles.filter import DEFAULT_PARTICLES
from pymc_srn.solvers.projection.error_budget import SOURCES, ErrorBudget

_RESULTS = (
    *("cell", "time", "draw", "loglik", "truncation_error", "impossible_at"),
    *("effective_particles", "loglik_noise"),
)


def output_times(
    records: Records, times: ArrayLike | None, most: int = 101
) -> tuple[np.ndarray, np.ndarray]:
    """Return the output times, and ``(cell, time)`` whether each lies within a record."""
    starts, ends = records.spans
    if times is None:
        times = np.unique(np.linspace(starts.min(), ends.max(), int(np.clip(most, 2, 101))))
        if records.has_exposures:  # the states at the end of a frame cost far less than within it
            rows = np.unique(records.times)
            times = np.unique(rows[np.searchsorted(rows, times).clip(max=len(rows) - 1)])
    moments = increasing_times(times)
    if len(faulty := moments[~within(moments, starts.min(), ends.max())[0]]):
        time = faulty[0]
        raise InputError(
            f"Time {time:g} is outside the records, which run from {starts.min():g} to "
            f"{ends.max():g}. For later times, use forecast or predict."
        )
    check_size(len(records) * len(moments), "Each number by cell and time", "Use fewer times.")
    return moments, within(moments, starts, ends)


def species_variables(species: Sequence[str]) -> list[str]:
    """Return the names of the species' paths, laws and dimensions of counts."""
    return [name + suffix for name in species for suffix in ("", "_pmf", "_count")]


def check_result_names(species: Sequence[str]) -> None:
    """Refuse species whose paths would take the name of another part of `states_dataset`."""
    remedy = "Rename that species, or leave it out with species=."
    check_names([*_RESULTS, *species_variables(species)], remedy)


def states_size(likelihood: Likelihood, species: tuple[str, ...], inside: np.ndarray) -> int:
    """Return roughly how many numbers are held at once to find the states at some times."""
    particles = likelihood.plan.particles or DEFAULT_PARTICLES
    solvers = likelihood.solvers_for(species)
    sizes = (particles * (len(s.block.species) + 2) if s.is_noisy else s.size for s in solvers)
    work = max(sizes, default=0)
    return inside.shape[1] * (work + 16) + 4 * inside.size * len(species)


def states_dataset(
    records: Records,
    species: Sequence[str],
    times: np.ndarray,
    inside: np.ndarray,
    found: Sequence[States],
    evaluation: Evaluation,
    draws: int,
    budgets: Sequence[ErrorBudget] = (),
    defined: Collection[str] = (),
) -> xr.Dataset:
    """Gather the cells' states, with NaN where a cell has none. What is defined has only draws."""
    failed = np.isin(evaluation.outcome, [Outcome.IMPOSSIBLE, Outcome.PARTICLES_DIED])
    variables: dict[str, Any] = {
        "loglik": ("cell", evaluation.loglik),
        "truncation_error": ("cell", [cell.truncation_error for cell in found]),
        "impossible_at": ("cell", np.where(failed, records.times[evaluation.row], np.nan)),
    }
    coords: dict[str, Any] = {"cell": pd.Index(records.labels, tupleize_cols=False), "time": times}
    if any(np.isfinite(cell.samples).any() for cell in found):
        samples = _by_time([cell.samples for cell in found], inside)
        variables["effective_particles"] = ("cell", "time"), samples
    if budgets:
        marginal = _by_time([budget.marginal.T for budget in budgets], inside)
        variables["loglik_error"] = ("cell", "source"), [budget.loglik for budget in budgets]
        variables["marginal_error"] = ("cell", "time", "source"), marginal
        variables["advice"] = "cell", [budget.advice for budget in budgets]
        coords["source"] = list(SOURCES)
    shared: dict[str, Bins] = {}
    for names in by_family(species):
        laws = [cell.pmf[name] for cell in found for name in names if name in cell.pmf]
        shared |= dict.fromkeys(names, Bins.common(laws))
    for name in species:
        paths = np.full((draws, *inside.shape), np.nan)
        for index, cell in enumerate(found):
            if draws and name in cell.paths:
                paths[:, index, inside[index]] = cell.paths[name]
        if draws:
            is_whole = name not in defined and not np.isnan(paths).any()
            variables[name] = (
                ("draw", "cell", "time"),
                paths.astype(np.int64) if is_whole else paths,
            )
        if name in defined:
            continue
        known = [(index, cell) for index, cell in enumerate(found) if name in cell.pmf]
        bins = shared[name]
        pmf = bins.zeros(*inside.shape) + np.nan
        for index, cell in known:
            pmf[index, inside[index]] = cell.pmf[name].on(bins)
        variables[f"{name}_pmf"] = ("cell", "time", f"{name}_count"), pmf
        coords[f"{name}_count"] = bins.centres
    dataset = xr.Dataset(variables, coords)
    return dataset.isel(cell=0, drop=True) if records.single else dataset


def _by_time(values: Sequence[np.ndarray], inside: np.ndarray) -> np.ndarray:
    """Stack the cells' values at the times within their records."""
    stacked = np.full((*inside.shape, *values[0].shape[1:]), np.nan)
    stacked[inside] = np.concatenate(values)
    return stacked
