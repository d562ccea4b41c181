"""Checks of the kinds of argument that many public functions take."""

import os
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_srn.errors import InputError
from pymc_srn.rounding import extent_of, precedes


def species_names(keyword: str, value: Any) -> tuple[str, ...]:
    """Read one name or several."""
    names = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"{keyword} takes names of species, as in ['M', 'P']; got {value!r}.")
    return tuple(dict.fromkeys(map(str, sorted(names) if isinstance(value, set) else names)))


def whole_number(name: str, value: Any, least: int) -> int:
    """Read a keyword that counts something."""
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 or value < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return int(float(value))


def increasing_times(times: ArrayLike, since: float = -np.inf) -> np.ndarray:
    """Read one finite time or several, in order and from ``since`` on, rounding aside."""
    moments = np.empty(0)
    with suppress(ValueError):  # a ragged list
        moments = np.atleast_1d(times)
    if moments.ndim != 1 or not moments.size or moments.dtype.kind not in "iuf":
        raise InputError("times must be a list of numbers, as in [0, 1, 2].")
    moments = moments.astype(float)
    extent = extent_of(moments)
    for i in np.flatnonzero(~np.isfinite(moments) | precedes(moments, since, extent)):
        bound = f" from {since:g} on" if since > -np.inf else ""
        raise InputError(f"times[{i}] is {moments[i]:g}. Give finite times{bound}.")
    for i in np.flatnonzero(precedes(moments[1:], moments[:-1], extent)) + 1:
        raise InputError(
            f"times must increase, but times[{i}] = {moments[i]:g} follows {moments[i - 1]:g}. "
            "Sort the times."
        )
    return np.maximum.accumulate(np.maximum(moments, since))


def find_labels(given: Iterable[Hashable], wanted: Iterable[Hashable]) -> list[int | None]:
    """Return the place of each wanted label among those given, or None if it has no single one.

    A label also matches its text, since files and coordinates turn 1 into "1".
    """
    labels = plain_labels(given)
    by_value, by_text = _places(labels), _places(map(str, labels))
    return [by_value.get(label, by_text.get(str(label))) for label in plain_labels(wanted)]


def label_order(
    what: str, given: Iterable[Hashable], wanted: Iterable[Hashable], of: str = "the cells"
) -> list[int]:
    """Return the indices that put the given labels in the wanted order. Both must be the same."""
    given, wanted = plain_labels(given), plain_labels(wanted)
    if given == wanted:
        return list(range(len(given)))
    places = find_labels(given, wanted)
    order = [place for place in places if place is not None]
    if len(set(order)) == len(given) == len(wanted):
        return order
    repeated = [label for side in (given, wanted) for label, n in Counter(side).items() if n > 1]
    odd = [given[place] for place in sorted(set(range(len(given))).difference(order))]
    odd += [label for label, place in zip(wanted, places, strict=True) if place is None]
    fault = "is repeated in {} or in {}" if repeated or not odd else "is not both in {} and in {}"
    raise InputError(
        f"The {'cell' if of == 'the cells' else 'label'} {(repeated or odd or wanted)[0]!r} "
        f"{fault.format(what, of)}, whose labels are {_listed(given)} and {_listed(wanted)}. Use "
        "the same labels, in any order."
    )


class CellOrder:
    """Puts values that have an entry for each cell in the order of the cells.

    Labelled values are matched by label, and others go by position. Cells without labels, as in a
    list, take a dict by their numbers, and anything else by position unless that is in doubt.
    """

    def __init__(self, labels: Iterable[Hashable] | None = None) -> None:
        self.labels = None if labels is None else plain_labels(labels)
        self._first: tuple[str, list[Hashable]] | None = None

    def __call__(self, what: str, value: Any) -> Any:
        """Return a dict, Series or DataArray as a list in order, and any other value as it is."""
        if isinstance(value, Mapping):
            labels, entries = list(value), list(value.values())
            order = label_order(what, labels, self.labels or range(len(labels)))
        elif hasattr(value, "iloc") and value.ndim == 1:  # pandas is slow to import
            labels, entries = list(value.index), list(value)
            # A Series that was given no index has a range, which names no cell.
            is_plain = hasattr(value.index, "step") and labels == list(range(len(labels)))
            if is_plain and set(find_labels(labels, self.labels or ())) <= {None}:
                return entries
            order = self.order(what, labels)
        elif hasattr(value, "indexes") and np.ndim(value) == 1 and value.dims[0] in value.indexes:
            entries, order = list(value.values), self.order(what, value.indexes[value.dims[0]])
        else:
            return value
        return [entries[index] for index in order]

    def order(self, what: str, labels: Iterable[Hashable]) -> list[int]:
        """Return the indices that put entries with these labels in order."""
        if self.labels is not None:
            return label_order(what, labels, self.labels)
        labels = plain_labels(labels)
        numbers = list(range(len(labels)))
        if labels != numbers:
            other, first = self._first = self._first or (what, labels)
            if set(labels) == set(numbers):
                other, first = "their numbers", list(numbers)
            if labels != first and find_labels(labels, first) != numbers:
                raise InputError(
                    f"The cells have no labels, and {what} lists them as {_listed(labels)}, unlike "
                    f"{other}: {_listed(first)}. Give the records as a dict, or values in the "
                    "cells' order without labels."
                )
        return numbers


def plain_labels(labels: Iterable[Hashable]) -> list[Hashable]:
    """Return labels as Python's own types, so that equal ones hash and print alike."""
    return [
        (x.astype(f"{x.dtype.kind}8[us]") if x.dtype.kind in "mM" else x).item()
        if isinstance(x, np.generic)
        else x
        for x in labels
    ]


def _places(labels: Iterable[Hashable]) -> dict[Hashable, int | None]:
    places: dict[Hashable, int | None] = {}
    for place, label in enumerate(labels):
        places[label] = None if label in places else place
    return places


def _listed(labels: Sequence[Hashable]) -> str:
    return f"[{', '.join(map(repr, labels[:5]))}{', ...' * (len(labels) > 5)}]"


def check_names(names: Iterable[Hashable], remedy: str) -> None:
    """Refuse a result in which two variables or dimensions would have one name."""
    for name in (name for name, count in Counter(names).items() if count > 1):
        raise InputError(f"Two parts of the result would have the name {name!r}. {remedy}")


def check_size(numbers: float, what: str, remedy: str, most: float = np.inf) -> None:
    """Refuse, before the work, so many numbers that they would not fit in memory."""
    if 8 * numbers > min(most, _memory()):
        raise InputError(
            f"{what} would take {8 * numbers / 1e9:,.1f} GB, too much for the memory. {remedy}"
        )


@contextmanager
def within_memory(remedy: str) -> Iterator[None]:
    """Explain a lack of memory that `check_size` could not foresee. It is a decorator too."""
    try:
        yield
    except MemoryError as error:
        raise InputError(f"There is too little memory. {remedy} {error}".strip()) from None


@cache
def _installed_memory() -> float:
    sizes = [np.inf]
    with suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):  # a container's share
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def _memory() -> float:
    """Return the most bytes that this process could have."""
    with suppress(ImportError):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            return min(limit, _installed_memory())
    return _installed_memory()


def leap_size(leap: Any) -> float | bool:
    """Check the keyword ``leap``."""
    if isinstance(leap, bool | np.bool_):
        return bool(leap)
    if not (isinstance(leap, float | int | np.number) and 0 < leap <= 1):
        raise InputError(
            "leap must be True, False, or the share of an abundant species that may turn over in "
            f"one step: above 0 and at most 1. Got {leap!r}."
        )
    return float(leap)
