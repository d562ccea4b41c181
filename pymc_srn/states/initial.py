"""Draw the states from which simulations and particles start."""

from collections.abc import Mapping

import numpy as np

from pymc_srn.network.base import Start
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable
from pymc_srn.network.start import draw_start, start_distribution
from pymc_srn.states.stationary import draw_stationary, warn_if_unsettled


def draw_starts(
    network: Network,
    start: Start,
    observed: Mapping[str, int],
    rates: np.ndarray,
    size: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw ``[size, species]`` given the first observed counts, to which ``start`` belongs."""
    if not network.stationary:
        return draw_start(network, start, size, rng)
    return draw_stationary(network, rates, observed, size, rng)


def draw_cell_starts(
    network: Network,
    table: RateTable,
    t_start: np.ndarray,
    seen: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw each cell's start given its first counts, in one call for all cells that are alike."""
    if network.stationary:
        warn_if_unsettled(table.changes, t_start)
    epoch = np.searchsorted(table.changes, t_start, side="left")  # it settled at the rates before
    sets = np.arange(len(epoch)) % len(table.values)
    keys = np.column_stack([sets * network.stationary, epoch, *seen.values()])
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    starts = np.empty((len(epoch), len(network.species)), dtype=np.int64)
    for cells in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1]):
        observed = {name: int(counts[cells[0]]) for name, counts in seen.items()}
        rates = table.values[sets[cells[0]], epoch[cells[0]]]
        start = start_distribution(network, observed)
        starts[cells] = draw_starts(network, start, observed, rates, len(cells), rng)
    return starts
