"""Live transcription of the gene u-shaped in a fly embryo: MS2 fluorescence, every 20 seconds.

The file has the columns cell, time (minutes) and fluorescence. The traces are those of Hoppe et al.
(2020), in uwt_e1_no_bd.csv of https://github.com/ManchesterBioinference/burstInfer, selected as its
demo of that gene selects them.
"""

import numpy as np
import pandas as pd
import pymc as pm
from reporting import band, command_line, panels, report, save

import pymc_srn as srn

PUBLISHED = {"k_on": 0.287, "k_off": 0.420, "per_frame": 10_019, "sd": 17_143}
LOADING = 10  # polymerases a minute; in arbitrary units only their light can be fitted
NETWORK = srn.Network(
    """
    Off <-> On     @ k_on, k_off
    On -> On + P   @ loading
    elongate: P -> @ 60 / 380    # A polymerase shines for 380 seconds on average.
    """,
    stages={"elongate": 5},
    initial={"Off": 1},
    rates={"loading": LOADING},
)


def main():
    arguments = command_line(__doc__, data="the CSV file", first=("nuclei", 6))
    table = pd.read_csv(arguments.data)
    table = table[table["cell"].isin(table["cell"].unique()[: arguments.first])]
    with pm.Model():
        # The gene is taken to switch more slowly than the frames come, which is three a minute.
        switching = pm.LogNormal.dist(np.log(0.5), 0.7)
        rates = {name: pm.Truncated(name, switching, upper=3) for name in ("k_on", "k_off")}
        per_frame = pm.LogNormal("per_frame", np.log(10_000), 0.7)  # the light that is loaded
        sd = pm.LogNormal("sd", np.log(15_000), 0.7)
        gain = 3 * per_frame / LOADING  # of one polymerase, at three frames a minute
        nuclei = srn.Snapshots.from_frame(
            table,
            species={"fluorescence": "P"},
            noise={"P": lambda n: pm.Normal.dist(gain * n, sd)},
        )
        srn.ReactionProcess("y", NETWORK, rates=rates, observed=nuclei)
        idata = srn.sample(arguments.draws, random_seed=1)
    report(idata, PUBLISHED)

    # The light follows from the hidden polymerases and the gain of the same draw.
    hidden, drawn = idata.hidden_states, idata.posterior
    light = hidden["P"] * 3 * drawn["per_frame"] / LOADING
    axes = panels(2, 3, sharex=True, sharey="row").reshape(2, 3)
    for (top, bottom), (cell, nucleus) in zip(axes.T, nuclei.items(), strict=False):
        band(top, light.sel(cell=cell))
        srn.plot_trajectory(nucleus, ax=top, color="black", markersize=2)
        top.set(title=f"Nucleus {cell}", xlabel="", ylabel="fluorescence")
        srn.plot_hidden(idata, "On", cell=cell, ax=bottom).set_xlabel("minute")
    save(arguments.figure)


if __name__ == "__main__":
    main()
