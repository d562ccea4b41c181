"""Refuse, before any sampler starts, what it could not explain or would lose its draws to."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_srn.arguments import check_size
from pymc_srn.distribution.observed import ObservedProcess
from pymc_srn.errors import InputError
from pymc_srn.graphs.tensors import interpret
from pymc_srn.problem.requests import Outcome
from pymc_srn.sampling.calibration.ensemble import Point, initial_point

_JITTERS, _PARTICLES = 10, 200


def check_start(
    model: pm.Model, processes: Sequence[ObservedProcess], draws: int, options: Mapping[str, Any]
) -> None:
    """Check a model against the arguments of `pymc.sample`."""
    for process in processes:
        dim = model.named_vars_to_dims[process.name][0]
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
    for process in processes:
        _check_possible(process, starts)


def _check_possible(process: ObservedProcess, starts: Sequence[Point]) -> None:
    """Name the row that is impossible at a start, unless a sampler's jitter would get past it."""
    model, likelihood, rng = process.model, process.likelihood, np.random.default_rng(0)
    outputs = model.replace_rvs_by_values([process.rates.copy(), process.noise_table.copy()])
    function = interpret(model.value_vars, outputs)

    def evaluate(start: Point, jitter: float) -> Any:
        point = [start[value.name] for value in model.value_vars]
        point = [
            np.asarray(x + jitter * rng.uniform(-1, 1, x.shape), x.dtype)
            if x.dtype.kind == "f"
            else x
            for x in point
        ]
        rates, noise_table = map(np.array, function(*point))
        if not np.isfinite(rates).all():
            return None
        return likelihood.evaluate(rates, noise_table, seed=0, particles=_PARTICLES)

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
