"""Many genes at once: a real genome, and counts from the Beta-Poisson law of a two-state gene."""

import itertools
import resource
import time

import numpy as np
import pandas as pd
import pymc as pm
from common import ROOT, duration, race, report
from scipy import optimize, special

import pymc_srn as srn

NETWORK = srn.Network(
    "Off <-> On @ k_on, k_off \n On -> On + M @ k_syn \n M -> @ 1",
    initial={"Off": 1},
    stationary=True,
)
MEDIANS, SPREAD = {"k_on": 1.0, "k_off": 10.0, "k_syn": 40.0}, 1.5
COUNTS = ROOT.parent / "shared" / "data" / "txburst" / "counts_mesc_c57.csv.gz"


def simulated(genes, cells, capture=1.0):
    """Return rates (rate, gene) from the prior, and their counts (gene, cell)."""
    rng = np.random.default_rng(1)
    rates = np.array([rng.lognormal(np.log(x), SPREAD, genes) for x in MEDIANS.values()])
    share = rng.beta(*rates[:2, :, None], size=(genes, cells))
    return rates, rng.poisson(rates[2, :, None] * share * capture)


def model_of(counts, *, hierarchy=False, **reading):
    genes = srn.read_populations(counts, species="M", **reading)
    with pm.Model(coords={"gene": list(genes)}) as model:
        rates = {}
        for name, median in MEDIANS.items():
            centre = pm.Normal(f"{name}_centre", np.log(median)) if hierarchy else np.log(median)
            rates[name] = pm.LogNormal(name, centre, SPREAD, dims="gene")
        srn.ReactionProcess("y", NETWORK, rates=rates, observed=genes, dims="gene")
    return model


def fit(counts, **reading):
    """Return the posteriors, and the seconds from the counts to them."""
    start = time.perf_counter()
    idata = srn.sample(model=model_of(counts, **reading), by="gene", random_seed=1, quiet=True)
    return idata, time.perf_counter() - start


def beta_poisson_fit(counts):
    """Maximise one gene's likelihood by txburst's method: 50 nodes of quadrature, and L-BFGS-B."""

    def loss(rates):
        nodes, weights = special.roots_jacobi(50, rates[1] - 1, rates[0] - 1)
        means = rates[2] * (1 + nodes) / 2
        logs = special.xlogy(counts[:, None], means) - means - special.gammaln(counts + 1)[:, None]
        return -np.log(np.exp(logs) @ (weights / weights.sum()) + 1e-10).sum()

    bounds = (1e-3, 1e3), (1e-3, 1e3), (1, 1e4)
    with np.errstate(all="ignore"):
        return optimize.minimize(loss, [10, 10, 10], method="L-BFGS-B", bounds=bounds)


def real():
    """Fit a whole genome, beside the point estimates of one gene in a hundred."""
    if not COUNTS.is_file():
        print(f"| genome: skipped, as {COUNTS} is absent | | | | |")
        return
    counts = pd.read_csv(COUNTS, index_col=0)
    (idata, seconds), start = fit(counts), time.perf_counter()
    for own in (some := counts.to_numpy()[::100]):
        beta_poisson_fit(own[~np.isnan(own)])
    peer = (time.perf_counter() - start) / len(some)
    work = f"The posterior of a gene, among {len(counts):,}"
    report(work, seconds / len(counts), peer, "Its maximum, by L-BFGS-B")
    stats, peak = idata.sample_stats, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"All took {duration(seconds)}, and {peak:.1f} GB at the peak.")
    print(f"{int((stats['reliable'] == 0).sum())} fits were unreliable.")
    print(f"{int((stats['weights_ess'] < 300).sum())} had under 300 effective draws.", flush=True)


def main():
    """Measure the coverage, the growth, the cost of capture, and a hierarchy's gradient."""
    rates, counts = simulated(2000, 100)
    fit(counts[:2])  # which loads the kernels
    idata, seconds = fit(counts)
    ends = [idata.posterior[name].quantile([0.05, 0.95], ("chain", "draw")) for name in MEDIANS]
    low, high = np.swapaxes(ends, 0, 1)
    is_held = (low < rates) & (rates < high)
    for genes in (500, 2000):
        held = is_held[:, :genes].mean(axis=1).round(3)
        failed = int((idata.sample_stats["reliable"][:genes] == 0).sum())
        print(f"Of {genes} genes, 90% intervals held {held}, and {failed} fits were unreliable")

    few = fit(counts[:200])[1]
    report("2,000 genes", seconds, few, "200 genes", faster=False)
    report("10,000 cells", fit(simulated(200, 10_000)[1])[1], few, "100 cells", faster=False)
    capture = np.random.default_rng(2).uniform(0.1, 0.5, 200)
    noise = {"M": lambda n, capture: pm.Binomial.dist(n, capture)}
    reading = {"noise": noise, "covariates": {"capture": capture}}
    seconds = fit(simulated(500, 200, capture)[1], **reading)[1]
    print(f"With a capture efficiency for each of 200 cells: {duration(seconds / 500)} a gene")

    model = model_of(counts[:200], hierarchy=True)
    gradient, start = model.compile_dlogp(), model.initial_point()
    # The solver recalls its last results, so the calls take turns between two points.
    points = itertools.cycle([start, {name: x + 0.01 for name, x in start.items()}])
    [seconds] = race(lambda: gradient(next(points)))
    print(f"The gradient of a hierarchy of 200 genes: {duration(seconds)}")
