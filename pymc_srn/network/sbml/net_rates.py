"""Find reactions that were read as running one way, although their laws may be net rates.

``k * (N - A)`` is a birth that stops at a capacity, or a birth less a decay. The two have one
mean and different noise, and nothing in a model tells which was meant.
"""

from collections.abc import Mapping

import numpy as np

from pymc_srn.network.base import BaseNetwork
from pymc_srn.network.expression import Call, Expression, Number, evaluate
from pymc_srn.network.sbml.kinetic_laws import some_times

_WALKERS = 256
_SWEEPS = 6


def turn_negative(
    network: BaseNetwork, laws: Mapping[str, Expression], values: Mapping[str, float]
) -> list[str]:
    """List the laws that are negative at some counts with the start's conserved totals."""
    laws = {key: law for key, law in laws.items() if _has_sign(law)}
    if not laws:
        return []
    counts = _wander(network)
    # A rate that is 0 or unset now may be positive later.
    rates = {name: values.get(name) or 0.5 for name in (*network.parameters, *values)}
    states = rates | counts
    if network.time:
        states[network.time] = some_times(_WALKERS * (_SWEEPS + 1))
    return [key for key, law in laws.items() if (evaluate(law, states) < 0).any()]


def _has_sign(law: Expression) -> bool:
    if isinstance(law, Call):
        return law.op in ("sub", "neg", "log") or any(map(_has_sign, law.args))
    return isinstance(law, Number) and law.value < 0


def _wander(network: BaseNetwork) -> dict[str, np.ndarray]:
    """Return counts that the reactions lead to if each may fire whenever it has its reactants."""
    rng = np.random.default_rng(0)
    start = network._start[0][1]
    counts = {name: np.full(_WALKERS, float(count)) for name, count in start.items()}
    if not any(start.values()):  # The start is yet to be set, so it fixes no total.
        counts = {name: np.floor(1e3 ** rng.random(_WALKERS)) - 1 for name in start}
    seen = [counts.copy()]
    for _ in range(_SWEEPS):
        for reaction in network.reactions:
            left, right = reaction.reactants, reaction.products
            changes = {name: right.get(name, 0) - left.get(name, 0) for name in (*left, *right)}
            firings = np.floor(10.0 ** (rng.choice([1, 3, 12], _WALKERS) * rng.random(_WALKERS)))
            firings *= rng.random(_WALKERS) < 0.7
            for name, needed in left.items():
                spare = counts[name] - needed
                most = spare // -changes[name] + 1 if changes[name] < 0 else np.inf
                firings = np.minimum(firings, np.where(spare < 0, 0, most))
            for name, change in changes.items():
                counts[name] = counts[name] + change * firings
        seen.append(counts.copy())
    return {name: np.concatenate([state[name] for state in seen]) for name in start}
