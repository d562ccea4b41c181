"""Short runs that show a noisy solver's work and noise, and the choice of a proposal by them.

Costs are counted in multiplications and not timed, so that every machine makes the same plan.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pymc_srn.problem.blocks import Block
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.solver import Proposal, Solver
from pymc_srn.simulation.leaps import ABUNDANT, DEFAULT_LEAP
from pymc_srn.solvers.particles.estimates import ParticleSolver
from pymc_srn.solvers.particles.pilot import pilot_states, telling_cells
from pymc_srn.solvers.projection.projected import ProjectedSolver

MOST_WORK = 1e12  # for a noise of 1, past which particles are out of reach
# The reactions of one particle in one cell past which it leaps, and is too slow even if it does.
_MOST_SINGLES, _MOST_LEAPS = 1e5, 1e6
_LEAP_WORTH, _GUIDE_WORTH = 3.0, 1.5  # how many times cheaper each must prove
_LITTLE_WORK = 4e7  # which no guide could repay
REACTION = 100.0  # the multiplications that one reaction of a particle is worth
_TRIAL_REACTIONS, _FEWEST_RUNS, _MOST_RUNS = 1.5e6, 6, 30


class Trial(NamedTuple):
    """A solver, and its work for a log-likelihood of noise 1: infinite if the particles died."""

    solver: Solver
    work: float


@lru_cache(maxsize=16)
def unguided_filter(problem: Problem, block: Block) -> ParticleSolver:
    """Return the filter that leaps if it is told to, or if single steps are too slow."""
    plain, leap = ParticleSolver(problem, block), problem.options.leap
    if leap is False or not block.species:
        return plain
    if leap is None and (
        plain.reactions <= _MOST_SINGLES * len(problem.records)
        or max(own.max() for own in pilot_states(problem, block).values()) < ABUNDANT
    ):
        return plain
    size = leap if isinstance(leap, float) else DEFAULT_LEAP
    leaping = ParticleSolver(problem, block, (), Proposal(leap=size))
    return leaping if leap or _LEAP_WORTH * leaping.reactions < plain.reactions else plain


def suits_particles(problem: Problem, block: Block) -> bool:
    """Say whether particles can run through a cell often enough for a posterior."""
    solver = unguided_filter(problem, block)
    most = _MOST_LEAPS if solver.proposal.leap else _MOST_SINGLES
    return solver.reactions <= most * len(problem.records)


@lru_cache(maxsize=16)
def filter_trial(problem: Problem, block: Block) -> Trial:
    """Return the trial of the particle filter, with a guide if that pays."""
    asked = _filter(problem, block, guided=bool(problem.options.guide))
    if not suits_particles(problem, block):
        return Trial(asked, 2 * MOST_WORK)
    first = trial(asked)
    if problem.options.guide is not None or first.work < _LITTLE_WORK * len(problem.records):
        return first
    solver = _filter(problem, block, guided=True)
    other = trial(solver) if solver.particle_filter.guides else first
    return other if _GUIDE_WORTH * other.work < first.work else first


def particle_filter(problem: Problem, block: Block) -> Solver:
    """Return that filter, with no trial if the options leave no choice."""
    if problem.options.guide is None and block.species:
        return filter_trial(problem, block).solver
    return _filter(problem, block, guided=bool(problem.options.guide and block.species))


def _filter(problem: Problem, block: Block, guided: bool) -> ParticleSolver:
    unguided = unguided_filter(problem, block)
    if not guided:
        return unguided
    return ParticleSolver(problem, block, (), unguided.proposal._replace(guided=True))


def trial(solver: Any) -> Trial:
    """Run a solver a few times on a cell or two."""
    problem, cells = solver.problem, telling_cells(solver.problem)[:2]
    if (reactions := solver.reactions / len(problem.records)) == np.inf:
        return Trial(solver, np.inf)
    particles = int(np.clip(_TRIAL_REACTIONS / (reactions * len(cells)), 30, 300))
    runs = _FEWEST_RUNS * _TRIAL_REACTIONS / (particles * reactions * len(cells))
    seeds = range(int(np.clip(runs, _FEWEST_RUNS, _MOST_RUNS)))
    requests = [replace(problem.request, seed=seed, particles=particles) for seed in seeds]
    values = [[solver.evaluate(r, range(c, c + 1)).loglik[0] for r in requests] for c in cells]
    if np.isfinite(values).mean() < 0.7:
        return Trial(solver, np.inf)
    # A run that died is taken as a few units below the others.
    best = np.max(values, axis=1, keepdims=True).clip(-1e300)
    variance = np.var(np.where(np.isfinite(values), values, best - 8), axis=1, ddof=1).mean()
    variance *= len(problem.records)
    work = REACTION * reactions * particles * max(variance, 0.1)
    if isinstance(solver, ProjectedSolver):
        work += 2 * solver.space.work / len(telling_cells(problem)) * max(variance, 1)
    guides = solver.particle_filter.guides
    return Trial(solver, len(problem.records) * work + (guides.work if guides else 0.0))
