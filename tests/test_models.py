import json
from pathlib import Path

import pytest

from pymc_srn import InputError, Network, models


@pytest.mark.parametrize(
    "name, build",
    [
        ("telegraph", models.telegraph),
        ("smallpox_sir", models.sir),
        ("bistable", models.bistable_switch),
        ("cascade4", lambda: models.linear_cascade(4)),
        ("cascade8", lambda: models.linear_cascade(8)),
    ],
)
def test_a_ready_made_model_is_the_network_of_its_reference_case(name, build):
    case = json.loads((Path(__file__).parent / "cases" / f"{name}.json").read_text())
    text = "\n".join(case["network"])
    assert build() == Network(text, initial=case["initial"], rates=case["rates"])


def test_the_shortest_cascade_is_birth_and_death():
    assert models.linear_cascade(1).text == "-> S1 @ birth\nS1 -> @ d1"


@pytest.mark.parametrize("species", [0, 2.5, "3", 10**9])
def test_a_cascade_needs_a_sensible_length(species):
    with pytest.raises(InputError, match="whole number"):
        models.linear_cascade(species)
