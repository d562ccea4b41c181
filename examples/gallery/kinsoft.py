"""Single-molecule FRET in camera frames of 0.1 s: a blind test of the kinSoftChallenge.

The file has the columns trace, time (seconds), Idd and Ida: the donor's and the acceptor's light.
The traces are the simulated ones of level 2 in Goetz et al. (2022). Unpack their archive from
https://doi.org/10.5281/zenodo.5701310 into a folder, such as kinsoft, and then:

    python prepare.py kinsoft kinsoft kinsoft.csv
"""

import numpy as np
import pandas as pd
import pymc as pm
from reporting import command_line, panels, report, save

import pymc_srn as srn

FRAME = 0.1
TRUTH = {"k12": 0.30, "k13": 0.38, "k21": 0.05, "k23": 0.37, "k31": 0.45, "k32": 0.10}
TWO = srn.Network("S1 <-> S2 @ k12, k21", initial={"S1": 1}, stationary=True)
THREE = srn.Network(
    """
    S1 <-> S2  @ k12, k21
    S2 <-> S3  @ k23, k32
    S1 <-> S3  @ k13, k31
    """,
    initial={"S1": 1},
    stationary=True,
)
COLOURS = ["Idd", "Ida"]


def traces_of(table, network, values):
    """Return the records, given each state's share of acceptor light and the noise's variance."""

    def colour(levels):
        def light(*shares):  # of the frame, which are spent in each state
            mean = sum(levels[state] * share for state, share in enumerate(shares))
            return pm.Normal.dist(mean, (values["dark"] + values["shot"] * mean) ** 0.5)

        if network is TWO:
            return lambda S1, S2: light(S1, S2)
        return lambda S1, S2, S3: light(S1, S2, S3)

    noise = {"Idd": colour(1 - values["fret"]), "Ida": colour(values["fret"])}
    return srn.Snapshots.from_frame(table, cell="trace", noise=noise, exposure=FRAME)


def fit(network, table, draws):
    with pm.Model() as model:
        rates = {name: pm.LogNormal(name, np.log(0.3), 1) for name in network.parameters}
        guesses = np.linspace(0.15, 0.85, len(network.species))
        pm.Beta("fret", mu=guesses, sigma=0.07)
        pm.LogNormal("dark", np.log(0.01), 1)
        pm.LogNormal("shot", np.log(0.01), 1)
        traces = traces_of(table, network, model)
        srn.ReactionProcess("y", network, rates=rates, observed=traces)
        return srn.sample(draws, hidden_states=False, random_seed=1)


def main():
    arguments = command_line(__doc__, data="the CSV file", first=("traces", None))
    table = pd.read_csv(arguments.data, usecols=["trace", "time", *COLOURS])
    table = table[table["trace"].isin(table["trace"].unique()[: arguments.first])]
    table["time"] += FRAME  # The file gives the start of each frame, and a reading is at its end.
    brightness = (table["Idd"] + table["Ida"]).groupby(table["trace"]).transform("mean")
    table[COLOURS] = table[COLOURS].div(brightness, axis=0)

    three, two = (fit(network, table, arguments.draws) for network in (THREE, TWO))
    report(three, TRUTH)
    log_odds = three.evidence["log_evidence"] - two.evidence["log_evidence"]
    print(f"The log of the odds on three states, against two, is {log_odds.item():.0f}.")

    means = {name: own.mean(("chain", "draw")).values for name, own in three.posterior.items()}
    trace = next(iter(traces_of(table, THREE, means).values()))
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
