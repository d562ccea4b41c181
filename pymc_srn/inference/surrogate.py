"""A smooth stand-in for a projected log-likelihood, in plain array operations.

The log-likelihood of a point process is the sum of its log intensities less the integral of its
intensity. The log of that integral is nearly linear in the log rates, and the particles measure it
with little noise, so its exponential gives the curved ridges of the likelihood from few points:

    loglik(u) = rest(u) - sum over spans of time of hazard * (exp(growth(u)) - 1 - growth(u))

``u`` are the log rates, whitened over an ensemble of points; ``growth`` is the log of a span's
integral relative to its usual size, ``hazard``; and ``growth`` and ``rest`` are regressions. Past
the ensemble a quadratic wall makes the surrogate fall, so that no prior lets a sampler run away.

A *group* is the cells that share their rates: there is one group, or one for each cell.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_srn.inference.regression import FEATURES, Layer, Smoother, draw_layers

SPANS = 6
_MARGIN = 1.5  # from the ensemble's farthest point to the wall, in its standard deviations
_TINY = 1e-9  # arcsinh(x / unit) is a logarithm where x dwarfs the unit, and is linear through 0


class Surrogate(NamedTuple):
    """The coefficients, as arrays or as tensors. Inputs have the axes (..., group, input)."""

    unit: Any  # (group, input) an input enters as arcsinh(input / unit)
    centre: Any  # (group, input)
    whitening: Any  # (group, input, input)
    radius: Any  # (group) where the wall begins
    directions: Any  # (group, feature, input)
    offsets: Any  # (group, feature)
    level: Any  # (group, output), the outputs being the rest and then each span's growth
    linear: Any  # (group, output, input)
    bent: Any  # (group, output, feature)
    hazard: Any  # (group, span)

    def whiten(self, inputs: Any, xp: Any = np) -> Any:
        return _apply(self.whitening, xp.arcsinh(inputs / self.unit) - self.centre)

    def excess(self, points: Any, xp: Any = np) -> Any:
        """Return how far whitened points lie past the wall."""
        return xp.maximum(xp.sqrt((points**2).sum(-1) + 1e-12) - self.radius, 0)

    def outside(self, inputs: np.ndarray) -> float:
        """Return the share of inputs (point, group, input) past the wall, in the worst group."""
        return float(np.mean([self.excess(self.whiten(x)) > 0 for x in inputs], axis=0).max())

    def terms(self, points: Any, xp: Any = np) -> tuple[Any, Any]:
        """Return each group's regressed log-likelihood at whitened points, and its wall."""
        softplus = getattr(xp, "softplus", lambda x: np.logaddexp(0, x))
        bends = softplus(_apply(self.directions, points) + self.offsets)
        outputs = self.level + _apply(self.linear, points) + _apply(self.bent, bends)
        value = outputs[..., 0] - _bend(self.hazard, outputs[..., 1:], xp)
        return value, self.excess(points, xp) ** 2 / 2

    def tempered(self, heat: float) -> "Surrogate":
        """Return the regressed likelihood raised to a power, within the same wall."""
        scale = np.array([heat] + [1.0] * SPANS)
        return self._replace(
            level=self.level * scale,
            linear=self.linear * scale[:, None],
            bent=self.bent * scale[:, None],
            hazard=self.hazard * heat,
        )

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        """Return the log-likelihood (point, group) at inputs (point, group, input)."""
        return np.array([np.subtract(*self.terms(self.whiten(point))) for point in inputs])


def _apply(matrices: Any, vectors: Any) -> Any:
    # Not a matrix product: this fuses with its neighbours, and needs no BLAS in any back end.
    return (matrices * vectors[..., None, :]).sum(-1)


def _bend(hazard: Any, growth: Any, xp: Any = np) -> Any:
    return (hazard * (xp.exp(growth) - 1 - growth)).sum(-1)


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
        bend = _bend(usual_hazard, (smoother.design @ spans).clip(max=growth.max(0) + 1))
        rest, residuals = smoother.fit((loglik + bend)[:, None])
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
