"""The stationary law of a network, on a box that is widened until its edge has no weight.

Species that no propensity reads, such as a count of photons, need have no stationary law. They
keep their declared start.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import SuperLU, splu

from pymc_srn.errors import InputError
from pymc_srn.kernels.propensities import law_gradient
from pymc_srn.network.conservation import null_space
from pymc_srn.network.expression import evaluate, symbols
from pymc_srn.network.network import Network
from pymc_srn.network.start import draw_start, start_law
from pymc_srn.simulation.programs import compile_programs
from pymc_srn.simulation.states import UNBOUNDED, Box, StateIndex, reachable

# Sparse LU fills in too much beyond this.
MOST_STATES = 100_000
_REMEDY = "Give the start in initial= and leave out stationary=True."


class NoStationaryLaw(InputError):
    """At these rates the stationary law does not exist, is not unique or is out of reach."""


@lru_cache(maxsize=16)
def stationary_part(network: Network) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """Return the species that propensities read, their stoichiometry, and a state of theirs."""
    read = {name for r in network.reactions for name in (*r.reactants, *symbols(r.law))}
    columns = [index for index, name in enumerate(network.species) if name in read]
    species = tuple(network.species[index] for index in columns)
    steps = network.stoichiometry[:, columns]
    declared = [[state[name] for name in species] for _, state in start_law(network)]
    if all(isinstance(count, int) for state in declared for count in state):
        states = np.array(declared, dtype=np.int64)
        if not (null_space(steps) @ (states - states[0]).T).any():
            return species, steps, states[0]
    raise InputError(
        "With stationary=True, initial only fixes the conserved totals, so it must give them one "
        "value. Give one state of whole numbers, as in {'Off': 1}."
    )


@dataclass(frozen=True, eq=False)
class Space:
    """The states of a box that the declared start reaches, and where each reaction leads."""

    box: Box
    counts: np.ndarray  # (state, species)
    origin: int
    target: np.ndarray  # (reaction, state), or -1 if it cannot fire or leaves the box
    face: np.ndarray  # (reaction, state) the face through which it leaves, or -1


@lru_cache(maxsize=64)
def stationary_space(network: Network, box: Box) -> Space:
    """Enumerate a box of the species of `stationary_part`."""
    species, steps, origin = stationary_part(network)
    needs = network._needs[:, [network.species.index(name) for name in species]]
    rows = reachable(np.append(0, origin)[None], needs, steps, box, MOST_STATES)
    if rows is None:
        raise NoStationaryLaw(
            f"The stationary law of {', '.join(species)} needs over {MOST_STATES:,} states, or "
            f"the counts grow without bound at these rates. {_REMEDY}"
        )
    counts, index = rows[:, 1:], StateIndex(rows[:, 1:])
    fires = (counts >= needs[:, None]).all(axis=2) & steps.any(axis=1)[:, None]
    target = np.where(fires, [index.find(counts + step) for step in steps], -1)
    face = np.where(fires, [box.exits(counts + step) for step in steps], -1)
    return Space(box, counts, int(index.find(origin[None])[0]), target, face)


@dataclass(frozen=True, eq=False)
class StationaryLaw:
    """The solution of Q pi = 0 on a space whose faces reflect."""

    network: Network
    rates: np.ndarray
    space: Space
    pmf: np.ndarray
    free: np.ndarray  # the recurrent states, but for the one whose mass is held fixed
    factors: SuperLU | None  # of -Q on those states

    def matches(self, observed: Mapping[str, int]) -> np.ndarray:
        """Mark the states that agree with observed counts."""
        return matches(self.network, self.space, observed)

    def gradient(self, pmf_bar: np.ndarray) -> np.ndarray:
        """Take an adjoint of the law back to the rates; it must be blind to the law's scale."""
        potential = np.zeros(len(self.pmf))
        if self.factors is not None:
            potential[self.free] = self.factors.solve(pmf_bar[self.free], trans="T")
        target = self.space.target
        weights = np.where(target >= 0, self.pmf * (potential[target] - potential), 0.0)
        laws = [reaction.law for reaction in self.network.reactions]
        programs = compile_programs(laws, self.network.parameters, stationary_part(self.network)[0])
        counts = np.ascontiguousarray(self.space.counts, dtype=float)
        return law_gradient(programs, np.array(self.rates), counts, weights)


def matches(network: Network, space: Space, observed: Mapping[str, int]) -> np.ndarray:
    """Mark the states of a space that agree with observed counts."""
    agrees = np.ones(len(space.counts), dtype=bool)
    for column, name in enumerate(stationary_part(network)[0]):
        if name in observed:
            agrees &= space.counts[:, column] == observed[name]
    return agrees


def beyond(counts: np.ndarray, box: Box | None = None) -> Box:
    """Return a box from 0 to well past some counts, in round sizes, that holds another box."""
    high = np.maximum(8 * (counts // 8 + 2), box.high if box else 0)
    return Box((0,) * len(counts), tuple(map(int, high)))


def covering_box(network: Network, observed: Sequence[Mapping[str, int]]) -> Box:
    """Return a box in which the declared start can reach each of the observed counts."""
    species, _, origin = stationary_part(network)
    rows = [[seen.get(name, 0) for name in species] for seen in observed]
    box = beyond(np.max([origin, *rows], axis=0))
    for seen in observed:
        while not matches(network, space := stationary_space(network, box), seen).any():
            open_faces = np.isin(np.arange(len(box.widths)), space.face)
            if not open_faces.any():
                raise _ruled_out(seen)
            box = box.widened(open_faces * box.widths * 0.75, np.full(len(species), UNBOUNDED))
    return box


def _ruled_out(observed: Mapping[str, int]) -> NoStationaryLaw:
    counts = ", ".join(f"{name} = {count}" for name, count in observed.items())
    return NoStationaryLaw(f"The stationary law gives no probability to {counts}. {_REMEDY}")


def stationary_law(
    network: Network,
    rates: np.ndarray,
    observed: Sequence[Mapping[str, int]],
    tol: float,
    box: Box | None = None,
) -> StationaryLaw:
    """Solve for the law, accurately enough to condition it on each of the observed counts.

    It is solved in ``box`` at least, which must hold the `covering_box`.
    """
    box = box or covering_box(network, observed)
    while True:
        space = stationary_space(network, box)
        law, propensity = _solve(network, rates, space)
        least = min([law.pmf[law.matches(seen)].sum() or 1.0 for seen in observed], default=1.0)
        # The rim's share of the rarest condition stands in for the error of reflecting there.
        rim = (space.face >= 0) & (propensity > 0)
        weights = np.broadcast_to(law.pmf, rim.shape)[rim]
        heavy = np.bincount(space.face[rim], weights, len(box.widths)) > tol * least
        if not heavy.any():
            return law
        box = box.widened(heavy * box.widths * 0.75, np.full(len(box.low), UNBOUNDED))


def _solve(network: Network, rates: np.ndarray, space: Space) -> tuple[StationaryLaw, np.ndarray]:
    n, species = len(space.counts), stationary_part(network)[0]
    values = dict(zip((*network.parameters, *species), (*rates, *space.counts.T), strict=True))
    propensity = np.array([np.broadcast_to(evaluate(r.law, values), n) for r in network.reactions])
    usable = np.isfinite(propensity) & (propensity >= 0)
    reaction, source = np.nonzero((space.target >= 0) & usable & (propensity > 0))
    sink = space.target[reaction, source]
    flow = sparse.csr_array((propensity[reaction, source], (source, sink)), shape=(n, n))

    _, component = connected_components(flow, connection="strong")
    reached = breadth_first_order(flow, space.origin, return_predecessors=False)
    closed = np.setdiff1d(
        component[reached], component[source[component[source] != component[sink]]]
    )
    if len(closed) > 1:
        raise NoStationaryLaw(
            "The network has no single stationary law at these rates: it can end up in any of "
            f"{len(closed)} separate sets of states. {_REMEDY}"
        )
    recurrent = np.flatnonzero(component == closed[0])
    for j in np.flatnonzero((~usable & (space.target >= 0))[:, recurrent].any(axis=1))[:1]:
        raise NoStationaryLaw(
            f"The propensity of '{network.reactions[j]}' is negative or not finite in a state of "
            "the stationary law. Check its rates, or bound the law with max(0, ...)."
        )

    within, rank = component[source] == closed[0], np.cumsum(component == closed[0]) - 1
    moves = rank[source[within]], rank[sink[within]], propensity[reaction, source][within]
    pmf = np.zeros(n)
    pmf[recurrent], free, factors = _balance(len(recurrent), *moves)
    return StationaryLaw(network, rates, space, pmf, recurrent[free], factors), propensity


def _balance(
    n: int, source: np.ndarray, sink: np.ndarray, rate: np.ndarray
) -> tuple[np.ndarray, np.ndarray, SuperLU | None]:
    """Return the law of an irreducible chain, its states but one, and -Q on those, factored.

    With one state's mass held fixed the system is an M-matrix, which elimination without pivoting
    solves to high relative accuracy in the tails, provided that state is a likely one. A rough
    solution, with one equation replaced by the total mass, finds it.
    """
    if n == 1:
        return np.ones(1), np.zeros(1, dtype=bool), None
    row, column, entry = np.append(sink, source), np.tile(source, 2), np.append(-rate, rate)
    rest = row > 0
    places = np.append(column[rest], np.arange(n)), np.append(row[rest], np.zeros(n, np.int64))
    bordered = sparse.csc_array((np.append(entry[rest], np.ones(n)), places), shape=(n, n))
    anchor = splu(bordered).solve(np.eye(1, n)[0], trans="T").argmax()

    free, rest = np.arange(n) != anchor, (row != anchor) & (column != anchor)
    places = (row - (row > anchor))[rest], (column - (column > anchor))[rest]
    system = sparse.csc_array((entry[rest], places), shape=(n - 1, n - 1))
    factors = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    pmf, inflow = np.ones(n), np.bincount(sink, rate * (source == anchor), n)
    pmf[free] = np.maximum(factors.solve(inflow[free]), 0.0)
    return pmf / pmf.sum(), free, factors


def draw_stationary(
    network: Network,
    rates: np.ndarray,
    observed: Mapping[str, int],
    size: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw ``[size, species]`` from the stationary law, given the observed counts."""
    law = stationary_law(network, rates, [observed], 1e-8)
    weights = law.pmf * law.matches(observed)
    if not weights.any():
        raise _ruled_out(observed)
    states = draw_start(network, start_law(network), size, rng)
    chosen = law.space.counts[rng.choice(len(weights), size, p=weights / weights.sum())]
    for name, counts in (
        *zip(stationary_part(network)[0], chosen.T, strict=True),
        *observed.items(),
    ):
        states[:, network.species.index(name)] = counts
    return states
