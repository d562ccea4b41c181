"""Read names, numbers and rate laws from one line of text, knowing the place of each."""

import math
import re
from functools import reduce

from pymc_srn.errors import InputError, suggest
from pymc_srn.network.expression import ARITY, Call, Expression, Number, Symbol
from pymc_srn.network.formula import INFIX, call, compare, signed_sum
from pymc_srn.network.limits import MAX_DEPTH, MAX_LAW_SIZE, TOO_DEEP, TOO_LONG, checked_size

FUNCTIONS = {name: name for name in ARITY if name not in INFIX and name != "neg"}
FUNCTIONS |= {"ln": "log", "pow": "pow"}
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_SUBSCRIPTS = re.compile(r"\[[^][]*\]")
_SPACE = re.compile(r"\s*")
# The parser's depth counts stack frames: five for a bracket, one for a sign or an exponent.
_MAX_FRAMES = 6 * MAX_DEPTH + 1


def error_at(number: int, line: str, column: int, problem: str) -> InputError:
    """Make an error that shows a line with a mark under a column, which counts from 0."""
    first = max(0, column - 60)
    shown = "".join(char if char.isprintable() else " " for char in line[first : column + 40])
    mark = " " * (column - first) + "^"
    return InputError(f"Line {number}, column {column + 1}: {problem}\n    {shown}\n    {mark}")


class Scanner:
    """A cursor in a line.

    Tokens are read on demand because they depend on the place: ``2E1`` is two molecules of E1
    beside an arrow, and twenty in a law.
    """

    def __init__(self, number: int, line: str) -> None:
        self.number = number
        self.line = line
        self.column = 0
        self.mentions: dict[str, int] = {}  # the column where each name is first used in a law
        self.size = 0  # of the laws read so far
        self._operands = 0
        self.advance(0)

    def advance(self, characters: int) -> None:
        """Move past some characters and the space after them."""
        space = _SPACE.match(self.line, self.column + characters)
        self.column = space.end() if space else len(self.line)

    def error(self, problem: str, column: int | None = None) -> InputError:
        """Make an error at the cursor, or at an earlier column."""
        return error_at(self.number, self.line, self.column if column is None else column, problem)

    def expected(self, wanted: str, hint: str = "") -> InputError:
        """Make an error that sets what should come next against what does."""
        found = "the end of the line" if self.done else repr(self.line[self.column])
        return self.error(f"expected {wanted}, but found {found}. {hint}".rstrip())

    @property
    def done(self) -> bool:
        """Whether nothing is left."""
        return self.column == len(self.line)

    def take(self, *options: str) -> str:
        """Consume and return the first option that comes next, or an empty string."""
        for option in options:
            if self.line.startswith(option, self.column):
                self.advance(len(option))
                return option
        return ""

    def match(self, pattern: re.Pattern[str]) -> str:
        """Consume and return what a pattern matches next, or an empty string."""
        found = pattern.match(self.line, self.column)
        text = found.group() if found else ""
        self.advance(len(text))
        return text

    def name(self) -> str:
        """Consume and return an identifier, which may hold subscript digits, or an empty string."""
        line, end = self.line, self.column
        if not line[end : end + 1].isidentifier():
            return ""
        while end < len(line) and (f"_{line[end]}".isidentifier() or "₀" <= line[end] <= "₉"):
            end += 1
        name = line[self.column : end]
        self.advance(len(name))
        return name

    def indexed_name(self) -> str:
        """Consume and return an identifier with any subscripts, as in ``S[a + 1]``."""
        name = self.name()
        if not (name and self.line.startswith("[", self.column)):
            return name
        if not (subscripts := self.match(_SUBSCRIPTS)):
            raise self.error("this '[' is not closed. A subscript reads S[a] or contact[a, b].")
        return name + subscripts

    def column_of(self, name: str) -> int:
        """Return where a name is first used in a law, or else where it or its family is written."""
        family = name.partition("[")[0]
        found = re.search(rf"(?<!\w){re.escape(family)}(?!\w)", self.line)
        return self.mentions.get(name, found.start() if found else 0)

    def law(self) -> Expression:
        """Consume and return an expression."""
        first, self._operands = self.column, 0
        law = self._comparison(0)
        try:
            self.size += checked_size(law)
        except InputError as error:
            raise self.error(str(error), first) from None
        return law

    def _comparison(self, depth: int) -> Expression:
        left = self._sum(depth)
        if relation := self.take("<=", ">=", "==", "!=", "<", ">"):
            return compare(relation, left, self._sum(depth))
        return left

    def _sum(self, depth: int) -> Expression:
        terms = [(True, self._product(depth))]
        while sign := self.take("+", "-", "−"):
            terms.append((sign == "+", self._product(depth)))
        return signed_sum(terms)

    def _product(self, depth: int) -> Expression:
        result = self._power(depth)
        while sign := self.take("*", "/"):
            result = call("div" if sign == "/" else "mul", result, self._power(depth))
        return result

    def _power(self, depth: int) -> Expression:
        if depth > _MAX_FRAMES:
            raise self.error(TOO_DEEP)
        if sign := self.take("+", "-", "−"):
            operand = self._power(depth + 1)
            return operand if sign == "+" else call("neg", operand)
        base = self._atom(depth)
        if self.take("^", "**"):
            return call("pow", base, self._power(depth + 1))
        return base

    def _atom(self, depth: int) -> Expression:
        first = self.column
        self._operands += 1
        if self._operands > 2 * MAX_LAW_SIZE:
            raise self.error(TOO_LONG)
        if digits := self.match(_NUMBER):
            if not math.isfinite(float(digits)):
                raise self.error("this number is too large.", first)
            return Number(float(digits))
        name = self.indexed_name()
        if not self.take("("):
            if not name:
                raise self.expected("a name, a number or '('")
            self.mentions.setdefault(name, first)
            return Symbol(name)
        if name and name not in FUNCTIONS and name != "sum":
            problem = f"{name!r} is not a function. To multiply, write '{name} * (...)'."
            raise self.error(problem + suggest(name, FUNCTIONS), first)
        arguments = [self._comparison(depth + 5)]
        while name and self.take(","):
            arguments.append(self._comparison(depth + 5))
        if not self.take(")"):
            raise self.expected("an operator or ')'", f"The '(' near column {first + 1} is open.")
        return self._apply(name, arguments, first) if name else arguments[0]

    def _apply(self, name: str, arguments: list[Expression], column: int) -> Expression:
        if name == "sum":  # which `pymc_srn.network.indices` writes out
            if len(arguments) != 2 or not isinstance(arguments[1], Symbol):
                raise self.error("sum takes a term and an index, as in sum(I[b], b).", column)
            return Call("sum", tuple(arguments))
        op = FUNCTIONS[name]
        if op in ("min", "max") and len(arguments) > 2:
            return reduce(lambda left, right: call(op, left, right), arguments)
        if len(arguments) != ARITY[op]:
            raise self.error(f"{name} takes {ARITY[op]} argument(s), not {len(arguments)}.", column)
        return call(op, *arguments)
