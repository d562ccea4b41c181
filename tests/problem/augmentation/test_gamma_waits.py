import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_srn as srn
from tests.support.engine import assert_same_pmf

WAIT = stats.gamma(4, scale=3 / 4)
LATENT = srn.Network("onset: E -> I @ 1 / 3", stages={"onset": 4}, initial={"E": 5})


def test_the_wait_is_gamma_with_the_same_mean_and_its_stages_stay_hidden():
    found = srn.solve_cme(LATENT, [2.0])
    assert set(found) == {"E_pmf", "I_pmf", "error_bound"}
    assert_same_pmf(found["E_pmf"][0], stats.binom.pmf(range(6), 5, WAIT.sf(2)))
    assert LATENT.species == srn.simulate(LATENT, 9, rng=1).species == ("E", "I")


@pytest.mark.parametrize("watched", ["E", "I", "onset"])
def test_watched_onsets_have_the_density_of_ordered_waits(watched):
    counts = [2, 1, 0] if watched == "E" else [0, 1, 2]
    path = srn.Trajectory([0, 1.5, 4.0], counts={watched: counts})
    # A record's first count overrides the network's.
    text, start = ("onset: E -> @ 1 / 3", 7) if watched == "E" else (LATENT.text, 2)
    network = srn.Network(text, stages={"onset": 4}, initial={"E": start})
    assert srn.loglik(network, path) == pytest.approx(np.log(2 * WAIT.pdf([1.5, 4]).prod()))


def test_doses_and_resets_enter_the_first_stage():
    text = "onset: E -> I @ 1 / 3 \n at 1: E = 2 \n at 2: E += 1"
    network = srn.Network(text, stages={"onset": 4}, initial={"E": 3})
    expected = np.convolve(stats.binom.pmf(range(3), 2, WAIT.sf(3)), [WAIT.cdf(2), WAIT.sf(2)])
    assert_same_pmf(srn.solve_cme(network, [4.0], species="E")["E_pmf"][0], expected)


def test_two_gamma_waits_compete_and_transitions_follow_them():
    text = "home: Ill -> Well @ 1 / 3 \n die: Ill -> Dead @ 0.2"
    network, other = srn.Network(text, stages={"home": 4, "die": 2}), stats.gamma(2, scale=2.5)
    found = srn.transitions(network, [2.0]).sel(source="Ill")
    home = integrate.quad(lambda t: WAIT.pdf(t) * other.sf(t), 0, 2)[0]
    stay = integrate.quad(lambda t: WAIT.sf(t) * other.sf(t), 0, np.inf)[0]
    assert found["probability"].sel(target="Well").item() == pytest.approx(home)
    assert found["mean_stay"].item() == pytest.approx(stay)
    patient = srn.Snapshots.from_states([1, 2, 3], ["Ill", "Ill", "Well"], exact="Well")
    assert srn.loglik(network, patient) == pytest.approx(np.log(WAIT.pdf(2) * other.sf(2)))


def test_pairs_are_taken_from_every_stage_alike():
    text, counts = "wait: A -> @ 0 \n 2 A -> B @ 0.3 \n A -> ; 0.2 * A^2", {"A": 6}
    staged = srn.Network(text + "\n age: A -> A @ 2", initial=counts, stages={"age": 3})
    expected = srn.solve_cme(srn.Network(text, initial=counts), [0.4])
    assert_same_pmf(srn.solve_cme(staged, [0.4])["B_pmf"], expected["B_pmf"])


def test_a_stationary_queue_is_poisson_whatever_its_stages():
    network = srn.Network("-> M @ 2 \n go: M -> @ 1", stages={"go": 2}, stationary=True)
    data = srn.Population(0.0, {"M": [0, 1, 5]})
    assert srn.loglik(network, data) == pytest.approx(stats.poisson.logpmf([0, 1, 5], 2).sum())
    assert_same_pmf(srn.solve_cme(network, [1.0])["M_pmf"][0], stats.poisson.pmf(range(30), 2))


@pytest.mark.parametrize("solver", [{"method": "ffsp"}, {"method": "moments", "keep": []}])
def test_an_inferred_start_is_all_in_the_first_stage(solver):
    """A Poisson number of independent molecules stays Poisson, which the moments hold exactly."""
    network = srn.Network("onset: E -> @ 1 / 3", stages={"onset": 2})
    left, data = stats.gamma(2, scale=1.5).sf(2), srn.Snapshots([2.0], {"E": [4]})
    with pm.Model() as model:
        start = {"E": pm.Poisson.dist(pm.Flat("mean", initval=6.0))}
        srn.ReactionProcess("y", network, initial=start, observed=data, **solver)
    value, slope = model.compile_fn([model.logp(), model.dlogp()], mode="FAST_COMPILE")(
        {"mean": 7.0}
    )
    precision = 1e-7 if solver["method"] == "ffsp" else 5e-3
    assert value == pytest.approx(stats.poisson.logpmf(4, 7 * left), abs=precision)
    assert slope[0] == pytest.approx(4 / 7 - left, abs=precision)


def test_a_wait_needs_one_molecule():
    with pytest.raises(srn.InputError, match="make a species that waits"):
        srn.Network("make: -> M @ 1", stages={"make": 3})
