"""The paper's decomposition of a projected filter's error into its three sources."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_srn.problem.requests import Request
from pymc_srn.problem.solver import Solver
from pymc_srn.solvers.projection.projected import ProjectedSolver

SOURCES = ("projection", "truncation", "time_step")
_REMEDIES = {
    "projection": "Raise particles (four times as many halve it), or keep more species.",
    "truncation": "Lower tol, and raise max_states or max_counts if they bind.",
    "time_step": "Give a shorter time_step (half as long quarters it), or raise particles.",
}


@dataclass(frozen=True, eq=False)
class ErrorBudget:
    """Estimated errors of one cell's filter, for each of the `SOURCES`.

    A marginal's error is a total variation distance: the most by which the probability of any set
    of counts is off. It is the worst over the kept species.
    """

    loglik: np.ndarray  # (source)
    marginal: np.ndarray  # (source, time)

    @property
    def advice(self) -> str:
        """Name the largest error of the marginals, or else of the likelihood, and its remedy."""
        sizes = self.marginal.max(axis=1) if self.marginal.any() else self.loglik
        source = SOURCES[int(np.argmax(sizes))]
        return f"The {source.replace('_', '-')} error is the largest. {_REMEDIES[source]}"


def error_budget(
    solvers: Iterable[Solver], request: Request, cell: int, times: np.ndarray, runs: int = 6
) -> ErrorBudget:
    """Estimate the errors of the projected blocks among the solvers, by ``runs`` more runs of each.

    The projection error is the spread between runs. The truncation error is the FFSP's own. The
    time-step error comes from solving each run's tables at half the step as well as at the whole.
    The unconditional projection has a bias besides these, which only the conditional one shows.
    """
    loglik, marginal = np.zeros(len(SOURCES)), np.zeros((len(SOURCES), len(times)))
    for solver in solvers:
        if isinstance(solver, ProjectedSolver):
            own = _block_budget(solver, request, cell, times, runs)
            # The blocks' noises are independent, and their biases may add up.
            loglik = np.append(np.hypot(loglik[0], own.loglik[0]), loglik[1:] + own.loglik[1:])
            marginal = np.maximum(marginal, own.marginal)
    return ErrorBudget(loglik, marginal)


def _block_budget(
    block: ProjectedSolver, request: Request, cell: int, times: np.ndarray, runs: int
) -> ErrorBudget:
    grid = block.grid(request, cell, times, split=2)
    answers = []
    for seed in np.random.default_rng([request.seed % 2**64, 1]).integers(2**63, size=runs):
        again = replace(request, seed=int(seed), terms=False)
        run = block.run(again, cell, grid)
        halves = wholes = None
        if run is not None:
            halves = run.summaries.snapshots
            wholes = np.column_stack([halves[::2, 0], halves[1::2, 1]]).repeat(2, axis=0)
        pair = [block.solve(again, cell, grid, run, ends) for ends in (wholes, halves)]
        if any(found is None or found.outcome[0] for found, _ in pair):
            # Where some runs fail, the noise is past measuring.
            errors = np.array([np.inf, 0.0, 0.0])
            return ErrorBudget(errors, np.minimum(errors, 1.0)[:, None].repeat(len(times), axis=1))
        answers += [answer for _, answer in pair if answer is not None]

    truncation = float(np.mean([answer.error for answer in answers]))
    logliks = np.reshape([answer.job.loglik[-1] for answer in answers], (runs, 2))
    loglik = [logliks[:, 0].std(ddof=1), truncation, abs(_step_error(logliks))]
    marginal = np.zeros((len(SOURCES), len(times)))
    marginal[1] = min(truncation, 1.0)
    for pmfs in zip(*(a.marginals(a.job.filtered).values() for a in answers), strict=True):
        pmf = _stack(pmfs).reshape(runs, 2, len(times), -1)
        spread = (
            np.abs(pmf[:, 0] - pmf[:, 0].mean(axis=0)).mean(axis=0) * (runs / (runs - 1)) ** 0.5
        )
        marginal[0] = np.maximum(marginal[0], spread.sum(axis=1) / 2)
        marginal[2] = np.maximum(marginal[2], np.abs(_step_error(pmf)).sum(axis=1) / 2)
    return ErrorBudget(np.array(loglik), marginal)


def _step_error(values: np.ndarray) -> np.ndarray:
    """Extrapolate from ``values[run, whole or half step]``, for a rule of second order."""
    return 4 / 3 * np.mean(values[:, 0] - values[:, 1], axis=0)


def _stack(pmfs: Sequence[np.ndarray]) -> np.ndarray:
    width = max(each.shape[1] for each in pmfs)
    return np.array([np.pad(each, ((0, 0), (0, width - each.shape[1]))) for each in pmfs])
