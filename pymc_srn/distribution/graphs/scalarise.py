"""Translate the log density of a PyMC distribution into a program that the kernels interpret.

The kernels can then weigh any count at all, and only the counts that they meet. All that does not
depend on the count is computed beforehand, and reaches the program as its inputs.

Each instruction of a program stores one number in a *slot*. A translation follows the graph node
by node, and holds an array of slots in the place of each tensor.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile import ViewOp
from pytensor.graph import Apply, Constant, FunctionGraph, Variable, ancestors, node_rewriter
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import ARange, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import All
from pytensor.tensor.shape import Shape, Shape_i

from pymc_srn.distribution.graphs.program_inputs import InputCode
from pymc_srn.distribution.graphs.tensors import interpret, is_random
from pymc_srn.errors import InputError
from pymc_srn.problem.laws.interpreter import COUNT, NUMBER, OPERATIONS, RATE, Programs

_MOST_INSTRUCTIONS = 5000  # in a program that is run for every count
_LONG_ARRAY = 64  # entries, from which on a program does not allow for negative indices

# PyTensor's scalar operations that are one instruction, by their names in lower case.
_SAME = {
    **{name: name for name in ("add", "sub", "mul", "pow", "neg", "exp", "log", "sqrt", "abs")},
    **{name: name for name in ("floor", "ceil", "sin", "cos", "tanh", "lt", "le", "eq", "log1p")},
    **{name: name for name in ("expm1", "erfc", "erfcx", "arctan", "gammaln", "mod")},
    **{"truediv": "div", "switch": "where", "and": "mul", "or": "max"},
    **{"minimum": "min", "maximum": "max", "scalarminimum": "min", "scalarmaximum": "max"},
}
# The others in terms of those. ``f(name, ...)`` adds an operation, and a float is a literal.
_DERIVED: dict[str, Callable[..., int]] = {
    "identity": lambda f, x: x,
    "second": lambda f, x, y: y,
    "gt": lambda f, x, y: f("lt", y, x),
    "ge": lambda f, x, y: f("le", y, x),
    "neq": lambda f, x, y: f("invert", f("eq", x, y)),
    "xor": lambda f, x, y: f("neq", x, y),
    "invert": lambda f, x: f("eq", x, 0.0),
    "isnan": lambda f, x: f("neq", x, x),
    "isinf": lambda f, x: f("eq", f("abs", x), np.inf),
    "sqr": lambda f, x: f("mul", x, x),
    "reciprocal": lambda f, x: f("div", 1.0, x),
    "sign": lambda f, x: f("sub", f("lt", 0.0, x), f("lt", x, 0.0)),
    "clip": lambda f, x, low, high: f("min", f("max", x, low), high),
    "intdiv": lambda f, x, y: f("floor", f("div", x, y)),
    "trunc": lambda f, x: f("where", f("lt", x, 0.0), f("ceil", x), f("floor", x)),
    "roundhalfawayfromzero": lambda f, x: f("trunc", f("add", x, f("mul", 0.5, f("sign", x)))),
    "roundhalftoeven": lambda f, x: f(
        "sub", f("floor", f("add", x, 0.5)), f("eq", f("mod", x, 2.0), 0.5)
    ),
    "exp2": lambda f, x: f("pow", 2.0, x),
    "log10": lambda f, x: f("div", f("log", x), np.log(10)),
    "log2": lambda f, x: f("div", f("log", x), np.log(2)),
    "tan": lambda f, x: f("div", f("sin", x), f("cos", x)),
    "sinh": lambda f, x: f("mul", 0.5, f("sub", f("expm1", x), f("expm1", f("neg", x)))),
    "cosh": lambda f, x: f("mul", 0.5, f("add", f("exp", x), f("exp", f("neg", x)))),
    "arcsinh": lambda f, x: f(
        "where",
        f("lt", x, 0.0),
        f("neg", f("log", f("sub", f("sqrt", f("add", f("sqr", x), 1.0)), x))),
        f("log", f("add", f("sqrt", f("add", f("sqr", x), 1.0)), x)),
    ),
    "arccosh": lambda f, x: f("log", f("add", x, f("sqrt", f("sub", f("sqr", x), 1.0)))),
    "arctanh": lambda f, x: f("mul", 0.5, f("sub", f("log1p", x), f("log1p", f("neg", x)))),
    "arcsin": lambda f, x: f("arctan", f("div", x, f("sqrt", f("sub", 1.0, f("sqr", x))))),
    "arccos": lambda f, x: f("sub", np.pi / 2, f("arcsin", x)),
    "erf": lambda f, x: f("sub", 1.0, f("erfc", x)),
    "gamma": lambda f, x: f("factorial", f("sub", x, 1.0)),
    # The interpreter's three take two shapes, of which those of the gamma function use the first.
    "gammainc": lambda f, a, x: f("exp", f("log_gammainc", a, a, x)),
    "gammaincc": lambda f, a, x: f("exp", f("log_gammaincc", a, a, x)),
    "betainc": lambda f, a, b, x: f("exp", f("log_betainc", a, b, x)),
    "sigmoid": lambda f, x: f("exp", f("neg", f("softplus", f("neg", x)))),
    "softplus": lambda f, x: f(
        "where",
        f("lt", x, 0.0),
        f("log1p", f("exp", x)),
        f("add", x, f("log1p", f("exp", f("neg", x)))),
    ),
    "xlogy": lambda f, x, y: f("where", f("eq", x, 0.0), 0.0, f("mul", x, f("log", y))),
    "xlog1py": lambda f, x, y: f("where", f("eq", x, 0.0), 0.0, f("mul", x, f("log1p", y))),
    "logaddexp": lambda f, *terms: reduce(partial(f, "logsumexp"), terms),
    "logsumexp": lambda f, x, y: f(
        "where",
        f("eq", x, y),
        f("add", f("mul", 0.5, f("add", x, y)), np.log(2)),
        f("add", f("max", x, y), f("log1p", f("exp", f("neg", f("abs", f("sub", x, y)))))),
    ),
    "log1mexp": lambda f, x: f("log", f("neg", f("expm1", x))),
}


class Untranslatable(Exception):
    """The graph does something with the count that the kernels cannot."""


def log_density(distribution: TensorVariable, value: TensorVariable, what: str) -> TensorVariable:
    """Return the log density at a value, which is NaN where the parameters are invalid."""
    own = value if distribution.dtype.startswith("float") else value.astype("int64")
    density = pt.switch(pt.eq(own, value), pm.logp(distribution, own, warn_rvs=False), -np.inf)
    graph = FunctionGraph(outputs=[density], copy_inputs=False)
    in2out(_check_to_nan, _use_the_limit).rewrite(graph)
    # Without PyTensor's stabilising rewrites, a mixture's far tail would round to a density of 0.
    density = rewrite_graph(graph.outputs[0], include=("canonicalize", "stabilize"))
    if any(map(is_random, ancestors([density], blockers=_shapes_in([density])))):
        raise InputError(
            f"{what} has a parameter that is random, but no variable of the model. Name that in "
            "the model, as in pm.Gamma('mean', 2, 1). A pm.CustomDist must take it as a parameter."
        )
    return density


@node_rewriter([CheckParameterValue])
def _check_to_nan(graph: FunctionGraph, node: Apply) -> list[TensorVariable]:
    value, *conditions = node.inputs
    holds = reduce(pt.and_, map(_conjunction, conditions))
    return [pt.switch(holds, value, np.nan).astype(value.dtype)]


@node_rewriter([pt.switch])
def _use_the_limit(graph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    """Make ``switch(x == limit, f(x), y)`` use ``f(limit)``, where the limit is a constant.

    A censored law may sum its masses up to the reading, and a program's sums have fixed lengths.
    """
    test, chosen, other = node.inputs
    if test.owner is None or test.owner.op != pt.eq or test.ndim:
        return None
    value, limit = test.owner.inputs
    if not (isinstance(limit, Constant) and np.isfinite(limit.data)):
        return None
    if value is chosen or value not in ancestors([chosen]):
        return None
    number = pt.constant(limit.data.astype(value.dtype))
    return [pt.switch(test, graph_replace(chosen, {value: number}), other)]


def _conjunction(condition: Any) -> TensorVariable:
    """Spell out ``all([a, b])`` as ``a & b``, so that the arithmetic stays that of scalars."""
    node = condition.owner
    if node is not None and isinstance(node.op, All | MakeVector | ScalarFromTensor):
        return reduce(pt.and_, map(_conjunction, node.inputs))
    condition = pt.as_tensor_variable(condition).astype(bool)
    return condition.all() if condition.ndim else condition


def _shapes_in(outputs: Sequence[Variable]) -> list[Variable]:
    return [v for v in ancestors(outputs) if v.owner and isinstance(v.owner.op, Shape | Shape_i)]


class Scalarised(NamedTuple):
    """A log density as a program of the counts."""

    program: Programs
    inputs: list[TensorVariable]  # the graphs whose entries, in turn, are the program's rates
    sized: list[Variable]  # the arrays whose shapes have been taken to be those of the example


def scalarise(
    output: Variable, counts: Sequence[Variable], example: dict[Variable, Any]
) -> Scalarised:
    """Translate what depends on some counts in a scalar graph, or raise `Untranslatable`.

    ``example`` gives every input of the graph a value, from which the shapes are known.
    """
    sized: list[Variable] = []
    if shapes := _shapes_in([output]):
        sized = [v for v in ancestors(shapes) if v in example and v.ndim]
        found = interpret(list(example), shapes)(*example.values())
        constants = dict(zip(shapes, map(pt.constant, found), strict=True))
        output = graph_replace(output, constants, strict=False)
    translation = _Translation([output], example, _MOST_INSTRUCTIONS)
    if any(v.owner and isinstance(v.owner.op, ARange) for v in translation.varying):
        raise InputError(
            "A law of the noise or the start uses a range, as of pt.arange, whose length depends "
            "on a count, a reading or a variable. Give it a fixed length, or constant limits."
        )
    for index, count in enumerate(counts):
        translation.slots[count] = np.array(translation.add(COUNT, index))
    for node in toposort([output]):
        if not translation.slots.keys().isdisjoint(node.inputs):
            translation.follow(node)
    # The last instruction gives the result.
    result = translation.slots_of(output).item()
    if result != len(translation.code) - 1:
        translation.code.append((OPERATIONS.index("max"), result, result, result))
    code = np.array(translation.code, dtype=np.int64)
    program = Programs(code, np.array(translation.numbers), np.array([0, len(code)]))
    return Scalarised(program, [pt.as_tensor_variable(x) for x in translation.inputs], sized)


class TranslatedInputs(NamedTuple):
    """The inputs of a program as code, and the graphs that PyTensor is still to compute for it."""

    code: InputCode
    by_row: list[TensorVariable]  # their entries follow those of the row itself
    shared: list[TensorVariable]


def translate_inputs(
    scalarised: Scalarised, row: Sequence[Variable], example: dict[Variable, Any]
) -> TranslatedInputs:
    """Translate the arithmetic of a program's inputs, which depend on a row of some scalars.

    It ends at any other operation, such as ``sigma[batch]``, which so may be of any size.
    """
    outputs = scalarised.inputs
    translation = _Translation(outputs, example, np.inf)
    ends = [v for v in ancestors(outputs) if not translation.is_arithmetic(v)]
    nodes = list(toposort(outputs, blockers=ends))
    of_row = _depending_on(row, outputs)

    reached = [v for v in ancestors(outputs, blockers=ends) if v in ends]
    reached = [v for v in reached if v in translation.varying and v not in row]
    by_row = [v for v in reached if v in of_row]
    # The arrays whose shapes were fixed come along, so that the Op notices a change in their size.
    shared = list(dict.fromkeys([*(v for v in reached if v not in of_row), *scalarised.sized]))
    for variable in (*row, *by_row, *shared):
        translation.declare_input(variable)

    for node in nodes:
        if node.outputs[0] not in of_row:
            translation.follow(node)
    once = len(translation.code)
    for node in nodes:
        if node.outputs[0] in of_row:
            translation.follow(node)
    slots = [slot for output in outputs for slot in translation.slots_of(output).ravel()]
    code = InputCode(
        code=np.array(translation.code, dtype=np.int64).ravel(),
        numbers=np.array(translation.numbers, dtype=float),
        start=np.array([0, once, len(translation.code)], dtype=np.int64),
        slots=np.array(slots, dtype=np.int64),
        size=np.array(translation.rates, dtype=np.int64),
    )
    tensors = ([pt.as_tensor_variable(x) for x in own] for own in (by_row, shared))
    return TranslatedInputs(code, *tensors)


def _depending_on(roots: Iterable[Variable], outputs: Sequence[Variable]) -> set[Variable]:
    found = set(roots)
    for node in toposort(outputs):
        if not found.isdisjoint(node.inputs):
            found.update(node.outputs)
    return found


class _Translation:
    """The instructions for some graphs. A tensor that is not followed becomes an input."""

    def __init__(self, outputs: Sequence[Variable], example: dict[Variable, Any], most: float):
        variables = [variable for node in toposort(outputs) for variable in node.outputs]
        found = interpret(list(example), variables)(*example.values())
        self.values = example | dict(zip(variables, found, strict=True))
        self.varying = _depending_on(example, outputs)  # all but functions of constants
        self.slots: dict[Variable, np.ndarray] = {}  # of the tensors that have been followed
        self.inputs: dict[Variable, np.ndarray] = {}  # the places of their entries in the rates
        self.rates = 0
        self.code: list[tuple[int, ...]] = []
        self.numbers: list[float] = []
        self._most = most
        self._known: dict[tuple[int, ...], int] = {}  # so that no instruction is made twice
        self._literals: dict[str, int] = {}

    def add(self, *given: int) -> int:
        """Add an instruction, and return its slot."""
        instruction = (*given, 0, 0)[:4]
        if instruction not in self._known:
            if len(self.code) > self._most:
                raise Untranslatable
            self._known[instruction] = len(self.code)
            self.code.append(instruction)
        return self._known[instruction]

    def literal(self, value: float) -> int:
        if (key := float(value).hex()) not in self._literals:
            self._literals[key] = len(self.numbers)
            self.numbers.append(float(value))
        return self.add(NUMBER, self._literals[key])

    def emit(self, name: str, *arguments: Any) -> int:
        """Add an operation of the interpreter, or one that is derived from those."""
        if name in _DERIVED:
            return _DERIVED[name](self.emit, *arguments)
        slots = [self.literal(x) if isinstance(x, float) else x for x in arguments]
        # A distribution function is known by its log, which has digits where it has none itself.
        if name == "log" and (exponent := self._argument("exp", slots[0])) is not None:
            return exponent
        negated = self._argument("neg", slots[0]) if name == "log1p" else None
        if negated is not None and (exponent := self._argument("exp", negated)) is not None:
            return self.emit("log1mexp", exponent)
        return self.add(OPERATIONS.index(name), *(slots * 3)[:3])

    def _argument(self, name: str, slot: int) -> int | None:
        operation, argument, *_ = self.code[slot]
        return argument if OPERATIONS[operation] == name else None

    def value_of(self, variable: Variable) -> Any:
        return variable.data if isinstance(variable, Constant) else self.values[variable]

    def declare_input(self, variable: Variable) -> None:
        """Give a tensor's entries the next places in the rates."""
        value = np.asarray(self.value_of(variable))
        self.inputs[variable] = self.rates + np.arange(value.size).reshape(value.shape)
        self.rates += value.size

    def slots_of(self, variable: Variable) -> np.ndarray:
        if variable in self.slots:
            return self.slots[variable]
        if variable not in self.varying:
            return _each(self.literal, np.asarray(self.value_of(variable)))
        if variable not in self.inputs:
            self.declare_input(variable)
        return _each(partial(self.add, RATE), self.inputs[variable])

    def is_arithmetic(self, variable: Variable) -> bool:
        """Say whether a variable is made entry by entry, in a way that can be followed."""
        if (node := variable.owner) is None or variable not in self.varying:
            return False
        if not _is_entrywise(node.op):
            kinds = DimShuffle | MakeVector | ScalarFromTensor | TensorFromScalar | ViewOp
            return isinstance(node.op, kinds)
        try:
            self._function(node.op, node.inputs)
        except Untranslatable:
            return False
        return True

    def follow(self, node: Apply) -> None:
        """Add the instructions of a node."""
        if len(node.outputs) > 1:
            raise Untranslatable
        shape = np.shape(self.values[node.outputs[0]])
        self.slots[node.outputs[0]] = np.broadcast_to(self._translate(node, shape), shape)

    def _translate(self, node: Apply, shape: tuple[int, ...]) -> Any:
        # Some kinds go by their names, since not every release of PyTensor has them.
        op, kind, inputs = node.op, type(node.op).__name__, node.inputs
        if _is_entrywise(op):
            return _each(self._function(op, inputs), *map(self.slots_of, inputs))
        if isinstance(op, CAReduce) or kind == "LogSumExp":
            function = self._function(op, inputs)
            return _reduced(function, self.slots_of(inputs[0]), op.axis).reshape(shape)
        if kind in ("Softmax", "LogSoftmax"):
            slots = self.slots_of(inputs[0])
            total = _reduced(partial(self.emit, "logsumexp"), slots, op.axis)
            logs = _each(partial(self.emit, "sub"), slots, total)
            return logs if kind == "LogSoftmax" else _each(partial(self.emit, "exp"), logs)
        if kind == "Dot" and inputs[0].ndim == inputs[1].ndim == 2:
            left, right = map(self.slots_of, inputs)
            products = _each(partial(self.emit, "mul"), left[:, :, None], right)
            return _reduced(partial(self.emit, "add"), products, 1).reshape(shape)
        if kind == "MakeVector":
            return np.array([self.slots_of(entry) for entry in inputs])
        if kind == "Join":
            axis = op.axis if hasattr(op, "axis") else self.value_of(inputs[0])
            parts = inputs if hasattr(op, "axis") else inputs[1:]
            return np.concatenate([self.slots_of(part) for part in parts], axis)
        if kind == "Alloc" or isinstance(op, ViewOp):
            return self.slots_of(inputs[0])
        if kind in ("Reshape", "SpecifyShape", "TensorFromScalar", "ScalarFromTensor"):
            return self.slots_of(inputs[0]).reshape(shape)
        if kind in ("DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"):
            return self._rearrange(node, [self.slots_of(inputs[0])])
        raise Untranslatable

    def _rearrange(self, node: Apply, given: list) -> np.ndarray:
        """Run an indexing Op on slots, once for each value that an unknown index can take.

        ``given`` holds the slots, and the values of the indices that have been chosen so far.
        """
        if len(given) == len(node.inputs):
            result: list = [[None]]
            node.op.perform(node, given, result)
            return np.asarray(result[0][0])
        index = node.inputs[len(given)]
        value = self.value_of(index)
        if index not in self.varying:
            return self._rearrange(node, [*given, value])
        if np.size(value) != 1 or index.dtype == "bool":
            raise Untranslatable
        slot, longest = self.slots_of(index).item(), max(given[0].shape)
        chosen = np.array(self.literal(np.nan))
        for option in range(-longest if longest < _LONG_ARRAY else 0, longest):
            try:
                slots = self._rearrange(node, [*given, value * 0 + option])
            except IndexError:
                continue
            if slots.shape != np.shape(self.values[node.outputs[0]]):
                raise Untranslatable
            test = self.emit("eq", slot, float(option))
            chosen = _each(partial(self.emit, "where"), test, slots, chosen)
        return chosen

    def _function(self, op: Any, inputs: Sequence[Variable]) -> Callable[..., int]:
        """Return the function from slots to a slot that stands for an Op's scalar operation."""
        op = getattr(op, "scalar_op", op)
        name = type(op).__name__.lower()
        if name in ("and", "or", "xor", "invert") and any(v.dtype != "bool" for v in inputs):
            raise Untranslatable
        if name == "cast":
            if op.o_type.dtype == "bool":
                return lambda x: self.emit("where", x, 1.0, 0.0)
            is_rounded = "int" in op.o_type.dtype and "float" in inputs[0].dtype
            name = "trunc" if is_rounded else "identity"
        if name in ("add", "mul"):  # they take any number of terms
            return lambda *terms: reduce(partial(self.emit, name), terms)
        if name not in _SAME and name not in _DERIVED:
            raise Untranslatable
        return partial(self.emit, _SAME.get(name, name))


def _is_entrywise(op: Any) -> bool:
    return isinstance(op, Elemwise) or type(op).__name__ in ("LogAddExp", "XLogY", "XLog1PY")


def _each(function: Callable[..., int], *arrays: Any) -> np.ndarray:
    """Apply a function that gives a slot to the entries of some arrays, which are broadcast."""
    entries = np.broadcast(*arrays)
    slots = [function(*(entry.item() for entry in each)) for each in entries]
    return np.array(slots, dtype=np.int64).reshape(entries.shape)


def _reduced(function: Callable[..., int], slots: np.ndarray, axis: Any) -> np.ndarray:
    """Combine slots along some axes, or with None along all. Those axes keep a length of 1."""
    for own in range(slots.ndim) if axis is None else np.atleast_1d(axis).astype(int):
        parts = np.split(slots, slots.shape[own], axis=own)
        slots = reduce(partial(_each, function), parts)
    return slots
