"""Compare conditional moments with particles at many rates, span by span of the records.

A constant error is harmless, and what shifts a posterior is how the error changes with the rates.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_srn.errors import AccuracyWarning
from pymc_srn.planning.bias import needs_no_check
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.planning.particle_count import particles_for, reactions_per_particle, variances_of
from pymc_srn.problem.requests import Evaluation, Outcome

Arguments = tuple[np.ndarray, np.ndarray]  # rates, and the noise table

_SPAN = 60  # rows, over which the particles' noise stays small
_FIRST, _FEWEST, _MOST = 200, 50, 20_000  # particles; CMP has no fewer than the first
_PILOT_POINTS = 12
# For a quick check: the noise variance to aim at, the reactions in one run, and a large error.
_QUICK_NOISE, _QUICK_REACTIONS, _LARGE = 0.15, 4e6, 0.3


class Errors(NamedTuple):
    """The particles' log-likelihood less that of the moments."""

    # (point, run, group, span): -inf where the particles died, and NaN later in that record.
    spans: np.ndarray
    moments: np.ndarray  # (point, group) their log-likelihood
    doubt: Evaluation | None  # the worst evaluation, if any failed or was inaccurate

    @property
    def totals(self) -> np.ndarray:
        """The errors (point, run, group)."""
        return np.nansum(self.spans, axis=3)


class Comparison:
    """Two likelihoods of one problem. A *group* is the cells that share a set of rates."""

    def __init__(
        self, moments: Likelihood, live: Likelihood, groups: int, rng: np.random.Generator
    ) -> None:
        self.moments, self.live, self._rng = moments, live, rng
        self._given, offsets = live.problem.options.particles, live.problem.records.offsets
        self.particles: int = self._given or _FIRST
        edges = offsets[[0, -1]] if groups == 1 else offsets
        self.rows = float(np.median(np.diff(edges)))  # in a typical group
        self._shape = groups, max(round(self.rows / _SPAN), 1)
        group = np.repeat(np.arange(groups), np.diff(edges))
        rank = (np.arange(len(group)) - edges[group]) * self._shape[1] // np.diff(edges)[group]
        self._span = group * self._shape[1] + rank
        self._blocks = [i for i, solver in enumerate(live.solvers) if solver.is_noisy]

    def errors(self, points: Sequence[Arguments], runs: int = 2, more: int = 1) -> Errors:
        """Run fresh particles at each point, some times over, and ``more`` times the usual."""
        particles = max(min(more * self.particles, _MOST), self.particles)
        seeds = self._rng.integers(2**63, size=(len(points), runs)).tolist()
        requests = [
            self.live.request(*point, seed, particles, terms=True)
            for point, own in zip(points, seeds, strict=True)
            for seed in own
        ]
        smooth = self.moments.evaluate_many(requests[::runs], self._blocks)
        live = self.live.evaluate_many(requests, self._blocks)
        for found in (found for found in smooth if found.outcome.any()):
            self.moments.check(found)
        base = np.array([self._by_span(found) for found in smooth])
        spans = np.reshape(
            [self._by_span(found) for found in live], (len(points), runs, *self._shape)
        )
        doubts = [
            x for x in (*smooth, *live) if x.error.any() or x.outcome.max() > Outcome.IMPOSSIBLE
        ]
        doubt = max(doubts, key=lambda x: (x.outcome.max(), x.error.sum()), default=None)
        return Errors(spans - np.nan_to_num(base, neginf=0.0)[:, None], base.sum(axis=2), doubt)

    @np.errstate(invalid="ignore")
    def rough_errors(self, points: Sequence[Arguments]) -> np.ndarray:
        """Return the error at each point from one run, although either side may fail there."""
        seeds = self._rng.integers(2**63, size=len(points)).tolist()
        pairs = zip(points, seeds, strict=True)
        requests = [self.live.request(*point, seed, self.particles) for point, seed in pairs]
        live, smooth = (
            own.evaluate_many(requests, self._blocks) for own in (self.live, self.moments)
        )
        return np.array([x.loglik.sum() for x in live]) - [x.loglik.sum() for x in smooth]

    def _by_span(self, found: Evaluation) -> np.ndarray:
        assert found.survival is not None and found.update is not None
        terms = np.nan_to_num(found.survival + found.update, neginf=0.0, posinf=0.0)
        sums, ends = (
            np.bincount(self._span, terms, np.prod(self._shape)),
            self.live.problem.records.offsets[1:],
        )
        for cell in np.flatnonzero(found.outcome):
            sums[self._span[found.row[cell] : ends[cell]]] = np.nan
            sums[self._span[found.row[cell]]] = -np.inf
        return sums.reshape(self._shape)

    def choose_particles(
        self, points: Sequence[Arguments], target: float, reactions: float
    ) -> float:
        """Aim at a variance for each group within some reactions, and return the one expected."""
        fewest = _FIRST if self.live.has_tables else _FEWEST
        most = np.clip(reactions / reactions_per_particle(self.live), 2 * _FIRST, _MOST)
        while True:
            variance = noise_of(self.errors(points[:: -(-len(points) // _PILOT_POINTS)]))
            used = self.particles
            if not self._given:
                self.particles = particles_for(
                    variance * used, target, fewest, min(most, 6 * used), -1
                )
            # A variance falls in proportion to the particles only once it is small.
            if self.particles <= 3 * used:
                return variance * used / self.particles


def noise_of(errors: Errors) -> float:
    """Return the typical variance of a group's log-likelihood, from pairs of runs."""
    points, _, groups, _ = errors.spans.shape
    pairs = errors.spans.reshape(points, 2, -1).swapaxes(0, 1)
    lost = (~np.isfinite(pairs)).all(axis=0).mean(axis=0)
    return float((variances_of(pairs).typical + 25 * lost**2).sum() / groups)


def warn_if_particles_disagree(moments: Likelihood, points: Sequence[Arguments]) -> None:
    """Warn if the error of conditional moments changes much over some points of a posterior."""
    rng, groups = np.random.default_rng(0), len(points[0][0])
    comparison = Comparison(moments, moments.with_particles(), groups, rng)
    fault = "could not be checked, since the particles are too noisy on these data"
    if reactions_per_particle(moments) > _QUICK_REACTIONS / 10:
        if needs_no_check(moments, moments.request(*points[-1])):
            return
        fault = "could not be checked quickly, since the particles would be slow"
    elif comparison.choose_particles(points, _QUICK_NOISE, _QUICK_REACTIONS) < 4:
        spread, noise = _spread(comparison.errors(points).totals)
        if _LARGE**2 / 2 < spread < 3 * noise:  # in doubt
            comparison.particles *= 4
            spread, noise = _spread(comparison.errors(points).totals)
        if spread < max(_LARGE**2, 3 * noise):
            return
        fault = (
            f"disagree with particles: the error of their log-likelihood varies by "
            f"{spread**0.5:.1f} where the sampler has been, and can shift the posterior by as many "
            "standard deviations"
        )
    warnings.warn(
        f"The conditional moments {fault}. Use pymc_srn.sample, which corrects them, or keep the "
        "species that have few molecules.",
        AccuracyWarning,
        stacklevel=2,
    )


def _spread(totals: np.ndarray) -> tuple[float, float]:
    """Return the variance of errors (point, 2, group) over the points, and its standard error."""
    totals = np.maximum(totals, np.max(totals, axis=(0, 1)).clip(-1e300) - 8)
    first, second = (totals - totals.mean(axis=(0, 1))).swapaxes(0, 1)
    return np.mean(first * second), np.mean((first - second) ** 2) / 2 / first.size**0.5
