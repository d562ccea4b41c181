"""The likelihood of a network's rates given some records: a product over blocks and cells."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from hashlib import blake2b
from typing import Any

import numpy as np

from pymc_srn.compiled.parallel.cluster import Remote
from pymc_srn.compiled.parallel.threads import thread_map
from pymc_srn.planning.choice import choose
from pymc_srn.planning.diagnosis import check_evaluation, rule_out
from pymc_srn.planning.plan import NOT_MEASURED, BlockPlan, Plan, blocks_in, describe
from pymc_srn.planning.trials import affordable, best_by_trial
from pymc_srn.problem.augmentation.curves import TooManyChanges
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.budgets import BUDGETS, WORK_PER_SECOND
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Evaluation, ParticleCounts, Request
from pymc_srn.problem.solver import Choice, Proposal, Solver
from pymc_srn.solvers import candidates
from pymc_srn.solvers.ffsp.exact import CHUNK_WORK


class Likelihood:
    """Holds a solver for each block, and takes any rates.

    Without choices or a plan, each block gets the first solver that fits. No trial is run here.
    """

    def __init__(
        self, problem: Problem, plan: Plan | None = None, choices: Sequence[Choice] | None = None
    ) -> None:
        self.problem, options, blocks = problem, problem.options, problem.blocks()
        if plan is not None:
            choices = [_rebuilt(problem, *pair) for pair in zip(blocks, plan.blocks, strict=True)]
        self.choices = list(choices or (choose(problem, block) for block in blocks))
        self.solvers = [choice.solver for choice in self.choices]
        self.is_noisy = any(solver.is_noisy for solver in self.solvers)
        used = set(problem.records.observed).union(*(block.species for block in blocks))
        used.update(problem.network._added.parts)  # A staged species is the sum of its stages.
        summed_out = tuple(name for name in problem.network.species if name not in used)
        particles = options.particles if self.is_noisy else None
        self.plan = plan or Plan(describe(self.choices), summed_out, particles)
        self.plan = replace(self.plan, seconds=self.cost(self.plan.particles) / WORK_PER_SECOND)
        self.solvers_for = lru_cache(maxsize=8)(self._solvers_for)
        self.best_filter = lru_cache(maxsize=None)(self._best_filter)
        self._recent: dict[bytes, Evaluation] = {}
        self._remote = Remote(options.client, self) if options.client else None

    def __reduce__(self) -> tuple:
        # Solvers hold addresses, and building them again gives the very same ones.
        options = replace(self.problem.options, client=None)
        return Likelihood, (replace(self.problem, options=options), self.plan)

    def cost(self, particles: float | None = None) -> float:
        """Return about the work of one evaluation."""
        return sum(solver.cost(particles or BUDGETS.fewest_particles) for solver in self.solvers)

    def with_plan(self, **changes: Any) -> "Likelihood":
        """Return the same solvers with other particles, or with their accuracy."""
        plan = replace(self.plan, **changes)
        noise, bias = (plan.accuracy.noise, plan.accuracy.bias) if plan.accuracy else (None, None)
        other = Likelihood(self.problem, choices=self.choices)
        other.best_filter = self.best_filter
        other.plan = replace(
            plan,
            noise=noise.value if noise else None,
            bias=bias.bound if bias and bias.basis != NOT_MEASURED else None,
            seconds=self.cost(plan.particles) / WORK_PER_SECOND,
        )
        return other

    def with_best_particles(self, noise: float) -> "Likelihood":
        """Return the likelihood whose particles trials have chosen, for a noise of that size."""
        choices = list(self.choices)
        for index, (solver, reason) in enumerate(self.choices):
            if solver.is_noisy:
                best = best_by_trial(candidates.particle_rivals(self.problem, solver), noise**2)
                choices[index] = Choice(best.solver, "; ".join(filter(None, [reason, best.reason])))
        return self if choices == self.choices else Likelihood(self.problem, choices=choices)

    def with_moments(self) -> "Likelihood":
        """Return the likelihood that has conditional moments in place of any particles."""
        choices = [
            Choice(candidates.moment_solver(self.problem, own.solver.block))
            if own.solver.is_noisy
            else own
            for own in self.choices
        ]
        return Likelihood(self.problem, choices=choices) if self.is_noisy else self

    def with_wider_moments(self, work: float) -> "Likelihood":
        """Return the likelihood whose moments keep more species within some work, or itself."""
        solvers = [
            own if own.is_exact or not work else candidates.wider_moments(self.problem, own, work)
            for own in self.solvers
        ]
        if solvers == self.solvers:
            return self
        return Likelihood(self.problem, choices=[Choice(solver) for solver in solvers])

    def with_particles_at(self, request: Request, variance: float) -> "Likelihood":
        """Return the likelihood whose projected blocks have the best particles for a point."""
        rates = replace(self.problem.rates, values=request.rates)
        there = replace(self.problem, rates=rates, noise_table=request.noise_table)
        choices = list(self.choices)
        for index, solver in enumerate(self.solvers):
            if not solver.is_exact:
                rivals = candidates.references(there, solver)
                choices[index] = best_by_trial(rivals, variance)
        return Likelihood(there, choices=choices)

    def plain_filter(self, block: Block) -> Solver:
        """Return a block's unguided particle filter."""
        return candidates.particle_filter(self.problem, block)

    def suits_particles(self, block: Block) -> bool:
        """Say whether enough particles can run through a cell in the time that a user will wait."""
        work = BUDGETS.slow_work * len(self.problem.records)
        return affordable([self.plain_filter(block)], work) >= BUDGETS.fewest_particles

    def reference_for(self, solver: Solver) -> Solver:
        """Return the filter that checks a solver: the best one, with leaps half as long as its."""
        best = self.best_filter(solver.block)
        if not solver.proposal.leap:
            return best
        proposal = best.proposal._replace(leap=solver.proposal.leap / 2)
        return candidates.filter_with(self.problem, solver.block, proposal)

    def request(
        self,
        rates: np.ndarray,
        noise_table: np.ndarray | None = None,
        seed: int | None = None,
        particles: ParticleCounts | None = None,
        **asked: Any,
    ) -> Request:
        """Fill in what a request leaves out.

        Without a seed, particles are seeded by the point. The result is then a pure function whose
        noise is independent from point to point, which makes any Metropolis step pseudo-marginal.
        """
        table = self.problem.noise_table if noise_table is None else noise_table
        self.problem.check_shapes(rates, table)
        if seed is None:
            # The table of a long film takes as long to hash as to solve.
            point = rates.tobytes() + (table.tobytes() if self.is_noisy else b"")
            key = self.problem.options.seed.to_bytes(8)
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
        if not self.is_noisy:
            asked.setdefault("seed", 0)  # which spares hashing the point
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

    def _best_filter(self, block: Block) -> Solver:
        filters = candidates.particle_filters(self.problem, block)
        return best_by_trial(filters, BUDGETS.target_error**2).solver

    def _solvers_for(self, species: tuple[str, ...]) -> list[Solver]:
        """Return solvers that hold these species too, although they may influence nothing seen."""
        known = {solver.block: solver for solver in self.solvers}
        return [
            known.get(b) or choose(self.problem, b).solver for b in self.problem.blocks(species)
        ]


def _rebuilt(problem: Problem, block: Block, plan: BlockPlan) -> Choice:
    proposal = Proposal(plan.guided, plan.leap)
    return Choice(candidates.rebuilt(problem, block, plan.method, plan.kept, proposal), plan.reason)


def _evaluate_chunk(
    likelihood: Likelihood, block: int, request: Request, cells: range
) -> Evaluation:
    try:
        return likelihood.solvers[block].evaluate(request, cells)
    except TooManyChanges:  # which planning would have refused, but a sampler must get past
        return likelihood.solvers[block].unsolved(cells)
