import os
import pickle
import subprocess
import sys

import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn import InputError, Network, Schedule

TEXT = "A <-> B @ f, r\n-> A ; v / (1 + B)"


def test_equality_ignores_spelling_and_sees_every_part_of_the_content():
    network = Network(TEXT, initial={"A": stats.poisson(3)}, rates={"f": 1, "r": 2})
    same = Network(
        "A->B@f\nB->A@r # back\n0->A;v/(1+B)",
        initial=[(1, {"B": 0, "A": stats.poisson(mu=3.0)})],
        rates={"r": 2.0, "f": 1.0},
    )
    assert network == same and hash(network) == hash(same)
    others = [
        network.replace(initial={"A": stats.poisson(3.0000000001)}),
        network.replace(initial={"B": stats.poisson(3)}),
        network.replace(rates={"f": 1 + 1e-15}),
        network.replace(rates={"f": Schedule([0, 1], [1, 2])}),
        network.replace(stationary=True),
        Network(TEXT.replace("1 +", "2 +"), initial=network.initial, rates=network.rates),
    ]
    assert len({network, *others}) == 7
    assert all(pickle.loads(pickle.dumps(other)) == other for other in others)


def test_the_digest_is_the_same_in_another_process():
    code = "import pymc_srn as srn; print(srn.models.bistable_switch()._digest)"
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.strip() == srn.models.bistable_switch()._digest


def test_a_network_cannot_be_changed():
    rates = {"f": 1.0}
    network = Network(TEXT, rates=rates)
    rates["f"] = 2.0
    assert network.rates == {"f": 1.0}
    with pytest.raises(AttributeError):
        network.stationary = True
    for mapping in (network.rates, network.initial, network.reactions[0].reactants):
        with pytest.raises(TypeError, match="replace"):
            mapping["A"] = 1
    with pytest.raises(ValueError, match="read-only"):
        network.stoichiometry[0, 0] = 5


def test_replace_keeps_other_defaults_and_resets_other_counts():
    network = Network(TEXT, initial={"A": 2}, rates={"f": 1, "r": 2})
    changed = network.replace(initial={"B": 1}, rates={"r": 3, "v": 4})
    assert changed.initial == {"A": 0, "B": 1}
    assert changed.rates == {"f": 1, "r": 3, "v": 4}
    with pytest.raises(InputError, match="initial names 'v'"):
        network.replace(initial={"v": 1})


@pytest.mark.parametrize(
    "text, cause",
    [("# nothing", "no reactions"), ("-> @ k", "no species"), (["A -> @ k"], "one string")],
)
def test_text_without_a_network_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        Network(text)


def test_the_table_shows_labels_propensities_rates_and_start():
    network = Network(
        "bind: 2 A -> B @ k\nN := A + 2 * B",
        initial=[(0.25, {"A": stats.poisson(3)}), (0.75, {"B": 1})],
    )
    assert repr(network).splitlines()[1:] == [
        "  label   reaction   propensity",
        "  bind    2 A -> B   k * A * (A - 1)",
        "N := A + 2 * B",
        "rates: k (no default)",
        "start: A ~ poisson(mu=3) (probability 0.25) or B = 1 (probability 0.75)",
    ]


def test_the_notebook_table_escapes_markup():
    law = stats.rv_discrete(name="<script>", values=([0, 1], [0.5, 0.5]))
    html = Network("A -> ; A<script", initial={"A": law})._repr_html_()
    assert "A &lt; script" in html and "&lt;script&gt;" in html and "<script" not in html
