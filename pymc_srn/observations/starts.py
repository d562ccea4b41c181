"""Times, such as the start, that are given once for all cells or once for each."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pymc_srn.arguments import CellOrder
from pymc_srn.errors import InputError
from pymc_srn.observations.checks import Floats, plural, shown
from pymc_srn.observations.values.clock import Stamps


def is_by_cell(value: Any) -> bool:
    """Tell whether a time has an entry for each cell."""
    return np.iterable(value) and not isinstance(value, str)


def for_each_cell(keyword: str, value: Any, cells: Sequence[Hashable] | int) -> list[Any]:
    """Return a time for each cell, given the cells' labels or, if they have none, their number."""
    count = cells if isinstance(cells, int) else len(cells)
    if not is_by_cell(value):
        return [value] * count
    if isinstance(cells, int):
        entries = list(CellOrder()(keyword, value))
    elif hasattr(value, "keys") or hasattr(value, "indexes"):
        labels = list(dict.fromkeys(cells))  # A population may use a label again.
        ordered = list(CellOrder(labels)(keyword, value))
        by_label = dict(zip(labels, ordered, strict=False))
        entries = [by_label[label] for label in cells] if len(ordered) == len(labels) else ordered
    else:
        entries = list(value)
    if len(entries) != count or isinstance(value, set):
        raise InputError(
            f"{keyword} has {plural(len(entries), 'time')}, for {plural(count, 'cell')}. Give one "
            "for all, a list in the order of the cells, or a mapping from their labels."
        )
    return [entry.values[()] if hasattr(entry, "dims") else entry for entry in entries]


def cell_starts(
    stamps: Stamps, t_start: Any, cells: Sequence[Hashable] | int
) -> tuple[Stamps, Floats]:
    """Return the times on one calendar, which begins at the earliest start, and each cell's start.

    The start is NaN for all if `t_start` is None.
    """
    entries = for_each_cell("t_start", t_start, cells)
    if t_start is None:
        return stamps.started(), np.full(len(entries), np.nan)
    if not is_by_cell(t_start):
        stamps = stamps.started(t_start)
        return stamps, np.full(len(entries), stamps.time(t_start, "t_start"))
    labels = range(cells) if isinstance(cells, int) else cells
    names = [f"t_start[{shown(label)}]" for label in labels]
    for name, entry in zip(names, entries, strict=True):
        if entry is None:
            raise InputError(f"{name} is missing. Give every cell a start.")
    stamps = stamps.started_at_earliest(dict(zip(names, entries, strict=True)))
    return stamps, np.array(list(map(stamps.time, entries, names)))
