"""Build rate laws, and write them as text that parses back to the same tree."""

from collections.abc import Mapping, Sequence

from pymc_srn.network.expression import Call, Expression, Number, Symbol

COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(6)
INFIX = {
    "lt": (" < ", COMPARISON),
    "le": (" <= ", COMPARISON),
    "eq": (" == ", COMPARISON),
    "add": (" + ", SUM),
    "sub": (" - ", SUM),
    "mul": (" * ", PRODUCT),
    "div": (" / ", PRODUCT),
    "pow": ("^", POWER),
}
# A longer sum is built in groups, or a total over many species would count as deep nesting.
_RUN = 32


def call(op: str, *args: Expression) -> Expression:
    """Apply an operation. A negated literal becomes a literal, so each text has one tree."""
    if op == "neg" and isinstance(args[0], Number):
        return Number(0.0 - args[0].value)
    return Call(op, args)


def compare(relation: str, left: Expression, right: Expression) -> Expression:
    """Express one of ``< <= > >= == !=`` by the three comparisons that laws have."""
    if relation == "!=":
        return call("eq", call("eq", left, right), Number(0.0))
    if relation.startswith(">"):
        left, right = right, left
    return call("eq" if relation == "==" else "le" if "=" in relation else "lt", left, right)


def signed_sum(terms: Sequence[tuple[bool, Expression]]) -> Expression:
    """Add up (is positive, term) pairs, with signs taken relative to the first."""
    if len(terms) > _RUN:
        groups = [terms[first : first + _RUN] for first in range(0, len(terms), _RUN)]
        return signed_sum([(group[0][0], signed_sum(group)) for group in groups])
    leading, total = terms[0]
    for sign, term in terms[1:]:
        total = call("add" if sign == leading else "sub", total, term)
    return total


def substitute(expression: Expression, definitions: Mapping[str, Expression]) -> Expression:
    """Replace names by their definitions."""
    if isinstance(expression, Symbol):
        return definitions.get(expression.name, expression)
    if isinstance(expression, Number):
        return expression
    return call(expression.op, *[substitute(part, definitions) for part in expression.args])


def format_number(value: float) -> str:
    """Write a number with every digit that it needs and no more."""
    return repr(float(value)).removesuffix(".0")


def format_law(expression: Expression) -> str:
    """Write a law in the syntax of a network's text."""
    return _format(expression, COMPARISON)


def _format(node: Expression, context: int, run: int = 1) -> str:
    """Write a node, in brackets if it binds less than `context` asks or ends a full run."""
    if isinstance(node, Symbol):
        return node.name
    if isinstance(node, Number):
        text, level = format_number(node.value), SIGN if node.value < 0 else ATOM
    elif node.op == "neg":
        text, level = "-" + _format(node.args[0], POWER), SIGN
    elif node.op in INFIX:
        sign, level = INFIX[node.op]
        if level == SUM and run == _RUN:
            return f"({_format(node, SUM)})"
        chains = level in (SUM, PRODUCT)
        left = _format(node.args[0], level if chains else level + 1, run + 1 if level == SUM else 1)
        text = left + sign + _format(node.args[1], level + 1)
    else:
        return f"{node.op}({', '.join([_format(part, COMPARISON) for part in node.args])})"
    return f"({text})" if level < context else text
