"""Live transcription of the gene u-shaped in a fly embryo: MS2 fluorescence, every 20 seconds.

The file has the columns cell, time (minutes) and fluorescence. The traces are those of Hoppe et al.
(2020):

    git clone https://github.com/ManchesterBioinference/burstInfer
    python prepare.py ms2 burstInfer ms2.csv
"""

import numpy as np
import pandas as pd
import pymc as pm
from reporting import band, command_line, panels, report, save

import pymc_srn as srn

PUBLISHED = {"k_on": 0.287, "k_off": 0.420, "per_frame": 10_019}
NETWORK = srn.Network(
    """
    Off <-> On     @ k_on, k_off
    On -> On + P   @ loading
    elongate: P -> @ 60 / 380    # A polymerase shines for 380 seconds on average.
    """,
    stages={"elongate": 5},
    initial={"Off": 1},
)


def main():
    normal = "normal", "take the noise as Normal, as the published fit does"
    arguments = command_line(__doc__, data="the CSV file", first=("nuclei", None), switch=normal)
    table = pd.read_csv(arguments.data)
    table = table[table["cell"].isin(table["cell"].unique()[: arguments.first])]
    with pm.Model():
        medians = {"k_on": 0.5, "k_off": 0.5, "loading": 10}
        rates = {name: pm.LogNormal(name, np.log(x), 1) for name, x in medians.items()}
        per_frame = pm.LogNormal("per_frame", np.log(10_000), 0.7)  # the light that is loaded
        gain = pm.Deterministic("gain", 3 * per_frame / rates["loading"])  # of one polymerase
        scale = pm.LogNormal("scale", np.log(15_000 if arguments.normal else 8000), 0.7)

        def light_of(n):
            if arguments.normal:
                return pm.Normal.dist(gain * n, scale)
            # The traces have spikes, and read 0 where no spot was found.
            return pm.Censored.dist(pm.Logistic.dist(gain * n, scale), lower=0)

        nuclei = srn.Snapshots.from_frame(
            table, species={"fluorescence": "P"}, noise={"P": light_of}
        )
        srn.ReactionProcess("y", NETWORK, rates=rates, observed=nuclei)
        idata = srn.sample(arguments.draws, random_seed=1)
    report(idata, PUBLISHED)

    # The light follows from the hidden polymerases and the gain of the same draw.
    light = idata.hidden_states["P"] * idata.posterior["gain"]
    axes = panels(2, 3, sharex=True, sharey="row").reshape(2, 3)
    for (top, bottom), (cell, nucleus) in zip(axes.T, nuclei.items(), strict=False):
        band(top, light.sel(cell=cell))
        srn.plot_trajectory(nucleus, ax=top, color="black", markersize=2)
        top.set(title=f"Nucleus {cell}", xlabel="", ylabel="fluorescence")
        srn.plot_hidden(idata, "On", cell=cell, ax=bottom).set_xlabel("minute")
    save(arguments.figure)


if __name__ == "__main__":
    main()
