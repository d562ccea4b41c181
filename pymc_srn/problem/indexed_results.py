"""Gather the members of each family in a result, along the dimensions of its indices."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_srn.arguments import check_names
from pymc_srn.network.indices import Family, family_name
from pymc_srn.network.network import Network

if TYPE_CHECKING:
    import xarray as xr

INDICES = "indices"  # the attribute of a variable that names those dimensions
_SUFFIXES = ("", "_pmf", "_reading", "_observed")


def by_family(names: Iterable[str]) -> list[list[str]]:
    """Put the members of each family together. Their laws must share their bins."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(family_name(name), []).append(name)
    return list(groups.values())


def with_indices(dataset: xr.Dataset, network: Network) -> xr.Dataset:
    """Return a result with one variable for each family of which it holds every member."""
    declared = network._declared
    known = {*declared.species, *declared._derived, *(own.label for own in declared.reactions)}
    for family in declared._families.values():
        members = [member for member in family.members() if member in known]
        for suffix in _SUFFIXES:
            if members and all(member + suffix in dataset for member in members):
                dataset = _gathered(dataset, family, members, suffix)
    return dataset


def _gathered(dataset: xr.Dataset, family: Family, members: list[str], suffix: str) -> xr.Dataset:
    """Stack some variables. A label that has no member holds NaN."""
    first, is_law = dataset[members[0] + suffix], suffix == "_pmf"
    widest = max((dataset[member + suffix] for member in members), key=lambda own: own.shape[-1])
    every, shape = family.members(), [len(labels) for labels in family.labels]
    kind = np.result_type(*(dataset[member + suffix].dtype for member in members))
    values = np.zeros((len(every), *widest.shape), kind if every == members else float)
    for own, member in zip(values, every, strict=True):
        if member in members:
            own[..., : dataset[member + suffix].shape[-1]] = dataset[member + suffix].values
        else:
            own[...] = np.nan

    others, counts = first.dims[: first.ndim - is_law], [f"{family.name}_count"] * is_law
    coords: dict[str, Any] = dict(zip(family.dims, map(list, family.labels), strict=True))
    coords |= dict.fromkeys(counts, widest[widest.dims[-1]].values)
    name = family.name + suffix
    check_names([*dataset.data_vars, name, *others, *coords], "Rename that index or species.")
    values = np.moveaxis(values, 0, len(others))
    values = values.reshape(*values.shape[: len(others)], *shape, *values.shape[len(others) + 1 :])
    variable = (*others, *family.dims, *counts), values, {INDICES: " ".join(family.dims)}
    dropped = [member + own for member in members for own in [suffix, *["_count"] * is_law]]
    return dataset.drop_vars(dropped).assign({name: variable}).assign_coords(coords)


def with_members(dataset: xr.Dataset) -> xr.Dataset:
    """Return a result with a variable for each member again."""
    for name, variable in list(dataset.items()):
        if not (dims := [d for d in variable.attrs.get(INDICES, "").split() if d in variable.dims]):
            continue
        suffix = next(own for own in reversed(_SUFFIXES) if str(name).endswith(own))
        stem = str(name).removesuffix(suffix)
        family = Family(stem, tuple(dims), tuple(tuple(variable[dim].values) for dim in dims))
        places = np.ndindex(*(variable.sizes[dim] for dim in dims))
        parts = {}
        for member, place in zip(family.members(), places, strict=True):
            part = variable.isel(dict(zip(dims, place, strict=True)), drop=True)
            renamed = {f"{stem}_count": f"{member}_count"} if suffix == "_pmf" else {}
            parts[member + suffix] = part.rename(renamed)
        dataset = dataset.drop_vars([name]).assign(parts)
    return dataset
