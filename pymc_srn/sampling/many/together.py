"""Run many independent fits side by side, so that one pass of the model serves a point of each."""

import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pymc as pm

from pymc_srn.distribution.observed import find_processes
from pymc_srn.errors import InputError
from pymc_srn.progress import duration, log
from pymc_srn.sampling.many.separation import Separation, Terms, places_by, separate
from pymc_srn.sampling.queries import Asking, Query
from pymc_srn.sampling.settings import SETTINGS
from pymc_srn.sampling.space import Space

Result = TypeVar("Result")
# From a fit's number and its generator, the sampler that it runs.
Sampler = Callable[[int, np.random.Generator], Asking[Result]]

# Fits that run side by side. Each pass costs the whole model's graph, so few would waste it, and
# many would all end together, too late for an interrupt to keep any.
_AT_ONCE = 3000
# New fits join in large groups, as their searches hold up the rest.
_REFILLED_AT = 1 / 3  # the share of those that is then still running
_CLUSTER_SHARES = 8
_POINTS_AT_ONCE = 100  # of each query, before the fits whose queries were shorter may go on
_REPORTS = 10.0  # seconds between two messages
INTERRUPTED = "sampling was interrupted before it ended"


class Fits:
    """A model that separates along a dimension."""

    def __init__(self, model: pm.Model, by: str, initvals: Any, rng: np.random.Generator) -> None:
        self.model, self.space, self._rng = model, Space(model), rng
        self.places = places_by(model, self.space, by)
        self.labels = list(model.coords.get(by) or range(len(self.places)))
        if self.places.shape[1] > SETTINGS.most_variables:
            raise InputError(
                f"Each fit has {self.places.shape[1]} variables, and by= takes "
                f"{SETTINGS.most_variables} at most. Leave it out, for NUTS."
            )
        for process in find_processes(model):
            if not process.planned.plan.exact:
                raise InputError(
                    f"by= needs exact plans, and that of {process.name!r} is projected. Give it "
                    "method='ffsp' if the network allows it, or fit each label in its own model."
                )
        self.density = Terms(model, self.space)
        points = self.space.starts(initvals, 3 * SETTINGS.starts, rng)
        self.origin, self.starts = points[0], points[:, self.places].swapaxes(0, 1)
        self.separation = separate(self.density, by, self.places, self.origin)

    def log_likelihood(self, point: np.ndarray) -> np.ndarray:
        """Return each fit's log-likelihood at a point of the whole model."""
        first = len(self.model.free_RVs)
        observed = slice(first, first + len(self.model.observed_RVs))
        return self.separation.summed(self.density.at(point, False)[0], observed)

    def run(self, sampler: Sampler[Result], title: str, show: bool) -> list[Result | str]:
        """Return the result of each fit, or in its place the reason why it has none."""
        count, seed = len(self.places), int(self._rng.integers(2**63))
        # Threads would only contend for Python's lock here, so the solvers have them.
        shares = _CLUSTER_SHARES if self.density.has_cluster else 1
        ended = _Ended(title if show else "", count)
        tasks = [
            (self.separation, self.origin, sampler, seed, own, ended)
            for own in np.array_split(np.arange(count), min(shares, count))
        ]
        with warnings.catch_warnings():
            # Among so many points, the far tails of a few proposals are always cut off.
            warnings.filterwarnings("ignore", "The log-likelihood was taken as -inf")
            try:
                for found in self.density.map(_run_together, tasks, heavy=False):
                    ended.results.update(found)  # a cluster's workers have filled in copies
            except KeyboardInterrupt:
                if not ended.results:
                    raise
        return [ended.results.get(fit, INTERRUPTED) for fit in range(count)]


class _Ended:
    """The results so far, which are told of now and then."""

    def __init__(self, title: str, total: int) -> None:
        self.results: dict[int, Any] = {}
        self._title, self._total = title, total
        self._began = self._told = time.monotonic()

    def report(self) -> None:
        if not self._title or (now := time.monotonic()) - self._told < _REPORTS:
            return
        self._told, done = now, len(self.results)
        message = f"{self._title}: {done:,} of {self._total:,} fits have ended"
        if done >= self._total / 10:
            message += (
                f", and about {duration((now - self._began) * (self._total / done - 1))} is left"
            )
        log.info(f"{message}.")


class _Running:
    """One fit's sampler, with its latest query and as much of the answer as is known."""

    def __init__(self, asking: Asking[Any]) -> None:
        self._asking = asking
        self.query, self.done = Query(np.zeros((0, 0))), 0

    def send(self, answer: Any) -> None:
        self.query, self.done = self._asking.send(answer), 0
        self.values = np.empty(len(self.query.points))
        self.gradients = np.empty(self.query.points.shape if self.query.with_gradient else 0)

    def take(self, values: np.ndarray, gradients: np.ndarray) -> None:
        """Take the next part of the answer, and go on to the next query if that completes it."""
        part = slice(self.done, min(self.done + len(values), len(self.values)))
        self.values[part], self.done = values[: part.stop - part.start], part.stop
        if self.query.with_gradient:
            self.gradients[part] = gradients[: part.stop - part.start]
        if self.done == len(self.values):
            self.send((self.values, self.gradients) if self.query.with_gradient else self.values)


def _run_together(
    density: Terms,
    separation: Separation,
    origin: np.ndarray,
    sampler: Sampler[Any],
    seed: int,
    fits: np.ndarray,
    ended: _Ended,
) -> dict[int, Any]:
    """Run some fits to their ends. Those that are not running stay put, so solvers recall them."""
    waiting, running = fits.tolist(), dict[int, _Running]()

    def advance(fit: int, method: Callable, *arguments: Any) -> None:
        try:
            method(*arguments)
            return
        except StopIteration as end:
            ended.results[fit] = end.value
        except (ArithmeticError, ValueError) as error:  # which must lose no other fit
            ended.results[fit] = f"{error!r} was raised"
        del running[fit]

    point = origin.copy()
    while waiting or running:
        if waiting and len(running) <= _REFILLED_AT * _AT_ONCE:
            room = _AT_ONCE - len(running)
            new, waiting = waiting[:room], waiting[room:]
            for fit in new:
                running[fit] = _Running(sampler(fit, np.random.default_rng([seed, fit])))
                advance(fit, running[fit].send, None)
            continue
        # Those that look for modes go first, so that all then draw their many points together.
        wants_gradient = any(own.query.with_gradient for own in running.values())
        chosen = {f: own for f, own in running.items() if own.query.with_gradient == wants_gradient}
        parts = [own.query.points[own.done : own.done + _POINTS_AT_ONCE] for own in chosen.values()]
        answers = _evaluate(density, separation, point, list(chosen), parts, wants_gradient)
        for (fit, own), *answer in zip(chosen.items(), *answers, strict=True):
            advance(fit, own.take, *answer)
        ended.report()
    return {fit: ended.results[fit] for fit in fits.tolist()}


def _evaluate(
    density: Terms,
    separation: Separation,
    point: np.ndarray,
    fits: list[int],
    parts: list[np.ndarray],
    gradient: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values (fit, point) and gradients at some points of each fit, moving ``point``."""
    places, lengths = separation.places[fits], np.array([len(part) for part in parts])
    # A fit that has run out of points repeats its last.
    steps = np.minimum(np.arange(lengths.max())[:, None], lengths - 1)
    points = np.concatenate(parts)[np.cumsum(lengths) - lengths + steps]
    values, gradients = np.empty(steps.shape), np.zeros(points.shape)
    for index, own in enumerate(points):
        point[places] = own
        terms, slopes = density.at(point, gradient)
        values[index] = separation.summed(terms)[fits]
        if gradient:
            gradients[index] = slopes[places]
    values[~(np.isfinite(values) & np.isfinite(gradients).all(axis=2))] = -np.inf
    return values.T, gradients.swapaxes(0, 1)
