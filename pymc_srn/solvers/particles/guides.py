"""Build the guide of a cell's particles, from the smoothed means that conditional moments give."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from hashlib import blake2b

import numpy as np
from scipy import linalg

from pymc_srn.compiled.structs import EMPTY
from pymc_srn.errors import InputError
from pymc_srn.network.base import columns
from pymc_srn.network.expression import Call, Expression, Number, Symbol, product
from pymc_srn.network.formula import substitute
from pymc_srn.network.reaction import Reaction
from pymc_srn.problem.augmentation.bursts import pairs_in_a_burst
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.laws.interpreter import scratch_size
from pymc_srn.problem.laws.programs import compile_programs
from pymc_srn.problem.laws.readings import compile_noise
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Request
from pymc_srn.problem.timeline import Timeline, jump_kinds
from pymc_srn.simulation.tilts import PRECISION, SLOPE, log_heights, stretch_size
from pymc_srn.solvers.moments.kept import fixed_totals, moments_keep
from pymc_srn.solvers.moments.moment_solver import MomentSolver
from pymc_srn.solvers.particles.backward import Dynamics, Sweep, sweep
from pymc_srn.solvers.particles.loop import DEEPEST, Guide

NO_GUIDE = Guide(EMPTY, EMPTY, 0, 0)
# The guide is raised to this power. A Gaussian one is too sure where a species comes in bursts,
# and then starves the paths that matter; a flatter one costs little where it is right.
_POWER = 0.6
_MOST_NUMBERS = 3 * 10**7  # in one guide, and in all that are remembered
_MOST_STARTS = 64  # drawn for each particle
_FEWEST_PARTS, _MOST_PARTS = 30, 300  # of a record, beyond one for each segment


@lru_cache(maxsize=8)
def guiding_moments(problem: Problem, block: Block) -> MomentSolver | None:
    """Return the moments of a block, unless they cannot be solved."""
    with suppress(InputError):
        for kept in (moments_keep(problem, block), moments_keep(problem, block, ())):
            if kept != block.species:
                return MomentSolver(problem, block, kept)
    return None


class Guides:
    """The guides for a block, whose ``firing`` reactions are in the order of the particles'."""

    def __init__(
        self, moments: MomentSolver, firing: Sequence[int], misleads: Callable[..., bool]
    ) -> None:
        problem, block = moments.problem, moments.block
        network, observed = problem.network, problem.records.observed
        order = [*firing, *sorted(set(block.reactions) - set(firing))]
        reactions, readings = [network.reactions[j] for j in order], problem.readings_of(block)
        laws = [*map(_between_counts, reactions), *(own.value for own in readings.values())]
        laws += map(_intensity_of_noise, reactions)
        own, (jumps, kinds) = columns(network, block.species), jump_kinds(network, observed)
        self._moments, self._read, counts = moments, [*readings], [*block.species, *observed]
        self._dynamics = Dynamics(
            n=len(own),
            firing=len(firing),
            laws=compile_programs(laws, [*counts, *network.parameters], ()),
            changes=np.ascontiguousarray(network.stoichiometry[order][:, own], dtype=float),
            transfers=_transfers(problem, block),
            kinds=kinds[order],
            jumps=len(jumps),
            maps=np.ascontiguousarray(np.stack(problem.resets[:2], axis=1)[..., own]),
            noise=compile_noise([*readings.values()], counts),
        )
        segments, cells = len(problem.timeline.end), len(problem.records)
        lasting = np.count_nonzero(problem.timeline.duration)
        parts = 1.5 * (moments.stages / 4 - 0.7 * segments)
        parts = np.clip(parts, _FEWEST_PARTS * cells, _MOST_PARTS * cells + lasting)
        self._density = parts / (problem.timeline.duration.sum() or 1.0)
        # In multiplications, for all cells: the moments with their adjoint, the sweep, and Python.
        self.work = (
            3 * moments.work + (parts + 2 * segments) * 8 * (len(own) + 6) ** 3 + 5e6 * cells
        )
        self._misleads = misleads
        self._recent: dict[bytes, Guide] = {}

    def __call__(
        self, request: Request, cell: int, timeline: Timeline, rates: np.ndarray, blind: bool
    ) -> Guide:
        """Return the guide, if there can be one. If ``blind``, it looks past no output time."""
        is_blind = blind & (timeline.output >= 0)
        parts = np.array([cell]), rates, request.noise_table, timeline.end, is_blind
        key = blake2b(b"".join(own.tobytes() for own in parts)).digest()
        if (guide := self._recent.get(key)) is None:
            guide = self._first_sound(request, cell, timeline, rates, is_blind)
            most = min(
                len(self._moments.problem.records), _MOST_NUMBERS // (guide.stretches.size + 1)
            )
            self._recent = dict([*self._recent.items(), (key, guide)][-1 - most :])
        return guide

    def _first_sound(
        self, request: Request, cell: int, timeline: Timeline, rates: np.ndarray, blind: np.ndarray
    ) -> Guide:
        """Return a guide that does not mislead, about the means at these rates or the planned.

        The data decide most of the smoothed means, so those at other rates may serve where the
        moments fail at these.
        """
        planned = self._moments.problem.request.rates_of(cell)
        is_other = planned.shape == rates.shape and not np.array_equal(planned, rates)
        for rates_of_means in (rates, planned) if is_other else (rates,):
            guide = self._build(request, cell, timeline, rates, blind, rates_of_means)
            if guide.species and not self._misleads(request, cell, timeline, rates, guide):
                return guide
        return NO_GUIDE

    def _build(
        self,
        request: Request,
        cell: int,
        timeline: Timeline,
        rates: np.ndarray,
        blind: np.ndarray,
        rates_of_means: np.ndarray,
    ) -> Guide:
        n, parts = self._dynamics.n, np.ceil(timeline.duration * self._density).astype(np.int64)
        offsets, cut = np.append(0, np.cumsum(parts + 1)), _in_parts(timeline, parts)
        if offsets[-1] * (self._moments.size + 2) * (1 + n + n * n) > _MOST_NUMBERS:
            return NO_GUIDE
        if (found := self._moments.smoothed_means(request, cell, cut, rates_of_means)) is None:
            return NO_GUIDE
        means, loglik = found[0], found[1] if rates_of_means is rates else np.nan
        means, updates = np.vstack([means[:1], means]), offsets[1:][timeline.jump < 0]
        means[updates - 1] = means[updates]  # a reading moves nothing, and the later is the better
        dynamics, room = self._dynamics, 2 * len(means) + 200
        reactions, inputs = len(dynamics.kinds), n + timeline.counts.shape[1] + rates.shape[1]
        programs = dynamics.laws, dynamics.noise.arguments, dynamics.noise.programs
        slots, width = max(map(scratch_size, programs)), stretch_size(n, dynamics.firing)
        while room * width <= 2 * _MOST_NUMBERS:
            job = Sweep(
                duration=timeline.duration,
                epoch=timeline.epoch,
                counts=np.ascontiguousarray(timeline.counts),
                jump=timeline.jump,
                reading=timeline.reading.take(self._read, axis=1),
                blind=blind.astype(np.int64),
                offsets=offsets,
                means=means,
                rates=rates,
                noise_table=request.noise_table,
                stretches=np.empty((room, width)),
                first=np.empty(len(means), np.int64),
                slope=np.zeros(n),
                precision=np.zeros((n, n)),
                inputs=np.zeros(inputs),
                gradients=np.zeros((reactions + 1, inputs)),
                by_reaction=np.zeros((3, reactions)),
                vectors=np.zeros((3, n)),
                matrices=np.zeros((3, n, n)),
                system=np.zeros((n, 2 * n + 1)),
                values=np.zeros(slots),
                adjoints=np.zeros(slots),
                true=np.zeros(len(dynamics.noise.arguments.start) + 3),
            )
            if sweep(dynamics, job):
                first, stretches = job.first - job.first[0], job.stretches[job.first[0] :].copy()
                start = np.concatenate(
                    [[0.0], means[0], np.zeros(n), job.slope, job.precision.ravel()]
                )
                _raise_to_power(stretches, n, dynamics.firing)
                _raise_to_power(start, n, 0)
                return Guide(stretches, first[offsets], width, n, start, loglik)
            room *= 4
        return NO_GUIDE


def _raise_to_power(stretches: np.ndarray, species: int, reactions: int) -> None:
    """Flatten a guide in place. A stretch holds logs, except for each reaction's tilt."""
    slope, tilts = 1 + SLOPE * species, 1 + (PRECISION + species) * species
    stretches[..., slope:tilts] *= _POWER
    stretches[..., tilts : tilts + reactions] **= _POWER
    stretches[..., tilts + reactions :] *= _POWER


def chosen_starts(
    guide: Guide, draw: Callable[[int], np.ndarray], size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw more starts than are needed and choose by the guide; return them, and their weights."""

    def heights(starts: np.ndarray) -> np.ndarray:
        logs = np.empty(len(starts))
        log_heights(guide.start, 1.0 * starts, np.empty(guide.species), logs)
        return np.exp((logs - logs.max()).clip(-DEEPEST))

    starts = draw(size)
    if not guide.species or (starts == starts[0]).all():
        return starts, np.full(size, 1 / size)
    own = heights(starts)
    starts = draw(size * int(min(3 * np.mean(own**2) / own.mean() ** 2, _MOST_STARTS)))
    sums = np.cumsum(own := heights(starts))
    picks = np.searchsorted(sums[:-1], (np.arange(size) + rng.random()) * sums[-1] / size)
    return starts[picks], own.mean() / (size * own[picks])


def _transfers(problem: Problem, block: Block) -> np.ndarray:
    """Express, for each total that the start and the data fix, its largest member by the others."""
    totals = 1.0 * fixed_totals(problem, block)
    transfers, state = np.zeros((len(block.species),) * 2), problem.starts[0][0][1]
    if totals.any():
        sizes = [1 + (x if isinstance(x := state[name], int) else 0) for name in block.species]
        fixed = linalg.qr(totals * sizes, mode="r", pivoting=True)[1][
            : np.linalg.matrix_rank(totals)
        ]
        transfers[fixed] = -np.linalg.lstsq(totals[:, fixed], totals)[0].round(12)
    return transfers


def _intensity_of_noise(reaction: Reaction) -> Expression:
    """Return that of a reaction's white noise, or of the noise that would vary as its bursts do."""
    if reaction.burst is None:
        return reaction.white_noise or Number(0.0)
    molecules = Call("max", (_between_counts(reaction), Number(1e-100)))
    return Call("sqrt", (Call("div", (pairs_in_a_burst(reaction.burst), molecules)),))


def _between_counts(reaction: Reaction) -> Expression:
    """Return a law that falls in a straight line to 0 where a mean is short of a reactant."""
    needs = [(Symbol(name), Number(need)) for name, need in reaction.reactants.items()]
    lifted = {count.name: Call("max", (need, count)) for count, need in needs}
    shares = (Call("min", (Call("div", pair), Number(1.0))) for pair in needs)
    # At the need itself, exactly one of the two must carry the gradient.
    return product([substitute(reaction.law, lifted), *shares])


def _in_parts(timeline: Timeline, parts: np.ndarray) -> Timeline:
    """Cut each segment into equal parts and an update that takes no time, with an output each."""
    source = np.repeat(np.arange(len(parts)), parts + 1)
    cut = Timeline(np.array([0, len(source)]), *(own[source] for own in timeline[1:]))
    is_part = np.diff(source, append=-1) == 0
    return cut._replace(
        duration=is_part * cut.duration / parts.clip(1)[source],
        jump=np.where(is_part, -1, cut.jump),
        reading=np.where(is_part[:, None], -1, cut.reading),
        output=np.arange(len(source)),
    )
