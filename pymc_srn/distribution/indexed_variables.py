"""Split a model's variable, or a law of PyMC, among the members of a family."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_srn.distribution.graphs.tensors import (
    as_tensor,
    example_values,
    foreign_draws,
    has_dims,
    keeping_shape,
    unconverted,
)
from pymc_srn.distribution.labels import ModelCells
from pymc_srn.errors import InputError
from pymc_srn.network.indices import Labels


def split_variable(
    order: ModelCells, what: str, value: Any, axes: Sequence[Labels]
) -> list[TensorVariable]:
    """Return the part for each member. Labelled dimensions of the model are matched by label."""
    value = unconverted(value)
    tensor = as_tensor(order.with_axes_last(value, axes) if has_dims(value) else value)
    shape = tuple(len(labels) for labels in axes)
    [example] = example_values([tensor])
    if np.shape(example)[-len(axes) :] != shape or np.ndim(example) > len(axes) + 1:
        raise InputError(
            f"{what[0].upper()}{what[1:]} has the shape {np.shape(example)}, but its indices have "
            f"{shape} labels. Give a scalar, or those axes last, after any axis of cells."
        )
    orders = [order.along_index(what, tensor, k - len(axes), x) for k, x in enumerate(axes)]
    places = [
        (..., *(own[i] for own, i in zip(orders, place, strict=True)))
        for place in np.ndindex(shape)
    ]
    if tensor not in foreign_draws([tensor]):
        lengths = dict(enumerate(shape, start=-len(shape)))
        checked = keeping_shape(tensor, lengths, f"{what[0].upper()}{what[1:]} has an array")
        parts = [checked[place] for place in places]
        if tensor.ndim == len(axes):
            return parts
        cells = order.positions(what, tensor, -1 - len(axes))
        return parts if cells is None else [part[np.array(cells)] for part in parts]

    operation = tensor.owner.op
    if not isinstance(operation, RandomVariable) or any(operation.ndims_params):
        raise InputError(
            f"{what[0].upper()}{what[1:]} can differ by label only if it is a standard law of one "
            "count. Give a mapping from each label to its own law."
        )
    parameters = [
        pt.broadcast_to(x, np.shape(example)) for x in operation.dist_params(tensor.owner)
    ]
    generator = tensor.owner.inputs[0]
    laws = (operation.make_node(generator, None, *(x[i] for x in parameters)) for i in places)
    return [law.default_output() for law in laws]
