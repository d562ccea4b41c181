"""Solve all the populations of a stationary first-order network in one compiled call."""

import threading
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_srn.compiled.parallel.threads import thread_map
from pymc_srn.network.base import columns, driving_species
from pymc_srn.network.expression import Expression, Number, evaluate, product
from pymc_srn.network.network import Network
from pymc_srn.observations.checks import distinct_rows
from pymc_srn.problem.augmentation.bursts import bursts_of
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.laws.programs import compile_programs
from pymc_srn.problem.laws.readings import compile_noise
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.requests import Request
from pymc_srn.problem.states.boxes import UNBOUNDED, Box, StateIndex, reachable
from pymc_srn.problem.states.stationary import MOST_STATES, stationary_part
from pymc_srn.problem.timeline import exact_offset
from pymc_srn.solvers.ffsp.exact import CHUNK_WORK
from pymc_srn.solvers.populations.kernels.solve import SOLVED, solve_populations
from pymc_srn.solvers.populations.kernels.structures import Emissions, Histograms, Ladder, Workspace

_MOST_WORK = 1e8  # multiplications in one elimination. The general solver has better ways past it.
_MARGIN = 24  # levels above that of the largest reading, in a population's first box
_AT_ONCE = Number(1e40)  # the rate at which a burst ends
_MOST_DENSITIES = 5e7  # that are kept between evaluations
_MOST_CHUNKS = 8


def _suits(problem: Problem, block: Block) -> bool:
    """Say whether the law is constant in time, and has no mode that a small box could not see.

    In a first-order network, any mass that belongs past the top of a box piles up against it.
    """
    network = problem.network
    reactions = [network.reactions[j] for j in block.reactions]
    return bool(
        network.stationary
        and not (network._events or problem.rates.changes.size or problem.clock(block))
        and not problem.options.max_counts
        and len(problem.readings_of(block)) == 1
        and set() < set(block.species) <= set(driving_species(network))
        and all(own.constant is not None and sum(own.reactants.values()) < 2 for own in reactions)
        and all(own.burst.law == "geometric" for own in reactions if own.burst)
    )


class _Reactions(NamedTuple):
    """Reactions of the first order, on a block's species and a mark for each burst under way."""

    constants: list[Expression]
    steps: np.ndarray  # (reaction, species and mark)
    needs: np.ndarray  # likewise
    marks: int


def _reactions(network: Network, block: Block) -> _Reactions:
    """Write each geometric burst as a state that makes one molecule after another until it ends.

    Elimination never subtracts, so that state can be too brief for any rounding to show it.
    """
    places, rows = columns(network, block.species), list(block.reactions)
    bursts = {j: burst for j, burst in bursts_of(network).items() if j in rows}
    reactants = network._matrix(reactants=1, products=0)
    steps, needs = (
        np.pad(own[rows][:, places], ((0, len(bursts)), (0, len(bursts))))
        for own in (network.stoichiometry, reactants)
    )
    constants: list[Any] = [network.reactions[j].constant for j in rows]
    for number, (j, burst) in enumerate(bursts.items()):
        mark, making, ending = len(places) + number, rows.index(j), len(rows) + number
        steps[rows.index(burst.trigger), mark], steps[ending, mark] = 1, -1
        needs[making] = needs[ending] = np.arange(needs.shape[1]) == mark
        constants[making] = product([_AT_ONCE, burst.mean])
        constants.append(_AT_ONCE)
    return _Reactions(constants, steps, needs, len(bursts))


def _ladder(problem: Problem, block: Block, top: int) -> Ladder | None:
    """List the states up to a level above the start's, unless they are too many to eliminate."""
    network, species = problem.network, block.species
    constants, steps, needs, marks = _reactions(network, block)
    driving, _, origin = stationary_part(network)
    origin = np.pad(origin[[driving.index(name) for name in species]], (0, marks))
    top += int(origin.sum())
    everything = Box((0,) * len(origin), (UNBOUNDED,) * len(origin))
    most, is_mark = (
        min(problem.options.max_states, MOST_STATES),
        np.arange(len(origin)) >= len(species),
    )
    totals = np.array([[top, *~is_mark], [1, *is_mark]])
    rows = reachable(np.append(0, origin)[None], needs, steps, everything, most, totals=totals)
    if rows is None:
        return None
    counts = rows[np.lexsort([*rows[:, 1:].T, rows[:, 1:] @ ~is_mark]), 1:]
    level, index = counts @ ~is_mark, StateIndex(counts)
    factor = np.column_stack([np.prod(counts**own, axis=1) for own in needs]).astype(float)
    target = np.column_stack([index.find(counts + step) for step in steps])
    shift = np.where(target < 0, 0, target - np.arange(len(counts))[:, None])
    band = max(int(np.abs(shift).max()), 1)
    if len(counts) * band**2 > _MOST_WORK:
        return None

    [reading] = problem.readings_of(block).values()
    values = dict(zip(species, counts.T[~is_mark], strict=True))
    laws = reading.value, *reading.others
    arguments = np.column_stack([np.resize(evaluate(law, values), len(counts)) for law in laws])
    _, examples, kind = np.unique(
        distinct_rows(arguments)[1], return_index=True, return_inverse=True
    )
    states_below = np.searchsorted(level, np.arange(level[-1] + 2)).clip(min=1)
    return Ladder(
        constants=compile_programs(constants, network.parameters, ()),
        factor=factor,
        shift=shift,
        band=band,
        states_below=states_below,
        is_whole=not ((target < 0) & (factor > 0)).any(),
        noise=compile_noise([reading], species),
        kind=np.argsort(np.argsort(examples))[kind],
        kinds_below=np.searchsorted(np.sort(examples), states_below),
        arguments=arguments[np.sort(examples)],
        is_noisy=reading.noise is not None,
    )


def _histograms(problem: Problem, block: Block, ladder: Ladder) -> Histograms:
    records, [(column, reading)] = problem.records, problem.readings_of(block).items()
    values, true = records.readings[:, column], ladder.arguments[:, 0]
    rows = np.flatnonzero(~np.isnan(values))
    population, values = records.cell_of(rows), values[rows]
    if ladder.is_noisy:
        index = records.table_index[rows, column]
        kind = np.searchsorted(np.maximum.accumulate(true), values).clip(max=len(true) // 8)
    else:
        order, values = np.argsort(true), values + exact_offset(records, reading.name)
        kind = order[np.searchsorted(true[order], values).clip(max=len(true) - 1)]
        index = np.where(true[kind] == values, kind, -1)
    keys, multiplicity = np.unique(population * 2**32 + index + 1, return_counts=True)
    largest = np.zeros(len(records), np.int64)
    np.maximum.at(largest, population, np.searchsorted(ladder.kinds_below, kind, side="right"))
    return Histograms(
        offsets=np.searchsorted(keys, np.arange(len(records) + 1) * 2**32),
        reading=keys % 2**32 - 1,
        multiplicity=multiplicity.astype(float),
        first_level=np.minimum(largest + largest // 2 + _MARGIN, len(ladder.states_below) - 1),
    )


def chunk_count(work: float) -> int:
    """Return the chunks into which populations with so much work are cut, for threads to share."""
    return int(np.clip(work / CHUNK_WORK, 1, _MOST_CHUNKS))


def _ranges_of(kinds: int) -> np.ndarray:
    """Return the edges of ranges of kinds, which widen so that they stay few."""
    edges = [0]
    while edges[-1] < kinds:
        edges.append(min(edges[-1] + 8 * max(edges[-1] // 32, 2), kinds))
    return np.array(edges)


class _Results(NamedTuple):
    """Each population's latest results under one table of noise."""

    emissions: Emissions
    rates: np.ndarray  # (population, parameter)
    loglik: np.ndarray
    slopes: np.ndarray  # (population, parameter)
    fate: np.ndarray
    has_loglik: np.ndarray
    has_slopes: np.ndarray

    @classmethod
    def none(cls, emissions: Emissions, count: int, parameters: int) -> "_Results":
        rates, slopes = np.zeros((2, count, parameters))
        flags = np.zeros((2, count), dtype=bool)
        return cls(emissions, rates, np.zeros(count), slopes, np.full(count, SOLVED), *flags)


class StationaryPopulations:
    """The populations of one block. Each thread remembers its last results.

    So a call in which only some populations have new rates solves only those.
    """

    def __init__(self, problem: Problem, block: Block, ladder: Ladder) -> None:
        self._problem, self._ladder = problem, ladder
        self._histograms = _histograms(problem, block, ladder)
        self._edges = _ranges_of(len(ladder.arguments))
        self._emissions, self._local = self._new_emissions(problem.noise_table), threading.local()
        states = 2 * ladder.states_below[self._histograms.first_level]
        self.size = int(states.max())
        readings = np.diff(self._histograms.offsets) * (states / 4 if ladder.is_noisy else 20)
        self._works = states * (40 + ladder.band**2) + readings
        self.work = float(self._works.sum())
        # A law that outgrows so many states would outgrow the general solver's too.
        self.is_widest = 2 * len(ladder.kind) > min(problem.options.max_states, MOST_STATES)

    @classmethod
    def of(cls, problem: Problem, block: Block) -> "StationaryPopulations | None":
        """Return them, if this way suits the network and reaches well past the readings."""
        if not _suits(problem, block):
            return None
        best, top = None, 32
        while (ladder := _ladder(problem, block, top)) is not None:
            best, top = ladder, 2 * top
            if ladder.is_whole:
                break
        [column] = problem.readings_of(block)
        largest = np.nanmax(np.abs(problem.records.readings[:, column]), initial=0)
        if best is None or not (best.is_whole or len(best.states_below) > 2 * largest + _MARGIN):
            return None
        return cls(problem, block, best)

    def _new_emissions(self, table: np.ndarray) -> Emissions:
        room = int(min(len(self._ladder.arguments), _MOST_DENSITIES / max(len(table), 1), 4096))
        peaks = np.zeros((len(table), len(self._edges) - 1))
        return Emissions(table.copy(), self._edges, peaks, np.empty((len(table), room)))

    def solve(self, request: Request) -> tuple[np.ndarray, ...]:
        """Return the log-likelihood and fate of each population, and any gradients.

        Those are each one's by its rates, and that of the weighted sum by the noise table.
        """
        problem, table, count = self._problem, request.noise_table, len(self._problem.records)
        if not np.array_equal((emissions := self._emissions).table, table, equal_nan=True):
            emissions = self._emissions = self._new_emissions(table)
        last = getattr(self._local, "results", None)
        if last is None or last.emissions is not emissions:
            last = self._local.results = _Results.none(emissions, count, request.rates.shape[2])
        wants_gradient = request.cotangent is not None
        wants_noise = wants_gradient and not problem.has_fixed_noise and len(table) > 0
        rates = np.broadcast_to(request.rates[:, 0], last.rates.shape)
        is_known = (last.has_slopes if wants_gradient else last.has_loglik) & (not wants_noise)
        is_known[np.flatnonzero(rates != last.rates) // rates.shape[1]] = False
        chosen = np.flatnonzero(~is_known)
        last.has_loglik[chosen] = last.has_slopes[chosen] = False  # in case of an interrupt
        last.rates[chosen] = rates[chosen]

        weights = np.array(request.cotangent if wants_noise else [], dtype=float)
        solve = partial(self._solve_some, last, wants_gradient, weights)
        chunks = chunk_count(self._works[chosen].sum())
        noise_bars = thread_map(solve, np.array_split(chosen, chunks), problem.options.threads)
        last.has_loglik[chosen], last.has_slopes[chosen] = True, wants_gradient
        return last.loglik.copy(), last.fate, last.slopes, np.sum(noise_bars, axis=0)

    def _solve_some(
        self, results: _Results, gradient: bool, weights: np.ndarray, chosen: np.ndarray
    ) -> np.ndarray:
        """Renew some results, and return their weighted gradient by the noise table, if any."""
        if not hasattr(self._local, "workspace"):
            self._local.workspace = Workspace.for_ladder(self._ladder)
        noise_bar = np.zeros(results.emissions.table.shape if len(weights) else (0, 1))
        solve_populations(
            self._ladder,
            self._histograms,
            results.emissions,
            self._local.workspace.replace(noise_bar=noise_bar),
            chosen,
            results.rates,
            self._problem.options.tol,
            weights,
            results.fate,
            results.loglik,
            results.slopes if gradient else results.slopes[:0],
        )
        return noise_bar
