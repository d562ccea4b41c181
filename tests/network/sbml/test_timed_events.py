"""SBML's time and events. What is expected follows Level 3 Version 2, section 4.12."""

import math

import pytest

import pymc_srn as srn
from pymc_srn import InputError, Network, Schedule
from tests.network.sbml.builder import event, functions, listed, model, reaction, rules, species
from tests.support.laws import propensities

pytestmark = pytest.mark.filterwarnings("error")
DOSE = {"A": "A + 5"}


def read(*events, law="k * A", extra="", **options):
    extra += listed("Events", *events)
    return Network.from_sbml(model(reaction(law), extra=extra, **options))


def lines(network):
    return [line for line in network.text.splitlines() if line.startswith(("at ", "after "))]


def test_the_time_reaches_a_law_directly_or_through_rules_and_functions():
    extra = functions(f="lambda(x, x * exp(-time))") + rules(q="2 + cos(time)")
    network = read(law="f(k) * q * A * time", extra=extra)
    assert (network.time, network.parameters) == ("t", ("k",))
    expected = 2 * math.exp(-0.5) * (2 + math.cos(0.5)) * 3 * 0.5
    assert propensities(network, A=3, t=0.5) == pytest.approx([expected])


def test_the_time_takes_no_name_that_the_model_uses():
    network = read(law="t * time * A", t=7)
    assert network.time == "time" and propensities(network, A=1, time=3) == [21]


def test_a_model_whose_laws_do_not_read_the_time_has_no_name_for_it():
    assert read(event("time >= 1", DOSE)).time is None


@pytest.mark.parametrize(
    "trigger, options, times",
    [
        ("time >= 10", {}, ["at 10"]),
        ("10 < time", {}, ["after 10"]),
        ("time == 10", {}, ["at 10"]),
        ("!(time < 10)", {}, ["at 10"]),
        ("time / 60 - 1 >= 2", {}, ["at 180"]),
        ("8 - 2 * time <= 0", {}, ["at 4"]),
        ("time > q", {}, ["after q"]),
        ("time - q >= 1", {}, ["at 1 + q"]),
        ("time >= unset", {}, ["at unset"]),
        ("(time >= 1 && time < 2) || time >= 5", {}, ["at 1", "at 5"]),
        ("time >= 1 || time >= 5", {}, ["at 1"]),
        ("time > 0", {}, ["after 0"]),
        ("time >= 0", {"initialValue": False}, ["at 0"]),
        ("time < 4 || time > 6", {"initialValue": False}, ["at 0", "after 6"]),
        ("time < 4 || time > 6", {}, ["after 6"]),
        ("time >= 1", {"delay": "q"}, ["at 1 + q"]),
        ("(time > 1 && time < 2) || time > 5", {"delay": "2"}, ["after 3", "after 7"]),
        ("(time > 1 && time < 2) || time > 5", {"delay": "2", "persistent": False}, ["after 7"]),
    ],
)
def test_an_event_fires_whenever_its_trigger_turns_true(trigger, options, times):
    network = read(event(trigger, DOSE, **options), unset=None)
    assert lines(network) == [f"{time}: A += 5" for time in times]


@pytest.mark.parametrize(
    "formula, change",
    [("7", "= 7"), ("q", "= q"), ("2 * q + A", "+= 2 * q"), ("2 * time", "= 2 * 4")],
)
def test_an_assignment_to_a_species_is_a_reset_or_a_dose(formula, change):
    assert lines(read(event("time >= 4", {"A": formula}))) == [f"at 4: A {change}"]


def test_an_assigned_concentration_is_multiplied_by_the_compartments_size():
    pool = [species("A", amounts=False), species("B", amounts=False)]
    network = read(event("time >= 1", {"A": "A + 0.5", "B": "2.5"}), pool=pool, size=4)
    assert lines(network) == ["at 1: A += 2", "at 1: B = 10"]


def test_a_species_that_only_an_event_changes_is_counted():
    network = read(event("time >= 1", {"C": "3"}), pool=[species(name) for name in "ABC"])
    assert network.initial["C"] == 10 and lines(network) == ["at 1: C = 3"]


def test_assignments_to_a_parameter_make_a_schedule_in_order_of_time():
    later, sooner = event("time >= 9", {"k": "k + time"}, "b"), event("time >= 4", {"k": "k * q"})
    assert read(later, sooner).rates == {"k": Schedule([0, 4, 9], [2, 6, 15])}


def test_an_event_works_out_all_its_assignments_before_it_makes_one():
    network = read(event("time >= 1", {"k": "q", "q": "k", "A": "k"}), law="k * q * A")
    assert network.rates == {"k": Schedule([0, 1], [2, 3]), "q": Schedule([0, 1], [3, 2])}
    assert lines(network) == ["at 1: A = 2"]


@pytest.mark.parametrize("early, amount", [(True, 2), (False, 50)])
def test_a_delayed_event_reads_values_when_it_says(early, amount):
    delayed = event("time >= 1", {"A": "k"}, delay="4", early=early)
    assert lines(read(delayed, event("time >= 3", {"k": "50"}, "b"))) == [f"at 5: A = {amount}"]


def test_a_boundary_species_that_events_set_is_a_scheduled_amount():
    pool = [species("A", 'initialConcentration="0.5"', False, boundary=True), species("B")]
    network = read(event("time >= 2", {"A": "A + 1"}), pool=pool, size=3)
    assert network.rates["A"] == Schedule([0, 2], [1.5, 4.5])
    assert propensities(network, A=4.5) == pytest.approx([2 * 1.5])


def test_priorities_order_simultaneous_events():
    low = event("time >= 1", {"A": "A + 5", "k": "k + 1"}, "low", priority="1")
    high = event("time >= 1", {"A": "0", "k": "10 * k"}, "high", priority="2")
    network = read(low, high)
    assert lines(network) == ["at 1: A = 0", "at 1: A += 5"]
    assert network.rates["k"] == Schedule([0, 1], [2, 21])


def test_a_strict_trigger_fires_after_one_that_includes_the_time():
    network = read(event("time > 1", DOSE, "after"), event("time >= 1", {"A": "0"}))
    assert lines(network) == ["after 1: A += 5", "at 1: A = 0"]
    assert srn.simulate_counts(network, [1, 1 + 1e-9], rng=0)["A"].values.tolist() == [[0, 5]]


def test_simultaneous_doses_need_no_order():
    assert len(lines(read(event("time >= 1", DOSE), event("time >= 1", DOSE, "b")))) == 2


REFUSED = {
    "trigger reads the count of 'B'.*fixed times": [event("B > 30 && time > 1", DOSE)],
    "trigger reads 'q', which an event changes": [event("time >= q", {"q": "q + 24"})],
    "not a comparison of the time.*each time": [event("sin(time) > 0", DOSE)],
    "delay reads the count of 'A'": [event("time >= 1", DOSE, delay="A")],
    "delay is -1": [event("time >= 1", DOSE, delay="-1")],
    "sets 'A' to A / 2": [event("time >= 1", {"A": "A / 2"})],
    "to 'A' reads the count of 'B'": [event("time >= 1", {"A": "A + B"})],
    "to 'k' reads the count of 'B'": [event("time >= 1", {"k": "B"})],
    "subtracts from 'A'.*by a reaction": [event("time >= 1", {"A": "A - 5"})],
    "dose of 'A' is 0.5.*volume=": [event("time >= 1", {"A": "A + 0.5"})],
    "gives 'A' is 1.5": [event("time >= 1", {"A": "q / 2"})],
    "changes the compartment 'cell'": [event("time >= 1", {"cell": "2"})],
    "'AA' is not declared": [event("time >= 1", {"AA": "2"})],
    "depends on 'unset', which has no value": [event("time >= unset", {"k": "1"})],
    "before its delay.*useValuesFromTriggerTime": [event("time > 1", DOSE, delay="1", early=True)],
    "before the simultaneous event 'b'": [
        event("time >= 1", DOSE, "b"),
        event("time >= 1", DOSE, early=True),
    ],
    "together with 'b'.*priorities": [event("time > 1", {"A": "0"}, "b"), event("time > 1", DOSE)],
    "'k' depends on their order": [
        event("time >= 1", {"k": "1"}, "b"),
        event("time >= 1", {"A": "k"}),
    ],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_an_event_that_a_network_cannot_hold_is_refused_by_name(cause):
    with pytest.raises(InputError, match=f"event 'e': .*{cause}"):
        read(*REFUSED[cause], unset=None)


def test_a_trigger_that_reads_a_count_through_a_rule_is_refused():
    with pytest.raises(InputError, match="event 'e': its trigger reads the count of 'B'"):
        read(event("q > 5", DOSE), extra=rules(q="time + B"))


@pytest.mark.parametrize(
    "trigger, changes, doubt",
    [
        ("time >= 0", DOSE, "'e' never fire"),
        ("time >= 1", {"q": "1"}, "'e' change nothing"),
        ("time >= k", {"k2": "1"}, "'e' was worked out at the default of 'k'"),
        ("time >= 1", {"k2": "k"}, "'e' was worked out at the default of 'k'"),
    ],
)
def test_what_is_not_kept_of_an_event_is_pointed_out(trigger, changes, doubt):
    with pytest.warns(UserWarning, match=doubt):
        read(event(trigger, changes), law="k * k2 * A", k2=4)


def test_an_event_whose_value_only_another_event_reads_is_not_called_idle():
    setter = event("time >= 2", {"q": "5"}, "b")
    assert read(event("time >= 3", {"k": "q"}), setter).rates == {"k": Schedule([0, 3], [2, 5])}
    assert lines(read(event("time >= 3", {"A": "q"}), setter)) == ["at 3: A = 5"]
    first, last = event("time >= 1", {"j": "7"}, "c"), event("time >= 3", {"k": "q"})
    chain = read(first, event("time >= 2", {"q": "j"}, "b"), last, j=1)
    assert chain.rates == {"k": Schedule([0, 3], [2, 7])}


def test_priorities_order_events_whose_times_differ_by_rounding():
    low = event("time >= 0.3", {"k": "k + 1"}, "low", priority="1")
    high = event("time >= 0.1", {"k": "10 * k"}, "high", delay="0.2", priority="2")
    assert read(low, high).rates["k"] == Schedule([0, 0.3], [2, 21])


@pytest.mark.parametrize("relation, shown", [(">=", [50, 50]), (">", [20, 50])])
def test_a_rule_shows_a_parameter_as_it_is_at_the_time_of_its_event(relation, shown):
    pool = [species("A"), species("B"), species("Y", boundary=True)]
    change = event(f"time {relation} 1", {"q": "5"})
    network = read(change, law="0 * A", pool=pool, extra=rules(Y="q * A"), q=2)
    assert srn.simulate_counts(network, [1, 2], rng=0)["Y"].values.tolist() == [shown]
