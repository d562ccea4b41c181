"""Lay out rates that may be model variables as one tensor, and choose numbers to plan with.

The graph does not grow with a schedule. All its numbers are one constant, the entries of a vector
variable stay together, and one look-up puts them in their epochs.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Constant, Variable, ancestors, clone_replace
from pytensor.tensor import TensorVariable
from pytensor.tensor.subtensor import Subtensor, indices_from_subtensor

from pymc_srn.distribution.graphs.jax_op import Check
from pymc_srn.distribution.graphs.tensors import (
    as_tensor,
    current_value,
    example_values,
    initial_values,
    is_data,
    is_random,
    keeping_shape,
)
from pymc_srn.distribution.labels import ModelCells
from pymc_srn.errors import InputError
from pymc_srn.network.expression import Symbol, factors
from pymc_srn.network.network import Network
from pymc_srn.network.rates import (
    START,
    RateTable,
    all_rates,
    describe_rate,
    in_cell_order,
    map_entries,
    rate_layout,
    rate_table,
)
from pymc_srn.network.schedules import Schedule
from pymc_srn.problem.augmentation.start_columns import is_start_column, is_symbolic

# A rate that starts this many times faster than the data's events is planned at the second factor.
_TOO_FAST, _FAST = 1000, 100
# PyTensor's operations on scalars that are analytic, and parts of the names of its linear ones.
_SMOOTH = {"Add", "Sub", "Mul", "TrueDiv", "Neg", "Reciprocal", "Pow", "Sqr", "Sqrt", "Cast"}
_SMOOTH |= {"Exp", "Expm1", "Log", "Log1p", "Sigmoid", "Identity", "Second"}
_LINEAR = {"Subtensor", "DimShuffle", "Reshape", "Shape", "Join", "MakeVector", "Alloc", "Dot"}
_LINEAR |= {"ViewOp", "CumOp", "TensorFrom", "FromTensor", "Check"}


class _Entry(NamedTuple):
    """A value that depends on variables: a tensor, or one row of it."""

    source: TensorVariable
    row: int | None = None

    @property
    def ndim(self) -> int:
        return self.source.ndim - (self.row is not None)


def rate_tensor(
    network: Network,
    rates: Mapping[str, Any] | None,
    cells: int | None,
    order: ModelCells,
    pace: float,
) -> tuple[TensorVariable, RateTable]:
    """Return the rates as a tensor (set, epoch, parameter), and checked at the initial point.

    With ``cells=None``, the rates say how many cells there are. ``pace`` is the rate of events in
    the data, against which the initial point is judged.
    """
    given = _with_entries(in_cell_order(all_rates(network, rates), order), order)
    starts = _initial_values(given)
    if cells is None:
        cells = _count_cells(given, starts)
    planning = _planning_table(network, given, starts, cells, pace)
    if not given:
        return pt.as_tensor_variable(planning.values), planning

    layout = rate_layout(given, cells)
    entries = [entry for _, entry in layout.entries]
    if not any(isinstance(rate, Schedule) for rate in given.values()):
        values = _side_by_side([_column(entry) for entry in entries])
        values = values.reshape((values.shape[0], 1, len(entries)))
        return _checking_probabilities(values, given), planning
    values, columns = _pool(entries, _whole_vectors(given, starts))
    return _checking_probabilities(_look_up(values, columns[layout.places]), given), planning


def at_a_generic_point(rates: TensorVariable) -> np.ndarray | None:
    """Return the rates at random values of their variables, where only like cells have equal ones.

    That holds if the rates are smooth functions of continuous variables, and of constant data. For
    any other graph, two cells may be alike here and differ elsewhere, so the result is None.
    """
    sources = [variable for variable in ancestors([rates]) if is_random(variable)]
    for variable in ancestors([rates], blockers=sources):
        if variable in sources:
            if not variable.dtype.startswith("float"):
                return None
        elif variable.owner is None:
            # The lengths of a model's dimensions are shared variables too.
            if not isinstance(variable, Constant) and (
                variable.ndim or "int" not in variable.dtype
            ):
                return None
        elif not (_is_smooth(variable) or is_data(variable)):
            return None
    rng, values = np.random.default_rng(0), {}
    for source, start in zip(sources, example_values(sources), strict=True):
        value = pt.constant(rng.uniform(0.2, 0.8, np.shape(start)).astype(source.dtype))
        values[source] = source.type.filter_variable(value)
    found = current_value(clone_replace(rates, values))
    return found if found is not None and np.isfinite(found).all() else None


def _is_smooth(variable: Variable) -> bool:
    """Say whether an operation has no test or bound, past which some cells would become equal."""
    operation = getattr(variable.owner.op, "scalar_op", None)
    if operation is not None:
        return type(operation).__name__ in _SMOOTH
    return any(word in type(variable.owner.op).__name__ for word in _LINEAR)


def _look_up(values: TensorVariable, places: np.ndarray) -> TensorVariable:
    """Pick from values (1 or cell, column) the columns in places (1 or cell, epoch, parameter)."""
    if len(places) == 1:
        return values[:, places.ravel()].reshape((values.shape[0], *places.shape[1:]))
    if values.type.shape[0] == 1:
        return values.ravel()[places.ravel()].reshape(places.shape)
    cells = np.repeat(np.arange(len(places)), places[0].size)
    return values[cells, places.ravel()].reshape(places.shape)


def _checking_probabilities(tensor: TensorVariable, rates: Mapping[str, Any]) -> TensorVariable:
    """Return rates that raise an error where the start's probabilities do not add up to 1.

    Two independent ones may do so at the initial point alone.
    """
    probabilities = {place: rates[n] for place, n in enumerate(rates) if n.startswith(START)}
    if not any(isinstance(entry, _Entry) for entry in probabilities.values()):
        return tensor
    total = sum(tensor[:, 0, place] for place in probabilities)
    message = (
        "The probabilities in initial do not add up to 1 at every value of their variables. Write "
        "the last as the rest of 1, or take them from a pm.Dirichlet."
    )
    return Check(InputError, message)(tensor, ~pt.any(abs(total - 1) > 1e-5))


def _values_of(rate: Any) -> Sequence[Any]:
    return rate.values if isinstance(rate, Schedule) else [rate]


def _with_entries(rates: Mapping[str, Any], order: ModelCells) -> dict[str, Any]:
    """Make an `_Entry`, in the order of the cells, of each value that holds a variable."""
    arranged: dict[tuple[TensorVariable, bool], TensorVariable] = {}

    def entry(name: str, value: Any) -> Any:
        if not is_symbolic(value):
            return value
        tensor = as_tensor(value)
        if tensor.ndim > 1:
            raise InputError(
                f"The {describe_rate(name)} has {tensor.ndim} dimensions. Give a scalar, or a "
                "vector with one entry for each cell; for a rate that changes in time, use a "
                "Schedule."
            )
        source, row = _as_row(tensor) if isinstance(rates[name], Schedule) else _Entry(tensor)
        # The parameters of a start's law were put in order before it was traced.
        is_in_order = is_start_column(name) and not name.startswith(START)
        key = source, bool(tensor.ndim) and not is_in_order
        if key not in arranged:
            arranged[key] = (
                order.arrange(f"the {describe_rate(name)}", source) if key[1] else source
            )
        return _Entry(arranged[key], row)

    return map_entries(rates, entry)


def _as_row(tensor: TensorVariable) -> _Entry:
    """Recognise ``source[row]``, which is what a Schedule makes of a vector."""
    node = tensor.owner
    if node is not None and isinstance(node.op, Subtensor):
        [index, *others] = indices_from_subtensor(node.inputs[1:], node.op.idx_list)
        if isinstance(index, Constant) and not others:
            return _Entry(node.inputs[0], int(index.data))
    return _Entry(tensor)


def _initial_values(rates: Mapping[str, Any]) -> dict[TensorVariable, Any]:
    """Return each source at the initial point, or None if it needs an input that has no value."""
    of_rates: dict[TensorVariable, None] = {}
    of_start: dict[TensorVariable, None] = {}
    for name, rate in rates.items():
        sources = [entry.source for entry in _values_of(rate) if isinstance(entry, _Entry)]
        (of_start if is_start_column(name) else of_rates).update(dict.fromkeys(sources))
    found = dict(zip(of_rates, initial_values([*of_rates]), strict=True))
    return found | dict(zip(of_start, example_values([*of_start]), strict=True))


def _start_of(entry: Any, starts: Mapping[TensorVariable, Any]) -> Any:
    if not isinstance(entry, _Entry):
        return entry
    start = starts[entry.source]
    return start if start is None or entry.row is None else start[entry.row]


def _count_cells(rates: Mapping[str, Any], starts: Mapping[TensorVariable, Any]) -> int:
    values = [_start_of(entry, starts) for rate in rates.values() for entry in _values_of(rate)]
    times = [time for rate in rates.values() if isinstance(rate, Schedule) for time in rate.times]
    return max(map(np.size, values + times), default=1)


def _planning_table(
    network: Network,
    rates: Mapping[str, Any],
    starts: Mapping[TensorVariable, Any],
    cells: int,
    pace: float,
) -> RateTable:
    """Return the rates at the initial point, moved where no plan would suit the posterior."""
    speeds = {
        factor.name
        for reaction in network._declared.reactions
        for factor in factors(reaction.law)
        if isinstance(factor, Symbol)
    }
    inferred = {source for source in starts if not is_data(source)}

    def number(name: str, entry: Any, is_signed: bool) -> Any:
        start = _start_of(entry, starts)
        if not isinstance(entry, _Entry) or is_start_column(name):
            return start
        name = name.partition(" (")[0]  # the rate from which an added one is made
        # A prior may start at 0, where nothing happens.
        default = network.rates.get(name)
        typical = default if isinstance(default, float) and default else 1.0
        start = np.asarray(typical if start is None else start, dtype=float)
        start = np.where(np.isfinite(start) & (start != 0), start, typical)
        if name in speeds and entry.source in inferred:
            # A vague prior may start at its mean, 270,000 for LogNormal(0, 5). Planning there
            # would take minutes, and would project what the posterior lets us solve exactly.
            start = np.where(start > _TOO_FAST * pace, _FAST * pace, start)
        return start if is_signed else np.abs(start)

    try:
        return rate_table(network, map_entries(rates, lambda n, x: number(n, x, True)), cells)
    except InputError:  # a prior may start below 0
        return rate_table(network, map_entries(rates, lambda n, x: number(n, x, False)), cells)


def _column(entry: Any) -> TensorVariable:
    if isinstance(entry, _Entry):
        return pt.cast(entry.source, "float64")
    return pt.constant(np.asarray(entry, dtype=float))


def _side_by_side(tensors: Sequence[TensorVariable]) -> TensorVariable:
    """Return (1 or cell, tensor), from scalars and from vectors with an entry for each cell."""
    vectors = [tensor for tensor in tensors if tensor.ndim]
    if not vectors:
        return pt.stack(tensors)[None]
    return pt.stack([x if x.ndim else pt.alloc(x, vectors[0].shape[0]) for x in tensors], axis=1)


def _whole_vectors(
    rates: Mapping[str, Any], starts: Mapping[TensorVariable, Any]
) -> dict[TensorVariable, TensorVariable]:
    """Return the sources whose rows are a schedule's values, each with a check of its length."""
    found = {}
    for name, rate in rates.items():
        first, length = _values_of(rate)[0], len(_values_of(rate))
        if not isinstance(first, _Entry) or first.row is None:
            continue
        source, start = first.source, starts[first.source]
        is_whole = length == (source.type.shape[0] if start is None else len(start)) and all(
            isinstance(entry, _Entry) and entry.source is source and entry.row == row
            for row, entry in enumerate(rate.values)
        )
        if is_whole:
            what = f"The Schedule of the {describe_rate(name)} has a vector of values"
            found[source] = keeping_shape(source, {0: length}, what)
    return found


def _pool(
    entries: Sequence[Any], whole: Mapping[TensorVariable, TensorVariable]
) -> tuple[TensorVariable, np.ndarray]:
    """Return the distinct values as (1 or cell, column), and the column of each entry."""
    # Entries are grouped by the tensor that they are rows of, if any, and by their dimensions.
    groups: dict[tuple[Any, int], dict[Any, list[int]]] = {}
    for place, entry in enumerate(entries):
        if not isinstance(entry, _Entry):
            group, member = ("numbers", np.ndim(entry)), place
        elif entry.row is None:
            group, member = ("variables", entry.ndim), entry.source
        else:
            group, member = (entry.source, entry.ndim), entry.row
        groups.setdefault(group, {}).setdefault(member, []).append(place)

    blocks, columns, used = [], np.empty(len(entries), dtype=np.int64), 0
    for (source, _), members in groups.items():
        keys = [*members]
        if source == "numbers":
            block = pt.constant(np.array([entries[place] for place in keys], dtype=float))
        elif source == "variables":
            block = pt.stack([pt.cast(variable, "float64") for variable in keys])
        elif source in whole and keys == list(range(len(keys))):
            block = whole[source]
        else:
            block = source[np.array(keys)]
        blocks.append(pt.cast(block, "float64"))
        for places in members.values():
            columns[places] = used
            used += 1

    by_cell = [block for block in blocks if block.ndim == 2]
    if not by_cell:
        if all(source == "variables" for source, _ in groups):
            # PyTensor would spell out a look-up in a stack of scalars, entry by entry.
            blocks.append(pt.constant(np.zeros(1)))
        return pt.concatenate(blocks)[None], columns
    cells = by_cell[0].shape[1]
    parts = [x.T if x.ndim == 2 else pt.alloc(x, cells, x.shape[0]) for x in blocks]
    return pt.concatenate(parts, axis=1), columns
