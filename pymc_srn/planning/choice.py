"""Choose each block's solver, by what short trials show of its cost and its noise."""

from contextlib import suppress

import numpy as np

from pymc_srn.planning.keep import choose_kept, is_worth_keeping
from pymc_srn.planning.trials import (
    MOST_WORK,
    Trial,
    filter_trial,
    particle_filter,
    suits_particles,
    trial,
    unguided_filter,
)
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.solver import Proposal, Solver, TooLarge
from pymc_srn.solvers.ffsp.exact import ExactSolver
from pymc_srn.solvers.ffsp.widening import TooMuchWork
from pymc_srn.solvers.missed_events.channel_solver import ChannelSolver
from pymc_srn.solvers.moments.kept import close_kept, moments_keep, switches
from pymc_srn.solvers.moments.moment_solver import MomentSolver, is_narrow
from pymc_srn.solvers.particles.pilot import pilot_reactions, telling_cells
from pymc_srn.solvers.projection.projected import ProjectedSolver

MOST_EXACT_STATES = 25_000  # at once, unless nothing else will do
_MOST_EXACT_WORK = 3e9  # likewise, in one pass over one cell
_CHEAP = 1.2e8  # an exact pass that needs no rival: about a tenth of a second
_ROWS = 300  # past which both grow with the data
_GRADIENT_WORTH = 3.0  # how many times as dear as a noise of 1 an exact pass may be
_CMP_WORTH = 2.0  # likewise for CMP: a few runs measure noise roughly, and it resolves the tails
_EXPLODED = 1e9  # molecules


def choose(problem: Problem, block: Block) -> Solver:
    """Plan one block, and return its solver."""
    options, species = problem.options, block.species
    if problem.records.has_dead_time:
        return ChannelSolver(problem, block)
    if not species or options.method == "ffsp":
        return ExactSolver(problem, block)
    if options.method == "pf":
        return particle_filter(problem, block)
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
    whole = moments_keep(problem, block, kept)
    return (ExactSolver if whole == block.species else MomentSolver)(problem, block, whole)


def particle_solver(problem: Problem, block: Block) -> Solver:
    """Return the better of CMP and the particle filter."""
    return _with_particles(problem, block)[0].solver


def _measured(problem: Problem, block: Block) -> tuple[str, ...]:
    read = [name for name in block.species if name in problem.measured]
    return close_kept(problem, block, read) if read else ()


def _keeping(problem: Problem, block: Block, kept: tuple[str, ...]) -> Solver:
    if kept == block.species:
        return ExactSolver(problem, block)
    return ProjectedSolver(problem, block, kept, _for_tables(problem, block))


def _for_tables(problem: Problem, block: Block) -> Proposal:
    """Guide only on request: tables from few guided particles lean towards the data to come."""
    is_guided = bool(problem.options.guide) and problem.options.method != "ump"
    return unguided_filter(problem, block).proposal._replace(guided=is_guided)


def _best(problem: Problem, block: Block) -> Solver:
    length = max(len(problem.timeline.end) / _ROWS, 1)
    most_work, cheap = _MOST_EXACT_WORK * max(len(problem.records), length), _CHEAP * length
    # Neither leaps nor moments pass over a fast switch, as they do over many molecules.
    if_stiff = most_work if switches(problem, block) else 0.0
    if exact := _exact(problem, block, most_work if problem.options.once else cheap, if_stiff):
        return exact
    best, *others = _with_particles(problem, block)
    # Where particles can check them, moments make a slow exact solution needless.
    fair = most_work if best.work > 3 * most_work else min(_GRADIENT_WORTH * best.work, 3 * cheap)
    if fair > cheap and not problem.options.once and (exact := _exact(problem, block, fair)):
        exact.reason = "exact is slow, but particles would be slower"
        return exact
    if best.work > MOST_WORK and _is_read_exactly(problem, block):
        with suppress(TooLarge):
            exact = ExactSolver(problem, block)
            exact.reason = "exact is slow, but particles miss the exact readings"
            return exact

    solver, reasons = best.solver, ["exact would be too slow"]
    if MOST_WORK < best.work < np.inf:
        solver = moment_solver(problem, block)
        if isinstance(solver, MomentSolver) and solver.widest_count(problem.request, 0) > _EXPLODED:
            solver = best.solver  # nothing could check the moments, and the particles will say why
        reasons.append(f"a particle fires {pilot_reactions(problem, block):.0e} reactions")
    elif solver.proposal.leap and (narrow := _narrow_moments(problem, block)):
        solver = narrow
        reasons.append("the counts vary too little for the moments to err")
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


def _narrow_moments(problem: Problem, block: Block) -> Solver | None:
    if problem.options.leap is None and problem.options.guide is None:
        with suppress(TooLarge):
            solver = moment_solver(problem, block)
            if all(is_narrow(solver, problem.request, cell) for cell in telling_cells(problem)):
                return solver
    return None


def _exact(
    problem: Problem, block: Block, most_work: float, if_stiff: float = 0.0
) -> ExactSolver | None:
    try:
        return ExactSolver(problem, block, most=MOST_EXACT_STATES, most_work=most_work)
    except TooLarge as error:
        is_stiff = isinstance(error, TooMuchWork) and error.is_stiff
    return _exact(problem, block, if_stiff) if is_stiff and if_stiff > most_work else None


def _is_read_exactly(problem: Problem, block: Block) -> bool:
    return any(reading.noise is None for reading in problem.readings_of(block).values())


def _with_particles(problem: Problem, block: Block) -> list[Trial]:
    """Try the particle filter, and CMP if it may pay; the better is first."""
    rival, required = filter_trial(problem, block), _measured(problem, block)
    is_needed = problem.is_population or (
        _is_read_exactly(problem, block) and not rival.solver.proposal.leap
    )
    if not suits_particles(problem, block) or required == block.species:
        return [rival]
    if not (is_needed or is_worth_keeping(problem, block, required)):
        return [rival]
    most_work = np.inf if is_needed else _CMP_WORTH * rival.work / 2
    proposal = _for_tables(problem, block)
    for kept in dict.fromkeys([choose_kept(problem, block, required), required]):
        with suppress(TooLarge):
            projected = trial(ProjectedSolver(problem, block, kept, proposal, most_work))
            if problem.is_population:  # its cells share their particles, which no trial shows
                return [projected._replace(work=projected.work / len(problem.records) ** 1.5)]
            trials = [projected, rival]
            return trials if projected.work <= _CMP_WORTH * rival.work else trials[::-1]
    return [rival]
