"""Turn a measurement law into a program for the engine, and the rows of that program's inputs.

A law is a function from the true value to a PyMC distribution. Its log density is traced once, for
scalars. What depends on the counts becomes the program, and the rest is computed by PyTensor for
each distinct reading with its covariates, as a row of the noise table.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Constant, ancestors, clone_replace, vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.subtensor import Subtensor, indices_from_subtensor

from pymc_srn.distribution.graphs.densities import FiniteGradient, log_density
from pymc_srn.distribution.graphs.scalarise import Untranslatable, scalarise
from pymc_srn.distribution.graphs.tensors import example_values, interpret, is_random
from pymc_srn.errors import AccuracyWarning, InputError
from pymc_srn.network.expression import Expression, is_whole, linear_form
from pymc_srn.observations.covariates import named_arguments
from pymc_srn.problem.laws.interpreter import Programs
from pymc_srn.problem.laws.programs import look_up

_ALMOST_ZERO = 1e-8  # stands for a count of 0 in a law, such as Gamma, that needs a positive one
_NEGLIGIBLE = 25.0  # the fall in log density past which larger counts no longer matter
_MOST_ENTRIES = 10**7  # in the table of a law that the kernels cannot interpret


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """One column's measurement law, as graphs of placeholders that belong to no model."""

    species: str
    parameters: list[TensorVariable]
    initial: list[np.ndarray]  # the parameters at the initial point
    row: list[TensorVariable]  # scalars: a reading, and then every covariate
    inputs: list[TensorVariable]  # for that row
    program: Programs  # the log density, from those and the counts; NaN where it is undefined
    given: list[TensorVariable]  # vectors: the true value, the other counts, and the covariates
    readings: TensorVariable  # drawn for those

    def table(self, rows: Any, parameters: Sequence[Any]) -> TensorVariable:
        """Return (row, input), with a finite gradient by the parameters."""
        rows, values = (
            pt.as_tensor_variable(rows),
            dict(zip(self.parameters, parameters, strict=True)),
        )
        batch = {scalar: rows[:, i].astype(scalar.dtype) for i, scalar in enumerate(self.row)}
        batch |= _copies(values, rows.shape[0])
        for node in toposort(self.inputs) if len(self.row) > 1 else ():
            # To pick entries, as in sigma[batch], needs no copy of the whole array for each row.
            if isinstance(node.op, Subtensor) and {*self.row}.isdisjoint(
                ancestors(node.inputs[:1])
            ):
                indices = indices_from_subtensor(node.inputs[1:], node.op.idx_list)
                if not any(isinstance(index, slice) for index in indices):
                    indices = vectorize_graph(list(map(pt.as_tensor_variable, indices)), batch)
                    indices = [pt.broadcast_to(index, rows.shape[:1]) for index in indices]
                    array = vectorize_graph(node.inputs[0].copy(), values)
                    batch[node.outputs[0]] = FiniteGradient()(array[tuple(indices)])
        inputs = vectorize_graph([x.copy() for x in self.inputs], batch)
        columns = [pt.flatten(x, 2) if x.ndim > 1 else x[:, None] for x in inputs]
        return pt.concatenate([column.astype("float64") for column in columns], axis=1)

    def check(self, rows: np.ndarray) -> None:
        """Refuse readings that are not of the law's kind, and covariates that are no indices."""
        if self.readings.dtype.startswith(("int", "uint", "bool")):
            for reading in rows[rows[:, 0] % 1 != 0, 0][:1]:
                raise InputError(
                    f"The noise of {self.species!r} is a discrete distribution, which cannot give "
                    f"the reading {reading:g}. Use a continuous one, or round the readings."
                )
        for scalar, values in zip(self.row, rows.T, strict=True):
            if scalar.dtype == "int64" and (values % 1).any():
                raise InputError(f"The covariate {scalar.name!r} must be a whole number.")

    def draw(self, given: Sequence[np.ndarray], values: Sequence[Any], rng: Any) -> np.ndarray:
        """Draw readings for what is `given`, at these values of the parameters."""
        function, generators = self._sampler
        seeds = rng.integers(2**63, size=generators)
        arrays = [np.nan_to_num(x).astype(v.dtype) for x, v in zip(given, self.given, strict=True)]
        return function(*arrays, *values, *map(np.random.default_rng, seeds))[0]

    @cached_property
    def _sampler(self) -> tuple[Callable[..., list[Any]], int]:
        roots = (v for v in ancestors([self.readings]) if v.owner is None)
        generators = {v: v.type() for v in roots if isinstance(v.type, RandomType)}
        readings = clone_replace(self.readings, generators)
        inputs = [*self.given, *self.parameters, *generators.values()]
        return interpret(inputs, [readings]), len(generators)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sampler"}


class Column(NamedTuple):
    """A column of noisy readings."""

    name: str
    law: Callable
    arguments: Sequence[Expression]  # the true value, and the other counts that the law takes
    covariates: tuple[str, ...]
    rows: np.ndarray  # (distinct, 1 + covariate) sorted


def trace_noise(column: Column) -> tuple[NoiseModel, list[TensorVariable]]:
    """Return a user's law as graphs, and the outside variables that are its parameters."""
    name, law = column.name, column.law
    column = column._replace(
        rows=column.rows if len(column.rows) else np.zeros((1, column.rows.shape[1]))
    )

    def above_zero(count: Any, **others: Any) -> Any:
        return law(pt.maximum(count, np.float64(_ALMOST_ZERO)), **others)

    # A law that is undefined at a count of 0 is taken at its limit there.
    for variant in (law, above_zero):
        traced = _trace(column, variant)
        at = interpret([*traced.counts, *traced.row, *traced.placeholders], [traced.log_density])
        others, covariates = [1000] * (len(traced.counts) - 1), traced.typed(column.rows[0])[1:]
        try:
            at_zero, at_one, _ = (
                np.isnan([at(n, *others, x, *covariates, *traced.initial) for x in (0, 1)]).any()
                for n in (0, 1, 10**6)
            )
        except IndexError:
            raise past_the_end(name, bool(column.covariates)) from None
        if at_one or not at_zero:
            return _translate(column, traced), traced.parameters
    raise InputError(
        f"The noise of {name!r} is undefined at a true count of 0. Add a background, as in "
        "lambda count: pm.Poisson.dist(count + 0.1)."
    )


def past_the_end(name: str, has_covariates: bool) -> InputError:
    """Return the error for a law that indexes an array wrongly."""
    return InputError(
        f"The noise of {name!r} looks up a count past the end of an array. It must hold for every "
        "count: index with pm.math.minimum(count, last)."
        + " If the index is a covariate, count it from 0."
        * has_covariates
    )


class _Traced(NamedTuple):
    parameters: list[TensorVariable]
    placeholders: list[TensorVariable]
    initial: list[np.ndarray]
    counts: list[TensorVariable]
    row: list[TensorVariable]
    log_density: TensorVariable
    given: list[TensorVariable]
    drawn: TensorVariable

    def typed(self, row: np.ndarray) -> list[np.ndarray]:
        return [np.array(x, scalar.dtype) for x, scalar in zip(row, self.row, strict=True)]


def _trace(column: Column, function: Callable) -> _Traced:
    name, wanted = column.name, named_arguments(column.law)
    names = ["count", *(other for other in wanted if other not in column.covariates)]
    kinds = ["int64" if is_whole(law) else "float64" for law in column.arguments]

    def call(ndim: int, indices: Sequence[str]) -> tuple[list[TensorVariable], TensorVariable]:
        dtypes = [*kinds, *("int64" if c in indices else "float64" for c in column.covariates)]
        pairs = zip([*names, *column.covariates], dtypes, strict=True)
        given = [pt.tensor(own, dtype=dtype, shape=(None,) * ndim) for own, dtype in pairs]
        result = function(given[0], **{x.name: x for x in given[1:] if x.name in wanted})
        if not (isinstance(result, TensorVariable) and is_random(result)):
            raise InputError(
                f"The noise of {name!r} must return a PyMC distribution, as in "
                "lambda count: pm.Binomial.dist(count, 0.6). For a new one, use pm.CustomDist.dist."
            )
        return given, result

    # Covariates are real numbers, unless the law needs those that are whole as indices.
    whole = [c for c, x in zip(column.covariates, column.rows.T[1:], strict=True) if not any(x % 1)]
    try:
        (scalars, one), whole = call(0, ()), []
    except (TypeError, IndexError):
        try:
            scalars, one = call(0, whole)
        except (TypeError, IndexError) as error:
            if not column.covariates:
                raise
            raise InputError(
                f"The noise of {name!r} failed: {error}. A covariate that is an index must be a "
                "whole number, and the array a tensor, as in pt.as_tensor(values)[batch]."
            ) from error
    if one.ndim:
        raise InputError(
            f"The noise of {name!r} gives several readings for one count. Pick each reading's "
            "parameter by a covariate, as in lambda count, batch: pm.Normal.dist(count, sd[batch])."
        )
    given, many = call(1, whole)
    # What both calls have in common existed before them: it is what the function refers to.
    common = set(ancestors([one])) & set(ancestors([many]))
    if one in common:
        raise InputError(f"The noise of {name!r} must depend on the true count.")
    parameters = [
        v
        for v in ancestors([one], blockers=common)
        if v in common and isinstance(v, TensorVariable) and not isinstance(v, Constant)
    ]
    placeholders = [v.type() for v in parameters]
    if parameters:
        one, many = clone_replace([one, many], dict(zip(parameters, placeholders, strict=True)))
    counts, row = scalars[: len(names)], [pt.dscalar("reading"), *scalars[len(names) :]]
    density, drawn = log_density(one, row[0]), change_dist_size(many, given[0].shape[0])
    initial = example_values(parameters)
    return _Traced(parameters, placeholders, initial, counts, row, density, given, drawn)


def _translate(column: Column, traced: _Traced) -> NoiseModel:
    example: dict[Any, Any] = dict.fromkeys(traced.counts, 1)
    example |= zip(traced.row, [0.0, *traced.typed(column.rows[0])[1:]], strict=True)
    example |= zip(traced.placeholders, traced.initial, strict=True)
    try:
        program, inputs = scalarise(traced.log_density, traced.counts, example)
    except Untranslatable:
        program, inputs = _tabulate(column, traced)
    own = traced.placeholders, traced.initial, traced.row
    return NoiseModel(column.name, *own, inputs, program, traced.given, traced.drawn)


def _tabulate(column: Column, traced: _Traced) -> tuple[Programs, list]:
    """Make a law's inputs its log density at every count, up to where that stops mattering."""
    name, rows, (value, *others) = column.name, column.rows, column.arguments
    if others or not (
        is_whole(value) and (form := linear_form(value)) and min(form[1], *form[0].values()) >= 0
    ):
        raise InputError(
            f"The noise of {name!r} uses an operation that must be tabulated, which can be done "
            "only for one count. Write the law with arithmetic and a standard distribution."
        )

    def row(width: Any, reading: TensorVariable) -> TensorVariable:
        copies = _copies({p: p for p in traced.placeholders}, width)
        counts = {traced.counts[0]: pt.arange(width, dtype="int64"), traced.row[0]: reading}
        return vectorize_graph(traced.log_density, counts | copies)

    size = pt.lscalar()
    at = interpret([size, *traced.row, *traced.placeholders], [row(size, traced.row[0])])
    width, settled = 64, False
    extremes = rows[np.unique([rows.argmin(axis=0), rows.argmax(axis=0)])]
    while not settled and 4 * width * max(len(rows), 100) <= _MOST_ENTRIES:
        width *= 2
        found = np.fmax([at(width, *traced.typed(x), *traced.initial)[0] for x in extremes], -1e300)
        # Parameters will move: a detection probability may fall to a third of its start.
        tails, peaks = found[:, width // 3 :], found.max(axis=1)
        flat = np.ptp(tails, axis=1) < 1e-9
        settled = all((peaks > -1e300) & (flat | (tails.max(axis=1) < peaks - _NEGLIGIBLE)))
    if not settled:
        warnings.warn(
            f"The noise of {name!r} uses an operation that must be tabulated, so true counts "
            f"above {width - 1:,} are taken to give the same readings as that one. If they can "
            "occur, write the law with arithmetic and a standard distribution.",
            AccuracyWarning,
            stacklevel=5,
        )
    message = f"A reading of {name!r} is past its tabulated noise. Build the model again."
    reading = CheckAndRaise(InputError, message)(traced.row[0], traced.row[0] <= rows[-1, 0])
    return look_up(width), [row(width, reading)]


def _copies(parameters: dict[TensorVariable, Any], size: Any) -> dict[TensorVariable, Any]:
    """Give each entry a copy of a parameter, so that its gradient is cleaned before the sum."""
    return {
        placeholder: FiniteGradient()(pt.broadcast_to(value, (size, *value.shape)))
        for placeholder, value in parameters.items()
    }
