"""A likelihood's blocks, solved by particles, by projection or exactly, without the plan."""

from dataclasses import replace

import numpy as np

from pymc_srn.distribution.graphs.noise_tables import fixed_noise
from pymc_srn.network.rates import rate_table
from pymc_srn.problem.augmentation.studies import augment, records_for
from pymc_srn.problem.options import Options
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.solver import PLAIN, Proposal
from pymc_srn.solvers.ffsp.exact import ExactSolver
from pymc_srn.solvers.moments.kept import close_kept
from pymc_srn.solvers.particles.estimates import ParticleSolver
from pymc_srn.solvers.projection.projected import ProjectedSolver


class Posed:
    """One problem. Each solver method gives a solver for every block, the hidden ones first."""

    def __init__(self, net, observed, rates=None, **keywords):
        records = records_for(net, observed)
        net, rates = augment(net, rates, records.columns)
        records, noise = fixed_noise(net, records)
        table = rate_table(net, rates, len(records))
        self.problem = Problem(net, records, Options.from_keywords(keywords), table, noise)
        self.blocks = self.problem.blocks()
        self.request, self.cells = self.problem.request, range(len(records))

    def at(self, **changes):
        return replace(self.request, **changes)

    def exact(self):
        return [ExactSolver(self.problem, block) for block in self.blocks]

    def particles(self, **proposal):
        own = Proposal(**proposal)
        return [
            ParticleSolver(self.problem, b, (), own if b.species else PLAIN) for b in self.blocks
        ]

    def projected(self, *keep, **proposal):
        problem = self.problem
        return [
            ProjectedSolver(problem, block, close_kept(problem, block, keep), Proposal(**proposal))
            for block in self.blocks
        ]

    def loglik(self, solvers, **changes):
        request = self.at(**changes)
        return sum(solver.evaluate(request, self.cells).loglik.sum() for solver in solvers)

    def errors(self, solvers, truth, runs, particles):
        found = [self.loglik(solvers, seed=seed, particles=particles) for seed in range(runs)]
        return np.array(found) - truth


def is_unbiased(errors):
    """Say whether the mean likelihood ratio is 1, to within four standard errors that are small."""
    ratios = np.exp(errors)
    return abs(ratios.mean() - 1) < 4 * ratios.std() / len(ratios) ** 0.5 < 0.3


def rms(errors):
    return np.mean(errors**2) ** 0.5


def distance(one, other):
    """Return the total variation distance between two laws of a count."""
    width = max(len(one), len(other))
    one, other = (np.pad(pmf, (0, width - len(pmf))) for pmf in (one, other))
    return np.abs(one - other).sum() / 2
