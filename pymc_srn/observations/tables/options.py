"""What the user says about a table."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from pymc_srn.errors import InputError, suggest
from pymc_srn.observations.checks import Selection, shown

Times = ArrayLike | Mapping[Any, Any] | Callable[[Any], Any] | None


@dataclass(frozen=True)
class Options:
    """How to read a table. `read_trajectory` describes each option."""

    species: Selection = None
    time: str | None = None
    cell: str | None = None
    time_unit: str | None = None
    date_format: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        for name, value in given.items():
            if name not in known:
                raise InputError(f"There is no option {name!r}.{suggest(name, known)}")
            if name not in ("species", "sheet") and not isinstance(value, str | None):
                raise InputError(f"{name} must be text, not {shown(value)}.")
        if given.get("decimal") not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {given['decimal']!r}.")
        return cls(**given)


class Covariates(NamedTuple):
    """The covariates of a table."""

    columns: Mapping[str, str]
    """Their names, by heading."""
    numbers: Mapping[str, Any]
    """Those that are one number for all rows."""

    @classmethod
    def of(cls, given: Any) -> "Covariates":
        given = {} if given is None else given
        names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
        pairs = list(given.items()) if isinstance(given, Mapping) else [(n, n) for n in names]
        if not all(isinstance(key, str) and isinstance(value, str | Real) for key, value in pairs):
            raise InputError(
                "covariates names columns, as in ['tested'], or maps a column to a name and a "
                f"name to one number, as in {{'No. tested': 'tested', 'dose': 2}}; got "
                f"{shown(given)}."
            )
        columns = {key: value for key, value in pairs if isinstance(value, str)}
        numbers = {key: value for key, value in pairs if not isinstance(value, str)}
        every = [*columns.values(), *numbers]
        for name in (name for name in every if every.count(name) > 1):
            raise InputError(f"covariates gives the name {name!r} twice. Rename one.")
        return cls(columns, numbers)

    def beside(self, found: Mapping[str, Any]) -> dict[str, Any]:
        """Return the columns that were found, and the single numbers."""
        for name in (name for name in self.numbers if name in found):
            raise InputError(f"The covariate {name!r} has a column, so leave its number out.")
        return {**found, **self.numbers}


@dataclass(frozen=True)
class Reading:
    """How to read a table of snapshots. `read_snapshots` describes each field."""

    options: Options
    increments: Any
    covariates: Covariates
    population: bool
    times: Times
    header: bool | None = None
    exposure: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.header, bool | None):
            raise InputError(f"header must be True or False, not {shown(self.header)}.")
        if self.population not in (True, False, None):
            raise InputError(f"population must be True or False, not {shown(self.population)}.")
        if self.is_wide and self.options.time is not None:
            raise InputError(
                "time= names a column of times, while times= and header=False are for a table "
                "that has none. Give one or the other."
            )

    @property
    def is_wide(self) -> bool:
        """Whether the user has said that there is a column for each time."""
        return self.times is not None or self.header is False
