"""One projected process: its live evaluations, their noise, and the surrogate fitted to them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from pytensor.graph import clone_replace

from pymc_srn.augmentation.start_columns import is_start_column
from pymc_srn.distribution.observed import ObservedProcess
from pymc_srn.engine.bias import warn_of_bias
from pymc_srn.engine.particle_count import FEWEST_PARTICLES, particles_for, variances_of
from pymc_srn.errors import InputError
from pymc_srn.graphs.tensors import interpret
from pymc_srn.network.expression import Symbol, symbols
from pymc_srn.posterior.each_draw import requests_for
from pymc_srn.problem.requests import Evaluation, Outcome
from pymc_srn.sampling.calibration.density import Inputs, SmoothDensity, candidate_inputs
from pymc_srn.sampling.calibration.surrogate import SPANS, fit_surrogate, starting_surrogate

Values = Sequence[np.ndarray]  # of the model's free variables, in its order

_MOST_PARTICLES = 20_000
_BATCH = 32  # evaluations handed to the threads or the cluster at once
_SEARCHES, _RETREATS = 10, 5  # rounds spent on finding rates at which particles survive
_ROW = 3.0  # in a search, the log-likelihood lost for each row that they did not reach


class Live(NamedTuple):
    """Evaluations of the projected blocks at some points."""

    inputs: np.ndarray  # (point, group, input)
    cells: np.ndarray  # (point, cell) the log-likelihood
    hazard: np.ndarray  # (point, group, span) the integrated intensity
    doubts: np.ndarray  # (point) the Evaluation, where it failed or was inaccurate, or else None

    @property
    def groups(self) -> np.ndarray:
        """The log-likelihood (point, group)."""
        return self.cells.reshape(*self.inputs.shape[:2], -1).sum(axis=2)

    @property
    def deaths(self) -> float:
        """The share of the points at which particles died, in the worst group."""
        dead = np.zeros(self.cells.shape, dtype=bool)
        for row, doubt in zip(dead, self.doubts, strict=True):
            row[:] = doubt is not None and doubt.outcome == Outcome.PARTICLES_DIED
        return float(dead.reshape(*self.inputs.shape[:2], -1).any(axis=2).mean(axis=0).max())

    def share(self, outcome: Outcome) -> float:
        """Return the share of the points at which some cell had this outcome."""
        return float(np.mean([d is not None and outcome in d.outcome for d in self.doubts]))


class SurrogateFitter:
    """Learns the likelihood of a process's projected blocks, as a function of their inputs."""

    def __init__(
        self, process: ObservedProcess, probes: Sequence[Values], rng: np.random.Generator
    ) -> None:
        self.process, self._rng = process, rng
        self.likelihood = process.likelihood
        self.automatic = process.experiment.options.particles is None
        self.particles: int = process.experiment.options.particles or FEWEST_PARTICLES
        self.inverse_temperature = (
            0.0  # the power to which the density raises the regressed likelihood
        )

        free = process.model.free_RVs
        candidates = candidate_inputs(process.rates, process.noise_parameters)
        observed = {rv: process.model.rvs_to_values[rv] for rv in process.model.observed_RVs}
        self._candidates = _function(free, [candidates], observed)
        self._arguments = _function(free, [process.rates, process.noise_table], observed)
        probed = np.array([np.array(self._candidates(*values)[0]) for values in probes])
        self._inputs = Inputs.find(probed, *self._roles(probed.shape[2]))
        self._span = _spans(process, probed.shape[1])
        self._history: list[Live] = []
        self._searches = 0  # how many entries of the history are stand-ins; see `searches`
        self._retreats = 0
        # For each measurement of the noise: the variance with one particle, and the pairs used.
        self._variances: list[tuple[float, int]] = []

        start = probed[0][:, self._inputs.varying]
        self.surrogate = starting_surrogate(start, self._inputs.signed)
        exact = bool(self.likelihood.part("noise-free"))
        self.density = SmoothDensity(
            process.planned, process.data, self._inputs, self.surrogate, exact
        )

    @property
    def size(self) -> int:
        """The number of inputs."""
        return len(self._inputs.varying)

    def inputs(self, points: Iterable[Values]) -> np.ndarray:
        """Return the surrogate's inputs (point, group, input)."""
        return np.array(
            [self._candidates(*values)[0][:, self._inputs.varying] for values in points]
        )

    def evaluations(self, points: Iterable[Values], part: str) -> Iterator[Evaluation]:
        """Yield the live likelihood at each point, from fresh particles."""
        points = iter(points)
        while batch := [list(map(np.array, self._arguments(*v))) for v in islice(points, _BATCH)]:
            asked = {"particles": self.particles, "terms": part == "noisy"}
            requests = requests_for(self.process, batch, self._rng, **asked)
            yield from self.likelihood.evaluate_many(requests, part)

    def check_bias(self, point: Values) -> None:
        """Warn if the live likelihood, which the correction takes as true, is biased at a point."""
        rates, noise_table = map(np.array, self._arguments(*point))
        warn_of_bias(self.likelihood, rates, noise_table, self.particles)

    def live(self, inputs: np.ndarray, evaluations: Iterable[Evaluation]) -> Live:
        """Keep what a fit needs of the projected blocks' evaluations at these inputs."""
        count, groups = inputs.shape[:2]
        cells, hazard = np.empty((count, len(self.process.data))), np.empty((count, groups * SPANS))
        doubts = np.full(count, None)
        for i, found in enumerate(evaluations):
            assert found.survival is not None
            cells[i] = found.loglik
            hazard[i] = np.bincount(self._span, -found.survival, groups * SPANS)
            if found.outcome.any() or found.error.any():
                doubts[i] = replace(found, survival=None, update=None)
        self._history.append(Live(inputs, cells, hazard.reshape(count, groups, SPANS), doubts))
        return self._history[-1]

    def noise(self, points: Sequence[Values], first: Live, replicates: np.ndarray) -> float:
        """Return the variance of the log-likelihood, by evaluating some of the points again."""
        again = self.evaluations((points[i] for i in replicates), "noisy")
        # By group, since a population's cells share their particles.
        pairs = np.array(
            [first.groups[replicates], self.live(first.inputs[replicates], again).groups]
        )
        found = variances_of(pairs)
        self._variances.append((found.typical.sum() * self.particles, len(replicates)))
        return float(found.variance.sum())

    def choose_particles(self, target: float) -> None:
        """Aim at a variance of the log-likelihood, unless the user set the number of particles."""
        if self.automatic:
            variances, replicates = np.transpose(self._variances[-2:])
            variance, most = np.average(variances, weights=replicates), 4 * self.particles
            bounds = FEWEST_PARTICLES, min(most, _MOST_PARTICLES)
            self.particles = particles_for(variance, target, *bounds, -1)

    def searches(self, live: Live) -> bool:
        """Say whether so many particles die that the fit must first follow how far they get.

        If so, that takes the place of the latest evaluations. A start far from the data needs it.
        """
        is_lost = live.deaths > (0.5 if self._searches else 0.75)
        if not is_lost or not len(self._history) - 1 == self._searches < _SEARCHES:
            return False
        ends = self.process.records.offsets[1:]
        left = [0 * ends if d is None else (ends - d.row) * (d.outcome > 0) for d in live.doubts]
        cells, hazard = -_ROW * np.array(left), np.zeros_like(live.hazard)
        self._history[-1] = live._replace(cells=cells, hazard=hazard)
        self._searches += 1
        return True

    def end_search(self) -> bool:
        """Forget the stand-ins, and say whether there were any."""
        searches, self._searches = self._searches, 0
        del self._history[:searches]
        return searches > 0

    def retreats(self, live: Live) -> bool:
        """Say whether the ensemble has left survivors for rates at which most particles die.

        A prior at odds with the data draws it there. If so, use more particles from now on.
        """
        has_fit = len(self._history) > 1 and not self._searches
        if not has_fit or live.deaths <= 0.6 or self._retreats == _RETREATS:
            return False
        self._retreats += 1
        if self.automatic:
            self.particles = min(2 * self.particles, _MOST_PARTICLES)
        return True

    def survives(self, live: Live) -> bool:
        """Say whether every group has enough points to fit, and if not, try more particles."""
        if np.isfinite(live.groups).sum(axis=0).min() >= 4:
            return True
        if live.deaths > 0.2 and self.automatic and self.particles < _MOST_PARTICLES:
            self.particles = min(4 * self.particles, _MOST_PARTICLES)
            self._history.pop()
            return False
        self.likelihood.check(live.doubts[np.argmin(live.cells.sum(axis=1))])
        raise InputError(
            f"The likelihood of {self.process.name!r} is 0 at nearly all the rates tried. Centre "
            "the priors (or their initval) on rates that can give these data; if particles died, "
            "raise particles or keep more species."
        )

    def fit(self, ensemble: np.ndarray) -> None:
        """Fit all evaluations so far, most closely near the ensemble (member, group, input)."""
        known = Live(*map(np.concatenate, zip(*self._history, strict=True)))
        self.surrogate = fit_surrogate(
            ensemble, self._inputs.signed, known.inputs, known.groups, known.hazard, self._rng
        )

    def publish(self) -> None:
        """Hand the fit to the model, at the present inverse temperature."""
        self.density.update(self.surrogate.tempered(self.inverse_temperature), self._shares())

    def _shares(self) -> np.ndarray:
        """Fit a linear term (cell, 1 + input) by which cells that share their rates differ."""
        recent = Live(*map(np.concatenate, zip(*self._history[-4:], strict=True)))
        if recent.inputs.shape[1] == recent.cells.shape[1]:
            return np.zeros((recent.cells.shape[1], 1 + self.size))
        alive = np.isfinite(recent.cells).all(axis=1)
        points, cells = self.surrogate.whiten(recent.inputs[alive])[:, 0], recent.cells[alive]
        design = np.column_stack([np.ones(len(points)), points])
        return np.linalg.lstsq(design, cells - cells.mean(axis=1, keepdims=True), rcond=1e-8)[0].T

    def _roles(self, candidates: int) -> tuple[np.ndarray, np.ndarray]:
        """Mark the candidates that bear on the projected blocks, and the mass-action constants."""
        network, solvers = self.process.experiment.network, self.likelihood.part("noisy")
        reactions = [network.reactions[j] for solver in solvers for j in solver.block.reactions]
        used = {name for reaction in reactions for name in symbols(reaction.law)}
        used |= {name for name in network.parameters if is_start_column(name)}
        constants = {reaction.constant for reaction in reactions}
        # Any rate can bear on a stationary start, through the first observed counts.
        roles = [
            (network.stationary or name in used, Symbol(name) in constants)
            for name in network.parameters
        ]
        roles *= self.process.planned.problem.rates.values.shape[1]
        relevant, constant = np.reshape(
            roles + [(True, False)] * (candidates - len(roles)), (-1, 2)
        ).T.astype(bool)
        return relevant, constant


def _function(free: list, outputs: list, observed: dict) -> Callable[..., list[np.ndarray]]:
    given = {rv: rv.type() for rv in free}
    # Unlike graph_replace, this allows one replaced variable to be the parent of another.
    replaced = clone_replace([v.copy() for v in outputs], given | observed)
    return interpret(list(given.values()), replaced)


def _spans(process: ObservedProcess, groups: int) -> np.ndarray:
    """Return for each row of the records its group and span of time, as one index."""
    records = process.records
    lengths = np.diff(records.offsets)
    elapsed = records.times - np.repeat(records.times[records.offsets[:-1]], lengths)
    spans = np.empty(len(elapsed), dtype=np.int64)
    for group, rows in enumerate(np.split(np.arange(len(spans)), records.offsets[1:groups])):
        rank = np.argsort(np.argsort(elapsed[rows], kind="stable"))
        spans[rows] = SPANS * group + SPANS * rank // len(rows)
    return spans
