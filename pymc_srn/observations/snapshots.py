"""A record of counts read at discrete times, perhaps with measurement noise."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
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
from pymc_srn.observations.covariates import (
    checked_covariates,
    columns_among,
    required_names,
)
from pymc_srn.observations.exposures import EXPOSURE, check_exposures, checked_exposure
from pymc_srn.observations.increments import (
    PERIOD,
    Increments,
    as_periods,
    checked_increments,
    leeway,
    without_periods,
)
from pymc_srn.observations.indexed_columns import refuse_unlabelled
from pymc_srn.observations.interleaving import CellRows, after_start, among_jumps
from pymc_srn.observations.noise_laws import same_noise
from pymc_srn.observations.panels import (
    ENTRIES,
    STATE,
    Outcome,
    Panel,
    check_first,
    code_of,
    entry_path,
    indicators,
)
from pymc_srn.observations.starts import cell_starts, is_by_cell
from pymc_srn.observations.tables import frames
from pymc_srn.observations.tables.cells import frame_readings, snapshots
from pymc_srn.observations.tables.individuals import individuals, read_visits
from pymc_srn.observations.tables.options import Covariates, Options, Reading, Times
from pymc_srn.observations.trajectory import Trajectory
from pymc_srn.observations.values.clock import Calendar, Origin, Stamps, read_stamps
from pymc_srn.rounding import extent_of, precedes

if TYPE_CHECKING:
    import pandas as pd


class Snapshots:
    """Counts of one cell, read at discrete times.

    Parameters
    ----------
    times : array_like
        When the readings were taken, in order.
    counts : mapping of str to array_like
        One reading per time of each thing measured: a species, a definition, or a reaction's
        label for the number of its firings. NaN or None is a missing reading. For a family with an
        index, give a data frame or a dict with a column for each label, or an array (time, label).
    noise : mapping of str to callable, optional
        For any of those, a function from the true value to the PyMC distribution of a reading,
        such as ``lambda count: pm.Binomial.dist(count, p)``. The others are read exactly. Further
        parameters that have no default name covariates, species or definitions. One that is named
        after a family's index gets the position of each column's label.
    increments : str, list of str, or mapping, optional
        The counts that hold a change since the time before, or since `t_start`. A missing one
        is lost, and is not part of the next. A mapping gives the time that each column's readings
        cover, as in ``{"case": 1, "death": 7}``: one period, one for each time, or None.
    covariates : mapping of str to float or array_like, optional
        Known numbers for the noise: one for each time, or one for the record.
    exposure : float or array_like, optional
        The time before each reading over which it was taken, as by a camera. Whatever a noise
        function reads is then its mean over that time. Give one for all, or one for each time.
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

    __slots__ = (
        *("_covariates", "_increments", "_is_given", "_noise", "_readings", "_source"),
        *("_species", "_t_start", "_times", "_watched", "_calendar", "_origin"),
    )
    _calendar: Calendar | None
    _covariates: Mapping[str, Floats]  # and any periods of the increments
    _increments: tuple[str, ...]
    _is_given: bool  # the first reading is the start
    _noise: Noise
    _origin: Origin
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
        increments: str | Iterable[str] | Mapping[str, Any] | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        exposure: ArrayLike | None = None,
        t_start: float | None = None,
        watched: Trajectory | None = None,
    ) -> None:
        clock = _plain_times(times)
        self._fill(clock, counts, noise, increments, covariates, exposure=exposure)
        beside = columns_among(covariates) | _period_columns(increments)
        check_aligned(times, {**counts, **beside, **columns_among({EXPOSURE: exposure})})
        checks.check_order(self._times, checks.by_index)
        self._t_start, self._watched = _start(t_start, watched), watched
        self._check_cells(np.array([0, len(clock)]), np.array([self._t_start]))
        if watched is None:
            return
        if exposure is not None:
            raise InputError("Readings with an exposure cannot go with watched. Leave out one.")
        self._origin, self._calendar = watched._origin, watched._calendar
        if both := sorted(set(watched.species) & set(self._species)):
            raise InputError(f"{both[0]!r} is both watched and read at times. Give it only once.")
        if both := sorted(set(watched.species) & set(self._covariates)):
            raise InputError(f"{both[0]!r} is both watched and a covariate. Rename the covariate.")
        last = self._times[-1]
        if last > watched.t_end and precedes(watched.t_end, last, extent_of(self._times)):
            raise InputError(
                f"The reading at time {shown(self._times[-1])} comes after the watched trajectory "
                f"ends, at {shown(watched.t_end)}. If it was watched that long, give it t_end=."
            )

    def _fill(
        self,
        times: Floats,
        counts: Any,
        noise: Noise | None,
        increments: Any,
        covariates: Any,
        source: Source | None = None,
        exposure: Any = None,
    ) -> "Snapshots":
        """Check and take rows, which may be those of many cells. `_check_cells` comes next."""
        place = source.place if source else checks.by_index
        names = checks.as_columns(counts)
        self._increments, periods = checked_increments(increments, names, len(times), place)
        found = checked_readings(counts, len(times), noise, place, self._increments)
        self._species, self._readings, self._noise = found
        known = checked_covariates(covariates, *found, place) | periods
        known |= checked_exposure(exposure, len(times), names, self._noise, self._increments, place)
        self._covariates = dict(sorted(known.items()))
        self._times, self._source, self._is_given = times, source, False
        self._watched = self._origin = self._calendar = None
        return self

    def _check_cells(self, offsets: Ints, starts: Floats) -> None:
        """Check the rows against the starts, where cell c has rows offsets[c] to offsets[c + 1]."""
        place = self._source.place if self._source else checks.by_index
        check_started(self._times, np.repeat(starts, np.diff(offsets)), place)
        if (exposure := self.exposure) is not None:
            check_exposures(self._times, self._readings, exposure, offsets, starts, place)
        for name in self._increments:
            column = self._increments_of(name, offsets, starts)
            column.check_periods(place)
            column.warn_if_instant(place)
            column.warn_if_sparse(place)

    def _increments_of(self, name: str, offsets: Ints, starts: Floats) -> Increments:
        periods = self._covariates.get(name + PERIOD, np.full(len(self._times), np.nan))
        return Increments(name, self._times, self.counts[name], periods, offsets, starts)

    def _cells(self, offsets: Ints, starts: Floats, stamps: Stamps) -> list["Snapshots"]:
        """Check the rows of many cells, and return the record of each."""
        self._check_cells(offsets, starts)
        records, dates = [], (stamps.origin, stamps.calendar)
        for rows, start in zip(map(slice, offsets[:-1], offsets[1:]), starts.tolist(), strict=True):
            covariates = {name: values[rows] for name, values in self._covariates.items()}
            own = self._times[rows], self._species, self._readings[rows], self._noise, start
            source = self._source and self._source.take(rows)
            record = self._unchecked(*own, None, source, self._increments, covariates)
            record._origin, record._calendar = dates
            records.append(record)
        return records

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        later = {"_covariates": {}, "_increments": (), "_is_given": False}  # than release 0.1
        later |= {"_origin": None, "_calendar": None}
        for name, value in (later | state[1]).items():
            setattr(self, name, value)

    @classmethod
    def population(
        cls,
        times: ArrayLike,
        counts: Mapping[str, ArrayLike],
        *,
        noise: Noise | None = None,
        increments: str | Iterable[str] | Mapping[str, Any] | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        t_start: ArrayLike = 0.0,
    ) -> list["Snapshots"]:
        """Make a record for each of many cells that were each read once, as in smFISH.

        Each cell has its own term and may have its own rates. Otherwise a `Population` is quicker.

        Parameters
        ----------
        times : float or array_like
            When the cells were read: one time for all, or one for each, in any order.
        counts : mapping of str to array_like
            For each measured species, one reading per cell.
        noise, increments, covariates, t_start
            As for `Snapshots`. A period, a covariate or the start has one value for each cell, or
            one for all.

        Examples
        --------
        >>> cells = Snapshots.population(10.0, counts={"M": [3, 0, 12]})
        >>> len(cells), cells[2]
        (3, <Snapshots of M: 1 reading from time 0 to 10>)
        """
        clock = one_time_each(times, counts)
        whole = object.__new__(cls)._fill(clock, counts, noise, increments, covariates)
        stamps, starts = cell_starts(Stamps(clock), 0 if t_start is None else t_start, len(clock))
        beside = columns_among(covariates) | _period_columns(increments)
        check_aligned(times, {**counts, **beside, "t_start": t_start})
        return whole._cells(np.arange(len(clock) + 1), starts, stamps)

    @classmethod
    def from_states(
        cls,
        times: Any,
        states: Any = None,
        *,
        labels: Mapping[Any, Any] | None = None,
        exact: str | Iterable[str] | bool | None = None,
        misclassification: Mapping[str, Mapping[str, Any]] | None = None,
        counts: Any = None,
        noise: Noise | None = None,
        covariates: Any = None,
        t_start: Any = None,
        cell: Any = None,
        **options: Any,
    ) -> "Snapshots | dict[Hashable, Snapshots]":
        """Follow individuals, whose states are species, each given its first row.

        Parameters
        ----------
        times : array_like, data frame, path or open file
            When each individual was seen, in order; the first need not be 0. Or a table with a
            row for each visit. Dates are counted from the earliest of them, or of the starts.
        states : sequence or str
            At each time a state's name or code, a list of those or ``"A|B"`` if it is one of
            several, or None. For a table, the column that holds them; by default ``"state"``.
        labels : mapping, optional
            The name, the list of names, or None, that each code in `states` stands for.
        exact : str, list of str or True, optional
            States, such as death, that are entered at the very time of their row, from a state
            that is not known. They are entered at no other time. ``True`` is every state, as with
            msm's ``exacttimes``.
        misclassification : mapping, optional
            For each true state, the chance of seeing each other one, as in
            ``{"Well": {"Ill": 0.1}}``. A chance may be a PyMC variable. A data frame has a row for
            each true state; its diagonal holds the rest of 1, or 0 as in msm's ``ematrix``.
        counts, noise : optional
            Markers that are read beside the states, and the noise of each, as for `Snapshots`. With
            a table, `counts` names their columns. If one is the column of the states too, its
            values in `labels` are states, and the others readings. With a marker, an individual
            whose first state is not known starts from the network's initial at its first row.
        covariates : mapping, str or list of str, optional
            Numbers for the noise, or from which to build each record's rates. They are
            given as for `Snapshots` or, with a table, as for `read_snapshots`.
        t_start : float or date, or one for each individual, optional
            Start from the network's initial state at this time. The first row is then a reading
            like the others, which may be in doubt or misclassified. A mapping or Series is matched
            to the individuals by label, and a list in the order of their first rows.
        cell : array_like or str, optional
            Each row's individual. For a table, the column that holds them; by default ``"cell"``.
        **options
            As for `read_trajectory`, but for `species`.

        Returns
        -------
        Snapshots or dict
            One record or, if the rows name their individuals, a dict by individual.

        Examples
        --------
        >>> seen = ["Well", ["Well", "Ill"], "Dead"]
        >>> Snapshots.from_states([0, 1, 2.5], seen, exact="Dead").states
        ('Well', ('Ill', 'Well'), 'Dead')
        >>> Snapshots.from_states([0, 2, 1], ["Well", "Ill", "Ill"], cell=["a", "a", "b"])["b"]
        <Snapshots of the states Well, Ill: 1 reading from time 1 to 1>
        """
        visits = read_visits(times, states, cell, covariates, counts, options)
        arguments = labels, exact, misclassification, t_start, noise
        return individuals(cls._of_outcomes, visits, *arguments)

    @classmethod
    def _of_outcomes(
        cls,
        times: Floats,
        outcomes: Sequence[Outcome | None],
        beside: Mapping[str, Floats],
        noise: Mapping[str, Any],
        exact: Sequence[str],
        t_start: float | None,
        source: Source | None,
        stamps: Stamps,
    ) -> "Snapshots":
        place = source.place if source else checks.by_index
        codes = np.array([[np.nan if seen is None else code_of(seen)] for seen in outcomes])
        panel, markers = noise[STATE], [name for name in noise if name != STATE]
        if markers and t_start is None and len(outcomes[0] or ()) != 1:
            t_start = float(times[0])
        start = float(times[0]) if t_start is None else t_start
        check_started(times, start, place)
        if t_start is not None:
            t_start = start = min(t_start, float(times[0]))  # it may be later by rounding
        if t_start is None:
            check_first(panel, codes[0], place)
        watched = None
        if exact:
            watched = Trajectory._unchecked(*entry_path(times, outcomes, exact, t_start, place))
        readings = np.column_stack([codes, *(beside[name] for name in markers)])
        covariates = {name: values for name, values in beside.items() if name not in markers}
        if t_start is None and not np.isnan(readings[0, 1:]).all():
            # The first state is the start, so the markers beside it need a row of their own.
            rows = np.append(0, np.arange(len(times)))
            times, readings, source = times[rows], readings[rows], source and source.take(rows)
            covariates = {name: values[rows] for name, values in covariates.items()}
            readings[0, 1:] = readings[1, 0] = np.nan
        own = times, (STATE, *markers), readings, noise, start, watched, source
        self = cls._unchecked(*own, (), covariates)
        self._is_given = t_start is None
        self._origin, self._calendar = stamps.origin, stamps.calendar
        return self

    @staticmethod
    def from_frame(
        frame: "pd.DataFrame",
        *,
        noise: Noise | None = None,
        increments: str | Iterable[str] | Mapping[str, Any] | None = None,
        covariates: str | Iterable[str] | Mapping[str, str | float] | None = None,
        exposure: float | None = None,
        t_start: Any = None,
        population: bool = False,
        times: Times = None,
        **options: Any,
    ) -> "Snapshots | list[Snapshots] | dict[Hashable, Snapshots]":
        """Read a data frame, in any layout, as `read_snapshots` reads a file.

        Examples
        --------
        >>> import pandas as pd
        >>> Snapshots.from_frame(pd.DataFrame({"time": [1, 2], "M": [5, 9]}))
        <Snapshots of M: 2 readings from time 0 to 2>
        """
        known = Covariates.of(covariates)
        reading = Reading(
            Options.of(options), increments, known, population, times, exposure=exposure
        )
        return snapshots(Snapshots, frame_readings(frame, reading), reading, noise, t_start)

    def to_frame(self) -> "pd.DataFrame":
        """Return the times, readings and covariates as a data frame.

        The headings mark increments, their periods and covariates, so that `from_frame` and
        `read_snapshots` read them back as such. `from_states` reads back a record of states.

        Examples
        --------
        >>> Snapshots([1, 2], counts={"M": [5, None]}).to_frame()
           time    M
        0   1.0  5.0
        1   2.0  NaN
        """
        if self._panel:
            seen = self._panel.decode(self._codes)
            names: Any = np.array([outcome and "|".join(outcome) for outcome in seen], object)
            return frames.frame(self._times, {STATE: names} | self._markers, (), self._covariates)
        return frames.frame(self._times, self.counts, self._increments, self._covariates)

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
        increments: tuple[str, ...] = (),
        covariates: Mapping[str, Floats] | None = None,
    ) -> "Snapshots":
        self = object.__new__(cls)
        self._increments, self._covariates, self._is_given = increments, covariates or {}, False
        self._times, self._species, self._readings, self._noise = times, species, readings, noise
        self._t_start, self._watched, self._source = t_start, watched, source
        self._origin = self._calendar = None
        return self

    @property
    def times(self) -> Floats:
        """When the readings were taken."""
        return frozen(self._times)

    @property
    def counts(self) -> Mapping[str, Floats]:
        """For each measured species, its reading at each time; NaN where there is none."""
        if self._panel:
            return MappingProxyType(indicators(self._panel, self._codes) | self._markers)
        return MappingProxyType(dict(zip(self._species, frozen(self._readings).T, strict=True)))

    @property
    def species(self) -> tuple[str, ...]:
        """The names of the measured species."""
        return tuple(self.counts) if self._panel else self._species

    @property
    def states(self) -> tuple[str | Outcome | None, ...] | None:
        """For a record from `from_states`: each time's state, its possible states, or None."""
        if self._panel is None:
            return None
        outcomes = self._panel.decode(self._codes)
        return tuple(seen[0] if seen and len(seen) == 1 else seen for seen in outcomes)

    @property
    def _panel(self) -> Panel | None:
        law = self._noise.get(STATE)
        return law if isinstance(law, Panel) else None

    @property
    def _codes(self) -> Floats:
        """A panel's outcomes."""
        return self._readings[:, self._species.index(STATE)]

    @property
    def _markers(self) -> dict[str, Floats]:
        """What a panel reads beside its states."""
        columns = zip(self._species, frozen(self._readings).T, strict=True)
        return {name: values for name, values in columns if name != STATE}

    @property
    def increments(self) -> tuple[str, ...]:
        """The counts that hold a change: since the time before, or over their period."""
        return self._increments

    @property
    def covariates(self) -> Mapping[str, Floats]:
        """The value of each covariate at each time."""
        known = without_periods(self._covariates)
        return MappingProxyType({name: frozen(values) for name, values in known.items()})

    @property
    def exposure(self) -> Floats | None:
        """The time over which each reading was taken, if they are means."""
        found = None if self._increments else self._covariates.get(EXPOSURE)
        return None if found is None else frozen(found)

    @property
    def _noise_covariates(self) -> tuple[str, ...]:
        """The covariates that `Records` holds. Of a panel's, those are only what a noise names."""
        if not self._panel:
            return tuple(self._covariates)
        named = {name for law in self.noise.values() for name in required_names(law)}
        return tuple(name for name in self._covariates if name in named)

    @property
    def noise(self) -> Noise:
        """The measurement law of each species that has one."""
        return MappingProxyType(
            {n: law for n, law in self._noise.items() if law is not self._panel}
        )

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

    @property
    def origin(self) -> Origin:
        """The date or clock tick that time 0 stands for, if the times were given as such."""
        return self._origin

    def _columns(self, names: tuple[str, ...]) -> Floats:
        """Return these readings and covariates, NaN for one that this cell lacks."""
        if names == self._species:
            return self._readings
        own = dict(zip(self._species, self._readings.T, strict=True)) | dict(self._covariates)
        return np.column_stack([own.get(n, np.full(len(self._times), np.nan)) for n in names])

    def _rows(self, observed: tuple[str, ...], measured: tuple[str, ...]) -> CellRows:
        """Return the times, counts, readings and source of this cell's rows in `Records`.

        Covariates may be named after the measured species.
        """
        own = self._times, self._columns(measured), self._source
        if self._watched is None:
            return after_start(*own, self._t_start, self._is_given)
        path = self._watched._rows(observed, measured)
        return among_jumps(*own, path, self._is_given, bool(self._increments or self._panel))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Snapshots):
            return NotImplemented
        if (
            set(self._species) != set(other._species)
            or (self.t_start, self.t_end) != (other.t_start, other.t_end)
            or (self._increments, self._is_given) != (other._increments, other._is_given)
            or self.covariates.keys() != other.covariates.keys()
            or (self.exposure is None) != (other.exposure is None)
            or self._watched != other._watched
            or not all(same_noise(self._noise.get(s), other._noise.get(s)) for s in self._species)
        ):
            return False

        def rows(record: Snapshots) -> Floats:
            exposure = [] if self.exposure is None else [EXPOSURE]
            columns = record._columns((*self._species, *self.covariates, *exposure))
            is_read = ~np.isnan(record._readings).all(axis=1)
            return np.column_stack([record._times, columns])[is_read]

        if not np.array_equal(rows(self), rows(other), equal_nan=True):
            return False
        for name in self._increments:
            mine, theirs = self._covered(name), other._covered(name)
            ends = self._times[~np.isnan(self.counts[name])]
            if (np.abs(mine - theirs) > leeway(ends, np.maximum(mine, theirs))).any():
                return False
        return True

    def _covered(self, name: str) -> Floats:
        """Return the time that each increment covers, but for those that are missing."""
        offsets, starts = np.array([0, len(self._times)]), np.array([self._t_start])
        return self._increments_of(name, offsets, starts).lengths()[~np.isnan(self.counts[name])]

    def __hash__(self) -> int:
        return hash((frozenset(self._species), self.t_start, self.t_end))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        refuse_unlabelled(self._species)
        observed = tuple(sorted(self._watched.species)) if self._watched else ()
        rows = self._rows(observed, (*sorted(self._species), *self._noise_covariates))
        return np.asarray(checks.as_value(*rows[:3])[None], dtype=dtype)

    def __repr__(self) -> str:
        def described(name: str) -> str:
            kinds = ["noisy"] if name in self.noise else []
            if name in self._increments:
                kinds.append("increments")
            if name + PERIOD in self._covariates and len(lengths := self._covered(name)):
                least, most = f"{lengths.min():g}", f"{lengths.max():g}"
                kinds.append(f"over {least}" if least == most else f"over {least} to {most}")
            return f"{name} ({' '.join(kinds)})" if kinds else name

        names = "the states " * bool(self._panel) + ", ".join(map(described, self.species))
        readings = plural(int(np.isfinite(self._readings).sum()), "reading")
        notes = [f"given {', '.join(self.covariates)}"] if self.covariates else []
        if (exposure := self.exposure) is not None:
            bound = "up to " if np.ptp(exposure) > 0 else ""
            notes.append(f"exposed for {bound}{np.nanmax(exposure):g}")
        if self._watched:
            watched = ", ".join(name.removesuffix(ENTRIES) for name in self._watched.species)
            notes.append(f"with {watched} {'exact' if self._panel else 'watched'}")
        return (
            f"<Snapshots of {names}: {readings} from time {self.t_start:.10g} "
            f"to {self.t_end:.10g}{''.join(f', {note}' for note in notes)}>"
        )


def one_time_each(times: Any, counts: Any) -> Floats:
    """Return the time of each of many cells, given that or one time for all."""
    if np.isscalar(times) or getattr(times, "ndim", 1) == 0:
        cells = len(next(iter(checks.as_columns(counts).values())))
        times = np.full(cells, checks.as_time(times, "times"))
    return _plain_times(times)


def _plain_times(times: Any) -> Floats:
    stamps = read_stamps(times, time_unit="s")
    if stamps.kind != "number":
        raise InputError(
            "The times are dates, durations or clock ticks beyond 2^53. Give numbers, or use "
            "Snapshots.from_frame with t_start= and time_unit=."
        )
    return stamps.values


def _period_columns(increments: Any) -> dict[str, Any]:
    """Return the periods that have a value for each row."""
    periods = as_periods(increments) if hasattr(increments, "items") else {}
    return {name + PERIOD: values for name, values in columns_among(periods).items()}


def _start(t_start: float | None, watched: Trajectory | None) -> float:
    if is_by_cell(t_start):
        raise InputError(
            "This is one cell's record, so t_start is one number. For many cells that were each "
            "read once, use Snapshots.population."
        )
    start = None if t_start is None else checks.as_time(t_start, "t_start")
    if watched is None:
        return start or 0.0
    if not isinstance(watched, Trajectory):
        raise InputError(f"watched must be a Trajectory, not {shown(watched)}.")
    if start in (None, watched.t_start):
        return watched.t_start
    both = np.array([start, watched.t_start])
    if precedes(both.min(), both.max(), extent_of(both, watched.t_end)):
        raise InputError(
            f"t_start={shown(start)}, but the watched trajectory starts at "
            f"{shown(watched.t_start)}. Leave t_start out."
        )
    return watched.t_start
