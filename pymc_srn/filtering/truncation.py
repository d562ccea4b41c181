"""Choose the box of counts in which to solve a block.

A first box is fitted at the planning rates. It is the root of a tree in which each child answers
one verdict on its parent. Every evaluation starts at the root, so its result depends on its rates
alone and not on what was evaluated before, and a visit to absurd rates slows nothing after it.
"""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import replace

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

# A block whose reachable states are this few is not truncated, which spares judging the edge.
_WHOLE = 256
# Data that are impossible in a box may need a wider one, but mostly they are just impossible.
_SEARCH = 1000
# Multiplications allowed in one pass, for each of `max_states`: in planning, and after it.
_PLANNING_WORK, _LATER_WORK = 1e5, 1e4


class TooLarge(InputError):
    """A block needs more states, or more work, than is allowed."""


class StateSpace:
    """The tree of boxes for the kept species of a block. Call `fit` before `solve`."""

    def __init__(self, problem: Problem, block: Block, kept: tuple[str, ...], width: int) -> None:
        """``width`` is the number of true counts that the log weights of noisy readings cover."""
        self.layout = Layout.build(problem, Scheme.build(problem, block, kept))
        self._max_states = problem.solver.max_states
        self._caps = np.array([problem.solver.max_counts.get(n, UNBOUNDED) for n in kept], np.int64)
        needed = self.layout.starts.extremes
        for column, name in enumerate(problem.records.measured):
            if name in kept and name in problem.records.noise:
                self._caps[kept.index(name)] = min(self._caps[kept.index(name)], width - 1)
            elif name in kept:
                needed = np.vstack([needed, needed[0]])
                needed[-1, kept.index(name)] = np.nanmax(
                    problem.records.readings[:, column], initial=0
                )
        for index in np.flatnonzero(self.layout.starts.extremes.min(axis=0) > self._caps)[:1]:
            raise InputError(
                f"{kept[index]} starts above its bound of {self._caps[index]}. Raise max_counts."
            )
        self._first_box = Box.around(needed, 6, self._caps)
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
        whole = Box((0,) * len(self._caps), tuple(self._caps.tolist()))
        grid = self._grid(whole, min(_WHOLE, limit)) or self._grid(self._first_box, limit)
        earlier: tuple[np.ndarray, np.ndarray] | None = None
        stuck: tuple[Grid, int] | None = None
        searching = True
        while grid is not None:
            errors, reached, self.work = self._try(grid, trials)
            open_faces, widths = _faces(grid.lattice.faces, grid.box), grid.box.widths
            steps = np.where(
                errors > target / max(len(widths), 1), _steps(errors, target, widths, earlier), 0
            )
            steps = steps if errors.sum() > target else 0 * steps
            wider, room = grid.box.widened(steps, self._caps), limit
            if reached >= 0 and searching:
                advanced = stuck is None or reached > stuck[1]
                stuck = (grid, reached) if advanced else stuck
                room = limit if advanced else min(limit, _SEARCH)
                wider = grid.box.widened(open_faces * widths, self._caps)
                found = self._grid(wider, room) if wider != grid.box else None
                if found is None and stuck and (not advanced or wider == grid.box):
                    found, searching = stuck[0], False
                grid, earlier = found, None
            elif wider == grid.box:
                self.root, self._grids = grid, {grid.box: grid}
                return
            else:
                # Past a gross error, a block has about four times as many states still to come.
                room = limit // 4 if most and errors.max() > 0.1 else limit
                grid, earlier = (
                    self._grid(wider, room) if grid.size <= room else None,
                    (errors, steps),
                )
        raise TooLarge(
            f"An exact solution for {', '.join(self.layout.scheme.species)} needs more than "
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

    def _try(
        self, grid: Grid, trials: Sequence[tuple[Route, Question]]
    ) -> tuple[np.ndarray, int, float]:
        """Return the errors by face, how far impossible data got (-1 if none are), and the work."""
        errors, reached, work = np.zeros(2 * len(self._caps)), -1, 0.0
        for route, question in trials:
            entries = grid.size * (1 + len(grid.lattice.factor)) * len(route.row)
            job = grid.solve(
                route, question, max(_PLANNING_WORK * self._max_states, 300 * entries)
            ).job
            if (job.outcome[:, 0] == TOO_COSTLY).any():
                raise TooLarge(
                    f"An exact solution for {', '.join(self.layout.scheme.species)} would take about "
                    f"{job.work[0]:.0e} operations on {grid.size:,} states at these rates. Check "
                    "their units, and that the network is not explosive; or raise max_states, "
                    "which also raises the work allowed."
                )
            errors, work = np.fmax(errors, job.errors), work + job.work[0]
            if (dead := job.outcome[:, 0] == IMPOSSIBLE).any():
                reached = max(reached, 0) + int(
                    np.where(dead, job.outcome[:, 1], len(route.row)).sum()
                )
        return errors, reached, work

    def _grid(self, box: Box, most: int) -> Grid | None:
        built = self.layout.lattice(box, most, 10 * max(most, self._max_states // 4))
        return Grid(self.layout, box, *built) if built else None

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
    return np.ceil(np.where(errors > 0.1, 0.75 * widths, np.maximum(guess, 1)))
