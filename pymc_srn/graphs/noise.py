"""Turn a measurement law into a program for the engine, and a table of that program's inputs.

A law is a function from the true count to a PyMC distribution. Its log density is traced once, for
a scalar count. What depends on the count becomes the program, and the rest is computed by PyTensor
for each distinct reading, as a row of the table.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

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
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.math import All
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.rewriting.basic import register_specialize

from pymc_srn.errors import AccuracyWarning, InputError
from pymc_srn.graphs.scalarise import Untranslatable, scalarise
from pymc_srn.graphs.tensors import current_value, initial_values, interpret, is_random
from pymc_srn.laws.interpreter import COUNT, LOOK_UP, MIN, NUMBER, RATE, Programs
from pymc_srn.laws.programs import inputs_read
from pymc_srn.observations.records import Records

_ALMOST_ZERO = 1e-8  # stands for a count of 0 in a law, such as Gamma, that needs a positive one
_NEGLIGIBLE = 25.0  # the fall in log density past which larger counts no longer matter
_MOST_ENTRIES = 10**7  # in the table of a law that the kernels cannot interpret


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """One species' measurement law, as graphs of placeholders that belong to no model."""

    species: str
    parameters: list[TensorVariable]
    initial: list[np.ndarray]  # the parameters at the initial point
    reading: TensorVariable  # a scalar
    inputs: list[TensorVariable]  # for that reading
    program: Programs  # the log density, from those and the count; NaN where it is undefined
    counts: TensorVariable  # a vector
    readings: TensorVariable  # drawn for those counts

    def table(self, readings: Any, parameters: Sequence[Any]) -> TensorVariable:
        """Return (reading, input), with a finite gradient by the parameters."""
        readings = pt.as_tensor_variable(readings)
        copies = _copies(dict(zip(self.parameters, parameters, strict=True)), readings.shape[0])
        inputs = vectorize_graph(self.inputs, {self.reading: readings, **copies})
        columns = [pt.flatten(x, 2) if x.ndim > 1 else x[:, None] for x in inputs]
        return pt.concatenate([column.astype("float64") for column in columns], axis=1)

    def check(self, readings: np.ndarray) -> None:
        """Refuse readings that are not of the law's kind."""
        if self.readings.dtype.startswith(("int", "uint", "bool")):
            for reading in readings[readings % 1 != 0][:1]:
                raise InputError(
                    f"The noise of {self.species!r} is a discrete distribution, which cannot give "
                    f"the reading {reading:g}. Use a continuous one, or round the readings."
                )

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


def stack_tables(
    models: Sequence[NoiseModel], readings: Sequence[Any], parameters: Sequence[Sequence[Any]]
) -> TensorVariable:
    """Stack the laws' tables of their distinct readings."""
    width = max((inputs_read(model.program) for model in models), default=1)
    tables = []
    for model, *arguments in zip(models, readings, parameters, strict=True):
        tables.append(table := model.table(*arguments))
        if padding := width - inputs_read(model.program):
            tables[-1] = pt.concatenate([table, pt.zeros((table.shape[0], padding), "float64")], 1)
    return pt.concatenate(tables) if tables else pt.constant(np.empty((0, width)))


def initial_table(models: Sequence[NoiseModel], records: Records) -> np.ndarray:
    """Return the noise table of some records at the initial point."""
    readings = [records.distinct_readings[model.species][:, 0] for model in models]
    for model, own in zip(models, readings, strict=True):
        model.check(own)
    initial = [list(map(pt.as_tensor_variable, model.initial)) for model in models]
    return np.array(current_value(stack_tables(models, readings, initial)))


def fixed_noise(records: Records) -> tuple[Records, np.ndarray]:
    """Return records with programs in place of laws that have fixed parameters, and their table."""
    models = []
    for species, readings in records.distinct_readings.items():
        model, parameters = trace_noise(species, records.noise[species], readings[:, 0])
        if any(current_value(parameter) is None for parameter in parameters):
            raise InputError(
                f"The noise of {species!r} depends on a random variable, which has no value here. "
                "Give it numbers, or use the snapshots in a ReactionProcess."
            )
        models.append(model)
    programs: Any = {model.species: model.program for model in models}
    return replace(records, noise=programs), initial_table(models, records)


def trace_noise(
    species: str, function: Callable, readings: np.ndarray
) -> tuple[NoiseModel, list[TensorVariable]]:
    """Return a user's law as graphs, and the outside variables that are its parameters."""
    # A law that is undefined at a count of 0 is taken at its limit there.
    for variant in (function, lambda count: function(pt.maximum(count, np.float64(_ALMOST_ZERO)))):
        traced = _trace(species, variant)
        at = interpret([traced.count, traced.reading, *traced.placeholders], [traced.log_density])
        try:
            at_zero, at_one, _ = (
                np.isnan([at(n, x, *traced.initial) for x in (0, 1)]).any() for n in (0, 1, 10**6)
            )
        except IndexError:
            raise InputError(
                f"The noise of {species!r} looks up a count past the end of an array. It must hold "
                "for every count: index with pm.math.minimum(count, last)."
            ) from None
        if at_one or not at_zero:
            return _translate(species, traced, readings), traced.parameters
    raise InputError(
        f"The noise of {species!r} is undefined at a true count of 0. Add a background, as in "
        "lambda count: pm.Poisson.dist(count + 0.1)."
    )


class _Traced(NamedTuple):
    parameters: list[TensorVariable]
    placeholders: list[TensorVariable]
    initial: list[np.ndarray]
    count: TensorVariable
    reading: TensorVariable
    log_density: TensorVariable
    counts: TensorVariable
    drawn: TensorVariable


def _trace(species: str, function: Callable) -> _Traced:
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
        outputs=[pt.switch(pt.eq(value, reading), pm.logp(one, value), -np.inf)], copy_inputs=False
    )
    in2out(_check_to_nan).rewrite(graph)
    drawn = change_dist_size(many, counts.shape[0])
    # Without PyTensor's stabilising rewrites, a mixture's far tail would round to a density of 0.
    density = rewrite_graph(graph.outputs[0], include=("canonicalize", "stabilize"))
    return _Traced(parameters, placeholders, initial, count, reading, density, counts, drawn)


def _translate(species: str, traced: _Traced, readings: np.ndarray) -> NoiseModel:
    example = {traced.count: 1, traced.reading: 0.0}
    example |= dict(zip(traced.placeholders, traced.initial, strict=True))
    try:
        program, inputs = scalarise(traced.log_density, [traced.count], example)
    except Untranslatable:
        program, inputs = _tabulate(species, traced, readings)
    own = traced.placeholders, traced.initial, traced.reading
    return NoiseModel(species, *own, inputs, program, traced.counts, traced.drawn)


def _tabulate(species: str, traced: _Traced, readings: np.ndarray) -> tuple[Programs, list]:
    """Make a law's inputs its log density at every count, up to where that stops mattering."""

    def row(width: Any, reading: TensorVariable) -> TensorVariable:
        copies = _copies({p: p for p in traced.placeholders}, width)
        counts = {traced.count: pt.arange(width, dtype="int64"), traced.reading: reading}
        return vectorize_graph(traced.log_density, counts | copies)

    size, readings = pt.lscalar(), readings if len(readings) else np.zeros(1)
    at = interpret([size, traced.reading, *traced.placeholders], [row(size, traced.reading)])
    width, settled = 64, False
    while not settled and 4 * width * max(len(readings), 100) <= _MOST_ENTRIES:
        width *= 2
        rows = np.fmax([at(width, x, *traced.initial)[0] for x in readings[[0, -1]]], -1e300)
        # Parameters will move: a detection probability may fall to a third of its start.
        tails, peaks = rows[:, width // 3 :], rows.max(axis=1)
        flat = np.ptp(tails, axis=1) < 1e-9
        settled = all((peaks > -1e300) & (flat | (tails.max(axis=1) < peaks - _NEGLIGIBLE)))
    if not settled:
        warnings.warn(
            f"The noise of {species!r} uses an operation that must be tabulated, so true counts "
            f"above {width - 1:,} are taken to give the same readings as that one. If they can "
            "occur, write the law with arithmetic and a standard distribution.",
            AccuracyWarning,
            stacklevel=5,
        )
    message = f"A reading of {species!r} is past its tabulated noise. Build the model again."
    reading = CheckAndRaise(InputError, message)(traced.reading, traced.reading <= readings[-1])
    code = [(RATE, width - 1), (COUNT, 0), (NUMBER, 0), (MIN, 1, 2), (LOOK_UP, 3)]
    instructions = np.array([(*instruction, 0, 0)[:4] for instruction in code])
    program = Programs(instructions, np.array([width - 1.0]), np.array([0, len(code)]))
    return program, [row(width, reading)]


def _copies(parameters: dict[TensorVariable, Any], size: Any) -> dict[TensorVariable, Any]:
    """Give each entry a copy of a parameter, so that its gradient is cleaned before the sum."""
    return {
        placeholder: _FiniteGradient()(pt.broadcast_to(value, (size, *value.shape)))
        for placeholder, value in parameters.items()
    }


def _call(species: str, function: Callable, count: TensorVariable) -> TensorVariable:
    result = function(count)
    if not (isinstance(result, TensorVariable) and is_random(result)):
        raise InputError(
            f"The noise of {species!r} must return a PyMC distribution, as in "
            "lambda count: pm.Binomial.dist(count, 0.6). For a new one, use pm.CustomDist.dist."
        )
    return result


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


@_vectorize_node.register(_FiniteGradient)
def _vectorize_finite_gradient(op: _FiniteGradient, node: Apply, x: TensorVariable) -> Apply:
    return op.make_node(x)


# Specialisation comes after differentiation, so the compiled graph pays nothing for the Op.
@register_specialize
@node_rewriter([_FiniteGradient])
def _drop_finite_gradient(graph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    return node.inputs
