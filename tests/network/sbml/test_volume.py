"""Amounts in moles and concentrations, converted to molecules through ``volume=``."""

import libsbml
import numpy as np
import pytest
from scipy.constants import Avogadro

from pymc_srn import InputError, Network, Schedule
from tests.network.sbml.builder import event, listed, model, reaction, rules, species, units
from tests.support.laws import propensities

pytestmark = pytest.mark.filterwarnings("error")
UNITS = units(nmol=("mole", -9, 1), ml=("litre", -3, 1), um3=("metre", -6, 3), ng=("gram", -9, 1))
VOLUME = 1e-12
OMEGA = 1e-9 * Avogadro * VOLUME  # molecules for each nmol / litre


def solute(name, concentration=1, unit="nmol", **flags):
    start = f'initialConcentration="{concentration}" substanceUnits="{unit}"'
    return species(name, start, amounts=False, **flags)


def nanomolar(*reactions, pool=None, extra="", **options):
    pool = pool or [solute("A", 2), solute("B", 3)]
    return model(*reactions, pool=pool, extra=UNITS + extra, **options)


def read(text, volume=VOLUME):
    return Network.from_sbml(text, volume=volume)


@pytest.mark.parametrize("size", [1, 1e-15, 40])
@pytest.mark.parametrize(
    "left, law, expected",
    [
        ("", "k", 2 * OMEGA),
        ("A", "k * A", 2 * 5),
        ("AB", "k * A * B", 2 * 5 * 7 / OMEGA),
        ("AA", "k * A * A", 2 * 5 * 4 / OMEGA),
        ("AA", "k * A^2", 2 * 5 * 4 / OMEGA),
        ("AAB", "A * k * B * A", 2 * 5 * 4 * 7 / OMEGA**2),
        ("A", "k * A^2", 2 * 5 * 5 / OMEGA),
        ("A", "k * A / (q + A)", 2 * OMEGA * 5 / (3 * OMEGA + 5)),
    ],
)
def test_laws_in_concentrations_become_the_textbook_propensities(left, law, expected, size):
    network = read(nanomolar(reaction(f"cell * {law}", left, "BB"), size=size))
    assert network.initial["B"] == round(3 * OMEGA) and network.rates["k"] == 2
    assert propensities(network, A=5, B=7) == pytest.approx([expected], rel=1e-12)


@pytest.mark.parametrize(
    "law",
    [
        "k * A^q / (B^q + A^q)",
        "k * A * S / (1 + (B / q)^2.5) / (2 * A + 3 * B)",
        "exp(-A) * sqrt(B) + ln(1 + A * B) * cell",
        "piecewise(k * A, B > 2.9, q) * max(A, 1) / (0.1 * S + -A + 7 * B)",
        "A / (A / B) / (1 / A + 1 / B) + 0 * B",
    ],
)
def test_a_propensity_is_libsbmls_rate_times_the_molecules_in_a_unit(law):
    pool = [solute("A", 2), solute("B", 3), solute("S", 0.7, boundary=True)]
    text = nanomolar(reaction(law), pool=pool, size=4)
    document = libsbml.readSBMLFromString(text)
    formula = document.getModel().getReaction(0).getKineticLaw().getMath()
    libsbml.SBMLTransforms.clearComponentValues()
    rate = libsbml.SBMLTransforms.evaluateASTNode(formula, document.getModel())
    libsbml.SBMLTransforms.clearComponentValues()
    found = propensities(read(text), A=2 * OMEGA, B=3 * OMEGA)
    assert found == pytest.approx([rate * OMEGA / 4], rel=1e-12)


def test_both_halves_of_a_net_rate_are_converted():
    network = read(nanomolar(reaction("k * A^2 - q * B", "AA", reversible=True)))
    assert propensities(network, A=5, B=7) == pytest.approx([2 * 5 * 4 / OMEGA, 3 * 7])


def test_a_model_of_counts_is_unchanged_in_its_own_volume_and_scales_with_another():
    text = model(reaction("k * A * (A - 1)", "AA")).replace(
        "<model", '<model substanceUnits="item"'
    )
    assert read(text, 1) == Network.from_sbml(text)
    larger = read(text, 10)
    assert larger.initial == {"A": 100, "B": 100}
    assert propensities(larger, A=5) == pytest.approx([2 * 5 * 4 / 10])


@pytest.mark.parametrize("unit, litres", [("litre", 1), ("ml", 1e-3), ("um3", 1e-15)])
def test_the_compartments_unit_is_converted_to_litres(unit, litres):
    text = nanomolar(reaction("k * A")).replace("<model", f'<model volumeUnits="{unit}"')
    assert read(text, VOLUME * litres).initial["A"] == round(2 * OMEGA)


@pytest.mark.parametrize("volume", [5 * VOLUME, {"cell": 4 * VOLUME}, {"nucleus": VOLUME}])
def test_compartments_keep_their_ratio(volume):
    pool = [solute("A", 2), solute("B", 3).replace('"cell"', '"nucleus"')]
    nucleus = '<compartment id="nucleus" size="2" constant="true"/></listOfCompartments>'
    text = nanomolar(reaction("k * A - q * B", reversible=True), pool=pool, size=8)
    network = read(text.replace("</listOfCompartments>", nucleus), volume)
    assert network.initial == {"A": round(2 * 4 * OMEGA), "B": round(3 * OMEGA)}
    assert propensities(network, A=5, B=7) == pytest.approx([2 * 5 / 8, 3 * 7 / 2])


def test_a_conversion_factor_multiplies_the_firings():
    text = nanomolar(reaction("k * A")).replace("<model", '<model conversionFactor="q"')
    assert propensities(read(text), A=5) == pytest.approx([3 * 2 * 5])


@pytest.mark.parametrize("size", [1, 3e-15])
def test_a_total_that_a_rule_sets_keeps_its_whole_coefficients(size):
    pool = [solute("A"), solute("B"), solute("N")]
    text = nanomolar(reaction("k * A"), pool=pool, extra=rules(N="2 * A + 3 * B + A"), size=size)
    assert read(text).text.endswith("N := 2 * A + 3 * B + A")


def test_doses_resets_and_inputs_are_converted_and_their_times_are_not():
    pool = [solute("A"), solute("B"), solute("S", 4, boundary=True)]
    third = 0.333333333333333
    changes = event(f"time >= {third}", {"A": "A + 2", "B": "q", "S": "0.5"})
    network = read(nanomolar(reaction("S * A"), pool=pool, extra=listed("Events", changes)))
    assert network.text.splitlines()[1:] == [
        f"at {third}: A += {round(2 * OMEGA)}",
        f"at {third}: B = floor({OMEGA:.14g} * q + 0.5)",
    ]
    schedule = network.rates["S"]
    assert isinstance(schedule, Schedule) and schedule.times == (0, third)
    assert schedule.values == pytest.approx([4 * OMEGA, 0.5 * OMEGA])
    assert propensities(network, A=5, S=schedule.values[0]) == pytest.approx([4 * 5])


def test_a_mass_that_the_laws_only_read_stays_a_mass():
    pool = [solute("A"), solute("B"), solute("S", 4, "ng", boundary=True)]
    network = read(nanomolar(reaction("S * A"), pool=pool))
    assert network.text.endswith("S := 4") and propensities(network, A=5) == [20]


def test_the_volume_that_an_error_suggests_gives_the_counts_that_it_promises():
    text = nanomolar(reaction("k * A"), pool=[solute("A", 0.5), solute("B", 30)])
    with pytest.raises(InputError, match=r"'A'.*fractional.*volume=1e-12 gives 301 to 18,066 "):
        Network.from_sbml(text)
    assert read(text, np.float32(1e-12)).initial == {"A": 301, "B": 18_066}


@pytest.mark.parametrize(
    "text, volume, doubt",
    [
        (nanomolar(reaction("k * A")), 1e-15, r"A from 1\.2 to 1, B from 1\.81 to 2"),
        (model(reaction("k * A")), 1e-20, "no unit for 'A', 'B'.* the mole"),
    ],
    ids=["rounding", "no unit"],
)
def test_a_doubtful_conversion_warns(text, volume, doubt):
    with pytest.warns(UserWarning, match=doubt):
        read(text, volume)


PLAIN = nanomolar(reaction("k * A"))
REFUSED = {
    "Did you mean 'cell'": (PLAIN, {"cel": 1e-15}),
    r"'A'.* 1.2e\+18 molecules.*over 2\^53.*volume=": (PLAIN, 1000),
    "'ng' of 'A' is not a multiple": (PLAIN.replace('Units="nmol"', 'Units="ng"'), VOLUME),
    "'r': it changes 'A' and 'B' by diff": (PLAIN.replace('s="nmol"', 's="mole"', 1), 1e-20),
    "'ng' of the compartment 'cell'": (PLAIN.replace("size=", 'units="ng" size='), VOLUME),
    "no compartment of three": (PLAIN.replace("size=", 'spatialDimensions="2" size='), VOLUME),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_converted_is_refused_by_name(cause):
    with pytest.raises(InputError, match=cause):
        read(*REFUSED[cause])


@pytest.mark.parametrize("volume", [0, -1, np.nan, np.inf, True, "1 fL", {}, {"cell": 1, "B": 1}])
def test_a_volume_is_a_positive_number_of_litres(volume):
    with pytest.raises(InputError, match="volume must be a positive number of litres"):
        read(PLAIN, volume)
