"""Give each member of a family its own part of a value that was given for the whole family."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from pymc_srn.arguments import find_labels, label_order
from pymc_srn.errors import InputError
from pymc_srn.network.indices import Family, Labels, family_name, member_name
from pymc_srn.network.schedules import Schedule

# From a description, a PyTensor variable and the axes of a family, to the value of each member.
SplitVariable = Callable[[str, Any, Sequence[Labels]], list[Any]]


def members_among(
    families: Mapping[str, Family], names: Iterable[str], known: Iterable[str]
) -> tuple[str, ...]:
    """Return some names, with the known members of each family in the place of its own name."""
    known, found = set(known), list[str]()
    for name in names:
        members = families[name].members() if name in families and name not in known else []
        found += [member for member in members if member in known] or [standard_name(name)]
    return tuple(dict.fromkeys(found))


def standard_name(name: Any) -> Any:
    """Return a member's name with the usual spaces, and any other name as it is."""
    if not (isinstance(name, str) and "[" in name and name.endswith("]")):
        return name
    labels = name.partition("[")[2][:-1].split(",")
    return member_name(family_name(name), (label.strip() for label in labels))


def by_member(
    families: Mapping[str, Family],
    given: Mapping[str, Any],
    known: Iterable[str],
    what: str,
    split_variable: SplitVariable | None = None,
) -> dict[str, Any]:
    """Split the values of families among their known members. A member's own value comes first."""
    if not families:
        return dict(given)
    known, found = set(known), dict[str, Any]()
    for name, value in given.items():
        members = families[name].members() if name in families and name not in known else []
        if known.isdisjoint(members):
            found[standard_name(name)] = value
            continue
        family = families[name]
        splitter = _Splitter(f"{what} {name!r}", split_variable)
        values = splitter.split(value, family.labels, family.dims)
        for member, own in zip(members, values, strict=True):
            if member in known:
                found.setdefault(member, own)
    return found


class _Splitter:
    """Takes a value apart along the axes of a family, which come after any axis of cells."""

    def __init__(self, what: str, split_variable: SplitVariable | None) -> None:
        self._what, self._split_variable = what, split_variable

    def split(self, value: Any, axes: Sequence[Labels], dims: Sequence[str]) -> list[Any]:
        """Return the value of every combination of labels, in the order of the members."""
        if not axes:
            return [value.item() if isinstance(value, np.generic) else value]
        if isinstance(value, Schedule):
            rows = [self.split(row, axes, dims) for row in value.values]
            kind = value.interpolation
            return [
                Schedule(value.times, own, interpolation=kind) for own in zip(*rows, strict=True)
            ]
        if hasattr(value, "kwds"):
            return self._split_frozen_law(value, axes, dims)
        if _depth(value) == 0:
            return [value] * int(np.prod([len(labels) for labels in axes]))
        if hasattr(value, "owner"):
            if self._split_variable is None:
                raise InputError(
                    f"{self._capitalised} is a PyMC variable, which cannot serve here."
                )
            return self._split_variable(self._what, value, axes)
        if hasattr(value, "coords"):
            return self._split_labelled_array(value, axes, dims)
        if hasattr(value, "columns"):
            return self._split_frame(value, axes, dims)
        if hasattr(value, "items"):
            return self._split_by_label(value, axes, dims)
        return self._split_by_position(list(value), axes, dims)

    @property
    def _capitalised(self) -> str:
        return self._what[0].upper() + self._what[1:]

    def _order(self, labels: Iterable[Hashable], axis: Labels, dim: str) -> list[int]:
        return label_order(self._what, labels, axis, f"the index {dim!r}")

    def _joined(self, parts: Iterable[Any], axes: Sequence[Labels], dims: Sequence[str]) -> list:
        """Split further the parts for each label of the first axis."""
        return [own for part in parts for own in self.split(part, axes[1:], dims[1:])]

    def _split_by_position(self, value: list, axes: Sequence[Labels], dims: Sequence[str]) -> list:
        depth = _depth(value)
        if depth == len(axes) + 1:
            cells = [self.split(own, axes, dims) for own in value]
            return [list(own) for own in zip(*cells, strict=True)]
        if depth != len(axes) or len(value) != len(axes[0]):
            lengths = " and ".join(
                f"{len(x)} for {dim!r}" for x, dim in zip(axes, dims, strict=True)
            )
            raise InputError(
                f"{self._capitalised} has {len(value)} entries along the first of {depth} axes, "
                f"but needs {lengths}. Give one value for all, or one for each label, after any "
                "axis of cells."
            )
        return self._joined(value, axes, dims)

    def _split_by_label(self, value: Any, axes: Sequence[Labels], dims: Sequence[str]) -> list:
        keys, entries = [key for key, _ in value.items()], [entry for _, entry in value.items()]
        if len(axes) > 1 and all(isinstance(key, tuple) for key in keys):
            wanted = [member_name("", labels) for labels in product(*axes)]
            given = (member_name("", key) for key in keys)
            return [entries[i] for i in label_order(self._what, given, wanted, "its indices")]
        has_labels = any(place is not None for place in find_labels(keys, axes[0]))
        if _has_plain_index(value) and None in find_labels(keys, axes[0]):
            return self._split_by_position(entries, axes, dims)
        if not has_labels and _depth(value) > len(axes):  # so the keys are cells
            cells = [self.split(own, axes, dims) for own in entries]
            return [dict(zip(keys, own, strict=True)) for own in zip(*cells, strict=True)]
        return self._joined((entries[i] for i in self._order(keys, axes[0], dims[0])), axes, dims)

    def _split_frame(self, frame: Any, axes: Sequence[Labels], dims: Sequence[str]) -> list:
        """Take the columns for the last axis, and the rows for the axis before or for the cells."""
        if len(axes) > 1:
            return self._split_by_label(_rows_of(frame), axes, dims)
        if None in find_labels(frame.columns, axes[0]):
            if None not in find_labels(frame.index, axes[0]) and not hasattr(frame.index, "step"):
                frame = frame.T
            elif hasattr(frame.columns, "step") and len(frame.columns) == len(axes[0]):
                frame = frame.set_axis(list(axes[0]), axis=1)
        return [frame.iloc[:, i] for i in self._order(frame.columns, axes[0], dims[0])]

    def _split_labelled_array(
        self, array: Any, axes: Sequence[Labels], dims: Sequence[str]
    ) -> list:
        """Find each axis by its name, else by its labels, else as the last; keep the others."""
        own = [dim for dim in array.dims if dim not in ("chain", "draw")]
        if not own:
            return [array] * int(np.prod([len(labels) for labels in axes]))
        alike = [d for d in own if d not in dims and d in array.indexes]
        alike = [d for d in alike if None not in find_labels(array.indexes[d], axes[0])]
        if dims[0] in own:
            dim = dims[0]
        elif len(own) >= len(axes):
            dim = alike[max(len(alike) - len(axes), 0)] if alike else own[-len(axes)]
        else:
            raise InputError(f"{self._capitalised} needs the dimensions {dims}, but has {own}.")
        labels = list(array.get_index(dim))
        # ArviZ numbers a dimension that it was told nothing about.
        if None in find_labels(labels, axes[0]) and labels == list(range(len(axes[0]))):
            labels = list(axes[0])
        parts = (array.isel({dim: i}, drop=True) for i in self._order(labels, axes[0], dims[0]))
        return self._joined((part if part.ndim else part.item() for part in parts), axes, dims)

    def _split_frozen_law(self, law: Any, axes: Sequence[Labels], dims: Sequence[str]) -> list:
        parameters = [self.split(x, axes, dims) for x in (*law.args, *law.kwds.values())]
        if not parameters:
            return [law] * int(np.prod([len(labels) for labels in axes]))
        count = len(law.args)
        return [
            law.dist(*own[:count], **dict(zip(law.kwds, own[count:], strict=True)))
            for own in zip(*parameters, strict=True)
        ]


def _rows_of(frame: Any) -> Any:
    """Return a data frame as a Series of its rows, under the same index."""
    rows = np.empty(len(frame), dtype=object)
    for place in range(len(frame)):
        rows[place] = frame.iloc[place]
    return type(frame.iloc[0])(rows, index=frame.index)


def _has_plain_index(value: Any) -> bool:
    """Say whether a value is a Series that was given no index, and so names no label."""
    return hasattr(getattr(value, "index", None), "step")


def _depth(value: Any) -> int:
    """Count the axes of an array, or of lists and mappings within one another."""
    if isinstance(value, Schedule):
        return max(map(_depth, value.values))
    if hasattr(value, "ndim") and getattr(value, "dtype", None) != np.dtype(object):
        return value.ndim
    if hasattr(value, "items"):
        return 1 + max((_depth(entry) for _, entry in value.items()), default=0)
    if isinstance(value, list | tuple | range | np.ndarray):
        return 1 + max(map(_depth, value), default=0)
    return 0
