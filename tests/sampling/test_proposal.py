import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from pymc_srn.sampling.proposal import Proposal, Student

COVARIANCE = np.array([[1.0, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 4]])


def test_the_density_is_that_of_the_draws():
    laws = [Student(np.full(3, x), np.linalg.cholesky(COVARIANCE)) for x in (0.0, 2.0)]
    proposal = Proposal(laws, np.array([0.3, 0.7]))
    points = proposal.draw(200_000, np.random.default_rng(1))
    for width in (0.5, 3.0):
        target = stats.multivariate_normal(np.ones(3), width * COVARIANCE)
        weights = np.exp(target.logpdf(points) - proposal.log_density(points))
        assert weights.mean() == pytest.approx(1, abs=0.02)


def test_a_refit_follows_a_real_difference_and_not_the_noise_of_few_points():
    rng, size = np.random.default_rng(2), 20
    law = Student(np.zeros(size), np.eye(size))
    same = law.refitted(rng.standard_normal((100, size)), np.ones(100))
    assert np.abs(same.root - law.root).max() < 0.1
    points = law.draw(20_000, rng)
    weights = softmax(stats.norm(0.3, 0.8).logpdf(points).sum(axis=1) - law.log_density(points))
    moved = law.refitted(points, weights)
    assert (moved.centre.mean(), moved.root.diagonal().mean()) == pytest.approx(
        (0.3, 0.8), abs=0.03
    )
