"""One individual's transitions, against SciPy's matrix exponential and closed forms."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm

import pymc_srn as srn

ILLNESS = srn.Network("Well -> Ill @ a \n Ill -> Dead @ b \n Well -> Cured @ c")


def random_chain(rng, cases):
    """Return a network, labelled rates, and the generators (case, source, target)."""
    size = rng.integers(2, 6)
    pairs = [(i, j) for i in range(size) for j in range(size) if j == i + 1 or rng.random() < 0.3]
    pairs = [(i, j) for i, j in pairs if i != j]
    net = srn.Network("\n".join(f"S{i} -> S{j} @ k{i}{j}" for i, j in pairs))
    generators = np.zeros((cases, size, size))
    generators[:, *np.transpose(pairs)] = rng.lognormal(0, 1.5, (cases, len(pairs)))
    rates = {f"k{i}{j}": xr.DataArray(generators[:, i, j], dims="draw") for i, j in pairs}
    return net, rates, generators - np.eye(size) * generators.sum(axis=2, keepdims=True)


@pytest.mark.parametrize("seed", range(8))
def test_a_random_chain_under_a_schedule(seed):
    net, rates, later = random_chain(np.random.default_rng(seed), 3)
    size, name = len(net.species), "k01"
    rates[name] = srn.Schedule([-1, 0.4], [3 * rates[name], rates[name]])
    earlier = later.copy()
    earlier[:, 0, :2] += 2 * later[:, 0, 1, None] * [-1, 1]
    order = [f"S{i}" for i in range(size)]
    found = srn.transitions(net, [0.0, 0.3, 2.0], rates).sel(source=order, target=order)

    def with_integral(generator, time):
        return expm(np.block([[generator, np.eye(size)], [np.zeros((size, 2 * size))]]) * time)

    for draw, (first, second) in enumerate(zip(earlier, later, strict=True)):
        own = found.isel(draw=draw)
        blocks = [np.eye(2 * size), with_integral(first, 0.3)]
        blocks = np.array([*blocks, with_integral(first, 0.4) @ with_integral(second, 1.6)])
        np.testing.assert_allclose(own["probability"], blocks[:, :size, :size], atol=1e-10)
        np.testing.assert_allclose(own["time_spent"], blocks[:, :size, size:], atol=1e-10)
        # The last state is reached for sure, since each leads to the next.
        left, ones = expm(0.4 * first[:-1, :-1]), np.ones(size - 1)
        passage = np.linalg.solve(first[:-1, :-1], left @ ones - ones)
        passage += left @ np.linalg.solve(-second[:-1, :-1], ones)
        np.testing.assert_allclose(own["first_passage"][:, -1], [*passage, 0], rtol=1e-8)
        survives = np.exp(0.4 * first[0, 0])
        stay = (survives - 1) / first[0, 0] - survives / second[0, 0]
        assert own["mean_stay"][0] == pytest.approx(stay, rel=1e-10)


def test_what_may_never_happen_takes_an_infinite_time():
    found = srn.transitions(ILLNESS, np.inf, {"a": 1.0, "b": 1e-9, "c": 3.0}).isel(time=0)
    well = found.sel(source="Well")
    np.testing.assert_allclose(well["probability"], [0, 0, 0.25, 0.75])
    np.testing.assert_allclose(well["time_spent"], [0.25, 0.25e9, np.inf, np.inf])
    np.testing.assert_allclose(well["first_passage"], [0, np.inf, np.inf, np.inf])
    np.testing.assert_allclose(found["first_passage"].sel(source="Ill"), [np.inf, 0, 1e9, np.inf])
    np.testing.assert_allclose(found["mean_stay"], [0.25, 1e9, np.inf, np.inf])


def test_a_posterior_keeps_its_dimensions_and_other_species_can_be_left_aside():
    net = srn.Network("Off <-> On @ up, 2 \n On -> On + M @ 9")
    posterior = xr.Dataset({"up": (("chain", "draw"), [[1.0, 2.0]]), "x": 1}, {"draw": [5, 7]})
    found = srn.transitions(net, np.inf, posterior, states="On")["probability"]
    assert found.dims == ("chain", "draw", "time", "source", "target")
    assert found.sel(draw=5, source="Off", target="On").item() == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    ("net", "message"),
    [
        (srn.Network("A -> @ 1"), "Give every outcome a species"),
        (srn.Network("S + I -> 2 I @ 1"), "more than the one individual"),
        (srn.Network("A -> B @ t", time="t"), "constant between"),
    ],
)
def test_a_network_that_is_no_chain_of_one_individual_is_refused(net, message):
    with pytest.raises(srn.InputError, match=message):
        srn.transitions(net, 1)


def test_cav_has_the_tables_of_msms_manual():
    text = "A <-> B @ 0.12787, 0.22512 \n B <-> C @ 0.34261, 0.13062"
    text += "\n A -> D @ 0.0425 \n B -> D @ 0.04021 \n C -> D @ 0.30648"
    found = srn.transitions(srn.Network(text), [10, np.inf]).sel(source="A")
    in_ten_years = [0.30940656, 0.09750021, 0.08787255, 0.5052207]
    np.testing.assert_allclose(found["probability"][0], in_ten_years, rtol=1e-4)
    stays = [8.815917, 2.229817, 1.747804, np.inf]
    np.testing.assert_allclose(found["time_spent"][1], stays, rtol=1e-4)
    assert found["first_passage"].sel(target="D") == pytest.approx(sum(stays[:3]), rel=1e-4)
