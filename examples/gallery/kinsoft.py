"""Single-molecule FRET in camera frames of 0.1 s: a blind test of the kinSoftChallenge.

The file has the columns trace, time (seconds), Idd and Ida: the donor's and the acceptor's light.
The traces are the simulated ones of level 2 in Goetz et al. (2022), at
https://doi.org/10.5281/zenodo.5701310.
"""

import numpy as np
import pandas as pd
import pymc as pm
from reporting import command_line, report, save

import pymc_srn as srn

FRAME = 0.1
TRUTH = {"k12": 0.30, "k13": 0.38, "k21": 0.05, "k23": 0.37, "k31": 0.45, "k32": 0.10}
# The second state stays empty in the first network, so that one noise law serves both.
TWO = srn.Network("S1 <-> S3 @ k13, k31 \n S2 := 0", initial={"S1": 1}, stationary=True)
THREE = srn.Network(
    """
    S1 <-> S2  @ k12, k21
    S2 <-> S3  @ k23, k32
    S1 <-> S3  @ k13, k31
    """,
    initial={"S1": 1},
    stationary=True,
)
LEVELS = {"Idd": [0.85, 0.5, 0.15], "Ida": [0.15, 0.5, 0.85]}  # a first guess for each state


def colour(means, variances):
    """Return a colour's noise law. Each state's argument is its share of the frame."""

    def noise(S1, S2, S3):
        mean, variance = (x[0] * S1 + x[1] * S2 + x[2] * S3 for x in (means, variances))
        return pm.Normal.dist(mean, variance**0.5)

    return noise


def traces_of(table, values):
    noise = {name: colour(values[name], values[f"{name}_variance"]) for name in LEVELS}
    return srn.Snapshots.from_frame(table, cell="trace", noise=noise, exposure=FRAME)


def fit(network, table, draws):
    with pm.Model() as model:
        rates = {name: pm.LogNormal(name, np.log(0.3), 1) for name in network.parameters}
        for name, levels in LEVELS.items():
            pm.Normal(name, levels, 0.1)
            pm.LogNormal(f"{name}_variance", np.log(0.01), 1, shape=3)
        srn.ReactionProcess("y", network, rates=rates, observed=traces_of(table, model))
        return srn.sample(draws, hidden_states=False, random_seed=1)


def main():
    arguments = command_line(__doc__, data="the CSV file", first=("traces", None))
    table = pd.read_csv(arguments.data, usecols=["trace", "time", *LEVELS])
    table = table[table["trace"].isin(table["trace"].unique()[: arguments.first])]
    table["time"] += FRAME  # The file gives the start of each frame, and a reading is at its end.
    brightness = (table["Idd"] + table["Ida"]).groupby(table["trace"]).transform("mean")
    table[[*LEVELS]] = table[[*LEVELS]].div(brightness, axis=0)

    three, two = (fit(network, table, arguments.draws) for network in (THREE, TWO))
    report(three, TRUTH)
    log_odds = three.evidence["log_evidence"] - two.evidence["log_evidence"]
    print(f"The log of the odds on three states, against two, is {log_odds.item():.0f}.")

    means = {name: own.mean(("chain", "draw")).values for name, own in three.posterior.items()}
    trace = next(iter(traces_of(table, means).values()))
    path = srn.most_likely_path(THREE, trace, {name: means[name] for name in TRUTH})
    top, bottom = panels(2, 1, sharex=True)
    for name, label in (("Idd", "donor"), ("Ida", "acceptor")):
        top.plot(trace.times, trace.counts[name], linewidth=0.7, label=label)
    top.set(ylabel="share of the light")
    top.legend()
    bottom.step(path["time"], path["S1"] + 2 * path["S2"] + 3 * path["S3"], "k")
    bottom.set(xlabel="second", ylabel="state", yticks=[1, 2, 3])
    save(arguments.figure)


if __name__ == "__main__":
    main()
