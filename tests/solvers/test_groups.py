"""Cells with equal rates, solved group by group, against the same cells one by one."""

import numpy as np
import pymc as pm
import pytensor
import pytest

import pymc_srn as srn
from pymc_srn.distribution.observed import find_processes
from pymc_srn.problem import problem
from pymc_srn.solvers.groups import GroupedSolver
from tests.planning.test_random_networks import random_problem

NUMPY = pytensor.compile.mode.Mode("py", "fast_compile")
DEATHS = srn.Network("-> M @ k \n M -> @ 1")


def is_grouped(model):
    return any(isinstance(s, GroupedSolver) for s in find_processes(model)[0].likelihood.solvers)


@pytest.mark.parametrize("seed", range(6))
def test_a_random_network_has_the_same_terms_and_gradient_in_groups(seed, monkeypatch):
    p, found = random_problem(seed), []
    records, group = p.records * 4, p.rng.permutation(np.arange(4 * p.cells) % 2)
    name = next(name for name in p.net.parameters if name not in p.rates)
    shared = {key: rate for key, rate in p.rates.items() if isinstance(rate, srn.Schedule)}
    for size in (np.inf, 2):
        monkeypatch.setattr(problem, "_GROUP_SIZE", size)
        with pm.Model() as model:
            rates = shared | {name: p.net.rates[name] * pm.LogNormal("x", shape=2)[group]}
            y = srn.ReactionProcess("y", p.net, rates=rates, observed=records, method="ffsp")
        has_species = any(block.species for block in find_processes(model)[0].planned.plan.blocks)
        assert is_grouped(model) == (size == 2 and has_species)
        outputs = [model.logp(y, sum=False)[0], model.dlogp()]
        found.append(model.compile_fn(outputs, mode=NUMPY)({"x_log__": np.array([0.2, -0.1])}))
    for apart, together in zip(*found, strict=True):
        np.testing.assert_allclose(together, apart, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (lambda x, group: pm.math.exp(x[0] + x[1] * group), True),
        (lambda x, group: pm.math.exp(x), False),  # equal only at the initial point
        (lambda x, group: pm.math.maximum(x, 1.0), False),  # and here at most points
        (lambda x, group: pm.math.exp(x[pm.Data("group", group)]), False),  # until set_data
    ],
)
def test_cells_are_grouped_only_if_their_rates_can_never_differ(rate, expected):
    cells = srn.Snapshots.population(1.0, {"M": np.arange(60) % 4})
    with pm.Model() as model:
        k = rate(pm.Normal("x", shape=60), np.arange(60) % 2)
        srn.ReactionProcess("y", DEATHS, rates={"k": k}, observed=cells)
    assert is_grouped(model) == expected


def test_an_impossible_cell_of_a_group_is_named():
    net = srn.Network("A -> @ k", initial={"A": 3})
    cells = srn.Snapshots.population(1.0, {"A": np.where(np.arange(60) == 41, 4, 1)})
    with pytest.warns(RuntimeWarning, match="of cell 41"):
        found = srn.loglik(net, cells, {"k": 1.0 + np.arange(60) % 2})
    assert np.flatnonzero(np.isinf(found)).tolist() == [41]
