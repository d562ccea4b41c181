"""Vasculopathy after a heart transplant: 622 patients' states at their examinations.

The data come with the R package msm. This R code writes the file:

    write.csv(msm::cav, "cav.csv", row.names = FALSE)
"""

import numpy as np
import pymc as pm
from reporting import command_line, panels, report, save, thinned

import pymc_srn as srn

PUBLISHED = {"q12": 0.12787, "q14": 0.0425, "q21": 0.22512, "q23": 0.34261}
PUBLISHED |= {"q24": 0.04021, "q32": 0.13062, "q34": 0.30648}
STATES = {1: "Well", 2: "Mild", 3: "Severe", 4: "Dead"}
NETWORK = srn.Network(
    """
    Well <-> Mild    @ q12, q21
    Mild <-> Severe  @ q23, q32
    Well -> Dead     @ q14
    Mild -> Dead     @ q24
    Severe -> Dead   @ q34
    """
)


def main():
    arguments = command_line(__doc__, data="the CSV file", first=("patients", None))
    patients = srn.Snapshots.from_states(
        arguments.data, "state", time="years", cell="PTNUM", labels=STATES, exact="Dead"
    )
    patients = dict(list(patients.items())[: arguments.first])
    with pm.Model():
        rates = {name: pm.LogNormal(name, np.log(0.15), 1.5) for name in NETWORK.parameters}
        srn.ReactionProcess("y", NETWORK, rates=rates, observed=patients)
        idata = srn.sample(arguments.draws, random_seed=1)
        drawn = pm.sample_posterior_predictive(thinned(idata, 50), random_seed=1)
    report(idata, PUBLISHED)

    axes, (label, patient) = panels(2, 2), next(iter(patients.items()))
    for ax, state in zip(axes[:2], ("Mild", "Severe"), strict=True):
        srn.plot_predictive(drawn, state, ax=ax).set(xlabel="year")
    srn.plot_trajectory(patient, ax=axes[2]).set(xlabel="year", title=f"Patient {label}")
    srn.plot_hidden(idata, "Mild", cell=label, ax=axes[3])
    axes[3].set(xlabel="year", title="Between the visits")
    save(arguments.figure)


if __name__ == "__main__":
    main()
