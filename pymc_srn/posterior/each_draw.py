"""Run the engine again at every draw of a posterior, and check each run."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from pymc_srn.arguments import check_size
from pymc_srn.distribution.observed import ObservedProcess
from pymc_srn.errors import AccuracyWarning, InputError, user_level
from pymc_srn.planning.hidden_species import all_cells_states, for_states, hidden_species
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.planning.trials import Estimate, choose_particles
from pymc_srn.problem.budgets import BUDGETS
from pymc_srn.problem.requests import Evaluation, Outcome, ParticleCounts, Request, States
from pymc_srn.progress import with_progress
from pymc_srn.solvers.particles.filter import DEFAULT_PARTICLES, particle_count

Result = TypeVar("Result")

_BATCH = 16  # runs handed to the threads at once
_ATTEMPTS = 10  # after every particle has died, each with twice as many as the last
_MAX_BYTES = 2 * 10**9
FEWER = "Use fewer draws, as in idata.sel(draw=slice(None, None, 10))"
_PAIRS, _MOST_PARTICLES = 16, 20_000
# Standard deviations of the particles' log-likelihood: the aim, and what earns a warning.
_NOISE, _TOO_NOISY = 1.5, 2.2


class EqualDraws(NamedTuple):
    """Draws in a row that have equal inputs, as Metropolis and resampling leave them."""

    rates: np.ndarray
    noise_table: np.ndarray
    draws: range  # counted over all chains


def at_each_draw(
    process: ObservedProcess,
    posterior: xr.Dataset,
    solve: Callable[[Sequence[EqualDraws], int], Sequence[Result]],
    evaluation_of: Callable[[Result], Evaluation],
    description: str,
    progressbar: bool,
) -> Iterator[tuple[EqualDraws, Result]]:
    """Yield each run with its result. The least accurate run gives one warning, at the end.

    ``solve`` takes some runs, and a factor for the number of any particles.
    """
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    runs = _runs(iter(with_progress(process.inputs(posterior), description, total, progressbar)))
    likelihood, worst = process.likelihood, None
    while batch := list(islice(runs, _BATCH)):
        for run, result in zip(batch, solve(batch, 1), strict=True):
            for attempt in range(1, _ATTEMPTS + 1):
                evaluation = evaluation_of(result)
                if evaluation.outcome.max() != Outcome.PARTICLES_DIED:
                    break
                # In a posterior's tails, the data may need many more particles than elsewhere.
                [result] = solve([run], 2**attempt)
            if (evaluation := process.faults(evaluation_of(result))).outcome.any():
                likelihood.check(evaluation)
                raise InputError(f"The data of {process.name!r} are impossible at a draw.")
            if worst is None or evaluation.error.sum() > worst.error.sum():
                worst = evaluation
            yield run, result
    if worst is not None:
        likelihood.check(worst)


def evaluate_each_draw(
    process: ObservedProcess, posterior: xr.Dataset, description: str, progressbar: bool
) -> Iterator[tuple[EqualDraws, Evaluation]]:
    """Yield each run with the likelihood of the blocks that have no noise."""

    def solve(runs: Sequence[EqualDraws], _: int) -> list[Evaluation]:
        requests = [process.likelihood.request(run.rates, run.noise_table) for run in runs]
        return process.likelihood.evaluate_many(requests, "noise-free")

    return at_each_draw(process, posterior, solve, lambda found: found, description, progressbar)


def states_at_each_draw(
    process: ObservedProcess,
    posterior: xr.Dataset,
    times: np.ndarray,
    rng: np.random.Generator,
    description: str,
    progressbar: bool,
    *,
    species: tuple[str, ...],
    smoothed: bool,
    particles: ParticleCounts | None,
    moments: Likelihood | None = None,
) -> Iterator[tuple[EqualDraws, States]]:
    """Yield each run with `all_cells_states`, which hold a path for each of its draws.

    With a likelihood on ``moments``, no particles run, and the draws are not joined up in time.
    """

    def solve(runs: Sequence[EqualDraws], factor: int) -> Sequence[States]:
        asked = {"particles": particles, "is_joined": not moments}
        requests = requests_for(process, runs, rng, factor, **asked)
        draws = [len(run.draws) for run in runs]
        return all_cells_states(
            moments or process.likelihood, requests, times, species, smoothed, draws
        )

    return at_each_draw(process, posterior, solve, lambda x: x.evaluation, description, progressbar)


def requests_for(
    process: ObservedProcess,
    points: Sequence[Sequence[Any]],
    rng: np.random.Generator,
    factor: int = 1,
    **asked: Any,
) -> list[Request]:
    """Return a request with a fresh seed for each point, which begins with its rates and noise.

    Any particles are multiplied by the ``factor``.
    """
    likelihood, seeds = process.likelihood, rng.integers(2**63, size=len(points)).tolist()
    pairs = zip(points, seeds, strict=True)
    requests = (likelihood.request(point[0], point[1], seed, **asked) for point, seed in pairs)
    return [_with_more_particles(process, request, factor) for request in requests]


def _with_more_particles(process: ObservedProcess, request: Request, factor: int) -> Request:
    """Multiply the particles that a request would get, as far as is allowed."""
    if factor == 1:
        return request
    problem = process.likelihood.problem
    usual = [particle_count(problem, request, cell) for cell in range(len(problem.records))]
    more = (max(min(factor * own, BUDGETS.most_particles), own) for own in usual)
    return replace(request, particles=tuple(more))


def uses_particles(process: ObservedProcess, species: tuple[str, ...]) -> bool:
    """Say whether the paths of some hidden species come from particles."""
    likelihood = process.likelihood
    return any(for_states(likelihood, s, True, 1).is_noisy for s in likelihood.solvers_for(species))


def enough_particles(
    process: ObservedProcess,
    posterior: xr.Dataset,
    species: tuple[str, ...],
    given: int | None,
    rng: np.random.Generator,
) -> tuple[ParticleCounts | None, float]:
    """Return each cell's particles for hidden states, and the noise of the worst log-likelihood.

    A path drawn from one run of particles is biased towards those that ignore the data, by more
    as that noise grows. A projection can be precise with too few particles for this.
    """
    likelihood = process.likelihood
    if not uses_particles(process, species):
        return None, 0.0
    draws = np.unique(np.linspace(0, posterior.sizes["draw"] - 1, _PAIRS).astype(int))
    points = list(process.inputs(posterior.isel(chain=[0], draw=np.resize(draws, _PAIRS))))
    times = np.unique(process.records.times[process.records.offsets[:-1]])
    used = np.max(posterior.attrs.get("particles", likelihood.plan.particles or DEFAULT_PARTICLES))
    counts, variances = np.zeros(len(process.records), int), np.full(len(process.records), np.inf)

    def variances_with(particles: int) -> np.ndarray:
        """Try so many in the cells that fewer left too noisy, and return the worst variance."""
        noisy = np.flatnonzero(variances > _NOISE**2).tolist()
        requests = requests_for(process, 2 * points, rng, particles=particles)
        found = hidden_species(likelihood, requests, times, species, smoothed=True, cells=noisy)
        estimates = np.array([[_estimate(cell) for cell in cells] for cells in found])
        by_pair = Estimate.of(estimates.reshape(2, _PAIRS, -1)).variance
        variances[noisy] = by_pair.clip(max=_TOO_NOISY**2 * 4).mean(axis=0)
        counts[noisy] = particles
        return variances.max(keepdims=True)

    if given:
        particles, variance = given, variances_with(given).item()
    else:
        most = max(_MOST_PARTICLES, int(used))
        particles, variance = choose_particles(variances_with, _NOISE**2, most, most, int(used))
    counts[variances > _NOISE**2] = particles
    noise = variance**0.5
    if noise > _TOO_NOISY:
        warnings.warn(
            f"The hidden states of {process.name!r} may be biased: {particles:,} particles leave a "
            f"noise of {noise:.1f} in their log-likelihood. Raise particles (four times as many "
            "halve it), or use method='ffsp' if the network allows it.",
            AccuracyWarning,
            stacklevel=user_level(),
        )
    return tuple(counts.tolist()), noise


def _estimate(cell: States) -> float:
    return -np.inf if cell.evaluation.outcome[0] == Outcome.PARTICLES_DIED else cell.estimate


def check_draws(numbers: int, what: str, remedy: str = "") -> None:
    """Refuse, before the work, a result with too many numbers over all draws."""
    check_size(numbers, what, f"{FEWER}{remedy}.", _MAX_BYTES)


def _runs(inputs: Iterator[tuple[np.ndarray, np.ndarray]]) -> Iterator[EqualDraws]:
    first = 0
    for _, equal in groupby(inputs, key=lambda arrays: [array.tobytes() for array in arrays]):
        [(last, (rates, noise_table))] = deque(enumerate(equal, first), maxlen=1)
        draws = range(first, last + 1)
        yield EqualDraws(rates, noise_table, draws)
        first = draws.stop
