"""A network and its records, checked against each other once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_srn.errors import InputError, suggest
from pymc_srn.filtering.solver import Solver
from pymc_srn.filtering.timeline import Timeline, build_timeline
from pymc_srn.kernels.laws import Programs
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable
from pymc_srn.network.start import Start, start_law
from pymc_srn.observations.records import Records
from pymc_srn.simulation.programs import inputs_read, join_programs
from pymc_srn.simulation.stationary import warn_if_unsettled


@dataclass(frozen=True, eq=False)
class Problem:
    """What every block of a likelihood shares. The records' noise laws are `Programs`."""

    network: Network
    records: Records
    solver: Solver
    timeline: Timeline
    starts: tuple[Start, ...]  # the law of the start, for each distinct first row of counts
    first_counts: np.ndarray  # (start, observed) those rows
    start_of: np.ndarray  # (cell) the index of each cell's start
    rates_shape: tuple[int, ...]  # (epoch, parameter)

    @classmethod
    def build(cls, network: Network, records: Records, solver: Solver, table: RateTable) -> Problem:
        """Check the records and the solver's names against the network."""
        for keyword, names in (("keep", solver.keep or ()), ("max_counts", solver.max_counts)):
            check_hidden(network, records, keyword, tuple(names))
        first = records.offsets[:-1]
        for row in first[records.times[first] < table.since][:1]:
            raise InputError(
                f"A Schedule begins at time {table.since:g}, after {records.where(int(row))}. "
                "Give it a value from the start of the record on."
            )
        if network.stationary:
            warn_if_unsettled(table.changes, records.times[first])
        timeline = build_timeline(network, records, table.changes)
        rows, cell, start_of = np.unique(
            np.column_stack([records.counts[first], np.zeros_like(first)]),
            axis=0,
            return_index=True,
            return_inverse=True,
        )
        starts = []
        for counts, row in zip(rows[:, :-1].tolist(), first[cell], strict=True):
            try:
                starts.append(start_law(network, dict(zip(records.observed, counts, strict=True))))
            except InputError as error:
                raise InputError(f"In {records.where(int(row))}: {error}") from None
        shape = table.values.shape[1:]
        return cls(network, records, solver, timeline, tuple(starts), rows[:, :-1], start_of, shape)

    @cached_property
    def noise(self) -> Programs:
        """The log density of each noisy species' readings, given its count and a table's row."""
        laws: list = [self.records.noise[name] for name in self.records.distinct_readings]
        return join_programs(laws)

    def noise_programs(self, species: Sequence[str]) -> np.ndarray:
        """Return the program in `noise` of each species, or -1 if it is read exactly."""
        noisy = list(self.records.distinct_readings)
        return np.array([noisy.index(n) if n in noisy else -1 for n in species], dtype=np.int64)

    @cached_property
    def _inputs(self) -> int:
        return inputs_read(self.noise)

    def check_shapes(self, rates: np.ndarray, log_weights: np.ndarray) -> None:
        """Refuse arrays that the kernels, which check no index, would read past the end of."""
        if len(rates) not in (1, len(self.records)):
            raise InputError(
                f"The rates have {len(rates)} entries, for {len(self.records)} cell(s). Give a "
                "scalar, or one entry for each cell."
            )
        readings = sum(map(len, self.records.distinct_readings.values()))
        fits = len(log_weights) == readings and log_weights.shape[1] >= self._inputs
        if rates.shape[1:] != self.rates_shape or not fits:
            raise ValueError(f"Rates {rates.shape} or weights {log_weights.shape} do not fit.")


def check_hidden(network: Network, records: Records, keyword: str, names: tuple[str, ...]) -> None:
    """Refuse a keyword that names anything but hidden species."""
    hidden = [name for name in network.species if name not in records.observed]
    for name in names:
        if name not in hidden:
            cause = "is observed" if name in records.observed else "is not a species"
            raise InputError(
                f"{keyword} takes hidden species, and {name!r} {cause}.{suggest(name, hidden)}"
            )
