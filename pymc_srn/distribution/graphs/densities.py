"""Log densities of PyMC distributions, as graphs that are fit to be translated."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Apply, FunctionGraph, Op, node_rewriter
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.math import All
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_srn.distribution.graphs.jax_op import JaxOp


def log_density(distribution: TensorVariable, value: TensorVariable) -> TensorVariable:
    """Return the log density at a value, which is NaN where the parameters are invalid."""
    own = value if distribution.dtype.startswith("float") else value.astype("int64")
    density = pt.switch(pt.eq(own, value), pm.logp(distribution, own), -np.inf)
    graph = FunctionGraph(outputs=[density], copy_inputs=False)
    in2out(_check_to_nan).rewrite(graph)
    # Without PyTensor's stabilising rewrites, a mixture's far tail would round to a density of 0.
    return rewrite_graph(graph.outputs[0], include=("canonicalize", "stabilize"))


@node_rewriter([CheckParameterValue])
def _check_to_nan(graph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    value, *conditions = node.inputs
    holds = reduce(pt.and_, map(_conjunction, conditions))
    return [pt.switch(holds, value, np.nan).astype(value.dtype)]


def _conjunction(condition: Any) -> TensorVariable:
    """Spell out ``all([a, b])`` as ``a & b``, which stays one loop when it is vectorised."""
    node = condition.owner
    if node is not None and isinstance(node.op, All | MakeVector | pt.basic.ScalarFromTensor):
        return reduce(pt.and_, map(_conjunction, node.inputs))
    condition = pt.as_tensor_variable(condition).astype(bool)
    return condition.all() if condition.ndim else condition


class FiniteGradient(JaxOp):
    """The identity, whose gradient is 0 where it would be 0 * inf, as at a weight of 0."""

    __props__ = ("stays",)

    def __init__(self, stays: bool = False) -> None:
        self.stays = stays  # in the compiled graph, because JAX has yet to differentiate that

    def make_node(self, x: TensorVariable) -> Apply:
        return Apply(self, [x], [x.type()])

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        outputs[0][0] = inputs[0].copy()

    def infer_shape(self, *arguments: Any) -> list:
        return arguments[-1]

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list[TensorVariable]:
        [bar] = cotangents
        return [pt.switch(pt.isnan(bar) | pt.isinf(bar), 0.0, bar)]

    L_op = pullback

    def for_jax(self) -> Op:
        return self if self.stays else FiniteGradient(stays=True)

    def in_jax(self) -> Callable:
        from pymc_srn.distribution.graphs.jax_calls import finite_gradient

        return finite_gradient


@_vectorize_node.register(FiniteGradient)
def _vectorize_finite_gradient(op: FiniteGradient, node: Apply, x: TensorVariable) -> Apply:
    return op.make_node(x)


# Specialisation comes after differentiation, so the compiled graph pays nothing for the Op.
@register_specialize
@node_rewriter([FiniteGradient])
def _drop_finite_gradient(graph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    return None if node.op.stays else node.inputs
