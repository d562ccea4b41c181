"""Set up the particle kernel for a block, and run it on one cell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_srn.arguments import check_size
from pymc_srn.compiled.interrupts import INTERRUPTED, resume
from pymc_srn.compiled.memo import MEMO_SIZE
from pymc_srn.compiled.parallel.threads import helped
from pymc_srn.compiled.structs import EMPTY
from pymc_srn.network.base import columns
from pymc_srn.network.expression import Number
from pymc_srn.problem.augmentation.start_laws import UnusableStart
from pymc_srn.problem.augmentation.steps import Spans, in_steps
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.laws.interpreter import scratch_size
from pymc_srn.problem.laws.readings import compile_noise
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Outcome, Request
from pymc_srn.problem.solver import PLAIN, Proposal
from pymc_srn.problem.states.initial import draw_starts
from pymc_srn.problem.timeline import Timeline, cut, jump_kinds
from pymc_srn.simulation.firing import new_setting
from pymc_srn.simulation.leaps import Mover, new_mover
from pymc_srn.simulation.mechanism import (
    Move,
    compile_mechanism,
    describe_bad_propensity,
    moves_of,
    padded,
)
from pymc_srn.solvers.particles.ancestry import Ancestry, trace_back
from pymc_srn.solvers.particles.batches import BATCH, STOPPED, Orders, new_orders
from pymc_srn.solvers.particles.bootstrap import bootstrap_filter
from pymc_srn.solvers.particles.guided import guided_filter
from pymc_srn.solvers.particles.guides import NO_GUIDE, Guides, chosen_starts, guiding_moments
from pymc_srn.solvers.particles.in_step import rows_in_step
from pymc_srn.solvers.particles.loop import FULL, Filter, Guide, Observer, Results, Task
from pymc_srn.solvers.particles.summaries import COUNTS, Summaries, new_index
from pymc_srn.solvers.particles.weighted import Particles, new_particles

DEFAULT_PARTICLES = 1000
# The reactions allowed to each particle, beyond a hundred for each segment.
_BUDGET = 1e6
# With 500 particles: the steps for each piece of a clock's mesh, and the halvings before an update.
_DENSITY, _HALVINGS = 1.5, 4
_JUDGES, _MISLED = 16, 5.0  # the particles that try a guide, and the log-likelihood it may cost
_CELLS = 1024  # the kept states for which a snapshot has room at first


@dataclass(frozen=True, eq=False)
class Run:
    """What the particles found, up to the segment at which they stopped."""

    outcome: Outcome
    segment: int
    timeline: Timeline
    rates: np.ndarray  # (epoch, parameter) for that timeline
    results: Results  # with the counts at only the output times that it reached
    particles: Particles  # where it ended
    counts: np.ndarray  # (particle, species) theirs
    summaries: Summaries
    rng: np.random.Generator  # of this block and cell, which no thread shares

    def smoothed(self, draws: int) -> Ancestry:
        """Return the weights given all the data, and some lines of descent."""
        last, found = self.particles, self.results
        mass = np.bincount(last.origins, last.weights, last.size)
        return trace_back(found.counts, found.weights, found.origins, mass, draws, self.rng)


def particle_count(problem: Problem, request: Request, cell: int | None = None) -> int:
    """Return the particles that the request or the solver asks for: in a cell, or the fewest."""
    counts = request.particles or problem.options.particles or DEFAULT_PARTICLES
    if isinstance(counts, tuple):
        return min(counts) if cell is None else counts[cell]
    return counts


class ParticleFilter:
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
        proposal: Proposal = PLAIN,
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
            moves_of(network, firing),
            moves_of(network, observed),
            [*(Move(Number(1.0), change=jump) for jump in jumps), *factors],
        )
        explaining = np.column_stack([foreign + np.arange(len(jumps)), np.zeros(len(jumps), int)])
        for i, j in reversed(list(enumerate(observed))):
            explaining[kind[j]] = padded(len(firing)) + i, explaining[kind[j], 1] + 1
        readings = problem.readings_of(block) if conditional else {}
        self._read, names = [*readings], [""] * self.mechanism.laws + [*self.species]
        maps = np.ascontiguousarray(np.stack(problem.resets[:2], axis=1)[..., self._columns])
        self._observer = Observer(explaining, maps, compile_noise([*readings.values()], names))
        self.clock, self._kinds = problem.clock(block), len(changes)
        self._kept = np.array([names.index(name) for name in kept], int)
        self._factors, self._leap, self.guides = len(factors), proposal.leap, None
        if proposal.guided and conditional and (moments := guiding_moments(problem, block)):
            self.guides = Guides(moments, firing, self._misleads)
        reactions = (network.reactions[j] for j in firing)
        self._is_plain = not (proposal.leap or any(x.white_noise or x.burst for x in reactions))
        is_interpreted = self.mechanism.monomials[: self.mechanism.trees, 3]
        self._moves_in_step = self._is_plain and bool(firing) and not is_interpreted.any()

    def steps(self, request: Request, cell: int, timeline: Timeline) -> tuple[Timeline, np.ndarray]:
        """Return a cell's timeline and rates, cut into steps if a law reads the time.

        The steps shorten as the particles grow, so that their error stays far below the noise. A
        fast species shows the rates of the last step alone, so those before an update shrink.
        """
        rates = request.rates_of(cell)[None]
        if not self.clock:
            return timeline, rates[0]
        growth = max(particle_count(self.problem, request, cell) / 500, 1.0)
        mesh = self.clock.checked_mesh(Spans.of(timeline, timeline.epoch, rates))
        density, ends = _DENSITY * growth**0.125, timeline.duration > 0
        shares = 0.5 ** np.arange(1, _HALVINGS + np.log2(growth) / 2 + 1) / density
        gaps = np.outer(mesh.widths_before(timeline.end[ends]), shares)
        cuts = (timeline.end[ends, None] - gaps)[gaps < timeline.duration[ends, None]]
        timeline = cut(timeline, np.sort(cuts))
        steps = self.clock.cut(Spans.of(timeline, timeline.epoch, rates), mesh, density)
        fields = in_steps(timeline, steps, ("counts", "row"), ("jump", "reading", "output"))
        return Timeline(**fields), steps.rates

    def run(
        self,
        request: Request,
        cell: int,
        timeline: Timeline,
        budget: float = 0.0,
        blind: bool = True,
    ) -> Run:
        """Filter a cell's own ``timeline``. A ``budget`` of reactions is spent to the last.

        Filtered laws need a ``blind`` guide, which looks past no output time.
        """
        return self.run_steps(request, cell, *self.steps(request, cell, timeline), budget, blind)

    def run_steps(
        self,
        request: Request,
        cell: int,
        timeline: Timeline,
        rates: np.ndarray,
        budget: float = 0.0,
        blind: bool = True,
    ) -> Run:
        """Filter a timeline that is in `steps` already."""
        guide = self.guides(request, cell, timeline, rates, blind) if self.guides else NO_GUIDE
        return self._run(request, cell, timeline, rates, guide, budget)

    def _misleads(
        self, request: Request, cell: int, timeline: Timeline, rates: np.ndarray, guide: Guide
    ) -> bool:
        """Say whether a few particles, with a seed of their own, fare far better without a guide.

        Where the moments are wrong, it can drive every particle away from the data. It has not done
        so if the particles agree with the moments.
        """
        few = replace(request, seed=-1, particles=_JUDGES)
        unread = timeline._replace(output=np.full_like(timeline.output, -1))
        whole = len(timeline.jump)
        guided = self._run(few, cell, unread, rates, guide)
        loglik = guided.results.terms.sum()
        if guided.segment == whole and abs(loglik - guide.loglik) < _MISLED:
            return False
        plain = self._run(few, cell, unread, rates, NO_GUIDE)
        is_better = guided.segment < whole or plain.results.terms.sum() > loglik + _MISLED
        return plain.segment == whole and is_better

    def _run(
        self,
        request: Request,
        cell: int,
        timeline: Timeline,
        rates: np.ndarray,
        guide: Guide,
        budget: float = 0.0,
    ) -> Run:
        problem, index = self.problem, self.problem.start_of[cell]
        rng = np.random.default_rng([request.seed % 2**64, self._stream, cell])
        size, first_rates = particle_count(problem, request, cell), rates[timeline.epoch[0]]
        outputs = int(np.count_nonzero(timeline.output >= 0))
        numbers = size * (self.mechanism.width + 10 + (outputs + 2) * (len(self.species) + 2))
        check_size(numbers, f"{size:,} particles", "Give fewer particles, or fewer times.")
        given, failure = (problem.starts[index], problem.first_counts[index], first_rates), None

        def draw(count: int) -> np.ndarray:
            return draw_starts(problem.network, *given, count, rng).take(self._columns, axis=1)

        try:
            starts, weights = chosen_starts(guide, draw, size, rng)
        except UnusableStart:
            if budget:  # planning, where the cause is worth an error
                raise
            starts, weights = np.zeros((size, len(self.species)), int), np.ones(size)
            failure = Outcome.TOO_COSTLY
        segments, observer, noise = len(timeline.jump), self._observer, self._observer.noise
        allowed = budget or _BUDGET + 100.0 * segments
        task = Task(
            duration=timeline.duration,
            epoch=timeline.epoch,
            jump=np.where(self.conditional | (timeline.jump >= self._kinds), timeline.jump, -1),
            reading=timeline.reading.take(self._read, axis=1),
            output=timeline.output,
            rates=rates,
            noise_table=request.noise_table,
            scratch=np.empty(max(map(scratch_size, (noise.arguments, noise.programs)))),
            true=np.empty(len(noise.arguments.start)),
            densities=np.empty(MEMO_SIZE),
            starts=starts,
            length=timeline.end[-1] - timeline.end[0],
            budget=allowed,
            patience=budget or allowed / 50,
        )
        mechanism, seed = self.mechanism, int(rng.integers(2**63))
        setting, outcome, cells = new_setting(mechanism, rates.shape[1]), FULL, _CELLS
        while outcome == FULL:
            particles = new_particles(weights / weights.sum(), mechanism.width, seed)
            results = Results(
                terms=np.zeros((segments, 2)),
                spent=np.zeros(1),
                counts=np.empty((outputs, size, mechanism.species)),
                weights=np.empty((outputs, size)),
                origins=np.empty((outputs, size), dtype=np.int64),
            )
            results.terms[0, 0] = np.log(weights.sum()) if guide.species else 0.0
            summaries = self._summaries(segments, size, cells)
            orders = new_orders(size)
            shared = observer, task, particles, results, summaries, guide, orders.address
            job = Filter(mechanism, setting, *shared, self._mover(task, guide))
            outcome, segment = (failure, 0) if failure else self._filter(job, orders)
            cells *= 8
        if outcome == INTERRUPTED:
            resume()
        if outcome != Outcome.FINE:
            reached = np.count_nonzero(timeline.output[:segment] >= 0)
            results = results.replace(counts=results.counts[:reached])
        counts = particles.rows[:, mechanism.laws :][:, : mechanism.species]
        return Run(
            Outcome(outcome), segment, timeline, rates, results, particles, counts, summaries, rng
        )

    def _mover(self, task: Task, guide: Guide) -> Mover:
        rows = rows_in_step(self.mechanism) if self._moves_in_step and guide.species else EMPTY
        return new_mover(self.mechanism, self._leap, task.length, guide.species, in_step=rows)

    def _filter(self, job: Filter, orders: Orders) -> tuple[int, int]:
        kernel = bootstrap_filter if self._is_plain and not job.guide.species else guided_filter

        def help_out() -> None:
            setting = job.setting.replace(values=job.setting.values.copy())
            own = {"mover": self._mover(job.task, job.guide), "orders": orders.address}
            kernel(job.replace(setting=setting, **own), True)

        most = job.particles.size // (2 * BATCH) - 1
        with helped(help_out, most, self.problem.options.threads):
            try:
                return kernel(job, False)
            finally:
                orders.counters[STOPPED] = 1

    def describe_bad_propensity(self, run: Run) -> str:
        """Say where a run met a propensity that is negative or not finite, and which it was."""
        problem, rates, timeline = self.problem, run.rates, run.timeline
        totals = run.particles.rows[:, [self.mechanism.total, self.mechanism.hazard]].sum(axis=1)
        counts = run.counts[np.argmin(np.isfinite(totals))].tolist()
        state = dict(zip(self.species, counts, strict=True))
        cause = describe_bad_propensity(problem.network, rates[timeline.epoch[run.segment]], state)
        return f"Before {problem.records.where(int(timeline.row[run.segment]))}, {cause}"

    def _summaries(self, segments: int, size: int, cells: int) -> Summaries:
        """Allocate summaries for snapshots that on average have up to ``cells`` entries."""
        kept, factors = len(self._kept), self._factors
        segments, size = (segments, size) if factors else (0, 0)
        entries = np.empty((2 * segments * min(size, cells) + size, COUNTS + kept + factors))
        offsets, snapshots = np.zeros(2 * segments + 1, int), np.zeros((segments, 2), int)
        return Summaries(entries, offsets, snapshots, new_index(size), self._kept, factors)
