"""Pareto-smoothed importance weights, and resampling that leaves ArviZ's diagnostics honest."""

from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version

import numpy as np
from scipy.special import softmax

from pymc_srn.sampling.settings import SETTINGS

_IS_OLD_ARVIZ = version("arviz").startswith("0.")


@dataclass(frozen=True, eq=False)
class Weights:
    """Importance weights for the draws of several chains."""

    raw: np.ndarray  # (chain, draw) their logs, as measured
    smoothed: np.ndarray  # (chain, draw) summing to 1, unless all are 0
    pareto_k: float  # NaN if too few weights differ for them to have a tail
    least_share: float = SETTINGS.least_share  # of the draws, that they must be worth

    @cached_property
    def effective_size(self) -> float:
        """The number of equal weights that would be worth as much, once each chain is resampled."""
        if not self.usable:
            return 0.0
        shares = self.smoothed / self.smoothed.sum(axis=1, keepdims=True) / len(self.raw)
        return float(1 / max(np.sum(shares**2), np.sum(self.smoothed**2)))

    @cached_property
    def usable(self) -> bool:
        """Whether every chain has a draw to keep."""
        return bool(np.all(self.smoothed.sum(axis=1) > 0))

    @property
    def faults(self) -> list[str]:
        """The reasons not to trust the corrected draws."""
        if not self.usable:
            return ["the likelihood is 0 at every draw of a chain"]
        faults = []
        # However heavy the tail's shape, weights that are all but equal do no harm.
        is_uneven = self.smoothed.max() > 2 / self.raw.size
        if self.pareto_k > SETTINGS.largest_pareto_k and is_uneven:
            faults.append(f"the Pareto k of the weights is {self.pareto_k:.2f}, above 0.7")
        if self.effective_size < self.least_share * self.raw.size:
            faults.append(f"the weights keep {self.effective_size:.0f} of {self.raw.size} draws")
        if self.smoothed.sum(axis=1).min() < 0.3 / len(self.raw):
            faults.append("one chain has far less weight than the others")
        return faults

    def resample(self, rng: np.random.Generator, draws: int | None = None) -> np.ndarray:
        """Return the source (chain, draw) of each new draw, within its own chain.

        Systematic resampling keeps the order of the draws, so copies are neighbours. They then
        show as autocorrelation, which ArviZ's effective sample size and R-hat allow for.
        """
        draws = draws or self.raw.shape[1]
        return np.array(
            [
                np.searchsorted(
                    total, (np.arange(draws) + rng.random()) / draws * total[-1], "right"
                )
                for total in np.cumsum(self.smoothed, axis=1)
            ]
        )


def smooth_weights(log_weights: np.ndarray, least_share: float = SETTINGS.least_share) -> Weights:
    """Smooth the largest of the log weights (chain, draw), which may be -inf."""
    finite = np.isfinite(log_weights)
    smoothed = np.zeros(log_weights.shape)
    if not finite.any():
        return Weights(log_weights, smoothed, np.inf)
    values, pareto_k = _psis(log_weights[finite] - log_weights[finite].max())
    smoothed[finite] = softmax(values)
    return Weights(log_weights, smoothed, pareto_k, least_share)


def _psis(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Smooth the distinct values. Copies of a draw tie, and would hide the shape of the tail."""
    distinct, place = np.unique(values, return_inverse=True)
    if len(distinct) < 30 or np.ptp(distinct) < 1e-9:
        return values, np.nan
    with np.errstate(all="ignore"):
        if _IS_OLD_ARVIZ:
            from arviz import psislw

            smoothed, pareto_k = psislw(distinct.copy())
        else:
            from arviz_stats.base import array_stats

            smoothed, pareto_k = array_stats.psislw(-distinct)  # it takes log-likelihoods
    if np.isnan(smoothed).any() or np.isnan(pareto_k):
        return values, np.inf
    return smoothed[place], float(pareto_k)
