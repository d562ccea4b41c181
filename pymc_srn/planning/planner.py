"""Plan a likelihood whose particles are about to run: choose them, and measure the error."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_srn.planning.accuracy import measure_bias, measure_noise, warn_of
from pymc_srn.planning.choice import choices_in_order
from pymc_srn.planning.diagnosis import rule_out
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.planning.plan import MEASURED, Accuracy, Figure
from pymc_srn.planning.trials import affordable
from pymc_srn.problem.budgets import BUDGETS
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, Outcome
from pymc_srn.problem.solver import telling_cells

_TURNED_OFF = "particles= turns the check off"


def measured_likelihood(problem: Problem, needs_noise: bool) -> Likelihood:
    """Return the first likelihood whose error is small, or else the best one, with a warning.

    If the user has set the particles, their noise is measured only if it ``needs_noise``.
    """
    best: Likelihood | None = None
    for likelihood in _likelihoods_in_order(problem):
        if not any(solver.is_noisy or solver.is_biased for solver in likelihood.solvers):
            return likelihood
        if (probe := _probe(likelihood)).outcome.max() > Outcome.IMPOSSIBLE:
            if Outcome.BAD_PROPENSITY in probe.outcome:  # no other method would fare better
                likelihood.check(probe)
            failed = likelihood, probe
            continue
        if Outcome.IMPOSSIBLE in probe.outcome:  # the caller will name the row
            return likelihood
        likelihood = _measured(likelihood.with_best_particles(BUDGETS.target_error), needs_noise)
        if best is None or _error(likelihood) < _error(best):
            best = likelihood
        if problem.options.particles or _error(likelihood) <= BUDGETS.large_bias:
            break
    if best is None:
        best, probe = failed
        best.check(probe)
    accuracy = best.plan.accuracy or Accuracy()
    # Whoever sets the particles has chosen their noise.
    warn_of(best, replace(accuracy, noise=None) if problem.options.particles else accuracy)
    return best


def for_metropolis(likelihood: Likelihood) -> Likelihood:
    """Return a likelihood with the particles that suit a pseudo-marginal chain."""
    if _probe(likelihood).outcome.max() > Outcome.IMPOSSIBLE:
        return likelihood.with_plan(particles=likelihood.plan.particles or BUDGETS.fewest_particles)
    likelihood = likelihood.with_best_particles(BUDGETS.chain_noise)
    if likelihood.plan.particles:
        return likelihood
    particles, noise = measure_noise(likelihood, BUDGETS.chain_noise)
    return likelihood.with_plan(particles=particles, accuracy=Accuracy(noise))


def _likelihoods_in_order(problem: Problem) -> Iterator[Likelihood]:
    """Yield the first solver of every block, and then the next of each one that is not exact."""
    queues = [choices_in_order(problem, block) for block in problem.blocks()]
    choices, before = [next(queue) for queue in queues], None
    while choices != before:
        yield Likelihood(problem, choices=choices)
        before = choices
        choices = [
            choice if choice.solver.is_exact else next(queue, choice)
            for choice, queue in zip(before, queues, strict=True)
        ]


def _probe(likelihood: Likelihood, particles: int = 4) -> Evaluation:
    """Run a handful of particles in a few cells, to find an explosion or impossible data early."""
    problem = likelihood.problem
    request, found = (
        replace(problem.request, particles=particles),
        Evaluation.zeros(len(problem.records)),
    )
    for solver in likelihood.part("projected"):
        runner = likelihood.plain_filter(solver.block) if solver.is_noisy else solver
        for cell in telling_cells(problem):
            cells = range(cell, cell + 1)
            found.add(runner.evaluate(request, cells), cells, problem.records.offsets)
    found = rule_out(problem, request, found)
    if found.outcome.max() == Outcome.PARTICLES_DIED and particles < BUDGETS.fewest_particles:
        return _probe(likelihood, BUDGETS.fewest_particles)  # a later row may be impossible
    return found


def _measured(likelihood: Likelihood, needs_noise: bool) -> Likelihood:
    """Measure the error. While the bias is clear, shorten the leaps or add particles."""
    options, noise = likelihood.problem.options, None
    if likelihood.is_noisy and (needs_noise or not options.particles):
        particles, noise = measure_noise(likelihood, BUDGETS.target_error)
        likelihood = likelihood.with_plan(particles=particles)
    is_biased = any(solver.is_biased for solver in likelihood.solvers)
    if options.particles and not _leaps_unasked(likelihood):
        bias = Figure.unknown(_TURNED_OFF) if is_biased else None
        return likelihood.with_plan(accuracy=Accuracy(noise, bias))
    if noise is not None and noise.value > BUDGETS.large_noise:
        bias = Figure.unknown("the noise is too large") if is_biased else None
        return likelihood.with_plan(accuracy=Accuracy(noise, bias))
    while True:
        request = likelihood.request(likelihood.problem.rates.values, seed=0)
        bias = measure_bias(likelihood, [request])
        is_clear = bias and bias.basis == MEASURED and not bias.is_within(BUDGETS.target_error)
        finer = _finer(likelihood) if is_clear else None
        if finer is None:
            return likelihood.with_plan(accuracy=Accuracy(noise, bias))
        if noise is not None and finer.plan.particles != likelihood.plan.particles:
            noise = replace(noise, value=noise.value / 2, standard_error=noise.standard_error / 2)
        likelihood = finer


def _finer(likelihood: Likelihood) -> Likelihood | None:
    """Return a likelihood with leaps half as long, or else with four times CMP's particles."""
    options, plan = likelihood.problem.options, likelihood.plan
    leap = max(block.leap for block in plan.blocks)
    if leap > BUDGETS.shortest_leap and not isinstance(options.leap, float):
        blocks = tuple(replace(block, leap=block.leap / 2) for block in plan.blocks)
        return Likelihood(likelihood.problem, replace(plan, blocks=blocks))
    projections = [solver for solver in likelihood.part("noisy") if solver.has_tables]
    if projections and plan.particles and not options.particles:
        most = min(affordable(projections, BUDGETS.slow_work), BUDGETS.most_particles)
        if 4 * plan.particles <= most:
            return likelihood.with_plan(particles=4 * plan.particles)
    return None


def _leaps_unasked(likelihood: Likelihood) -> bool:
    """Say whether leaps were the plan's own idea, so that it must check them in any case."""
    leaps = any(block.leap for block in likelihood.plan.blocks)
    return leaps and likelihood.problem.options.leap is None


def _error(likelihood: Likelihood) -> float:
    """Return the root mean square error, where a bias that is not known counts as a large one."""
    accuracy = likelihood.plan.accuracy or Accuracy()
    noise = accuracy.noise.value if accuracy.noise else 0.0
    bias = accuracy.bias.value if accuracy.bias else 0.0
    return float(np.hypot(noise, bias if np.isfinite(bias) else BUDGETS.large_noise))
