"""Times that differ by rounding are one time, and an event "after" a time follows all at it."""

import io
import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_srn as srn
from tests.support.helpers import draw, fitted, logp, posterior
from tests.support.ways import seeds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LATE = 0.1 + 0.2
PAIRS = [(LATE, 0.3), (0.3, LATE), (1e-12 * LATE, 3e-13), (1e6 + 0.1 + 0.2, 1e6 + 0.3)]


def dosed(word, time, rate=0):
    return srn.Network(f"A -> @ k\n{word} {time!r}: A += 5", rates={"k": rate})


def means(found, name="A"):
    return (found[f"{name}_pmf"] @ found[f"{name}_count"]).values


@pytest.mark.parametrize(("word", "count"), [("at", 5), ("after", 0)])
@pytest.mark.parametrize(("dose", "time"), [*PAIRS, (LATE - 0.3, 0.0), (0.3 - LATE, 0.0), (0, 0)])
def test_every_query_orders_a_dose_and_a_time_that_coincide(word, count, dose, time):
    net, times = dosed(word, dose), [time, 2 * time or 1]
    for own in (times, times[:1]):
        expected = [count, 5][: len(own)]
        assert srn.simulate_counts(net, own, rng=0)["A"].values.tolist() == [expected]
        assert means(srn.solve_cme(net, own)) == pytest.approx(expected)
        assert srn.loglik(net, srn.Snapshots(own, {"A": expected})) == pytest.approx(0)
    path = srn.simulate(net, time, rng=0)
    assert (path.t_end, path.counts["A"][-1]) == (time, count)
    for query in (srn.filter, srn.smooth):
        found = query(net, srn.Snapshots(times[1:], {"A": [5]}), times=times)
        assert means(found) == pytest.approx([count, 5]) and found["time"].values.tolist() == times


@pytest.mark.parametrize(("dose", "time"), [(0.3 + 1e-11, 0.3), (2e-15, 1e-15), (1e9 + 1e-3, 1e9)])
def test_times_that_truly_differ_stay_apart(dose, time):
    net = dosed("at", dose)
    assert srn.simulate_counts(net, [time, dose], rng=0)["A"].values.tolist() == [[0, 5]]
    assert srn.loglik(net, srn.Snapshots([time, dose], {"A": [0, 5]})) == pytest.approx(0)


def test_events_that_coincide_happen_in_the_order_written():
    net = srn.Network("A -> @ 0\nat 0.1 + 0.2: A = 1\nat 0.3: A += 5")
    assert srn.simulate_counts(net, [1], rng=0)["A"].item() == 6


def test_cells_that_share_a_solution_get_a_dose_once():
    cells = srn.Snapshots.population([0.3, LATE, 1.0], {"A": [5, 5, 2]})
    expected = [0, 0, stats.binom.logpmf(2, 5, np.exp(-0.7))]
    assert srn.loglik(dosed("at", LATE, 1), cells) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("word", "seen"), [("at", 2), ("after", 0)])
@pytest.mark.parametrize("row", [0.3, LATE])
@pytest.mark.parametrize("reading", [0.3, LATE])
def test_a_watched_dose_has_its_row_at_the_time_that_is_written(word, seen, row, reading):
    net = srn.Network(f"A -> @ 1\nB -> @ 1\n{word} 0.3: A += 5, B += 2")
    path = srn.Trajectory([0, row], {"A": [0, 5]}, t_end=1)
    assert srn.loglik(net, path) == pytest.approx(-3.5)
    both = srn.Snapshots([reading], {"B": [seen]}, watched=path)
    assert srn.loglik(net, both) == pytest.approx(-3.5)


def test_a_reading_or_a_filter_follows_a_jump_that_coincides_with_it():
    net = srn.Network("A -> B @ 1", initial={"A": 1})
    path = srn.Trajectory([0, LATE], {"B": [0, 1]}, t_end=0.3)
    assert srn.loglik(net, srn.Snapshots([0.3], {"A": [0]}, watched=path)) == pytest.approx(-0.3)
    assert means(srn.filter(net, path, times=[0.3])) == pytest.approx([0])


@pytest.mark.parametrize(("one", "other"), PAIRS[:2])
def test_a_change_of_rate_meets_a_jump_a_start_and_an_output(one, other):
    rates = {"k": srn.Schedule([0, one], [2, 7])}
    net = srn.Network("-> M @ k\nM -> @ 1\nK := k + 0 * M", rates=rates)
    jump = srn.Trajectory([0, other], {"M": [0, 1]})
    assert srn.loglik(net, jump) == pytest.approx(np.log(2) - 0.6)
    assert srn.simulate_counts(net, [other], rng=0)["K"].item() == 7
    start = srn.Snapshots([one], {"M": [0]}, t_start=other)
    assert srn.loglik(net.replace(stationary=True), start) == pytest.approx(-2)
    assert srn.loglik(net, start, {"k": srn.Schedule([one], [3])}) == pytest.approx(0)


@pytest.mark.parametrize(("one", "other"), PAIRS[:2])
def test_starts_and_ends_allow_for_rounding(one, other):
    assert srn.loglik(dosed("at", one), srn.Snapshots([1], {"A": [5]}, t_start=other)) == 0
    net = srn.Network("A -> B @ 1", initial={"A": 1})
    path = srn.Trajectory([0], {"B": [0]}, t_end=one)
    assert srn.loglik(net, srn.Snapshots([other], {"A": [1]}, watched=path)) == pytest.approx(-0.3)
    assert means(srn.smooth(net, path, times=[one, other])) == pytest.approx([1, 1])
    arrivals = srn.Trajectory.from_events([one, 1.3], species="M", t_start=other)
    assert srn.loglik(srn.Network("-> M @ 1"), arrivals) == pytest.approx(-1)
    visits = srn.Snapshots.from_states([one, 1.3], ["A", "B"], exact="B", t_start=other)
    assert srn.loglik(net, visits) == pytest.approx(-1)


@pytest.mark.parametrize(("word", "read"), [("at", 5), ("after", 0)])
@pytest.mark.parametrize(("dose", "end"), PAIRS[:2])
def test_a_dose_at_the_end_is_in_the_record_or_in_the_forecast(word, read, dose, end):
    model = fitted(dosed(word, dose), srn.Snapshots([end], {"A": [read]}))
    [future] = srn.forecast(posterior(k=[1e-9]), 1, model=model, rng=0, progressbar=False)
    assert future.counts["A"][[0, -1]].tolist() == [read, 5]


def test_an_event_after_a_time_survives_text_pickles_and_sbml():
    net = srn.Network.from_antimony("r: D => ; k * D; k = 0; at time > 10: D = D + 100")
    net.to_sbml(file := io.StringIO())
    copies = [srn.Network(net.text, rates=net.rates), pickle.loads(pickle.dumps(net))]
    for copy in (*copies, srn.Network.from_sbml(file.getvalue()), net.replace(initial={})):
        assert "after 10: D += 100" in repr(copy)
        assert srn.simulate_counts(copy, [10, 10.001], rng=0)["D"].values.tolist() == [[0, 100]]


@pytest.mark.parametrize(("dose", "time"), [(0.7, np.float32(0.7)), (float(np.float32(0.3)), 0.3)])
def test_a_miss_by_single_precision_gets_a_warning(dose, time):
    with pytest.warns(UserWarning, match="one number in single precision"):
        srn.loglik(dosed("at", dose), srn.Snapshots(np.array([time]), {"A": [0]}))


def random_design(rng, blur):
    """Put events, a change of rate and readings on one grid of tenths, each time through blur."""
    words, steps = rng.choice(["at", "after"], 3), rng.integers(0, 5, 3)
    is_increment = rng.random() < 0.4
    changes = ["A += 2", "A += 1, B += 1", "A += 3" if is_increment else "A = 1"]
    events = list(zip(words, steps, changes, strict=True))
    text = "A -> @ k\nB -> @ 1" + "".join(f"\n{w} {blur(n)!r}: {c}" for w, n, c in events)
    change, read = rng.integers(1, 4), np.sort(rng.choice(6, 3, replace=False))
    net = srn.Network(text, initial={"A": 2}, rates={"k": srn.Schedule([0, blur(change)], [1, 4])})
    return net, events, change, read, is_increment


def thinned_loglik(events, change, read, counts):
    """Follow the law of A along the grid, by binomial thinning."""
    law, n, seen = np.eye(12)[2], np.arange(12), dict(zip(read, counts, strict=True))
    for step in range(read[-1] + 1):
        for word in ("at", "after"):
            for text in (text for *when, text in events if when == [word, step]):
                _, sign, amount = text.partition(",")[0].split()
                law = np.roll(law, int(amount)) if sign == "+=" else law.sum() * (n == int(amount))
            if word == "at" and step in seen:
                law = law * (n == seen[step])
        law = stats.binom.pmf(n[:, None], n, np.exp(-0.1 if step < change else -0.4)) @ law
    return np.log(law.sum())


@pytest.mark.parametrize("seed", seeds(6, 20, 200))
def test_random_designs_on_a_blurred_grid_have_the_likelihood_of_the_grid(seed):
    rng = np.random.default_rng(seed)

    def blur(step):
        return float(step / 10 + rng.integers(-3, 4) * np.spacing(0.5))

    net, events, change, read, is_increment = random_design(rng, blur)
    path = srn.simulate(net, 0.6, rng=rng)
    counts = srn.simulate_counts(net, [*map(blur, read)], rng=rng)["A"].values[0]
    expected = thinned_loglik(events, change, read, counts)
    values = np.diff(counts, prepend=2) if is_increment else counts
    given = {"increments": "A" if is_increment else None}
    data = srn.Snapshots([*map(blur, read)], {"A": values}, **given)
    assert srn.loglik(net, data) == pytest.approx(expected, abs=1e-8)
    found = srn.loglik(net, data, method="pf", particles=20_000, rng=seed)
    assert found == pytest.approx(expected, abs=0.2)
    for query in (srn.filter, srn.smooth):
        assert means(query(net, data, times=[*map(blur, read)])) == pytest.approx(counts)

    # B is independent of A, and its rows are written down to 12 places.
    rows = np.append(0, np.flatnonzero(np.diff(path.counts["B"])) + 1)
    exact, written = (
        srn.Trajectory(times[rows], {"B": path.counts["B"][rows]}, t_end=0.6)
        for times in (path.times, path.times.round(12))
    )
    own = -np.diff(exact.times) @ exact.counts["B"][:-1]
    own += np.log(exact.counts["B"][:-1][np.diff(exact.counts["B"]) < 0]).sum()
    for watched in (exact, written):
        both = srn.Snapshots(data.times, {"A": values}, watched=watched, **given)
        assert srn.loglik(net, both) == pytest.approx(expected + own, abs=1e-8)


@pytest.mark.parametrize("word", ["at", "after"])
def test_a_model_gives_its_own_draws_a_likelihood_and_keeps_their_times(word):
    net = srn.Network(f"A -> @ k\nB -> @ 1\n{word} 0.1 + 0.2: A += 5, B += 2")
    path = srn.Trajectory([0, 0.3], {"A": [0, 5]}, t_end=1)
    data = srn.Snapshots([0.3], {"B": [2 if word == "at" else 0]}, watched=path)
    model = fitted(net, data)
    assert logp(model, k=2.0) == pytest.approx(-7)
    drawn = draw(model["y"])
    assert drawn[0, drawn[0, :, 2] >= 0][:, [0, 2]].tolist() == [[0.3, data.counts["B"][0]]]
    assert np.isfinite(pm.logp(model["y"], drawn).eval({model["k"]: 2.0}, mode="FAST_COMPILE"))
