"""Turn a model's amounts into counts: as they stand, or through a volume that the user gives."""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

from pymc_srn.errors import InputError, suggest
from pymc_srn.network.expression import Expression, Number
from pymc_srn.network.formula import call, format_number
from pymc_srn.network.limits import MAX_COUNT
from pymc_srn.network.sbml.document import some
from pymc_srn.network.sbml.rescaling import in_counts, rescaled
from pymc_srn.network.sbml.scope import Scope, is_fixed
from pymc_srn.network.sbml.sources import Volume
from pymc_srn.network.sbml.units import (
    is_convertible,
    is_undeclared,
    litres_per_unit,
    molar_units,
    molecules_per_unit,
)
from pymc_srn.network.start import whole_count

_TOLERATED_ROUNDING = 0.01
# A suggested volume gives the rarest species this many molecules, unless the commonest gets more.
_FEWEST, _MOST = 100, 1e8


class Counts:
    """Reads a model's amounts as numbers of molecules, unconverted.

    Attributes
    ----------
    scales : dict
        The molecules in a unit of each species' amount, by its name, where that may not be 1.
    factors : set of str
        The identifiers of the conversion factors whose values have been used.
    """

    def __init__(self, scope: Scope, counted: Collection[str]) -> None:
        self.scope = scope
        self.counted = counted
        self.scales: dict[str, float] = {}
        self.factors: set[str] = set()

    def count(self, key: str, amount: float, what: str) -> int:
        """Return the count for an amount of a species. `what` names the amount in errors."""
        if (count := whole_count(amount)) is None:
            raise self._refusal(key, amount, amount, what)
        return count

    def whole(self, key: str, amount: Expression) -> Expression:
        """Return the count for an amount that is a formula of rates."""
        return amount

    def formula(self, formula: Expression, name: str = "") -> Expression:
        """Return a formula in terms of counts. If it is the amount of a species, give its name."""
        return formula

    def propensity(
        self, law: Expression, reactants: Mapping[str, int], products: Mapping[str, int]
    ) -> Expression:
        """Return the firings per unit of time."""
        for name in (*reactants, *products):
            if self._conversion_factor(name) != 1:
                raise InputError(
                    f"conversion factors (of {name!r}) are supported only with volume=. Give it, or"
                    " use the stoichiometry."
                )
        return law

    def doubts(self, model: Any, keys: list[str]) -> list[str]:
        """List what may not have been meant, in reading these species."""
        if not (units := molar_units(model, (self.scope.species[key] for key in keys))):
            return []
        return [
            f"The model measures amounts in {', '.join(units)}, but its numbers are read as counts"
            " of molecules, unconverted, and concentrations as counts over the compartment's size."
            " Print the network to check its propensities, or convert it with volume=."
        ]

    def _conversion_factor(self, name: str) -> float:
        species = self.scope.species[self.scope.keys[name]]
        factor = species.getConversionFactor() or species.getModel().getConversionFactor()
        if not factor:
            return 1.0
        self.factors.add(factor)
        return self.scope.start(factor)

    def _refusal(self, key: str, amount: float, count: float, what: str) -> InputError:
        fault = "negative" if count < 0 else "over 2^53" if count > MAX_COUNT else "fractional"
        molecules = f", or {count:.3g} molecules" * (count != amount)
        return InputError(
            f"{what} is {format_number(amount)} (a concentration counts times its compartment's"
            f" size){molecules}, which is {fault}. Counts are whole numbers from 0 to 2^53."
            + (f" {self._advice(key, amount)}" if amount > 0 else "")
        )

    def _advice(self, key: str, amount: float) -> str:
        """Suggest the model's own volume if its counts suit, or else a power of ten."""
        scope = self.scope
        try:
            own = _own_volume(scope)
            amounts = [(key, amount), *((k, scope.start_amount(k)) for k in self.counted)]
            per_litre = [x * molecules_per_unit(scope.species[k]) / own for k, x in amounts]
        except InputError as error:
            return f"Convert the model to numbers of molecules, since {error}"
        if not (per_litre := [x for x in per_litre if 1e-200 < x < 1e200]):
            return "Check its units."
        least, most, volume = min(per_litre), max(per_litre), float(f"{own:.3g}")
        if not (least * volume >= _FEWEST and most * volume <= _MOST):
            power = min(
                math.ceil(math.log10(_FEWEST / least)), math.floor(math.log10(_MOST / most))
            )
            volume = 10.0**power
        low, high = (f"{round(x * volume):,}" for x in (least, most))
        return (
            f"To convert the model, give its volume in litres: volume={volume:g} gives"
            f" {low if low == high else f'{low} to {high}'} molecules of a species."
        )


class Conversion(Counts):
    """Converts amounts to molecules, with the model scaled to a volume at equal concentrations."""

    def __init__(self, scope: Scope, counted: Collection[str], volume: Volume) -> None:
        super().__init__(scope, counted)
        growth = _growth(scope, volume)
        for key, species in scope.species.items():
            if key not in counted and not is_convertible(species):
                continue  # The laws only read it, so a mass may stay one.
            self.scales[scope.names[key]] = scale = growth * molecules_per_unit(species)
            if not 1e-100 < scale < 1e100:
                raise InputError(
                    f"volume={volume!r} puts {scale:g} molecules in a unit of {key!r}. Give litres."
                )
        self._rounded: list[tuple[float, str]] = []

    def count(self, key: str, amount: float, what: str) -> int:
        exact = amount * self.scales[self.scope.names[key]]
        if not 0 <= exact <= MAX_COUNT:
            raise self._refusal(key, amount, exact, what)
        count = int(exact) + (exact % 1 >= 0.5)
        if abs(count - exact) > _TOLERATED_ROUNDING * exact:
            self._rounded.append((exact, f"{key} from {exact:.3g} to {count}"))
        return count

    def whole(self, key: str, amount: Expression) -> Expression:
        return call("floor", call("add", self.formula(amount, self.scope.names[key]), Number(0.5)))

    def formula(self, formula: Expression, name: str = "") -> Expression:
        return in_counts(formula, self.scales, self.scales.get(name, 1.0))

    def propensity(
        self, law: Expression, reactants: Mapping[str, int], products: Mapping[str, int]
    ) -> Expression:
        # A law gives the change of each species in that species' own unit.
        scales = {n: self.scales[n] * self._conversion_factor(n) for n in (*reactants, *products)}
        changed = {n: s for n, s in scales.items() if reactants.get(n) != products.get(n)}
        fallback = self.scales or {"": 1.0}
        (first, scale), *others = (changed or scales or fallback).items()
        for name, other in others if changed else ():
            if not math.isclose(other, scale, rel_tol=1e-6):
                raise InputError(
                    f"it changes {first!r} and {name!r} by different numbers of molecules, since"
                    " their units or conversion factors differ. Give them the same."
                )
        return rescaled(law, self.scales, scale, reactants)

    def doubts(self, model: Any, keys: list[str]) -> list[str]:
        doubts = []
        if unknown := [key for key in keys if is_undeclared(self.scope.species[key])]:
            doubts.append(
                f"The model declares no unit for {some(unknown)}, so volume= takes it for the"
                " mole. If it is another, declare it: 'unit substance = 1e-6 mole' in Antimony, or"
                " substanceUnits in SBML."
            )
        if rounded := [note for _, note in sorted(self._rounded)]:
            doubts.append(
                f"Rounding to whole molecules changes amounts by over {_TOLERATED_ROUNDING:.0%}:"
                f" {', '.join(rounded[:5])}{', ...' * (len(rounded) > 5)}. Give a larger volume=,"
                " or set the start with network.replace(initial=...)."
            )
        return doubts


def _growth(scope: Scope, volume: Volume) -> float:
    """Return how many times as large as the model the user's system is."""
    key, litres = None, volume
    if isinstance(volume, Mapping) and len(volume) == 1:
        [(key, litres)] = volume.items()
    if isinstance(litres, bool) or not isinstance(litres, Real) or not 0 < float(litres) < math.inf:
        raise InputError(
            "volume must be a positive number of litres, or that of one compartment, as in"
            f" {{'cytosol': 1e-15}}; got {volume!r}."
        )
    if key is None:
        return float(litres) / _own_volume(scope)
    if key not in scope.compartments:
        raise InputError(f"volume: {key!r} is not a compartment.{suggest(key, scope.compartments)}")
    if not _is_solid(scope.compartments[key]):
        raise InputError(f"volume: {key!r} does not have three dimensions. Name one that does.")
    return float(litres) / _litres(scope, key)


def _own_volume(scope: Scope) -> float:
    """Return the litres in the compartments that hold species which can change."""
    solid = [key for key, item in scope.compartments.items() if _is_solid(item)]
    if not solid:
        raise InputError(
            "the model has no compartment of three dimensions for volume= to refer to. Add one."
        )
    inhabited = {item.getCompartment() for item in scope.species.values() if not is_fixed(item)}
    return sum(_litres(scope, key) for key in [key for key in solid if key in inhabited] or solid)


def _is_solid(compartment: Any) -> bool:
    return not compartment.getSpatialDimensionsAsDouble() < 3  # It is NaN if omitted.


def _litres(scope: Scope, key: str) -> float:
    size = scope.start(key) if scope.has_value(key) else 1.0
    if not 0 < (litres := size * litres_per_unit(scope.compartments[key])) < math.inf:
        raise InputError(f"the compartment {key!r} has size {size:g}. Make it positive.")
    return litres
