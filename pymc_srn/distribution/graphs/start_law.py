"""Turn the PyMC law of an initial count into a program, whose inputs travel as rates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.gradient import zero_grad
from pytensor.graph import Constant, Variable, ancestors, clone_replace, vectorize_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_srn.distribution.graphs.densities import FiniteGradient, log_density
from pymc_srn.distribution.graphs.scalarise import Untranslatable, scalarise
from pymc_srn.distribution.graphs.tensors import example_values, is_random
from pymc_srn.errors import InputError
from pymc_srn.problem.laws.interpreter import Programs

_LARGEST = np.float64(1e300)


def trace_start(
    species: str, given: Any, arrange: Callable[[str, TensorVariable], TensorVariable]
) -> tuple[Programs, float, list[TensorVariable]]:
    """Return a law's log mass, a typical count, and the tensors of that count and the inputs.

    A variable of the model is no law but the count itself. Either may have an entry for each cell,
    which ``arrange`` puts in the order of the cells.
    """
    model = pm.Model.get_context(error_if_none=False)
    outside = set() if model is None else {*model.named_vars.values()}
    entries = given if isinstance(given, list | tuple) else [given]
    is_law = any(isinstance(x, Variable) and is_random(x) and x not in outside for x in entries)
    law = pt.as_tensor_variable(given)
    if law.ndim > 1 or (is_law and (entries is given or law.dtype.startswith("float"))):
        raise InputError(
            f"The initial law of {species!r} must be one discrete distribution, such as "
            "pm.Poisson.dist(mean). Its parameters may have an entry for each cell."
        )
    if not is_law and any(map(is_random, {*ancestors([law], blockers=outside)} - outside)):
        raise InputError(
            f"The initial law of {species!r} is a function of a distribution. Give a "
            "distribution itself, such as pm.Truncated.dist or pm.CustomDist.dist."
        )
    if not is_law and "float" in law.dtype and _is_continuous(law):
        raise InputError(
            f"The initial count of {species!r} is a continuous variable. Make it the parameter of "
            "a discrete law, as in pm.Poisson.dist(mean)."
        )
    count = pt.lscalar("count")
    values, density, typical = _with_placeholders(species, law, is_law, outside, count)
    if any(map(is_random, {*ancestors(values.values(), blockers=outside)} - outside)) and outside:
        raise InputError(
            f"The initial law of {species!r} has a parameter that is random, but no variable of "
            "the model. Name that, as in pm.Gamma('mean', 2, 1)."
        )
    what = f"the initial law of {species!r}"
    values = {x: arrange(what, v) if v.ndim > x.ndim else v for x, v in values.items()}
    example = {
        scalar: np.asarray(value)[(0,) * (np.ndim(value) - scalar.ndim)]
        for scalar, value in zip(values, example_values([*values.values()]), strict=True)
    }
    try:
        program, inputs = scalarise(density, [count], {count: 1} | example)
    except Untranslatable:
        raise InputError(
            f"The initial law of {species!r} uses an operation that the solvers lack. Write it "
            "with a standard distribution, or a mixture of them."
        ) from None
    shapes = example_values(
        vectorize_graph([typical, *inputs], {x: pt.constant(v) for x, v in example.items()})
    )
    scalars = [
        x[i] if i else x
        for x, v in zip([typical, *inputs], shapes, strict=True)
        for i in np.ndindex(v.shape)
    ]
    tensors = vectorize_graph(
        [x.astype("float64").copy() for x in scalars],
        {x: FiniteGradient()(v) if "float" in v.dtype else v for x, v in values.items()},
    )
    # Rates must be finite, and the log of a probability of 0 is not.
    finite = [pt.clip(tensor, -_LARGEST, _LARGEST) for tensor in tensors]
    return program, float(shapes[0]), [zero_grad(finite[0]), *finite[1:]]


def _is_continuous(value: TensorVariable) -> bool:
    """Say whether a continuous variable reaches a value without being rounded on the way."""
    rounded = [v for v in ancestors([value]) if "float" not in getattr(v, "dtype", "")]
    rounded += [v for v in ancestors([value]) if _rounds(v)]
    return any(is_random(v) for v in {*ancestors([value], blockers=rounded)} - {*rounded})


def _rounds(value: Variable) -> bool:
    operation = getattr(value.owner and value.owner.op, "scalar_op", None)
    return isinstance(operation, ps.Floor | ps.Ceil | ps.RoundHalfToEven | ps.RoundHalfAwayFromZero)


def _with_placeholders(
    species: str, law: TensorVariable, is_law: bool, outside: set, count: TensorVariable
) -> tuple[dict[TensorVariable, TensorVariable], TensorVariable, TensorVariable]:
    """Return what each placeholder stands for, and one cell's log mass and typical count."""
    if not is_law:
        value = pt.dscalar()
        return {value: pt.cast(law, "float64")}, pt.switch(pt.eq(count, value), 0.0, -np.inf), value
    if isinstance(op := law.owner.op, RandomVariable):
        values = {}
        for value, ndim in zip(op.dist_params(law.owner), op.ndims_params, strict=True):
            batch = value.ndim - ndim
            value = value[0] if batch and value.type.shape[0] == 1 else value
            values[pt.tensor(dtype=value.dtype, shape=value.type.shape[value.ndim - ndim :])] = (
                value
            )
        law = op.make_node(law.owner.inputs[0], None, *values).default_output()
    elif law.ndim:
        raise InputError(
            f"The initial law of {species!r} can differ by cell only if it is a standard "
            "distribution, and no mixture or truncation of one."
        )
    else:
        roots = (v for v in ancestors([law], blockers=outside) if v in outside or not v.owner)
        values = {
            v.type(): v
            for v in roots
            if isinstance(v, TensorVariable) and not isinstance(v, Constant)
        }
        law = clone_replace(law, {value: scalar for scalar, value in values.items()})
    return values, log_density(law, count), support_point(law)
