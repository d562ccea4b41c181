"""Effective draws per CPU second: `sample` against particle-marginal Metropolis.

The figure is ArviZ's bulk effective sample size of the worst rate. `sample` runs with its defaults
and pays for every stage and for the compilation of its model. It is timed with and without the
hidden states, which the other does not give.

The Metropolis sampler runs on our own particle filter and is given every advantage: it starts in
the posterior, its random walk has the posterior's covariance at the optimal scale for a noisy
likelihood, it pays for no tuning or compilation, and only its best number of particles counts.
"""

import json
import multiprocessing
import os
import tempfile
import time
from unittest import mock

import arviz as az
import numpy as np
import pymc as pm
from common import ROOT, case

import pymc_srn as srn
from pymc_srn.distribution.observed import find_processes

# A noisy chain sticks now and then, so the effective size of a short one says little.
STEPS = {"cascade8": 30_000, "cascade8_all_rates": 50_000}
PARTICLES = (50, 100, 200, 400)
OPTIONS = {"chains": 2, "cores": 1, "random_seed": 1, "quiet": True}


def reference(name):
    return json.loads((ROOT / "tests" / "cases" / f"{name}.json").read_text())["posterior"]


def build(name, **solver):
    (net, path), known = case(name), reference(name)
    with pm.Model() as model:
        rates = {
            rate: pm.LogNormal(rate, np.log(net.rates[rate]), known["prior_sd"])
            for rate in known["log_rate"]
        }
        srn.ReactionProcess("y", net, rates=rates, observed=path, threads=1, **solver)
    return model


def ours(name):
    """Return the log rates (chain, draw, rate) and the seconds to them and to hidden states."""
    # What all models share is compiled once for each installation, here by an unrelated fit.
    net = srn.Network("-> A @ k\nA -> B @ 1\nB -> C @ 1\nC -> @ 1", rates={"k": 3})
    with pm.Model():
        path = srn.simulate(net, 3, observe="C", rng=1)
        srn.ReactionProcess("y", net, rates={"k": pm.Gamma("k", 6, 2)}, observed=path, keep="B")
        srn.sample(100, **OPTIONS)
    start = time.process_time()
    model = build(name)
    idata = srn.sample(model=model, hidden_states=False, **OPTIONS)
    seconds = [time.process_time() - start]
    srn.hidden_states(idata, model=model, rng=1, progressbar=False)
    seconds.append(time.process_time() - start)
    return np.log(np.stack([idata.posterior[rv.name] for rv in model.free_RVs], axis=2)), seconds


def with_empty_cache(function, *arguments):
    """Call a function in a new process, in which PyTensor has compiled nothing."""
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, PYTENSOR_FLAGS=f"base_compiledir={folder}"),
        multiprocessing.get_context("spawn").Pool(1) as pool,
    ):
        return pool.apply(function, arguments)


def metropolis(name, particles, posterior, rng):
    """Return the log rates and the seconds of one chain, tuned with the posterior (draw, rate)."""
    model = build(name, method="pf", particles=particles)
    [process] = find_processes(model)
    likelihood, network = process.likelihood, process.experiment.network
    rates = np.array([[[network.rates[rate] for rate in network.parameters]]], dtype=float)
    free = [network.parameters.index(rv.name) for rv in model.free_RVs]
    centre, sd = np.log(rates[0, 0, free]), reference(name)["prior_sd"]

    def logp(position):  # straight from the engine, without PyMC's overhead
        rates[0, 0, free] = np.exp(position)
        return likelihood.evaluate(rates).loglik[0] - np.sum((position - centre) ** 2) / (2 * sd**2)

    covariance = 2.56**2 / len(free) * np.cov(posterior.T)
    moves = rng.multivariate_normal(np.zeros(len(free)), covariance, STEPS[name])
    position, chain = posterior[-1], []
    current = logp(position)
    start = time.process_time()
    for move in moves:
        if (proposed := logp(position + move)) > current - rng.exponential():
            position, current = position + move, proposed
        chain.append(position)
    return np.array([chain]), time.process_time() - start


def speed(label, draws, seconds):
    """Print and return the effective draws a second of the worst rate."""
    ess = min(float(az.ess(draws[..., k])) for k in range(draws.shape[2]))
    print(f"  {label:<28}{ess:6.0f} in {seconds:4.0f} s: {ess / seconds:5.2f} a second", flush=True)
    return ess / seconds


def main():
    """Print each run, and the ratio of the speeds for each case."""
    rng = np.random.default_rng(1)
    for name in STEPS:
        draws, seconds = with_empty_cache(ours, name)
        posterior = draws.reshape(-1, draws.shape[2])
        mean, sd = np.array([[r["mean"], r["sd"]] for r in reference(name)["log_rate"].values()]).T
        print(
            f"{name}: means within {np.max(np.abs(posterior.mean(axis=0) - mean) / sd):.2f} sd "
            f"of the reference, sds within {np.max(np.abs(posterior.std(axis=0) / sd - 1)):.0%}"
        )
        bare = speed("sample(hidden_states=False)", draws, seconds[0])
        whole = speed("sample()", draws, seconds[1])
        peers = [
            speed(f"Metropolis, {n} particles", *metropolis(name, n, posterior, rng))
            for n in PARTICLES
        ]
        best = max(peers)
        print(f"  {whole / best:.1f} times as fast; {bare / best:.1f} without hidden states")
