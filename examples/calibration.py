"""Simulation-based calibration: a check that posteriors are right on average over data sets.

Each trial draws rates from the prior, simulates a record and fits it with `sample`. If the fits
are right, the rank of the truth among posterior draws is uniform, and 90% intervals hold it nine
times in ten. Run it as ``python examples/calibration.py``.
"""

import argparse
import json
import logging
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import stats

import pymc_srn as srn

T_END, PRIOR_SD, RANKS = 6.0, 0.5, 50
DESIGNS = {
    # An mRNA is hidden behind its protein.
    "exact": {
        "network": srn.Network("-> M @ birth \n M -> @ decay \n M -> M + P @ 1", initial={"M": 2}),
        "medians": {"birth": 3.0, "decay": 1.0},
        "hidden": "M",
        "solver": {},
    },
    # A dimerising factor makes the mRNA. It is dropped, and `birth` acts on it alone.
    "projected": {
        "network": srn.Network(
            "-> A @ birth \n A -> @ 1 \n 2 A -> M @ 0.5 \n M -> @ decay \n M -> M + P @ 2",
            initial={"A": 2, "M": 2},
        ),
        "medians": {"birth": 4.0, "decay": 1.0},
        "hidden": "A",
        "solver": {"keep": "M", "threads": 1},
    },
}
# Fits are short, so nutpie would spend longer compiling each than sampling it.
DESIGNS["nuts"] = DESIGNS["exact"] | {"sampler": {"tune": 100, "nuts_sampler": "pymc"}}


def trial(plan, seed, draws):
    """Return the rank of each true quantity among the draws, and whether there was a warning."""
    design, rng = DESIGNS[plan], np.random.default_rng([seed, list(DESIGNS).index(plan)])
    network, hidden = design["network"], design["hidden"]
    truth = {k: rng.lognormal(np.log(median), PRIOR_SD) for k, median in design["medians"].items()}
    whole = srn.simulate(network, T_END, rates=truth, rng=rng)
    path = srn.Trajectory(whole.times, counts={"P": whole.counts["P"]})
    truth[hidden] = whole.counts[hidden][np.searchsorted(whole.times, T_END / 2) - 1]

    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", srn.AccuracyWarning)
        rates = {k: pm.LogNormal(k, np.log(m), PRIOR_SD) for k, m in design["medians"].items()}
        srn.ReactionProcess("y", network, rates=rates, observed=path, **design["solver"])
        options = {"chains": 1, "cores": 1, "quiet": True, "compute_convergence_checks": False}
        options |= design.get("sampler", {})
        idata = srn.sample(draws, random_seed=rng, hidden_states=False, **options)
        thinned = idata.posterior.isel(draw=np.linspace(0, draws - 1, RANKS - 1).astype(int))
        posterior = {name: thinned[name].values.ravel() for name in rates}
        states = srn.hidden_states(
            idata.sel(draw=thinned["draw"].values), times=[T_END / 2], rng=rng, progressbar=False
        )
    posterior[hidden] = states[hidden].values.ravel()

    result = {"warned": any(issubclass(w.category, srn.AccuracyWarning) for w in caught)}
    for name, values in posterior.items():
        # Counts tie, and a tie is broken at random.
        rank = np.sum(values < truth[name]) + rng.integers(np.sum(values == truth[name]) + 1)
        result[name] = int(rank)
    return result


def summarise(plan, trials, axes):
    """Print the tests and draw the histograms of one plan."""
    print(f"{plan}: {len(trials)} data sets, sample() warned on {sum(t['warned'] for t in trials)}")
    for ax, name in zip(axes, [name for name in trials[0] if name != "warned"], strict=True):
        ranks = np.array([t[name] for t in trials])
        counts = np.bincount(ranks * 10 // RANKS, minlength=10)
        # The central 90% is 45 of the 50 ranks, so the outermost two of 46 count for half.
        inside = np.clip(0.45 * RANKS + 0.5 - np.abs(ranks - (RANKS - 1) / 2), 0, 1)
        p_value = stats.chisquare(counts).pvalue
        print(f"  {name:<6} uniformity p = {p_value:.2f}, 90% intervals cover {inside.mean():.1%}")
        ax.axhspan(*stats.binom.interval(0.99, len(ranks), 0.1), color="0.9")
        ax.bar(np.arange(10) / 10, counts, width=0.095, align="edge")
        ax.set(title=f"{plan}: {name}", xlabel="rank of the truth", ylabel="data sets")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plans", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--folder", type=Path, default=Path("calibration"), help="resumes there")
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    arguments.folder.mkdir(exist_ok=True)

    rows = len(arguments.plans)
    figure, axes = plt.subplots(
        rows, 3, figsize=(9, 2.4 * rows), layout="constrained", squeeze=False
    )
    for plan, row in zip(arguments.plans, axes, strict=True):
        file = arguments.folder / f"{plan}.json"
        trials = json.loads(file.read_text()) if file.exists() else []
        for seed in range(len(trials), arguments.trials):
            trials.append(trial(plan, seed, arguments.draws))
            file.write_text(json.dumps(trials))
            print(f"{plan}: {seed + 1} of {arguments.trials}", end="\r", flush=True)
        summarise(plan, trials[: arguments.trials], row)
    figure.savefig(arguments.folder / "calibration.png", dpi=100)


if __name__ == "__main__":
    main()
