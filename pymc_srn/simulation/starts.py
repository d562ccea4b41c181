"""Draw the states from which simulations and particles start."""

from collections.abc import Mapping

import numpy as np

from pymc_srn.network.network import Network
from pymc_srn.network.start import Start, draw_start


def draw_starts(
    network: Network,
    start: Start,
    observed: Mapping[str, int],
    rates: np.ndarray,
    size: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw ``[size, species]`` given the first observed counts, whose `start_law` is ``start``."""
    if not network.stationary:
        return draw_start(network, start, size, rng)
    from pymc_srn.simulation.stationary import draw_stationary

    return draw_stationary(network, rates, observed, size, rng)
