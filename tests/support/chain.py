"""A chain of three species, whose arrivals at the last are a Poisson stream in closed form."""

import numpy as np
import pymc as pm
from scipy.special import softmax

import pymc_srn as srn

NET = srn.Network("-> A @ k\nA -> B @ c\nB -> C @ 3\nC -> @ d", rates={"c": 1.0, "d": 0.2})
PATH = srn.simulate(NET, 4, rates={"k": 4.0}, observe="C", rng=5)
QUIET = {"chains": 2, "cores": 1, "quiet": True, "progressbar": False}


def loglik(k, c=1.0, d=0.2, path=PATH):
    times, counts = path.times, path.counts["C"]
    k, c = np.broadcast_arrays(k, c + 1e-7)
    rises, falls = times[1:][np.diff(counts) > 0], counts[:-1][np.diff(counts) < 0]
    fast, end = c[..., None], path.t_end
    arrived = 1 - (3 * np.exp(-fast * rises) - fast * np.exp(-3 * rises)) / (3 - fast)
    integral = end + (3 * np.expm1(-c * end) / c - c * np.expm1(-3 * end) / 3) / (3 - c)
    losses = np.log(d * falls).sum() - d * np.diff(times) @ counts[:-1]
    return np.log(k[..., None] * arrived).sum(-1) - k * integral + losses


def model(median=2.0, sd=0.7, **solver):
    """Both free rates act only on A, which is dropped."""
    with pm.Model() as result:
        rates = {"k": pm.LogNormal("k", np.log(median), sd), "c": pm.LogNormal("c", 0, 0.7)}
        pm.Deterministic("ratio", rates["k"] / rates["c"])
        srn.ReactionProcess("y", NET, rates=rates, observed=PATH, **(solver or {"keep": ["B"]}))
    return result


def moments(values, log_density):
    weights = softmax(log_density)
    mean = np.sum(weights * values)
    return mean, np.sqrt(np.sum(weights * (values - mean) ** 2))


def posterior(median=2.0, sd=0.7):
    """Return the mean and sd of the log of each rate of `model`, by quadrature."""
    k, c = np.meshgrid(np.linspace(-4, 6, 400), np.linspace(-5, 5, 200))
    density = loglik(np.exp(k), np.exp(c)) - (((k - np.log(median)) / sd) ** 2 + (c / 0.7) ** 2) / 2
    return {"k": moments(k, density), "c": moments(c, density)}


def assert_matches(draws, reference, mean=0.15, sd=0.15):
    """Compare the logs of draws with reference means and sds, in units of the sd."""
    for name, (centre, spread) in reference.items():
        logs = np.log(np.asarray(draws[name]))
        shift, ratio = (logs.mean(axis=(0, 1)) - centre) / spread, logs.std(axis=(0, 1)) / spread
        assert np.all(np.abs(shift) < mean), (name, shift)
        assert np.all(np.abs(ratio - 1) < sd), (name, ratio)
