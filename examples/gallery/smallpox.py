"""Smallpox in Abakaliki, 1967: the days of 30 removals, under two networks."""

import numpy as np
import pymc as pm
from reporting import command_line, panels, report, save, thinned

import pymc_srn as srn

STAGED = srn.Network(
    """
    S + I -> I + E  @ beta
    onset: E -> I   @ 0.1    # a latent period of about ten days
    I -> R          @ gamma
    """,
    stages={"onset": 3},
    initial={"S": 119, "I": 1},
)


def main():
    arguments = command_line(__doc__)
    # Nobody saw the first infection, so the clock runs from 14 days before the first removal.
    removals = srn.Trajectory.from_events(14 + srn.datasets.smallpox()["time"], "R", t_end=104)
    networks = {"SIR": srn.models.sir(), "Staged latent period": STAGED}
    axes = panels(2, 2, sharey="row")
    for column, (title, network) in enumerate(networks.items()):
        with pm.Model():
            beta = pm.LogNormal("beta", np.log(0.001), 1)
            gamma = pm.LogNormal("gamma", np.log(0.1), 1)
            pm.Deterministic("R0", 119 * beta / gamma)
            rates = {"beta": beta, "gamma": gamma}
            srn.ReactionProcess("y", network, rates=rates, observed=removals)
            idata = srn.sample(arguments.draws, random_seed=1)
            terms = srn.event_terms(thinned(idata, 50))
        report(idata)

        ax = srn.plot_hidden(idata, "I", ax=axes[column])
        ax.plot(removals.times[1:-1], np.zeros(30), "k|", markersize=12)
        ax.set(title=title, xlabel="day (ticks mark the removals)", ylabel="infectives")
        srn.plot_residuals(terms, ax=axes[2 + column])
    save(arguments.figure)


if __name__ == "__main__":
    main()
