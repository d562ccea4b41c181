"""The engine's view of one or many cells: flat arrays, with an offset for each cell."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_srn.errors import InputError
from pymc_srn.observations import checks
from pymc_srn.observations.checks import Floats, Ints, Noise, Place, Source, first, shown
from pymc_srn.observations.covariates import check_known
from pymc_srn.observations.exposures import EXPOSURE, check_exposures
from pymc_srn.observations.increments import PERIOD, Beginnings, Increments, period_names
from pymc_srn.observations.noise_laws import same_noise
from pymc_srn.observations.panels import STATE, Panel, check_first
from pymc_srn.observations.populations import INDIVIDUAL, Population, as_rows
from pymc_srn.observations.resolution import COLUMNS
from pymc_srn.observations.snapshots import Snapshots
from pymc_srn.observations.trajectory import Trajectory
from pymc_srn.observations.values.clock import Calendar


class Columns(NamedTuple):
    """What the columns of a padded array hold; the fields are those of `Records`."""

    observed: tuple[str, ...]
    measured: tuple[str, ...] = ()
    noise: Mapping[str, Any] = {}
    increments: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[tuple[str, ...], ...]:
        """All that two arrays must share to be compared."""
        return self.observed, self.measured, self.increments, self.covariates

    @property
    def panel(self) -> Panel | None:
        """The outcomes and the misclassification, if there is a column of states."""
        law = self.noise.get(STATE)
        return law if isinstance(law, Panel) else None


@dataclass(frozen=True, eq=False)
class Records:
    """The rows of all cells, one cell after another.

    A cell's rows are in time order, from its start to its end. A row whose counts equal the
    previous row's is no event. A row holds a jump or readings, never both, and a cell's first
    row holds neither, except for an individual's state that is given. With increments, every
    later row without a jump is a time of reading, even if the readings are missing.
    """

    observed: tuple[str, ...]
    """The species watched exactly, sorted."""
    measured: tuple[str, ...]
    """The species read at times, sorted."""
    noise: Noise
    """Measurement laws. A measured species that has none is read exactly."""
    times: Floats
    counts: Ints
    """[row, observed]"""
    readings: Floats
    """[row, measured], NaN for none."""
    offsets: Ints
    """Cell c has rows offsets[c] to offsets[c + 1]."""
    labels: tuple[Hashable, ...]
    single: bool
    """Whether the user gave one record, rather than a list or dict."""
    sources: tuple[Source | None, ...] = field(default=(), repr=False)
    """Where each cell's rows came from; empty if unknown."""
    increments: tuple[str, ...] = ()
    """The measured names whose readings are changes, sorted."""
    covariates: tuple[str, ...] = ()
    """The names of known numbers, sorted. Any periods of the increments are among them."""
    conditions: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """[row, covariate] their values, NaN for none."""
    calendars: tuple[Calendar | None, ...] = field(default=(), repr=False)
    """What each cell's times stand for, if they were dates; empty if unknown."""

    def __post_init__(self) -> None:
        if not self.covariates:
            vars(self).update(conditions=np.empty((len(self.times), 0)))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def columns(self) -> Columns:
        return Columns(self.observed, self.measured, self.noise, self.increments, self.covariates)

    @property
    def has_dead_time(self) -> bool:
        """Whether the cells were resolved, and their covariates say how."""
        return self.covariates == COLUMNS

    @property
    def has_exposures(self) -> bool:
        """Whether the readings are means over a time before each."""
        return EXPOSURE in self.covariates and not self.increments

    @property
    def exposures(self) -> Floats:
        """[row] that time, or NaN."""
        return self.conditions[:, self.covariates.index(EXPOSURE)]

    @property
    def spans(self) -> tuple[Floats, Floats]:
        """The time at which each cell starts, and that at which it ends."""
        return self.times[self.offsets[:-1]], self.times[self.offsets[1:] - 1]

    def cell_of(self, rows: Any) -> Any:
        """Return the cell of a row, or of each of some rows."""
        return np.searchsorted(self.offsets, rows, side="right") - 1

    def last_rows(self, cells: Ints, times: Floats) -> Ints:
        """Return the last row at or before each time, in the cell beside it."""
        owners = np.repeat(np.arange(len(self)), np.diff(self.offsets))
        # Complex numbers sort by their real parts first.
        return np.searchsorted(owners + 1j * self.times, cells + 1j * times, side="right") - 1

    @property
    def are_populations(self) -> bool:
        """Whether each cell is a `Population`, whose rows after the first are its individuals."""
        return INDIVIDUAL in self.covariates

    def individuals(self, cells: range) -> tuple["Records", Ints]:
        """Return each individual of some populations as a cell, and the rows that it has here."""
        own = np.arange(self.offsets[cells.start], self.offsets[cells.stop])
        first = self.offsets[self.cell_of(own)]
        rows = np.column_stack([first, own])[own > first].ravel()
        found = replace(
            self,
            **self._at(rows),
            offsets=np.arange(0, len(rows) + 1, 2),
            labels=tuple(range(len(rows) // 2)),
            single=False,
            sources=(),
            calendars=(),
            covariates=tuple(f"{n} as a cell" if n == INDIVIDUAL else n for n in self.covariates),
        )
        return found, rows

    def _at(self, rows: Ints) -> dict[str, Any]:
        return {n: vars(self)[n][rows] for n in ("times", "counts", "readings", "conditions")}

    @cached_property
    def is_reading(self) -> np.ndarray:
        """[row] whether it is a time of reading."""
        found = ~np.isnan(self.readings).all(axis=1)
        if self.increments:
            found[1:] |= (self.counts[1:] == self.counts[:-1]).all(axis=1)
        found[self.offsets[:-1]] = False
        return found

    def beginnings(self, name: str) -> Beginnings:
        """Return where a column's increments begin, if they have a period.

        Each comes after a row that is a time of reading, or the start.
        """
        rows, column = self._increments_of(name)
        found = column.beginnings()
        return Beginnings(rows[found.rows], rows[found.after], found.times)

    def _increments_of(self, name: str) -> tuple[Ints, Increments]:
        """Return the rows that are a start or a time of reading, and a column of them."""
        is_kept, first_rows = self.is_reading.copy(), self.offsets[:-1]
        is_kept[first_rows] = True
        rows = np.flatnonzero(is_kept)
        periods = np.full(len(rows), np.nan)
        if name + PERIOD in self.covariates:
            periods = self.conditions[rows, self.covariates.index(name + PERIOD)]
        readings = self.readings[rows, self.measured.index(name)]
        cells = np.searchsorted(rows, self.offsets), self.times[first_rows]
        return rows, Increments(name, self.times[rows], readings, periods, *cells)

    def _check_periods(self, name: str, place: Place) -> None:
        rows, column = self._increments_of(name)
        column.check_periods(lambda index: place(rows[index]))

    def distinct(self, name: str) -> tuple[Floats, Ints]:
        """Return the sorted distinct rows (reading, covariates), and which each row has."""
        readings = self.readings[:, self.measured.index(name)]
        present, index = ~np.isnan(readings), np.full(len(readings), -1)
        rows = np.column_stack([readings, np.nan_to_num(self.conditions)])[present]
        found, index[present] = checks.distinct_rows(rows)
        return found, index

    @cached_property
    def _distinct_noisy(self) -> dict[str, tuple[Floats, Ints]]:
        return {name: self.distinct(name) for name in self.measured if name in self.noise}

    @cached_property
    def distinct_readings(self) -> dict[str, Floats]:
        """For each measured name with noise, in order, its `distinct` rows."""
        return {name: rows for name, (rows, _) in self._distinct_noisy.items()}

    @cached_property
    def table_spans(self) -> Ints:
        """[measured, 2] where each column's `distinct` rows begin and end in the noise table."""
        sizes = [len(self.distinct_readings.get(name, ())) for name in self.measured]
        return np.column_stack([np.cumsum(sizes) - sizes, np.cumsum(sizes)]).astype(np.int64)

    @cached_property
    def table_index(self) -> Ints:
        """[row, measured] each noisy reading's row of the noise table, or -1."""
        found = np.full(self.readings.shape, -1)
        for column, name in enumerate(self.measured):
            if name in self.noise:
                _, index = self._distinct_noisy[name]
                found[:, column] = np.where(index < 0, -1, self.table_spans[column, 0] + index)
        return found

    def table_rows(self, part: "Records", rows: Ints) -> Ints:
        """Return the rows of the noise table that make the table of a part, with these rows."""
        return np.unique(self.table_index[rows][part.table_index >= 0])

    def take(self, cells: Ints) -> tuple["Records", Ints]:
        """Return some cells, and the rows that they have here."""
        lengths = np.diff(self.offsets)[cells]
        offsets = _offsets(lengths)
        rows = np.arange(offsets[-1]) + np.repeat(self.offsets[cells] - offsets[:-1], lengths)
        by_cell: Any = {
            name: vars(self)[name] and tuple(vars(self)[name][cell] for cell in cells)
            for name in ("labels", "sources", "calendars")
        }
        return replace(self, offsets=offsets, **self._at(rows), **by_cell), rows

    def where(self, row: int) -> str:
        """Name one of the rows, counted over all cells, for an error message."""
        cell = int(self.cell_of(row))
        index, time = int(row - self.offsets[cell]), f"time {self.times[row]:.12g}"
        source = self.sources[cell] if self.sources else None
        if self.are_populations:
            read = zip(self.measured, self.readings[row], strict=True)
            found = " and ".join(f"{name} = {x:g}" for name, x in read if not np.isnan(x))
            place = f"the reading {found} at {time}" if found else "the start"
            return place if self.single else f"{place} of {shown(self.labels[cell])}"
        if source is not None and index < len(source.numbers) and source.numbers[index] >= 0:
            place = f"{source.place(index)} ({time})"
        elif not np.isnan(self.readings[row]).all():
            place = f"the reading at {time}"
        elif self.measured or source is not None:
            # We added rows, so an index would not be the user's.
            place = f"the row at {time}"
        else:
            place = f"row {index} ({time})"
        return place if self.single else f"{place} of cell {shown(self.labels[cell])}"

    def to_array(self, rows: int | None = None) -> Floats:
        """Return the value that PyMC sees: [cell, row, time + observed + measured + covariates].

        Short cells repeat their end time and last counts.
        """
        lengths = np.diff(self.offsets)
        rows = int(lengths.max()) if rows is None else rows
        if (cell := first(lengths > rows)) is not None:
            raise InputError(
                f"Cell {shown(self.labels[cell])} has {lengths[cell]:,} rows, but there is room "
                f"for {rows:,}."
            )
        flat = checks.as_value(self.times, self.counts, self.readings, self.conditions)
        steps = np.arange(rows)
        array = flat[self.offsets[:-1, None] + np.minimum(steps, lengths[:, None] - 1)]
        array[steps >= lengths[:, None], 1 + len(self.observed) :] = -np.inf
        return array

    @classmethod
    def from_array(
        cls,
        array: ArrayLike,
        observed: Sequence[str],
        measured: Sequence[str] = (),
        noise: Noise | None = None,
        increments: tuple[str, ...] = (),
        covariates: tuple[str, ...] = (),
    ) -> "Records":
        """Check and invert `to_array`. The names are those of the array's columns, in order."""
        values = np.asarray(array, dtype=np.float64)
        noise, split = dict(noise or {}), 1 + len(observed)
        columns = [*observed, *measured, *covariates]
        if values.ndim != 3 or values.shape[2] != 1 + len(columns) or not values.size:
            raise InputError(
                f"Records of {', '.join(columns)} need an array of shape (cell, row, "
                f"{1 + len(columns)}), with the time first, not {values.shape}."
            )
        news = np.ones(values.shape[:2], dtype=bool)
        news[:, 1:] = (values[:, 1:, :split] != values[:, :-1, :split]).any(axis=2)
        news |= (values[:, :, split:] > -np.inf).any(axis=2)
        lengths = values.shape[1] - news[:, ::-1].argmax(axis=1)
        flat = values[np.arange(values.shape[1]) < lengths[:, None]]
        offsets = _offsets(lengths)

        def place(row: int) -> str:
            cell = np.searchsorted(offsets, row, side="right") - 1
            return f"row {row - offsets[cell]} of cell {cell}"

        times = flat[:, 0].copy()
        checks.check_finite(times, place)
        checks.check_order(times, place, starts=offsets[1:-1])
        counts = np.empty((len(flat), len(observed)), dtype=np.int64)
        for column, name in enumerate(sorted(observed)):
            counts[:, column] = checks.as_counts(flat[:, 1 + observed.index(name)], name, place)
        readings = np.empty((len(flat), len(measured)))
        for column, name in enumerate(sorted(measured)):
            given = flat[:, split + measured.index(name)]
            given = np.where(given == -np.inf, np.nan, given)
            readings[:, column] = checks.as_readings(
                given, name, name in noise, place, name in increments
            )
        if measured:
            busy = np.append(True, (counts[1:] != counts[:-1]).any(axis=1))
            panel = Columns((), noise=noise).panel
            busy[offsets[:-1]] = panel is None
            if panel:
                codes = readings[:, sorted(measured).index(STATE)]
                panel.decode(np.unique(codes))
                given = offsets[:-1][~np.isnan(codes[offsets[:-1]])]
                check_first(panel, codes[given], lambda index: place(given[index]))
            if (row := first(busy & ~np.isnan(readings).all(axis=1))) is not None:
                raise InputError(
                    f"The reading at {place(row)} shares its row with a start or a jump. Put it "
                    "in the next row, at the same time."
                )
        names = tuple(sorted(observed)), tuple(sorted(measured))
        labels = tuple(range(len(values)))
        conditions = flat[:, split + len(measured) :][:, np.argsort(covariates)]
        conditions[conditions == -np.inf] = np.nan
        for name, known in zip(sorted(covariates), conditions.T, strict=True):
            check_known(name, known, names[1], readings, noise, place)
        kinds = tuple(sorted(increments)), tuple(sorted(covariates))
        rows = times, counts, readings, offsets
        records = cls(*names, noise, *rows, labels, False, (), *kinds, conditions)
        for name in increments if period_names(increments, covariates) else ():
            records._check_periods(name, place)
        if records.has_exposures:
            check_exposures(times, readings, records.exposures, offsets, records.spans[0], place)
        return records

    def to_objects(self) -> list[Any]:
        """Return each cell as users know it."""
        found: list[Any] = [self._object(slice(*self.offsets[c : c + 2])) for c in range(len(self))]
        return list(map(Population._of_rows, found)) if self.are_populations else found

    def _object(self, rows: slice) -> Trajectory | Snapshots:
        times, counts = self.times[rows].copy(), self.counts[rows].copy()
        if not self.measured:
            path = Trajectory._unchecked(times, self.observed, counts)
            if self.has_dead_time:
                path._conditions = self.conditions[rows].copy()
            return path
        readings, watched, read = self.readings[rows], None, self.is_reading[rows].copy()
        is_given = not np.isnan(readings[0]).all()
        if self.observed:
            kept = ~read
            kept[-1] |= times[-1] > times[kept][-1]
            watched = Trajectory._unchecked(times[kept], self.observed, counts[kept])
            if read[-1] and times[-1] > times[max(len(times) - 2, 0)] and self.increments:
                read[-1] = not np.isnan(readings[-1]).all()  # or it is only the end
            if not (read.any() or is_given):
                if self.columns.panel is None:
                    return watched
                read[-1] = True
        else:
            read[min(1, len(read) - 1) :] = True
        read[0] |= is_given
        covariates = dict(zip(self.covariates, self.conditions[rows][read].T, strict=True))
        own = times[read], self.measured, readings[read], self.noise, float(times[0])
        record = Snapshots._unchecked(*own, watched, None, self.increments, covariates)
        record._is_given = is_given
        return record


def as_records(observed: Any) -> Records:
    """Return a Trajectory, Snapshots, or a list or dict of them, as the engine sees it."""
    if isinstance(observed, Records):
        return observed
    single = isinstance(observed, Trajectory | Snapshots | Population)
    cells = _labelled([observed] if single else observed)
    _check_panels(cells)
    watched = _watched_species(cells)
    noise = _shared_noise(cells)
    measured = tuple(sorted(noise))
    increments, covariates = _shared_kinds(cells)
    covariates = COLUMNS if _are_resolved(cells) else covariates
    if measured:
        rows = sum(len(cell._times) for cell in cells.values())
        given = sum(len(cell._times) * len(cell._species) for cell in cells.values())
        remedy = "Give cells that measure different species their own ReactionProcess."
        checks.check_spread(rows, len(measured), given, remedy)
    times, counts, readings, sources = zip(
        *(cell._rows(watched, measured + covariates) for cell in cells.values()), strict=True
    )
    numbers = np.concatenate(readings)
    return Records(
        observed=watched,
        measured=measured,
        noise={name: noise[name] for name in measured if noise[name] is not None},
        times=np.concatenate(times),
        counts=np.ascontiguousarray(np.concatenate(counts)),
        readings=np.ascontiguousarray(numbers[:, : len(measured)]),
        offsets=_offsets([len(cell) for cell in times]),
        labels=tuple(cells),
        single=single,
        sources=sources,
        increments=increments,
        covariates=covariates,
        conditions=numbers[:, len(measured) :],
        calendars=tuple(cell._calendar for cell in cells.values()),
    )


def _offsets(lengths: ArrayLike) -> Ints:
    return np.append(0, np.cumsum(lengths)).astype(np.int64)


def _labelled(observed: Any) -> dict[Hashable, Trajectory | Snapshots]:
    if isinstance(observed, Mapping):
        cells = dict(observed)
    elif isinstance(observed, list | tuple | type({}.values())):
        cells = dict(enumerate(observed))
    else:
        raise InputError(
            "Observations must be a Trajectory, Snapshots, or a list or dict of them, not a "
            f"{type(observed).__name__}. For a file use read_trajectory, and for a data frame "
            "Trajectory.from_frame."
        )
    if not cells:
        raise InputError("The observations hold no cells. Give at least one record.")
    for label, cell in cells.items():
        if not isinstance(cell, Trajectory | Snapshots | Population):
            raise InputError(
                f"Cell {shown(label)} is a {type(cell).__name__}, not a Trajectory or Snapshots. "
                "Build one, as in Trajectory(times, counts={'M': [...]})."
            )
    return as_rows(cells)


def _check_panels(cells: Mapping[Hashable, Trajectory | Snapshots]) -> None:
    """Refuse individuals that are not all followed in the same way."""
    panels = {k: cell._panel if isinstance(cell, Snapshots) else None for k, cell in cells.items()}
    leader: Any = next((label for label, panel in panels.items() if panel), None)
    if not panels.get(leader):
        return
    watched: Any = {label: getattr(cell, "watched", None) for label, cell in cells.items()}
    for label, panel in panels.items():
        if panel is None:
            raise InputError(
                f"Cell {shown(leader)} holds states, and cell {shown(label)} counts. Give each "
                "group of cells its own ReactionProcess."
            )
        exact = [watched[k] and watched[k].species for k in (leader, label)]
        if panel != panels[leader] or exact[0] != exact[1]:
            keyword = "misclassification" if exact[0] == exact[1] else "exact"
            raise InputError(
                f"Cells {shown(leader)} and {shown(label)} differ in {keyword}=. Pass the same to "
                "all, or give each group of cells its own ReactionProcess."
            )


def _are_resolved(cells: Mapping[Hashable, Trajectory | Snapshots]) -> bool:
    """Say whether the cells have a dead time, on which they must agree."""
    kinds: dict[bool, Hashable] = {}
    for label, cell in cells.items():
        if isinstance(cell, Snapshots) and hasattr(cell.watched, "_conditions"):
            raise InputError(
                "Snapshots cannot be added to a record that has a dead_time or t_crit."
            )
        kinds.setdefault(hasattr(cell, "_conditions"), label)
    if len(kinds) > 1:
        raise InputError(
            f"Cell {shown(kinds[True])} has a dead_time or t_crit, and cell {shown(kinds[False])} "
            "has none. Give that one dead_time=0, or its own ReactionProcess."
        )
    return True in kinds


def _watched_species(cells: Mapping[Hashable, Trajectory | Snapshots]) -> tuple[str, ...]:
    groups: dict[tuple[str, ...], Hashable] = {}
    for label, cell in cells.items():
        path = cell if isinstance(cell, Trajectory) else cell.watched
        groups.setdefault(() if path is None else tuple(sorted(path.species)), label)
    if len(groups) > 1:
        one, other, *_ = (
            f"cell {shown(label)} watches {', '.join(names) or 'nothing'}"
            for names, label in groups.items()
        )
        raise InputError(
            f"All cells must watch the same species, but {one} and {other}. Give each group of "
            "cells its own ReactionProcess."
        )
    return next(iter(groups))


def _shared_noise(cells: Mapping[Hashable, Trajectory | Snapshots]) -> dict[str, Any]:
    """Return every measured species with its law, None for an exact one."""
    laws: dict[str, Any] = {}
    for label, cell in cells.items():
        if isinstance(cell, Trajectory):
            continue
        for name in cell._species:
            law = cell._noise.get(name)
            if not same_noise(laws.setdefault(name, law), law):
                raise InputError(
                    f"Cell {shown(label)} has another noise for {name!r} than the cells before "
                    "it. Pass them all the same function, with what differs as a covariate: "
                    "lambda count, batch: pm.Normal.dist(count, sigma[batch])."
                )
            if isinstance(law, Panel) and law is not laws[name]:
                laws[name] = laws[name].including(law.outcomes)
    return laws


def _shared_kinds(
    cells: Mapping[Hashable, Trajectory | Snapshots],
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the increments and the covariates, on which the cells must agree."""
    read = {label: cell for label, cell in cells.items() if isinstance(cell, Snapshots)}
    increments = {name for cell in read.values() for name in cell._increments}
    covariates = {name for cell in read.values() for name in cell._noise_covariates}
    periods = period_names(increments, covariates)
    covariates.difference_update(periods)
    for label, cell in read.items() if increments or covariates else ():
        for name in increments.intersection(cell._species).difference(cell._increments):
            raise InputError(
                f"Cell {shown(label)} reads {name!r} as a count, and others as increments. Give "
                "each group of cells its own ReactionProcess."
            )
        for name in covariates.intersection(cell._species):
            raise InputError(
                f"Cell {shown(label)} reads {name!r}, which is a covariate of others. Rename it."
            )
        if EXPOSURE in covariates - cell._covariates.keys():
            raise InputError(
                f"Cell {shown(label)} has no exposure, unlike others. Give it one, or 0."
            )
        for name in sorted(covariates - cell._covariates.keys()):
            raise InputError(f"Cell {shown(label)} lacks the covariate {name!r}. Give it one.")
    return tuple(sorted(increments)), tuple(sorted([*covariates, *periods]))
