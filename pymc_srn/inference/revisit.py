"""Run the engine again at every draw of a posterior, and check each run."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from pymc_srn.arguments import check_size
from pymc_srn.errors import AccuracyWarning, InputError
from pymc_srn.filtering.particles import SampledStates
from pymc_srn.filtering.results import Evaluation, Outcome, States
from pymc_srn.filtering.swarm import DEFAULT_PARTICLES
from pymc_srn.inference.process import Process
from pymc_srn.inference.progress import track
from pymc_srn.inference.repeats import measure

Result = TypeVar("Result")

_BATCH = 16  # runs handed to the threads at once
_MAX_BYTES = 2 * 10**9
FEWER = "Use fewer draws, as in idata.sel(draw=slice(None, None, 10))"
_PAIRS, _MOST_PARTICLES = 16, 20_000
# Standard deviations of the particles' log-likelihood: the aim, and what earns a warning.
_NOISE, _TOO_NOISY = 1.5, 2.2


class Run(NamedTuple):
    """Draws in a row that have equal inputs, as Metropolis and resampling leave them."""

    rates: np.ndarray
    log_weights: np.ndarray
    draws: range  # counted over all chains


def revisit(
    process: Process,
    posterior: xr.Dataset,
    solve: Callable[[Sequence[Run]], Sequence[Result]],
    evaluation_of: Callable[[Result], Evaluation],
    description: str,
    progressbar: bool,
) -> Iterator[tuple[Run, Result]]:
    """Yield each run with its result. The least accurate run gives one warning, at the end."""
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    runs = _runs(iter(track(process.inputs(posterior), description, total, progressbar)))
    likelihood, worst = process.likelihood, None
    while batch := list(islice(runs, _BATCH)):
        for run, result in zip(batch, solve(batch), strict=True):
            for _ in range(10):
                evaluation = evaluation_of(result)
                if evaluation.outcome.max() != Outcome.PARTICLES_DIED:
                    break
                # The sampler's particles survived at these rates, so fresh ones can.
                [result] = solve([run])
            if (evaluation := evaluation_of(result)).outcome.any():
                likelihood.check(evaluation)
                raise InputError(f"The data of {process.name!r} are impossible at a draw.")
            if worst is None or evaluation.error.sum() > worst.error.sum():
                worst = evaluation
            yield run, result
    if worst is not None:
        likelihood.check(worst)


def revisit_states(
    process: Process,
    posterior: xr.Dataset,
    times: np.ndarray,
    rng: np.random.Generator,
    description: str,
    progressbar: bool,
    **options: Any,
) -> Iterator[tuple[Run, list[States]]]:
    """Yield each run with its cells' hidden states, which hold a path for each of its draws."""

    def solve(runs: Sequence[Run]) -> Sequence[Any]:
        return process.likelihood.states_many(
            [run.rates for run in runs],
            [run.log_weights for run in runs],
            times,
            draws=max(len(run.draws) for run in runs),
            seeds=rng.integers(2**63, size=len(runs)).tolist(),
            **options,
        )

    def evaluation_of(cells: list[States]) -> Evaluation:
        return Evaluation.join([cell.evaluation for cell in cells])

    return revisit(process, posterior, solve, evaluation_of, description, progressbar)


def enough_particles(
    process: Process,
    posterior: xr.Dataset,
    species: tuple[str, ...],
    given: int | None,
    rng: np.random.Generator,
) -> tuple[int | None, float]:
    """Return the particles for hidden states, and the noise of their log-likelihood in one cell.

    A path drawn from one run of particles is biased towards those that ignore the data, by more
    as that noise grows. A projection can be precise with too few particles for this.
    """
    likelihood = process.likelihood
    if not likelihood.needs_particles(species):
        return None, 0.0
    draws = np.unique(np.linspace(0, posterior.sizes["draw"] - 1, _PAIRS).astype(int))
    points = list(process.inputs(posterior.isel(chain=[0], draw=np.resize(draws, _PAIRS))))
    rates, log_weights = zip(*2 * points, strict=True)
    used = np.max(posterior.attrs.get("particles", likelihood.plan.particles or DEFAULT_PARTICLES))
    particles, most = given or int(used), given or max(_MOST_PARTICLES, int(used))
    while True:
        found = likelihood.states_many(
            rates,
            log_weights,
            np.unique(process.records.times[process.records.offsets[:-1]]),
            smoothed=True,
            species=species,
            seeds=rng.integers(2**63, size=len(rates)).tolist(),
            particles=particles,
        )
        estimates = np.array([[_estimate(cell) for cell in cells] for cells in found])
        pairs = estimates.reshape(2, _PAIRS, -1)
        noise = float(np.sqrt(measure(pairs).typical.max()))
        if np.isinf(pairs).all(axis=0).mean() > 0.3:  # pairs that both died measure nothing
            noise = max(noise, 2 * _TOO_NOISY)
        if noise <= _NOISE or particles >= most:
            break
        particles = min(int(particles * np.clip((noise / _NOISE) ** 2, 1.5, 8)), most)
    if noise > _TOO_NOISY:
        warnings.warn(
            f"The hidden states of {process.name!r} may be biased: {particles:,} particles leave a "
            f"noise of {noise:.1f} in their log-likelihood. Raise particles (four times as many "
            "halve it), or use method='ffsp' if the network allows it.",
            AccuracyWarning,
            stacklevel=4,
        )
    return particles, noise


def _estimate(cell: SampledStates) -> float:
    return -np.inf if cell.evaluation.outcome[0] == Outcome.PARTICLES_DIED else cell.estimate


def check_draws(numbers: int, what: str, remedy: str = "") -> None:
    """Refuse, before the work, a result with too many numbers over all draws."""
    check_size(numbers, what, f"{FEWER}{remedy}.", _MAX_BYTES)


def _runs(inputs: Iterator[tuple[np.ndarray, np.ndarray]]) -> Iterator[Run]:
    first = 0
    for _, equal in groupby(inputs, key=lambda arrays: [array.tobytes() for array in arrays]):
        [(last, (rates, log_weights))] = deque(enumerate(equal, first), maxlen=1)
        draws = range(first, last + 1)
        yield Run(rates, log_weights, draws)
        first = draws.stop
