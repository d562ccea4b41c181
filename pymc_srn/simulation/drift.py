"""The states round which a network can linger: the attractors of its rate equations.

A box whose edge has no weight may still miss a mode beyond a deep valley. A valley that deep needs
a drift that pulls both ways, so the modes can be found by following the drift from far and wide.
"""

from functools import lru_cache

import numpy as np

from pymc_srn.kernels.drift import settle
from pymc_srn.kernels.laws import Programs
from pymc_srn.network.expression import Call, Expression, Number, Symbol, product, symbols
from pymc_srn.network.network import Network, columns
from pymc_srn.simulation.programs import compile_programs

_SCALES = np.geomspace(10, 1e6, 64)  # how far each starting point lies from the declared start


def driving_species(network: Network) -> tuple[str, ...]:
    """Return the species that propensities read."""
    read = {name for r in network.reactions for name in (*r.reactants, *symbols(r.law))}
    return tuple(name for name in network.species if name in read)


def attractors(network: Network, rates: np.ndarray) -> np.ndarray:
    """Return counts ``[attractor, driving species]``, first the one of the declared start.

    Growth without bound ends at counts of about a billion.
    """
    programs, steps, points = _prepare(network)
    points = points.copy()
    return points[: settle(programs, np.array(rates), steps, points)]


@lru_cache(maxsize=16)
def _prepare(network: Network) -> tuple[Programs, np.ndarray, np.ndarray]:
    species = driving_species(network)
    laws = []
    for reaction in network.reactions:
        # A law that ignores a reactant must still stop as that runs out.
        unread = [name for name in reaction.reactants if name not in symbols(reaction.law)]
        gates = [Call("min", (Symbol(name), Number(1.0))) for name in unread]
        laws.append(product([reaction.law, *gates]))
    steps = np.ascontiguousarray(network.stoichiometry[:, columns(network, species)], dtype=float)
    moving = np.flatnonzero(steps.any(axis=1))
    declared = [network._start[0][1][name] for name in species]
    points = np.array([[n if isinstance(n, int) else n.median() for n in declared]], dtype=float)
    if any(_degree(laws[j], species) > 1 for j in moving):  # a linear drift has only one
        points = _scatter(points[0], steps[moving])
    return compile_programs(laws, network.parameters, species), steps, points


def _degree(law: Expression, species: tuple[str, ...]) -> float:
    """Return a law's degree as a polynomial in the counts, which is infinite if it is none."""
    if not isinstance(law, Call):
        return isinstance(law, Symbol) and law.name in species
    degrees = [_degree(argument, species) for argument in law.args]
    if law.op in ("add", "sub", "neg") or not any(degrees):
        return max(degrees)
    return sum(degrees) if law.op == "mul" or (law.op == "div" and not degrees[1]) else np.inf


def _scatter(origin: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Run random reactions far in turn, which keeps the conserved totals and finds the corners."""
    rng, points = np.random.default_rng(0), np.tile(origin, (len(_SCALES), 1))
    turns = rng.integers(1, 4 * len(steps) + 1, len(points))
    for turn in range(turns.max()):
        step = steps[rng.integers(len(steps), size=len(points))]
        room = np.where(step < 0, points / np.maximum(-step, 1), np.inf).min(axis=1)
        room = np.minimum(room, _SCALES / np.abs(step).max(axis=1)) * (turn < turns)
        points += (room * np.minimum(rng.uniform(0, 2, len(points)), 1))[:, None] * step
    return np.vstack([origin, np.maximum(points, 0.0)])
