"""Random networks and records, against the dense reference."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.planning.hidden_species import hidden_species
from tests.support import noises
from tests.support.dense import Dense
from tests.support.engine import assert_same_pmf, build, slope
from tests.support.ways import force, seeds, with_ways

END = 2.0
# Laws of any two species a and b; they are positive and bounded, so that nothing explodes.
LAWS = (
    "{k} / (1 + ({a} / K)^n)",
    "{k} * ({a} + 1) / (K + {a} + {b})",
    "{k} * exp(-{a} / K) + 0.1",
    "{k} * min({a}, 2) * (1 + tanh({b} - K))",
    "{k} * where({a} > 1, K, 0.3)",
)
NOISES = None, noises.binomial(0.7), noises.normal(0.8), noises.poisson(0.5)


def random_network(rng):
    """Up to two open species, a conserved pool that may be partly observed, and two counters."""
    open_species = ["A", "B"][: rng.integers(3)]
    pool = ["U", "V", "W"][: rng.choice([0, 2, 3] if len(open_species) == 1 else [2, 3])]
    pool = pool[: 2 * rng.integers(2)] if len(open_species) == 2 else pool
    counters = ["X", "Y"][: rng.integers(1, 3)]
    observed = counters + pool[: rng.random() < 0.4]
    species, size = open_species + pool + counters, 1 if open_species else int(rng.integers(1, 4))

    def some(names, most):
        return list(rng.choice(names, rng.integers(most + 1))) if names else []

    sides = [([], [name]) for name in open_species + counters]
    sides += [([name], []) for name in open_species]
    sides += [([a], [b]) for a, b in zip(pool, pool[1:] + pool[:1], strict=True)]
    for _ in range(rng.integers(2, 7)):
        used = some(open_species, 3 if rng.random() < 0.2 else 1)
        moved, catalysts = some(pool, 2), some(species, 1)
        before = used + moved + catalysts + some(counters, 1)
        after = some(open_species, len(used)) + catalysts + some(counters, 1)
        sides.append((before, after + [rng.choice(pool) for _ in moved]))

    lines, rates = [], {}
    for j, (before, after) in enumerate(sides):
        law = "; " + rng.choice(LAWS).format(
            k=f"k{j}", a=rng.choice(species), b=rng.choice(species)
        )
        if before or after:
            law = law if rng.random() < 0.25 else f"@ k{j}"
            lines.append(f"{' + '.join(before)} -> {' + '.join(after)} {law}")
            rates[f"k{j}"] = rng.uniform(0.3, 1.2) / 4 ** max(0, len(before) - 1)

    def state(random):
        counts = {name: int(rng.integers(3)) for name in open_species + counters}
        counts |= (
            dict(zip(pool, rng.multinomial(size, [1 / len(pool)] * len(pool)), strict=True))
            if pool
            else {}
        )
        return counts | {
            name: stats.poisson(0.7) for name in open_species + counters if rng.random() < random
        }

    initial = [state(0), state(0.6), [(0.3, state(0)), (0.7, state(0.3))]][rng.integers(3)]
    net = srn.Network("\n".join(lines), initial=initial)
    rates |= {name: rng.uniform(1, 2) for name in ("K", "n") if name in net.parameters}
    tops = dict.fromkeys(open_species, 18) | dict.fromkeys(pool, size)
    return net.replace(rates=rates), observed, tops


def random_record(rng, path, observed, noise):
    """What is seen of a full path: its observed jumps, some tied, and perhaps readings."""
    times, watched = path.times, None
    if observed:
        counts = np.array([path.counts[name] for name in observed])
        rows = np.append(0, np.flatnonzero(np.diff(counts).any(axis=0)) + 1)
        seen = dict(zip(observed, counts[:, rows], strict=True))
        watched = srn.Trajectory(times[rows], counts=seen, t_end=path.t_end)
    if not noise:
        return watched
    moments = np.sort(rng.uniform(0, path.t_end, rng.integers(1, 4) if observed else 1))
    readings = {}
    for name, law in noise.items():
        true = path.counts[name][np.searchsorted(times, moments, side="right") - 1]
        readings[name] = np.atleast_1d(law(true).rvs(random_state=rng) if law else true) * 1.0
        readings[name][1:][rng.random(len(moments) - 1) < 0.3] = np.nan
    laws = {name: law for name, law in noise.items() if law}
    return srn.Snapshots(moments, counts=readings, noise=laws, watched=watched)


def random_problem(seed):
    rng = np.random.default_rng(seed)
    net, observed, tops = random_network(rng)
    hidden = [name for name in net.species if name not in observed]
    measured = [name for name in hidden if rng.random() < 0.25]
    noise = {name: NOISES[rng.integers(4)] for name in measured}
    cells, varied = int(rng.integers(1, 4)), rng.choice(list(net.rates), 2, replace=False)
    rates = {}
    if rng.random() < 0.35:
        rates[str(varied[0])] = net.rates[varied[0]] * rng.uniform(0.6, 1.4, cells)
    if rng.random() < 0.35:
        values = net.rates[varied[1]] * rng.uniform(0.6, 1.4, 3)
        rates[str(varied[1])] = srn.Schedule([0, 0.7, 1.2], values)
    own = [
        {name: rate[cell] if isinstance(rate, np.ndarray) else rate for name, rate in rates.items()}
        for cell in range(cells)
    ]
    paths = [srn.simulate(net, rng.uniform(1, END), rates=r, rng=rng) for r in own]
    records = [random_record(rng, path, observed, noise) for path in paths]
    dense = [Dense(net, record, tops) for record in records]
    return SimpleNamespace(**locals())


def scaled(rates, factors):
    def scale(rate, factor):
        if isinstance(rate, srn.Schedule):
            return srn.Schedule(rate.times, np.multiply(rate.values, factor))
        return rate * factor

    return {name: scale(rates[name], factor) for name, factor in factors.items()}


@pytest.mark.parametrize(("seed", "way"), with_ways(seeds(12, 80, 80), seeds(6, 20, 80)))
def test_likelihood_gradient_terms_and_marginals_match_the_dense_reference(seed, way, monkeypatch):
    force(way, monkeypatch)
    p, times = random_problem(seed), np.array([0.0, 0.45, 0.7, 1.0])
    expected = [dense.solve(own, times) for dense, own in zip(p.dense, p.own, strict=True)]
    likelihood, rates = build(p.net, p.records, p.rates, method="ffsp")

    cotangent = p.rng.normal(size=p.cells)
    found = likelihood.evaluate(rates, cotangent=cotangent)
    by_row = likelihood.evaluate(rates, terms=True)
    for result in (found, by_row, likelihood.evaluate(rates)):
        likelihood.check(result)
        assert result.loglik == pytest.approx([cell.loglik for cell in expected], abs=1e-7)
    for name in ("survival", "update"):
        terms = np.concatenate([getattr(cell, name) for cell in expected])
        assert getattr(by_row, name) == pytest.approx(terms, abs=1e-6)

    direction = p.rng.normal(size=len(p.net.parameters))

    def moved(step):
        factors = dict(zip(p.net.parameters, np.exp(step * direction), strict=True))
        return cotangent @ [
            dense.solve(scaled({**p.net.rates, **own}, factors)).loglik
            for dense, own in zip(p.dense, p.own, strict=True)
        ]

    assert np.sum(found.rates_bar * rates * direction) == pytest.approx(slope(moved), abs=1e-5)

    for kind in ("filtered", "smoothed"):
        problem = likelihood.problem
        hidden = tuple(n for n in problem.network.species if n not in problem.records.observed)
        requests = [likelihood.request(rates)]
        [states] = hidden_species(likelihood, requests, times, hidden, smoothed=kind == "smoothed")
        for own, reference in zip(states, expected, strict=True):
            assert set(own.pmf) == set(p.hidden)
            for name in p.hidden:
                assert_same_pmf(own.pmf[name].mass, getattr(reference, kind)[name])


@pytest.mark.parametrize("method", ["pf", "cmp"])
@pytest.mark.parametrize("seed", seeds(3, 10, 40))
def test_a_cell_with_particles_of_its_own_runs_as_if_all_had_so_many(seed, method):
    p = random_problem(seed)
    # The steps of a projection follow the fewest particles, unless they are given.
    solver = {"time_step": 0.1} if method == "cmp" else {}
    likelihood, rates = build(p.net, p.records, p.rates, method=method, **solver)
    counts = tuple(p.rng.integers(50, 400, p.cells).tolist())
    found = likelihood.evaluate(rates, seed=1, particles=counts).loglik
    for cell, count in enumerate(counts):
        expected = likelihood.evaluate(rates, seed=1, particles=count).loglik[cell]
        assert found[cell] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("seed", "way"), with_ways(seeds(12, 80, 80), seeds(3, 10, 80)))
def test_planning_at_other_rates_changes_nothing(seed, way, monkeypatch):
    force(way, monkeypatch)
    p = random_problem(1000 + seed)
    far = {name: rate * np.exp(p.rng.uniform(-2, 1.5)) for name, rate in p.net.rates.items()}
    far |= {name: p.net.rates[name] for name in ("K", "n") if name in far}
    near, _ = build(p.net, p.records, method="ffsp")
    there, rates = build(p.net, p.records, far, method="ffsp")
    cotangent = np.ones(p.cells)
    expected, found = (each.evaluate(rates, cotangent=cotangent) for each in (there, near))
    near.check(found)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-7)
    assert near.evaluate(rates).loglik == pytest.approx(expected.loglik, abs=1e-7)
    assert found.rates_bar * rates == pytest.approx(expected.rates_bar * rates, abs=1e-5)
