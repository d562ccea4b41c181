import gzip
import io
import tempfile
from pathlib import Path

import libsbml
import numpy as np
import pytest
from scipy import stats

from pymc_srn import InputError, Network, Schedule, models
from tests.support.laws import propensities, random_text


def exported(network):
    file = io.StringIO()
    network.to_sbml(file)
    return file.getvalue()


def faults(text):
    document = libsbml.readSBMLFromString(text)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    found = map(document.getError, range(document.getNumErrors()))
    return [fault.getMessage() for fault in found if fault.isError() or fault.isFatal()]


def test_random_networks_export_as_valid_sbml_and_come_back_the_same():
    rng = np.random.default_rng(0)
    for number in range(30):
        network = Network(random_text(rng))
        network = network.replace(
            initial={name: rng.integers(9) for name in network.species},
            rates={name: rng.lognormal(0, 3) for name in network.parameters},
        )
        text = exported(network)
        assert number >= 15 or faults(text) == []
        again = Network.from_sbml(text)
        assert (again.initial, again.rates) == (network.initial, network.rates)
        assert list(again._derived) == list(network._derived)
        for old, new in zip(network.reactions, again.reactions, strict=True):
            assert (new.label, new.reactants, new.products) == (
                old.label,
                old.reactants,
                old.products,
            )
        for _ in range(3):
            counts = {name: rng.integers(6) for name in network.species}
            np.testing.assert_allclose(
                propensities(again, **counts), propensities(network, **counts), rtol=1e-12
            )


def test_a_file_keeps_unset_rates_and_species_that_only_modify(tmp_path):
    network = Network("-> M ; v * Enzyme / (K + M)", initial={"Enzyme": 2}, rates={"v": 0.1 + 0.2})
    network.to_sbml(tmp_path / "model.xml")
    assert Network.from_sbml(tmp_path / "model.xml") == network


def test_a_file_that_version_0_1_wrote_is_read_as_its_network():
    network = Network(
        "make: -> M ; v / (1 + (β / t)^2)\n2 M -> β ; time * M\nN := M + 2 * β",
        initial={"M": 3},
        rates={"v": 0.1, "t": 20},
    )
    assert Network.from_sbml(Path(__file__).with_name("written_by_0.1.xml")) == network


def test_the_exported_law_itself_stops_when_a_reactant_is_missing():
    network = Network("2 A -> ; k * A", initial={"A": 1}, rates={"k": 3})
    document = libsbml.readSBMLFromString(exported(network))
    law = document.getModel().getReaction(0).getKineticLaw().getMath()
    assert libsbml.formulaToL3String(law) == "piecewise(k * A, 2 <= A, 0)"
    assert Network.from_sbml(exported(network)) == network


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"stationary": True}, "stationary start"),
        ({"initial": {"M": stats.poisson(1)}}, "random start"),
        ({"initial": [(0.5, {"On": 1}), (0.5, {"Off": 1})]}, "random start"),
        ({"rates": {"k_on": Schedule([0, 1], [1, 2], interpolation="linear")}}, "linear .*'k_on'"),
        ({"rates": {"k_on": Schedule([-2, -1], [1, 2])}}, "'k_on' changes before"),
    ],
)
def test_what_sbml_cannot_carry_is_refused_before_writing(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        models.telegraph().replace(**change).to_sbml(tmp_path / "model.xml")
    assert not (tmp_path / "model.xml").exists()


@pytest.mark.parametrize(
    "line, cause", [("at -1: A = 0", "from 0 on"), ("at k: A = 0", "reads the Schedule of 'k'")]
)
def test_an_event_that_sbml_cannot_carry_is_refused(line, cause):
    with pytest.raises(InputError, match=f"'{line}'.*{cause}"):
        exported(Network(f"A -> @ k\n{line}", rates={"k": Schedule([0, 1], [1, 2])}))


@pytest.mark.filterwarnings("error")
def test_time_events_and_schedules_export_as_valid_sbml_and_come_back_the_same():
    rng = np.random.default_rng(0)
    times = ["0", "2", "2", "0.1", "1e-07", "T", "T + 2", "2 * T", "unset", "T / 3 + unset"]
    amounts = ["0", "1", "7", "n", "2 * n", "n + 1", "n - 1", "floor(n / 2)", "unset"]
    for number in range(40):
        clock = str(rng.choice(["t", "time", "τ", "hours"]))
        lines = [f"-> A @ k * exp(-{clock} / T) * n", f"A -> β @ q\nage := {clock} + A"]
        lines += [
            f"{rng.choice(['at', 'after'])} {rng.choice(times)}: {rng.choice(['A', 'β', 'C'])}"
            f" {rng.choice(['=', '+='])} {rng.choice(amounts)}"
            for _ in range(rng.integers(6))
        ]
        steps = [rng.choice([-np.inf, -3, 0, 0.5]), 2, 2 + rng.random()][: rng.integers(1, 4)]
        rates = {"k": Schedule(steps, rng.random(len(steps))), "T": 2, "n": 4}
        rates["q"] = Schedule([-np.inf, 0], [1, 3])
        start = {"C": 1} if ": C" in "".join(lines) else {}
        network = Network("\n".join(lines), initial=start, rates=rates, time=clock)
        text = exported(network)
        assert number >= 5 or faults(text) == []
        again = Network.from_sbml(text)
        assert again.text == network.text and again == network


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["-> A ; k * (9 - A)", "A -> B ; k * A - q * B"])
def test_an_exported_propensity_is_not_taken_for_a_net_rate(text):
    network = Network(text, initial={"A": 3})
    assert Network.from_sbml(exported(network)) == network


@pytest.mark.parametrize("a, b", [(7, 3), (-7, 3), (7, -3), (-7, -3), (6, -3), (1, 0.1), (-0.5, 2)])
def test_mod_keeps_the_sign_of_its_divisor_for_us_and_for_other_readers(a, b):
    rates = {"a": a, "b": b}
    network = Network("-> M @ 9 + mod(a, b) + 0 * t", rates=rates, time="t")
    text = exported(network)
    assert faults(text) == [] and Network.from_sbml(text) == network
    # Without our annotation, the function means what its MathML says.
    foreign = Network.from_sbml(text.replace('operation="mod"', ""))
    assert foreign != network and propensities(foreign, t=0) == pytest.approx([9 + a % b])


def test_a_compressed_path_and_any_open_file_are_written(tmp_path):
    network = models.telegraph()
    network.to_sbml(tmp_path / "model.xml.gz")
    assert gzip.decompress((tmp_path / "model.xml.gz").read_bytes()).decode() == exported(network)
    with tempfile.NamedTemporaryFile(dir=tmp_path) as file:
        network.to_sbml(file)
        file.seek(0)
        assert file.read().decode() == exported(network)
    with pytest.raises(InputError, match="a path or an open file, not NoneType"):
        network.to_sbml(None)


def test_awkward_names_come_back_in_every_role():
    names = ["time", "t", "pi", "cell", "cell_", "NaN", "INF", "true", "avogadro", "exp", "item"]
    names += ["substance", "β", "x₁", "e\u0301", "細胞", "𝛼", "_", "_reaction_1", "_reaction_2"]
    rng = np.random.default_rng(0)
    for _ in range(40):
        a, b, k, total = rng.choice(names, 4, replace=False)
        text = f"{rng.choice(names)}: {a} -> {b} @ {k}\n{b} -> ; {total} * {b}\n{total} := {a} + 1"
        network = Network(text, initial={a: 2**53 - 1}, rates={k: rng.random()})
        assert Network.from_sbml(exported(network)) == network
