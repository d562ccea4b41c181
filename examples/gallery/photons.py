"""Single-molecule FRET: the arrival times and colours of photons, in bursts, under three states.

The file has the columns burst, time (clock ticks) and colour (0 or 1). The photons are the tutorial
data of H2MM_C:

    git clone https://github.com/harripd/H2MMpythonlib
    python prepare.py photons H2MMpythonlib photons.csv
"""

import numpy as np
import pandas as pd
import pymc as pm
from reporting import command_line, panels, report, save

import pymc_srn as srn

# Rates are per million ticks, and e is the share of colour 1 among a state's photons.
PUBLISHED = {"k01": 26.26, "k02": 0.0, "k10": 14.55, "k12": 14.38, "k20": 1.116, "k21": 10.27}
PUBLISHED |= {"e0": 0.6928, "e1": 0.2170, "e2": 0.1094}
NETWORK = srn.Network(
    """
    S0 <-> S1  @ k01, k10
    S1 <-> S2  @ k12, k21
    S0 <-> S2  @ k02, k20
    -> C1      ; brightness * (e0 * S0 + e1 * S1 + e2 * S2)
    -> C0      ; brightness * ((1 - e0) * S0 + (1 - e1) * S1 + (1 - e2) * S2)
    """,
    initial={"S0": 1},
    rates={"brightness": 700},  # the same in all states, so its value bears on no other rate
    stationary=True,
)


def main():
    arguments = command_line(__doc__, data="the CSV file", first=("bursts", None))
    bursts = []
    for _, burst in list(pd.read_csv(arguments.data).groupby("burst"))[: arguments.first]:
        times = (burst["time"] - burst["time"].iloc[0]) / 1e6
        bursts.append(
            srn.Trajectory.from_events(times, burst["colour"], species={0: "C0", 1: "C1"})
        )
    with pm.Model():
        rates = {name: pm.LogNormal(name, np.log(10), 1) for name in PUBLISHED if name[0] == "k"}
        # Each share is below the last, so that the states cannot swap names.
        shares = pm.math.cumprod(pm.Beta("ratio", 2, 2, shape=3))
        rates |= {f"e{i}": pm.Deterministic(f"e{i}", shares[i]) for i in range(3)}
        srn.ReactionProcess("y", NETWORK, rates=rates, observed=bursts)
        idata = srn.sample(arguments.draws, random_seed=1)
    report(idata, PUBLISHED)

    burst = max(bursts[:100], key=lambda burst: len(burst.times))
    means = {name: float(idata.posterior[name].mean()) for name in rates}
    hidden, (top, bottom) = srn.smooth(NETWORK, burst, means), panels(2, 1, sharex=True)
    srn.plot_trajectory(burst, ax=top).set(xlabel="", ylabel="photons so far")
    for state in ("S0", "S1", "S2"):
        srn.plot_hidden(hidden, state, ax=bottom).lines[-1].set_label(state)
    bottom.set(xlabel="million ticks", ylabel="probability")
    bottom.legend()
    save(arguments.figure)


if __name__ == "__main__":
    main()
