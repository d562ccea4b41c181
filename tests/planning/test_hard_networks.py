"""Bistable, stiff and crowded random networks, at rates up to three times off their data.

With default settings the answer is never -inf. It is right to within the error that the plan
reports, or there is a warning. Run this file with a range of seeds, as in ``0 2000``, for counts.
"""

import sys
import time
import warnings
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import pymc_srn as srn
from tests.support import noises
from tests.support.helpers import LONGEST
from tests.support.precise import Precise


def spread(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def room(mean):
    return int(mean + 9 * np.sqrt(mean) + 25)


def family(text, rates, initial, tops, totals=(), end=3.0, settles=False):
    return SimpleNamespace(**locals())


def feedback(rng):
    """One species that drives its own making, often in bursts, and often with two modes."""
    top, burst = spread(rng, 20, 250), int(rng.choice([1, 1, 2, 5]))
    n = rng.integers(2, 7)
    text = f"-> {burst} X ; low + high * X^{n} / (K^{n} + X^{n})\nX -> @ 1"
    rates = {"low": top * spread(rng, 0.005, 0.1) / burst, "high": top / burst}
    rates["K"] = top * rng.uniform(0.15, 0.55)
    start = int(rng.choice([0, top * rng.random()]))
    return family(text, rates, {"X": start}, {"X": room(3.3 * top) + 20 * burst}, settles=True)


def gene(rng):
    """A promoter, slow or fast, that its own product may open or shut."""
    top, pace = spread(rng, 10, 200), spread(rng, 0.1, 300)
    opening = rng.choice(["on * Off", f"on * Off * (0.05 + (M / {top / 2:.1f})^2)"])
    text = f"Off -> On ; {opening}\nOn -> Off @ off\nOn -> On + M @ make\n-> M @ leak\nM -> @ 1"
    rates = {"on": pace * spread(rng, 0.3, 3), "off": pace, "make": top, "leak": top / 50}
    tops = {"Off": 1, "On": 1, "M": room(3.1 * top)}
    return family(text, rates, {"Off": 1}, tops, [(("Off", "On"), 1)], 2.0, settles=True)


def epidemic(rng):
    size, first = int(spread(rng, 30, 420)), int(rng.integers(1, 6))
    text = f"S + I -> 2 I @ beta / {size}\nI -> R @ gamma"
    rates = {"beta": spread(rng, 0.4, 1.0), "gamma": 0.25}
    if size < 150 and rng.random() < 0.4:
        text, rates = text + "\nR -> S @ wane", rates | {"wane": 0.05}
    tops, totals = dict.fromkeys("SIR", size), [("SIR", size)]
    return family(text, rates, {"S": size - first, "I": first}, tops, totals, 25.0 - size / 30)


def channel(rng):
    """A few molecules on a ring with chords, whose rates span up to nine decades."""
    names, size = "ABCDE"[: rng.integers(3, 6)], int(rng.integers(1, 4))
    pairs = [*zip(names, names[1:] + names[0], strict=True)]
    pairs += [tuple(rng.choice(list(names), 2, replace=False)) for _ in names]
    rates = {f"k{j}": spread(rng, 0.1, 10 if "A" in pair else 1e6) for j, pair in enumerate(pairs)}
    text = "\n".join(f"{a} -> {b} @ k{j}" for j, (a, b) in enumerate(pairs))
    found = family(text, rates, {"B": size}, dict.fromkeys(names, size), [(names, size)], 8.0, True)
    found.slow = ["A"]
    return found


def switch(rng):
    """A closed pool of hundreds that flips cooperatively."""
    size = int(spread(rng, 50, 600))
    text = f"A -> B ; A * (low + high * B^4 / ({size / 3:.1f}^4 + B^4))\nB -> A @ 1"
    rates, first = {"low": spread(rng, 0.01, 0.1), "high": spread(rng, 1, 6)}, rng.integers(size)
    initial, tops = {"A": size - int(first), "B": int(first)}, dict.fromkeys("AB", size)
    return family(text, rates, initial, tops, [("AB", size)], settles=True)


def pair(rng):
    """Two open species: a cascade, a toggle switch, or predators and crowded prey."""
    size = spread(rng, 4, 20)
    text, rates = [
        ("-> A @ a\nA -> B @ b\nA -> @ 1\nB -> @ 1", {"a": size, "b": 1.0}),
        (
            "-> A ; a / (1 + (B / 3)^2)\n-> B ; b / (1 + (A / 3)^2)\nA -> @ 1\nB -> @ 1",
            {"a": size, "b": size},
        ),
        (
            f"-> A @ 1\nA -> 2 A ; a * A / (1 + A / {size:.1f})\nA + B -> 2 B @ b\nA -> @ 1\n"
            "-> B @ 0.5\nB -> @ 1",
            {"a": 1.3, "b": 1 / size},
        ),
    ][rng.integers(3)]
    initial = {"A": int(size), "B": int(size / 2)}
    return family(text, rates, initial, dict.fromkeys("AB", room(3.5 * size)), end=2.0)


FAMILIES = feedback, gene, epidemic, channel, switch, pair


def random_start(rng, drawn):
    """Return the keywords of a fixed, random, mixed or stationary start."""
    kind, initial = rng.integers(4), drawn.initial
    pooled = {name for names, _ in drawn.totals for name in names}
    if kind == 0 and drawn.settles:
        return {"initial": initial, "stationary": True}
    free = [name for name in drawn.tops if name not in pooled]
    if kind == 1 and free:
        return {"initial": initial | {n: stats.poisson(initial.get(n, 0) + 2) for n in free}}
    if kind == 2 and free:
        return {"initial": [(0.7, initial), (0.3, initial | {free[0]: drawn.tops[free[0]] // 4})]}
    return {"initial": initial}


def random_noise(rng):
    gain = spread(rng, 0.01, 1000)
    return [
        None,
        None,
        noises.binomial(rng.uniform(0.1, 0.9)),
        noises.normal(gain * spread(rng, 0.5, 10), gain),
        noises.poisson(0.5),
    ][rng.integers(5)]


def random_records(rng, net, drawn, rates):
    """Simulate a trajectory, readings, both at once, or cells that are each read once."""
    kind, names = rng.choice(["jumps", "readings", "both", "cells"]), list(net.species)
    if kind in ("jumps", "both"):
        watched = str(rng.choice(getattr(drawn, "slow", names)))
        names.remove(watched)
    read = str(rng.choice(names)) if names else None
    law, times = random_noise(rng), np.sort(rng.uniform(0, drawn.end, rng.integers(1, 7)))

    def measured(counts):
        readings = np.atleast_1d(law(counts).rvs(random_state=rng) if law else counts)
        return {"counts": {read: readings}, "noise": {read: law} if law else None}

    if kind in ("cells", "readings"):
        draws = len(times) if kind == "cells" else 1
        counts = srn.simulate_counts(net, times, rates=rates, draws=draws, rng=rng)[read].values
        if kind == "cells":
            return srn.Snapshots.population(times, **measured(counts.diagonal()))
        return [srn.Snapshots(times, **measured(counts[0]))]
    if kind == "jumps" or read is None or hasattr(drawn, "slow"):
        path = srn.simulate(net, drawn.end, rates=rates, observe=watched, rng=rng)
        return [shortened(path.times, watched, path.counts[watched])]
    path = srn.simulate(net, drawn.end, rates=rates, rng=rng)
    jumps = shortened(path.times, watched, path.counts[watched])
    times *= jumps.t_end / drawn.end
    counts = path.counts[read][np.searchsorted(path.times, times, side="right") - 1]
    return [srn.Snapshots(times, watched=jumps, **measured(counts))]


def shortened(times, name, counts, most=150):
    rows = np.append(0, np.flatnonzero(np.diff(counts)) + 1)
    end = times[-1] if len(rows) <= most else times[rows[most - 1]]
    return srn.Trajectory(times[rows[:most]], counts={name: counts[rows[:most]]}, t_end=end)


def random_case(seed):
    rng = np.random.default_rng([seed, 2026])
    drawn = FAMILIES[seed % len(FAMILIES)](rng)
    net = srn.Network(drawn.text, rates=drawn.rates, **random_start(rng, drawn))
    truth, first = dict(drawn.rates), next(iter(drawn.rates))
    off = {name: 3 ** (rng.uniform(-1, 1) * (seed % 5 > 0)) for name in truth}
    rates = {name: rate * off[name] for name, rate in truth.items()}
    if rng.random() < 0.25:
        change = [-np.inf, drawn.end * rng.choice([0, 0.4])]
        truth[first] = srn.Schedule(change, [truth[first] / 2, truth[first]])
        rates[first] = srn.Schedule(change, [rates[first] / 2, rates[first]])
    records = random_records(rng, net, drawn, truth)
    solver = [{}, {}, {}, {}, {}, {"tol": 1e-3}, {"method": "cmp"}, {"method": "pf"}][
        rng.integers(8)
    ]
    return SimpleNamespace(**locals())


def judge(seed):
    """Return "right" or "warned", or else say what is wrong."""
    c = random_case(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = srn.loglik(c.net, c.records, c.rates, rng=seed, **c.solver).sum()
        except srn.InputError as error:
            return "refused" if c.solver.get("method") else f"refused by default: {error}"
    if found == -np.inf or any("impossible" in str(each.message) for each in caught):
        return "called impossible"
    if any(each.category is srn.AccuracyWarning for each in caught):
        return "warned"
    reference = Precise(c.net, c.drawn.tops, c.drawn.totals)
    error = found - sum(reference.loglik(record, c.rates) for record in c.records)
    if abs(error) <= max(1e-6, c.solver.get("tol", 0) * len(c.records)):
        return "right"
    plan = srn.plan(c.net, c.records, c.rates, rng=seed, **c.solver)
    # Beside particles, truncation is held to 0.01.
    if plan.noise is not None and abs(error) <= 4 * plan.noise + (plan.bias or 0) + 0.01:
        return "right, with noise"
    return f"off by {error:.3g}, with a noise of {plan.noise} and a bias under {plan.bias}"


# The large seeds have a biased projection, a loose tol, or an epidemic that starts late.
BATCHES = [
    pytest.param([*range(12), 445, 646, 926], id="quick"),
    pytest.param([*range(16, 43), 776, 1407, 1753, 1928], marks=pytest.mark.slow, id="16-42"),
    pytest.param([12, 13, 14, *range(44, 60)], marks=pytest.mark.slow, id="44-59"),
    pytest.param([15, 43, *range(60, 80)], marks=LONGEST, id="60-79"),
    pytest.param([*range(80, 100), 758], marks=LONGEST, id="80-99"),
]


@pytest.mark.parametrize("seeds", BATCHES)
def test_the_answer_is_right_or_seldom_comes_with_a_warning(seeds):
    verdicts = {seed: judge(seed) for seed in seeds}
    others = {seed: own for seed, own in verdicts.items() if not own.startswith("right")}
    assert set(others.values()) <= {"warned", "refused"}, others
    assert len(others) <= 0.1 * len(seeds), others


if __name__ == "__main__":
    tally = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        start = time.perf_counter()
        verdict, method = judge(seed), random_case(seed).solver.get("method", "auto")
        tally[method, verdict] += 1
        print(seed, method, verdict, f"{time.perf_counter() - start:.1f} s", flush=True)
    print(*sorted(tally.items()), sep="\n")
