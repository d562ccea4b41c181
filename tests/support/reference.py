"""The reference cases in tests/cases, ready to use."""

import json
from functools import cache
from pathlib import Path
from types import SimpleNamespace

from scipy import stats

import pymc_srn as srn

CASES = Path(__file__).parents[1] / "cases"


@cache
def case(name):
    """Return a case's fields as attributes, with its network `net` and its trajectory `path`."""
    fields = json.loads((CASES / f"{name}.json").read_text())
    poisson = {key: stats.poisson(mean) for key, mean in fields.get("initial_poisson", {}).items()}
    net = srn.Network(
        "\n".join(fields["network"]),
        initial=fields["initial"] | poisson,
        rates={name: rate for name, rate in fields["rates"].items() if name != "rho"},
        stationary=fields.get("stationary", False),
    )
    file = CASES / f"{name}.csv"
    path = srn.read_trajectory(file) if file.exists() else None
    return SimpleNamespace(**fields, net=net, path=path)
