"""Carry names that SBML does not allow as identifiers, such as β, through a file and back."""

import re
from typing import Any

from pymc_srn.network.scanner import Scanner

_NUMBERED = re.compile(r"_reaction_[0-9]+_*")


def to_id(name: str) -> str:
    """Spell a name in ASCII, and a member of a family without its brackets."""
    name = re.sub(r"[^\w\x80-\U0010ffff]", "_", name.removesuffix("]").replace(", ", ","))
    return "".join(char if char.isascii() else f"_u{ord(char):04x}_" for char in name)


def numbered_id(number: int) -> str:
    """Identify a reaction that has no label, or one that is also another thing's name."""
    return f"_reaction_{number}"


def is_name(text: str) -> bool:
    """Tell whether a network's text would read something as one name, or as none if it is empty."""
    return Scanner(1, text).name() == text


def original_name(element: Any) -> str:
    """Return an element's identifier, or the name that it was made from."""
    identifier, name = element.getId(), element.getName()
    numbered = element.getElementName() == "reaction" and _NUMBERED.fullmatch(identifier)
    if (numbered or to_id(name) == identifier) and is_name(name):
        return name
    return identifier


def unused(name: str, taken: set[str]) -> str:
    """Lengthen a name until it is free, and take it."""
    while name in taken:
        name += "_"
    taken.add(name)
    return name
