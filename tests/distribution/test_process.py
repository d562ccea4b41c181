import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.distribution.graphs.tensors import interpret
from pymc_srn.distribution.observed import find_processes
from tests.support.helpers import ARRIVALS, DECAY, QUEUE, arrivals, draw, fitted, logp, value
from tests.support.reference import case

SHORT, LONG = arrivals([1.0], 2.0), arrivals([0.5, 1.0, 2.5], 4.0)
dist = srn.ReactionProcess.dist


def test_logp_and_its_gradient_match_the_reference():
    telegraph = case("telegraph")
    names, logs = list(telegraph.dloglik_dlog_rate), pt.dvector()
    rates = {name: pt.exp(logs[i]) for i, name in enumerate(names)}
    total = pm.logp(dist(telegraph.net, rates=rates, observe=telegraph.path), telegraph.path)[0]
    function = interpret([logs], [total, pt.grad(total, logs)])
    found, slope = function(np.log([telegraph.rates[name] for name in names]))
    assert found == pytest.approx(telegraph.loglik, abs=1e-6)
    np.testing.assert_allclose(slope, list(telegraph.dloglik_dlog_rate.values()), atol=1e-4)


def test_logp_is_of_the_value_given_even_when_that_is_symbolic():
    y, given = fitted(ARRIVALS, SHORT)["y"], pt.dtensor3()
    function = interpret([y.owner.inputs[1], given], [pm.logp(y, given)])
    [found] = function([[[3.0]]], srn.pack([LONG, SHORT]))
    np.testing.assert_allclose(found, [3 * np.log(3) - 12, np.log(3) - 6])


def test_columns_are_matched_by_name_and_other_species_are_refused():
    net = srn.Network("-> Z @ 2.0\n-> A @ 3.0")
    path = srn.Trajectory([0, 1], counts={"Z": [0, 1], "A": [0, 0]})
    assert value(pm.logp(dist(net, observe=["Z", "A"], t_end=1), path)) == pytest.approx(
        np.log(2) - 5
    )
    with pytest.raises(srn.InputError, match=r"watch A, but .* watch Z"):
        pm.logp(dist(net, observe="A", t_end=1), arrivals([1.0], 1, "Z"))


def test_cells_of_a_dict_get_the_rates_of_their_coordinates():
    with pm.Model(coords={"cell": ["a", "b"]}) as model:
        k = pm.Gamma("k", 2, 1, dims="cell")
        cells = {"b": LONG, "a": SHORT}
        srn.ReactionProcess("y", ARRIVALS, rates={"k": k}, observed=cells, dims="cell")
    np.testing.assert_allclose(logp(model, k=[2.0, 3.0]), [np.log(2) - 4, 3 * np.log(3) - 12])


def test_a_schedule_takes_variables_and_values_per_cell():
    with pm.Model() as model:
        k = pm.Gamma("k", 2, 1)
        schedule = srn.Schedule([0, 0.75], [[1.0, 2.0], k])
        srn.ReactionProcess("y", ARRIVALS, rates={"k": schedule}, observed=[SHORT, LONG])
    expected = [np.log(3) - 0.75 - 3 * 1.25, np.log(2 * 3 * 3) - 1.5 - 3 * 3.25]
    np.testing.assert_allclose(logp(model, k=3.0), expected)


def test_noisy_snapshots_match_the_reference_and_finite_differences():
    reference, p, b = case("snapshots"), pt.dscalar(), pt.dscalar()
    noise = {"M": lambda count: pm.Binomial.dist(count, p)}
    cell = srn.Snapshots(reference.times, counts=reference.counts, noise=noise)
    total = pm.logp(dist(reference.net, rates={"b": b}, observe=cell), cell).sum()
    function = interpret([p, b], [total, *pt.grad(total, [p, b])])
    found, by_p, by_b = function(0.6, 6.0)
    assert found == pytest.approx(reference.loglik_by_noise["binomial(0.6)"], abs=1e-6)
    assert by_p == pytest.approx((function(0.6001, 6)[0] - function(0.5999, 6)[0]) / 2e-4, abs=1e-3)
    assert by_b == pytest.approx(
        (function(0.6, 6.001)[0] - function(0.6, 5.999)[0]) / 2e-3, abs=1e-3
    )


def test_draws_have_the_law_of_their_cells_rates_and_ends():
    rates, ends = {"k": [1.0, 10.0] * 2000}, [4, 2] * 2000
    values = draw(dist(ARRIVALS, rates=rates, observe="M", t_end=ends, max_events=60))
    values = values.reshape(2000, 2, -1, 2)
    np.testing.assert_array_equal(values[:, :, -1, 0], np.tile([4, 2], (2000, 1)))
    np.testing.assert_allclose(values[:, :, -1, 1].mean(axis=0), [4, 20], rtol=0.05)
    np.testing.assert_allclose(values[:, :, -1, 1].var(axis=0), [4, 20], rtol=0.15)


def test_equal_seeds_give_equal_draws_and_successive_draws_differ():
    rv = dist(ARRIVALS, rates={"k": 5.0}, observe="M", t_end=2)
    first = draw(rv, 2, seed=1)
    np.testing.assert_array_equal(first, draw(rv, 2, seed=1))
    assert not np.array_equal(*first)


def test_a_random_start_is_drawn_without_data_and_kept_with_them():
    net = srn.Network("M -> @ 1.0", initial={"M": stats.poisson(6)})
    free = draw(dist(net, observe="M", t_end=1, size=500))
    assert free[:, 0, 1].var() == pytest.approx(6, rel=0.25)
    like = srn.Trajectory([2, 3], counts={"M": [9, 8]})
    assert (draw(dist(net, observe=like), 5)[:, 0, 0] == [2, 9]).all()


def test_drawn_snapshots_include_the_noise_and_keep_their_gaps():
    noise = {"M": lambda count: pm.Binomial.dist(count, 0.25)}
    cell = srn.Snapshots([1, 2, 4], counts={"M": [1, np.nan, 3]}, noise=noise)
    values = draw(dist(ARRIVALS, rates={"k": 8.0}, observe=[cell] * 1000))
    read = values[..., 1] > -np.inf
    assert (values[..., 0][read].reshape(1000, 2) == [1, 4]).all()
    readings = values[..., 1][read].reshape(1000, 2)
    np.testing.assert_allclose(
        [readings.mean(axis=0), readings.var(axis=0)], [[2, 8]] * 2, rtol=0.15
    )


def test_a_drawn_record_may_be_both_watched_and_read():
    cell = srn.Snapshots([1, 2], counts={"A": [8, 7]}, watched=arrivals([0.2, 0.4, 1.5], 3, "B"))
    drawn = srn.unpack(draw(dist(DECAY, rates={"k": 1.0}, observe=cell)), observe=cell)
    rows = np.searchsorted(drawn.watched.times, [1, 2], side="right") - 1
    np.testing.assert_array_equal(drawn.counts["A"], 10 - drawn.watched.counts["B"][rows])


def test_a_draw_fills_max_events_and_is_never_cut_short():
    def decay(room):
        return draw(dist(DECAY, rates={"k": 1.0}, observe="B", t_end=99, max_events=room))

    assert decay(10)[0, -1].tolist() == [99, 10]
    with pytest.raises(srn.InputError, match="max_events=9"):
        decay(9)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Normal("k", 0, 1),
        lambda: pm.Normal("k", -1, 1),
        lambda: pm.LogNormal("k", 0, 5),
        lambda: pm.LogNormal("k", 0, 50),
        lambda: pm.Gamma("k", 2, 1, initval=1e-30),
    ],
)
def test_an_absurd_initial_point_spoils_neither_the_plan_nor_the_likelihood(prior):
    with pm.Model() as model:
        srn.ReactionProcess("y", QUEUE, rates={"k": prior()}, observed=arrivals([1.0], 2, "B"))
    assert find_processes(model)[0].planned.plan.exact
    # Departures from an empty infinite-server queue are Poisson, at the rate k (1 - exp(-t)).
    assert logp(model, k=2.0) == pytest.approx(np.log(2 - 2 / np.e) - 2 * (1 + np.exp(-2)))


def test_impossible_data_and_negative_rates_give_minus_infinity():
    too_many = arrivals(np.arange(1.0, 12), 12, "B")
    with pytest.warns(RuntimeWarning, match="impossible .* row 11 .* cell 'b'"):
        model = fitted(DECAY, {"a": arrivals([], 1, "B"), "b": too_many})
    np.testing.assert_allclose(logp(model, k=1.0), [-10, -np.inf])
    assert logp(fitted(ARRIVALS, SHORT), k=-1.0) == -np.inf


def test_a_projected_logp_is_the_same_in_models_that_are_built_alike():
    def estimate(**solver):
        model = fitted(QUEUE, arrivals([1.0, 1.5], 2, "B"), method="pf", particles=100, **solver)
        return logp(model, k=2.0)

    assert estimate() == estimate() != estimate(rng=1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "Give observed=records"),
        ({"observe": "M"}, "give t_end"),
        ({"observe": "m", "t_end": 1}, "Did you mean 'M'"),
        ({"observe": "M", "t_end": -1}, "t_end must be"),
        ({"observe": "M", "t_end": 1, "max_events": 0.5}, "max_events must be"),
        ({"observe": "M", "t_end": 1, "size": 10**12}, "GB, too much"),
        ({"observed": SHORT, "t_end": 5}, "Give t_end to the Trajectory"),
        ({"observed": SHORT, "observe": "M"}, "Leave out observe"),
        ({"observed": srn.pack(SHORT)}, "Say what the array holds"),
        ({"observed": "cell.csv"}, "read_trajectory"),
        ({"observed": arrivals([1.0], 2, "MM")}, "Did you mean 'M'"),
        ({"observed": srn.Trajectory([0, 1], counts={"M": [1, 0]})}, "No reaction.* row 1"),
        ({"observed": SHORT, "rates": {"kk": 1.0}}, "Did you mean 'k'"),
        ({"observed": SHORT, "rates": {}}, "No value for the rate 'k'"),
        ({"observed": SHORT, "rates": {"k": -1.0}}, "negative"),
        ({"observed": SHORT, "rates": {"k": pt.ones(3)}}, r"shape \(3,\), for 1 cell"),
        ({"observed": SHORT, "rates": {"k": pt.ones((1, 1))}}, "2 dimensions"),
        ({"observed": SHORT, "partikles": 5}, "Did you mean 'particles'"),
        ({"observed": [SHORT] * 3, "dims": "cell"}, "3 records, but dims or size has 2"),
        ({"observed": {"a": SHORT, "c": LONG}, "dims": "cell"}, "cell 'c' is not both"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keywords, message):
    with pm.Model(coords={"cell": ["a", "b"]}), pytest.raises(srn.InputError, match=message):
        srn.ReactionProcess("y", ARRIVALS, **{"rates": {"k": 1.0}} | keywords)
