"""Choose the steps in time for laws that read it, and set the clock in each.

The *clock* is the three rates that `forcing` adds: two times, and the weight of the first. A step
of the Magnus method has two halves, which share their times and swap their weights.
"""

import warnings
from collections.abc import Iterable

import numpy as np

from pymc_srn.arguments import check_size
from pymc_srn.errors import AccuracyWarning, user_level
from pymc_srn.network.expression import symbols
from pymc_srn.network.network import Network
from pymc_srn.problem.augmentation.curves import CountRanges, Functions, Intervals, TooManyChanges
from pymc_srn.problem.augmentation.forcing import CLOCK
from pymc_srn.problem.augmentation.mesh import Crossings, Mesh, common_mesh, even_mesh, search
from pymc_srn.problem.augmentation.steps import Spans, Steps, spread
from pymc_srn.problem.laws.bisection import CONSTANT, SWITCH, VARYING
from pymc_srn.problem.laws.programs import all_law_values, compile_programs

# Gauss's first node, as a share of a step. The second is as far from the end.
_NODE = 0.5 - 3**0.5 / 6
# The weight of the first node in the first half of a step, and of the second in the second.
_WEIGHT = 0.5 + 3**0.5 / 3
# Fixed steps may miss this share of a law's integral, which is about their own error.
_MOST_MISSED = 1e-3
# A function that is negative by less than this, a moment outside a record, has just passed
# through 0. One that is more negative has jumped, as the terms of a valid law may.
_SUNK = 1e-6
_FEWER = "Shorten the record, or give the laws that read the time fewer or slower changes."


def timed_laws(network: Network, reactions: Iterable[int] | None = None) -> str:
    """Name the first few reactions whose laws read the time, as their user wrote them."""
    forcing = network._added.forcing
    timed = [j for j in reactions or range(len(forcing)) if forcing[j]]
    return ", ".join(f"'{network._written[j]}'" for j in timed[:5])


class Clock:
    """The functions of time in some reactions' laws. It is false if there are none.

    ``ranges`` holds what is known of the counts, which matters if such a function reads them too.
    """

    def __init__(
        self, network: Network, reactions: Iterable[int], ranges: CountRanges | None = None
    ) -> None:
        forcing = network._added.forcing
        self._reactions = [j for j in reactions if forcing and forcing[j]]
        self._network, self._ranges = network, ranges or {}
        self._column = len(network.parameters) - len(CLOCK)
        if self._reactions:
            self._functions = Functions(network, self._reactions)
            functions = dict.fromkeys(f for j in self._reactions for f in forcing[j])
            read = [name for name in network.species if any(name in symbols(f) for f in functions)]
            self._programs = compile_programs(functions, network.parameters, read)
            self._counts = np.ones((1, len(read)))

    def __bool__(self) -> bool:
        return bool(self._reactions)

    @property
    def reads_counts(self) -> bool:
        """Whether some function reads the time and a count together."""
        return bool(self) and self._functions.read_counts

    def mesh(
        self, spans: Spans, ranges: CountRanges | None = None, *, for_gradient: bool = False
    ) -> Mesh:
        """Cover some segments. ``ranges`` may bound some counts more narrowly than is known."""
        lasts = spans.end > spans.start
        rows, interval = np.unique(spans.row[lasts], return_inverse=True)
        start, end = np.full(len(rows), np.inf), np.full(len(rows), -np.inf)
        np.minimum.at(start, interval, spans.start[lasts])
        np.maximum.at(end, interval, spans.end[lasts])
        rates = spans.rates_of(rows)
        if not len(rows):
            return even_mesh(rows, start, end, rates.shape[1])
        intervals = Intervals(rates, rows // spans.rates.shape[1], start, end)
        if for_gradient:  # which needs the jumps on the very edges too
            intervals = intervals.widened()
        pieces = self._functions.cut(intervals, {**self._ranges, **(ranges or {})}, for_gradient)
        if pieces is None:
            return even_mesh(rows, start, end, rates.shape[1])
        mesh = common_mesh(pieces, rows, rates)
        if for_gradient and len(mesh.crossings.before):
            interval = np.searchsorted(rows, mesh.row[mesh.kind == SWITCH])
            interval = interval.repeat(np.diff(mesh.crossings.first))
            self._keep_within(mesh.crossings, rates[interval], start[interval], end[interval])
        return mesh

    def _keep_within(
        self, crossings: Crossings, rates: np.ndarray, start: np.ndarray, end: np.ndarray
    ) -> None:
        """Let a crossing read the laws beyond its interval only if it must, and they hold there."""
        before, after = (times.clip(start, end) for times in (crossings.before, crossings.after))
        is_kept = (before != crossings.before) | (after != crossings.after)
        for i in np.flatnonzero(is_kept & crossings.weight_gradient.any(axis=1)):
            pairs = (before[i], crossings.before[i]), (after[i], crossings.after[i])
            is_kept[i] = not all(
                self._holds(self._at(rates[i], inside), self._at(crossings.rates[i], outside))
                for inside, outside in pairs
                if inside != outside
            )
        crossings.before[is_kept], crossings.after[is_kept] = before[is_kept], after[is_kept]

    def checked_mesh(self, spans: Spans, *, for_gradient: bool = False) -> Mesh:
        """Return the `mesh`, and refuse or warn on behalf of a solver that reports no error."""
        mesh = self.mesh(spans, for_gradient=for_gradient)
        if mesh.error == np.inf:
            raise TooManyChanges(
                f"The law of {timed_laws(self._network, self._reactions)} changes too often in "
                f"time to be followed at these rates. {_FEWER}"
            )
        if mesh.error > _MOST_MISSED:
            warnings.warn(
                f"The law of {timed_laws(self._network, self._reactions)} has a pulse or a pole "
                "that is narrower than the rounding of the time, so part of it is missed. Widen "
                "it, or write a sudden input as a dose.",
                AccuracyWarning,
                stacklevel=user_level(),
            )
        return mesh

    def cut(self, spans: Spans, mesh: Mesh, density: float, split: int = 1) -> Steps:
        """Cut segments into ``density`` steps for each varying piece, and ``split`` each of those.

        The two halves of such a step are returned as steps of their own. A constant piece takes
        one step. A segment that has a jump ends in a step of no length, with the clock at that
        very time.
        """
        # A part is the overlap of a segment and a piece, or else an instant at a segment's end.
        first = search(mesh.row, mesh.end, spans.row, spans.start, "right")
        count = search(mesh.row, mesh.start, spans.row, spans.end, "left") - first
        count = np.where(spans.end > spans.start, count, 0)
        segment, rank = spread(count + (spans.has_jump | (count == 0)))
        overlaps = np.flatnonzero(rank < count[segment])
        piece = first[segment[overlaps]] + rank[overlaps]
        start, end, kind = spans.end[segment], spans.end[segment], np.full(len(segment), CONSTANT)
        start[overlaps] = np.maximum(mesh.start[piece], spans.start[segment[overlaps]])
        end[overlaps], kind[overlaps] = np.minimum(mesh.end[piece], end[overlaps]), mesh.kind[piece]

        share = (end - start)[overlaps] / (mesh.end - mesh.start)[piece]
        halves = 2 * split * np.maximum(np.ceil(density * share - 1e-9), 1)
        count, first_crossing = np.ones(len(segment), np.int64), np.full(len(segment), -1)
        count[overlaps] = np.where(kind[overlaps] == VARYING, halves, 1)
        length = end - start
        is_switch = kind[overlaps] == SWITCH
        crosses, piece = overlaps[is_switch], piece[is_switch]
        switch = np.searchsorted(np.flatnonzero(mesh.kind == SWITCH), piece)
        count[crosses] = np.diff(mesh.crossings.first)[switch]
        first_crossing[crosses] = mesh.crossings.first[switch]
        # Where a segment ends within a switch, each side gets half of it. If the likelihood has a
        # kink there, as for an onset at a reading, the gradient is then the mean of its two sides.
        opens, closes = mesh.start[piece], mesh.end[piece]
        sides = 0.5 * (start[crosses] == opens) + 0.5 * (end[crosses] == closes)
        length[crosses] = sides * (closes - opens)
        check_size(count.sum() * (3 * spans.rates.shape[2] + 20), "The steps in time", _FEWER)

        part, rank = spread(count)
        duration = (length / count)[part]
        ends = np.minimum(start[part] + (rank + 1) * duration, end[part])
        ends[np.cumsum(count) - 1] = end
        steps = Steps(
            spans=spans,
            segment=segment[part],
            end=ends,
            duration=duration,
            rates=spans.rates_of(spans.row[segment[part]]),
            is_varying=kind[part] == VARYING,
            crossing=np.where(kind[part] == SWITCH, first_crossing[part] + rank, -1),
            weight_gradient=mesh.crossings.weight_gradient,
        )
        self._set_clock(steps, mesh, start[part] + (rank - rank % 2) * duration, rank % 2 == 1)
        self._set_idle_clock(steps)
        return steps

    def _set_clock(
        self, steps: Steps, mesh: Mesh, begins: np.ndarray, is_second: np.ndarray
    ) -> None:
        """Set the clock, given when each pair of halves begins and which halves are second."""
        first, second, weight = (steps.rates[:, self._column + i] for i in range(len(CLOCK)))
        # Any time within a constant step would do, so these are the nodes of every step.
        length = np.where(steps.is_varying, 2 * steps.duration, steps.duration)
        first[:], second[:] = begins + _NODE * length, begins + (1 - _NODE) * length
        weight[:] = np.where(steps.is_varying, np.where(is_second, 1 - _WEIGHT, _WEIGHT), 0.5)
        crosses = np.flatnonzero(steps.crossing >= 0)
        crossing = steps.crossing[crosses]
        steps.rates[crosses, : self._column] = mesh.crossings.rates[crossing, : self._column]
        first[crosses] = mesh.crossings.before[crossing]
        second[crosses] = mesh.crossings.after[crossing]

    def _set_idle_clock(self, steps: Steps) -> None:
        """Set the clock in the steps that have no length and no jump, such as each cell's first."""
        rates, row = steps.rates, steps.spans.row[steps.segment]
        idle = np.flatnonzero((steps.duration == 0) & ~steps.spans.has_jump[steps.segment])
        lasting = np.flatnonzero(steps.duration > 0)
        if self._network.stationary:
            distinct, index = np.unique(rates[idle], axis=0, return_inverse=True)
            settled = [self.just_before(own, own[self._column]) for own in distinct]
            rates[idle] = np.reshape(settled, distinct.shape)[index.ravel()]
        elif len(lasting):
            # Any time would do, but a law such as t^-0.5 is infinite at the start.
            later = lasting[np.searchsorted(lasting, idle).clip(0, len(lasting) - 1)]
            is_alike = row[idle] == row[later]
            rates[idle[is_alike], self._column :] = rates[later[is_alike], self._column :]

    def just_before(self, rates: np.ndarray, time: float) -> np.ndarray:
        """Return the rates at which a network has settled: before any switch at this very time.

        The clock stays at the time itself if a law, such as ``sqrt(t)``, does not hold before it.
        """
        at = self._at(rates, time)
        before = self._at(rates, time - max(4 * np.spacing(abs(time)), 1e-100))
        return before if self._holds(at, before) else at

    def _at(self, rates: np.ndarray, time: float) -> np.ndarray:
        """Return some rates with the clock standing at a time."""
        return np.append(rates[: self._column], [time, time, 0.5])

    def _holds(self, inside: np.ndarray, outside: np.ndarray) -> bool:
        """Say whether the functions stay finite just outside a record, and none sinks below 0."""
        now, then = (all_law_values(self._programs, x, self._counts) for x in (inside, outside))
        has_sunk = (then > -_SUNK) & (then < 0) & (now >= 0)
        return bool(np.isfinite(then).all() and not has_sunk.any())


def whole_steps(halves: Steps) -> Steps:
    """Join each pair of halves into one step, whose clock is that of the second."""
    is_second = halves.is_varying & (np.cumsum(halves.is_varying) % 2 == 0)
    kept = np.flatnonzero(is_second | ~halves.is_varying)
    duration = np.where(is_second, 2 * halves.duration, halves.duration)
    return halves.take(kept, halves.end[kept], duration[kept])
