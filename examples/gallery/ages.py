"""An epidemic among 100,000 people of six ages, from 100 days of simulated reports."""

import numpy as np
import pandas as pd
import pymc as pm
from reporting import command_line, panels, report, save

import pymc_srn as srn

AGES = ["0-4", "5-14", "15-29", "30-49", "50-64", "65+"]
PEOPLE = pd.Series([6000, 12_000, 17_000, 27_000, 23_000, 15_000], AGES)
CONTACTS = [  # in a day, of one person of the row's age with all of the column's
    [2.0, 1.0, 0.6, 2.0, 0.7, 0.3],
    [0.5, 8.0, 1.2, 2.4, 1.0, 0.3],
    [0.2, 0.9, 6.0, 2.4, 1.8, 0.4],
    [0.45, 1.1, 1.5, 4.5, 2.0, 0.6],
    [0.2, 0.5, 1.3, 2.3, 3.0, 0.9],
    [0.1, 0.25, 0.45, 1.1, 1.4, 1.8],
]
NETWORK = srn.Network(
    """
    S[a] -> E[a]            ; beta * S[a] * sum(contact[a, b] * I[b] / N[b], b)
    onset[a]: E[a] -> I[a]  @ 1 / 3
    I[a] ->                 @ 1 / 4
    """,
    indices={"a": AGES, "b": AGES},
    initial={"S": PEOPLE - 5, "I": 5},
    rates={"contact": CONTACTS, "N": PEOPLE},
)
TRUTH = {"beta": 0.045, "rho": 0.4, "size": 10}


def outbreak(days, rng):
    """Return the true counts, and a table of the reports with a column for each age."""
    rates = {"beta": TRUTH["beta"]}
    true = srn.simulate_counts(NETWORK, np.arange(days + 1), rates=rates, rng=rng).squeeze()
    mean = -TRUTH["rho"] * (true["S"] + true["E"]).diff("time").to_pandas()
    reports = rng.negative_binomial(TRUTH["size"], TRUTH["size"] / (TRUTH["size"] + mean))
    return true, pd.DataFrame(reports, mean.index, AGES)


def main():
    arguments = command_line(__doc__, first=("days", 100))
    true, cases = outbreak(arguments.first, np.random.default_rng(1))
    with pm.Model():
        beta = pm.LogNormal("beta", np.log(0.05), 0.3)
        rho, size = pm.Beta("rho", 2, 2), pm.LogNormal("size", 2, 0.7)
        reports = srn.Snapshots(
            cases.index,
            {"onset": cases},
            increments="onset",
            noise={"onset": lambda n: pm.NegativeBinomial.dist(mu=rho * n + 1e-6, alpha=size)},
        )
        srn.ReactionProcess("y", NETWORK, rates={"beta": beta}, observed=reports)
        idata = srn.sample(arguments.draws, random_seed=1)
    report(idata, TRUTH)

    left, right = panels(1, 2, sharex=True)
    cases.plot(ax=left, linewidth=1, xlabel="day", ylabel="reports")
    srn.plot_hidden(idata, "I", ax=right).set(xlabel="day", ylabel="infectives")
    right.plot(true["time"], true["I"], "k--", linewidth=0.7)
    save(arguments.figure)


if __name__ == "__main__":
    main()
