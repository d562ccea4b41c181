"""The values of a network's rates: constant or scheduled, shared or one per cell."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_srn.arguments import CellOrder
from pymc_srn.errors import InputError, suggest, user_level
from pymc_srn.network.base import BaseNetwork
from pymc_srn.network.dates import holds_dates
from pymc_srn.network.expression import Expression, Symbol, evaluate, symbols
from pymc_srn.network.formula import format_law
from pymc_srn.network.indices import family_name
from pymc_srn.network.limits import MAX_COUNT
from pymc_srn.network.members import SplitVariable, by_member
from pymc_srn.network.reaction import ALMOST_ONE, Reaction
from pymc_srn.network.schedules import Schedule, as_numbers, check_times  # pickles look here
from pymc_srn.network.transfer_times import is_by_cell, read_times
from pymc_srn.rounding import earliest, extent_of, latest, precedes

START = " (start "  # follows the species in the name of a rate that carries part of ``initial``


@dataclass(frozen=True, eq=False)
class RateTable:
    """Every rate, in every epoch between changes.

    Attributes
    ----------
    values : float64[set, epoch, parameter]
        One set if the cells share their rates, otherwise one for each cell.
    changes : float64[epoch - 1], or float64[cell, epoch - 1]
        Epoch ``e`` runs from ``changes[e - 1]`` to ``changes[e]``.
    since : float, or float64[cell]
        The time from which every rate has a value.
    """

    values: np.ndarray
    changes: np.ndarray
    since: Any

    def changes_of(self, cell: int) -> np.ndarray:
        """Return the times at which one cell's rates change."""
        return self.changes if self.changes.ndim == 1 else self.changes[cell]

    def of_cell(self, cell: int) -> "RateTable":
        """Return one cell's rates."""
        since = np.ravel(self.since)[cell % np.size(self.since)]
        return RateTable(self.values[[cell % len(self.values)]], self.changes_of(cell), since)

    @classmethod
    def stacked(cls, tables: Sequence["RateTable"], cells: int) -> "RateTable":
        """Put the cells of some tables that have the same times one after another."""
        first = tables[0]
        values = [np.broadcast_to(own.values, (cells, *own.values.shape[1:])) for own in tables]
        if first.changes.ndim == 1:
            return cls(np.concatenate(values), first.changes, first.since)
        times = np.tile(first.changes, (len(tables), 1)), np.tile(first.since, len(tables))
        return cls(np.concatenate(values), *times)

    def begins_after(self, starts: np.ndarray) -> np.ndarray:
        """Say for each cell whether some rate has no value yet at its start."""
        return precedes(starts, self.since, extent_of(starts, self.changes))

    def epochs(self, times: np.ndarray, cells: np.ndarray, side: Any) -> np.ndarray:
        """Return the epoch just ``"left"`` or ``"right"`` of each time, in the cell beside it.

        A change whose time differs from one of them by rounding counts as at that time.
        """
        beyond = earliest if side == "left" else latest
        times = beyond(times, extent_of(times, self.changes))
        if self.changes.ndim == 1:
            return np.searchsorted(self.changes, times, side=side)
        # Complex numbers sort by their real parts first.
        keys = np.arange(len(self.changes))[:, None] + 1j * self.changes.clip(-1e308, 1e308)
        found = np.searchsorted(keys.ravel(), cells + 1j * times, side=side)
        return found - cells * self.changes.shape[1]


class RateLayout(NamedTuple):
    """Where each value that was given belongs in a `RateTable`."""

    entries: list[tuple[str, Any]]  # each constant rate, and each value of a schedule
    places: np.ndarray  # (1 or cell, epoch, parameter) into the entries
    changes: np.ndarray
    since: Any


def named_rates(
    network: BaseNetwork,
    rates: Mapping[str, Any] | None,
    split_variable: SplitVariable | None = None,
) -> dict[str, Any]:
    """Return the rates under the network's own names, with a value for each member of a family."""
    if rates is None:
        return {}
    if not hasattr(rates, "items"):
        raise InputError(
            f"rates must map names to values, as in {{'k': 1.0}}, not be a {type(rates).__name__}."
        )
    known, families = set(network.parameters), network._families
    given = by_member(families, dict(rates.items()), known, "the rate", split_variable)
    for name in (name for name in given if name not in known):
        if name in (*network.species, *map(family_name, network.species)):
            raise InputError(f"{name!r} is a species, not a rate. Give its count in initial=.")
        for fixed in network._fixed_values:
            if name in fixed.inputs:
                raise InputError(
                    f"The network has no rate {name!r}. Its value went into {fixed.source} when the"
                    " model was read. Change it in the model, and read that again."
                )
        raise InputError(f"The network has no rate {name!r}.{suggest(name, network.parameters)}")
    return {n: read_times(n, x) if n in network._transfer_times else x for n, x in given.items()}


def all_rates(network: BaseNetwork, rates: Mapping[str, Any] | None) -> dict[str, Any]:
    """Merge rates with the defaults, in the network's order, without touching the values."""
    given = {**network.rates, **named_rates(network, rates)}
    if missing := [name for name in network.parameters if name not in given]:
        raise InputError(_missing(network, missing))
    return {name: given[name] for name in network.parameters}


def _missing(network: BaseNetwork, missing: list[str]) -> str:
    given = {family_name(name) for name in set(network.parameters).difference(missing)}
    names = list(dict.fromkeys(n if family_name(n) in given else family_name(n) for n in missing))
    listed = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    message = f"No value for the rate{'s' * (len(names) > 1)} {listed}. Give each in rates=."
    for name in sorted({"t", "time"} & set(missing))[:1]:
        return f"{message} If {name!r} is the time, say so with Network(..., time={name!r})."
    name = missing[0]
    for reaction in network.reactions:
        if reaction.constant is None and name in symbols(reaction.law):
            return (
                f"{message} {name!r} in '{reaction}' is taken for a rate because it is in no"
                " reaction's sides and not in initial."
            )
    return message


def rate_layout(rates: Mapping[str, Any], cells: int) -> RateLayout:
    """Cut time into epochs, for rates whose cells are in order."""
    times = {n: _time_table(n, r, cells) for n, r in rates.items() if isinstance(r, Schedule)}
    sets = max(map(len, times.values()), default=1)
    tables = [np.broadcast_to(own, (sets, own.shape[1])) for own in times.values()]
    since = np.max([np.full(sets, -np.inf), *(own[:, 0] for own in tables)], axis=0)
    changes = np.sort(np.hstack([np.empty((sets, 0)), *(own[:, 1:] for own in tables)]))
    # A change at the very start is kept, since a stationary network settles before it.
    first = earliest(since, extent_of(since, changes))
    if sets == 1:
        changes = np.unique(changes[changes >= first])[None]
    begins = np.column_stack([np.nextafter(first, -np.inf), changes])
    entries: list[tuple[str, Any]] = []
    index = np.empty((*begins.shape, len(rates)), dtype=np.int64)
    for column, (name, rate) in enumerate(rates.items()):
        index[..., column] = len(entries)
        for cell in range(sets if name in times else 0):
            own = times[name][cell % len(times[name]), 1:]
            index[cell, :, column] += np.searchsorted(own, begins[cell], side="right")
        entries += [(name, entry) for entry in (rate.values if name in times else [rate])]
    return RateLayout(entries, index, *((changes, since) if sets > 1 else (changes[0], since[0])))


def _time_table(name: str, schedule: Schedule, cells: int) -> np.ndarray:
    """Return a schedule's times as ``[1 or cell, time]``."""
    if all(isinstance(time, float) for time in schedule.times):
        return np.array([schedule.times])
    for shape in {np.shape(time) for time in schedule.times} - {(), (cells,)}:
        raise InputError(
            f"A time in the Schedule of {name!r} has {shape[0]} entries, for {cells} cell(s). Give "
            "one number, or one for each cell."
        )
    times = np.column_stack(np.broadcast_arrays(*schedule.times)).astype(float)
    check_times(times, schedule.interpolation, f"The times of {name!r}")
    return times


def map_entries(rates: Mapping[str, Any], function: Callable[[str, Any], Any]) -> dict[str, Any]:
    """Apply ``function(name, entry)`` to each constant rate, and to each value of a Schedule."""

    def scheduled(name: str, rate: Schedule) -> Schedule:
        values = [function(name, entry) for entry in rate.values]
        return Schedule(rate.times, values, interpolation=rate.interpolation)

    return {n: (scheduled if isinstance(r, Schedule) else function)(n, r) for n, r in rates.items()}


def in_cell_order(rates: Mapping[str, Any], order: CellOrder) -> dict[str, Any]:
    """Put all that is labelled by cell in the cells' order, the times of schedules too."""

    def arranged(name: str, entry: Any) -> Any:
        return entry if isinstance(entry, float) else order(f"the {describe_rate(name)}", entry)

    given = map_entries(rates, arranged)
    for name, rate in given.items():
        if isinstance(rate, Schedule):
            times = [order(f"the times of {name!r}", time) for time in rate.times]
            given[name] = Schedule(times, rate.values, interpolation=rate.interpolation)
    return given


def rate_table(
    network: BaseNetwork,
    rates: Mapping[str, Any] | None,
    cells: int = 1,
    order: CellOrder | None = None,
) -> RateTable:
    """Check numerical rates and lay them out for the engine. ``order`` knows the cells' labels."""
    layout = rate_layout(in_cell_order(all_rates(network, rates), order or CellOrder()), cells)
    values = _stack(network.parameters, layout, cells)
    declared = network._declared
    _check_signs(declared, declared.parameters, values[..., : len(declared.parameters)])
    for name, length in network._added.shared_times.items():
        if length == cells > 1:
            warnings.warn(
                f"{name!r} has as many times as there are cells, and every cell gets them all. To "
                "give each its own, give a list for each cell, as in [[5], [7]]. To give all of "
                "them these times without this warning, repeat the list for each.",
                stacklevel=user_level(),
            )
    return RateTable(values, layout.changes, layout.since)


def default_rates(network: BaseNetwork, rates: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check a network's defaults, which need not cover every rate, and make them floats."""
    given = named_rates(network, rates)

    def plain(name: str, value: Any) -> float:
        number = as_numbers(value)
        if number is None or number.ndim:
            raise InputError(
                f"The default of {name!r} must be one number or a Schedule of numbers. Give PyMC"
                " variables and per-cell values in rates= where the network is used."
            )
        return float(number)

    lists = {n: x for n, x in given.items() if n in network._transfer_times and not is_by_cell(x)}
    names = tuple(n for n in network.parameters if n in given and n not in lists)
    defaults = map_entries({name: given[name] for name in names}, plain)
    for name, rate in defaults.items():
        for time in getattr(rate, "times", ()):
            if holds_dates(time):
                raise InputError(
                    f"The default of {name!r} has dates, which mean a time only beside records. "
                    "Give this Schedule in rates= where the network is used."
                )
            plain(name, time)
    _check_signs(network, names, _stack(names, rate_layout(defaults, 1), 1))
    return defaults | lists


def _stack(names: tuple[str, ...], layout: RateLayout, cells: int) -> np.ndarray:
    flat = np.empty((len(layout.places), len(layout.entries)))
    for column, (name, value) in enumerate(layout.entries):
        if not isinstance(value, float):
            value = _per_cell(name, value, cells)
            if value.ndim and len(flat) != cells:
                flat = np.repeat(flat, cells, axis=0)
        flat[:, column] = value
    values = flat[np.arange(len(flat))[:, None, None], layout.places]
    if not np.isfinite(values).all():
        cell, epoch, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"The {describe_rate(names[column])} is {values[cell, epoch, column]}"
            f"{_place(values, cell, epoch)}. Give a finite number."
        )
    return values


def describe_rate(name: str) -> str:
    """Name a column of the rates as its user knows it."""
    if START not in name:
        return f"rate {name.partition(' (')[0]!r}"
    species = name.partition(START)[0]
    return f"start of {species!r} in initial" if species else "probability in initial"


def _per_cell(name: str, value: Any, cells: int) -> np.ndarray:
    array = as_numbers(value)
    if array is None:
        raise InputError(
            f"The {describe_rate(name)} must be a number, one number per cell"
            f"{', or a Schedule of those' * (START not in name)}, not {type(value).__name__}. PyMC"
            " variables are for ReactionProcess only."
        )
    if array.shape not in ((), (cells,)):
        raise InputError(
            f"The {describe_rate(name)} has shape {array.shape}, for {cells} cell(s). Give one"
            " number, or one for each cell"
            + ("." if START in name else "; for a rate that changes in time, use a Schedule.")
        )
    return array


def _place(values: np.ndarray, cell: int, epoch: int) -> str:
    sets, epochs, _ = values.shape
    return f" for cell {cell}" * (sets > 1) + f" in period {epoch + 1} of time" * (epochs > 1)


def _check_signs(network: BaseNetwork, names: tuple[str, ...], values: np.ndarray) -> None:
    """Refuse rates that make a propensity negative. An exponent, say, may be negative."""
    any_negative = (values < 0).any()
    columns = {name: values[..., index] for index, name in enumerate(names)}
    species = set(network.species)
    for law, most, what in _means_and_chances(network):
        if columns.keys() >= set(symbols(law)):
            value = np.broadcast_to(evaluate(law, columns), values.shape[:2])
            for cell, epoch in np.argwhere(~((value >= 0) & (value <= most))):
                bound = "0 or more" if most > 2 else "from 0 to 1"
                raise InputError(
                    f"{what} is {value[cell, epoch]:g}{_place(values, cell, epoch)}. It must be "
                    f"{bound}."
                )
    for reaction in network.reactions:
        if not any_negative and isinstance(reaction.constant, Symbol | None):
            continue
        law = reaction.constant or reaction.law
        used = [name for name in symbols(law) if name not in species]
        if not used or not all(name in columns for name in used):
            continue
        if reaction.constant is None:
            wrong = _never_positive(reaction, species, columns)
        else:
            constant = evaluate(law, columns)
            wrong = (constant < 0) | ~np.isfinite(constant)
        for cell, epoch in np.argwhere(wrong):
            given = ", ".join(f"{name} = {columns[name][cell, epoch]:g}" for name in used)
            raise InputError(
                f"With {given}{_place(values, cell, epoch)}, the rate {format_law(law)} of"
                f" '{reaction}' is negative or undefined. A rate must be 0 or more."
            )


def _means_and_chances(network: BaseNetwork) -> Iterator[tuple[Expression, float, str]]:
    """Yield the mean of each burst and the chances of the transfers, with a bound and a name."""
    for reaction in network.reactions:
        if reaction.burst:
            yield reaction.burst.mean, MAX_COUNT, f"The mean of the burst in '{reaction}'"
    for transfer in network._transfers:
        for move in transfer.moves:
            yield move.chance, ALMOST_ONE, f"The chance of the transfer '{move}'"
        for source, total in transfer.total_chances().items():
            yield total, ALMOST_ONE, f"The sum of the chances that {source!r} is transferred"


def _never_positive(
    reaction: Reaction, species: set[str], columns: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Find where a law is negative or 0 at counts of every size, and not 0 at all of them."""
    names = [name for name in symbols(reaction.law) if name in species]
    # Species take their sizes independently, for laws such as A - B.
    sizes = np.random.default_rng(0).choice([0.0, 1.0, 10.0, 1e3, 1e6], (len(names), 64, 1, 1))
    counts = {n: size + reaction.reactants.get(n, 0) for n, size in zip(names, sizes, strict=True)}
    probes = np.array(evaluate(reaction.law, {**columns, **counts}), ndmin=3)
    return (probes < 0).any(axis=0) & ~(probes > 0).any(axis=0)
