"""The plague in Eyam, 1666: exact counts, half a month apart."""

import numpy as np
import pymc as pm
from reporting import command_line, panels, report, save

import pymc_srn as srn

PUBLISHED = {"beta": 0.01961, "gamma": 3.225}


def main():
    arguments = command_line(__doc__, first=("rows", None))
    table = srn.datasets.eyam()[: arguments.first]
    network = srn.models.sir().replace(initial={"S": 254, "I": 7})
    counts = srn.Snapshots.from_frame(table[["time", "S", "I"]])
    with pm.Model():
        rates = {
            "beta": pm.LogNormal("beta", np.log(0.01), 2),
            "gamma": pm.LogNormal("gamma", np.log(2), 2),
        }
        srn.ReactionProcess("y", network, rates=rates, observed=counts)
        idata = srn.sample(arguments.draws, random_seed=1)
    report(idata, PUBLISHED)

    for ax, (species, label) in zip(
        panels(1, 2), {"S": "susceptible", "I": "infective"}.items(), strict=True
    ):
        srn.plot_hidden(idata, species, ax=ax).set(xlabel="month", ylabel=label)
        ax.plot(table["time"], table[species], "ko", markersize=4)
    save(arguments.figure)


if __name__ == "__main__":
    main()
