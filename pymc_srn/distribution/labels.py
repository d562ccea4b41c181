"""Match a model's dimensions to the cells of a process, and a posterior to its model, by label."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import ViewOp
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.subtensor import Subtensor

from pymc_srn.arguments import CellOrder, find_labels, label_order
from pymc_srn.distribution.graphs.tensors import unconverted
from pymc_srn.errors import InputError


class Ties(NamedTuple):
    """What was matched when a process was built, and must still match after `pm.set_data`."""

    fixed: list[Hashable] | None  # the cells, if constants were put in their order
    dims: dict[str, list[int] | None]  # dimensions of cells, with any indices that reorder each

    def check(self, model: pm.Model) -> None:
        """Refuse a model whose coordinates no longer line up."""
        first = self.fixed
        for dim, order in self.dims.items():
            if (coords := model.coords.get(dim)) is None:
                continue
            labels = [coords[i] for i in order] if order and len(order) == len(coords) else coords
            first = first or list(labels)
            if list(labels) != first and find_labels(labels, first) != list(range(len(labels))):
                raise InputError(
                    f"The coordinates of {dim!r} no longer match the records or rates that a "
                    "ReactionProcess was built with. Build the model again, or hold all that "
                    "differs by cell in pm.Data along one dimension."
                )


class ModelCells(CellOrder):
    """Also puts variables in the order of the cells, and remembers what was matched."""

    def __init__(self, model: pm.Model | None, dim: str | None, records: Any) -> None:
        self._model = None if model is None else model.root
        self._dims: dict[str, list[int] | None] = {} if dim is None else {dim: None}
        labels = self._coords(dim)
        self.is_fixed = False  # whether a constant has been put in order
        if isinstance(records, Variable) and (own := self._named_dims(records)[:1]):
            self._dims[own[0]], held = None, self._coords(own[0])
            if labels and held and find_labels(held, labels) != list(range(len(held))):
                raise InputError(
                    f"The data lie along {own[0]!r}, whose coordinates are not those of {dim!r} in "
                    f"the same order. Give dims={own[0]!r}."
                )
            labels = labels or held
        super().__init__(labels or (records if isinstance(records, Mapping) else None))

    @property
    def ties(self) -> Ties:
        return Ties(self.labels if self.is_fixed else None, dict(self._dims))

    def __call__(self, what: str, value: Any) -> Any:
        aligned = super().__call__(what, value)
        self.is_fixed |= aligned is not value
        return aligned

    def arrange(self, what: str, tensor: TensorVariable) -> TensorVariable:
        """Put a tensor's last axis in the order of the cells, if it is a labelled dimension."""
        order = self.positions(what, tensor, -1)
        return tensor if order is None else tensor[..., np.array(order)]

    def positions(self, what: str, tensor: TensorVariable, axis: int) -> list[int] | None:
        """Return the indices that put an axis, counted from the end, in the order of the cells."""
        orders = {
            dim: self.order(f"{what} (along {dim!r})", coords)
            for dim, coords in self._labelled_dims(tensor, axis).items()
        }
        order = _only_order(what, orders, "the cells")
        self._dims |= dict.fromkeys(orders, order)
        return order

    def along_index(
        self, what: str, tensor: TensorVariable, axis: int, labels: Sequence[Hashable]
    ) -> Sequence[int]:
        """Return the indices that put an axis in the order of the labels of a network's index."""
        orders = {
            dim: label_order(f"{what} (along {dim!r})", coords, labels, "its index")
            for dim, coords in self._labelled_dims(tensor, axis).items()
        }
        return _only_order(what, orders, "the labels") or range(len(labels))

    def with_axes_last(self, variable: Any, axes: Sequence[Sequence[Hashable]]) -> Any:
        """Put last the dimensions of a variable of `pymc.dims` that have these labels."""
        others, last = list(variable.type.dims), list[str]()
        for labels in reversed(axes):
            alike = [d for d in others if None not in find_labels(self._coords(d) or (), labels)]
            if alike:
                others.remove(alike[-1])
                last.insert(0, alike[-1])
        return variable.transpose(*others, *last) if len(last) == len(axes) else variable

    def _coords(self, dim: str | None) -> tuple[Hashable, ...] | None:
        return None if self._model is None else self._model.coords.get(dim)

    def _named_dims(self, variable: Variable) -> tuple[str, ...]:
        if self._model is not None and self._model.named_vars.get(variable.name) is variable:
            return tuple(self._model.named_vars_to_dims.get(variable.name) or ())
        return getattr(variable.type, "dims", ())

    def _labelled_dims(self, tensor: Variable, axis: int) -> dict[str, tuple[Hashable, ...]]:
        """Follow an axis back to the model's dimensions, for as long as it is not indexed."""
        found, seen, waiting = set(), set(), [tensor]
        while waiting:
            if (variable := waiting.pop()) in seen or getattr(variable.type, "ndim", 0) < -axis:
                continue
            seen.add(variable)
            if dims := self._named_dims(variable):
                found.add(dims[axis])
            elif variable.owner is not None:
                waiting += _with_the_same_axis(variable, axis)
        labelled = ((dim, self._coords(dim)) for dim in sorted(found, key=str))
        return {dim: coords for dim, coords in labelled if coords is not None}


def _only_order(what: str, orders: Mapping[str, list[int]], things: str) -> list[int] | None:
    """Return the order on which some dimensions agree, or None if it changes nothing."""
    if len(set(map(tuple, orders.values()))) > 1:
        raise InputError(
            f"The dimensions {' and '.join(map(repr, orders))} list {things} in different "
            f"orders, and {what} mixes them by position. Use one dimension for both."
        )
    return next((order for order in orders.values() if order != sorted(order)), None)


def _with_the_same_axis(variable: Variable, axis: int) -> Iterable[Variable]:
    """Return the inputs that have the variable's own axis, which is counted from the end."""
    op, inputs = variable.owner.op, variable.owner.inputs
    if isinstance(op, RandomVariable) and not any(op.ndims_params):
        inputs = op.dist_params(variable.owner)
    elif isinstance(op, DimShuffle):
        inputs = inputs if op.new_order[axis] == inputs[0].ndim + axis else []
    elif isinstance(op, Subtensor):
        inputs = inputs[:1] if len(op.idx_list) <= inputs[0].ndim + axis else []
    elif not isinstance(op, Elemwise | ViewOp | SpecifyShape):
        # Or a variable of pymc.dims, made plain.
        inputs = [] if unconverted(variable) is variable else inputs
    is_broadcast = variable.type.shape[axis] == 1
    return [x for x in inputs if x.ndim >= -axis and (x.type.shape[axis] != 1 or is_broadcast)]


def draws_of(
    posterior: xr.Dataset, model: pm.Model, rv: TensorVariable, shape: tuple[int, ...]
) -> np.ndarray:
    """Return a variable's draws ``(chain, draw, *shape)``, laid out as the model has it."""
    values, what = posterior[rv.name], f"the posterior of {rv.name!r}"
    named = model.named_vars_to_dims.get(rv.name) or [None] * len(shape)
    dims = [dim or f"{rv.name}_dim_{axis}" for axis, dim in enumerate(named)]
    own = [dim for dim in values.dims if dim not in ("chain", "draw")]
    if len(own) == len(shape) == values.ndim - 2:
        others = (dim for dim in own if dim not in dims)
        own = [dim if dim in own else next(others) for dim in dims]
        values = values.transpose("chain", "draw", *own)
        for dim, given, size in zip(dims, own, shape, strict=True):
            labels, wanted = values.indexes.get(given), model.coords.get(dim)
            # ArviZ numbers a dimension that it was told nothing about.
            if labels is None or (given != dim and list(labels) == list(range(size))):
                continue
            if wanted is not None or labels.dtype.kind in "iu":
                order = label_order(what, labels, wanted or range(size), f"the model's {dim!r}")
                values = values.isel({given: order})
        if values.shape[2:] == shape:
            return values.values.astype(rv.dtype)
    raise InputError(
        f"The model's {rv.name!r} has the shape {shape} at each chain and draw, but its posterior "
        f"has {dict(values.sizes)}. Give all of it, and select from the result instead."
    )
