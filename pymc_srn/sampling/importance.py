"""Adaptive importance sampling, which needs the values of a density and no gradient.

Each round draws from the proposal and fits it again. All the points are weighed against the mixture
of all the rounds' proposals (Cornuet, Marin, Mira and Robert, 2012), so none is wasted.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, softmax

from pymc_srn.sampling.density import Density
from pymc_srn.sampling.proposal import Proposal
from pymc_srn.sampling.queries import Asking, Query
from pymc_srn.sampling.settings import SETTINGS
from pymc_srn.sampling.weights import Weights, smooth_weights

_ROUNDS = 3  # of adaptation, before the weights are judged
# A posterior counts as a curved ridge past the first divergence from a Gaussian, and as too thin to
# be followed past the second. Laws that are added along it hide the heavy tail that would show the
# rest of it, so they must bring more effective points.
_CURVED, _THINNEST, _RIDGE_POINTS = 0.35, 1.4, 1500


class Sample(NamedTuple):
    """Independent points in random order, split among chains, and their weights."""

    points: np.ndarray  # (chain, point, variable)
    log_density: np.ndarray  # (chain, point)
    weights: Weights
    follows_ridge: bool = False  # laws were added to those of the modes

    @property
    def faults(self) -> list[str]:
        """The reasons not to trust the weighted points."""
        if self.weights.faults or not self.follows_ridge:
            return self.weights.faults
        if self.divergence > _THINNEST or self.weights.effective_size < _RIDGE_POINTS / 2:
            return ["it lies along a thin, curved ridge, of which the points may miss a part"]
        return []

    @property
    def divergence(self) -> float:
        """That of Kullback and Leibler, from the Gaussian with the same mean and covariance."""
        weights = self.weights.smoothed.ravel()
        covariance = np.cov(self.points.reshape(len(weights), -1).T, aweights=weights)
        mean_log = weights[weights > 0] @ self.log_density.ravel()[weights > 0]
        entropy = evidence_of(self.weights).log_evidence - mean_log
        return np.linalg.slogdet(2 * np.pi * np.e * np.atleast_2d(covariance))[1] / 2 - entropy

    def best(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return distinct points in random order, each chosen with a chance as its weight."""
        weights = self.weights.smoothed.ravel()
        count = min(count, int(np.count_nonzero(weights)))
        chosen = rng.choice(len(weights), count, replace=False, p=weights)
        return self.points.reshape(len(weights), -1)[rng.permutation(chosen)]


class Evidence(NamedTuple):
    """The log of the density's integral, and the diagnostics of that estimate."""

    log_evidence: float
    standard_error: float
    pareto_k: float


def importance_sample(
    proposal: Proposal,
    wanted: float,
    chains: int,
    rng: np.random.Generator,
    persists: bool = False,
) -> Asking[Sample]:
    """Draw until the weights are worth so many points, or until it is clear that they are poor.

    A fit that has no NUTS to fall back on ``persists``: it adds laws where the weights are large,
    and settles for a smaller share of its points.
    """
    least_share = SETTINGS.least_share_of_many if persists else SETTINGS.least_share
    points, values = np.empty((0, len(proposal.laws[0].centre))), np.empty(0)
    proposals, sizes, count = list[Proposal](), list[int](), float(SETTINGS.first_points)
    mixture = np.empty(0)  # at each point, the log of the proposals' densities times their sizes
    most, follows_ridge = wanted / least_share, False
    while True:
        new = proposal.draw(int(np.ceil(count / chains)) * chains, rng)
        points, values = np.vstack([points, new]), np.append(values, (yield Query(new)))
        earlier = np.full(len(new), -np.inf)
        for own, size in zip(proposals, sizes, strict=True):
            earlier = np.logaddexp(earlier, own.log_density(new) + np.log(size))
        latest = proposal.log_density(points) + np.log(len(new))
        mixture = np.logaddexp(np.append(mixture, earlier), latest)
        proposals, sizes = [*proposals, proposal], [*sizes, len(new)]
        log_weights = values - mixture + np.log(len(points))
        order = rng.permutation(len(points)).reshape(chains, -1)
        weights = smooth_weights(log_weights[order], least_share)

        sample = Sample(points[order], values[order], weights, follows_ridge)
        if persists and not follows_ridge and len(proposal.laws) == 1 and weights.usable:
            follows_ridge = sample.divergence > _CURVED
        follows_ridge |= persists and len(sizes) >= _ROUNDS and bool(weights.faults)
        wanted = max(wanted, _RIDGE_POINTS) if follows_ridge else wanted

        share = weights.effective_size / len(points)
        is_enough = weights.effective_size >= wanted and not weights.faults
        is_poor = share < least_share / 2 and len(sizes) > _ROUNDS
        if is_enough or is_poor or not weights.usable or len(points) > most:
            return sample
        tempered = _tempered(log_weights, 2 * points.shape[1] + 20)
        proposal = proposal.refitted(points, tempered)
        if follows_ridge:
            proposal = proposal.extended(points, tempered)
        missing = 1.05 * wanted / share - len(points)
        count = np.clip(missing, len(points) / 5, len(points) * (2 if share > 0.4 else 0.7))
        count = min(count, 2 * SETTINGS.first_points) if follows_ridge else count


def _tempered(log_weights: np.ndarray, fewest: int) -> np.ndarray:
    """Flatten weights until they are worth so many points, from which a law can be fitted."""
    for power in 0.8 ** np.arange(40):
        weights = softmax(power * log_weights)
        if 1 / np.sum(weights**2) >= fewest:
            break
    return weights


def evidence_of(weights: Weights) -> Evidence:
    """Return the mean of the weights."""
    raw = weights.raw.ravel()
    relative_variance = max(np.sum(softmax(raw) ** 2) - 1 / raw.size, 0.0)
    return Evidence(
        np.logaddexp.reduce(raw) - np.log(raw.size), relative_variance**0.5, weights.pareto_k
    )


def bridged_evidence(
    density: Density, draws: np.ndarray, effective_size: float, rng: np.random.Generator
) -> Evidence:
    """Estimate the evidence from a chain's draws (chain, draw, variable), by bridge sampling.

    That works where importance sampling does not, since its weights are bounded (Meng and Wong,
    1996). The error is that of Frühwirth-Schnatter (2004).
    """
    fitted, others = (half.reshape(-1, draws.shape[2]) for half in np.array_split(draws, 2, axis=1))
    proposal, others = Proposal.around(fitted), others[:: -(-len(others) // 1000)]
    ours, theirs = (
        density(points) - proposal.log_density(points)
        for points in (others, proposal.draw(len(others), rng))
    )
    level = float(np.median(ours))
    for _ in range(100):
        above, below = expit(theirs - level), expit(level - ours)
        level += np.log(above.mean() / below.mean())
    variance = above.var() / above.mean() ** 2 / len(theirs)
    variance += below.var() / below.mean() ** 2 / min(effective_size / 2, len(ours))
    return Evidence(level, variance**0.5, smooth_weights(log_expit(theirs - level)[None]).pareto_k)
