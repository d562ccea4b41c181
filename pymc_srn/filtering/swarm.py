"""Set up the particle kernel for a block, and run it on one cell."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymc_srn.filtering.blocks import Block, columns
from pymc_srn.filtering.problem import Problem
from pymc_srn.filtering.results import Request
from pymc_srn.filtering.timeline import Timeline, jump_kinds
from pymc_srn.kernels.particles import Observer, Run, Task, run_filter
from pymc_srn.network.expression import Number
from pymc_srn.simulation.mechanism import Move, compile_mechanism, padded
from pymc_srn.simulation.starts import draw_starts

DEFAULT_PARTICLES = 1000
# The reactions allowed to each particle, beyond a hundred for each segment.
_BUDGET = 1e6


def cell_timeline(timeline: Timeline, cell: int, most: int | None = None) -> Timeline:
    """Return the segments of one cell, or the first ``most`` of them."""
    first, last = timeline.offsets[cell : cell + 2]
    last = last if most is None else min(last, first + most)
    return Timeline(np.array([0, last - first]), *(field[first:last] for field in timeline[1:]))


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
        explaining = [
            [padded(len(firing)) + i for i, j in enumerate(observed) if kind[j] == k]
            or [foreign + k]
            for k in range(len(jumps))
        ]
        read = [name for name in records.measured if name in block.species and conditional]
        self._read = [records.measured.index(name) for name in read]
        slots = {name: self.mechanism.first_count + i for i, name in enumerate(self.species)}
        self._observer = Observer(
            explaining=np.array([j for laws in explaining for j in laws], dtype=np.uint32),
            kinds=np.cumsum([0, *map(len, explaining)]),
            foreign=foreign,
            measured=np.array([slots[name] for name in read], dtype=np.int64),
            noisy=np.array([name in records.noise for name in read], dtype=bool),
            kept=np.array([slots[name] for name in kept], dtype=np.uint32),
            factors=np.arange(len(factors), dtype=np.uint32) + np.uint32(foreign + len(jumps)),
        )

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
        rates = np.array(request.rates[cell % len(request.rates)], dtype=float, order="C")
        seen = dict(
            zip(problem.records.observed, problem.first_counts[index].tolist(), strict=True)
        )
        size, first_rates = particle_count(problem, request), rates[timeline.epoch[0]]
        starts = draw_starts(problem.network, problem.starts[index], seen, first_rates, size, rng)
        allowed = budget or _BUDGET + 100.0 * len(timeline.jump)
        task = Task(
            duration=np.array(timeline.duration),
            epoch=np.array(timeline.epoch),
            jump=np.array(timeline.jump) if self.conditional else np.full(len(timeline.jump), -1),
            reading=timeline.reading.take(self._read, axis=1),
            output=timeline.output >= 0,
            rates=rates,
            log_weights=np.require(request.log_weights, float, ["C", "W"]),
            starts=starts.take(self._columns, axis=1),
            seed=rng.integers(2**64, dtype=np.uint64),
            budget=allowed,
            patience=budget or allowed / 50,
        )
        return run_filter(self.mechanism, self._observer, task)

    def final_counts(self, run: Run) -> np.ndarray:
        """Return the counts ``[particle, species]`` at which a run ended."""
        first = self.mechanism.first_count
        return run.particles.rows[:, first : first + len(self.species)].astype(np.int64)
