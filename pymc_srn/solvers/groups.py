"""Solve groups of cells that have equal rates, each as if it were a likelihood of its own.

A group shares its generators, and if its cells are each read once, its whole solution. It has its
own box, so a group with large counts slows no other.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_srn.compiled.parallel.threads import thread_map
from pymc_srn.observations.records import Records
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, Request, States
from pymc_srn.problem.solver import Solver
from pymc_srn.solvers.ffsp.exact import CHUNK_WORK, ExactSolver


class Group(NamedTuple):
    """Some cells that share their rates, and where their data lie in the whole problem."""

    solver: ExactSolver
    cell: int  # one that has their rates
    rows: np.ndarray  # of the whole records, for each of their own
    readings: np.ndarray  # of the whole noise table, for each row of their own

    @classmethod
    def of(
        cls,
        problem: Problem,
        block: Block,
        records: Records,
        rows: np.ndarray,
        most: int | None = None,
        most_work: float = np.inf,
    ) -> "Group":
        """Plan for some records that were made of these rows."""
        cell = int(problem.records.cell_of(rows[0]))
        rates, readings = problem.rates.of_cell(cell), problem.records.table_rows(records, rows)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the whole problem has warned of all that this could
            own = Problem(
                problem.network, records, problem.options, rates, problem.noise_table[readings]
            )
        return cls(ExactSolver(own, block, most=most, most_work=most_work), cell, rows, readings)

    def own(self, request: Request, cotangent: np.ndarray | None = None) -> Request:
        """Return the group's share of a request."""
        rates, table = request.rates_of(self.cell)[None], request.noise_table[self.readings]
        return replace(request, rates=rates, noise_table=table, cotangent=cotangent)

    def evaluate(self, request: Request, cotangent: np.ndarray | None) -> Evaluation:
        """Evaluate its cells. A failure names a row of the whole records."""
        request, offsets = self.own(request, cotangent), self.solver.problem.records.offsets
        found = Evaluation.blank(request, offsets)
        for cells in self.solver.chunks(True):
            found.add(self.solver.evaluate(request, cells), cells, offsets)
        found.row = np.where(found.row < 0, -1, self.rows[found.row])
        return found

    def add_gradient(self, found: Evaluation, total: Evaluation, first: int = 0) -> None:
        """Add any gradient to that of the cells from ``first`` on, all under one cell."""
        if found.rates_bar is not None and total.rates_bar is not None:
            total.rates_bar[(self.cell - first) % len(total.rates_bar)] += found.rates_bar[0]
        if found.noise_bar is not None and total.noise_bar is not None:
            total.noise_bar[self.readings] += found.noise_bar


class GroupedSolver(Solver):
    """The exact solution, for a problem that has `Problem.groups`."""

    method = "ffsp"
    is_exact = has_gradient = draws_paths = True
    is_noisy = is_biased = False

    def __init__(
        self, problem: Problem, block: Block, most: int | None = None, most_work: float = np.inf
    ) -> None:
        super().__init__(problem, block, block.species)
        assert problem.groups is not None
        self._group_of, self._groups, self.work = problem.groups, list[Group](), 0.0
        self._cells = [np.flatnonzero(problem.groups == g) for g in range(problem.groups.max() + 1)]
        for cells in self._cells:
            taken = problem.records.take(cells)
            self._groups.append(Group.of(problem, block, *taken, most, most_work - self.work))
            self.work += self._groups[-1].solver.work
        self.size = max(group.solver.size for group in self._groups)

    def chunks(self, shared: bool) -> list[range]:
        return [range(len(self.problem.records))]

    @cached_property
    def _apart(self) -> ExactSolver:
        return ExactSolver(self.problem, self.block)

    def _holds(self, request: Request) -> bool:
        """Say whether the rates are equal within each group, as those of a model always are."""
        leaders = np.array([group.cell for group in self._groups])[self._group_of]
        return len(request.rates) == 1 or np.array_equal(request.rates, request.rates[leaders])

    def evaluate(self, request: Request, cells: range) -> Evaluation:
        offsets = self.problem.records.offsets
        total = Evaluation.blank(request, offsets)
        if not self._holds(request):
            for chunk in self._apart.chunks(False):
                total.add(self._apart.evaluate(request, chunk), chunk, offsets)
            return total

        def solve(index: int) -> Evaluation:
            weights = None if request.cotangent is None else request.cotangent[self._cells[index]]
            return self._groups[index].evaluate(request, weights)

        threads = self.problem.options.threads if self.work > CHUNK_WORK else 1
        results = thread_map(solve, range(len(self._groups)), threads)
        for group, own, found in zip(self._groups, self._cells, results, strict=True):
            for name in ("loglik", "error", "outcome", "row"):
                getattr(total, name)[own] = getattr(found, name)
            for name in ("survival", "update") if request.terms else ():
                getattr(total, name)[group.rows] = getattr(found, name)
            group.add_gradient(found, total)
        return total

    def states(
        self, request: Request, cell: int, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> States:
        return self._apart.states(request, cell, times, smoothed=smoothed, draws=draws)

    def states_of_all(
        self, request: Request, times: np.ndarray, *, smoothed: bool, draws: int
    ) -> Sequence[States] | None:
        return self._apart.states_of_all(request, times, smoothed=smoothed, draws=draws)

    def most_likely_path(self, request: Request, cell: int, times: np.ndarray) -> dict:
        return self._apart.most_likely_path(request, cell, times)
