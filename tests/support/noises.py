"""Measurement laws that give PyMC's distribution for a tensor, and SciPy's for numbers."""

import pymc as pm
from pytensor.graph import Variable
from scipy import stats


def both(ours, theirs):
    return lambda count: (ours if isinstance(count, Variable) else theirs)(count)


def binomial(p):
    return both(lambda n: pm.Binomial.dist(n, p), lambda n: stats.binom(n, p))


def normal(sd, gain=1.0):
    return both(lambda n: pm.Normal.dist(gain * n, sd), lambda n: stats.norm(gain * n, sd))


def poisson(background):
    return both(lambda n: pm.Poisson.dist(n + background), lambda n: stats.poisson(n + background))
