"""The stationary law of a network, on a box that holds its modes and has no weight on its edge.

Species that no propensity reads, such as a count of photons, need have no stationary law. They
keep their declared start.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, reverse_cuthill_mckee

from pymc_srn.errors import InputError, user_level
from pymc_srn.network.base import columns, driving_species
from pymc_srn.network.conservation import null_space
from pymc_srn.network.expression import evaluate, product
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable
from pymc_srn.network.start import draw_start, start_distribution
from pymc_srn.problem.augmentation.bursts import (
    bursts_of,
    chance_of_none,
    largest_size,
    shares_of_sizes,
)
from pymc_srn.problem.augmentation.start_laws import UnusableStart
from pymc_srn.problem.laws.interpreter import Programs
from pymc_srn.problem.laws.programs import all_law_values, compile_programs, law_gradient
from pymc_srn.problem.states.attractors import attractors
from pymc_srn.problem.states.boxes import UNBOUNDED, Box, Growth, StateIndex, reachable
from pymc_srn.problem.states.elimination import eliminated, elimination_work
from pymc_srn.problem.states.gauss_seidel import relax

MOST_STATES = 100_000
_MOST_MOVES = 3e7  # of all states together, which only the sizes of bursts can reach
_DEAR = 1e9  # multiplications. If elimination takes more, Gauss-Seidel sweeps are tried first.
_MOST_SWEPT = 4e9  # multiplications that those sweeps may take
_REMEDY = "Give the start in initial= and leave out stationary=True."


class NoStationaryDistribution(UnusableStart):
    """At these rates the stationary law does not exist, is not unique or is out of reach."""


@lru_cache(maxsize=16)
def stationary_part(network: Network) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    """Return the species that propensities read, their stoichiometry, and a state of theirs."""
    species = driving_species(network)
    steps = network.stoichiometry[:, columns(network, species)]
    declared = [[state[name] for name in species] for _, state in start_distribution(network)]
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
    # A *move* is a reaction, or one size of a burst. It has a share of the reaction's propensity.
    reaction: np.ndarray  # (move)
    shares: Programs | None  # (move) unless there is no burst
    target: np.ndarray  # (move, state), or -1 if it cannot fire or leaves the box
    face: np.ndarray  # (move, state) the face through which it leaves, or -1


@lru_cache(maxsize=64)
def stationary_space(network: Network, box: Box) -> Space:
    """Enumerate a box of the species of `stationary_part`."""
    species, steps, origin = stationary_part(network)
    needs = network._needs[:, columns(network, species)]
    rows = reachable(np.append(0, origin)[None], needs, steps, box, MOST_STATES)
    if rows is None:
        raise _too_large(network)
    counts, index = rows[:, 1:], StateIndex(rows[:, 1:])
    reaction, steps, shares = _moves(network, steps, np.ptp(counts, axis=0) + 1)
    if len(reaction) * len(counts) > _MOST_MOVES:
        raise _too_large(network)
    fires = (counts >= needs[:, None]).all(axis=2)[reaction] & steps.any(axis=1)[:, None]
    target = np.where(fires, [index.find(counts + step) for step in steps], -1)
    face = np.where(fires, [box.exits(counts + step) for step in steps], -1)
    return Space(box, counts, int(index.find(origin[None])[0]), reaction, shares, target, face)


def _moves(
    network: Network, steps: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Programs | None]:
    """Return the reaction, the step and the share of each move within a box of these widths."""
    reactions, moves = list(range(len(steps))), steps.copy()
    bursts = {j: burst for j, burst in bursts_of(network).items() if steps[j].any()}
    if not bursts:
        return np.array(reactions), moves, None
    shares = [product([])] * len(steps)
    for j, burst in bursts.items():
        largest = largest_size(widths, steps[j], steps[burst.trigger])
        shares[burst.trigger] = chance_of_none(burst)
        shares[j], *others = shares_of_sizes(burst, largest)
        sized = steps[burst.trigger] + np.outer(np.arange(1, largest + 1), steps[j])
        moves[j] = sized[0]
        reactions, shares = reactions + [j] * len(others), shares + others
        moves = np.vstack([moves, sized[1:]])
    return np.array(reactions), moves, compile_programs(shares, network.parameters, ())


def _shares(space: Space, rates: np.ndarray) -> np.ndarray:
    """Return each move's share of its reaction's propensity, as a column."""
    if space.shares is None:
        return np.ones((len(space.reaction), 1))
    return all_law_values(space.shares, np.array(rates), np.zeros((1, 1)))


def _propensities(network: Network, space: Space, rates: np.ndarray) -> np.ndarray:
    """Return the laws (reaction, state)."""
    names = *network.parameters, *stationary_part(network)[0]
    values, size = dict(zip(names, (*rates, *space.counts.T), strict=True)), len(space.counts)
    return np.array([np.broadcast_to(evaluate(own.law, values), size) for own in network.reactions])


def _too_large(network: Network) -> NoStationaryDistribution:
    return NoStationaryDistribution(
        f"The stationary law of {', '.join(driving_species(network))} needs too many states, or "
        f"the counts can grow without bound at these rates. {_REMEDY}"
    )


@dataclass(frozen=True, eq=False)
class StationaryDistribution:
    """The solution of Q pi = 0 on a space whose faces reflect."""

    network: Network
    rates: np.ndarray
    space: Space
    log_pmf: np.ndarray
    # States, a face that each can cross, and the log chance that its move is the one to do so.
    crossing: tuple[np.ndarray, np.ndarray, np.ndarray]
    order: np.ndarray  # the recurrent states, as the chain has them
    moves: tuple[np.ndarray, np.ndarray]  # move and state
    pullback: Callable[[np.ndarray], np.ndarray]  # from the chain's log masses to those moves

    def given(self, observed: Mapping[str, int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the states that agree with observed counts, and their log law given those."""
        states = np.flatnonzero(matches(self.network, self.space, observed))
        states = states[self.log_pmf[states] > -np.inf]
        return states, self.log_pmf[states] - np.logaddexp.reduce(self.log_pmf[states])

    def rim(self, observed: Mapping[str, int]) -> np.ndarray:
        """Return the log mass of the agreeing states that can cross each face."""
        (states, faces, chances), rim = self.crossing, np.full(len(self.space.box.widths), -np.inf)
        agrees = matches(self.network, self.space, observed)[states]
        np.logaddexp.at(rim, faces[agrees], self.log_pmf[states[agrees]] + chances[agrees])
        return rim

    def gradient(self, log_pmf_bar: np.ndarray) -> np.ndarray:
        """Take an adjoint of the log law back to the rates; it must sum to 0."""
        network, space, rates = self.network, self.space, np.array(self.rates)
        by_move, gradient = np.zeros(space.target.shape), np.zeros(len(rates))
        by_move[self.moves] = self.pullback(log_pmf_bar[self.order])
        weights = np.zeros((len(network.reactions), len(space.counts)))
        np.add.at(weights, space.reaction, by_move * _shares(space, rates))
        if space.shares is not None:
            laws = np.nan_to_num(_propensities(network, space, rates), posinf=0.0)
            by_share = (by_move * laws[space.reaction]).sum(axis=1, keepdims=True)
            gradient = law_gradient(space.shares, rates, np.zeros((1, 1)), by_share)
        whole = [reaction.law for reaction in network.reactions]
        programs = compile_programs(whole, network.parameters, stationary_part(network)[0])
        counts = np.ascontiguousarray(space.counts, dtype=float)
        return gradient + law_gradient(programs, rates, counts, weights)


def matches(network: Network, space: Space, observed: Mapping[str, int]) -> np.ndarray:
    """Mark the states of a space that agree with observed counts."""
    agrees = np.ones(len(space.counts), dtype=bool)
    for column, name in enumerate(stationary_part(network)[0]):
        if name in observed:
            agrees &= space.counts[:, column] == observed[name]
    return agrees


def beyond(counts: np.ndarray, box: Box | None = None) -> Box:
    """Return a box from 0 to well past some counts, in round sizes, that holds another box."""
    high = np.maximum(4 * (counts // 4 + 2), box.high if box else 0)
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
            box = box.grown(0.75 * open_faces, np.full(len(species), UNBOUNDED))
    return box


def _ruled_out(observed: Mapping[str, int]) -> NoStationaryDistribution:
    counts = ", ".join(f"{name} = {count}" for name, count in observed.items())
    return NoStationaryDistribution(
        f"The stationary law gives no probability to {counts}. {_REMEDY}"
    )


def stationary_distribution(
    network: Network,
    rates: np.ndarray,
    observed: Sequence[Mapping[str, int]],
    tol: float,
    box: Box | None = None,
) -> StationaryDistribution:
    """Solve for the law, accurately enough to condition it on each of the observed counts.

    It is solved in ``box`` at least, which must hold the `covering_box`.
    """
    box, rows = box or covering_box(network, observed), tuple(tuple(s.items()) for s in observed)
    return _solve(network, rates.tobytes(), _widened(network, rates.tobytes(), rows, tol, box))


@lru_cache(maxsize=16)
def _widened(network: Network, packed_rates: bytes, rows: tuple, tol: float, box: Box) -> Box:
    modes, observed = attractors(network, np.frombuffer(packed_rates).copy()), [*map(dict, rows)]
    # The first mode is the one that the declared start runs to.
    bulk = beyond(np.ceil(modes[0] + 4 * np.sqrt(modes[0])), box)
    box = bulk if np.prod(bulk.widths[::2], dtype=float) <= MOST_STATES else box
    wanted = np.max(modes + 3 * np.sqrt(modes) + 2, axis=0)
    growth = Growth(tol, np.full(len(box.low), UNBOUNDED))
    while True:
        found = _solve(network, packed_rates, box)
        rim = worst = found.rim({})
        for seen in filter(None, observed):
            mass = np.logaddexp.reduce(found.log_pmf[matches(network, found.space, seen)])
            # All the rim of an observed species bears on a rare start, and part of any other's.
            is_seen = np.isin(driving_species(network), list(seen)).repeat(2)
            if mass > -np.inf:
                worst = np.maximum(worst, np.where(is_seen, rim, found.rim(seen) + 2) - mass)
        # Beyond a face may lie a tail as long as the box.
        errors = np.exp(np.minimum(worst, 600)) * box.widths
        short = np.clip(wanted - box.high, 0, 3 * box.widths[1::2]) * (rim[1::2] > -np.inf)
        if (wider := growth.widened(box, errors, short.repeat(2), unit=4)) == box:
            return box
        box = wider


@lru_cache(maxsize=1)
def _solve(network: Network, packed_rates: bytes, box: Box) -> StationaryDistribution:
    rates, space = np.frombuffer(packed_rates), stationary_space(network, box)
    n, shares = len(space.counts), _shares(space, rates)
    propensity = _propensities(network, space, rates)[space.reaction] * shares
    usable = np.isfinite(propensity) & (propensity >= 0)
    reaction, source = np.nonzero((space.target >= 0) & usable & (propensity > 0))
    sink = space.target[reaction, source]
    flow = sparse.csr_array((propensity[reaction, source], (source, sink)), shape=(n, n))
    flow.sum_duplicates()  # SciPy 1.13.0 leaves them, and its search for components then never ends

    _, component = connected_components(flow, connection="strong")
    reached = breadth_first_order(flow, space.origin, return_predecessors=False)
    closed = np.setdiff1d(
        component[reached], component[source[component[source] != component[sink]]]
    )
    if len(closed) > 1:
        raise NoStationaryDistribution(
            "The network has no single stationary law at these rates: it can end up in any of "
            f"{len(closed)} separate sets of states. {_REMEDY}"
        )
    recurrent = component == closed[0]
    if (is_faulty := (~usable & (space.target >= 0))[:, recurrent].any(axis=1)).any():
        j = space.reaction[np.argmax(is_faulty)]
        raise NoStationaryDistribution(
            f"The propensity of '{network._written[j]}' is negative or not finite in a state of "
            "the stationary law. Check its rates, or bound the law with max(0, ...)."
        )

    order = reverse_cuthill_mckee(flow)
    order, rank = order[recurrent[order]], np.empty(n, dtype=np.int64)
    rank[order] = np.arange(len(order))
    reaction, source, sink = (array[recurrent[source]] for array in (reaction, source, sink))
    chain, speeds = (len(order), rank[source], rank[sink]), propensity[reaction, source]
    work = elimination_work(*chain)
    # A multiplication in a sweep takes about ten times as long as one in the elimination.
    found = relax(*chain, speeds, min(work / 10, _MOST_SWEPT)) if work > _DEAR else None
    if not found and work == np.inf:
        raise _too_large(network)
    log_mass, pullback = found or eliminated(*chain, speeds)
    log_pmf, leaves = np.full(n, -np.inf), (space.face >= 0) & (propensity > 0)
    log_pmf[order] = log_mass - np.logaddexp.reduce(log_mass)
    (move, state), moves = np.nonzero(leaves), (reaction, source)
    crossing = state, space.face[leaves], np.log(_chances(network, space, rates, shares)[move])
    return StationaryDistribution(network, rates, space, log_pmf, crossing, order, moves, pullback)


def _chances(network: Network, space: Space, rates: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the probability of each move's size, which is 1 for a reaction without a burst."""
    means, values = (
        np.ones(len(network.reactions)),
        dict(zip(network.parameters, rates, strict=True)),
    )
    for j, burst in bursts_of(network).items():
        means[j] = evaluate(burst.mean, values)
    return (shares[:, 0] * means[space.reaction]).clip(1e-300)


def warn_if_unsettled(table: RateTable, starts: np.ndarray) -> None:
    """Warn of a change of rate before a stationary start, which is taken to be long past."""
    epochs = table.epochs(starts, np.arange(len(starts)), "left")
    if (is_faulty := epochs > 0).any():
        cell = int(np.argmax(is_faulty))
        change = table.changes_of(cell)[epochs[cell] - 1]
        whose = f" of cell {cell}" if len(starts) > 1 else ""
        warnings.warn(
            f"A Schedule changes at time {change:g}, before the start{whose} at {starts[cell]:g}. "
            "With stationary=True the network has settled at the later rates by then, and the "
            "earlier ones have no effect. To follow the change, start no later than it.",
            stacklevel=user_level(),
        )


def draw_stationary(
    network: Network,
    rates: np.ndarray,
    observed: Mapping[str, int],
    size: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw ``[size, species]`` from the stationary law, given the observed counts."""
    found = stationary_distribution(network, rates, [observed], 1e-8)
    possible, log_pmf = found.given(observed)
    if not len(possible):
        raise _ruled_out(observed)
    states = draw_start(network, start_distribution(network), size, rng)
    chosen = found.space.counts[rng.choice(possible, size, p=np.exp(log_pmf))]
    for name, counts in (
        *zip(stationary_part(network)[0], chosen.T, strict=True),
        *observed.items(),
    ):
        states[:, network.species.index(name)] = counts
    return states
