import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor.tensor as pt
import pytest
from pytensor.graph import FunctionGraph, rewrite_graph
from scipy import stats

import pymc_srn as srn
from tests.support.helpers import ARRIVALS, logp

CELLS = [srn.Snapshots([1.0], {"M": [3]})] * 3


def times_by_cell(knots):
    return [0, *np.sort(np.random.default_rng(0).uniform(0, 1, (knots - 1, len(CELLS))), axis=0)]


def build(rate, knots=4):
    with pm.Model(coords={"epoch": range(knots), "cell": range(len(CELLS))}) as model:
        srn.ReactionProcess("y", ARRIVALS, rates={"k": rate(knots)}, observed=CELLS, threads=1)
    return model


def vector():
    return pm.LogNormal("k", dims="epoch")


@pytest.mark.parametrize(
    "schedule",
    [
        lambda n: srn.Schedule(np.arange(n) / n, vector()),
        lambda n: srn.Schedule(np.arange(n) / n, vector(), interpolation="linear"),
        lambda n: srn.Schedule(np.arange(n) / n, pmd.LogNormal("k", dims=("cell", "epoch"))),
        lambda n: srn.Schedule(times_by_cell(n), [pm.LogNormal("a"), pm.LogNormal("b")] * (n // 2)),
        lambda n: srn.Schedule(times_by_cell(n), [pm.LogNormal("a"), *np.arange(1.0, n)]),
    ],
)
def test_the_graph_does_not_grow_with_a_schedule(schedule):
    def size(knots):
        model = build(schedule, knots)
        graph = FunctionGraph(outputs=[model.logp(), model.dlogp()])
        rewrite_graph(graph, include=("canonicalize", "specialize"))
        return sum(len(node.inputs) for node in graph.apply_nodes)

    assert size(40) == size(4)


def test_some_entries_of_a_vector_may_stand_among_other_values():
    def schedule(_):
        k = vector()
        return srn.Schedule([0, 0.2, 0.5, 0.9], [k[-1], [1.0, 2.0, 3.0], k[1], k[-1]])

    means = 0.3 * 7 + 0.3 * np.array([1, 2, 3]) + 0.4 * 5
    assert logp(build(schedule), k=[9.0, 5, 9, 7]) == pytest.approx(stats.poisson.logpmf(3, means))


def test_a_schedule_whose_data_have_grown_is_refused():
    model = build(lambda _: srn.Schedule([0, 0.5], pm.Data("k", [1.0, 2.0])))
    pm.set_data({"k": [1.0, 2.0, 3.0]}, model=model)
    with pytest.raises(srn.InputError, match=r"Schedule of the rate 'k'.* length has changed"):
        logp(model)


def planned_rates(model):
    return model["y"].owner.op.experiment.initial.values.ravel()


def test_a_prior_of_pymc_dims_is_planned_at_its_initial_point():
    assert planned_rates(build(lambda _: pmd.Gamma("k", pmd.Gamma("a", 6, 1), 2))) == [3]

    def matrix(_):
        start = np.arange(1.0, 13).reshape(4, 3)
        means = pmd.Gamma("mean", 6, 1, dims="epoch")
        return srn.Schedule(
            np.arange(4), pmd.Gamma("k", means, 2, dims=("epoch", "cell"), initval=start)
        )

    assert planned_rates(build(matrix))[:4].tolist() == [1, 4, 7, 10]


@pytest.mark.filterwarnings("ignore:Support point not defined")
def test_a_random_walk_has_one_plan():
    def walk(knots):
        logs = pm.GaussianRandomWalk("log_k", sigma=0.1, init_dist=pm.Normal.dist(), shape=knots)
        return srn.Schedule(np.arange(knots), pt.exp(logs))

    assert planned_rates(build(walk)).tolist() == planned_rates(build(walk)).tolist()


def test_a_random_variable_that_no_sampler_would_set_is_refused():
    with pm.Model():
        old = pmd.HalfNormal("old", 1)
    with pytest.raises(srn.InputError, match="rates or the start cannot depend on 'old'"):
        build(lambda _: old)
    with pytest.raises(srn.InputError, match=r"a distribution from \.dist"):
        build(lambda _: 2 * pm.HalfNormal.dist())
    record = srn.Snapshots([1], {"M": [3]}, noise={"M": lambda n: pm.Normal.dist(n, old.values)})
    with pm.Model(), pytest.raises(srn.InputError, match="noise cannot depend on 'old'"):
        srn.ReactionProcess("y", ARRIVALS, rates={"k": 1.0}, observed=record)
    with pytest.raises(srn.InputError, match="depends on a random variable"):
        srn.loglik(ARRIVALS, record, {"k": 1.0})
