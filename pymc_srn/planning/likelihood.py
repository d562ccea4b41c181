"""The likelihood of a network's rates given some records: a product over blocks and cells."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from hashlib import blake2b
from typing import Any

import numpy as np

from pymc_srn.compiled.parallel.cluster import Remote
from pymc_srn.compiled.parallel.threads import thread_map
from pymc_srn.errors import AccuracyWarning
from pymc_srn.planning.choice import choose, moment_solver, particle_solver
from pymc_srn.planning.diagnosis import check_evaluation, rule_out
from pymc_srn.planning.plan import Plan, blocks_in, describe, rebuild
from pymc_srn.planning.trials import particle_filter, suits_particles
from pymc_srn.problem.augmentation.curves import TooManyChanges
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, Outcome, Request
from pymc_srn.problem.solver import Solver
from pymc_srn.solvers.ffsp.exact import CHUNK_WORK


class Likelihood:
    """Plans a problem, or follows a plan made earlier, and then takes any rates."""

    def __init__(
        self, problem: Problem, plan: Plan | None = None, solvers: Sequence[Solver] | None = None
    ) -> None:
        self.problem, options, blocks = problem, problem.options, problem.blocks()
        if plan is not None:
            pairs = zip(blocks, plan.blocks, strict=True)
            solvers = [rebuild(problem, block, own) for block, own in pairs]
        elif solvers is None and options.method == "ump":
            warnings.warn(
                "method='ump' is inconsistent: its error does not shrink as particles grow, so "
                "its likelihood gives a wrong posterior. For inference use method='cmp'.",
                AccuracyWarning,
                stacklevel=2,
            )
        self.solvers = list(solvers or (choose(problem, block) for block in blocks))
        self.is_noisy = any(solver.is_noisy for solver in self.solvers)
        self.has_tables = any(s.is_noisy and s.method != "pf" for s in self.solvers)  # CMP or UMP
        used = set(problem.records.observed).union(*(block.species for block in blocks))
        self.plan = plan or Plan(
            describe(self.solvers),
            tuple(name for name in problem.network.species if name not in used),
            options.particles if self.is_noisy else None,
        )
        self.solvers_for = lru_cache(maxsize=8)(self._solvers_for)
        self.particle_solver = lru_cache(maxsize=None)(self._particle_solver)
        self.suits_particles = lru_cache(maxsize=None)(lambda own: suits_particles(problem, own))
        self._recent: dict[bytes, Evaluation] = {}
        self._remote = Remote(options.client, self) if options.client else None

    def __reduce__(self) -> tuple:
        # Solvers hold addresses, and building them again gives the very same ones.
        options = replace(self.problem.options, client=None)
        return Likelihood, (replace(self.problem, options=options), self.plan)

    def with_moments(self) -> "Likelihood":
        """Return the likelihood that has conditional moments in place of any particles."""
        if not self.is_noisy:
            return self
        solvers = [moment_solver(self.problem, s.block) if s.is_noisy else s for s in self.solvers]
        return Likelihood(self.problem, solvers=solvers)

    def with_particles(self) -> "Likelihood":
        """Return the likelihood that has particles in place of any conditional moments."""
        smooth = [s.is_biased and not s.is_noisy for s in self.solvers]
        pairs = zip(self.solvers, smooth, strict=True)
        solvers = [particle_solver(self.problem, s.block) if swap else s for s, swap in pairs]
        return Likelihood(self.problem, solvers=solvers) if any(smooth) else self

    def with_proposals_for(self, rates: np.ndarray, noise_table: np.ndarray) -> "Likelihood":
        """Return the likelihood whose particle filters suit a point, or itself if they do."""
        if all(solver.method != "pf" for solver in self.solvers):
            return self
        table = replace(self.problem.rates, values=rates)
        there = replace(self.problem, rates=table, noise_table=noise_table)
        solvers = [particle_filter(there, s.block) if s.method == "pf" else s for s in self.solvers]
        is_same = [s.proposal for s in solvers] == [s.proposal for s in self.solvers]
        return self if is_same else Likelihood(self.problem, solvers=solvers)

    def with_shorter_leaps(self) -> "Likelihood":
        """Return the likelihood whose leaps are half as long."""
        blocks = tuple(replace(own, leap=own.leap / 2) for own in self.plan.blocks)
        return Likelihood(self.problem, replace(self.plan, blocks=blocks))

    def request(
        self,
        rates: np.ndarray,
        noise_table: np.ndarray | None = None,
        seed: int | None = None,
        particles: int | None = None,
        **asked: Any,
    ) -> Request:
        """Fill in what a request leaves out.

        Without a seed, particles are seeded by the point. The result is then a pure function whose
        noise is independent from point to point, which makes any Metropolis step pseudo-marginal.
        """
        table = self.problem.noise_table if noise_table is None else noise_table
        self.problem.check_shapes(rates, table)
        if seed is None:
            point, key = rates.tobytes() + table.tobytes(), self.problem.options.seed.to_bytes(8)
            seed = int.from_bytes(blake2b(point, digest_size=8, key=key).digest()) >> 1
        return Request(rates, table, seed=seed, particles=particles or self.plan.particles, **asked)

    def evaluate(
        self,
        rates: np.ndarray,
        noise_table: np.ndarray | None = None,
        part: str = "all",
        **asked: Any,
    ) -> Evaluation:
        """Evaluate a part, as in `blocks_in`, at one point; the keywords are those of a request."""
        request = self.request(rates, noise_table, **asked)
        if not self.is_noisy or part != "all" or any(x is not None for x in asked.values()):
            return rule_out(self.problem, request, self.evaluate_many([request], part)[0])
        key = request.rates.tobytes() + request.noise_table.tobytes()
        if (found := self._recent.get(key)) is None:
            found = rule_out(self.problem, request, self.evaluate_many([request])[0])
            self._recent = dict([*self._recent.items(), (key, found)][-4:])
        return replace(found, loglik=found.loglik.copy())

    def evaluate_many(
        self, requests: Sequence[Request], part: str | Sequence[int] = "all"
    ) -> list[Evaluation]:
        """Evaluate at several points, in parallel. The part may be the indices of blocks."""
        offsets = self.problem.records.offsets
        blocks = blocks_in(self.plan, part) if isinstance(part, str) else part
        totals = [Evaluation.blank(request, offsets) for request in requests]
        units = [
            (total, (block, request, cells))
            for total, request in zip(totals, requests, strict=True)
            for block in blocks
            for cells in self.solvers[block].chunks(len(request.rates) == 1)
        ]
        heavy = sum(self.solvers[block].work for block in blocks) > CHUNK_WORK
        found = self.map(_evaluate_chunk, [task for _, task in units], heavy)
        for (total, (_, _, cells)), evaluation in zip(units, found, strict=True):
            total.add(evaluation, cells, offsets)
        return totals

    def check(self, evaluation: Evaluation) -> None:
        """Raise or warn, with the place and the remedy, unless an evaluation can be trusted."""
        check_evaluation(self.problem, evaluation, self.is_noisy)

    def part(self, part: str) -> list[Solver]:
        """Return the solvers of a part, as in `blocks_in`."""
        return [self.solvers[index] for index in blocks_in(self.plan, part)]

    def map(self, function: Callable, tasks: Sequence[tuple], heavy: bool) -> list:
        """Return ``function(self, *task)`` for each task. Only heavy work goes to threads."""
        if self._remote and (found := self._remote.map(function, tasks)) is not None:
            return found
        threads = self.problem.options.threads if heavy else 1
        return thread_map(lambda task: function(self, *task), tasks, threads)

    def _particle_solver(self, block: Block) -> Solver:
        own = (solver for solver in self.solvers if solver.block == block and solver.method == "pf")
        return next(own, None) or particle_filter(self.problem, block)

    def _solvers_for(self, species: tuple[str, ...]) -> list[Solver]:
        """Return solvers that hold these species too, although they may influence nothing seen."""
        known = {solver.block: solver for solver in self.solvers}
        return [known.get(b) or choose(self.problem, b) for b in self.problem.blocks(species)]


def _evaluate_chunk(
    likelihood: Likelihood, block: int, request: Request, cells: range
) -> Evaluation:
    try:
        return likelihood.solvers[block].evaluate(request, cells)
    except TooManyChanges:  # which planning would have refused, but a sampler must get past
        found = Evaluation.zeros(len(cells))
        found.loglik[:], found.outcome[:] = -np.inf, Outcome.TOO_COSTLY
        found.row[:] = likelihood.problem.records.offsets[cells]
        return found
