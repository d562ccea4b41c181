"""Turn the PyMC law of an initial count into a program, whose inputs travel as rates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.gradient import zero_grad
from pytensor.graph import Variable, ancestors, vectorize_graph
from pytensor.graph.replace import graph_replace
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_srn.distribution.graphs.program_inputs import FiniteGradient
from pymc_srn.distribution.graphs.scalarise import Untranslatable, log_density, scalarise
from pymc_srn.distribution.graphs.tensors import (
    as_tensor,
    current_model,
    detach,
    example_values,
    foreign_draws,
    has_dims,
    is_random,
    keeping_shape,
    model_variables,
    unconverted,
)
from pymc_srn.errors import InputError
from pymc_srn.problem.laws.interpreter import Programs

_LARGEST = np.float64(1e300)  # stands for inf, such as the log of 0, since rates must be finite
_ROUNDINGS = ps.Floor, ps.Ceil, ps.RoundHalfToEven, ps.RoundHalfAwayFromZero

# The tensor that each placeholder stands for.
_Values = dict[TensorVariable, TensorVariable]


def trace_start(
    species: str, given: Any, arrange: Callable[[str, TensorVariable], TensorVariable]
) -> tuple[Programs, float, list[TensorVariable]]:
    """Return a law's log mass, a typical count, and the tensors of that count and the inputs.

    A variable of the model is no law but the count itself. Either may have an entry for each cell,
    which ``arrange`` puts in the order of the cells.
    """
    what, count = f"The initial law of {species!r}", pt.lscalar("count")
    given = unconverted(given)
    if _is_law(species, given):
        law, values = _law_of_one_cell(what, given)
        density, typical = log_density(law, count, what), support_point(law)
    else:
        typical = pt.dscalar()
        values = {typical: pt.cast(as_tensor(given), "float64")}
        density = pt.switch(pt.eq(count, typical), 0.0, -np.inf)
    if current_model() is not None and foreign_draws([*values.values()]):
        raise InputError(
            f"{what} has a parameter that is random, but no variable of the model. Name that, as "
            "in pm.Gamma('mean', 2, 1)."
        )

    example = {}
    for placeholder, start in zip(values, example_values([*values.values()]), strict=True):
        is_by_cell = np.ndim(start) > placeholder.ndim
        example[placeholder] = np.asarray(start)[0] if is_by_cell else start
        if is_by_cell:
            values[placeholder] = arrange(f"the initial law of {species!r}", values[placeholder])
        if placeholder.ndim:
            lengths = dict(enumerate(np.shape(example[placeholder]), start=-placeholder.ndim))
            values[placeholder] = keeping_shape(
                values[placeholder], lengths, f"{what} has an array"
            )
    try:
        program, inputs, _ = scalarise(density, [count], {count: 1} | example)
    except Untranslatable:
        raise InputError(
            f"{what} uses an operation that the solvers lack. Write it with a standard "
            "distribution, or a mixture of them."
        ) from None

    graphs = [typical, *inputs]
    constants = {placeholder: pt.constant(value) for placeholder, value in example.items()}
    starts = example_values(vectorize_graph(graphs, constants))
    scalars = [
        (graph[index] if index else graph).astype("float64").copy()
        for graph, start in zip(graphs, starts, strict=True)
        for index in np.ndindex(start.shape)
    ]
    guarded = {x: FiniteGradient()(v) if "float" in v.dtype else v for x, v in values.items()}
    first, *others = (pt.clip(x, -_LARGEST, _LARGEST) for x in vectorize_graph(scalars, guarded))
    return program, float(starts[0]), [zero_grad(first), *others]


def _is_law(species: str, given: Any) -> bool:
    """Tell a distribution from a count, and refuse what is neither."""
    what, tensor = f"The initial law of {species!r}", as_tensor(given)
    is_list = isinstance(given, list | tuple)
    draws = foreign_draws([tensor])
    is_law = any(entry is draw for entry in (given if is_list else [given]) for draw in draws)
    if tensor.ndim > 1 or (is_law and (is_list or tensor.dtype.startswith("float"))):
        raise InputError(
            f"{what} must be one discrete distribution, such as pm.Poisson.dist(mean). Its "
            "parameters may have an entry for each cell."
        )
    if not is_law and draws:
        raise InputError(
            f"{what} is a function of a distribution. Give a distribution itself, such as "
            "pm.Truncated.dist or pm.CustomDist.dist."
        )
    if not is_law and _is_continuous(tensor):
        raise InputError(
            f"The initial count of {species!r} is a continuous variable. Make it the parameter of "
            "a discrete law, as in pm.Poisson.dist(mean)."
        )
    return is_law


def _is_continuous(value: TensorVariable) -> bool:
    """Say whether a continuous variable reaches a value without being rounded on the way."""
    whole = {v for v in ancestors([value]) if _is_whole(v)}
    return any(is_random(v) for v in ancestors([value], blockers=whole) if v not in whole)


def _is_whole(value: Variable) -> bool:
    operation = getattr(value.owner and value.owner.op, "scalar_op", None)
    return "float" not in getattr(value.type, "dtype", "") or isinstance(operation, _ROUNDINGS)


def _law_of_one_cell(what: str, given: Variable) -> tuple[TensorVariable, _Values]:
    """Return a scalar distribution of placeholders, whose values may differ by cell."""
    law = given
    if has_dims(given) or not isinstance(given.owner.op, RandomVariable):
        [law], values = detach([given], model_variables([given]))
        if not law.ndim:
            return law, values
        law = graph_replace(law, values, strict=False)
    if not isinstance(op := law.owner.op, RandomVariable):
        raise InputError(
            f"{what} can differ by cell only if it is a standard distribution, and no mixture or "
            "truncation of one."
        )
    values = {}
    for value, ndim in zip(op.dist_params(law.owner), op.ndims_params, strict=True):
        if value.ndim > ndim and value.type.shape[0] == 1:  # the cells share it
            value = value[0]
        values[pt.tensor(dtype=value.dtype, shape=value.type.shape[value.ndim - ndim :])] = value
    return op.make_node(law.owner.inputs[0], None, *values).default_output(), values
