"""A table's times and counts, brought to one row per cell and moment."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError
from pymc_srn.observations.checks import MAX_VALUES, Floats, Ints, Source, first
from pymc_srn.observations.values.clock import Stamps


@dataclass(frozen=True, eq=False)
class Rows:
    """Times and counts, with their places in the table."""

    stamps: Stamps
    species: tuple[str, ...]
    values: Floats
    """[row, species], NaN where there is no value; in long form [row, 1]."""
    source: Source
    kinds: Ints | None = None
    """In long form, the species that each row is about."""
    labels: NDArray[Any] | None = None
    """Each row's cell."""
    covariates: dict[str, Floats] = field(default_factory=dict)
    increments: tuple[str, ...] = ()
    """The species whose headings say that they hold increments."""
    periods: dict[str, Floats] = field(default_factory=dict)
    """For any of those with a column of periods, the time that each row's increment covers."""
    given: NDArray[np.bool_] | None = None
    """[row, species] in a table that was in long form, whether the species had a row then."""

    @property
    def columns(self) -> dict[str, Floats]:
        return dict(zip(self.species, self.values.T, strict=True))

    def take(self, rows: Any) -> "Rows":
        kinds, labels = (None if a is None else a[rows] for a in (self.kinds, self.labels))
        stamps, source = self.stamps.take(rows), self.source.take(rows)
        covariates = {name: values[rows] for name, values in self.covariates.items()}
        periods = {name: values[rows] for name, values in self.periods.items()}
        own = stamps, self.species, self.values[rows], source, kinds, labels
        return Rows(*own, covariates, self.increments, periods)

    def by_cell(self, carry: bool) -> tuple["Rows", dict[Hashable, slice]]:
        """Return the rows cell by cell, with a column per species, and the rows of each label.

        Cells are in the order of their first rows. Long rows of one time become one row; a
        species' second value at that time begins another. With `carry`, a species that has no row
        at some time keeps its count.
        """
        index: dict[Hashable, int] = {}
        cells = kinds = np.zeros(len(self.values), dtype=np.int64)
        if self.labels is not None:
            cells = np.array([index.setdefault(label, len(index)) for label in self.labels])
        kinds = kinds if self.kinds is None else self.kinds
        # A series is the rows of one cell or, in long form, of one species in it.
        series = cells * len(self.species) + kinds
        rows = self
        if series.any():
            order = np.argsort(series, kind="stable")
            rows, cells, series = self.take(order), cells[order], series[order]
        times = rows.stamps.values
        same = series[1:] == series[:-1]
        if (row := first(same & (times[1:] < times[:-1]))) is not None:
            own = rows.take(series == series[row])
            own.stamps.started().in_order(own.source.place)
        if rows.kinds is not None:
            steps = np.arange(len(times))
            tied = np.append(False, same & (times[1:] == times[:-1]))
            repeats = steps - np.maximum.accumulate(np.where(tied, 0, steps))
            rows, cells = rows._widened(cells, repeats, carry)
        edges = np.searchsorted(cells, np.arange(len(index) + 1)).tolist()
        return rows, {label: slice(edges[cell], edges[cell + 1]) for label, cell in index.items()}

    def _widened(self, cells: Ints, repeats: Ints, carry: bool) -> tuple["Rows", Ints]:
        assert self.kinds is not None
        moments = np.unique(self.stamps.values, return_inverse=True)[1]
        order = np.lexsort((self.source.numbers, repeats, moments, cells))
        new = np.diff([cells[order], moments[order], repeats[order]], prepend=-1).any(axis=0)
        leaders, width = order[new], len(self.species)
        if len(leaders) * width > MAX_VALUES:
            raise InputError(
                f"{self.source.name} has {len(leaders):,} times, over all its cells, of {width:,} "
                f"species; the limit is {MAX_VALUES:,} counts. Select some with species=[...]."
            )
        wide, cells = self.take(leaders), cells[leaders]
        spots = np.cumsum(new) - 1, self.kinds[order]
        values = np.full((len(leaders), width), np.nan)
        values[spots] = self.values[order, 0]
        given = np.zeros(values.shape, dtype=bool)
        given[spots] = True
        starts = np.diff(cells, prepend=-1) > 0
        if carry:
            _check_carried(wide, given, starts, repeats[leaders] > 0)
            for column, fresh in zip(values.T, given.T, strict=True):
                column[:] = column[fresh][np.cumsum(fresh) - 1]
        covariates = {name: self._shared(name, order, new) for name in self.covariates}
        return replace(wide, values=values, kinds=None, covariates=covariates, given=given), cells

    def _shared(self, name: str, order: Ints, new: NDArray[np.bool_]) -> Floats:
        """Return a covariate's one value for each run of rows, where `new` begins a run."""
        values = self.covariates[name][order]
        shared = np.fmax.reduceat(values, np.flatnonzero(new))
        if (row := first(values < shared[np.cumsum(new) - 1])) is not None:
            raise InputError(
                f"The covariate {name!r} at {self.source.place(order[row])} differs from another "
                "row of that time. Give it one value, or a column for each species that uses it."
            )
        return shared


def _check_carried(
    rows: Rows, given: NDArray[np.bool_], starts: NDArray[np.bool_], tied: NDArray[np.bool_]
) -> None:
    """Refuse a start that lacks a count, and ties among which only some species repeat."""
    if (row := first(starts & ~given.all(axis=1))) is not None:
        raise InputError(
            f"{rows.species[given[row].argmin()]!r} has no count at the start, "
            f"{rows.source.place(row)}. Add a row for it at that time."
        )
    if (row := first(tied[1:] & (given[1:] != given[:-1]).any(axis=1))) is not None:
        raise InputError(
            f"The order of the tied events at {rows.source.place(row + 1)} is unclear in long "
            "form. Give every species' count after each of them, or use a column per species."
        )
