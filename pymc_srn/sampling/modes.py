"""Find the modes of a log density from several starts, and the curvature at each."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_srn.progress import with_progress
from pymc_srn.sampling.density import Density
from pymc_srn.sampling.settings import SETTINGS

_MOST_STEPS = 400  # of one search
_MOST_STARTS = 64
_DIFFERENCE = 1e-3  # the step of the differences that give the curvature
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

    def holds(self, point: np.ndarray) -> bool:
        """Say whether a point is within one standard deviation."""
        gap = point - self.point
        return bool(gap @ np.linalg.solve(self.covariance, gap) < 1)


class Search(NamedTuple):
    """The distinct modes, best first."""

    modes: list[Mode]
    is_complete: bool = True  # False if new ones were still turning up when the starts ran out

    @property
    def shares(self) -> np.ndarray:
        """About how much of the posterior each mode holds."""
        return softmax([mode.log_mass for mode in self.modes])

    @property
    def major(self) -> int:
        """The number of modes that matter."""
        return int(np.sum(self.shares > SETTINGS.minor_mode)) if self.modes else 0


def search(density: Density, initvals: Any, rng: np.random.Generator, show: bool) -> Search:
    """Climb from several starts, and from more for as long as they find new modes that matter."""
    found, tried = Search([]), 0
    while tried < (wanted := min(SETTINGS.starts * max(found.major, 1), _MOST_STARTS)):
        starts = density.space.starts(initvals, wanted - tried, rng)
        found, tried = Search(climb_to_modes(density, starts, found.modes, show)), wanted
        if not found.modes or not found.modes[0].is_peak:
            break
    return found._replace(is_complete=tried >= SETTINGS.starts * found.major)


def climb_to_modes(
    density: Density, starts: np.ndarray, known: list[Mode], show: bool = False
) -> list[Mode]:
    """Return the known modes and any others that some starts lead to, best first."""
    climbers = [_Climber(*own) for own in zip(starts, *density.with_gradient(starts), strict=True)]
    climbers = [own for own in climbers if own.value > -np.inf]
    modes, active, patience = list(known), list(climbers), _MOST_STEPS
    for step in with_progress(range(_MOST_STEPS), "Finding the modes", None, show):
        if not active or step > patience:
            break
        proposals = np.array([own.proposal() for own in active])
        for own, *found in zip(active, proposals, *density.with_gradient(proposals), strict=True):
            own.update(*found)
        for own in sorted(active, key=lambda own: -own.value):
            is_known = any(mode.is_peak and mode.holds(own.point) for mode in modes)
            if own.is_done and not is_known and _may_matter(own.value, modes):
                mode = _mode_at(density, own, is_converged=True)
                if own.goes_on_from(mode):
                    continue
                modes.append(mode)
                if own.value >= max(other.value for other in climbers):
                    patience = min(patience, 3 * step + 10)  # for those that lag behind
            if own.is_done or is_known:
                active.remove(own)
    # A search that is still rising above all the modes shows that the density has none.
    leader = max(active, key=lambda own: own.value, default=None)
    if leader is not None and all(leader.value > mode.log_density for mode in modes):
        modes.append(_mode_at(density, leader, is_converged=False))
    return sorted(modes, key=lambda mode: -mode.log_density)


def _may_matter(value: float, modes: list[Mode]) -> bool:
    """Say whether a mode so high could hold any mass, even if it is far wider than the others."""
    return all(value > mode.log_density - 20 - 3 * len(mode.point) for mode in modes)


class _Climber:
    """One BFGS search. Its steps are bounded, and the bound grows as long as they succeed."""

    def __init__(self, point: np.ndarray, value: float, gradient: np.ndarray) -> None:
        self.point, self.value, self.gradient = point, value, gradient
        self.is_done = False
        self._bound = SETTINGS.reach / 4
        self._steps: list[tuple[np.ndarray, np.ndarray]] = []  # and the falls of the gradient
        self._covariances: list[np.ndarray] = []  # at the points where it seemed to be done

    def goes_on_from(self, mode: Mode) -> bool:
        """Go on with the true curvature if that shows more to gain, as along a flat direction."""
        gain = self.gradient @ mode.covariance @ self.gradient / 2
        if gain > 10 * SETTINGS.converged and len(self._covariances) < 3:
            self._covariances.append(mode.covariance)
            self._steps, self._bound, self.is_done = [], self._longest, False
        return not self.is_done

    @property
    def _longest(self) -> float:
        """The bound on any step. It grows far from 0, where a variable is no log rate."""
        return max(SETTINGS.reach / 2, np.abs(self.point).max() / 4)

    def proposal(self) -> np.ndarray:
        """Return the next point to try."""
        step = self._newton_step()
        return self.point + step * min(1.0, self._bound / (np.abs(step).max() + 1e-300))

    def update(self, point: np.ndarray, value: float, gradient: np.ndarray) -> None:
        """Move to a point that was tried if it is higher, and learn from it in any case."""
        step, is_higher = point - self.point, value > self.value
        if value > -np.inf and step @ (self.gradient - gradient) > 0:
            self._steps.append((step, self.gradient - gradient))
        length, gain = np.abs(step).max(), value - self.value
        if is_higher:
            self.point, self.value, self.gradient = point, value, gradient
            self._bound = min(max(self._bound, 2 * length), self._longest)
        else:
            self._bound = length / 3
        expected = self.gradient @ self._newton_step() / 2
        is_level = max(abs(gain), expected) < SETTINGS.converged
        self.is_done = bool(is_level or self._bound < 1e-9)

    def _newton_step(self) -> np.ndarray:
        """Apply the inverse curvature that the steps so far imply, by the two-loop recursion."""
        direction, shares = self.gradient.copy(), []
        for step, fall in reversed(self._steps):
            shares.append(step @ direction / (step @ fall))
            direction -= shares[-1] * fall
        if self._covariances:
            direction = self._covariances[-1] @ direction
        elif self._steps:
            step, fall = self._steps[-1]
            direction *= step @ fall / (fall @ fall)
        for (step, fall), share in zip(self._steps, reversed(shares), strict=True):
            direction += step * (share - fall @ direction / (step @ fall))
        return direction


def _mode_at(density: Density, climber: _Climber, is_converged: bool) -> Mode:
    """Take the curvature from central differences of the gradient, and one last Newton step."""
    point, size = climber.point, len(climber.point)
    scales = np.maximum(np.abs(point) / 20, 1.0)
    for _ in range(5):
        steps = np.diag(_DIFFERENCE * scales)
        values, gradients = density.with_gradient(np.vstack([point + steps, point - steps]))
        curvature = (gradients[size:] - gradients[:size]) * scales / (2 * _DIFFERENCE)
        is_defined = np.isfinite(values).all()
        # A step must be short beside the variable's sd, and so lower the density by little.
        is_long = values.reshape(2, size).min(axis=0) < climber.value - 0.1
        if not (is_long.any() and is_converged):
            break
        scales = np.where(is_long, scales / 30, scales)
    curvature = (curvature + curvature.T) / 2 if is_defined else -np.eye(size)
    curvatures, axes = np.linalg.eigh(curvature)
    is_peak = is_converged and bool(curvatures.min() > 1e-12)
    if not is_peak:
        curvatures = np.maximum(np.abs(curvatures), _FLATTEST)
    axes = scales[:, None] * axes
    covariance = axes / curvatures @ axes.T
    value, polished = climber.value, point + covariance @ climber.gradient
    is_near = np.abs(polished - point).max() < SETTINGS.reach
    if is_peak and is_near and (higher := density.with_gradient(polished[None])[0].item()) > value:
        point, value = polished, higher
    return Mode(point, value, covariance, is_peak)
