"""The engine treats a solver by what it says that it can do."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_srn as srn
from pymc_srn.distribution.graphs.op import LogLikelihood
from pymc_srn.distribution.graphs.planned import PlannedLikelihood
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.solvers.ffsp.exact import ExactSolver
from tests.support.engine import build

NET = srn.Network("A -> B @ k\nB -> C @ 1", initial={"A": 2}, rates={"k": 1.0})
PATH = srn.Trajectory([0, 1], counts={"C": [0, 1]}, t_end=2)


def test_the_op_has_a_gradient_only_if_its_solvers_do(monkeypatch):
    problem, rates = build(NET, PATH)[0].problem, pt.dtensor3()
    value = problem.records.to_array()
    logp = LogLikelihood(PlannedLikelihood(Likelihood(problem), value))(
        rates, value, problem.noise_table
    )
    assert pytensor.grad(logp.sum(), rates).ndim == 3
    monkeypatch.setattr(ExactSolver, "has_gradient", False)
    with pytest.raises(pytensor.gradient.NullTypeGradError):
        pytensor.grad(logp.sum(), rates)


def test_particles_draw_the_paths_of_a_solver_that_cannot(monkeypatch):
    exact = srn.smooth(NET, PATH, times=[0.5])
    monkeypatch.setattr(ExactSolver, "draws_paths", False)
    found = srn.smooth(NET, PATH, times=[0.5], rng=1)
    assert "effective_particles" in found
    assert "effective_particles" not in exact
    np.testing.assert_allclose(found["A_pmf"], exact["A_pmf"], atol=0.08)


def test_particles_check_a_solver_that_may_be_biased_although_it_has_no_noise(monkeypatch):
    def too_high(self, request, cells, evaluate=ExactSolver.evaluate):
        found = evaluate(self, request, cells)
        found.loglik += 2.0
        return found

    monkeypatch.setattr(ExactSolver, "evaluate", too_high)
    srn.loglik(NET, PATH)
    monkeypatch.setattr(ExactSolver, "is_biased", True)
    with pytest.warns(srn.AccuracyWarning, match=r"off by about \+2\.0"):
        srn.loglik(NET, PATH)
