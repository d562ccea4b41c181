"""Tell data that the network cannot make from data that a solver has not reached.

The counts along any path obey the state equation: each change is a sum of reactions, and no count
is negative. If no whole numbers of firings satisfy it, the data are impossible in every box. If
some do, their counts show which way to widen one.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pymc_srn.network.base import columns, driving_species
from pymc_srn.network.expression import Symbol, evaluate, factors, linear_form, symbols
from pymc_srn.network.network import Network
from pymc_srn.observations.panels import Panel
from pymc_srn.problem.augmentation.forcing import CLOCK
from pymc_srn.problem.laws.interpreter import Programs
from pymc_srn.problem.laws.programs import law_values
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.timeline import jump_kinds

_LAST_SEGMENTS = 24  # all before these count as one, which can only allow more
_SECONDS = 2.0


def witness(
    problem: Problem, row: int, rates: np.ndarray, noise_table: np.ndarray
) -> np.ndarray | None:
    """Return counts ``[step, species]`` on a way to a row of the records, or None if there is none.

    There are no steps if the search ran out of time. ``rates`` has any sets that may apply.
    """
    rows = problem.timeline.reading[problem.timeline.row == row].max(axis=0)
    for reading, index in zip(problem.readings, rows, strict=True):
        if reading.noise is None or index < 0 or reading.others:
            continue
        if not _can_give(reading.noise, noise_table[index], 0):
            return None
    needed = [
        (reading.value.name, _least_count(reading.noise, noise_table[index]))
        for reading, index in zip(problem.readings, rows, strict=True)
        if reading.noise is not None and index >= 0
        if isinstance(reading.value, Symbol) and not reading.others
    ]
    if any(count == np.inf for _, count in needed):
        return None
    nonzero = np.any(rates, axis=0)
    if problem.network._added.forcing:  # the rates may be those of steps in time
        nonzero = np.resize(nonzero.any(axis=0), problem.rates.values.shape[1:])
        nonzero[:, -len(CLOCK) :] = True
    return _witness(problem, row, nonzero.tobytes(), tuple(needed))


def blame_the_noise(problem: Problem, row: int) -> str | None:
    """Name a reading in a row of the records that its noise gives at no true value, if any."""
    records, indices = problem.records, problem.timeline.reading[problem.timeline.row == row]
    for column, index in enumerate(indices.max(axis=0, initial=-1)):
        reading = problem.readings[column]
        if reading.noise is None or index < 0 or isinstance(records.noise[reading.name], Panel):
            continue
        if not _can_give(reading.noise, problem.noise_table[index], len(reading.others)):
            value = records.readings[row, column]
            cause = f"its noise cannot give {reading.name} = {value:g}, whatever the rates"
            if value >= 0:
                return cause
            return (
                f"{cause}. If a negative reading stands for a missing one, give NaN; if it "
                "corrects an earlier report, subtract it from that"
            )
    return None


def _can_give(noise: Programs, inputs: np.ndarray, others: int) -> bool:
    """Say whether some true value gives a reading, beside some values of ``others`` more counts."""
    # A definition may take any real value, and an increment may be negative.
    for counts in chain(_trial_counts(), [np.geomspace(1e-12, 2**16, 2**16)]):
        values = np.concatenate([counts, -counts])
        for other in (1.0, 1e3, 1e6, 0.0) if others else (0.0,):
            arguments = np.column_stack([values, np.full((len(values), others), other)])
            if np.isfinite(law_values(noise, 0, np.array(inputs), arguments)).any():
                return True
    return False


def _trial_counts() -> Iterator[np.ndarray]:
    yield np.arange(256.0)
    yield np.arange(2.0**16)
    yield np.geomspace(2**16, 2**53, 2**16).round()


def _least_count(noise: Programs, inputs: np.ndarray) -> float:
    """Return the least true count that can give a reading, which is infinite if none can."""
    for counts in _trial_counts():
        possible = np.isfinite(law_values(noise, 0, np.array(inputs), counts[:, None]))
        if possible.any():
            return min(counts[possible.argmax()], 2**16)
    return np.inf


@lru_cache(maxsize=4096)
def _witness(
    problem: Problem, row: int, nonzero: bytes, needed: tuple[tuple[str, float], ...]
) -> np.ndarray | None:
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import, and seldom needed

    network, timeline = problem.network, problem.timeline
    cell = int(problem.records.cell_of(row))
    first, last = timeline.offsets[cell], int(np.searchsorted(timeline.row, row, side="right"))
    edges = np.unique([first, *range(max(last - _LAST_SEGMENTS, first), last + 1)])
    steps, (kinds, kind) = network.stoichiometry.T, jump_kinds(network, problem.records.observed)
    species, reactions = steps.shape
    weighs = np.frombuffer(nonzero, dtype=bool).reshape(problem.rates.values.shape[1:])

    # The unknowns are the share of each possible start, then counts and firings stretch by stretch.
    least, most = _start_bounds(problem, cell)
    present = (most > 0).any(axis=0)
    low, high = [np.zeros(len(least))], [np.ones(len(least))]
    rows = _Constraints(len(least) + len(edges) * (species + reactions))
    rows.add(1, 1, (0, np.ones((1, len(least)))))
    counts, identity = len(least), np.eye(species)
    settling = steps * np.isin(network.species, driving_species(network))[:, None]
    start = (counts, identity), (counts + species, -settling * network.stationary)
    bounded = np.isfinite(most).all(axis=0)
    rows.add(0, np.inf, (0, -least.T), *start)
    rows.add(-np.inf, np.where(bounded, 0, np.inf), (0, -np.where(bounded, most, 0).T), *start)
    low += [np.zeros(species), np.zeros(reactions)]
    high += [np.full(species, np.inf), np.full(reactions, np.inf)]
    watched = columns(network, problem.records.observed)
    low[1][watched] = high[1][watched] = timeline.counts[first]
    present |= settling.any(axis=1) & network.stationary

    for begin, end in pairwise(edges):
        jumps = timeline.jump[begin:end]
        jumps, maps = jumps[jumps < len(kinds)], jumps[jumps >= len(kinds)] - len(kinds)
        kept, added = problem.resets.keeps[maps].all(axis=0), problem.resets.adds[maps].sum(axis=0)
        present |= added > 0
        moves = (kind < 0) & timeline.duration[begin:end].any()
        moves |= np.isin(kind, jumps[jumps >= 0]) & (end - begin > 1)
        positive = weighs[timeline.epoch[begin:end]].any(axis=0)
        while True:
            enabled = np.fromiter(_can_fire(network, present, positive), bool, reactions)
            if not (more := (steps[:, enabled & moves] > 0).any(axis=1) & ~present).any():
                break
            present |= more
        enabled &= moves | np.isin(kind, jumps[jumps >= 0])
        present |= (steps[:, enabled] > 0).any(axis=1)

        before, counts = counts, counts + species + reactions
        firings = counts + species
        # What a reset removes is not known, so it only bounds the count.
        balance = (before, identity), (counts, -identity), (firings, steps)
        rows.add(-added, np.where(kept, -added, np.inf), *balance)
        seen = np.bincount(jumps[jumps >= 0], minlength=kind.max(initial=-1) + 1)
        rows.add(seen, seen, (firings, kind == np.arange(len(seen))[:, None]))
        if end - begin == 1:  # what a jump leaves includes its catalysts
            rows.add(
                0, np.inf, (counts, identity), (firings, -(steps + network._needs.T) * (kind >= 0))
            )
        low += [np.zeros(species), np.zeros(reactions)]
        high += [np.full(species, np.inf), np.where(enabled, np.inf, 0)]
        if end - begin == 1:
            low[-2][~kept] = high[-2][~kept] = added[~kept]
        for reading, value in zip(problem.readings, timeline.reading[end - 1], strict=True):
            if value >= 0 and reading.noise is None and (form := linear_form(reading.value)):
                weights = np.array([[form[0].get(name, 0.0) for name in network.species]])
                rows.add(value - form[1], value - form[1], (counts, weights))
                if value == form[1] and weights.min() >= 0:
                    present &= weights[0] == 0
    for name, count in needed:
        index = network.species.index(name)
        low[-2][index] = max(low[-2][index], count)

    is_count = np.tile(np.arange(species + reactions) < species, len(edges))
    found = milp(
        np.append(np.zeros(len(least)), ~is_count),
        integrality=1,
        bounds=Bounds(np.concatenate(low), np.concatenate(high)),
        constraints=LinearConstraint(*rows.assembled()),
        options={"time_limit": _SECONDS, "mip_rel_gap": 0.5},
    )
    if found.x is None:
        return None if found.status == 2 else np.empty((0, species), dtype=np.int64)
    way = found.x[len(least) :].reshape(len(edges), -1)
    # The solver may take a millionth of a firing for none, although a burst makes it a molecule.
    changes = np.ceil(way[1:, species:] - 1e-8) @ steps.T
    if len(problem.resets.adds):
        changes += np.rint(np.diff(way[:, :species], axis=0) - way[1:, species:] @ steps.T)
    return np.vstack([np.rint(way[0, :species]), changes]).cumsum(axis=0).clip(0).astype(np.int64)


def _start_bounds(problem: Problem, cell: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most ``[start, species]`` for each state of a cell's mixture."""
    network, driving = problem.network, driving_species(problem.network)
    seen = problem.first_counts[problem.start_of[cell]].items()
    # A stationary network's counters start where the record says, and its other species settle.
    counters = {name: count for name, count in seen if name not in driving}
    states = [{**state, **counters} for _, state in problem.starts[problem.start_of[cell]]]
    spans = [
        [(n, n) if isinstance(n := state[name], int) else n.support() for name in network.species]
        for state in states
    ]
    return tuple(np.moveaxis(np.array(spans, dtype=float), 2, 0))  # type: ignore[return-value]


def _can_fire(network: Network, present: np.ndarray, positive: np.ndarray) -> Iterator[bool]:
    """Say for each reaction whether it may fire, when some species and some rates are 0."""
    absent = {name for name, is_there in zip(network.species, present, strict=True) if not is_there}
    zeros = {name for name, weighs in zip(network.parameters, positive, strict=True) if not weighs}
    values = dict.fromkeys(absent | zeros, 0.0)
    for reaction in network.reactions:
        known = [f for f in factors(reaction.law) if values.keys() >= set(symbols(f))]
        yield absent.isdisjoint(reaction.reactants) and all(evaluate(f, values) for f in known)


class _Constraints:
    """Rows of a linear program, each group made of blocks that begin at given columns."""

    def __init__(self, width: int) -> None:
        self._width, self._rows, self._bounds = width, [], []  # type: ignore[var-annotated]

    def add(self, low: ArrayLike, high: ArrayLike, *blocks: tuple[int, np.ndarray]) -> None:
        matrix = np.zeros((len(blocks[0][1]), self._width))
        for column, block in blocks:
            matrix[:, column : column + block.shape[1]] = block
        self._rows.append(sparse.csr_array(matrix))
        self._bounds.append(
            np.zeros((2, len(matrix))) + [np.broadcast_to(b, len(matrix)) for b in (low, high)]
        )

    def assembled(self) -> tuple:
        return sparse.vstack(self._rows, format="csc"), *np.hstack(self._bounds)
