"""A small block whose readings are means over an exposure.

Every evaluation starts with the planned box and the coarsest quadrature. It compares that with the
next on a sample of the frames, and goes on to finer ones until they agree. So its result depends
on its own point alone.
"""

import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.problem.augmentation.start_laws import UnusableStart
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.histograms import Histogram
from pymc_srn.problem.options import Options
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, Outcome, Request, States
from pymc_srn.problem.solver import Solver, TooLarge
from pymc_srn.problem.states.boxes import UNBOUNDED, Box
from pymc_srn.problem.timeline import Timeline, cells_of, cut, select
from pymc_srn.solvers.exposure.hidden import filtered_states, likeliest_states, smoothed_states
from pymc_srn.solvers.exposure.passes import Film, Pass, Unsolvable
from pymc_srn.solvers.exposure.quadrature import Quadrature
from pymc_srn.solvers.exposure.states import MOST_STATES, SmallChain
from pymc_srn.solvers.exposure.steps import steps_of
from pymc_srn.solvers.ffsp.kinetics import Scheme
from pymc_srn.solvers.ffsp.lattice import Layout

# Ever finer quadratures: the points between two classes, and the parts of an exposure.
_RULES = (6, 2), (10, 4), (14, 8), (20, 16), (28, 32), (40, 64), (56, 128), (80, 256)
# The error allowed in the log-likelihood at the default `tol`. An error in each frame moves the
# posterior by a share of its width that grows only as the root of their number, so a long film is
# allowed this much for each frame.
_ALLOWED, _ALLOWED_EACH = 3e-3, 1e-5
_SAMPLED_ROWS, _SAMPLED_CELLS = 2000, 16  # in all, on which two quadratures are compared
_FEWEST_ROWS = 8  # of a cell in that sample, among which are its start and its end
_MARGIN = 4  # counts above those of the start, in the first box
_INNER_PARTS = 16  # of an exposure, at the least, behind the states at a time within it


class _Solved(NamedTuple):
    """A finished pass, with the places of its box and its quadrature."""

    done: Pass
    box: int
    rule: int
    error: float  # of the log-likelihood of all the problem's cells


class ExposureSolver(Solver):
    """Keeps every species of a small block."""

    method = "exposure"
    is_exact = has_gradient = draws_paths = True
    is_noisy = is_biased = False

    def __init__(self, problem: Problem, block: Block, kept: tuple[str, ...] = ()) -> None:
        super().__init__(problem, block, block.species)
        options = problem.options
        if options.method not in ("auto", "ffsp"):
            raise InputError(
                f"Readings with an exposure are solved exactly, and method={options.method!r} "
                "cannot follow them. Leave out method and keep, or else the exposure."
            )
        if problem.clock(block):
            raise InputError(
                "Readings with an exposure need rates that are constant within each. Give a "
                "Schedule whose steps lie between the exposures, in place of a law of the time."
            )
        self._readings = problem.readings_of(block)
        self._layout = Layout.build(problem, Scheme.build(problem, block, block.species))
        self._caps = np.array([options.max_counts.get(n, UNBOUNDED) for n in block.species])
        self._film, self._sample = lru_cache(maxsize=256)(self._build_film), self._build_sample()
        self._rule, self._lock = lru_cache(maxsize=None)(self._build_rule), threading.Lock()
        self._frames = len(self._film(range(len(problem.records)), b"").frames)
        self._allowed = (
            max(_ALLOWED, _ALLOWED_EACH * self._frames) * (options.tol / Options.tol) ** 0.5
        )
        self._plan()

    def _plan(self) -> None:
        """Find the first box, and measure the error and the work at the planning rates."""
        extremes = np.minimum(self._layout.starts.extremes, self._caps)
        box = Box.around(np.vstack([extremes, 0 * extremes]), _MARGIN, self._caps)
        refusal = TooLarge(
            f"Readings with an exposure are solved for at most {MOST_STATES} states of few kinds, "
            f"and {', '.join(self.block.species)} need more at these rates. Moments and particles "
            "cannot follow an exposure. Leave it out, or bound the counts with max_counts."
        )
        try:
            self._chains: list[SmallChain | None] = [self._chain_in(box)]
        except TooLarge:
            raise refusal from None
        if self._rule(0, 1) is None:
            raise refusal
        self._first_box, rule = 0, self._rule(0, 0)
        with suppress(Unsolvable, UnusableStart):
            cells = range(len(self.problem.records))
            film, request = self._film(cells, b""), self.problem.request
            self._first_box = self._wide_box(film, request, cells)
            lost = self._pass(self._first_box, 0, film, request, cells).truncation_error()
            if lost > self._allowed and not self.problem.options.max_counts:
                raise refusal
            solved = self._solve(request, cells)
            rule = solved.done.rule
            self.note = f"the exposure's quadrature errs by about {solved.error:.1g} (measured)"
        assert rule is not None
        self.size = len(self._chain(self._first_box).counts)  # type: ignore[union-attr]
        each = len(rule.nodes) * (20 * len(self._readings) + self.size**2)
        self.work = 3e6 + 10 * rule.work * len(self.problem.rates.values) + each * self._frames

    def _chain_in(self, box: Box) -> SmallChain:
        return SmallChain(self._layout, box, [*self._readings.values()])

    def _chain(self, box: int) -> SmallChain | None:
        """Return the states in one of the ever wider boxes, unless they are too many."""
        with self._lock:
            if box == len(self._chains) and (last := self._chains[-1]):
                self._chains.append(None)
                wider = last.box.grown(0.3, self._caps)
                with suppress(TooLarge):
                    self._chains[-1] = self._chain_in(wider) if wider != last.box else None
            return self._chains[box]

    def _build_rule(self, box: int, rule: int) -> Quadrature | None:
        if (chain := self._chain(box)) and rule < len(_RULES):
            with suppress(TooLarge):
                return Quadrature(chain.arguments, chain.is_linked, *_RULES[rule])
        return None

    def _film_of(self, timeline: Timeline, cells: Sequence[int]) -> Film:
        steps = steps_of(self.problem, timeline, [*self._readings])
        return Film(steps, [*self._readings.values()], self.problem.start_of[cells])

    def _build_film(self, cells: range, times: bytes) -> Film:
        timeline = select(self.problem.timeline, cells)
        return self._film_of(
            cut(timeline, np.frombuffer(times), output=True) if times else timeline, cells
        )

    def _build_sample(self) -> tuple[np.ndarray, Film]:
        """Return some evenly chosen cells, and the film of their first frames."""
        timeline = self.problem.timeline
        lengths, cells = np.diff(timeline.offsets), np.arange(len(self.problem.records))
        if lengths.sum() > _SAMPLED_ROWS:
            count = max(_SAMPLED_CELLS, int(_SAMPLED_ROWS / lengths.mean()))
            cells = np.unique(np.linspace(0, len(cells) - 1, count).astype(int))
            lengths = np.minimum(lengths, max(_SAMPLED_ROWS // len(cells), _FEWEST_ROWS))
        owner = cells_of(timeline)
        is_kept = np.isin(owner, cells) & (
            np.arange(len(owner)) - timeline.offsets[owner] < lengths[owner]
        )
        offsets = np.append(0, np.cumsum(lengths[cells]))
        return cells, self._film_of(
            Timeline(offsets, *(own[is_kept] for own in timeline[1:])), cells.tolist()
        )

    def _pass(
        self, box: int, rule: int, film: Film, request: Request, cells: Sequence[int]
    ) -> Pass:
        chain, quadrature = self._chain(box), self._rule(box, rule)
        assert chain is not None and quadrature is not None
        rates = request.rates if len(request.rates) == 1 else request.rates[cells]
        return Pass(chain, quadrature, film, rates, request.noise_table)

    def _choose_rule(self, box: int, request: Request) -> tuple[int, float]:
        """Return the first quadrature that is good enough, or else the finest, and its error."""
        cells, film = self._sample
        rule, terms = 0, self._pass(box, 0, film, request, cells.tolist()).terms[film.frames]
        while True:
            finer = self._pass(box, rule + 1, film, request, cells.tolist()).terms[film.frames]
            with np.errstate(invalid="ignore"):
                changes = np.where(finer == terms, 0.0, (finer - terms).clip(-1e3, 1e3))
            # The finer one has a quarter of the error, or less.
            if (error := _summed(changes, self._frames)) <= 0.75 * self._allowed:
                return rule, error / 0.75
            if self._rule(box, rule + 2) is None:
                return rule + 1, error / 3
            rule, terms = rule + 1, finer

    def _solve(self, request: Request, cells: range, times: bytes = b"") -> _Solved:
        box = self._wide_box(film := self._film(cells, times), request, cells)
        rule, error = self._choose_rule(box, request)
        done = self._pass(box, rule, film, request, cells)
        return _Solved(done, box, rule, error + done.truncation_error())

    def _wide_box(self, film: Film, request: Request, cells: range) -> int:
        """Return the first box that the filter hardly ever tries to leave, or else the widest."""
        box = self._first_box
        while (chain := self._chain(box)) and chain.is_on_rim.any():
            done = self._pass(box, 0, film, request, cells)
            is_wide = done.truncation_error() <= self._allowed / 100
            if (is_wide and np.isfinite(done.terms).all()) or not self._rule(box + 1, 1):
                break
            box += 1
        return box

    def chunks(self, shared: bool) -> list[range]:
        return [range(len(self.problem.records))]  # each would choose its quadrature again

    def evaluate(self, request: Request, cells: range) -> Evaluation:
        try:
            solved = self._solve(request, cells)
        except (Unsolvable, UnusableStart) as error:
            return self._failure(error, cells)
        found, done = self._evaluation(solved, request, cells), solved.done
        if request.cotangent is not None:
            weights = np.where(found.outcome, 0.0, request.cotangent[cells.start : cells.stop])
            found.rates_bar, found.noise_bar = done.gradient(
                weights, not self.problem.has_fixed_noise
            )
        return found

    def _failure(self, error: Exception, cells: range) -> Evaluation:
        outcome = error.args[0] if isinstance(error, Unsolvable) else Outcome.TOO_COSTLY
        return self.unsolved(cells, outcome)

    def _evaluation(self, solved: _Solved, request: Request, cells: range) -> Evaluation:
        done, found = solved.done, Evaluation.zeros(len(cells))
        steps, offsets = done.film.steps, self.problem.records.offsets
        found.loglik[:] = np.add.reduceat(done.terms, steps.offsets[:-1])
        if solved.error > self._allowed:
            found.error[:] = solved.error / len(offsets[1:])
        for step in np.flatnonzero(done.gains == -np.inf)[::-1]:
            found.outcome[steps.cell[step]] = Outcome.IMPOSSIBLE
            found.row[steps.cell[step]] = steps.row[step]
        if request.terms:
            first, rows = offsets[cells.start], offsets[cells.stop] - offsets[cells.start]
            found.survival, found.update = (
                np.zeros(rows),
                np.bincount(steps.row - first, done.terms, rows),
            )
        return found

    def states(
        self, request: Request, cell: int, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> States:
        return self._states(request, range(cell, cell + 1), times, smoothed, draws)

    def states_of_all(
        self, request: Request, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> Sequence[States] | None:
        return [self._states(request, range(len(self.problem.records)), times, smoothed, draws)]

    def _states(
        self, request: Request, cells: range, times: np.ndarray, smoothed: bool, draws: int
    ) -> States:
        try:
            solved = self._solve(request, cells, times.tobytes())
        except (Unsolvable, UnusableStart) as error:
            return States(self._failure(error, cells))
        found = States(self._evaluation(solved, request, cells), truncation_error=solved.error)
        if found.evaluation.outcome.any() or not len(solved.done.film.steps.output_step):
            return found
        rng = np.random.default_rng([request.seed, cells.start, *self.block.reactions[:1]])
        parts = max(_RULES[solved.rule][1], _INNER_PARTS if self._rule(solved.box, 3) else 0)
        done = solved.done
        laws, drawn = (
            smoothed_states(done, parts, draws, rng)
            if smoothed
            else filtered_states(done, draws, rng)
        )
        time, state = np.nonzero(laws)
        for name, counts in zip(
            self.block.species, solved.done.chain.counts.T.astype(int), strict=True
        ):
            found.pmf[name] = Histogram.of(time, counts[state], laws[time, state], len(laws))
            found.paths[name] = counts[drawn]
        return found

    def most_likely_path(self, request: Request, cell: int, times: np.ndarray) -> dict:
        done = self._solve(request, range(cell, cell + 1), times.tobytes()).done
        path = likeliest_states(done)
        return dict(zip(self.block.species, done.chain.counts[path].T.astype(int), strict=True))


def _summed(changes: np.ndarray, frames: int) -> float:
    """Return the size of the sum of so many frames' changes, from a sample of those."""
    if len(changes) in (0, frames):
        return float(max(abs(changes.sum()), np.linalg.norm(changes)))
    mean, spread = abs(changes.mean()), changes.std()
    # A mean that is within its own noise is put at what an error of that spread costs on average.
    bias = max(mean - 3 * spread / len(changes) ** 0.5, spread**2 / 2)
    return float(bias * frames + spread * frames**0.5)
