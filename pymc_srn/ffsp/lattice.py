"""Lay out the states of a block that a box holds, as a `Lattice`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pymc_srn.ffsp.kernels.passes import FACE_BITS
from pymc_srn.ffsp.kernels.structures import Lattice
from pymc_srn.ffsp.kinetics import Scheme
from pymc_srn.ffsp.starts import StartPmf, Starts, StationaryStarts, starts_of
from pymc_srn.network.expression import evaluate
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.timeline import Timeline
from pymc_srn.states.boxes import UNBOUNDED, Box, StateIndex, reachable, row_keys


class Subspaces:
    """The values that the records give to the totals which the hidden reactions conserve."""

    def __init__(self, problem: Problem, scheme: Scheme, starts: Starts) -> None:
        self._own_kind = scheme.own_kind
        causes = scheme.kinetics.first[:-1]
        self._shift = np.append(row_keys(scheme.steps[causes] @ starts.totals.T), 0)
        self._first = row_keys(starts.first_totals)
        keys = self._keys(problem.timeline, problem.start_of)
        self._distinct, subspace = np.unique(keys, return_inverse=True)
        self.of_start = np.searchsorted(self._distinct, self._first)

        # Where each reaction leads from each subspace; a jump that no record makes leads nowhere.
        kind = scheme.own_kind[problem.timeline.jump]
        jumps = np.flatnonzero(kind >= 0)
        after = np.full((len(self._distinct), len(causes) + 1), -1)
        after[subspace[jumps], kind[jumps]] = subspace[jumps + 1]
        after[:, -1] = np.arange(len(after))
        self.after = after[:, scheme.kind]

    def __len__(self) -> int:
        return len(self._distinct)

    def along(self, timeline: Timeline, start_of: np.ndarray) -> np.ndarray:
        """Return the subspace of each segment."""
        return np.searchsorted(self._distinct, self._keys(timeline, start_of))

    def _keys(self, timeline: Timeline, start_of: np.ndarray) -> np.ndarray:
        shift = self._shift[self._own_kind[timeline.jump]]
        before = np.cumsum(shift) - shift
        base = self._first[start_of] - before[timeline.offsets[:-1]]
        return before + np.repeat(base, np.diff(timeline.offsets))


@dataclass(frozen=True, eq=False)
class Layout:
    """Everything that a block's lattices share."""

    scheme: Scheme
    starts: Starts
    subspaces: Subspaces
    ceilings: np.ndarray  # (total, 1 + species) what kept species can hold of a conserved total

    @classmethod
    def build(cls, problem: Problem, scheme: Scheme) -> Layout:
        starts = starts_of(problem, scheme)
        nothing = np.zeros((0, 1 + len(scheme.species)), np.int64)
        bounds = problem.ceilings(scheme.species) if scheme.dropped else nothing
        return cls(scheme, starts, Subspaces(problem, scheme, starts), bounds)

    def reaching(self, box: Box) -> Layout:
        """Return the layout whose starting laws go on to the faces of a box."""
        if isinstance(self.starts, StationaryStarts):
            return replace(self, starts=self.starts.reaching(box))
        return self

    def lattice(self, box: Box, most: int, most_in_all: int) -> tuple[Lattice, StateIndex] | None:
        """Enumerate a box, unless a subspace, or all of them together, has too many states."""
        scheme, subspaces = self.scheme, self.subspaces
        if (pmfs := self.starts.within(box, most)) is None:
            return None
        seeds = [
            np.column_stack([np.full(len(pmf.counts), subspace), pmf.counts])
            for pmf, subspace in zip(pmfs, subspaces.of_start, strict=True)
        ]
        if not sum(map(len, seeds)):
            return None
        rows = reachable(
            np.concatenate(seeds),
            scheme.needs,
            scheme.steps,
            box,
            min(most * len(subspaces), most_in_all),
            keeps=scheme.keeps,
            next_subspace=subspaces.after,
            totals=self.ceilings,
        )
        if rows is None:
            return None
        subspace, counts, index = rows[:, 0], rows[:, 1:], StateIndex(rows)
        first = np.searchsorted(subspace, np.arange(len(subspaces) + 1))
        if np.diff(first).max() > most:
            return None

        factor = np.zeros((len(scheme.steps), len(rows)))
        target, face = np.full(factor.shape, -1), np.full(factor.shape, -1)
        values = dict(zip(scheme.species, counts.T, strict=True))
        for j, step in enumerate(scheme.steps):
            ahead = np.column_stack([subspaces.after[subspace, j], counts * scheme.keeps[j] + step])
            fires = (counts >= scheme.needs[j]).all(axis=1)
            fires &= (ahead[:, 1:] @ self.ceilings[:, 1:].T <= self.ceilings[:, 0]).all(axis=1)
            factor[j] = np.where(fires, evaluate(scheme.fixed[j], values), 0.0)
            moves = np.flatnonzero((factor[j] != 0) & (ahead[:, 0] >= 0))
            ahead = ahead[moves]
            face[j, moves], found = box.exits(ahead[:, 1:]), index.find(ahead)
            if scheme.kind[j] >= 0 and (found < 0).any():
                found[found < 0] = _nearest(rows, ahead[found < 0])
            target[j, moves] = np.where(found >= 0, found - first[ahead[:, 0]], -1)

        rim, passed = np.full(len(rows), -1), set()
        for pmf, states in zip(pmfs, seeds, strict=True):
            for side in np.flatnonzero(pmf.beyond > -np.inf):
                passed.add(side)
                rim[index.find(states[_on_edge(pmf.counts, side)])] = side
        faces = {int(side) % FACE_BITS for side in passed.union(np.unique(face)) if side >= 0}
        bands, first_band = _bands(target[scheme.kind < 0], subspace, first)
        measured = np.zeros((len(scheme.readings), len(rows)))
        for column in np.flatnonzero(scheme.kinetics.is_simple):
            measured[column] = evaluate([*scheme.readings.values()][column].value, values)
        lattice = Lattice(
            first=first,
            counts=np.ascontiguousarray(counts, dtype=float),
            measured=measured,
            factor=factor,
            target=target,
            face=face,
            bands=bands,
            first_band=first_band,
            start=self.lay(pmfs, index, first)[0],
            rim=rim,
            faces=sum(1 << side for side in faces),
        )
        return lattice, index

    def lay(
        self, pmfs: list[StartPmf], index: StateIndex, first: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return `Lattice.start`, and the index that each state of each law has in it."""
        start, places = np.full((2, len(pmfs), np.diff(first).max()), -np.inf), []
        for inside, whole, pmf, subspace in zip(*start, pmfs, self.subspaces.of_start, strict=True):
            states = np.column_stack([np.full(len(pmf.counts), subspace), pmf.counts])
            places.append(index.find(states) - first[subspace])
            np.logaddexp.at(inside, places[-1], pmf.log_mass)
            whole[:] = inside
            for side in np.flatnonzero(pmf.beyond > -np.inf) if len(states) else ():
                edge = _on_edge(pmf.counts, side)
                shares = np.maximum(pmf.log_mass[edge], -1e9)
                shares += pmf.beyond[side] - np.logaddexp.reduce(shares)
                np.logaddexp.at(whole, places[-1][edge], shares)
        return start, places


def _on_edge(counts: np.ndarray, face: int | np.integer) -> np.ndarray:
    outward = counts[:, face // 2] * (1 if face % 2 else -1)
    return outward == outward.max(initial=-UNBOUNDED)


def _nearest(rows: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Find the closest state on the same subspace, or -1 if that subspace is empty."""
    from scipy.spatial import KDTree

    scale = np.append(
        4.0 * (np.ptp(rows[:, 1:]) + np.abs(wanted).max() + 1), [1.0] * (rows.shape[1] - 1)
    )
    found = KDTree(rows * scale).query(wanted * scale, p=1)[1]
    return np.where(rows[found, 0] == wanted[:, 0], found, -1)


def _bands(
    target: np.ndarray, subspace: np.ndarray, first: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Group the moves of each hidden reaction into stretches that shift by one distance.

    A stretch may span states where the reaction cannot fire, since its rate there is 0.
    """
    reaction, state = np.nonzero(target >= 0)
    source = state - first[subspace[state]]
    moves = np.column_stack([subspace[state], reaction, target[reaction, state] - source])
    new = np.ones(len(moves), dtype=bool)
    new[1:] = (moves[1:] != moves[:-1]).any(axis=1) | (np.diff(source) > 64)
    starts, stops = np.flatnonzero(new), np.flatnonzero(np.roll(new, -1))
    bands = np.column_stack([reaction[starts], source[starts], source[stops] + 1, moves[starts, 2]])
    order = np.argsort(moves[starts, 0], kind="stable")
    return bands[order], np.searchsorted(moves[starts[order], 0], np.arange(len(first)))
