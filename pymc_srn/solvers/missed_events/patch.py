"""One record of a channel, at given rates: its tables, the vectors round its groups, its terms."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_srn.observations.records import Records
from pymc_srn.observations.resolution import (
    CHS,
    EQUILIBRIUM,
    EXACT_WINDOWS,
    RECORD,
    Resolution,
    groups_of,
)
from pymc_srn.solvers.missed_events.chain import Chain, Tables, matrices_at, multiply
from pymc_srn.solvers.missed_events.densities import Intervals, Sojourns
from pymc_srn.solvers.missed_events.matrices import Matrix, gradient, joined
from pymc_srn.solvers.missed_events.mechanism import Mechanism

SHUT, OPEN = range(2)


class Record(NamedTuple):
    """A cell's apparent intervals. Interval ``i`` ends at its row ``i + 1``."""

    resolution: Resolution
    durations: np.ndarray
    rests: np.ndarray  # what is left of each after the dead time that confirmed it
    is_open: np.ndarray
    groups: np.ndarray
    is_finished: np.ndarray  # it is in a group, and ends in a jump

    @classmethod
    def of(cls, records: Records, cell: int, open_level: int) -> "Record":
        rows = slice(*records.offsets[cell : cell + 2])
        times, is_open, conditions = (
            records.times[rows],
            records.counts[rows, 0] == open_level,
            records.conditions[rows],
        )
        if not records.has_dead_time:
            conditions = np.full((len(times), 4), np.nan)
            conditions[0, [0, 2]] = 0.0
        resolution, durations = Resolution.read(conditions), np.diff(times)
        groups = groups_of(durations, is_open[:-1], conditions)
        rests = (durations - resolution.dead_time).clip(0)
        if len(groups) and groups[0, 2] == RECORD:
            rests[0] = durations[0]
        marks = np.zeros(len(times), np.int64)
        np.add.at(marks, groups[:, 0], 1)
        np.add.at(marks, groups[:, 1] + 1, -1)
        is_used = marks.cumsum()[:-1] > 0
        is_finished = is_used & (np.arange(len(durations)) < len(durations) - 1)
        return cls(
            resolution,
            durations,
            rests * is_used,
            is_open[:-1].astype(np.int64),
            groups,
            is_finished,
        )


class Patch:
    """May raise `numpy.linalg.LinAlgError`, where the record needs an equilibrium that is not."""

    def __init__(
        self,
        mechanism: Mechanism,
        record: Record,
        generator: np.ndarray,
        is_stationary: bool,
        is_asymptotic: bool,
    ) -> None:
        self.record, self._generator, dead_time = (
            record,
            Matrix(generator),
            record.resolution.dead_time,
        )
        self._kinds, classes = set(record.groups[:, 2:].ravel().tolist()), mechanism.classes
        sojourns = [Sojourns(self._generator, own, dead_time) for own in classes]
        first = [Matrix(np.zeros((1, len(own.states)))) for own in classes]
        if RECORD in record.groups[:1, 2]:
            states, law = classes[record.is_open[0]].states, Matrix(mechanism.start[None])
            if is_stationary or not mechanism.start[states].any():
                scale, ones = -1 / generator.diagonal().min(), np.ones(generator.shape)
                law = Matrix(ones[:1]) @ (Matrix(ones) + self._generator * -scale).inverse()
            first[record.is_open[0]] = _normalised(
                law[:, states], Matrix(np.ones((len(states), 1)))
            )
        self._intervals = [
            Intervals(
                self._generator,
                (classes[k], classes[1 - k]),
                (sojourns[k], sojourns[1 - k]),
                dead_time,
                first[k],
                is_asymptotic,
            )
            for k in (SHUT, OPEN)
        ]
        longest = [np.max(record.rests * (record.is_open == k), initial=0) for k in (SHUT, OPEN)]
        pairs = zip(self._intervals, np.add(longest, (EXACT_WINDOWS + 1) * dead_time), strict=True)
        pieces = [piece for own, end in pairs for piece in own.pieces(end)]
        distinct = list(dict.fromkeys(piece.nodes for piece in pieces))
        places = dict(
            zip(distinct, np.cumsum([0, *(len(own.value) for own in distinct)]), strict=False)
        )
        self._nodes, size = joined(distinct, 0), self._intervals[0].size
        layout = np.reshape([(places[piece.nodes], *piece[1:]) for piece in pieces], (2, -1, 4))
        self._tables = Tables(
            size, self._nodes.value, layout, dead_time, np.empty(8), np.empty(size**2)
        )

    @cached_property
    def equilibrium(self) -> list[Matrix]:
        """For each class, the flux (1, row) that begins its apparent intervals, one in all."""
        totals = [own.total() for own in self._intervals]
        cycle, confirmed = totals[OPEN] @ totals[SHUT], self._intervals[OPEN].confirmed[:-1]
        ones, identity = Matrix(np.ones((1, len(cycle.value)))), Matrix(np.eye(len(cycle.value)))
        opening = ones @ (identity + cycle * -1.0 + confirmed @ ones).inverse()
        return [opening @ totals[OPEN], opening]

    def _vectors(self) -> tuple[Matrix, Matrix, float]:
        """Return the starts and the ends by kind, and the log of a factor taken from a CHS end."""
        size, resolution, shift = self._tables.size, self.record.resolution, 0.0
        starts, ends = ([Matrix(np.zeros(shape))] * 3 for shape in ((1, size - 1), (size - 1, 1)))
        shut, opened = (own.confirmed[:-1] for own in self._intervals)
        if EQUILIBRIUM in self._kinds:
            starts[EQUILIBRIUM], ends[EQUILIBRIUM] = self.equilibrium[OPEN], shut
        if CHS in self._kinds:  # Colquhoun, Hawkes and Srodzinski (1996)
            tail, shift = self._intervals[SHUT].tail(resolution.t_crit - resolution.dead_time)
            starts[CHS], ends[CHS] = (
                _normalised(self.equilibrium[SHUT] @ tail, opened),
                tail @ opened,
            )
        record = Matrix(np.eye(3)[:, [RECORD]])
        flat = joined(ends, 1).rearranged((size - 1, 3), (1, 0))
        by_kind = flat[np.arange(3 * size - 3).reshape(3, -1)]
        return joined([joined(starts, 0), record], 1), joined([by_kind, record], 1), shift

    def solve(self, with_gradient: bool) -> tuple[Chain, int, np.ndarray | None]:
        """Return the chain, an impossible interval or -1, and the adjoint of the generator."""
        record, size, (starts, ends, shift) = self.record, self._tables.size, self._vectors()
        wanted = {"nodes_bar": self._nodes, "starts_bar": starts, "ends_bar": ends}
        bars = {name: np.zeros(own.value.shape) for name, own in wanted.items() if with_gradient}
        chain = Chain(
            rests=record.rests,
            is_open=record.is_open,
            groups=record.groups,
            starts=starts.value,
            ends=ends.value,
            confirmed=np.array([own.confirmed.value[:, 0] for own in self._intervals]),
            vectors=np.zeros((len(record.rests) + 1, size)),
            terms=np.zeros((len(record.rests), 2)),
            scratch=np.empty(2 * size),
            **bars,
        )
        failed = multiply(self._tables, chain)
        chain.terms[record.groups[record.groups[:, 3] == CHS, 1], 1] += shift
        if failed >= 0 or not with_gradient:
            return chain, failed, None
        return chain, failed, gradient(self._generator, {wanted[name]: bars[name] for name in bars})

    def matrices(self, which: int, rests: np.ndarray) -> np.ndarray:
        """Return those of a class, at rests up to its longest and a dead time."""
        found = np.empty((len(rests), self._tables.size, self._tables.size))
        matrices_at(self._tables, which, np.ascontiguousarray(rests, dtype=float), found)
        return found

    def longer(self, which: int, vectors: np.ndarray, rests: np.ndarray) -> np.ndarray:
        """Return the chance of a longer rest after each vector; if shut, in the same group."""
        resolution = self.record.resolution
        # An interval that has ended is known to have done so only a dead time later.
        found = np.sum(
            vectors * self.matrices(which, rests + resolution.dead_time)[..., -1], axis=1
        )
        if which == OPEN or resolution.t_crit == np.inf:
            return found
        tail, shift = self._intervals[SHUT].tail(resolution.t_crit - resolution.dead_time)
        beyond = (
            np.exp(shift)
            * vectors[:, :-1]
            @ tail.value
            @ self._intervals[OPEN].confirmed.value[:-1, 0]
        )
        return (found - beyond) / (1 - beyond)

    @cached_property
    def error(self) -> float:
        """Estimate that of the log-likelihood, by the step where the exact windows end."""
        record, total = self.record, 0.0
        end = EXACT_WINDOWS * record.resolution.dead_time
        is_near = (record.rests >= end) & (record.rests < end + record.resolution.dead_time / 2)
        for which in (SHUT, OPEN) if end else ():
            exact, late = self.matrices(which, np.array([end * (1 - 1e-12), end]))[:, :-1, :-1]
            gap = np.abs(exact - late).sum() / (np.abs(exact).sum() + 1e-300)
            total += gap * np.count_nonzero(is_near & (record.is_open == which))
        return total / 3  # since the step dies away over that half of a dead time


def _normalised(row: Matrix, weights: Matrix) -> Matrix:
    return (row @ weights).inverse() @ row
