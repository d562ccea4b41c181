"""The error of the projected log-likelihood, against reference values and the particle filter."""

import json

import numpy as np
from common import ROOT, case, engine

import pymc_srn as srn


def main(runs=60):
    """Print the root mean square error over some runs, by method and number of particles."""
    print("| Case | Kept | Particle filter, 500 | CMP, 500 | CMP, 8,000 |\n|---|---|---|---|---|")
    for name in ("cascade8", "cascade30", "relay", "smallpox_staged"):
        network, path = case(name)
        truth = json.loads((ROOT / "tests" / "cases" / f"{name}.json").read_text())["loglik"]
        errors = []
        for method, particles, count in (
            ("pf", 500, runs),
            ("cmp", 500, runs),
            ("cmp", 8000, runs // 4),
        ):
            call = engine(network, path, method=method, particles=particles)
            errors.append(np.sqrt(np.mean([(call() - truth) ** 2 for _ in range(count)])))
        kept = ", ".join(srn.plan(network, path, method="cmp", particles=500, guide=False).kept)
        print(f"| `{name}` | {kept} | " + " | ".join(f"{e:.2f}" for e in errors) + " |", flush=True)
