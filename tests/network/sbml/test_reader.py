import gzip
import io
import re
import warnings

import libsbml
import numpy as np
import pytest

from pymc_srn import InputError, Network
from pymc_srn.network.expression import Number, evaluate
from tests.network.sbml.builder import (
    assignments,
    functions,
    listed,
    math,
    model,
    reaction,
    rules,
    species,
)
from tests.support.laws import propensities

read = Network.from_sbml
PLAIN = model(reaction("k * A"))


@pytest.mark.parametrize("amounts", [True, False])
@pytest.mark.parametrize("start", ['initialAmount="10"', 'initialConcentration="2.5"'])
def test_a_name_is_a_concentration_unless_marked_and_the_start_is_an_amount(start, amounts):
    pool = [species("A", start, amounts), species("B")]
    network = read(model(reaction("cell * k * A^2"), pool=pool, size=4))
    assert network.initial["A"] == 10
    assert propensities(network, A=6) == [4 * 2 * (6 if amounts else 6 / 4) ** 2]


def test_a_kinetic_law_is_the_whole_propensity():
    laws = ["k", "k * A * A", "k * A * (A - 1) / 2"]
    network = read(model(*(reaction(law, "AA", name=f"r{i}") for i, law in enumerate(laws))))
    assert propensities(network, A=5).tolist() == [2, 50, 20]
    assert [r.constant is not None for r in network.reactions] == [False, False, True]


@pytest.mark.parametrize("flag", ["boundary", "constant"])
def test_a_fixed_species_enters_laws_but_never_changes_or_runs_out(flag):
    pool = [species("A", 'initialConcentration="0.25"', False, **{flag: True}), species("B")]
    network = read(model(reaction("k * A"), pool=pool, size=2))
    assert network.species == ("B",) and network._derived == {"A": Number(0.5)}
    assert propensities(network) == [2 * 0.25]


def test_a_fixed_species_without_a_value_is_a_rate_without_a_default():
    network = read(model(reaction("k * A"), pool=[species("A", "", boundary=True), species("B")]))
    assert network.parameters == ("k", "A") and network.rates == {"k": 2}


def test_local_parameters_hide_global_names_and_stay_apart():
    network = read(
        model(
            reaction("k * A", name="a", local={"k": 5}),
            reaction("k * own * B", name="b", local={"k": 7, "own": 1, "B": 11}),
            reaction("k * a_k * ruled", name="c", local={"q": 100}),
            extra=rules(ruled="q"),
            a_k=13,
            ruled=None,
        )
    )
    assert propensities(network, A=1).tolist() == [5, 77, 2 * 13 * 3]
    assert network.parameters == ("a_k_", "b_k", "own", "b_B", "k", "a_k", "q")


def test_function_arguments_are_bound_all_at_once():
    extra = functions(f="lambda(A, B, g(B, A) + 1)", g="lambda(A, k, A / k)")
    assert propensities(read(model(reaction("f(B, A)"), extra=extra)), A=6, B=2) == [6 / 2 + 1]


def test_assignment_rules_follow_the_counts_in_any_order():
    pool = [species("A"), species("B"), species("Y", "", amounts=False)]
    extra = rules(q="Y + 1", Y="k * A")
    network = read(model(reaction("q"), pool=pool, size=5, extra=extra))
    assert propensities(network, A=4) == [9]
    assert evaluate(network._derived["Y"], {"A": 4, "k": 2}) == 8 * 5


def test_initial_assignments_override_attributes_and_are_evaluated_once():
    pool = [species("A", amounts=False), species("B")]
    extra = assignments(k="B + time", B="2 * A", A="q", cell="q + 1")
    network = read(model(reaction("k * B"), pool=pool, extra=extra))
    assert network.initial == {"A": 12, "B": 6} and network.rates == {"k": 6}


@pytest.mark.parametrize(
    "formula",
    [
        "1 / 2 + 7 / 4",
        "log(2, 8) + log10(1000) + ln(exponentiale) + pi",
        "root(3, 27) + sqrt(2) + 2^-1 + 1.5e-3",
        "sinh(1) + cosh(1) + tan(1) + tanh(1) + sin(1) + cos(1)",
        "floor(2.5) + ceil(2.5) + abs(-2) + factorial(4) + exp(1)",
        "piecewise(1, 2 < 1, 5, 3 >= 3, 9, false, 7)",
        "piecewise(1, 1 < 2 && !(2 != 2), 2) + piecewise(4, false || xor(true, true), 8)",
        "piecewise(1, 1 < 3 < 2, 2) + min(3, 1, 2) + max(3, 5)",
        "10 - 2 - (3 - 1) + -1",
    ],
)
def test_mathematics_agrees_with_libsbmls_own_evaluator(formula):
    expected = libsbml.SBMLTransforms.evaluateASTNode(libsbml.parseL3Formula(formula))
    assert propensities(read(model(reaction(formula))), A=1) == pytest.approx([expected])


@pytest.mark.parametrize("k, q", [(7, 3), (-7, 3), (7, -3), (-7, -3), (-6, 3), (-5.5, 2), (0, -2)])
def test_quotient_and_remainder_have_the_signs_of_c(k, q):
    network = read(model(reaction("100 + 10 * quotient(k, q) + rem(k, q)"), k=k, q=q))
    assert propensities(network, A=1) == [100 + 10 * int(k / q) + np.fmod(k, q)]


def test_quotient_and_remainder_round_towards_zero():
    network = read(model(reaction("100 + 10 * quotient(-7, A) + rem(-7, A)")))
    assert propensities(network, A=2) == [100 - 30 - 1]


def test_a_long_sum_is_not_deep_nesting():
    assert propensities(read(model(reaction(" + ".join("A" * 1000)))), A=2) == [2000]


def test_names_that_python_and_sympy_claim_are_ordinary():
    pool = [species(name) for name in "SIE"]
    text = model(reaction("q * k * S * I * N", "SI", "E"), pool=pool, N=1)
    network = read(re.sub(r"\bk\b", "lambda", re.sub(r"\bq\b", "gamma", text)))
    assert network.text == "r: S + I -> E @ gamma * lambda * N"


@pytest.mark.parametrize(
    "left, right, law, forward, reverse",
    [
        ("A", "B", "k * A - q * B", 10, 21),
        ("A", "B", "cell * (-q * B + k * A)", 40, 84),
        ("A", "B", "k * (A - B / q)", 10, 14 / 3),
        ("A", "B", "(k * A - q * B) / (1 + A + B)", 10 / 13, 21 / 13),
        ("AA", "B", "k * A * (A - 1) / 2 - q * B", 20, 21),
        ("A", "B", "k * A^2 + A - q * B - B", 55, 28),
        ("", "B", "cell * (k - q * B)", 8, 84),
        ("A", "AB", "k * A - q * A * B", 10, 105),
    ],
)
def test_a_clear_net_rate_splits_into_two_directions(left, right, law, forward, reverse):
    network = read(model(reaction(law, left, right, reversible=True), size=4))
    assert propensities(network, A=5, B=7) == pytest.approx([forward, reverse])
    assert (network.stoichiometry[0] == -network.stoichiometry[1]).all()


def test_a_net_rate_splits_when_the_reverse_constant_is_zero():
    assert len(read(model(reaction("k * A - q * B", reversible=True), q=0)).reactions) == 2


@pytest.mark.parametrize(
    "left, right, law",
    [("A", "B", "k * A"), ("AA", "AAA", "k * A * (A - 1)"), ("", "B", "k * (1 - B / (q + B))")],
)
def test_a_reversible_mark_on_a_law_that_is_never_negative_adds_nothing(left, right, law):
    one, other = (read(model(reaction(law, left, right, flag))) for flag in (True, False))
    assert one == other and len(one.reactions) == 1


@pytest.mark.parametrize(
    "left, right, law",
    [
        ("", "B", "k * (100 - B)"),
        ("A", "AA", "k * A * (1 - A / 50)"),
        ("A", "B", "k * A * (100 - B)"),
        ("A", "B", "k * ln(A / B)"),
        ("A", "B", "k * A + negative * B"),
    ],
)
def test_an_unclear_net_rate_is_refused_and_kept_whole_if_irreversible(left, right, law):
    with pytest.raises(InputError, match=r"reaction 'r': .*does not split clearly"):
        read(model(reaction(law, left, right, reversible=True), negative=-1))
    with warnings.catch_warnings(action="ignore"):
        assert len(read(model(reaction(law, left, right), negative=-1)).reactions) == 1


@pytest.mark.parametrize(
    "left, right, law",
    [
        ("", "A", "k - q * A"),
        ("", "A", "-q * A + k"),
        ("", "A", "q * (10 - A)"),
        ("", "A", "k * (1 - A / 1e6)"),
        ("", "A", "k / (1 + B^2) - q * A"),
        ("", "A", "piecewise(k - q * A, B > 0, 0)"),
        ("A", "", "q * A - k"),
        ("A", "", "q * (A - 0.5)"),
        ("A", "AA", "q * A - k * A"),
        ("A", "AA", "(q - k) * A"),
        ("A", "AA", "k * A * (1 - A / 50)"),
        ("A", "AB", "k * A - q * B"),
        ("A", "B", "k * A * (1 - B / A / q)"),
        ("A", "B", "k * ln(A / B)"),
    ],
)
def test_an_irreversible_law_that_may_be_a_net_rate_is_pointed_out(left, right, law):
    with pytest.warns(UserWarning, match="net rate for 'flux'.*two reactions"):
        read(model(reaction(law, left, right, name="flux")))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "left, right, law",
    [
        ("AA", "B", "k * A * (A - 1) / 2"),
        ("AAA", "", "k * A * (A - 1) * (A - 2)"),
        ("A", "B", "k * A * (20 - B)"),  # A + B is 20 for ever
        ("A", "B", "(q - k) * A"),
        ("A", "", "(1 - 1 / q) * A"),
        ("", "B", "k * (1 - B / (q + B))"),
        ("", "B", "k * exp(-B)"),
        ("", "B", "max(0, k * (10 - B))"),
    ],
)
def test_a_propensity_with_a_minus_in_it_is_read_in_silence(left, right, law):
    assert len(read(model(reaction(law, left, right))).reactions) == 1


def nested(depth):
    opening = '<math xmlns="http://www.w3.org/1998/Math/MathML">'
    return opening + "<apply><abs/>" * depth + "<ci>A</ci>" + "</apply>" * depth + "</math>"


def chained(body, length):
    calls = {f"f{i + 1}": f"lambda(x, {body.format(f=f'f{i}')})" for i in range(length)}
    return model(reaction(f"f{length}(A)"), extra=functions(f0="lambda(x, x + 1)", **calls))


def ruled(body, length):
    formulas = {f"p{i + 1}": body.format(p=f"p{i}") for i in range(length)}
    return model(reaction(f"p{length}"), extra=rules(**formulas), p0=1, **dict.fromkeys(formulas))


def with_extra(extra):
    return model(reaction("k * A"), extra=extra)


COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
REFUSED = {
    r"rate rules \(for 'q'\)": with_extra(rules("rateRule", q="1")),
    "algebraic rules": with_extra(listed("Rules", f"<algebraicRule>{math('q')}</algebraicRule>")),
    "reaction 'r': delays": model(reaction("delay(A, 1)")),
    "'t' is not declared.*SBML's symbol": model(reaction("k * t")),
    "rateOf": model(reaction("rateOf(B)")),
    "'arcsin'": model(reaction("arcsin(A)")),
    "fast reactions": PLAIN.replace("reversible=", 'fast="true" reversible='),
    "conversion factors": PLAIN.replace("<model", '<model conversionFactor="q"'),
    "package 'comp'": with_extra("<comp:listOfSubmodels/>").replace("level=", f"{COMP} level="),
    "'A': its initial amount is 2.5": PLAIN.replace('"10"', '"2.5"'),
    r"6e\+17 .* which is over 2\^53": PLAIN.replace('"10"', '"6e17"'),
    "1000000000000.5 .* which is fractional": PLAIN.replace('"10"', '"1000000000000.5"'),
    "is 2000001. Give a whole": PLAIN.replace('stoichiometry="1"', 'stoichiometry="2000001"'),
    "'2,5' is not a decimal number": model(reaction("2.5")).replace("2.5", "2,5"),
    "'1e3' .* type 'integer'": model(reaction("77")).replace("77", "1e3"),
    "'77' is not a decimal": model(reaction("77")).replace("<cn", '<cn base="8"'),
    "amount is 1e-21": PLAIN.replace('"10"', '"1e-21"'),
    "amount is -1 .* which is negative": PLAIN.replace('"10"', '"-1"'),
    "stoichiometry of 'A' is 0.5": PLAIN.replace('stoichiometry="1"', 'stoichiometry="0.5"'),
    "variable stoichiometry": with_extra(rules(n="A")).replace('species="B"', 'id="n" species="B"'),
    "'cell' has no size": model(
        reaction("A", right=""), pool=[species("A", amounts=False)], size=None
    ),
    "'cell' has size 0": model(reaction("cell * A"), size=0),
    "marked irreversible": model(reaction("k * A - q * B")),
    "no kinetic law": re.sub("<kineticLaw>.*</kineticLaw>", "", PLAIN, flags=re.DOTALL),
    "'kk' is not declared.*Did you mean 'k'": model(reaction("kk")),
    "species 'C' is not declared": model(reaction("k", "C")),
    "'A' is declared twice": model(reaction("k"), A=1),
    "both reactions and a rule": with_extra(rules(B="A")),
    "in a circle": with_extra(rules(k="q", q="k")),
    "calls itself": model(reaction("f(A)"), extra=functions(f="lambda(x, f(x))")),
    "'k' is negative": model(reaction("k * A", reversible=True), k=-1),
    "k = -1": model(reaction("k * A"), k=-1),
    "not valid SBML.*stoichiometery": PLAIN.replace("stoichiometry", "stoichiometery"),
    "not valid SBML.*value": PLAIN.replace('value="2"', 'value="2,5"'),
    "not valid SBML.*listOfReactant": PLAIN.replace("listOfReactants", "listOfReactant"),
    "not well-formed": PLAIN[:-20],
    "not SBML": "<html/>",
    "no model with reactions": model(),
    "entities": PLAIN.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY a "b">]><sbml'),
    "line 8: the law is nested": model(reaction(nested(50_000))),
    "'r': the law is nested": model(reaction(nested(150))),
    "nested more than 100": chained("{f}(x)", 1000),
    "more than 10,000": chained("{f}(x) * {f}(x)", 40),
    "operations deep": chained("{f}({f}(x))", 40),
    "once its definitions": ruled("{p} + {p}", 40),
    "2,000 species": model(reaction("k"), pool=[species(f"S{i}") for i in range(2001)]),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_modelled_is_refused_by_name(cause):
    with pytest.raises(InputError, match=cause):
        read(REFUSED[cause])


def test_a_long_chain_of_rules_needs_no_recursion():
    assert read(ruled("{p}", 1200)).text == "r: A -> B ; p0"


@pytest.mark.parametrize(
    "text, doubt",
    [
        (PLAIN.replace("<model", '<model substanceUnits="mole"'), "amounts in mole"),
        (PLAIN.replace("<model", '<model extentUnits="mole"'), "amounts in mole"),
        (PLAIN.replace('initialAmount="10"', "", 1), "no initial amount for A,"),
        (with_extra(listed("Constraints", f"<constraint>{math('A < 5')}</constraint>")), "constr"),
    ],
    ids=["moles", "extent", "no start", "constraint"],
)
def test_a_doubtful_reading_warns_at_the_callers_line(text, doubt):
    with pytest.warns(UserWarning, match=doubt) as caught:
        read(text)
    assert caught[0].filename == __file__


def test_omitted_attributes_that_libsbml_faults_do_not_matter():
    text = re.sub(r' (constant|boundaryCondition|reversible|stoichiometry)="\w+"', "", PLAIN)
    assert libsbml.readSBMLFromString(text).getNumErrors() > 5
    assert read(text) == read(PLAIN)


@pytest.mark.parametrize("level, version", [(1, 2), (2, 1), (2, 5), (3, 1)])
@pytest.mark.parametrize("counted", ["nowhere", "substance", "species"])
def test_amounts_are_moles_by_default_before_level_3(level, version, counted, recwarn):
    document = libsbml.readSBMLFromString(PLAIN.replace('Units="true"', 'Units="false"'))
    assert document.setLevelAndVersion(level, version, False)
    if counted == "substance":
        definition = document.getModel().createUnitDefinition()
        definition.setId("substance")
        unit = definition.createUnit()
        unit.initDefaults()
        unit.setKind(libsbml.UNIT_KIND_ITEM)
    for item in document.getModel().getListOfSpecies() if counted == "species" else ():
        item.setSubstanceUnits("item")
    read(libsbml.writeSBMLToString(document))
    doubts = [f"mole (the default of SBML Level {level}" in str(w.message) for w in recwarn]
    assert doubts == [True] * (level < 3 and counted == "nowhere")


def test_a_large_file_is_read_alike_in_another_process(monkeypatch):
    expected = read(PLAIN)
    monkeypatch.setattr("pymc_srn.network.sbml.reader._MANY_TAGS", 0)
    monkeypatch.delattr(libsbml, "readSBMLFromString")
    with pytest.warns(UserWarning, match="mole"):
        assert read(PLAIN.replace("<model", '<model substanceUnits="mole"')) == expected
    with pytest.raises(InputError, match="The SBML text: reaction 'r': delays"):
        read(model(reaction("delay(A, 1)")))


def test_laws_that_are_too_much_together_are_refused_before_libsbml_sees_them(monkeypatch):
    monkeypatch.setattr("pymc_srn.network.sbml.document._MAX_NAMES", 5)
    with pytest.raises(InputError, match=r"line \d+: the laws together"):
        read(model(*(reaction("k * A", name=f"r{i}") for i in range(3))))


@pytest.mark.filterwarnings("ignore:The model measures amounts in mole")
@pytest.mark.parametrize("level, version", [(1, 2), (2, 1), (2, 4), (3, 1)])
def test_every_level_of_sbml_gives_the_same_network(level, version):
    pool = [species("A", amounts=False), species("B", amounts=False)]
    text = model(reaction("k * A^2 / q", "AA", local={"k": 5}), pool=pool, size=2)
    document = libsbml.readSBMLFromString(text)
    assert document.setLevelAndVersion(level, version, False)
    network = read(libsbml.writeSBMLToString(document))
    assert propensities(network, A=6) == pytest.approx([5 * 9 / 3])
    assert network.stoichiometry.tolist() == [[-2, 1]] and network.initial == {"A": 10, "B": 10}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_a_file_reads_alike_however_it_was_saved(tmp_path, encoding):
    content = ("\n" + PLAIN).replace("\n", "\r\n").encode(encoding)
    path = tmp_path / "modèle.xml.gz"
    path.write_bytes(gzip.compress(content))
    assert read(path) == read(str(path)) == read(io.BytesIO(content)) == read(PLAIN)


@pytest.mark.parametrize(
    "content, cause",
    [
        (None, "cannot be read"),
        (b"", "empty"),
        (b"PK\x03\x04", "archive"),
        (b"\x1f\x8b\x08", "cannot be read"),
        (b"A -> B; k", "from_antimony"),
    ],
)
def test_a_file_that_is_no_model_is_named(tmp_path, content, cause):
    if content is not None:
        (tmp_path / "m.xml").write_bytes(content)
    with pytest.raises(InputError, match=rf"m\.xml: .*{cause}"):
        read(tmp_path / "m.xml")


def test_a_compressed_file_is_held_to_the_size_limit(monkeypatch):
    monkeypatch.setattr("pymc_srn.network.sbml.sources.MAX_FILE_BYTES", 10**6)
    with pytest.raises(InputError, match="limit of 1 MB"):
        read(io.BytesIO(gzip.compress(b" " * 2 * 10**6)))


@pytest.mark.filterwarnings("ignore:The model")
def test_a_damaged_file_gives_a_network_or_our_own_error():
    pool = [species("A", amounts=False), species("B"), species("Y", boundary=True)]
    extra = functions(f="lambda(x, x / 2)") + assignments(B="q") + rules(Y="A + B")
    law = reaction("f(k) * A - q * B", reversible=True, local={"k": 1})
    text = model(law, pool=pool, size=2, extra=extra)
    spots = list(re.finditer(r' \w+="[^"]*"|<\w+[^<>]*/>|<c[in][^/]*/c[in]>', text))
    names = ["", "A", "Y", "cell", "r", "f", "k", "0", "-1", "NaN", "INF", "1e400", "a b"]
    rng = np.random.default_rng(0)
    refused = 0
    for spot in spots * 5:
        name = rng.choice(names)
        changed = re.sub(
            r'"[^"]*"|(?<=> )\w+', f'"{name}"' if '"' in spot[0] else name, spot[0], count=1
        )
        try:
            read(text[: spot.start()] + rng.choice(["", changed, changed]) + text[spot.end() :])
        except InputError:
            refused += 1
    assert len(spots) < refused < 5 * len(spots)
