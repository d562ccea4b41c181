"""Find the modes of a log density from several starts, and the curvature at each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_srn.sampling.queries import Asking, Query
from pymc_srn.sampling.settings import SETTINGS

NO_SHARE = 1e-6  # of the posterior. No point is drawn from a mode that has less.
_MOST_STEPS = 400  # of one search
_MOST_STARTS = 64
_DIFFERENCE = 1e-3  # the step of the differences that give the curvature
_LARGEST_FALL = 0.1  # of the log density, in one such step
_FLATTEST = 1e-2  # the least curvature that is taken where the density has no peak


class Mode(NamedTuple):
    """A local maximum, and the Gaussian that has its curvature."""

    point: np.ndarray
    log_density: float
    covariance: np.ndarray
    is_peak: bool  # the search converged, and the density falls in every direction

    @property
    def log_mass(self) -> float:
        """Laplace's estimate, up to a constant."""
        return self.log_density + np.linalg.slogdet(self.covariance)[1] / 2

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Mark the points (point, variable) that are within one standard deviation of a peak."""
        return self.is_peak & (self._squared_distances(points) < 1)

    def covers(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Mark the points that a peak `holds`, and lower ones as near as its usual draws are."""
        reach = np.where(values < self.log_density, len(self.point), 1)
        return self.is_peak & (self._squared_distances(points) < reach)

    def _squared_distances(self, points: np.ndarray) -> np.ndarray:
        gaps = (points - self.point).T
        return np.sum(gaps * np.linalg.solve(self.covariance, gaps), axis=0)


class Search(NamedTuple):
    """The distinct modes, best first."""

    modes: list[Mode]
    is_complete: bool = True  # False if new ones were still turning up, or starts were given up
    # The log densities and the points of the maxima that lie too low to be worth their curvature.
    low: tuple[tuple[float, np.ndarray], ...] = ()

    @property
    def shares(self) -> np.ndarray:
        """About how much of the posterior each mode holds."""
        logs = np.array([mode.log_mass for mode in self.modes])
        return np.exp(logs - np.logaddexp.reduce(logs))

    @property
    def major(self) -> int:
        """The number of modes that matter."""
        return int(np.sum(self.shares > SETTINGS.minor_mode)) if self.modes else 0

    @property
    def passed_over(self) -> list[tuple[float, np.ndarray]]:
        """The distinct maxima that hold next to nothing, highest first, in the form of `low`."""
        pairs = zip(self.modes, self.shares, strict=True)
        minor = [(mode.log_density, mode.point) for mode, share in pairs if share <= NO_SHARE]
        by_height = {round(value): point for value, point in (*self.low, *minor)}
        return [(float(value), by_height[value]) for value in sorted(by_height, reverse=True)]


def search(starts: Callable[[int], np.ndarray], budget: float = np.inf) -> Asking[Search]:
    """Climb from several starts, and from more for as long as they find new modes that matter.

    The ``budget`` is that of `climb_to_modes`.
    """
    found, tried = Search([]), 0
    while tried < (wanted := min(SETTINGS.starts * max(found.major, 1), _MOST_STARTS)):
        found = yield from climb_to_modes(starts(wanted - tried), found, budget)
        tried = wanted
        if not (found.is_complete and found.modes and found.modes[0].is_peak):
            break
    return found._replace(is_complete=found.is_complete and tried >= SETTINGS.starts * found.major)


def climb_to_modes(starts: np.ndarray, known: Search, budget: float = np.inf) -> Asking[Search]:
    """Return the known modes and any others that some starts lead to.

    Once the ``budget`` of gradients is spent, the lower half of the searches is given up. The rest
    go on with half of it, and so on.
    """
    climbers = _Climbers(starts, *(yield Query(starts, True)))
    modes, is_active, patience = list(known.modes), climbers.values > -np.inf, _MOST_STEPS
    low, spent, is_complete = list(known.low), 0, True
    for step in range(_MOST_STEPS):
        active = np.flatnonzero(is_active)
        if spent > budget and len(active) > 1:
            rising = active[np.argsort(climbers.values[active])]
            lower, active = np.split(rising, [len(active) // 2])
            is_active[lower], spent, budget, is_complete = False, 0, budget / 2, False
        if not len(active) or step > patience:
            break
        tried, spent = climbers.next_points(active), spent + len(active)
        is_done = climbers.update(active, tried, *(yield Query(tried, True)))
        for own in sorted(active[is_done], key=lambda own: -climbers.values[own]):
            point, value, gradient = climbers.at(own)
            is_active[own] = False
            if not all(may_matter(value, mode.log_density, len(point)) for mode in modes):
                low.append((value, point))
            elif not any(mode.holds(point[None]) for mode in modes):
                mode = yield from _mode_at(point, value, gradient, is_converged=True)
                is_active[own] = climbers.goes_on_from(own, mode)
                if not is_active[own]:
                    modes.append(mode)
                    if value >= climbers.values.max():
                        patience = min(patience, 3 * step + 10)  # for those that lag behind
        for mode in modes:
            is_active &= ~mode.covers(climbers.points, climbers.values)
    # A search that is still rising above all the modes shows that the density has none.
    leader = int(np.argmax(np.where(is_active, climbers.values, -np.inf)))
    if is_active[leader] and all(climbers.values[leader] > mode.log_density for mode in modes):
        modes.append((yield from _mode_at(*climbers.at(leader), is_converged=False)))
    return Search(sorted(modes, key=lambda mode: -mode.log_density), is_complete, tuple(low))


def may_matter(value: float, best: float, variables: int) -> bool:
    """Say whether a mode so high could hold any mass, even if it is far wider than the best."""
    return value > best - 20 - 3 * variables


class _Climbers:
    """BFGS searches from several starts. Their steps are bounded, by more as long as they succeed.

    Each one's inverse curvature is ``scale * first + learnt``, where ``first`` is what its updates
    have left of the first guess. So the scale of that guess can follow the latest step, as it does
    in limited-memory BFGS.
    """

    def __init__(self, points: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> None:
        count, size = points.shape
        self.points, self.values = points.copy(), values.copy()
        self._gradients = np.where(values[:, None] > -np.inf, gradients, 0.0)
        self._bounds, self._scales = np.full(count, SETTINGS.reach / 4), np.ones(count)
        self._parts = np.zeros((count, 2, size, size))  # first, and learnt
        self._parts[:, 0] = np.eye(size)
        self._steps, self._restarts = self._gradients.copy(), np.zeros(count, int)  # Newton's

    def at(self, own: int) -> tuple[np.ndarray, float, np.ndarray]:
        """Return one's point, its value and its gradient."""
        return self.points[own].copy(), float(self.values[own]), self._gradients[own].copy()

    def goes_on_from(self, own: int, mode: Mode) -> bool:
        """Go on with the true curvature if that shows more to gain, as along a flat direction."""
        step = mode.covariance @ self._gradients[own]
        if step @ self._gradients[own] / 2 <= 10 * SETTINGS.converged or self._restarts[own] == 3:
            return False
        self._parts[own, 0], self._parts[own, 1], self._scales[own] = mode.covariance, 0.0, 1.0
        self._steps[own], self._bounds[own] = step, _longest_step(self.points[own])
        self._restarts[own] += 1
        return True

    def next_points(self, active: np.ndarray) -> np.ndarray:
        """Return the points that some are to try."""
        steps = self._steps[active]
        shares = np.minimum(1.0, self._bounds[active] / (np.abs(steps).max(axis=1) + 1e-300))
        return self.points[active] + shares[:, None] * steps

    def update(
        self, active: np.ndarray, points: np.ndarray, values: np.ndarray, gradients: np.ndarray
    ) -> np.ndarray:
        """Move to the points that are higher, and learn from all. Mark those that are done."""
        steps, gains = points - self.points[active], values - self.values[active]
        falls = np.where(values[:, None] > -np.inf, self._gradients[active] - gradients, 0.0)
        self._learn(active, steps, falls)
        is_higher, lengths = gains > 0, np.abs(steps).max(axis=1)
        moved = active[is_higher]
        self.points[moved], self.values[moved] = points[is_higher], values[is_higher]
        self._gradients[moved] = gradients[is_higher]
        grown = np.minimum(np.maximum(self._bounds[active], 2 * lengths), _longest_step(points))
        self._bounds[active] = bounds = np.where(is_higher, grown, lengths / 3)

        gradients = self._gradients[active]
        parts = (self._parts[active] @ gradients[:, None, :, None])[..., 0]
        self._steps[active] = steps = self._scales[active, None] * parts[:, 0] + parts[:, 1]
        expected = np.sum(steps * gradients, axis=1) / 2
        return (np.maximum(np.abs(gains), expected) < SETTINGS.converged) | (bounds < 1e-9)

    def _learn(self, active: np.ndarray, steps: np.ndarray, falls: np.ndarray) -> None:
        """Apply the BFGS update wherever the density was concave along the step."""
        products = np.sum(steps * falls, axis=1)
        is_concave = products > 1e-300
        own, steps, falls = active[is_concave], steps[is_concave], falls[is_concave]
        scaled = (steps / products[is_concave, None])[:, None, :]
        factor = (np.eye(steps.shape[1]) - falls[:, :, None] * scaled)[:, None]
        self._parts[own] = factor.mT @ self._parts[own] @ factor
        self._parts[own, 1] += steps[:, :, None] * scaled
        scales = products[is_concave] / np.sum(falls**2, axis=1)
        self._scales[own] = np.where(self._restarts[own] > 0, 1.0, scales)


def _longest_step(points: np.ndarray) -> np.ndarray:
    """Return the bound on any step. It grows far from 0, where a variable is no log rate."""
    return np.maximum(SETTINGS.reach / 2, np.abs(points).max(axis=-1) / 4)


def _differences(
    point: np.ndarray, value: float, scales: np.ndarray
) -> Asking[tuple[np.ndarray, np.ndarray]]:
    """Return the curvature in units of some scales, and how far the density fell in each step."""
    size, steps = len(point), np.diag(_DIFFERENCE * scales)
    values, gradients = yield Query(np.vstack([point + steps, point - steps]), True)
    curvature = (gradients[size:] - gradients[:size]) * scales / (2 * _DIFFERENCE)
    curvature = (curvature + curvature.T) / 2 if np.isfinite(values).all() else -np.eye(size)
    return curvature, value - values.reshape(2, size).min(axis=0)


def _mode_at(
    point: np.ndarray, value: float, gradient: np.ndarray, is_converged: bool
) -> Asking[Mode]:
    """Take the curvature from central differences of the gradient, and one last Newton step."""
    scales = np.maximum(np.abs(point) / 20, 1.0)
    curvature, falls = yield from _differences(point, value, scales)
    # A step must be short beside the variable's sd, and so lower the density by little.
    for _ in range(4):
        if is_converged and (falls > _LARGEST_FALL).any():
            scales = np.where(falls > _LARGEST_FALL, scales / 30, scales)
            curvature, falls = yield from _differences(point, value, scales)
    # But a solver's steps leave small jumps in the gradient, which can swamp short differences.
    if is_converged and np.linalg.eigvalsh(curvature).min() <= 0 and np.isfinite(falls).all():
        scales = scales * np.sqrt(_LARGEST_FALL / 10 / falls.clip(1e-6)).clip(1.0)
        curvature, falls = yield from _differences(point, value, scales)
    curvatures, axes = np.linalg.eigh(curvature)
    is_peak = is_converged and bool(curvatures.min() > 1e-12)
    if not is_peak:
        curvatures = np.maximum(np.abs(curvatures), _FLATTEST)
    axes = scales[:, None] * axes
    covariance = axes / curvatures @ axes.T
    polished = point + covariance @ gradient
    if is_peak and np.abs(polished - point).max() < SETTINGS.reach:
        [higher], _ = yield Query(polished[None], True)
        if higher > value:
            point, value = polished, float(higher)
    return Mode(point, value, covariance, is_peak)
