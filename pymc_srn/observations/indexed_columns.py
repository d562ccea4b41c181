"""Data with a column for each label of an index, which become one column for each member."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from pymc_srn.errors import InputError

UNLABELLED = "#"  # begins the subscript of a column that has only a position; no label holds one


def columns_of(name: str, values: Any) -> dict[str, Any]:
    """Return the columns of a table, a mapping or an array (time, label), or else the one given."""
    if hasattr(values, "dims") and values.ndim == 2:
        values = values.transpose("time", ...) if "time" in values.dims else values
        values = values.to_pandas()
    if hasattr(values, "columns") and hasattr(values.columns, "step") and not values.columns.start:
        values = values.set_axis([f"{UNLABELLED}{i}" for i in range(values.shape[1])], axis=1)
    elif isinstance(values, np.ndarray) and values.ndim == 2 and values.shape[1] > 1:
        values = {f"{UNLABELLED}{i}": column for i, column in enumerate(values.T)}
    if not (isinstance(values, Mapping) or hasattr(values, "columns")):
        return {name: values}
    found = {}
    for label, column in values.items():
        member = f"{name}[{', '.join(map(str, label if isinstance(label, tuple) else [label]))}]"
        if member in found:
            raise InputError(f"The column {member!r} is given twice. Keep one column for it.")
        found[member] = column
    return found


def by_column(given: Mapping[str, Any], columns: Collection[str]) -> dict[str, Any]:
    """Give what is said of a whole family to each of its columns, unless that has its own."""
    found: dict[str, Any] = {}
    for name, value in given.items():
        members = [own for own in columns if own.startswith(f"{name}[") and name not in columns]
        if not members:
            found[name] = value
        elif isinstance(value, Mapping):
            found = columns_of(name, value) | found
        else:
            found = dict.fromkeys(members, value) | found
    return found


def refuse_unlabelled(columns: Collection[str]) -> None:
    """Refuse columns whose order in an array cannot be known without the network."""
    for name in (name for name in columns if f"[{UNLABELLED}" in name):
        raise InputError(
            f"The columns of {name.partition('[')[0]!r} have no labels, so their order in an array "
            "is not known. Give them as a dict by label, or as a data frame with the labels."
        )
