"""Check a conditional projection against the particle filter, which has no bias.

Repeating a projection shows its noise but not its bias, which is large where the tables fit badly:
few particles for each kept state, or propensities that change much within a step.
"""

import warnings
from dataclasses import replace

import numpy as np

from pymc_srn.errors import AccuracyWarning
from pymc_srn.filtering.likelihood import Likelihood
from pymc_srn.filtering.particles import ParticleBlock
from pymc_srn.filtering.results import Request

_RUNS, _CELLS, _FIRST_PARTICLES = 10, 8, 500
# A bias is reported once it is this large in the log-likelihood, and this many standard errors.
_LARGE, _SURE = 0.5, 4.0


def warn_of_bias(
    likelihood: Likelihood,
    rates: np.ndarray,
    log_weights: np.ndarray | None = None,
    particles: int | None = None,
) -> None:
    """Warn if CMP and the particle filter clearly disagree at a point."""
    request = likelihood.request(rates, log_weights, 0, particles)
    count = request.particles or _FIRST_PARTICLES
    # The bias only falls as particles grow, so a cheap run that finds none settles it.
    for tried in sorted({min(count, _FIRST_PARTICLES), count}):
        bias, error = _measure(likelihood, replace(request, particles=tried))
        if not abs(bias) > max(_LARGE, _SURE * error):
            return
    warnings.warn(
        f"The projection is biased: its log-likelihood is off by about {bias:+.1f}, judged against "
        "the particle filter. Keep the species that drive the observed ones too, raise particles, "
        "or use method='pf'.",
        AccuracyWarning,
        stacklevel=3,
    )


def _measure(likelihood: Likelihood, request: Request) -> tuple[float, float]:
    """Return the bias in all cells, scaled up from a few of them, and its standard error."""
    cells = len(likelihood.problem.records)
    chosen = np.unique(np.linspace(0, cells - 1, _CELLS).astype(int)).tolist()
    bias = variance = 0.0
    for block, settled, projected in zip(
        likelihood.blocks, likelihood.plan.blocks, likelihood.solvers, strict=True
    ):
        if settled.method != "cmp":
            continue
        solvers = projected, ParticleBlock(likelihood.problem, block)
        for cell in chosen:
            values = np.array(
                [
                    [
                        s.evaluate(replace(request, seed=seed), range(cell, cell + 1)).loglik[0]
                        for s in solvers
                    ]
                    for seed in range(_RUNS)
                ]
            )
            if np.isfinite(values).all():
                # The log of an unbiased estimate is low by about half its variance.
                spread = values.var(axis=0, ddof=1)
                bias -= np.diff(values.mean(axis=0) + spread / 2)[0]
                variance += np.sum(spread / _RUNS + spread**2 / (2 * _RUNS - 2))
    return float(bias * cells / len(chosen)), float(np.sqrt(variance) * cells / len(chosen))
