"""Imported time and events, simulated and solved against published and closed-form moments."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.constants import Avogadro

import pymc_srn as srn


@pytest.mark.parametrize("case", ["00028", "00029", "00032"])
def test_suite_cases_with_events_have_their_published_means_and_sds(shared_data, case):
    folder = shared_data / "dsmts" / case
    network = srn.Network.from_sbml(folder / f"{case}-sbml-l3v1.xml")
    expected = pd.read_csv(folder / f"{case}-results.csv")
    solution = srn.solve_cme(network, expected["time"].to_numpy(), tol=1e-12)
    for name in network.species:
        pmf, counts = solution[f"{name}_pmf"].to_numpy(), solution[f"{name}_count"].to_numpy()
        mean = pmf @ counts
        sd = np.sqrt((pmf * (counts - mean[:, None]) ** 2).sum(axis=1))
        np.testing.assert_allclose(mean, expected[f"{name}-mean"], atol=1e-4)
        np.testing.assert_allclose(sd, expected[f"{name}-sd"], atol=1e-4)


def test_a_converted_model_with_time_and_events_has_its_closed_form():
    network = srn.Network.from_antimony(
        """unit substance = 1e-9 mole
        => A; k * exp(-time); k = 10; A = 0
        at time >= 1: A = A + 5, k = 30""",
        volume=1e-15,
    )
    omega = 1e-9 * Avogadro * 1e-15
    made = omega * (10 * (1 - np.exp(-1)) + 30 * (np.exp(-1) - np.exp(-2)))
    solution = srn.solve_cme(network, [2.0])
    expected = stats.poisson.pmf(solution["A_count"] - round(5 * omega), made)
    np.testing.assert_allclose(solution["A_pmf"][0], expected, atol=1e-5)
