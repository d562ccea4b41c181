"""Other people's models, and the stochastic test suite of Evans, Gillespie and Wilkinson (2008)."""

import io

import numpy as np
import pandas as pd
import pytest

import pymc_srn as srn
from pymc_srn import InputError, Network
from tests.support.laws import propensities

CASES = [1, 2, 4, 5, 6, 7, 8, 10, 11, 12, 14, 15, 16, 17, 19, 20, 21, 23, 24, 26, 27, 28, 29, 30]
CASES += [32, 34, 36, 37, 39]
REFUSED = {
    "acetylcholine_receptor.ant": "fractional.* volume=1e-16 gives 1,000 molecules",
    "smfsb_dimer_deterministic.xml": "5e-22 .* fractional.* volume=1e-15 gives 301 molecules",
}
LOADED = ["gene_modules.ant", "repressilator.ant", "repressilator.xml", "toggle_switch.xml"]
LOADED += ["vilar_oscillator.ant", "vilar_oscillator.xml", "smfsb_autoregulation.xml"]
LOADED += [
    f"smfsb_{n}.xml" for n in ("dimer_stochastic", "lotka_volterra", "michaelis_menten", "sir")
]


def load(shared_data, name, **options):
    read = Network.from_sbml if name.endswith(".xml") else Network.from_antimony
    return read(shared_data / "sbml_models" / name, **options)


def suite_file(shared_data, case, ending):
    return shared_data / "dsmts" / f"{case:05d}" / f"{case:05d}-{ending}"


@pytest.mark.parametrize("name", REFUSED)
def test_a_public_model_is_refused_for_its_true_reason(shared_data, name):
    with pytest.raises(InputError, match=REFUSED[name]):
        load(shared_data, name)


@pytest.mark.filterwarnings("ignore:The model measures amounts in mole")
@pytest.mark.parametrize("name", LOADED)
def test_a_public_model_simulates_and_survives_export(shared_data, name):
    network = load(shared_data, name)
    file = io.StringIO()
    network.to_sbml(file)
    assert Network.from_sbml(file.getvalue()) == network
    unset = {rate: 1.0 for rate in network.parameters if rate not in network.rates}
    counts = srn.simulate_counts(network, [0, 2], rates=unset, draws=3, rng=0)
    assert all((counts[name][:, 0] == count).all() for name, count in network.initial.items())
    moved = any((counts[name][:, 1] != count).any() for name, count in network.initial.items())
    assert moved == (name != "toggle_switch.xml")  # which starts with no molecules at all


@pytest.mark.filterwarnings("ignore:The model measures amounts in mole")
@pytest.mark.parametrize("name", ["repressilator", "vilar_oscillator"])
def test_a_model_is_the_same_in_sbml_and_in_antimony(shared_data, name):
    one, other = (load(shared_data, f"{name}.{ending}") for ending in ("xml", "ant"))
    counts = {name: 3 + index for index, name in enumerate(one.species)}
    assert one.initial == other.initial
    assert propensities(one, **counts) == pytest.approx(propensities(other, **counts))


def test_a_tiny_volume_does_not_scale_a_model_of_counts(shared_data):
    network = load(shared_data, "smfsb_dimer_stochastic.xml")
    assert propensities(network, P=301, P2=2) == pytest.approx([1.66e-3 * 301 * 300 / 2, 0.4])


def test_a_deterministic_model_in_its_volume_is_its_stochastic_twin(shared_data):
    converted = load(shared_data, "smfsb_dimer_deterministic.xml", volume=1e-15)
    twin = load(shared_data, "smfsb_dimer_stochastic.xml")
    assert converted.initial == twin.initial
    for count in (2, 301):  # The twin's constant has three digits.
        expected = propensities(twin, P=count, P2=5)
        assert propensities(converted, P=count, P2=5) == pytest.approx(expected, rel=5e-4)


def test_the_lac_operon_gets_its_dose_of_lactose(shared_data):
    network = load(shared_data, "smfsb_lac_operon.xml")
    assert len(network.reactions) == 16
    assert network.text.endswith("\nat 20000: Lactose += 10000")


def test_the_receptor_stops_binding_when_acetylcholine_is_removed(shared_data):
    with pytest.warns(UserWarning, match="declares no unit"):
        network = load(shared_data, "acetylcholine_receptor.ant", volume=1e-16)
    assert network.initial["B"] == sum(network.initial.values()) == 1000
    assert network.text.startswith("React0_forward: B -> BL @ kf_0\n")
    changed = [rate for rate in network.rates.values() if isinstance(rate, srn.Schedule)]
    assert sorted((rate.times, rate.values) for rate in changed) == [
        ((0, 20), (value, 0)) for value in 4 * [1500] + 4 * [3000]
    ]


def test_the_suite_case_that_the_counts_trigger_is_refused(shared_data):
    with pytest.raises(InputError, match="event 'reset': its trigger reads the count of 'P2'"):
        Network.from_sbml(suite_file(shared_data, 33, "sbml-l3v1.xml"))


@pytest.mark.parametrize("case", [1, 2, 11, 28, 30])
def test_suite_cases_are_the_same_at_both_levels(shared_data, case):
    old, new = (suite_file(shared_data, case, f"sbml-{level}.xml") for level in ("l2v4", "l3v1"))
    assert Network.from_sbml(old) == Network.from_sbml(new)


@pytest.mark.slow
@pytest.mark.parametrize("leap", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_suite_cases_meet_the_z_and_y_criteria(shared_data, case, leap):
    runs = 10_000
    network = Network.from_sbml(suite_file(shared_data, case, "sbml-l3v1.xml"))
    expected = pd.read_csv(suite_file(shared_data, case, "results.csv"))
    names = [column.removesuffix("-mean") for column in expected if column.endswith("-mean")]

    def failures(seed):
        times = expected["time"].to_numpy()
        counts = srn.simulate_counts(network, times, draws=runs, leap=leap, rng=seed)
        worst = 0
        for name in names:
            draws = counts[name].to_numpy()
            mean, sd = (expected[f"{name}-{part}"].to_numpy() for part in ("mean", "sd"))
            varies = sd > 0
            assert (draws[:, ~varies] == mean[~varies]).all()
            z = np.sqrt(runs) * (draws.mean(axis=0) - mean)[varies] / sd[varies]
            y = np.sqrt(runs / 2) * (draws.var(axis=0, ddof=1)[varies] / sd[varies] ** 2 - 1)
            worst = max(worst, (abs(z) >= 3).sum() + (abs(y) >= 5).sum())
        return worst

    # The suite allows one failed time point, and asks whether more recur in a fresh sample.
    assert failures(case) <= 1 or failures(1000 + case) <= 1
