"""Measles in London from 1950 to 1963, under the model of He, Ionides and King (2010).

Run it as ``python examples/london_measles.py FOLDER``. The folder holds ``cases.csv`` (time, cases)
and ``demography.csv`` (year, pop, births): the London rows of their data, which the R package
spatPomp and the Python package pypomp both carry. Time is in years.
"""

import argparse
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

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


def read(folder):
    """Return the network, with its start and its known rates, and the weekly reports."""
    cases, people = (pd.read_csv(Path(folder) / f"{name}.csv") for name in ("cases", "demography"))
    start = cases["time"][0] - 7 / YEAR
    days = np.union1d(TERMS, ENTRY)
    times = (np.arange(1949, 1965)[:, None] + days / YEAR).ravel()
    day, middle = np.resize(days, len(times)), times + np.diff(times, append=1965) / 2
    known = {
        "pop": np.interp(middle, people["year"], people["pop"]),
        "births": np.interp(
            middle - 4, people["year"] + 0.5, people["births"]
        ),  # now of school age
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
    return network, cases, start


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


def build(network, cases, start):
    """Return the model of ten parameters, under wide priors."""
    with pm.Model() as model:
        medians = {"R0": 40, "sigma": 40, "gamma": 40, "iota": 2, "sigmaSE": 0.1}
        rates = {name: pm.LogNormal(name, np.log(x), 0.7) for name, x in medians.items()}
        rates |= {name: pm.Beta(name, 2, 2) for name in ("amplitude", "cohort")}
        rates["alpha"] = pm.LogNormal("alpha", 0, 0.03)
        data = reports(cases, start, pm.Beta("rho", 2, 2), pm.LogNormal("psi", np.log(0.1), 0.7))
        srn.ReactionProcess("reports", network, rates=rates, observed=data)
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=500)
    arguments = parser.parse_args()
    network, cases, start = read(arguments.folder)
    model = build(network, cases, start)
    idata = srn.sample(arguments.draws, model=model, random_seed=1, hidden_states=False)
    print(idata.posterior.attrs["plan"])
    print(az.summary(idata).assign(published=pd.Series(PUBLISHED)).to_string())

    best = {name: float(idata.posterior[name].median()) for name in PUBLISHED}
    data = reports(cases, start, best.pop("rho"), best.pop("psi"))
    print(f"Log-likelihood at the medians: {srn.loglik(network, data, best, rng=1):.1f}")


if __name__ == "__main__":
    main()
