"""Write out the lines that have indices, once for each label.

A name with subscripts, such as ``S[a]``, stands for a *family*. Each *member* of that, such as
``S[young]``, is an ordinary species, definition, label or rate.
"""

import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from itertools import islice, product
from math import prod
from typing import Any, NamedTuple

from pymc_srn.arguments import plain_labels
from pymc_srn.errors import InputError, suggest
from pymc_srn.network import limits
from pymc_srn.network.expression import Call, Expression, Number, Symbol, symbols
from pymc_srn.network.formula import call, signed_sum
from pymc_srn.network.scanner import Scanner

Labels = tuple[Hashable, ...]
Positions = Mapping[str, int]  # of each index that is bound, among its labels

_SHIFTED = re.compile(r"(\w+)\s*([-+])\s*([0-9]{1,9})")
_UNUSABLE_LABEL = re.compile(r"[][,#\n\r]| \(|^\s|\s$|^$")


class Family(NamedTuple):
    """The axes of an indexed name."""

    name: str
    dims: tuple[str, ...]
    labels: tuple[Labels, ...]

    def members(self) -> list[str]:
        """Return the name of every combination of labels, with the last axis varying fastest."""
        return [member_name(self.name, labels) for labels in product(*self.labels)]


def member_name(family: str, labels: Iterable[Hashable]) -> str:
    """Return the name of one member."""
    return f"{family}[{', '.join(map(str, labels))}]"


def family_name(name: str) -> str:
    """Return a name without its subscripts."""
    return name.partition("[")[0]


def read_indices(given: Any) -> dict[str, Labels]:
    """Check the argument ``indices``."""
    example = "as in indices={'a': ['young', 'old']}"
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(f"indices maps names to labels, {example}; got {given!r}.")
    found = {}
    for index, labels in given.items():
        if not (isinstance(index, str) and index.isidentifier()):
            raise InputError(f"An index needs a name, {example}; got {index!r}.")
        is_list = isinstance(labels, Iterable) and not isinstance(labels, str | set | frozenset)
        if not is_list or not 0 < len(labels := _first(labels)) <= limits.MAX_REACTIONS:
            raise InputError(
                f"The index {index!r} needs a list of 1 to {limits.MAX_REACTIONS:,} labels, "
                f"{example} or range(5)."
            )
        seen = set()
        for label in labels:
            if not isinstance(label, str | int | float) or _UNUSABLE_LABEL.search(str(label)):
                raise InputError(
                    f"The index {index!r} has the label {label!r}. Give numbers, or text without "
                    "brackets, commas or '#', such as '0-4'."
                )
            if str(label) in seen:
                raise InputError(f"The index {index!r} has the label {label!r} twice.")
            seen.add(str(label))
        found[index] = labels
    return found


def _first(labels: Iterable[Hashable]) -> Labels:
    """Return some labels, but only one past the limit."""
    return tuple(plain_labels(islice(labels, limits.MAX_REACTIONS + 1)))


class _Subscript(NamedTuple):
    """An index with a shift, or else one label."""

    name: str  # of the index
    shift: int = 0
    label: str = ""


class Indices:
    """Writes out names and laws, and learns from them which axes each family has."""

    def __init__(self, labels: Mapping[str, Labels]) -> None:
        self._labels = labels
        self._texts = {index: [*map(str, own)] for index, own in labels.items()}
        self._written: dict[str, tuple[Scanner, tuple[_Subscript, ...]]] = {}
        self._size = 0
        self.members: set[str] = set()  # all that have been written out

    def bindings(
        self, scanner: Scanner, heads: Iterable[str], laws: Iterable[Expression]
    ) -> Iterator[Positions]:
        """Yield each choice of the indices in some names for which all those members exist."""
        heads = list(heads)
        subscripts = [own for name in heads for own in self._subscripts(scanner, name)]
        free = list(dict.fromkeys(own.name for own in subscripts if own.name))
        count = prod(len(self._labels[index]) for index in free)
        if count > limits.MAX_REACTIONS:
            problem = f"this line stands for {count:,}, and the limit is {limits.MAX_REACTIONS:,}."
            raise scanner.error(f"{problem} Give the indices fewer labels.", 0)
        sizes = [self._checked_size(scanner, law, set(free)) for law in laws]
        if max(sizes, default=0) > limits.MAX_LAW_SIZE:
            raise scanner.error(limits.TOO_LONG, 0)
        self._size += count * sum(sizes)
        if self._size > limits.MAX_TOTAL_SIZE:
            raise scanner.error(limits.TOO_MUCH, 0)

        is_used = False
        for places in product(*(range(len(self._labels[index])) for index in free)):
            positions = dict(zip(free, places, strict=True))
            if all(self.member(name, positions) or not name for name in heads):
                is_used = True
                yield positions
        if not is_used:
            raise scanner.error("no label has the neighbour that this line asks for.", 0)

    def member(self, name: str, positions: Positions) -> str:
        """Return the member that a name stands for, or an empty string past an index's ends."""
        if name not in self._written:
            return name
        labels = []
        for index, shift, label in self._written[name][1]:
            if index and not 0 <= positions[index] + shift < len(self._texts[index]):
                return ""
            labels.append(self._texts[index][positions[index] + shift] if index else label)
        self.members.add(member := member_name(family_name(name), labels))
        return member

    def written_out(self, law: Expression, positions: Positions) -> Expression:
        """Return a law of members. One that does not exist is 0, and a sum leaves out its term."""
        if isinstance(law, Symbol):
            return Symbol(name) if (name := self.member(law.name, positions)) else Number(0.0)
        if isinstance(law, Number):
            return law
        if law.op != "sum":
            return call(law.op, *(self.written_out(part, positions) for part in law.args))
        term, index = law.args[0], symbols(law.args[1])[0]
        # Only the members that the summed index picks can rule out a term.
        shifted = [name for name in symbols(term) if self._is_shifted_along(name, index)]
        terms = []
        for place in range(len(self._labels[index])):
            inner = {**positions, index: place}
            if all(self._is_within(name, index, place) for name in shifted):
                terms.append((True, self.written_out(term, inner)))
        return signed_sum(terms) if terms else Number(0.0)

    def _is_shifted_along(self, name: str, index: str) -> bool:
        subscripts = self._written[name][1] if name in self._written else ()
        return any(own.name == index and own.shift for own in subscripts)

    def _is_within(self, name: str, index: str, place: int) -> bool:
        shifts = (own.shift for own in self._written[name][1] if own.name == index)
        return all(0 <= place + shift < len(self._labels[index]) for shift in shifts)

    def _checked_size(self, scanner: Scanner, law: Expression, bound: set[str]) -> int:
        """Count the nodes that a law will have, and refuse any index that is not bound."""
        if isinstance(law, Symbol):
            for own in self._subscripts(scanner, law.name):
                if own.name and own.name not in bound:
                    problem = (
                        f"the index {own.name!r} is not bound. Use it in this line's species or "
                        f"label, or add up over it with sum(..., {own.name})."
                    )
                    raise scanner.error(problem, scanner.column_of(law.name))
        if not isinstance(law, Call):
            return 1
        if law.op != "sum":
            return 1 + sum(self._checked_size(scanner, part, bound) for part in law.args)
        index, column = symbols(law.args[1])[0], scanner.column_of("sum")
        if index not in self._labels:
            raise scanner.error(self._unknown(index), column)
        if index in bound:
            problem = (
                f"the index {index!r} is bound already, so sum cannot run over it. Give indices= "
                "a second index with the same labels."
            )
            raise scanner.error(problem, column)
        term = self._checked_size(scanner, law.args[0], bound | {index})
        return len(self._labels[index]) * (term + 1)

    def _subscripts(self, scanner: Scanner, name: str) -> tuple[_Subscript, ...]:
        if "[" not in name:
            return ()
        if name not in self._written:
            texts = (text.strip() for text in name.partition("[")[2][:-1].split(","))
            self._written[name] = scanner, tuple(self._subscript(scanner, name, x) for x in texts)
        return self._written[name][1]

    def _subscript(self, scanner: Scanner, name: str, text: str) -> _Subscript:
        if text in self._labels:
            return _Subscript(text)
        if (shifted := _SHIFTED.fullmatch(text)) and shifted[1] in self._labels:
            return _Subscript(shifted[1], int(shifted[2] + shifted[3]))
        if any(text in texts for texts in self._texts.values()):
            return _Subscript("", label=text)
        raise scanner.error(self._unknown(shifted[1] if shifted else text), scanner.column_of(name))

    def _unknown(self, text: str) -> str:
        if not self._labels:
            return f"{text!r} is no index. Give its labels, as in indices={{{text!r}: ['x', 'y']}}."
        known = [*self._labels, *(label for texts in self._texts.values() for label in texts)]
        return f"{text!r} is neither an index nor a label in indices=.{suggest(text, known)}"

    def families(self) -> dict[str, Family]:
        """Return the family of each name that was written with subscripts."""
        uses: dict[str, list[str]] = {}
        for name in self._written:
            uses.setdefault(family_name(name), []).append(name)
        return {family: self._family(family, names) for family, names in uses.items()}

    def _family(self, family: str, names: list[str]) -> Family:
        axes = len(self._written[names[0]][1])
        for name in names:
            scanner, subscripts = self._written[name]
            if len(subscripts) != axes:
                problem = f"{name} has {len(subscripts)} subscript(s), but {names[0]} has {axes}."
                raise scanner.error(problem, scanner.column_of(name))
        dims: list[str] = []
        labels = [self._labels[self._widest(names, axis)] for axis in range(axes)]
        for own in labels:
            # Indices with the same labels are one dimension, unless a family needs both.
            alike = [index for index, other in self._labels.items() if other == own]
            spare = f"{alike[0]}_{len(dims) + 1}"
            dims.append(next((index for index in alike if index not in dims), spare))
        return Family(family, tuple(dims), tuple(labels))

    def _widest(self, names: list[str], axis: int) -> str:
        """Return the index of one axis of a family, which must have the labels of all its uses."""
        uses = {name: self._written[name][1][axis] for name in names}
        wanted = {name: set(self._texts.get(own.name, [own.label])) for name, own in uses.items()}
        every = set().union(*wanted.values())
        indices = [own.name for own in uses.values() if own.name] or [*self._texts]
        widest = max(indices, key=lambda index: len(every.intersection(self._texts[index])))
        for name, own in wanted.items():
            if odd := sorted(own.difference(self._texts[widest])):
                scanner = self._written[name][0]
                problem = (
                    f"{name} takes the label {odd[0]!r}, but {family_name(name)} goes by the index "
                    f"{widest!r}, which has {len(self._texts[widest])} others. Give its indices "
                    "the same labels."
                )
                raise scanner.error(problem, scanner.column_of(name))
        return widest
