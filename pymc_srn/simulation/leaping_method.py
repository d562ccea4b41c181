"""The simulation of cells that leap, or that have white noise, bursts or transfers."""

import numpy as np

from pymc_srn.compiled.interrupts import INTERRUPTED, interrupted
from pymc_srn.compiled.jit import heapless_kernel
from pymc_srn.compiled.spans import at
from pymc_srn.simulation import leaps
from pymc_srn.simulation.direct_method import (
    BAD_PROPENSITY,
    DONE,
    EXPLODED,
    FULL,
    MAX_REACTIONS,
    TOO_MANY_EVENTS,
    Simulation,
)
from pymc_srn.simulation.firing import fire, place, reset, set_rates
from pymc_srn.simulation.leaps import Mover, advance


@heapless_kernel
def leap_cells(job: Simulation, mover: Mover, first_cell: int) -> tuple[int, int, float]:
    """Do the work of `simulate_cells`, with a mover that writes to the same arrays."""
    mechanism, setting, row, cells = job.mechanism, job.setting, job.row, job.cells
    paths, (sets, epochs, parameters) = job.paths, cells.rates.shape
    mover.events = paths.events_before[cells.offsets[first_cell] - 1] if first_cell else 0
    for cell in range(first_cell, len(cells.seeds)):
        place(mechanism, row, at(cells.starts, cell * mechanism.species))
        mover.counter, mover.most = cells.seeds[cell], mover.fired + MAX_REACTIONS
        time, epoch, change = cells.stops[cells.offsets[cell]], cell % sets * epochs - 1, -np.inf
        most = mover.events + cells.max_events
        for stop in range(cells.offsets[cell], cells.offsets[cell + 1]):
            while time < cells.stops[stop]:
                while change <= time:
                    epoch, change = epoch + 1, cells.ends[epoch + 1]
                    set_rates(mechanism, setting, at(cells.rates, epoch * parameters))
                fire(mechanism, setting, row, mechanism.laws)
                mover.origin, end = time, min(cells.stops[stop], change)
                status = advance(mechanism, setting, mover, row, row, end - time)
                if status == leaps.BAD_PROPENSITY:
                    return BAD_PROPENSITY, cell, time
                if status:
                    return INTERRUPTED if interrupted() else EXPLODED, cell, time
                if mover.events > most or mover.events >= len(paths.event_times):
                    return TOO_MANY_EVENTS if mover.events > most else FULL, cell, end
                time = end
            if cells.resets[stop] >= 0:
                reset(mechanism, row, cells.maps, cells.resets[stop])
            for i in range(mechanism.species):
                paths.counts[stop * mechanism.species + i] = row[mechanism.laws + i]
            paths.events_before[stop] = mover.events
    return DONE, 0, 0.0
