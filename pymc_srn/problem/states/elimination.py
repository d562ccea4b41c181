"""The stationary law of a finite chain, by the elimination of Grassmann, Taksar and Heyman (1985).

Each state in turn is removed, and the flow through it is rerouted. Nothing is subtracted, so the
weights of two modes are right however deep the valley between them. Row ``i`` of the rates holds
only the columns that elimination can fill, and entry ``(i, j)`` is at ``rates[base[i] + j]``.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_srn.compiled.interrupts import POLL_WORK, interrupted, resume
from pymc_srn.compiled.jit import kernel
from pymc_srn.compiled.spans import Floats, Ints, at
from pymc_srn.compiled.structs import Struct
from pymc_srn.compiled.vectors import add_up

_MOST_ENTRIES = 6 * 10**7  # that it may fill in: half a gigabyte, and some seconds
_ROWS = 8  # that take all their updates together, while they are in the cache


class Envelope(Struct):
    """An irreducible chain, and room for its solution."""

    rates: Floats
    base: Ints  # (state)
    reach: Ints  # (state) the last state that is linked to this one or to an earlier one
    outflow: Floats  # (state) to later states, once the earlier ones are removed
    log_mass: Floats  # (state) not normalised


@kernel
def eliminate(chain: Envelope) -> bool:
    """Solve for the masses, unless interrupted. Rates to later states become probabilities."""
    rates, base, reach = chain.rates, chain.base, chain.reach
    outflow, log_mass = chain.outflow, chain.log_mass
    n, first, work = len(base), 0, 0.0
    for top in range(0, n, _ROWS):
        while reach[first] < top:
            first += 1
        for k in range(first, min(top + _ROWS, n)):
            onward, width = at(rates, base[k] + k + 1), reach[k] - k
            if k >= top:
                outflow[k] = total = 1e-300 + add_up(onward, width)
                for j in range(width):
                    onward[j] /= total
            for i in range(max(top, k + 1), min(top + _ROWS, reach[k] + 1)):
                inward, row = rates[base[i] + k], at(rates, base[i] + k + 1)
                for j in range(width if inward else 0):
                    row[j] += inward * onward[j]
            work += _ROWS * width
        if work > POLL_WORK:
            if interrupted():
                return False
            work = 0.0

    log_mass[n - 1] = 0.0
    for k in range(n - 2, -1, -1):
        largest, total = -1e300, 0.0
        for i in range(k + 1, reach[k] + 1):
            if rates[base[i] + k]:
                largest = max(largest, log_mass[i])
        for i in range(k + 1, reach[k] + 1):
            if rates[base[i] + k]:
                total += rates[base[i] + k] * math.exp(log_mass[i] - largest)
        log_mass[k] = largest + math.log(total) - math.log(outflow[k])
    return True


@kernel
def retrace(chain: Envelope, log_mass_bar: Floats, rates_bar: Floats) -> bool:
    """Take an adjoint of the log masses, which is spoilt, back to the rates, unless interrupted."""
    rates, base, reach = chain.rates, chain.base, chain.reach
    outflow, log_mass = chain.outflow, chain.log_mass
    n, work = len(base), 0.0
    for k in range(n - 1):
        for i in range(k + 1, reach[k] + 1 if log_mass_bar[k] else 0):
            if rates[base[i] + k]:
                bar = log_mass_bar[k] * math.exp(log_mass[i] - log_mass[k] - math.log(outflow[k]))
                rates_bar[base[i] + k] = bar
                log_mass_bar[i] += bar * rates[base[i] + k]

    for k in range(n - 2, -1, -1):
        onward, onward_bar = at(rates, base[k] + k + 1), at(rates_bar, base[k] + k + 1)
        width = reach[k] - k
        for i in range(k + 1, reach[k] + 1):
            inward, row_bar, bar = rates[base[i] + k], at(rates_bar, base[i] + k + 1), 0.0
            for j in range(width if inward else 0):
                onward_bar[j] += inward * row_bar[j]
                bar += row_bar[j] * onward[j]
            rates_bar[base[i] + k] += bar
        shared = log_mass_bar[k]
        for j in range(width):
            shared += onward_bar[j] * onward[j]
        for j in range(width):
            onward_bar[j] = (onward_bar[j] - shared) / outflow[k]
        work += width * width
        if work > POLL_WORK:
            if interrupted():
                return False
            work = 0.0
    return True


def elimination_work(n: int, source: np.ndarray, sink: np.ndarray) -> float:
    """Count the multiplications for a chain with these moves, or give infinity past the memory."""
    _, reach, entries = _envelope(n, source, sink)
    return np.sum((reach - np.arange(n)) ** 2.0) if entries <= _MOST_ENTRIES else np.inf


def eliminated(
    n: int, source: np.ndarray, sink: np.ndarray, rates: np.ndarray
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Return an irreducible chain's unnormalised log masses, and their pullback to the rates."""
    base, reach, entries = _envelope(n, source, sink)
    places = base[source] + sink
    filled = np.bincount(places, rates, entries).astype(float, copy=False)
    chain = Envelope(filled, base, reach, *np.ones((2, n)))
    if not eliminate(chain):
        resume()

    def pullback(log_mass_bar: np.ndarray) -> np.ndarray:
        rates_bar = np.zeros(entries)
        if not retrace(chain, log_mass_bar, rates_bar):
            resume()
        return rates_bar[places]

    return chain.log_mass, pullback


def _envelope(n: int, source: np.ndarray, sink: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Return ``base`` and ``reach`` for a chain with these moves, and the length of its rates."""
    reach = np.arange(n)
    np.maximum.at(reach, np.minimum(source, sink), np.maximum(source, sink))
    reach = np.maximum.accumulate(reach)
    first = np.searchsorted(reach, np.arange(n))
    ends = np.cumsum(reach - first + 1)
    return ends - reach - 1, reach, int(ends[-1])
