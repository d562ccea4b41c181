"""The log-likelihood as a PyTensor Op, with its gradient."""

from collections.abc import Callable, Iterable
from functools import cached_property
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import (
    DisconnectedType,
    grad_not_implemented,
    grad_undefined,
)
from pytensor.graph import Apply, Constant, FunctionGraph, Variable, ancestors, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_srn.compiled.jit import source_digest
from pymc_srn.compiled.structs import EMPTY
from pymc_srn.distribution.graphs import native
from pymc_srn.distribution.graphs.differences import or_zeros, scale_of, slopes_along
from pymc_srn.distribution.graphs.jax_op import JaxOp
from pymc_srn.distribution.graphs.planned import PlannedLikelihood
from pymc_srn.distribution.graphs.tensors import is_data
from pymc_srn.errors import InputError
from pymc_srn.planning.plan import blocks_in
from pymc_srn.problem.calls import Call

NO_GRADIENT = (
    "The likelihood of a ReactionProcess comes from particles, which give no gradient. Use "
    "pymc_srn.sample, which takes the same arguments, or calibrate, or method='moments'."
)


class LogLikelihood(JaxOp):
    """Maps ``(rates, value, noise_table)`` to the log-likelihood of each cell.

    With ``gradient`` it also takes a cotangent for the cells, and also returns the cotangents of
    the rates and of the noise table. The Op adds a first input itself: a *token*, which is a number
    that names the likelihood. As that is a shared variable, one compiled graph serves any data. A
    rewrite sets ``planned`` where the value is the one that was planned for, and then passes an
    empty array in its place.
    """

    __props__ = ("likelihood", "part", "gradient", "planned")

    def __init__(
        self,
        likelihood: PlannedLikelihood,
        part: str = "all",
        gradient: bool = False,
        planned: bool = False,
    ) -> None:
        self.likelihood, self.part, self.gradient = likelihood, part, gradient
        self.planned = planned

    def __str__(self) -> str:
        return "ReactionLogLikelihoodGradient" if self.gradient else "ReactionLogLikelihood"

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__props__}

    @cached_property
    def evaluator(self) -> native.Evaluator:
        return native.Evaluator.of(self.likelihood, self.part)

    @property
    def has_gradient(self) -> bool:
        solvers = blocks_in(self.likelihood.plan, self.part).values()
        return all(solver.has_gradient for solver in solvers)

    def __call__(self, *inputs: Any, **keywords: Any) -> Any:
        if len(inputs) == 3:
            token = self.evaluator.token
            inputs = (pytensor.shared(np.array(token), name=f"srn_{token:x}"), *inputs)
        return super().__call__(*inputs, **keywords)

    def make_node(self, token: Variable, *inputs: Any) -> Apply:
        rates, value, noise_table, *_ = tensors = [pt.cast(x, "float64") for x in inputs]
        outputs = [pt.tensor(dtype="float64", shape=value.type.shape[:1])]
        outputs += [rates.type(), noise_table.type()] if self.gradient else []
        return Apply(self, [token, *tensors], outputs)

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        for output, result in zip(outputs, self._evaluate(*inputs[1:]), strict=False):
            output[0] = result

    def _evaluate(self, *inputs: np.ndarray) -> tuple[np.ndarray, ...]:
        rates, value, noise_table, *rest = map(np.ascontiguousarray, inputs)
        if not (self.planned or value.shape[1]):
            raise InputError(native.NO_ROWS)
        if rest and len(rest[0]) != len(value):
            raise InputError(native.WRONG_COTANGENT)
        results = np.zeros(len(value)), np.zeros(rates.shape), np.zeros(noise_table.shape)
        given = rates, value, noise_table, rest[0] if rest else EMPTY
        self.evaluator(Call(self.evaluator.token, *given, *results))
        return results

    def in_jax(self) -> Callable:
        from pymc_srn.distribution.graphs.jax_calls import log_likelihood, with_cotangents

        if self.gradient:
            return lambda token, *inputs: with_cotangents(self._evaluate, *inputs)
        terms = log_likelihood(self._evaluate, None if self.has_gradient else NO_GRADIENT)
        return lambda token, *inputs: terms(*inputs)

    def infer_shape(self, *arguments: Any) -> list:
        _, rates, value, noise_table, *_ = arguments[-1]
        return [value[:1], rates, noise_table][: 3 if self.gradient else 1]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[index > 0] * len(node.outputs) for index in range(len(node.inputs))]

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list[Variable]:
        token = DisconnectedType()()
        if not self.has_gradient:
            missing = [grad_not_implemented(self, i, x, NO_GRADIENT) for i, x in enumerate(inputs)]
            return [token, *missing[1:]]
        if self.gradient:
            rates_bar, noise_bar, *others = self._second_derivatives(inputs, outputs, cotangents)
        else:
            op = LogLikelihood(self.likelihood, self.part, True, self.planned)
            _, rates_bar, noise_bar, *others = op(*inputs, *cotangents)
        # `Model.debug` differentiates by the data too. They are fixed, as a Poisson's counts are.
        value = inputs[2]
        value_bar = value.zeros_like() if is_data(value) else grad_undefined(self, 2, value)
        return [token, rates_bar, value_bar, noise_bar, *others]

    L_op = pullback

    def _second_derivatives(self, inputs: list, outputs: list, cotangents: list) -> list[Variable]:
        """Return the cotangents of the rates, of the noise table and of the cells' cotangent."""
        token, rates, value, table, weights = inputs
        weights_bar, *slopes = slopes_along(
            lambda rates, table: self(token, rates, value, table, weights),
            [rates, table],
            or_zeros(cotangents, outputs)[1:],
            [scale_of(rates, keeps_sign=True), scale_of(table)],
        )
        # Where the likelihood is 0 on one side, the gradient there is 0 and means nothing.
        is_defined = abs(weights_bar.sum()) < np.inf
        slopes = [pt.switch(is_defined, slope, np.nan) for slope in slopes]
        if not isinstance(cotangents[0].type, DisconnectedType):
            _, *of_value = self(token, rates, value, table, cotangents[0])
            slopes = [slope + own for slope, own in zip(slopes, of_value, strict=True)]
        return [*slopes, weights_bar]


def likelihoods_in(outputs: Iterable[Variable]) -> list[LogLikelihood]:
    """Return the Ops of the networks' likelihoods in some graphs."""
    nodes = dict.fromkeys(variable.owner for variable in ancestors(outputs) if variable.owner)
    return [node.op for node in nodes if isinstance(node.op, LogLikelihood)]


@register_specialize
@node_rewriter([LogLikelihood])
def _reuse_the_gradients_value(graph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """Make one pass serve both the value and the gradient."""
    for other, _ in [] if node.op.gradient else graph.clients[node.inputs[1]]:
        if (
            other.op == LogLikelihood(node.op.likelihood, node.op.part, True, node.op.planned)
            and other.inputs[1:4] == node.inputs[1:]
            and node.outputs[0] not in set(ancestors(other.inputs[4:]))
        ):
            return other.outputs[:1]
    return None


@register_specialize
@node_rewriter([LogLikelihood])
def _leave_out_the_planned_value(graph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """Keep constant data out of the compiled graph, and spare comparing them on every call."""
    token, rates, value, *others = node.inputs
    if not (isinstance(value, Constant) and np.array_equal(value.data, node.op.likelihood.value)):
        return None
    empty = pt.constant(np.empty((len(value.data), 0, 1)))
    op = LogLikelihood(node.op.likelihood, node.op.part, node.op.gradient, planned=True)
    return op.make_node(token, rates, empty, *others).outputs


@register_funcify_and_cache_key(LogLikelihood)
def _funcify(op: LogLikelihood, **_: Any) -> tuple[Any, str]:
    function = native.stub(numba_njit, op.gradient, op.planned)
    function.evaluator = op.evaluator  # type: ignore[attr-defined]
    # Numba would serve a stale stub after a change to anything that it is made of.
    source = Path(native.__file__).read_text("utf-8") + source_digest(Call.__module__)
    source += f"{op.gradient} {op.planned}"
    return function, sha256(source.encode()).hexdigest()
