"""Measure the noise of a log-likelihood, and choose the number of particles from it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_srn.planning.diagnosis import rule_out
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.planning.trials import unguided_filter
from pymc_srn.problem.requests import Evaluation, Outcome
from pymc_srn.solvers.particles.pilot import telling_cells
from pymc_srn.solvers.projection.projected import ProjectedSolver

FEWEST_PARTICLES, _MOST_PARTICLES, _TRIAL_PARTICLES = 200, 50_000, 4
_SMALL_VARIANCE, _PILOT_REACTIONS = 1.0, 5e7
_LARGEST = 25.0  # a variance past which its size no longer matters
_DEATH = 3.0  # the difference that stands for a pair of which one run died


class Variances(NamedTuple):
    """Two measures of the variance, each with an entry for each group of cells."""

    variance: np.ndarray
    # Equal to it for Gaussian noise. Rare very low estimates inflate the variance, yet cost the
    # weights only their own draws, so this is the better guide to the number of particles.
    typical: np.ndarray


def variances_of(pairs: np.ndarray) -> Variances:
    """Return the noise of log-likelihoods (2, point, group), which are -inf where all died."""
    alive = np.isfinite(pairs)
    gaps = np.subtract(*np.where(alive, pairs, 0))
    gaps = np.where(alive.all(axis=0), gaps, _DEATH * alive.any(axis=0))
    count = alive.any(axis=0).sum(axis=0).clip(1)
    variance = (gaps**2 / 2).clip(max=_LARGEST).sum(axis=0) / count
    # Under Gaussian noise of variance v, this mean is within 10% of 1 - 1 / sqrt(1 + 0.9 v).
    bounded = (np.tanh(gaps / 2) ** 2).sum(axis=0) / count
    return Variances(variance, ((1 - bounded.clip(max=0.99)) ** -2 - 1).clip(max=_LARGEST) / 0.9)


def particles_for(
    variance: float, target: float, fewest: float, most: float, digits: int | None = None
) -> int:
    """Return the particles that bring the variance which one of them leaves down to a target."""
    wanted = variance / target
    return int(min(max(wanted if digits is None else round(wanted, digits), fewest), most))


def trial_run(likelihood: Likelihood) -> Evaluation:
    """Run very few particles, or moments, in a few cells, to find an explosion cheaply."""
    problem = likelihood.problem
    request = replace(problem.request, particles=_TRIAL_PARTICLES)
    found = Evaluation.zeros(len(problem.records))
    for solver in (solver for solver in likelihood.solvers if solver.is_noisy or solver.is_biased):
        tried = solver.particles if isinstance(solver, ProjectedSolver) else solver
        for cells in (range(cell, cell + 1) for cell in telling_cells(problem)):
            found.add(tried.evaluate(request, cells), cells, problem.records.offsets)
    return found


def reactions_per_particle(likelihood: Likelihood) -> float:
    """Return about the work of one particle in all the projected blocks, in reactions."""
    solvers = likelihood.part("projected")
    noisy = (s if s.is_noisy else unguided_filter(likelihood.problem, s.block) for s in solvers)
    return max(sum(solver.reactions for solver in noisy), 1.0)


def affordable_particles(likelihood: Likelihood) -> int:
    """Return as many as one run can move in a few seconds."""
    steps = reactions_per_particle(likelihood)
    return int(np.clip(_PILOT_REACTIONS / steps, FEWEST_PARTICLES, _MOST_PARTICLES))


def measure_noise(likelihood: Likelihood, target: float, most: int = _MOST_PARTICLES) -> None:
    """Put the noise at the planning rates in the plan, and if unset, the particles to use.

    The noise is infinite if they die. No trial has more than ``most`` of them.
    """
    if not likelihood.is_noisy or trial_run(likelihood).outcome.max() > Outcome.IMPOSSIBLE:
        return
    problem, given = likelihood.problem, likelihood.problem.options.particles
    seeds = range(12 if len(problem.records) < 8 else 4)
    most = min(most, affordable_particles(likelihood))
    particles = given or min(500, most)
    while True:
        requests = [replace(problem.request, seed=seed, particles=particles) for seed in seeds]
        found = likelihood.evaluate_many(requests, "noisy")
        values = np.array([evaluation.loglik for evaluation in found])
        alive = np.isfinite(values).all()
        variances = values.var(axis=0, ddof=1) if alive else np.array([np.inf])
        impossible = rule_out(problem, requests[0], found[0]).outcome.max() >= Outcome.IMPOSSIBLE
        # A variance falls in proportion to the particles only once it is small.
        is_small = variances.max() <= _SMALL_VARIANCE
        if given or is_small or impossible or particles >= most:
            break
        particles = min(4 * particles, most)
    variance = 0.0 if impossible else float(variances.sum()) * particles
    if is_small and not given:
        fewest = particles if particles > 500 else FEWEST_PARTICLES
        particles = particles_for(variance, target**2, fewest, _MOST_PARTICLES, -2)
    noise = (variance / particles) ** 0.5
    likelihood.plan = replace(likelihood.plan, particles=particles, noise=noise)
