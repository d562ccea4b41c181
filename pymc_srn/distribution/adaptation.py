"""Proposals that learn a posterior's shape from a chain whose log density is noisy."""

import numpy as np

_FREEDOM = 7  # of the Student t: its tails are heavier than most posteriors'


class Proposals:
    """A Gaussian random walk and a Student t, both fitted to the chain's recent past.

    Noise caps the acceptance rate, so tuning a step towards a fixed rate shrinks it to nothing.
    The step is tuned on the median fall in log density instead, which symmetric noise leaves
    alone: the best step of a random walk, with or without noise, has a known median fall.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.root = 0.3 * np.eye(size)  # a square root of the posterior's covariance
        self.mean: np.ndarray | None = None  # known once a fit has seen enough moves
        self._past: list[np.ndarray] = []
        self._falls = 0
        self._next_fit = 40

    def walk(self, position: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Propose a step from a position."""
        return position + 2.38 / np.sqrt(self.size) * self.root @ rng.standard_normal(self.size)

    def leap(self, position: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Propose a point whatever the position; also return the log of the Hastings factor."""
        new = rng.standard_normal(self.size) / np.sqrt(rng.chisquare(_FREEDOM) / _FREEDOM)
        old = np.linalg.solve(self.root, position - self.mean)
        ratio = np.log(_FREEDOM + new @ new) - np.log(_FREEDOM + old @ old)
        return self.mean + self.root @ new, (_FREEDOM + self.size) / 2 * ratio

    def learn_fall(self, fall: float) -> None:
        """Adapt the walk, given how far its proposal fell below a fresh estimate of its origin."""
        median = 2.6 * (1 - 2 / (9 * self.size)) ** 3  # of 2.6 chi-squared / size
        self._falls += 1
        self.root *= np.exp(((fall < median) - 0.5) * 1.5 / self._falls**0.6)

    def learn_position(self, position: np.ndarray) -> None:
        """Remember a draw, and fit again each time that the past has grown by a quarter."""
        self._past.append(position)
        if len(self._past) >= self._next_fit:
            self.fit()

    def fit(self) -> None:
        """Estimate the mean and covariance, leaving out the early way to the posterior."""
        self._next_fit = len(self._past) + max(40, len(self._past) // 4)
        past = np.array(self._past[len(self._past) // 3 :]).reshape(-1, self.size)
        moves = int(np.diff(past, axis=0).any(axis=1).sum())
        if moves < 3:
            return
        # Few moves say little, above all about correlations, so the last fit keeps some weight.
        fits = np.array([self.root @ self.root.T, np.atleast_2d(np.cov(past.T))])
        sds = np.sqrt(np.diagonal(fits, axis1=1, axis2=2))
        correlations = fits / sds[:, :, None] / sds[:, None, :]
        correlation = np.average(correlations, axis=0, weights=[2 * self.size**2 + 5, moves])
        sd = np.average(sds, axis=0, weights=[20, moves])
        self.root = sd[:, None] * np.linalg.cholesky(correlation)
        self._falls = min(self._falls, 20)
        if moves > 5 * self.size + 5:
            self.mean = past.mean(axis=0)
