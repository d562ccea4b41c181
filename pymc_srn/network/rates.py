"""The values of a network's rates: constant or scheduled, shared or one per cell."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_srn.arguments import CellOrder
from pymc_srn.errors import InputError, suggest
from pymc_srn.network.base import BaseNetwork
from pymc_srn.network.expression import Symbol, evaluate, symbols
from pymc_srn.network.formula import format_law
from pymc_srn.network.reaction import Reaction


@dataclass(frozen=True, init=False)
class Schedule:
    """A rate that changes at set times and is constant between them.

    Parameters
    ----------
    times : sequence of float
        When each value takes effect, in increasing order. The first must be no later than the
        start of the record, and may be ``-inf``.
    values : sequence
        One value for each time; the last holds for ever. Each is whatever a rate can be: a
        number, a PyMC variable, or either with one entry per cell. A vector variable serves too,
        and so does a data frame with a row for each time and a column for each cell.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> pulse = srn.Schedule([0, 10, 12], [0.5, 4.0, 0.5])
    >>> pulse
    Schedule(times=(0.0, 10.0, 12.0), values=(0.5, 4.0, 0.5))
    """

    times: tuple[float, ...]
    values: tuple[Any, ...]

    def __init__(self, times: Any, values: Any) -> None:
        moments = _numbers(times)
        if moments is None or moments.ndim != 1 or not moments.size:
            raise InputError("A Schedule's times must be a list of fixed numbers, as in [0, 10].")
        if not (moments[0] < np.inf and np.isfinite(moments[1:]).all()):
            raise InputError(f"A Schedule's times must be finite, but they are {moments}.")
        for index in np.flatnonzero(np.diff(moments) <= 0):
            raise InputError(
                f"A Schedule's times must increase, but {moments[index + 1]:g} follows"
                f" {moments[index]:g}."
            )
        entries = _entries(values)
        if len(entries) != len(moments):
            raise InputError(
                f"A Schedule has {len(moments)} times and {len(entries)} values. Give one value"
                " for each time: the first time is the start, and a value holds from its time on."
            )
        object.__setattr__(self, "times", tuple(moments.tolist()))
        object.__setattr__(self, "values", entries)


def _entries(values: Any) -> tuple[Any, ...]:
    """Split values along their first axis, leaving tensors symbolic."""
    if hasattr(values, "eval") and hasattr(values, "type") and values.ndim:
        length = values.type.shape[0]
        if length is None:
            length = int(values.shape.eval()[0])
        return tuple(values[index] for index in range(length))
    if hasattr(values, "iterrows"):
        return tuple(row for _, row in values.iterrows())
    if "time" in getattr(values, "dims", ()):
        values = values.transpose("time", ...)
    if isinstance(values, str | Mapping | set) or not np.iterable(values):
        raise InputError("A Schedule's values must be a list, with one value for each time.")
    return tuple(values)


def _numbers(value: Any) -> np.ndarray | None:
    """Return real numbers as an array of doubles, or None for anything else."""
    if hasattr(value, "owner") or np.ma.is_masked(value):
        return None
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and not any(item is None for item in array.flat):
            return array.astype(float)
    except (TypeError, ValueError, OverflowError):
        return None
    return array.astype(float) if array.dtype.kind in "iuf" else None


@dataclass(frozen=True, eq=False)
class RateTable:
    """Every rate, in every epoch between changes.

    Attributes
    ----------
    values : float64[set, epoch, parameter]
        One set if the cells share their rates, otherwise one for each cell.
    changes : float64[epoch - 1]
        Epoch ``e`` runs from ``changes[e - 1]`` to ``changes[e]``.
    since : float
        The time from which every rate has a value.
    """

    values: np.ndarray
    changes: np.ndarray
    since: float


def _named(network: BaseNetwork, rates: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check that each name given is one of the network's rates."""
    if rates is None:
        return {}
    if not hasattr(rates, "items"):
        raise InputError(
            f"rates must map names to values, as in {{'k': 1.0}}, not be a {type(rates).__name__}."
        )
    given = dict(rates.items())
    known = set(network.parameters)
    for name in (name for name in given if name not in known):
        if name in network.species:
            raise InputError(f"{name!r} is a species, not a rate. Give its count in initial=.")
        raise InputError(f"The network has no rate {name!r}.{suggest(name, network.parameters)}")
    return given


def rate_layout(
    network: BaseNetwork, rates: Mapping[str, Any] | None
) -> tuple[list[list[Any]], np.ndarray, float]:
    """Merge rates with the defaults and cut time into epochs, without touching the values.

    Returns ``entries[epoch][parameter]``, and ``changes`` and ``since`` as in `RateTable`.
    """
    given = {**network.rates, **_named(network, rates)}
    if missing := [name for name in network.parameters if name not in given]:
        raise InputError(_missing(network, missing))
    return _epochs([given[name] for name in network.parameters])


def _missing(network: BaseNetwork, missing: list[str]) -> str:
    name = missing[0]
    listed = ", ".join(map(repr, missing[:12])) + (", ..." if len(missing) > 12 else "")
    message = f"No value for the rate{'s' * (len(missing) > 1)} {listed}. Give each in rates=."
    if {"t", "time"} & set(missing):
        return f"{message} A law cannot depend on time; use a Schedule for a rate that changes."
    for reaction in network.reactions:
        if reaction.constant is None and name in symbols(reaction.law):
            return (
                f"{message} {name!r} in '{reaction}' is taken for a rate because it is in no"
                " reaction's sides and not in initial."
            )
    return message


def _epochs(values: list[Any]) -> tuple[list[list[Any]], np.ndarray, float]:
    schedules = [value for value in values if isinstance(value, Schedule)]
    since = max((schedule.times[0] for schedule in schedules), default=-np.inf)
    # A change at the very start is kept, since a stationary network settles before it.
    changes = sorted(
        {time for schedule in schedules for time in schedule.times[1:] if time >= since}
    )
    places = [bisect_left, *[bisect_right] * len(changes)]
    entries = [
        [
            v.values[max(place(v.times, time) - 1, 0)] if isinstance(v, Schedule) else v
            for v in values
        ]
        for place, time in zip(places, (since, *changes), strict=True)
    ]
    return entries, np.array(changes, dtype=float), since


def map_entries(rates: Mapping[str, Any], function: Callable[[str, Any], Any]) -> dict[str, Any]:
    """Apply ``function(name, entry)`` to each constant rate, and to each value of a Schedule."""
    return {
        name: Schedule(rate.times, [function(name, entry) for entry in rate.values])
        if isinstance(rate, Schedule)
        else function(name, rate)
        for name, rate in rates.items()
    }


def rate_table(
    network: BaseNetwork,
    rates: Mapping[str, Any] | None,
    cells: int = 1,
    order: CellOrder | None = None,
) -> RateTable:
    """Check numerical rates and lay them out for the engine. ``order`` knows the cells' labels."""
    align = order or CellOrder()
    given = map_entries(_named(network, rates), lambda name, x: align(f"the rate {name!r}", x))
    entries, changes, since = rate_layout(network, given)
    values = _stack(network.parameters, entries, cells)
    _check_signs(network, network.parameters, values)
    return RateTable(values, changes, since)


def default_rates(network: BaseNetwork, rates: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check a network's defaults, which need not cover every rate, and make them floats."""
    given = _named(network, rates)

    def plain(name: str, value: Any) -> Any:
        if isinstance(value, Schedule):
            return Schedule(value.times, [plain(name, entry) for entry in value.values])
        number = _numbers(value)
        if number is None or number.ndim:
            raise InputError(
                f"The default of {name!r} must be one number or a Schedule of numbers. Give PyMC"
                " variables and per-cell values in rates= where the network is used."
            )
        return float(number)

    defaults = {name: plain(name, given[name]) for name in network.parameters if name in given}
    names = tuple(defaults)
    _check_signs(network, names, _stack(names, _epochs(list(defaults.values()))[0], 1))
    return defaults


def _stack(names: tuple[str, ...], entries: list[list[Any]], cells: int) -> np.ndarray:
    values = np.empty((1, len(entries), len(names)))
    for epoch, row in enumerate(entries):
        for column, value in enumerate(row):
            if not isinstance(value, float):
                value = _per_cell(names[column], value, cells)
                if value.ndim and len(values) != cells:
                    values = np.repeat(values, cells, axis=0)
            values[:, epoch, column] = value
    if not np.isfinite(values).all():
        cell, epoch, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"The rate {names[column]!r} is {values[cell, epoch, column]}"
            f"{_place(values, cell, epoch)}. Give a finite number."
        )
    return values


def _per_cell(name: str, value: Any, cells: int) -> np.ndarray:
    array = _numbers(value)
    if array is None:
        raise InputError(
            f"The rate {name!r} must be a number, one number per cell, or a Schedule of those, not"
            f" {type(value).__name__}. PyMC variables are for ReactionProcess only."
        )
    if array.shape not in ((), (cells,)):
        raise InputError(
            f"The rate {name!r} has shape {array.shape}, for {cells} cell(s). Give one number, or"
            " one for each cell; for a rate that changes in time, use a Schedule."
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
