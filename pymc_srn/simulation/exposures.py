"""The means over their exposures of what some simulated readings measure."""

from collections.abc import Sequence

import numpy as np

from pymc_srn.network.expression import Expression, Symbol, evaluate, symbols
from pymc_srn.network.network import Network
from pymc_srn.simulation.direct_method import Paths
from pymc_srn.simulation.sample_paths import Stops, merge


def arguments_of(network: Network, column: str) -> Sequence[Expression]:
    """Return what a column's noise reads: the true value, and any other counts."""
    return network._added.readings.get(column, [Symbol(column)])


def species_read(network: Network, columns: Sequence[str]) -> tuple[str, ...]:
    """Return the species whose every jump must be kept, for the means in some columns."""
    laws = (law for column in columns for law in arguments_of(network, column))
    return tuple(dict.fromkeys(name for law in laws for name in symbols(law)))


def exposure_means(
    network: Network, paths: Paths, schedule: Stops, columns: Sequence[str], exposures: np.ndarray
) -> dict[str, list[np.ndarray]]:
    """Return for each column the means of its arguments, over an exposure before each plain stop.

    The paths must have kept the jumps of `species_read`.
    """
    species = species_read(network, columns)
    times, counts, rows = merge(network, paths, schedule, species)
    firsts = rows[np.searchsorted(np.flatnonzero(schedule.resets < 0), schedule.offsets[:-1])]
    cell = np.searchsorted(firsts, np.arange(len(times)), side="right") - 1
    begins = np.maximum(times[rows] - np.nan_to_num(exposures), times[firsts][cell[rows]])
    lengths = times[rows] - begins
    # Each stay between two rows counts towards the next exposure, for as long as it lies in that.
    frames = np.append(np.flatnonzero(lengths > 0), len(rows) - 1)
    stop = frames[np.searchsorted(rows[frames[:-1]], np.arange(len(times) - 1), side="right")]
    exposed = (times[1:] - np.maximum(times[:-1], begins[stop])).clip(0) * (
        cell[:-1] == cell[rows[stop]]
    )
    exposed *= cell[1:] == cell[:-1]
    values = dict(zip(species, counts.T, strict=True))

    def mean(law: Expression) -> np.ndarray:
        path = np.broadcast_to(evaluate(law, values), len(times))
        total = np.bincount(stop, path[:-1] * exposed, len(rows))
        return np.divide(total, lengths, out=path[rows], where=lengths > 0)

    return {column: [*map(mean, arguments_of(network, column))] for column in columns}
