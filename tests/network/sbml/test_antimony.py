import pytest

from pymc_srn import InputError, Network
from tests.network.laws import propensities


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


REFUSED = {
    "line 2": "A -> B; k * A\nB -> ; k * * B",
    "events": "A -> B; k * A; at time > 2: k = 0",
    "time in a rate law": "A -> B; time * A",
    "nested": "A -> B; " + "exp(" * 10**4 + "A" + ")" * 10**4,
    "more than 10,000": "A -> B; " + "A + " * 10**5 + "A",
    "line 1 has 'β'": "A -> B; β * A",
    "from_sbml": "<sbml>\n</sbml>",
    "absent.ant: the file cannot be read": "absent.ant",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_model_is_refused_with_its_cause(cause):
    with pytest.raises(InputError, match=cause):
        Network.from_antimony(REFUSED[cause])


def test_modules_that_multiply_without_end_are_stopped(monkeypatch):
    monkeypatch.setattr("pymc_srn.network.limits.MAX_ANTIMONY_SECONDS", 0.5)
    modules = [f"model m{i + 1}()\n a: m{i}(); b: m{i}()\nend" for i in range(40)]
    with pytest.raises(InputError, match="did not translate"):
        Network.from_antimony("\n".join(["model m0()\n A -> ; A\nend", *modules]))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_unmarked_utf16_may_open_with_a_comment_in_another_script(encoding, tmp_path):
    text = "A -> B; k*A; A = 3; k = 2"
    (tmp_path / "model.ant").write_text(f"# {'модель' * 20}\n{text}", encoding=encoding)
    assert Network.from_antimony(tmp_path / "model.ant") == Network.from_antimony(text)
