"""Turn an SBML model into a network of counts."""

import math
import warnings
from typing import Any

from pymc_srn.errors import InputError
from pymc_srn.network.expression import Call, Expression, Number, Symbol, symbols
from pymc_srn.network.formula import format_law
from pymc_srn.network.limits import MAX_COEFFICIENT, MAX_TOTAL_SIZE, TOO_MUCH, checked_size
from pymc_srn.network.network import Network
from pymc_srn.network.reaction import Reaction
from pymc_srn.network.sbml.document import parse_document
from pymc_srn.network.sbml.files import Source, clean, located, name_of, read_text
from pymc_srn.network.sbml.kinetics import Kinetics, divide_out, without_ones
from pymc_srn.network.sbml.names import unused
from pymc_srn.network.sbml.scope import Scope, references
from pymc_srn.network.start import whole_count


def read_sbml(file: Source) -> Network:
    """Read SBML from a file, or from a string that holds the XML itself."""
    is_text = isinstance(file, str) and file.lstrip("\ufeff \t\r\n").startswith("<")
    with located("The SBML text" if is_text else name_of(file)):
        return convert(clean(str(file)) if is_text else read_text(file), zero_by_default=False)


def convert(text: str, *, zero_by_default: bool) -> Network:
    """Convert SBML, warning of a species with no start unless `zero_by_default` is the custom."""
    document = parse_document(text)  # owns the memory of the model, so it must outlive the reader
    reader = _Reader(document.getModel())
    network = reader.network()
    for doubt in reader.doubts(network, zero_by_default):
        warnings.warn(doubt, stacklevel=4)
    return network


class _Reader:
    """Sorts a model's species into counted, fixed and ruled, and writes the network's text."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.scope = scope = Scope(model)
        self.keys = {name: key for key, name in scope.names.items() if not self._is_reaction(key)}
        self.laws: dict[str, Expression] = {}
        self.derived: dict[str, Expression] = {}
        size = 0
        for key in (reaction.getId() for reaction in model.getListOfReactions()):
            with located(f"reaction {key!r}"):
                self.laws[key] = without_ones(scope.law(key))
                size += checked_size(self.laws[key])
                if size > MAX_TOTAL_SIZE:
                    raise InputError(TOO_MUCH)
        for key in (key for key in scope.species if key in scope.rules):
            with located(f"species {key!r}"):
                self.derived[key] = without_ones(scope.amount(key))
        laws = [*self.laws.values(), *self.derived.values()]
        self.used = {self.keys[name] for law in laws for name in symbols(law)}
        self.reacting = {e.getSpecies() for r in model.getListOfReactions() for e in references(r)}
        self.initial: dict[str, int] = {}
        for key in scope.species:
            with located(f"species {key!r}"):
                self._sort(key)

    def _is_reaction(self, key: str) -> bool:
        return self.scope.elements[key].getElementName() == "reaction"

    def _sort(self, key: str) -> None:
        scope, species = self.scope, self.scope.species[key]
        fixed = species.getBoundaryCondition() or species.getConstant()
        if key in scope.rules:
            if key in self.reacting and not fixed:
                raise InputError("both reactions and a rule set it. Make it a boundary species.")
            return
        if fixed and key in self.used and not scope.has_value(key):
            return  # An input with no value is a rate with no default.
        amount = scope.start_amount(key)
        count = whole_count(amount)
        if not math.isfinite(amount):
            raise InputError(f"its initial amount is {amount}. Give a finite number.")
        if fixed or (key not in self.reacting and (key not in self.used or count is None)):
            self.derived[key] = Number(amount)
        elif count is None:
            raise InputError(
                f"its initial amount is {amount:.12g} (a concentration counts times its"
                " compartment's size), and fractional or negative counts are not supported."
                " Convert the model, with its rate laws, to numbers of molecules."
            )
        else:
            self.initial[scope.names[key]] = count
            factor = species.getConversionFactor() or self.model.getConversionFactor()
            if factor and scope.start(factor) != 1:
                raise InputError("conversion factors are not supported. Use the stoichiometry.")

    def network(self) -> Network:
        scope = self.scope
        rates = {
            scope.names[key]: scope.start(key)
            for key in scope.elements
            if key in self.used and key not in scope.species and scope.has_value(key)
        }
        fixed = {
            scope.names[k]: law.value for k, law in self.derived.items() if isinstance(law, Number)
        }
        sized = [key for key in scope.compartments if scope.elements[key].isSetSize()]
        volumes = [scope.elements[key].getSize() for key in sized]
        kinetics = Kinetics(self.initial.keys(), rates | fixed, volumes)
        labels = {scope.names[key] for key in self.laws}
        lines: list[str] = []
        for key in self.laws:
            with located(f"reaction {key!r}"):
                lines += map(str, self._reactions(key, kinetics, labels))
        # Constants come first, because a definition may use only earlier ones.
        for key in sorted(self.derived, key=lambda key: not isinstance(self.derived[key], Number)):
            lines.append(f"{scope.names[key]} := {format_law(self.derived[key])}")
        with located("written as reactions"):
            return Network("\n".join(lines), initial=self.initial, rates=rates)

    def _reactions(self, key: str, kinetics: Kinetics, labels: set[str]) -> list[Reaction]:
        element, label = self.scope.elements[key], self.scope.names[key]
        left = self._side(element.getListOfReactants())
        right = self._side(element.getListOfProducts())
        reversible = element.getReversible() or not element.isSetReversible()
        needed = {name: count for name, count in left.items() if name in self.initial}
        laws = kinetics.directions(_unguarded(self.laws[key], needed), left, right, reversible)
        if len(laws) == 1:
            return [self._reaction(label, left, right, laws[0])]
        forward, reverse = (
            label and unused(f"{label}_{way}", labels) for way in ("forward", "reverse")
        )
        return [
            self._reaction(forward, left, right, laws[0]),
            self._reaction(reverse, right, left, laws[1]),
        ]

    def _reaction(
        self, label: str, left: dict[str, int], right: dict[str, int], law: Expression
    ) -> Reaction:
        reactants, products = (
            {name: count for name, count in side.items() if name in self.initial}
            for side in (left, right)
        )
        constant = divide_out(law, reactants)
        if constant is not None and any(name in self.initial for name in symbols(constant)):
            constant = None
        return Reaction(label, reactants, products, law, constant)

    def _side(self, entries: Any) -> dict[str, int]:
        side: dict[str, int] = {}
        for entry in entries:
            if (key := entry.getSpecies()) not in self.scope.species:
                raise InputError(f"the species {key!r} is not declared in the model.")
            name = self.scope.names[key]
            if count := self._coefficient(entry) if name in self.initial else 1:
                side[name] = side.get(name, 0) + count
        return side

    def _coefficient(self, entry: Any) -> int:
        value = entry.getStoichiometry() / entry.getDenominator()
        if entry.isSetStoichiometryMath():
            value = self.scope.constant(entry.getStoichiometryMath().getMath())
        elif entry.isSetId():
            value = (
                None if symbols(self.scope.law(entry.getId())) else self.scope.start(entry.getId())
            )
        elif math.isnan(value):
            value = 1
        if value is None:
            raise InputError(
                f"variable stoichiometry (of {entry.getSpecies()!r}) is not supported."
                " Give a number."
            )
        count = whole_count(value)
        if count is None or count > MAX_COEFFICIENT:
            raise InputError(
                f"the stoichiometry of {entry.getSpecies()!r} is {value:g}, and fractional counts"
                f" are not supported. Give a whole number from 0 to {MAX_COEFFICIENT:,}."
            )
        return count

    def doubts(self, network: Network, zero_by_default: bool) -> list[str]:
        """List what was read in a way that the model's author may not have meant."""
        keys = [self.keys[name] for name in network.species]
        doubts = []
        if not zero_by_default and (
            unset := [key for key in keys if not self.scope.has_value(key)]
        ):
            doubts.append(
                f"The model gives no initial amount for {', '.join(unset)}, taken as 0. Set the"
                " start with network.replace(initial=...)."
            )
        if units := {self._molar_unit(self.scope.species[key]) for key in keys} - {""}:
            doubts.append(
                f"The model measures amounts in {', '.join(sorted(units))}, but its numbers are"
                " read as counts of molecules, unconverted, and concentrations as counts over the"
                " compartment's size. Print the network to check its propensities."
            )
        if self.model.getNumConstraints():
            doubts.append("The model's constraints are not checked. They do not alter its rates.")
        return doubts

    def _molar_unit(self, species: Any) -> str:
        """Name a species' declared unit, unless that is a plain count."""
        name = species.getSubstanceUnits() or self.model.getSubstanceUnits() or "substance"
        if (definition := self.model.getUnitDefinition(name)) is None:
            return name if name in ("mole", "gram", "kilogram", "avogadro") else ""
        counts = all(
            (unit.isItem() or unit.isDimensionless())
            and not (unit.isSetScale() and unit.getScale())
            and not (unit.isSetMultiplier() and unit.getMultiplier() != 1)
            for unit in definition.getListOfUnits()
        )
        return "" if counts else f"its unit {definition.getName() or name!r}"


def _unguarded(law: Expression, reactants: dict[str, int]) -> Expression:
    """Remove tests that the reactants are present, which the engine makes in any case."""
    match law:
        case Call("where", (Call("le", (Number(count), Symbol(name))), rest, Number(0.0))):
            if reactants.get(name) == count:
                return _unguarded(rest, reactants)
    return law
