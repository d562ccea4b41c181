"""A record in which every jump of some species was seen."""

import warnings
from collections.abc import Hashable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_srn.errors import InputError, user_level
from pymc_srn.observations import checks, events
from pymc_srn.observations.alignment import check_aligned
from pymc_srn.observations.checks import Floats, Ints, Selection, Source, frozen, plural, shown
from pymc_srn.observations.resolution import COLUMNS, Resolution, groups_of, impose
from pymc_srn.observations.tables import frames
from pymc_srn.observations.tables.cells import frame_rows, trajectories
from pymc_srn.observations.tables.files import File
from pymc_srn.observations.values.clock import Calendar, Origin, Stamps, read_stamps
from pymc_srn.rounding import extent_of, precedes

if TYPE_CHECKING:
    import pandas as pd


class Trajectory:
    """The counts of some species in one cell, watched without a break.

    A trajectory cannot be changed. Two are equal if they have the same start, events and end.

    Parameters
    ----------
    times : array_like
        The time of each row, in order. The first row is the start, and a row with unchanged
        counts is no event. Tied times are consecutive events. Dates, and integers beyond 2^53,
        are counted from the first; see `origin`.
    counts : mapping of str to array_like
        For each species, its count from each time on.
    t_end : float or date, optional
        When the observation ended, if after the last row.
    time_unit : str, optional
        The unit of time of your rates, such as ``"day"`` or ``"s"``, if the times are dates.
    split_jumps : bool, default False
        Take a count that changes by 3 in one row for three events at that time. If several
        counts change, the row is split into as many equal jumps as it can be.

    Examples
    --------
    >>> Trajectory([0.0, 0.4, 1.3], counts={"M": [0, 1, 2]}, t_end=5)
    <Trajectory of M: 2 events from time 0 to 5>
    """

    __slots__ = ("_calendar", "_conditions", "_counts", "_origin", "_source", "_species", "_times")
    _calendar: Calendar | None
    _conditions: Floats  # as in `resolution`; unset unless there is a dead time or a t_crit
    _counts: Ints
    _origin: Origin
    _source: Source | None
    _species: tuple[str, ...]
    _times: Floats

    def __init__(
        self,
        times: ArrayLike,
        counts: Mapping[str, ArrayLike],
        *,
        t_end: Any = None,
        time_unit: str | None = None,
        split_jumps: bool = False,
    ) -> None:
        stamps = read_stamps(times, time_unit=time_unit)
        if not len(stamps.values):
            raise InputError("A trajectory needs at least one row, its start.")
        columns = checks.as_columns(counts, len(stamps.values))
        check_aligned(times, counts)
        self._fill(stamps, tuple(columns), checks.count_table(columns), t_end, split_jumps, None)

    def _fill(
        self,
        stamps: Stamps,
        species: tuple[str, ...],
        table: Ints,
        t_end: Any,
        split: bool,
        source: Source | None,
    ) -> "Trajectory":
        place = source.place if source else checks.by_index
        stamps = stamps.started()
        times = stamps.in_order(place)
        end = times[-1] if t_end is None else stamps.time(t_end, "t_end")
        if end < times[-1] and precedes(end, times[-1], extent_of(times)):
            raise InputError(
                f"t_end={shown(t_end)} comes before {place(len(times) - 1)}, at time "
                f"{shown(times[-1])}. Give a later end, or remove the rows after it."
            )
        if split:
            rows, table = events.split_rows(table, place)
            source = source or Source("the counts", np.arange(len(times)), "row")
            times, source = times[rows], source.take(rows)
        if end > times[-1]:
            times, table = np.append(times, end), np.vstack([table, table[-1]])
        self._times, self._species, self._counts = times, species, table
        self._source, self._origin, self._calendar = source, stamps.origin, stamps.calendar
        return self

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        for name, value in ({"_calendar": None} | state[1]).items():  # Early pickles have none.
            setattr(self, name, value)

    @classmethod
    def _unchecked(cls, times: Floats, species: tuple[str, ...], counts: Ints) -> "Trajectory":
        self = object.__new__(cls)
        self._times, self._species, self._counts = times, species, counts
        self._source = self._origin = self._calendar = None
        return self

    @classmethod
    def from_events(
        cls,
        times: ArrayLike,
        kinds: ArrayLike | None = None,
        *,
        species: Selection = None,
        initial: Mapping[str, int] | None = None,
        t_start: Any = None,
        t_end: Any = None,
        time_unit: str | None = None,
    ) -> "Trajectory":
        """Count events, such as photons or cases. Each adds one to the species of its kind.

        Parameters
        ----------
        times : array_like
            The time of each event, in order.
        kinds : str or array_like, optional
            The kind of all events, or of each. By default they count a species ``"events"``.
        species : str, list or mapping, optional
            The species that each kind counts, if the kinds are not their names. A species that
            is named here is part of the record even if it has no event.
        initial : mapping of str to int, optional
            Counts at the start, if not 0.
        t_start : float or date, optional
            When the observation began. By default at 0 or, for dates and integers beyond 2^53,
            just before the first event.
        t_end, time_unit
            As for `Trajectory`.

        Examples
        --------
        >>> photons = Trajectory.from_events([3, 7, 8], [0, 1, 0], species={0: "D", 1: "A"})
        >>> photons.counts["D"]
        array([0, 1, 1, 2])
        """
        clock, end, stamps = events.event_times(times, t_start, t_end, time_unit)
        self = cls(clock, events.event_counts(times, kinds, species, initial), t_end=end)
        self._origin, self._calendar = stamps.origin, stamps.calendar
        return self

    @classmethod
    def from_dwell_times(
        cls,
        durations: ArrayLike,
        levels: ArrayLike | Mapping[str, ArrayLike],
        *,
        species: str = "Open",
        t_start: float = 0.0,
        time_unit: str | None = None,
        dead_time: float | None = None,
        t_crit: float | None = None,
        chs: bool = True,
        unusable: ArrayLike | None = None,
    ) -> "Trajectory":
        """Join intervals, as in a channel record. Runs of one level are merged.

        The record ends with the last interval, and no jump is assumed there.

        Parameters
        ----------
        durations : array_like
            The length of each interval, in order.
        levels : array_like, or mapping of str to array_like
            The count during each interval: of `species`, or of each species in the mapping.
        species : str, default "Open"
        t_start : float, default 0
        time_unit : str, optional
            The unit of time of your rates, if the durations are time deltas.
        dead_time : float, optional
            Impose this resolution on a record of two levels: a shorter interval joins the one
            before it. The likelihood then allows exactly for the intervals that were missed.
        t_crit : float, optional
            A longer shut time ends a group. Groups run from an opening to an opening and are
            independent, which suits a patch with an unknown number of channels.
        chs : bool, default True
            With `t_crit`, groups start and end with the vectors of Colquhoun, Hawkes and
            Srodzinski, which know that a long shut time lies between them. Otherwise they use the
            equilibrium vectors, as suits long clusters.
        unusable : array_like of bool, optional
            For each interval, whether its duration is not to be used. It ends a group.

        Examples
        --------
        >>> Trajectory.from_dwell_times([2.0, 0.5, 0.25, 1.0], [0, 1, 1, 0]).times
        array([0.  , 2.  , 2.75, 3.75])
        """
        if isinstance(levels, Mapping) and species != "Open":
            warnings.warn(
                f"species={species!r} has no effect, since levels names the species. Leave it out.",
                stacklevel=user_level(),
            )
        named = levels if isinstance(levels, Mapping) else {species: levels}
        lengths, edges, counts = events.dwell_rows(durations, named, t_start, time_unit)
        resolution = Resolution.of(dead_time, t_crit, chs)
        if not chs and t_crit is None:
            warnings.warn(
                "chs=False has no effect without t_crit. Leave it out.", stacklevel=user_level()
            )
        if dead_time is not None or t_crit is not None or unusable is not None:
            marks = events.unusable_marks(unusable, durations, len(lengths))
            return cls._resolved(lengths, edges, counts, marks, resolution)
        changed = np.append(True, np.any([np.diff(c) != 0 for c in counts.values()], axis=0))
        return cls(edges[:-1][changed], {n: c[changed] for n, c in counts.items()}, t_end=edges[-1])

    @classmethod
    def _resolved(
        cls,
        durations: Floats,
        edges: Floats,
        counts: Mapping[str, Ints],
        unusable: np.ndarray,
        resolution: Resolution,
    ) -> "Trajectory":
        (name, levels), *others = counts.items()
        if others or len(np.unique(levels)) > 2:
            raise InputError(
                "dead_time, t_crit and unusable need one record of two classes, open and shut. "
                "Give levels such as amplitude != 0."
            )
        starts, conditions = impose(durations, levels, unusable, resolution)
        rows = levels[np.append(starts, starts[-1]), None]
        self = cls._unchecked(np.append(edges[starts], edges[-1]), (name,), rows)
        self._conditions = conditions
        return self

    def _with_resolution(self, resolution: Resolution) -> "Trajectory":
        """Return what is seen of a simulated record."""
        rows = np.append(0, self._event_rows())
        edges, counts = np.append(self._times[rows], self.t_end), dict(self.counts)
        counts = {name: levels[rows] for name, levels in counts.items()}
        return self._resolved(np.diff(edges), edges, counts, rows < 0, resolution)

    @property
    def _resolution(self) -> Resolution | None:
        return Resolution.read(self._conditions) if hasattr(self, "_conditions") else None

    def _warn_if_resolved(self) -> None:
        if self._resolution:
            warnings.warn(
                "A table holds the apparent intervals, but not dead_time, t_crit, chs or unusable. "
                "Give them to from_dwell_times again when you read it, or pickle the record.",
                stacklevel=user_level(),
            )

    @staticmethod
    def from_frame(
        frame: "pd.DataFrame", *, t_end: Any = None, split_jumps: bool = False, **options: Any
    ) -> "Trajectory | dict[Hashable, Trajectory]":
        """Read a data frame, wide or long; with a ``cell`` column, return a dict by cell.

        Parameters
        ----------
        frame : pandas.DataFrame
            Times in a ``time`` column or in the index, and either a column per species or the
            columns ``species`` and ``count``.
        t_end, split_jumps, **options
            As for `read_trajectories`.

        Examples
        --------
        >>> import pandas as pd
        >>> Trajectory.from_frame(pd.DataFrame({"time": [0, 2], "M": [5, 4]}))
        <Trajectory of M: 1 event from time 0 to 2, ends at its last event>
        """
        return trajectories(Trajectory, frame_rows(frame, options), t_end, split_jumps)

    def to_frame(self) -> "pd.DataFrame":
        """Return the rows as a data frame, which `from_frame` reads back.

        Examples
        --------
        >>> Trajectory([0, 2], counts={"M": [5, 4]}, t_end=3).to_frame()
           time  M
        0   0.0  5
        1   2.0  4
        2   3.0  4
        """
        self._warn_if_resolved()
        return frames.frame(frames.written_times(self._times, self._origin), self.counts)

    def to_csv(self, file: File) -> None:
        """Write a file that `read_trajectory` reads back; compressed if it ends in ``.gz``.

        Examples
        --------
        >>> import sys
        >>> Trajectory([0, 2], counts={"M": [5, 4]}).to_csv(sys.stdout)
        time,M
        0.0,5
        2.0,4
        """
        frames.write(self.to_frame(), file)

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

    @property
    def origin(self) -> Origin:
        """The date or clock tick that time 0 stands for, if the times were given as such."""
        return self._origin

    def _columns(self, species: tuple[str, ...]) -> Ints:
        if species == self._species:
            return self._counts
        return self._counts[:, [self._species.index(name) for name in species]]

    def _rows(
        self, observed: tuple[str, ...], measured: tuple[str, ...]
    ) -> tuple[Floats, Ints, Floats, Source | None]:
        """Return the times, counts, readings and source of this cell's rows in `Records`."""
        unread = np.full((len(self._times), len(measured)), np.nan)
        if hasattr(self, "_conditions") and measured == COLUMNS:
            unread = self._conditions
        return self._times, self._columns(observed), unread, self._source

    def _event_rows(self) -> Ints:
        return np.flatnonzero((self._counts[1:] != self._counts[:-1]).any(axis=1)) + 1

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Trajectory):
            return NotImplemented
        if set(self._species) != set(other._species) or self.t_end != other.t_end:
            return False
        conditions = [getattr(own, "_conditions", np.zeros(0)) for own in (self, other)]
        if not np.array_equal(conditions[0], conditions[1], equal_nan=True):
            return False
        mine, theirs = np.append(0, self._event_rows()), np.append(0, other._event_rows())
        return np.array_equal(self._times[mine], other._times[theirs]) and np.array_equal(
            self._counts[mine], other._columns(self._species)[theirs]
        )

    def __hash__(self) -> int:
        return hash((frozenset(self._species), self.t_start, self.t_end))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        rows = self._rows(tuple(sorted(self._species)), COLUMNS if self._resolution else ())
        return np.asarray(checks.as_value(*rows[:3])[None], dtype=dtype)

    def __repr__(self) -> str:
        jumps, notes = self._event_rows(), ""
        if self._origin:
            notes += f", counted from {self._origin}"
        if resolution := self._resolution:
            levels = self._counts[:-1, 0]
            groups = groups_of(np.diff(self._times), levels > levels.min(), self._conditions)
            notes += f", dead time {resolution.dead_time:g}, {plural(len(groups), 'group')}"
        if len(jumps) and self._times[jumps[-1]] == self.t_end:
            notes += ", ends at its last event"
        return (
            f"<Trajectory of {', '.join(self._species)}: {plural(len(jumps), 'event')} from time "
            f"{self.t_start:.10g} to {self.t_end:.10g}{notes}>"
        )
