"""The exact solver on published problems, against SciPy on all the states."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pymc as pm
from common import ROOT, compiled, race, report
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply

import pymc_srn as srn

SHARED = ROOT.parent / "shared"


def generator(size, moves):
    """Return the generator of some moves: the targets of all states, and their rates."""
    matrix = sparse.csr_array((size, size))
    for target, rate in moves:
        source = np.flatnonzero(rate)
        matrix += sparse.csr_array((rate[source], (target[source], source)), shape=matrix.shape)
    return (matrix - sparse.diags_array(matrix.sum(axis=0))).tocsr()


def eyam():
    rates, table = {"beta": 0.0197, "alpha": 3.22}, srn.datasets.eyam()
    network = srn.Network(
        "S + I -> 2 I @ beta\nI -> @ alpha", initial={"S": 254, "I": 7}, rates=rates
    )
    rows = srn.Snapshots(table["time"][1:], {name: table[name][1:] for name in "SI"})
    s, i = np.nonzero(np.add.outer(np.arange(255), np.arange(262)) <= 261)
    index = np.zeros((256, 263), int)
    index[s, i] = np.arange(len(s))
    moves = (index[s - 1, i + 1], rates["beta"] * s * i), (index[s, i - 1], rates["alpha"] * i)
    matrix, places = generator(len(s), moves), index[table["S"], table["I"]]
    steps = list(
        zip([matrix * gap for gap in np.diff(table["time"])], places, places[1:], strict=False)
    )

    def peer():
        return sum(np.log(expm_multiply(a, np.eye(1, len(s), x)[0])[y]) for a, x, y in steps)

    ours, value = compiled(network, rows, gradient=True), compiled(network, rows)
    assert abs(ours()[0] - peer()) < 1e-6
    both, alone, other = race(ours, value, peer)
    report("logp + gradient, Eyam", both, other, f"SciPy's value, {len(s):,} states")
    report("logp + gradient, Eyam", both, alone, "our logp", faster=False)


def stl1_by_scipy(k, table, method, **tolerances):
    """Return a call of the log-likelihood by `solve_ivp` on 4 × 340 states, with the Jacobian."""
    m, g = np.divmod(np.arange(1360), 4)
    state = np.arange(1360)
    up, down = np.array([[k["k12"], k["k23"], k["k34"], 0], [0, 0, k["k32"], k["k43"]]])[:, g]
    made = np.array([k[f"kr{i}"] for i in range(1, 5)])[g] * (m < 339)
    moves = (state + 1, up), (state - 1, down), (state + 4, made), (state - 4, k["dr"] * m)
    steady, closing = generator(1360, moves), generator(1360, [(state - 1, 1.0 * (g == 1))])
    times, which = np.unique(table["time"], return_inverse=True)

    def k21(t):
        since = max(t - k["t0"], 0)
        pulse = -np.expm1(-k["r1"] * since) * np.exp(-k["r2"] * since)
        return max(
            0, k["k21o"] * (1 - k["k21i"] * k["A"] * (pulse / (1 + pulse / k["K"])) ** k["n"])
        )

    def call():
        settled = (steady + k21(0) * closing).tolil()
        settled[0] = np.eye(1, 1360)
        start = sparse.linalg.spsolve(settled.tocsc(), np.eye(1, 1360)[0])
        laws = [start / start.sum()]
        # One call over all times could step across the pulse, since nothing moves before it.
        for span in pairwise(times):
            found = solve_ivp(
                lambda t, p: steady @ p + k21(t) * (closing @ p),
                span,
                laws[-1],
                method,
                jac=lambda t, _: (steady + k21(t) * closing).tocsc(),
                **tolerances,
            )
            laws.append(found.y[:, -1])
        return np.log(np.reshape(laws, (-1, 340, 4)).sum(axis=2)[which, table["total"]]).sum()

    return call


def stl1():
    if not (SHARED / "data" / "stl1_smfish").is_dir():
        print(f"| STL1: skipped, as {SHARED} is absent | | | | |")
        return
    case = json.loads((SHARED / "cases" / "stl1.json").read_text())
    table = pd.read_csv(SHARED / "data" / "stl1_smfish" / "stl1.csv").query("replica == 1")
    keywords = {name: case[name] for name in ("time", "stationary", "initial", "rates")}
    network = srn.Network("\n".join(case["network"]), **keywords)
    cells = srn.Snapshots.population(table["time"], {"M": table["total"]})
    truth = stl1_by_scipy(case["rates"], table, "Radau", rtol=1e-11, atol=1e-24)()
    peer = stl1_by_scipy(case["rates"], table, "BDF", rtol=1e-8, atol=1e-16)
    ours, away = (compiled(network, cells, gradient=True, shift=shift) for shift in (0.0, 0.05))
    errors = ours()[0] - truth, peer() - truth
    print(f"STL1 is {truth:.6f} by Radau; ours is off by {errors[0]:.1g}, BDF by {errors[1]:.1g}")
    near, far, other = race(ours, away, peer)
    report("logp + gradient, `stl1`", near, other, "SciPy's BDF, the value")
    report("The same, each rate 5% from the plan's", far, other, "SciPy's BDF, the value")


def readings():
    network, calls = srn.Network("-> M @ b\nM -> @ 1", rates={"b": 100.0}), []
    for b in (2000.0, 100.0):
        rng = np.random.default_rng(1)
        seen = rng.normal(rng.poisson(-b * np.expm1(-0.1), 5000), 1.0)
        cells = srn.Snapshots.population(
            0.1, {"M": seen}, noise={"M": lambda n: pm.Normal.dist(n, 1)}
        )
        calls.append(compiled(network.replace(rates={"b": b}), cells, gradient=True))
    report(
        "5,000 continuous readings, mean count 190", *race(*calls), "mean count 10", faster=False
    )


def main():
    eyam()
    stl1()
    readings()
