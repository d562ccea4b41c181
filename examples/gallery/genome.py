"""The bursting of every gene in mouse stem cells, from allele-resolved single-cell counts.

The file has a row for each gene and a column for each cell. The counts are those of the C57 allele
in Larsson et al. (2019), whose estimates are in the same folder:

    git clone https://github.com/sandberg-lab/txburst
    cp txburst/data/SS3_c57_UMIs_mESC.csv counts.csv
"""

import numpy as np
import pandas as pd
import pymc as pm
from reporting import command_line, panels, save

import pymc_srn as srn

# Time is in lifetimes of the mRNA.
BURSTING = srn.Network(
    """
    Off <-> On    @ k_on, k_off
    On -> On + M  @ k_syn
    M ->          @ 1
    """,
    initial={"Off": 1},
    stationary=True,
)
STEADY = srn.Network("-> M @ k \n M -> @ 1", stationary=True)


def fit(network, medians, spread, genes, draws):
    with pm.Model(coords={"gene": list(genes)}):
        rates = {k: pm.LogNormal(k, np.log(x), spread, dims="gene") for k, x in medians.items()}
        srn.ReactionProcess("y", network, rates=rates, observed=genes, dims="gene")
        return srn.sample(draws, by="gene", random_seed=1)


def main():
    published = ("published", "a CSV file of gene, k_on, k_off and k_syn, to draw beside ours")
    arguments = command_line(__doc__, data="the counts", first=("genes", None), extra=published)
    genes = srn.read_populations(arguments.data, species="M")
    genes = dict(list(genes.items())[: arguments.first])
    bursting = fit(BURSTING, {"k_on": 1, "k_off": 10, "k_syn": 40}, 1.5, genes, arguments.draws)
    # This prior gives the mean count about the same law as those do.
    steady = fit(STEADY, {"k": 2.9}, 2.3, genes, arguments.draws)

    drawn, levels = bursting.posterior, ([0.05, 0.5, 0.95], ("chain", "draw"))
    frequency = drawn["k_on"].quantile(*levels)
    size = (drawn["k_syn"] / drawn["k_off"]).quantile(*levels)
    log_odds = bursting.evidence["log_evidence"] - steady.evidence["log_evidence"]
    is_bursty = (log_odds > np.log(10)).values
    print(f"{int(bursting.sample_stats['reliable'].sum())} of {len(genes)} fits are reliable.")
    print(f"{is_bursty.sum()} genes favour bursts over a Poisson law by 10 to 1 or more.")

    left, middle, right = panels(1, 3)
    for chosen, label in ((~is_bursty, "may be Poisson"), (is_bursty, "bursty")):
        left.loglog(size[1, chosen], frequency[1, chosen], ".", markersize=1, label=label)
    left.set(xlabel="burst size", ylabel="burst frequency")
    left.legend(markerscale=6)
    few = np.flatnonzero(is_bursty)[:25]
    x, y = size[:, few], frequency[:, few]
    middle.errorbar(x[1], y[1], abs(y[::2] - y[1]), abs(x[::2] - x[1]), "C1.", linewidth=0.5)
    middle.set(xscale="log", yscale="log", xlabel="burst size", title="90% intervals")
    if arguments.published:
        theirs = pd.read_csv(arguments.published, index_col="gene")["k_on"]
        low, median, high = (own.to_series().reindex(theirs.index) for own in frequency)
        is_inside = theirs.between(low, high)[median.notna()]
        print(f"{is_inside.mean():.0%} of {len(is_inside)} published frequencies are in ours.")
        right.loglog(theirs, median, "k.", markersize=1)
        right.set(xlabel="published frequency", ylabel="our median")
    save(arguments.figure)


if __name__ == "__main__":
    main()
