"""Parse SBML with libSBML, and refuse what it lost on the way or we cannot model."""

import re
from typing import Any
from xml.parsers import expat

import libsbml

from pymc_srn.errors import InputError
from pymc_srn.network import limits

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
# Parts of required packages that only describe a model.
_DESCRIPTIVE = re.compile(r"port|listOfPorts|(listOfU|u)ncert\w+")
# A choice between laws takes up to three elements for each level of an expression.
_MAX_XML_DEPTH = 3 * limits.MAX_DEPTH + 20
_MAX_ELEMENTS = 4 * limits.MAX_TOTAL_SIZE
# Faults that leave the model whole: an omitted attribute, an empty list, or faulty commentary.
_HARMLESS_FAULTS = (
    range(10307, 10311),  # metaid and sboTerm
    range(10401, 10405),  # annotations
    range(10801, 10806),  # notes
    range(99401, 99408),  # RDF
    (10311, 20203, 20409, 21103, 21123),  # the spelling of units, and empty lists
)
# libSBML reads a number as far as it can, so that 2,5 would be 2.
_WHOLE, _REAL = r"[-+]?[0-9]+", r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?|inf|nan)"
_NUMBERS = {
    "integer": rf"{_WHOLE}(?:\.0*)?",
    "rational": rf"{_WHOLE}\s*<sep/>\s*{_WHOLE}",
    "e-notation": rf"{_REAL}\s*<sep/>\s*{_WHOLE}",
}
# Names in laws, each of which brings an operation with it, but for a few in every reaction.
_MAX_NAMES = limits.MAX_TOTAL_SIZE // 2 + 2 * limits.MAX_REACTIONS
_OMITTED = re.compile(
    r"attribute '(constant|boundaryCondition|hasOnlySubstanceUnits|reversible|fast|exponent|scale"
    r"|multiplier|persistent|initialValue|useValues[Ff]romTriggerTime)' is missing"
    r"|Attribute 'fast' is not part"
)


def parse_document(text: str) -> Any:
    """Return a libSBML document that holds a whole model of a kind that we support."""
    # The text is decoded by now, so its own declaration may be untrue. Lines keep their numbers.
    head = re.match(r"\s*(<\?xml\s[^>]*\?>)?", text)
    skipped = head.group() if head else ""
    text = (
        '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * skipped.count("\n") + text[len(skipped) :]
    )
    _Survey().run(text)
    document = libsbml.readSBMLFromString(text)
    if document.getModel() is not None:
        _refuse_unsupported(document.getModel())
    for index in range(document.getNumErrors()):
        fault = document.getError(index)
        message = " ".join(fault.getMessage().split())
        harmless = any(fault.getErrorId() in codes for codes in _HARMLESS_FAULTS)
        if (fault.isError() or fault.isFatal()) and not (harmless or _OMITTED.search(message)):
            detail = fault.getMessage().strip().splitlines()[-1].strip()
            raise InputError(
                f"line {fault.getLine()} is not valid SBML, and part of the model could be lost:"
                f" {fault.getShortMessage()}. {detail}"
            )
    if document.getModel() is None or not document.getModel().getNumReactions():
        raise InputError("the file has no model with reactions.")
    return document


def _refuse_unsupported(model: Any) -> None:
    found = []
    if rates := [rule.getVariable() for rule in model.getListOfRules() if rule.isRate()]:
        found.append(f"rate rules (for {some(rates)}) are not supported. Write them as reactions")
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        found.append("algebraic rules are not supported. Write them as assignment rules")
    if found:
        raise InputError("; and ".join(found) + ".")


def some(names: list[str]) -> str:
    """List the first few names, for a message."""
    return ", ".join(map(repr, names[:5])) + ", ..." * (len(names) > 5)


class _Survey:
    """A streaming pass ahead of libSBML, which overflows its stack on deeply nested input."""

    def __init__(self) -> None:
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.open: list[str] = []
        self.required: set[str] = set()
        self.counts = {"element": 0, "species": 0, "reaction": 0, "ci": 0, "in math": 0}
        self.number: list[str] = []  # the pieces of the last <cn>
        self.attributes: dict[str, str] = {}

    def run(self, text: str) -> None:
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._text
        self.parser.EntityDeclHandler = lambda *_: self._refuse("XML entities are not supported.")
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            raise InputError(
                f"line {error.lineno} is not well-formed XML ({expat.ErrorString(error.code)})."
                " Is the file complete? For Antimony, use Network.from_antimony."
            ) from None

    def _refuse(self, problem: str) -> None:
        raise InputError(f"line {self.parser.CurrentLineNumber}: {problem}")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        namespace, _, name = tag.rpartition(" ")
        if not self.open:
            if name != "sbml":
                self._refuse(f"this is not SBML: its root is <{name}>, not <sbml>.")
            self.required = {
                key.removesuffix(" required")
                for key, value in attributes.items()
                if key.endswith(" required") and value.strip() in ("true", "1")
            }
        self.open.append(name)
        self._check_size(name)
        if name == "cn":
            self.number, self.attributes = [], attributes
        elif name == "sep":
            self.number.append("<sep/>")
        package = _PACKAGE.match(namespace)
        if package and namespace in self.required and not _DESCRIPTIVE.fullmatch(name):
            remedy = "Flatten the model first." if package[1] == "comp" else "Use core SBML."
            self._refuse(f"the SBML package {package[1]!r} is not supported. {remedy}")
        if name == "reaction" and attributes.get("fast", "").strip() in ("true", "1"):
            self._refuse(
                f"fast reactions ({attributes.get('id')!r}) are not supported. Give it its true"
                " rates, and fast='false'."
            )

    def _text(self, text: str) -> None:
        if self.open[-1] == "cn":
            self.number.append(text)

    def _end(self, tag: str) -> None:
        if self.open.pop() != "cn" or {"annotation", "notes"}.intersection(self.open):
            return
        text, kind = "".join(self.number).strip(), self.attributes.get("type", "real")
        decimal = self.attributes.get("base", "10") == "10"
        if not (decimal and re.fullmatch(_NUMBERS.get(kind, _REAL), text, re.IGNORECASE)):
            self._refuse(
                f"{text[:40]!r} is not a decimal number of the type {kind!r}. Write it as in"
                " <cn>1200.5</cn>."
            )

    def _check_size(self, name: str) -> None:
        counts = self.counts
        counts["element"] += 1
        if name in ("species", "reaction") and len(self.open) == 4:
            counts[name] += 1
        counts["ci"] += name == "ci" and "kineticLaw" in self.open[:5]
        counts["in math"] = counts["in math"] + 1 if "math" in self.open[:8] else 0
        if len(self.open) > _MAX_XML_DEPTH:
            self._refuse(limits.TOO_DEEP if counts["in math"] else "the XML is nested too deeply.")
        if counts["in math"] > 2 * limits.MAX_LAW_SIZE:
            self._refuse(limits.TOO_LONG)
        if counts["ci"] > _MAX_NAMES:
            self._refuse(limits.TOO_MUCH)
        if counts["species"] > limits.MAX_SPECIES:
            self._refuse(f"the limit is {limits.MAX_SPECIES:,} species.")
        if counts["reaction"] > limits.MAX_REACTIONS:
            self._refuse(f"the limit is {limits.MAX_REACTIONS:,} reactions.")
        if counts["element"] > _MAX_ELEMENTS:
            self._refuse(f"the limit is {_MAX_ELEMENTS:,} XML elements.")
