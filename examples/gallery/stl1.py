"""STL1 mRNA in fixed yeast cells after a step of salt: smFISH counts at 16 times, in minutes.

The data are Examples/data/filtered_data_2M_NaCl_Step.csv in https://github.com/MunskyGroup/SSIT.
The headings replica, time and total serve too.
"""

import numpy as np
import pandas as pd
import pymc as pm
from reporting import command_line, panels, report, save

import pymc_srn as srn

HEADINGS = {"Replica": "replica", "RNA_STL1_total_TS3Full": "total"}
# The starting values of SSIT's example.
GIVEN = {"k12": 78, "k21o": 192_000, "k21i": 3200, "k23": 0.402, "k32": 1.62, "k34": 7.8}
GIVEN |= {"k43": 2.28, "kr1": 0.0468, "kr2": 0.72, "kr3": 59.4, "kr4": 3.24, "dr": 0.294}
FULL = srn.Network(
    """
    since := max(t - 3.17, 0)
    pulse := (1 - exp(-0.00414 * since)) * exp(-0.426 * since)
    Hog1 := 9.3e9 * (pulse / (1 + pulse / 0.00064))^3.1
    G1 <-> G2  @ k12, max(0, k21o * (1 - k21i * Hog1))
    G2 <-> G3  @ k23, k32
    G3 <-> G4  @ k34, k43
    -> M       ; kr1 * G1 + kr2 * G2 + kr3 * G3 + kr4 * G4
    M ->       @ dr
    """,
    initial={"G1": 1},
    rates=GIVEN,
    stationary=True,
    time="t",
)
# G1 and G2 swap far faster than all else, and Hog1 acts as a switch that holds the gene in G2. So
# they can be one state, with a share in G2 that steps up and down.
LUMPED = srn.Network(
    """
    G12 <-> G3  @ k23 * share, k32
    G3 <-> G4   @ k34, k43
    -> M        ; (kr1 * (1 - share) + kr2 * share) * G12 + kr3 * G3 + kr4 * G4
    M ->        @ dr
    """,
    initial={"G12": 1},
    rates={name: x for name, x in GIVEN.items() if name not in ("k12", "k21o", "k21i")}
    | {"share": srn.Schedule([-np.inf, 3.195, 20.18], [78 / 192_078, 1, 78 / 192_078])},
    stationary=True,
)


def main():
    arguments = command_line(__doc__, data="the CSV file", first=("times", None))
    table = pd.read_csv(arguments.data).rename(columns=HEADINGS).query("replica == 1")
    times = np.unique(table["time"])[: arguments.first]
    table = table[table["time"].isin(times)]
    cells = srn.Snapshots.population(table["time"], counts={"M": table["total"]})
    with pm.Model():
        rates = {name: pm.LogNormal(name, np.log(GIVEN[name]), 1) for name in ("k23", "kr3", "dr")}
        srn.ReactionProcess("y", LUMPED, rates=rates, observed=cells)
        idata = srn.sample(arguments.draws, random_seed=1)
    report(idata, GIVEN)
    means = {name: float(idata.posterior[name].mean()) for name in rates}
    for label, network in {"lumped": LUMPED, "full": FULL}.items():
        print(
            f"Log-likelihood at our means, {label}: {srn.loglik(network, cells, means).sum():.1f}"
        )

    law = srn.solve_cme(LUMPED, np.linspace(0, times[-1], 56), rates=means)
    axes = panels(1, 3)
    mean = law["M_pmf"].dot(law["M_count"])
    axes[0].plot(law["time"], mean, label="fit")
    axes[0].plot(table.groupby("time")["total"].mean(), "ko", markersize=4, label="data")
    axes[0].set(xlabel="minute", ylabel="mean mRNA")
    axes[0].legend()
    peak = table.groupby("time")["total"].mean().idxmax()
    counts = table["total"][table["time"] == peak]
    axes[1].hist(counts, np.arange(-0.5, counts.max() + 4, 4), density=True, color="0.7")
    axes[1].plot(law["M_count"], law["M_pmf"].sel(time=peak, method="nearest"))
    axes[1].set(xlabel=f"mRNA at {peak} minutes", ylabel="share of cells", xlim=(-1, counts.max()))
    for state in ("G12", "G3", "G4"):
        srn.plot_hidden(law, state, ax=axes[2]).lines[-1].set_label(state)
    axes[2].set(xlabel="minute", ylabel="share of genes (hidden)")
    axes[2].legend()
    save(arguments.figure)


if __name__ == "__main__":
    main()
