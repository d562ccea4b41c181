"""Values that an SBML model fixes when it is read either follow later rates, or get a warning."""

import io
import pickle
import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_srn as srn
from tests.network.sbml.builder import assignments, event, listed, model, reaction, rules, species
from tests.support.ways import seeds

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore:The model's event"),  # what is said as it is read
]
DOSE = {"A": "A + 5"}
CONCENTRATIONS = [species(name, 'initialConcentration="2"', amounts=False) for name in "AB"]


def read(*events, law="k * q * A", extra="", **options):
    extra += listed("Events", *events)
    return srn.Network.from_sbml(model(reaction(law), extra=extra, **options))


def run(network, **given):
    return srn.simulate_counts(network, [0], rng=0, **given)


# Each depends on q, which is 3 in the model.
FIXED = {
    "initial assignment to 'k'.*'k' in rates=": {"extra": assignments(k="2 * q")},
    "assignment to 'k'": {"extra": assignments(j="q", k="i") + rules(i="j + time"), "j": 1, "i": 1},
    "initial assignment to 'A'.*'A' in initial=": {"extra": assignments(A="2 * q")},
    "initial amount of 'A'": {"extra": rules(cell="q"), "pool": CONCENTRATIONS},
    "initial assignment to 'cell'": {"extra": assignments(cell="q"), "law": "cell * q * A"},
    "initial assignment to 'C'.*in the model": {
        "extra": assignments(C="q"),
        "law": "q * C * A",
        "pool": [species("A"), species("B"), species("C", boundary=True)],
    },
}
FIXED_EVENTS = [
    ("changes to 'k'.*a Schedule", [event("time >= q", {"k": "1"})]),
    ("changes to 'k'", [event("time >= 1", {"k": "q"})]),
    ("changes to 'k'", [event("time >= 1", {"j": "q"}, "b"), event("time >= 2", {"k": "j"})]),
    ("amount of the event", [event("time >= 1", {"j": "q"}, "b"), event("time >= 2", {"A": "j"})]),
    ("event 'e' fires", [event("time >= q && q < 4", DOSE)]),
    ("event 'e' fires", [event("time >= q && time < 4", DOSE)]),
    ("event 'e' fires", [event("time >= q || time >= 4", DOSE)]),
    ("event 'e' fires", [event("time >= 1 && q > 4", DOSE)]),
    ("event 'e' fires", [event("time >= 5 - q", DOSE)]),
    ("event 'e' fires", [event("(4 - q) * time >= 4 - q", DOSE)]),
    ("event 'e' fires", [event("time >= 9", DOSE, delay="4 - q")]),
    ("event 'e' fires", [event("time >= 1", DOSE, delay="q - 3", early=True)]),
    ("event 'e' fires", [event("time > 1 && time < 5", DOSE, delay="q", persistent=False)]),
    ("event 'e' fires", [event("time >= 1", DOSE, priority="q")]),
]


@pytest.mark.parametrize("what", FIXED)
def test_a_first_value_that_does_not_follow_a_rate_is_named(what):
    network = read(**FIXED[what])
    run(network, rates={"q": 3})
    with pytest.warns(UserWarning, match=f"given for 'q' does not reach .*{what}") as caught:
        warnings.filterwarnings("ignore", ".*amount of 'B'")
        run(network, rates={"q": 5})
    assert len(caught) == 1 and caught[0].filename == __file__


@pytest.mark.parametrize("what, events", FIXED_EVENTS)
def test_an_event_that_does_not_follow_a_rate_is_named(what, events):
    network = read(*events, j=1)
    run(network, rates=network.rates)
    with pytest.warns(UserWarning, match=f"given for 'q' does not reach .*{what}"):
        run(network, rates={"q": [3, 5]}, draws=2)


def test_a_conversion_factor_that_is_a_rate_too_is_named():
    text = model(reaction("q * A"), q=1).replace('name="café"', 'conversionFactor="q"')
    with pytest.warns(UserWarning, match="'q' does not reach the conversion factor 'q'"):
        run(srn.Network.from_sbml(text), rates={"q": 2})


def test_giving_the_dependent_value_too_needs_no_warning():
    network = read(extra=assignments(k="2 * q", A="q"))
    assert run(network, rates={"q": 5, "k": 10}, initial={"A": 5})["A"].item() == 5
    run(network.replace(rates={"k": 1}, initial={"A": 2}), rates={"q": 5})
    srn.loglik(network, srn.Trajectory([0], {"A": [3]}, t_end=1), {"q": 5, "k": 10})


def test_a_value_that_was_worked_out_from_a_start_is_named_when_that_changes():
    network = read(extra=assignments(k="A + B"))
    run(network, initial={"A": 10})
    with pytest.warns(UserWarning, match="'A' does not reach the initial assignment to 'k'"):
        run(network, initial={"A": 4})
    with pytest.warns(UserWarning, match="'A' does not reach the initial assignment to 'k'"):
        network.replace(initial={"A": 4, "B": 10})


def test_a_parameter_that_only_a_start_reads_is_refused_with_the_reason():
    with pytest.raises(srn.InputError, match=r"no rate 'j'.*initial assignment to 'A'"):
        run(read(extra=assignments(A="2 * j"), j=1), rates={"j": 2})


def with_prior(network):
    with pm.Model():
        rates = {"k": pm.Gamma("k", 2, 1)}
        srn.ReactionProcess("y", network, rates=rates, observed=srn.Snapshots([2], {"B": [12]}))


def through_sbml(network):
    network.to_sbml(file := io.StringIO())
    return srn.Network.from_sbml(file.getvalue())


@pytest.mark.parametrize(
    "use",
    [
        lambda network: run(network, rates={"k": 2}),
        lambda network: srn.solve_cme(network, [1], {"k": 1}),
        lambda network: srn.loglik(network, srn.Snapshots([2], {"B": [12]}), {"k": 0.1}),
        lambda network: network.replace(rates={"k": 4}),
        lambda network: run(network.replace(initial={"A": 1}), rates={"k": 4}),
        lambda network: run(pickle.loads(pickle.dumps(network)), rates={"k": 4}),
        lambda network: run(through_sbml(network), rates={"k": 4}),
        with_prior,
    ],
)
def test_one_value_in_place_of_a_parameters_events_gets_a_warning(use):
    with pytest.warns(UserWarning, match="for 'k' holds at all times, in place of the changes"):
        use(read(event("time >= 1", {"k": "0"})))


def test_a_schedule_replaces_a_parameters_events_without_a_warning():
    network = read(event("time >= 1", {"k": "0"}))
    run(network, rates={"k": srn.Schedule([0], [4])})
    run(network.replace(rates={"k": srn.Schedule([0, 2], [4, 0])}))


def random_trigger(rng, depth=2):
    if depth and rng.random() < 0.7:
        left, right = random_trigger(rng, depth - 1), random_trigger(rng, depth - 1)
        return rng.choice([f"({left} && {right})", f"({left} || {right})", f"({left} && !{right})"])
    side = rng.choice(["time", "time", "time", "time - q", "k * time", "q"])
    return f"({side} {rng.choice(['>', '>=', '>=', '<', '<='])} {rng.choice([*'kq24', 'k + q'])})"


@pytest.mark.parametrize("seed", seeds(2, 4, 20))
def test_other_rates_give_the_doses_of_a_model_that_has_them_or_a_warning(seed):
    rng, warned, trials = np.random.default_rng(seed), 0, 60
    times = np.arange(0, 12, 0.25)
    for _ in range(trials):
        flags = {name: rng.random() < 0.5 for name in ("initialValue", "persistent")}
        own = event(random_trigger(rng), DOSE, delay=rng.choice(["", "", "1", "q"]), **flags)
        rates = {"k": 2 + rng.choice([0, 0, -1, 0.5, 3]), "q": 3 + rng.choice([-3, -0.5, 0.5, 2])}
        with warnings.catch_warnings(record=True) as caught:
            warnings.filterwarnings("always", "What is given")
            network = read(own, law="0 * k * q * A")
            found = srn.simulate_counts(network, times, rates=rates, rng=0)
        warned += bool(caught)
        if not caught:
            expected = srn.simulate_counts(read(own, law="0 * k * q * A", **rates), times, rng=0)
            assert found.equals(expected), (own, rates)
    assert warned < 0.6 * trials


@pytest.mark.parametrize("trigger", ["time >= q", "time > q", "time >= q && time < q + 1"])
def test_the_time_of_a_dose_follows_its_rate_without_a_warning(trigger):
    network = read(event(trigger, DOSE), law="0 * A")
    found = srn.simulate_counts(network, [4], rates={"q": [1, 7]}, draws=2, rng=0)
    assert found["A"].values.tolist() == [[15], [10]]
