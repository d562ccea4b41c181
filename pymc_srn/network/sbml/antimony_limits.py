"""Refuse at once the Antimony that would break its library, or keep it busy for minutes."""

import re
from collections import Counter, defaultdict
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import accumulate

from pymc_srn.errors import InputError
from pymc_srn.network import limits

_COMMENTARY = re.compile(r'```.*?(?:```|\Z)|"[^"\n]*"|/\*.*?(?:\*/|\Z)|(?://|#)[^\n]*', re.DOTALL)
_NAME = re.compile(r"\b[A-Za-z_]\w*+")
_ARROW = re.compile("[-=]>")
_BLOCK = re.compile(r"\s*+(?:end\b|(?:model|module|function)\b[\s*]*+(\w+))")
_INSTANCE = re.compile(r":\s*+(\w++)\s*+\(")
_DEFINED = re.compile(r"\b(\w++)\s*+:?=(?![=>])")
_LABELLED_REACTION = re.compile(r"\b(\w++)\s*+:[^;:=>]*+=?>[^;:]*+;")
_LONG_INTEGER = re.compile(r"(?<![\w.])\d{16}(?![\w.])")

Definitions = dict[str, tuple[int, list[str]]]
"""For each name, its line and the names in its formula."""


def check_code(text: str) -> None:
    """Check a model's text against the limits, without translating it."""
    code = _COMMENTARY.sub(lambda found: "\n" * found.group().count("\n"), text)
    if len(code) > limits.MAX_CHARACTERS:
        raise InputError(f"the model is over {limits.MAX_CHARACTERS:,} characters long.")
    module = ""
    reactions: Counter[str] = Counter()
    species: dict[str, set[str]] = defaultdict(set)
    definitions: dict[str, Definitions] = defaultdict(dict)
    for number, line in enumerate(code.split("\n"), start=1):
        _check_line(line, number)
        for statement in line.split(";"):
            if block := _BLOCK.match(statement):
                module = block[1] or ""
            if _ARROW.search(statement):
                reactions[module] += 1
                sides = re.split(r"\bin\b", statement.rpartition(":")[2])[0]
                species[module].update(_NAME.findall(sides))
            for name in _INSTANCE.findall(statement):
                reactions[module] += reactions[name] or 1
            for count, limit, noun in (
                (reactions[module], limits.MAX_REACTIONS, "reactions, with modules written out"),
                (len(species[module]), limits.MAX_SPECIES, "species"),
            ):
                if count > limit:
                    raise InputError(f"line {number}: the limit is {limit:,} {noun}.")
        # In a formula, a reaction's label stands for its law.
        for statement in _LABELLED_REACTION.sub(r"\1 = ", line).split(";"):
            parts = _DEFINED.split(statement)
            for name, formula in zip(parts[1::2], parts[2::2], strict=True):
                definitions[module][name] = number, _NAME.findall(formula)
    for own in definitions.values():
        with suppress(CycleError):  # Antimony names these itself.
            _check_definitions(own)


def _check_line(line: str, number: int) -> None:
    if foreign := re.search(r"[^\0-\x7f]", line):
        raise InputError(
            f"line {number} has {foreign.group()!r}, but Antimony's names and operators are"
            " ASCII. Respell it, or write the model in Network's own syntax."
        )
    for digits in _LONG_INTEGER.findall(line):
        if int(digits) % 10 and 10**15 < int(digits) <= limits.MAX_COUNT:
            raise InputError(
                f"line {number}: Antimony would round {digits} to 15 digits. Set it afterwards,"
                " with network.replace."
            )
    for statement in line.split(";"):
        if len(re.findall(r"[-+*/^]", statement)) > limits.MAX_LAW_SIZE // 2:
            raise InputError(f"line {number}: {limits.TOO_LONG}")
        depths = accumulate(1 if char == "(" else -1 for char in re.findall("[()]", statement))
        if max(depths, default=0) > limits.MAX_DEPTH:
            raise InputError(f"line {number}: {limits.TOO_DEEP}")


def _check_definitions(definitions: Definitions) -> None:
    """Count the paths through the definitions, all of which Antimony walks to look for circles."""
    needs = {
        name: [other for other in used if other in definitions and other != name]
        for name, (_, used) in definitions.items()
    }
    paths: dict[str, int] = {}
    depths: dict[str, int] = {}
    for name in TopologicalSorter(needs).static_order():
        paths[name] = 1 + sum(paths[other] for other in needs[name])
        depths[name] = 1 + max((depths[other] for other in needs[name]), default=0)
        place = f"line {definitions[name][0]}"
        if paths[name] > limits.MAX_TOTAL_SIZE:
            raise InputError(
                f"{place}: {name!r} has more than {limits.MAX_TOTAL_SIZE:,} names once its"
                " definitions are written out. Simplify them."
            )
        if depths[name] > limits.MAX_ANTIMONY_CHAIN:
            raise InputError(
                f"{place}: {name!r} ends a chain of more than {limits.MAX_ANTIMONY_CHAIN}"
                " definitions, which stalls Antimony. Shorten it."
            )
