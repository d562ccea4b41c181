"""Short ways into the engine, for tests."""

from types import SimpleNamespace

import numpy as np

from pymc_srn.distribution.graphs.noise_tables import fixed_noise
from pymc_srn.network.rates import rate_table
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.problem.augmentation.studies import augment, records_for
from pymc_srn.problem.options import Options
from pymc_srn.problem.problem import Problem


def build(net, observed, rates=None, **solver):
    """Return a likelihood and its rates."""
    records = records_for(net, observed)
    net, rates = augment(net, rates, records.columns)
    records, noise = fixed_noise(net, records)
    table = rate_table(net, rates, len(records))
    return Likelihood(
        Problem(net, records, Options.from_keywords(solver), table, noise)
    ), table.values


def differentiate(net, observed, rates=None, **solver):
    """Return the summed `loglik`, and `by_log_rate`: its derivative by the log of each rate."""
    likelihood, values = build(net, observed, rates, **solver)
    found = likelihood.evaluate(values, cotangent=np.ones(len(likelihood.problem.records)))
    likelihood.check(found)
    slopes = (found.rates_bar * values).sum(axis=(0, 1))
    names = likelihood.problem.network.parameters
    by_log_rate = {name: slopes[names.index(name)] for name in net.parameters}
    work = likelihood.solvers[0].work
    return SimpleNamespace(loglik=found.loglik.sum(), by_log_rate=by_log_rate, work=work)


def slope(function, step=1e-5):
    """The derivative at 0, by central differences."""
    return (function(step) - function(-step)) / (2 * step)


def assert_same_pmf(found, expected, tolerance=1e-6):
    """Compare laws along their last axis, where counts past the end have no probability."""
    found, expected = np.asarray(found), np.asarray(expected)
    width = max(found.shape[-1], expected.shape[-1])
    padded = [
        np.pad(pmf, [(0, 0)] * (pmf.ndim - 1) + [(0, width - pmf.shape[-1])])
        for pmf in (found, expected)
    ]
    np.testing.assert_allclose(*padded, rtol=0, atol=tolerance, equal_nan=False)
