"""Random studies with every kind of reading, start and time, against independent solvers."""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.linalg import expm

import pymc_srn as srn
from pymc_srn.distribution.graphs.tensors import interpret
from tests.support.engine import assert_same_pmf, slope
from tests.support.studies import (
    END,
    QUANTITIES,
    Reference,
    initial_of,
    random_study,
    rates_of,
    records_of,
)
from tests.support.ways import batches, force, seeds, with_ways


def mean_and_sd(states, name):
    counts = states[f"{name}_count"].weighted(states[f"{name}_pmf"])
    return counts.mean(f"{name}_count"), counts.std(f"{name}_count")


def value_and_gradient(density, variables, point):
    gradient = pt.grad(density.sum(), variables, disconnected_inputs="ignore")
    found, *gradient = interpret(variables, [density, *gradient])(*point)
    return found, np.array(gradient)


@pytest.mark.parametrize(("seed", "way"), with_ways(seeds(4, 12, 140), seeds(1, 5, 140)))
def test_every_solver_and_the_gradient_match_the_reference(seed, way, monkeypatch):
    force(way, monkeypatch)
    s = random_study(seed)
    references = [Reference(s, cell) for cell in range(s.cells)]
    expected, laws = zip(*(reference.solve(s.point) for reference in references), strict=True)

    r = {name: pt.dscalar(name) for name in s.point}
    records, rates, initial = records_of(s, r), rates_of(s, r), initial_of(s, r, pm.Poisson.dist)
    solver = {} if way == "by cost" else {"method": "ffsp"}
    dist = srn.ReactionProcess.dist(s.net, rates=rates, initial=initial, observe=records, **solver)
    density = pm.logp(dist, srn.pack(records))
    found, gradient = value_and_gradient(density, [*r.values()], s.point.values())
    assert found == pytest.approx(expected, abs=1e-6)

    direction = np.random.default_rng(seed).normal(size=len(r))

    def moved(step):
        point = dict(zip(r, [*s.point.values()] + step * direction, strict=True))
        return sum(reference.solve(point)[0] for reference in references)

    assert gradient @ direction == pytest.approx(slope(moved, 3e-5), abs=1e-5, rel=1e-6)

    given = s.net, records_of(s, s.point), rates_of(s, s.point)
    initial = initial_of(s, s.point, stats.poisson)
    times = [END if s.watched else 0.9]
    states = srn.filter(*given, initial=initial, times=times, species="U", **solver)
    assert states["loglik"].values == pytest.approx(expected, abs=1e-6)
    if s.watched:
        assert_same_pmf(states["U_pmf"].values[:, 0], laws)
    for method in ("pf", "cmp") if way == "by cost" else ():
        estimate = srn.loglik(*given, initial=initial, method=method, particles=20_000, rng=seed)
        assert estimate == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize("batch", batches(3, 6, 140, 34))
def test_moments_have_their_own_gradient_and_are_near_the_exact_solver_or_seldom_warn(batch):
    warned = [check_moments(seed) for seed in batch]
    assert np.mean(warned) <= 0.2


def check_moments(seed):
    """Return the share of the queries that warned, and check the others."""
    s = random_study(seed)
    r = {name: pt.dscalar(name) for name in s.point}
    records, rates, initial = records_of(s, r), rates_of(s, r), initial_of(s, r, pm.Poisson.dist)
    direction = np.random.default_rng(seed).normal(size=len(r))
    dist = srn.ReactionProcess.dist(
        s.net, rates=rates, initial=initial, observe=records, method="moments"
    )
    density = pm.logp(dist, srn.pack(records))
    _, gradient = value_and_gradient(density, [*r.values()], s.point.values())
    total = interpret([*r.values()], [density.sum()])
    moved = slope(lambda h: total(*[*s.point.values()] + h * direction)[0], 1e-6)
    assert gradient @ direction == pytest.approx(moved, abs=2e-3, rel=2e-3)

    given = s.net, records_of(s, s.point), rates_of(s, s.point)
    asked = {"initial": initial_of(s, s.point, stats.poisson), "times": [0.4, 0.85]}
    share = 0.0
    for query in (srn.filter, srn.smooth):
        exact = query(*given, **asked)
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", srn.AccuracyWarning)
            found = query(*given, **asked, method="moments", rng=seed)
        if any(warning.category is srn.AccuracyWarning for warning in warned):
            share += 0.5
            continue
        assert abs((found["loglik"] - exact["loglik"]).sum()) < 0.8, seed
        for name in {"U", "A"} - {s.watched}:
            (ours, _), (mean, sd) = (mean_and_sd(own, name) for own in (found, exact))
            assert (abs(ours - mean) < 0.6 * sd + 0.05).values.reshape(-1, 2)[0].all(), seed
    return share


@pytest.mark.parametrize("seed", seeds(2, 2, 70))
def test_simulated_counts_have_the_law_of_the_reference(seed):
    s, draws = random_study(2 * seed), 1000 if seed < 2 else 10_000
    s.watched, s.seen[0].watched, s.seen[0].readings[:] = "", None, np.nan
    s.changes, reference = s.changes[0], Reference(s, 0)
    given = {"rates": rates_of(s, s.point), "initial": initial_of(s, s.point, stats.poisson)}
    if "by cell" in s.start:
        given["initial"] = {"A": stats.poisson(s.point["mean"]) if "law" in s.start else 1}
    drawn = srn.simulate_counts(s.net, [END], draws=draws, rng=seed, **given)
    s.changes = [s.changes]
    _, rho = reference.joint(s.point)
    for name, quantity in QUANTITIES.items():
        mean, square = (quantity(reference.x) ** power @ rho for power in (1, 2))
        error = np.sqrt((square - mean**2) / draws)
        assert drawn[name].mean() == pytest.approx(mean, abs=4 * error)


@pytest.mark.parametrize("seed", seeds(3, 6, 40))
def test_panels_match_products_of_matrix_exponentials(seed):
    rng, names = np.random.default_rng(seed), ["A", "B", "C", "Dead"]
    pairs = [(i, j) for i in range(3) for j in range(4) if i != j]
    pairs = [(i, j) for i, j in pairs if j == i + 1 or (i, j) == (0, 3) or rng.random() < 0.6]
    text = "\n".join(f"{names[i]} -> {names[j]} @ q{i}{j}" for i, j in pairs)
    is_exact, point = seed % 3 != 2, np.append(rng.uniform(0.2, 0.6, len(pairs)), [0.1, 0.2])

    def matrices(point):
        Q, E = np.zeros((4, 4)), np.zeros((4, 4))
        Q[*np.transpose(pairs)], E[0, 1], E[1, 0], E[2, 1] = point[:-2], *point[-2:], 0.05
        return Q - np.diag(Q.sum(axis=1)), E + np.diag(1 - E.sum(axis=1))

    people = []
    for _ in range(4):
        (Q, E), times = matrices(point), np.cumsum(rng.uniform(0.3, 1.5, 5))
        seen = [[state := rng.integers(2)]]
        for gap in np.diff(times):
            if state < 3:
                state = rng.choice(4, p=expm(Q * gap)[state].clip(0))
                doubt = {0, 2} if state < 3 and rng.random() < 0.3 else set()
                seen.append(sorted({rng.choice(4, p=E[state])} | doubt))
        people.append((times[: len(seen)], seen))

    def reference(point):
        (Q, E), found = matrices(point), []
        for times, seen in people:
            rho = np.eye(4)[seen[0][0]]
            for gap, outcome in zip(np.diff(times), seen[1:], strict=True):
                rho = rho @ expm(Q * gap)
                is_entry = is_exact and outcome == [3]
                rho = rho @ Q * E[3] if is_entry else rho * E[:, outcome].sum(axis=1)
            found.append(np.log(rho.sum()))
        return np.array(found)

    def given(values):
        errors = {"A": {"B": values[-2]}, "B": {"A": values[-1]}, "C": {"B": 0.05}}
        options = {"exact": ["Dead"] * is_exact, "misclassification": errors}
        records = [
            srn.Snapshots.from_states(times, [[names[i] for i in x] for x in seen], **options)
            for times, seen in people
        ]
        return records, {f"q{i}{j}": q for (i, j), q in zip(pairs, values, strict=False)}

    net, variables = srn.Network(text), [pt.dscalar() for _ in point]
    records, rates = given(variables)
    density = pm.logp(
        srn.ReactionProcess.dist(net, rates=rates, observe=records), srn.pack(records)
    )
    found, gradient = value_and_gradient(density, variables, point)
    assert found == pytest.approx(reference(point), abs=1e-8)
    slopes = [slope(lambda h, e=e: reference(point + h * e).sum()) for e in np.eye(len(point))]
    assert gradient == pytest.approx(slopes, abs=1e-6)
    estimate = srn.loglik(net, *given(point), method="pf", particles=20_000, rng=seed)
    assert estimate == pytest.approx(reference(point), abs=0.2)
