"""Choose the box of counts in which to solve a block.

A first box, the *root*, is fitted at the planning rates. At other rates some of its faces may let
too much probability out. The set of those faces is the kernel's *verdict*, and the box with just
those faces moved outwards is built once and kept as a child of the root, and so on. Every
evaluation starts at the root. So its result depends on its rates alone and not on what was
evaluated before, and a visit to absurd rates slows nothing after it.
"""

import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.network.base import columns, driving_species
from pymc_srn.problem.augmentation.start_laws import UnusableStart
from pymc_srn.problem.augmentation.transfers import between_transfers
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.feasibility import witness
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import IMPOSSIBLE, UNREACHED
from pymc_srn.problem.solver import TooLarge
from pymc_srn.problem.states.attractors import attractors
from pymc_srn.problem.states.boxes import GROSS, UNBOUNDED, Box, Growth
from pymc_srn.solvers.ffsp.kernels.passes import FACE_BITS, SEVERE, VANISHED
from pymc_srn.solvers.ffsp.kernels.structures import Job, Segments
from pymc_srn.solvers.ffsp.kinetics import Scheme
from pymc_srn.solvers.ffsp.lattice import Layout
from pymc_srn.solvers.ffsp.truncation import Answer, Truncation

_WHOLE = 256  # states. A block that reaches so few is not truncated, so no face needs checking.
_SEARCH = 20_000  # states, or four times the root's, in which data out of its reach are sought
_LOOK_WORK = 5e6  # multiplications. A box that takes fewer is checked against a much wider one,
_LOOK_STATES = 3000  # which may have so many states.
_PLANNING_WORK = 1e5  # multiplications allowed to one pass in planning, for each of `max_states`
_LATER_WORK = 1e4  # the same after planning, when a sampler may propose absurd rates
_STALLS = 6  # widenings in a row that hardly cut the error. They mark an explosive network,
_STALLED_WORK = 2e3  # which is then allowed only so many multiplications for each of `max_states`.
_MARGIN = 6  # counts on each side of those that the first box must hold


class TooMuchWork(TooLarge):
    """A box that the limit on states allows would take too long."""

    is_stiff = False  # so that particles, which pay for every reaction, would take longer still


class Outgrown(TooLarge):
    """A box has passed the size at which the caller wants to think again."""


class _Trial(NamedTuple):
    errors: np.ndarray  # (face)
    unreached: list[tuple[int, np.ndarray]]  # rows of the records, and counts on a way to each
    work: float
    loglik: float  # of the cells that are possible


class StateSpace:
    """The tree of boxes for the kept species of a block. Call `fit` before `solve`."""

    def __init__(
        self, problem: Problem, block: Block, kept: tuple[str, ...], layout: Layout | None = None
    ) -> None:
        self.layout = layout or Layout.build(problem, Scheme.build(problem, block, kept))
        self._problem = problem
        self._names, self._max_states = ", ".join(kept), problem.options.max_states
        self.caps = np.array([problem.options.max_counts.get(n, UNBOUNDED) for n in kept], np.int64)
        needed, scheme = self.layout.starts.extremes, self.layout.scheme
        maps = slice(len(scheme.reactions), None)
        needed = np.vstack([needed, needed[0] * scheme.keeps[maps] + scheme.steps[maps]])
        for column, reading in scheme.readings.items():
            if reading.noise is None and (name := getattr(reading.value, "name", "")) in kept:
                largest = int(np.nanmax(problem.records.readings[:, column], initial=0))
                if largest > self.caps[kept.index(name)]:
                    raise InputError(
                        f"{name} is read as {largest}. Raise max_counts to cover that."
                    )
                needed = np.vstack([needed, needed[0]])
                needed[-1, kept.index(name)] = largest
        if (is_above := self.layout.starts.extremes.min(axis=0) > self.caps).any():
            index = np.argmax(is_above)
            raise InputError(
                f"{kept[index]} starts above its bound of {self.caps[index]}. Raise max_counts."
            )
        self._needed = needed
        self.strides = np.abs(self.layout.scheme.steps).max(axis=0, initial=0).repeat(2)
        self._truncations: dict[Box, Truncation | None] = {}
        self._lock = threading.Lock()
        self.root: Truncation
        self.work, self.most_work = 0.0, np.inf  # of one pass, and the most that planning allows

    @property
    def budget(self) -> float:
        """The work allowed for one pass."""
        return max(_LATER_WORK * self._max_states, 30 * self.work)

    def fit(
        self,
        trials: Sequence[tuple[Segments, Job]],
        most: int | None = None,
        until: float = np.inf,
        first: Box | None = None,
    ) -> None:
        """Find a root box that suits all the trials, with at most ``most`` states in a subspace.

        It starts from ``first`` if that is given, and raises `Outgrown` past ``until`` states.
        """
        limit = self.limit(most)
        trials = [(r, q.replace(cotangent=r.multiplicity)) for r, q in trials]
        target = min(job.tol for _, job in trials) / 4
        margin = max(4 * target, 1e-6)  # for a gain that rounding cannot explain
        first = first or Box.around(np.minimum(self._needed, self.caps), _MARGIN, self.caps)
        whole = self._everywhere(Box((0,) * len(self.caps), tuple(self.caps.tolist())))
        current = self.truncation(whole, min(_WHOLE, limit))
        current = current or self.truncation(first, limit)
        growth, stalls, goal = Growth(target, self.caps), 0, ""
        while current is not None and current.size <= until:
            allowed = (_PLANNING_WORK if stalls < _STALLS else _STALLED_WORK) * self._max_states
            errors, unreached, self.work, loglik = self._try(
                current, trials, allowed, self.most_work
            )
            if unreached and (wider := self._towards(current, unreached)) != current.box:
                place = self._problem.records.where(unreached[0][0])
                goal = f"Reaching {place}, if it is possible,"
                current = self.truncation(wider, limit)
                growth.forget()
                continue
            goal, earlier = "", growth.errors
            if (wider := growth.widened(current.box, errors)) == current.box:
                if better := self._look_further(current, trials, loglik + margin, limit):
                    current = better
                    growth.forget()
                    continue
                self.root, self._truncations = current, {current.box: current}
                return
            is_slow = earlier is not None and errors.sum() > max(earlier.sum() / 3, 1e3 * target)
            stalls = stalls + 1 if is_slow else 0
            # Past a gross error, a block has about four times as many states still to come.
            room = limit // 4 if most and errors.max() > GROSS else limit
            current = self.truncation(wider, room) if current.size <= room else None
            current = current or self.truncation(whole, limit)
        raise (Outgrown if until < np.inf else TooLarge)(self.too_many(limit, goal))

    def start_at(self, box: Box, work: float) -> None:
        """Take a box for the root without fitting it, given about the work of a pass."""
        if (root := self.truncation(box, self._max_states)) is None:
            raise TooLarge(self.too_many(self._max_states))
        self.root, self._truncations, self.work = root, {box: root}, work

    def limit(self, most: int | None) -> int:
        """Return the most states that a subspace may have."""
        return min(most or self._max_states, self._max_states)

    def too_many(self, limit: int, goal: str = "") -> str:
        """Say that the states have passed a limit."""
        return (
            f"{goal or f'An exact solution for {self._names}'} needs more than "
            f"max_states = {limit:,} states at these rates. Use method='auto' or 'cmp' to project "
            "it, or raise max_states or tol. If the counts should be small, check the rates: the "
            "network may be explosive."
        )

    def run(
        self, box: Truncation, segments: Segments, job: Job, budget: float, is_trial: bool = False
    ) -> Answer:
        """Solve in one box. A trial need only show what the faces cost, and the work."""
        return box.solve(segments, job, budget)

    def is_stiff(self, answer: Answer, segments: Segments) -> bool:
        """Say whether an answer's work is owed to fast reactions that it need not follow."""
        return False

    def solve(self, segments: Segments, job: Job) -> Answer:
        """Solve in the first box that is wide enough, or else in the widest that is allowed."""
        answer = self.run(self.root, segments, job, self.budget)
        while verdict := self._verdict(answer):
            child = self._child(answer.truncation, verdict)
            wider = child and self.run(child, segments, job, self.budget)
            if not wider or wider.is_cut_off:
                break
            answer = wider
        if not answer.verdict:
            return answer
        # Reflected mass could explain the data too well, and draw a sampler to these rates.
        lower = self.run(answer.truncation, segments, job.replace(judged=False), self.budget)
        with np.errstate(invalid="ignore"):
            gap = np.nansum(segments.multiplicity * (answer.job.loglik - lower.job.loglik))
        lower.job.errors[:] = answer.job.errors * (gap / answer.error if 0 < gap < np.inf else 1)
        return replace(lower, verdict=answer.verdict)

    def _verdict(self, answer: Answer) -> int:
        if self._unreached(answer):
            return answer.truncation.lattice.faces | SEVERE | VANISHED
        return answer.verdict

    def _unreached(self, answer: Answer) -> list[tuple[int, np.ndarray]]:
        """Mark the probes that no box can reach, and find a way to the first few of the others."""
        job, segments = answer.job, answer.segments
        outcome, found = job.outcome, []
        for probe in np.flatnonzero(outcome[:, 0] == UNREACHED):
            row = int(segments.row[outcome[probe, 1]])
            if (counts := witness(self._problem, row, job.rates, job.noise_table)) is None:
                outcome[probe, 0] = IMPOSSIBLE
                continue
            found.append(
                (row, counts[:, columns(self._problem.network, self.layout.scheme.species)])
            )
            if len(found) == 8:
                break
        return found

    def _towards(self, current: Truncation, unreached: list[tuple[int, np.ndarray]]) -> Box:
        """Return a box that holds a way to the data, or if this one does, a box twice as wide."""
        start = self.layout.first_box(current.box).low
        ways = np.minimum(np.vstack([start, *(way for _, way in unreached)]), self.caps)
        if current.box.joined(self._everywhere(Box.around(ways, 0, self.caps))) != current.box:
            return current.box.joined(self._everywhere(Box.around(ways, _MARGIN, self.caps)))
        return self.doubled(current)

    def doubled(self, current: Truncation) -> Box:
        """Return a box whose open faces have moved by its own width, or by the longest step."""
        steps = np.maximum(current.box.widths, np.resize(self.strides, len(current.box.widths)))
        return current.box.widened(
            self._faces(current.lattice.faces, current.box) * steps, self.caps
        )

    def _everywhere(self, box: Box) -> Box:
        """Return the same box for every window of time."""
        return Box.side_by_side([box] * self.layout.windows.boxes)

    def _faces(self, bits: int, box: Box) -> np.ndarray:
        """Return 1 for each face that has its bit set, and 0 for the others."""
        sides = np.resize(np.arange(2 * len(self.caps)), len(box.widths))
        return (bits >> (sides % FACE_BITS)) & 1

    def _look_further(
        self, current: Truncation, trials: Sequence[tuple[Segments, Job]], bar: float, limit: int
    ) -> Truncation | None:
        """Return a much wider box, if that is affordable and raises the log-likelihood to a bar.

        The edge cannot tell that the data favour states far past it, as they may when the drift has
        another mode, a law has a threshold, or a rare reaction takes a long step.
        """
        if self.layout.scheme.dropped or not current.lattice.faces:
            return None
        faces, far = self._faces(current.lattice.faces, current.box), []
        strides = np.resize(self.strides, len(faces))
        for factor in (3, 1) if self.work <= _LOOK_WORK else ():
            box = current.box.widened(faces * (factor * current.box.widths + strides), self.caps)
            if wider := self.truncation(box, min(limit, _LOOK_STATES)):
                far.append((wider, 20 * _LOOK_WORK))
                break
        for box in self._modes(current.box, trials[0][1].rates):
            if wider := self.truncation(box, limit):
                far.append((wider, max(30 * self.work, 100 * _LOOK_WORK)))
        # These trials may pass `most_work`, or a small budget would make a wrong box look right.
        for wider, allowed in far:
            with suppress(TooLarge, UnusableStart):
                if (
                    wider.box != current.box
                    and self._try(wider, trials, allowed, np.inf).loglik > bar
                ):
                    return wider
        return None

    def _modes(self, box: Box, rates: np.ndarray) -> list[Box]:
        """Stretch a box to each attractor of the drift, or to all at once if they are many."""
        network, kept = self._problem.network, self.layout.scheme.species
        driving, boxes = driving_species(network), []
        parts = box.parts(self.layout.windows.boxes)
        read = [index for index, name in enumerate(kept) if name in driving]
        points = np.unique(between_transfers(network, rates[0]), axis=0)
        for point in points[:: -(-len(points) // 8)]:
            for mode in attractors(network, point):
                centre = np.array([parts[0].low])
                centre[0, read] = [round(mode[driving.index(kept[index])]) for index in read]
                centre = np.minimum(centre, self.caps)
                if any(part.exits(centre)[0] >= 0 for part in parts):
                    around = Box.around(centre, 3 * np.sqrt(centre.repeat(2) + 1), self.caps)
                    boxes.append(box.joined(self._everywhere(around)))
        return boxes if len(boxes) <= 3 else [reduce(Box.joined, boxes)]

    def _try(
        self,
        current: Truncation,
        trials: Sequence[tuple[Segments, Job]],
        allowed: float,
        most_work: float,
    ) -> _Trial:
        errors, unreached, work, loglik = np.zeros(len(current.box.widths)), [], 0.0, 0.0
        for segments, job in trials:
            answer = self.trial(current, segments, job, most_work - work, allowed)
            done = answer.job
            errors, work = np.fmax(errors, done.errors), work + done.work[0]
            loglik += segments.multiplicity @ np.where(done.outcome[:, 0], 0.0, done.loglik)
            unreached += self._unreached(answer)
        return _Trial(errors, unreached, work, loglik)

    def trial(
        self, current: Truncation, segments: Segments, job: Job, left: float, allowed: float = 0.0
    ) -> Answer:
        """Solve in a box within the work that is ``left``, and that is ``allowed`` for one pass."""
        entries = current.size * (1 + len(current.lattice.factor)) * len(segments.row)
        allowed = max(allowed or _PLANNING_WORK * self._max_states, 300 * entries)
        answer = self.run(current, segments, job, min(allowed, max(left, 1.0)), True)
        if not answer.is_finished:
            error = TooMuchWork(
                f"An exact solution for {self._names} would take too much work on "
                f"{current.size:,} states at these rates. Check their units, that the data "
                "suit them, and that the network is not explosive; or raise max_states, which "
                "also raises the work allowed."
            )
            error.is_stiff = self.is_stiff(answer, segments)
            raise error
        return answer

    def truncation(self, box: Box, most: int, layout: Layout | None = None) -> Truncation | None:
        """Enumerate a box, unless it has too many states."""
        layout = layout or self.layout
        built = layout.lattice(box, most, 10 * max(most, self._max_states // 4))
        if built is None:
            return None
        scheme, lattice, index = built
        return Truncation(replace(layout.reaching(box), scheme=scheme), box, lattice, index)

    def _child(self, parent: Truncation, verdict: int) -> Truncation | None:
        """Return the box whose failing faces have moved outwards, unless it is too large."""
        with self._lock:
            if verdict not in parent.children:
                share = 1.0 if verdict & SEVERE else 0.35
                box = parent.box.grown(share * self._faces(verdict, parent.box), self.caps)
                child = None
                in_vain = verdict & VANISHED and parent.size > max(_SEARCH, 4 * self.root.size)
                if box != parent.box and not in_vain:
                    if box not in self._truncations:
                        self._truncations[box] = self.truncation(box, self._max_states)
                    child = self._truncations[box]
                row, parent.children[verdict] = len(parent.children), child
                # Compiled code reads the links without the lock, so the verdict goes in last.
                if child and row < len(parent.links) and not verdict & VANISHED:
                    parent.links[row, 1] = child.node.address
                    parent.links[row, 0] = verdict
            return parent.children[verdict]
