"""Write a network as SBML.

The XML is built directly, because libSBML rounds numbers to 15 digits and regroups products.
"""

import io
import os
from collections.abc import Collection
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from pymc_srn.errors import InputError
from pymc_srn.network.base import BaseNetwork
from pymc_srn.network.expression import Call, Expression, Number, Symbol, symbols
from pymc_srn.network.formula import call, format_number
from pymc_srn.network.rates import Schedule
from pymc_srn.network.reaction import Reaction
from pymc_srn.network.sbml.kinetic_laws import DISCRETE, divide_out
from pymc_srn.network.sbml.names import numbered_id, to_id, unused
from pymc_srn.network.sbml.sources import Source

_COMPARISONS = {"lt": "lt", "le": "leq", "eq": "eq"}
# Other operations have the same name in MathML.
_TAGS = {"add": "plus", "sub": "minus", "neg": "minus", "mul": "times", "div": "divide"}
_TAGS |= {"pow": "power", "log": "ln", "sqrt": "root", "ceil": "ceiling"}


def write_sbml(network: BaseNetwork, file: Source) -> None:
    """Write a network to a path or an open file."""
    _refuse_unsupported(network)
    root = Element(
        "sbml", xmlns="http://www.sbml.org/sbml/level3/version2/core", level="3", version="2"
    )
    root.append(_model(network))
    indent(root)
    # ASCII, with references for other characters, suits a file opened in any encoding.
    content = b'<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, "us-ascii") + b"\n"
    if isinstance(file, str | os.PathLike):
        Path(file).expanduser().write_bytes(content)
    else:
        file.write(
            content if isinstance(file, io.RawIOBase | io.BufferedIOBase) else content.decode()
        )


def _refuse_unsupported(network: BaseNetwork) -> None:
    (_, state), *others = network._start
    if network.stationary:
        raise InputError(
            "SBML cannot carry a stationary start. Export network.replace(stationary=False)."
        )
    if others or not all(isinstance(count, int) for count in state.values()):
        raise InputError(
            "SBML cannot carry a random start. Export network.replace(initial=...) with fixed"
            " counts."
        )
    for name in (name for name, value in network.rates.items() if isinstance(value, Schedule)):
        raise InputError(
            f"SBML without events cannot carry the Schedule of {name!r}. Export"
            " network.replace(rates=...) with a number for it."
        )
    spelled: dict[str, str] = {}
    for name in (*network.species, *network._derived, *network.parameters):
        if (other := spelled.setdefault(to_id(name), name)) != name:
            raise InputError(f"{name!r} and {other!r} are spelled alike in SBML. Rename one.")


def _named(tag: str, name: str, **attributes: str) -> Element:
    return Element(tag, {"id": to_id(name), "name": name, **attributes})


def _add_list(parent: Element, tag: str, items: list[Element]) -> None:
    if items:
        SubElement(parent, tag).extend(items)


def _model(network: BaseNetwork) -> Element:
    taken = {to_id(name) for name in (*network.species, *network._derived, *network.parameters)}
    cell = unused("cell", taken)
    model = Element("model", sboTerm=DISCRETE, substanceUnits="item", extentUnits="item")
    compartment = _named("compartment", cell, spatialDimensions="3", size="1", constant="true")
    _add_list(model, "listOfCompartments", [compartment])

    species, rules, parameters = [], [], []
    counts = {name: Number(count) for name, count in network._start[0][1].items()}
    for name, amount in {**counts, **network._derived}.items():
        entry = _named("species", name, compartment=cell, hasOnlySubstanceUnits="true")
        entry.set("boundaryCondition", str(name not in counts).lower())
        entry.set("constant", str(name not in counts and isinstance(amount, Number)).lower())
        species.append(entry)
        if isinstance(amount, Number):
            entry.set("initialAmount", format_number(amount.value))
        else:
            rules.append(Element("assignmentRule", variable=to_id(name)))
            rules[-1].append(_math(amount))
    for name in network.parameters:
        parameters.append(_named("parameter", name, constant="true"))
        if isinstance(value := network.rates.get(name), float):
            parameters[-1].set("value", format_number(value))
    reactions = []
    for number, reaction in enumerate(network.reactions, start=1):
        usable = reaction.label and to_id(reaction.label) not in taken
        identifier = unused(to_id(reaction.label) if usable else numbered_id(number), taken)
        reactions.append(_reaction(reaction, identifier, counts.keys()))

    _add_list(model, "listOfSpecies", species)
    _add_list(model, "listOfParameters", parameters)
    _add_list(model, "listOfRules", rules)
    _add_list(model, "listOfReactions", reactions)
    return model


def _reaction(reaction: Reaction, identifier: str, species: Collection[str]) -> Element:
    element = Element("reaction", id=identifier, reversible="false")
    if reaction.label:
        element.set("name", reaction.label)
    for tag, side in (
        ("listOfReactants", reaction.reactants),
        ("listOfProducts", reaction.products),
    ):
        entries = [
            Element(
                "speciesReference", species=to_id(name), stoichiometry=str(count), constant="true"
            )
            for name, count in side.items()
        ]
        _add_list(element, tag, entries)
    modifiers = [
        Element("modifierSpeciesReference", species=to_id(name))
        for name in symbols(reaction.law)
        if name in species and name not in reaction.reactants and name not in reaction.products
    ]
    _add_list(element, "listOfModifiers", modifiers)
    # Other simulators do not stop a reaction whose reactant is missing, so the law must.
    law = reaction.law
    for name, count in reaction.reactants.items():
        if divide_out(reaction.law, {name: count}) is None:
            law = call("where", call("le", Number(count), Symbol(name)), law, Number(0.0))
    SubElement(element, "kineticLaw").append(_math(law))
    return element


def _math(law: Expression) -> Element:
    math = Element("math", xmlns="http://www.w3.org/1998/Math/MathML")
    math.append(_value(law))
    return math


def _node(tag: str, *children: Element) -> Element:
    element = Element(tag)
    element.extend(children)
    return element


def _value(law: Expression) -> Element:
    if not isinstance(law, Call):
        leaf = Element("ci" if isinstance(law, Symbol) else "cn")
        leaf.text = to_id(law.name) if isinstance(law, Symbol) else format_number(law.value)
        return leaf
    if law.op != "where" and law.op not in _COMPARISONS:
        return _node("apply", Element(_TAGS.get(law.op, law.op)), *map(_value, law.args))
    test, then, otherwise = law.args if law.op == "where" else (law, Number(1.0), Number(0.0))
    piece = _node("piece", _value(then), _test(test))
    return _node("piecewise", piece, _node("otherwise", _value(otherwise)))


def _test(law: Expression) -> Element:
    if isinstance(law, Call) and law.op in _COMPARISONS:
        return _node("apply", Element(_COMPARISONS[law.op]), *map(_value, law.args))
    return _node("apply", Element("neq"), _value(law), _value(Number(0.0)))
