"""Measles in Consett, 1948: weekly reports of a small share of the cases.

The file has the columns week and cases. It is that of King and Ionides' course:

    git clone https://github.com/kingaa/sbied
    cp sbied/pfilter/Measles_Consett_1948.csv consett.csv
"""

import numpy as np
import pandas as pd
import pymc as pm
from reporting import band, command_line, panels, report, save

import pymc_srn as srn

PUBLISHED = {"beta": 3.788, "rho": 0.0579}
NETWORK = srn.Network(
    """
    S + I -> 2 I    @ beta / 38000
    recover: I ->   @ 2
    """,
    initial={"S": 22362, "I": 1},
)


def main():
    arguments = command_line(__doc__, data="the CSV file", first=("weeks", 42))
    table = pd.read_csv(arguments.data)[: arguments.first]
    with pm.Model():
        beta = pm.LogNormal("beta", np.log(3.8), 0.5)
        rho = pm.LogNormal("rho", np.log(0.06), 0.5)
        reports = srn.Snapshots(
            table["week"],
            {"recover": table["cases"]},
            increments="recover",
            noise={"recover": lambda n: pm.NegativeBinomial.dist(rho * n + 1e-6, 10)},
        )
        srn.ReactionProcess("y", NETWORK, rates={"beta": beta}, observed=reports)
        idata = srn.sample(arguments.draws, random_seed=1)
    report(idata, PUBLISHED)

    axes = panels(1, 3)
    band(axes[0], idata.posterior["rho"] * 2 * idata.hidden_states["I"])  # reports in a week
    srn.plot_trajectory(reports, ax=axes[0], color="black").set(xlabel="week", ylabel="reports")
    srn.plot_hidden(idata, "I", ax=axes[1]).set(xlabel="week", ylabel="infective (hidden)")
    srn.plot_hidden(idata, "S", ax=axes[2]).set(xlabel="week", ylabel="susceptible (hidden)")
    save(arguments.figure)


if __name__ == "__main__":
    main()
