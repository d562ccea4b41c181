"""The forward problem: the chemical master equation, as a filter that has seen nothing.

With no data, the FFSP is the finite state projection of Munsky and Khammash (2006). Its solution
lies below the true law in every state, so the mass that it has lost is the sum of its errors.
"""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_srn.arguments import check_names, check_size, increasing_times, within_memory
from pymc_srn.errors import AccuracyWarning, InputError, user_level
from pymc_srn.network.network import Network, check_network
from pymc_srn.network.rates import rate_table
from pymc_srn.network.white_noise import refuse_white_noise
from pymc_srn.observations.records import Records
from pymc_srn.planning.diagnosis import amount
from pymc_srn.problem.augmentation.studies import augment
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.indexed_results import with_indices
from pymc_srn.problem.options import Options
from pymc_srn.problem.problem import Problem, hidden_names
from pymc_srn.problem.requests import Outcome, Request
from pymc_srn.problem.solver import TooLarge
from pymc_srn.problem.timeline import cut
from pymc_srn.progress import working_on
from pymc_srn.simulation.labelled import Cases
from pymc_srn.simulation.ssa import simulate_counts
from pymc_srn.solvers.ffsp.kernels.structures import Job
from pymc_srn.solvers.ffsp.segments import build_segments
from pymc_srn.solvers.ffsp.stepping import SteppedSpace
from pymc_srn.solvers.ffsp.truncation import Answer
from pymc_srn.solvers.moments.kept import close_kept
from pymc_srn.solvers.particles.filter import Run
from pymc_srn.solvers.projection.error_budget import SOURCES, error_budget
from pymc_srn.solvers.projection.projected import ProjectedSolver, TimeGrid

_ROUGH, _ROUGH_STATES = 1e-2, 2000  # the limits of a first, cheap solution
_NEGLIGIBLE = 1e-20  # as a share of tol: no later data can make a smaller probability matter
# Lost mass that earns a warning without and with a projection, and a projection's own error.
_LOST, _LOST_PROJECTED, _INACCURATE = 1e-6, 1e-3, 0.05
_SMALLER = "Ask for fewer times or species."


class _Solution(NamedTuple):
    """One block's marginals ``(time, count)``, which sum to the mass that is left."""

    pmf: dict[str, np.ndarray]
    log_mass: np.ndarray  # (time)


@within_memory(_SMALLER)
@working_on("Solving the master equation")
def solve_cme(
    network: Network,
    times: ArrayLike,
    rates: Mapping[str, Any] | None = None,
    *,
    initial: Any = None,
    species: str | Sequence[str] | None = None,
    **solver: Any,
) -> xr.Dataset:
    """Solve the chemical master equation from time 0, by finite state projection.

    Parameters
    ----------
    network : Network
        The reactions and their start, which may be random or stationary.
    times : array_like
        In increasing order.
    rates : mapping, optional
        For each rate that has no default or is to differ from it: a number, a labelled array such
        as ``idata.posterior["k"]``, or a `Schedule` of those. A whole posterior serves too. The
        dimensions of the arrays come first in the result, with one solution for each case.
    initial : mapping, or list of (probability, mapping), optional
        The start of the species that it names, as for `loglik`. A count may be a labelled array.
    species : str or list of str, optional
        By default all, or those in ``keep``. Species that do not influence them cost nothing.
    keep : str or list of str, optional
        Solve for these species alone, by Markovian projection. Simulations of the whole network,
        as many as ``particles``, estimate the propensities that depend on the others, by the rule
        of ``method="ump"``. With ``method="cmp"`` they are shrunk towards a linear fit.
    tol : float, default 1e-8
        The probability that may be lost at the edge of the state space.
    **solver
        As for `loglik`. There is one solve, so ``threads`` and ``client`` have no work to share.

    Returns
    -------
    xarray.Dataset
        ``<species>_pmf (time, <species>_count)``, and ``error_bound (time)``: the mass lost. No
        probability is too high, and the errors of a marginal add up to no more than the bound,
        apart from rounding. A stationary start is taken as given; it is itself solved to ``tol``.
        So is a law that reads the time, whose error may have either sign.

        With ``keep``, the bound covers only the truncation of the projected network. Beside it
        are ``projection_error`` (sampling) and ``time_step_error``, both ``(time)``: estimated
        total variation distances, for the worst of the kept species.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> found = srn.solve_cme(srn.Network("-> M @ 2.0"), [0.5])
    >>> found["M_pmf"].values[0, :3].round(4)  # Poisson, of mean 1
    array([0.3679, 0.3679, 0.1839])
    >>> bool(found["error_bound"][0] < 1e-8)
    True
    """
    check_network(network)
    moments = increasing_times(times, 0)
    cases = Cases.of(network, rates, initial)
    check_size(100 * len(moments) * cases.size, "The laws at so many times", _SMALLER)
    if not cases.sizes:
        law = _solve(network, moments, cases.rates, cases.initial, species, solver)
        return with_indices(law, network)
    found = [_solve(network, moments, *cases.one(i), species, solver) for i in range(cases.size)]
    check_names([*cases.sizes, *map(str, found[0].variables)], "Rename that dimension.")
    variables, coords = {}, cases.coords | {"time": moments}
    for name, first in found[0].items():
        widest = max((own[name].shape for own in found), key=lambda shape: shape[-1])
        values = np.zeros((cases.size, *widest))
        for row, own in zip(values, found, strict=True):
            row[..., : own[name].shape[-1]] = own[name].values
        variables[name] = (
            (*cases.sizes, *first.dims),
            values.reshape(*cases.sizes.values(), *widest),
        )
        coords |= {str(dim): np.arange(widest[-1]) for dim in first.dims[1:]}
    return with_indices(xr.Dataset(variables, coords), network)


def _solve(
    network: Network,
    moments: np.ndarray,
    rates: Any,
    initial: Any,
    species: Any,
    solver: Mapping[str, Any],
) -> xr.Dataset:
    """Solve for one value of each rate."""
    problem, request = pose(network, unobserved(moments[-1]), rates, solver, initial)
    keep = problem.options.keep
    names = keep if keep and species is None else hidden_names(network, problem.records, species)
    if not names:
        raise InputError("species names no species. Name some, or leave it out for all.")
    if len(faulty := [name for name in names if keep and name not in keep]):
        name = faulty[0]
        raise InputError(f"The projection drops {name}. Add it to keep, or take it out of species.")

    pmf: dict[str, np.ndarray] = {}
    log_mass, bias, projected = np.zeros(len(moments)), np.zeros(len(moments)), []
    for block in problem.blocks(names):
        if set(names).isdisjoint(block.species):
            continue
        kept = close_kept(problem, block, keep) if keep else block.species
        if kept == block.species:
            found = _solve_exactly(problem, block, moments, {"rates": rates, "initial": initial})
        else:
            projected.append(ProjectedSolver(problem, block, kept))
            _, answer, own_bias = solve_projected(projected[-1], request, moments)
            bias = np.maximum(bias, own_bias)
            found = _read(answer)
        pmf, log_mass = pmf | found.pmf, log_mass + found.log_mass

    errors = {"error_bound": np.abs(np.expm1(log_mass))}
    if keep:
        budget = error_budget(projected, request, 0, moments)
        for source in ("projection", "time_step"):
            errors[f"{source}_error"] = budget.marginal[SOURCES.index(source)]
        if (worst := (errors["projection_error"] + errors["time_step_error"]).max()) > _INACCURATE:
            message = f"The projected marginals are off by about {worst:.1g}. {budget.advice}"
            warnings.warn(message, AccuracyWarning, stacklevel=user_level())
        errors["projection_error"] += bias
    if errors["error_bound"][-1] > max(
        problem.options.tol, _LOST_PROJECTED if projected else _LOST
    ):
        warnings.warn(
            f"The state space could not be widened enough: by time {moments[-1]:g} it has lost a "
            f"probability of {errors['error_bound'][-1]:.2g}. Raise max_counts or max_states, and "
            "check that the network is not explosive.",
            AccuracyWarning,
            stacklevel=user_level(),
        )
    variables: dict[str, Any] = {f"{n}_pmf": (("time", f"{n}_count"), pmf[n]) for n in names}
    variables |= {name: ("time", values) for name, values in errors.items()}
    counts = {f"{name}_count": np.arange(pmf[name].shape[1]) for name in names}
    return xr.Dataset(variables, {"time": moments} | counts)


def unobserved(t_end: float) -> Records:
    """Return the record of one cell of which nothing is seen, from time 0 on."""
    times, offsets, nothing = np.array([0.0, t_end]), np.array([0, 2]), np.zeros((2, 0))
    return Records((), (), {}, times, nothing.astype(np.int64), nothing, offsets, (0,), single=True)


def pose(
    network: Network,
    records: Records,
    rates: Mapping[str, Any] | None,
    keywords: Mapping[str, Any],
    initial: Any = None,
) -> tuple[Problem, Request]:
    """Check the rates and the solver keywords for one record, where no plan chooses the method."""
    refuse_white_noise(network.reactions, "no FFSP can follow", "Use simulate_counts.")
    if records.has_dead_time:
        raise InputError("A projection needs every jump. Build the record without dead_time.")
    network, rates = augment(
        network, rates, records.columns, initial=initial, calendars=records.calendars
    )
    options, table = Options.from_keywords(keywords), rate_table(network, rates)
    if options.method == "moments":
        raise InputError("method='moments' is for filters. Here give keep alone, as in keep=['M'].")
    if options.method == "pf":
        raise InputError("method='pf' solves no equation. For simulations, use simulate_counts.")
    if options.method in ("cmp", "ump") and not options.keep:
        raise InputError("A projection needs keep, with the species to keep, as in keep=['M'].")
    idle, cause = ["guide", "leap"], "the particles here are neither guided nor leap"
    if not options.keep:
        idle, cause = [*idle, "particles", "estimator", "time_step"], "only keep needs particles"
    for name in idle:
        if keywords.get(name):
            warnings.warn(f"{name} has no effect: {cause}. Leave it out.", stacklevel=user_level())
    # Without data the paper's unconditional estimator is consistent, and it is the less biased.
    if options.keep and not records.observed and keywords.get("method") != "cmp":
        options = replace(options, method="ump")
    problem = Problem(network, records, options, table)
    return problem, replace(problem.request, seed=options.seed, terms=True)


def solve_projected(
    block: ProjectedSolver, request: Request, times: np.ndarray
) -> tuple[TimeGrid, Answer, np.ndarray]:
    """Estimate a block's tables and solve its FFSP; for a forward problem, give its `_bias` too."""
    grid = block.grid(request, 0, times)
    run = block.run(request, 0, grid)
    if run and run.outcome == Outcome.BAD_PROPENSITY:
        raise InputError(block.particle_filter.describe_bad_propensity(run))
    evaluation, answer = block.solve(request, 0, grid, run)
    if evaluation is not None:
        _check_outcome(block.problem, evaluation.outcome[0], int(evaluation.row[0]))
    if answer is None:
        raise InputError(
            f"The propensities for {', '.join(block.kept)} cannot be tabulated: the particles "
            "hardly ever hold a species that drives them, or the tables are too large. Add any "
            "short-lived species to keep, raise particles, or give a longer time_step."
        )
    if run is None or block.problem.records.observed:
        return grid, answer, np.zeros(len(times))
    bias = _bias(block, run, answer.marginals(answer.job.filtered))
    if bias.max() > _INACCURATE:
        warnings.warn(
            f"The projection is off by at least {bias.max():.1g} from the simulations behind it: "
            "too few of them fall in each state. Raise particles, or keep the species that drive "
            f"{', '.join(block.kept)}."
            + (" Or raise max_counts." if block.problem.options.max_counts else ""),
            AccuracyWarning,
            stacklevel=user_level(),
        )
    return grid, answer, bias


def _bias(block: ProjectedSolver, run: Run, marginals: dict[str, np.ndarray]) -> np.ndarray:
    """Return how far, beyond noise, each time's marginals are from the particles' own.

    Tables that misfit the propensities do so in every run, so the spread of runs cannot show it.
    The distance is Kolmogorov's, whose noise is rarely above one over the root of the particles.
    """
    outputs, size = run.results.weights.shape
    distance = np.zeros(outputs)
    for name, pmfs in marginals.items():
        counts = np.sort(run.results.counts[..., block.particle_filter.species.index(name)], axis=1)
        below = [np.searchsorted(row, np.arange(pmfs.shape[1]), side="right") for row in counts]
        gap = np.abs(pmfs.cumsum(axis=1) - np.array(below) / size).max(axis=1)
        distance = np.maximum(distance, gap)
    return np.maximum(distance - size**-0.5, 0.0)


def _solve_exactly(problem: Problem, block: Block, times: np.ndarray, given: Any) -> _Solution:
    """Widen a block's box until it loses no more than its share of ``tol``."""
    space = SteppedSpace(problem, block)
    segments = build_segments(
        space.layout, cut(problem.timeline, times, output=True), problem.start_of
    )

    def solve_to(tol: float, most: int | None = None) -> tuple[Answer, float]:
        job = Job(problem.request.rates, problem.noise_table, tol, negligible=_NEGLIGIBLE * tol)
        space.fit([(segments, job)], most)
        answer = space.solve(segments, job.replace(with_terms=True, outputs=len(times)))
        _check_outcome(problem, answer.job.outcome[-1, 0], 1)
        return answer, -answer.job.loglik[-1]

    with suppress(TooLarge):
        if not problem.options.max_counts and solve_to(_ROUGH, _ROUGH_STATES)[1] > 10 * _ROUGH:
            # No box holds an explosion. The search would take minutes; a simulation refuses it.
            simulate_counts(problem.network._declared, times[-1], draws=20, rng=0, **given)
    try:
        answer, _ = solve_to(problem.options.tol / len(problem.network.species))
    except TooLarge:
        raise _too_large(problem, block) from None
    if answer.step_error > _LOST:
        warnings.warn(
            f"The steps in time could not be shortened enough, so the laws are off by "
            f"{amount(answer.step_error)}, which is not in error_bound. End sooner, or give the "
            "laws that read the time fewer, slower or wider changes.",
            AccuracyWarning,
            stacklevel=user_level(),
        )
    return _read(answer)


def _read(answer: Answer) -> _Solution:
    """Undo the filter's normalisation."""
    log_mass = answer.job.terms[answer.segments.output >= 0, 1]
    pmf = answer.marginals(answer.job.filtered)
    return _Solution({n: own * np.exp(log_mass)[:, None] for n, own in pmf.items()}, log_mass)


def _too_large(problem: Problem, block: Block) -> TooLarge:
    return TooLarge(
        f"The master equation of {', '.join(block.species)} needs more than max_states = "
        f"{problem.options.max_states:,} states, or too much work, at these rates. Project it on "
        f"the species that matter, as in keep=[{block.species[-1]!r}], or raise max_states or "
        "tol. If the counts should be small, check the rates: the network may be explosive."
    )


def _check_outcome(problem: Problem, outcome: int, row: int) -> None:
    if outcome == Outcome.FINE:
        return
    records = problem.records
    place = records.where(row) if records.observed else f"time {records.times[-1]:g}"
    messages: dict[int, str] = {
        Outcome.PARTICLES_DIED: f"Every particle died at {place}. Raise particles, and check that "
        "the data are possible at these rates.",
        Outcome.UNREACHED: f"No probability is left in the state space by {place}. Raise "
        "max_counts, and check the rates and the start.",
        Outcome.IMPOSSIBLE: f"Nothing can cause {place}. Check it, the rates and the start.",
        Outcome.TOO_COSTLY: f"The solution was cut off before {place}: the species react too "
        "often, or grow without bound. Check the rates; if they are right, raise max_states.",
        Outcome.BAD_PROPENSITY: "A propensity is negative or not finite in a state that is reached "
        f"by {place}. Check the rates, or bound the law with max(0, ...).",
    }
    raise InputError(messages[outcome])
