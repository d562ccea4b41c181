"""Fit the 1967 smallpox outbreak in Abakaliki, Nigeria, and estimate how many were infective.

The data are the days on which 30 cases were removed from a community of 120 people, published by
D. Thompson and W. Foege (1968), "Faith Tabernacle smallpox epidemic, Abakaliki, Nigeria",
WHO/SE/68.3. Nobody saw the first infection, so we start the clock, with one infective, 14 days
before the first removal. We stop it 14 days after the last. Removals on one day are tied events.
"""

import argparse

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_srn as srn

DAYS = [0, 13, 20, 22, 25, 25, 25, 26, 30, 35, 38, 40, 40, 42, 42]
DAYS += [47, 50, 51, 55, 55, 56, 57, 58, 60, 60, 61, 66, 66, 71, 76]
REMOVALS = srn.Trajectory.from_events(14 + np.array(DAYS), "R", t_end=14 + DAYS[-1] + 14)

SIR = srn.Network(
    """
    S + I -> 2 I  @ beta
    I -> R        @ gamma
    """,
    initial={"S": 119, "I": 1},
    rates={"beta": 0.001, "gamma": 0.1},
)
STAGED = srn.Network(
    """
    S + I -> I + E1  @ beta
    E1 -> E2         @ stage    # a latent period of about ten days, in three stages
    E2 -> E3         @ stage
    E3 -> I          @ stage
    I -> R           @ gamma
    """,
    initial={"S": 119, "I": 1},
    rates={"beta": 0.001, "stage": 0.3, "gamma": 0.1},
)


def fit(network, draws):
    print(srn.plan(network, REMOVALS, rng=1))
    with pm.Model():
        beta = pm.LogNormal("beta", np.log(0.001), 1)
        gamma = pm.LogNormal("gamma", np.log(0.1), 1)
        pm.Deterministic("R0", 119 * beta / gamma)
        srn.ReactionProcess("y", network, rates={"beta": beta, "gamma": gamma}, observed=REMOVALS)
        idata = srn.sample(draws, chains=2, random_seed=1)
    print(az.summary(idata, round_to=5).to_string())
    return idata


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=600, help="for each of two chains")
    parser.add_argument("--figure", default="smallpox.png")
    arguments = parser.parse_args()

    print("The first run compiles the kernels, which takes a minute or two.")
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), sharey=True, layout="constrained")
    for ax, (title, network) in zip(
        axes, {"SIR": SIR, "Staged latent period": STAGED}.items(), strict=True
    ):
        print(f"\n{title}")
        srn.plot_hidden(fit(network, arguments.draws), "I", ax=ax)
        ax.plot(REMOVALS.times[1:-1], np.zeros(len(DAYS)), "k|", markersize=12)
        ax.set(title=title, xlabel="day (ticks mark the removals)", ylabel="infectives")
    figure.savefig(arguments.figure, dpi=100)
    print(f"\nThe hidden number of infectives is drawn in {arguments.figure}")


if __name__ == "__main__":
    main()
