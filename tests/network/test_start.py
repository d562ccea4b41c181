import numpy as np
import pytest
from scipy import stats

from pymc_srn import InputError, Network, simulate_counts
from pymc_srn.network.start import draw_start, start_distribution

GENE = "Off <-> On @ a, b\nOn -> On + M @ k"


@pytest.mark.parametrize(
    "initial, cause",
    [
        ({"Of": 1}, "Did you mean 'Off'"),
        ({"M": -1}, "whole number"),
        ({"M": 2.5}, "whole number"),
        ({"M": 1e-21}, "whole number"),
        ({"M": np.nan}, "whole number"),
        ({"M": 10**400}, "whole number"),
        ({"M": "3"}, "not str"),
        ({"M": stats.norm(3)}, "discrete"),
        ({"M": stats.poisson}, "frozen"),
        ({"M": stats.poisson(-1)}, "valid"),
        ({"M": stats.poisson([1, 2])}, "one valid"),
        ({"M": stats.poisson(1, loc=0.5)}, "on the counts"),
        ({"M": stats.skellam(1, 1)}, "on the counts"),
        ({"M": stats.rv_discrete(values=([0, 0.5], [0.5, 0.5]))}, "on the counts"),
        ([(0.5, {"On": 1}), (0.4, {"Off": 1})], "add up to 0.9"),
        ([(1.5, {"On": 1}), (-0.5, {"Off": 1})], "negative"),
        ([({"On": 1}, 1.0)], "list of"),
        ([1, 0, 0], "list of"),
        ([], "list of"),
    ],
)
def test_a_start_that_is_no_law_of_counts_is_refused(initial, cause):
    with pytest.raises(InputError, match=cause):
        Network(GENE, initial=initial)


def test_a_count_off_by_rounding_is_whole():
    assert Network(GENE, initial={"M": 3.0000000001}).initial == {"Off": 0, "On": 0, "M": 3}


def test_a_mixture_is_conditioned_by_bayes_rule():
    initial = [(0.3, {"On": 1, "M": stats.poisson(6)}), (0.7, {"Off": 1, "M": stats.poisson(1)})]
    (on, first), (off, second) = start_distribution(Network(GENE, initial=initial), {"M": 3})
    assert on / off == pytest.approx(0.3 * 6**3 * np.exp(-6) / (0.7 * np.exp(-1)))
    assert on + off == pytest.approx(1)
    assert (first, second) == ({"Off": 0, "On": 1, "M": 3}, {"Off": 1, "On": 0, "M": 3})


def test_conditioning_far_in_the_tail_does_not_underflow():
    network = Network(GENE, initial={"On": 1, "M": stats.poisson(1)})
    assert start_distribution(network, {"M": 900}) == ((1.0, {"Off": 0, "On": 1, "M": 900}),)


def test_a_count_that_differs_between_states_selects_among_them():
    network = Network(GENE, initial=[(0.5, {"On": 1}), (0.5, {"Off": 1})])
    assert start_distribution(network, {"On": 1, "M": 4}) == ((1.0, {"Off": 0, "On": 1, "M": 4}),)
    with pytest.raises(InputError, match="On = 2, to which initial gives no probability"):
        start_distribution(network, {"On": 2})


def test_an_override_may_not_change_a_pool_with_hidden_members():
    with pytest.raises(InputError, match=r"total Off \+ On by \+1"):
        start_distribution(Network(GENE, initial={"Off": 1}), {"On": 1})


@pytest.mark.parametrize(
    "initial, observed", [({}, {"On": 1}), ({"Off": 1}, {"On": 2, "Off": 0}), ({"M": 1}, {"M": 7})]
)
def test_an_empty_pool_a_watched_pool_and_a_free_count_are_overridden(initial, observed):
    [(_, state)] = start_distribution(Network(GENE, initial=initial), observed)
    assert state == {"Off": 0, "On": 0, "M": 0} | observed


def test_a_stationary_start_is_left_as_declared():
    network = Network(GENE, initial={"Off": 1}, stationary=True)
    assert start_distribution(network, {"On": 1}) == ((1.0, {"Off": 1, "On": 0, "M": 0}),)


@pytest.mark.parametrize("name, cause", [("m", "Did you mean 'M'"), ("N", "no species")])
def test_only_species_can_be_observed(name, cause):
    with pytest.raises(InputError, match=cause):
        start_distribution(Network(f"{GENE}\nN := 2 * M"), {name: 1})


def test_draws_follow_the_mixture_and_the_seed():
    network = Network(GENE, initial=[(0.3, {"On": 1, "M": stats.poisson(6)}), (0.7, {"Off": 1})])
    draws, again = (
        draw_start(network, start_distribution(network), 20_000, np.random.default_rng(0))
        for _ in range(2)
    )
    off, on, mrna = draws.T
    assert (draws == again).all() and (off + on == 1).all() and not mrna[off == 1].any()
    assert on.mean() == pytest.approx(0.3, abs=0.013)
    assert mrna[on == 1].mean() == pytest.approx(6, abs=0.13)


def test_a_mixture_too_large_to_write_out_is_refused():
    text = "".join(f"S{i} -> @ k\n" for i in range(2000))
    with pytest.raises(InputError, match="10,000 states of 2,000 species"):
        Network(text, initial=[(1e-4, {"S1": count}) for count in range(10_000)])


@pytest.mark.filterwarnings("error")
def test_a_count_that_a_stationary_start_forgets_gets_a_warning():
    text = "Off <-> On @ 1, 1\nOn -> On + M @ 1\nM -> P @ 1\nP -> Spent @ 1"
    network = Network(text, initial={"Off": 1, "Spent": 3}, stationary=True)
    started = {"Off": 1, "M": 4}
    with pytest.warns(UserWarning, match="'M' in initial has no effect"):
        Network(text, initial=started, stationary=True)
    with pytest.warns(UserWarning, match="'M' in initial has no effect"):
        network.replace(initial=started)
    with pytest.warns(UserWarning, match="'M' in initial has no effect"):
        simulate_counts(network, [0], initial=started)
    assert Network(text, initial=started).replace(stationary=True).initial["M"] == 4
