"""A reading is any function of the counts, for every solver."""

import numpy as np
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.engine.likelihood import Likelihood
from pymc_srn.graphs.noise import fixed_noise
from pymc_srn.laws.readings import Reading
from pymc_srn.network.expression import Call, Symbol
from pymc_srn.network.rates import rate_table
from pymc_srn.observations.records import as_records
from pymc_srn.problem.options import Options
from pymc_srn.problem.problem import Problem
from tests.support.noises import binomial


@pytest.mark.parametrize("method", ["ffsp", "cmp", "pf"])
@pytest.mark.parametrize("share", [1.0, 0.6])
def test_the_sum_of_two_poisson_counts_is_read_as_a_poisson_count(method, share):
    net = srn.Network("-> A @ a\n-> B @ 2\nC -> C + B @ 1\nC -> @ 1e-12", initial={"C": 1})
    noise = {"total": binomial(share)} if share < 1 else None
    records, table = fixed_noise(as_records(srn.Snapshots([1.0], {"total": [4]}, noise=noise)))
    options = Options.from_keywords({"method": method, "particles": 20_000, "rng": 1})
    problem = Problem(net, records, options, rate_table(net, {"a": 3}), table)
    total = Call("add", (Symbol("A"), Symbol("B")))
    problem.readings = (Reading("total", total, records.noise.get("total")),)
    likelihood, mean = Likelihood(problem), share * (3 + 2 + 1)
    assert likelihood.plan.method == method

    found = likelihood.evaluate(problem.rates.values, cotangent=np.ones(1))
    expected = stats.poisson.logpmf(4, mean)
    assert found.loglik[0] == pytest.approx(expected, abs=0.06 if likelihood.is_noisy else 1e-7)
    if not likelihood.is_noisy:
        assert found.rates_bar.item() == pytest.approx(share * (4 / mean - 1), abs=1e-6)
