"""Draw the whole state of each cell at the end of its record, from which a future can start."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_srn.distribution.observed import ObservedProcess
from pymc_srn.network.base import columns
from pymc_srn.network.rates import RateTable
from pymc_srn.network.start import with_sums
from pymc_srn.planning.hidden_species import (
    hidden_species,
    refuse_without_states,
    warn_if_states_disagree,
    work_of_states,
)
from pymc_srn.posterior.each_draw import enough_particles, states_at_each_draw, uses_particles
from pymc_srn.problem.budgets import BUDGETS
from pymc_srn.progress import log
from pymc_srn.queries.datasets import output_times

_MOST_WORK = 20 * BUDGETS.slow_work  # of the particles at all the draws, past which moments serve


def states_at_the_ends(
    process: ObservedProcess, posterior: xr.Dataset, rng: np.random.Generator, progressbar: bool
) -> Iterator[tuple[RateTable, np.ndarray]]:
    """Yield each draw's rates, and counts (cell, species) that are drawn jointly with them."""
    network, records, likelihood = process.experiment.network, process.records, process.likelihood
    refuse_without_states(records)
    last, counters = records.offsets[1:] - 1, network._added.increments
    hidden = tuple(n for n in network.species if n not in records.observed and n not in counters)
    known = np.zeros((len(records), len(network.species)), dtype=np.int64)
    known[:, columns(network, records.observed)] = records.counts[last]
    known[:, columns(network, counters)] = list(counters.values())
    ends = np.unique(records.times[last])
    inside = output_times(records, ends)[1]
    at_ends = np.cumsum(inside.sum(axis=1)) - 1

    draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    work = draws * work_of_states(likelihood, np.max(posterior.attrs.get("particles", 0)))
    by_moments = work > _MOST_WORK and not likelihood.plan.exact and uses_particles(process, hidden)
    if by_moments:
        log.info("Particles would be slow, so the last hidden counts come from moments.")
        likelihood, particles = likelihood.with_moments(), None
        request = likelihood.request(*next(process.inputs(posterior)), seed=0)
        [[first, *_]] = hidden_species(likelihood, [request], ends, hidden, smoothed=True)
        warn_if_states_disagree(likelihood, request, ends[inside[0]], first, smoothed=True)
    else:
        particles, _ = enough_particles(process, posterior, hidden, None, rng)
    for run, found in states_at_each_draw(
        process,
        posterior,
        ends,
        rng,
        "Drawing the last hidden counts",
        progressbar,
        species=hidden,
        smoothed=True,
        particles=particles,
        moments=likelihood if by_moments else None,
    ):
        table = process.experiment.table(run.rates, len(records))
        for draw in range(len(run.draws)):
            starts = known.copy()
            for name, column in zip(hidden, columns(network, hidden), strict=True):
                starts[:, column] = found.paths[name][draw, at_ends]
            with_sums(network, starts)
            yield table, starts
