"""What a model's units of substance and volume are, in molecules and litres."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import libsbml

from pymc_srn.errors import InputError

AVOGADRO = 6.02214076e23
# Each base unit's size, in molecules and decimetres, with its dimension and the power of that.
_BASES = {
    "mole": (AVOGADRO, "amount", 1),
    "item": (1.0, "amount", 1),
    "avogadro": (AVOGADRO, "amount", 0),
    "dimensionless": (1.0, "amount", 0),
    "litre": (1.0, "length", 3),
    "liter": (1.0, "length", 3),
    "metre": (10.0, "length", 1),
    "meter": (10.0, "length", 1),
}


def _substance_unit(species: Any) -> str:
    """Return the name of the unit of a species' amount."""
    return species.getSubstanceUnits() or species.getModel().getSubstanceUnits() or "substance"


def is_undeclared(species: Any) -> bool:
    """Tell whether a species has no unit, not even by default."""
    name, model = _substance_unit(species), species.getModel()
    return name == "substance" and model.getLevel() > 2 and model.getUnitDefinition(name) is None


def is_convertible(species: Any) -> bool:
    """Tell whether a species' amount stands for a number of molecules, as a mass does not."""
    return bool(_molecules(species))


def molecules_per_unit(species: Any) -> float:
    """Return the number of molecules in one unit of a species' amount, which defaults to a mole."""
    if size := _molecules(species):
        return size
    raise InputError(
        f"the unit {_substance_unit(species)!r} of {species.getId()!r} is not a multiple of the"
        " mole or the item, so volume= cannot turn it into molecules. Give the species such a unit."
    )


def _molecules(species: Any) -> float | None:
    return _size(species.getModel(), _substance_unit(species), {"substance": "mole"}, {"amount": 1})


def litres_per_unit(compartment: Any) -> float:
    """Return the litres in one unit of a compartment's size, which defaults to a litre."""
    model = compartment.getModel()
    name = compartment.getUnits() or model.getVolumeUnits() or "volume"
    if size := _size(model, name, {"volume": "litre"}, {"length": 3}):
        return size
    raise InputError(
        f"the unit {name!r} of the compartment {compartment.getId()!r} is not a volume, so"
        " volume= cannot be compared with it. Give it a multiple of the litre."
    )


def _size(model: Any, name: str, defaults: dict[str, str], wanted: dict[str, int]) -> float | None:
    """Return the size of a unit, if it has the wanted dimension or none."""
    parts = [(defaults.get(name, name), 1.0, 1.0)]
    if (definition := model.getUnitDefinition(name)) is not None:
        parts = [_part(unit) for unit in definition.getListOfUnits()]
    size, powers = 1.0, Counter[str]()
    for kind, multiple, exponent in parts:
        if kind not in _BASES or not (multiple > 0 and abs(exponent) <= 3):
            return None
        base, dimension, power = _BASES[kind]
        if not 1e-90 < base * multiple < 1e90:
            return None
        size *= (base * multiple) ** exponent
        powers[dimension] += round(power * exponent)
    found = {dimension: power for dimension, power in powers.items() if power}
    return size if found in (wanted, {}) and math.isfinite(size) else None


def _part(unit: Any) -> tuple[str, float, float]:
    """Return a factor of a unit as its kind, its multiple and its exponent."""
    scale = unit.getScale() if unit.isSetScale() else 0
    multiple = float(f"1e{scale}") * (unit.getMultiplier() if unit.isSetMultiplier() else 1)
    exponent = unit.getExponentAsDouble() if unit.isSetExponent() else 1.0
    return libsbml.UnitKind_toString(unit.getKind()), multiple, exponent


def molar_units(model: Any, species: Iterable[Any]) -> list[str]:
    """Name the units, other than plain counts, of some species and of the reactions' extents."""
    names = {_substance_unit(item) for item in species} | {model.getExtentUnits()}
    names |= {item.getKineticLaw().getSubstanceUnits() for item in model.getListOfReactions()}
    return sorted({_molar_unit(model, name) for name in names} - {""})


def _molar_unit(model: Any, name: str) -> str:
    """Name a unit, unless it is a plain count or unknown."""
    if (definition := model.getUnitDefinition(name)) is None:
        if name == "substance" and (level := model.getLevel()) < 3:
            return f"mole (the default of SBML Level {level}, unless 'substance' is redefined)"
        return name if name in ("mole", "gram", "kilogram", "avogadro") else ""
    parts = map(_part, definition.getListOfUnits())
    counts = all(kind in ("item", "dimensionless") and size == 1 for kind, size, _ in parts)
    return "" if counts else f"its unit {definition.getName() or name!r}"
