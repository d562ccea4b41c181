import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.problem.requests import Outcome
from tests.support.engine import build
from tests.support.noises import binomial
from tests.support.posed import Posed, distance, is_unbiased
from tests.support.reference import case


@pytest.mark.parametrize(
    "name", ["two_causes", "dimer", "bistable", "hill", "random_start", "stationary"]
)
def test_the_likelihood_is_unbiased_even_with_few_particles(name):
    known = case(name)
    posed = Posed(known.net, known.path)
    particles = 200 if name == "hill" else 50
    assert is_unbiased(posed.errors(posed.particles(), known.loglik, 150, particles))


def test_schedules_and_ties_are_unbiased():
    net = srn.Network("-> A @ a\nA -> @ 1\nA -> Y @ c\nA -> A + Y @ 0.2", initial={"A": 2})
    path = srn.Trajectory([0, 1, 1, 1, 2.5], counts={"Y": [0, 1, 2, 3, 4]}, t_end=4)
    rates = {"a": srn.Schedule([0, 1.7], [5.0, 0.5]), "c": srn.Schedule([0, 1, 3], [1, 0.1, 2])}
    posed = Posed(net, path, rates)
    assert is_unbiased(posed.errors(posed.particles(), posed.loglik(posed.exact()), 200, 100))


def test_a_gap_too_unlikely_for_floating_point_is_crossed_by_resampling():
    net = srn.Network("Off <-> On @ 1, 1\nOn -> On + Y @ 5\n-> Y @ 2", initial={"Off": 1})
    posed = Posed(net, srn.Trajectory([0], counts={"Y": [0]}, t_end=400))
    truth = posed.loglik(posed.exact())
    assert truth < -1000
    assert abs(posed.errors(posed.particles(), truth, 4, 1000).mean()) < 1.0


def test_exact_and_noisy_readings_are_unbiased():
    known = case("snapshots")
    exact = Posed(known.net, srn.Snapshots(known.times, counts=known.counts))
    assert is_unbiased(exact.errors(exact.particles(), known.loglik_by_noise["exact"], 100, 1000))
    data = srn.Snapshots(known.times, counts=known.counts, noise={"M": binomial(0.6)})
    noisy = Posed(known.net, data)
    truth = known.loglik_by_noise["binomial(0.6)"]
    assert is_unbiased(noisy.errors(noisy.particles(), truth, 100, 100))


def test_terms_match_the_exact_ones_row_by_row():
    known = case("two_causes")
    posed = Posed(known.net, [known.path] * 2)
    request = posed.at(terms=True, particles=5000)
    found, exact = (s[0].evaluate(request, range(2)) for s in (posed.particles(), posed.exact()))
    assert found.survival == pytest.approx(exact.survival, abs=0.1)
    assert found.update == pytest.approx(exact.update, abs=0.1)
    assert found.survival.sum() + found.update.sum() == pytest.approx(found.loglik.sum())


def test_a_cells_stream_depends_on_the_seed_and_the_cell_but_not_on_the_chunk():
    known = case("dimer")
    posed = Posed(known.net, [known.path] * 3)
    solver = posed.particles()[0]
    together = solver.evaluate(posed.at(particles=50), range(3)).loglik
    assert len(set(together)) == 3
    assert solver.evaluate(posed.at(particles=50), range(2, 3)).loglik[0] == together[2]
    assert solver.evaluate(posed.at(particles=50, seed=1), range(1)).loglik[0] != together[0]


@pytest.mark.parametrize(
    ("text", "outcome", "row"),
    [
        ("A -> Y @ 1", Outcome.PARTICLES_DIED, 2),
        ("A <-> B @ 1e12, 1e12\nA -> A + Y @ 1", Outcome.TOO_COSTLY, 1),
        ("A -> 2 A @ 50\nA -> A + Y @ 1e-9", Outcome.TOO_COSTLY, 1),
        ("-> A ; 9 * (2.5 - A)\nA -> A + Y @ 1", Outcome.BAD_PROPENSITY, 1),
        ("-> A @ 9\n-> Y ; sqrt(2.5 - A)", Outcome.BAD_PROPENSITY, 1),
    ],
)
def test_a_failure_gives_minus_infinity_with_its_cause_and_row(text, outcome, row):
    path = srn.Trajectory([0, 1, 2], counts={"Y": [0, 1, 2]})
    posed = Posed(srn.Network(text, initial={"A": 1}), path)
    found = posed.particles()[0].evaluate(posed.at(particles=20, terms=True), range(1))
    assert (found.loglik[0], found.outcome[0], found.row[0]) == (-np.inf, outcome, row)
    assert not np.isnan(found.survival + found.update).any()


@pytest.mark.parametrize("kind", ["filtered", "smoothed"])
def test_marginals_and_draws_match_the_reference(kind):
    known = case("two_causes")
    posed, times = Posed(known.net, known.path), np.array([1.0, known.marginal["time"], 15.0])
    request, smoothed = posed.at(particles=30_000), kind == "smoothed"
    states = posed.particles()[0].states(request, 0, times, smoothed=smoothed, draws=5000)
    assert distance(states.pmf["A"].mass[1], known.marginal[kind]) < 0.025
    assert distance(np.bincount(states.paths["A"][:, 1]) / 5000, known.marginal[kind]) < 0.04
    assert 0.2 * 30_000 < states.samples[0] <= 30_000


def test_smoothed_draws_are_whole_paths_that_obey_the_data():
    known = case("smallpox_staged")
    posed, times = Posed(known.net, known.path), np.linspace(0, 104, 40)
    paths = posed.particles()[0].states(posed.request, 0, times, smoothed=True, draws=30).paths
    removed = known.path.counts["R"][np.searchsorted(known.path.times, times, "right") - 1]
    assert (sum(paths.values()) + removed == 120).all()
    assert (np.diff(paths["S"]) <= 0).all()


def test_brief_pulses_count_by_their_length_in_the_plan_and_stop_no_particles():
    """Each of 40 pulses takes half the molecules, at a pace that could not last."""
    starts = np.arange(1, 41) * 5.0 - 2.5
    times = [0, *np.column_stack([starts, starts + 0.001]).ravel()]
    loss = srn.Schedule(times, [0.0, *[np.log(2) / 0.001, 0.0] * 40])
    net = srn.Network("-> A @ 100 \n A -> @ loss", initial={"A": 750}, rates={"loss": loss})
    cell = srn.Snapshots([200.0], {"A": [750]}, noise={"A": lambda n: pm.Normal.dist(n, 30)})
    likelihood, rates = build(net, cell, method="pf", particles=50, guide=False)
    [solver] = likelihood.solvers
    assert not solver.proposal.leap and solver.reactions == pytest.approx(40_000, rel=0.5)
    expected = stats.norm.logpdf(0, 0, np.sqrt(750 + 30**2))
    assert likelihood.evaluate(rates, seed=1).loglik[0] == pytest.approx(expected, abs=0.3)
