"""Read ``initial=`` where a network is used, and make rates of all that varies in it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_srn.arguments import CellOrder, find_labels
from pymc_srn.errors import InputError
from pymc_srn.network.frozen import FrozenDict
from pymc_srn.network.members import SplitVariable, by_member, members_among
from pymc_srn.network.network import Network
from pymc_srn.network.rates import START
from pymc_srn.network.start import complete_start, format_count, read_count, read_mixture
from pymc_srn.observations.records import Records
from pymc_srn.problem.augmentation.augmented import augmented, with_rates
from pymc_srn.problem.augmentation.counters import state_species
from pymc_srn.problem.augmentation.start_laws import WEIGHT, ByCell, RateLaw
from pymc_srn.problem.laws.interpreter import Programs

# From a species and its PyMC law: the log mass, a typical count, and the rates of a `RateLaw`.
Tracer = Callable[[str, Any], tuple[Programs, float, Sequence[Any]]]


def with_start(
    network: Network,
    rates: Mapping[str, Any],
    initial: Any,
    order: CellOrder,
    trace: Tracer | None,
    split_variable: SplitVariable | None,
) -> tuple[Network, dict[str, Any]]:
    """Return a network whose start is changed in the species that are named, and its rates."""
    added: dict[str, Any] = {}

    def column(name: str, value: Any) -> int:
        added[f"{name}{START}{len(added) + 1})"] = value
        return len(rates) + len(added) - 1

    def count_of(name: str, value: Any) -> Any:
        if is_symbolic(value := order(f"the initial count of {name!r}", value)):
            if trace is None:
                raise InputError(
                    f"The initial law of {name!r} is one of PyMC, which only ReactionProcess "
                    "takes. Here give a frozen law of scipy.stats."
                )
            program, typical, inputs = trace(name, value)
            columns = [column(name, x) for x in inputs]
            return RateLaw(name, program, columns[0], typical)
        if (entries := _by_cell(name, value, order)) is None:
            return read_count(name, value)
        counts = [read_count(name, entry) for entry in entries]
        options = {format_count(count): count for count in counts}
        places = {key: place for place, key in enumerate(options)}
        index = np.array([places[format_count(count)] for count in counts], dtype=float)
        return ByCell(column(name, index), tuple(options.values()))

    what, pairs = "the initial count of", []
    for weight, state in _mixture(initial, network, order):
        members = by_member(network._families, state, network.species, what, split_variable)
        pairs.append((weight, members))
    is_weighed = any(is_symbolic(weight) or np.ndim(weight) for weight, _ in pairs)
    weights = [1 / len(pairs) if is_weighed else weight for weight, _ in pairs]
    checked = read_mixture([(w, {}) for w in weights])
    pairs = [pair for pair, weight in zip(pairs, weights, strict=True) if weight > 0]
    states = [{name: count_of(name, value) for name, value in s.items()} for _, s in pairs]
    named = {name for state in states for name in state}
    start = complete_start(
        tuple(zip((w for w, _ in checked), states, strict=True)), network.species
    )
    rest = _left_out(network, named)
    keys = [{WEIGHT: column("", w)} if is_weighed else {} for w, _ in pairs]
    start = tuple(
        (weight * other, FrozenDict({**state, **left, **key}))
        for (weight, state), key in zip(start, keys, strict=True)
        for other, left in rest
    )
    if network.stationary and added:
        raise InputError(
            "With stationary=True, initial only fixes the conserved totals, so it can neither be "
            "inferred nor differ by cell. Give numbers, or leave out stationary=True."
        )
    network = augmented(with_rates(network, added), _start=start, started=frozenset(named))
    return network, {**rates, **added}


def with_first_states_read(
    network: Network, records: Records, initial: Any, order: CellOrder
) -> Records:
    """Let ``initial`` start the individuals of a panel, if it names any of their states.

    A first row that was the start becomes a reading, after a new row for the start at its time.
    """
    if initial is None or not (panel := records.columns.panel):
        return records
    given = (name for _, state in _mixture(initial, network, order) for name in state)
    named = set(members_among(network._families, given, network.species))
    first = records.offsets[:-1]
    is_given = ~np.isnan(records.readings[first]).all(axis=1)
    if named.isdisjoint(state_species(network, panel.states)) or not is_given.any():
        return records
    rows = first[is_given]
    sources = [
        replace(source, numbers=np.append(-1, source.numbers)) if source and is_moved else source
        for source, is_moved in zip(records.sources, is_given, strict=False)
    ]
    return replace(
        records,
        times=np.insert(records.times, rows, records.times[rows]),
        counts=np.insert(records.counts, rows, records.counts[rows], axis=0),
        readings=np.insert(records.readings, rows, np.nan, axis=0),
        conditions=np.insert(records.conditions, rows, np.nan, axis=0),
        offsets=records.offsets + np.append(0, np.cumsum(is_given)),
        sources=tuple(sources),
    )


def is_start_column(name: str) -> bool:
    """Say whether a rate is one that `with_start` has added."""
    return START in name


def is_symbolic(value: Any) -> bool:
    """Say whether a value is a PyTensor variable, or a list that holds one."""
    entries = value if isinstance(value, list | tuple) else [value]
    return any(hasattr(entry, "owner") for entry in entries)


def _by_cell(name: str, value: Any, order: CellOrder) -> list[Any] | None:
    """Return each cell's count or frozen law, unless the value is one for all cells."""
    if not hasattr(value, "kwds"):
        return list(value) if np.iterable(value) and not isinstance(value, str) else None
    parameters = (*value.args, *value.kwds.values())
    given = np.broadcast(*(order(f"the initial law of {name!r}", x) for x in parameters), 0)
    if not given.ndim:
        return None
    split = len(value.args)
    return [value.dist(*x[:split], **dict(zip(value.kwds, x[split:], strict=False))) for x in given]


def _mixture(
    initial: Any, network: Network, order: CellOrder
) -> list[tuple[Any, Mapping[str, Any]]]:
    """Return (probability, state) pairs. A state for each cell becomes one state of lists."""
    if hasattr(initial, "columns"):
        return [(1.0, dict(initial.items()))]
    if hasattr(initial, "items"):
        labels = list(initial.keys())
        are_cells = None not in find_labels(order.labels or range(len(labels)), labels)
        are_cells |= {*network.species, *network._families}.isdisjoint(labels)
        if not (
            labels and are_cells and all(isinstance(x, Mapping) for x in dict(initial).values())
        ):
            return [(1.0, initial)]
        initial = order("initial", initial)
    if not isinstance(initial, list | tuple) or not initial:
        read_mixture(0)  # type: ignore[arg-type]
    if all(isinstance(state, Mapping) for state in initial):
        names = dict.fromkeys(name for state in initial for name in state)
        return [(1.0, {name: [state.get(name, 0) for state in initial] for name in names})]
    if not all(
        isinstance(x, list | tuple) and len(x) == 2 and hasattr(x[1], "items") for x in initial
    ):
        read_mixture(0)  # type: ignore[arg-type]
    return [(order("a probability in initial", weight), state) for weight, state in initial]


def _left_out(network: Network, named: set[str]) -> list[tuple[float, dict[str, Any]]]:
    """Return the network's own start of the species that ``initial`` does not name."""
    found: dict[tuple, tuple[float, dict[str, Any]]] = {}
    for weight, state in network._start:
        rest = {name: count for name, count in state.items() if name not in named}
        key = tuple(map(format_count, rest.values()))
        found[key] = weight + found.get(key, (0.0, rest))[0], rest
        for total in network._totals:
            members = [network.species[index] for index in np.flatnonzero(total)]
            present = [name for name in members if state[name] != 0]
            if named & {*members} and [rest.get(name) for name in present] == [1]:
                raise InputError(
                    f"initial names {min(named & {*members})!r} but not {present[0]!r}, which is "
                    f"the one molecule among {', '.join(members)} in the network's own start. "
                    f"Name it too, as in {present[0]!r}: 0."
                )
    return list(found.values())
