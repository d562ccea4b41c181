"""Values of small PyTensor graphs, found without waiting for a compiler."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph import Constant, Variable, ancestors, clone_replace


def interpret(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable[..., list[Any]]:
    """Return a function that runs the graph in NumPy, and gives NaN or inf without a warning."""
    function = pytensor.function(
        list(inputs), list(outputs), mode=Mode("py", None), on_unused_input="ignore"
    )
    return np.errstate(all="ignore")(function)


def is_random(variable: Variable) -> bool:
    """Say whether a variable is a draw from a distribution."""
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def is_symbol(variable: Variable) -> bool:
    """Say whether a variable is an input that has no value."""
    return variable.owner is None and not isinstance(variable, Constant | SharedVariable)


def is_data(variable: Variable) -> bool:
    """Say whether a variable is a constant, `pm.Data` or a function of them."""
    return not any(is_random(other) or is_symbol(other) for other in ancestors([variable]))


def current_value(variable: Variable) -> np.ndarray | None:
    """Return the value of constants, `pm.Data` and functions of them; None for anything else."""
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value()
    return interpret([], [variable])()[0] if is_data(variable) else None


def example_values(variables: Sequence[Variable]) -> list[Any]:
    """Return the `initial_values`, where any input that has no value is taken as a half, or 1."""
    guesses = {
        v: pt.constant(
            np.full([n or 1 for n in v.type.shape], 0.5 if "float" in v.dtype else 1, v.dtype)
        )
        for v in ancestors(variables)
        if is_symbol(v) and isinstance(v, pt.TensorVariable)
    }
    if guesses:
        guesses = {v: v.type.filter_variable(guess) for v, guess in guesses.items()}
        variables = clone_replace([v.copy() for v in variables], guesses)
    return initial_values(variables)


def initial_values(variables: Sequence[Variable]) -> list[np.ndarray | None]:
    """Return the values where a sampler would start; None for those that need an input."""
    known = [v for v in variables if not any(map(is_symbol, ancestors([v])))]
    random = [v for v in ancestors(known) if is_random(v) and isinstance(v, pt.TensorVariable)]
    outputs = known
    if random:
        strategies = {}
        if (model := pm.Model.get_context(error_if_none=False)) is not None:
            strategies = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
            # A draw from the prior would make the plan differ from run to run.
            given = model.rvs_to_initial_values.items()
            strategies |= {rv: value for rv, value in given if not isinstance(value, str)}
        starts = make_initial_point_expression(
            free_rvs=random, rvs_to_transforms={}, initval_strategies=strategies
        )
        pairs = zip(random, starts, strict=True)
        outputs = clone_replace(
            [v.copy() for v in known], {rv: rv.type.filter_variable(start) for rv, start in pairs}
        )
    values = dict(zip(known, interpret([], outputs)() if known else [], strict=True))
    return [values.get(variable) for variable in variables]
