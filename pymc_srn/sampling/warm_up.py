"""A short warm-up for exact plans whose gradient is dear.

Much data make a posterior narrow and correlated. PyMC's own tuning learns a diagonal mass matrix
in a thousand steps, each of up to a thousand gradients. An `Explorer` learns a full one from the
gradients at a few dozen draws.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_srn.distribution.observed import ObservedProcess
from pymc_srn.posterior.progress import with_progress
from pymc_srn.sampling.calibration.ensemble import MOST_DENSE, Explorer, Point, initial_point

_DEAR = 3e6  # multiplications in a pass: a few milliseconds
_OWN_TUNING = ("tune", "step", "nuts_sampler")
_LAST_WINDOW = 60  # draws from which the mass matrix is learnt in the end


def needs_warm_up(
    model: pm.Model, processes: Sequence[ObservedProcess], options: Mapping[str, Any]
) -> bool:
    """Say whether it pays, and the arguments of `pymc.sample` leave the tuning open."""
    if model.discrete_value_vars or any(options.get(key) is not None for key in _OWN_TUNING):
        return False
    work = sum(solver.work for process in processes for solver in process.likelihood.solvers)
    return work > _DEAR and 0 < sum(map(np.size, initial_point(model).values())) <= MOST_DENSE


def warm_up(
    model: pm.Model, initvals: Any, chains: int, rng: np.random.Generator, show: bool
) -> tuple[Explorer, list[Point]]:
    """Return a tuned sampler, and a point of the posterior for each chain.

    Each point is reached from a start of its own, so that R-hat can still show separate modes.
    """
    given = initvals if isinstance(initvals, Sequence) else [initvals] * chains
    starts = [initial_point(model, own) for own in given]
    explorer, points = Explorer(model, starts[0], rng), []
    for chain, start in enumerate(with_progress(starts, "Warming up", len(starts), show), 1):
        explorer.restart(start)
        explorer.draw(_LAST_WINDOW if chain == len(starts) else 0, is_new=True)
        points += explorer.starts(1)
    return explorer, points
