"""The law from which points are proposed: a Student law for each mode, with a heavier tail."""

from dataclasses import dataclass
from functools import cached_property
from math import lgamma, log, pi

import numpy as np
from scipy.special import softmax

from pymc_srn.sampling.modes import NO_SHARE, Search

_FREEDOM = 20  # of the bulk of the points
# The other points guard against a long tail, as that of a rate that may be near 0. Each is
# stretched along one variable: to widen all at once would waste nearly every point.
_TAIL_SHARE, _TAIL_FREEDOM, _STRETCH = 0.2, 5, 3.0
_NEW_SHARE = 0.4  # of the points, that a law draws when it is added to a proposal


@dataclass(frozen=True, eq=False)
class Student:
    """The law round one mode."""

    centre: np.ndarray
    root: np.ndarray  # the lower Cholesky factor of the covariance that it suits

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return points (point, variable)."""
        size = len(self.centre)
        standard, is_tail = rng.standard_normal((count, size)), rng.random(count) < _TAIL_SHARE
        axes = self._axes[rng.integers(size, size=count)]
        along = np.sum(standard * axes, axis=1, keepdims=True) * axes
        standard += (_STRETCH - 1) * is_tail[:, None] * along
        freedom = np.where(is_tail, _TAIL_FREEDOM, _FREEDOM)
        standard /= np.sqrt(rng.chisquare(freedom) / freedom)[:, None]
        return self.centre + standard @ self.root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density of each point."""
        # NumPy sums far faster over a first axis than over a short last one.
        size, standard = len(self.centre), self._inverse_root @ (points - self.centre).T
        squares = np.sum(standard**2, axis=0)
        stretched = squares - (1 - _STRETCH**-2) * (self._axes @ standard) ** 2
        tails = _student(stretched, size, _TAIL_FREEDOM)
        largest = tails.max(axis=0)
        tail = largest + np.log(np.exp(tails - largest).sum(axis=0) / (size * _STRETCH))
        bulk = _student(squares, size, _FREEDOM)
        mixed = np.logaddexp(bulk + np.log1p(-_TAIL_SHARE), tail + np.log(_TAIL_SHARE))
        return mixed - np.log(np.diag(self.root)).sum()

    def refitted(self, points: np.ndarray, weights: np.ndarray) -> "Student":
        """Move towards the weighted mean and covariance, as far as those are more than noise."""
        size, weights = len(self.centre), weights / weights.sum()
        standard, count = self.standard(points), 1 / np.sum(weights**2)
        mean = weights @ standard
        change = (standard - mean).T * weights @ (standard - mean) - np.eye(size)
        # The rule of James and Stein: each entry's noise has a variance of about 1 / count.
        shift = mean * max(1 - size / count / (mean @ mean + 1e-300), 0.0)
        change *= max(1 - size * (size + 1) / count / (np.sum(change**2) + 1e-300), 0.0)
        root = self.root @ np.linalg.cholesky(np.eye(size) + change)
        return Student(self.centre + self.root @ shift, root)

    @cached_property
    def _axes(self) -> np.ndarray:
        """For each variable, the direction in standard units in which it grows fastest."""
        return self.root / np.linalg.norm(self.root, axis=1, keepdims=True)

    @cached_property
    def _inverse_root(self) -> np.ndarray:
        return np.linalg.inv(self.root)

    def standard(self, points: np.ndarray) -> np.ndarray:
        """Return some points in its standard units."""
        return (points - self.centre) @ self._inverse_root.T


def _student(squares: np.ndarray, size: int, freedom: float) -> np.ndarray:
    """Return the log density of a standard Student law, at squared distances from its centre."""
    power = (freedom + size) / 2
    constant = lgamma(power) - lgamma(freedom / 2) - size / 2 * log(freedom * pi)
    return constant - power * np.log1p(squares / freedom)


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of those laws."""

    laws: list[Student]
    shares: np.ndarray

    @classmethod
    def at_modes(cls, found: Search) -> "Proposal":
        """Return Laplace's approximation, without the modes that hold next to nothing."""
        kept = np.flatnonzero(found.shares > NO_SHARE)
        modes = [found.modes[index] for index in kept]
        laws = [Student(mode.point, np.linalg.cholesky(mode.covariance)) for mode in modes]
        return cls(laws, _hedged(found.shares[kept]))

    @classmethod
    def around(cls, points: np.ndarray) -> "Proposal":
        """Return one law with the mean and the covariance of some draws."""
        covariance = np.atleast_2d(np.cov(points.T))
        covariance += 1e-9 * np.diag(np.diag(covariance) + 1e-9)
        return cls([Student(points.mean(axis=0), np.linalg.cholesky(covariance))], np.ones(1))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return points (point, variable), grouped by their law."""
        counts = rng.multinomial(count, self.shares)
        return np.vstack([law.draw(own, rng) for law, own in zip(self.laws, counts, strict=True)])

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density of each point."""
        return np.logaddexp.reduce(self._log_parts(points), axis=0)

    def refitted(self, points: np.ndarray, weights: np.ndarray) -> "Proposal":
        """Take one step of the EM algorithm on weighted points."""
        parts, laws = softmax(self._log_parts(points), axis=0) * weights, []
        for law, own in zip(self.laws, parts, strict=True):
            is_seen = own.sum() ** 2 > (len(law.centre) + 10) * np.sum(own**2) > 0
            laws.append(law.refitted(points, own) if is_seen else law)
        return Proposal(laws, _hedged(parts.sum(axis=1)))

    def extended(self, points: np.ndarray, weights: np.ndarray) -> "Proposal":
        """Add a law round the point of most weight, in the shape of its neighbours.

        Such laws follow a curved ridge, which no single one can (Raftery and Bao, 2010).
        """
        centre, size = points[np.argmax(weights)], points.shape[1]
        gaps = self.laws[0].standard(points) - self.laws[0].standard(centre)
        near = np.argsort(np.sum(gaps**2, axis=1))[: max(len(points) // 10, 10 * size)]
        own, offsets = weights[near] + 1 / len(points), points[near] - centre
        law = Student(centre, np.linalg.cholesky(offsets.T * own @ offsets / own.sum()))
        return Proposal([*self.laws, law], np.append((1 - _NEW_SHARE) * self.shares, _NEW_SHARE))

    def _log_parts(self, points: np.ndarray) -> np.ndarray:
        return (
            np.array([law.log_density(points) for law in self.laws]) + np.log(self.shares)[:, None]
        )


def _hedged(masses: np.ndarray) -> np.ndarray:
    """Return shares, of which a little is spread evenly since a mass may be underrated."""
    return 0.9 * masses / masses.sum() + 0.1 / len(masses)
