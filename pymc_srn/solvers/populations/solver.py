"""A block of populations, each of which has its own box."""

import threading
from contextlib import suppress

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, Outcome, Request, States
from pymc_srn.problem.solver import Solver, TooLarge
from pymc_srn.solvers.groups import Group
from pymc_srn.solvers.populations.kernels.solve import IRREGULAR, SOLVED, TOO_WIDE
from pymc_srn.solvers.populations.stationary import StationaryPopulations, chunk_count

ONE_BY_ONE = "Give the individuals one by one, with Snapshots.population."


class PopulationSolver(Solver):
    """Solves a stationary first-order network for all at once, and any other for each in turn."""

    method = "ffsp"
    is_exact = has_gradient = draws_paths = True
    is_noisy = is_biased = False

    def __init__(self, problem: Problem, block: Block) -> None:
        super().__init__(problem, block, block.species)
        if problem.options.method not in ("auto", "ffsp"):
            raise InputError(f"A Population is solved exactly, and not projected. {ONE_BY_ONE}")
        self._groups, self._lock = dict[int, Group](), threading.Lock()
        self._stationary = StationaryPopulations.of(problem, block)
        if self._stationary is not None:
            self.work, self.size = self._stationary.work, self._stationary.size
            return
        try:
            solvers = [self._group(cell).solver for cell in range(len(problem.records))]
        except TooLarge as error:
            raise TooLarge(f"{error} A Population cannot be projected. {ONE_BY_ONE}") from None
        self.work, self.size = sum(own.work for own in solvers), max(own.size for own in solvers)

    def _group(self, cell: int) -> Group:
        with self._lock:
            if cell not in self._groups:
                individuals = self.problem.records.individuals(range(cell, cell + 1))
                self._groups[cell] = Group.of(self.problem, self.block, *individuals)
            return self._groups[cell]

    def chunks(self, shared: bool) -> list[range]:
        cells = len(self.problem.records)
        if self._stationary is not None:  # which shares out just those whose rates have changed
            return [range(cells)]
        size = -(-cells // chunk_count(self.work))
        return [range(first, min(first + size, cells)) for first in range(0, cells, size)]

    def evaluate(self, request: Request, cells: range) -> Evaluation:
        found, fate = Evaluation.zeros(len(cells)), np.full(len(cells), IRREGULAR)
        weights, is_shared = request.cotangent, len(request.rates) == 1
        if weights is not None:
            found.rates_bar = np.zeros((1 if is_shared else len(cells), *request.rates.shape[1:]))
            found.noise_bar = np.zeros(request.noise_table.shape)
        if self._stationary is not None:
            found.loglik, fate, slopes, noise_bar = self._stationary.solve(request)
            if weights is not None:
                slopes = weights[:, None] * slopes
                slopes[fate != SOLVED] = 0.0
                found.rates_bar = (slopes.sum(axis=0)[None] if is_shared else slopes)[:, None]
                found.noise_bar = noise_bar if len(noise_bar) else found.noise_bar

        for place in np.flatnonzero(fate != SOLVED):
            cell = cells.start + int(place)
            found.loglik[place], found.outcome[place] = -np.inf, Outcome.TOO_COSTLY
            found.row[place] = self.problem.records.offsets[cell]
            if not (fate[place] == TOO_WIDE and self._stationary and self._stationary.is_widest):
                with suppress(TooLarge):
                    self._evaluate_generally(request, cell, cells.start, found)
        return found

    def _evaluate_generally(
        self, request: Request, cell: int, first: int, total: Evaluation
    ) -> None:
        group, place = self._group(cell), cell - first
        size = len(group.solver.problem.records)
        weights = None if request.cotangent is None else np.full(size, request.cotangent[cell])
        found = group.evaluate(request, weights)
        worst = np.argmax(found.outcome)
        total.loglik[place], total.error[place] = found.loglik.sum(), found.error.sum()
        total.outcome[place], total.row[place] = found.outcome[worst], found.row[worst]
        group.add_gradient(found, total, first)

    def states(
        self, request: Request, cell: int, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> States:
        raise InputError(f"A Population has no hidden states. {ONE_BY_ONE}")
