"""What each identifier in an SBML model means: at the start, and as the counts change."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from graphlib import CycleError, TopologicalSorter
from typing import Any

from pymc_srn.errors import InputError, suggest
from pymc_srn.network.expression import Expression, Number, Symbol, evaluate, symbols
from pymc_srn.network.formula import call
from pymc_srn.network.sbml.annotations import annotated
from pymc_srn.network.sbml.mathml import TIME, Translator
from pymc_srn.network.sbml.names import is_name, original_name, unused
from pymc_srn.network.sbml.sources import located

# Marks a symbol as an amount or a rate, to tell it from the identifier that it came from.
_FINAL = "final "


def references(reaction: Any) -> list[Any]:
    """List the entries on both sides of a libSBML reaction."""
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


def is_fixed(species: Any) -> bool:
    """Tell whether reactions leave a libSBML species as it is."""
    return species.getBoundaryCondition() or species.getConstant()


def local_parameters(reaction: Any) -> list[Any]:
    """List a libSBML reaction's own parameters, at any level of SBML."""
    law = reaction.getKineticLaw()
    return [] if law is None else [law.getParameter(i) for i in range(law.getNumParameters())]


class Scope:
    """Resolves identifiers, following only the rules and assignments that something needs.

    In a resolved law the name of a species stands for its amount, and every other name but the
    clock's is a rate.

    Attributes
    ----------
    elements : dict
        The libSBML element of each identifier. A local parameter is under a new one of its own.
    rules, assignments : dict
        The assignment rule, or the initial assignment, of each identifier that has one.
    names : dict
        The network's name for each identifier.
    keys : dict
        The identifier for each name, reactions aside.
    clock : str
        The network's name for the time.
    """

    def __init__(self, model: Any) -> None:
        self._math = Translator(model)
        reactions = list(model.getListOfReactions())
        self.species = {item.getId(): item for item in model.getListOfSpecies()}
        self.compartments = {item.getId(): item for item in model.getListOfCompartments()}
        elements = [*model.getListOfSpecies(), *model.getListOfCompartments(), *reactions]
        elements += model.getListOfParameters()
        elements += [entry for item in reactions for entry in references(item) if entry.isSetId()]
        self.elements = _by_key(elements, lambda item: item.getId(), "is declared")
        self.names = {key: original_name(item) for key, item in self.elements.items()}
        self.rules = _by_key(model.getListOfRules(), lambda item: item.getVariable(), "has a rule")
        self.assignments = _by_key(
            model.getListOfInitialAssignments(), lambda item: item.getSymbol(), "is assigned"
        )
        for key in (*self.rules, *self.assignments):
            self.element(key)
        self._locals = self._rename_locals(reactions)
        labels = {item.getId() for item in reactions}
        self.keys = {name: key for key, name in self.names.items() if key not in labels}
        self.clock = annotated(model, "time")
        if self.clock in self.keys or not (self.clock.isidentifier() and is_name(self.clock)):
            taken = set(self.names.values())
            self.clock = unused("time" if "t" in taken else "t", taken)
        self.names[TIME] = self.clock
        self._laws: dict[str, Expression] = {}
        self._start_inputs: dict[str, list[str]] = {}
        self._starts: dict[str, Expression] = {TIME: Number(0.0)}

    def _rename_locals(self, reactions: list[Any]) -> dict[str, dict[str, Expression]]:
        """Keep a local parameter's name if nothing else has it, else prefix its reaction's."""
        uses = Counter(
            item.getId() for reaction in reactions for item in local_parameters(reaction)
        )
        uses.update(self.elements.keys())
        taken = set(uses)
        renamed: dict[str, dict[str, Expression]] = {}
        for reaction in reactions:
            renamed[reaction.getId()] = own = {}
            found = _by_key(local_parameters(reaction), lambda item: item.getId(), "is declared")
            for name, item in found.items():
                key = name if uses[name] == 1 else unused(f"{reaction.getId()}_{name}", taken)
                own[name] = Symbol(f"local {key}")  # out of reach of other reactions' laws
                self.elements[f"local {key}"], self.names[f"local {key}"] = item, key
        return renamed

    def law(self, key: str) -> Expression:
        """Return what an identifier means in a formula, in the network's names."""
        law = self._resolve(key, self._laws, self._running, lambda law: law)
        names = {used: Symbol(self.names[used.removeprefix(_FINAL)]) for used in symbols(law)}
        return self._math.expand(law, names)

    def resolve(self, node: Any) -> Expression:
        """Return a libSBML formula in the network's names."""
        formula = self._math.translate(node)
        return self._math.expand(formula, {key: self.law(key) for key in symbols(formula)})

    def size(self, key: str) -> Expression:
        """Return the factor from what a species' identifier means to its amount."""
        volume = self._volume(key)
        return self.law(volume) if volume else Number(1.0)

    def has_value(self, key: str) -> bool:
        """Tell whether the model says what a species, compartment or parameter starts at."""
        return key in self.rules or key in self.assignments or self._stated(key) is not None

    def start(self, key: str) -> float:
        """Return the value that an identifier has in a formula at time 0."""
        value = self._resolve(key, self._starts, self._starting, _folded)
        return float(evaluate(value, {}))

    def start_amount(self, key: str) -> float:
        """Return the amount of a species at time 0."""
        species = self.species[key]
        if key in self.assignments:
            volume = self._volume(key)
            return self.start(key) * (self.start(volume) if volume else 1)
        if species.isSetInitialConcentration() and species.getInitialConcentration():
            return species.getInitialConcentration() * self.start(species.getCompartment())
        return self._stated(key) or 0.0

    def start_value(self, key: str) -> float:
        """Return what a name stands for at time 0 in a resolved law: an amount or a rate."""
        return self.start_amount(key) if key in self.species else self.start(key)

    def start_inputs(self, key: str) -> list[str]:
        """Return the identifiers from which `start_value` has directly worked out a value."""
        if key not in self._start_inputs:
            formula = self._starting(key) if key in self.rules or key in self.assignments else None
            inputs = [] if formula is None else [used for used in symbols(formula) if used != TIME]
            # A count and a concentration are related by the size of their compartment.
            if key in self.species and (formula is not None or self._stated(key)):
                species = self.species[key]
                if self._volume(key) or species.isSetInitialConcentration():
                    inputs.append(species.getCompartment())
            self._start_inputs[key] = inputs
        return self._start_inputs[key]

    def sizes_in_use(self) -> list[str]:
        """Return the compartments and stoichiometries that the formulas so far have needed."""
        kinds = "compartment", "speciesReference"
        needed = (key for key in self.elements if key in self._laws)
        return [key for key in needed if self.elements[key].getElementName() in kinds]

    def constant(self, node: Any) -> float | None:
        """Return the value of a formula if it has no names in it."""
        law = self._math.translate(node)
        return None if symbols(law) else float(evaluate(law, {}))

    def _resolve(
        self,
        key: str,
        done: dict[str, Expression],
        meaning: Callable[[str], Expression],
        finish: Callable[[Expression], Expression],
    ) -> Expression:
        """Write out an identifier without recursion, since rules may chain to any length."""
        formulas: dict[str, Expression] = {}
        needs: dict[str, list[str]] = {}
        pending = [key]
        while pending:
            if (name := pending.pop()) not in done and name not in formulas:
                formulas[name] = meaning(name)
                needs[name] = [
                    used for used in symbols(formulas[name]) if not used.startswith(_FINAL)
                ]
                pending += needs[name]
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            circle = " -> ".join(error.args[1][:10])
            raise InputError(f"the definitions go round in a circle ({circle}).") from None
        for name in order:
            if name not in done:
                done[name] = finish(self._math.expand(formulas[name], done))
        return done[key]

    def _running(self, key: str) -> Expression:
        if key == TIME:
            return Symbol(_FINAL + key)
        if (formula := self._formula(key)) is not None:
            return formula
        if key in self.species:
            return self._per_volume(key, Symbol(_FINAL + key))
        if self.element(key).getElementName() in ("parameter", "localParameter"):
            return Symbol(_FINAL + key)
        if not 0 < (value := self.start(key)) < math.inf and key in self.compartments:
            raise InputError(f"the compartment {key!r} has size {value:g}. Make it positive.")
        return Number(value)

    def _starting(self, key: str) -> Expression:
        if key in self.assignments and key not in self.rules:
            with located(f"the initial assignment to {key!r}"):
                return self._math.translate(self.assignments[key].getMath())
        if (formula := self._formula(key)) is not None:
            return formula
        value = self._stated(key)
        if key in self.species:
            species = self.species[key]
            if not value:
                return Number(0.0)
            if not species.isSetInitialConcentration():
                return self._per_volume(key, Number(value))
            amount = call("mul", Number(value), Symbol(species.getCompartment()))
            return Number(value) if self._volume(key) else amount
        if value is None and key in self.compartments:
            raise InputError(
                f"the compartment {key!r} has no size, which is needed to relate concentrations to"
                " counts. Give it one, or mark its species hasOnlySubstanceUnits."
            )
        if value is None:
            raise InputError(f"{self.names[key]!r} has no value, and the start depends on it.")
        return Number(value)

    def _formula(self, key: str) -> Expression | None:
        """Return the formula that holds for an identifier at all times, if it has one."""
        element = self.element(key)
        if key in self.rules:
            with located(f"the assignment rule for {key!r}"):
                return self._math.translate(self.rules[key].getMath())
        if element.getElementName() != "reaction":
            return None
        if not element.isSetKineticLaw() or not element.getKineticLaw().isSetMath():
            raise InputError("it has no kinetic law. Give it one.")
        law = self._math.translate(element.getKineticLaw().getMath())
        return self._math.expand(law, self._locals[key])

    def _stated(self, key: str) -> float | None:
        """Return the number in an element's own attributes."""
        element = self.element(key)
        if key in self.species:
            concentration = element.isSetInitialConcentration()
            if not (concentration or element.isSetInitialAmount()):
                return None
            value = (
                element.getInitialConcentration() if concentration else element.getInitialAmount()
            )
        elif key in self.compartments:
            value = (
                element.getSize() if element.isSetSize() or element.getLevel() == 1 else math.nan
            )
        elif element.getElementName() == "speciesReference":
            value = 1.0 if math.isnan(element.getStoichiometry()) else element.getStoichiometry()
        else:
            value = element.getValue() if element.isSetValue() else math.nan
        return None if math.isnan(value) else value

    def _volume(self, key: str) -> str | None:
        """Return the compartment of a species whose identifier stands for a concentration."""
        species = self.species[key]
        if species.getHasOnlySubstanceUnits():
            return None
        compartment = self.element(species.getCompartment())
        return None if compartment.getSpatialDimensionsAsDouble() == 0 else compartment.getId()

    def _per_volume(self, key: str, amount: Expression) -> Expression:
        volume = self._volume(key)
        return call("div", amount, Symbol(volume)) if volume else amount

    def element(self, key: str) -> Any:
        """Return the libSBML element that declares an identifier."""
        if key not in self.elements:
            hint = suggest(key, self.names.values())
            if key in ("t", "time"):
                hint = " If it means the time, write SBML's symbol for that ('time' in Antimony)."
            raise InputError(f"{key!r} is not declared in the model.{hint}")
        return self.elements[key]


def _folded(law: Expression) -> Expression:
    return Number(float(evaluate(law, {})))


def _by_key(items: Iterable[Any], key: Callable[[Any], str], what: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for item in items:
        if key(item) in found:
            raise InputError(f"{key(item)!r} {what} twice (line {item.getLine()}). Remove one.")
        found[key(item)] = item
    return found
