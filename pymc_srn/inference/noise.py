"""Turn a measurement law into the table that the engine sees.

A law is a function from the true count to a PyMC distribution. The engine needs only
``log_weights[reading, count]``, the log density of each distinct reading given each count. The
law is traced once for a scalar count and that graph is vectorised, because PyMC checks a
distribution's parameters all at once: one undefined count would spoil the whole table.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import (
    Apply,
    Constant,
    FunctionGraph,
    Op,
    ancestors,
    clone_replace,
    node_rewriter,
    vectorize_graph,
)
from pytensor.graph.rewriting.basic import in2out
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.math import All
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_srn.errors import InputError
from pymc_srn.inference.tensors import current_value, initial_values, interpret, is_random
from pymc_srn.observations.records import Records

_ALMOST_ZERO = 1e-8  # stands for a count of 0 in a law, such as Gamma, that needs a positive one
_NEGLIGIBLE = 25.0  # the fall in log weight past which larger counts no longer matter
_WIDEST = 2**17


@dataclass(frozen=True, eq=False)
class NoiseLaw:
    """One species' measurement law, as graphs of placeholders that belong to no model."""

    species: str
    parameters: list[TensorVariable]
    initial: list[np.ndarray]  # the parameters at the initial point
    count: TensorVariable  # a scalar
    reading: TensorVariable  # a scalar
    log_weight: TensorVariable  # NaN where the law is undefined
    counts: TensorVariable  # a vector
    readings: TensorVariable  # drawn for those counts

    def table(self, readings: Any, width: Any, parameters: Sequence[Any]) -> TensorVariable:
        """Return the log weights (reading, count), with a finite gradient by the parameters."""
        readings = pt.as_tensor_variable(readings)
        replacements = {
            self.reading: readings[:, None],
            self.count: pt.arange(width, dtype="int64")[None, :],
        }
        for placeholder, parameter in zip(self.parameters, parameters, strict=True):
            # Each entry gets its own copy, so that its gradient is cleaned before the sum.
            copies = pt.broadcast_to(parameter, (readings.shape[0], width, *parameter.shape))
            replacements[placeholder] = _FiniteGradient()(copies)
        table = vectorize_graph(self.log_weight, replacements)
        table = pt.switch(pt.isnan(table), -np.inf, table)
        return pt.broadcast_to(table, (readings.shape[0], width)).astype("float64")

    def initial_table(self, readings: np.ndarray, width: int) -> np.ndarray:
        """Return the log weights at the initial point."""
        if self.readings.dtype.startswith(("int", "uint", "bool")):
            for reading in readings[readings % 1 != 0][:1]:
                raise InputError(
                    f"The noise of {self.species!r} is a discrete distribution, which cannot give "
                    f"the reading {reading:g}. Use a continuous one, or round the readings."
                )
        parameters = [pt.as_tensor_variable(value) for value in self.initial]
        try:
            return np.array(interpret([], [self.table(readings, width, parameters)])()[0])
        except IndexError:
            raise InputError(
                f"The noise of {self.species!r} looks up a count past the end of an array. It "
                "must hold for every count: index with pm.math.minimum(count, last)."
            ) from None

    def width(self, readings: np.ndarray) -> int:
        """Return a number of true counts that is generous for these sorted readings."""
        width, peak, reach = 16, 0, 0
        while len(readings) and width < _WIDEST:
            width *= 4
            table = self.initial_table(readings[[0, -1]], width)
            rows = [row - row.max() for row in table if np.isfinite(row.max())]
            peak = max((int(np.argmax(row > -1)) for row in rows), default=0)
            reach = max((int(np.flatnonzero(row > -_NEGLIGIBLE)[-1]) for row in rows), default=0)
            if reach > 10 * peak + 500:
                # Weights with a heavy tail, or of a saturated detector, never become negligible.
                reach = 4 * peak + 200
            if len(rows) == 2 and reach < width - 1:
                break
        # Parameters will move: a detection probability may fall to a third of its start.
        return min((3 if self.parameters else 1) * reach + 16, _WIDEST)

    def draw(self, counts: np.ndarray, values: Sequence[Any], rng: np.random.Generator) -> Any:
        """Draw a reading for each true count, at these values of the parameters."""
        function, generators = self._sampler
        seeds = rng.integers(2**63, size=generators)
        return function(counts, *values, *map(np.random.default_rng, seeds))[0]

    @cached_property
    def _sampler(self) -> tuple[Callable[..., list[Any]], int]:
        roots = (v for v in ancestors([self.readings]) if v.owner is None)
        generators = {v: v.type() for v in roots if isinstance(v.type, RandomType)}
        readings = clone_replace(self.readings, generators)
        inputs = [self.counts, *self.parameters, *generators.values()]
        return interpret(inputs, [readings]), len(generators)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sampler"}


def trace_noise(species: str, function: Callable) -> tuple[NoiseLaw, list[TensorVariable]]:
    """Return a user's law as graphs, and the outside variables that are its parameters."""
    # A law that is undefined at a count of 0 is taken at its limit there.
    for variant in (function, lambda count: function(pt.maximum(count, np.float64(_ALMOST_ZERO)))):
        law, parameters = _trace(species, variant)
        at = interpret([law.count, law.reading, *law.parameters], [law.log_weight])
        at_zero, at_one = (np.isnan([at(n, x, *law.initial) for x in (0, 1)]).any() for n in (0, 1))
        if at_one or not at_zero:
            return law, parameters
    raise InputError(
        f"The noise of {species!r} is undefined at a true count of 0. Add a background, as in "
        "lambda count: pm.Poisson.dist(count + 0.1)."
    )


def _trace(species: str, function: Callable) -> tuple[NoiseLaw, list[TensorVariable]]:
    count, counts, reading = pt.lscalar("count"), pt.lvector("counts"), pt.dscalar("reading")
    one = _call(species, function, count)
    if one.ndim:
        raise InputError(
            f"The noise of {species!r} gives several readings for one count. Its parameters must "
            "be the same for all cells: give each group of cells its own ReactionProcess."
        )
    many = _call(species, function, counts)
    # What both calls have in common existed before them: it is what the function refers to.
    common = set(ancestors([one])) & set(ancestors([many]))
    if one in common:
        raise InputError(f"The noise of {species!r} must depend on the true count.")
    parameters = [
        v
        for v in ancestors([one], blockers=common)
        if v in common and isinstance(v, TensorVariable) and not isinstance(v, Constant)
    ]
    placeholders = [v.type() for v in parameters]
    initial = [
        np.full([n or 1 for n in v.type.shape], 0.5).astype(v.dtype) if value is None else value
        for v, value in zip(parameters, initial_values(parameters), strict=True)
    ]
    if parameters:
        one, many = clone_replace([one, many], dict(zip(parameters, placeholders, strict=True)))
    value = reading if one.dtype.startswith("float") else reading.astype("int64")
    graph = FunctionGraph(
        outputs=[pt.switch(pt.eq(value, reading), pm.logp(one, value), -np.inf)],
        copy_inputs=False,
    )
    in2out(_check_to_nan).rewrite(graph)
    drawn = change_dist_size(many, counts.shape[0])
    law = NoiseLaw(species, placeholders, initial, count, reading, graph.outputs[0], counts, drawn)
    return law, parameters


def _call(species: str, function: Callable, count: TensorVariable) -> TensorVariable:
    result = function(count)
    if not (isinstance(result, TensorVariable) and is_random(result)):
        raise InputError(
            f"The noise of {species!r} must return a PyMC distribution, as in "
            "lambda count: pm.Binomial.dist(count, 0.6). For a new one, use pm.CustomDist.dist."
        )
    return result


def log_weight_table(records: Records, width: int) -> np.ndarray:
    """Return the log weights (distinct reading, true count) of laws with fixed parameters."""
    tables = [np.empty((0, width))]
    for species, readings in records.distinct_readings.items():
        law, parameters = trace_noise(species, records.noise[species])
        if any(current_value(parameter) is None for parameter in parameters):
            raise InputError(
                f"The noise of {species!r} depends on a random variable, which has no value here. "
                "Give it numbers, or use the snapshots in a ReactionProcess."
            )
        tables.append(law.initial_table(readings, width))
    return np.concatenate(tables)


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


class _FiniteGradient(Op):
    """The identity, whose gradient is 0 where it would be 0 * inf, as at a weight of 0."""

    __props__ = ()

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


# Specialisation comes after differentiation, so the compiled graph pays nothing for the Op.
@register_specialize
@node_rewriter([_FiniteGradient])
def _drop_finite_gradient(graph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    return node.inputs
