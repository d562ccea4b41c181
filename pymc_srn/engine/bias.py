"""Check a conditional projection against the particle filter, which has no bias.

Repeating a projection shows its noise but not its bias, which is large where the tables fit badly:
few particles for each kept state, or propensities that change much within a step.
"""

import warnings
from dataclasses import replace

import numpy as np

from pymc_srn.engine.likelihood import Likelihood
from pymc_srn.engine.particle_count import affordable_particles
from pymc_srn.errors import AccuracyWarning
from pymc_srn.problem.requests import Request
from pymc_srn.problem.solver import Solver

_RUNS, _CELLS, _FIRST_PARTICLES = 10, 8, 500
# A bias is reported once it is this large in the log-likelihood, and this many standard errors.
_LARGE, _SURE = 0.5, 4.0
_NOISY = 2.0  # a variance past which the particle filter is a poor judge


def warn_of_bias(
    likelihood: Likelihood,
    rates: np.ndarray,
    noise_table: np.ndarray | None = None,
    particles: int | None = None,
) -> None:
    """Warn if CMP and the particle filter clearly disagree at a point."""
    request = likelihood.request(rates, noise_table, 0, particles)
    count = request.particles or _FIRST_PARTICLES
    # The bias only falls as particles grow, so a cheap run that finds none settles it.
    for tried in sorted({min(count, _FIRST_PARTICLES), count}):
        bias, error = _measure(likelihood, replace(request, particles=tried))
        if error == np.inf or not abs(bias) > max(_LARGE, _SURE * error):
            break
    if error == np.inf:
        fault = "could not be checked, since the particle filter is too noisy on these data"
    elif abs(bias) > max(_LARGE, _SURE * error):
        fault = f"is biased: its log-likelihood is off by about {bias:+.1f}, judged against the "
        fault += "particle filter"
    else:
        return
    warnings.warn(
        f"The projection {fault}. Keep the species that drive the observed ones too, raise "
        "particles, or use method='ffsp' or 'pf'.",
        AccuracyWarning,
        stacklevel=3,
    )


def _measure(likelihood: Likelihood, request: Request) -> tuple[float, float]:
    """Return the bias in all cells, scaled up from a few of them, and its standard error."""
    cells = len(likelihood.problem.records)
    chosen = np.unique(np.linspace(0, cells - 1, _CELLS).astype(int)).tolist()
    bias = variance = 0.0
    for projected in likelihood.solvers:
        if not projected.is_biased or projected.method == "ump":  # which has had its warning
            continue
        plain = likelihood.particle_solver(projected.block)
        most = affordable_particles(likelihood) * cells // len(chosen)
        for cell in chosen:
            ours, theirs = (_estimate(solver, request, cell) for solver in (projected, plain))
            particles = request.particles or _FIRST_PARTICLES
            while theirs[1] > _NOISY and particles < most:
                particles = min(4 * particles, most)
                theirs = _estimate(plain, replace(request, particles=particles), cell)
            if theirs[1] > 2 * _NOISY and ours[1] < np.inf:
                return 0.0, np.inf
            if ours[1] < np.inf:
                bias += ours[0] - theirs[0]
                variance += sum(v / _RUNS + v**2 / (2 * _RUNS - 2) for v in (ours[1], theirs[1]))
    return float(bias * cells / len(chosen)), float(np.sqrt(variance) * cells / len(chosen))


def _estimate(solver: Solver, request: Request, cell: int) -> tuple[float, float]:
    """Return the log of a solver's mean likelihood, and the variance of its log."""
    requests = (replace(request, seed=seed) for seed in range(_RUNS))
    values = np.array([solver.evaluate(each, range(cell, cell + 1)).loglik[0] for each in requests])
    if not np.isfinite(values).all():
        return -np.inf, np.inf
    # The log of an unbiased estimate is low by about half its variance.
    return values.mean() + values.var(ddof=1) / 2, values.var(ddof=1)
