"""Pareto-smoothed importance weights, and resampling that leaves ArviZ's diagnostics honest."""

from dataclasses import dataclass
from importlib.metadata import version

import numpy as np
from scipy.special import softmax

LARGEST_PARETO_K = 0.7
LEAST_SHARE = 0.15  # of the draws, that the weights' effective size must reach


@dataclass(frozen=True, eq=False)
class Weights:
    """Importance weights for the draws of several chains."""

    raw: np.ndarray  # (chain, draw) their logs, as measured
    smoothed: np.ndarray  # (chain, draw) summing to 1, unless all are 0
    pareto_k: float

    @property
    def effective_size(self) -> float:
        """The number of equal weights that would be worth as much, once each chain is resampled."""
        if not self.usable:
            return 0.0
        shares = self.smoothed / self.smoothed.sum(axis=1, keepdims=True) / len(self.raw)
        return float(1 / max(np.sum(shares**2), np.sum(self.smoothed**2)))

    @property
    def usable(self) -> bool:
        """Whether every chain has a draw to keep."""
        return bool(np.all(self.smoothed.sum(axis=1) > 0))

    @property
    def faults(self) -> list[str]:
        """The reasons not to trust the corrected draws."""
        if not self.usable:
            return ["the particles' likelihood is 0 at every draw of a chain"]
        faults = []
        if self.pareto_k > LARGEST_PARETO_K:
            faults.append(f"the Pareto k of the weights is {self.pareto_k:.2f}, above 0.7")
        if self.effective_size < LEAST_SHARE * self.raw.size:
            faults.append(f"the weights keep {self.effective_size:.0f} of {self.raw.size} draws")
        if self.smoothed.sum(axis=1).min() < 0.3 / len(self.raw):
            faults.append("one chain has far less weight than the others")
        return faults

    def resample(self, rng: np.random.Generator) -> np.ndarray:
        """Return the source (chain, draw) of each corrected draw, within its own chain.

        Systematic resampling keeps the order of the draws, so copies are neighbours. They then
        show as autocorrelation, which ArviZ's effective sample size and R-hat allow for.
        """
        draws = self.raw.shape[1]
        return np.array(
            [
                np.searchsorted(
                    total, (np.arange(draws) + rng.random()) / draws * total[-1], "right"
                )
                for total in np.cumsum(self.smoothed, axis=1)
            ]
        )


def smooth_weights(log_weights: np.ndarray) -> Weights:
    """Smooth the largest of the log weights (chain, draw), which may be -inf."""
    finite = np.isfinite(log_weights)
    smoothed = np.zeros(log_weights.shape)
    if not finite.any():
        return Weights(log_weights, smoothed, np.inf)
    values, pareto_k = _psis(log_weights[finite] - log_weights[finite].max())
    smoothed[finite] = softmax(values)
    return Weights(log_weights, smoothed, pareto_k)


def _psis(values: np.ndarray) -> tuple[np.ndarray, float]:
    if len(values) < 30:  # too few to have a tail
        return values, np.inf
    # Bounded weights have no tail to fit, and the shape of a minute one means nothing.
    if np.ptp(np.sort(values)[-5:]) < 1e-9 or values.max() - np.median(values) < 0.1:
        return values, 0.0
    with np.errstate(all="ignore"):
        if version("arviz").startswith("0."):
            from arviz import psislw

            smoothed, pareto_k = psislw(values.copy())
        else:
            from arviz_stats.base import array_stats

            smoothed, pareto_k = array_stats.psislw(-values)  # it takes log-likelihoods
    if np.isnan(smoothed).any() or np.isnan(pareto_k):
        return values, np.inf
    return smoothed, float(pareto_k)
