"""The surrogate as one PyTensor Op.

Written out in tensor operations, it would take numba half a minute to compile for each new model.
"""

from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op, Variable
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_srn.compiled.jit import source_digest
from pymc_srn.errors import InputError
from pymc_srn.sampling.calibration.surrogate_kernel import surrogate_terms

STALE = "changed after the model was calibrated. Change the original, and calibrate it again."
_STALE_RATE = f"A fixed rate {STALE}"


class SurrogateLogLikelihood(Op):
    """Maps candidates (group, candidate) to each cell's log-likelihood and its slopes by them.

    The next input has their shape, and holds the value that each must keep, or NaN if it is free.
    The rest are the arguments of `surrogate_terms`.
    """

    __props__ = ()

    def make_node(self, candidates: Any, fixed: Variable, *coefficients: Variable) -> Apply:
        cells, width = coefficients[1].type.shape[0], fixed.type.shape[1]
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in ((cells,), (cells, width))]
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
        bar = cotangents[0][:, None] * outputs[1]
        return [bar.sum(axis=0, keepdims=True) if inputs[1].type.shape[0] == 1 else bar, *others]

    L_op = pullback


def _evaluate(candidates: Any, fixed: Any, *coefficients: Any) -> tuple[np.ndarray, np.ndarray]:
    if candidates.shape != fixed.shape:
        raise InputError(_STALE_RATE)
    for group in range(fixed.shape[0]):
        for column in range(fixed.shape[1]):
            value = fixed[group, column]
            if abs(candidates[group, column] - value) > 1e-12 * abs(value):
                raise InputError(_STALE_RATE)
    return surrogate_terms(np.ascontiguousarray(candidates), *coefficients)


@register_funcify_and_cache_key(SurrogateLogLikelihood)
def _funcify(op: SurrogateLogLikelihood, **_: Any) -> tuple[Any, str]:
    source = Path(__file__).read_text("utf-8") + source_digest(surrogate_terms.__module__)
    return numba_njit(_evaluate), sha256(source.encode()).hexdigest()
