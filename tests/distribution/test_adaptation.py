import numpy as np
import pytest
from scipy import stats

from pymc_srn.distribution.adaptation import Proposals


@pytest.mark.parametrize("noise", [0.0, 3.0])
def test_noise_does_not_shrink_the_step(noise):
    rng, proposals, sd = np.random.default_rng(0), Proposals(3), 0.01
    for _ in range(2000):
        position = sd * rng.standard_normal(3)
        proposal = proposals.walk(position, rng)
        fall = (proposal @ proposal - position @ position) / (2 * sd**2)
        proposals.learn_fall(fall + noise * (rng.standard_normal() - rng.standard_normal()))
    assert np.diag(proposals.root) == pytest.approx(sd, rel=0.25)


def test_the_fit_finds_the_covariance_and_forgets_the_way_there():
    rng, proposals = np.random.default_rng(0), Proposals(2)
    covariance = np.array([[4.0, 0.18], [0.18, 0.01]])
    for i, draw in enumerate(rng.multivariate_normal([1, 2], covariance, 3000)):
        proposals.learn_position(draw + max(0, 20 - i))
    np.testing.assert_allclose(proposals.root @ proposals.root.T, covariance, rtol=0.15)
    np.testing.assert_allclose(proposals.mean, [1, 2], rtol=0.15)


def test_a_chain_that_never_moves_leaves_the_proposals_as_they_were():
    proposals = Proposals(2)
    for _ in range(200):
        proposals.learn_position(np.ones(2))
    assert proposals.mean is None
    np.testing.assert_array_equal(proposals.root, Proposals(2).root)


def test_the_hastings_factor_is_the_ratio_of_student_densities():
    proposals, position = Proposals(2), np.array([0.3, -1.0])
    proposals.mean, proposals.root = np.array([1.0, 2.0]), np.array([[2.0, 0], [0.5, 0.3]])
    law = stats.multivariate_t(proposals.mean, proposals.root @ proposals.root.T, df=7)
    proposal, factor = proposals.leap(position, np.random.default_rng(0))
    assert factor == pytest.approx(law.logpdf(position) - law.logpdf(proposal))
