"""The stationary law of a large chain, by symmetric Gauss-Seidel sweeps, where those converge.

A sweep never subtracts, and every state must settle relative to its own mass. The sweeps start from
the likeliest state alone, so a second mode fills from nothing: until it has its true weight it
keeps growing in proportion, and cannot pass for settled.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from pymc_srn.compiled.jit import heapless_kernel
from pymc_srn.compiled.spans import Floats, Ints, at

_BATCH, _PRECISION = 20, 1e-11  # sweeps between looks; the relative error of each mass


def relax(
    n: int, source: np.ndarray, sink: np.ndarray, rates: np.ndarray, most_work: float
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]] | None:
    """Return an irreducible chain's log masses and their pullback to the rates, as `eliminated`.

    The result is None if they would not settle within so many multiplications.
    """
    onward = sparse.csr_array((rates, (source, sink)), shape=(n, n))
    inward, stay, mass = onward.T.tocsr(), 1 / onward.sum(axis=1), np.ones(n)
    sweep, nothing = _sweeper(inward, stay), np.zeros(n)
    sweep(nothing, mass, 3 * _BATCH)
    mass, batches = np.eye(1, n, int(mass.argmax()))[0], 0
    for _ in range(4):  # a sweep overwrites a lone state before any other has read it
        mass = mass + stay * (inward @ mass)
    most, change = most_work / (2 * _BATCH * len(rates)), np.inf
    while True:
        before, earlier = mass.copy(), change
        sweep(nothing, mass, _BATCH)
        mass, batches = mass / mass.sum(), batches + 1
        with np.errstate(all="ignore"):
            change = np.abs(before / mass - 1).max()
            ratio = change / earlier
        if batches > 1 and (change <= _PRECISION * (1 - ratio) or change < 1e-14):
            break
        is_slow = 0 < ratio < 1 and np.log(_PRECISION / change) / np.log(ratio) > 2 * most
        if batches > most or (is_slow and batches > most / 10):
            return None
    if not mass.min() > 1e-280:
        return None

    def pullback(log_mass_bar: np.ndarray) -> np.ndarray:
        # What a visit to each state is worth solves the transposed system, which settles as fast.
        worth = np.zeros(n)
        _sweeper(onward, stay)(log_mass_bar / mass, worth, _BATCH * batches)
        return mass[source] * (worth[sink] - worth[source])

    return np.log(mass), pullback


def _sweeper(links: sparse.csr_array, stay: np.ndarray) -> Callable:
    arrays = links.indptr.astype(np.int64), links.indices.astype(np.int64), links.data, stay

    def sweep(added: np.ndarray, values: np.ndarray, times: int) -> None:
        for _ in range(times):
            _sweep(*arrays, added, values)  # type: ignore[call-arg]

    return sweep


@heapless_kernel
def _sweep(
    first: Ints, other: Ints, rates: Floats, stay: Floats, added: Floats, values: Floats
) -> None:
    """Set each value to ``stay * (added + rates @ values)``, there and back."""
    n, known, places, weights = len(stay), at(values, 0), at(other, 0), at(rates, 0)
    for turn in range(2 * n):
        x = turn if turn < n else 2 * n - 1 - turn
        total = added[x]
        for link in range(first[x], first[x + 1]):
            total += weights[link] * known[places[link]]
        known[x] = stay[x] * total
