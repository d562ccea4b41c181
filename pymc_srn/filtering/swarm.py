"""Set up the particle kernel for a block, and run it on one cell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_srn.arguments import check_size
from pymc_srn.filtering.blocks import Block
from pymc_srn.filtering.problem import Problem
from pymc_srn.filtering.results import Outcome, Request
from pymc_srn.filtering.timeline import Timeline, jump_kinds
from pymc_srn.kernels.interrupts import INTERRUPTED, resume
from pymc_srn.kernels.mechanism import new_setting
from pymc_srn.kernels.memory import Parcel
from pymc_srn.kernels.particles import FULL, Filter, Observer, Results, Task, run_filter
from pymc_srn.kernels.summaries import COUNTS, Summaries, new_index
from pymc_srn.kernels.swarm import new_particles
from pymc_srn.network.expression import Number
from pymc_srn.network.network import columns
from pymc_srn.simulation.mechanism import Move, compile_mechanism, describe_bad_propensity, padded
from pymc_srn.simulation.starts import draw_starts
from pymc_srn.simulation.stationary import NoStationaryLaw

DEFAULT_PARTICLES = 1000
# The reactions allowed to each particle, beyond a hundred for each segment.
_BUDGET = 1e6
_CELLS = 1024  # the kept states for which a snapshot has room at first


@dataclass(frozen=True, eq=False)
class Run:
    """What the particles found, up to the segment at which they stopped."""

    outcome: Outcome
    segment: int
    terms: np.ndarray  # (segment, 2) the log probability of no jump, the log density of the update
    counts: np.ndarray  # (output, particle, species)
    weights: np.ndarray  # (output, particle)
    origins: np.ndarray  # (output, particle) the ancestor at the output before
    final_counts: np.ndarray  # the same three where the run ended
    final_weights: np.ndarray
    final_origins: np.ndarray
    summaries: Summaries
    culprit: int  # a particle with a bad propensity, if that is the outcome


def particle_count(problem: Problem, request: Request) -> int:
    """Return the number of particles that the request or the solver asks for."""
    return request.particles or problem.solver.particles or DEFAULT_PARTICLES


class Swarm:
    """Particles that carry a block's species and then the observed ones.

    With ``factors``, a run sums each of them over the particles that agree in the ``kept``
    species. Unless ``conditional``, the particles ignore the data and fire every reaction.
    """

    def __init__(
        self,
        problem: Problem,
        block: Block,
        *,
        kept: Sequence[str] = (),
        factors: Sequence[Move] = (),
        conditional: bool = True,
    ) -> None:
        network, records = problem.network, problem.records
        self.problem, self.conditional = problem, conditional
        self.species = (*block.species, *records.observed)
        self._columns = columns(network, self.species)
        # Blocks share no species and no reaction, so the first of either tells them apart.
        self._stream = self._columns[0] if block.species else len(network.species)

        changes, kind = jump_kinds(network, records.observed)
        firing = [j for j in block.reactions if kind[j] < 0 or not conditional]
        observed = sorted(set(block.reactions) - set(firing), key=lambda j: (kind[j], j))
        foreign = padded(len(firing)) + padded(len(observed))
        jumps = [dict(zip(records.observed, change, strict=True)) for change in changes.tolist()]
        self.mechanism = compile_mechanism(
            self.species,
            network.parameters,
            [Move.of(network, j) for j in firing],
            [Move.of(network, j) for j in observed],
            [*(Move(Number(1.0), change=jump) for jump in jumps), *factors],
        )
        explaining = np.column_stack([foreign + np.arange(len(jumps)), np.zeros(len(jumps), int)])
        for i, j in reversed(list(enumerate(observed))):
            explaining[kind[j]] = padded(len(firing)) + i, explaining[kind[j], 1] + 1
        read = [name for name in records.measured if name in block.species and conditional]
        self._read = [records.measured.index(name) for name in read]
        slots = {name: self.mechanism.laws + i for i, name in enumerate(self.species)}
        self._observer = Observer(
            explaining=explaining,
            slots=np.array([slots[name] for name in read], dtype=np.int64),
            noisy=problem.noise_programs(read),
            noise=problem.noise,
            measured=len(read),
        )
        self._kept, self._factors = np.array([slots[name] for name in kept], int), len(factors)

    def generator(self, request: Request, cell: int) -> np.random.Generator:
        """Return the random stream of this block in a cell, which no thread shares."""
        return np.random.default_rng([request.seed % 2**64, self._stream, cell])

    def run(
        self,
        request: Request,
        cell: int,
        timeline: Timeline,
        rng: np.random.Generator,
        budget: float | None = None,
    ) -> Run:
        """Filter a cell's own ``timeline``. A ``budget`` of reactions is spent to the last."""
        problem, index = self.problem, self.problem.start_of[cell]
        rates = np.ascontiguousarray(request.rates[cell % len(request.rates)], dtype=float)
        seen = dict(
            zip(problem.records.observed, problem.first_counts[index].tolist(), strict=True)
        )
        size, first_rates = particle_count(problem, request), rates[timeline.epoch[0]]
        outputs = int(np.count_nonzero(timeline.output >= 0))
        numbers = size * (self.mechanism.width + 10 + (outputs + 2) * (len(self.species) + 2))
        check_size(numbers, f"{size:,} particles", "Give fewer particles, or fewer times.")
        start, failure = problem.starts[index], None
        try:
            starts = draw_starts(problem.network, start, seen, first_rates, size, rng)
        except NoStationaryLaw:
            if budget:  # planning, where the cause is worth an error
                raise
            starts, failure = (
                np.zeros((size, len(problem.network.species)), int),
                Outcome.TOO_COSTLY,
            )
        segments = len(timeline.jump)
        allowed = budget or _BUDGET + 100.0 * segments
        task = Task(
            duration=timeline.duration,
            epoch=timeline.epoch,
            jump=timeline.jump if self.conditional else np.full(segments, -1),
            reading=timeline.reading.take(self._read, axis=1),
            output=timeline.output,
            rates=rates,
            log_weights=np.ascontiguousarray(request.log_weights, dtype=float),
            inputs=request.log_weights.shape[1],
            values=np.empty(len(problem.noise.code)),
            starts=starts.take(self._columns, axis=1),
            length=timeline.end[-1] - timeline.end[0],
            budget=allowed,
            patience=budget or allowed / 50,
        )
        mechanism, seed = self.mechanism, int(rng.integers(2**63))
        setting, outcome, cells = new_setting(mechanism, rates.shape[1]), FULL, _CELLS
        while outcome == FULL:
            particles = new_particles(size, mechanism.width, seed)
            results = Results(
                terms=np.zeros((segments, 2)),
                counts=np.empty((outputs, size, mechanism.species)),
                weights=np.empty((outputs, size)),
                origins=np.empty((outputs, size), dtype=np.int64),
            )
            summaries = self._summaries(segments, size, cells)
            job = Filter(mechanism, setting, self._observer, task, particles, results, summaries)
            parcel = Parcel(job)
            outcome, segment = (failure, 0) if failure else run_filter(parcel.address)
            cells *= 8
        if outcome == INTERRUPTED:
            resume()
        totals = particles.rows[:, mechanism.total] + particles.rows[:, mechanism.hazard]
        reached = np.count_nonzero(timeline.output[:segment] >= 0)
        return Run(
            outcome=Outcome(outcome),
            segment=segment,
            terms=results.terms,
            counts=results.counts[:reached],
            weights=results.weights[:reached],
            origins=results.origins[:reached],
            final_counts=particles.rows[:, mechanism.laws :][:, : mechanism.species],
            final_weights=particles.weights,
            final_origins=particles.origins,
            summaries=summaries,
            culprit=int(np.argmin(np.isfinite(totals))),
        )

    def describe_bad_propensity(
        self, request: Request, cell: int, timeline: Timeline, run: Run
    ) -> str:
        """Say where a run met a propensity that is negative or not finite, and which it was."""
        problem, rates = self.problem, request.rates[cell % len(request.rates)]
        state = dict(zip(self.species, run.final_counts[run.culprit].tolist(), strict=True))
        cause = describe_bad_propensity(problem.network, rates[timeline.epoch[run.segment]], state)
        return f"Before {problem.records.where(int(timeline.row[run.segment]))}, {cause}"

    def _summaries(self, segments: int, size: int, cells: int) -> Summaries:
        """Allocate summaries for snapshots that on average have up to ``cells`` entries."""
        kept, factors = len(self._kept), self._factors
        segments, size = (segments, size) if factors else (0, 0)
        index = new_index(size)
        entries = np.empty((2 * segments * min(size, cells) + size, COUNTS + kept + factors))
        offsets, snapshots = np.zeros(2 * segments + 1, int), np.zeros((segments, 2), int)
        return Summaries(
            entries, offsets, snapshots, index, self._kept, kept, factors, len(index) - 1
        )
