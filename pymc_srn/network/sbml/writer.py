"""Write a network as SBML.

The XML is built directly, because libSBML rounds numbers to 15 digits and regroups products.
"""

import gzip
import math
import os
from collections.abc import Collection, Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from pymc_srn.errors import InputError
from pymc_srn.network.base import BaseNetwork
from pymc_srn.network.expression import Call, Expression, Number, Symbol, evaluate, symbols
from pymc_srn.network.formula import call, format_number
from pymc_srn.network.limits import MAX_EVENTS
from pymc_srn.network.reaction import Reaction
from pymc_srn.network.sbml.annotations import annotate
from pymc_srn.network.sbml.kinetic_laws import DISCRETE, divide_out
from pymc_srn.network.sbml.names import numbered_id, to_id, unused
from pymc_srn.network.sbml.sources import Source
from pymc_srn.network.schedules import Schedule
from pymc_srn.network.white_noise import refuse_white_noise

_COMPARISONS = {"lt": "lt", "le": "leq", "eq": "eq"}
# Other operations have the same name in MathML.
_TAGS = {"add": "plus", "sub": "minus", "neg": "minus", "mul": "times", "div": "divide"}
_TAGS |= {"pow": "power", "log": "ln", "sqrt": "root", "ceil": "ceiling"}
_MATHML = "http://www.w3.org/1998/Math/MathML"
_TIME = "http://www.sbml.org/sbml/symbols/time"
_MOD = "pymc_srn_mod"  # the identifier of the function that stands for ``mod``


def write_sbml(network: BaseNetwork, file: Source) -> None:
    """Write a network to a path or an open file."""
    if not (isinstance(file, str | os.PathLike) or hasattr(file, "write")):
        raise InputError(f"to_sbml takes a path or an open file, not {type(file).__name__}.")
    _refuse_unsupported(network)
    root = Element(
        "sbml", xmlns="http://www.sbml.org/sbml/level3/version2/core", level="3", version="2"
    )
    root.append(_model(network))
    indent(root)
    # ASCII, with references for other characters, suits a file opened in any encoding.
    content = b'<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, "us-ascii") + b"\n"
    if isinstance(file, str | os.PathLike):
        path = Path(file).expanduser()
        path.write_bytes(gzip.compress(content, mtime=0) if path.suffix == ".gz" else content)
        return
    try:
        file.write(content.decode())
    except TypeError:  # it was opened in binary mode
        file.write(content)


def _refuse_unsupported(network: BaseNetwork) -> None:
    (_, state), *others = network._start
    refuse_white_noise(network.reactions, "SBML cannot carry", "Export the network without it.")
    beyond = [f"the stages of {label!r}" for label, count in network.stages.items() if count > 1]
    beyond += [f"the burst in '{own}'" for own in network.reactions if own.burst]
    beyond += [f"the transfer '{transfer}'" for transfer in network._transfers]
    if beyond:
        raise InputError(f"SBML cannot carry {beyond[0]}. Export the network without that.")
    if network.stationary:
        raise InputError(
            "SBML cannot carry a stationary start. Export network.replace(stationary=False)."
        )
    if others or not all(isinstance(count, int) for count in state.values()):
        raise InputError(
            "SBML cannot carry a random start. Export network.replace(initial=...) with fixed"
            " counts."
        )
    _refuse_untimely(network)
    spelled = {_MOD: "mod()"}
    for name in (*network.species, *network._derived, *network.parameters):
        if (other := spelled.setdefault(to_id(name), name)) != name:
            raise InputError(f"{name!r} and {other!r} are spelled alike in SBML. Rename one.")


def _schedules(network: BaseNetwork) -> dict[str, Schedule]:
    return {name: rate for name, rate in network.rates.items() if isinstance(rate, Schedule)}


def _refuse_untimely(network: BaseNetwork) -> None:
    schedules = _schedules(network)
    for name, schedule in schedules.items():
        if schedule.interpolation != "constant":
            raise InputError(
                f"SBML's events cannot carry the {schedule.interpolation} Schedule of {name!r}."
                " Write it as a law of the time, or export network.replace(rates=...) with steps."
            )
        if min(schedule.times[1:], default=0) < 0:
            raise InputError(
                f"SBML starts at time 0, but the Schedule of {name!r} changes before that. Shift"
                " the times."
            )
    if len(network._events) + sum(len(s.times) - 1 for s in schedules.values()) > MAX_EVENTS:
        raise InputError(f"The limit in SBML is {MAX_EVENTS:,} events and changes of rates.")
    for event in network._events:
        for name in schedules.keys() & {*symbols(event.time), *symbols(event.amount)}:
            raise InputError(
                f"SBML cannot carry '{event}', which reads the Schedule of {name!r}. Give the event"
                " a rate of its own."
            )
        is_known = network.rates.keys() >= set(symbols(event.time))
        if is_known and not 0 <= evaluate(event.time, network.rates) < math.inf:
            raise InputError(f"SBML cannot carry '{event}': its times are finite, from 0 on.")


def _named(tag: str, name: str, **attributes: str) -> Element:
    return Element(tag, {"id": to_id(name), "name": name, **attributes})


def _add_list(parent: Element, tag: str, items: list[Element]) -> None:
    if items:
        SubElement(parent, tag).extend(items)


def _model(network: BaseNetwork) -> Element:
    taken = {to_id(name) for name in (*network.species, *network._derived, *network.parameters)}
    taken.add(_MOD)
    cell = unused("cell", taken)
    model = Element("model", sboTerm=DISCRETE, substanceUnits="item", extentUnits="item")
    if network.time:
        annotate(model, time=network.time)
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
            rules[-1].append(_math(amount, network.time))
    for name in network.parameters:
        parameters.append(_named("parameter", name, constant="true"))
        if isinstance(value := network.rates.get(name), Schedule):
            parameters[-1].set("constant", "false")
            annotate(parameters[-1], since=format_number(value.times[0]))
            value = value.values[0]
        if value is not None:
            parameters[-1].set("value", format_number(value))
    reactions = []
    for number, reaction in enumerate(network.reactions, start=1):
        usable = reaction.label and to_id(reaction.label) not in taken
        identifier = unused(to_id(reaction.label) if usable else numbered_id(number), taken)
        reactions.append(_reaction(reaction, identifier, counts.keys(), network.time))

    _add_list(model, "listOfSpecies", species)
    _add_list(model, "listOfParameters", parameters)
    _add_list(model, "listOfRules", rules)
    _add_list(model, "listOfReactions", reactions)
    events = list(_events(network))
    for number, event in enumerate(events, start=1):
        event.set("id", unused(f"_event_{number}", taken))
    _add_list(model, "listOfEvents", events)
    if any(element.text == _MOD for element in model.iter("ci")):
        model.insert(1 if network.time else 0, _node("listOfFunctionDefinitions", _mod()))
    return model


def _mod() -> Element:
    """Define ``mod``, which has the sign of its divisor, by ``rem``, which has the dividend's."""
    a, b = Symbol("a"), Symbol("b")
    rest = Call("rem", (a, b))
    is_opposite = call("lt", call("mul", rest, b), Number(0.0))
    body = _value(call("where", is_opposite, call("add", rest, b), rest), None)
    arguments = (_node("bvar", _value(name, None)) for name in (a, b))
    definition = Element("functionDefinition", id=_MOD)
    annotate(definition, operation="mod")
    SubElement(definition, "math", xmlns=_MATHML).append(_node("lambda", *arguments, body))
    return definition


def _events(network: BaseNetwork) -> Iterator[Element]:
    for index, event in enumerate(network._events):
        value = call("add", Symbol(event.species), event.amount) if event.is_dose else event.amount
        # Falling priorities keep the order of events at one time.
        priority = len(network._events) - index
        yield _event(event.time, event.species, value, priority, event.is_after)
    for name, schedule in _schedules(network).items():
        for time, rate in zip(schedule.times[1:], schedule.values[1:], strict=True):
            yield _event(Number(time), name, Number(rate), 0)


def _event(
    time: Expression, name: str, value: Expression, priority: int, is_after: bool = False
) -> Element:
    event = Element("event", useValuesFromTriggerTime="false")
    trigger = SubElement(event, "trigger", initialValue="false", persistent="true")
    reached = _node("apply", Element("gt" if is_after else "geq"), _time(), _value(time, None))
    SubElement(trigger, "math", xmlns=_MATHML).append(reached)
    SubElement(event, "priority").append(_math(Number(priority), None))
    assignment = Element("eventAssignment", variable=to_id(name))
    assignment.append(_math(value, None))
    _add_list(event, "listOfEventAssignments", [assignment])
    return event


def _reaction(
    reaction: Reaction, identifier: str, species: Collection[str], clock: str | None
) -> Element:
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
    SubElement(element, "kineticLaw").append(_math(law, clock))
    return element


def _math(law: Expression, clock: str | None) -> Element:
    element = Element("math", xmlns=_MATHML)
    element.append(_value(law, clock))
    return element


def _time() -> Element:
    element = Element("csymbol", encoding="text", definitionURL=_TIME)
    element.text = "time"
    return element


def _node(tag: str, *children: Element) -> Element:
    element = Element(tag)
    element.extend(children)
    return element


def _value(law: Expression, clock: str | None) -> Element:
    if isinstance(law, Symbol) and law.name == clock:
        return _time()
    if not isinstance(law, Call):
        leaf = Element("ci" if isinstance(law, Symbol) else "cn")
        leaf.text = to_id(law.name) if isinstance(law, Symbol) else format_number(law.value)
        return leaf
    if law.op == "mod":
        parts = (Symbol(_MOD), *law.args)
        return _node("apply", *(_value(part, clock) for part in parts))
    if law.op != "where" and law.op not in _COMPARISONS:
        return _apply(_TAGS.get(law.op, law.op), law.args, clock)
    test, then, otherwise = law.args if law.op == "where" else (law, Number(1.0), Number(0.0))
    piece = _node("piece", _value(then, clock), _test(test, clock))
    return _node("piecewise", piece, _node("otherwise", _value(otherwise, clock)))


def _test(law: Expression, clock: str | None) -> Element:
    if isinstance(law, Call) and law.op in _COMPARISONS:
        return _apply(_COMPARISONS[law.op], law.args, clock)
    return _apply("neq", (law, Number(0.0)), clock)


def _apply(tag: str, arguments: tuple[Expression, ...], clock: str | None) -> Element:
    return _node("apply", Element(tag), *[_value(argument, clock) for argument in arguments])
