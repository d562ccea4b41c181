"""Run particles a few times: to measure their noise, to choose their number, and to choose one."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_srn.compiled.parallel.threads import thread_map
from pymc_srn.problem.budgets import BUDGETS
from pymc_srn.problem.requests import Request
from pymc_srn.problem.solver import Choice, Solver, telling_cells
from pymc_srn.progress import working_on
from pymc_srn.solvers.candidates import Candidate

# A cell gets more particles if its variance is so many times the median, as it seldom is by chance.
_UNUSUAL = 4.0
_MOST_ALLOCATED = 16.0  # times as many as the other cells


class Estimate(NamedTuple):
    """What repeated runs say of a log-likelihood. Each field has an entry for each cell."""

    level: np.ndarray  # the log of their mean likelihood, which is -inf if all died
    variance: np.ndarray  # of the log of one run, which is infinite if all died
    runs: int

    @classmethod
    def of(cls, values: np.ndarray) -> "Estimate":
        """Summarise log-likelihoods (run, ...), which are -inf where the particles died."""
        runs, is_lost = len(values), np.isneginf(values).all(axis=0)
        variance = scored(values).var(axis=0, ddof=int(runs > 1))
        level = logsumexp(values, axis=0) - np.log(runs)
        return cls(level, np.where(is_lost, np.inf, variance), runs)

    @property
    def level_variance(self) -> np.ndarray:
        """The variance of the level, if the runs' noise is Gaussian."""
        return np.expm1(self.variance.clip(max=BUDGETS.dead_run)) / self.runs


def scored(values: np.ndarray) -> np.ndarray:
    """Return log-likelihoods (run, ...) in which a run that died lies a little below the others."""
    best = np.nan_to_num(values.max(axis=0), neginf=0.0)
    return np.where(np.isneginf(values), best - BUDGETS.dead_run, values)


def repeated(solver: Solver, request: Request, cells: Sequence[int], runs: int) -> np.ndarray:
    """Return the log-likelihoods (run, cell) of some cells, with one seed after another."""
    problem = solver.problem
    seeds = request.seed + np.arange(runs if solver.is_noisy else 1)
    requests = [replace(request, seed=seed) for seed in seeds.tolist()]
    chunks = solver.chunks(len(request.rates) == 1)
    # A population that shares one solution has other errors than a cell on its own.
    is_shared = len(chunks) == 1 and problem.is_population
    parts = chunks if is_shared else [range(cell, cell + 1) for cell in cells]

    def run(own: Request) -> np.ndarray:
        values = np.concatenate([solver.evaluate(own, part).loglik for part in parts])
        return values[list(cells)] if is_shared else values

    return np.array(thread_map(run, requests, problem.options.threads))


def choose_particles(
    variances_with: Callable[[int], np.ndarray],
    target: float,
    most_tried: float,
    most: float,
    fewest: int = BUDGETS.fewest_particles,
    multiple: int = 10,
) -> tuple[int, float]:
    """Return the particles that bring a summed variance down to a target, and that variance.

    ``variances_with`` measures the variance of each cell with some number of particles. A variance
    falls in proportion to that number only once it is small, so the number is tried in steps of
    four, up to ``most_tried``. The result is rounded to a ``multiple``.
    """
    most = int(max(min(most, BUDGETS.most_particles), fewest))
    tried = fewest
    variances = variances_with(tried)
    small = max(min(4 * target, 1.0), 2 * target)  # enough to be scaled down from
    while variances.max() > small and 2 * tried <= min(most_tried, most):
        tried = int(min(4 * tried, most_tried, most))
        variances = variances_with(tried)
    of_one = float(variances.sum()) * tried
    particles = int(np.clip(multiple * np.round(of_one / target / multiple), tried, most))
    return particles, of_one / particles


def allocate_particles(variances: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the factor by which to multiply each cell's particles, given its variance.

    A few cells with surprising data often make most of the noise. For a given work, the sum of the
    variances is least if particles are in proportion to the sd of a row: the Neyman allocation.
    """
    by_row = variances / rows
    usual = _UNUSUAL * np.median(by_row)
    if not usual > 0:
        return np.ones(len(rows))
    return np.sqrt(by_row / usual).clip(1.0, _MOST_ALLOCATED)


def fewest_particles(solvers: Iterable[Solver]) -> int:
    """Return the fewest that are of use. A filter has no tables to fill, so it needs fewer."""
    has_tables = any(solver.has_tables for solver in solvers)
    return BUDGETS.fewest_particles if has_tables else BUDGETS.fewest_particles // 4


def affordable(solvers: Iterable[Solver], work: float) -> float:
    """Return how many particles some solvers can run within some work."""
    return work / max(sum(solver.cost(2) - solver.cost(1) for solver in solvers), 1.0)


def best_by_trial(rivals: Sequence[Candidate], target: float) -> Choice:
    """Return the first solver that reaches a variance quickly, or else the one that is quickest.

    The trial is a few runs on a cell or two. Runs can agree with each other and yet all miss a
    rare path that matters, so a solver is also judged by how far its runs lie below its rivals'.
    """
    if len(rivals) == 1:
        return Choice(rivals[0].build())
    trials: dict[str, _Trial] = {}
    works: dict[str, float] = {}
    for rival in rivals:
        if min(works.values(), default=np.inf) <= rival.worth_trying_above:
            continue
        with working_on(f"Planning: trying {rival.title}"):
            if solver := rival.built():
                trials[rival.title] = _trial(solver)
                works = _works(trials, target)
    best = min(works, key=works.__getitem__)
    reasons = [
        f"{title} takes {work / works[best]:.1f}× the work for the same noise"
        if work < np.inf
        else f"the particles die under {title}"
        for title, work in works.items()
        if title != best
    ]
    return Choice(trials[best].solver, "; ".join(reasons))


class _Trial(NamedTuple):
    solver: Solver
    values: np.ndarray  # (run, cell) with the fewest particles


def _trial(solver: Solver) -> _Trial:
    problem, particles = solver.problem, BUDGETS.fewest_particles
    cells = telling_cells(problem)[:2]
    work = solver.cost(particles) * len(cells) / len(problem.records)
    runs = int(np.clip(BUDGETS.slow_work / 2 / work, 4, BUDGETS.runs))
    request = replace(problem.request, particles=particles)
    return _Trial(solver, repeated(solver, request, cells, runs))


def _works(trials: dict[str, _Trial], target: float) -> dict[str, float]:
    """Return the work with which each solver would reach a variance."""
    estimates = {title: Estimate.of(trial.values) for title, trial in trials.items()}
    floors = [own.level - 2 * np.sqrt(own.level_variance) for own in estimates.values()]
    works = {}
    for title, (solver, values) in trials.items():
        # The log of an unbiased estimate is low by half its variance.
        shortfall = np.max(floors, axis=0) - scored(values).mean(axis=0)
        variance = np.maximum(estimates[title].variance, 2 * shortfall).mean()
        wanted = variance * len(solver.problem.records) / target
        works[title] = solver.cost(
            max(BUDGETS.fewest_particles * wanted, fewest_particles([solver]))
        )
    return works
