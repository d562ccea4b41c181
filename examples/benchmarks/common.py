"""What the benchmarks share: the cases, compiled log densities, and a fair clock."""

import itertools
import json
import time
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_srn as srn
from pymc_srn.network.rates import rate_table
from pymc_srn.observations.records import as_records
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.problem.options import Options
from pymc_srn.problem.problem import Problem

ROOT = Path(__file__).parents[2]


def case(name):
    """Return the network and the trajectory of a reference case."""
    fields = json.loads((ROOT / "tests" / "cases" / f"{name}.json").read_text())
    network = srn.Network(
        "\n".join(fields["network"]), initial=fields["initial"], rates=fields["rates"]
    )
    return network, srn.read_trajectory(ROOT / "tests" / "cases" / f"{name}.csv")


def compiled(network, observed, *, gradient=False, threads=1, shift=0.0, **solver):
    """Return a call of the log density as PyMC's samplers make it, at the network's rates.

    With ``shift``, their logs move up or down by so much after planning.
    """
    point = np.log([network.rates[name] for name in network.parameters])
    with pm.Model() as model:
        log_rates = pm.Flat("log_rates", shape=len(point), initval=point)
        rates = {name: pt.exp(log_rates[i]) for i, name in enumerate(network.parameters)}
        srn.ReactionProcess("y", network, rates=rates, observed=observed, threads=threads, **solver)
    point = point + shift * np.random.default_rng(1).choice([-1, 1], len(point))
    return function_of(model.value_vars[0], model.logp(), point, gradient)


def engine(network, observed, **solver):
    """Return a call of the likelihood with fresh particles, which a compiled graph would reuse."""
    table = rate_table(network, None)
    solver = Options.from_keywords({"threads": 1, "rng": 0, "guide": False} | solver)
    likelihood, seeds = (
        Likelihood(Problem(network, as_records(observed), solver, table)),
        itertools.count(),
    )
    return lambda: likelihood.evaluate(table.values, seed=next(seeds)).loglik.sum()


def function_of(variable, logp, point, gradient):
    """Compile a graph, and return a call at the point."""
    outputs = [logp, pt.grad(logp, variable)] if gradient else [logp]
    function = pm.pytensorf.compile([variable], outputs)
    function.trust_input = True
    function(point)
    return lambda: function(point)


def race(*calls, seconds=1.0, clock=time.process_time):
    """Return the least time of each call. They take turns, so that noise falls on all alike."""
    repeats = []
    for call in calls:
        call()
        start = clock()
        call()
        repeats.append(max(1, int(0.02 / max(clock() - start, 1e-6))))
    best, rounds, end = [np.inf] * len(calls), 0, time.perf_counter() + seconds
    while rounds < 3 or time.perf_counter() < end:
        rounds += 1
        for index, call in enumerate(calls):
            start = clock()
            for _ in range(repeats[index]):
                call()
            best[index] = min(best[index], (clock() - start) / repeats[index])
    return best


def duration(seconds):
    """Write a time with a fitting unit."""
    units = ((1, "s"), (1e-3, "ms"), (1e-6, "µs"), (0, "ns"))
    scale, unit = next(pair for pair in units if seconds >= pair[0])
    return f"{seconds / (scale or 1e-9):.3g} {unit}"


def report(work, ours, other, peer, *, faster=True):
    """Print a row of the table."""
    ratio = f"{other / ours:.3g}× faster" if faster else f"{ours / other:.2f}× its time"
    print(f"| {work} | {duration(ours)} | {peer} | {duration(other)} | {ratio} |", flush=True)
