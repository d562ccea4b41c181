"""Small SBML files for tests, with their formulas written by libSBML."""

import libsbml


def math(formula):
    tree = libsbml.parseL3Formula(formula)
    assert tree is not None, libsbml.getLastParseL3Error()
    return libsbml.writeMathMLToString(tree).partition("?>")[2]


def listed(kind, *items):
    return f"<listOf{kind}>{''.join(items)}</listOf{kind}>" if items else ""


def species(name, start='initialAmount="10"', amounts=True, boundary=False, constant=False):
    flags = {"hasOnlySubstanceUnits": amounts, "boundaryCondition": boundary, "constant": constant}
    attributes = " ".join(f'{key}="{str(value).lower()}"' for key, value in flags.items())
    return f'<species id="{name}" compartment="cell" {start} {attributes}/>'


def reaction(law, left="A", right="B", reversible=False, name="r", local=None):
    def side(names):
        return [
            f'<speciesReference species="{n}" stoichiometry="1" constant="true"/>' for n in names
        ]

    own = [f'<localParameter id="{key}" value="{value}"/>' for key, value in (local or {}).items()]
    return (
        f'<reaction id="{name}" reversible="{str(reversible).lower()}">'
        f"{listed('Reactants', *side(left))}{listed('Products', *side(right))}"
        f"<kineticLaw>{law if law.startswith('<math') else math(law)}"
        f"{listed('LocalParameters', *own)}</kineticLaw></reaction>"
    )


def rules(kind="assignmentRule", **formulas):
    items = (f'<{kind} variable="{key}">{math(law)}</{kind}>' for key, law in formulas.items())
    return listed("Rules", *items)


def assignments(**formulas):
    tag = "initialAssignment"
    items = (f'<{tag} symbol="{key}">{math(law)}</{tag}>' for key, law in formulas.items())
    return listed("InitialAssignments", *items)


def functions(**formulas):
    tag = "functionDefinition"
    items = (f'<{tag} id="{key}">{math(law)}</{tag}>' for key, law in formulas.items())
    return listed("FunctionDefinitions", *items)


def event(trigger, changes, name="e", delay=None, priority=None, **flags):
    """Write an event. Its flags are ``initialValue``, ``persistent`` and ``early``."""
    flags = {"initialValue": True, "persistent": True, "early": False} | flags
    before, persistent, early = (str(value).lower() for value in flags.values())
    tag = "eventAssignment"
    items = (f'<{tag} variable="{key}">{math(law)}</{tag}>' for key, law in changes.items())
    parts = {"delay": delay, "priority": priority}
    return (
        f'<event id="{name}" useValuesFromTriggerTime="{early}">'
        f'<trigger initialValue="{before}" persistent="{persistent}">{math(trigger)}</trigger>'
        + "".join(f"<{key}>{math(law)}</{key}>" for key, law in parts.items() if law)
        + f"{listed('EventAssignments', *items)}</event>"
    )


def units(**definitions):
    """Define units, each as a kind, a power of ten and an exponent."""
    items = (
        f'<unitDefinition id="{name}"><listOfUnits><unit kind="{kind}" scale="{scale}"'
        f' exponent="{exponent}" multiplier="1"/></listOfUnits></unitDefinition>'
        for name, (kind, scale, exponent) in definitions.items()
    )
    return listed("UnitDefinitions", *items)


def model(*reactions, pool=None, size=1, extra="", **parameters):
    """Write a model, by default of the species A and B and the parameters k = 2 and q = 3."""
    values = [
        f'<parameter id="{key}" constant="false"'
        + ("/>" if value is None else f' value="{value}"/>')
        for key, value in ({"k": 2, "q": 3} | parameters).items()
    ]
    volume = "" if size is None else f'size="{size}"'
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
<model name="café">
<listOfCompartments><compartment id="cell" {volume} constant="true"/></listOfCompartments>
{listed("Species", *(pool or [species("A"), species("B")]))}
{listed("Parameters", *values)}
{extra}
{listed("Reactions", *reactions)}
</model></sbml>"""
