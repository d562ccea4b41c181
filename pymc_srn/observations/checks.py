"""The checks that times, counts and readings pass once, where they enter."""

import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_srn.errors import InputError, suggest, user_level
from pymc_srn.observations.indexed_columns import by_column, columns_of
from pymc_srn.rounding import extent_of, precedes

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Selection = str | Iterable[str] | Mapping[Any, str] | None
Noise = Mapping[str, Callable[[Any], Any]]
Place = Callable[[int], str]
"""Names a row, for an error message."""

MAX_ROWS = 10_000_000
MAX_COLUMNS = 2_000
MAX_VALUES = 30_000_000
LARGEST_EXACT = 2**53
"""Floats hold every whole number up to this one."""

_ROUNDING = 1e-6
_MAX_SPREAD = 100_000_000


@dataclass(frozen=True, eq=False)
class Source:
    """Where rows came from: a number for each, such as its line; -1 for a row that we added."""

    name: str
    numbers: Ints
    unit: str = "line"

    def place(self, row: int) -> str:
        if row >= len(self.numbers) or self.numbers[row] < 0:
            return self.name
        return f"{self.unit} {self.numbers[row]} of {self.name}"

    def take(self, rows: Any) -> "Source":
        return Source(self.name, self.numbers[rows], self.unit)


def by_index(row: int) -> str:
    """Name a row of an array."""
    return f"row {row}"


def first(wrong: NDArray[np.bool_]) -> int | None:
    """Return the index of the first True, if there is one."""
    return int(wrong.argmax()) if wrong.any() else None


def shown(value: object) -> str:
    """Return a value as an error message shows it: plain and short."""
    if isinstance(value, np.number | np.str_ | np.bool_):
        value = value.item()
    if isinstance(value, float):
        return f"{value:.15g}"
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def as_vector(values: Any, what: str) -> NDArray[Any]:
    """Return a sequence as a one-dimensional array of any type."""
    if np.ma.is_masked(values):
        values = np.where(values.mask, np.nan if values.dtype.kind in "biuf" else None, values.data)
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        array = np.empty((0, 0))
    if array.ndim != 1:
        raise InputError(f"{what} must be a flat list or array, not {shown(values)}.")
    return array


def as_floats(values: Any, what: str, place: Place = by_index) -> Floats:
    """Return a new array of floats, with NaN for None."""
    array = as_vector(values, what)
    if array.dtype.kind == "f" and array.itemsize < 8:
        large = np.isfinite(array) & (abs(array) > 2 ** (np.finfo(array.dtype).nmant + 1))
        if (row := first(large)) is not None:
            warnings.warn(
                f"{what} at {place(row)} may have been rounded: {array.dtype} does not hold every "
                f"whole number near {shown(array[row])}. Keep counts as integers or float64.",
                stacklevel=user_level(),
            )
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    floats = np.empty(len(array))
    for row, value in enumerate(array):
        try:
            if array.dtype.kind in "cmM":
                raise TypeError
            floats[row] = np.nan if value is None or str(value) == "<NA>" else float(value)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{what} at {place(row)} is {shown(value)}, not a number.") from None
    return floats


def as_time(value: Any, what: str) -> float:
    """Return one finite time."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    real = isinstance(value, Real) and not isinstance(value, np.timedelta64)
    if not (real and abs(value) < 1e308):
        raise InputError(f"{what} must be a finite number, not {shown(value)}.")
    return float(value)


def check_finite(times: Floats, place: Place) -> None:
    """Refuse times that are missing or infinite."""
    if (row := first(~np.isfinite(times))) is not None:
        state = "missing" if np.isnan(times[row]) else "infinite"
        raise InputError(f"The time at {place(row)} is {state}. Give it, or remove the row.")


def check_order(times: Floats, place: Place, starts: Ints | None = None) -> None:
    """Refuse times that go back, except at rows that start another cell. Ties are in order."""
    back = times[1:] < times[:-1]
    if starts is not None:
        back[starts - 1] = False
    if (row := first(back)) is not None:
        raise InputError(
            f"Times are out of order at {place(row + 1)}: {shown(times[row + 1])} comes after "
            f"{shown(times[row])}. Sort the rows by time or, if they hold several cells, tell "
            "the cells apart by a 'cell' column."
        )


def check_gaps(rounded: Floats, exact: Floats, place: Place, remedy: str, slack: float = 0) -> None:
    """Refuse gaps between times that floats have closed, or changed by a millionth.

    Gaps shorter than `slack` may change as much as one of that length.
    """
    changed = abs(rounded - exact) > _ROUNDING * np.maximum(abs(exact), slack)
    if (row := first(changed | ((rounded == 0) & (exact != 0)))) is not None:
        raise InputError(
            f"The gap at {place(row)} is lost in rounding: {exact[row]:.9g} becomes "
            f"{rounded[row]:.9g}, as a float holds 16 digits of a time. {remedy}"
        )


def check_count(count: int, limit: int, noun: str, name: str) -> None:
    """Refuse a file that has too much of something."""
    if count > limit:
        raise InputError(
            f"{name} has more than {limit:,} {noun}, which is the limit. Split it, or build the "
            "records from arrays."
        )


def check_spread(rows: int, species: int, given: int, remedy: str) -> None:
    """Refuse to spread some values over a table that is huge, and far larger than they are."""
    if rows * species > max(_MAX_SPREAD, 10 * given):
        raise InputError(
            f"A table of {rows:,} rows and {species:,} species passes the limit of "
            f"{_MAX_SPREAD:,} counts. {remedy}"
        )


def whole(values: Floats, species: str, place: Place, remedy: str) -> Floats:
    """Return counts without their rounding error, refusing any others. NaN passes."""
    rounded = np.rint(values) + 0.0  # Adding 0 turns -0 into 0.
    # Where all values are tiny they are more likely concentrations than noughts.
    slack = _ROUNDING * min(1.0, np.fmax.reduce(abs(values), initial=0.0))
    with np.errstate(invalid="ignore"):
        wrong = (rounded < 0) | (rounded >= LARGEST_EXACT) | (abs(values - rounded) > slack)
    if (row := first(wrong)) is not None:
        value = values[row]
        fault = "negative" if value < 0 else "too large" if value >= LARGEST_EXACT else "fractional"
        raise InputError(
            f"The count of {species!r} at {place(row)} is {fault}: {shown(value)}. Counts are "
            f"whole numbers, from 0 up to 2^53. {remedy}"
        )
    return rounded


def as_counts(values: Any, species: str, place: Place = by_index) -> Ints:
    """Return the counts of a species that is watched exactly."""
    floats = as_floats(values, f"The count of {species!r}", place)
    if (row := first(np.isnan(floats))) is not None:
        raise InputError(
            f"The count of {species!r} at {place(row)} is missing. A trajectory needs every "
            "count; for counts read now and then, use Snapshots."
        )
    remedy = "For noisy measurements, use Snapshots with noise=."
    return whole(floats, species, place, remedy).astype(np.int64)


def count_table(columns: Mapping[str, Any], place: Place = by_index) -> Ints:
    """Return the counts of species that are watched exactly, as [row, species]."""
    return np.column_stack([as_counts(values, name, place) for name, values in columns.items()])


def as_readings(
    values: Any, species: str, noisy: bool, place: Place = by_index, signed: bool = False
) -> Floats:
    """Return the readings of a species: any finite numbers if noisy, else whole ones; or NaN."""
    floats = as_floats(values, f"The reading of {species!r}", place)
    if (row := first(np.isinf(floats))) is not None:
        raise InputError(
            f"The reading of {species!r} at {place(row)} is infinite. Use NaN for a missing one."
        )
    if noisy:
        return floats
    sign = np.where(signed & (floats < 0), -1.0, 1.0)
    remedy = f"If they are noisy, give noise={{{species!r}: ...}}."
    return sign * whole(sign * floats, species, place, remedy) + 0.0


def as_columns(counts: Any, rows: int | None = None) -> dict[str, NDArray[Any]]:
    """Return a mapping from species to arrays, each with one entry per row."""
    if not (isinstance(counts, Mapping) or hasattr(counts, "columns")) or not list(counts):
        raise InputError(
            "counts must map at least one species to its counts, as in counts={'M': [0, 1, 2]}, "
            f"not {shown(counts)}."
        )
    for name in (
        name for name, _ in counts.items() if not (isinstance(name, str) and name.strip())
    ):
        raise InputError(f"A species is named by text, such as 'M', not by {shown(name)}.")
    columns = {}
    for name, values in (own for pair in counts.items() for own in columns_of(*pair).items()):
        if name in columns:
            raise InputError(f"The species {name!r} is given twice. Keep one column for it.")
        column = columns[str(name)] = as_vector(values, f"counts[{name!r}]")
        rows = len(column) if rows is None else rows
        if len(column) != rows:
            raise InputError(
                f"There are {rows} times but {len(column)} counts of {name!r}. Give one for each."
            )
    return columns


def checked_readings(
    counts: Any, rows: int, noise: Noise | None, place: Place, increments: Collection[str] = ()
) -> tuple[tuple[str, ...], Floats, Noise]:
    """Return the measured species, their readings [row, species] and their measurement laws."""
    if not rows:
        raise InputError("Snapshots need at least one time.")
    columns = as_columns(counts, rows)
    noise = {} if noise is None else noise
    example = f"noise={{{next(iter(columns))!r}: lambda count: pm.Binomial.dist(count, 0.6)}}"
    if not isinstance(noise, Mapping):
        raise InputError(f"noise must map species to functions, as in {example}.")
    for name, law in (noise := by_column(noise, columns)).items():
        if name not in columns:
            raise InputError(f"noise names {name!r}, which has no counts.{suggest(name, columns)}")
        if not callable(law):
            raise InputError(f"noise[{name!r}] must be a function of the count, as in {example}.")
    readings = [
        as_readings(v, name, name in noise, place, name in increments)
        for name, v in columns.items()
    ]
    return tuple(columns), np.column_stack(readings), dict(noise)


def check_started(times: Floats, t_start: Floats | float, place: Place) -> None:
    """Refuse readings that were taken before the start, which may be given for each row."""
    if not (times < t_start).any():
        return
    if (row := first(precedes(times, t_start, extent_of(times)))) is not None:
        start = np.broadcast_to(t_start, times.shape)[row]
        raise InputError(
            f"The reading at {place(row)} (time {shown(times[row])}) comes before the start, at "
            f"{shown(start)}. Set t_start= to when the network was in its initial state."
        )


def as_value(times: Floats, counts: Ints, *numbers: Floats) -> Floats:
    """Return rows as PyMC sees them. A missing number is -inf, since PyMC would impute NaN."""
    return np.column_stack([times, counts, *(np.where(np.isnan(x), -np.inf, x) for x in numbers)])


def as_selection(species: Selection) -> dict[Any, str] | None:
    """Return the option `species` as a mapping from the data's names to the network's."""
    if species is None:
        return None
    names: Any = [species] if isinstance(species, str) else species
    pairs = list(names.items()) if isinstance(names, Mapping) else []
    if isinstance(names, Iterable) and not pairs:
        pairs = [(name, name) for name in names]
    if not pairs or not all(isinstance(name, str) and name.strip() for _, name in pairs):
        raise InputError(
            "species must be a list of names, or a mapping from the data's names to the "
            f"network's, not {shown(species)}."
        )
    return dict(pairs)


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Return a view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def plural(number: int, noun: str) -> str:
    """Return a number with its noun."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def distinct_rows(rows: Floats) -> tuple[Floats, Ints]:
    """Return the sorted distinct rows, and which each row is: `numpy.unique`, but much faster."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    index = np.empty(len(rows), dtype=np.int64)
    index[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], index
