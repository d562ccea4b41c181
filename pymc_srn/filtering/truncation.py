"""Choose the box of counts in which to solve a block.

A first box is fitted at the planning rates. It is the root of a tree in which each child answers
one verdict on its parent. Every evaluation starts at the root, so its result depends on its rates
alone and not on what was evaluated before, and a visit to absurd rates slows nothing after it.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.filtering.blocks import Block
from pymc_srn.filtering.ffsp import Answer, Grid, Question
from pymc_srn.filtering.kinetics import Scheme
from pymc_srn.filtering.lattice import Layout
from pymc_srn.filtering.problem import Problem
from pymc_srn.filtering.tracks import Route
from pymc_srn.kernels.structures import IMPOSSIBLE, TOO_COSTLY
from pymc_srn.kernels.truncation import DEAD, FACE_BITS, SEVERE
from pymc_srn.simulation.states import UNBOUNDED, Box
from pymc_srn.simulation.stationary import NoStationaryLaw

# A block whose reachable states are this few is not truncated, which spares judging the edge.
_WHOLE = 256
# Data that are impossible in a box may need a wider one, but mostly they are just impossible.
_SEARCH = 1000
# Planning looks further, for as long as a pass takes few multiplications.
_SEARCH_STATES, _SEARCH_WORK = 20_000, 2e7
# A box that takes no more work than this is checked against a much wider one.
_LOOK_STATES, _LOOK_WORK = 3000, 5e6
# Multiplications allowed in one pass, for each of `max_states`: in planning, and after it.
_PLANNING_WORK, _LATER_WORK = 1e5, 1e4
# An error that this many widenings in a row hardly reduce marks an explosion: allow it less work.
_STALLS, _STALLED_WORK = 6, 2e3


class TooLarge(InputError):
    """A block needs more states, or more work, than is allowed."""


class _Trial(NamedTuple):
    errors: np.ndarray  # (face)
    reached: int  # how far impossible data got, or -1 if none are
    work: float
    loglik: float  # of the cells that are possible


class StateSpace:
    """The tree of boxes for the kept species of a block. Call `fit` before `solve`."""

    def __init__(self, problem: Problem, block: Block, kept: tuple[str, ...], width: int) -> None:
        """``width`` is the number of true counts that the log weights of noisy readings cover."""
        self.layout = Layout.build(problem, Scheme.build(problem, block, kept))
        self._names, self._max_states = ", ".join(kept), problem.solver.max_states
        self._caps = np.array([problem.solver.max_counts.get(n, UNBOUNDED) for n in kept], np.int64)
        needed = self.layout.starts.extremes
        for column, name in enumerate(problem.records.measured):
            if name in kept and name in problem.records.noise:
                self._caps[kept.index(name)] = min(self._caps[kept.index(name)], width - 1)
            elif name in kept:
                largest = int(np.nanmax(problem.records.readings[:, column], initial=0))
                if largest > self._caps[kept.index(name)]:
                    raise InputError(
                        f"{name} is read as {largest}. Raise max_counts to cover that."
                    )
                needed = np.vstack([needed, needed[0]])
                needed[-1, kept.index(name)] = largest
        for index in np.flatnonzero(self.layout.starts.extremes.min(axis=0) > self._caps)[:1]:
            raise InputError(
                f"{kept[index]} starts above its bound of {self._caps[index]}. Raise max_counts."
            )
        self._needed, self._readings = needed, problem.records.distinct_readings
        self._grids: dict[Box, Grid | None] = {}
        self._lock = threading.Lock()
        self.root: Grid
        self.work = 0.0

    @property
    def budget(self) -> float:
        """The work allowed for one pass over a route."""
        return max(_LATER_WORK * self._max_states, 30 * self.work)

    def fit(self, trials: Sequence[tuple[Route, Question]], most: int | None = None) -> None:
        """Find a root box that suits all the trials, with at most ``most`` states in a sheet."""
        limit = min(most or self._max_states, self._max_states)
        trials = [(r, replace(q, cotangent=r.track.multiplicity)) for r, q in trials]
        target = min(question.tol for _, question in trials) / 4
        margin = max(100 * target, 1e-6)  # for a gain that rounding cannot explain
        whole = Box((0,) * len(self._caps), tuple(self._caps.tolist()))
        grid = self._grid(whole, min(_WHOLE, limit))
        grid = grid or self._grid(self._first_box(trials[0][1].log_weights), limit)
        earlier: tuple[np.ndarray, np.ndarray] | None = None
        stuck: tuple[Grid, int] | None = None
        searching, stalls = True, 0
        while grid is not None:
            allowed = (_PLANNING_WORK if stalls < _STALLS else _STALLED_WORK) * self._max_states
            errors, reached, self.work, loglik = self._try(grid, trials, allowed)
            widths = grid.box.widths
            if reached >= 0 and searching:
                advanced = stuck is None or reached > stuck[1]
                stuck = (grid, reached) if advanced or stuck is None else stuck
                hopeful = _SEARCH_STATES if self.work < _SEARCH_WORK else _SEARCH
                wider = grid.box.widened(_faces(grid.lattice.faces, grid.box) * widths, self._caps)
                closed, room = wider == grid.box, limit if advanced else min(limit, hopeful)
                grid, earlier = None if closed else self._grid(wider, room), None
                if grid is None and (closed or not advanced):
                    grid, searching = stuck[0], False
                continue
            steps = _steps(errors, target, widths, earlier)
            if (wider := grid.box.widened(steps, self._caps)) == grid.box:
                if better := self._look_further(grid, trials, loglik + margin, limit):
                    grid, earlier = better, None
                    continue
                self.root, self._grids = grid, {grid.box: grid}
                return
            slow = earlier is not None and errors.sum() > max(earlier[0].sum() / 3, 1e3 * target)
            stalls, earlier = stalls + 1 if slow else 0, (errors, steps)
            # Past a gross error, a block has about four times as many states still to come.
            room = limit // 4 if most and errors.max() > 0.1 else limit
            grid = self._grid(wider, room) if grid.size <= room else None
        raise TooLarge(
            f"An exact solution for {self._names} needs more than "
            f"max_states = {limit:,} states at these rates. Use method='auto' or 'cmp' to project "
            "it, or raise max_states or tol. If the counts should be small, check the rates: the "
            "network may be explosive."
        )

    def solve(self, route: Route, question: Question) -> Answer:
        """Solve in the first box that is wide enough, or else in the widest that is allowed."""
        answer = self.root.solve(route, question, self.budget)
        while answer.verdict and (child := self._child(answer.grid, answer.verdict)):
            wider = child.solve(route, question, self.budget)
            if (wider.job.outcome[:, 0] == TOO_COSTLY).any():
                break
            answer = wider
        return answer

    def _first_box(self, log_weights: np.ndarray) -> Box:
        """Hold the start, and for each reading the least count that can give it."""
        needed, species = np.vstack([self._needed, self._needed[0]]), self.layout.scheme.species
        least = (log_weights > -np.inf).argmax(axis=1)
        for name, readings in self._readings.items():
            own, least = np.split(least, [len(readings)])
            if name in species:
                index = species.index(name)
                needed[-1, index] = max(needed[-1, index], own.max(initial=0))
        return Box.around(np.minimum(needed, self._caps), 6, self._caps)

    def _look_further(
        self, grid: Grid, trials: Sequence[tuple[Route, Question]], bar: float, limit: int
    ) -> Grid | None:
        """Return a much wider grid, if that is cheap and raises the log-likelihood above a bar.

        The edge cannot tell that the data favour states far past it, as they may when a law has a
        threshold or a rare reaction takes a long step.
        """
        if self.work > _LOOK_WORK or self.layout.scheme.dropped:
            return None
        faces = _faces(grid.lattice.faces, grid.box)
        strides = np.abs(self.layout.scheme.steps).max(axis=0, initial=0).repeat(2)
        for factor in (3, 1):
            box = grid.box.widened(faces * (factor * grid.box.widths + strides), self._caps)
            if box != grid.box and (wider := self._grid(box, min(limit, _LOOK_STATES))):
                with suppress(TooLarge, NoStationaryLaw):
                    return wider if self._try(wider, trials, 20 * _LOOK_WORK).loglik > bar else None
        return None

    def _try(self, grid: Grid, trials: Sequence[tuple[Route, Question]], allowed: float) -> _Trial:
        errors, reached, work, loglik = np.zeros(2 * len(self._caps)), -1, 0.0, 0.0
        for route, question in trials:
            entries = grid.size * (1 + len(grid.lattice.factor)) * len(route.row)
            job = grid.solve(route, question, max(allowed, 300 * entries)).job
            if (job.outcome[:, 0] == TOO_COSTLY).any():
                raise TooLarge(
                    f"An exact solution for {self._names} would take over {job.work[0]:.0e} "
                    f"operations on {grid.size:,} states at these rates. Check their units, and "
                    "that the network is not explosive; or raise max_states, which also raises the "
                    "work allowed."
                )
            errors, work = np.fmax(errors, job.errors), work + job.work[0]
            loglik += route.track.multiplicity @ np.where(job.outcome[:, 0], 0.0, job.loglik)
            if (dead := job.outcome[:, 0] == IMPOSSIBLE).any():
                reached = max(reached, 0) + int(
                    np.where(dead, job.outcome[:, 1], len(route.row)).sum()
                )
        return _Trial(errors, reached, work, loglik)

    def _grid(self, box: Box, most: int) -> Grid | None:
        built = self.layout.lattice(box, most, 10 * max(most, self._max_states // 4))
        return Grid(self.layout.reaching(box), box, *built) if built else None

    def _child(self, parent: Grid, verdict: int) -> Grid | None:
        with self._lock:
            if verdict not in parent.children:
                widths = parent.box.widths * (1.0 if verdict & SEVERE else 0.35)
                box = parent.box.widened(_faces(verdict, parent.box) * widths, self._caps)
                child = None
                if box != parent.box and not (verdict & DEAD and parent.size > _SEARCH / 2):
                    if box not in self._grids:
                        self._grids[box] = self._grid(box, self._max_states)
                    child = self._grids[box]
                row, parent.children[verdict] = len(parent.children), child
                # Compiled code reads the links without the lock, so the verdict goes in last.
                if child is not None and row < len(parent.links):
                    parent.links[row, 1] = child.parcel.address
                    parent.links[row, 0] = verdict
            return parent.children[verdict]


def _faces(bits: int, box: Box) -> np.ndarray:
    return (bits >> (np.arange(2 * len(box.low)) % FACE_BITS)) & 1


def _steps(
    errors: np.ndarray,
    target: float,
    widths: np.ndarray,
    earlier: tuple[np.ndarray, np.ndarray] | None,
) -> np.ndarray:
    """Guess how far to move each face, from how fast its error fell with the last move."""
    guess = 0.4 * widths
    if earlier is not None:
        with np.errstate(all="ignore"):
            slope = np.log(earlier[0] / errors) / earlier[1]
            secant = np.log(errors * len(errors) / target) / slope
        guess = np.where((earlier[1] > 0) & (slope > 0), np.minimum(0.8 * secant, guess), guess)
    steps = np.ceil(np.where(errors > 0.1, 0.75 * widths, np.maximum(guess, 1)))
    return np.where((errors * len(errors) > target) & (errors.sum() > target), steps, 0)
