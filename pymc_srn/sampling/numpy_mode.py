"""The PyTensor mode in which the graph round a likelihood runs: rewritten, but not compiled."""

from functools import reduce

import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph import Apply, FunctionGraph, Variable, node_rewriter
from pytensor.graph.rewriting.basic import in2out


@node_rewriter([pt.add, pt.mul])
def _in_pairs(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Write a sum or a product of many arrays as NumPy can do it, two at a time.

    PyTensor would otherwise loop over their entries in Python, and refuse more than 31 arrays.
    """
    if len(node.inputs) <= 2:
        return None
    first, *others = node.inputs
    return [reduce(node.op, others, pt.cast(first, node.outputs[0].dtype))]


_LAST = 200  # a place among the rewrites, after all those that would join the pairs again
NUMPY = (
    Mode("py", "fast_run")
    .excluding("fusion", "inplace", "BlasOpt")
    .register((in2out(_in_pairs), _LAST))
)
