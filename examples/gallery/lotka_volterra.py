"""Prey and predators, both counted with noise: Wilkinson's simulated record LVnoise10.

The data come with the R package smfsb. This R code writes the file:

    data(LVdata, package = "smfsb")
    table <- data.frame(time = c(time(LVnoise10)), prey = c(LVnoise10[, 1]),
                        predator = c(LVnoise10[, 2]))
    write.csv(table, "lv.csv", row.names = FALSE)
"""

import numpy as np
import pymc as pm
from reporting import command_line, panels, report, save
from scipy import stats

import pymc_srn as srn

TRUE = {"breed": 1.0, "eat": 0.005, "die": 0.6}
NETWORK = srn.Network(
    """
    prey -> 2 prey                 @ breed
    prey + predator -> 2 predator  @ eat
    predator ->                    @ die
    """,
    initial={"prey": stats.poisson(50), "predator": stats.poisson(100)},
)


def main():
    arguments = command_line(__doc__, data="the CSV file")
    noise = dict.fromkeys(NETWORK.species, lambda count: pm.Normal.dist(count, 10))
    counts = srn.read_snapshots(arguments.data, species=list(noise), noise=noise)
    with pm.Model():
        rates = {name: pm.LogNormal(name, np.log(x), 0.5) for name, x in TRUE.items()}
        srn.ReactionProcess("y", NETWORK, rates=rates, observed=counts)
        idata = srn.sample(arguments.draws, random_seed=1)
    report(idata, TRUE)

    for ax, species in zip(panels(1, 2, sharey=True), NETWORK.species, strict=True):
        srn.plot_hidden(idata, species, ax=ax)
        srn.plot_trajectory(counts, species, ax=ax, color="black").set_ylim(0, 720)
    save(arguments.figure)


if __name__ == "__main__":
    main()
