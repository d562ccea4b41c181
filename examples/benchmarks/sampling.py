"""Effective draws per CPU second: `sample` against particle-marginal Metropolis.

Run it as ``python examples/benchmarks/sampling.py``; it takes about ten minutes on one core.

The figure is ArviZ's bulk effective sample size of the worst rate. `sample` runs with its defaults
and pays for every stage, PyTensor's compilation (or its cache) and the hidden states included. The
Metropolis sampler runs on our own particle filter and is given every advantage: it starts in the
posterior, its random walk has the posterior's covariance at the optimal scale for a noisy
likelihood, it pays for no tuning or compilation, and only its best number of particles counts.
"""

import argparse
import json
import time
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_srn as srn
from pymc_srn.inference.process import find_processes

CASES = Path(__file__).parents[2] / "tests" / "cases"
STEPS = {"cascade8": 5000, "cascade8_all_rates": 10_000}
PARTICLES = (150, 300, 600)


def read(name):
    return json.loads((CASES / f"{name}.json").read_text())


def build(name, **solver):
    case = read(name)
    net = srn.Network("\n".join(case["network"]), initial=case["initial"], rates=case["rates"])
    path = srn.read_trajectory(CASES / f"{name}.csv")
    with pm.Model() as model:
        rates = {
            rate: pm.LogNormal(rate, np.log(case["rates"][rate]), case["posterior"]["prior_sd"])
            for rate in case["posterior"]["log_rate"]
        }
        srn.ReactionProcess("y", net, rates=rates, observed=path, **solver)
    return model


def worst_ess(draws):
    """Return the least effective sample size of draws (chain, draw, rate)."""
    return min(float(az.ess(draws[..., k])) for k in range(draws.shape[2]))


def ours(name, seed, **options):
    """Return the log rates (chain, draw, rate) and the seconds that they took."""
    start = time.process_time()
    model = build(name, threads=1)
    idata = srn.sample(model=model, chains=2, cores=1, random_seed=seed, quiet=True, **options)
    seconds = time.process_time() - start
    return np.log(np.stack([idata.posterior[rv.name] for rv in model.free_RVs], axis=2)), seconds


def metropolis(name, particles, posterior, steps, rng):
    """Return the same of one chain, tuned with draws (draw, rate) of the posterior."""
    model = build(name, method="pf", particles=particles, threads=1)
    [process] = find_processes(model)
    likelihood, medians = process.likelihood, process.spec.network.rates
    rates = np.array([[[medians[rate] for rate in process.spec.network.parameters]]], dtype=float)
    free = [process.spec.network.parameters.index(rv.name) for rv in model.free_RVs]
    centre, sd = np.log(rates[0, 0, free]), read(name)["posterior"]["prior_sd"]

    def logp(position):  # straight from the engine, without PyMC's overhead
        rates[0, 0, free] = np.exp(position)
        return likelihood.evaluate(rates).loglik[0] - np.sum((position - centre) ** 2) / (2 * sd**2)

    size = posterior.shape[1]
    moves = rng.multivariate_normal(np.zeros(size), 2.56**2 / size * np.cov(posterior.T), steps)
    position, chain = posterior[-1], []
    current = logp(position)
    start = time.process_time()
    for move in moves:
        if (proposed := logp(position + move)) > current - rng.exponential():
            position, current = position + move, proposed
        chain.append(position)
    return np.array([chain]), time.process_time() - start


def report(label, draws, seconds):
    ess = worst_ess(draws)
    print(
        f"  {label:<36}{ess:8.0f} in {seconds:6.1f} s = {ess / seconds:6.2f} a second", flush=True
    )
    return ess / seconds


def main(names=tuple(STEPS), particles=PARTICLES, seed=1):
    """Print each run, and return the ratio of the speeds for each case."""
    rng, ratios = np.random.default_rng(seed), {}
    # The kernels are compiled once for each installation, so neither side pays for that.
    net, path = (
        srn.Network("-> A @ 1\nA -> B @ 1\nB -> C @ 1"),
        srn.Trajectory([0], counts={"C": [0]}, t_end=1),
    )
    srn.smooth(net, path, keep=["B"], rng=seed)
    srn.loglik(net, path, keep=["B"], rng=seed)
    for name in names:
        print(name)
        draws, seconds = ours(name, seed)
        speed = report("sample()", draws, seconds)
        posterior = draws.reshape(-1, draws.shape[2])
        peers = [
            report(f"Metropolis, {n} particles", *metropolis(name, n, posterior, STEPS[name], rng))
            for n in particles
        ]
        ratios[name] = speed / max(peers)
        print(f"  sample() is {ratios[name]:.1f} times as fast")
    return ratios


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", nargs="+", choices=STEPS, default=tuple(STEPS))
    parser.add_argument("--particles", nargs="+", type=int, default=PARTICLES)
    arguments = parser.parse_args()
    main(arguments.case, arguments.particles)
