"""The hidden species of each cell, gathered from the blocks that hold them."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_srn.errors import AccuracyWarning, InputError, user_level
from pymc_srn.observations.records import Records
from pymc_srn.planning.diagnosis import rule_out
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.planning.trials import affordable
from pymc_srn.problem.budgets import BUDGETS
from pymc_srn.problem.histograms import Histogram
from pymc_srn.problem.requests import Evaluation, Request, States
from pymc_srn.problem.solver import Solver
from pymc_srn.rounding import within
from pymc_srn.solvers.ffsp.exact import CHUNK_WORK
from pymc_srn.solvers.missed_events.channel_solver import NO_STATES
from pymc_srn.solvers.particles.filter import DEFAULT_PARTICLES
from pymc_srn.solvers.populations.solver import ONE_BY_ONE

_PASSES = 6  # of the likelihood, which take as long as a smoothed path without particles
_OUTPUT_WORK = 1e5  # multiplications that are as slow as handling one cell's laws at all the times
_STATE_WORK = 5e3  # and more for each state that is kept
_CALL_WORK = 1.5e6  # as slow as the Python round one call of a solver


def has_states(records: Records) -> bool:
    """Say whether some records can have hidden states."""
    return not (records.has_dead_time or records.are_populations)


def refuse_without_states(records: Records) -> None:
    """Refuse records that cannot."""
    if records.has_dead_time:
        raise InputError(NO_STATES)
    if records.are_populations:
        raise InputError(f"A Population follows no individual in time. {ONE_BY_ONE}")


def hidden_species(
    likelihood: Likelihood,
    requests: Sequence[Request],
    times: np.ndarray,
    species: tuple[str, ...],
    *,
    smoothed: bool,
    draws: int = 0,
    cells: Sequence[int] | None = None,
) -> list[list[States]]:
    """Return the states at the times within each record, by point and cell; or in some cells."""
    refuse_without_states(likelihood.problem.records)
    every = range(len(likelihood.problem.records))
    cells = every if cells is None else cells
    work = sum(solver.work for solver in likelihood.solvers_for(species))
    tasks = [(r, cell, times, species, smoothed, draws) for r in requests for cell in cells]
    found = likelihood.map(_of_cell, tasks, work / len(every) > CHUNK_WORK / 4)
    return [found[first : first + len(cells)] for first in range(0, len(found), len(cells))]


def all_cells_states(
    likelihood: Likelihood,
    requests: Sequence[Request],
    times: np.ndarray,
    species: tuple[str, ...],
    smoothed: bool,
    draws: Sequence[int],
) -> list[States]:
    """Return, for each point, the states of one cell after another along the axis of time.

    Each point has its own number of draws. A cell whose data are impossible has zeros.
    """
    refuse_without_states(likelihood.problem.records)
    work = sum(solver.work for solver in likelihood.solvers_for(species))
    work += _OUTPUT_WORK * len(likelihood.problem.records)
    pairs = zip(requests, draws, strict=True)
    tasks = [(request, times, species, smoothed, own) for request, own in pairs]
    return likelihood.map(_of_all, tasks, work > CHUNK_WORK / 4)


def _of_all(
    likelihood: Likelihood,
    request: Request,
    times: np.ndarray,
    species: tuple[str, ...],
    smoothed: bool,
    draws: int,
) -> States:
    records, solvers = likelihood.problem.records, likelihood.solvers_for(species)
    starts, ends = records.spans
    outputs, total = within(times, starts, ends).sum(axis=1), States(Evaluation.zeros(len(records)))
    for solver in solvers if all(solver.is_exact for solver in solvers) else ():
        names = [name for name in solver.block.species if name in species]
        if not names:
            chunks = solver.chunks(len(request.rates) == 1)
            parts: Sequence[States] | None = [States(solver.evaluate(request, c)) for c in chunks]
        elif not (parts := solver.states_of_all(request, times, smoothed=smoothed, draws=draws)):
            break
        found = _joined(parts or (), names, outputs, draws)
        total.evaluation.add(found.evaluation, range(len(records)), records.offsets)
        total.pmf, total.paths = total.pmf | found.pmf, total.paths | found.paths
        if solver is solvers[-1]:
            return total
    arguments = times, species, smoothed, draws
    cells = [_of_cell(likelihood, request, cell, *arguments) for cell in range(len(records))]
    return _joined(cells, species, outputs, draws)


def _joined(
    parts: Sequence[States], species: Sequence[str], outputs: np.ndarray, draws: int
) -> States:
    """Join the states of consecutive runs of cells, given each cell's number of output times."""
    total = States(Evaluation.join([part.evaluation for part in parts]))
    firsts = np.cumsum([0, *(len(part.evaluation.loglik) for part in parts[:-1])])
    pairs = list(zip(parts, np.add.reduceat(outputs, firsts), strict=True))
    for name in species:
        laws = [part.pmf.get(name) or Histogram.empty(size) for part, size in pairs]
        paths = [part.paths.get(name, np.zeros((draws, size), np.int64)) for part, size in pairs]
        total.pmf[name], total.paths[name] = Histogram.joined(laws), np.hstack(paths)
    return total


def for_states(likelihood: Likelihood, solver: Solver, smoothed: bool, draws: int) -> Solver:
    """Return the solver of a block's states. Where particles are too slow, no path is joined up."""
    if solver.smooths:
        is_short = draws and not solver.draws_paths and likelihood.suits_particles(solver.block)
    else:
        # A model is declared without a trial, so its plain filter may be far from the best.
        is_untried = solver.is_noisy and likelihood.plan.accuracy is None
        is_short = smoothed and (is_untried or not solver.draws_paths)
    return likelihood.best_filter(solver.block) if is_short else solver


def work_of_states(likelihood: Likelihood, particles: float) -> float:
    """Return about the multiplications in one draw of every cell's hidden paths."""
    solvers = (for_states(likelihood, solver, True, 1) for solver in likelihood.solvers)
    particles = particles or DEFAULT_PARTICLES
    cells = len(likelihood.problem.records)
    return sum(
        own.cost(particles) * (1 if own.is_noisy else _PASSES)
        + (_OUTPUT_WORK + _STATE_WORK * own.size) * cells
        + _CALL_WORK * (1 if own.is_exact else cells)
        for own in solvers
    )


def warn_if_states_disagree(
    likelihood: Likelihood, request: Request, times: np.ndarray, found: States, smoothed: bool
) -> None:
    """Compare the means that moments gave for the first cell with those of particles."""
    for solver in likelihood.solvers_for(tuple(found.pmf)):
        names = [name for name in solver.block.species if name in found.pmf]
        is_unchecked = solver.is_biased and not solver.is_noisy
        if not (is_unchecked and names and likelihood.suits_particles(solver.block)):
            continue
        plain = likelihood.best_filter(solver.block)
        most = affordable([plain], BUDGETS.slow_work)
        particles = np.clip(most, BUDGETS.fewest_particles, 4 * DEFAULT_PARTICLES)
        asked = replace(request, particles=int(particles))
        other = plain.states(asked, 0, times, smoothed=smoothed, draws=0)
        for name in (name for name in names if name in other.pmf):
            (ours, own), (theirs, variance) = (
                x.pmf[name].mean_and_variance() for x in (found, other)
            )
            gap = np.abs(ours - theirs) / np.sqrt(np.maximum(variance, own) + 0.01)
            worst = np.argmax(excess := gap - 4 / np.sqrt(other.samples))
            if excess[worst] > BUDGETS.target_error:
                warnings.warn(
                    f"The conditional moments misjudge {name}: at time {times[worst]:g} its mean "
                    f"is {ours[worst]:.3g}, and by particles {theirs[worst]:.3g}. Add it to keep, "
                    "or use method='pf'.",
                    AccuracyWarning,
                    stacklevel=user_level(),
                )
                return


def _of_cell(
    likelihood: Likelihood,
    request: Request,
    cell: int,
    times: np.ndarray,
    species: tuple[str, ...],
    smoothed: bool,
    draws: int,
) -> States:
    records = likelihood.problem.records
    rows = records.offsets[cell : cell + 2]
    inside = times[within(times, records.times[rows[0]], records.times[rows[1] - 1])[0]]

    def gather(solvers: Sequence[Solver], draws: int) -> States:
        total = States(Evaluation.zeros(1), samples=np.full(len(inside), np.inf))
        for solver in solvers:
            if len(inside) and set(solver.block.species).intersection(species):
                other = for_states(likelihood, solver, smoothed, draws if request.is_joined else 0)
                found = other.states(request, cell, inside, smoothed=smoothed, draws=draws)
                # Moments of counts that vary little are better than particles that leap.
                if other.proposal.leap and solver.assumed_bias(request) is not None:
                    laws = solver.states(request, cell, inside, smoothed=smoothed, draws=0)
                    found = replace(laws, paths=found.paths) if found.paths else found
            else:
                found = States(solver.evaluate(request, range(cell, cell + 1)))
            total.evaluation.add(found.evaluation, range(1), rows)
            total.pmf |= {name: pmf for name, pmf in found.pmf.items() if name in species}
            total.paths |= {name: path for name, path in found.paths.items() if name in species}
            total.truncation_error += found.truncation_error
            if len(found.samples):
                total.samples = np.minimum(total.samples, found.samples)
                total.estimate += found.estimate
        return total

    solvers = likelihood.solvers_for(species)
    whole = gather(solvers, draws)
    # Species that influence nothing seen can make a block too large to stay free of noise. The
    # likelihood and the other species' marginals are then found without them.
    spoilt = {name for solver in solvers if solver.is_noisy for name in solver.block.species}
    if any(spoilt.intersection(solver.block.species) for solver in likelihood.part("noise-free")):
        core = gather(likelihood.solvers, 0)
        whole.pmf |= core.pmf
        whole.evaluation.loglik[:] = 0.0
        whole.evaluation.add(core.evaluation, range(1), rows)
    rule_out(likelihood.problem, request, whole.evaluation)
    return whole
