"""Series and data arrays carry labels, which must agree before their rows are paired."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.observations.checks import shown
from pymc_srn.observations.indexed_columns import columns_of


def check_aligned(times: Any, columns: Mapping[str, Any], what: str = "the times") -> None:
    """Refuse columns, all of one length, whose labels contradict their positions.

    They are not reordered: after a ``reset_index``, equal labels need not mean the same row.
    """
    members = (own for pair in columns.items() for own in columns_of(*pair).items())
    indexes = {repr(name): _index(values) for name, values in members}
    indexes = {name: index for name, index in indexes.items() if index is not None}
    if not indexes:
        return
    (name, index), *others = indexes.items()
    clock = np.asarray(times)
    if clock.ndim and not np.array_equal(index, clock):  # Else the labels are the times.
        if (own := _index(times)) is not None:
            others.append((what, own))
        elif str(index.name).casefold() in ("time", "t") and set(index) == set(clock):
            others.append((what, type(index)(clock)))
    for other, labels in others:
        if not index.equals(labels):
            pairs = enumerate(zip(index, labels, strict=True))
            row = next((row for row, (one, two) in pairs if str(one) != str(two)), 0)
            raise InputError(
                f"The labels of {name} and of {other} differ: row {row} is {shown(index[row])} in "
                f"one and {shown(labels[row])} in the other. Align them, as with reindex, or pass "
                ".to_numpy() to pair them by position."
            )


def _index(values: Any) -> Any:
    """Return the labels of a pandas Series or an xarray DataArray, if it has any."""
    if hasattr(values, "indexes"):
        return values.get_index(values.dims[0]) if values.indexes and values.dims else None
    index = getattr(values, "index", None)
    return index if hasattr(index, "equals") else None
