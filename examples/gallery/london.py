"""Measles in London from 1950, under the model of He, Ionides and King (2010). Time is in years.

The data come with the R package spatPomp. This R code writes the folder's two files:

    cases <- subset(spatPomp::he10measles, town == "London")
    cases$time <- 1950 + as.numeric(as.Date(cases$date) - as.Date("1950-01-01")) / 365.25
    write.csv(subset(cases, time > 1950 & time < 1964), "cases.csv", row.names = FALSE)
    people <- subset(spatPomp::he10demography, town == "London")
    write.csv(people, "demography.csv", row.names = FALSE)
"""

import numpy as np
import pandas as pd
import pymc as pm
from reporting import command_line, panels, report, save

import pymc_srn as srn

TEXT = """
    -> S            ; births * (1 - cohort + cohort * entry)
    infect: S -> E  ; R0 * gamma * (1 + amplitude * term) * S * (I + iota)^alpha / pop
    E -> I          @ sigma
    recover: I ->   @ gamma
    S ->            @ mu
    E ->            @ mu
    I ->            @ mu
"""
# Their maximum, whose log-likelihood is -3804.9 with Euler steps of a day.
PUBLISHED = {"R0": 56.8, "sigma": 28.9, "gamma": 30.4, "amplitude": 0.554, "alpha": 0.976}
PUBLISHED |= {"iota": 2.9, "cohort": 0.557, "sigmaSE": 0.0878, "rho": 0.488, "psi": 0.116}
SHARES = {"S": 0.0297, "E": 5.17e-5, "I": 5.14e-5}  # of the population, at the start
TERMS, ENTRY, YEAR = [7, 100, 115, 199, 252, 300, 308, 356], [251, 252], 365.25  # in days
IN_TERM = 0.7589  # the share of the year


def read(folder, weeks=None):
    """Return the network, with its start and its known rates, and the weekly reports."""
    cases, people = (pd.read_csv(folder / f"{name}.csv") for name in ("cases", "demography"))
    start = cases["time"][0] - 7 / YEAR
    days = np.union1d(TERMS, ENTRY)
    times = (np.arange(1949, 1965)[:, None] + days / YEAR).ravel()
    day, middle = np.resize(days, len(times)), times + np.diff(times, append=1965) / 2
    known = {
        "pop": np.interp(middle, people["year"], people["pop"]),
        "births": np.interp(middle - 4, people["year"] + 0.5, people["births"]),  # of school age
        "term": np.where(np.searchsorted(TERMS, day, "right") % 2, 1 / IN_TERM - 1, -1),
        "entry": YEAR * (day == ENTRY[0]),
    }
    population = np.interp(start, people["year"], people["pop"])
    network = srn.Network(
        TEXT,
        white_noise={"infect": "sigmaSE"},
        initial={name: round(share * population) for name, share in SHARES.items()},
        rates={name: srn.Schedule(times, values) for name, values in known.items()} | {"mu": 0.02},
    )
    return network, cases[:weeks], start


def reports(cases, start, rho, psi):
    """Return the records: a share of each week's recoveries, with more than binomial noise."""

    def noise(recovered):
        mean = rho * recovered
        return pm.Normal.dist(mean, pm.math.sqrt(mean * (1 - rho + psi**2 * mean) + 1 / 12))

    return srn.Snapshots(
        cases["time"],
        {"recover": cases["cases"]},
        increments=["recover"],
        noise={"recover": noise},
        t_start=start,
    )


def main():
    arguments = command_line(__doc__, data="the folder", first=("weeks", None))
    network, cases, start = read(arguments.data, arguments.first)
    with pm.Model():
        medians = {"R0": 45, "sigma": 35, "gamma": 35, "iota": 2, "sigmaSE": 0.1}
        rates = {name: pm.LogNormal(name, np.log(x), 0.5) for name, x in medians.items()}
        rates["alpha"] = pm.LogNormal("alpha", np.log(0.97), 0.03)
        rates |= {name: pm.Beta(name, 2, 2) for name in ("amplitude", "cohort")}
        data = reports(cases, start, pm.Beta("rho", 2, 2), pm.LogNormal("psi", np.log(0.1), 0.5))
        srn.ReactionProcess("reports", network, rates=rates, observed=data)
        idata = srn.sample(arguments.draws, random_seed=1)
    report(idata, PUBLISHED)

    top, bottom = panels(2, 1, sharex=True)
    srn.plot_hidden(idata, "I", ax=top).set(xlabel="", ylabel="infective (hidden)")
    top.plot(cases["time"], cases["cases"], "k.", markersize=3, label="weekly reports")
    top.legend()
    srn.plot_hidden(idata, "S", ax=bottom).set(xlabel="year", ylabel="susceptible (hidden)")
    save(arguments.figure)


if __name__ == "__main__":
    main()
