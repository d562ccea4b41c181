"""The engine's view of one or many cells: flat arrays, with an offset for each cell."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_srn.errors import InputError
from pymc_srn.observations import checks
from pymc_srn.observations.checks import Floats, Ints, Noise, Source, first, shown
from pymc_srn.observations.snapshots import Snapshots, same_noise
from pymc_srn.observations.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Records:
    """The rows of all cells, one cell after another.

    A cell's rows are in time order, from its start to its end. A row whose counts equal the
    previous row's is no event. A row holds a jump or readings, never both, and a cell's first
    row holds neither.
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

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def distinct_readings(self) -> dict[str, Floats]:
        """For each measured species with noise, in order, its sorted distinct readings."""
        return {
            name: np.unique(column[~np.isnan(column)])
            for name, column in zip(self.measured, self.readings.T, strict=True)
            if name in self.noise
        }

    def where(self, row: int) -> str:
        """Name one of the rows, counted over all cells, for an error message."""
        cell = int(np.searchsorted(self.offsets, row, side="right")) - 1
        index, time = int(row - self.offsets[cell]), f"time {self.times[row]:.12g}"
        source = self.sources[cell] if self.sources else None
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
        """Return the value that PyMC sees: [cell, row, time + observed + measured].

        Short cells repeat their end time and last counts.
        """
        lengths = np.diff(self.offsets)
        rows = int(lengths.max()) if rows is None else rows
        if (cell := first(lengths > rows)) is not None:
            raise InputError(
                f"Cell {shown(self.labels[cell])} has {lengths[cell]:,} rows, but there is room "
                f"for {rows:,}."
            )
        flat, steps = checks.as_value(self.times, self.counts, self.readings), np.arange(rows)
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
    ) -> "Records":
        """Check and invert `to_array`. The names are those of the array's columns, in order."""
        values = np.asarray(array, dtype=np.float64)
        noise, split = dict(noise or {}), 1 + len(observed)
        if values.ndim != 3 or values.shape[2] != split + len(measured) or not values.size:
            raise InputError(
                f"Records of {', '.join([*observed, *measured])} need an array of shape (cell, "
                f"row, {split + len(measured)}), with the time first, not {values.shape}."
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
            readings[:, column] = checks.as_readings(given, name, name in noise, place)
        if measured:
            busy = np.append(True, (counts[1:] != counts[:-1]).any(axis=1))
            busy[offsets[:-1]] = True
            if (row := first(busy & ~np.isnan(readings).all(axis=1))) is not None:
                raise InputError(
                    f"The reading at {place(row)} shares its row with a start or a jump. Put it "
                    "in the next row, at the same time."
                )
        names = tuple(sorted(observed)), tuple(sorted(measured))
        labels = tuple(range(len(values)))
        return cls(*names, noise, times, counts, readings, offsets, labels, single=False)

    def to_objects(self) -> list[Trajectory | Snapshots]:
        """Return each cell as users know it."""
        return [self._object(slice(*self.offsets[c : c + 2])) for c in range(len(self))]

    def _object(self, rows: slice) -> Trajectory | Snapshots:
        times, counts = self.times[rows].copy(), self.counts[rows].copy()
        if not self.measured:
            return Trajectory._unchecked(times, self.observed, counts)
        readings, watched = self.readings[rows], None
        read = ~np.isnan(readings).all(axis=1)
        if self.observed:
            kept = ~read
            kept[-1] |= times[-1] > times[kept][-1]
            watched = Trajectory._unchecked(times[kept], self.observed, counts[kept])
            if not read.any():
                return watched
        else:
            read[min(1, len(read) - 1) :] = True
        return Snapshots._unchecked(
            times[read], self.measured, readings[read], self.noise, float(times[0]), watched
        )


def as_records(observed: Any) -> Records:
    """Return a Trajectory, Snapshots, or a list or dict of them, as the engine sees it."""
    if isinstance(observed, Records):
        return observed
    single = isinstance(observed, Trajectory | Snapshots)
    cells = _labelled([observed] if single else observed)
    watched = _watched_species(cells)
    noise = _shared_noise(cells)
    measured = tuple(sorted(noise))
    if measured:
        rows = sum(len(cell._times) for cell in cells.values())
        given = sum(len(cell._times) * len(cell.species) for cell in cells.values())
        remedy = "Give cells that measure different species their own ReactionProcess."
        checks.check_spread(rows, len(measured), given, remedy)
    times, counts, readings, sources = zip(
        *(cell._rows(watched, measured) for cell in cells.values()), strict=True
    )
    return Records(
        observed=watched,
        measured=measured,
        noise={name: noise[name] for name in measured if noise[name] is not None},
        times=np.concatenate(times),
        counts=np.ascontiguousarray(np.concatenate(counts)),
        readings=np.ascontiguousarray(np.concatenate(readings)),
        offsets=_offsets([len(cell) for cell in times]),
        labels=tuple(cells),
        single=single,
        sources=sources,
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
        if not isinstance(cell, Trajectory | Snapshots):
            raise InputError(
                f"Cell {shown(label)} is a {type(cell).__name__}, not a Trajectory or Snapshots. "
                "Build one, as in Trajectory(times, counts={'M': [...]})."
            )
    return cells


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
        for name in cell.species:
            law = cell._noise.get(name)
            if not same_noise(laws.setdefault(name, law), law):
                raise InputError(
                    f"Cell {shown(label)} has another noise for {name!r} than the cells before "
                    "it. Pass them all the same function, or give each group of cells its own "
                    "ReactionProcess."
                )
    return laws
