"""Solve each population in a box that grows until the mass beyond it is negligible."""

import math

from pymc_srn.compiled.jit import heapless_kernel, subroutine
from pymc_srn.compiled.spans import Floats, Floats2, Ints, Span, at
from pymc_srn.problem.laws.interpreter import evaluate, pullback
from pymc_srn.solvers.populations.kernels.elimination import (
    constant_bar,
    eliminate,
    fill,
    retrace,
    substitute,
)
from pymc_srn.solvers.populations.kernels.readings import weigh
from pymc_srn.solvers.populations.kernels.structures import Emissions, Histograms, Ladder, Workspace

# What became of a population. The general solver must take one that is `IRREGULAR`: a rate is 0,
# negative or infinite, or a reading is impossible.
SOLVED, IRREGULAR, TOO_WIDE = range(3)
_SLOWEST_DECAY = 0.995  # of the mass from level to level, that is assumed beyond the top


@heapless_kernel
def solve_populations(
    ladder: Ladder,
    histograms: Histograms,
    emissions: Emissions,
    box: Workspace,
    populations: Ints,
    rates: Floats2,
    tol: float,
    noise_weights: Floats,
    fates: Ints,
    loglik: Floats,
    rates_bar: Floats2,
) -> None:
    """Fill in what became of some populations, and their log-likelihoods.

    Unless they are empty, each one's gradient is written to ``rates_bar``, and that by the noise
    table is added to the workspace's with the population's weight.
    """
    gradient, parameters = len(rates_bar) > 0, rates.shape[1]
    for own in populations:
        own_rates = at(rates, own * parameters)
        fates[own], loglik[own] = IRREGULAR, -math.inf
        if _find_constants(ladder, own_rates, box):
            fates[own], loglik[own] = _grow(ladder, histograms, emissions, own, box, tol, gradient)
        if fates[own] == SOLVED and gradient:
            if len(noise_weights):
                weigh(ladder, histograms, emissions, own, box, gradient, noise_weights[own])
            retrace(ladder.band, box)
            _pull_back(ladder, own_rates, box, at(rates_bar, own * parameters), parameters)


@subroutine
def _find_constants(ladder: Ladder, rates: Span, box: Workspace) -> bool:
    """Find the constants of mass action, and say whether all are finite and not negative."""
    for j in range(ladder.factor.shape[1]):
        box.constants[j] = evaluate(ladder.constants, j, rates, rates, box.values)
        if not 0.0 <= box.constants[j] < math.inf:
            return False
    return True


@subroutine
def _grow(
    ladder: Ladder,
    histograms: Histograms,
    emissions: Emissions,
    own: int,
    box: Workspace,
    tol: float,
    gradient: bool,
) -> tuple[int, float]:
    """Return a population's fate and log-likelihood, and leave its last box in the workspace."""
    level, top = histograms.first_level[own], len(ladder.states_below) - 1
    while True:
        box.states, box.kinds = ladder.states_below[level], ladder.kinds_below[level]
        fill(ladder, box)
        if not eliminate(ladder.band, box):
            return IRREGULAR, -math.inf
        substitute(ladder.band, box)
        # There is no need to weigh the readings in a box that would be far too small for any.
        loglik, levels = 0.0, _levels_wanted(ladder, level, box.law, 1 / tol)
        if levels < level:
            loglik, sensitivity = weigh(ladder, histograms, emissions, own, box, gradient, 0.0)
            levels = _levels_wanted(ladder, level, box.law, sensitivity / tol)
        if levels == 0 and loglik > -math.inf:
            return SOLVED, loglik
        if level == top:
            return (TOO_WIDE if loglik > -math.inf else IRREGULAR), -math.inf
        level = min(level + (levels or level), top)


@subroutine
def _pull_back(ladder: Ladder, rates: Span, box: Workspace, rates_bar: Span, size: int) -> None:
    """Take the derivatives by the flows back to the rates."""
    for index in range(size):
        rates_bar[index] = 0.0
    for j in range(ladder.factor.shape[1]):
        evaluate(ladder.constants, j, rates, rates, box.values)
        seed = constant_bar(ladder, j, box)
        pullback(ladder.constants, j, seed, box.values, box.adjoints, rates_bar)


@subroutine
def _levels_wanted(ladder: Ladder, level: int, law: Span, sensitivity: float) -> int:
    """Return how many more levels should make the mass beyond the top negligible, or 0 if it is.

    That mass is extrapolated from the two bands of states below the top.
    """
    n = ladder.states_below[level]
    if ladder.is_whole and n == len(ladder.kind):
        return 0
    if n < 2 * ladder.band:
        return level
    band, upper, lower = ladder.band, 0.0, 0.0
    for x in range(band):
        upper += law[n - 1 - x]
        lower += law[n - 1 - band - x]
    decay = min(upper / lower, _SLOWEST_DECAY) if lower > 0.0 else _SLOWEST_DECAY
    excess = upper / (1.0 - decay) * sensitivity
    if not excess > 1.0:
        return 0
    # A reflecting face bends the law beside it, so the decay there is a rough guide at best.
    bands = math.log(excess) / -math.log(max(decay, 1e-3))
    return int(min(1.3 * bands * band * level / n + 8.0, 3.0 * level))
