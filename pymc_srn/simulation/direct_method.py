"""Gillespie's direct method, for many independent cells."""

import numpy as np

from pymc_srn.compiled.interrupts import INTERRUPTED, interrupted
from pymc_srn.compiled.jit import heapless_kernel
from pymc_srn.compiled.random import exponential
from pymc_srn.compiled.spans import Floats, Floats3, Ints, at
from pymc_srn.compiled.structs import Struct
from pymc_srn.simulation.firing import Mechanism, Setting, choose, fire, place, reset, set_rates

DONE, FULL, BAD_PROPENSITY, EXPLODED, TOO_MANY_EVENTS = range(5)
MAX_REACTIONS = 10**9  # in one cell
_STRETCH = 2**20  # reactions between checks of the pace


class Cells(Struct):
    """What to simulate."""

    starts: Ints  # (cell, species)
    offsets: Ints  # (cell + 1) the first stop of each cell, which is its start time
    stops: Floats  # (stop) the times at which to read the counts, sorted within a cell
    resets: Ints  # (stop) the map to apply just before reading, or -1
    maps: Ints  # (map, 2, species) as `reset` takes them
    rates: Floats3  # (set, epoch, parameter), with one set or one for each cell
    ends: Floats  # (set, epoch) when each ends; the last is infinite
    seeds: Ints  # (cell)
    logged: Ints  # (reaction) 1 if its events are to be recorded
    max_events: int  # to record in one cell


class Paths(Struct):
    """Where to write what happens."""

    counts: Ints  # (stop, species)
    events_before: Ints  # (stop) how many events, of all cells, precede each stop
    event_times: Floats  # (room for events)
    event_reactions: Ints  # (room for events)


class Simulation(Struct):
    """All that the kernel reads and writes."""

    mechanism: Mechanism
    setting: Setting
    row: Floats
    cells: Cells
    paths: Paths


@heapless_kernel
def simulate_cells(job: Simulation, first_cell: int) -> tuple[int, int, float]:
    """Simulate the cells; return the status, and the cell and time reached.

    After `FULL`, call again from that cell with more room for events.
    """
    mechanism, setting, row, cells = job.mechanism, job.setting, job.row, job.cells
    paths = job.paths
    room, (sets, epochs, parameters) = len(paths.event_times), cells.rates.shape
    events = paths.events_before[cells.offsets[first_cell] - 1] if first_cell else 0
    unpolled = 0
    for cell in range(first_cell, len(cells.seeds)):
        place(mechanism, row, at(cells.starts, cell * mechanism.species))
        counter, stop = np.uint64(cells.seeds[cell]), cells.offsets[cell]
        time, last_stop = cells.stops[stop], cells.offsets[cell + 1] - 1
        epoch, change, end, most = -1, -np.inf, time, events + cells.max_events
        fired, last_total = 0, np.inf
        while stop <= last_stop:
            total, j = row[mechanism.total], mechanism.laws
            if change <= time:
                while change <= time:
                    epoch += 1
                    change = cells.ends[cell % sets * epochs + epoch]
                first_rate = (cell % sets * epochs + epoch) * parameters
                set_rates(mechanism, setting, at(cells.rates, first_rate))
                end = min(cells.stops[stop], change)
            elif not total < np.inf:
                return BAD_PROPENSITY, cell, time
            else:
                wait, counter = exponential(counter)
                time += wait / (total + 1e-300)
                if time >= end:
                    time = end
                    if time == cells.stops[stop]:
                        if cells.resets[stop] >= 0:
                            reset(mechanism, row, cells.maps, cells.resets[stop])
                            epoch, change = epoch - 1, -np.inf  # so that all laws are updated
                        for i in range(mechanism.species):
                            paths.counts[stop * mechanism.species + i] = row[mechanism.laws + i]
                        paths.events_before[stop] = events
                        stop += 1
                    end = min(cells.stops[min(stop, last_stop)], change)
                    continue
                j, counter = choose(mechanism, row, counter)
                paths.event_times[events], paths.event_reactions[events] = time, j
                events, fired = events + cells.logged[j], fired + 1
                if events > most or events == room:
                    return TOO_MANY_EVENTS if events > most else FULL, cell, time
                if fired % _STRETCH == 0:
                    if interrupted():
                        return INTERRUPTED, cell, time
                    # Unless the pace is falling, it tells how much work lies ahead.
                    ahead = min(cells.stops[last_stop], change) - time
                    if fired + total * ahead * (total >= last_total) > MAX_REACTIONS:
                        return EXPLODED, cell, time
                    last_total = total
            fire(mechanism, setting, row, j)
        unpolled += fired + epoch + 10
        if unpolled > _STRETCH:
            if interrupted():
                return INTERRUPTED, cell, time
            unpolled = 0
    return DONE, 0, 0.0
