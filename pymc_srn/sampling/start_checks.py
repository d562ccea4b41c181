"""Refuse, before any sampler starts, what it could not explain or would lose its draws to."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_srn.arguments import check_size, whole_number
from pymc_srn.distribution.observed import ObservedProcess, find_observed
from pymc_srn.errors import InputError, suggest
from pymc_srn.problem.budgets import BUDGETS
from pymc_srn.problem.feasibility import blame_the_noise
from pymc_srn.problem.requests import Outcome
from pymc_srn.sampling.space import Space

_JITTERS = 10  # as many as PyMC tries


def check_arguments(model: pm.Model, draws: int, options: Mapping[str, Any]) -> None:
    """Check a model against the arguments of `pymc.sample`."""
    if not options.get("return_inferencedata", True) or "trace" in options:
        raise InputError(
            "sample returns an ArviZ result, so it takes neither return_inferencedata=False nor "
            "trace. For those, use pm.sample."
        )
    if not model.free_RVs:
        raise InputError("The model has no free variables. Give some rate a prior.")
    known = [variable.name for variable in model.unobserved_RVs]
    for name in options.get("var_names", ()):
        if name not in known:
            raise InputError(f"var_names has {name!r}, which is no variable.{suggest(name, known)}")
    for process in (own.types[0] for own in find_observed(model)):
        dim = process.dim
        if (coords := model.coords.get(dim)) is not None and len(coords) != len(process.data):
            raise InputError(
                f"The data of {process.name!r} have {len(process.data)} cells, but {dim!r} has "
                f"{len(coords)} coordinates. Give new ones, as in pm.set_data(..., coords=...)."
            )
    total = whole_number("draws", draws, 1) * whole_number("chains", options.get("chains", 2), 1)
    check_size(total * Space(model).size, "The draws", "Ask for fewer.")


def check_start(space: Space, initvals: Any) -> None:
    """Name the row that is impossible at a start, unless a sampler's jitter would get past it."""
    given = initvals if isinstance(initvals, Sequence) else [initvals]
    starts = [space.initial_point(own) for own in given]
    for own in find_observed(space.model):
        _check_possible(space, own.types, starts)


def _check_possible(
    space: Space, types: Sequence[ObservedProcess], starts: Sequence[np.ndarray]
) -> None:
    process, rng = types[0], np.random.default_rng(0)
    function = space.function([x for own in types for x in (own.rates, own.noise_table)])

    def evaluate(start: np.ndarray, jitter: float) -> Any:
        inputs = function(start + jitter * space.is_continuous * rng.uniform(-1, 1, space.size))
        if not all(np.isfinite(rates).all() for rates in inputs[::2]):
            return None
        found = [
            own.likelihood.evaluate(rates, noise_table, seed=0, particles=BUDGETS.fewest_particles)
            for own, rates, noise_table in zip(types, inputs[::2], inputs[1::2], strict=True)
        ]
        # A cell needs only one type that can make it.
        return replace(found[0], outcome=np.min([own.outcome for own in found], axis=0))

    for start in starts:
        if (found := evaluate(start, 0)) is None or Outcome.IMPOSSIBLE not in found.outcome:
            continue
        nearby = filter(None, (evaluate(start, 1) for _ in range(_JITTERS)))
        if any(other.outcome.max() < Outcome.IMPOSSIBLE for other in nearby):
            continue
        labels = tuple(label for values in process.cells.values() for label in values.tolist())
        records = replace(process.records, labels=labels or process.records.labels)
        row = int(found.row[np.argmax(found.outcome == Outcome.IMPOSSIBLE)])
        if cause := blame_the_noise(process.planned.problem, row):
            raise InputError(f"In {process.name!r}, {records.where(row)} is impossible: {cause}.")
        raise InputError(
            f"The data of {process.name!r} are impossible at the initial point: nothing can cause "
            f"{records.where(row)}. Check that row, the initial counts, and any rate that starts "
            "at 0."
        )
