"""Turn a measurement law into a program for the solvers, and the rows of that program's inputs.

A law is a function from the true value to a PyMC distribution. Its log density is traced once, for
scalars. What depends on the counts becomes the program. The rest is computed for each distinct
reading with its covariates, as a row of the noise table.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.gradient import disconnected_grad
from pytensor.graph import Constant, Variable, ancestors, clone_replace, vectorize_graph
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.subtensor import Subtensor, indices_from_subtensor

from pymc_srn.distribution.graphs.jax_op import Check
from pymc_srn.distribution.graphs.program_inputs import FiniteGradient, ProgramInputs
from pymc_srn.distribution.graphs.scalarise import (
    TranslatedInputs,
    Untranslatable,
    log_density,
    scalarise,
    translate_inputs,
)
from pymc_srn.distribution.graphs.tensors import (
    detach,
    example_values,
    interpret,
    is_random,
    unconverted,
)
from pymc_srn.errors import AccuracyWarning, InputError, user_level
from pymc_srn.network.expression import Expression, is_whole, linear_form
from pymc_srn.observations.covariates import named_arguments
from pymc_srn.problem.laws.interpreter import Programs
from pymc_srn.problem.laws.programs import look_up

_ALMOST_ZERO = 1e-8  # stands for a count of 0 in a law, such as Gamma, that needs a positive one
_LARGE_COUNT = 10**6  # at which a law is tried, to see that it looks up nothing past an array's end
_OTHER_COUNT = 1000  # that the other species which a law takes have in such trials
_NEGLIGIBLE = 25.0  # the fall in log density past which a table ends
_MOST_ENTRIES = 10**7  # in the table of a law that the kernels cannot interpret
_CHEAP_ENTRIES = 10**6  # in a table that is made wider than the readings need, to hold every count

# How many of the first parameters of PyTensor's laws are counts.
_WHOLE_PARAMETERS = {"binomial": 1, "beta_binomial": 1, "hypergeometric": 3}


class Column(NamedTuple):
    """A column of noisy readings."""

    name: str
    law: Callable
    arguments: Sequence[Expression]  # the true value, and the other counts that the law takes
    covariates: tuple[str, ...]
    rows: np.ndarray  # (distinct, 1 + covariate) sorted
    largest: Sequence[float]  # that each argument can be, or inf
    is_mean: bool = False  # the arguments are means over an exposure, and so no whole numbers


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """One column's measurement law, as graphs of placeholders that belong to no model."""

    species: str
    parameters: list[TensorVariable]
    initial: list[np.ndarray]  # the parameters at the initial point
    row: list[TensorVariable]  # scalars: a reading, and then every covariate
    program: Programs  # the log density, from a row of inputs and the counts; NaN if undefined
    inputs: TranslatedInputs | TensorVariable  # a tensor is the log density at each count
    given: list[TensorVariable]  # the true value, the other counts, and the covariates
    readings: TensorVariable  # drawn for those, which are vectors if the law takes vectors
    covariates_read: tuple[str, ...]
    stands_for: str | None  # the count in place of the true value, if the column has its own name

    def table(self, rows: Any, parameters: Sequence[Any]) -> TensorVariable:
        """Return (row, input), with a finite gradient by the parameters."""
        rows = pt.as_tensor_variable(rows)
        values = dict(zip(self.parameters, parameters, strict=True))
        if not isinstance(self.inputs, TranslatedInputs):
            return self._for_each_row([self.inputs], rows, values)[0]
        code, by_row, shared = self.inputs
        if by_row:
            rows = pt.concatenate([rows, *self._for_each_row(by_row, rows, values)], axis=1)
        guarded = {placeholder: FiniteGradient()(value) for placeholder, value in values.items()}
        shared = [values[x] if x in values else vectorize_graph(x, guarded) for x in shared]
        return ProgramInputs()(*code, _flattened(shared), rows)

    def _for_each_row(
        self, graphs: list[TensorVariable], rows: TensorVariable, values: dict[Variable, Any]
    ) -> list[TensorVariable]:
        """Return some graphs of one row as matrices (row, entry)."""
        batch = {scalar: rows[:, i].astype(scalar.dtype) for i, scalar in enumerate(self.row)}
        batch |= _copies(values, rows.shape[0])
        # To pick entries, as in sigma[batch], needs no copy of the whole array for each row.
        for node in toposort(graphs):
            if not isinstance(node.op, Subtensor) or {*self.row} & {*ancestors(node.inputs[:1])}:
                continue
            indices = indices_from_subtensor(node.inputs[1:], node.op.idx_list)
            if len(self.row) > 1 and not any(isinstance(index, slice) for index in indices):
                indices = vectorize_graph(list(map(pt.as_tensor_variable, indices)), batch)
                indices = [pt.broadcast_to(index, rows.shape[:1]) for index in indices]
                array = vectorize_graph(node.inputs[0].copy(), values)
                batch[node.outputs[0]] = FiniteGradient()(array[tuple(indices)])
        found = vectorize_graph([graph.copy() for graph in graphs], batch)
        return [pt.cast(pt.flatten(x, 2) if x.ndim > 1 else x[:, None], "float64") for x in found]

    def check(self, rows: np.ndarray) -> None:
        """Refuse readings that are not of the law's kind, and covariates that are no indices."""
        fractions = rows[rows[:, 0] % 1 != 0, 0]
        if len(fractions) and not self.readings.dtype.startswith("float"):
            raise InputError(
                f"The noise of {self.species!r} is a discrete distribution, which cannot give the "
                f"reading {fractions[0]:g}. Use a continuous one, or round the readings."
            )
        for scalar, values in zip(self.row, rows.T, strict=True):
            if scalar.dtype == "int64" and (values % 1).any():
                raise InputError(f"The covariate {scalar.name!r} must be a whole number.")

    def draw(self, given: Sequence[np.ndarray], values: Sequence[Any], rng: Any) -> np.ndarray:
        """Draw readings for what is `given`, at these values of the parameters."""
        function, generators = self._sampler

        def readings(*arguments: np.ndarray) -> np.ndarray:
            seeds = rng.integers(2**63, size=generators)
            return function(*arguments, *values, *map(np.random.default_rng, seeds))[0]

        arrays = [np.nan_to_num(x).astype(v.dtype) for x, v in zip(given, self.given, strict=True)]
        if self.readings.ndim:
            return readings(*arrays)
        return np.array([readings(*map(np.asarray, row)) for row in zip(*arrays, strict=True)])

    @cached_property
    def _sampler(self) -> tuple[Callable[..., list[Any]], int]:
        roots = (v for v in ancestors([self.readings]) if v.owner is None)
        generators = {v: v.type() for v in roots if isinstance(v.type, RandomType)}
        readings = clone_replace(self.readings, generators)
        inputs = [*self.given, *self.parameters, *generators.values()]
        return interpret(inputs, [readings]), len(generators)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sampler"}


def trace_noise(column: Column) -> tuple[NoiseModel, list[TensorVariable]]:
    """Return a user's law as graphs, and the outside variables that are its parameters."""
    if not len(column.rows):
        column = column._replace(rows=np.zeros((1, column.rows.shape[1])))
    traced = _defined_at_zero(column)
    if column.is_mean and _takes_whole_counts(traced):
        raise _needs_counts(column)
    counts = [int(min(largest, 1)) for largest in column.largest]
    example: dict[Variable, Any] = dict(zip(traced.counts, counts, strict=True))
    example |= zip(traced.row, traced.typed([0.0, *column.rows[0, 1:]]), strict=True)
    example |= zip(traced.placeholders, traced.initial, strict=True)
    try:
        scalarised = scalarise(traced.log_density, traced.counts, example)
        program, inputs = scalarised.program, translate_inputs(scalarised, traced.row, example)
    except Untranslatable:
        if column.is_mean:
            raise _needs_counts(column) from None
        program, inputs = _tabulate(column, traced)
    model = NoiseModel(
        species=column.name,
        parameters=traced.placeholders,
        initial=traced.initial,
        row=traced.row,
        program=program,
        inputs=inputs,
        given=traced.given,
        readings=traced.drawn,
        covariates_read=tuple(n for n in named_arguments(column.law) if n in column.covariates),
        stands_for=getattr(column.law, "stands_for", None),
    )
    return model, traced.parameters


def _takes_whole_counts(traced: "_Traced") -> bool:
    """Say whether a law needs what it reads as a whole number, as a binomial does its trials."""
    whole = []
    for node in toposort([traced.drawn]):
        if isinstance(node.op, RandomVariable):
            whole += node.op.dist_params(node)[: _WHOLE_PARAMETERS.get(node.op.name, 0)]
        elif type(getattr(node.op, "scalar_op", None)).__name__ == "Cast":
            is_rounded = "float" in node.inputs[0].dtype and "int" in node.outputs[0].dtype
            whole += node.inputs * is_rounded
    return not set(traced.given[: len(traced.counts)]).isdisjoint(ancestors(whole))


def _needs_counts(column: Column) -> InputError:
    return InputError(
        f"The noise of {column.name!r} needs whole counts, but with an exposure it reads their "
        "means. Write it with arithmetic and a law of a real mean, as in "
        "lambda Low, High: pm.Poisson.dist(a * Low + b * High)."
    )


def past_the_end(name: str, has_covariates: bool, largest: float = np.inf) -> InputError:
    """Return the error for a law that indexes an array wrongly."""
    counts = "every count" if largest == np.inf else f"every count up to {largest:g}"
    message = (
        f"The noise of {name!r} looks up a count past the end of an array. It must hold for "
        f"{counts}: index with pm.math.minimum(count, last)."
    )
    if has_covariates:
        message += (
            " If the index is a covariate, count it from 0; if the array has grown since the "
            "model was built, build it again."
        )
    return InputError(message)


class _Traced(NamedTuple):
    """The graphs of a law."""

    parameters: list[TensorVariable]  # the variables that it refers to
    placeholders: list[TensorVariable]  # that stand for those in the graphs
    initial: list[np.ndarray]
    counts: list[TensorVariable]  # scalars: the true value, and the other counts
    row: list[TensorVariable]  # scalars: a reading, and then every covariate
    log_density: TensorVariable
    given: list[TensorVariable]  # the counts and the covariates of draws
    drawn: TensorVariable

    def typed(self, row: Any) -> list[np.ndarray]:
        return [np.array(x, scalar.dtype) for x, scalar in zip(row, self.row, strict=True)]


def _trace(column: Column, is_count: bool) -> _Traced:
    """Call a law with symbols, and cut its graphs off from the variables that it refers to.

    The true value is an integer if it ``is_count``, and otherwise a real number.
    """
    name, wanted = column.name, named_arguments(column.law)
    names = ["count", *(other for other in wanted if other not in column.covariates)]
    are_counts = [is_count, *(is_whole(x) and not column.is_mean for x in column.arguments[1:])]
    kinds = ["int64" if is_integer else "float64" for is_integer in are_counts]

    def call(ndim: int, indices: Sequence[str]) -> tuple[list[TensorVariable], Variable]:
        dtypes = [*kinds, *("int64" if c in indices else "float64" for c in column.covariates)]
        pairs = zip([*names, *column.covariates], dtypes, strict=True)
        given = [pt.tensor(own, dtype=dtype, shape=(None,) * ndim) for own, dtype in pairs]
        result = column.law(given[0], **{x.name: x for x in given[1:] if x.name in wanted})
        if not (isinstance(result, Variable) and is_random(unconverted(result))):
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
            _explain(column, error)
            raise
    if one.ndim:
        raise InputError(
            f"The noise of {name!r} gives several readings for one count. Pick each reading's "
            "parameter by a covariate, as in lambda count, batch: pm.Normal.dist(count, sd[batch])."
        )
    try:
        given, many = call(1, whole)
        many = change_dist_size(many, given[0].shape[0])
    except Exception:
        # The law takes only scalars, as one of pymc.dims does, so readings are drawn one by one.
        given, many = call(0, whole)
    # What both calls have in common existed before them: it is what the function refers to.
    common = set(ancestors([one])) & set(ancestors([many]))
    if one in common:
        raise InputError(f"The noise of {name!r} must depend on the true count.")
    (one, many), outside = detach([one, many], common, inputs=[*scalars, *given])

    counts, row = scalars[: len(names)], [pt.dscalar("reading"), *scalars[len(names) :]]
    density = log_density(one, row[0], f"The noise of {name!r}")
    if isinstance(one.owner.op, RandomVariable):
        # A law that is written for one count, as with a sum, may not do for a vector of them.
        given = [pt.vector(scalar.name, dtype=scalar.dtype) for scalar in scalars]
        many = vectorize_graph(one, dict(zip(scalars, given, strict=True)))
        many = change_dist_size(many, given[0].shape[0])
    parameters = [*outside.values()]
    initial = example_values(parameters)
    return _Traced(parameters, [*outside], initial, counts, row, density, given, many)


def _explain(column: Column, error: Exception) -> None:
    """Raise an error that says how to mend a law that failed, if its likely cause is known."""
    if "XTensor" in str(error):
        raise InputError(
            f"The noise of {column.name!r} gives a variable of pymc.dims to a plain distribution. "
            "Write .values after the variable, as in pm.Normal.dist(count, sd.values), or use a "
            "distribution of pymc.dims."
        ) from error
    if column.is_mean and "int" in str(error) and not named_arguments(column.law):
        raise _needs_counts(column) from error
    if column.covariates:
        raise InputError(
            f"The noise of {column.name!r} failed: {error}. A covariate that is an index must be a "
            "whole number, and the array a tensor, as in pt.as_tensor(values)[batch]."
        ) from error


def _defined_at_zero(column: Column) -> _Traced:
    """Trace a law, and take it at its limit wherever it is undefined at a count of 0."""
    plain = _trace(column, is_whole(column.arguments[0]) and not column.is_mean)
    first, *later = _trials(column, plain)
    if not any(map(_fails_at_zero, (first, *later))):
        return plain
    try:
        traced = _trace(column, is_count=False)
    except (TypeError, IndexError, InputError):  # a law that indexes by the count takes no fraction
        limit = first
        traced = plain
    else:
        traced = _above_zero(traced, is_always=_fails_at_zero(first))
        limit = _trials(column, traced)[0]
    if np.isnan(limit[0]).all() and _fails_at_zero(limit):
        raise InputError(
            f"The noise of {column.name!r} is undefined at a true count of 0. Add a background, as "
            "in lambda count: pm.Poisson.dist(count + 0.1)."
        )
    # A law may have no limit that gives a reading, as a binomial has none that is cut off above 0.
    return traced if np.isfinite(limit[0]).any() else plain


def _trials(column: Column, traced: _Traced) -> np.ndarray:
    """Return the log density (case, count, reading) at the counts 0 and 1, of a few readings.

    The first case is the initial point and the first row. In each other one, a covariate or a
    parameter is 0, as a background may be in another row or in later data.
    """
    density = interpret([*traced.counts, *traced.row, *traced.placeholders], [traced.log_density])
    first = [*traced.typed(column.rows[0])[1:], *traced.initial]
    cases = [[*first[:i], np.zeros_like(value), *first[i + 1 :]] for i, value in enumerate(first)]
    counts = 0, int(min(column.largest[0], 1))
    others = [int(min(largest, _OTHER_COUNT)) for largest in column.largest[1:]]
    readings = 0.0, 1.0, column.rows[0, 0]
    try:
        density(*(int(min(largest, _LARGE_COUNT)) for largest in column.largest), 0, *first)
        found = [
            density(count, *others, reading, *case)[0]
            for case, count, reading in product([first, *cases], counts, readings)
        ]
    except IndexError:
        raise past_the_end(column.name, bool(column.covariates), max(column.largest)) from None
    return np.reshape(found, (-1, len(counts), len(readings)))


def _fails_at_zero(trial: np.ndarray) -> bool:
    at_zero, at_one = np.isnan(trial).any(axis=1)
    return at_zero and not at_one


def _above_zero(traced: _Traced, is_always: bool) -> _Traced:
    """Put a tiny number for a count of 0: always, or only where the law is undefined there."""

    def lifted(graph: TensorVariable, count: TensorVariable, least: Any) -> TensorVariable:
        return graph_replace(graph, {count: pt.switch(pt.eq(count, 0), least, count)}, strict=False)

    count, least = traced.counts[0], np.float64(_ALMOST_ZERO)
    drawn = lifted(traced.drawn, traced.given[0], least)
    if not is_always:
        at_zero = graph_replace(traced.log_density, {count: pt.constant(np.float64(0))})
        least = pt.switch(pt.isnan(disconnected_grad(at_zero)), least, 0.0)
    return traced._replace(log_density=lifted(traced.log_density, count, least), drawn=drawn)


def _tabulate(column: Column, traced: _Traced) -> tuple[Programs, TensorVariable]:
    """Make a law's inputs its log density at every count, and warn if the table must end sooner."""
    name, rows, (value, *others) = column.name, column.rows, column.arguments
    form = linear_form(value)
    if others or not (is_whole(value) and form and min(form[1], *form[0].values()) >= 0):
        raise InputError(
            f"The noise of {name!r} uses an operation that must be tabulated, which can be done "
            "only for one count. Write the law with arithmetic and a standard distribution."
        )
    count, reading = traced.counts[0], traced.row[0]

    def densities(width: Any, reading_given: TensorVariable) -> TensorVariable:
        copies = _copies({p: p for p in traced.placeholders}, width)
        given = {count: pt.arange(width, dtype=count.dtype), reading: reading_given}
        return vectorize_graph(traced.log_density, given | copies)

    widest, cap = _MOST_ENTRIES // max(len(rows), 100), _cap(traced)
    largest = min(column.largest[0], cap)
    if largest < (widest if cap < np.inf else _CHEAP_ENTRIES // len(rows)):
        return look_up(int(largest) + 1), densities(int(largest) + 1, reading)

    size = pt.lscalar()
    function = interpret([size, *traced.row, *traced.placeholders], [densities(size, reading)])
    extremes = rows[np.unique([rows.argmin(axis=0), rows.argmax(axis=0)])]
    width, is_settled = 64, False
    while not is_settled and 4 * width <= widest:
        width *= 2
        found = [function(width, *traced.typed(row), *traced.initial)[0] for row in extremes]
        is_settled = all(map(_has_settled, found))
    if largest < width:
        return look_up(int(largest) + 1), densities(int(largest) + 1, reading)
    # No width is known to be enough: the parameters and the rates may move anywhere.
    warnings.warn(
        f"The noise of {name!r} uses an operation that must be tabulated, so true counts above "
        f"{width - 1:,} are taken to give the same readings as that one. The error of that is not "
        "measured. Write the law with arithmetic and a standard distribution, or choose the "
        "largest count yourself, as in pm.math.minimum(count, 1000).",
        AccuracyWarning,
        stacklevel=user_level(),
    )
    message = f"A reading of {name!r} is past its tabulated noise. Build the model again."
    checked = Check(InputError, message)(reading, reading <= rows[-1, 0])
    return look_up(width), densities(width, checked)


def _cap(traced: _Traced) -> float:
    """Return the number at which a law caps the count wherever it uses it, or else inf."""
    caps = [0.0]
    for node in toposort([traced.log_density]):
        if traced.counts[0] not in node.inputs:
            continue
        is_minimum = getattr(node.op, "scalar_op", None) == pt.minimum(0, 1).owner.op.scalar_op
        numbers = [float(x.data) for x in node.inputs if is_minimum and isinstance(x, Constant)]
        caps.append(min(numbers, default=np.inf))
    return np.ceil(max(caps))


def _has_settled(densities: np.ndarray) -> bool:
    """Say whether the log densities of a reading are level or negligible at the larger counts."""
    densities = np.fmax(densities, -1e300)
    # Parameters will move: a detection probability may fall to a third of its start.
    tail, peak = densities[len(densities) // 3 :], densities.max()
    return peak > -1e300 and (np.ptp(tail) < 1e-9 or tail.max() < peak - _NEGLIGIBLE)


def _copies(parameters: dict[TensorVariable, Any], size: Any) -> dict[TensorVariable, Any]:
    """Give each entry a copy of a parameter, so that its gradient is cleaned before the sum."""
    return {
        placeholder: FiniteGradient()(pt.broadcast_to(value, (size, *value.shape)))
        for placeholder, value in parameters.items()
    }


def _flattened(tensors: Sequence[TensorVariable]) -> TensorVariable:
    """Return the entries of some tensors as one vector of doubles."""
    tensors = [pt.cast(tensor, "float64") for tensor in tensors]
    if not tensors:
        return pt.constant(np.zeros(0))
    if all(tensor.ndim == 0 for tensor in tensors):
        return pt.stack(tensors)
    return pt.concatenate([tensor.ravel() for tensor in tensors])
