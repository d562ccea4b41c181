"""Tell the user when an evaluation failed or is inaccurate, where, and what to do."""

import warnings

import numpy as np

from pymc_srn.errors import AccuracyWarning, InputError, user_level
from pymc_srn.network.expression import symbols
from pymc_srn.problem.augmentation.magnus import timed_laws
from pymc_srn.problem.budgets import BUDGETS
from pymc_srn.problem.feasibility import blame_the_noise, witness
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, Outcome, Request

# Data are called impossible only if the steps in time missed less than this share of every law.
_MOST_MISSED = 1e-3


def rule_out(problem: Problem, request: Request, found: Evaluation) -> Evaluation:
    """Say so where particles died because nothing can make the data."""
    for cell in np.flatnonzero(found.outcome == Outcome.PARTICLES_DIED)[:8]:
        if witness(problem, int(found.row[cell]), request.rates, request.noise_table) is None:
            found.outcome[cell] = Outcome.IMPOSSIBLE
    return found


def is_inaccurate(problem: Problem, evaluation: Evaluation, noisy: bool) -> bool:
    """Say whether truncation matters; beside Monte Carlo noise, only a larger error does."""
    allowed = BUDGETS.truncation_beside_noise if noisy else BUDGETS.truncation
    return not evaluation.error.sum() <= max(problem.options.tol, allowed)


def amount(error: float) -> str:
    """Put the size of an error in words. It is infinite if it could not be measured."""
    return f"about {error:.1g}" if np.isfinite(error) else "an amount that could not be measured"


def check_evaluation(problem: Problem, evaluation: Evaluation, noisy: bool) -> None:
    """Raise if there is no likelihood to give, and warn if it is 0 or inaccurate."""
    cell = int(np.argmax(evaluation.outcome))
    outcome = evaluation.outcome[cell]
    place = problem.records.where(int(evaluation.row[cell])) if outcome else ""
    others = int(np.sum(evaluation.outcome == outcome)) - 1
    place += f" (and in {others:,} more cells)" if others else ""
    if outcome == Outcome.BAD_PROPENSITY:
        own = problem.network._declared
        laws = [f"'{r}'" for r in own.reactions if r.constant is None or own.time in symbols(r.law)]
        raise InputError(
            f"A propensity is negative or not finite in a state that is reached by {place}. Check "
            + (f"{', '.join(laws[:5])}: bound a law with max(0, ...), or " if laws else "")
            + "the rates."
        )
    is_timed, error = any(problem.network._added.forcing), evaluation.error.sum()
    if outcome == Outcome.TOO_COSTLY:
        message = (
            f"The likelihood was cut off at {place}: the hidden species react too often, or grow "
            "without bound, at these rates. Check their units, that the data suit them, and that "
            "the network is not explosive."
        )
        if not noisy:
            message += " If they are right, raise max_states, which raises the work allowed too."
        if is_timed:
            message += (
                f" Or the law of {timed_laws(problem.network)} changes too often in time to be "
                "followed; a prior on its rates can prevent that."
            )
        raise InputError(message)
    cause = blame_the_noise(problem, int(evaluation.row[cell])) if outcome else None
    if cause is not None:
        warnings.warn(
            f"The data are impossible at {place}: {cause}. The likelihood is 0, so check that "
            "reading, and the noise law with its parameters.",
            RuntimeWarning,
            stacklevel=user_level(),
        )
    elif outcome == Outcome.IMPOSSIBLE and is_timed and error > _MOST_MISSED:
        warnings.warn(
            f"Nothing was found to cause {place}, but the steps in time could not follow the law "
            f"of {timed_laws(problem.network)}, so the log-likelihood is not known. Give it fewer, "
            "slower or wider changes, and write a sudden input as a dose.",
            AccuracyWarning,
            stacklevel=user_level(),
        )
    elif outcome == Outcome.IMPOSSIBLE:
        warnings.warn(
            f"The data are impossible at these rates: nothing can cause {place}, so the "
            "log-likelihood is -inf. Check that row, the initial counts, and any rate of 0.",
            RuntimeWarning,
            stacklevel=user_level(),
        )
    elif outcome == Outcome.UNREACHED:
        warnings.warn(
            f"No state that was tried leads to {place}, so the log-likelihood is not known. Check "
            "that the network can make that row; if it can, raise max_counts or max_states.",
            AccuracyWarning,
            stacklevel=user_level(),
        )
    elif outcome == Outcome.PARTICLES_DIED:
        warnings.warn(
            f"Every particle died at {place}, so there is no estimate, although the data may be "
            "possible. Raise particles, keep the species that drive the observed reactions, or try "
            "rates nearer the data.",
            AccuracyWarning,
            stacklevel=user_level(),
        )
    elif is_inaccurate(problem, evaluation, noisy) and problem.records.has_dead_time:
        warnings.warn(
            f"The correction for missed events is off by {amount(error)}: at "
            "these rates, apparent intervals hardly outlast the dead time. Check both units.",
            AccuracyWarning,
            stacklevel=user_level(),
        )
    elif is_inaccurate(problem, evaluation, noisy) and problem.records.has_exposures:
        warnings.warn(
            f"The means over the exposures could not be resolved: the log-likelihood is off by "
            f"{amount(error)}. Check that the noise is not far too narrow, nor the rates far too "
            "fast for the frames, and that max_counts is not too low.",
            AccuracyWarning,
            stacklevel=user_level(),
        )
    elif is_inaccurate(problem, evaluation, noisy) and is_timed:
        warnings.warn(
            f"The state space could not be widened, or the steps in time shortened, enough: the "
            f"log-likelihood is off by {amount(error)}. Raise max_counts or max_states, or give "
            f"the law of {timed_laws(problem.network)} fewer, slower or wider changes.",
            AccuracyWarning,
            stacklevel=user_level(),
        )
    elif is_inaccurate(problem, evaluation, noisy):
        warnings.warn(
            f"The state space could not be widened enough: the log-likelihood is too low by "
            f"{amount(error)}. Raise max_counts or max_states.",
            AccuracyWarning,
            stacklevel=user_level(),
        )
