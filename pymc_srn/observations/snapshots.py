"""A record of counts read at discrete times, perhaps with measurement noise."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_srn.errors import InputError
from pymc_srn.observations import checks
from pymc_srn.observations.alignment import check_aligned
from pymc_srn.observations.checks import (
    Floats,
    Ints,
    Noise,
    Source,
    check_started,
    checked_readings,
    frozen,
    plural,
    shown,
)
from pymc_srn.observations.clock import read_stamps
from pymc_srn.observations.tables import frames
from pymc_srn.observations.tables.cells import frame_rows, snapshots
from pymc_srn.observations.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd


class Snapshots:
    """Counts of one cell, read at discrete times.

    Parameters
    ----------
    times : array_like
        When the readings were taken, in order.
    counts : mapping of str to array_like
        For each measured species, one reading per time. NaN or None is a missing reading.
    noise : mapping of str to callable, optional
        For a species, a function from its true count to the PyMC distribution of a reading,
        such as ``lambda count: pm.Binomial.dist(count, p)``. Other species are read exactly.
    t_start : float, optional
        When the network was in its initial state: 0, or the start of `watched`.
    watched : Trajectory, optional
        Other species of the same cell, whose every jump was seen. It must span the readings.
        A reading at the time of a jump is taken after it.

    Examples
    --------
    >>> Snapshots([1, 2, 4], counts={"M": [4, None, 9]})
    <Snapshots of M: 2 readings from time 0 to 4>
    """

    __slots__ = ("_noise", "_readings", "_source", "_species", "_t_start", "_times", "_watched")
    _noise: Noise
    _readings: Floats
    _source: Source | None
    _species: tuple[str, ...]
    _t_start: float
    _times: Floats
    _watched: Trajectory | None

    def __init__(
        self,
        times: ArrayLike,
        counts: Mapping[str, ArrayLike],
        *,
        noise: Noise | None = None,
        t_start: float | None = None,
        watched: Trajectory | None = None,
    ) -> None:
        self._times = _plain_times(times)
        self._species, self._readings, self._noise = checked_readings(
            counts, len(self._times), noise, checks.by_index
        )
        check_aligned(times, counts)
        self._t_start = _start(t_start, watched)
        self._watched, self._source = watched, None
        check_started(self._times, self._t_start, checks.by_index)
        checks.check_order(self._times, checks.by_index)
        if watched is None:
            return
        if both := sorted(set(watched.species) & set(self._species)):
            raise InputError(f"{both[0]!r} is both watched and read at times. Give it only once.")
        if self._times[-1] > watched.t_end:
            raise InputError(
                f"The reading at time {shown(self._times[-1])} comes after the watched trajectory "
                f"ends, at {shown(watched.t_end)}. If it was watched that long, give it t_end=."
            )

    @classmethod
    def population(
        cls,
        times: ArrayLike,
        counts: Mapping[str, ArrayLike],
        *,
        noise: Noise | None = None,
        t_start: float = 0.0,
    ) -> list["Snapshots"]:
        """Make a record for each of many cells that were each read once, as in smFISH.

        Parameters
        ----------
        times : float or array_like
            When the cells were read: one time for all, or one for each, in any order.
        counts : mapping of str to array_like
            For each measured species, one reading per cell.
        noise, t_start
            As for `Snapshots`.

        Examples
        --------
        >>> cells = Snapshots.population(10.0, counts={"M": [3, 0, 12]})
        >>> len(cells), cells[2]
        (3, <Snapshots of M: 1 reading from time 0 to 10>)
        """
        moments = times
        if np.isscalar(times) or getattr(times, "ndim", 1) == 0:
            cells = len(next(iter(checks.as_columns(counts).values())))
            moments = np.full(cells, checks.as_time(times, "times"))
        clock, start = _plain_times(moments), checks.as_time(t_start, "t_start")
        species, readings, laws = checked_readings(counts, len(clock), noise, checks.by_index)
        check_aligned(times, counts)
        check_started(clock, start, checks.by_index)
        return [
            cls._unchecked(time, species, reading, laws, start)
            for time, reading in zip(clock[:, None], readings[:, None], strict=True)
        ]

    @staticmethod
    def from_frame(
        frame: "pd.DataFrame",
        *,
        noise: Noise | None = None,
        t_start: Any = None,
        population: bool = False,
        **options: Any,
    ) -> "Snapshots | list[Snapshots] | dict[Hashable, Snapshots]":
        """Read a data frame, wide or long, as `read_snapshots` reads a file.

        Examples
        --------
        >>> import pandas as pd
        >>> Snapshots.from_frame(pd.DataFrame({"time": [1, 2], "M": [5, 9]}))
        <Snapshots of M: 2 readings from time 0 to 2>
        """
        return snapshots(Snapshots, frame_rows(frame, options), noise, t_start, population)

    def to_frame(self) -> "pd.DataFrame":
        """Return the readings as a data frame, without `t_start`, `noise` and `watched`.

        Examples
        --------
        >>> Snapshots([1, 2], counts={"M": [5, None]}).to_frame()
           time    M
        0   1.0  5.0
        1   2.0  NaN
        """
        return frames.frame(self._times, self.counts)

    @classmethod
    def _unchecked(
        cls,
        times: Floats,
        species: tuple[str, ...],
        readings: Floats,
        noise: Noise,
        t_start: float,
        watched: Trajectory | None = None,
        source: Source | None = None,
    ) -> "Snapshots":
        self = object.__new__(cls)
        self._times, self._species, self._readings, self._noise = times, species, readings, noise
        self._t_start, self._watched, self._source = t_start, watched, source
        return self

    @property
    def times(self) -> Floats:
        """When the readings were taken."""
        return frozen(self._times)

    @property
    def counts(self) -> Mapping[str, Floats]:
        """For each measured species, its reading at each time; NaN where there is none."""
        return MappingProxyType(dict(zip(self._species, frozen(self._readings).T, strict=True)))

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the measured species."""
        return self._species

    @property
    def noise(self) -> Noise:
        """The measurement law of each species that has one."""
        return MappingProxyType(self._noise)

    @property
    def watched(self) -> Trajectory | None:
        """The species whose every jump was seen, if any."""
        return self._watched

    @property
    def t_start(self) -> float:
        """When the network was in its initial state."""
        return self._t_start

    @property
    def t_end(self) -> float:
        """When the observation ended."""
        return float(self._times[-1]) if self._watched is None else self._watched.t_end

    def _columns(self, species: tuple[str, ...]) -> Floats:
        """Return the readings of these species, NaN for one that this cell lacks."""
        if species == self._species:
            return self._readings
        readings = np.full((len(self._times), len(species)), np.nan)
        readings[:, [species.index(name) for name in self._species]] = self._readings
        return readings

    def _rows(
        self, observed: tuple[str, ...], measured: tuple[str, ...]
    ) -> tuple[Floats, Ints, Floats, Source | None]:
        """Return the times, counts, readings and source of this cell's rows in `Records`."""
        if self._watched is None:
            times, source = np.append(self.t_start, self._times), self._source
            readings = np.full((len(times), len(measured)), np.nan)
            readings[1:] = self._columns(measured)
            source = source and replace(source, numbers=np.append(-1, source.numbers))
            return times, np.empty((len(times), 0), np.int64), readings, source
        times, counts, readings, source = self._watched._rows(observed, measured)
        after = np.searchsorted(times, self._times, side="right")
        if source is not None:
            numbers = np.append(source.numbers, np.full(len(times) - len(source.numbers), -1))
            source = replace(source, numbers=np.insert(numbers, after, -1))
        return (
            np.insert(times, after, self._times),
            np.insert(counts, after, counts[after - 1], axis=0),
            np.insert(readings, after, self._columns(measured), axis=0),
            source,
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Snapshots):
            return NotImplemented
        if (
            set(self._species) != set(other._species)
            or (self.t_start, self.t_end) != (other.t_start, other.t_end)
            or self._watched != other._watched
            or not all(same_noise(self._noise.get(s), other._noise.get(s)) for s in self._species)
        ):
            return False
        mine = np.column_stack([self._times, self._readings])
        theirs = np.column_stack([other._times, other._columns(self._species)])
        mine, theirs = (rows[~np.isnan(rows[:, 1:]).all(axis=1)] for rows in (mine, theirs))
        return np.array_equal(mine, theirs, equal_nan=True)

    def __hash__(self) -> int:
        return hash((frozenset(self._species), self.t_start, self.t_end))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        observed = tuple(sorted(self._watched.species)) if self._watched else ()
        rows = self._rows(observed, tuple(sorted(self._species)))
        return np.asarray(checks.as_value(*rows[:3])[None], dtype=dtype)

    def __repr__(self) -> str:
        names = ", ".join(f"{s} (noisy)" if s in self._noise else s for s in self._species)
        readings = plural(int(np.isfinite(self._readings).sum()), "reading")
        watched = f", with {', '.join(self._watched.species)} watched" if self._watched else ""
        return (
            f"<Snapshots of {names}: {readings} from time {self.t_start:.10g} "
            f"to {self.t_end:.10g}{watched}>"
        )


def same_noise(one: Any, other: Any) -> bool:
    """Tell whether two measurement laws must agree: a lambda written in a loop is one law."""
    if one == other:
        return True
    if not (hasattr(one, "__code__") and hasattr(other, "__code__")):
        return False

    def captured(law: Any) -> list[int]:
        cells = [cell.cell_contents for cell in law.__closure__ or ()]
        defaults = [*(law.__defaults__ or ()), *(law.__kwdefaults__ or {}).values()]
        owner = getattr(law, "__self__", None)
        return [id(value) for value in (law.__globals__, owner, *cells, *defaults)]

    def recipe(law: Any) -> tuple[object, ...]:
        return law.__code__.co_code, law.__code__.co_consts, law.__code__.co_names

    return recipe(one) == recipe(other) and captured(one) == captured(other)


def _plain_times(times: Any) -> Floats:
    stamps = read_stamps(times, time_unit="s")
    if stamps.kind != "number":
        raise InputError(
            "The times are dates, durations or clock ticks beyond 2^53. Give numbers, or use "
            "Snapshots.from_frame with t_start= and time_unit=."
        )
    return stamps.values


def _start(t_start: float | None, watched: Trajectory | None) -> float:
    start = None if t_start is None else checks.as_time(t_start, "t_start")
    if watched is None:
        return start or 0.0
    if not isinstance(watched, Trajectory):
        raise InputError(f"watched must be a Trajectory, not {shown(watched)}.")
    if start not in (None, watched.t_start):
        raise InputError(
            f"t_start={shown(start)}, but the watched trajectory starts at "
            f"{shown(watched.t_start)}. Leave t_start out."
        )
    return watched.t_start
