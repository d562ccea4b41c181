"""Viterbi's path against the enumeration of all paths."""

from itertools import product

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.linalg import expm

import pymc_srn as srn
from tests.planning.test_random_networks import random_problem
from tests.queries.test_transitions import random_chain
from tests.support.dense import log_density
from tests.support.ways import force


@pytest.mark.parametrize("seed", range(6))
def test_a_random_chain_in_two_colours_has_the_best_of_all_paths(seed):
    rng = np.random.default_rng(seed)
    net, rates, [generator] = random_chain(rng, 1)
    size, times = len(generator), np.cumsum(rng.uniform(0.1, 0.6, 5))
    net = net.replace(initial=[(1 / size, {f"S{i}": 1}) for i in range(size)])
    red, green = rng.normal(0.5, 0.6, (2, 5))
    noise = {"red": lambda S0: pm.Normal.dist(S0, 0.5)}
    noise["green"] = lambda S0, S1: pm.Normal.dist(S1 - S0, 0.7)
    record = srn.Snapshots(times, {"red": red, "green": green}, noise=noise)
    found = srn.most_likely_path(net, record, {name: x.item() for name, x in rates.items()})
    steps = [expm(generator * gap) for gap in np.diff(times, prepend=0)]
    first, second = np.eye(size)[:2]
    weights = stats.norm.pdf(red[:, None], first, 0.5)
    weights *= stats.norm.pdf(green[:, None], second - first, 0.7)

    def chance(path):
        moves = [step[i, j] for step, i, j in zip(steps[1:], path, path[1:], strict=False)]
        return steps[0][:, path[0]].sum() * np.prod(moves) * weights[range(5), path].prod()

    best = max(product(range(size), repeat=5), key=chance)
    assert sum(i * found[f"S{i}"] for i in range(size)).values.tolist() == list(best)
    assert found["time"].values.tolist() == times.tolist()


@pytest.mark.parametrize("way", ["by cost", "moving boxes"])
@pytest.mark.parametrize("seed", range(4))
def test_no_drawn_path_of_a_random_network_is_likelier(seed, way, monkeypatch):
    force(way, monkeypatch)
    p = random_problem(seed)
    record, rates = p.records[0], p.own[0]
    best = srn.most_likely_path(p.net, record, rates, species=p.hidden, method="ffsp")
    times, given = best["time"].values, {"species": p.hidden, "method": "ffsp", "rng": 1}
    drawn = srn.smooth(p.net, record, rates, times=times, draws=5, **given)

    def chance(path):
        """Read the hidden species exactly too, just after each row."""
        counts = {name: path[name].values for name in p.hidden}
        watched = record if isinstance(record, srn.Trajectory) else record.watched
        found = srn.loglik(p.net, srn.Snapshots(times, counts, watched=watched), rates)
        for name, law in p.noise.items():
            rows, seen = np.searchsorted(times, record.times), record.counts[name]
            true = counts[name][rows][~np.isnan(seen)]
            found += log_density(law(true), seen[~np.isnan(seen)]).sum() if law else 0
        return found

    assert chance(best) >= max(chance(drawn.isel(draw=i)) for i in range(5)) - 1e-6


def test_cells_keep_their_labels_and_a_clock_and_a_dose_are_followed():
    text = "A -> B @ 0.01 + 50 * (t > 2.5) \n at 1.5: A += 1 \n Left := A / 2"
    net = srn.Network(text, initial={"A": 1}, time="t")
    noise = {"A": lambda n: pm.Normal.dist(n, 100)}
    record = srn.Snapshots([1, 2, 3], {"A": [0, 0, 0]}, noise=noise)
    found = srn.most_likely_path(net, {"x": record})["x"]
    assert found["B"].values.tolist() == [0, 0, 2] and found["Left"].values.tolist() == [0.5, 1, 0]


def test_a_projected_plan_is_refused_by_name():
    net = srn.Network("-> A @ 1 \n A -> B @ 1")
    with pytest.raises(srn.InputError, match="exact plan, and that of A is 'pf'"):
        srn.most_likely_path(net, srn.Trajectory([0, 1], counts={"B": [0, 1]}), method="pf")
