"""Find out by particles whether the highest mode of the moments is a false one.

Where a network suits the data badly, its moments may suit them better than it does. They can then
have a mode that the true likelihood lacks, and no correction that is measured there leads away.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_srn.planning.plan import Figure
from pymc_srn.problem.budgets import BUDGETS
from pymc_srn.progress import working_on
from pymc_srn.sampling.calibration.corrector import Corrector
from pymc_srn.sampling.modes import Search, may_matter
from pymc_srn.sampling.space import Space

_MOST_NAMED = 8  # variables in a message


class Maximum(NamedTuple):
    """A local maximum of the posterior on moments, with the log density that particles find."""

    point: np.ndarray
    log_density: float
    noise: float  # the sd of one run's estimate of that


class FalseMode(NamedTuple):
    """The highest maximum of the moments, and one that particles put clearly above it."""

    false: Maximum
    better: Maximum

    def describe(self, space: Space) -> str:
        """Say where it lies. It may still matter, since noisy particles fall short of the truth."""
        values = space.initvals(self.false.point)
        named = [f"{name} = {x.item():.3g}" for name, x in values.items() if x.size == 1]
        where = f" ({', '.join(named[:_MOST_NAMED])})" if named else ""
        gap = self.better.log_density - self.false.log_density
        return (
            f"the moments' highest mode{where} was left out, since particles put it {gap:,.0f} log "
            "units below another"
        )


def find_false_mode(found: Search, correctors: Sequence[Corrector]) -> FalseMode | None:
    """Compare the highest mode with the maxima from which no point would be drawn."""
    if not found.passed_over:
        return None
    with working_on("Comparing the modes by particles"):
        highest = best = _measured(found.modes[0].point, found.modes[0].log_density, correctors)
        for log_density, point in found.passed_over:
            if may_matter(log_density, best.log_density, len(point)):
                rival = _measured(point, log_density, correctors)
                doubt = BUDGETS.standard_errors * math.hypot(rival.noise, best.noise)
                best = rival if rival.log_density > best.log_density + doubt else best
    return None if best is highest else FalseMode(highest, best)


def _measured(point: np.ndarray, log_density: float, correctors: Sequence[Corrector]) -> Maximum:
    error = Figure.total([own.error_at(point) for own in correctors])
    return Maximum(point, float(log_density + error.value), error.standard_error)
