"""Measure what leaps do to a simulation, by halving them."""

import warnings
from dataclasses import replace

import numpy as np

from pymc_srn.errors import AccuracyWarning, user_level
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable
from pymc_srn.simulation.leaps import DEFAULT_LEAP
from pymc_srn.simulation.sample_paths import Stops, run

_FEWEST, _MOST, _NUMBERS = 400, 10_000, 10**7  # runs of each length, and the counts that they keep
_SURE, _SMALL, _HALVINGS = 4.5, 0.02, 6  # standard errors, and sds, that make an error large


def settle_leap(
    network: Network, table: RateTable, starts: np.ndarray, schedule: Stops, leap: float | bool
) -> tuple[float, float]:
    """Return the leap to use, and by how many sds the last halving moved a mean or an sd.

    The first cell is run as often as there are cells, so that an error which they could show is
    found. ``True`` is halved until there is none, and the finer of the last two is used. For a
    number, there is a warning.
    """
    if leap is False:
        return 0.0, 0.0
    stops = int(schedule.offsets[1])
    runs = int(np.clip(min(len(starts), _NUMBERS / (stops * starts.shape[1])), _FEWEST, _MOST))
    times, resets = (np.tile(own[:stops], runs) for own in (schedule.times, schedule.resets))
    copies = Stops(stops * np.arange(runs + 1), times, resets, schedule.maps)
    changes, since = (
        x[:1] if np.ndim(x) == n else x for x, n in ((table.changes, 2), (table.since, 1))
    )
    given = (
        replace(table, values=table.values[:1], changes=changes, since=since),
        starts[[0] * runs],
    )
    rng = np.random.default_rng(0)

    def counts(size: float) -> np.ndarray:
        return run(network, *given, copies, (), None, rng, size).counts.reshape(runs, -1)

    size = DEFAULT_LEAP if leap is True else leap
    coarse = counts(size)
    for halving in range(_HALVINGS + 1):
        fine = counts(size / 2)
        centre, sd = fine.mean(axis=0), np.sqrt((coarse.var(axis=0) + fine.var(axis=0)) / 2 + 0.01)
        moments = [np.hstack([z := (own - centre) / sd, z**2 / 2]) for own in (coarse, fine)]
        gaps = np.abs(moments[0].mean(axis=0) - moments[1].mean(axis=0))
        noise = np.sqrt((moments[0].var(axis=0) + moments[1].var(axis=0)) / runs)
        if (gaps < _SURE * noise + _SMALL).all():
            break
        if leap is not True or halving == _HALVINGS:
            warnings.warn(
                f"Leaps of {size:.2g} are too long: halving them moves the counts by "
                f"{gaps.max():.2g} standard deviations. Give leap={size / 4:.2g}, or leap=False.",
                AccuracyWarning,
                stacklevel=user_level(),
            )
            break
        size, coarse = size / 2, fine
    return size / 2 if leap is True else size, float(gaps.max())
