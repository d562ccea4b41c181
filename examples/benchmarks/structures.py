"""Bursts and indices: their cost beside the models that they replace."""

import time

import genome
import numpy as np
import pymc as pm
from common import compiled, duration, race, report

import pymc_srn as srn

BURSTS = srn.Network("-> geometric(size) M @ frequency \n M -> @ 1", stationary=True)


def bursts():
    counts = genome.simulated(500, 100)[1]

    def fit(counts):
        start, genes = time.perf_counter(), srn.read_populations(counts, species="M")
        with pm.Model(coords={"gene": list(genes)}):
            medians = {"frequency": 1, "size": 4}
            rates = {k: pm.LogNormal(k, np.log(x), 1.5, dims="gene") for k, x in medians.items()}
            srn.ReactionProcess("y", BURSTS, rates=rates, observed=genes, dims="gene")
            srn.sample(by="gene", random_seed=1, quiet=True)
        return time.perf_counter() - start

    fit(counts[:2])  # which loads the kernels
    report("500 genes under bursts", fit(counts), genome.fit(counts)[1], "Two states", faster=False)

    # Both have the same rate of events, the same readings, and nearly the same box.
    times, calls = np.arange(1, 101), []
    for product in ("geometric(1) M", "M"):
        network = srn.Network(f"-> {product} @ k \n M -> @ 1", rates={"k": 200.0})
        readings = {"M": np.random.default_rng(1).normal(200, 15, len(times))}
        data = srn.Snapshots(times, readings, noise={"M": lambda n: pm.Normal.dist(n, 10)})
        calls.append(compiled(network.replace(initial={"M": 200}), data, gradient=True))
    report("logp + gradient, a geometric burst", *race(*calls), "A single birth", faster=False)

    spliced = srn.Network(
        "-> geometric(size) U @ frequency \n U -> S @ splice \n S -> @ 1",
        rates={"size": 10.0, "frequency": 3.0, "splice": 3.0},
    )
    drawn = srn.simulate_counts(spliced, [20], draws=2000, rng=1).squeeze()
    cells = srn.Population(0, {name: drawn[name].values for name in "US"})
    [seconds] = race(compiled(spliced.replace(stationary=True), cells, gradient=True))
    print(f"logp + gradient, unspliced and spliced counts of 2,000 cells: {duration(seconds)}")


def ages(count=16):
    rng, people = np.random.default_rng(1), np.full(count, 100_000 // count)
    gaps = np.abs(np.subtract.outer(range(count), range(count)))
    network = srn.Network(
        """
        S[a] -> E[a]            ; beta * S[a] * sum(contact[a, b] * I[b] / N[b], b)
        onset[a]: E[a] -> I[a]  @ 1 / 3
        I[a] ->                 @ 1 / 4
        """,
        indices={"a": range(count), "b": range(count)},
        initial={"S": people - 2, "I": 2},
        rates={"contact": 0.2 + 3 * 0.5**gaps, "N": people},
    )
    true = srn.simulate_counts(network, np.arange(101), rates={"beta": 0.045}, rng=rng).squeeze()
    mean = -0.4 * (true["S"] + true["E"]).diff("time").values
    cases, start = rng.negative_binomial(10, 10 / (10 + mean)), time.perf_counter()
    with pm.Model():
        rho, size = pm.Beta("rho", 2, 2), pm.LogNormal("size", 2, 0.7)
        noise = {"onset": lambda n: pm.NegativeBinomial.dist(mu=rho * n + 1e-6, alpha=size)}
        data = srn.Snapshots(np.arange(1, 101), {"onset": cases}, increments="onset", noise=noise)
        beta = pm.LogNormal("beta", np.log(0.05), 0.3)
        srn.ReactionProcess("y", network, rates={"beta": beta}, observed=data)
        posterior = srn.sample(random_seed=1, progressbar=False).posterior
    print(
        f"{count} ages and 100 days: {duration(time.perf_counter() - start)}. beta is "
        f"{posterior['beta'].mean().item():.4f} ± {posterior['beta'].std().item():.4f}, for 0.045. "
        f"{posterior.attrs['accuracy']}"
    )
