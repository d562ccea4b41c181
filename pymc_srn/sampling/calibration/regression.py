"""Fit the error of the moments as a quadratic in the log rates, from noisy measurements of it.

Each group of cells has its own fit. With ``u`` the inputs, whitened over an ensemble and levelled
off far from it, the correction is ``level + slopes u + u' curvature u``. It is bounded above, so no
sampler can follow it away. A penalty may hold the posterior within a trust region, near the points.
"""

from typing import Any, NamedTuple

import numpy as np

_REACH = 6.0  # standard deviations of the inputs, beyond which the correction levels off
_OUTLIER = 5.0  # in the log-likelihood, beyond the spread of the other points
_MOST_CURVED = 20  # directions, past which the fit is linear
# The ridge's prior is averaged over these: the spread of a slope against the noise, and that of
# the quadratic part against the linear one.
_SCALES = np.geomspace(0.03, 300, 25)
_RATIOS = 0.02, 0.15, 0.7
_FEWEST_COLUMNS = 2  # With PyMC 5, the gradient fails through an index that happens to have one.


class Correction(NamedTuple):
    """The coefficients. An input ``x`` is taken as ``asinh(x / unit)``, which is nearly its log."""

    columns: np.ndarray  # (group, input) where each is found among all the inputs of a process
    unit: np.ndarray  # (group, input)
    centre: np.ndarray  # (group, input)
    whitening: np.ndarray  # (group, input, direction)
    level: np.ndarray  # (group)
    slopes: np.ndarray  # (group, direction)
    curvature: np.ndarray  # (group, direction, direction) symmetric
    radius: np.ndarray = np.ones(1)  # of the trust region, in standard deviations
    penalty: np.ndarray = np.zeros(1)  # its curvature at that edge, past which it is a quartic

    @classmethod
    def none(cls) -> "Correction":
        """Return the correction that is 0 everywhere."""
        return cls._in_columns(np.zeros((2, 1)), np.zeros((1, 1), dtype=int))

    @classmethod
    def over(cls, ensemble: np.ndarray, sets: int, rates: int) -> "Correction":
        """Return no correction, in the coordinates of an ensemble (member, input).

        The first so many inputs are the ``rates`` of some ``sets``, and the rest are shared. The
        cells are corrected together, unless they vary in too many directions for one regression.
        """
        together = cls._in_columns(ensemble, np.arange(ensemble.shape[1])[None])
        if sets == 1 or together.slopes.size <= _MOST_CURVED:
            return together
        shared = np.tile(np.arange(rates, ensemble.shape[1]), (sets, 1))
        apart = cls._in_columns(ensemble, np.hstack([np.arange(rates).reshape(sets, -1), shared]))
        return together if together.slopes.size <= apart.slopes.shape[1] else apart

    @classmethod
    def _in_columns(cls, ensemble: np.ndarray, columns: np.ndarray) -> "Correction":
        # Most inputs are constant, and a rate recurs in every epoch of another's schedule.
        by_input = ensemble[:, columns].transpose(2, 0, 1).reshape(columns.shape[1], -1)
        moves = np.ptp(ensemble[:, columns], axis=0).any(axis=0)
        distinct = {by_input[index].tobytes(): int(index) for index in np.flatnonzero(moves)}
        chosen = sorted(distinct.values()) or [0]
        columns = columns[:, np.resize(chosen, max(len(chosen), _FEWEST_COLUMNS))]
        values = ensemble[:, columns]
        is_signed = values.min(axis=0) * values.max(axis=0) <= 0
        unit = np.where(is_signed, 10 * values.std(axis=0), 0.02 * np.median(abs(values), axis=0))
        unit = np.where(unit > 0, unit, 1.0)
        logs = np.arcsinh(values / unit)
        centre, spread = logs.mean(axis=0), logs.std(axis=0)
        scale = np.where(spread > 1e-10, 1 / spread.clip(1e-10), 0.0)
        standard = ((logs - centre) * scale).swapaxes(0, 1) / len(ensemble) ** 0.5
        _, sds, axes = np.linalg.svd(standard, full_matrices=False)
        is_kept = sds > 3e-3 * sds[:, :1]
        groups, size = len(columns), max(is_kept.sum(axis=1).max(), 1)
        whitening = scale[:, :, None] * axes.mT * (is_kept / sds.clip(1e-300))[:, None]
        zeros = np.zeros(groups), np.zeros((groups, size)), np.zeros((groups, size, size))
        return cls(columns, unit, centre, whitening[:, :, :size], *zeros)

    def whiten(self, inputs: Any, xp: Any = np) -> Any:
        """Return ``u`` (..., group, direction). ``xp`` is NumPy, or PyTensor's like of it."""
        return _REACH * xp.tanh(self._standardise(inputs, xp) / _REACH)

    def at(self, inputs: Any, xp: Any = np) -> Any:
        """Return the correction (..., group) at inputs (..., input)."""
        u = self.whiten(inputs, xp)
        bent = (u[..., None] * self.curvature).sum(axis=-2)
        fitted = self.level + (u * (self.slopes + bent)).sum(axis=-1)
        outside = xp.maximum(self._squares(inputs, xp) - self.radius[0] ** 2, 0.0)
        return fitted - self.penalty[0] * (outside / self.radius[0]) ** 2 / 8

    def is_near(self, inputs: np.ndarray) -> np.ndarray:
        """Mark the inputs (point, input) that lie among the ensemble's, in every group."""
        return (self._squares(inputs) < self._extent**2).all(axis=-1)

    def confined(self, reach: float, penalty: float) -> "Correction":
        """Return it with a trust region of so many times the ensemble's extent."""
        return self._replace(radius=np.array([reach * self._extent]), penalty=np.array([penalty]))

    @property
    def _extent(self) -> float:
        """The distance from the ensemble's centre within which most of its points lie."""
        return self.slopes.shape[1] ** 0.5 + 1.0

    def _standardise(self, inputs: Any, xp: Any) -> Any:
        logs = xp.arcsinh(inputs[..., self.columns] / self.unit) - self.centre
        return (logs[..., None] * self.whitening).sum(axis=-2)

    def _squares(self, inputs: Any, xp: Any = np) -> Any:
        """Return the squared distance (..., group) from that centre, in standard deviations."""
        return (self._standardise(inputs, xp) ** 2).sum(axis=-1)


class Fit(NamedTuple):
    """A correction, and the variances that it leaves in a typical group."""

    correction: Correction
    noise: float  # of one run of the particles
    misfit: float  # of the error that it does not follow
    doubt: float  # the standard error of the misfit


def fit_correction(
    frame: Correction, inputs: np.ndarray, spans: np.ndarray, informed: np.ndarray | None = None
) -> Fit:
    """Fit errors (point, 2, group, span) in a frame's coordinates.

    ``informed`` is the log-likelihood (point, group), as it was tempered for the ensemble. If it is
    given, little error is expected along the directions in which it is flat.
    """
    u, groups, size = frame.whiten(inputs), *frame.slopes.shape
    level, slopes, curvature = map(np.zeros_like, (frame.level, frame.slopes, frame.curvature))
    variances = np.zeros((groups, 2))
    for g in range(groups):
        pairs, quadratics = _unbiased(u[:, g], spans[:, :, g]), _quadratics(u[:, g])
        stretch = np.eye(size) if informed is None else _information(u[:, g], informed[:, g])
        linear = u[:, g] @ stretch
        level[g], weights, freedom = _ridge(linear, quadratics, pairs.mean(axis=1))
        slopes[g] = stretch @ weights[:size]
        if quadratics.size:
            curvature[g][np.triu_indices(size)] = weights[size:] / 2
            curvature[g] += curvature[g].T
        residuals = pairs.mean(axis=1) - level[g] - np.hstack([linear, quadratics]) @ weights
        noise = np.mean(np.diff(pairs) ** 2) / 2
        variances[g] = noise, residuals @ residuals / max(len(u) - freedom, 1) - noise / 2
    noise, misfit = variances.mean(axis=0).tolist()
    correction = frame._replace(level=level, slopes=slopes, curvature=curvature)
    return Fit(correction, noise, misfit, noise / (len(u) * groups) ** 0.5)


def outliers(errors: np.ndarray) -> np.ndarray:
    """Mark finite errors (point, ...) that lie far below those of the other points."""
    finite = np.ma.masked_invalid(errors)
    gaps = np.ma.median(finite, axis=0) - finite
    return (gaps > _OUTLIER + 6 * np.ma.median(abs(gaps), axis=0)).filled(False)


def _quadratics(u: np.ndarray) -> np.ndarray:
    left, right = np.triu_indices(u.shape[1] * (u.shape[1] <= _MOST_CURVED))
    return u[:, left] * u[:, right]


def _unbiased(u: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Return errors (point, 2) whose mean is the true one, as that of the logs is not.

    Particles estimate a span's likelihood without bias. So each span is fitted on that scale, and
    these are the working responses of those fits, added up. A death is an estimate of 0.
    """
    design = np.column_stack([np.ones(len(u)), u])
    curved = np.hstack([design, _quadratics(u)])
    design = curved if 6 * curved.shape[1] <= len(u) else design
    projector = design @ np.linalg.solve(
        design.T @ design + 0.1 * np.eye(design.shape[1]), design.T
    )
    best = np.nan_to_num(np.fmax(spans[:, 0], spans[:, 1]), nan=-np.inf, neginf=-np.inf)
    centre = np.nan_to_num(np.ma.median(np.ma.masked_invalid(best), axis=0).filled(0.0))
    # The steps below lower a fit only slowly, so an outlier must not tilt their start.
    fitted = projector @ np.where((best > -np.inf) & ~outliers(best), best - centre, 0.0)
    for _ in range(8):
        gaps = np.nan_to_num(spans - centre - fitted[:, None], nan=0.0, neginf=-np.inf)
        # Beyond a ratio of e^2 the response goes on straight, so that no one run rules the fit.
        responses = fitted[:, None] + np.expm1(gaps.clip(max=2.0)) + (gaps - 2.0).clip(0)
        fitted = projector @ responses.mean(axis=1)
    # A ratio cannot show how far below the fit a point lies, but two runs that agree on it can.
    low = np.where(np.isfinite(gaps).all(axis=1), gaps.max(axis=1) + 3.0, 0.0).clip(-20.0, 0.0)
    return (responses + low[:, None] + centre).sum(axis=2)


def _information(u: np.ndarray, loglik: np.ndarray) -> np.ndarray:
    """Return the root of the share of the ensemble's precision that comes from the likelihood."""
    size, quadratics = u.shape[1], _quadratics(u)
    if not 0 < 2 * quadratics.shape[1] < len(u):
        return np.eye(size)
    weights = np.linalg.lstsq(np.column_stack([quadratics, u, np.ones(len(u))]), loglik)[0]
    half = np.zeros((size, size))
    half[np.triu_indices(size)] = weights[: quadratics.shape[1]]
    values, axes = np.linalg.eigh(half + half.T)
    return axes * np.sqrt(np.abs(values).clip(0.02, 1.0))


def _ridge(
    linear: np.ndarray, quadratics: np.ndarray, y: np.ndarray
) -> tuple[float, np.ndarray, float]:
    """Average ridge regressions by their evidence; return level, weights and degrees of freedom.

    Where the measurements show no error beyond their noise, the weights are then near 0.
    """
    features, centred = np.hstack([linear, quadratics]), y - y.mean()
    evidence, weights, freedom = [], [], []
    for ratio in _RATIOS:
        scale = np.append(np.ones(linear.shape[1]), np.full(quadratics.shape[1], ratio))
        left, values, right = np.linalg.svd((features - features.mean(axis=0)) * scale, False)
        seen, gains = left.T @ centred, (_SCALES[:, None] * values) ** 2
        shares = gains / (1 + gains)
        residue = (centred @ centred - shares @ seen**2).clip(1e-12)
        evidence += [*(-0.5 * np.log1p(gains).sum(axis=1) - 0.5 * (len(y) - 1) * np.log(residue))]
        weights += [*(shares / values.clip(1e-12) * seen @ right * scale)]
        freedom += [*(1 + shares.sum(axis=1))]
    odds = np.exp(np.subtract(evidence, max(evidence)))
    mean = np.average(weights, axis=0, weights=odds) if features.size else np.zeros(0)
    return y.mean() - features.mean(axis=0) @ mean, mean, float(np.average(freedom, weights=odds))
