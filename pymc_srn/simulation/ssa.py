"""Exact simulation of a network, by Gillespie's stochastic simulation algorithm."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_srn.arguments import (
    check_names,
    check_size,
    increasing_times,
    species_names,
    whole_number,
    within_memory,
)
from pymc_srn.compiled.interrupts import INTERRUPTED, resume
from pymc_srn.errors import InputError
from pymc_srn.network.base import columns
from pymc_srn.network.expression import evaluate
from pymc_srn.network.network import Network, check_network, check_species
from pymc_srn.network.rates import RateTable, rate_table
from pymc_srn.observations.records import Records
from pymc_srn.observations.trajectory import Trajectory
from pymc_srn.simulation import direct_method
from pymc_srn.simulation.firing import Mechanism, new_setting
from pymc_srn.simulation.mechanism import Move, compile_mechanism, describe_bad_propensity
from pymc_srn.states.initial import draw_cell_starts

if TYPE_CHECKING:
    import xarray as xr

# Unless told otherwise, stop before one cell's times and counts pass this many numbers.
_MAX_VALUES = 3 * 10**7
_SMALLER = "Simulate fewer cells, draws or times, observe fewer species, or end sooner."


class TooManyEvents(InputError):
    """A simulated cell has more observed events than ``max_events``."""


@within_memory(_SMALLER)
def simulate(
    network: Network,
    t_end: float,
    *,
    rates: Mapping[str, Any] | None = None,
    observe: str | Iterable[str] | None = None,
    cells: int | None = None,
    max_events: int | None = None,
    rng: Any = None,
) -> Trajectory | list[Trajectory]:
    """Simulate every jump of some species, exactly, from time 0.

    Parameters
    ----------
    network : Network
        The reactions and their start.
    t_end : float
        When to stop.
    rates : mapping, optional
        Values that add to or replace the network's own. Each is a number, one number per cell,
        or a `Schedule`.
    observe : str or list of str, optional
        The species to record; by default all.
    cells : int, optional
        How many independent trajectories to return, in a list.
    max_events : int, optional
        Raise an error if a trajectory has more jumps. By default, as many as fit in 240 MB.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    Trajectory, or a list of them if ``cells`` is given

    Examples
    --------
    >>> import pymc_srn as srn
    >>> net = srn.Network("A -> B @ 1.0", initial={"A": 3})
    >>> srn.simulate(net, 100.0, observe="B", rng=1).counts["B"]
    array([0, 1, 2, 3, 3])
    """
    check_network(network)
    if isinstance(t_end, bool) or not isinstance(t_end, Real) or not 0 <= t_end < np.inf:
        raise InputError(f"t_end must be a finite number, 0 or more; got {t_end!r}.")
    size = 1 if cells is None else whole_number("cells", cells, 1)
    limit = None if max_events is None else whole_number("max_events", max_events, 1)
    names = network.species if observe is None else species_names("observe", observe)
    check_species(network, "observe", names)
    # Even a trajectory without jumps is several Python objects.
    check_size(size * (80 + 4 * len(network.species)), f"{size:,} cells", _SMALLER)
    table, generator = rate_table(network, rates, size), np.random.default_rng(rng)
    stops = np.array([0.0, t_end] if t_end else [0.0])
    offsets, stops = np.arange(size + 1) * len(stops), np.tile(stops, size)
    starts = draw_cell_starts(network, table, stops[offsets[:-1]], {}, generator)
    paths = _run(network, table, starts, offsets, stops, names, limit, generator)
    times, counts, rows = _merge(network, paths, offsets, stops, names)
    cuts = rows[offsets[1:-1]]
    found = [
        Trajectory._unchecked(own_times, names, own_counts)
        for own_times, own_counts in zip(np.split(times, cuts), np.split(counts, cuts), strict=True)
    ]
    return found[0] if cells is None else found


@within_memory(_SMALLER)
def simulate_counts(
    network: Network,
    times: ArrayLike,
    *,
    rates: Mapping[str, Any] | None = None,
    draws: int = 1,
    rng: Any = None,
) -> xr.Dataset:
    """Simulate a network exactly from time 0, and read every species at set times.

    Parameters
    ----------
    network : Network
        The reactions and their start.
    times : array_like
        When to read the counts, in increasing order.
    rates : mapping, optional
        Values that add to or replace the network's own. Each is a number, one number per draw,
        or a `Schedule`.
    draws : int, default 1
        The number of independent runs.
    rng : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    xarray.Dataset
        One variable for each species and derived quantity, with dimensions ``(draw, time)``.

    Examples
    --------
    >>> import pymc_srn as srn
    >>> net = srn.Network("A -> @ 1.0", initial={"A": 3})
    >>> srn.simulate_counts(net, [0, 100], draws=2, rng=1)["A"].values
    array([[3, 0],
           [3, 0]])
    """
    import xarray as xr

    check_network(network)
    moments, size = increasing_times(times, 0), whole_number("draws", draws, 1)
    names = [*network.species, *network._derived]
    check_names(["draw", "time", *names], "Rename that species.")
    check_size(size * (len(moments) + 2) * (len(names) + 2), f"{size:,} draws", _SMALLER)
    table, generator = rate_table(network, rates, size), np.random.default_rng(rng)
    starts = draw_cell_starts(network, table, np.zeros(size), {}, generator)
    offsets, stops = np.arange(size + 1) * (len(moments) + 1), np.tile(np.append(0, moments), size)
    paths = _run(network, table, starts, offsets, stops, (), None, generator)
    counts = paths.counts.reshape(size, len(moments) + 1, -1)[:, 1:]
    found = {name: counts[..., i] for i, name in enumerate(network.species)}
    in_force = table.values[:, np.searchsorted(table.changes, moments, side="right")]
    values = found | {name: in_force[..., i] for i, name in enumerate(network.parameters)}
    for name, law in network._derived.items():
        found[name] = np.broadcast_to(evaluate(law, values), counts.shape[:2]).copy()
    return xr.Dataset(
        {name: (("draw", "time"), array) for name, array in found.items()},
        coords={"draw": np.arange(size), "time": moments},
    )


@within_memory(_SMALLER)
def simulate_records(
    network: Network,
    table: RateTable,
    template: Records,
    rng: np.random.Generator,
    *,
    max_events: int | None = None,
    starts: np.ndarray | None = None,
) -> Records:
    """Simulate fresh cells with the template's first counts and its start, reading and end times.

    Readings hold true counts. With ``starts[cell, species]``, the cells start from those states.
    """
    first = template.offsets[:-1]
    if starts is None:
        seen = dict(zip(template.observed, template.counts[first].T, strict=True))
        starts = draw_cell_starts(network, table, template.times[first], seen, rng)
    read = ~np.isnan(template.readings)
    is_stop = read.any(axis=1)
    is_stop[first] = is_stop[template.offsets[1:] - 1] = True
    offsets, stops = np.append(0, np.cumsum(is_stop))[template.offsets], template.times[is_stop]
    paths = _run(network, table, starts, offsets, stops, template.observed, max_events, rng)
    times, counts, rows = _merge(network, paths, offsets, stops, template.observed)
    readings = np.full((len(times), len(template.measured)), np.nan)
    true_counts = paths.counts[:, columns(network, template.measured)]
    readings[rows] = np.where(read[is_stop], true_counts, np.nan)
    offsets = np.append(rows[offsets[:-1]], len(times))
    return replace(
        template, times=times, counts=counts, readings=readings, offsets=offsets, sources=()
    )


@lru_cache(maxsize=16)
def _mechanism(network: Network) -> Mechanism:
    moves = [Move.of(network, j) for j in range(len(network.reactions))]
    return compile_mechanism(network.species, network.parameters, moves)


def _run(
    network: Network,
    table: RateTable,
    starts: np.ndarray,
    offsets: np.ndarray,
    stops: np.ndarray,
    observed: Sequence[str],
    max_events: int | None,
    rng: np.random.Generator,
) -> direct_method.Paths:
    """Run the kernel, and explain a failure."""
    if (t_start := stops[offsets[:-1]].min()) < table.since:
        raise InputError(
            f"A Schedule begins at time {table.since:g}, but the simulation starts at "
            f"{t_start:g}. Give it a value from the start on."
        )
    limit = (
        _MAX_VALUES // (1 + len(observed)) if max_events is None else min(int(max_events), 2**62)
    )
    mechanism = _mechanism(network)
    setting, row = new_setting(mechanism, len(network.parameters)), np.zeros(mechanism.width)
    cells = direct_method.Cells(
        starts=np.ascontiguousarray(starts, dtype=np.int64),
        offsets=offsets,
        stops=stops,
        rates=np.ascontiguousarray(table.values, dtype=float),
        ends=np.append(table.changes, np.inf),
        seeds=rng.integers(2**63, size=len(starts)),
        logged=network.stoichiometry[:, columns(network, observed)].any(axis=1).astype(np.int64),
        max_events=limit,
    )
    counts, before = np.zeros((len(stops), mechanism.species), int), np.zeros(len(stops), int)
    times, reactions, status, cell = np.empty(0), np.empty(0, int), direct_method.FULL, 0
    while status == direct_method.FULL:
        room = max(4 * len(times), 2**18)
        paths = direct_method.Paths(counts, before, np.empty(room), np.empty(room, int))
        paths.event_times[: len(times)], paths.event_reactions[: len(times)] = times, reactions
        times, reactions = paths.event_times, paths.event_reactions
        job = direct_method.Simulation(mechanism, setting, row, cells, paths)
        status, cell, time = direct_method.simulate_cells(job, cell)
        if status == direct_method.FULL:
            # Judge the cells to come by those so far, rather than fill the memory to find out.
            work = stops[offsets[1:] - 1] - stops[offsets[:-1]]
            work = work * (np.abs(table.values).sum(axis=(1, 2)) + 1e-100)
            events = room * (work.sum() / work[: cell + 1].sum() if room > 10**6 else 1)
            numbers = max(events * (4 + len(observed)), 10 * room)
            check_size(numbers, f"About {events:.1g} jumps", _SMALLER)
    if status == INTERRUPTED:
        resume()
    if status == direct_method.DONE:
        return direct_method.Paths(counts, before, times[: before[-1]], reactions[: before[-1]])
    state = {name: int(row[mechanism.laws + i]) for i, name in enumerate(network.species)}
    place = f"time {time:.6g}" + f" of cell {cell}" * (len(starts) > 1)
    if status == direct_method.BAD_PROPENSITY:
        epoch = np.searchsorted(table.changes, time, side="right")
        rates = table.values[cell % len(table.values), epoch]
        raise InputError(f"At {place}, {describe_bad_propensity(network, rates, state)}")
    name = max(state, key=state.__getitem__)
    place += f", when the largest count is {name} = {state[name]:,}"
    if status == direct_method.TOO_MANY_EVENTS:
        raise TooManyEvents(
            f"The simulation passed max_events={limit:,} at {place}. Unless the network is "
            "explosive, raise max_events, observe fewer species or end sooner."
        )
    raise InputError(
        f"The network is explosive, or too fast to simulate: at {place}, it is on course for over "
        f"{direct_method.MAX_REACTIONS:,} reactions. Check the rates, limit the growth or end "
        "sooner."
    )


def _merge(
    network: Network,
    paths: direct_method.Paths,
    offsets: np.ndarray,
    stops: np.ndarray,
    observed: Sequence[str],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Interleave events and stops; return times, observed counts, and the rows of the stops."""
    watched = columns(network, observed)
    rows = np.arange(len(stops)) + paths.events_before
    times = np.insert(paths.event_times, paths.events_before, stops)
    effects = np.pad(network.stoichiometry[:, watched], ((0, 1), (0, 0)))
    counts = effects.take(np.insert(paths.event_reactions, paths.events_before, -1), axis=0)
    # Each cell's first row steps from the last counts of the cell before, so one sum serves all.
    first, at_stops = offsets[:-1], paths.counts[:, watched]
    counts[rows[first]] = at_stops[first]
    counts[rows[first[1:]]] -= at_stops[first[1:] - 1]
    return times, np.cumsum(counts, axis=0, out=counts), rows
