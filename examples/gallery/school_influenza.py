"""Influenza in a boarding school, 1978: daily counts of the boys in bed."""

import numpy as np
import pymc as pm
from reporting import command_line, panels, report, save

import pymc_srn as srn

PUBLISHED = {"beta": 0.00465, "to_bed": 1.988, "recover": 0.332}
NETWORK = srn.Network(
    """
    S + I -> 2 I  @ beta
    I -> B        @ to_bed
    B ->          @ recover
    """,
    initial={"S": 762, "I": 1},
)


def main():
    arguments = command_line(__doc__)
    table = srn.datasets.school_influenza()
    noise = {"B": lambda boys: pm.Poisson.dist(0.95 * boys + 1e-6)}
    in_bed = srn.Snapshots(table["time"], {"B": table["B"]}, noise=noise)
    with pm.Model():
        medians = {"beta": 0.00465, "to_bed": 2.0, "recover": 0.45}
        rates = {name: pm.LogNormal(name, np.log(x), 0.5) for name, x in medians.items()}
        srn.ReactionProcess("y", NETWORK, rates=rates, observed=in_bed)
        idata = srn.sample(arguments.draws, random_seed=1)
    report(idata, PUBLISHED)

    labels = {"B": "in bed", "I": "infective (hidden)", "S": "susceptible (hidden)"}
    axes = panels(1, 3)
    for ax, (species, label) in zip(axes, labels.items(), strict=True):
        srn.plot_hidden(idata, species, ax=ax).set(xlabel="day", ylabel=label)
    axes[0].plot(table["time"], table["B"], "ko", markersize=4)
    save(arguments.figure)


if __name__ == "__main__":
    main()
