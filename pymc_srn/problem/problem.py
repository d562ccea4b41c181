"""A network and its records, checked against each other once."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pymc_srn.arguments import species_names
from pymc_srn.errors import InputError, suggest
from pymc_srn.laws.programs import inputs_read
from pymc_srn.laws.readings import Reading, compile_noise
from pymc_srn.network.expression import Symbol
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable
from pymc_srn.network.start import start_distribution
from pymc_srn.observations.records import Records
from pymc_srn.problem.blocks import Block, split_blocks
from pymc_srn.problem.options import Options
from pymc_srn.problem.requests import Request
from pymc_srn.problem.timeline import build_timeline
from pymc_srn.states.stationary import warn_if_unsettled


@dataclass(eq=False)
class Problem:
    """What every block of a likelihood shares, and the point at which to plan it.

    The cells begin with some distinct `first_counts`, and `starts` holds the distribution of the
    start given each of those. `start_of` is each cell's index into both.
    """

    network: Network
    records: Records  # with `Programs` for their noise
    options: Options
    rates: RateTable
    noise_table: np.ndarray = field(default_factory=lambda: np.zeros((0, 1)))

    def __post_init__(self) -> None:
        network, records, options, table = self.network, self.records, self.options, self.rates
        for keyword, names in (("keep", options.keep or ()), ("max_counts", options.max_counts)):
            check_hidden(network, records, keyword, tuple(names))
        first = records.offsets[:-1]
        for row in first[records.times[first] < table.since][:1]:
            raise InputError(
                f"A Schedule begins at time {table.since:g}, after {records.where(int(row))}. "
                "Give it a value from the start of the record on."
            )
        if network.stationary:
            warn_if_unsettled(table.changes, records.times[first])
        self.timeline = build_timeline(network, records, table.changes)
        self.request = Request(table.values, self.noise_table)
        keys = np.column_stack([records.counts[first], np.zeros_like(first)])
        rows, cell, self.start_of = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        self.first_counts = [dict(zip(records.observed, r, strict=False)) for r in rows.tolist()]
        self.starts = []
        for seen, row in zip(self.first_counts, first[cell], strict=True):
            try:
                self.starts.append(start_distribution(network, seen))
            except InputError as error:
                raise InputError(f"In {records.where(int(row))}: {error}") from None

    def __reduce__(self) -> tuple:
        return Problem, (self.network, self.records, self.options, self.rates, self.noise_table)

    @cached_property
    def readings(self) -> tuple[Reading, ...]:
        """What each column of the records' readings measures."""
        noise: Any = self.records.noise
        return tuple(Reading(name, Symbol(name), noise.get(name)) for name in self.records.measured)

    @cached_property
    def measured(self) -> frozenset[str]:
        """The species that the readings depend on."""
        return frozenset().union(*(reading.species for reading in self.readings))

    def readings_of(self, species: Iterable[str]) -> dict[int, Reading]:
        """Return, by column, the readings that some species determine."""
        held = set(species)
        return {i: reading for i, reading in enumerate(self.readings) if reading.species <= held}

    def blocks(self, wanted: Iterable[str] = ()) -> list[Block]:
        """Return the blocks that the data, the kept species and some others depend on."""
        groups = [reading.species for reading in self.readings]
        groups += [frozenset([name]) for name in (*(self.options.keep or ()), *wanted)]
        return split_blocks(self.network, self.records.observed, groups)

    @cached_property
    def _inputs(self) -> int:
        return inputs_read(compile_noise(self.readings).programs)

    def check_shapes(self, rates: np.ndarray, noise_table: np.ndarray) -> None:
        """Refuse arrays that the kernels, which check no index, would read past the end of."""
        if len(rates) not in (1, len(self.records)):
            raise InputError(
                f"The rates have {len(rates)} entries, for {len(self.records)} cell(s). Give a "
                "scalar, or one entry for each cell."
            )
        readings = sum(map(len, self.records.distinct_readings.values()))
        fits = len(noise_table) == readings and noise_table.shape[1] >= self._inputs
        if rates.shape[1:] != self.rates.values.shape[1:] or not fits:
            raise ValueError(f"Rates {rates.shape} or weights {noise_table.shape} do not fit.")


def check_hidden(network: Network, records: Records, keyword: str, names: tuple[str, ...]) -> None:
    """Refuse a keyword that names anything but hidden species."""
    hidden = [name for name in network.species if name not in records.observed]
    for name in names:
        if name not in hidden:
            cause = "is observed" if name in records.observed else "is not a species"
            raise InputError(
                f"{keyword} takes hidden species, and {name!r} {cause}.{suggest(name, hidden)}"
            )


def hidden_names(network: Network, records: Records, given: Any = None) -> tuple[str, ...]:
    """Return the hidden species that a user has asked for, by default all."""
    if given is None:
        return tuple(name for name in network.species if name not in records.observed)
    check_hidden(network, records, "species", names := species_names("species", given))
    return names
