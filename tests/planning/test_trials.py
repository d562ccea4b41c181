import numpy as np
import pytest

from pymc_srn.planning.trials import Estimate, allocate_particles, best_by_trial, choose_particles
from pymc_srn.solvers.candidates import Candidate
from tests.support import chain
from tests.support.engine import build


def test_runs_of_gaussian_noise_give_its_variance_and_the_log_of_the_mean_likelihood():
    variances = np.array([0.05, 0.6, 2.0])
    values = np.random.default_rng(1).normal(-40 - variances / 2, variances**0.5, (40_000, 3))
    found = Estimate.of(values)
    assert found.variance == pytest.approx(variances, rel=0.03)
    assert np.all(np.abs(found.level + 40) < 4 * found.level_variance**0.5)


def test_a_run_that_died_is_an_estimate_of_zero_and_adds_to_the_noise():
    found = Estimate.of(np.array([[0.0, -np.inf], [-np.inf, -np.inf]]))
    assert found.level.tolist() == [np.log(0.5), -np.inf]
    assert 1 < found.variance[0] < found.variance[1] == np.inf


def test_particles_are_extrapolated_only_from_a_small_variance_and_within_their_bounds():
    tried = []

    def variances_with(particles):
        tried.append(particles)
        return np.array([900 / particles])

    assert choose_particles(variances_with, 0.09, 1e6, 1e6) == (10_000, pytest.approx(0.09))
    assert tried == [200, 800, 3200]
    assert choose_particles(variances_with, 0.09, 500, 3000) == (3000, pytest.approx(0.3))


def test_only_cells_that_are_far_noisier_by_the_row_get_more_particles():
    variances, rows = np.array([1, 1, 1, 3, 50, 36, 1e6]), np.array([1, 1, 1, 1, 50, 1, 1])
    assert allocate_particles(variances, rows).tolist() == [1, 1, 1, 1, 1, 3, 16]
    assert allocate_particles(np.zeros(2), np.ones(2)).tolist() == [1, 1]


def test_of_two_filters_that_are_equally_steady_the_one_that_lies_lower_loses():
    def rival(title, offset):
        solver = build(chain.NET, chain.PATH, {"k": 4.0}, method="pf", guide=False)[0].solvers[0]
        evaluate = solver.evaluate

        def shifted(request, cells):
            found = evaluate(request, cells)
            found.loglik += offset
            return found

        solver.evaluate = shifted
        return Candidate(title, lambda: solver, worth_trying_above=0)

    chosen = best_by_trial([rival("the low one", -2.0), rival("the sound one", 0.0)], 0.09)
    assert chosen.reason.startswith("the low one takes")
