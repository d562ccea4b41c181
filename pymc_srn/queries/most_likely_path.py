"""`most_likely_path`: the one sequence of hidden states that best explains a record."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_srn.arguments import check_names
from pymc_srn.compiled.parallel.threads import thread_map
from pymc_srn.errors import InputError
from pymc_srn.network.network import Network
from pymc_srn.observations.records import Records
from pymc_srn.planning.hidden_species import refuse_without_states
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.problem.definitions import (
    definition_values,
    hidden_quantities,
    species_behind,
    watched_counts,
)
from pymc_srn.problem.indexed_results import with_indices
from pymc_srn.progress import working_on
from pymc_srn.queries.filters import posed


@working_on("Finding the most likely path")
def most_likely_path(
    network: Network,
    observed: Any,
    rates: Mapping[str, Any] | None = None,
    *,
    initial: Any = None,
    species: str | Sequence[str] | None = None,
    **solver: Any,
) -> xr.Dataset | list[xr.Dataset] | dict[Any, xr.Dataset]:
    """Find the most likely counts at the times of a record's rows, by Viterbi's algorithm.

    The single-molecule field calls this an idealised trace. It is the likeliest sequence at those
    times as a whole, summed over all that may happen between them. It needs an exact plan. One path
    shows no uncertainty, and its dwell times are biased; for both, draw paths with `smooth`.

    Parameters
    ----------
    network, observed, rates, initial, **solver
        As for `loglik`.
    species : str or list of str, optional
        The hidden species and definitions to find. By default all, beside the watched species.

    Returns
    -------
    xarray.Dataset, or a list or dict of them as `observed` is
        Each species over ``time``. Rows that share a time have one entry, for the state after all.

    Examples
    --------
    >>> import pymc as pm, pymc_srn as srn
    >>> net = srn.Network("Low <-> High @ 0.1, 0.1", initial={"Low": 1})
    >>> noise = {"High": lambda n: pm.Normal.dist(n, 0.3)}
    >>> light = srn.Snapshots(range(1, 8), {"High": [0, 0.6, 0, 0.1, 1, 0.9, 1]}, noise=noise)
    >>> srn.most_likely_path(net, light)["High"].values
    array([0, 0, 0, 0, 1, 1, 1])
    """
    problem = posed(network, observed, rates, initial, solver)
    records, solved = problem.records, problem.network
    refuse_without_states(records)
    names = hidden_quantities(solved, records, species, with_definitions=True)
    if species is None:
        names += tuple(name for name in network.species if name in records.observed)
    check_names(["time", *names], "Rename that species.")
    likelihood, hidden = Likelihood(problem), species_behind(solved, records, names)
    for own in likelihood.solvers_for(hidden):
        if not own.is_exact:
            raise InputError(
                f"most_likely_path needs an exact plan, and that of {', '.join(own.block.species)} "
                f"is {own.method!r}. Give method='ffsp' if the network allows it, or choose other "
                "species=. Otherwise draw paths with smooth."
            )
    found = likelihood.evaluate(problem.rates.values, backward=True)
    likelihood.check(found)
    if found.outcome.any():
        place = records.where(int(found.row[np.argmax(found.outcome)]))
        raise InputError(f"No path leads to {place}. Check that row, the start and the rates.")

    def path_of(cell: int) -> xr.Dataset:
        times = _times_of_rows(records, cell)
        pairs = np.full(len(times), cell), times
        counts = watched_counts(records, *pairs)
        for own in likelihood.solvers_for(hidden):
            if set(own.block.species).intersection(hidden):
                counts |= own.most_likely_path(problem.request, cell, times)
        counts |= definition_values(solved, problem.rates, names, *pairs, counts)
        path = xr.Dataset({name: ("time", counts[name]) for name in names}, {"time": times})
        return with_indices(path, network)

    paths = thread_map(path_of, range(len(records)), problem.options.threads)
    if records.single:
        return paths[0]
    return dict(zip(observed, paths, strict=True)) if isinstance(observed, Mapping) else paths


def _times_of_rows(records: Records, cell: int) -> np.ndarray:
    """Return a cell's distinct times, without a start at which nothing was watched or read."""
    first, last = records.offsets[cell : cell + 2]
    is_watched = bool(records.observed) and not records.columns.panel
    is_seen = is_watched or not np.isnan(records.readings[first]).all()
    return np.unique(records.times[first if is_seen else first + 1 : last])
