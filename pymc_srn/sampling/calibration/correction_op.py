"""The fitted correction as one PyTensor Op.

Written out in tensor operations, it would take numba seconds to compile for each new model.
"""

import math
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Variable
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_srn.distribution.graphs.jax_op import JaxOp
from pymc_srn.errors import InputError
from pymc_srn.sampling.calibration.regression import REACH

STALE = "changed after the model was calibrated. Change the original, and calibrate it again."
_STALE_RATE = f"A fixed rate {STALE}"


class CorrectionTerms(JaxOp):
    """Maps candidates (group, candidate) to each group's correction and its slopes by them.

    The next input has their shape, and holds the value that each must keep, or NaN if it is free.
    Then come the columns that are inputs, and the fields of a `Correction`.
    """

    __props__ = ()

    def make_node(self, candidates: Any, fixed: Variable, *coefficients: Variable) -> Apply:
        groups, width = fixed.type.shape
        outputs = [
            pt.tensor(dtype="float64", shape=shape) for shape in ((groups,), (groups, width))
        ]
        return Apply(self, [pt.cast(candidates, "float64"), fixed, *coefficients], outputs)

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        outputs[0][0], outputs[1][0] = _evaluate(*inputs)

    def infer_shape(self, *arguments: Any) -> list:
        return [output.type.shape for output in arguments[-2].outputs]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index == 0] * 2 for index in range(len(node.inputs))]

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list[Variable]:
        others = [DisconnectedType()() for _ in inputs[1:]]
        if not isinstance(cotangents[1].type, DisconnectedType):
            reason = "There are no second derivatives."
            return [grad_not_implemented(self, 0, inputs[0], reason), *others]
        return [cotangents[0][:, None] * outputs[1], *others]

    L_op = pullback

    def in_jax(self) -> Callable:
        from pymc_srn.distribution.graphs.jax_calls import with_slopes

        return with_slopes(_compiled())


def _evaluate(candidates: Any, fixed: Any, columns: Any, *correction: Any) -> tuple[Any, Any]:
    if candidates.shape != fixed.shape:
        raise InputError(_STALE_RATE)
    unit, centre, whitening, level, slopes, curvature = correction
    values, gradient, size = level.copy(), np.zeros(fixed.shape), len(columns)
    for g in range(len(fixed)):
        for column in range(fixed.shape[1]):
            if abs(candidates[g, column] - fixed[g, column]) > 1e-12 * abs(fixed[g, column]):
                raise InputError(_STALE_RATE)
        u = np.zeros(size)
        for i in range(size):
            log = math.asinh(candidates[g, columns[i]] / unit[g, i]) - centre[g, i]
            for k in range(size):
                u[k] += log * whitening[g, i, k]
        for k in range(size):
            u[k] = REACH * math.tanh(u[k] / REACH)
        for k in range(size):
            bent = 0.0
            for i in range(size):
                bent += curvature[g, k, i] * u[i]
            values[g] += u[k] * (slopes[g, k] + bent)
            bar = (slopes[g, k] + 2.0 * bent) * (1.0 - (u[k] / REACH) ** 2)
            for i in range(size):
                gradient[g, columns[i]] += bar * whitening[g, i, k]
        for i in range(size):
            gradient[g, columns[i]] /= math.hypot(candidates[g, columns[i]], unit[g, i])
    return values, gradient


@cache
def _compiled() -> Callable:
    return numba.njit(_evaluate, error_model="numpy")


@register_funcify_and_cache_key(CorrectionTerms)
def _funcify(op: CorrectionTerms, **_: Any) -> tuple[Any, str]:
    source = Path(__file__).read_text("utf-8") + str(REACH)
    return numba_njit(_evaluate), sha256(source.encode()).hexdigest()
