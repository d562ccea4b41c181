"""Refuse, before any sampler starts, what it could not explain or would lose its draws to."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_srn.arguments import check_size
from pymc_srn.distribution.graphs.tensors import interpret
from pymc_srn.distribution.observed import ObservedMixture, ObservedProcess
from pymc_srn.errors import InputError
from pymc_srn.problem.requests import Outcome
from pymc_srn.sampling.calibration.ensemble import Point, initial_point

_JITTERS, _PARTICLES = 10, 200


def check_start(
    model: pm.Model,
    observed: Sequence[ObservedProcess | ObservedMixture],
    draws: int,
    options: Mapping[str, Any],
) -> None:
    """Check a model against the arguments of `pymc.sample`."""
    for process in (own.types[0] for own in observed):
        dim = process.dim
        if (coords := model.coords.get(dim)) is not None and len(coords) != len(process.data):
            raise InputError(
                f"The data of {process.name!r} have {len(process.data)} cells, but {dim!r} has "
                f"{len(coords)} coordinates. Give new ones, as in pm.set_data(..., coords=...)."
            )
    given = options.get("initvals")
    starts = [
        initial_point(model, own) for own in (given if isinstance(given, Sequence) else [given])
    ]
    size = sum(value.size for value in starts[0].values())
    check_size(draws * (options.get("chains") or 2) * size, "The draws", "Ask for fewer.")
    for own in observed:
        _check_possible(own.types, starts)


def _check_possible(types: Sequence[ObservedProcess], starts: Sequence[Point]) -> None:
    """Name the row that is impossible at a start, unless a sampler's jitter would get past it."""
    process, model, rng = types[0], types[0].model, np.random.default_rng(0)
    outputs = model.replace_rvs_by_values(
        [x.copy() for p in types for x in (p.rates, p.noise_table)]
    )
    function = interpret(model.value_vars, outputs)

    def evaluate(start: Point, jitter: float) -> Any:
        point = [start[value.name] for value in model.value_vars]
        point = [
            np.asarray(x + jitter * rng.uniform(-1, 1, x.shape), x.dtype)
            if x.dtype.kind == "f"
            else x
            for x in point
        ]
        inputs = [*map(np.array, function(*point))]
        if not all(np.isfinite(rates).all() for rates in inputs[::2]):
            return None
        found = [
            own.likelihood.evaluate(rates, noise_table, seed=0, particles=_PARTICLES)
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
        raise InputError(
            f"The data of {process.name!r} are impossible at the initial point: nothing can cause "
            f"{records.where(row)}. Check that row, the initial counts, and any rate that starts "
            "at 0."
        )
