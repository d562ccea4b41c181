import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_srn as srn
from pymc_srn.solvers.particles.estimates import ParticleSolver
from pymc_srn.solvers.particles.filter import particle_count
from tests.support.helpers import ARRIVALS, DECAY, QUEUE, arrivals, fitted, posterior
from tests.support.reference import case

PATH = arrivals([0.7, 1.1], 2.0, "B")
QUIET = {"progressbar": False, "rng": 1}


def waiting(k, time, counts):
    """Given the departures so far, those still in an infinite-server queue are Poisson."""
    return stats.poisson.pmf(counts, k * (1 - np.exp(-time)))


@pytest.mark.parametrize("kind", ["filtered", "smoothed"])
def test_marginals_match_the_reference_and_draws_match_the_marginals(kind):
    sir = case("smallpox_sir")
    with pm.Model():
        rates = {"beta": pm.HalfNormal("beta", 0.001)}
        srn.ReactionProcess("y", sir.net, rates=rates, observed=sir.path)
        draws = posterior(beta=[sir.rates["beta"]] * 1000)
        hidden = srn.hidden_states(draws, times=[sir.marginal["time"]], kind=kind, **QUIET)
    expected = np.array(sir.marginal[kind][:15])
    np.testing.assert_allclose(hidden["I_pmf"][0, :15], expected, atol=1e-6)
    shares = np.bincount(hidden["I"].values.ravel(), minlength=15)[:15] / 1000
    np.testing.assert_allclose(shares, expected, atol=0.05)
    removed = sir.path.counts["R"][np.searchsorted(sir.path.times, sir.marginal["time"]) - 1]
    assert (hidden["S"] + hidden["I"] + removed == 120).all()


@pytest.mark.parametrize(
    ("solver", "tolerance"), [({}, 1e-6), ({"method": "pf", "particles": 5000}, 0.03)]
)
def test_marginals_are_averaged_over_draws_that_may_repeat(solver, tolerance):
    model, draws = fitted(QUEUE, PATH, **solver), posterior(k=[1.0, 1.0, 1.0, 3.0])
    hidden = srn.hidden_states(draws, model=model, times=[1.5], kind="filtered", **QUIET)
    counts = hidden["A_count"].values
    expected = 0.75 * waiting(1, 1.5, counts) + 0.25 * waiting(3, 1.5, counts)
    np.testing.assert_allclose(hidden["A_pmf"][0], expected, atol=tolerance)


def test_each_path_belongs_to_its_own_draw_and_seeds_repeat():
    model, draws = fitted(QUEUE, PATH), posterior(k=[0.01, 100.0, 100.0, 0.01])
    hidden = srn.hidden_states(draws, model=model, **QUIET)
    assert hidden["A"].dims == ("chain", "draw", "time")
    assert (hidden["A"][0, :, -1] > 40).values.tolist() == [False, True, True, False]
    assert not hidden["A"][0, 1].equals(hidden["A"][0, 2].assign_coords(draw=1))
    assert hidden.identical(srn.hidden_states(draws, model=model, **QUIET))


def test_cells_are_labelled_and_have_no_states_outside_their_records():
    model = fitted(DECAY, {"early": PATH, "late": arrivals([2.5], 4.0, "B")})
    hidden = srn.hidden_states(posterior(k=[1.0]), model=model, times=[1, 3], **QUIET)
    assert hidden["cell"].values.tolist() == ["early", "late"]
    np.testing.assert_array_equal(hidden["A"][0, 0], [[9, np.nan], [10, 9]])
    np.testing.assert_allclose(hidden["A_pmf"].sel(A_count=9), [[1, np.nan], [0, 1]])


def test_rates_and_noise_may_use_a_variable_beside_its_parent():
    with pm.Model():
        parent = pm.Beta("parent", 2, 2)
        k = pm.Gamma("k", 2, parent, shape=2)
        product = parent * k[0]
        noise = {"B": lambda count: pm.Normal.dist(count * parent, product)}
        cells = [srn.Snapshots([0.0], counts={"B": [0.3]}, noise=noise)] * 2
        srn.ReactionProcess("z", DECAY, rates={"k": k}, observed=cells)
        srn.ReactionProcess("y", QUEUE, rates={"k": parent * k}, observed=[PATH, PATH])
        draws = posterior(parent=[0.5], k=[[2.0, 6.0]])
        hidden = srn.hidden_states(draws, var_name="y", times=[2], **QUIET)
    expected = waiting(np.array([[1], [3]]), 2, hidden["A_count"].values)
    np.testing.assert_allclose(hidden["A_pmf"][:, 0], expected, atol=1e-6)


def test_two_processes_do_not_clash():
    with pm.Model():
        rates = {"k": pm.Gamma("k", 2, 1)}
        srn.ReactionProcess("y", DECAY, rates=rates, observed=PATH)
        srn.ReactionProcess("z", DECAY, rates=rates, observed=arrivals([2.5], 4.0, "B"))
        both = srn.hidden_states(posterior(k=[1.0]), **QUIET)
        alone = srn.hidden_states(posterior(k=[1.0]), var_name="z", **QUIET)
    assert (both["y_A"].sel(y_time=2), both["z_A"].sel(z_time=2)) == (8, 10)
    np.testing.assert_array_equal(alone["A"], both["z_A"])


@pytest.mark.parametrize("dim", ["time", "event"])
def test_a_dimension_of_cells_gives_way_to_those_of_the_results(dim):
    model, draws = fitted(DECAY, {"a": PATH, "b": PATH}, dims=dim), posterior(k=[1.0])
    for result in (srn.hidden_states, srn.event_terms):
        assert set(result(draws, model=model, **QUIET)["cell"].values) == {"a", "b"}


@pytest.mark.parametrize("name", ["A_count", "A_pmf", "time"])
def test_a_species_cannot_take_the_name_of_another_part_of_the_result(name):
    net = srn.Network(f"A -> {name} @ k\n{name} -> B @ 1", initial={"A": 2})
    with pytest.raises(srn.InputError, match=f"have the name '{name}'"):
        srn.hidden_states(posterior(k=[1.0]), model=fitted(net, PATH), **QUIET)
    with pytest.raises(srn.InputError, match=f"have the name '{name}'"):
        srn.smooth(net, PATH, {"k": 1.0}, draws=1)
    assert f"{name}_pmf" in srn.filter(net, PATH, {"k": 1.0})


def test_species_that_influence_nothing_seen_are_drawn_too():
    net = srn.Network(
        "-> A @ k\nA -> B + C @ 1.0\nC -> D @ 1.0\n-> E @ 50.0\nE -> D @ 1.0\nD -> @ 0.1"
    )
    model = fitted(net, PATH)
    hidden = srn.hidden_states(posterior(k=[2.0]), model=model, times=[2], **QUIET)
    np.testing.assert_allclose(hidden["A_pmf"][0], waiting(2, 2, hidden["A_count"]), atol=1e-6)
    mean = float(hidden["E_pmf"][0] @ hidden["E_count"])
    assert mean == pytest.approx(50 * (1 - np.exp(-2)), rel=0.05)


def test_nothing_hidden_gives_an_empty_result():
    model = fitted(ARRIVALS, arrivals([1.0], 2))
    assert not srn.hidden_states(posterior(k=[1.0]), model=model, **QUIET)


def test_truncated_draws_give_one_warning():
    model = fitted(QUEUE, PATH, max_counts={"A": 12})
    with pytest.warns(srn.AccuracyWarning, match="max_counts") as caught:
        srn.hidden_states(posterior(k=[0.1, 30.0, 40.0, 0.1]), model=model, **QUIET)
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:The data are impossible")
@pytest.mark.parametrize(
    ("draws", "keywords", "message"),
    [
        ({"k": [1.0]}, {"kind": "smooth"}, "Did you mean 'smoothed'"),
        ({"k": [1.0]}, {"var_name": "k"}, "not an observed ReactionProcess"),
        ({"k": [1.0]}, {"species": "B"}, "is observed"),
        ({"k": [1.0]}, {"times": [3.0]}, "use forecast"),
        ({"k": [1.0]}, {"times": [1.0, 0.5]}, "must increase"),
        ({"k": [1.0] * 10**4}, {"times": np.linspace(0, 1, 10**5)}, "8.0 GB"),
        ({"other": [1.0]}, {}, "'k', which the posterior lacks"),
        ({"k": [0.0]}, {}, "impossible"),
    ],
)
def test_bad_input_is_refused_with_its_cause(draws, keywords, message):
    with pytest.raises(srn.InputError, match=message):
        srn.hidden_states(posterior(**draws), model=fitted(QUEUE, PATH), **keywords, **QUIET)


@pytest.mark.slow
def test_paths_get_more_particles_than_a_precise_projection_needs():
    found, times = case("cascade4"), [1.0, 2.5, 4.0]
    with pm.Model():
        rates = {"birth": pm.LogNormal("birth")}
        solver = {"keep": "S3", "particles": 8, "guide": False}
        srn.ReactionProcess("y", found.net, rates=rates, observed=found.path, **solver)
        draws = posterior(birth=found.rates["birth"] + 1e-9 * np.arange(300))
        hidden = srn.hidden_states(draws, times=times, **QUIET)
        with pytest.warns(srn.AccuracyWarning, match="may be biased: 8 particles"):
            srn.hidden_states(draws.isel(draw=[0]), particles=8, **QUIET)
    assert 0 < hidden.attrs["particle_noise"] <= 1.5
    exact = srn.smooth(found.net, found.path, times=times, method="ffsp")
    for name in ("S1", "S2", "S3"):
        ours, theirs = (each[f"{name}_pmf"] @ each[f"{name}_count"] for each in (hidden, exact))
        np.testing.assert_allclose(ours, theirs, atol=0.3)


def test_a_cell_with_surprising_data_alone_gets_more_particles_for_its_paths(monkeypatch):
    net = srn.Network("-> A @ k \n A -> @ 1", initial={"A": 3})
    noise, times = {"A": lambda n: pm.Normal.dist(n, 0.7)}, [1, 2, 3]
    cells = [srn.Snapshots(times, {"A": [3, x, 3]}, noise=noise) for x in (3, 11, 4)]
    run, last = ParticleSolver.states, {}

    def states(solver, request, cell, *arguments, **keywords):
        last[cell] = particle_count(solver.problem, request, cell)
        return run(solver, request, cell, *arguments, **keywords)

    monkeypatch.setattr(ParticleSolver, "states", states)
    with pm.Model():
        solver = {"method": "pf", "particles": 100, "guide": False}
        srn.ReactionProcess("y", net, rates={"k": pm.LogNormal("k")}, observed=cells, **solver)
        hidden = srn.hidden_states(posterior(k=3 + 1e-9 * np.arange(50)), times=[2], **QUIET)
    assert last[0] == last[2] == 100 < last[1] / 3
    exact = srn.smooth(net, cells[1], rates={"k": 3}, times=[2], method="ffsp")
    mean = (exact["A_pmf"] @ exact["A_count"]).item()
    assert hidden["A"].isel(cell=1).mean().item() == pytest.approx(mean, abs=1)


@pytest.mark.slow
def test_paths_come_from_the_guided_filter_where_the_plain_one_is_noisy(monkeypatch):
    network = srn.Network("-> A @ k \n A -> B @ 1 \n B -> @ 1")
    times, noise = np.arange(1, 21), {"B": lambda n: pm.Normal.dist(n, 1)}
    counts = srn.simulate_counts(network, times, rates={"k": 100}, rng=1)["B"].values[0]
    run, were_guided = ParticleSolver.states, []

    def states(solver, *arguments, **keywords):
        were_guided.append(solver.proposal.guided)
        return run(solver, *arguments, **keywords)

    monkeypatch.setattr(ParticleSolver, "states", states)
    with pm.Model():
        data = srn.Snapshots(times, {"B": counts}, noise=noise)
        rates = {"k": pm.LogNormal("k", np.log(100), 0.1)}
        srn.ReactionProcess("y", network, rates=rates, observed=data, method="pf")
        hidden = srn.hidden_states(posterior(k=[100.0]), times=times, particles=200, **QUIET)
    assert were_guided and all(were_guided)
    np.testing.assert_allclose(hidden["B"].values.ravel(), counts, atol=5)


@pytest.mark.filterwarnings("ignore:The hidden states of 'y' may be biased")
def test_a_draw_at_which_every_particle_dies_is_solved_again_with_more():
    """At the last draw, one particle in 3,000 keeps the molecule that the jump needs."""
    net = srn.Network("A -> @ loss \n A -> B @ 1", initial={"A": 1})
    solver = {"method": "pf", "particles": 10, "guide": False}
    with pm.Model():
        rates = {"loss": pm.LogNormal("loss", -3, 1)}
        srn.ReactionProcess("y", net, rates=rates, observed=arrivals([1.0], 2.0, "B"), **solver)
        draws = posterior(loss=[0.1, 8.0])
        hidden = srn.hidden_states(draws, times=[0.5, 1.5], particles=10, **QUIET)
        terms = srn.event_terms(draws, **QUIET)
    assert hidden["A"].values.tolist() == [[[1, 0], [1, 0]]]
    np.testing.assert_allclose(terms["loglik"].values[0].sum(axis=1), [-1.1, -9.0], atol=2.5)
