"""Rates and starts that are labelled arrays, such as a posterior, as one value for each case."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.network.indices import family_name
from pymc_srn.network.members import by_member
from pymc_srn.network.network import Network
from pymc_srn.network.rates import map_entries, named_rates

if TYPE_CHECKING:
    import xarray as xr


def is_labelled(value: Any) -> bool:
    """Say whether a value is a DataArray, without the time that importing xarray takes."""
    return hasattr(value, "coords") and hasattr(value, "dims") and hasattr(value, "variable")


class Cases(NamedTuple):
    """Every combination of the labels of some arrays, in the order of their dimensions."""

    rates: Any  # with a vector over the cases in place of each array
    initial: Any
    sizes: dict[str, int]
    coords: dict[str, Any]

    @classmethod
    def of(cls, network: Network, rates: Any, initial: Any = None, repeats: int = 1) -> Cases:
        """Broadcast the arrays against each other, and repeat each case so many times."""
        if hasattr(rates, "data_vars"):  # a whole posterior may hold other variables too
            names = dict.fromkeys([*map(family_name, network.parameters), *network.parameters])
            rates = {name: rates[name] for name in names if name in rates.data_vars}
        if network._families or network._transfers:
            rates = named_rates(network, rates)
        if isinstance(initial, Mapping):
            initial = by_member(network._families, initial, network.species, "the initial count of")
        arrays: list[Any] = []
        _mapped(rates, initial, arrays.append)
        if not arrays:
            return cls(rates, initial, {}, {})
        import xarray as xr

        try:
            like = xr.broadcast(*xr.align(*arrays, join="outer", copy=False))[0]
        except ValueError as error:
            raise InputError(f"The labelled arrays do not fit together: {error}") from None
        for array in arrays:
            for dim, size in array.sizes.items():
                if size != like.sizes[dim]:
                    raise InputError(
                        f"The arrays have different labels along {dim!r}. Select the same in each."
                    )
        first = next((array for array in arrays if array.ndim == like.ndim), like)
        like = like.reindex_like(first).transpose(*first.dims)

        def flat(array: xr.DataArray) -> np.ndarray:
            whole = array.reindex_like(like).broadcast_like(like).transpose(*like.dims)
            return whole.values.ravel().repeat(repeats)

        sizes = {str(dim): size for dim, size in like.sizes.items()}
        coords = {str(dim): index for dim, index in like.indexes.items() if dim in like.dims}
        return cls(*_mapped(rates, initial, flat), sizes, coords)

    @property
    def size(self) -> int:
        return int(np.prod([*self.sizes.values()], dtype=int))

    def one(self, case: int) -> tuple[Any, Any]:
        """Return the rates and the start of one case."""

        def pick(value: Any) -> Any:
            is_vector = isinstance(value, np.ndarray) and value.shape == (self.size,)
            return value[case].item() if is_vector else value

        initial = self.initial
        if isinstance(initial, Mapping):
            initial = {name: pick(count) for name, count in initial.items()}
        return self.rates and map_entries(self.rates, lambda _, x: pick(x)), initial


def _mapped(rates: Any, initial: Any, function: Any) -> tuple[Any, Any]:
    """Apply a function to each array that has dimensions, among rates and the counts of a start."""

    def own(_: str, value: Any) -> Any:
        if not is_labelled(value):
            return value
        return function(value) if value.ndim else value.item()

    if hasattr(rates, "items"):
        rates = map_entries(dict(rates.items()), own)
    if isinstance(initial, Mapping):
        initial = {name: own(name, count) for name, count in initial.items()}
    return rates, initial
