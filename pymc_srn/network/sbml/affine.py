"""Write a formula as ``slope * name + rest``, to find the time in a trigger or a dose in a sum."""

from pymc_srn.network.expression import Call, Expression, Number, Symbol, evaluate, symbols
from pymc_srn.network.formula import call

ZERO, ONE = Number(0.0), Number(1.0)


def combine(op: str, left: Expression, right: Expression) -> Expression:
    """Add, subtract, multiply or divide, leaving out what has no effect and working out numbers."""
    if op == "sub" and isinstance(right, Call) and right.op == "neg":
        return combine("add", left, right.args[0])
    neutral = ZERO if op in ("add", "sub") else ONE
    if right == neutral:
        return left
    if left == neutral and op in ("add", "mul"):
        return right
    if (op == "mul" and ZERO in (left, right)) or (op == "div" and left == ZERO):
        return ZERO
    result = call("neg", right) if left == ZERO else call(op, left, right)
    return result if symbols(result) else Number(float(evaluate(result, {})))


def affine(formula: Expression, name: str) -> tuple[Expression, Expression] | None:
    """Return the slope and the rest, or None if the formula is not of that form."""
    if name not in symbols(formula):
        return ZERO, formula
    match formula:
        case Symbol():
            return ONE, ZERO
        case Call("neg", (operand,)):
            return affine(call("sub", ZERO, operand), name)
        case Call("add" | "sub" | "mul" | "div" as op, (left, right)):
            first, second = affine(left, name), affine(right, name)
            if first is None or second is None:
                return None
            if op in ("add", "sub"):
                return combine(op, first[0], second[0]), combine(op, first[1], second[1])
            if second[0] == ZERO:
                return combine(op, first[0], second[1]), combine(op, first[1], second[1])
            if first[0] == ZERO and op == "mul":
                return combine(op, first[1], second[0]), combine(op, first[1], second[1])
    return None
