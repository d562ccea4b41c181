"""What else a reading depends on: known numbers beside it, and the names in its noise law."""

import inspect
from collections.abc import Mapping, Sequence
from keyword import iskeyword
from typing import Any

import numpy as np

from pymc_srn.errors import InputError
from pymc_srn.observations import checks
from pymc_srn.observations.checks import Floats, Noise, Place, first, shown


def named_arguments(law: Any) -> tuple[str, ...]:
    """Return the parameters of a noise law that come after the true value and have no default."""
    try:
        _, *others = inspect.signature(law).parameters.values()
    except (TypeError, ValueError):
        return ()
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return tuple(p.name for p in others if p.kind in named and p.default is p.empty)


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
    users = [name in named_arguments(noise.get(other)) for other in species]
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
