"""The laws of the hidden species, from the moments and their adjoints."""

import numpy as np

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
    states = filtered[:, 1 + n :].reshape(len(filtered), -1, 1 + n + n * n)
    weight = states[..., 0].clip(0)
    scale = np.where(weight > 1e-14, 1 / weight.clip(1e-14), 0)[..., None]
    shift = scale * states[..., 1 : 1 + n]
    covariance = (scale * states[..., 1 + n :]).reshape(*shift.shape, n)
    covariance -= shift[..., None] * shift[..., None, :]
    mean, variance = filtered[:, None, 1 : 1 + n] + shift, covariance.diagonal(0, 2, 3)
    if adjoints is not None:
        bars = adjoints[:, 1 + n :].reshape(states.shape)
        share = (states * bars).sum(axis=2).clip(0)
        share = np.where(share.any(axis=1, keepdims=True), share, weight)  # no data are to come
        bars = bars * np.where(share > 1e-14, weight / share.clip(1e-14), 0)[..., None]
        second_bar = bars[..., 1 + n :].reshape(covariance.shape)
        second_bar = (second_bar + second_bar.mT) / 2
        mean_bar = bars[..., 1 : 1 + n] + 2 * np.einsum("txik,txk->txi", second_bar, shift)
        weight, (mean, variance) = share, _smoothed(mean, covariance, mean_bar, second_bar)
    return weight / weight.sum(axis=1, keepdims=True), mean, variance


def _smoothed(
    mean: np.ndarray, covariance: np.ndarray, mean_bar: np.ndarray, second_bar: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and variances given the data to come, from the likelihood's derivatives.

    Tilting a law by exp(s z) moves each cumulant by the next, and the likelihood then by the change
    in the mean of z. This is the Bryson-Frazier smoother at large counts; Poisson means are exact.
    """
    variance = covariance.diagonal(0, 2, 3)
    # The third cumulants go as one over the mean. Readings can push that to 0 or below, with a
    # spread that no law of counts could have, so the spread sets a floor.
    spread = (covariance**2 / np.abs(variance[..., None, :]).clip(1e-10)).max(axis=3, initial=0)
    inverse = 1 / np.maximum(mean, 0.1 * spread.clip(1e-9, 1))
    both = np.einsum("txik,txik->txi", covariance @ second_bar, covariance)
    own = np.einsum("txik,txik->txi", covariance, second_bar)
    skewed = 2 * both * inverse - 2 * own + np.einsum("txik,txkk->txi", covariance, second_bar)
    moved = np.einsum("txik,txk->txi", covariance, mean_bar) + skewed
    skew = np.clip(2 * variance * inverse - 1, -1, 1)
    return mean + moved, variance + 2 * both + moved * (skew - moved)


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
