import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.solvers.keep import choose_kept, close_kept
from tests.support.posed import Posed
from tests.support.reference import case


def chosen(name, required=(), **keywords):
    posed = Posed(case(name).net, case(name).path, **keywords)
    return set(choose_kept(posed.problem, posed.blocks[0], required))


def test_the_drivers_of_the_observed_reactions_come_first():
    assert chosen("cascade8") == {"S6", "S7"}
    assert chosen("cascade8", particles=500) == {"S5", "S6", "S7"}
    assert chosen("relay") == {"M2", "On2", "Off2"}


def test_more_particles_afford_more_species_and_max_states_fewer():
    assert chosen("relay", particles=5000) > chosen("relay") > chosen("relay", max_states=80)


def test_required_species_are_kept_whatever_they_cost():
    assert chosen("cascade8", ("S1",), max_states=4) == {"S1"}


def test_a_proper_subset_leaves_something_out():
    assert chosen("telegraph") == set()


@pytest.mark.parametrize(
    ("name", "kept", "closed"),
    [
        ("relay", {"On1"}, {"On1", "Off1"}),
        ("smallpox_staged", {"I", "E1", "E2"}, {"I", "E1", "E2"}),
        ("smallpox_staged", {"I", "E1", "E2", "E3"}, {"S", "I", "E1", "E2", "E3"}),
    ],
)
def test_species_that_conservation_fixes_come_free(name, kept, closed):
    posed = Posed(case(name).net, case(name).path)
    assert set(close_kept(posed.problem, posed.blocks[0], kept)) == closed


def test_a_random_total_fixes_nothing():
    net = srn.Network("A <-> B @ 1, 1\nB -> B + Y @ 1", initial={"A": stats.poisson(3)})
    posed = Posed(net, srn.Trajectory([0, 1], counts={"Y": [0, 1]}))
    assert close_kept(posed.problem, posed.blocks[0], ["B"]) == ("B",)
