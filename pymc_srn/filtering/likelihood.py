"""The likelihood of a network's rates given some records: a product over blocks and cells."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from hashlib import blake2b
from typing import Any

import numpy as np

from pymc_srn.errors import AccuracyWarning
from pymc_srn.filtering.blocks import Block, split_blocks
from pymc_srn.filtering.cluster import Remote
from pymc_srn.filtering.exact import CHUNK_WORK, ExactBlock
from pymc_srn.filtering.feasibility import witness
from pymc_srn.filtering.outcomes import check_evaluation
from pymc_srn.filtering.particles import ParticleBlock, SampledStates
from pymc_srn.filtering.pilot import pilot_propensities, telling_cells
from pymc_srn.filtering.plan import Plan, choose, follow
from pymc_srn.filtering.problem import Problem
from pymc_srn.filtering.results import BlockSolver, Evaluation, Outcome, Request, States
from pymc_srn.filtering.solver import Solver
from pymc_srn.filtering.truncation import TooLarge
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable
from pymc_srn.observations.records import Records
from pymc_srn.parallel import thread_map
from pymc_srn.simulation.stationary import NoStationaryLaw

NO_WEIGHTS = np.zeros((0, 1))
_TRIAL_PARTICLES, _FEWEST_PARTICLES, _MOST_PARTICLES = 4, 200, 50_000
_SMALL_VARIANCE, _PILOT_REACTIONS = 1.0, 5e7


class Likelihood:
    """Plans at the rates of ``table``, or follows a plan made earlier, and then takes any rates."""

    def __init__(
        self,
        network: Network,
        records: Records,
        solver: Solver,
        table: RateTable,
        log_weights: np.ndarray | None = None,
        plan: Plan | None = None,
    ) -> None:
        if solver.method == "ump" and plan is None:
            warnings.warn(
                "method='ump' is inconsistent: its error does not shrink as particles grow, so its "
                "likelihood gives a wrong posterior. For inference use method='cmp'.",
                AccuracyWarning,
                stacklevel=2,
            )
        self.problem = Problem.build(network, records, solver, table)
        self._table = table
        self._planning = Request(table.values, NO_WEIGHTS if log_weights is None else log_weights)
        self._wanted = (*records.measured, *(solver.keep or ()))
        blocks = split_blocks(network, records.observed, self._wanted)
        if plan is None:
            pairs = [choose(self.problem, block, self._planning) for block in blocks]
        else:
            pairs = [
                follow(self.problem, block, self._planning, settled.method, settled.kept)
                for block, settled in zip(blocks, plan.blocks, strict=True)
            ]
        self.blocks, self.solvers = blocks, [built for _, built in pairs]
        used = {*records.observed, *(name for block in blocks for name in block.species)}
        unused = tuple(name for name in network.species if name not in used)
        self.plan = plan or Plan(tuple(settled for settled, _ in pairs), unused)
        if plan is None and not self.plan.exact:
            self.plan = replace(self.plan, particles=solver.particles)
        self.solvers_for = lru_cache(maxsize=8)(self._solvers_for)
        self._recent: dict[bytes, Evaluation] = {}
        self._remote = Remote(solver.client, self) if solver.client else None

    def __reduce__(self) -> tuple:
        # Solvers hold addresses, and building them again gives the very same ones.
        problem = self.problem
        solver = replace(problem.solver, client=None)
        weights = self._planning.log_weights
        return Likelihood, (
            problem.network,
            problem.records,
            solver,
            self._table,
            weights,
            self.plan,
        )

    @cached_property
    def trial(self) -> Evaluation:
        """A run of very few particles in a few cells, which finds an explosion at little cost."""
        records, request = self.problem.records, replace(self._planning, particles=_TRIAL_PARTICLES)
        found = Evaluation.zeros(len(records))
        for index in self.part("projected"):
            particles = ParticleBlock(self.problem, self.blocks[index])
            for cells in (range(cell, cell + 1) for cell in telling_cells(self.problem)):
                found.add(particles.evaluate(request, cells), cells, records.offsets)
        return found

    def measure_noise(self, target: float, most: int | None = None) -> None:
        """Put the noise at the planning rates in the plan, and if unset, the particles to use.

        The noise is infinite if they die. No trial has more than ``most`` of them.
        """
        if self.plan.exact or self.trial.outcome.max() > Outcome.IMPOSSIBLE:
            return
        given = self.problem.solver.particles
        runs = 12 if len(self.problem.records) < 8 else 4
        most = min(most or self.most_particles, self.most_particles)
        particles = given or min(500, most)
        while True:
            found = self.evaluate_many(
                [self._planning.rates] * runs,
                [self._planning.log_weights] * runs,
                part="projected",
                seeds=range(runs),
                particles=particles,
            )
            values = np.array([evaluation.loglik for evaluation in found])
            alive = np.isfinite(values).all()
            variances = values.var(axis=0, ddof=1) if alive else np.array([np.inf])
            # A variance falls in proportion to the particles only once it is small.
            if given or variances.max() <= _SMALL_VARIANCE or particles >= most:
                break
            if self._ruled_out(found[0]).outcome.max() >= Outcome.IMPOSSIBLE:
                break
            particles = min(4 * particles, most)
        if not alive:
            impossible = self._ruled_out(found[0]).outcome.max() >= Outcome.IMPOSSIBLE
            self.plan = replace(self.plan, particles=particles, noise=0.0 if impossible else np.inf)
            return
        variance = float(variances.sum()) * particles
        wanted = np.clip(round(variance / target**2, -2), _FEWEST_PARTICLES, _MOST_PARTICLES)
        chosen = given or max(int(wanted), particles if particles > 500 else 0)
        if variances.max() > _SMALL_VARIANCE:
            chosen = particles
        self.plan = replace(self.plan, particles=chosen, noise=(variance / chosen) ** 0.5)

    @cached_property
    def most_particles(self) -> int:
        """As many as one run can move in a few seconds."""
        reactions = self.problem.timeline.duration.sum() * sum(
            flux.mean()
            for index in self.part("projected")
            for flux in pilot_propensities(
                self.problem, self.blocks[index], self._planning
            ).values()
        )
        steps = reactions + len(self.problem.timeline.duration)
        return int(np.clip(_PILOT_REACTIONS / steps, _FEWEST_PARTICLES, _MOST_PARTICLES))

    def exactly(self) -> Likelihood | None:
        """Return this likelihood with every block exact, if the user leaves it open and it fits."""
        problem, weights = self.problem, self._planning.log_weights
        if problem.solver.method == "auto":
            with suppress(TooLarge, NoStationaryLaw):
                solver = replace(problem.solver, method="ffsp")
                return Likelihood(problem.network, problem.records, solver, self._table, weights)
        return None

    def _ruled_out(self, found: Evaluation, request: Request | None = None) -> Evaluation:
        """Say so where particles died because nothing can make the data."""
        request = request or self._planning
        for cell in np.flatnonzero(found.outcome == Outcome.PARTICLES_DIED)[:8]:
            row = int(found.row[cell])
            if witness(self.problem, row, request.rates, request.log_weights) is None:
                found.outcome[cell] = Outcome.IMPOSSIBLE
        return found

    def evaluate(
        self,
        rates: np.ndarray,
        log_weights: np.ndarray | None = None,
        *,
        cotangent: np.ndarray | None = None,
        part: str = "all",
        seed: int | None = None,
        particles: int | None = None,
        terms: bool = False,
        backward: bool = False,
    ) -> Evaluation:
        """Evaluate ``"all"`` the blocks, or the ``"exact"`` or the ``"projected"`` ones.

        Without a seed, particles are seeded by the rates. The result is then a pure function whose
        noise is independent from point to point, which makes any Metropolis step pseudo-marginal.
        """
        request = self.request(rates, log_weights, seed, particles)
        request = replace(request, cotangent=cotangent, terms=terms, backward=backward)
        if self.plan.exact or part != "all" or seed is not None or particles or terms:
            return self._ruled_out(self._evaluate([request], part)[0], request)
        key = request.rates.tobytes() + request.log_weights.tobytes()
        if (found := self._recent.get(key)) is None:
            found = self._ruled_out(self._evaluate([request], part)[0], request)
            self._recent = dict([*self._recent.items(), (key, found)][-4:])
        return replace(found, loglik=found.loglik.copy())

    def evaluate_many(
        self,
        rates: Sequence[np.ndarray],
        log_weights: Sequence[np.ndarray] | None = None,
        *,
        part: str = "all",
        seeds: Sequence[int] | None = None,
        particles: int | None = None,
        terms: bool = False,
    ) -> list[Evaluation]:
        """Evaluate at several points, in parallel."""
        requests = self._requests(rates, log_weights, seeds, particles)
        return self._evaluate([replace(request, terms=terms) for request in requests], part)

    def states(
        self,
        rates: np.ndarray,
        log_weights: np.ndarray | None,
        times: np.ndarray,
        *,
        seed: int | None = None,
        **options: Any,
    ) -> list[SampledStates]:
        """Return each cell's hidden states; the options are those of `states_many`."""
        weights = None if log_weights is None else [log_weights]
        seeds = None if seed is None else [seed]
        return self.states_many([rates], weights, times, seeds=seeds, **options)[0]

    def states_many(
        self,
        rates: Sequence[np.ndarray],
        log_weights: Sequence[np.ndarray] | None,
        times: np.ndarray,
        *,
        smoothed: bool,
        draws: int = 0,
        species: Sequence[str] | None = None,
        seeds: Sequence[int] | None = None,
        particles: int | None = None,
    ) -> list[list[SampledStates]]:
        """Return, for each point and cell, the hidden states at the times within its record."""
        records, network = self.problem.records, self.problem.network
        if species is None:
            species = [name for name in network.species if name not in records.observed]
        names, cells = tuple(species), len(records)
        solvers = [built for _, built in self.solvers_for(names)]
        tasks = [
            (request, cell, times, names, smoothed, draws)
            for request in self._requests(rates, log_weights, seeds, particles)
            for cell in range(cells)
        ]
        found = self._map("_cell_states", tasks, _work(solvers) / cells > CHUNK_WORK / 4)
        return [found[first : first + cells] for first in range(0, len(found), cells)]

    def check(self, evaluation: Evaluation) -> None:
        """Raise or warn, with the place and the remedy, unless an evaluation can be trusted."""
        check_evaluation(self.problem, evaluation, self.plan.exact)

    def request(
        self,
        rates: np.ndarray,
        log_weights: np.ndarray | None,
        seed: int | None = None,
        particles: int | None = None,
    ) -> Request:
        """Fill in the seed and the number of particles for a point."""
        weights = self._planning.log_weights if log_weights is None else log_weights
        if seed is None:
            point = rates.tobytes() + weights.tobytes()
            key = self.problem.solver.seed.to_bytes(8)
            seed = int.from_bytes(blake2b(point, digest_size=8, key=key).digest()) >> 1
        return Request(rates, weights, seed=seed, particles=particles or self.plan.particles)

    def part(self, part: str) -> list[int]:
        """Return the indices of some blocks."""
        kinds = ["exact" if block.exact else "projected" for block in self.plan.blocks]
        return [index for index, kind in enumerate(kinds) if part in (kind, "all")]

    def needs_particles(self, species: tuple[str, ...]) -> bool:
        """Say whether the states of these species come from particles."""
        return not all(isinstance(built, ExactBlock) for _, built in self.solvers_for(species))

    def is_heavy(self, part: str) -> bool:
        """Say whether one evaluation is worth sharing among threads."""
        return _work([self.solvers[index] for index in self.part(part)]) > CHUNK_WORK

    def _requests(
        self,
        rates: Sequence[np.ndarray],
        log_weights: Sequence[np.ndarray] | None,
        seeds: Sequence[int] | None,
        particles: int | None,
    ) -> list[Request]:
        none = [None] * len(rates)
        points = zip(rates, log_weights or none, seeds or none, strict=True)
        return [self.request(*point, particles) for point in points]

    def _evaluate(self, requests: Sequence[Request], part: str) -> list[Evaluation]:
        records, blocks = self.problem.records, self.part(part)
        for request in requests:
            self.problem.check_shapes(request.rates, request.log_weights)
        units = [
            (index, block, cells)
            for index, request in enumerate(requests)
            for block in blocks
            for cells in self.solvers[block].chunks(len(request.rates) == 1)
        ]
        tasks = [(block, requests[index], cells) for index, block, cells in units]
        totals = [Evaluation.blank(request, records.offsets) for request in requests]
        found = self._map("_chunk", tasks, self.is_heavy(part))
        for (index, _, cells), evaluation in zip(units, found, strict=True):
            totals[index].add(evaluation, cells, records.offsets)
        return totals

    def _chunk(self, block: int, request: Request, cells: range) -> Evaluation:
        return self.solvers[block].evaluate(request, cells)

    def _cell_states(
        self,
        request: Request,
        cell: int,
        times: np.ndarray,
        species: tuple[str, ...],
        smoothed: bool,
        draws: int,
    ) -> SampledStates:
        records = self.problem.records
        rows = records.offsets[cell : cell + 2]
        inside = times[(times >= records.times[rows[0]]) & (times <= records.times[rows[1] - 1])]

        def gather(pairs: Iterable[tuple[Block, BlockSolver]], draws: int) -> SampledStates:
            total = SampledStates(Evaluation.zeros(1), samples=np.full(len(inside), np.inf))
            for block, built in pairs:
                if len(inside) and set(block.species).intersection(species):
                    found = built.states(request, cell, inside, smoothed=smoothed, draws=draws)
                else:
                    found = States(built.evaluate(request, range(cell, cell + 1)))
                total.evaluation.add(found.evaluation, range(1), rows)
                total.pmf |= {name: pmf for name, pmf in found.pmf.items() if name in species}
                total.paths |= {name: path for name, path in found.paths.items() if name in species}
                total.truncation_error += found.truncation_error
                if isinstance(found, SampledStates) and len(found.samples):
                    total.samples = np.minimum(total.samples, found.samples)
                    total.estimate += found.estimate
            return total

        pairs = self.solvers_for(species)
        whole = gather(pairs, draws)
        # Species that influence nothing seen can make an exact block too large to stay so. The
        # likelihood and the other species' laws are then found without them.
        spoilt = {
            name for b, built in pairs if not isinstance(built, ExactBlock) for name in b.species
        }
        if any(block.exact and spoilt.intersection(block.species) for block in self.plan.blocks):
            core = gather(zip(self.blocks, self.solvers, strict=True), 0)
            whole.pmf |= core.pmf
            whole.evaluation.loglik[:] = 0.0
            whole.evaluation.add(core.evaluation, range(1), rows)
        self._ruled_out(whole.evaluation, request)
        return whole

    def _solvers_for(self, species: tuple[str, ...]) -> list[tuple[Block, BlockSolver]]:
        """Return blocks that hold these species too, although they may influence nothing seen."""
        problem, known = self.problem, dict(zip(self.blocks, self.solvers, strict=True))
        blocks = split_blocks(problem.network, problem.records.observed, (*self._wanted, *species))
        return [
            (block, known.get(block) or choose(problem, block, self._planning)[1])
            for block in blocks
        ]

    def _map(self, method: str, tasks: Sequence[tuple], heavy: bool) -> list:
        if self._remote is not None:
            return self._remote.map(method, tasks)
        threads = self.problem.solver.threads if heavy else 1
        return thread_map(lambda task: getattr(self, method)(*task), tasks, threads)


def _work(solvers: Sequence[BlockSolver]) -> float:
    return sum(built.work if isinstance(built, ExactBlock) else np.inf for built in solvers)
