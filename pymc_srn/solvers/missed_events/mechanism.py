"""A network as one channel: finitely many states, each of which is open or shut."""

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.network.base import columns
from pymc_srn.problem.augmentation.start_laws import WEIGHT
from pymc_srn.problem.blocks import Block
from pymc_srn.problem.laws.programs import all_law_values, compile_programs, law_gradient
from pymc_srn.problem.problem import Problem
from pymc_srn.problem.states.boxes import UNBOUNDED, Box, StateIndex, reachable
from pymc_srn.solvers.missed_events.densities import Class

MOST_STATES = 100


def _refusal(cause: str) -> InputError:
    return InputError(f"The correction for missed events cannot serve this network: {cause}")


class Mechanism:
    """The states, the two classes, and the generator at any rates."""

    def __init__(self, problem: Problem, block: Block) -> None:
        network, records = problem.network, problem.records
        if len(records.observed) != 1 or records.measured:
            raise _refusal("it needs records of one watched level, and no readings.")
        if network._events or network._added.forcing or problem.rates.changes.size:
            raise _refusal("its rates must be constant, with no Schedule, time, event or transfer.")
        if any(network.reactions[j].burst for j in block.reactions):
            raise _refusal("it cannot follow bursts.")
        species, [watched] = (*block.species, *records.observed), records.observed
        seeds = [[state[name] for name in species] for _, state in network._start]
        is_fixed = all(isinstance(count, int) for seed in seeds for count in seed)
        if not is_fixed or WEIGHT in network._start[0][1]:
            raise _refusal("its start must be fixed counts, as in initial={'Rest': 1}.")
        own, reactions = columns(network, species), list(block.reactions)
        needs, steps = (x[reactions][:, own] for x in (network._needs, network.stoichiometry))
        box = Box((0,) * len(own), (UNBOUNDED,) * len(own))
        found = reachable(np.pad(seeds, ((0, 0), (1, 0))), needs, steps, box, MOST_STATES)
        if found is None:
            raise _refusal(
                f"it is unbounded, or has over {MOST_STATES} states. Write the states of one "
                "channel as species, and any concentration as a rate."
            )
        counts = found[:, 1:]
        self.levels = np.unique(counts[:, -1])
        if len(self.levels) != 2:
            raise _refusal(
                f"it needs two classes, open and shut, and {watched!r} can be "
                f"{', '.join(map(str, self.levels))}. Start it with one channel, and watch a sum "
                "of all its open states."
            )
        if (is_faulty := ~np.isin(records.counts[:, 0], self.levels)).any():
            row = int(np.argmax(is_faulty))
            raise InputError(
                f"{watched!r} is {records.counts[row, 0]} at {records.where(row)}, but the "
                f"network has it {self.levels[0]} or {self.levels[1]}. Give those as the levels."
            )
        index, self._counts = StateIndex(counts), np.ascontiguousarray(counts, dtype=float)
        self._reaction, self._source = np.nonzero((counts >= needs[:, None]).all(axis=2))
        self._sink = index.find(counts[self._source] + steps[self._reaction])
        laws = [network.reactions[j].law for j in reactions]
        self._laws, self.size = compile_programs(laws, network.parameters, species), len(counts)
        self.start = np.bincount(
            index.find(np.array(seeds)), [w for w, _ in network._start], self.size
        )
        is_open = counts[:, -1] == self.levels[1]
        is_entered = np.isin(
            range(self.size), self._sink[is_open[self._sink] != is_open[self._source]]
        )
        shut, opened = (
            Class(
                states,
                np.flatnonzero(is_entered[states]) if is_entered[states].any() else states[:1] * 0,
            )
            for states in (np.flatnonzero(~is_open), np.flatnonzero(is_open))
        )
        self.classes = shut, opened

    def generator(self, rates: np.ndarray) -> np.ndarray | None:
        """Return Q, unless a propensity is negative or not finite."""
        flows = all_law_values(self._laws, rates, self._counts)[self._reaction, self._source]
        if not (np.isfinite(flows) & (flows >= 0)).all():
            return None
        found = np.zeros((self.size, self.size))
        np.add.at(found, (self._source, self._sink), flows * (self._source != self._sink))
        return found - np.diag(found.sum(axis=1))

    def gradient(self, rates: np.ndarray, bar: np.ndarray) -> np.ndarray:
        """Return that by the rates, from the adjoint of Q."""
        weights = np.zeros((len(self._laws.start) - 1, self.size))
        worth = bar[self._source, self._sink] - bar[self._source, self._source]
        weights[self._reaction, self._source] = worth
        return law_gradient(self._laws, rates, self._counts, weights)
