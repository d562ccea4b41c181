"""Indices, stages, bursts and transfers on random networks, alone and together."""

import pickle
from functools import cache
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_srn as srn
from tests.support.engine import build
from tests.support.individuals import Model, Step
from tests.support.ways import force, with_ways

FEATURES = "indices", "stages", "bursts", "transfers"
TIMES = np.array([0.4, 1.0, 1.7, 2.5])
ALONE_AND_TOGETHER = [0b0001, 0b0010, 0b0100, 0b1000, 0b1111]
LONGEST = [pytest.mark.slow, pytest.mark.longest]
SEEDS = [*map(pytest.param, ALONE_AND_TOGETHER)]
SEEDS += [pytest.param(seed, marks=pytest.mark.slow) for seed in (0b1110 + 16, 0b1101 + 32)]
SEEDS += [pytest.param(seed, marks=LONGEST) for seed in range(48, 112)]
# With indices, the band of an implicit step is too wide for the work that is allowed.
FORCED = [pytest.param(0b0100), *(pytest.param(seed, marks=LONGEST) for seed in range(48, 64, 2))]
WAYS = with_ways(SEEDS, FORCED)


@cache
def random_case(seed):
    """Return an epidemic among a few individuals. The seed's last four bits choose the features."""
    rng = np.random.default_rng(seed)
    has = {name: bool(seed >> bit & 1) for bit, name in enumerate(FEATURES)}
    labels = ["x", "y"] if has["indices"] else [None]
    a, b = ("[a]", "[b]") if has["indices"] else ("", "")
    shape, law = (
        int(rng.integers(2, 4)) if has["stages"] else 1,
        rng.choice(["geometric", "poisson"]),
    )
    rates = dict(zip(["beta", "sigma", "back", "k", "size"], rng.uniform(0.4, 1.4, 5), strict=True))
    rates |= dict(zip("pq", rng.uniform(0.1, 0.45, 2), strict=True))
    contact, mu = rng.uniform(0.2, 1.5, (2, 2)), rng.uniform(0.1, 0.6, 2)

    def name(family, i):
        return f"{family}[{labels[i]}]" if has["indices"] else family

    force = "sum(contact[a, b] * E[b], b)" if has["indices"] else f"{contact[0, 0]} * E"
    with_onset = has["bursts"] and rng.random() < 0.5
    lines = [
        f"S{a} -> E{a} ; beta * S{a} * (0.3 + {force})",
        f"onset{a}: E{a} -> R{a}{f' + {law}(size) M' * with_onset} @ sigma",
        f"E{a} -> S{a} @ {'mu[a]' if has['indices'] else mu[0]} * back",
    ]
    steps, burst = [], (law, "size")
    for i in range(len(labels)):

        def infection(counts, r, i=i):
            exposed = [counts.get(name("E", j), 0) for j in range(len(labels))]
            return r["beta"] * (0.3 + contact[i, : len(labels)] @ exposed)

        s, e, r = (name(family, i) for family in "SER")
        steps += [
            Step(s, e, infection),
            Step(e, r, lambda _, x: x["sigma"], shape, burst if with_onset else None),
            Step(e, s, lambda _, x, i=i: mu[i] * x["back"]),
        ]
        if has["bursts"] and not with_onset:
            steps.append(Step(r, r, lambda _, x: x["k"], burst=burst))
    if has["bursts"]:
        lines += ["M -> @ 1"] + [f"R{a} -> R{a} + {law}(size) M @ k"] * (not with_onset)

    transfers, p, q = [], lambda x: x["p"], lambda x: x["q"]
    every = range(len(labels))
    options = [
        (f"S{a} -> R{a} @ p", {name("S", i): [(name("R", i), p)] for i in every}),
        (  # a cycle, and two moves from one source
            f"S{a} -> E{a} @ p, E{a} -> S{a} @ q, E{a} -> @ p",
            {name("S", i): [(name("E", i), p)] for i in every}
            | {name("E", i): [(name("S", i), q), (None, p)] for i in every},
        ),
        (  # a chain
            f"S{a} -> E{a} @ q, E{a} -> R{a} @ 1",
            {name("S", i): [(name("E", i), q)] for i in every}
            | {name("E", i): [(name("R", i), lambda _: 1.0)] for i in every},
        ),
    ]
    options += [("S[a] -> S[a + 1] @ q", {"S[x]": [("S[y]", q)]})] * has["indices"]
    options += [("M -> @ 2 * p", {"M": [(None, lambda x: 2 * x["p"])]})] * has["bursts"]
    for choice in rng.permutation(len(options))[: 2 * has["transfers"]]:
        moments, is_after = (
            sorted(rng.choice([0.7, 1.0, 1.7], 2, replace=False)),
            rng.random() < 0.3,
        )
        word = "after" if is_after else "at"
        lines.append(f"{word} {moments[0]}, {moments[1]}: {options[choice][0]}")
        transfers += [(time, is_after, options[choice][1]) for time in moments]

    susceptible = [1, 1] if has["indices"] else [2]
    start = [name("S", i) for i in every for _ in range(susceptible[i])] + [name("E", 0)]
    network = srn.Network(
        "\n".join(lines),
        indices={"a": labels, "b": labels} if has["indices"] else None,
        stages={"onset": shape},
        initial={"S": susceptible, "E": {"y": 0, "x": 1}} if has["indices"] else {"S": 2, "E": 1},
        rates={"contact": contact, "mu": dict(zip("xy", mu, strict=True))} if b else None,
    )
    rates = {key: value for key, value in rates.items() if key in network.parameters}
    model = Model(start, steps, transfers, most=55 * has["bursts"])

    # The exposed are read with noise, and M exactly.
    true = srn.simulate_counts(network, TIMES, rates=rates, rng=rng).isel(draw=0)
    counts = {"E": rng.normal(true["E"].values, 0.7)} | (
        {"M": true["M"].values} if model.most else {}
    )
    weights = np.ones((len(TIMES), len(model.values("M"))))
    for i in every:
        readings = counts["E"].reshape(len(TIMES), -1)[:, [i]]
        weights *= stats.norm.pdf(readings, model.values(name("E", i)), 0.7)
    if model.most:
        weights *= counts["M"][:, None] == model.values("M")
    data = srn.Snapshots(TIMES, counts, noise={"E": blurred})
    return SimpleNamespace(
        network=network, rates=rates, model=model, data=data, weights=weights, name=name
    )


def blurred(count):
    return pm.Normal.dist(count, 0.7)


@pytest.mark.parametrize(("seed", "way"), WAYS)
def test_the_exact_value_gradient_and_marginals_are_those_of_the_reference(seed, way, monkeypatch):
    force(way, monkeypatch)
    case = random_case(seed)
    expected, laws = case.model.filter(case.rates, TIMES, case.weights)
    network = pickle.loads(pickle.dumps(case.network))
    likelihood, table = build(network, case.data, case.rates, method="ffsp")
    found = likelihood.evaluate(table, cotangent=np.ones(1))
    assert found.loglik[0] == pytest.approx(expected, abs=1e-7)

    direction = dict(zip(case.rates, np.random.default_rng(seed).normal(size=9), strict=False))
    ends = [
        case.model.filter(
            {n: x + h * direction[n] for n, x in case.rates.items()}, TIMES, case.weights
        )
        for h in (1e-5, -1e-5)
    ]
    gradient = dict(zip(network.parameters, found.rates_bar.sum(axis=(0, 1)), strict=False))
    slope = sum(gradient[name] * step for name, step in direction.items())
    assert slope == pytest.approx((ends[0][0] - ends[1][0]) / 2e-5, abs=1e-6, rel=1e-6)

    filtered = srn.filter(network, case.data, case.rates, times=TIMES, species="E", method="ffsp")
    pmf = filtered["E_pmf"].sel(a="x") if network.indices else filtered["E_pmf"]
    means = [law @ case.model.values(case.name("E", 0)) for law in laws]
    np.testing.assert_allclose(pmf.values @ pmf["E_count"].values, means, atol=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_simulations_and_particles_follow_the_reference(seed):
    case, draws = random_case(seed), 20_000
    laws = case.model.filter(case.rates, TIMES, np.ones(len(TIMES)))[1]
    found = srn.simulate_counts(case.network, TIMES, rates=case.rates, draws=draws, rng=seed)
    assert set(found) == {name.partition("[")[0] for name in case.network.species}
    for family in found:
        own = found[family].sel(a="x") if "a" in found[family].dims else found[family]
        values = case.model.values(case.name(family, 0) if family != "M" else "M")
        for power in (1, 2):
            mean, square = (np.array(laws) @ values ** (k * power) for k in (1, 2))
            error = np.sqrt((square - mean**2).clip(1e-9) / draws)
            assert (abs((own.values**power).mean(axis=0) - mean) < 4.5 * error).all()

    expected = case.model.filter(case.rates, TIMES, case.weights)[0]
    for solver in ({"guide": False}, {"guide": True}, {"method": "cmp", "keep": case.data.species}):
        if "keep" in solver:
            solver["keep"] = ["E", "M"][: 1 + bool(case.model.most)]
        solver = {"method": "pf", "particles": 20_000, "rng": seed} | solver
        estimate = srn.loglik(case.network, case.data, case.rates, **solver)
        # A Gaussian guide is unbiased for bursts that are read exactly, but has a heavy tail.
        margin = 1.0 if solver.get("guide") and case.model.most else 0.35
        assert estimate == pytest.approx(expected, abs=margin), solver
