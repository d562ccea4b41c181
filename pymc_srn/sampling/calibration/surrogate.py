"""A smooth stand-in for a projected log-likelihood.

The log-likelihood of a point process is the sum of its log intensities less the integral of its
intensity. The log of that integral is nearly linear in the log rates, and the particles measure it
with little noise, so its exponential gives the curved ridges of the likelihood from few points:

    loglik(u) = rest(u) - sum over spans of time of hazard * (exp(growth(u)) - 1 - growth(u))

``u`` are the log rates, whitened over an ensemble of points; ``growth`` is the log of a span's
integral relative to its usual size, ``hazard``; and ``growth`` and ``rest`` are regressions. Past
the ensemble a quadratic wall makes the surrogate fall, so that no prior lets a sampler run away.

A *group* is the cells that share their rates: there is one group, or one for each cell.
"""

from typing import NamedTuple

import numpy as np

from pymc_srn.sampling.calibration.regression import FEATURES, Layer, Smoother, draw_layers
from pymc_srn.sampling.calibration.surrogate_kernel import surrogate_terms

SPANS = 6
_MARGIN = 1.5  # from the ensemble's farthest point to the wall, in its standard deviations
_TINY = 1e-9  # arcsinh(x / unit) is a logarithm where x dwarfs the unit, and is linear through 0


class Surrogate(NamedTuple):
    """The coefficients. Inputs have the axes (point, group, input)."""

    unit: np.ndarray  # (group, input) an input enters as arcsinh(input / unit)
    centre: np.ndarray  # (group, input)
    whitening: np.ndarray  # (group, input, input)
    radius: np.ndarray  # (group) where the wall begins
    directions: np.ndarray  # (group, feature, input)
    offsets: np.ndarray  # (group, feature)
    level: np.ndarray  # (group, output), the outputs being the rest and then each span's growth
    linear: np.ndarray  # (group, output, input)
    bent: np.ndarray  # (group, output, feature)
    hazard: np.ndarray  # (group, span)

    def whiten(self, inputs: np.ndarray) -> np.ndarray:
        """Return the coordinates in which the ensemble has mean 0 and covariance 1."""
        centred = np.arcsinh(inputs / self.unit) - self.centre
        return np.einsum("gij,pgj->pgi", self.whitening, centred)

    def outside(self, inputs: np.ndarray, distance: float = 0.0) -> float:
        """Return the share of the inputs that are this far past the wall, in the worst group."""
        lengths = np.linalg.norm(self.whiten(inputs), axis=2)
        return float((lengths > self.radius + distance).mean(axis=0).max())

    def tempered(self, inverse_temperature: float) -> "Surrogate":
        """Return the regressed likelihood raised to a power, within the same wall."""
        scale = np.array([inverse_temperature] + [1.0] * SPANS)
        return self._replace(
            level=self.level * scale,
            linear=self.linear * scale[:, None],
            bent=self.bent * scale[:, None],
            hazard=self.hazard * inverse_temperature,
        )

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Return the log-likelihood (point, group)."""
        groups, size = self.unit.shape
        rest = np.arange(size), np.zeros((groups, 1 + size)), *map(np.ascontiguousarray, self)
        return np.array([surrogate_terms(np.array(x, float, order="C"), *rest)[0] for x in inputs])


def starting_surrogate(start: np.ndarray, signed: np.ndarray) -> Surrogate:
    """Return a mere wall, that holds inputs within about a factor e of a start (group, input)."""
    groups, size = start.shape
    unit = np.where(signed | (start == 0), np.maximum(np.abs(start), 1), _TINY * np.abs(start))
    return Surrogate(
        unit=unit,
        centre=np.arcsinh(start / unit),
        whitening=np.tile(np.eye(size), (groups, 1, 1)),
        radius=np.zeros(groups),
        directions=np.zeros((groups, FEATURES, size)),
        offsets=np.zeros((groups, FEATURES)),
        level=np.zeros((groups, 1 + SPANS)),
        linear=np.zeros((groups, 1 + SPANS, size)),
        bent=np.zeros((groups, 1 + SPANS, FEATURES)),
        hazard=np.zeros((groups, SPANS)),
    )


def fit_surrogate(
    ensemble: np.ndarray,
    signed: np.ndarray,
    inputs: np.ndarray,
    loglik: np.ndarray,
    hazard: np.ndarray,
    rng: np.random.Generator,
) -> Surrogate:
    """Fit evaluations, most closely in the region of an ensemble.

    Parameters
    ----------
    ensemble : (member, group, input)
    signed : (input)
        Which inputs can have either sign.
    inputs : (point, group, input)
    loglik : (point, group)
        May be -inf, though not at every point.
    hazard : (point, group, span)
        The integrated intensities.
    """
    groups = [
        _fit_group(ensemble[:, g], signed, inputs[:, g], loglik[:, g], hazard[:, g], rng)
        for g in range(ensemble.shape[1])
    ]
    return Surrogate(*map(np.array, zip(*groups, strict=True)))


def _fit_group(
    ensemble: np.ndarray,
    signed: np.ndarray,
    inputs: np.ndarray,
    loglik: np.ndarray,
    hazard: np.ndarray,
    rng: np.random.Generator,
) -> Surrogate:
    unit, centre, whitening = _coordinates(ensemble, signed)
    members, points = ((np.arcsinh(x / unit) - centre) @ whitening.T for x in (ensemble, inputs))
    radius = np.linalg.norm(members, axis=1).max()
    alive = np.isfinite(loglik)
    near = 1 / (1 + (np.linalg.norm(points, axis=1) / max(radius, 1)) ** 8)
    # Evaluations far below the rest are noisy and matter little, so long as they stay low. A
    # likelihood of 0 stands in as a low one.
    low, usual = np.quantile(loglik[alive], [0.02, 0.5], weights=near[alive], method="inverted_cdf")
    loglik = np.where(alive, loglik, low - 2)
    weights = near / (1 + ((usual - loglik).clip(0) / 3) ** 2)
    logs = np.log(np.where(alive[:, None], hazard, 0).clip(0) + 0.01)
    middle = np.average(logs, axis=0, weights=weights * alive)
    growth, usual_hazard = logs - middle, np.exp(middle)

    def fit(layer: Layer) -> tuple[float, Layer, np.ndarray]:
        smoother = Smoother(layer, points, weights)
        living = smoother if alive.all() else Smoother(layer, points, weights * (alive + 1e-9))
        spans, _ = living.fit(growth)
        # A cap keeps a wild extrapolation at a point of little weight from spoiling the fit.
        fitted = (smoother.design @ spans).clip(max=growth.max(0) + 1)
        bend = (np.expm1(fitted) - fitted) @ usual_hazard
        target = (loglik + bend)[:, None]
        if not alive.all():  # where the living points promise even less, believe them
            promised = smoother.design @ living.fit(target)[0]
            target = np.where(alive[:, None], target, np.minimum(target, promised))
        rest, residuals = smoother.fit(target)
        return np.average(residuals[:, 0] ** 2, weights=weights), layer, np.hstack([rest, spans])

    _, layer, coefficients = fit(draw_layers(np.eye(len(centre)), rng)[0])
    metric = layer.metric(members[:100], coefficients * np.sqrt([1, *usual_hazard]))
    _, layer, coefficients = min(map(fit, draw_layers(metric, rng)), key=lambda found: found[0])
    level, linear, bent = np.split(coefficients.T, [1, 1 + len(centre)], axis=1)
    return Surrogate(
        unit=unit,
        centre=centre,
        whitening=whitening,
        radius=radius + _MARGIN,
        directions=layer.directions.T,
        offsets=layer.offsets,
        level=level[:, 0],
        linear=linear,
        bent=bent,
        hazard=usual_hazard,
    )


def _coordinates(ensemble: np.ndarray, signed: np.ndarray) -> tuple[np.ndarray, ...]:
    size = np.abs(ensemble).mean(axis=0)
    linear = signed | (ensemble == 0).any(axis=0)
    unit = np.where(linear, size, _TINY * np.abs(ensemble).min(axis=0))
    unit[size == 0] = 1.0
    unit = unit.clip(1e-200)
    values = np.arcsinh(ensemble / unit)
    centre, spread = values.mean(axis=0), values.std(axis=0)
    spread[spread < 1e-10] = np.inf
    standard = (values - centre) / spread
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    # Rates that are functions of fewer variables leave directions in which nothing varies.
    variances[variances < 1e-9] = np.inf
    return unit, centre, (axes / np.sqrt(variances)).T / spread
