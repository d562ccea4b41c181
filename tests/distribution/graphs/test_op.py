"""The Op against the likelihood that it wraps, in PyTensor's Python and numba back ends."""

import gc
import pickle
from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_srn as srn
from pymc_srn.distribution.graphs import compiled_calls, native
from pymc_srn.distribution.graphs.op import LogLikelihood
from pymc_srn.distribution.graphs.planned import PlannedLikelihood
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.solvers.ffsp import exact
from tests.planning.test_random_networks import random_problem
from tests.support.engine import build, slope
from tests.support.noises import normal
from tests.support.reference import case

BACK_ENDS = {"python": pytensor.compile.mode.Mode("py", "fast_run"), "numba": "NUMBA"}


def planned(net, observed, **solver):
    """Return the Op, its inputs, and a separate likelihood."""
    likelihood, rates = build(net, observed, **solver)
    problem = likelihood.problem
    inputs = rates, problem.records.to_array(), problem.noise_table
    return LogLikelihood(PlannedLikelihood(likelihood, inputs[1])), inputs, likelihood


def hill_cells(seed, end=3.0):
    return srn.simulate(case("hill").net, end, observe="P", cells=3, rng=seed)


def compiled(op, back_end):
    """Compile the cells' values, and the gradient of a weighted sum of them."""
    inputs, cotangent = [pt.dtensor3(), pt.dtensor3(), pt.dmatrix()], pt.dvector()
    logp = op(*inputs)
    gradients = pytensor.grad(None, [inputs[0], inputs[2]], known_grads={logp: cotangent})
    return pytensor.function([*inputs, cotangent], [logp, *gradients], mode=BACK_ENDS[back_end])


@cache
def hill(back_end):
    op, inputs, likelihood = planned(case("hill").net, hill_cells(1))
    return compiled(op, back_end), inputs, likelihood


def assert_agree(outputs, evaluation):
    expected = evaluation.loglik, evaluation.rates_bar, evaluation.noise_bar
    for found, wanted in zip(outputs, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("back_end", BACK_ENDS)
class TestInEachBackEnd:
    def test_the_op_equals_the_likelihood_on_first_and_later_calls(self, back_end):
        function, (rates, value, weights), likelihood = hill(back_end)
        cotangent, per_cell = np.array([1.0, -0.5, 2.0]), np.array([0.5, 1, 2])[:, None, None]
        wide = rates * [30, 30, 1, 0.1, 0.1, 1]
        for point in (rates, rates, 1.2 * rates, wide, wide, rates * per_cell, rates * per_cell):
            expected = likelihood.evaluate(point, cotangent=cotangent)
            assert_agree(function(point, value, weights, cotangent), expected)

    def test_the_gradient_matches_finite_differences(self, back_end):
        function, (rates, *others), _ = hill(back_end)
        others, direction = [*others, np.ones(3)], np.random.default_rng(1).normal(size=rates.shape)
        expected = slope(lambda step: function(rates + step * direction, *others)[0].sum())
        assert np.sum(function(rates, *others)[1] * direction) == pytest.approx(expected, abs=1e-5)

    def test_one_pass_gives_the_value_and_the_gradient(self, back_end):
        nodes = hill(back_end)[0].maker.fgraph.apply_nodes
        assert [node.op.gradient for node in nodes if isinstance(node.op, LogLikelihood)] == [True]

    def test_the_value_given_is_the_value_used(self, back_end):
        function, (rates, value, weights), original = hill(back_end)
        longer, _ = build(case("hill").net, hill_cells(2, 6.0)[:2])
        slower = value * [1.5, 1]
        for likelihood in (longer, longer, original, original, longer):
            records = likelihood.problem.records
            ones = np.ones(len(records))
            expected = likelihood.evaluate(rates, cotangent=ones)
            assert_agree(function(rates, records.to_array(), weights, ones), expected)
        # Time that runs slower is the same as smaller rates, up to a factor for each jump.
        jumps = np.count_nonzero(np.diff(value[..., 1]), axis=1)
        faster = rates * [1 if name in "Kn" else 1.5 for name in case("hill").net.parameters]
        expected = function(faster, value, weights, np.ones(3))[0] - jumps * np.log(1.5)
        assert function(rates, slower, weights, np.ones(3))[0] == pytest.approx(expected, abs=1e-7)

    @pytest.mark.parametrize("rate", [-1.0, np.nan, np.inf])
    def test_an_unusable_rate_gives_minus_infinity(self, back_end, rate):
        function, (rates, *others), _ = hill(back_end)
        for index in np.flatnonzero([name not in "Kn" for name in case("hill").net.parameters]):
            function(rates, *others, np.ones(3))
            point = rates.copy()
            point[..., index] = rate
            assert (function(point, *others, np.ones(3))[0] == -np.inf).all()

    def test_a_bad_value_raises_its_own_message(self, back_end):
        function, (rates, value, weights), _ = hill(back_end)
        with pytest.raises(srn.InputError, match=r"No reaction changes P by .2"):
            function(rates, value * [1, 2], weights, np.ones(3))
        with pytest.raises(srn.InputError, match="2 entries, for 3 cell"):
            function(rates.repeat(2, axis=0), value, weights, np.ones(3))

    def test_inputs_of_other_shapes_never_reach_a_kernel(self, back_end):
        function, (rates, value, weights), _ = hill(back_end)
        good = [rates, value, weights, np.ones(3)]
        for index, wrong, message in [
            (0, rates[..., :2], "do not fit"),
            (0, rates[:0], "0 entries"),
            (1, value[:, :0], "no rows"),
            (1, value[..., :1], "need an array of shape"),
            (2, np.zeros((2, 5)), "do not fit"),
            (3, np.ones(1), "cotangent"),
            (3, np.ones(0), "cotangent"),
        ]:
            function(*good)  # so that the quick way is ready
            with pytest.raises(ValueError, match=message):
                function(*good[:index], wrong, *good[index + 1 :])

    def test_log_weights_get_their_gradient(self, back_end):
        c, noise = case("snapshots"), {"M": normal(1.5)}
        op, (rates, value, weights), likelihood = planned(
            c.net, srn.Snapshots(c.times, counts=c.counts, noise=noise)
        )
        function = compiled(op, back_end)
        for point in (weights, weights / 2):
            expected = likelihood.evaluate(rates, point, cotangent=np.ones(1))
            assert_agree(function(rates, value, point, np.ones(1)), expected)

    def test_a_stationary_start_gets_its_gradient(self, back_end):
        c = case("stationary")
        op, inputs, _ = planned(c.net, c.path)
        slopes = (compiled(op, back_end)(*inputs, np.ones(1))[1] * inputs[0]).ravel()
        assert slopes == pytest.approx([c.dloglik_dlog_rate[n] for n in c.net.parameters], abs=1e-4)

    def test_a_pickled_function_gives_the_same_numbers(self, back_end):
        function, inputs, _ = hill(back_end)
        copy = pickle.loads(pickle.dumps(function))
        np.testing.assert_equal(copy(*inputs, np.ones(3)), function(*inputs, np.ones(3)))

    def test_constant_data_of_two_models_are_not_confused(self, back_end):
        rates, terms, expected = pt.dtensor3(), [], []
        for seed in (1, 2):
            op, (point, value, weights), likelihood = planned(case("hill").net, hill_cells(seed))
            terms.append(op(rates, pt.constant(value), pt.constant(weights)))
            expected.append(likelihood.evaluate(point).loglik)
        function = pytensor.function([rates], terms, mode=BACK_ENDS[back_end])
        for _ in range(2):
            np.testing.assert_allclose(function(point), expected, rtol=1e-12)


def test_any_number_of_likelihoods_are_answered_without_python(monkeypatch):
    net, rates = srn.Network("-> M @ k", rates={"k": 1}), pt.dtensor3()
    value, table, point = pt.dtensor3(), pt.dmatrix(), np.full((1, 1, 1), 2.0)
    cases = [planned(net, srn.Trajectory([0, end], counts={"M": [0, 1]})) for end in range(1, 41)]
    token = pt.lscalar()
    function = pytensor.function(
        [token, rates, value, table], cases[0][0](token, rates, value, table), mode="NUMBA"
    )

    def values():
        return [function(op.evaluator.token, point, *given[1:])[0] for op, given, _ in cases]

    assert values() == pytest.approx(np.log(2) - 2 * np.arange(1, 41))
    monkeypatch.setattr(native.Evaluator, "answer", None)
    assert values() == pytest.approx(np.log(2) - 2 * np.arange(1, 41))


@pytest.mark.parametrize("seed", range(8))
def test_threads_share_the_compiled_chunks_of_a_random_network(seed, monkeypatch):
    for module in (exact, compiled_calls):
        monkeypatch.setattr(module, "CHUNK_WORK", 1.0)
    p = random_problem(seed)
    records = [*p.records] * 4
    op, (rates, value, table), likelihood = planned(p.net, records, method="ffsp", threads=2)
    function, cotangent = compiled(op, "python"), p.rng.normal(size=len(records))
    points = [rates, rates * p.rng.uniform(0.8, 1.2, (len(records), 1, rates.shape[2]))]
    for point in points:
        expected = likelihood.evaluate(point, cotangent=cotangent)
        assert_agree(function(point, value, table, cotangent), expected)
        with monkeypatch.context() as later:
            if all(solver.compiled_chunks(True) for solver in likelihood.solvers):
                later.setattr(Likelihood, "evaluate", None)
            assert_agree(function(point, value, table, cotangent), expected)


def test_the_handler_of_a_likelihood_that_has_gone_is_used_again():
    lengths = []
    for seed in range(3):
        op, inputs, _ = planned(case("hill").net, hill_cells(seed))
        op(*map(pt.constant, inputs)).eval(mode=pytensor.compile.mode.Mode("py", None))
        lengths.append(len(native._handlers))
        del op
        gc.collect()
    assert lengths[0] == lengths[-1]


def test_a_pickled_plan_builds_the_same_likelihood():
    op, (rates, value, weights), likelihood = planned(case("hill").net, hill_cells(1))
    copy = pickle.loads(pickle.dumps(op.likelihood)).of(value, weights)
    np.testing.assert_equal(copy.evaluate(rates).loglik, likelihood.evaluate(rates).loglik)


def test_a_projected_likelihood_is_a_pure_function_without_a_gradient():
    c, rates = case("two_causes"), pt.dtensor3()
    op, (point, value, weights), _ = planned(c.net, c.path, method="pf", particles=500, rng=1)
    logp = op(rates, pt.constant(value), pt.constant(weights)).sum()
    function = pytensor.function([rates], logp, mode=BACK_ENDS["python"])
    values = [function(point * (1 + 1e-12 * step)) for step in (*range(8), 0)]
    assert values[-1] == values[0]
    assert 0.01 < np.std(values) < 0.5
    assert np.mean(values) == pytest.approx(c.loglik, abs=0.3)
    with pytest.raises(pytensor.gradient.NullTypeGradError, match="calibrate"):
        pytensor.grad(logp, rates)
