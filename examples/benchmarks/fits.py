"""The models that the benchmarks of `sample` fit, and the cost of one fit."""

import json
import multiprocessing
import os
import resource
import tempfile
import time
import warnings
from functools import cache
from typing import NamedTuple
from unittest import mock

import arviz as az
import numpy as np
import pymc as pm
from common import ROOT
from scipy import stats

import pymc_srn as srn

OPTIONS = {"chains": 2, "cores": 1, "random_seed": 1, "quiet": True, "hidden_states": False}
NOISES = {
    "normal": lambda sd, rho: lambda n: pm.Normal.dist(n, sd),
    "poisson": lambda share, rho: lambda n: pm.Poisson.dist(share * n + 1e-6),
    "negative_binomial": lambda k, rho: lambda n: pm.NegativeBinomial.dist(rho * n + 1e-6, k),
}


def fields_of(name):
    return json.loads((ROOT / "tests" / "cases" / f"{name}.json").read_text())


def build(name, *, cells=1, length=1, size=1, species=0, **solver):
    """Return the model of a reference case; or of simulated data, if the case is scaled up."""
    case = fields_of(name)
    rates, free = case["rates"], [*case["posterior"]["log_rate"]]
    means = {key: size * mean for key, mean in case.get("initial_poisson", {}).items()}
    initial = case["initial"] | {key: stats.poisson(mean) for key, mean in means.items()}
    rates |= {"eat": rates["eat"] / size} if size > 1 else {}
    net = srn.Network("\n".join(case["network"]), initial=initial)
    if species:
        net, free = srn.models.linear_cascade(species), ["birth", "c2", "c50", f"d{species}"]
        net = net.replace(initial=dict.fromkeys(net.species, 1))
        rates = {key: {"b": 10.0, "c": 8.0, "d": 0.02}[key[0]] for key in net.parameters}
        rates[free[-1]] = 1.0
    net = net.replace(rates={key: rates[key] for key in net.parameters})
    with pm.Model() as model:
        priors = {key: pm.LogNormal(key, np.log(rates[key]), 0.5) for key in free}
        if "noise" in case:
            (kind, parameter), counts = case["noise"], case["counts"]
            if size > 1:
                drawn, rng = (
                    srn.simulate_counts(net, case["times"], rng=3),
                    np.random.default_rng(1),
                )
                parameter *= size**0.5
                counts = {key: rng.normal(drawn[key].values.ravel(), parameter) for key in counts}
            noise = dict.fromkeys(counts, NOISES[kind](parameter, priors.pop("rho", None)))
            data = srn.Snapshots(case["times"], counts, increments=case["increments"], noise=noise)
        else:
            data = srn.read_trajectory(ROOT / "tests" / "cases" / f"{name}.csv")
            if cells > 1 or length > 1 or species:
                given = {"observe": net.species[-1], "cells": cells, "rng": 1}
                data = srn.simulate(net, length * data.t_end, **given)
        srn.ReactionProcess("y", net, rates=priors, observed=data, threads=1, **solver)
    return model


class Fit(NamedTuple):
    """A result of `sample`, and what it cost."""

    posterior: object
    seconds: float  # of CPU, for the plan, the model's compilation and every stage
    megabytes: float
    warnings: list

    @property
    def logs(self):
        return {name: np.log(values.values) for name, values in self.posterior.items()}

    @property
    def effective(self):
        """ArviZ's bulk effective sample size of the worst rate."""
        return min(float(az.ess(values)) for values in self.logs.values())


@cache
def fit(name, draws=1000, **scale):
    """Fit a model with the defaults in a new process, in which PyTensor has compiled nothing."""
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, PYTENSOR_FLAGS=f"base_compiledir={folder}"),
        multiprocessing.get_context("spawn").Pool(1) as pool,
    ):
        return pool.apply(_fit, (name, draws, scale))


def _fit(name, draws, scale):
    # What all models share is compiled once for each installation, here by an unrelated fit.
    net = srn.Network("-> A @ k\nA -> B @ 1\nB -> C @ 1\nC -> @ 1", rates={"k": 3})
    with pm.Model():
        path = srn.simulate(net, 3, observe="C", rng=1)
        srn.ReactionProcess("y", net, rates={"k": pm.Gamma("k", 6, 2)}, observed=path, keep="B")
        srn.sample(100, **OPTIONS)
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", srn.AccuracyWarning)
        idata = srn.sample(draws, model=build(name, **scale), **OPTIONS)
    return Fit(
        az.extract(idata, combined=False, keep_dataset=True),
        time.process_time() - start,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
        [str(own.message) for own in caught if own.category is srn.AccuracyWarning],
    )
