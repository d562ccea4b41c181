"""Smooth regression of several noisy outputs, on one layer of random softplus features.

A log-likelihood is close to linear in the log rates, with bends where one step takes over from
another as the slowest. Softplus features have that shape, and they extrapolate linearly. Their
directions are drawn mostly from those along which a first fit varies, which finds the few
combinations of many rates that the data inform.
Leave-one-out error chooses the ridge penalty and the sharpness of the bends.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

FEATURES = 160
_SHARPNESS = (0.5, 1.5, 4.0)
_PENALTIES = np.logspace(-7, 2, 19)


class Layer(NamedTuple):
    """The features ``[1, u, softplus(u @ directions + offsets)]`` of whitened inputs ``u``."""

    directions: np.ndarray  # (input, feature)
    offsets: np.ndarray  # (feature)

    def design(self, points: np.ndarray) -> np.ndarray:
        bends = np.logaddexp(0, points @ self.directions + self.offsets)
        return np.column_stack([np.ones(len(points)), points, bends])

    def metric(self, points: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return the mean outer product of the fit's gradients, summed over its outputs."""
        linear, bent = np.split(coefficients[1:], [points.shape[1]])
        active = expit(points @ self.directions + self.offsets)
        gradients = linear + (active[:, None, :] * self.directions) @ bent
        return np.einsum("nik,njk->ij", gradients, gradients) / len(points)


def draw_layers(metric: np.ndarray, rng: np.random.Generator) -> list[Layer]:
    """Draw layers of each sharpness, favouring the directions in which the metric is large."""
    values, vectors = np.linalg.eigh(metric)
    values = values.clip(0) + 1e-12
    # The root, and a share for every direction, keep a poor first fit from hiding one for good.
    variance = np.sqrt(values) / np.sqrt(values).sum() + 0.05 / len(values)
    directions = (vectors * np.sqrt(variance)) @ rng.standard_normal((len(values), FEATURES))
    offsets = np.linalg.norm(directions, axis=0) * rng.uniform(-3, 3, FEATURES)
    return [Layer(sharpness * directions, sharpness * offsets) for sharpness in _SHARPNESS]


class Smoother:
    """Weighted ridge regression on one layer, for any number of outputs."""

    def __init__(self, layer: Layer, points: np.ndarray, weights: np.ndarray) -> None:
        self.design = layer.design(points)
        self._root = np.sqrt(weights)[:, None]
        free = 1 + points.shape[1]
        plain, bends = np.split(self.design * self._root, [free], axis=1)
        # The linear part is not penalised, so it is projected out of the rest.
        self._plain = plain
        self._solve = np.linalg.pinv(plain, rcond=1e-8)
        self._overlap = self._solve @ bends
        bends = bends - plain @ self._overlap
        values, self._vectors = np.linalg.eigh(bends.T @ bends)
        self._scores = bends @ self._vectors
        self._shrink = 1 / (values.clip(0)[:, None] + _PENALTIES * max(values[-1], 1e-9))
        leverage = np.einsum("ni,in->n", plain, self._solve)[:, None]
        self._slack = (1 - leverage - self._scores**2 @ self._shrink).clip(1e-6)

    def fit(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return coefficients (term, output) and leave-one-out residuals (point, output)."""
        outputs = outputs * self._root
        linear = self._solve @ outputs
        rest = outputs - self._plain @ linear
        bent = np.empty((FEATURES, outputs.shape[1]))
        residuals = np.empty_like(outputs)
        for k, column in enumerate(rest.T):
            candidates = (self._scores.T @ column)[:, None] * self._shrink
            left_out = (column[:, None] - self._scores @ candidates) / self._slack
            best = np.argmin(np.mean(left_out**2, axis=0))
            bent[:, k], residuals[:, k] = self._vectors @ candidates[:, best], left_out[:, best]
        return np.vstack([linear - self._overlap @ bent, bent]), residuals / self._root
