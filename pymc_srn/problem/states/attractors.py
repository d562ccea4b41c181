"""The states round which a network can linger: the attractors of its rate equations.

A box whose edge has no weight may still miss a mode beyond a deep valley. A valley that deep needs
a drift that pulls both ways, so the modes can be found by following the drift from far and wide.
"""

import math
from functools import lru_cache

import numpy as np

from pymc_srn.compiled.jit import kernel, subroutine
from pymc_srn.compiled.spans import Floats, Floats2, at
from pymc_srn.compiled.vectors import add_up
from pymc_srn.network.base import columns, driving_species
from pymc_srn.network.expression import Call, Expression, Number, Symbol, product, symbols
from pymc_srn.network.network import Network
from pymc_srn.problem.laws.interpreter import Programs, evaluate, scratch_size
from pymc_srn.problem.laws.programs import compile_programs

_SCALES = np.geomspace(10, 1e6, 64)  # how far each starting point lies from the declared start
_RUNAWAY = 1e9  # a count that stands for growth without bound
_MOST_STEPS = 400


def attractors(network: Network, rates: np.ndarray) -> np.ndarray:
    """Return counts ``[attractor, driving species]``, first the one of the declared start.

    Growth without bound ends at counts of about a billion.
    """
    programs, steps, points = _prepare(network)
    points = points.copy()
    return points[: _settle(programs, np.array(rates), steps, points)]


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


@kernel
def _settle(programs: Programs, rates: Floats, steps: Floats2, points: Floats2) -> int:
    """Move the points by growing implicit Euler steps; put the distinct ends first; count them."""
    n, found = steps.shape[1], 0
    values, work = np.empty(scratch_size(programs)), np.empty((4, n))
    system = np.empty((2, n, n + 1))
    x, drift, nearby, move = work[0], work[1], work[2], work[3]
    for point in range(len(points)):
        for i in range(n):
            x[i] = points[point, i]
        step, moved, known = 0.0, True, False
        for _ in range(_MOST_STEPS):
            if moved:
                for other in range(found):
                    known = known or _is_near(points[other], x)
                if known or add_up(at(x, 0), n) > _RUNAWAY:
                    break
                _drift(programs, rates, steps, x, values, drift)
                fastest = 1e-300
                for j in range(n):
                    before = x[j]
                    x[j] += 1e-6 * (1.0 + before)
                    _drift(programs, rates, steps, x, values, nearby)
                    for i in range(n):
                        system[0, i, j] = (nearby[i] - drift[i]) / (x[j] - before)
                        speed = abs(system[0, i, j]) * before + abs(drift[i])
                        fastest = max(fastest, speed / (1.0 + x[i]))
                    x[j] = before
            step = min(step or 0.2 / fastest, 1e14 / fastest)
            for i in range(n):
                for j in range(n):
                    system[1, i, j] = (i == j) - step * system[0, i, j]
                system[1, i, n] = step * drift[i]
            # A step past the time scale of an instability would head for a saddle.
            moved = _solve(system[1], move)
            for i in range(n):
                moved &= abs(move[i]) <= 0.4 * (1.0 + x[i]) and x[i] + move[i] > -0.01
            if not moved:
                step /= 3.0
                continue
            still = step * fastest > 1e13
            for i in range(n):
                x[i] = max(x[i] + move[i], 0.0)
                still &= abs(move[i]) < 1e-3 * (1.0 + x[i])
            if still:
                break
            step *= 2.0
        if not known:
            for i in range(n):
                points[found, i] = x[i]
            found += 1
    return found


@subroutine
def _is_near(one: Floats, other: Floats) -> bool:
    near = True
    for i in range(len(one)):
        near &= abs(other[i] - one[i]) < 0.05 * (1.0 + one[i])
    return near


@subroutine
def _drift(
    programs: Programs, rates: Floats, steps: Floats2, x: Floats, values: Floats, out: Floats
) -> None:
    for i in range(len(x)):
        out[i] = 0.0
    for j in range(len(steps)):
        propensity = evaluate(programs, j, rates, x, values)
        if 0.0 < propensity < math.inf:
            for i in range(len(x)):
                out[i] += steps[j, i] * propensity


@subroutine
def _solve(system: Floats2, out: Floats) -> bool:
    """Solve an augmented system in place, and say whether its determinant is positive."""
    n, positive = len(out), True
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            pivot = i if abs(system[i, k]) > abs(system[pivot, k]) else pivot
        for j in range(k, n + 1):
            system[k, j], system[pivot, j] = system[pivot, j], system[k, j]
        positive ^= (pivot != k) ^ (system[k, k] < 0.0)
        for i in range(k + 1, n):
            factor = system[i, k] / system[k, k]
            for j in range(k, n + 1):
                system[i, j] -= factor * system[k, j]
    for k in range(n - 1, -1, -1):
        for j in range(k + 1, n):
            system[k, n] -= system[k, j] * out[j]
        out[k] = system[k, n] / system[k, k]
    return positive
