"""Check a projection against the particle filter, and leaps against ones half as long.

Repeating a projection shows its noise but not its bias, which is large where the tables fit badly:
few particles for each kept state, or propensities that change much within a step.
"""

import warnings
from dataclasses import replace

import numpy as np

from pymc_srn.errors import AccuracyWarning
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.planning.particle_count import affordable_particles
from pymc_srn.problem.requests import IMPOSSIBLE, Request
from pymc_srn.problem.solver import Solver
from pymc_srn.solvers.moments.moment_solver import NARROW, is_narrow
from pymc_srn.solvers.particles.estimates import ParticleSolver
from pymc_srn.solvers.particles.pilot import telling_cells

_RUNS, _CELLS, _FIRST_PARTICLES = 10, 8, 500
# A bias is reported once it is this large in the log-likelihood, and this many standard errors.
_LARGE, _SURE = 0.5, 4.0
_NOISY = 2.0  # a variance past which the particle filter is a poor judge
_PRECISE = 0.1  # and one at which it can settle a doubt
_SHORTEST = 0.02  # leap


def settle_bias(likelihood: Likelihood, target: float) -> Likelihood:
    """Shorten leaps or add particles while the bias is above a target; put a bound in the plan."""
    if not any(map(_is_checked, likelihood.solvers)):
        return likelihood
    options = likelihood.problem.options
    while True:
        plan, request = likelihood.plan, likelihood.request(likelihood.problem.rates.values, seed=0)
        bias, error = _cheaply(likelihood, request, target)
        particles = 4 * (plan.particles or _FIRST_PARTICLES)
        is_small = abs(bias) <= max(target, 2 * error)
        if not is_small and _leap(likelihood) > _SHORTEST and not isinstance(options.leap, float):
            likelihood = likelihood.with_shorter_leaps()
            continue
        if (
            is_small
            or not likelihood.has_tables
            or options.particles
            or particles > affordable_particles(likelihood)
        ):
            break
        if np.isnan(bias) and likelihood.evaluate(request.rates).outcome.max() >= IMPOSSIBLE:
            return likelihood
        likelihood.plan = replace(plan, particles=particles, noise=plan.noise and plan.noise / 2)
    bias, error = (0.0, np.inf) if np.isnan(bias) else (bias, error)
    likelihood.plan = replace(plan, bias=abs(bias) + 3 * error)
    _warn(likelihood, bias, error)
    return likelihood


def warn_of_bias(
    likelihood: Likelihood,
    rates: np.ndarray,
    noise_table: np.ndarray | None = None,
    particles: int | None = None,
    scale: float = 1.0,
) -> None:
    """Warn if a projection or a leap is biased at a point; ``scale`` widens the margin."""
    request = likelihood.request(rates, noise_table, 0, particles)
    _warn(likelihood, *_cheaply(likelihood, request, scale * _LARGE), scale * _LARGE)


def needs_no_check(likelihood: Likelihood, request: Request) -> bool:
    """Say whether all that is approximate is the moments of counts that vary by little."""
    return all(
        is_narrow(solver, request, cell)
        for solver in filter(_is_checked, likelihood.solvers)
        for cell in telling_cells(likelihood.problem)
    )


def _is_checked(solver: Solver) -> bool:
    return solver.is_biased and solver.method != "ump"  # which has had its warning


def _cheaply(likelihood: Likelihood, request: Request, large: float) -> tuple[float, float]:
    # The bias only falls as particles grow, so a cheap run that finds none settles it.
    count = request.particles or _FIRST_PARTICLES
    for tried in sorted({min(count, _FIRST_PARTICLES), count}):
        bias, error = _measure(likelihood, replace(request, particles=tried))
        if abs(bias) <= max(large, 2 * error * (error < large)):
            break
    return bias, error


def _leap(likelihood: Likelihood) -> float:
    """Return the longest leap, if leaps are all that is approximate."""
    checked = [*filter(_is_checked, likelihood.solvers)]
    if any(solver.method != "pf" for solver in checked):
        return 0.0
    return max((solver.proposal.leap for solver in checked), default=0.0)


def _warn(likelihood: Likelihood, bias: float, error: float, large: float = _LARGE) -> None:
    if leap := _leap(likelihood):
        fault = "could not be checked, since the particles are too noisy. Give more of them"
        if error < np.inf:
            fault = f"change the log-likelihood by about {bias:+.1f}. Give leap={leap / 2:.2g}"
        if error == np.inf or abs(bias) > max(large, _SURE * error):
            warnings.warn(f"The leaps {fault}, or leap=False.", AccuracyWarning, stacklevel=4)
        return
    if error == np.inf:
        fault = "could not be checked, since the particle filter is too noisy or slow on these data"
    elif abs(bias) > max(large, _SURE * error):
        fault = f"is biased: its log-likelihood is off by about {bias:+.1f}, judged against the "
        fault += "particle filter"
    else:
        return
    warnings.warn(
        f"The projection {fault}. Keep the species that drive the observed ones too, raise "
        "particles, or use method='ffsp' or 'pf'.",
        AccuracyWarning,
        stacklevel=4,
    )


def _measure(likelihood: Likelihood, request: Request) -> tuple[float, float]:
    """Return the bias, scaled up from a few cells, or NaN if deaths may hide it; and its error."""
    cells = len(likelihood.problem.records)
    chosen = np.unique(np.linspace(0, cells - 1, _CELLS).astype(int)).tolist()
    bias, variance, died = 0.0, 0.0, False
    for projected in filter(_is_checked, likelihood.solvers):
        if not likelihood.suits_particles(projected.block):
            return 0.0, NARROW / 3 if needs_no_check(likelihood, request) else np.inf
        plain = likelihood.particle_solver(projected.block)
        if plain.is_biased and needs_no_check(likelihood, request):
            return 0.0, NARROW / 3
        if leap := projected.proposal.leap:
            shorter = plain.proposal._replace(leap=leap / 2)
            plain = ParticleSolver(likelihood.problem, projected.block, (), shorter)
        most = affordable_particles(likelihood) * cells // len(chosen)
        # A population shares one set of tables, whose bias is not that of a cell on its own.
        is_whole = len(projected.chunks(len(request.rates) == 1)) == 1
        whole = _runs(projected, request, range(cells)) if is_whole else None
        for cell in chosen:
            alone, particles = range(cell, cell + 1), request.particles or _FIRST_PARTICLES
            ours = _estimate(_runs(projected, request, alone) if whole is None else whole[:, cell])
            if ours[1] == np.inf:
                died = True
                continue
            theirs = _estimate(_runs(plain, request, alone))
            while particles < most and theirs[1] > (
                _PRECISE if abs(ours[0] - theirs[0]) > _LARGE / len(chosen) else _NOISY
            ):
                particles = min(4 * particles, most)
                theirs = _estimate(_runs(plain, replace(request, particles=particles), alone))
            if theirs[1] > 2 * _NOISY:
                return 0.0, np.inf
            # What halving removes is three quarters of an error of second order.
            bias += (ours[0] - theirs[0]) * (4 / 3 if leap else 1)
            variance += sum(v / _RUNS + v**2 / (2 * _RUNS - 2) for v in (ours[1], theirs[1]))
    bias, error = bias * cells / len(chosen), variance**0.5 * cells / len(chosen)
    return np.nan if died and abs(bias) <= max(_LARGE, _SURE * error) else bias, error


def _runs(solver: Solver, request: Request, cells: range) -> np.ndarray:
    requests = (replace(request, seed=seed) for seed in range(_RUNS))
    return np.array([solver.evaluate(each, cells).loglik for each in requests])


def _estimate(values: np.ndarray) -> tuple[float, float]:
    """Return the log of the mean likelihood, and the variance of its log."""
    if not np.isfinite(values).all():
        return -np.inf, np.inf
    # The log of an unbiased estimate is low by about half its variance.
    return float(values.mean() + values.var(ddof=1) / 2), float(values.var(ddof=1))
