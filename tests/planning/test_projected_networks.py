"""Random networks that the default plan projects, against answers that need no state space.

The answer is within three times its stated error, or there is a warning, and warnings are few. Run
this file with a range of seeds, as in ``0 200``, for counts.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.special import logsumexp

import pymc_srn as srn
from tests.planning.test_hard_networks import spread
from tests.support import noises
from tests.support.helpers import LONGEST


def queues(rng, inflow):
    """Return a first-order network that starts empty, and the mean and the pace of its exits.

    Its molecules are independent, so they leave as a Poisson process.
    """
    size = int(rng.integers(7, 13))
    moves = [(i, i + 1) for i in range(size)] + [tuple(rng.choice(size, 2, replace=False))]
    lines, flow = [f"-> X0 @ {inflow}"], np.zeros((size + 2, size + 2))
    flow[0, -1] = inflow
    for source, target in moves:
        rate = spread(rng, 2, 8)
        lines.append(f"X{source} -> X{target} @ {rate}")
        flow[[source, target], source] += -rate, rate

    def exits(times):
        means = np.array([expm(flow * time)[:, -1] for time in times])
        return means[:, size], means @ flow[size]

    return srn.Network("\n".join(lines)), f"X{size}", exits


def watched_exits(rng):
    net, last, exits = queues(rng, spread(rng, 3, 10))
    path = srn.simulate(net, 8, observe=last, rng=rng)
    return net, path, np.log(exits(path.times[1:-1])[1]).sum() - exits([8])[0][0], 0.0


def reported_exits(rng):
    net, last, exits = queues(rng, spread(rng, 10, 300))
    times, share = np.arange(1.0, 11), rng.uniform(0.1, 0.8)
    means = share * np.diff(exits(times)[0], prepend=0)
    reports, noise = rng.poisson(means), {last: noises.binomial(share)}
    record = srn.Snapshots(times, {last: reports}, increments=last, noise=noise)
    return net, record, stats.poisson.logpmf(reports, means).sum(), 0.0


def bright_protein(rng):
    on, off, make, gain = (spread(rng, *ends) for ends in ((0.3, 1), (0.3, 2), (5, 15), (15, 40)))
    first, sd, times = int(rng.integers(1000, 3000)), spread(rng, 20, 80), np.arange(1.0, 13)
    text = f"Off <-> On @ {on}, {off} \n On -> On + M @ {make} \n M -> @ 1"
    text += f"\n M -> M + P @ {gain} \n P -> @ 0.1"
    net = srn.Network(text, initial={"Off": 1, "P": first})
    light = rng.normal(srn.simulate_counts(net, times, rng=rng)["P"].values[0], sd)
    record = srn.Snapshots(times, {"P": light}, noise={"P": noises.normal(sd)})

    # Given the path of the mRNA, so many proteins are all but Gaussian. Particles carry that path.
    size, total, kept = 30_000, 0.0, np.exp(-0.1)
    (is_on, mrna, variance), mean = np.zeros((3, size)), np.full(size, 1.0 * first)
    for reading in light:
        time, made = np.zeros((2, size))
        while len(own := np.flatnonzero(time < 1)):
            ends = np.cumsum([np.where(is_on[own], off, on), make * is_on[own], mrna[own]], axis=0)
            later = np.minimum(time[own] + rng.exponential(1 / ends[-1]), 1)
            made[own] += 10 * gain * mrna[own] * (kept ** (1 - later) - kept ** (1 - time[own]))
            kind = np.where(later < 1, np.sum(rng.uniform(0, ends[-1]) > ends, axis=0), -1)
            is_on[own], time[own] = (is_on[own] + (kind == 0)) % 2, later
            mrna[own] += 1 * (kind == 1) - (kind == 2)
        variance = kept**2 * variance + kept * (1 - kept) * mean + made
        mean = kept * mean + made
        logs = stats.norm.logpdf(reading, mean, np.sqrt(variance + sd**2))
        total += logsumexp(logs) - np.log(size)
        weight = variance / (variance + sd**2)
        mean, variance = mean + weight * (reading - mean), weight * sd**2
        chosen = rng.choice(size, size, p=np.exp(logs - logsumexp(logs)))
        is_on, mrna, mean, variance = (x[chosen] for x in (is_on, mrna, mean, variance))
    return net, record, total, 0.05


def judge(seed):
    """Return "right", "warned", "exact" or "missed"."""
    family = (watched_exits, reported_exits, bright_protein)[seed % 3]
    net, record, expected, own_error = family(np.random.default_rng([seed, 7]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = srn.loglik(net, record, rng=seed) - expected
        plan = srn.plan(net, record, rng=seed)
    if any(each.category is srn.AccuracyWarning for each in caught):
        return "warned"
    if abs(error) > 3 * np.linalg.norm([plan.noise or 0, plan.bias or 0, own_error, 1e-6]):
        return "missed"
    return "exact" if plan.exact else "right"


@pytest.mark.parametrize(
    ("seeds", "misses"),
    [
        pytest.param(range(3), 0, marks=pytest.mark.slow),
        *(pytest.param(range(first, first + 50), 2, marks=LONGEST) for first in range(0, 200, 50)),
    ],
)
def test_a_default_answer_is_within_its_stated_error_or_seldom_warns(seeds, misses):
    tally = Counter(map(judge, seeds))
    assert tally["missed"] <= misses and tally["warned"] <= 0.1 * len(seeds), tally
    assert tally["right"] >= 0.8 * len(seeds), tally


if __name__ == "__main__":
    verdicts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        verdicts[verdict := judge(seed)] += 1
        print(seed, verdict, flush=True)
    print(verdicts)
