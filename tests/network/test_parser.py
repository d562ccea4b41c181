import copy
import math
import pickle

import numpy as np
import pytest

from pymc_srn import InputError, Network
from pymc_srn.network import limits
from pymc_srn.network.expression import evaluate
from pymc_srn.network.formula import format_law
from pymc_srn.network.scanner import Scanner
from tests.support.laws import RATES, SPECIES, propensities, random_law, random_text


def test_mass_action_is_a_falling_factorial_without_division():
    network = Network("A + 2 B -> C @ k", rates={"k": 0.5})
    assert propensities(network, A=3, B=5) == [0.5 * 3 * 5 * 4]
    assert network.stoichiometry.tolist() == [[-1, -2, 1]]
    assert network._needs.tolist() == [[1, 2, 0]]


@pytest.mark.parametrize(
    "text, standard",
    [
        ("0 -> A @ k", "-> A @ k"),
        ("A→∅@k # gone", "A -> @ k"),
        ("\ufeff\r\n\tA + A\u00a0=> 2*B @ 2*k\r\n", "2 A -> 2 B @ 2 * k"),
        ("2E1 -> 3e2 @ 2E1", "2 E1 -> 3 e2 @ 20"),
        ("b: A <-> B @ f, r", "b_forward: A -> B @ f\nb_reverse: B -> A @ r"),
        ("A ⇌ ; min(A, f), r", "A -> ; min(A, f)\n-> A ; r"),
        ("S -> I ; b*S*I/N\nN := S + I", "S -> I ; b * S * I / (S + I)\nN := S + I"),
    ],
)
def test_each_spelling_has_one_standard_form(text, standard):
    assert Network(text).text == standard


@pytest.mark.parametrize(
    "text, value",
    [
        ("2^3^2", 512),
        ("-2**2", -4),
        ("2^-1 * 4", 2),
        ("1/2/4", 0.125),
        ("7 - 2 - 1", 4),
        ("2 + 3 * 4", 14),
        ("max(1, 5, 3) + ln(exp(2)) + pow(2, 3)", 15),
        ("where(1 + 1 > 2, 5, 6) + (2 >= 2) + (1 != 1) + (1 < -1)", 7),
        (".5e1 + 1.", 6),
    ],
)
def test_operators_bind_as_in_mathematics(text, value):
    assert evaluate(Scanner(1, text).law(), {}) == pytest.approx(value)


def test_names_that_python_and_sympy_claim_are_ordinary():
    network = Network("S + I -> E @ lambda\nE -> β ; gamma * E * N * exp(exp)")
    assert network.species == ("S", "I", "E", "β")
    assert network.parameters == ("lambda", "gamma", "N", "exp")


def test_a_name_in_a_law_is_a_species_if_it_reacts_later_or_has_a_start():
    network = Network("-> M ; k * P * Enzyme\nP -> @ d", initial={"Enzyme": 3})
    assert network.species == ("M", "P", "Enzyme")
    assert network.parameters == ("k", "d")


@pytest.mark.parametrize(
    "line, column, cause",
    [
        ("A B -> C @ k", 3, "expected '->'"),
        ("k = 1", 3, "rates="),
        ("A -> B", 7, "mass-action constant"),
        ("A + -> B @ k", 5, "name of a species"),
        ("A -> 1.5 B @ k", 6, "whole number"),
        ("A -> 0 B @ k", 6, "whole number"),
        ("A <-> B @ k", 12, "reverse rate"),
        ("A -> B @ 0,5", 11, "one rate"),
        ("A -> B ; k A", 12, r"products with '\*'"),
        ("A -> B ; A²", 11, "expected an operator"),
        ("A -> B ; k * (A + 1", 20, "column 14 is open"),
        ("A -> B ; sqr(A)", 10, "Did you mean 'sqrt'"),
        ("A -> B ; exp(A, 1)", 10, "takes 1"),
        ("A -> B ; __import__('os')", 10, "not a function"),
        ("A -> B @ k * A", 14, "'A' is a species"),
        ("A -> B @ -1", 10, "not negative"),
        ("A -> B @ 1/0", 10, "finite"),
        ("A -> B @ 1e999", 10, "too large"),
        ("first: A -> B @ k", 6, "used twice"),
        ("X := 2", 1, "cannot also react"),
        ("N := N + 1", 6, "not defined yet"),
    ],
)
def test_a_syntax_error_gives_line_column_and_cause(line, column, cause):
    with pytest.raises(InputError, match=f"^Line 3, column {column}: .*{cause}"):
        Network(f"first: X -> @ d\n\n{line}")


DOUBLING = "\n".join(f"d{i + 1} := d{i} * d{i}" for i in range(80))
TOO_BIG = {
    "brackets": ("-> A ; " + "(" * 10**5 + "k" + ")" * 10**5, "nested"),
    "signs": ("-> A ; " + "-" * 10**5 + "k", "nested"),
    "powers": ("-> A ; " + "k^" * 10**5 + "k", "nested"),
    "product": ("-> A ; " + "k*" * 5000 + "k", "nested"),
    "sum": ("-> A ; " + "k+" * 10**5 + "k", "more than 10,000"),
    "definitions": (f"-> A ; d80\n{DOUBLING}", "more than 10,000"),
    "order": ("999999 A -> @ k", "mass action takes"),
    "digits": ("9" * 5000 + " A -> @ k", "whole number"),
    "reactions": ("A -> @ k\n" * 10_001, "10,000 reactions"),
    "species": ("".join(f"A{i} -> @ k\n" for i in range(2001)), "limit is 2,000"),
    "text": (" " * 3_000_000, "characters"),
}


@pytest.mark.parametrize("kind", TOO_BIG)
def test_input_past_a_limit_is_refused_briefly(kind):
    text, cause = TOO_BIG[kind]
    with pytest.raises(InputError, match=cause) as caught:
        Network(text)
    assert len(str(caught.value)) < 500


@pytest.mark.parametrize("shape", ["abs({})", "k - ({})", "k^({})", "-({})", "({}) < k"])
def test_the_deepest_law_can_be_shown_copied_and_pickled(shape):
    law = "A"
    for _ in range(limits.MAX_DEPTH):
        law = shape.format(law)
    network = Network(f"-> A ; {law}", rates={"k": 1} if "k" in shape else {})
    assert pickle.loads(pickle.dumps(network)) == copy.deepcopy(network) == network
    assert "propensity" in repr(network)


def test_a_long_sum_is_not_deep_nesting():
    rng = np.random.default_rng(0)
    terms = rng.integers(1, 100, 2000) * rng.choice([-1, 1], 2000)
    law = Scanner(1, "".join(f"{term:+d}" for term in terms)).law()
    assert evaluate(law, {}) == math.fsum(terms)
    assert Scanner(1, format_law(law)).law() == law


def test_random_laws_are_written_and_read_back_unchanged():
    rng = np.random.default_rng(1)
    for _ in range(500):
        law = random_law(rng, SPECIES + RATES, 5)
        scanner = Scanner(1, format_law(law))
        assert scanner.law() == law and scanner.done


def test_random_networks_are_written_and_read_back_unchanged():
    rng = np.random.default_rng(2)
    for _ in range(100):
        network = Network(random_text(rng))
        again = Network(network.text)
        assert (again.reactions, again._derived) == (network.reactions, network._derived)
        assert (again.species, again.parameters) == (network.species, network.parameters)


def test_damaged_text_gives_a_network_or_our_own_error():
    rng = np.random.default_rng(3)
    pieces = [*"()+-*/^,;:@#<>=!.0 9e\n\0∅²٣\ud800'", "->", "<->", ":=", "min(", "1e400", ""]
    refused = 0
    for _ in range(60):
        clean = random_text(rng)
        for _ in range(10):
            first = rng.integers(len(clean))
            damage = "".join(pieces[i] for i in rng.integers(len(pieces), size=rng.integers(3)))
            try:
                network = Network(clean[:first] + damage + clean[first + rng.integers(4) :])
            except InputError:
                refused += 1
            else:
                assert Network(network.text) == network
    assert 200 < refused < 580


def test_parsing_stops_at_the_line_where_the_laws_become_too_much(monkeypatch):
    monkeypatch.setattr("pymc_srn.network.limits.MAX_TOTAL_SIZE", 5)
    with pytest.raises(InputError, match=r"Line 2, .* the laws together"):
        Network("A -> ; k * A\nA -> ; k * A\nnever read")
