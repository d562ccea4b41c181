"""A record in which every jump of some species was seen."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_srn.errors import InputError
from pymc_srn.observations import checks
from pymc_srn.observations.checks import Floats, Ints, Source, frozen, plural, shown


class Trajectory:
    """The counts of some species, watched without a break."""

    __slots__ = ("_counts", "_source", "_species", "_times")
    _counts: Ints
    _source: Source | None
    _species: tuple[str, ...]
    _times: Floats

    def __init__(
        self, times: ArrayLike, counts: Mapping[str, ArrayLike], *, t_end: float | None = None
    ) -> None:
        clock = checks.as_floats(times, "times")
        if not len(clock):
            raise InputError("A trajectory needs at least one row, its start.")
        checks.check_finite(clock, checks.by_index)
        checks.check_order(clock, checks.by_index)
        columns = checks.as_columns(counts, len(clock))
        table = np.column_stack([checks.as_counts(v, name) for name, v in columns.items()])
        if t_end is not None:
            end = checks.as_time(t_end, "t_end")
            if end < clock[-1]:
                raise InputError(f"t_end={shown(end)} is before the last row.")
            if end > clock[-1]:
                clock, table = np.append(clock, end), np.vstack([table, table[-1]])
        self._times, self._species, self._counts, self._source = clock, tuple(columns), table, None

    @classmethod
    def _unchecked(
        cls, times: Floats, species: tuple[str, ...], counts: Ints, source: Source | None = None
    ) -> "Trajectory":
        self = object.__new__(cls)
        self._times, self._species, self._counts, self._source = times, species, counts, source
        return self

    @property
    def times(self) -> Floats:
        """The time of each row. The first is the start and the last is the end."""
        return frozen(self._times)

    @property
    def counts(self) -> Mapping[str, Ints]:
        """For each species, its count from each row's time on."""
        return MappingProxyType(dict(zip(self._species, frozen(self._counts).T, strict=True)))

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the watched species."""
        return self._species

    @property
    def t_start(self) -> float:
        """When the observation began."""
        return float(self._times[0])

    @property
    def t_end(self) -> float:
        """When the observation ended."""
        return float(self._times[-1])

    def _columns(self, species: tuple[str, ...]) -> Ints:
        if species == self._species:
            return self._counts
        return self._counts[:, [self._species.index(name) for name in species]]

    def _event_rows(self) -> Ints:
        return np.flatnonzero((self._counts[1:] != self._counts[:-1]).any(axis=1)) + 1

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Trajectory):
            return NotImplemented
        if set(self._species) != set(other._species) or self.t_end != other.t_end:
            return False
        mine, theirs = np.append(0, self._event_rows()), np.append(0, other._event_rows())
        return np.array_equal(self._times[mine], other._times[theirs]) and np.array_equal(
            self._counts[mine], other._columns(self._species)[theirs]
        )

    def __hash__(self) -> int:
        return hash((frozenset(self._species), self.t_start, self.t_end))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        from pymc_srn.observations.records import as_records

        return np.asarray(as_records(self).to_array(), dtype=dtype)

    def __repr__(self) -> str:
        events = self._event_rows()
        cut = len(events) and events[-1] == len(self._times) - 1
        return (
            f"<Trajectory of {', '.join(self._species)}: {plural(len(events), 'event')} from time "
            f"{self.t_start:.10g} to {self.t_end:.10g}{', ends at its last event' if cut else ''}>"
        )
