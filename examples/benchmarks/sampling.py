"""Effective draws per CPU second: `sample` against particle-marginal Metropolis, and its growth.

`sample` runs with its defaults, less the hidden states, which the other does not give. It pays for
its plan, for every stage and for the compilation of its model.

Metropolis is given every advantage. The time and the noise of our particle filter are measured at
posterior draws. A long chain with that noise then runs on a Gaussian posterior whose covariance it
knows, and pays for the filter alone. Only its best step and its best number of particles count.
"""

import itertools
import time
from functools import cache

import arviz as az
import numpy as np
from fits import build, fields_of, fit
from scipy.special import logsumexp

from pymc_srn.distribution.observed import find_processes

CASES = {
    "lotka_volterra": ("lotka_volterra", {}),
    "school_flu": ("school_flu", {}),
    "consett": ("consett", {}),
    "cascade8": ("cascade8", {}),
    "cascade8_all_rates": ("cascade8_all_rates", {}),
    "50 cells of cascade8": ("cascade8", {"cells": 50}),
}
GROWTH = {
    "10× the cells": ("cascade8", {"cells": 5}, {"cells": 50}),
    "10× the record": ("cascade8", {}, {"length": 10}),
    "10× the molecules": ("lotka_volterra", {}, {"size": 10}),
    "100 species, against 30": ("cascade30", {"draws": 100}, {"draws": 100, "species": 100}),
}
SECONDS, STEPS = 3.0, 60_000  # to measure one number of particles, and of a chain


def measure(likelihood, points, particles, rng):
    """Return the filter's errors (run, cell), and the seconds of a run."""
    errors, start = [], time.process_time()
    size = max(60 // len(likelihood.problem.records), 6)
    for point in itertools.cycle(points):
        seeds = rng.integers(2**62, size=size).tolist()
        runs = [likelihood.evaluate(*point, seed=s, particles=particles).loglik for s in seeds]
        runs = np.maximum(runs, -1e9)  # deaths are rejections
        errors += list(runs - logsumexp(runs, axis=0) + np.log(size))  # the mean ratio is 1
        if (seconds := time.process_time() - start) > SECONDS and np.size(errors) >= 240:
            return np.array(errors), seconds / len(errors)


def efficiency(errors, size, rng):
    """Return the effective draws for each step of a chain with these errors, at its best scale."""
    cells, scales = errors.shape[1], np.array([2.0, 2.4, 2.8])[:, None] / size**0.5
    noise = errors[rng.integers(len(errors), size=(STEPS, cells)), np.arange(cells)].sum(axis=1)
    position, current, chain = np.zeros((3, size)), np.zeros(3), np.empty((STEPS, 3, size))
    for step, move in enumerate(rng.normal(size=(STEPS, size))):
        proposal = position + scales * move
        proposed = noise[step] - np.sum(proposal**2, axis=1) / 2
        taken = proposed > current - rng.exponential()
        position[taken], current[taken] = proposal[taken], proposed[taken]
        chain[step] = position
    sizes = [[az.ess(chain[None, :, i, k]) for k in range(min(size, 4))] for i in range(3)]
    return np.mean(sizes, axis=1).max() / STEPS


def metropolis(name, scale, posterior, rng):
    """Return the best effective draws a second, and their particles."""
    [process] = find_processes(build(name, **scale, method="pf", guide=False, leap=False))
    points = list(process.inputs(posterior.isel(chain=[0], draw=slice(None, None, 10))))

    @cache
    def speed(particles):
        errors, seconds = measure(process.likelihood, points, particles, rng)
        return efficiency(errors, len(posterior), rng) / seconds

    best = 100 * 2 ** int(0.6 * np.log2(len(process.data)))
    while (better := max((best // 2, best, 2 * best), key=speed)) != best:
        best = better
    return speed(best), best


def describe(name, scale, ours):
    """Return the cost of a fit, its agreement with any reference, and its warnings."""
    text = f"{ours.effective:.0f} effective draws in {ours.seconds:.0f} s, {ours.megabytes:.0f} MB"
    if not scale.keys() - {"draws"}:
        known = fields_of(name)["posterior"]["log_rate"]
        mean = max(abs(x.mean() - known[k]["mean"]) / known[k]["sd"] for k, x in ours.logs.items())
        sd = max(abs(x.std() / known[k]["sd"] - 1) for k, x in ours.logs.items())
        text += f"; means within {mean:.2f} sd, sds within {sd:.0%}"
    return "; ".join([text, *ours.warnings])


def main(labels=CASES):
    """Print the ratio of the speeds for each case."""
    rng = np.random.default_rng(1)
    for label in labels:
        name, scale = CASES[label]
        ours = fit(name, **scale)
        peer, particles = metropolis(name, scale, ours.posterior, rng)
        speed = ours.effective / ours.seconds
        print(
            f"{label}: {describe(name, scale, ours)}. {speed:.3g} a second, against {peer:.2g} "
            f"with {particles} particles: {speed / peer:.1f} times as fast",
            flush=True,
        )


def scaling(labels=GROWTH):
    """Print what more data, molecules and species cost."""
    for label in labels:
        name, *scales = GROWTH[label]
        fits = [fit(name, **scale) for scale in scales]
        print(f"{label}: {fits[1].seconds / fits[0].seconds:.1f} times the cost", flush=True)
        for scale, own in zip(scales, fits, strict=True):
            print(f"  {describe(name, scale, own)}", flush=True)
