"""A glycine receptor's openings at four concentrations, allowing for missed events.

The folder holds a CSV file for each of PATCHES, with the columns duration (seconds), open (0 or 1)
and flag (8 or more if the duration is unusable). The records are those of Burzomato et al. (2004):

    git clone https://github.com/DCPROGS/DCPYPS
    python prepare.py glycine DCPYPS glycine
"""

import numpy as np
import pandas as pd
import pymc as pm
from reporting import command_line, panels, report, save

import pymc_srn as srn

# By concentration in µM: the file, the shut time that ends a group, and whether groups are bursts.
PATCHES = {10: ("A_10uM", 0.004, True), 30: ("B_30uM", 1.0, False)}
PATCHES |= {100: ("C_100uM", 0.06, False), 1000: ("D_1000uM", 0.02, False)}
PUBLISHED = {"k_on": 0.59, "k_off": 300, "kf_on": 150, "kf_off": 1200, "delta2": 6800}
PUBLISHED |= {"delta3": 20_900, "gamma1": 29_000, "gamma2": 18_000, "beta1": 4200, "beta2": 28_000}
PUBLISHED |= {"beta3": 129_000, "alpha1": 3400, "alpha2": 2100, "alpha3": 7000}
NETWORK = srn.Network(
    """
    R <-> AR          @ 3 * k_on * c, k_off
    AR <-> A2R        @ 2 * k_on * c, 2 * k_off
    A2R <-> A3R       @ k_on * c, 3 * k_off
    AF <-> A2F        @ 2 * kf_on * c, 2 * kf_off
    A2F <-> A3F       @ kf_on * c, 3 * kf_off
    AR <-> AF         @ delta1, gamma1
    A2R <-> A2F       @ delta2, gamma2
    A3R <-> A3F       @ delta3, gamma3
    AF <-> AF_open    @ beta1, alpha1
    A2F <-> A2F_open  @ beta2, alpha2
    A3F <-> A3F_open  @ beta3, alpha3
    Open := AF_open + A2F_open + A3F_open

    # Microscopic reversibility fixes one rate in each of the two cycles.
    gain := kf_on / kf_off * k_off / k_on
    delta1 := gamma1 * delta2 / gamma2 / gain
    gamma3 := delta3 * gamma2 / delta2 / gain
    """,
    initial={"R": 1},
)


def main():
    arguments = command_line(__doc__, data="the folder", first=("intervals", None))
    patches = {}
    for c, (name, t_crit, chs) in PATCHES.items():
        table = pd.read_csv(arguments.data / f"{name}.csv")[: arguments.first]
        settings = {"dead_time": 30e-6, "t_crit": t_crit, "chs": chs}
        patches[c] = srn.Trajectory.from_dwell_times(
            table["duration"], table["open"], unusable=table["flag"] >= 8, **settings
        )
    with pm.Model():
        rates = {name: pm.LogNormal(name, np.log(x), 1) for name, x in PUBLISHED.items()}
        srn.ReactionProcess("y", NETWORK, rates=rates | {"c": list(patches)}, observed=patches)
        idata = srn.sample(arguments.draws, random_seed=1)
        report(idata, PUBLISHED)

        axes = panels(3, 4).reshape(3, 4)
        for (top, middle, _), c in zip(axes.T, patches, strict=True):
            srn.plot_dwell_times(idata, "open", cell=c, ax=top).get_legend().remove()
            srn.plot_dwell_times(idata, "shut", cell=c, ax=middle).get_legend().remove()
            top.set_title(f"{c} µM")

    means = {name: float(idata.posterior[name].mean()) for name in rates}
    for ax, c in zip(axes[2], patches, strict=True):
        law = srn.solve_cme(NETWORK.replace(stationary=True), [0], rates=means | {"c": c})
        shares = [law[f"{state}_pmf"].values[0, 1] for state in NETWORK.species]
        ax.barh(range(len(shares)), shares, tick_label=NETWORK.species if c == 10 else "")
        ax.set(xlabel="share of time", xlim=(0, 1))
    save(arguments.figure)


if __name__ == "__main__":
    main()
