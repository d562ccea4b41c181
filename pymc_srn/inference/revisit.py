"""Run the engine again at every draw of a posterior, and check each run."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from pymc_srn.errors import InputError
from pymc_srn.filtering.results import Evaluation, Outcome, States
from pymc_srn.inference.process import Process
from pymc_srn.inference.progress import track

Result = TypeVar("Result")

_BATCH = 16  # runs handed to the threads at once
_MAX_BYTES = 2 * 10**9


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


def check_size(numbers: int, what: str, remedy: str = "") -> None:
    """Refuse, before the work, a result that would not fit in memory."""
    if 8 * numbers > _MAX_BYTES:
        raise InputError(
            f"{what} would take {8 * numbers / 1e9:,.1f} GB. Use fewer draws, as in "
            f"idata.sel(draw=slice(None, None, 10)){remedy}."
        )


def _runs(inputs: Iterator[tuple[np.ndarray, np.ndarray]]) -> Iterator[Run]:
    first = 0
    for _, equal in groupby(inputs, key=lambda arrays: [array.tobytes() for array in arrays]):
        [(last, (rates, log_weights))] = deque(enumerate(equal, first), maxlen=1)
        draws = range(first, last + 1)
        yield Run(rates, log_weights, draws)
        first = draws.stop
