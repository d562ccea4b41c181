"""Forced projections of random networks, against quadrature of the exact likelihood.

Half of the networks are of the kinds that defeat a closure.
"""

import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_srn as srn
from tests.planning.test_random_networks import random_network, random_record
from tests.support import chain, noises
from tests.support.engine import build

PRIOR_SD = 0.5
# Each has its text, its start, what is watched or else read, and the length of its record.
HARD = {
    "bistable": (
        "-> X @ 0.6\n-> X ; a * 14 * X^4 / (7^4 + X^4)\nX -> @ 1\nX -> X + Y @ b / 3",
        {"X": 6},
        "Y",
        12,
    ),
    "near extinction": ("X -> 2 X @ a\nX -> @ 0.6\nX -> Y @ b / 2", {"X": 3}, "Y", 3),
    "epidemic": ("S + I -> 2 I @ a / 15\nI -> Y @ b", {"S": 25, "I": 2}, "Y", 6),
    "bursty": ("-> 6 X @ a / 2\nX -> @ b", {"X": 2}, {"X": noises.poisson(0.5)}, 12),
    "slow gene": (
        "Off <-> On @ a / 4, 0.4\nOn -> On + X @ 8 * b\nX -> @ 1\nX -> X + Y @ 0.6",
        {"On": 1},
        "Y",
        12,
    ),
    "surprising": ("-> X @ 4 * a\n2 X -> @ 0.2\nX -> X + Y @ b", {"X": 3}, "Y", 8),
}


def random_fit(seed):
    """Return a network, its data, and the medians of the priors of two rates."""
    rng = np.random.default_rng([seed, 1])
    if seed % 2:
        net, observed, _ = random_network(rng)
        free = [name for name in net.parameters if name.startswith("k")]
        medians = {str(name): net.rates[name] for name in rng.choice(free, 2, replace=False)}
        truth = {name: rng.lognormal(np.log(k), PRIOR_SD / 2) for name, k in medians.items()}
        path = srn.simulate(net, 4, rates=truth, rng=rng)
        return "random", net, random_record(rng, path, observed, {}), medians
    kind = [*HARD][seed // 2 % len(HARD)]
    text, initial, seen, end = HARD[kind]
    medians = dict(zip("ab", rng.uniform(0.8, 1.25, 2), strict=True))
    net = srn.Network(text, initial=initial, rates=medians)
    truth = {name: rng.lognormal(np.log(k), PRIOR_SD / 2) for name, k in medians.items()}
    if kind == "surprising":  # the model knows nothing of this pulse
        truth["a"] = srn.Schedule([0, 3, 4.5], truth["a"] * np.array([1, 8, 1]))
    path = srn.simulate(net, end, rates=truth, rng=rng)
    if isinstance(seen, str):
        return kind, net, random_record(rng, path, [seen], {}), medians
    times, [(name, law)] = np.arange(1.0, end + 1), seen.items()
    true = path.counts[name][np.searchsorted(path.times, times, "right") - 1]
    return (
        kind,
        net,
        srn.Snapshots(times, {name: law(true).rvs(random_state=rng)}, noise=seen),
        medians,
    )


def exact_posterior(net, data, medians):
    """Return the means and sds of the log rates, from a coarse grid and then a fitted one."""
    likelihood, rates = build(net, data, method="ffsp")
    free, centre = [net.parameters.index(name) for name in medians], np.log([*medians.values()])
    mean, spread, rates = centre, 0.8 * PRIOR_SD * np.ones(2), rates.copy()
    for size in (9, 15):
        axes = mean + spread * np.linspace(-4.2, 4.2, size)[:, None]
        points = np.stack(np.meshgrid(*axes.T), axis=2).reshape(-1, 2)
        density = -np.sum((points - centre) ** 2, axis=1) / (2 * PRIOR_SD**2)
        for index, point in enumerate(points):
            rates[..., free] = np.exp(point)
            density[index] += likelihood.evaluate(rates).loglik.sum()
        mean, sd = np.transpose([chain.moments(values, density) for values in points.T])
        spread = np.maximum(sd, 0.3 * spread)
    return mean, sd


def shift_and_warnings(seed):
    kind, net, data, medians = random_fit(seed)
    mean, sd = exact_posterior(net, data, medians)
    solver = {"method": "cmp"} if seed % 5 == 4 else {"method": "moments", "keep": []}
    with pm.Model(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", srn.AccuracyWarning)
        rates = {name: pm.LogNormal(name, np.log(k), PRIOR_SD) for name, k in medians.items()}
        srn.ReactionProcess("y", net, rates=rates, observed=data, threads=1, **solver)
        found = srn.sample(600, random_seed=seed, hidden_states=False, **chain.QUIET).posterior
    logs = np.log([found[name].values.ravel() for name in medians])
    errors = np.append(logs.mean(axis=1) - mean, logs.std(axis=1) - sd) / np.tile(sd, 2)
    warned = [str(own.message) for own in caught if own.category is srn.AccuracyWarning]
    return kind, np.abs(errors).max(), warned, found.attrs


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_a_network_that_defeats_the_closure_gets_the_right_posterior(seed):
    _, shift, warned, _ = shift_and_warnings(seed)
    assert (shift < 0.2, warned) == (True, [])


@pytest.mark.slow
@pytest.mark.longest
def test_a_forced_projection_is_right_or_warns_and_seldom_warns():
    found = [shift_and_warnings(seed) for seed in range(100)]
    assert [seed for seed, own in enumerate(found) if own[1] > 0.2 and not own[2]] == []
    assert sum(bool(own[2]) for own in found) <= 10
