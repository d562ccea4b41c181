"""One projected process: the error of its moments as particles measure it, and its correction."""

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from pymc_srn.distribution.observed import ObservedProcess
from pymc_srn.planning.accuracy import warn_of_bias
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.planning.plan import ASSUMED, MEASURED, Accuracy, Figure
from pymc_srn.planning.trials import (
    Estimate,
    affordable,
    allocate_particles,
    choose_particles,
    fewest_particles,
    scored,
)
from pymc_srn.problem.budgets import BUDGETS
from pymc_srn.problem.requests import Evaluation, Outcome, Request
from pymc_srn.progress import with_progress
from pymc_srn.sampling.calibration.corrected_model import CorrectedDensity, all_inputs
from pymc_srn.sampling.calibration.regression import Correction, Fit, fit_correction, outliers
from pymc_srn.sampling.settings import SETTINGS
from pymc_srn.sampling.space import Space

BATCH = 16  # points that are measured together
_SPAN = 60  # rows, over which the particles' noise stays small
_MULTIPLE = 16  # of the particles. They are few in each run, and should fill whole vectors.
# The factors by which the power of the likelihood may grow in one round. Less is not worth a round.
_LEAST_NARROWING, _MOST_NARROWING = 2.0, 4.0
# Particles whose noise lies between these serve for a new ensemble too, and are not chosen again.
_LEAST_KEPT_NOISE, _MOST_KEPT_NOISE = SETTINGS.noise / 3, 1.5 * SETTINGS.most_noise


class Measured(NamedTuple):
    """The particles' log-likelihood less that of the moments, at some points."""

    inputs: np.ndarray  # (point, input)
    errors: np.ndarray  # (point, run, group, span) -inf where the particles died, and NaN after
    moments: np.ndarray  # (point, group) their own log-likelihood
    by_cell: np.ndarray  # (point, run, cell) the same errors, summed over each cell


class Corrector:
    """Learns the error of a process's moments, as a function of its rates and its noise's.

    A *group* is the cells that are corrected together: all of them, or each on its own.
    """

    def __init__(
        self, process: ObservedProcess, moments: Likelihood, space: Space, rng: np.random.Generator
    ) -> None:
        self.process, self.moments, self._rng = process, moments, rng
        self._inputs = space.function([all_inputs(process.rates, process.noise_parameters)])
        self._arguments = space.function([process.rates, process.noise_table])
        self.density, self.correction = CorrectedDensity(process, moments), Correction.none()
        self.reference: Likelihood = moments  # with particles in place of the moments, later
        self.particles, self.power = 0, 1.0
        self._allocation = np.ones(len(process.records))  # multiplies each cell's particles
        self.is_exact = moments.plan.exact  # or so nearly that no particles need check it
        self.fit = Fit(self.correction, 0.0, 0.0, 0.0)
        self.hides_mass = False
        self._worst: Evaluation | None = None
        self._measured: list[Measured] = []

    def inputs(self, points: np.ndarray) -> np.ndarray:
        """Return all that the correction may depend on (point, input)."""
        return np.array([self._inputs(point)[0] for point in points])

    def temper_for(self, ensemble: np.ndarray) -> None:
        """Choose the power of the likelihood that spreads the points as far as may be needed."""
        self.power = 1.0
        if not self.is_exact:
            groups = len(self._frame_over(ensemble).level)
            self.power = _rounded(SETTINGS.rows * groups / len(self.process.records.times))

    def narrow(self) -> bool:
        """Spread the points less if the particles' noise allows it, and say whether it does.

        The error is nearer to a quadratic over a smaller region. The noise may grow as large as a
        misfit, but no larger: it would then bend the correction more than the misfit does.
        """
        allowed = max(SETTINGS.most_noise, self.fit.misfit)
        room = min(allowed / max(self.fit.noise, 1e-9), _MOST_NARROWING)
        if self.power == 1 or self.is_exact or room < _LEAST_NARROWING:
            return False
        before, self.power = self.power, _rounded(room * self.power)
        self.fit = self.fit._replace(noise=self.fit.noise * self.power / before)
        return True

    def start_at(self, sketch: np.ndarray) -> None:
        """Take no correction yet, in the coordinates of some points as tempering spreads them."""
        frame = self._frame_over(sketch)
        self.correction = frame._replace(whitening=frame.whitening * self.power**0.5)

    def confine(self, reach: float) -> None:
        """Hold the posterior within so many times the ensemble's extent, until the next fit."""
        self.correction = self.correction.confined(reach, 1 / self.power)

    def begin(self, ensemble: np.ndarray) -> None:
        """Forget the measurements that lie far from a new ensemble, and choose its particles."""
        earlier, self._measured, self._worst, self.hides_mass = self._measured, [], None, False
        if self.is_exact:
            return
        self._frame = self._frame_over(ensemble)
        for own in earlier:
            is_near = self._frame.is_near(own.inputs)
            if is_near.any() and own.moments.shape[1] == self.groups:
                self._measured.append(Measured(*(field[is_near] for field in own)))
        if _LEAST_KEPT_NOISE < self.fit.noise < _MOST_KEPT_NOISE:
            self.fit = Fit(self.correction, self.fit.noise, 0.0, 0.0)
            return
        typical = self._request(ensemble[np.argsort(_distances(ensemble))[len(ensemble) // 2]])
        # The work of a run grows with the data, as does the noise that is allowed to it.
        work = BUDGETS.slow_work / 3 * self.groups / self.power
        allowed = SETTINGS.noise / self.power
        if self.reference is self.moments:
            self.reference = self.process.likelihood.with_particles_at(typical, allowed)
        noise = np.inf
        solvers = self.reference.part("noisy")
        if affordable(solvers, BUDGETS.slow_work) < fewest_particles(solvers):
            allowed = SETTINGS.most_noise / self.power
        if affordable(solvers, 10 * work) >= fewest_particles(solvers):
            noise = self._choose_particles(ensemble[:6], allowed, work)
        elif all(own.assumed_bias(typical) is not None for own in self.moments.part("projected")):
            self.is_exact, noise = True, 0.0
        self.fit = Fit(self.correction, self.power * noise, 0.0, 0.0)

    @property
    def groups(self) -> int:
        return len(self._frame.level)

    @property
    def count(self) -> int:
        """The number of points that have been measured."""
        return sum(len(own.inputs) for own in self._measured)

    @property
    def is_noisy(self) -> bool:
        """Whether the particles cannot measure the error, even at all the points of an ensemble."""
        return self.fit.noise / 2 > (3 * SETTINGS.shift) ** 2 * SETTINGS.first_points

    @property
    def is_biased(self) -> bool:
        """Whether a span's estimates have tails so heavy that their mean falls short of the truth.

        No number of points mends that, and the fit cannot see it.
        """
        spans = self._measured[0].errors.shape[3] if self._measured else np.inf
        return bool(self.fit.noise / self.power / spans > BUDGETS.large_noise**2)

    @property
    def is_misfit(self) -> bool:
        """Whether they show that the correction does not follow the error."""
        return self.fit.misfit - BUDGETS.standard_errors * self.fit.doubt > SETTINGS.misfit

    @property
    def points_wanted(self) -> int:
        """How many points the correction needs in all, each with two runs of the particles."""
        if self.is_exact or self.is_noisy:
            return 0
        precise = (self.fit.noise / 2 + max(self.fit.misfit, 0)) / SETTINGS.shift**2
        quick = 3 * BUDGETS.slow_work / (2 * self.reference.cost(self.particles))
        fewest = 3 * BATCH + 2 * self._frame.slopes.shape[1]
        return int(min(max(np.clip(quick, precise / 4, precise), fewest), SETTINGS.first_points))

    @property
    def accuracy(self) -> Accuracy:
        """The particles' noise, and the sd over the posterior of the error that is left."""
        if self.is_exact:
            why = "the counts vary little"
            return Accuracy(bias=None if self.moments.plan.exact else Figure(ASSUMED, 0.1, 0, why))
        noise = Figure(MEASURED, (self.fit.noise * self.groups / self.power) ** 0.5)
        if self.is_noisy or not self.count:
            return Accuracy(noise, Figure.unknown("the particles are too noisy or slow"))
        left = max(self.fit.misfit, 0.0)
        return Accuracy(
            noise, Figure(MEASURED, left**0.5, (left + self.fit.doubt) ** 0.5 - left**0.5)
        )

    def measure(self, points: np.ndarray, show: bool) -> None:
        """Measure at more points, and fit the correction to all since `begin`."""
        if not len(points):
            return
        new = self._errors(points, 2, self.particles, show)
        # Both runs may have lost the data, as when an epidemic dies out in all their particles.
        lost_cells = outliers(new.by_cell.max(axis=1))
        lost = outliers(np.nansum(new.errors, axis=3).max(axis=1)).any(axis=1)
        lost &= lost_cells.any(axis=1)
        if 0 < lost.sum() <= BATCH / 4:
            more = min(BATCH * self.particles, BUDGETS.most_particles)
            counts = np.where(lost_cells[lost].any(axis=0), more, self.particles)
            new.errors[lost] = self._errors(points[lost], 2, counts).errors
        self._measured.append(new)
        inputs, errors, loglik, _ = map(np.concatenate, zip(*self._measured, strict=True))
        tempered = self.power * loglik if self.power < 1 else None
        self.correction, *variances = fit_correction(self._frame, inputs, errors, tempered)
        self.fit = Fit(self.correction, *(self.power * variance for variance in variances))

    def error_at(self, point: np.ndarray) -> Figure:
        """Measure the error at one point, by the particles that suit it, with one run's noise."""
        if self.is_exact:
            return Figure(MEASURED, 0.0)
        request = self._request(point)
        reference = self.process.likelihood.with_particles_at(request, SETTINGS.noise)
        solvers = reference.part("noisy")
        most, fewest = affordable(solvers, BUDGETS.slow_work), fewest_particles(solvers)
        if most < fewest / 10:
            return Figure(MEASURED, 0.0, np.inf)
        particles = int(np.clip(most / 4, fewest, 10 * fewest))
        runs = [replace(self._request(point), particles=particles) for _ in range(4)]
        live = Estimate.of(np.array([found.loglik for found in reference.evaluate_many(runs)]))
        [smooth] = self.moments.evaluate_many([request])
        return Figure(MEASURED, (live.level - smooth.loglik).sum(), live.variance.sum() ** 0.5)

    def missed_mass(self, points: np.ndarray, log_weights: np.ndarray) -> float:
        """Return the mass at some weighted points where the corrected moments are far too low."""
        if self.is_exact:
            return 0.0
        blocks = self._noisy_blocks
        counts = self._allocated(self.particles)
        requests = [replace(self._request(point), particles=counts) for point in points]
        live, smooth = (
            np.array([found.loglik.sum() for found in own.evaluate_many(requests, blocks)])
            for own in (self.reference, self.moments)
        )
        with np.errstate(invalid="ignore"):
            errors = live - smooth - self.correction.at(self.inputs(points)).sum(axis=1)
            is_gross = errors > 2 + BUDGETS.standard_errors * (self.fit.noise * self.groups) ** 0.5
            return np.nansum(np.exp((errors + log_weights)[is_gross].clip(max=50))) / len(points)

    def errors_at_every_point(self, points: np.ndarray, show: bool) -> np.ndarray | None:
        """Return unbiased errors (point, group), unless that would take over half an hour or so."""
        work = 600 * BUDGETS.slow_work / len(points)
        if self.is_noisy or self.reference.cost(self.particles) > work:
            return None
        noise = self._choose_particles(
            points[:: -(-len(points) // 12)], SETTINGS.noise / self.groups, work
        )
        if noise * self.groups > BUDGETS.large_noise**2:
            return None
        self.fit = Fit(self.correction, self.power * noise, 0.0, 0.0)
        return np.nansum(self._errors(points, 1, self.particles, show).errors[:, 0], axis=2)

    def check_reference(self, ensemble: np.ndarray) -> None:
        """Warn if the likelihood that is taken as true was cut short, or is biased amid points."""
        if self._worst is not None:
            self.reference.check(self._worst)
        if self.count and not self.is_noisy:
            central = ensemble[np.argmin(_distances(ensemble))]
            request = replace(self._request(central), particles=self.particles)
            warn_of_bias(self.reference, request, (self.groups / self.power) ** 0.5)

    @property
    def _noisy_blocks(self) -> list[int]:
        return [index for index, own in enumerate(self.reference.solvers) if own.is_noisy]

    def _frame_over(self, ensemble: np.ndarray) -> Correction:
        rates = self._arguments(ensemble[0])[0]
        return Correction.over(self.inputs(ensemble), len(rates), rates.size)

    def _request(self, point: np.ndarray) -> Request:
        rates, noise_table = self._arguments(point)
        return self.moments.request(rates, noise_table, int(self._rng.integers(2**62)))

    def _allocated(self, particles: int | np.ndarray) -> tuple[int, ...]:
        """Return each cell's particles, which are more than so many if it is unusually noisy."""
        most = np.maximum(particles, BUDGETS.most_particles)
        return tuple((particles * self._allocation).clip(max=most).astype(int).tolist())

    def _choose_particles(self, points: np.ndarray, target: float, work: float) -> float:
        """Aim at a variance for each group within some work, and return the one expected."""
        # Long data have many spans, each of which tells of the noise, so two runs are enough.
        runs = 4 if self.power == 1 else 2
        given = self.reference.problem.options.particles
        rows = np.diff(self.process.records.offsets)

        def variances_with(particles: int) -> np.ndarray:
            found = self._errors(points, runs, particles)
            if not given:
                by_cell = scored(found.by_cell.swapaxes(0, 1)).var(axis=0).mean(axis=0)
                self._allocation = allocate_particles(by_cell * self._allocation, rows)
            errors = np.nan_to_num(found.errors, neginf=-np.inf)
            variances = Estimate.of(errors.swapaxes(0, 1)).variance.clip(max=BUDGETS.dead_run)
            # The median over the points ignores one at which the data are all but lost.
            return np.median(variances.sum(axis=2).mean(axis=1), keepdims=True)

        solvers = self.reference.part("noisy")
        if given:
            self.particles, variance = given, variances_with(given).item()
        else:
            fewest = fewest_particles(solvers)
            most = max(affordable(solvers, work), BUDGETS.fewest_particles)
            self.particles, variance = choose_particles(
                variances_with, target, most, most, fewest, _MULTIPLE
            )
        return variance

    def _errors(
        self, points: np.ndarray, runs: int, particles: int | np.ndarray, show: bool = False
    ) -> Measured:
        """Run fresh particles some times at each point."""
        counts = self._allocated(particles)
        requests = [replace(self._request(x), particles=counts, terms=True) for x in points]
        batches = [requests[first : first + BATCH] for first in range(0, len(points), BATCH)]
        blocks = self._noisy_blocks
        title = f"Checking the moments of {self.process.name!r} against particles"
        smooth, live = [], []
        for batch in with_progress(batches, title, len(batches), show):
            smooth += self.moments.evaluate_many(batch, blocks)
            live += self.reference.map(_runs, [(request, blocks, runs) for request in batch], True)
        for found in smooth:
            if found.outcome.any():
                self.moments.check(found)
        for found in chain(smooth, *live):
            if found.error.any() or found.outcome.max() > Outcome.IMPOSSIBLE:
                self._worst = max(self._worst or found, found, key=_badness)
        base = np.array([self._by_span(found) for found in smooth])
        spans = np.array([[self._by_span(found) for found in own] for own in live])
        errors = spans - np.nan_to_num(base, neginf=0.0)[:, None]
        by_cell = np.array([[found.loglik for found in own] for own in live])
        by_cell -= np.nan_to_num([[found.loglik] for found in smooth], neginf=0.0)
        return Measured(self.inputs(points), errors, base.sum(axis=2), by_cell)

    def _by_span(self, found: Evaluation) -> np.ndarray:
        """Sum the terms of an evaluation over stretches (group, span) of the rows."""
        offsets = self.process.records.offsets
        edges = offsets[[0, -1]] if self.groups == 1 else offsets
        spans = max(round(np.median(np.diff(edges)) / _SPAN), 1)
        group = np.repeat(np.arange(self.groups), np.diff(edges))
        span = (
            group * spans + (np.arange(len(group)) - edges[group]) * spans // np.diff(edges)[group]
        )
        assert found.survival is not None and found.update is not None
        terms = np.nan_to_num(found.survival + found.update, neginf=0.0, posinf=0.0)
        sums = np.bincount(span, terms, self.groups * spans)
        for cell in np.flatnonzero(found.outcome):
            sums[span[found.row[cell] : offsets[cell + 1]]] = np.nan
            sums[span[found.row[cell]]] = -np.inf
        return sums.reshape(self.groups, spans)


def _rounded(power: float) -> float:
    """Return a power of the likelihood, or 1 if it would spread the points too little to matter."""
    return power if power < 0.6 else 1.0


def _runs(
    likelihood: Likelihood, request: Request, blocks: list[int], runs: int
) -> list[Evaluation]:
    """Make the runs of one point in turn, so that they share its guides."""
    requests = [replace(request, seed=request.seed + run) for run in range(runs)]
    return likelihood.evaluate_many(requests, blocks)


def _badness(found: Evaluation) -> tuple[int, float]:
    return found.outcome.max(), found.error.sum()


def _distances(points: np.ndarray) -> np.ndarray:
    """Return how far each point lies from their mean, in standard units."""
    return np.sum((points - points.mean(axis=0)) ** 2 / (points.var(axis=0) + 1e-300), axis=1)
