"""A network and its records, checked against each other once."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_srn.arguments import species_names
from pymc_srn.errors import InputError, suggest
from pymc_srn.network.base import columns
from pymc_srn.network.expression import Call, Number, Symbol
from pymc_srn.network.members import by_member, members_among
from pymc_srn.network.network import Network
from pymc_srn.network.rates import RateTable
from pymc_srn.network.white_noise import refuse_white_noise
from pymc_srn.observations.checks import distinct_rows
from pymc_srn.observations.panels import Panel
from pymc_srn.observations.records import Records
from pymc_srn.problem.alignment import aligned
from pymc_srn.problem.augmentation.bursts import bursts_of
from pymc_srn.problem.augmentation.curves import CountRanges, conserved_ranges
from pymc_srn.problem.augmentation.magnus import Clock
from pymc_srn.problem.augmentation.resets import resets_of
from pymc_srn.problem.augmentation.transfers import check_transfers, is_transfer
from pymc_srn.problem.blocks import Block, joined_block, split_blocks
from pymc_srn.problem.clearings import clearings_of
from pymc_srn.problem.laws.programs import inputs_read, look_up
from pymc_srn.problem.laws.readings import Reading
from pymc_srn.problem.options import Options
from pymc_srn.problem.requests import Request
from pymc_srn.problem.states.initial import cell_starts
from pymc_srn.problem.states.stationary import warn_if_unsettled
from pymc_srn.problem.timeline import build_timeline, exact_offset, is_population

_GROUP_SIZE = 20  # cells, on average. For fewer, handling a group takes longer than it saves.


@dataclass(eq=False)
class Problem:
    """What every block of a likelihood shares, and the point at which to plan it.

    The cells begin with some distinct `first_counts`, and `starts` holds the distribution of the
    start given each of those. `start_of` is each cell's index into both.
    """

    network: Network
    records: Records  # with `Programs`, or a `Panel`, for their noise
    options: Options
    rates: RateTable
    noise_table: np.ndarray = field(default_factory=lambda: np.zeros((0, 1)))
    # Rates (cell, ...) whose rows are equal only where those of every request will be.
    generic_rates: np.ndarray | None = None
    has_fixed_noise: bool = False  # no gradient by the noise table will be wanted

    def __post_init__(self) -> None:
        network, records, table = self.network, self.records, self.rates
        self.options = options = _by_member(network, self.options)
        for keyword, names in (("keep", options.keep or ()), ("max_counts", options.max_counts)):
            check_hidden(network, records, keyword, tuple(names))
        watched = network.stoichiometry[:, columns(network, records.observed)].any(axis=1)
        seen = (network.reactions[j] for j in np.flatnonzero(watched))
        refuse_white_noise(seen, "a Trajectory cannot hold", "Read its counts with Snapshots.")
        _refuse_unwatchable(network, np.flatnonzero(watched).tolist())
        first, self.resets = records.offsets[:-1], resets_of(network, table, records.times)
        if {np.size(table.since), len(self.resets.times)} - {0, 1, len(records)}:
            raise InputError(
                f"Some times are given cell by cell, but not for these {len(records)} cell(s). "
                "Build the model again."
            )
        if (is_faulty := table.begins_after(records.times[first])).any():
            cell = int(np.argmax(is_faulty))
            raise InputError(
                f"A Schedule begins at time {np.resize(table.since, len(first))[cell]:g}, after "
                f"{records.where(int(first[cell]))}. Give it a value from the start of the "
                "record on."
            )
        self.resets.warn_if_single_precision(records.times)
        self.records = records = aligned(network, records, self.resets)
        self.resets.warn_if_past(records.times[first])
        check_transfers(network, table, *records.spans)
        if network.stationary:
            warn_if_unsettled(table, records.times[first])
        self._clearings, self.resets = clearings_of(network, records, self.resets)
        self.timeline = build_timeline(network, records, table, self.resets, self._clearings)
        self.request = Request(table.values, self.noise_table)
        found = cell_starts(
            network, table, len(records), None if records.has_dead_time else records
        )
        self.starts, self.first_counts, self.start_of = found
        self._clocks: dict[Block, Clock] = {}

    def __reduce__(self) -> tuple:
        return Problem, tuple(getattr(self, item.name) for item in fields(self))

    @cached_property
    def readings(self) -> tuple[Reading, ...]:
        """What each column of the records' readings measures."""
        found = []
        for name in self.records.measured:
            value, *others = self.network._added.readings.get(name, [Symbol(name)])
            noise: Any = self.records.noise.get(name)
            if isinstance(noise, Panel):
                noise = look_up(1 + len(noise.states))
            elif noise is None and (offset := exact_offset(self.records, name)):
                value = Call("add", (value, Number(offset)))
            found.append(Reading(name, value, noise, tuple(others)))
        return tuple(found)

    @cached_property
    def measured(self) -> frozenset[str]:
        """The species that the readings depend on."""
        return frozenset().union(*(reading.species for reading in self.readings))

    def readings_of(self, block: Block) -> dict[int, Reading]:
        """Return a block's readings, by column."""
        hidden = [reading.species.difference(self.records.observed) for reading in self.readings]
        return {
            column: self.readings[column]
            for column, own in enumerate(hidden)
            if own.intersection(block.species) or not (own or block.species)
        }

    def ceilings(self, kept: tuple[str, ...]) -> np.ndarray:
        """Return (total, 1 + species) what some species can hold of each conserved total.

        A projection that drops the other members would not respect it otherwise.
        """
        network, rows = self.network, []
        states = [state for start in self.starts for _, state in start]
        for weights in network._totals:
            members = {network.species[index]: weights[index] for index in np.flatnonzero(weights)}
            most = max(sum(w * _most(s[name]) for name, w in members.items()) for s in states)
            if np.isfinite(most) and not (self.resets.adds @ weights).any():
                rows.append([most, *weights[columns(network, kept)]])
        return np.array(rows, dtype=np.int64).reshape(len(rows), 1 + len(kept))

    def clock(self, block: Block) -> Clock:
        """Return the functions of time that matter to a block, which at equilibrium are all."""
        if block not in self._clocks:
            every = range(len(self.network.reactions))
            reactions = every if self.network.stationary and block.species else block.reactions
            ranges = self._count_ranges() if self.network._added.forcing else None
            self._clocks[block] = Clock(self.network, reactions, ranges)
        return self._clocks[block]

    def _count_ranges(self) -> CountRanges:
        """Return the bounds that conserved totals, and the watched counts, put on some species."""
        species, counts = self.network.species, self.records.counts
        ranges = dict(conserved_ranges(species, self.ceilings(species)))
        if self.options.method != "ump":  # whose particles ignore the data
            for name, column in zip(self.records.observed, counts.T, strict=True):
                ranges[name] = column.min(), column.max()
        return ranges

    @cached_property
    def is_population(self) -> bool:
        """Whether cells with the same rates can share one run, being each read once."""
        is_cleared = len(self._clearings.row) > 0
        return len(self.starts) <= 1 and is_population(self.timeline) and not is_cleared

    @cached_property
    def groups(self) -> np.ndarray | None:
        """Number the groups of cells that have equal rates, if it pays to solve each as one."""
        rates, table, cells = self.generic_rates, self.rates, len(self.records)
        if rates is None or len(rates) != cells or cells < 2 * _GROUP_SIZE:
            return None
        times = [table.changes, table.since[:, None]] if table.changes.ndim > 1 else []
        keys = np.hstack([rates.reshape(cells, -1), table.values.reshape(cells, -1), *times])
        groups = distinct_rows(keys)[1]
        return groups if (groups.max() + 1) * _GROUP_SIZE <= cells else None

    def blocks(self, wanted: Iterable[str] = ()) -> list[Block]:
        """Return the blocks that the data, the kept species and some others depend on."""
        groups = [reading.species for reading in self.readings]
        groups += [frozenset([name]) for name in (*(self.options.keep or ()), *wanted)]
        blocks = split_blocks(self.network, self.records.observed, groups)
        # A missed event changes the watched count unseen, so nothing is independent given that.
        return [joined_block(self.network, blocks)] if self.records.has_dead_time else blocks

    @cached_property
    def _inputs(self) -> int:
        return max((inputs_read(r.noise) for r in self.readings if r.noise), default=0)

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


def _by_member(network: Network, options: Options) -> Options:
    """Return options that name the members of families, and bound each stage with its species."""
    families, species = network._families, network.species
    if not (families or network._added.parts):
        return options
    caps = by_member(families, options.max_counts, species, "max_counts of")
    for name, stages in network._added.parts.items():
        caps |= dict.fromkeys(stages, caps[name]) if name in caps else {}
    keep = options.keep and members_among(families, options.keep, species)
    return replace(options, keep=keep, max_counts=caps)


def _refuse_unwatchable(network: Network, watched: list[int]) -> None:
    """Refuse bursts and transfers among the reactions that change a watched count."""
    bursting = {k for j, burst in bursts_of(network).items() for k in (j, burst.trigger)}
    for j in (j for j in watched if j in bursting or is_transfer(network, j)):
        raise InputError(
            f"'{network._written[j]}' is a {'burst' if j in bursting else 'transfer'}, so it "
            "cannot change a count that is watched jump by jump. Read that count with Snapshots."
        )


def _most(count: Any) -> float:
    return count if isinstance(count, int) else count.support()[1]


def check_hidden(network: Network, records: Records, keyword: str, names: tuple[str, ...]) -> None:
    """Refuse a keyword that names anything but hidden species."""
    hidden = [
        n for n in network.species if n not in (*records.observed, *network._added.increments)
    ]
    for name in names:
        if name not in hidden:
            cause = "is observed" if name in records.observed else "is not a species"
            raise InputError(
                f"{keyword} takes hidden species, and {name!r} {cause}.{suggest(name, hidden)}"
            )


def hidden_names(network: Network, records: Records, given: Any = None) -> tuple[str, ...]:
    """Return the hidden species that a user has asked for, by default all."""
    if given is None:
        return tuple(name for name in network._declared.species if name not in records.observed)
    names = members_among(network._families, species_names("species", given), network.species)
    check_hidden(network, records, "species", names)
    return names
