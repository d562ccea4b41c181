"""What else a reading depends on: known numbers beside it, and the names in its noise law."""

import inspect
from collections.abc import Mapping, Sequence
from keyword import iskeyword
from typing import Any

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.observations import checks
from pymc_srn.observations.checks import Floats, Noise, Place, first, shown

_NAMED = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY


def named_arguments(law: Any) -> tuple[str, ...]:
    """Return the parameters of a noise law that come after the true value and have no default."""
    try:
        _, *others = inspect.signature(law).parameters.values()
    except (TypeError, ValueError):
        return ()
    return tuple(p.name for p in others if p.kind in _NAMED and p.default is p.empty)


def checked_covariates(
    given: Any, species: tuple[str, ...], readings: Floats, noise: Noise, place: Place
) -> dict[str, Floats]:
    """Return, in order of their names, covariates with a value for each row of the readings."""
    if given is None:
        return {}
    if not (isinstance(given, Mapping) or hasattr(given, "columns")):
        raise InputError(
            f"covariates maps names to numbers, as in {{'dose': 2}}; got {shown(given)}."
        )
    found = {}
    for name, values in given.items():
        if not (isinstance(name, str) and name.isidentifier()) or iskeyword(name):
            raise InputError(
                f"The covariate {shown(name)} needs a name that a function's parameter can have. "
                f"Rename it; a table's column is renamed by covariates={{{shown(name)}: 'name'}}."
            )
        if name in species:
            raise InputError(f"{name!r} is both read and a covariate. Rename the covariate.")
        what = f"The covariate {name!r}"
        if hasattr(values, "owner"):
            raise InputError(
                f"{what} is a PyMC variable. Give numbers, and use the variable in the noise law, "
                "as in lambda count, batch: pm.Normal.dist(count, sigma[batch])."
            )
        is_column = _is_column(values)
        column = checks.as_floats(values if is_column else [values], what, place)
        if is_column and len(column) != len(readings):
            raise InputError(
                f"{what} has {len(column)} values, for {len(readings)} times. Give one for each, "
                "or a single number."
            )
        found[name] = np.resize(column, len(readings))
        check_known(name, found[name], species, readings, noise, place)
    return dict(sorted(found.items()))


def check_known(
    name: str, values: Floats, species: Sequence[str], readings: Floats, noise: Noise, place: Place
) -> None:
    """Refuse a covariate that is infinite, or is missing beside a reading whose noise names it."""
    if (row := first(np.isinf(values))) is not None:
        raise InputError(
            f"The covariate {name!r} at {place(row)} is infinite. Use NaN for a missing one."
        )
    users = [name in required_names(noise.get(other)) for other in species]
    needed = ~np.isnan(readings[:, users]).all(axis=1)
    if (row := first(needed & np.isnan(values))) is not None:
        raise InputError(
            f"The covariate {name!r} is missing at {place(row)}, where a reading needs it. Give "
            "it, or make that reading NaN."
        )


def columns_among(covariates: Any) -> dict[str, Any]:
    """Return the covariates that have a value for each row."""
    return {} if covariates is None else {n: x for n, x in covariates.items() if _is_column(x)}


def _is_column(values: Any) -> bool:
    return np.iterable(values) and not isinstance(values, str)


class OwnColumn:
    """The noise of a column with a name of its own, such as a colour, which has no true value.

    The user's function names all that it reads. The first count among those is put in the place of
    the true value, so that this is a noise law like any other.
    """

    def __init__(self, law: Any, stands_for: str, others: Sequence[str]) -> None:
        self._law, self.stands_for = law, stands_for
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        parameters = [inspect.Parameter(name, kind) for name in (stands_for, *others)]
        self.__signature__ = inspect.Signature(parameters)

    @classmethod
    def of(cls, law: Any, counts: Sequence[str], covariates: Sequence[str]) -> "OwnColumn | None":
        """Return it, if a law's parameters are all counts or covariates, and one is a count."""
        names = required_names(law)
        read = [name for name in names if name in counts]
        if not read or not set(names) <= {*counts, *covariates}:
            return None
        return cls(law, read[0], [name for name in names if name != read[0]])

    def __call__(self, value: Any, **others: Any) -> Any:
        return self._law(**{self.stands_for: value}, **others)


def required_names(law: Any) -> tuple[str, ...]:
    """Return the parameters of a function that can be given by name, and have no default."""
    try:
        parameters = inspect.signature(law).parameters.values()
    except (TypeError, ValueError):
        return ()
    return tuple(p.name for p in parameters if p.kind in _NAMED and p.default is p.empty)
