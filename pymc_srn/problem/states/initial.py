"""The law of each cell's start, and draws from it for simulations and particles."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_srn.errors import InputError, user_level
from pymc_srn.network.base import Start
from pymc_srn.network.expression import symbols
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable
from pymc_srn.network.start import draw_start, start_distribution
from pymc_srn.observations.panels import STATE
from pymc_srn.observations.records import Records
from pymc_srn.problem.augmentation.magnus import Clock
from pymc_srn.problem.augmentation.start_laws import (
    WEIGHT,
    ByCell,
    RateLaw,
    at_rates,
    depends_on_rates,
)
from pymc_srn.problem.states.stationary import draw_stationary, warn_if_unsettled


def cell_starts(
    network: Network, table: RateTable, cells: int, records: Records | None
) -> tuple[list[Start], list[dict[str, int]], np.ndarray]:
    """Return the distinct starts given any first rows, those rows, and each cell's index."""
    first = np.zeros(cells, np.int64) if records is None else records.offsets[:-1]
    observed = () if records is None else records.observed
    states: Any = np.zeros(cells)
    if records is not None and network._added.states:
        states = np.nan_to_num(records.readings[first, records.measured.index(STATE)])
    declared = [count for _, state in network._start for count in state.values()]
    own = table.values[:, 0, [count.column for count in declared if isinstance(count, ByCell)]]
    counts: Any = [] if records is None else records.counts[first].T
    keys = np.column_stack([*counts, states, np.resize(own, (cells, own.shape[1]))])
    examples, index = _distinct(keys)
    starts, seen, overridden = [], [], []
    for cell in examples:
        seen.append({name: int(count) for name, count in zip(observed, keys[cell], strict=False)})
        try:
            start = _own_start(network, table.values[cell % len(table.values), 0], states[cell])
            _check_unseen(network, start, observed)
            starts.append(start_distribution(network, seen[-1], start))
        except InputError as error:
            place = f"In {records.where(int(first[cell]))}: " if records else ""
            raise InputError(f"{place}{error}") from None
        overridden += _overridden(network, start, seen[-1])
    if overridden:
        name, given, count = overridden[0]
        warnings.warn(
            f"initial gives {name} = {given}, but a record starts with {name} = {count}, which is "
            "used in its place. Leave that species out of initial, or correct one of the two.",
            stacklevel=user_level(),
        )
    return starts, seen, index


def _overridden(network: Network, start: Start, seen: Mapping[str, int]) -> list[tuple]:
    """Return the fixed counts in ``initial=`` that differ from a record's first, beside those."""
    return [
        (name, start[0][1][name], count)
        for name, count in seen.items()
        if name in network._added.started and not network.stationary
        if all(isinstance(state[name], int) and state[name] != count for _, state in start)
    ]


def _distinct(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first of each distinct row, and each row's index among those."""
    if (keys == keys[0]).all():  # as they mostly are, and sorting rows is slow
        return np.zeros(1, np.int64), np.zeros(len(keys), np.int64)
    _, examples, index = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    return examples, index.ravel()


def _own_start(network: Network, rates: np.ndarray, code: float) -> Start:
    """Return the start with a cell's own counts, and an individual's first state if it is given."""
    states, given = network._added.states, {}
    if code:
        state = network._added.first_states[code]
        if state not in states or network.stationary:
            cause = "stationary=True" if network.stationary else f"the state {state!r} is a sum"
            raise InputError(f"the first row cannot be the start, since {cause}. Give t_start=.")
        if not network._added.started.isdisjoint(states):
            raise InputError(
                "the first row is the start, so initial cannot say in which state the individual "
                "starts. Give Snapshots.from_states each individual's first time as t_start=."
            )
        given = dict.fromkeys(states, 0) | {state: 1}

    def own(count: Any) -> Any:
        return count.options[int(rates[count.column])] if isinstance(count, ByCell) else count

    start = tuple((w, {n: own(x) for n, x in s.items()} | given) for w, s in network._start)
    for _, counts in start if states else ():
        if sorted(str(counts[name]) for name in states if counts[name] != 0) != ["1"]:
            raise InputError(
                f"with t_start=, the individual starts as the network does. Give an initial that "
                f"puts it in one of {', '.join(states)}, or a list of such states."
            )
    if WEIGHT in start[0][1]:
        total = rates[list({state[WEIGHT] for _, state in start})].sum()
        if abs(total - 1) > 1e-5:
            raise InputError(f"The probabilities in initial add up to {total:.8g}, not to 1.")
    return start


def _check_unseen(network: Network, start: Start, observed: tuple[str, ...]) -> None:
    sums = network._added.sums
    for name in observed:
        for member in symbols(sums[name]) if name in sums else [name]:
            if any(isinstance(state.get(member), RateLaw) for _, state in start):
                raise InputError(
                    f"the likelihood is conditional on the first count of {name!r}, which is "
                    f"watched, so the initial law of {member!r} cannot be inferred. Give it a "
                    "number or a law of scipy.stats, or leave it out of initial."
                )


def draw_starts(
    network: Network,
    start: Start,
    observed: Mapping[str, int],
    rates: np.ndarray,
    size: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw ``[size, species]`` given the first observed counts, to which ``start`` belongs."""
    if not network.stationary:
        return draw_start(network, at_rates(start, rates), size, rng)
    return draw_stationary(network, rates, observed, size, rng)


def draw_cell_starts(
    network: Network,
    table: RateTable,
    t_start: np.ndarray,
    records: Records | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw each cell's start given any first counts, in one call for all cells that are alike."""
    cells = np.arange(len(t_start))
    if network.stationary:
        warn_if_unsettled(table, t_start)
    laws, seen, index = cell_starts(network, table, len(cells), records)
    epoch = table.epochs(t_start, cells, "left")  # it settled at the rates before
    sets = cells % len(table.values)
    clock = Clock(network, range(len(network.reactions)) if network.stationary else ())
    by_rates = network.stationary or depends_on_rates(network._start, network.species)
    keys = np.column_stack([sets * by_rates, epoch, index, t_start * bool(clock)])
    group = _distinct(keys)[1]
    starts = np.empty((len(epoch), len(network.species)), dtype=np.int64)
    for alike in np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1]):
        cell, rates = alike[0], table.values[sets[alike[0]], epoch[alike[0]]]
        rates = clock.just_before(rates, t_start[cell]) if clock else rates
        own = laws[index[cell]], seen[index[cell]], rates
        starts[alike] = draw_starts(network, *own, len(alike), rng)
    return starts
