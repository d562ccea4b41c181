"""A fluorescent protein in simulated lineages of dividing cells, filmed every 5 minutes."""

import numpy as np
import pymc as pm
from reporting import command_line, panels, report, save

import pymc_srn as srn

NETWORK = srn.Network(
    """
    -> M        @ k_tx
    M ->        @ 0.25
    M -> M + D  @ k_tl
    D -> F      @ k_mat    # the dark protein matures
    at division: M -> @ 0.5, D -> @ 0.5, F -> @ 0.5    # to the other daughter
    """,
    initial={"M": 2, "D": 130, "F": 550},
)
TRUTH = {"k_tx": 0.5, "k_tl": 8.0, "k_mat": 0.1, "sd": 25}
TIMES = np.arange(5, 301, 5.0)


def film(lineages, rng):
    """Return the times of the divisions, between frames; the true counts; and the light."""
    cycles = np.c_[rng.uniform(2, 30, lineages), rng.normal(30, 4, (lineages, 13))]
    divisions = np.cumsum(cycles, axis=1) // 5 * 5 + 2.5
    rates = {name: TRUTH[name] for name in ("k_tx", "k_tl", "k_mat")} | {"division": divisions}
    true = srn.simulate_counts(NETWORK, TIMES, rates=rates, draws=lineages, rng=rng)
    return divisions, true, rng.normal(true["F"], TRUTH["sd"])


def main():
    arguments = command_line(__doc__, first=("lineages", 100))
    divisions, true, lights = film(arguments.first, np.random.default_rng(1))
    with pm.Model():
        medians = {"k_tx": 0.4, "k_tl": 10, "k_mat": 0.13}
        rates = {name: pm.LogNormal(name, np.log(x), 0.5) for name, x in medians.items()}
        sd = pm.LogNormal("sd", np.log(20), 0.5)
        noise = {"F": lambda n: pm.Normal.dist(n, sd)}
        cells = [srn.Snapshots(TIMES, {"F": light}, noise=noise) for light in lights]
        srn.ReactionProcess("y", NETWORK, rates=rates | {"division": divisions}, observed=cells)
        idata = srn.sample(arguments.draws, random_seed=1)
    report(idata, TRUTH)

    top, bottom = panels(2, 1, sharex=True)
    srn.plot_hidden(idata, "F", cell=0, ax=top).set(xlabel="", ylabel="mature protein")
    top.plot(TIMES, lights[0], "k.", markersize=3)
    srn.plot_hidden(idata, "D", cell=0, ax=bottom).set(xlabel="minute", ylabel="dark protein")
    bottom.plot(TIMES, true["D"][0], "k--", linewidth=1)
    save(arguments.figure)


if __name__ == "__main__":
    main()
