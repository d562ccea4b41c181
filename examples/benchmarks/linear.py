"""Linear networks: against a Kalman filter in NumPy, and at rates far from the plan's."""

import time

import numpy as np
import pymc as pm
from common import compiled, duration, function_of, race, report
from scipy.linalg import expm

import pymc_srn as srn

NETWORK = srn.Network(
    "-> M @ k_tx \n M -> @ 0.25 \n M -> M + D @ k_tl \n D -> F @ k_mat \n F -> @ 0.02",
    initial={"M": 2, "D": 160, "F": 800},
    rates={"k_tx": 0.5, "k_tl": 8.0, "k_mat": 0.1},
)
CHANGES = np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 1], [0, 0, -1]])
CELLS, FRAMES, GAP, SD = 100, 60, 5.0, 25.0


def kalman_filter(light):
    """Return the Gaussian log-likelihood of all the cells (cell, frame) at once."""
    k = NETWORK.rates
    laws = np.zeros((5, 4))  # each propensity, from 1 and the three counts
    laws[range(5), [0, 1, 1, 2, 3]] = k["k_tx"], 0.25, k["k_tl"], k["k_mat"], 0.02
    drift, generator = CHANGES.T @ laws, np.zeros((13, 13))
    generator[1:4, :4] = drift
    generator[4:, :4] = np.einsum("ji,jk,jl->ikl", CHANGES, CHANGES, laws).reshape(9, 4)
    generator[4:, 4:] = np.kron(drift[:, 1:], np.eye(3)) + np.kron(np.eye(3), drift[:, 1:])
    step, total = expm(GAP * generator).T, 0.0
    state = np.tile([1.0, *NETWORK.initial.values(), *np.zeros(9)], (len(light), 1))
    for readings in light.T:
        state = state @ step
        column, gap = state[:, 10:].copy(), readings - state[:, 3]
        variance = column[:, 2] + SD**2
        total -= np.sum(gap**2 / variance + np.log(2 * np.pi * variance)) / 2
        gain = column / variance[:, None]
        state[:, 1:4] += gain * gap[:, None]
        state[:, 4:] -= (gain[:, :, None] * column[:, None]).reshape(-1, 9)
    return total


def kalman():
    rng, times = np.random.default_rng(1), GAP * np.arange(1, FRAMES + 1)
    light = rng.normal(srn.simulate_counts(NETWORK, times, draws=CELLS, rng=rng)["F"].values, SD)
    noise = {"F": lambda n: pm.Normal.dist(n, SD)}
    cells = [srn.Snapshots(times, {"F": own}, noise=noise) for own in light]
    ours = compiled(NETWORK, cells, gradient=True, method="moments")
    print(f"The moments give {ours()[0]:.1f}, and the Kalman filter {kalman_filter(light):.1f}")
    seconds = race(ours, lambda: kalman_filter(light))
    report("logp + gradient, 6,000 frames", *seconds, "A Kalman filter's value", faster=False)


def far():
    """Time the first gradient with one rate 1,000 times too high, and then another."""
    network = srn.Network("-> A @ birth \n A -> @ death", initial={"A": 10})
    rates, times = {"birth": 10.0, "death": 1.0}, np.arange(1, 21)
    counts = srn.simulate_counts(network, times, rates=rates, draws=1, rng=1)["A"].values[0]
    cell = srn.Snapshots(times, {"A": counts}, noise={"A": lambda n: pm.Normal.dist(n, 2)})
    for name in rates:
        with pm.Model() as model:
            value = pm.Flat("value", initval=rates[name])
            srn.ReactionProcess("y", network, rates=rates | {name: value}, observed=cell, threads=1)
        point = np.array(rates[name])
        gradient = function_of(model.value_vars[0], model.logp(), point, gradient=True)
        point *= 1000
        start = time.process_time()
        gradient()
        print(f"A {name} rate 1,000 times the plan's: {duration(time.process_time() - start)}")
