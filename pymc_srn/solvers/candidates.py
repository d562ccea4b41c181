"""The ways of solving a block that the solvers offer, each with an estimate of its work.

The estimates come from one small pilot run of particles, and no candidate is built to make them.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from pymc_srn.errors import AccuracyWarning, user_level
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.budgets import BUDGETS
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.solver import Proposal, Solver, TooLarge
from pymc_srn.simulation.leaps import ABUNDANT, DEFAULT_LEAP
from pymc_srn.solvers.exposure.solver import ExposureSolver
from pymc_srn.solvers.ffsp.exact import ExactSolver
from pymc_srn.solvers.groups import GroupedSolver
from pymc_srn.solvers.keep import choose_kept, ffsp_work, is_worth_keeping, more_to_keep
from pymc_srn.solvers.missed_events.channel_solver import ChannelSolver
from pymc_srn.solvers.moments.kept import close_kept, moments_keep
from pymc_srn.solvers.moments.moment_solver import MomentSolver
from pymc_srn.solvers.particles.estimates import ParticleSolver
from pymc_srn.solvers.particles.pilot import pilot_states
from pymc_srn.solvers.populations.solver import PopulationSolver
from pymc_srn.solvers.projection.projected import ProjectedSolver

SOLVERS: dict[str, type[Solver]] = {
    "ffsp": ExactSolver,
    "cmp": ProjectedSolver,
    "ump": ProjectedSolver,
    "pf": ParticleSolver,
    "moments": MomentSolver,
    "exposure": ExposureSolver,
    "hjc": ChannelSolver,
}


class Candidate(NamedTuple):
    """One way of solving a block."""

    title: str
    build: Callable[[], Solver]  # it raises `TooLarge` if the solver proves not to fit
    budget: float = np.inf  # the work allowed for one evaluation
    estimate: Callable[[], float] = lambda: 0.0  # and about the least that it will take
    worth_trying_above: float = BUDGETS.quick_work  # in a trial, the work of the best rival so far

    def built(self) -> Solver | None:
        """Return the solver, unless it does not fit. An infinite estimate fits no budget."""
        if (work := self.estimate()) < np.inf and work <= self.budget:
            with suppress(TooLarge):
                return self.build()
        return None


def asked_for(problem: Problem, block: Block) -> Solver | None:
    """Return the solver that the data or the user's options dictate, if they leave no choice."""
    options, kept = problem.options, _named(problem, block)
    if options.method == "ump":
        warnings.warn(
            "method='ump' is inconsistent: its error does not shrink as particles grow, so its "
            "likelihood gives a wrong posterior. For inference use method='cmp'.",
            AccuracyWarning,
            stacklevel=user_level(),
        )
    if problem.records.has_dead_time:
        return ChannelSolver(problem, block)
    if problem.records.has_exposures and block.species and problem.readings_of(block):
        return ExposureSolver(problem, block)
    if not block.species or options.method == "ffsp" or problem.records.are_populations:
        return exact_solver(problem, block)
    if options.method == "pf":
        return particle_filter(problem, block, bool(options.guide))
    if options.method == "moments":
        return moment_solver(problem, block, kept)
    if leaves_choice(problem, block):
        return None
    measured = _measured(problem, block)
    if kept is None and measured != block.species:
        with suppress(TooLarge):
            return _projection(problem, block, choose_kept(problem, block, measured))
    return _projection(problem, block, close_kept(problem, block, (*(kept or ()), *measured)))


def leaves_choice(problem: Problem, block: Block) -> bool:
    """Say whether any method may serve, as it may for a block of which `keep` names nothing."""
    options = problem.options
    is_elsewhere = bool(options.keep) and _named(problem, block) is None
    return options.method == "auto" or (is_elsewhere and options.method in ("cmp", "ump"))


def exact(problem: Problem, block: Block, budget: float) -> Candidate:
    """Offer the FFSP on all species. Without a budget, it may have all of `max_states`."""
    most = BUDGETS.exact_states if budget < np.inf else None
    build = partial(exact_solver, problem, block, most, budget)
    if budget <= BUDGETS.quick_work:  # trying it costs less than the pilot run would
        return Candidate("exact", build, budget)
    return Candidate("exact", build, budget, partial(ffsp_work, problem, block, block.species))


def exact_solver(
    problem: Problem, block: Block, most: int | None = None, most_work: float = np.inf
) -> Solver:
    """Return the FFSP on all species. It raises `TooLarge` past so many states, or so much work."""
    if problem.records.are_populations:
        return PopulationSolver(problem, block)
    if problem.groups is not None and block.species:
        return GroupedSolver(problem, block, most, most_work)
    return ExactSolver(problem, block, most=most, most_work=most_work)


def particles(problem: Problem, block: Block, budget: float) -> Candidate:
    """Offer the particle filter. Trials may later replace it by one of `particle_rivals`."""

    def estimate() -> float:
        if budget == np.inf:  # the last resort, which can at least say what is wrong
            return 0.0
        count = BUDGETS.fewest_particles * _misses(problem, block)
        return particle_filter(problem, block).cost(count)

    build = partial(particle_filter, problem, block, bool(problem.options.guide))
    return Candidate("particles", build, budget, estimate)


def moments(problem: Problem, block: Block) -> Candidate:
    """Offer conditional moments, unless they explode: particles can then say why."""

    def build() -> Solver:
        solver = moment_solver(problem, block)
        if solver.explodes():
            raise TooLarge("The counts explode.")
        return solver

    return Candidate("moments", build)


def moments_of_large_counts(problem: Problem, block: Block) -> Iterator[Candidate]:
    """Offer them where the particles would leap, and the counts vary too little for them to err."""
    options = problem.options
    if options.leap is None and options.guide is None and _leap(problem, block):
        with suppress(TooLarge):
            solver = moment_solver(problem, block)
            if solver.assumed_bias(problem.request) is not None:
                yield Candidate("moments", lambda: solver)


def particle_rivals(problem: Problem, solver: Solver) -> list[Candidate]:
    """Offer what the options allow in place of a solver with particles, the preferred first."""
    block, method = solver.block, problem.options.method
    if method in ("cmp", "ump") and not leaves_choice(problem, block):
        return [Candidate("CMP", lambda: solver)]
    filters, measured = particle_filters(problem, block), _measured(problem, block)
    if method == "pf" or measured == block.species:
        return filters
    # Particles alone seldom hit an exact reading, and a population can share one table.
    is_needed = problem.is_population or _is_read_exactly(problem, block)
    if not (
        (is_needed and not _leap(problem, block)) or is_worth_keeping(problem, block, measured)
    ):
        return filters

    def build() -> Solver:
        with suppress(TooLarge):
            kept = choose_kept(problem, block, measured)
            return _projection(problem, block, kept, BUDGETS.slow_work)
        return _projection(problem, block, measured, BUDGETS.slow_work)

    return [Candidate("CMP", build), *filters]


def references(problem: Problem, solver: Solver) -> list[Candidate]:
    """Offer the same as a reference for moments, which runs hundreds of times.

    The unbiased filters then come first, and even a small saving by a guide is worth a trial.
    """
    rivals = particle_rivals(problem, solver)
    filters = [own for own in rivals if own.title != "CMP"]
    eager = BUDGETS.quick_work / BUDGETS.runs
    filters = [own._replace(worth_trying_above=eager) for own in filters]
    return [*filters, *(own for own in rivals if own.title == "CMP")]


def particle_filters(problem: Problem, block: Block) -> list[Candidate]:
    """Offer the plain filter and then the guided one, as far as the options allow."""
    plain = Candidate("the plain filter", partial(particle_filter, problem, block))
    guided = Candidate("the guided filter", partial(particle_filter, problem, block, True))
    guide = problem.options.guide if block.species else False
    if guide is None:
        return [plain, guided]
    return [guided if guide else plain]


def wider_moments(problem: Problem, solver: Solver, budget: float) -> Solver:
    """Return moments that keep more species, if they fit a budget; keeping all is exact."""
    most_states = solver.size * budget / solver.work
    kept = more_to_keep(problem, solver.block, solver.kept, most_states)
    if kept != solver.kept:
        with suppress(TooLarge):
            wider = moment_solver(problem, solver.block, kept)
            if wider.work <= budget:
                return wider
    return solver


@lru_cache(maxsize=8)
def moment_solver(problem: Problem, block: Block, kept: tuple[str, ...] | None = None) -> Solver:
    """Return the moments that keep these species, or by default the genes and their like."""
    kept = moments_keep(problem, block, kept)
    if kept == block.species:
        return exact_solver(problem, block)
    return MomentSolver(problem, block, kept)


def particle_filter(problem: Problem, block: Block, guided: bool = False) -> Solver:
    """Return a particle filter, which leaps if it is told to or if single steps are too slow."""
    return filter_with(problem, block, Proposal(guided, _leap(problem, block)))


@lru_cache(maxsize=16)
def filter_with(problem: Problem, block: Block, proposal: Proposal) -> ParticleSolver:
    """Return the particle filter that has a proposal."""
    return ParticleSolver(problem, block, (), proposal)


def rebuilt(
    problem: Problem, block: Block, method: str, kept: tuple[str, ...], proposal: Proposal
) -> Solver:
    """Return the solver that a plan describes."""
    if method == "ffsp":
        return exact_solver(problem, block)
    kind = SOLVERS[method]
    extra = (proposal,) if kind.is_noisy else ()
    return kind(problem, block, kept, *extra)


@lru_cache(maxsize=16)
def _leap(problem: Problem, block: Block) -> float:
    asked = problem.options.leap
    if asked is False or not block.species:
        return 0.0
    if asked is not None:
        return DEFAULT_LEAP if asked is True else asked
    singly = filter_with(problem, block, Proposal()).reactions
    largest = max(counts.max() for counts in pilot_states(problem, block).values())
    if singly <= BUDGETS.single_reactions * len(problem.records) or largest < ABUNDANT:
        return 0.0
    leaping = filter_with(problem, block, Proposal(leap=DEFAULT_LEAP)).reactions
    # Leaps must be checked against ones half as long, so even those have to pay.
    return DEFAULT_LEAP if 2 * leaping < singly else 0.0


def _projection(
    problem: Problem, block: Block, kept: tuple[str, ...], budget: float = np.inf
) -> Solver:
    if kept == block.species:
        return exact_solver(problem, block)
    # Guide only on request: tables from few guided particles lean towards the data to come.
    guided = bool(problem.options.guide) and problem.options.method != "ump"
    return ProjectedSolver(problem, block, kept, Proposal(guided, _leap(problem, block)), budget)


def _named(problem: Problem, block: Block) -> tuple[str, ...] | None:
    """Return the block's species that `keep` names, or None if it does not speak of the block."""
    keep = problem.options.keep
    named = tuple(name for name in block.species if name in (keep or ()))
    return named if named or keep == () else None


def _measured(problem: Problem, block: Block) -> tuple[str, ...]:
    """Return the species that a projection must keep, since readings depend on them."""
    read = [name for name in block.species if name in problem.measured]
    return close_kept(problem, block, read) if read else ()


def _is_read_exactly(problem: Problem, block: Block) -> bool:
    return any(reading.noise is None for reading in problem.readings_of(block).values())


def _misses(problem: Problem, block: Block) -> float:
    """Return about how many particles it takes for one to hit the exact readings."""
    if _measured(problem, block) != block.species:  # CMP keeps what is read
        return 1.0
    counts = pilot_states(problem, block)
    exact_readings = (own for own in problem.readings_of(block).values() if own.noise is None)
    names = set(block.species).intersection(n for own in exact_readings for n in own.species)
    return float(np.prod([1 + np.ptp(counts[name], axis=1).max() for name in names]))
