"""Lay out rates that may be model variables as one tensor, and choose numbers to plan with."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_srn.distribution.graphs.tensors import current_value, example_values, initial_values
from pymc_srn.distribution.labels import ModelCells
from pymc_srn.errors import InputError
from pymc_srn.network.expression import Symbol, factors
from pymc_srn.network.network import Network
from pymc_srn.network.rates import (
    START,
    RateTable,
    Schedule,
    all_rates,
    describe_rate,
    in_cell_order,
    map_entries,
    rate_layout,
    rate_table,
)
from pymc_srn.problem.augmentation.start_columns import is_start_column


def rate_tensor(
    network: Network,
    rates: Mapping[str, Any] | None,
    cells: int | None,
    order: ModelCells,
    pace: float,
) -> tuple[pt.TensorVariable, RateTable]:
    """Return the rates as a tensor (set, epoch, parameter), and checked at the initial point.

    With ``cells=None``, the rates say how many cells there are. ``pace`` is the rate of events in
    the data, against which the initial point is judged.
    """
    given = in_cell_order(all_rates(network, rates), order)
    given = map_entries(given, lambda name, entry: _as_entry(name, entry, order))
    entries = [
        x
        for rate in given.values()
        for x in (rate.values if isinstance(rate, Schedule) else [rate])
    ]
    symbolic = [entry for entry in entries if isinstance(entry, Variable)]
    starts = dict(zip(symbolic, initial_values(symbolic), strict=True))
    of_start = [x for n, x in given.items() if is_start_column(n) and isinstance(x, Variable)]
    starts |= zip(of_start, example_values(of_start), strict=True)
    if cells is None:
        numbers = (starts[entry] if isinstance(entry, Variable) else entry for entry in entries)
        times = (t for rate in given.values() if isinstance(rate, Schedule) for t in rate.times)
        cells = max(map(np.size, (*numbers, *times)), default=1)

    speeds = {
        factor.name
        for reaction in network._declared.reactions
        for factor in factors(reaction.law)
        if isinstance(factor, Symbol)
    }

    def table(signed: bool) -> RateTable:
        def number(name: str, entry: Any) -> Any:
            if not isinstance(entry, Variable):
                return entry
            if is_start_column(name):
                return starts[entry]
            # A prior may start at 0 or below, where no plan would suit the posterior.
            name = name.partition(" (")[0]  # the rate from which an added one is made
            default = network.rates.get(name)
            typical = default if isinstance(default, float) and default else 1.0
            start = starts.get(entry)
            start = np.asarray(typical if start is None else start, dtype=float)
            start = np.where(np.isfinite(start) & (start != 0), start, typical)
            if name in speeds and current_value(entry) is None:
                # A vague prior may start at its mean, 270,000 for LogNormal(0, 5). Planning there
                # would take minutes, and would project what the posterior lets us solve exactly.
                start = np.where(start > 1000 * pace, 100 * pace, start)
            return start if signed else np.abs(start)

        return rate_table(network, map_entries(given, number), cells)

    try:
        planning = table(signed=True)
    except InputError:
        planning = table(signed=False)
    if not entries:
        return pt.as_tensor_variable(planning.values), planning
    tensors = [
        pt.cast(entry, "float64")
        if isinstance(entry, Variable)
        else pt.constant(np.asarray(entry, dtype=float))
        for entry in entries
    ]
    if all(tensor.ndim == 0 for tensor in tensors):
        flat = pt.stack(tensors)[None]
    else:
        sets = next(tensor for tensor in tensors if tensor.ndim).shape[0]
        flat = pt.stack([x if x.ndim else pt.alloc(x, sets) for x in tensors], axis=1)
    index = rate_layout(given, cells).places
    if len(index) > 1:
        rows = np.arange(cells)[:, None, None] * any(tensor.ndim for tensor in tensors)
        picked = flat.ravel()[(index + rows * len(tensors)).ravel()]
        return picked.reshape(index.shape), planning
    if index.shape[1] > 1 or index.size != len(tensors):
        flat = flat[:, index.ravel()]
    return flat.reshape((flat.shape[0], *index.shape[1:])), planning


def _as_entry(name: str, entry: Any, order: ModelCells) -> Any:
    """Make anything that holds a variable a single tensor, in the order of the cells."""
    items = entry if isinstance(entry, list | tuple) else [entry]
    if not any(isinstance(item, Variable) for item in items):
        return entry
    # A variable from pymc.dims holds its plain tensor in `values`.
    plain = [getattr(item, "values", item) for item in items]
    tensor = pt.as_tensor_variable(plain if items is entry else plain[0])
    if tensor.ndim > 1:
        raise InputError(
            f"The {describe_rate(name)} has {tensor.ndim} dimensions. Give a scalar, or a vector "
            "with one entry for each cell; for a rate that changes in time, use a Schedule."
        )
    if is_start_column(name) and not name.startswith(START):
        return tensor  # a law's parameters were put in order before it was traced
    return order.arrange(f"the {describe_rate(name)}", tensor)
