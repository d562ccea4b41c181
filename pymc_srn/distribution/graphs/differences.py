"""Second derivatives, by central differences of a gradient that has no derivative of its own.

A Hessian is symmetric. So the cotangent of a gradient's inputs is the slope of that gradient along
its own cotangent, and one difference gives all of it.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_grad
from pytensor.tensor import TensorVariable

_STEP = 1e-4  # the largest change of any input, as a share of its scale
_LEAST_SCALE = 1e-2  # of an input that may pass through 0, as the mean of a noise law may


def scale_of(point: TensorVariable, keeps_sign: bool = False) -> TensorVariable:
    """Return the size of each entry, against which its step is measured."""
    if keeps_sign:
        return pt.switch(pt.eq(point, 0), 1.0, abs(point))
    return pt.switch(abs(point) > _LEAST_SCALE, abs(point), _LEAST_SCALE)


def or_zeros(cotangents: Sequence, outputs: Sequence[TensorVariable]) -> list[TensorVariable]:
    """Return the cotangents, with zeros for those of the outputs that nothing uses."""
    return [
        output.zeros_like() if isinstance(cotangent.type, DisconnectedType) else cotangent
        for cotangent, output in zip(cotangents, outputs, strict=True)
    ]


def slopes_along(
    function: Callable[..., Sequence[TensorVariable]],
    points: Sequence[TensorVariable],
    directions: Sequence[TensorVariable],
    scales: Sequence[TensorVariable],
) -> list[TensorVariable]:
    """Return the slope of each output of ``function(*points)``, as all move in their directions."""
    changes = [abs(d / scale).ravel() for d, scale in zip(directions, scales, strict=True)]
    step = disconnected_grad(_STEP / pt.concatenate([*changes, np.array([1e-100])]).max())
    above, below = (
        function(*(x + own * d for x, d in zip(points, directions, strict=True)))
        for own in (step, -step)
    )
    return [(upper - lower) / (2 * step) for upper, lower in zip(above, below, strict=True)]
