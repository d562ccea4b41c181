"""Turn a timeline into the runs of the moment filter."""

from collections.abc import Iterator

import numpy as np

from pymc_srn.network.expression import Call, Expression, symbols
from pymc_srn.problem.augmentation.forcing import TIME
from pymc_srn.problem.augmentation.magnus import Clock
from pymc_srn.problem.augmentation.steps import Spans, Steps, in_steps
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.laws.bisection import VARYING
from pymc_srn.problem.solver import TooLarge
from pymc_srn.problem.timeline import Timeline, pooled
from pymc_srn.solvers.moments.closure import in_sums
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


def with_clock(
    runs: Runs, rates: np.ndarray, clock: Clock, refinement: float
) -> tuple[Runs, Steps]:
    """Return runs whose segments are a clock's steps, and those steps."""
    spans = Spans.of(runs, runs.epoch, rates)
    mesh = clock.checked_mesh(spans, for_gradient=True)
    # Constant pieces are cut too, or the gradient by a jump's time would be as rough as the steps
    # that the moments choose for themselves.
    mesh = mesh._replace(kind=np.maximum(mesh.kind, VARYING))
    steps = clock.cut(spans, mesh, _DENSITY * refinement)
    updates = "jump", "reading", "probe", "output"
    return runs.replace(**in_steps(runs, steps, ("counts", "row"), updates)), steps


def check_jumps_in_time(system: System, block: Block) -> None:
    """Refuse a law that jumps at a time which several dropped counts decide.

    The closure reads a law at whole values of only one count at a time, and the clock knows the
    times of the jumps only where all are whole.
    """
    network = system.problem.network
    for j in block.reactions if network._added.forcing else ():
        for jump in (jump for law in network._added.forcing[j] for jump in _jumps_in_time(law)):
            sums = in_sums(jump, set(system.dropped), set(network.species))[1]
            if len(sums) > 1:
                names = sorted({name for weights in sums.values() for name in weights})
                raise TooLarge(
                    f"The law of '{network._written[j]}' jumps at a time that depends "
                    f"on {', '.join(names)}, which moments cannot follow. Put all but one of them "
                    "in keep, or use method='ffsp'."
                )


def _jumps_in_time(law: Expression) -> Iterator[Expression]:
    if isinstance(law, Call) and TIME in symbols(law):
        if law.op in ("lt", "le", "floor", "ceil", "mod"):
            yield law
        for argument in law.args:
            yield from _jumps_in_time(argument)
