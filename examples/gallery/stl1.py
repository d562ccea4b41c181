"""STL1 mRNA in fixed yeast cells after a step of salt: smFISH counts at 16 times, in minutes.

The file has the columns replica, time and total, or those of the Munsky group's own:

    git clone https://github.com/MunskyGroup/SSIT
    cp SSIT/Examples/data/filtered_data_2M_NaCl_Step.csv stl1.csv
"""

import numpy as np
import pandas as pd
import pymc as pm
from reporting import command_line, panels, save

import pymc_srn as srn

HEADINGS = {"Replica": "replica", "RNA_STL1_total_TS3Full": "total"}
# The starting values of SSIT's example.
RATES = {"k12": 78, "k21o": 192_000, "k21i": 3200, "k23": 0.402, "k32": 1.62, "k34": 7.8}
RATES |= {"k43": 2.28, "kr1": 0.0468, "kr2": 0.72, "kr3": 59.4, "kr4": 3.24, "dr": 0.294}
PULSE = {"t0": 3.17, "r1": 0.00414, "r2": 0.426, "K": 0.00064, "n": 3.1}
NETWORK = srn.Network(
    """
    since := max(t - t0, 0)
    pulse := (1 - exp(-r1 * since)) * exp(-r2 * since)
    Hog1 := 9.3e9 * (pulse / (1 + pulse / K))^n    # Only its product with k21i matters.
    G1 <-> G2  @ k12, max(0, k21o * (1 - k21i * Hog1))
    G2 <-> G3  @ k23, k32
    G3 <-> G4  @ k34, k43
    -> M       ; kr1 * G1 + kr2 * G2 + kr3 * G3 + kr4 * G4
    M ->       @ dr
    """,
    initial={"G1": 1},
    stationary=True,
    time="t",
)


def main():
    arguments = command_line(__doc__, data="the CSV file", draws=None, first=("times", None))
    table = pd.read_csv(arguments.data).rename(columns=HEADINGS).query("replica == 1")
    times = np.unique(table["time"])[: arguments.first]
    table = table[table["time"].isin(times)]
    cells = srn.Snapshots.population(table["time"], counts={"M": table["total"]})
    with pm.Model():
        rates = {name: pm.LogNormal(name, np.log(x), 0.7) for name, x in RATES.items()}
        rates |= {name: pm.LogNormal(name, np.log(x), 0.2) for name, x in PULSE.items()}
        srn.ReactionProcess("y", NETWORK, rates=rates, observed=cells)
        modes = srn.find_modes(rng=1)
    best = modes.isel(mode=0)
    estimates = {name: float(best[name]) for name in rates}
    errors = {name: float(best[f"{name}_sd"]) for name in rates}
    columns = {"mode": estimates, "sd": errors, "start": RATES | PULSE}
    print(pd.DataFrame(columns).to_string(float_format="{:.4g}".format))
    print(f"The log-likelihood of each mode: {modes['log_likelihood'].values.round(1)}")

    law = srn.solve_cme(NETWORK, np.linspace(0, times[-1], 111), rates=estimates, tol=1e-4)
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
    for state in ("G1", "G2", "G3", "G4"):
        srn.plot_hidden(law, state, ax=axes[2]).lines[-1].set_label(state)
    axes[2].set(xlabel="minute", ylabel="share of genes (hidden)")
    axes[2].legend()
    save(arguments.figure)


if __name__ == "__main__":
    main()
