"""Find a model's variables in PyTensor graphs, and evaluate small graphs without a compiler.

Rates, schedules, starts, noise and misclassification all take their variables through this module,
so that plain variables, those of `pymc.dims`, data and deterministics serve alike everywhere.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.compile.ops import view_op
from pytensor.graph import Constant, Variable, ancestors, clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_srn.distribution.graphs.jax_op import Check
from pymc_srn.errors import InputError


def has_dims(value: Any) -> bool:
    """Say whether a value is a variable with named dimensions, as those of `pymc.dims` are."""
    return isinstance(value, Variable) and hasattr(value.type, "dims")


def as_tensor(value: Any) -> TensorVariable:
    """Return a number, an array, any kind of variable or a list of those as one plain tensor."""
    if isinstance(value, list | tuple):
        return pt.as_tensor_variable([x.values if has_dims(x) else x for x in value])
    return value.values if has_dims(value) else pt.as_tensor_variable(value)


def unconverted(value: Any) -> Any:
    """Return the variable of `pymc.dims` whose ``values`` a tensor is, or else the value."""
    node = value.owner if isinstance(value, TensorVariable) else None
    if node is not None and len(node.inputs) == 1 and has_dims(node.inputs[0]):
        return node.inputs[0]
    return value


def is_random(variable: Variable) -> bool:
    """Say whether a variable is a draw from a distribution."""
    node = variable.owner
    if node is None or isinstance(variable.type, RandomType):
        return False
    takes_generator = any(isinstance(x.type, RandomType) for x in node.inputs)
    return takes_generator or isinstance(node.op, MeasurableOp)


def is_symbol(variable: Variable) -> bool:
    """Say whether a variable is an input that has no value."""
    return variable.owner is None and not isinstance(variable, Constant | SharedVariable)


def is_data(variable: Variable) -> bool:
    """Say whether a variable is a constant, `pm.Data` or a function of them."""
    return not any(is_random(other) or is_symbol(other) for other in ancestors([variable]))


def current_model() -> pm.Model | None:
    """Return the model that is being built, with all the models that it is nested in."""
    model = pm.Model.get_context(error_if_none=False)
    return None if model is None else model.root


def model_variables(outputs: Iterable[Variable]) -> list[Variable]:
    """Return the variables of the current model that some graphs depend on.

    Outside a model they are told by their names, which a distribution from ``.dist`` lacks.
    """
    model = current_model()
    named = [v for v in ancestors(outputs) if v.name is not None]
    return named if model is None else [v for v in named if model.named_vars.get(v.name) is v]


def foreign_draws(outputs: Sequence[Variable]) -> list[Variable]:
    """Return the random variables in some graphs that are not those of the current model."""
    model = current_model()
    own = set(model_variables(outputs) if model is None else model.basic_RVs)
    return [v for v in ancestors(outputs, blockers=own) if v not in own and is_random(v)]


def detach(
    outputs: Sequence[Variable], outside: Iterable[Variable], inputs: Sequence[Variable] = ()
) -> tuple[list[TensorVariable], dict[TensorVariable, TensorVariable]]:
    """Cut graphs off from the ``outside`` variables, from data, and from symbols but ``inputs``.

    Return plain copies that depend on placeholders alone, and the tensor that each placeholder
    stands for. The copies can be rewritten without harm to a model.
    """
    outside = set(outside)
    placeholders, replacements = {}, {}
    for variable in ancestors(outputs, blockers=outside):
        is_array = isinstance(variable, TensorVariable) or has_dims(variable)
        is_edge = variable in outside or (variable.owner is None and variable not in inputs)
        if is_array and is_edge and not isinstance(variable, Constant):
            tensor = as_tensor(variable)
            placeholders[placeholder := tensor.type()] = tensor
            replacements[variable] = variable.type.filter_variable(placeholder)
    copies = clone_replace([as_tensor(output) for output in outputs], replacements)
    if any(map(has_dims, ancestors(copies))):
        copies = rewrite_graph(copies, include=("lower_xtensor",))
    return list(copies), placeholders


def keeping_shape(tensor: TensorVariable, lengths: Mapping[int, int], what: str) -> TensorVariable:
    """Return a tensor that raises an error if `pm.set_data` changes the lengths of some axes."""
    message = f"{what} whose length has changed since the model was built. Build it again."
    are_same = [pt.eq(tensor.shape[axis], n) for axis, n in lengths.items()]
    return Check(InputError, message)(tensor, *are_same)


def interpret(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable[..., list[Any]]:
    """Return a function that runs the graph in NumPy, and gives NaN or inf without a warning."""
    function = pytensor.function(
        list(inputs), list(outputs), mode=Mode("py", None), on_unused_input="ignore"
    )
    return np.errstate(all="ignore")(function)


def current_value(variable: Variable) -> np.ndarray | None:
    """Return the value of constants, `pm.Data` and functions of them; None for anything else."""
    if isinstance(variable, Constant):
        return variable.data
    if isinstance(variable, SharedVariable):
        return variable.get_value()
    return interpret([], [variable])()[0] if is_data(variable) else None


def initial_values(variables: Sequence[Variable]) -> list[np.ndarray | None]:
    """Return the values where a sampler would start; None for those that need an input."""
    known = [v for v in variables if not any(map(is_symbol, ancestors([v])))]
    values = dict(zip(known, example_values(known), strict=True))
    return [values.get(variable) for variable in variables]


def example_values(variables: Sequence[Variable]) -> list[Any]:
    """Return the `initial_values`, where any input that has no value is taken as a half, or 1."""
    if not variables:
        return []
    outputs = _at_initial_point([view_op(as_tensor(variable)) for variable in variables])
    given = {}
    for root in ancestors(outputs):
        if root.owner is None and isinstance(root.type, RandomType):
            # A prior without a support point starts at a draw. One model must have one plan.
            given[root] = pytensor.shared(np.random.default_rng(0))
        elif is_symbol(root):
            shape = [length or 1 for length in root.type.shape]
            guess = np.full(shape, 0.5 if "float" in root.dtype else 1, root.dtype)
            given[root] = root.type.filter_variable(pt.constant(guess))
    return interpret([], clone_replace(outputs, given) if given else outputs)()


def _at_initial_point(outputs: list[TensorVariable]) -> list[TensorVariable]:
    """Replace each random variable by its initial value, or an observed one by its data."""
    model, strategies = current_model(), {}
    if model is None:
        random = [v for v in model_variables(outputs) if is_random(v)]
    else:
        own = set(model.basic_RVs)
        random = [v for v in ancestors(outputs) if v in own]
        strategies = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        # A name such as "prior" would make the plan differ from run to run.
        given = model.rvs_to_initial_values.items()
        strategies |= {rv: start for rv, start in given if not isinstance(start, str | None)}
        strategies = {rv: as_tensor(strategies[rv]) for rv in random if rv in strategies}
    random += foreign_draws(outputs)
    if not random:
        return outputs
    starts = make_initial_point_expression(
        free_rvs=random, rvs_to_transforms={}, initval_strategies=strategies
    )
    pairs = zip(random, starts, strict=True)
    return clone_replace(outputs, {rv: rv.type.filter_variable(start) for rv, start in pairs})
