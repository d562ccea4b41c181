import numpy as np
import pytest
from scipy import sparse, stats
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

import pymc_srn as srn
from pymc_srn.problem.timeline import cut
from pymc_srn.queries.master_equation import pose, unobserved
from pymc_srn.solvers.ffsp.kernels.structures import Job
from pymc_srn.solvers.ffsp.segments import build_segments
from pymc_srn.solvers.ffsp.widening import StateSpace

TIMES = np.array([0.0, 0.1, 0.5, 0.5, 2.0])
COUNTS = np.arange(400)
BIRTH_DEATH = srn.Network("-> M @ k\nM -> @ d", initial={"M": 7}, rates={"k": 20.0, "d": 1.5})


def birth_death(time, k=20.0, d=1.5):
    """The survivors of the first 7 are binomial, and the newcomers Poisson."""
    alive = np.exp(-d * time)
    newcomers = stats.poisson.pmf(COUNTS, k / d * (1 - alive))
    return np.convolve(stats.binom.pmf(np.arange(8), 7, alive), newcomers)[: len(COUNTS)]


def cascade(length, species, time):
    """Molecules move independently, so each count is a Poisson plus binomials."""
    drift = 5 * np.eye(length, k=-1) - np.diag([6.0] * (length - 1) + [1.0])
    moved = expm(drift * time)
    mean = np.linalg.solve(drift, (moved - np.eye(length))[:, 0] * 10)[species]
    pmf = stats.poisson.pmf(COUNTS, max(mean, 0))
    for count, chance in zip((5, 5, 4), moved[species], strict=False):
        pmf = np.convolve(pmf, stats.binom.pmf(np.arange(count + 1), count, np.clip(chance, 0, 1)))
    return pmf[: len(COUNTS)]


def shortfall(found, name, truth):
    pmf = found[f"{name}_pmf"].values
    return np.array(truth) - np.pad(pmf, ((0, 0), (0, len(COUNTS) - pmf.shape[1])))


def assert_bounded(found, name, truth):
    missing = shortfall(found, name, truth)
    assert missing.min() > -1e-11
    assert (np.abs(missing).sum(axis=1) <= found["error_bound"].values + 1e-11).all()


@pytest.mark.parametrize("tol", [1e-3, 1e-8])
def test_birth_and_death_match_the_closed_form_within_tol(tol):
    found = srn.solve_cme(BIRTH_DEATH, TIMES, tol=tol)
    assert found["M_pmf"].dims == ("time", "M_count")
    assert found["error_bound"].max() <= tol
    assert_bounded(found, "M", [birth_death(time) for time in TIMES])


def test_a_monomolecular_chain_matches_the_closed_form():
    found = srn.solve_cme(srn.models.linear_cascade(3), [0.2, 1.0], tol=1e-6)
    assert found["error_bound"].max() <= 1e-6
    for i in range(3):
        assert_bounded(found, f"S{i + 1}", [cascade(3, i, time) for time in (0.2, 1.0)])


@pytest.mark.parametrize("most", [7, 12, 20])
def test_the_bound_is_the_whole_error_in_a_tight_box(most):
    with pytest.warns(srn.AccuracyWarning, match="Raise max_counts"):
        found = srn.solve_cme(BIRTH_DEATH, TIMES, max_counts={"M": most})
    truth = [birth_death(time) for time in TIMES]
    assert found["error_bound"][-1] > 0.01
    assert_bounded(found, "M", truth)
    np.testing.assert_allclose(shortfall(found, "M", truth).sum(1), found["error_bound"], atol=1e-9)


def test_the_bound_covers_what_is_lost_upstream():
    with pytest.warns(srn.AccuracyWarning):
        found = srn.solve_cme(srn.models.linear_cascade(2), TIMES, max_counts={"S1": 6})
    assert_bounded(found, "S2", [cascade(2, 1, time) for time in TIMES])


def test_the_bound_covers_the_tail_of_a_random_start():
    net = BIRTH_DEATH.replace(initial={"M": stats.poisson(10)})
    with pytest.warns(srn.AccuracyWarning):
        found = srn.solve_cme(net, [0.0], max_counts={"M": 12})
    assert found["error_bound"].item() == pytest.approx(stats.poisson.sf(12, 10))


def test_a_poisson_start_stays_poisson_under_a_schedule():
    net = BIRTH_DEATH.replace(initial={"M": stats.poisson(3)})
    found = srn.solve_cme(net, [0, 1, 2], rates={"k": srn.Schedule([0, 1], [60.0, 0.0])})
    peak = 40 - 37 * np.exp(-1.5)
    assert found["error_bound"].max() <= 1e-8
    assert_bounded(found, "M", [stats.poisson.pmf(COUNTS, m) for m in (3, peak, peak / np.e**1.5)])


def test_a_stationary_start_stays_until_the_rates_change():
    net = BIRTH_DEATH.replace(stationary=True)
    found = srn.solve_cme(net, [0, 1, 2], rates={"k": srn.Schedule([0, 1], [15.0, 0.0])})
    truth = [stats.poisson.pmf(COUNTS, mean) for mean in (10, 10, 10 * np.exp(-1.5))]
    assert np.abs(shortfall(found, "M", truth)).max() < 1e-8


def test_a_mixed_start_mixes_the_laws():
    net = srn.Network("A -> @ 1.0", initial=[(0.25, {"A": 1}), (0.75, {"A": 4})])
    laws = [stats.binom.pmf(COUNTS, count, np.exp(-1)) for count in (1, 4)]
    assert_bounded(srn.solve_cme(net, 1.0), "A", [0.25 * laws[0] + 0.75 * laws[1]])


def test_species_that_do_not_influence_those_asked_for_cost_nothing():
    found = srn.solve_cme(srn.models.linear_cascade(30), TIMES, species="S1", max_states=100)
    assert set(found) == {"S1_pmf", "error_bound"}
    assert_bounded(found, "S1", [cascade(30, 0, time) for time in TIMES])


def test_independent_and_constant_species_are_solved_apart():
    net = srn.Network("-> A @ 30\n-> B @ 20\nC -> C @ 1", initial={"C": 2})
    found = srn.solve_cme(net, [1.0], max_states=200)
    assert_bounded(found, "A", [stats.poisson.pmf(COUNTS, 30)])
    assert_bounded(found, "B", [stats.poisson.pmf(COUNTS, 20)])
    assert found["C_pmf"].values.tolist() == [[0, 0, 1]]


def test_a_rare_fast_burst_is_held_to_tol():
    net = srn.Network("Off -> On @ 0.1\nOn -> On + M @ 300", initial={"Off": 1})
    found = srn.solve_cme(net, [1.0], species="M", tol=1e-2)
    assert found["error_bound"].item() <= 1e-2
    assert found["M_pmf"][0, 200:].sum() == pytest.approx(1 - np.exp(-0.1 / 3), abs=1e-2)


def test_an_explosion_is_refused_or_counted_as_lost():
    net = srn.Network("2 A -> 3 A @ 1", initial={"A": 2})
    with pytest.raises(srn.InputError, match="explosive"):
        srn.solve_cme(net, [5.0])
    with pytest.warns(srn.AccuracyWarning, match="explosive"):
        found = srn.solve_cme(net, [5.0], max_counts={"A": 30})
    assert found["error_bound"].item() > 0.999
    assert found["A_pmf"][0, 2] == pytest.approx(np.exp(-10))


def test_too_many_states_suggest_keep():
    with pytest.raises(srn.InputError, match=r"max_states = 1,000 .* keep=\['S8'\]"):
        srn.solve_cme(srn.models.linear_cascade(8), [1.0], max_states=1000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1, 0.5]}, "Sort the times"),
        ({"times": [-1]}, "from 0 on"),
        ({"species": "m"}, "Did you mean 'M'"),
        ({"species": []}, "names no species"),
        ({"keep": "M", "species": "On"}, "Add it to keep"),
        ({"method": "cmp"}, "needs keep"),
        ({"method": "pf"}, "simulate_counts"),
        ({"rates": {"k_tx": srn.Schedule([0.5], [1.0])}}, "Schedule begins"),
    ],
)
def test_bad_input_is_refused_with_the_fix(options, message):
    with pytest.raises(srn.InputError, match=message):
        srn.solve_cme(srn.models.telegraph(), **{"times": [1.0]} | options)


def test_a_negative_propensity_is_refused():
    with pytest.raises(srn.InputError, match="negative or not finite"):
        srn.solve_cme(srn.Network("-> A ; 2.5 - A"), [1.0])


@pytest.mark.parametrize("method", ["cmp", "ump"])
def test_a_projection_is_as_close_to_the_closed_form_as_it_reports(method):
    times = [0.5, 1.0, 2.0]
    net = srn.models.linear_cascade(8)
    truth = [cascade(8, 7, time) for time in times]
    runs = [srn.solve_cme(net, times, keep="S8", method=method, rng=seed) for seed in range(3)]
    distance = np.mean([np.abs(shortfall(run, "S8", truth)).sum(axis=1) / 2 for run in runs])
    reported = np.mean([run["projection_error"] + run["time_step_error"] for run in runs])
    assert distance < 0.03
    assert distance == pytest.approx(reported, rel=0.7)


def test_a_projection_takes_short_steps_where_nothing_relaxes():
    net = srn.Network("-> A @ 2\nA -> A + B @ 2\nB -> B + C @ 2")
    pmf = srn.solve_cme(net, [1.0], keep="C", particles=4000, rng=1)["C_pmf"]
    assert (pmf * pmf["C_count"]).sum().item() == pytest.approx(8 / 6, rel=0.06)


def test_a_noisy_projection_warns_and_equal_seeds_agree():
    net = srn.models.linear_cascade(3)
    with pytest.warns(srn.AccuracyWarning, match="Raise particles"):
        runs = [srn.solve_cme(net, [2.0], keep="S3", particles=20, rng=1) for _ in range(2)]
    assert runs[0].identical(runs[1])


def test_tables_that_misfit_in_every_run_are_reported():
    """The chance that the gene is on is a step in M, which no parabola fits."""
    net, rates = srn.models.telegraph(), {"k_tx": 60.0}
    exact = srn.solve_cme(net, [2.0], rates, species="M")["M_pmf"].values[0]
    with pytest.warns(srn.AccuracyWarning) as caught:
        found = srn.solve_cme(net, [2.0], rates, keep="M", estimator="regression", rng=1)
    assert "too few of them fall in each state" in str(caught[0].message)
    distance = np.abs(shortfall(found, "M", [np.pad(exact, (0, 400 - len(exact)))])).sum() / 2
    assert found["projection_error"].item() == pytest.approx(distance, rel=0.5)


def test_exact_conditional_propensities_preserve_the_marginal_as_the_step_shrinks():
    """The forward projection theorem, on a gene that its own product switches off."""
    net = srn.Network(
        "Off -> On @ 2\nOn + M -> Off + M @ 0.7\nOn -> On + M @ 8\nM -> @ 1", initial={"On": 1}
    )
    counts, t_end = np.arange(30), 1.5
    birth, death = np.eye(30, k=-1), np.diag(counts[1:], k=1)
    flow = np.block([[death, np.diag(0.7 * counts)], [2 * np.eye(30), death + 8 * birth]])
    generator = sparse.csr_array(flow - np.diag(flow.sum(axis=0)))
    joint = expm_multiply(generator, np.eye(60)[30], 0, t_end, 129).reshape(-1, 2, 30)
    # The joint law is tabulated at the midpoints of the steps too.
    on_given_count = joint[:, 1] / np.maximum(joint.sum(axis=1), 1e-300)

    problem, request = pose(net, unobserved(t_end), None, {"max_counts": {"M": 29}})
    space = StateSpace(problem, problem.blocks(["M"])[0], ("M",))
    errors = []
    for steps in (8, 16, 32, 64):
        timeline = cut(problem.timeline, np.linspace(0, t_end, steps + 1), output=True)
        segments = build_segments(space.layout, timeline, problem.start_of, merge=False)
        middles = np.rint((timeline.end - timeline.duration / 2) / t_end * 128).astype(int)

        def tables(lattice, _, middles=middles):
            values = on_given_count[middles][:, lattice.counts[:, 0].astype(int)]
            return np.ascontiguousarray(values[:, None, None].repeat(2, axis=1))

        job = Job(request.rates, request.noise_table, 1e-10, outputs=steps + 1, tabulate=tables)
        space.fit([(segments, job)])
        answer = space.solve(segments, job)
        (pmf,) = answer.marginals(answer.job.filtered).values()
        errors.append(np.abs(pmf - joint[:: 128 // steps].sum(axis=1)).sum(axis=1).max())
    assert errors[-1] < 5e-4
    np.testing.assert_allclose(np.log2(errors[:-1]) - np.log2(errors[1:]), 2, atol=0.4)
