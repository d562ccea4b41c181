"""Run the direct method on many cells, through their events and their steps in time."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pymc_srn.arguments import check_size
from pymc_srn.compiled.interrupts import INTERRUPTED, resume
from pymc_srn.errors import InputError
from pymc_srn.network.base import columns
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable
from pymc_srn.problem.augmentation.bursts import bursts_of
from pymc_srn.problem.augmentation.curves import CountRanges, conserved_ranges
from pymc_srn.problem.augmentation.magnus import Clock
from pymc_srn.problem.augmentation.resets import resets_of
from pymc_srn.problem.augmentation.steps import Spans
from pymc_srn.problem.augmentation.transfers import at_stated_times, check_transfers
from pymc_srn.rounding import earliest, latest
from pymc_srn.simulation import direct_method
from pymc_srn.simulation.firing import Mechanism, new_setting
from pymc_srn.simulation.leaping_method import leap_cells
from pymc_srn.simulation.leaps import SIZE_UNIT, new_mover
from pymc_srn.simulation.mechanism import compile_mechanism, describe_bad_propensity, moves_of

# Unless told otherwise, stop before one cell's times and counts pass this many numbers.
_MAX_VALUES = 3 * 10**7
# Steps for each piece of a clock's mesh: the most, unless their rates would pass so many numbers.
_LEAST_DENSITY, _MOST_DENSITY, _STEP_VALUES = 2, 32, 4e6
SMALLER = "Simulate fewer cells, draws or times, observe fewer species, or end sooner."


class TooManyEvents(InputError):
    """A simulated cell has more observed events than ``max_events``."""


class Stops(NamedTuple):
    """The times at which the counts are read. A cell's first is its start."""

    offsets: np.ndarray  # (cell + 1)
    times: np.ndarray
    resets: np.ndarray  # the map that is applied just before, or -1
    maps: np.ndarray  # (map, 2, species)


def stops_with_events(
    network: Network,
    table: RateTable,
    offsets: np.ndarray,
    times: np.ndarray,
    resumed: bool = False,
) -> Stops:
    """Add a stop for each dose and reset. ``resumed`` cells have had those at their start."""
    if not resumed and np.size(table.since) in (1, len(offsets) - 1):
        check_transfers(network, table, times[offsets[:-1]], times[offsets[1:] - 1])
    if not network._events:
        return Stops(offsets, times, np.full(len(times), -1), np.zeros(0, np.int64))
    resets, starts = resets_of(network, table, times), times[offsets[:-1]]
    resets.warn_if_single_precision(times)
    if resumed:
        since = np.nextafter(latest(starts, resets.extent), np.inf)
    else:
        since = earliest(starts, resets.extent)
        resets.warn_if_past(starts)
    cell, moments, maps = resets.within(since, latest(times[offsets[1:] - 1], resets.extent))
    # Complex numbers sort by their real parts first.
    keys = np.repeat(np.arange(len(starts)), np.diff(offsets)) + 1j * times
    place = np.searchsorted(keys, cell + 1j * earliest(moments, resets.extent))
    # An event follows the start, and comes before any other stop whose time coincides with its own.
    place = np.clip(place, offsets[cell] + 1, np.maximum(offsets[cell + 1] - 1, offsets[cell] + 1))
    moments = np.clip(moments, times[place - 1], times[np.minimum(place, offsets[cell + 1] - 1)])
    return Stops(
        offsets + np.cumsum(np.bincount(cell + 1, minlength=len(offsets))),
        np.insert(times, place, moments),
        np.insert(np.full(len(times), -1), place, maps),
        np.stack([resets.keeps, resets.adds], axis=1),
    )


def _stepped_rates(
    network: Network, table: RateTable, first: float, last: float, ranges: CountRanges
) -> RateTable:
    """Return rates whose epochs are short steps, if a law reads the time."""
    clock = Clock(network, range(len(network.reactions)), ranges)
    if not clock:
        return table
    sets, epochs, size = table.values.shape
    edges = np.full((sets, epochs + 1), last)
    edges[:, 0], edges[:, 1:-1] = first, table.changes.clip(first, last)
    start, end = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    spans = Spans(table.values, np.arange(len(start)), start, end, np.zeros(len(start), bool))
    mesh = clock.checked_mesh(spans)
    density = np.clip(_STEP_VALUES / (2 * size * len(mesh.row) + 1), _LEAST_DENSITY, _MOST_DENSITY)
    steps = clock.cut(spans, mesh, density)
    values = steps.table()
    ends = np.full(values.shape[:2], np.inf)
    ends[steps.places] = np.where(steps.end < last, steps.end, np.inf)
    return RateTable(values, ends[:, :-1], table.since)


def _count_ranges(network: Network, starts: np.ndarray, schedule: Stops) -> CountRanges:
    """Return the bounds on the counts from the conserved totals to which no event adds."""
    totals = network._totals
    if network._events:
        totals = totals[~(schedule.maps[:, 1] @ totals.T).any(axis=0)]
    ceilings = np.column_stack([(starts @ totals.T).max(axis=0), totals])
    return conserved_ranges(network.species, ceilings)


@lru_cache(maxsize=16)
def _mechanism(network: Network) -> Mechanism:
    moves = moves_of(network, range(len(network.reactions)))
    return compile_mechanism(network.species, network.parameters, moves)


def run(
    network: Network,
    table: RateTable,
    starts: np.ndarray,
    schedule: Stops,
    observed: Sequence[str],
    max_events: int | None,
    rng: np.random.Generator,
    leap: float = 0.0,
) -> direct_method.Paths:
    """Run the kernel, and explain a failure."""
    offsets, stops = schedule.offsets, schedule.times
    if (is_faulty := table.begins_after(stops[offsets[:-1]])).any():
        cell = int(np.argmax(is_faulty))
        raise InputError(
            f"A Schedule begins at time {np.resize(table.since, len(starts))[cell]:g}, but the "
            f"simulation starts at {stops[offsets[cell]]:g}. Give it a value from the start on."
        )
    if network._added.forcing:
        ranges = _count_ranges(network, starts, schedule)
        table = _stepped_rates(network, table, stops.min(), stops.max(), ranges)
    ends = np.full(table.values.shape[:2], np.inf)
    ends[:, :-1] = table.changes
    limit = (
        _MAX_VALUES // (1 + len(observed)) if max_events is None else min(int(max_events), 2**62)
    )
    mechanism = _mechanism(network)
    setting, row = new_setting(mechanism, len(network.parameters)), np.zeros(mechanism.width)
    is_logged = network.stoichiometry[:, columns(network, observed)].any(axis=1)
    for j, burst in bursts_of(network).items():
        is_logged[burst.trigger] |= is_logged[j]
    cells = direct_method.Cells(
        starts=np.ascontiguousarray(starts, dtype=np.int64),
        offsets=offsets,
        stops=stops,
        resets=schedule.resets,
        maps=schedule.maps,
        rates=np.ascontiguousarray(table.values, dtype=float),
        ends=ends,
        seeds=rng.integers(2**63, size=len(starts)),
        logged=is_logged.astype(np.int64),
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
        # This method counts the time from each stop, so a transfer is not lost in its rounding.
        if leap or network.white_noise or network._transfers or bursts_of(network):
            logged = np.pad(cells.logged, (0, mechanism.laws - len(cells.logged)))
            log = {"logged": logged, "event_times": times, "event_reactions": reactions}
            mover = new_mover(mechanism, leap, np.ptp(stops), 0, **log)
            status, cell, time = leap_cells(job, mover, cell)
        else:
            status, cell, time = direct_method.simulate_cells(job, cell)
        if status == direct_method.FULL:
            # Judge the cells to come by those so far, rather than fill the memory to find out.
            work = stops[offsets[1:] - 1] - stops[offsets[:-1]]
            work = work * (np.abs(table.values).sum(axis=(1, 2)) + 1e-100)
            events = room * (work.sum() / work[: cell + 1].sum() if room > 10**6 else 1)
            numbers = max(events * (4 + len(observed)), 10 * room)
            check_size(numbers, f"About {events:.1g} jumps", SMALLER)
    if status == INTERRUPTED:
        resume()
    if status == direct_method.DONE:
        return direct_method.Paths(counts, before, times[: before[-1]], reactions[: before[-1]])
    state = {name: int(row[mechanism.laws + i]) for i, name in enumerate(network.species)}
    place = f"time {time:.6g}" + f" of cell {cell}" * (len(starts) > 1)
    if status == direct_method.BAD_PROPENSITY:
        own = cell % len(ends)
        rates = table.values[own, np.searchsorted(ends[own], time, side="right")]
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
        "sooner. For large counts, give leap=True."
    )


def merge(
    network: Network, paths: direct_method.Paths, schedule: Stops, observed: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Interleave jumps and stops; return times, observed counts, and the rows of the plain stops.

    A dose, a reset, a transfer or a burst has one row, and only if it changes an observed count.
    """
    watched, offsets, stops = columns(network, observed), schedule.offsets, schedule.times
    rows = np.arange(len(stops)) + paths.events_before
    times = np.insert(paths.event_times, paths.events_before, stops)
    effects = np.pad(network.stoichiometry[:, watched], ((0, 1), (0, 0)))
    reactions, bursts = (
        np.insert(paths.event_reactions, paths.events_before, -1),
        bursts_of(network),
    )
    if bursts:
        sizes, reactions = np.where(reactions < 0, [[0], [-1]], np.divmod(reactions, SIZE_UNIT))
    counts = effects.take(reactions, axis=0)
    for j, burst in bursts.items():
        counts += np.outer(sizes * (reactions == burst.trigger), effects[j])
    # Each cell's first row steps from the last counts of the cell before, so one sum serves all.
    first, at_stops = offsets[:-1], paths.counts[:, watched]
    counts[rows[first]] = at_stops[first]
    counts[rows[first[1:]]] -= at_stops[first[1:] - 1]
    np.cumsum(counts, axis=0, out=counts)
    is_event = schedule.resets >= 0
    if not (is_event.any() or bursts or network._transfers):
        return times, counts, rows
    counts += np.repeat(at_stops - counts[rows], np.diff(rows, append=len(counts)), axis=0)
    is_plain = np.isin(np.arange(len(times)), rows[~is_event])
    is_kept = np.ones(len(times), dtype=bool)
    if network._transfers:  # whose last row stands for all of its rows
        moved = np.where(is_plain, times, at_stated_times(network, times))
        is_kept[:-1] = ~((moved != times)[:-1] & (moved != times)[1:] & (np.diff(moved) == 0))
        times = moved
    kept = np.flatnonzero(is_kept)
    is_kept[kept[1:]] = is_plain[kept[1:]] | np.diff(counts[kept], axis=0).any(axis=1)
    return times[is_kept], counts[is_kept], np.flatnonzero(is_plain[is_kept])
