"""Turn an SBML model into a network of counts."""

import math
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from pymc_srn.errors import InputError
from pymc_srn.network.base import BaseNetwork
from pymc_srn.network.expression import Call, Expression, Number, Symbol, symbols
from pymc_srn.network.formula import format_law, format_number
from pymc_srn.network.limits import (
    MAX_COEFFICIENT,
    MAX_COUNT,
    MAX_TOTAL_SIZE,
    TOO_MUCH,
    checked_size,
)
from pymc_srn.network.reaction import Reaction
from pymc_srn.network.sbml.document import parse_document, some
from pymc_srn.network.sbml.kinetic_laws import DISCRETE, Kinetics, divide_out, without_ones
from pymc_srn.network.sbml.names import unused
from pymc_srn.network.sbml.net_rates import turn_negative
from pymc_srn.network.sbml.scope import Scope, references
from pymc_srn.network.sbml.sources import Source, clean, located, name_of, read_text
from pymc_srn.network.start import whole_count

Built = TypeVar("Built", bound=BaseNetwork)

# Ctrl-C cannot stop libSBML, so a file that would keep it for seconds is read in another process.
_MANY_TAGS = 200_000
_CONVERT = """
import pickle, sys
sys.path[:], job = pickle.load(sys.stdin.buffer)
from pymc_srn.network.sbml.reader import InputError, _converted
try:
    result = _converted(*pickle.loads(job))
except InputError as error:
    result = error
pickle.dump(result, sys.stdout.buffer)
"""


def read_sbml(file: Source, cls: Callable[..., Built]) -> Built:
    """Read SBML from a file, or from a string that holds the XML itself."""
    is_text = isinstance(file, str) and file.lstrip("\ufeff \t\r\n").startswith("<")
    with located("The SBML text" if is_text else name_of(file)):
        return convert(clean(str(file)) if is_text else read_text(file), cls, zero_by_default=False)


def convert(text: str, cls: Callable[..., Built], *, zero_by_default: bool) -> Built:
    """Convert SBML, warning of a species with no start unless `zero_by_default` is the custom."""
    read = _converted_apart if text.count("<") > _MANY_TAGS else _converted
    network, doubts = read(text, cls, zero_by_default)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=4)
    return network


def _converted(
    text: str, cls: Callable[..., Built], zero_by_default: bool
) -> tuple[Built, list[str]]:
    document = parse_document(text)  # owns the memory of the model, so it must outlive the reader
    reader = _Reader(document.getModel())
    network = reader.network(cls)
    return network, reader.doubts(network, zero_by_default)


def _converted_apart(
    text: str, cls: Callable[..., Built], zero_by_default: bool
) -> tuple[Built, list[str]]:
    job = pickle.dumps((sys.path, pickle.dumps((text, cls, zero_by_default))))
    run = subprocess.run([sys.executable, "-P", "-c", _CONVERT], input=job, capture_output=True)
    if run.returncode:
        reason = run.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"libSBML failed on this model (status {run.returncode}). {reason}")
    if isinstance(result := pickle.loads(run.stdout), InputError):
        raise result
    return result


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
        self.values: dict[str, float] = {}  # of the rates and the fixed species
        self.one_way: dict[str, Expression] = {}  # the laws that may yet be net rates
        self.differences: set[str] = set()  # those of them that have the form of one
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
            fault = "negative" if amount < 0 else "fractional"
            raise InputError(
                f"its initial amount is {format_number(amount)} (a concentration counts times its"
                f" compartment's size), which is {'over 2^53' if amount > MAX_COUNT else fault}."
                " Counts are whole numbers from 0 to 2^53. Convert the model, with its rate laws,"
                " to numbers of molecules, in a volume for which they fit."
            )
        else:
            self.initial[scope.names[key]] = count
            factor = species.getConversionFactor() or self.model.getConversionFactor()
            if factor and scope.start(factor) != 1:
                raise InputError("conversion factors are not supported. Use the stoichiometry.")

    def network(self, cls: Callable[..., Built]) -> Built:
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
        self.values = rates | fixed
        discrete = self.model.getSBOTermID() == DISCRETE
        kinetics = Kinetics(self.initial.keys(), self.values, volumes, discrete)
        labels = {scope.names[key] for key in self.laws}
        lines: list[str] = []
        for key in self.laws:
            with located(f"reaction {key!r}"):
                lines += map(str, self._reactions(key, kinetics, labels))
        # Constants come first, because a definition may use only earlier ones.
        for key in sorted(self.derived, key=lambda key: not isinstance(self.derived[key], Number)):
            lines.append(f"{scope.names[key]} := {format_law(self.derived[key])}")
        with located("written as reactions"):
            return cls("\n".join(lines), initial=self.initial, rates=rates)

    def _reactions(self, key: str, kinetics: Kinetics, labels: set[str]) -> list[Reaction]:
        element, label = self.scope.elements[key], self.scope.names[key]
        left = self._side(element.getListOfReactants())
        right = self._side(element.getListOfProducts())
        reversible = element.getReversible() or not element.isSetReversible()
        needed = {name: count for name, count in left.items() if name in self.initial}
        laws = kinetics.directions(_unguarded(self.laws[key], needed), left, right, reversible)
        if len(laws) == 1:
            if reversible or not kinetics.discrete:
                self.one_way[key] = self.laws[key]
                if kinetics.is_difference(laws[0], left, right):
                    self.differences.add(key)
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
                f"the stoichiometry of {entry.getSpecies()!r} is {format_number(value)}. Give a"
                f" whole number from 0 to {MAX_COEFFICIENT:,}."
            )
        return count

    def doubts(self, network: BaseNetwork, zero_by_default: bool) -> list[str]:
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
        net = self.differences.union(turn_negative(network, self.one_way, self.values))
        if doubtful := [key for key in self.one_way if key in net]:
            doubts.append(
                f"The model may give a net rate for {some(doubtful)}, as in"
                f" {format_law(self.one_way[doubtful[0]])[:200]}, but it is read as running"
                " forward only, which has less noise. If it is a gain less a loss, write two"
                " reactions. If it is a propensity, say so by writing max(0, ...) around it."
            )
        if units := {self._molar_unit(name) for name in self._units(keys)} - {""}:
            doubts.append(
                f"The model measures amounts in {', '.join(sorted(units))}, but its numbers are"
                " read as counts of molecules, unconverted, and concentrations as counts over the"
                " compartment's size. Print the network to check its propensities."
            )
        if self.model.getNumConstraints():
            doubts.append("The model's constraints are not checked. They do not alter its rates.")
        return doubts

    def _units(self, keys: list[str]) -> set[str]:
        """Return the units in which the model counts these species and its reactions' events."""
        default = self.model.getSubstanceUnits() or "substance"
        units = {self.scope.species[key].getSubstanceUnits() or default for key in keys}
        laws = (self.scope.elements[key].getKineticLaw() for key in self.laws)
        return units | {law.getSubstanceUnits() for law in laws} | {self.model.getExtentUnits()}

    def _molar_unit(self, name: str) -> str:
        """Name a unit, unless it is a plain count or unknown."""
        if (definition := self.model.getUnitDefinition(name)) is None:
            if name == "substance" and (level := self.model.getLevel()) < 3:
                return f"mole (the default of SBML Level {level}, unless 'substance' is redefined)"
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
