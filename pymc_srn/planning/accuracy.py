"""The one measure of error: an approximation's noise, and its bias against a particle filter."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_srn.errors import AccuracyWarning, user_level
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.planning.plan import ASSUMED, MEASURED, Accuracy, Figure
from pymc_srn.planning.trials import Estimate, affordable, choose_particles, repeated, scored
from pymc_srn.problem.budgets import BUDGETS
from pymc_srn.problem.requests import Request
from pymc_srn.problem.solver import Solver
from pymc_srn.progress import working_on

_TOO_NOISY = "the particle filter is too noisy or slow on these data"
_REPEATS = 5  # times the usual runs, where those measure a bias too roughly


@working_on("Measuring the noise of the particles")
def measure_noise(likelihood: Likelihood, target: float) -> tuple[int, Figure]:
    """Return the particles that suit a noise, unless the user has set them, and their noise."""
    problem, solvers = likelihood.problem, likelihood.part("noisy")
    # Every cell adds its own degrees of freedom to the summed variance.
    runs = max(BUDGETS.runs // len(problem.records), 4)

    def variances_with(particles: int) -> np.ndarray:
        request = replace(problem.request, particles=particles)
        found = likelihood.evaluate_many([replace(request, seed=s) for s in range(runs)], "noisy")
        return Estimate.of(np.array([evaluation.loglik for evaluation in found])).variance

    if particles := problem.options.particles:
        variance = float(variances_with(particles).sum())
    else:
        most = affordable(solvers, 3 * BUDGETS.slow_work)
        particles, variance = choose_particles(variances_with, target**2, most / runs, most)
    freedom = (runs - 1) * len(problem.records)
    return particles, Figure(MEASURED, variance**0.5, (variance / 2 / freedom) ** 0.5)


@working_on("Checking the approximation against a particle filter")
def measure_bias(
    likelihood: Likelihood, requests: Sequence[Request], repeats: int = 1
) -> Figure | None:
    """Return the bias of a likelihood, or None if it can have none.

    At one point, that is the error of the log-likelihood, from ``repeats`` times the usual runs.
    Over several points of a posterior it is the standard deviation of that error, since a constant
    one shifts nothing.
    """
    if likelihood.problem.options.method == "ump":  # which has had its warning
        return Figure.unknown("UMP is inconsistent")
    figures = [
        _compared(likelihood, solver, requests, repeats) or _assumed(solver, requests[-1])
        for solver in likelihood.solvers
        if solver.is_biased
    ]
    return Figure.total(figures) if figures else None


def _assumed(solver: Solver, request: Request) -> Figure:
    if (bound := solver.assumed_bias(request)) is None:
        return Figure.unknown(_TOO_NOISY)
    return Figure(ASSUMED, bound, note="the counts vary little")


def _compared(
    likelihood: Likelihood, solver: Solver, requests: Sequence[Request], repeats: int
) -> Figure | None:
    """Compare one block with its reference, unless that is too slow or too noisy to tell."""
    cells, is_level = len(likelihood.problem.records), len(requests) == 1
    count = min(cells, BUDGETS.checked_cells) if is_level else cells
    chosen = np.linspace(0, cells - 1, count).astype(int).tolist()
    runs = BUDGETS.runs // 2 if is_level else 2
    # Each run of the reference may take this much work, as if it were a run over all the cells.
    work = 3 * BUDGETS.slow_work / (runs * len(requests)) * cells / count
    if affordable([likelihood.plain_filter(solver.block)], work) < BUDGETS.fewest_particles / 2:
        return None
    reference = likelihood.reference_for(solver)

    def estimate(particles: int, request: Request, runs: int) -> Estimate:
        return Estimate.of(repeated(reference, replace(request, particles=particles), chosen, runs))

    most = affordable([reference], work)
    particles, variance = choose_particles(
        lambda tried: estimate(tried, requests[-1], BUDGETS.runs // 2).variance,
        BUDGETS.target_error**2,
        most / 4,
        most,
    )
    if variance / count > BUDGETS.large_noise**2:
        return None
    if not is_level:
        return _spread(solver, reference, requests, particles, chosen)

    ours = Estimate.of(repeated(solver, requests[0], chosen, repeats * runs))
    theirs = estimate(particles, replace(requests[0], seed=repeats * BUDGETS.runs), repeats * runs)
    if max(theirs.variance.max(), ours.variance.max()) > BUDGETS.large_noise**2:
        return None
    # The log of a mean of a few runs is low by about half its variance, in every cell alike.
    shortfall = (theirs.level_variance - ours.level_variance) / 2
    errors = ours.level - theirs.level - shortfall
    if solver.proposal.leap:  # halving a leap removes three quarters of an error of second order
        errors = errors * 4 / 3
    variance = float(np.mean(ours.level_variance + theirs.level_variance))
    if count < cells:  # the other cells differ from these, as these do from each other
        variance += max(errors.var(ddof=1) - variance, 0.0) * (1 - count / cells)
    doubt = np.sqrt(variance / count + shortfall.mean() ** 2)
    return Figure(MEASURED, cells * errors.mean(), cells * doubt)


def _spread(
    solver: Solver, reference: Solver, requests: Sequence[Request], particles: int, cells: list[int]
) -> Figure:
    """Return the sd of the error over some points, from two runs of the reference at each."""
    errors = []
    for point, request in enumerate(requests):
        asked = replace(request, particles=particles, seed=2 * point)
        errors.append(repeated(reference, asked, cells, 2) - repeated(solver, asked, cells, 1))
    # Cells that have their own rates each shift their own posterior.
    shared = len(requests[0].rates) == 1
    pairs = scored(np.concatenate(errors)).reshape(len(requests), 2, -1)
    pairs = pairs.sum(axis=2, keepdims=True) if shared else pairs
    first, second = (pairs - pairs.mean(axis=(0, 1))).swapaxes(0, 1)
    # The two runs share the error but not the noise, so their covariance is that of the error.
    variance, noise = max(np.mean(first * second), 0.0), np.mean((first - second) ** 2) / 2
    doubt = noise / first.size**0.5
    return Figure(MEASURED, variance**0.5, (variance + doubt) ** 0.5 - variance**0.5)


def warn_of(likelihood: Likelihood, accuracy: Accuracy, scale: float = 1.0) -> None:
    """Warn, with the remedy, of an error that is too large; ``scale`` widens the margin."""
    noise, bias = accuracy.noise, accuracy.bias
    if noise is not None and noise.value > BUDGETS.large_noise:
        message = (
            f"The log-likelihood has a noise of about {noise.value:.1f}, even with "
            f"{likelihood.plan.particles:,} particles. Give more particles, or keep more of the "
            "species that drive the observed reactions."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=user_level())
        return
    if bias is None or bias.is_within(scale * BUDGETS.large_bias):
        return
    if bias.basis == MEASURED and abs(bias.value) < BUDGETS.standard_errors * bias.standard_error:
        fault = (
            "could not be checked closely. The particle filter shows no bias, but would miss one "
            f"of {BUDGETS.standard_errors * bias.standard_error:.0f} in the log-likelihood"
        )
    elif bias.basis == MEASURED:
        fault = (
            f"is biased: its log-likelihood is off by about {bias.with_error()}, judged against "
            "the particle filter"
        )
    elif bias.note == _TOO_NOISY:
        fault = f"could not be checked, since {_TOO_NOISY}"
    else:
        return
    solver = next(solver for solver in likelihood.solvers if solver.is_biased)
    message = f"The {solver.approximation} {fault}. {solver.remedy}"
    warnings.warn(message, AccuracyWarning, stacklevel=user_level())


def warn_of_bias(likelihood: Likelihood, request: Request, scale: float = 1.0) -> None:
    """Warn if a projection or a leap is biased at a point."""
    bias = measure_bias(likelihood, [request])
    # Over many cells, the usual runs may be too few to tell.
    if bias and bias.standard_error > max(scale * BUDGETS.large_bias, BUDGETS.large_noise):
        bias = measure_bias(likelihood, [request], _REPEATS)
    warn_of(likelihood, Accuracy(bias=bias), scale)


def warn_if_posterior_shifts(likelihood: Likelihood, requests: Sequence[Request]) -> None:
    """Warn if the error of moments that nothing corrects changes much where a sampler has been."""
    bias = measure_bias(likelihood, requests)
    if bias is None or bias.basis == ASSUMED or bias.is_within(BUDGETS.target_error):
        return
    fault = f"could not be checked, since {_TOO_NOISY}"
    if bias.basis == MEASURED:
        fault = (
            f"disagree with particles: the error of their log-likelihood varies by "
            f"{bias.value:.1f} where the sampler has been, and can shift the posterior by as many "
            "standard deviations"
        )
    warnings.warn(
        f"The conditional moments {fault}. Use pymc_srn.sample, which corrects them, or keep the "
        "species that have few molecules.",
        AccuracyWarning,
        stacklevel=user_level(),
    )
