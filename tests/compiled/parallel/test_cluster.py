"""A Dask cluster on loopback gives the numbers that one process gives."""

import os
import pickle

import numpy as np
import pytest

import pymc_srn as srn
from tests.support.engine import build
from tests.support.reference import case

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path_factory.mktemp("dask")),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def hill():
    net = case("hill").net
    return net, srn.simulate(net, 10.0, observe="P", cells=40, rng=1)


def test_exact_values_and_gradients_are_the_same(client, hill):
    (local, rates), (remote, _) = build(*hill), build(*hill, client=client)
    with distributed.get_task_stream(client) as stream:
        for point in (rates, 2 * rates):
            expected, found = (
                likelihood.evaluate(point, cotangent=np.arange(40.0))
                for likelihood in (local, remote)
            )
            np.testing.assert_equal(vars(found), vars(expected))
    assert stream.data


@pytest.mark.parametrize(
    "solver", [{}, {"keep": "On", "particles": 1000}, {"method": "pf", "particles": 1000}]
)
@pytest.mark.slow
def test_likelihoods_and_hidden_states_are_the_same(client, solver):
    text = "Off <-> On @ 1, 1\nOn -> On + M @ 3\nM -> @ 1\n-> Y ; 0.5 + M"
    net = srn.Network(text, initial={"Off": 1})
    cells, solver = srn.simulate(net, 2.0, observe="Y", cells=3, rng=1), solver | {"rng": 1}
    found = srn.loglik(net, cells, client=client, **solver)
    np.testing.assert_equal(found, srn.loglik(net, cells, **solver))
    found = srn.smooth(net, cells, times=[0.5, 2], draws=2, client=client, **solver)
    assert found.identical(srn.smooth(net, cells, times=[0.5, 2], draws=2, **solver))


def test_a_likelihood_that_outlives_its_client_is_computed_here(client, hill):
    with distributed.Client(client.scheduler.address, set_as_default=False) as brief:
        (local, rates), (remote, _) = build(*hill), build(*hill, client=brief)
    with pytest.warns(RuntimeWarning, match="client is closed"):
        np.testing.assert_equal(remote.evaluate(rates).loglik, local.evaluate(rates).loglik)
    assert pickle.loads(pickle.dumps(remote.problem.options.client)).client is None
    with pytest.raises(srn.InputError, match="client is closed"):
        srn.loglik(*hill, client=brief)


@pytest.mark.slow
def test_a_worker_that_dies_midway_changes_nothing(client, hill):
    (local, rates), (remote, _) = build(*hill), build(*hill, client=client)
    points = [local.request(rates * factor) for factor in (0.8, 0.9, 1.1, 1.2)]
    remote.evaluate_many(points)
    before = client.run(os.getpid)
    client.run(_die_in_the_next_task, workers=[min(before)])
    for found, expected in zip(
        remote.evaluate_many(points), local.evaluate_many(points), strict=True
    ):
        np.testing.assert_equal(found.loglik, expected.loglik)
    assert before[min(before)] not in client.run(os.getpid).values()


def _die_in_the_next_task():
    from pymc_srn.solvers.ffsp.exact import ExactSolver

    ExactSolver.evaluate = lambda *_: os._exit(1)


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize("solver", [{}, {"keep": "On", "particles": 200}])
def test_sampling_gives_the_same_posterior(client, solver):
    import pymc as pm

    text = "Off <-> On @ 1, 1\nOn -> On + M @ k\nM -> @ 1\n-> Y ; 0.5 + M"
    net = srn.Network(text, initial={"Off": 1})
    cells = srn.simulate(net, 3.0, rates={"k": 3}, observe="Y", cells=2, rng=1)
    results = []
    for where in (None, client):
        with pm.Model():
            rates = {"k": pm.LogNormal("k", 1, 0.3)}
            srn.ReactionProcess(
                "y", net, rates=rates, observed=cells, client=where, rng=1, **solver
            )
            results.append(srn.sample(100, tune=100, chains=2, random_seed=1, progressbar=False))
    for group, name in (("posterior", "k"), ("hidden_states", "M")):
        np.testing.assert_allclose(*(result[group][name] for result in results), rtol=1e-6)
