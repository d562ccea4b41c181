"""A reading is any function of the counts, for every solver."""

import numpy as np
import pytest
from scipy import stats

import pymc_srn as srn
from tests.support.engine import build
from tests.support.noises import binomial


@pytest.mark.parametrize("method", ["ffsp", "cmp", "pf"])
@pytest.mark.parametrize("share", [1.0, 0.6])
def test_the_sum_of_two_poisson_counts_is_read_as_a_poisson_count(method, share):
    text = "-> A @ a\n-> B @ 2\nC -> C + B @ 1\nC -> @ 1e-12\ntotal := A + B"
    noise = {"total": binomial(share)} if share < 1 else None
    record, net = (
        srn.Snapshots([1.0], {"total": [4]}, noise=noise),
        srn.Network(text, initial={"C": 1}),
    )
    likelihood, rates = build(net, record, {"a": 3}, method=method, particles=20_000, rng=1)
    mean = share * (3 + 2 + 1)
    assert likelihood.plan.method == method

    found = likelihood.evaluate(rates, cotangent=np.ones(1))
    expected = stats.poisson.logpmf(4, mean)
    assert found.loglik[0] == pytest.approx(expected, abs=0.06 if likelihood.is_noisy else 1e-7)
    if not likelihood.is_noisy:
        assert found.rates_bar.item() == pytest.approx(share * (4 / mean - 1), abs=1e-6)
