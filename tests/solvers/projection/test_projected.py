import numpy as np
import pytest
from scipy import linalg, stats

import pymc_srn as srn
from pymc_srn.problem.requests import Outcome
from pymc_srn.solvers.ffsp.kernels.structures import Job
from pymc_srn.solvers.keep import choose_kept
from tests.support.noises import binomial
from tests.support.posed import Posed, distance, rms
from tests.support.reference import case

GENE = "Off <-> On @ 0.7, 1.1\nOn -> On + M @ 6\nM -> @ 1"
REPORTER = srn.Network(f"{GENE}\nM -> M + Y @ 0.8", initial={"Off": 1, "M": stats.poisson(2)})
FLASHES = srn.Trajectory([0, 0.5, 1, 1.5, 3.5], counts={"Y": [0, 1, 2, 3, 4]}, t_end=4)


def full_filter(timeline, size=30):
    """Solve REPORTER densely: the law of (On, M) at both ends of each segment, and the loglik."""
    m, on = np.arange(size), np.diag([0.0, 1.0])
    switch = np.kron([[0, 1.1], [0.7, 0]], np.eye(size))
    inflow = switch + 6 * np.kron(on, np.eye(size, k=-1)) + np.kron(np.eye(2), np.diag(m[1:], 1))
    flash = 0.8 * np.tile(m, 2)
    generator = inflow - np.diag(inflow.sum(axis=0) + flash)
    steps = {length: linalg.expm(generator * length) for length in set(timeline.duration.round(12))}
    rho, laws = np.append(stats.poisson.pmf(m, 2), 0 * m), []
    for length, jump in zip(timeline.duration.round(12), timeline.jump, strict=True):
        laws.append([rho, steps[length] @ rho])
        rho = laws[-1][1] * (flash if jump >= 0 else 1)
    return np.reshape(laws, (-1, 2, 2, size)), np.log(rho.sum())


def test_with_exact_propensities_the_projection_converges_at_second_order():
    errors = []
    for step in (1 / 8, 1 / 16, 1 / 32):
        posed = Posed(REPORTER, FLASHES, time_step=step, max_counts={"M": 29})
        (block,) = posed.projected("M")
        grid = block.grid(posed.request, 0, np.array([4.0]))
        laws, loglik = full_filter(grid.timeline)
        on = laws[:, :, 1] / laws.sum(axis=2).clip(1e-300)
        on[:, 0] = on.mean(axis=1)

        def tables(lattice, _, on=on):
            return np.ascontiguousarray(on[:, :, None, lattice.counts[:, 0].astype(int)])

        job = Job(posed.request.rates, np.zeros((0, 1)), 1e-9, outputs=1, tabulate=tables)
        answer = block.space.solve(grid.segments, job)
        (pmf,) = answer.marginals(answer.job.filtered).popitem()[1]
        full = laws[-1, 1].sum(axis=0) / laws[-1, 1].sum()
        errors.append([abs(answer.job.loglik[-1] - loglik), distance(pmf, full)])
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.3)
    assert max(errors[-1]) < 2e-3


@pytest.mark.parametrize("keep", [(), ("M",), ("On",)])
def test_any_keep_converges_as_particles_grow(keep):
    posed = Posed(REPORTER, FLASHES)
    truth, solvers = posed.loglik(posed.exact()), posed.projected(*keep)
    few, many = (
        rms(posed.errors(solvers, truth, 40, 100)),
        rms(posed.errors(solvers, truth, 6, 20_000)),
    )
    assert many < min(0.04, few / 3)


def test_keeping_everything_is_exact():
    posed = Posed(REPORTER, FLASHES)
    truth = posed.loglik(posed.exact())
    assert posed.loglik(posed.projected("On", "M")) == pytest.approx(truth, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "keep"),
    [("bistable", ["M1", "M2"]), ("stationary", []), ("smallpox_staged", ["I", "E3"])],
)
@pytest.mark.parametrize("estimator", ["cells", "regression"])
def test_both_estimators_match_the_reference(name, keep, estimator):
    known = case(name)
    posed = Posed(known.net, known.path, estimator=estimator)
    assert rms(posed.errors(posed.projected(*keep), known.loglik, 3, 4000)) < 0.25


@pytest.mark.parametrize(
    "reaction",
    ["A -> A + Y ; 4 * A / (A + B)", "B -> Y ; 2", "2 B -> Y @ 0.5", "A + B -> Y @ k\n-> Y @ 0.3"],
)
def test_laws_of_every_form_are_projected(reaction):
    net = srn.Network(f"-> A @ 2\nA -> B @ 1\nB -> @ 1\n{reaction}")
    rates = {"k": srn.Schedule([0, 1.2], [1.5, 0.3])} if "k" in net.parameters else None
    posed = Posed(net, FLASHES, rates)
    errors = posed.errors(posed.projected("A"), posed.loglik(posed.exact()), 12, 20_000)
    assert abs(errors.mean()) < 0.1  # one run's sd is up to 0.15


def test_counts_that_only_pile_up_still_get_steps():
    net = srn.Network("-> A @ 2\nA -> A + B @ 1\nB -> B + C @ 1")
    posed = Posed(net, srn.Snapshots([2.0], counts={"C": [0]}))
    assert rms(posed.errors(posed.projected("C"), posed.loglik(posed.exact()), 3, 20_000)) < 0.05


def test_a_short_lived_dropped_species_is_left_to_the_particles():
    # Snapshots almost never catch I, so tables would say that B is never made.
    net = srn.Network("-> I @ 3\nI -> B @ 1e7\nB -> @ 1\nB -> B + Y @ 1", initial={"B": 1})
    instant = Posed(srn.Network("-> B @ 3\nB -> @ 1\nB -> B + Y @ 1", initial={"B": 1}), FLASHES)
    posed = Posed(net, FLASHES)
    assert rms(posed.errors(posed.projected("B"), instant.loglik(instant.exact()), 3, 2000)) < 0.2


def test_a_tail_that_no_particle_reaches_is_resolved():
    known = case("cascade4")
    posed, times = Posed(known.net, known.path), np.array([known.path.t_end])
    block = posed.projected("S1")[0]
    runs = [
        block.states(posed.at(seed=seed, particles=500), 0, times, smoothed=False, draws=2)
        for seed in range(10)
    ]
    # The particles' own estimate would have a relative error of 2.4 at best.
    assert rms(np.array([run.pmf["S1"].mass[0, 8:].sum() for run in runs]) / 3.4067e-4 - 1) < 0.5
    assert set(runs[0].pmf) == set(runs[0].paths) == {"S1", "S2", "S3"}


def test_smoothed_marginals_come_from_the_particles():
    found = srn.smooth(REPORTER, FLASHES, times=[1.0], keep="M", particles=30_000, rng=1)
    exact = srn.smooth(REPORTER, FLASHES, times=[1.0])
    assert found["effective_particles"] < 30_000
    names = [name for name in exact if name.endswith("_pmf")]
    assert max(distance(found[name][0].values, exact[name][0].values) for name in names) < 0.03


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("population", [False, True])
def test_snapshots_converge_to_the_exact_value(noisy, population):
    noise, times, counts = {"M": binomial(0.7)} if noisy else None, [1, 2, 2.5, 4], [0, 3, 2, 5]
    data = srn.Snapshots(times, counts={"M": counts}, noise=noise)
    if population:
        pairs = [*zip(times, counts, strict=True), (4, 5), (4, 1)]
        data = [srn.Snapshots([time], counts={"M": [count]}, noise=noise) for time, count in pairs]
    posed = Posed(srn.Network(GENE, initial={"Off": 1}), data)
    request = posed.at(particles=30_000, terms=True)
    found, exact = (
        solvers[0].evaluate(request, posed.cells)
        for solvers in (posed.projected("M"), posed.exact())
    )
    assert found.loglik == pytest.approx(exact.loglik, abs=0.05)
    assert found.survival + found.update == pytest.approx(exact.survival + exact.update, abs=0.05)


def test_in_a_population_a_reading_may_lie_past_every_particle_but_not_past_the_possible():
    data = [srn.Snapshots([4.0], counts={"M": [count]}) for count in (0, 17)]
    posed = Posed(srn.Network(GENE, initial={"Off": 1}), data)
    assert posed.loglik(posed.particles()) == -np.inf
    assert posed.loglik(posed.projected("M")) == pytest.approx(posed.loglik(posed.exact()), rel=0.1)
    never = Posed(srn.Network(GENE.replace("0.7", "0"), initial={"Off": 1}), data)
    found = never.projected("M")[0].evaluate(never.request, never.cells)
    assert found.loglik == pytest.approx([0, -np.inf])


def test_dead_particles_are_reported_with_the_row():
    net = srn.Network("A -> B @ 1\nB -> Y @ 1", initial={"A": 2})
    posed = Posed(net, FLASHES)
    found = posed.projected()[0].evaluate(posed.request, range(1))
    assert (found.loglik[0], found.outcome[0], found.row[0]) == (-np.inf, Outcome.PARTICLES_DIED, 3)


def test_a_bad_propensity_at_the_planning_rates_is_named():
    net = srn.Network("-> A ; 9 * (2.5 - A)\nA -> B @ 1\nB -> Y @ 1")
    with pytest.raises(srn.InputError, match=r"Before row 1 .* is -4.5, with A = 3"):
        Posed(net, FLASHES).projected("B")


def test_too_many_kept_states_name_the_remedy():
    known = case("cascade8")
    with pytest.raises(srn.InputError, match="Keep fewer species"):
        Posed(known.net, known.path, max_states=300).projected("S5", "S6", "S7")


@pytest.mark.parametrize("estimator", ["cells", "regression"])
def test_ump_is_right_where_the_past_tells_nothing_more(estimator):
    # In an open linear chain the counts are independent, of each other and of the departures.
    net = srn.Network("-> A @ 2\nA -> B @ 2\nB -> Y @ 1", initial={"A": stats.poisson(1)})
    posed = Posed(net, FLASHES, method="ump", estimator=estimator)
    truth = posed.loglik(posed.exact())
    assert rms(posed.errors(posed.projected("B"), truth, 3, 20_000)) < 0.15


def test_ump_keeps_a_bias_that_cmp_does_not_have():
    errors = {}
    for method in ("ump", "cmp"):
        posed = Posed(REPORTER, FLASHES, method=method)
        errors[method] = posed.errors(posed.projected(), posed.loglik(posed.exact()), 3, 20_000)
    assert abs(errors["ump"].mean()) > 5 * max(rms(errors["cmp"]), errors["ump"].std())


def plans_choice(name):
    known = case(name)
    posed = Posed(known.net, known.path)
    kept = choose_kept(posed.problem, posed.blocks[0], ())
    return posed, posed.projected(*kept), known.loglik


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cascade8", "relay"])
def test_cmp_has_under_seven_tenths_of_the_particle_filters_error(name):
    posed, solvers, truth = plans_choice(name)
    cmp, pf = (rms(posed.errors(s, truth, 120, 500)) for s in (solvers, posed.particles()))
    assert cmp < 0.7 * pf


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cascade8", "cascade30", "relay", "smallpox_staged"])
def test_cmp_converges_on_the_reference_cases(name):
    posed, solvers, truth = plans_choice(name)
    few, many = (
        rms(posed.errors(solvers, truth, 20, 500)),
        rms(posed.errors(solvers, truth, 3, 15_000)),
    )
    assert many < min(0.35, few / 2.5)
