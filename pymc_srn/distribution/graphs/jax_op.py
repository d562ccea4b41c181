"""Ops that JAX can run. Nothing imports JAX until PyTensor rewrites a graph for it."""

from collections.abc import Callable
from functools import cache

from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph, Op, node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.raise_op import CheckAndRaise


class JaxOp(Op):
    """An Op that gives JAX its own function. JAX differentiates that, and not the graph."""

    def in_jax(self) -> Callable:
        """Return the function that stands for the Op."""
        raise NotImplementedError

    def for_jax(self) -> Op:
        """Return the Op that takes this one's place before the graph is simplified."""
        return self


class Check(JaxOp, CheckAndRaise):
    """Raises an error unless some conditions hold. JAX cannot, so there the value becomes NaN."""

    def in_jax(self) -> Callable:
        from pymc_srn.distribution.graphs.jax_calls import nan_unless

        return nan_unless


@cache
def _register() -> None:
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(JaxOp)(lambda op, **_: op.in_jax())


@node_rewriter([JaxOp])
def _prepare_for_jax(graph: FunctionGraph, node: Apply) -> list | None:
    _register()
    op = node.op.for_jax()
    return None if op is node.op else op.make_node(*node.inputs).outputs


optdb.register("pymc_srn_jax", in2out(_prepare_for_jax), "jax", position=0.5)
