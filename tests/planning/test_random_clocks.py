"""Random laws that read the time, with or without a count, against SciPy's Runge-Kutta method.

Each likelihood is planned at one point and evaluated at a distant one, where the onsets have moved,
the cycles are faster and the pulses narrower. The onsets are often equal to each other, to a
reading's time, or to a schedule's change.
"""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pymc_srn as srn
from tests.support.engine import build, slope
from tests.support.ways import force, seeds, with_ways

END, CHANGE, TIMES = 2.0, 0.75, [1.0, 2.0]
M = np.arange(32)
TURNS = np.arange(-30, 30)


def bump(t, centre, width):
    return 1 + 0.5 / width * np.exp(-(((t - centre) / width) ** 2))


# Each factor's text, its value at every count, and the times at which the reference must stop.
# It has an onset a, and a short time w.
FACTORS = [
    ("where(t < {a}, 0.5, 2)", lambda t, a, w: 0.5 if t < a else 2, lambda a, w: [a]),
    (
        "(1 + (t > {a}) + (t > {a} + w))",
        lambda t, a, w: 1 + (t > a) * 1 + (t > a + w),
        lambda a, w: [a, a + w],
    ),
    (
        "where(mod(t - {a}, 8 * w) < 3 * w, 2, 0.5)",
        lambda t, a, w: 2 if (t - a) % (8 * w) < 3 * w else 0.5,
        lambda a, w: [*a + 8 * w * TURNS, *a + 3 * w + 8 * w * TURNS],
    ),
    (
        "(1 + 0.8 * sin((t - {a}) / w))",
        lambda t, a, w: 1 + 0.8 * np.sin((t - a) / w),
        lambda a, w: [],
    ),
    (
        "(1 + 25 / w * exp(-((t - {a} - 0.1) / (w / 50))^2))",
        lambda t, a, w: bump(t, a + 0.1, w / 50),
        lambda a, w: a + 0.1 + w * np.array([-0.1, 0, 0.1]),
    ),
    (
        "where(t > {a} + w * M, 2, 0.5)",
        lambda t, a, w: np.where(t > a + w * M, 2, 0.5),
        lambda a, w: a + w * M,
    ),
    (
        "(1 + floor((t + {a}) / (1 + M)))",
        lambda t, a, w: 1 + np.floor((t + a) / (1 + M)),
        lambda a, w: np.arange(6) - a,
    ),
    (
        "(0.5 + min(M, t / {a}) / 2)",
        lambda t, a, w: 0.5 + np.minimum(M, t / a) / 2,
        lambda a, w: a * M,
    ),
    (
        "(1 + 25 / w * exp(-((t - {a} - 0.37 * M - 0.1) / (w / 50))^2))",
        lambda t, a, w: bump(t, a + 0.37 * M + 0.1, w / 50),
        lambda a, w: np.add.outer(a + 0.37 * M + 0.1, [-0.1 * w, 0, 0.1 * w]).ravel(),
    ),
]


class Case:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.birth, self.death = (
            FACTORS[(seed + 5) % len(FACTORS)],
            FACTORS[rng.integers(len(FACTORS))],
        )
        births, deaths = self.birth[0].format(a="a"), self.death[0].format(a="b")
        self.net = srn.Network(f"-> M ; k * {births}\nM -> ; M * {deaths} + 0 * w", time="t")
        self.counts = rng.integers(1, 4, 2)
        self.data = srn.Snapshots(TIMES, {"M": self.counts})
        a = rng.choice([rng.uniform(0.5, 1.5), CHANGE, TIMES[0]])
        self.point = np.array([a, rng.choice([a, rng.uniform(0.5, 1.5)]), rng.uniform(0.05, 0.1)])
        self.direction = rng.normal(size=3) * [1, 1, 0.1]

    def rates(self, point):
        return dict(zip("abw", point, strict=True)) | {"k": srn.Schedule([0, CHANGE], [1.5, 2.0])}

    def planned_elsewhere(self, **solver):
        likelihood, rates = build(self.net, self.data, self.rates([5.0, 7.0, 3.0]), **solver)
        places = [likelihood.problem.network.parameters.index(name) for name in "abw"]
        rates = rates.copy()
        rates[..., places] = self.point
        return likelihood, rates, places

    def solve(self, step=0.0):
        """Return the log-likelihood, and the law of the count at the first reading."""
        a, b, w = self.point + step * self.direction
        stops = np.unique([0, CHANGE, *TIMES, *self.birth[2](a, w), *self.death[2](b, w)])
        law, laws = np.eye(len(M))[0], []
        for start, end in pairwise(stops[(stops >= 0) & (stops <= END)]):

            def drift(t, law, start=start, end=end):
                t = np.clip(t, start + 1e-13, end - 1e-13)
                births = (1.5 if t < CHANGE else 2.0) * self.birth[1](t, a, w) * law
                deaths = M * self.death[1](t, b, w) * law
                return np.append(0, births[:-1]) + np.append(deaths[1:], 0) - births - deaths

            law = solve_ivp(drift, (start, end), law, "DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
            if end in TIMES:
                laws.append(law)
                law = np.eye(len(M))[self.counts[TIMES.index(end)]]
        return np.log([law[n] for law, n in zip(laws, self.counts, strict=True)]).sum(), laws[0]


@pytest.mark.parametrize(("seed", "way"), with_ways(seeds(4, 18, 90), seeds(1, 4, 45)))
def test_the_exact_value_and_gradient_are_right_far_from_the_planned_rates(seed, way, monkeypatch):
    force(way, monkeypatch)
    case = Case(seed)
    likelihood, rates, places = case.planned_elsewhere(method="ffsp")
    found = likelihood.evaluate(rates, cotangent=np.ones(1))
    likelihood.check(found)
    assert found.loglik[0] == pytest.approx(case.solve()[0], abs=2e-7)
    # At a kink of the likelihood, both are the mean of its two sides.
    expected = slope(lambda step: case.solve(step)[0], 1e-6)
    gradient = found.rates_bar.sum(axis=(0, 1))[places]
    assert gradient @ case.direction == pytest.approx(expected, abs=1e-3, rel=1e-3)


@pytest.mark.parametrize("seed", seeds(1, 9, 45))
def test_particles_moments_and_simulations_follow_the_laws_too(seed):
    case = Case(seed)
    expected, law = case.solve()
    particles, rates, _ = case.planned_elsewhere(method="pf", particles=4000, guide=False)
    assert particles.evaluate(rates, seed=seed).loglik[0] == pytest.approx(expected, abs=0.3)

    moments, rates, _ = case.planned_elsewhere(method="moments")
    planned_here, _ = build(case.net, case.data, case.rates(case.point), method="moments")
    found = moments.evaluate(rates).loglik[0]
    assert found == pytest.approx(planned_here.evaluate(rates).loglik[0], abs=1e-9)
    assert found == pytest.approx(expected, abs=0.7)

    drawn = srn.simulate_counts(
        case.net, TIMES[:1], rates=case.rates(case.point), draws=400, rng=seed
    )
    sd = np.sqrt(law @ M**2 - (law @ M) ** 2)
    assert drawn["M"].mean() == pytest.approx(law @ M, abs=4 * sd / 20)
