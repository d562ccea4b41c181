"""Choose the steps in time for laws that read it, and set the clock in each; see `forcing`."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_srn.arguments import check_size
from pymc_srn.errors import InputError
from pymc_srn.network.expression import Call, Expression, symbols
from pymc_srn.network.network import Network
from pymc_srn.problem.augmentation.forcing import CLOCK
from pymc_srn.problem.laws.bisection import Bisection, bisect
from pymc_srn.problem.laws.programs import compile_programs, law_gradient, law_values

_NODE, _WEIGHT = 0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 3  # Gauss's first node, and its weight in a half
_FINEST = 1e-11  # the share of the time to which a switch is located
_ROOM, _MOST_ROOM = 2**14, 2**22  # for the pieces of a mesh: for each interval, and in all
_FEWER = "Shorten the record, or give the laws that read the time fewer or slower changes."


class Mesh(NamedTuple):
    """Pieces of time in which the laws are smooth and vary little, in order of row and time."""

    row: np.ndarray  # of the rates, counted over their sets and epochs
    start: np.ndarray
    end: np.ndarray
    is_switch: np.ndarray  # an instant at which a law jumps or has a kink
    is_complete: bool  # False if there was no room for all the pieces

    def merged(self, nodes: int) -> "Mesh":
        """Join smooth neighbours, as long as so many even nodes would leave none unvisited."""
        is_new = np.append(True, np.diff(self.row) != 0)[: len(self.row)]
        is_new |= self.is_switch | np.roll(self.is_switch, 1)
        whole = least = 0.0
        for index, width in enumerate((self.end - self.start).tolist()):
            whole, least = whole + width, min(least, width)
            if is_new[index] or whole >= nodes * least:
                is_new[index], whole, least = True, width, width
        return self.joined(is_new)

    def joined(self, is_new: np.ndarray) -> "Mesh":
        """Join each piece that is not new to the one before it."""
        spans = self.row[is_new], self.start[is_new], self.end[np.roll(is_new, -1)]
        return Mesh(*spans, self.is_switch[is_new], self.is_complete)


class Steps(NamedTuple):
    """Segments of a record, each cut into steps that have constant rates."""

    segment: np.ndarray  # (step)
    last: np.ndarray  # (segment) its last step
    end: np.ndarray  # (step)
    duration: np.ndarray  # (step)
    rates: np.ndarray  # (step, parameter)
    switch: np.ndarray  # (step) the piece of the mesh, if that is a switch, or -1

    def at_ends(self, values: np.ndarray) -> np.ndarray:
        """Give each segment's value to its last step, and -1 to the others."""
        placed = np.full((len(self.segment), *values.shape[1:]), -1)
        placed[self.last] = values
        return placed

    def joined(self) -> "Steps":
        """Return the steps with each pair of halves as one, whose clock is that of the second."""
        is_first = (self.rates[:, -1] == _WEIGHT) & (self.duration > 0)
        duration, kept = self.duration * (1 + np.roll(is_first, 1)), ~is_first
        own = (a[kept] for a in (self.end, duration, self.rates, self.switch))
        return Steps(self.segment[kept], np.cumsum(kept)[self.last] - 1, *own)


class Clock:
    """The functions of time in some reactions' laws. It is false if there are none."""

    def __init__(self, network: Network, reactions: Iterable[int]) -> None:
        forcing = network._added.forcing
        functions = list(dict.fromkeys(f for j in reactions if forcing for f in forcing[j]))
        self._is_read, self._column = bool(functions), len(network.parameters) - len(CLOCK)
        self._is_stationary = network.stationary
        if functions:
            tests = list(dict.fromkeys(pair for f in functions for pair in _tests(f)))
            self._functions, self._tests, self._crossings = (
                compile_programs(own, network.parameters, ())
                for own in (functions, [test for test, _ in tests], [zero for _, zero in tests])
            )

    def __bool__(self) -> bool:
        return self._is_read

    def mesh(self, rates: np.ndarray, row: np.ndarray, start: np.ndarray, end: np.ndarray) -> Mesh:
        """Cover some segments, each with its ``row`` of the ``rates[set, epoch, parameter]``."""
        rows, which = np.unique(row[end > start], return_inverse=True)
        if not len(rows):
            return Mesh(rows, start[:0], end[:0], rows > 0, True)
        first, last = np.full(len(rows), np.inf), np.full(len(rows), -np.inf)
        np.minimum.at(first, which, start[end > start])
        np.maximum.at(last, which, end[end > start])
        shortest = max(_FINEST * (last.max() - first.min()), 16 * np.spacing(np.abs(end).max()))
        whole = Mesh(rows, first, last, rows < 0, True)
        found = self._bisected(rates, whole, shortest, by_variation=False)
        # Neighbours that are both smooth, or both part of one switch, become one piece again.
        is_switch = found.is_switch & (found.end - found.start <= shortest)
        is_new = np.append(True, (np.diff(found.row) != 0) | (is_switch[1:] != is_switch[:-1]))
        joined = found._replace(is_switch=is_switch).joined(is_new)
        return self._bisected(rates, joined, 1e4 * shortest, by_variation=True)

    def whole_mesh(self, rates: np.ndarray, *segments: np.ndarray) -> Mesh:
        """Return the `mesh`, for those who cannot measure the error of one that is incomplete."""
        if not (mesh := self.mesh(rates, *segments)).is_complete:
            raise InputError(f"A law changes too often in time to be followed. {_FEWER}")
        return mesh

    def _bisected(self, rates: np.ndarray, mesh: Mesh, shortest: float, by_variation: bool) -> Mesh:
        count, values = len(mesh.row), rates.reshape(-1, rates.shape[2])[mesh.row]
        group, room = np.unique(mesh.row // rates.shape[1], return_inverse=True)[1], 0
        used = room
        while used + 2 > room and room < min(_ROOM * count, _MOST_ROOM) + 4 * count:
            room = max(16 * room, 1024 + 4 * count)
            pieces = np.empty((room, 4))
            pieces[:count, :3] = np.column_stack([np.arange(count), mesh.start, mesh.end])
            job = self._functions, values, self._column, group, shortest, by_variation, pieces
            used = bisect(Bisection(*job), count)
        pieces = pieces[:used][pieces[:used, 3] < 2]
        parent, start, end, fails = pieces[np.lexsort((pieces[:, 1], pieces[:, 0]))].T
        parent, is_complete = parent.astype(np.int64), mesh.is_complete and used + 2 <= room
        is_switch = mesh.is_switch[parent] if by_variation else fails > 0
        return Mesh(mesh.row[parent], start, end, is_switch, is_complete)

    def steps(
        self,
        rates: np.ndarray,
        mesh: Mesh,
        row: np.ndarray,
        start: np.ndarray,
        end: np.ndarray,
        jumps: np.ndarray,
        density: float,
        split: int = 1,
    ) -> Steps:
        """Cut segments into ``density`` steps for each piece of a mesh, and ``split`` each step.

        A segment that ``jumps`` ends in a step of no length, with the clock at that very time.
        """
        # Complex numbers sort by their real parts first.
        first = np.searchsorted(mesh.row + 1j * mesh.end, row + 1j * start, side="right")
        count = np.searchsorted(mesh.row + 1j * mesh.start, row + 1j * end) - first
        count = np.where(end > start, count, 0)
        segment, rank = spread(count + (jumps | (count == 0)))
        is_instant = rank == count[segment]
        piece = np.where(is_instant, -1, first[segment] + rank)
        opens, closes = np.append(mesh.start, np.inf)[piece], np.append(mesh.end, np.inf)[piece]
        low = np.clip(opens, start[segment], end[segment])
        high, is_switch = np.minimum(closes, end[segment]), np.append(mesh.is_switch, False)[piece]
        is_whole = is_instant | is_switch
        width = np.append(mesh.end - mesh.start, 1.0)[piece]
        parts = split * np.maximum(np.ceil(density * (high - low) / width - 1e-9), 1)
        halves = np.where(is_whole, 1, 2 * parts).astype(np.int64)
        check_size(halves.sum() * (3 * rates.shape[2] + 20), "The steps in time", _FEWER)

        part, rank = spread(halves)
        duration = ((high - low) / halves)[part]
        begins, is_second = low[part] + (rank - rank % 2) * duration, rank % 2 == 1
        values = rates.reshape(-1, rates.shape[2])[row[segment[part]]]
        clock = values[:, self._column :]
        clock[:, 0], clock[:, 1] = (begins + 2 * duration * node for node in (_NODE, 1 - _NODE))
        clock[:, 2] = np.where(is_second, 1 - _WEIGHT, _WEIGHT)
        wholes = np.cumsum(halves)[is_whole] - 1
        clock[wholes, 0] = np.where(is_switch, opens, high)[is_whole]
        clock[wholes, 1], clock[wholes, 2] = np.where(is_switch, closes, high)[is_whole], 0.5
        self._set_idle(values, row[segment[part]], duration > 0, jumps[segment[part]])
        ends = low[part] + (rank + 1) * duration
        ends[np.cumsum(halves) - 1] = high
        last = np.flatnonzero(np.diff(segment[part], append=len(row)))
        switch = np.where(is_switch, piece, -1)[part]
        return Steps(segment[part], last, ends, duration, values, switch)

    def _set_idle(
        self, rates: np.ndarray, row: np.ndarray, lasts: np.ndarray, jumps: np.ndarray
    ) -> None:
        """Set the clock in the steps that have no length and no jump, such as each cell's first."""
        idle, clock = np.flatnonzero(~lasts & ~jumps), rates[:, self._column :]
        if self._is_stationary:
            distinct, index = np.unique(rates[idle], axis=0, return_inverse=True)
            settled = [self.just_before(own, own[self._column]) for own in distinct]
            rates[idle] = np.reshape(settled, distinct.shape)[index.ravel()]
        elif len(lasting := np.flatnonzero(lasts)):
            # Any time would do, but a law such as t^-0.5 is infinite at the start.
            later = lasting[np.searchsorted(lasting, idle).clip(0, len(lasting) - 1)]
            is_alike = row[idle] == row[later]
            clock[idle[is_alike]] = clock[later[is_alike]]

    def just_before(self, rates: np.ndarray, time: float) -> np.ndarray:
        """Return the rates at which a network has settled: before any switch at this very time.

        The clock stays at the time itself if a law, such as ``sqrt(t)``, does not hold before it.
        """
        at, before, nowhere = rates.copy(), rates.copy(), np.zeros((1, 0))
        at[self._column :] = time, time, 0.5
        before[self._column :] = at[self._column :]
        before[self._column : -1] -= max(4 * np.spacing(abs(time)), 1e-100)
        for function in range(len(self._functions.start) - 1):
            now, then = (law_values(self._functions, function, x, nowhere)[0] for x in (at, before))
            if not np.isfinite(then) or -1e-12 < then < 0 <= now:
                return at
        return before

    def pullback(self, steps: Steps, bar: np.ndarray) -> np.ndarray:
        """Take the adjoint of the steps' rates, and add what comes of moving each jump of a law.

        In the step across a jump, the clock's weight is the share of the time before it.
        """
        nowhere, clock = np.zeros((1, 0)), self._column
        for step in np.flatnonzero(steps.switch >= 0) if len(self._tests.start) > 1 else ():
            before, after = steps.rates[step], steps.rates[step].copy()
            after[clock] = before[clock + 1]
            for test in range(len(self._tests.start) - 1):
                if np.ptp([law_values(self._tests, test, x, nowhere) for x in (before, after)]):
                    chosen = np.eye(len(self._tests.start) - 1)[:, [test]].copy()
                    slopes = law_gradient(self._crossings, before, nowhere, chosen)
                    worth = bar[step, clock + 2] / (after[clock] - before[clock])
                    bar[step, :clock] -= worth * slopes[:clock] / (slopes[clock] or np.inf)
                    break
        bar[:, clock:] = 0.0
        return bar


def spread(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repeat each index so many times, and number its copies."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def _tests(law: Expression) -> Iterator[tuple[Expression, Expression]]:
    """Yield the parts that jump at times which the rates decide, each with what then crosses."""
    if isinstance(law, Call):
        for argument in law.args:
            yield from _tests(argument)
        if law.op in ("lt", "le", "floor", "ceil") and {CLOCK[0]} < set(symbols(law)):
            yield law, Call("sub", law.args) if len(law.args) == 2 else law.args[0]
        elif law.op == "mod" and {CLOCK[0]} < set(symbols(law)):
            yield Call("floor", (Call("div", law.args),)), Call("div", law.args)
