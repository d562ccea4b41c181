"""Gillespie's direct method, for many independent cells."""

from typing import NamedTuple

import numpy as np

from pymc_srn.kernels.jit import kernel, subroutine
from pymc_srn.kernels.mechanism import (
    Mechanism,
    Setting,
    choose,
    fire,
    hot,
    new_setting,
    place,
    refresh,
    set_rates,
)
from pymc_srn.kernels.random import exponential

DONE, PAUSED, BAD_PROPENSITY, EXPLODED, TOO_MANY_EVENTS = range(5)
MAX_REACTIONS = 10**9  # in one cell
_STRETCH = 2**16  # reactions between checks of the pace


class Cells(NamedTuple):
    """What to simulate."""

    starts: np.ndarray  # (cell, species)
    offsets: np.ndarray  # (cell + 1) the first stop of each cell, which is its start time
    stops: np.ndarray  # (stop) the times at which to read the counts, sorted within a cell
    rates: np.ndarray  # (set, epoch, parameter), with one set or one for each cell
    changes: np.ndarray  # (epoch - 1) the times at which the rates change
    seeds: np.ndarray  # uint64 (cell)
    logged: np.ndarray  # bool (reaction) whether to record its events
    max_events: int  # to record in one cell


class Paths(NamedTuple):
    """What happened. After a failure, the last stop holds the time and counts where it arose."""

    status: int
    cell: int  # the last one simulated
    time: float  # the last time reached
    counts: np.ndarray  # (stop, species)
    events_before: np.ndarray  # (stop) how many events, of all cells, precede each stop
    event_times: np.ndarray  # (event)
    event_reactions: np.ndarray  # (event)


@kernel
def simulate_cells(mechanism: Mechanism, cells: Cells) -> Paths:
    """Simulate each cell from its first stop to its last."""
    counts = np.zeros((len(cells.stops), cells.starts.shape[1]), np.int64)
    events_before = np.zeros(len(cells.stops), np.int64)
    times, reactions = np.empty(1024), np.empty(1024, np.int32)
    setting = new_setting(mechanism, cells.rates.shape[2])
    row = np.empty(mechanism.width)
    status, cell, time, events = DONE, 0, 0.0, 0
    for cell in range(len(cells.starts)):
        rates = cells.rates[cell if len(cells.rates) > 1 else 0]
        place(mechanism, row, cells.starts[cell])
        counter, stop = cells.seeds[cell], cells.offsets[cell]
        time, last_stop = cells.stops[stop], cells.offsets[cell + 1] - 1
        epoch, change, first_event = -1, -np.inf, events
        fired, next_check, last_total = 0, _STRETCH, np.inf
        while stop <= last_stop and status <= PAUSED:
            if change <= time:
                while change <= time:
                    epoch += 1
                    change = cells.changes[epoch] if epoch < len(cells.changes) else np.inf
                set_rates(mechanism, setting, rates[epoch])
                refresh(mechanism, setting, row)
            if events == len(times):
                times, reactions = _doubled(times), _doubled(reactions)
            end, most = min(cells.stops[stop], change), min(len(times) - events, _STRETCH)
            status, time, count, events, counter = _run(
                mechanism, setting, row, time, end, most, cells.logged, times, reactions, events, counter
            )  # fmt: skip
            fired += count
            if fired >= next_check:
                # Unless the pace is falling, it tells how much work lies ahead.
                total, ahead = row[mechanism.total], min(cells.stops[last_stop], change) - time
                if fired + (total * ahead if total >= last_total else 0.0) > MAX_REACTIONS:
                    status = EXPLODED
                next_check, last_total = fired + 16 * _STRETCH, total
            if events - first_event > cells.max_events:
                status = TOO_MANY_EVENTS
            if status > PAUSED or (status == DONE and time == cells.stops[stop]):
                for i in range(counts.shape[1]):
                    counts[stop if status == DONE else -1, i] = row[mechanism.first_count + i]
                events_before[stop] = events
                stop += 1
        if status != DONE:
            break
    return Paths(status, cell, time, counts, events_before, times[:events], reactions[:events])


@hot
def _run(
    mechanism: Mechanism,
    setting: Setting,
    row: np.ndarray,
    time: float,
    end: float,
    most: int,
    logged: np.ndarray,
    times: np.ndarray,
    reactions: np.ndarray,
    events: int,
    counter: np.uint64,
) -> tuple[int, float, int, int, np.uint64]:
    """Fire reactions until ``end``, or pause after ``most`` of them."""
    for fired in range(most):
        total = row[np.uint64(mechanism.total)]
        if not total < np.inf:
            return BAD_PROPENSITY, time, fired, events, counter
        wait, counter = exponential(counter)
        time = time + wait / total if total > 0.0 else end
        if time >= end:
            return DONE, end, fired, events, counter
        j, counter = choose(mechanism, row, counter)
        fire(mechanism, setting, row, j)
        times[np.uint64(events)], reactions[np.uint64(events)] = time, j
        events += logged[j]
    return PAUSED, time, most, events, counter


@subroutine
def _doubled(array: np.ndarray) -> np.ndarray:
    longer = np.empty(2 * len(array), array.dtype)
    for i in range(len(array)):
        longer[i] = array[i]
    return longer
