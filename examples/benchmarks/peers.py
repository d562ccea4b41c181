"""The same quantities, computed the ways that people compute them today."""

from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from common import function_of
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import pymc_srn as srn
from pymc_srn.network.expression import evaluate
from pymc_srn.network.rates import rate_table
from pymc_srn.observations.records import as_records
from pymc_srn.planning.likelihood import Likelihood
from pymc_srn.problem.options import Options
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.states.boxes import StateIndex


def our_states(network, path):
    """Return the hidden species, and for each row of a path the states that our blocks hold."""
    likelihood = Likelihood(
        Problem(network, as_records(path), Options(), rate_table(network, None))
    )
    problem, blocks = likelihood.problem, [b for b in likelihood.solvers if b.block.species]
    subspaces = [
        b.space.layout.subspaces.along(problem.timeline, problem.start_of)[1:] for b in blocks
    ]

    @cache
    def joint(which):
        states = np.zeros((1, 0), dtype=np.int64)
        for block, subspace in zip(blocks, which, strict=True):
            lattice = block.space.root.lattice
            own = lattice.counts[lattice.first[subspace] : lattice.first[subspace + 1]].astype(
                np.int64
            )
            states = np.hstack([states.repeat(len(own), axis=0), np.tile(own, (len(states), 1))])
        return states

    names = [name for block in blocks for name in block.block.species]
    return names, [joint(which) for which in zip(*subspaces, strict=True)]


def scipy_filter(network, path, hidden, states):
    """Return a call of the FFSP by SciPy's `expm_multiply`, with every matrix built beforehand."""
    seen = np.column_stack([path.counts[name] for name in path.species])
    steps, jumps = (
        network.stoichiometry[:, [network.species.index(name) for name in names]]
        for names in (hidden, path.species)
    )

    def moves(row, change, targets):
        """Return the matrix of the reactions that make an observed change, and the total rate."""
        here, index = states[row], StateIndex(targets)
        values = dict(zip((*hidden, *path.species), (*here.T, *seen[row]), strict=True))
        matrix, total = sparse.csr_array((len(targets), len(here))), np.zeros(len(here))
        for reaction, step, jump in zip(network.reactions, steps, jumps, strict=True):
            rate = np.broadcast_to(evaluate(reaction.law, values | dict(network.rates)), len(here))
            total, target = total + rate, index.find(here + step)
            if (jump == change).all():
                source = np.flatnonzero((target >= 0) & (rate > 0))
                entries = rate[source], (target[source], source)
                matrix = matrix + sparse.csr_array(entries, shape=matrix.shape)
        return matrix, total

    stages = []
    for row, (before, after) in enumerate(pairwise(path.times)):
        inflow, total = moves(row, 0, states[row])
        change = seen[row + 1] - seen[row]
        jump = moves(row, change, states[row + 1])[0] if change.any() else None
        stages.append((((inflow - sparse.diags_array(total)) * (after - before)).tocsr(), jump))
    first = (states[0] == [network.initial[name] for name in hidden]).all(axis=1).astype(float)

    def call():
        rho, loglik = first, 0.0
        for generator, jump in stages:
            rho = expm_multiply(generator, rho)
            rho = rho if jump is None else jump @ rho
            loglik, rho = loglik + np.log(rho.sum()), rho / rho.sum()
        return loglik

    return call


def telegraph_scan(network, path):
    """Return a call of the telegraph model's logp and gradient, by `scan` over `expm`."""
    log_rates = pt.vector("log_rates", shape=(4,))
    k = dict(zip(network.parameters, (pt.exp(log_rates[i]) for i in range(4)), strict=True))
    generator = pt.stacklists([[-k["k_on"], k["k_off"]], [k["k_on"], -k["k_off"] - k["k_tx"]]])
    gaps, counts, change = np.diff(path.times), path.counts["M"][:-1], np.diff(path.counts["M"])

    def step(gap, is_birth, rho, generator, k_tx):
        rho = pt.linalg.expm(generator * gap) @ rho
        rho = pt.switch(is_birth, rho * k_tx * np.array([0.0, 1.0]), rho)
        return rho / rho.sum(), pt.log(rho.sum())

    _, terms = pytensor.scan(
        step,
        sequences=[pt.as_tensor(gaps), pt.as_tensor(change > 0)],
        outputs_info=[pt.as_tensor(np.array([1.0, 0.0])), None],
        non_sequences=[generator, k["k_tx"]],
        return_updates=False,
    )
    decay = pt.log(k["k_deg"] * counts[change < 0]).sum() - k["k_deg"] * (counts @ gaps)
    point = np.log([network.rates[name] for name in network.parameters])
    return function_of(log_rates, terms.sum() + decay, point, gradient=True)


def photons(folder):
    """Return a network and bursts for H2MM_C's tutorial data, and a call of H2MM_C on them."""
    import H2MM_C

    table, fit = pd.read_csv(folder / "photons.csv.gz"), pd.read_csv(folder / "fit_3state.csv")
    switching, colours = fit.filter(like="trans_to").to_numpy(), fit.filter(like="prob").to_numpy()
    lines, rates = [], {}
    for i in range(3):
        for j in {0, 1, 2} - {i}:
            lines.append(f"S{i} -> S{j} @ k{i}{j}")
            rates[f"k{i}{j}"] = switching[i, j]
        for c in range(2):
            lines.append(f"S{i} -> S{i} + C{c} @ e{i}{c}")
            rates[f"e{i}{c}"] = 1e-3 * colours[i, c]
    start = [(p, {f"S{i}": 1}) for i, p in enumerate(fit["prior"])]
    network = srn.Network("\n".join(lines), initial=start, rates=rates)

    groups = [
        (g["time"].to_numpy(copy=True), g["colour"].to_numpy("uint8"))
        for _, g in table.groupby("burst")
    ]
    names = {0: "C0", 1: "C1"}
    bursts = [srn.Trajectory.from_events(t - t[0], c, species=names) for t, c in groups]
    model = H2MM_C.h2mm_model(fit["prior"].to_numpy(copy=True), switching.copy(), colours.copy())
    times, detectors = map(list, zip(*groups, strict=True))
    return network, bursts, lambda: H2MM_C.H2MM_arr(model, detectors, times, num_cores=1).loglik


def rebop_run(network, t_end):
    """Return a call of rebop's simulation of a first-order network."""
    import rebop

    system = rebop.Gillespie()
    for reaction in network.reactions:
        constant = float(evaluate(reaction.constant, network.rates))
        system.add_reaction(constant, list(reaction.reactants), list(reaction.products))
    return lambda: system.run(dict(network.initial), tmax=t_end, nb_steps=1, rng=1)
