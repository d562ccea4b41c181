"""The four glycine patches, beside the hjcfit package."""

import json

import numpy as np
import pandas as pd
from common import ROOT, compiled, race, report

import pymc_srn as srn
from pymc_srn.observations.records import as_records
from pymc_srn.solvers.missed_events.patch import Record

DATA = ROOT.parent / "shared" / "data"


def both(case):
    """Return our value, our value and gradient, and the peer's value, as calls."""
    from HJCFIT.likelihood import Log10Likelihood

    table = pd.read_csv(DATA / case["file"])[: case["rows"]]
    given = {key: case[key] for key in ("dead_time", "t_crit", "chs")} | {
        "unusable": table["flag"] >= 8
    }
    record = srn.Trajectory.from_dwell_times(table["duration"], table["open"], **given)
    moves = [line.split()[::2] for line in case["network"][:-1]]
    lines = [f"{source} -> {sink} @ k{j}" for j, (source, sink, _) in enumerate(moves)]
    rates = {f"k{j}": float(move[2]) for j, move in enumerate(moves)}
    network = srn.Network(
        "\n".join([*lines, case["network"][-1]]), initial=case["initial"], rates=rates
    )

    states = sorted(network.species, key=lambda name: "open" not in name)
    generator, own = np.zeros((len(states),) * 2), Record.of(as_records(record), 0, 1)
    for source, sink, rate in moves:
        generator[states.index(source), states.index(sink)] = float(rate)
    generator -= np.diag(generator.sum(axis=1))
    groups = [own.durations[first : last + 1].tolist() for first, last, *_ in own.groups]
    settings = sum("open" in name for name in states), case["dead_time"]
    peer = Log10Likelihood(groups, *settings, case["t_crit"] if case["chs"] else None)
    calls = compiled(network, record), compiled(network, record, gradient=True)
    if not abs(calls[0]()[0] - peer(generator) * np.log(10)) < 0.01:
        raise SystemExit("The peer computes something else.")
    return *calls, lambda: peer(generator)


def main():
    """Print the ratios, for all four patches together."""
    cases = json.loads((ROOT / "tests" / "cases" / "dead_time.json").read_text())["records"][1:]
    if not (DATA / cases[0]["file"]).exists():
        print(f"| channels: skipped, as {DATA} lacks them | | | | |")
        return
    calls = [call for case in cases for call in both(case)]
    value, gradient, peer = np.reshape(race(*calls, seconds=5), (-1, 3)).sum(axis=0)
    report("logp, four glycine patches", value, peer, "`hjcfit`")
    report("logp + gradient, four glycine patches", gradient, peer, "`hjcfit`'s value")
