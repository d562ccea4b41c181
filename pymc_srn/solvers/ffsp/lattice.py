"""Lay out the states of a block that a box holds, as a `Lattice`."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pymc_srn.network.expression import evaluate
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.states.boxes import UNBOUNDED, Box, StateIndex, reachable
from pymc_srn.solvers.ffsp.bursts import largest_sizes, linked_sizes, with_sizes
from pymc_srn.solvers.ffsp.groupings import by_law, by_reading, by_tile
from pymc_srn.solvers.ffsp.kernels.passes import FACE_BITS
from pymc_srn.solvers.ffsp.kernels.structures import PAST_THE_DATA, Lattice
from pymc_srn.solvers.ffsp.kinetics import Scheme
from pymc_srn.solvers.ffsp.starts import StartPmf, Starts, StationaryStarts, starts_of
from pymc_srn.solvers.ffsp.subspaces import Subspaces
from pymc_srn.solvers.ffsp.windows import Windows

_SIZES_PER_STATE = 20  # sizes of bursts that take as much memory as one more state


@dataclass(frozen=True, eq=False)
class Layout:
    """Everything that a block's lattices share. Their boxes stand side by side, by window."""

    scheme: Scheme
    starts: Starts
    windows: Windows
    subspaces: Subspaces
    ceilings: np.ndarray  # (total, 1 + species) what kept species can hold of a conserved total

    @classmethod
    def build(cls, problem: Problem, scheme: Scheme, windows: Windows | None = None) -> Layout:
        starts, windows = starts_of(problem, scheme), windows or Windows.single(problem, scheme)
        nothing = np.zeros((0, 1 + len(scheme.species)), np.int64)
        bounds = problem.ceilings(scheme.species) if scheme.dropped else nothing
        subspaces = Subspaces(scheme, starts, windows, problem.timeline, problem.start_of)
        return cls(scheme, starts, windows, subspaces, bounds)

    def first_box(self, box: Box) -> Box:
        """Return the part of a box in which the cells start."""
        return box.parts(self.windows.boxes)[0]

    def reaching(self, box: Box) -> Layout:
        """Return the layout whose starting laws go on to the faces of a box."""
        if isinstance(self.starts, StationaryStarts):
            return replace(self, starts=self.starts.reaching(self.first_box(box)))
        return self

    def lattice(
        self, box: Box, most: int, most_in_all: int
    ) -> tuple[Scheme, Lattice, StateIndex] | None:
        """Enumerate a box, unless a subspace, or all of them together, has too many states.

        The scheme that is returned has the lattice's own rows, with the sizes of any bursts.
        """
        scheme, subspaces, parts = self.scheme, self.subspaces, box.parts(self.windows.boxes)
        if (pmfs := self.starts.within(parts[0], most)) is None:
            return None
        pmfs = [pmfs[origin] for origin in subspaces.origin]
        seeds = [
            np.column_stack([np.full(len(pmf.counts), subspace), pmf.counts])
            for pmf, subspace in zip(pmfs, subspaces.of_start, strict=True)
        ]
        if (rows := self._reached(np.concatenate(seeds), parts, most, most_in_all)) is None:
            return None
        subspace, counts, index = rows[:, 0], rows[:, 1:], StateIndex(rows)
        first = np.searchsorted(subspace, np.arange(len(subspaces) + 1))
        if np.diff(first).max() > most:
            return None
        widths = np.max([part.widths[::2] for part in parts], axis=0)
        sizes = largest_sizes(scheme, np.minimum(widths, np.ptp(counts, axis=0) + 1))
        if sum(sizes.values()) * len(rows) > _SIZES_PER_STATE * most_in_all:
            return None
        scheme, geometric = with_sizes(scheme, sizes)

        factor = np.zeros((len(scheme.steps), len(rows)))
        target, face = np.full(factor.shape, -1), np.full(factor.shape, -1)
        values, measured = dict(zip(scheme.species, counts.T, strict=True)), self._measured(counts)
        for j, step in enumerate(scheme.steps):
            after = subspaces.after[subspace, scheme.kind[j]]
            ahead = np.column_stack([after, counts * scheme.keeps[j] + step])
            fires = (counts >= scheme.needs[j]).all(axis=1)
            fires &= (ahead[:, 1:] @ self.ceilings[:, 1:].T <= self.ceilings[:, 0]).all(axis=1)
            if is_passage := scheme.passage >= 0 and j == len(scheme.steps) - 1:
                fires &= self._agrees(measured, subspaces.window[subspace])
            factor[j] = np.where(fires, evaluate(scheme.fixed[j], values), 0.0)
            moves = np.flatnonzero((factor[j] != 0) & (ahead[:, 0] >= 0))
            if not is_passage and (is_past := self._is_past(ahead[moves])).any():
                face[j, moves[is_past]], moves = PAST_THE_DATA, moves[~is_past]
            ahead = ahead[moves]
            face[j, moves], found = self._exits(box, ahead), index.find(ahead)
            if scheme.kind[j] >= 0 and (found < 0).any():
                found[found < 0] = _nearest(rows, ahead[found < 0])
            target[j, moves] = np.where(found >= 0, found - first[ahead[:, 0]], -1)

        rim, passed = np.full(len(rows), -1), set()
        for pmf, states in zip(pmfs, seeds, strict=True):
            for side in np.flatnonzero(pmf.beyond > -np.inf):
                passed.add(side)
                rim[index.find(states[_on_edge(pmf.counts, side)])] = side
        crossed = [int(side) for side in passed.union(np.unique(face)) if side >= 0]
        faces = {side % (2 * len(scheme.species)) % FACE_BITS for side in crossed}
        links, is_linked = linked_sizes(target, geometric, first, subspace)
        hidden = np.where(is_linked[:, None], -1, target)[scheme.kind < 0]
        first_tile, first_move, hidden_moves = by_tile(hidden, subspace, first)
        lattice = Lattice(
            first=first,
            counts=np.ascontiguousarray(counts, dtype=float),
            measured=measured,
            **by_reading(measured, subspace, first),
            factor=factor,
            like=by_law(scheme, rows, first),
            target=target,
            face=face,
            first_tile=first_tile,
            first_move=first_move,
            moves=hidden_moves,
            links=links,
            start=self.lay(pmfs, index, first)[0],
            rim=rim,
            faces=sum(1 << side for side in faces),
            face_count=len(box.widths),
        )
        return scheme, lattice, index

    def _reached(
        self, seeds: np.ndarray, parts: list[Box], most: int, most_in_all: int
    ) -> np.ndarray | None:
        """Return the rows (subspace, counts) that the starts reach, window after window."""
        scheme, subspaces, windows = self.scheme, self.subspaces, self.windows
        moves = slice(len(scheme.steps) - (scheme.passage >= 0))
        found: list[np.ndarray] = []
        for window, part in enumerate(windows.box):
            own = self._passed(found[-1], parts[part]) if part else seeds
            own = own[subspaces.window[own[:, 0]] == window]
            limits = np.column_stack([windows.limits[window], windows.weights])
            if not len(own):
                return None
            rows = reachable(
                own,
                scheme.needs[moves],
                scheme.steps[moves],
                parts[part],
                min(most * int(np.sum(subspaces.window == window)), most_in_all),
                keeps=scheme.keeps[moves],
                next_subspace=subspaces.after[:, scheme.kind[moves]],
                totals=np.vstack([self.ceilings, limits]),
            )
            if rows is None:
                return None
            found.append(rows)
            most_in_all -= len(rows)
        rows = np.concatenate(found)
        return rows[np.argsort(rows[:, 0], kind="stable")]

    def _passed(self, rows: np.ndarray, box: Box) -> np.ndarray:
        """Return the rows that a window's own lead to in the next, as far as its box holds them."""
        after, counts = self.subspaces.after[rows[:, 0], self.scheme.kind[-1]], rows[:, 1:]
        agrees = self._agrees(self._measured(counts), self.subspaces.window[rows[:, 0]])
        counts = counts * self.scheme.keeps[-1] + self.scheme.steps[-1]
        return np.column_stack([after, counts])[agrees & (after >= 0) & (box.exits(counts) < 0)]

    def _measured(self, counts: np.ndarray) -> np.ndarray:
        scheme, measured = self.scheme, np.zeros((len(self.scheme.readings), len(counts)))
        values = dict(zip(scheme.species, counts.T, strict=True))
        for column in np.flatnonzero(scheme.kinetics.is_simple):
            measured[column] = evaluate([*scheme.readings.values()][column].value, values)
        return measured

    def _agrees(self, measured: np.ndarray, window: np.ndarray) -> np.ndarray:
        exact = self.windows.exact[window].T
        return ((exact < 0) | (exact == measured)).all(axis=0)

    def _is_past(self, rows: np.ndarray) -> np.ndarray:
        limits = self.windows.limits[self.subspaces.window[rows[:, 0]]]
        return (rows[:, 1:] @ self.windows.weights.T > limits).any(axis=1)

    def _exits(self, box: Box, rows: np.ndarray) -> np.ndarray:
        """Return a face that each row lies beyond in the box of its own window, or -1."""
        counts, size = rows[:, 1:], rows.shape[1] - 1
        own = size * self.windows.box[self.subspaces.window[rows[:, 0]], None] + np.arange(size)
        faces = np.where(counts < np.take(box.low, own), 2 * own, -1)
        faces = np.where(counts > np.take(box.high, own), 2 * own + 1, faces)
        return faces.max(axis=1, initial=-1)

    def lay(
        self, pmfs: list[StartPmf], index: StateIndex, first: np.ndarray
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return `Lattice.start`, and the index that each state of each law has in it."""
        start = np.full((2, len(pmfs), np.diff(first).max()), -np.inf)
        places = [np.zeros(0, np.int64)] * len(pmfs)
        for own in [own for own, pmf in enumerate(pmfs) if len(pmf.counts)]:
            (inside, whole), pmf, subspace = start[:, own], pmfs[own], self.subspaces.of_start[own]
            states = np.column_stack([np.full(len(pmf.counts), subspace), pmf.counts])
            places[own] = index.find(states) - first[subspace]
            np.logaddexp.at(inside, places[own], pmf.log_mass)
            whole[:] = inside
            for side in np.flatnonzero(pmf.beyond > -np.inf):
                edge = _on_edge(pmf.counts, side)
                shares = np.maximum(pmf.log_mass[edge], -1e9)
                shares += pmf.beyond[side] - np.logaddexp.reduce(shares)
                np.logaddexp.at(whole, places[own][edge], shares)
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
