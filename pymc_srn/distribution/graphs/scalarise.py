"""Translate the graph of a log density into a program that the kernels interpret.

The kernels can then weigh any count at all, and only the counts that they meet. All that does not
depend on the count stays in PyTensor, and reaches the program as its inputs.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Constant, Variable, clone_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_srn.distribution.graphs.tensors import interpret
from pymc_srn.problem.laws.interpreter import COUNT, NUMBER, OPERATIONS, RATE, Programs

_MOST_INSTRUCTIONS = 5000
_SAME = {
    **{name: name for name in ("add", "sub", "mul", "pow", "neg", "exp", "log", "sqrt", "abs")},
    **{name: name for name in ("floor", "ceil", "sin", "cos", "tanh", "lt", "le", "eq", "log1p")},
    **{name: name for name in ("expm1", "erfc", "erfcx", "arctan", "gammaln")},
    **{"truediv": "div", "switch": "where", "and": "mul", "or": "max"},
    **{prefix + name: name[:3] for name in ("minimum", "maximum") for prefix in ("", "scalar")},
}
# Other operations in terms of those; ``f(name, ...)`` emits one, and a float is a literal.
_DERIVED: dict[str, Callable[..., int]] = {
    "identity": lambda f, x: x,
    "second": lambda f, x, y: y,
    "gt": lambda f, x, y: f("lt", y, x),
    "ge": lambda f, x, y: f("le", y, x),
    "neq": lambda f, x, y: f("eq", f("eq", x, y), 0.0),
    "invert": lambda f, x: f("eq", x, 0.0),
    "isnan": lambda f, x: f("eq", f("eq", x, x), 0.0),
    "isinf": lambda f, x: f("eq", f("abs", x), np.inf),
    "sqr": lambda f, x: f("mul", x, x),
    "reciprocal": lambda f, x: f("div", 1.0, x),
    "sign": lambda f, x: f("sub", f("lt", 0.0, x), f("lt", x, 0.0)),
    "clip": lambda f, x, low, high: f("min", f("max", x, low), high),
    "intdiv": lambda f, x, y: f("floor", f("div", x, y)),
    "trunc": lambda f, x: f("where", f("lt", x, 0.0), f("ceil", x), f("floor", x)),
    "log10": lambda f, x: f("div", f("log", x), np.log(10)),
    "log2": lambda f, x: f("div", f("log", x), np.log(2)),
    "erf": lambda f, x: f("sub", 1.0, f("erfc", x)),
    "sigmoid": lambda f, x: f("div", 1.0, f("add", 1.0, f("exp", f("neg", x)))),
    "softplus": lambda f, x: f(
        "add", f("max", x, 0.0), f("log1p", f("exp", f("neg", f("abs", x))))
    ),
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


def scalarise(
    output: Variable, counts: Sequence[Variable], example: dict[Variable, Any]
) -> tuple[Programs, list[Variable]]:
    """Return the program of a scalar graph of some counts, and the tensors of its inputs.

    ``example`` gives every input of the graph a value, from which the shapes are known.
    """
    nodes = list(toposort([output]))
    variables = [variable for node in nodes for variable in node.outputs]
    found = interpret(list(example), variables)(*example.values())
    translation = _Translation(example | dict(zip(variables, found, strict=True)))
    for index, count in enumerate(counts):
        translation.slots[count] = np.array(translation.load(COUNT, index))
    translation.varying.update(example)
    for node in nodes:
        translation.visit(node)
    # The last instruction gives the result.
    translation.emit("add", translation.slots_of(output).item(), 0.0)
    code = np.array(translation.code, dtype=np.int64)
    programs = Programs(code, np.array(translation.numbers), np.array([0, len(code)]))
    inputs = [pt.as_tensor_variable(variable) for variable in translation.inputs]
    return programs, clone_replace(inputs, translation.shapes)


class _Translation:
    """Follows a graph node by node, with an array of instructions' slots for each tensor."""

    def __init__(self, values: dict[Variable, Any]) -> None:
        self.values = values
        self.slots: dict[Variable, np.ndarray] = {}  # of the variables that depend on a count
        self.varying: set[Variable] = set()  # all but functions of constants
        self.inputs: dict[Variable, np.ndarray] = {}
        self.shapes: dict[Variable, Variable] = {}
        self.code: list[tuple[int, ...]] = []
        self.numbers: list[float] = []

    def load(self, *instruction: int) -> int:
        if len(self.code) > _MOST_INSTRUCTIONS:
            raise Untranslatable
        self.code.append((*instruction, 0, 0)[:4])
        return len(self.code) - 1

    def literal(self, value: float) -> int:
        self.numbers.append(float(value))
        return self.load(NUMBER, len(self.numbers) - 1)

    def emit(self, name: str, *arguments: Any) -> int:
        slots = [self.literal(a) if isinstance(a, float) else a for a in arguments]
        return self.load(OPERATIONS.index(name), *(slots * 3)[:3])

    def value_of(self, variable: Variable) -> Any:
        return variable.data if isinstance(variable, Constant) else self.values[variable]

    def slots_of(self, variable: Variable) -> np.ndarray:
        if variable in self.slots:
            return self.slots[variable]
        value = np.asarray(self.value_of(variable))
        if variable not in self.varying:
            return _each(self.literal, value)
        if variable not in self.inputs:
            used = sum(slots.size for slots in self.inputs.values())
            places = used + np.arange(value.size).reshape(value.shape)
            self.inputs[variable] = _each(lambda place: self.load(RATE, place), places)
        return self.inputs[variable]

    def visit(self, node: Apply) -> None:
        kind = type(node.op).__name__
        if kind in ("Shape", "Shape_i"):
            self.shapes[node.outputs[0]] = pt.constant(self.values[node.outputs[0]])
            return
        if self.varying.isdisjoint(node.inputs):
            return
        self.varying.update(node.outputs)
        if self.slots.keys().isdisjoint(node.inputs):
            return
        if len(node.outputs) > 1:
            raise Untranslatable
        slots = self._translate(node, kind)
        self.slots[node.outputs[0]] = np.broadcast_to(slots, np.shape(self.values[node.outputs[0]]))

    def _translate(self, node: Apply, kind: str) -> Any:
        op, inputs, shape = node.op, node.inputs, np.shape(self.values[node.outputs[0]])
        if isinstance(op, Elemwise):
            return _each(self._function(op.scalar_op, inputs), *map(self.slots_of, inputs))
        if isinstance(op, CAReduce) or kind == "LogSumExp":
            slots = self.slots_of(inputs[0])
            function = self._function(getattr(op, "scalar_op", op), inputs)
            axes = range(slots.ndim) if op.axis is None else op.axis
            parts = np.moveaxis(slots, axes, range(len(axes))).reshape(-1, *shape)
            return reduce(lambda left, right: _each(function, left, right), parts)
        if kind == "MakeVector":
            return np.array([self.slots_of(entry) for entry in inputs])
        if kind == "Join":
            if hasattr(op, "axis"):
                return np.concatenate([self.slots_of(part) for part in inputs], op.axis)
            return np.concatenate(
                [self.slots_of(part) for part in inputs[1:]], self.value_of(inputs[0])
            )
        if kind in ("Reshape", "SpecifyShape", "TensorFromScalar", "ScalarFromTensor", "Alloc"):
            slots = self.slots_of(inputs[0])
            return slots if kind == "Alloc" else slots.reshape(shape)
        if kind in ("DimShuffle", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"):
            return self._rearrange(node, [self.slots_of(inputs[0])])
        raise Untranslatable

    def _rearrange(self, node: Apply, given: list) -> np.ndarray:
        """Run an indexing Op on slots, once for each value that an unknown index can take."""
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
        for option in range(-longest * (longest < 64), longest):
            try:
                slots = self._rearrange(node, [*given, value * 0 + option])
            except IndexError:
                continue
            if slots.shape != np.shape(self.values[node.outputs[0]]):
                raise Untranslatable
            test = self.emit("eq", slot, float(option))
            chosen = _each(lambda *arguments: self.emit("where", *arguments), test, slots, chosen)
        return chosen

    def _function(self, op: Any, inputs: Sequence[Variable]) -> Callable[..., int]:
        name = type(op).__name__.lower()
        if name in ("and", "or", "invert") and any(v.dtype != "bool" for v in inputs):
            raise Untranslatable
        if name == "cast":
            if op.o_type.dtype == "bool":
                return lambda x: self.emit("where", x, 1.0, 0.0)
            whole = "int" in op.o_type.dtype and "float" in inputs[0].dtype
            name = "trunc" if whole else "identity"
        if name in ("add", "mul"):  # they take any number of terms
            return lambda *terms: reduce(lambda x, y: self.emit(name, x, y), terms)
        if name in _SAME:
            return lambda *arguments: self.emit(_SAME[name], *arguments)
        if name in _DERIVED:
            return lambda *arguments: _DERIVED[name](self.emit, *arguments)
        raise Untranslatable


def _each(function: Callable[..., int], *arrays: Any) -> np.ndarray:
    entries = np.broadcast(*arrays)
    slots = [function(*(entry.item() for entry in each)) for each in entries]
    return np.array(slots, dtype=np.int64).reshape(entries.shape)
