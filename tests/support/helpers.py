"""Small models with closed forms, and ways to run them without a compiler."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pytensor.compile.mode import Mode

import pymc_srn as srn
from pymc_srn.distribution.graphs.tensors import interpret

LONGEST = [pytest.mark.slow, pytest.mark.longest]
PYTHON = Mode("py", "fast_compile")

ARRIVALS = srn.Network("-> M @ k")
QUEUE = srn.Network("-> A @ k\nA -> B @ 1.0")
DECAY = srn.Network("A -> B @ k", initial={"A": 10})


def arrivals(times, t_end, species="M"):
    return srn.Trajectory([0, *times], counts={species: np.arange(len(times) + 1)}, t_end=t_end)


def value(tensor):
    return interpret([], [tensor])()[0]


def draw(rv, draws=1, seed=0):
    return pm.draw(rv, draws, random_seed=seed, mode=PYTHON)


def logp(model, name="y", **values):
    """The terms of an observed variable, at untransformed values of the free ones."""
    terms = pm.logp(model[name], model.rvs_to_values[model[name]])
    return interpret([model[key] for key in values], [terms])(*values.values())[0]


def posterior(**draws):
    """One chain that holds these draws."""
    return xr.Dataset(
        {
            name: (("chain", "draw", f"{name}_cell")[: 1 + np.ndim(values)], [values])
            for name, values in draws.items()
        }
    )


def fitted(network, observed, **keywords):
    """A model with a Gamma(2, 1) prior on the rate k."""
    with pm.Model() as model:
        rates = {"k": pm.Gamma("k", 2, 1)}
        srn.ReactionProcess("y", network, rates=rates, observed=observed, **keywords)
    return model
