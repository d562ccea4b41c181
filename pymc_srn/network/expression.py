"""Rate laws as small syntax trees, which are interpreted and never executed as code."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gamma


@dataclass(frozen=True, slots=True)
class Number:
    """A literal."""

    value: float


@dataclass(frozen=True, slots=True)
class Symbol:
    """The count of a species or the value of a rate."""

    name: str


@dataclass(frozen=True, slots=True)
class Call:
    """One of the operations in `ARITY`, applied to its arguments."""

    op: str
    args: tuple[Expression, ...]


Expression = Number | Symbol | Call

# Comparisons give 1 or 0, and ``where(test, a, b)`` is ``a`` unless the test is 0.
# ``mod(a, b)`` is ``a - b * floor(a / b)``, so it has the sign of ``b``, as Python's ``%`` has.
_OPERATIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "add": (2, np.add),
    "sub": (2, np.subtract),
    "mul": (2, np.multiply),
    "div": (2, np.divide),
    "pow": (2, np.power),
    "mod": (2, np.mod),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "lt": (2, np.less),
    "le": (2, np.less_equal),
    "eq": (2, np.equal),
    "neg": (1, np.negative),
    "exp": (1, np.exp),
    "log": (1, np.log),
    "sqrt": (1, np.sqrt),
    "abs": (1, np.abs),
    "floor": (1, np.floor),
    "ceil": (1, np.ceil),
    "sin": (1, np.sin),
    "cos": (1, np.cos),
    "tanh": (1, np.tanh),
    "factorial": (1, lambda x: gamma(x + 1)),
    "where": (3, lambda test, a, b: np.where(test != 0, a, b)),
}
ARITY = {op: arity for op, (arity, _) in _OPERATIONS.items()}


def symbols(expression: Expression) -> tuple[str, ...]:
    """Return the names in an expression, in order of first appearance."""
    found: dict[str, None] = {}
    pending = [expression]
    while pending:
        node = pending.pop()
        if isinstance(node, Symbol):
            found[node.name] = None
        elif isinstance(node, Call):
            pending.extend(reversed(node.args))
    return tuple(found)


def factors(expression: Expression) -> list[Expression]:
    """Split an expression into the terms whose product it is."""
    match expression:
        case Call("mul", (left, right)):
            return factors(left) + factors(right)
        case Call("div", (top, bottom)):
            return factors(top) + [Call("div", (Number(1.0), part)) for part in factors(bottom)]
    return [] if expression == Number(1.0) else [expression]


def product(terms: Iterable[Expression]) -> Expression:
    """Multiply expressions; the product of none is 1."""
    result: Expression | None = None
    for term in terms:
        result = term if result is None else Call("mul", (result, term))
    return Number(1.0) if result is None else result


def linear_form(expression: Expression) -> tuple[dict[str, float], float] | None:
    """Return the coefficients that are not 0 and the constant, or None unless it is linear."""
    if not symbols(expression):
        return {}, float(evaluate(expression, {}))
    if not isinstance(expression, Call):
        return dict.fromkeys(symbols(expression), 1.0), 0.0
    op, forms = expression.op, [form for part in expression.args if (form := linear_form(part))]
    if len(forms) < len(expression.args):
        return None
    if op in ("add", "sub", "neg"):
        terms = [*zip([1.0 if op == "add" else -1.0, 1.0], reversed(forms), strict=False)][::-1]
    elif op == "mul" and not (forms[0][0] and forms[1][0]):
        number, form = forms[::-1] if forms[0][0] else forms
        terms = [(number[1], form)]
    elif op == "div" and not forms[1][0] and forms[1][1]:
        terms = [(1 / forms[1][1], forms[0])]
    else:
        return None
    weights: dict[str, float] = {}
    for scale, (own, _) in terms:
        weights |= {name: weights.get(name, 0.0) + scale * w for name, w in own.items()}
    constant = sum(scale * own for scale, (_, own) in terms)
    return {name: w for name, w in weights.items() if w}, constant


def is_whole(expression: Expression) -> bool:
    """Say whether an expression is sure to be a whole number when all its names are."""
    if not isinstance(expression, Call):
        return isinstance(expression, Symbol) or expression.value % 1 == 0
    if expression.op in ("add", "sub", "mul", "neg", "abs", "min", "max", "mod", "where"):
        return all(map(is_whole, expression.args))
    return expression.op in ("lt", "le", "eq", "floor", "ceil")


def evaluate(expression: Expression, values: Mapping[str, Any]) -> np.ndarray:
    """Evaluate an expression with NumPy, broadcasting over array values."""
    if isinstance(expression, Number):
        return np.asarray(expression.value, dtype=float)
    if isinstance(expression, Symbol):
        return np.asarray(values[expression.name], dtype=float)
    arguments = [evaluate(argument, values) for argument in expression.args]
    with np.errstate(all="ignore"):
        return np.asarray(_OPERATIONS[expression.op][1](*arguments), dtype=float)
