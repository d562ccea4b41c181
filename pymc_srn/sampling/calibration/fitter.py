"""One projected process: its moments, their error as particles measure it, and its correction."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph import clone_replace

from pymc_srn.distribution.graphs.planned import PlannedLikelihood
from pymc_srn.distribution.graphs.tensors import interpret
from pymc_srn.distribution.observed import ObservedProcess
from pymc_srn.network.expression import symbols
from pymc_srn.planning.bias import needs_no_check, warn_of_bias
from pymc_srn.planning.comparison import Arguments, Comparison, Errors
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.planning.particle_count import reactions_per_particle
from pymc_srn.posterior.progress import with_progress
from pymc_srn.problem.augmentation.start_columns import is_start_column
from pymc_srn.problem.requests import Evaluation
from pymc_srn.sampling.calibration.density import Inputs, SmoothDensity, candidate_inputs
from pymc_srn.sampling.calibration.regression import Correction, fit_correction, strays

Values = Sequence[np.ndarray]  # of the model's free variables, in its order

# Past these rows, the particles stay as many and the ensemble is spread wider than the posterior.
# Its spread then grows as their noise does, so the correction costs in proportion to the data.
_ROWS = 150
_NOISE = 0.6  # the variance to aim at, for that many rows
_REACTIONS = 1e7  # allowed to one run of the particles over them
_MOST_REACTIONS = 1e6  # of one particle in a cell, past which nothing is measured
# The shift of the posterior to aim at, in sds, by the log10 of a run's share of those reactions.
_COSTS, _PRECISIONS = (-2.0, -1.3, 0.0, 1.0), (0.04, 0.045, 0.06, 0.12)
_WORTH_A_TRIAL = 1e3  # reactions of one particle, past which a guide may save more than it costs
_MOST_STRAYS, _MORE = 4, 16  # points that are measured again, with so many times the particles
_MOST_POINTS, _BATCH = 400, 16
# Limits: on that precision, and on the variance of the error that the correction leaves.
_IMPRECISE, _MISFIT = 0.15, 0.08
_GROSS, _MISSED = 2.0, 0.02  # an error that hides mass, and the share of it that may be hidden


class Check(NamedTuple):
    """How a correction fares. Variances are for as many rows as need no wider ensemble."""

    noise: float  # of the particles' log-likelihood
    misfit: float  # of the error that is left
    is_noisy: bool  # the particles cannot measure the error
    is_misfit: bool  # they show that the correction does not follow it
    is_blind: bool = False  # they show mass where the corrected moments have next to none

    @property
    def is_faulty(self) -> bool:
        """Whether any of those holds."""
        return self.is_noisy or self.is_misfit or self.is_blind


class Corrector:
    """Learns the error of a process's moments, as a function of its rates and its noise's."""

    def __init__(
        self,
        process: ObservedProcess,
        live: Likelihood,
        moments: Likelihood,
        probes: Sequence[Values],
        rng: np.random.Generator,
    ) -> None:
        self.process, self.live, self.moments = process, live, moments
        free = process.model.free_RVs
        candidates = candidate_inputs(process.rates, process.noise_parameters)
        observed = {rv: process.model.rvs_to_values[rv] for rv in process.model.observed_RVs}
        self._candidates = _function(free, [candidates], observed)
        self._arguments = _function(free, [process.rates, process.noise_table], observed)
        probed = np.array([np.array(self._candidates(*values)[0]) for values in probes])
        self._inputs = Inputs.find(probed, self._relevant(probed.shape[2]))
        self.comparison = Comparison(moments, live, probed.shape[1], rng)
        self.is_exact = moments.plan.exact  # or as good as that
        self.power = 1.0 if self.is_exact else min(_ROWS / self.comparison.rows, 1.0)
        self.power = 1.0 if self.power > 0.6 else self.power

        planned = PlannedLikelihood(moments, process.data, is_corrected=True)
        self.density = SmoothDensity(planned, self._inputs, self.power < 1)
        self.correction = self._frame = Correction.none(probed.shape[1], len(self._inputs.varying))
        self.check = Check(0.0, 0.0, False, False)
        self.doubt: Evaluation | None = None
        self._precision, self._is_replanned = _PRECISIONS[1], False
        self._measured: list[tuple[np.ndarray, Errors]] = []

    def inputs(self, points: Sequence[Values]) -> np.ndarray:
        """Return the correction's inputs (point, group, input)."""
        return np.array([self._candidates(*x)[0][:, self._inputs.varying] for x in points])

    def arguments(self, points: Sequence[Values]) -> list[Arguments]:
        """Return those of a likelihood at each point."""
        found = (self._arguments(*values) for values in points)
        return [(np.array(rates), np.array(table)) for rates, table in found]

    def begin(self, ensemble: Sequence[Values]) -> None:
        """Forget the measurements so far, and choose the particles for a new ensemble."""
        self._measured, self.doubt = [], None
        if self.is_exact:
            return
        self._frame, noise = Correction.over(self.inputs(ensemble)), np.inf
        points = self.arguments(ensemble[:: len(ensemble) // 12])
        if not self._is_replanned and reactions_per_particle(self.live) > _WORTH_A_TRIAL:
            # The plan was made at the initial point, which may be far from the data.
            self.live = self.comparison.live = self.live.with_proposals_for(*points[-1])
            self._is_replanned = True
        reactions = reactions_per_particle(self.live)
        if reactions < _MOST_REACTIONS * len(self.process.data):
            allowed = _REACTIONS * len(self._frame.level) / self.power
            noise = self.power * self.comparison.choose_particles(
                points, _NOISE / self.power, allowed
            )
            excess = reactions * self.comparison.particles / allowed
            self._precision = float(np.interp(np.log10(excess), _COSTS, _PRECISIONS))
        elif all(needs_no_check(self.moments, self.moments.request(*x)) for x in points[::4]):
            self.is_exact, self.comparison.particles, noise = True, 0, 0.0
        self.check = Check(noise, 0.0, noise > 4.0, False)

    @property
    def points_wanted(self) -> int:
        """How many more points the correction needs, each with two runs of the particles."""
        if self.is_exact or self.check.is_noisy:
            return 0
        wanted = (self.check.noise / 2 + max(self.check.misfit, 0)) / self._precision**2
        wanted = min(max(wanted, 48 + 2 * len(self._inputs.varying)), _MOST_POINTS)
        return max(int(wanted) - sum(len(inputs) for inputs, _ in self._measured), 0)

    def errors(self, points: Sequence[Values], runs: int, title: str, show: bool) -> Errors:
        """Measure the error of the moments at some points."""
        batches = [points[first : first + _BATCH] for first in range(0, len(points), _BATCH)]
        shown = with_progress(batches, f"{title} {self.process.name}", len(batches), show)
        found = [self.comparison.errors(self.arguments(batch), runs) for batch in shown]
        self.doubt = next((own.doubt for own in found if own.doubt), self.doubt)
        return Errors(
            np.vstack([x.spans for x in found]), np.vstack([x.moments for x in found]), None
        )

    def measure(self, points: Sequence[Values], show: bool) -> None:
        """Measure at more points, and fit the correction to all since `begin`."""
        if not len(points):
            return
        errors = self.errors(points, 2, "Calibrating", show)
        # Both runs may have lost the data, as when an epidemic dies out in all their particles.
        far = np.flatnonzero(strays(errors.totals.max(axis=1)).any(axis=1))
        if 0 < len(far) <= _MOST_STRAYS:
            again = self.arguments([points[i] for i in far.tolist()])
            errors.spans[far] = self.comparison.errors(again, more=_MORE).spans
        self._measured.append((self.inputs(points), errors))
        inputs = np.vstack([own for own, _ in self._measured])
        spans = np.vstack([own.spans for _, own in self._measured])
        loglik = np.vstack([own.moments for _, own in self._measured])
        informed = self.power * loglik if self.power < 1 else None
        self.correction, *variances = fit_correction(self._frame, inputs, spans, informed)
        noise, misfit, doubt = (self.power * variance for variance in variances)
        is_noisy = noise / 2 > _IMPRECISE**2 * _MOST_POINTS
        self.check = Check(noise, misfit, is_noisy, misfit - 2.5 * doubt > _MISFIT)

    def weigh_outside(self, points: Sequence[Values], log_ratios: np.ndarray) -> None:
        """Add up the mass at points where the error is gross, given their importance ratios."""
        if self.is_exact:
            return
        corrections = self.correction(self.inputs(points))
        errors = self.comparison.rough_errors(self.arguments(points)) - corrections.sum(axis=1)
        is_gross = errors > _GROSS + 3 * (self.check.noise * corrections.shape[1]) ** 0.5
        missed = np.exp((errors + log_ratios)[is_gross].clip(max=50)).sum() / len(points)
        self.check = self.check._replace(is_blind=bool(missed > _MISSED))

    def publish(self, is_tempered: bool) -> None:
        """Hand the correction to the model."""
        self.density.update(self.correction, self.power if is_tempered else 1.0)

    def check_particles(self, point: Values) -> None:
        """Warn if the likelihood that is taken as true was cut short, or is biased at a point."""
        if self.doubt is not None:
            self.live.check(self.doubt)
        if not (self.is_exact or self.check.is_noisy):
            [arguments], cells = self.arguments([point]), len(self._frame.level)
            scale = (cells / self.power) ** 0.5
            warn_of_bias(self.live, *arguments, self.comparison.particles, scale)

    def _relevant(self, candidates: int) -> np.ndarray:
        """Mark the candidates that bear on the projected blocks."""
        network, solvers = self.process.experiment.network, self.live.part("noisy")
        reactions = [network.reactions[j] for solver in solvers for j in solver.block.reactions]
        used = {name for reaction in reactions for name in symbols(reaction.law)}
        used |= {name for own in reactions if own.white_noise for name in symbols(own.white_noise)}
        # Any rate can bear on a stationary start, through the first observed counts.
        rates = [network.stationary or n in used or is_start_column(n) for n in network.parameters]
        rates *= self.live.problem.rates.values.shape[1]
        return np.array(rates + [True] * (candidates - len(rates)), dtype=bool)


def _function(free: list, outputs: list, observed: dict) -> Callable[..., list[np.ndarray]]:
    given = {rv: rv.type() for rv in free}
    # Unlike graph_replace, this allows one replaced variable to be the parent of another.
    replaced = clone_replace([v.copy() for v in outputs], given | observed)
    return interpret(list(given.values()), replaced)
