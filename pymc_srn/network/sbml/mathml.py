"""Translate libSBML's syntax trees into rate laws. All arithmetic is in real numbers."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import libsbml

from pymc_srn.errors import InputError
from pymc_srn.network import limits
from pymc_srn.network.expression import Expression, Number, Symbol, product, symbols
from pymc_srn.network.formula import call, compare, signed_sum, substitute
from pymc_srn.network.sbml.annotations import annotated

TIME = "<time>"  # no identifier can be spelled so
_ZERO, _ONE, _TWO = Number(0.0), Number(1.0), Number(2.0)


def _true(value: Expression) -> Expression:
    return compare("!=", value, _ZERO)


def _quotient(top: Expression, bottom: Expression) -> Expression:
    ratio = call("div", top, bottom)
    return call("where", call("lt", ratio, _ZERO), call("ceil", ratio), call("floor", ratio))


def _remainder(top: Expression, bottom: Expression) -> Expression:
    """Return SBML's ``rem``, which has the sign of the top where ``mod`` has that of the bottom."""
    size = Number(abs(bottom.value)) if isinstance(bottom, Number) else call("abs", bottom)
    negative = call("neg", call("mod", call("neg", top), size))
    return call("where", call("lt", top, _ZERO), negative, call("mod", top, size))


def _hyperbolic(op: str, x: Expression) -> Expression:
    return call("div", call(op, call("exp", x), call("exp", call("neg", x))), _TWO)


def _same(op: str) -> Callable[..., Expression]:
    return lambda *args: call(op, *args)


_CONSTANTS: dict[int, Expression] = {
    libsbml.AST_CONSTANT_E: Number(math.e),
    libsbml.AST_CONSTANT_PI: Number(math.pi),
    libsbml.AST_CONSTANT_TRUE: _ONE,
    libsbml.AST_CONSTANT_FALSE: _ZERO,
    libsbml.AST_NAME_AVOGADRO: Number(6.02214179e23),  # the value that SBML Level 3 prescribes
    libsbml.AST_NAME_TIME: Symbol(TIME),
}
_RELATIONS = {
    libsbml.AST_RELATIONAL_LT: "<",
    libsbml.AST_RELATIONAL_LEQ: "<=",
    libsbml.AST_RELATIONAL_GT: ">",
    libsbml.AST_RELATIONAL_GEQ: ">=",
    libsbml.AST_RELATIONAL_EQ: "==",
    libsbml.AST_RELATIONAL_NEQ: "!=",
}
# By the type of node and the number of its arguments.
_FIXED: dict[tuple[int, int], Callable[..., Expression]] = {
    (libsbml.AST_MINUS, 1): _same("neg"),
    (libsbml.AST_DIVIDE, 2): _same("div"),
    (libsbml.AST_POWER, 2): _same("pow"),
    (libsbml.AST_FUNCTION_POWER, 2): _same("pow"),
    (libsbml.AST_FUNCTION_EXP, 1): _same("exp"),
    (libsbml.AST_FUNCTION_LN, 1): _same("log"),
    (libsbml.AST_FUNCTION_ABS, 1): _same("abs"),
    (libsbml.AST_FUNCTION_FLOOR, 1): _same("floor"),
    (libsbml.AST_FUNCTION_CEILING, 1): _same("ceil"),
    (libsbml.AST_FUNCTION_FACTORIAL, 1): _same("factorial"),
    (libsbml.AST_FUNCTION_SIN, 1): _same("sin"),
    (libsbml.AST_FUNCTION_COS, 1): _same("cos"),
    (libsbml.AST_FUNCTION_TANH, 1): _same("tanh"),
    (libsbml.AST_FUNCTION_TAN, 1): lambda x: call("div", call("sin", x), call("cos", x)),
    (libsbml.AST_FUNCTION_SINH, 1): lambda x: _hyperbolic("sub", x),
    (libsbml.AST_FUNCTION_COSH, 1): lambda x: _hyperbolic("add", x),
    (libsbml.AST_FUNCTION_LOG, 1): lambda x: call("div", call("log", x), Number(math.log(10))),
    (libsbml.AST_FUNCTION_LOG, 2): lambda base, x: call("div", call("log", x), call("log", base)),
    (libsbml.AST_FUNCTION_ROOT, 1): _same("sqrt"),
    (libsbml.AST_FUNCTION_ROOT, 2): lambda degree, x: (
        call("sqrt", x) if degree == _TWO else call("pow", x, call("div", _ONE, degree))
    ),
    (libsbml.AST_FUNCTION_QUOTIENT, 2): _quotient,
    (libsbml.AST_FUNCTION_REM, 2): _remainder,
    (libsbml.AST_LOGICAL_NOT, 1): lambda x: call("eq", x, _ZERO),
    (libsbml.AST_LOGICAL_IMPLIES, 2): lambda a, b: call("where", a, _true(b), _ONE),
}
# Operations of any number of arguments: the value for none, and how one more is joined on.
_FOLDED: dict[int, tuple[Expression | None, Callable[..., Expression]]] = {
    libsbml.AST_FUNCTION_MIN: (None, _same("min")),
    libsbml.AST_FUNCTION_MAX: (None, _same("max")),
    libsbml.AST_LOGICAL_AND: (_ONE, lambda a, b: call("where", a, _true(b), _ZERO)),
    libsbml.AST_LOGICAL_OR: (_ZERO, lambda a, b: call("where", a, _ONE, _true(b))),
    libsbml.AST_LOGICAL_XOR: (_ZERO, lambda a, b: compare("!=", _true(a), _true(b))),
}


def _children(node: Any) -> list[Any]:
    return [node.getChild(index) for index in range(node.getNumChildren())]


def _operands(node: Any, kinds: tuple[int, ...]) -> list[tuple[bool, Any]]:
    """List the signed operands of a sum or product, which libSBML nests to the left."""
    operands: list[tuple[bool, Any]] = []
    while node.getType() in kinds and node.getNumChildren() > 1:
        positive = node.getType() != libsbml.AST_MINUS
        node, *rest = _children(node)
        operands += [(positive, child) for child in reversed(rest)]
    return [(True, node), *reversed(operands)]


class Translator:
    """Translates one model's mathematics, within a budget for all of it."""

    def __init__(self, model: Any) -> None:
        self._definitions = {item.getId(): item for item in model.getListOfFunctionDefinitions()}
        self._functions: dict[str, tuple[list[str], Expression]] = {}
        self._expanding: set[str] = set()
        self._budget = 4 * limits.MAX_TOTAL_SIZE

    def translate(self, node: Any) -> Expression:
        """Translate a tree, writing out the functions that it calls."""
        if node is None:
            raise InputError("it has no formula. Give it one.")
        return self._checked(self._node(node, 0))

    def expand(self, law: Expression, definitions: Mapping[str, Expression]) -> Expression:
        """Write out names in a law."""
        return self._checked(substitute(law, definitions))

    def _checked(self, law: Expression) -> Expression:
        self._budget -= limits.checked_size(law)
        if self._budget < 0:
            raise InputError(limits.TOO_MUCH)
        return law

    def _node(self, node: Any, depth: int) -> Expression:
        if depth > 2 * limits.MAX_DEPTH:
            raise InputError(limits.TOO_DEEP)
        kind, count = node.getType(), node.getNumChildren()
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == libsbml.AST_NAME:
            return Symbol(node.getName())
        if node.isNumber():
            return _number(node)
        if kind == libsbml.AST_TIMES and count > 1:
            return product([self._node(part, depth + 1) for _, part in _operands(node, (kind,))])
        if (kind == libsbml.AST_PLUS and count > 1) or (kind == libsbml.AST_MINUS and count == 2):
            terms = _operands(node, (libsbml.AST_PLUS, libsbml.AST_MINUS))
            return signed_sum([(sign, self._node(term, depth + 1)) for sign, term in terms])
        arguments = [self._node(child, depth + 1) for child in _children(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._call(node.getName(), arguments, depth)
        return _apply(node, arguments)

    def _call(self, name: str, arguments: list[Expression], depth: int) -> Expression:
        if name not in self._functions:
            self._functions[name] = self._function(name, depth)
        formals, body = self._functions[name]
        if len(formals) != len(arguments):
            raise InputError(f"{name!r} takes {len(formals)} argument(s), not {len(arguments)}.")
        return self.expand(body, dict(zip(formals, arguments, strict=True)))

    def _function(self, name: str, depth: int) -> tuple[list[str], Expression]:
        definition = self._definitions.get(name)
        if definition is None or definition.getBody() is None:
            raise InputError(f"the function {name!r} is not defined.")
        if name in self._expanding:
            raise InputError(f"the function {name!r} calls itself, which SBML forbids.")
        if annotated(definition, "operation") == "mod":  # as `to_sbml` has defined it
            return ["a", "b"], call("mod", Symbol("a"), Symbol("b"))
        # Older files stand in for these by a dummy function, and say so only in an annotation.
        for marker in ("annotations/distribution", "annotations/symbols"):
            if marker in definition.getAnnotationString():
                raise InputError(f"{name!r} is a random draw or a derivative: not supported.")
        self._expanding.add(name)
        body = self._checked(self._node(definition.getBody(), depth + 2))
        self._expanding.remove(name)
        count = definition.getNumArguments()
        formals = [definition.getArgument(index).getName() for index in range(count)]
        if free := [used for used in symbols(body) if used not in (*formals, TIME)]:
            raise InputError(f"the function {name!r} uses {free[0]!r}. Make that an argument.")
        return formals, body


def _number(node: Any) -> Number:
    value = node.getValue()
    if node.getType() == libsbml.AST_REAL_E and math.isfinite(node.getMantissa()):
        # libSBML multiplies by a power of ten, which is not the nearest double.
        digits, _, exponent = repr(node.getMantissa()).partition("e")
        value = float(f"{digits}e{int(exponent or 0) + node.getExponent()}")
    if not math.isfinite(value):
        raise InputError(f"it holds the number {value}. Use finite numbers.")
    return Number(value)


def _apply(node: Any, arguments: list[Expression]) -> Expression:
    kind = node.getType()
    if (kind, len(arguments)) in _FIXED:
        return _FIXED[kind, len(arguments)](*arguments)
    if kind in (libsbml.AST_PLUS, libsbml.AST_TIMES):
        return arguments[0] if arguments else _ZERO if kind == libsbml.AST_PLUS else _ONE
    if kind in _RELATIONS and len(arguments) > 1:
        return product(compare(_RELATIONS[kind], *pair) for pair in pairwise(arguments))
    if kind in _FOLDED:
        empty, join = _FOLDED[kind]
        if arguments:
            return reduce(join, arguments)
        if empty is not None:
            return empty
    if kind == libsbml.AST_FUNCTION_PIECEWISE and arguments:
        # With no 'otherwise' the value is undefined, which the engine reports if it is reached.
        law = arguments[-1] if len(arguments) % 2 else call("div", _ZERO, _ZERO)
        for value, test in reversed(list(zip(arguments[::2], arguments[1::2], strict=False))):
            law = call("where", test, value, law)
        return law
    if kind == libsbml.AST_FUNCTION_DELAY:
        raise InputError("delays are not supported. Model the delay as a chain of stages.")
    name = (
        "rateOf"
        if kind == libsbml.AST_FUNCTION_RATE_OF
        else node.getName() or node.getOperatorName()
    )
    raise InputError(f"{name!r} with {len(arguments)} argument(s) is not supported.")
