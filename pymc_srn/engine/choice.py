"""Choose each block's solver, by what short trials show of its cost and its noise.

Costs are counted in multiplications and not timed, so that every machine makes the same plan.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_srn.engine.keep import choose_kept, close_kept, is_worth_keeping, switches
from pymc_srn.ffsp.exact import ExactSolver
from pymc_srn.ffsp.widening import TooLarge
from pymc_srn.moments.moment_solver import MomentSolver
from pymc_srn.moments.system import must_keep
from pymc_srn.particles.estimates import ParticleSolver
from pymc_srn.particles.pilot import pilot_reactions, suits_particles, telling_cells
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.solver import Solver
from pymc_srn.projection.projected import ProjectedSolver

MOST_EXACT_STATES = 25_000  # at once, unless nothing else will do
_MOST_EXACT_WORK = 3e9  # likewise, in one pass over one cell
_CHEAP = 1.2e8  # an exact pass that needs no rival: about a tenth of a second
_ROWS = 300  # past which both grow with the data
_GRADIENT_WORTH = 3.0  # how many times as dear as a noise of 1 an exact pass may be
_CMP_WORTH = 2.0  # likewise for CMP: a few runs measure noise roughly, and it resolves the tails
_REACTION = 100.0  # the multiplications that one reaction of a particle is worth
_TRIAL_REACTIONS, _FEWEST_RUNS, _MOST_RUNS = 1.5e6, 6, 30
_EXPLODED = 1e9  # molecules
_MOST_WORK = 1e12  # for a noise of 1, past which particles are out of reach


class _Trial(NamedTuple):
    solver: Solver
    work: float  # for a log-likelihood whose noise has sd 1; infinite if the particles died


def choose(problem: Problem, block: Block) -> Solver:
    """Plan one block, and return its solver."""
    options, species = problem.options, block.species
    if not species or options.method == "ffsp":
        return ExactSolver(problem, block)
    if options.method == "pf":
        return ParticleSolver(problem, block)
    named = tuple(name for name in species if name in (options.keep or ()))
    is_named = bool(named) or options.keep == ()
    if options.method == "moments":
        return moment_solver(problem, block, named if is_named else None)
    if options.method == "auto" or (options.keep and not is_named):
        return _best(problem, block)
    required = _measured(problem, block)
    if not is_named and required != species:
        with suppress(TooLarge):
            return _keeping(problem, block, choose_kept(problem, block, required))
    return _keeping(problem, block, close_kept(problem, block, named + required))


def moment_solver(problem: Problem, block: Block, kept: tuple[str, ...] | None = None) -> Solver:
    """Return the solver that keeps these species, or by default the genes and their like."""
    wanted = {*(switches(problem, block) if kept is None else kept), *must_keep(problem, block)}
    # The rest of a small pool, given one member, is often exactly 0, where moments are singular.
    whole = close_kept(problem, block, wanted.union(switches(problem, block, wanted)))
    return (ExactSolver if whole == block.species else MomentSolver)(problem, block, whole)


def particle_solver(problem: Problem, block: Block) -> Solver:
    """Return the better of CMP and the particle filter."""
    return _with_particles(problem, block)[0].solver


def _measured(problem: Problem, block: Block) -> tuple[str, ...]:
    read = [name for name in block.species if name in problem.measured]
    return close_kept(problem, block, read) if read else ()


def _keeping(problem: Problem, block: Block, kept: tuple[str, ...]) -> Solver:
    return (ExactSolver if kept == block.species else ProjectedSolver)(problem, block, kept)


def _best(problem: Problem, block: Block) -> Solver:
    length = max(len(problem.timeline.end) / _ROWS, 1)
    most_work, cheap = _MOST_EXACT_WORK * max(len(problem.records), length), _CHEAP * length
    if exact := _exact(problem, block, most_work if problem.options.once else cheap):
        return exact
    best, *others = _with_particles(problem, block)
    # Where particles can check them, moments make a slow exact solution needless.
    fair = most_work if best.work > 3 * most_work else min(_GRADIENT_WORTH * best.work, 3 * cheap)
    if fair > cheap and not problem.options.once and (exact := _exact(problem, block, fair)):
        exact.reason = "exact is slow, but particles would be slower"
        return exact
    if best.work > _MOST_WORK and _is_read_exactly(problem, block):
        with suppress(TooLarge):
            exact = ExactSolver(problem, block)
            exact.reason = "exact is slow, but particles miss the exact readings"
            return exact

    solver, reasons = best.solver, ["exact would be too slow"]
    if _MOST_WORK < best.work < np.inf:
        solver = moment_solver(problem, block)
        if isinstance(solver, MomentSolver) and solver.widest_count(problem.request, 0) > _EXPLODED:
            solver = best.solver  # nothing could check the moments, and the particles will say why
        reasons.append(f"a particle fires {pilot_reactions(problem, block):.0e} reactions")
    elif best.work == np.inf:
        reasons.append("the particles die at these rates")
    else:
        name = "CMP" if solver.method == "pf" else "the particle filter"
        reasons += [
            f"{name} takes {other.work / best.work:.1f}× the work for the same noise"
            if other.work < np.inf
            else f"the particles die under {name}"
            for other in others
        ] or ["so would CMP"] * (solver.method == "pf")
    solver.reason = "; ".join(reasons)
    return solver


def _exact(problem: Problem, block: Block, most_work: float) -> ExactSolver | None:
    with suppress(TooLarge):
        return ExactSolver(problem, block, most=MOST_EXACT_STATES, most_work=most_work)
    return None


def _is_read_exactly(problem: Problem, block: Block) -> bool:
    return any(reading.noise is None for reading in problem.readings_of(block).values())


def _with_particles(problem: Problem, block: Block) -> list[_Trial]:
    """Try the particle filter, and CMP if it may pay; return the better first."""
    plain, required = ParticleSolver(problem, block), _measured(problem, block)
    reactions = pilot_reactions(problem, block) / len(problem.records)
    if not suits_particles(problem, block):
        return [_Trial(plain, 2 * _MOST_WORK)]
    is_needed = problem.is_population or _is_read_exactly(problem, block)
    rival = _trial(plain, reactions)
    if required == block.species or not (is_needed or is_worth_keeping(problem, block, required)):
        return [rival]
    most_work = np.inf if is_needed else _CMP_WORTH * rival.work / 2
    for kept in dict.fromkeys([choose_kept(problem, block, required), required]):
        with suppress(TooLarge):
            projected = _trial(ProjectedSolver(problem, block, kept, most_work), reactions)
            if problem.is_population:  # its cells share their particles, which no trial shows
                return [projected._replace(work=projected.work / len(problem.records) ** 1.5)]
            trials = [projected, rival]
            return trials if projected.work <= _CMP_WORTH * rival.work else trials[::-1]
    return [rival]


def _trial(solver: Solver, reactions: float) -> _Trial:
    """Run a solver a few times on a cell or two, whose particles fire so many reactions."""
    problem, cells = solver.problem, telling_cells(solver.problem)[:2]
    particles = int(np.clip(_TRIAL_REACTIONS / (reactions * len(cells)), 30, 300))
    runs = _FEWEST_RUNS * _TRIAL_REACTIONS / (particles * reactions * len(cells))
    seeds = range(int(np.clip(runs, _FEWEST_RUNS, _MOST_RUNS)))
    requests = [replace(problem.request, seed=seed, particles=particles) for seed in seeds]
    values = [[solver.evaluate(r, range(c, c + 1)).loglik[0] for r in requests] for c in cells]
    if np.isfinite(values).mean() < 0.7:
        return _Trial(solver, np.inf)
    # A run that died is taken as a few units below the others.
    values = np.maximum(values, np.max(values, axis=1, keepdims=True).clip(-1e300) - 8)
    variance = len(problem.records) * np.var(values, axis=1, ddof=1).mean()
    work = _REACTION * reactions * particles * max(variance, 0.1)
    if isinstance(solver, ProjectedSolver):
        work += 2 * solver.space.work / len(telling_cells(problem)) * max(variance, 1)
    return _Trial(solver, len(problem.records) * work)
