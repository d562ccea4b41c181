"""Fit the 1967 smallpox outbreak in Abakaliki, Nigeria, and estimate how many were infective.

The data are the days on which 30 cases were removed from a community of 120 people, published by
D. Thompson and W. Foege (1968, WHO/SE/68.3). Nobody saw the first infection, so we start the clock,
with one infective, 14 days before the first removal. We stop it 14 days after the last.
"""

import argparse

import arviz as az
import numpy as np
import pymc as pm

import pymc_srn as srn


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=500, help="for each of two chains")
    parser.add_argument("--figure", default="smallpox.png")
    arguments = parser.parse_args()

    network = srn.Network(
        """
        S + I -> 2 I  @ beta
        I -> R        @ gamma
        """,
        initial={"S": 119, "I": 1},
    )
    days = 14 + srn.datasets.smallpox()["time"]
    removals = srn.Trajectory.from_events(days, "R", t_end=104)

    with pm.Model():
        beta = pm.LogNormal("beta", np.log(0.001), 1)
        gamma = pm.LogNormal("gamma", np.log(0.1), 1)
        srn.ReactionProcess("y", network, rates={"beta": beta, "gamma": gamma}, observed=removals)
        idata = srn.sample(arguments.draws, chains=2, random_seed=1)
    print(idata.posterior.attrs["plan"])
    print(az.summary(idata, round_to=5).to_string())

    ax = srn.plot_hidden(idata, "I")
    ax.plot(days, np.zeros(len(days)), "k|", markersize=12)
    ax.set(xlabel="day (ticks mark the removals)", ylabel="infectives")
    ax.figure.savefig(arguments.figure, dpi=100)
    print(f"The hidden number of infectives is drawn in {arguments.figure}")


if __name__ == "__main__":
    main()
