import warnings

import pytest

from pymc_srn import InputError, Network, Schedule
from tests.support.laws import propensities


def test_a_file_is_read_with_its_imports_functions_and_compartments(tmp_path):
    (tmp_path / "laws.ant").write_text("function hill(x, K)\n x^2 / (K^2 + x^2)\nend\n")
    text = """import "laws.ant"  // défini ailleurs
        compartment cell = 2; species A in cell, B in cell, $S in cell
        S -> A; cell * S * hill(B, K)
        A -> B;\u00a0cell * (kf * A - kr * B)
        A = 3; S = 0.25; K = 1; kf = 1/2; kr = 4"""
    (tmp_path / "model.ant").write_text(text, encoding="utf-16")
    network = Network.from_antimony(tmp_path / "model.ant")
    assert network.initial == {"A": 6, "B": 0}
    assert propensities(network, A=6, B=4) == pytest.approx([2 * 0.25 * 4 / 5, 3, 16])


def test_time_events_and_units_come_through():
    text = """unit substance = 1e-9 mole
        make: => A; k * exp(-time / 4); k = 2; A = 10
        at 1 after time >= 2, fromTrigger=false: A = A + 5, k = 3"""
    network = Network.from_antimony(text, volume=1e-12)
    assert network.initial == {"A": 6022} and network.rates == {"k": Schedule([0, 3], [2, 3])}
    assert network.text == "make: -> A @ 602.214076 * k * exp(-t / 4)\nat 3: A += 3011"


MODULES = "model m0()\n A -> ; A\nend\n" + "".join(
    f"model m{i + 1}()\n a: m{i}(); b: m{i}()\nend\n" for i in range(40)
)
REFUSED = {
    "line 2": "A -> B; k * A\nB -> ; k * * B",
    "event 'full': its trigger reads the count of 'B'": "A -> B; A; full: at B > 2: A = 0",
    "nested": "A -> B; " + "exp(" * 10**4 + "A" + ")" * 10**4,
    "more than 10,000": "A -> B; " + "A + " * 10**5 + "A",
    "'p1.' has more than 500,000": "".join(f"p{i + 1} := p{i} + p{i}\n" for i in range(40)),
    "'q2.' has more than 500,000": "; ".join(f"q{i + 2} = q{i} * q{i + 1}" for i in range(60)),
    "'J1.' has more than": "".join(f"J{i + 1}: A => ; J{i} + J{i}\n" for i in range(40)),
    "chain of more than 250": "".join(f"p{i} := p{i + 1}\n" for i in range(1000)),
    "10,000 reactions, with modules": MODULES,
    "line 2001: the limit is 2,000 species": "".join(f"S{i} => ; k\n" for i in range(5000)),
    "round 1234567890123456": "A => ; A; A = 1234567890123456",
    "line 1 has 'β'": "A -> B; β * A",
    "from_sbml": "<sbml>\n</sbml>",
    "absent.ant: the file cannot be read": "absent.ant",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_model_is_refused_with_its_cause(cause):
    with pytest.raises(InputError, match=cause):
        Network.from_antimony(REFUSED[cause])


def test_imported_modules_that_multiply_without_end_are_stopped(monkeypatch, tmp_path):
    monkeypatch.setattr("pymc_srn.network.limits.MAX_ANTIMONY_SECONDS", 0.5)
    (tmp_path / "modules.ant").write_text(MODULES)
    (tmp_path / "model.ant").write_text('import "modules.ant"\nall: m40()')
    with pytest.raises(InputError, match="did not translate"):
        Network.from_antimony(tmp_path / "model.ant")


def test_only_declared_moles_warn():
    text = "compartment c = 2; species A in c; A => ; k * A; A = 5; k = 1"
    with warnings.catch_warnings(action="error"):
        Network.from_antimony(text)
    with pytest.warns(UserWarning, match="amounts in mole"):
        Network.from_antimony(text + "; unit substance = mole")


def test_a_net_rate_is_pointed_out_before_the_start_is_set():
    with pytest.warns(UserWarning, match="net rate for 'swap'"):
        Network.from_antimony("swap: A => B; k * A * (1 - B / A / K)")


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_unmarked_utf16_may_open_with_a_comment_in_another_script(encoding, tmp_path):
    text = "A -> B; k*A; A = 3; k = 2"
    (tmp_path / "model.ant").write_text(f"# {'модель' * 20}\n{text}", encoding=encoding)
    assert Network.from_antimony(tmp_path / "model.ant") == Network.from_antimony(text)
