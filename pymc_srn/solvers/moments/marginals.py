"""The laws of the hidden species, from the moments and their adjoints."""

import numpy as np
from scipy.special import ndtr

from pymc_srn.problem.histograms import Bins, Histogram
from pymc_srn.solvers.moments.kernels.count_law import add_mixtures
from pymc_srn.solvers.moments.system import System


def marginals(
    system: System, counts: np.ndarray, filtered: np.ndarray, adjoints: np.ndarray | None
) -> dict[str, Histogram]:
    """Return each species' law at each output; given the adjoints, the smoothed one."""
    times = len(filtered)
    weight, mean, variance = by_state(len(system.dropped), filtered, adjoints)
    time, state = np.nonzero(weight)
    found = {
        name: Histogram.of(time, own[state], weight[time, state], times)
        for name, own in zip(system.kept, counts.T.astype(np.int64), strict=True)
    }
    for i, name in enumerate(system.dropped):
        if name not in system.problem.network._added.increments:
            found[name] = _mixture(weight, mean[..., i].clip(1e-12), variance[..., i].clip(1e-12))
    return found


def by_state(
    n: int, filtered: np.ndarray, adjoints: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights (output, state), and the means and variances of n dropped species."""
    weight, mean, covariance = _with_covariances(n, filtered, adjoints)
    return weight, mean, covariance.diagonal(0, 2, 3)


def joint_draws(
    system: System,
    counts: np.ndarray,
    laws: tuple[np.ndarray, np.ndarray | None],
    histograms: dict[str, Histogram],
    draws: int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Draw counts (draw, time) that have these laws, and are independent from time to time.

    A kept state is drawn first, and then Gaussian values with its moments. Their ranks choose the
    dropped counts, so the species keep both their own laws and their correlations.
    """
    weight, mean, covariance = _with_covariances(len(system.dropped), *laws)
    time, uniforms = np.arange(len(weight)), rng.random((draws, len(weight), 1))
    state = (weight.cumsum(axis=1)[:, :-1] <= uniforms).sum(axis=2)
    found = dict(zip(system.kept, np.moveaxis(counts[state].astype(np.int64), 2, 0), strict=True))
    sd = np.sqrt(covariance.diagonal(0, 2, 3).clip(1e-12))
    own = sd[time, state]
    spectrum, axes = np.linalg.eigh(covariance[time, state] / (own[..., None] * own[..., None, :]))
    roots = axes * np.sqrt(spectrum.clip(1e-12))[..., None, :]
    roots /= np.linalg.norm(roots, axis=3, keepdims=True)
    values = mean[time, state] + own * (roots @ rng.standard_normal((*own.shape, 1)))[..., 0]
    for i, name in enumerate(system.dropped):
        if name in histograms:
            below = ndtr((values[..., i, None] - mean[..., i]) / sd[..., i])
            found[name] = histograms[name].quantiles(np.sum(weight * below, axis=2))
    return found


def _with_covariances(
    n: int, filtered: np.ndarray, adjoints: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    states = filtered[:, 1 + n :].reshape(len(filtered), -1, 1 + n + n * n)
    weight = states[..., 0].clip(0)
    scale = np.where(weight > 1e-14, 1 / weight.clip(1e-14), 0)[..., None]
    shift = scale * states[..., 1 : 1 + n]
    covariance = (scale * states[..., 1 + n :]).reshape(*shift.shape, n)
    covariance -= shift[..., None] * shift[..., None, :]
    mean = filtered[:, None, 1 : 1 + n] + shift
    if adjoints is not None:
        bars = adjoints[:, 1 + n :].reshape(states.shape)
        share = (states * bars).sum(axis=2).clip(0)
        share = np.where(share.any(axis=1, keepdims=True), share, weight)  # no data are to come
        bars = bars * np.where(share > 1e-14, weight / share.clip(1e-14), 0)[..., None]
        second_bar = bars[..., 1 + n :].reshape(covariance.shape)
        second_bar = (second_bar + second_bar.mT) / 2
        mean_bar = bars[..., 1 : 1 + n] + 2 * np.einsum("txik,txk->txi", second_bar, shift)
        weight, (mean, covariance) = share, _smoothed(mean, covariance, mean_bar, second_bar)
    return weight / weight.sum(axis=1, keepdims=True), mean, covariance


def _smoothed(
    mean: np.ndarray, covariance: np.ndarray, mean_bar: np.ndarray, second_bar: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and covariances given the data to come, from the likelihood's derivatives.

    Tilting a law by exp(s z) moves each cumulant by the next, and the likelihood then by the change
    in the mean of z. This is the Bryson-Frazier smoother at large counts; Poisson means are exact.
    """
    variance = covariance.diagonal(0, 2, 3)
    # The third cumulants go as one over the mean. Readings can push that to 0 or below, with a
    # spread that no law of counts could have, so the spread sets a floor.
    spread = (covariance**2 / np.abs(variance[..., None, :]).clip(1e-10)).max(axis=3, initial=0)
    inverse = 1 / np.maximum(mean, 0.1 * spread.clip(1e-9, 1))
    bent = covariance @ second_bar @ covariance
    both = bent.diagonal(0, 2, 3)
    own = np.einsum("txik,txik->txi", covariance, second_bar)
    skewed = 2 * both * inverse - 2 * own + np.einsum("txik,txkk->txi", covariance, second_bar)
    moved = np.einsum("txik,txk->txi", covariance, mean_bar) + skewed
    skew = np.clip(2 * variance * inverse - 1, -1, 1)
    changed = covariance + 2 * bent - moved[..., None] * moved[..., None, :]
    return mean + moved, changed + (moved * skew)[..., None] * np.eye(mean.shape[2])


def _mixture(weight: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Histogram:
    # A count whose mean the readings have pushed to 0 has no spread, and so no tail.
    variance = np.where(mean > 1e-9, variance, mean)
    reach, matters = 7 * np.sqrt(variance) + 12 * np.minimum(variance / mean, 1e6), weight > 1e-9
    bins = Bins.spanning(max((mean - reach)[matters].min(), 0), (mean + reach)[matters].max() + 1)
    found = bins.zeros(len(weight))
    add_mixtures(
        np.ascontiguousarray(weight), mean.copy(), variance.copy(), 1.0 * bins.centres, found
    )
    return Histogram(bins, found)
