"""The error of the steps that particles and simulations take, free of their sampling noise.

Molecules arrive at a rate that reads the time, and decay. Their mean has a closed form both under
that law and under the steps. The manual quotes these bounds.
"""

import numpy as np
import pytest

import pymc_srn as srn
from pymc_srn.network.expression import evaluate
from pymc_srn.network.rates import rate_table
from pymc_srn.observations.records import as_records
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.problem.augmentation.studies import augment
from pymc_srn.problem.options import Options
from pymc_srn.problem.problem import Problem
from pymc_srn.simulation.sample_paths import _stepped_rates

NET = srn.Network("-> M @ 1 + 0.8 * sin(3 * t)\nM -> @ decay", time="t")
NETWORK, RATES = augment(NET, {"decay": 1.0})
TABLE, ENDS = rate_table(NETWORK, RATES), np.linspace(6, 12, 61)


def simulation_steps(end):
    steps = _stepped_rates(NETWORK, TABLE, 0.0, end, {})
    return np.append(steps.changes[0], end), steps.values[0]


def particle_steps(end, particles):
    records, options = as_records(srn.Snapshots([end], {"M": [1]})), {"particles": particles}
    problem = Problem(NETWORK, records, Options.from_keywords({"method": "pf", **options}), TABLE)
    [solver] = (s for s in Likelihood(problem).solvers if s.block.species)
    timeline, rates = solver.particle_filter.steps(problem.request, 0, problem.timeline)
    return timeline.end, rates


def relative_error(ends, rates, decay):
    births = evaluate(NETWORK.reactions[0].law, dict(zip(NETWORK.parameters, rates.T, strict=True)))
    stepped = births @ np.diff(np.exp(decay * (np.append(0, ends) - ends[-1]))) / decay
    wave = (np.exp(3j * ends[-1]) - np.exp(-decay * ends[-1])) / (decay + 3j)
    return abs(stepped / (-np.expm1(-decay * ends[-1]) / decay + 0.8 * wave.imag) - 1)


@pytest.mark.parametrize(
    ("steps", "slow", "fast"),
    [
        (simulation_steps, 1e-9, 0.013),
        (lambda end: particle_steps(end, 500), 4e-5, 0.018),
        (lambda end: particle_steps(end, 20_000), 6e-6, 0.0014),
    ],
)
def test_the_mean_of_a_slow_and_of_an_instant_species(steps, slow, fast):
    errors = [[relative_error(*own, decay) for decay in (1, 1e6)] for own in map(steps, ENDS)]
    assert (np.max(errors, axis=0) < [slow, fast]).all()
