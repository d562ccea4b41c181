"""A reproduction number that changes every week, from simulated daily reports. Time is in days."""

import numpy as np
import pymc as pm
from reporting import command_line, panels, report, save

import pymc_srn as srn

NETWORK = srn.Network(
    """
    S + I -> E + I  @ R / 4e6
    onset: E -> I   @ 1 / 3
    I ->            @ 1 / 4
    Rt := R * S / 1e6
    """,
    initial={"S": 999_800, "E": 100, "I": 100},
)


def outbreak(weeks, rng):
    """Return the true R_t of each day, and the reports: 40% of the onsets, with noise."""
    contacts = srn.Schedule(7 * np.arange(weeks), 1.08 + 0.3 * np.cos(np.arange(weeks) / 3.2))
    days = np.arange(7 * weeks + 1)
    true = srn.simulate_counts(NETWORK, days, rates={"R": contacts}, rng=rng).squeeze()
    mean = -0.4 * np.diff(true["S"] + true["E"])
    return true["Rt"], rng.negative_binomial(20, 20 / (20 + mean))


def main():
    arguments = command_line(__doc__, first=("weeks", 30))
    weeks, last = arguments.first, 7 * arguments.first
    true, cases = outbreak(weeks + 2, np.random.default_rng(1))
    with pm.Model():
        start = pm.Normal.dist(0.2, 0.3)
        walk = pm.GaussianRandomWalk("log_R", sigma=0.1, init_dist=start, shape=weeks)
        size = pm.LogNormal("size", 2.5, 0.7)
        reports = srn.Snapshots(
            np.arange(1, last + 1),
            {"onset": cases[:last]},
            increments="onset",
            noise={"onset": lambda n: pm.NegativeBinomial.dist(mu=0.4 * n + 1e-6, alpha=size)},
        )
        contacts = srn.Schedule(7 * np.arange(weeks), pm.math.exp(walk))
        srn.ReactionProcess("y", NETWORK, rates={"R": contacts}, observed=reports)
        idata = srn.sample(arguments.draws, random_seed=1)
        future = srn.predict(idata.sel(draw=slice(None, None, 10)), last + np.arange(1, 15), rng=1)
    report(idata, {"size": 20})

    top, bottom = panels(2, 1, sharex=True)
    srn.plot_hidden(idata, "Rt", ax=top).set(xlabel="", ylabel="$R_t$")
    top.plot(true["time"][:last], true[:last], "k--", linewidth=1)
    srn.plot_predictive(future, "onset", ax=bottom).set(xlabel="day", ylabel="reports")
    bottom.plot(future["time"], cases[last:], "C3.", markersize=3)
    save(arguments.figure)


if __name__ == "__main__":
    main()
