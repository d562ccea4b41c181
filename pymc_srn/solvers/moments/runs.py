"""Turn a timeline into the runs of the moment filter."""

from collections.abc import Callable

import numpy as np

from pymc_srn.problem.augmentation.magnus import Clock
from pymc_srn.problem.timeline import Timeline, pooled
from pymc_srn.solvers.moments.kernels.structures import Runs
from pymc_srn.solvers.moments.system import System

_DENSITY = 3.0  # steps for each piece of a clock's mesh, at the default tolerance


def build_runs(system: System, timeline: Timeline, start: np.ndarray, is_pooled: bool) -> Runs:
    """Make a run of each cell with a probe at its end, or one run for a whole population."""
    reading, jump = timeline.reading[:, [*system.readings]], system.own_kind[timeline.jump]
    kept, place = np.arange(len(jump)), timeline.offsets[1:] - 1
    offsets, duration, row_of = timeline.offsets, timeline.duration, None
    if is_pooled:
        kept, chosen, place = pooled(timeline, reading)
        offsets, start, row_of = np.array([0, len(kept)]), start[:1], timeline.row[chosen]
        duration = np.diff(timeline.end[kept], prepend=timeline.end[0])
    probed, probe_of = np.unique(place, return_inverse=True)
    probe = np.full(len(kept), -1)
    probe[probed] = np.arange(len(probed))
    return Runs(
        offsets=offsets,
        start=np.ascontiguousarray(start),
        duration=np.ascontiguousarray(duration),
        epoch=timeline.epoch[kept],
        counts=np.ascontiguousarray(timeline.counts[kept], dtype=float),
        jump=jump[kept],
        reading=np.ascontiguousarray(reading[kept]),
        output=timeline.output[kept],
        probe=probe,
        probe_of=probe_of,
        probes=len(probed),
        end=timeline.end[kept],
        row=timeline.row[kept],
        row_of=row_of,
    )


def in_steps(
    runs: Runs, rates: np.ndarray, clock: Clock, refinement: float
) -> tuple[Runs, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Cut runs into a clock's steps; return their rates, and the way back for a gradient."""
    sets, epochs, parameters = rates.shape
    own = np.repeat(np.arange(len(runs.start)), np.diff(runs.offsets)) % sets
    start = np.roll(runs.end, 1)
    start[runs.offsets[:-1]] = runs.end[runs.offsets[:-1]]
    spans = own * epochs + runs.epoch, start, runs.end
    mesh = clock.whole_mesh(rates, *spans)
    steps = clock.steps(rates, mesh, *spans, runs.jump >= 0, _DENSITY * refinement)
    own = own[steps.segment]
    epoch = np.arange(len(own)) - np.searchsorted(own, own)
    values = np.zeros((sets, epoch.max() + 1, parameters))
    values[own, epoch] = steps.rates

    def to_rates(bar: np.ndarray) -> np.ndarray:
        found = np.zeros((sets * epochs, parameters))
        np.add.at(found, spans[0][steps.segment], clock.pullback(steps, bar[own, epoch]))
        return found.reshape(rates.shape)

    cut = runs.replace(
        offsets=np.append(0, steps.last[runs.offsets[1:] - 1] + 1),
        duration=steps.duration,
        epoch=epoch,
        counts=runs.counts[steps.segment],
        end=steps.end,
        row=runs.row[steps.segment],
        **{n: steps.at_ends(getattr(runs, n)) for n in ("jump", "reading", "probe", "output")},
    )
    return cut, values, to_rates
