"""What was worked out once from an imported model's own values, and cannot follow other ones."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_srn.errors import user_level
from pymc_srn.network.base import BaseNetwork, Start
from pymc_srn.network.expression import evaluate, symbols
from pymc_srn.network.scanner import Scanner
from pymc_srn.network.schedules import Schedule


class FixedValue(NamedTuple):
    """A part of a model that the network holds as numbers. Pickles store these fields."""

    source: str  # as in "the initial assignment to 'A'"
    inputs: tuple[str, ...]  # the names from whose values it was worked out
    target: str = ""  # the rate or the start that it sets, and that a user can give instead
    is_schedule: bool = False  # it is the changes that events make to that rate
    conditions: tuple[str, ...] = ()  # if there are any, it is right wherever these laws are true


def warn_of_fixed_values(
    network: BaseNetwork, rates: Mapping[str, Any], start: Start, started: Collection[str]
) -> None:
    """Warn of all that fails to follow the given rates, or a start that names ``started``."""
    if not network._fixed_values:
        return
    changed = {name for name, rate in rates.items() if not _is_same(rate, network.rates.get(name))}
    own = network._start[0][1]
    changed |= {name for _, state in start for name in own if state[name] != own[name]}
    given = {*rates, *started, *changed}
    for fixed in network._fixed_values:
        if fixed.is_schedule and _is_replaced(fixed.target, rates):
            warnings.warn(
                f"The value given for {fixed.target!r} holds at all times, in place of "
                f"{fixed.source}. To keep the changes, give a Schedule: the model's is "
                f"{str(network.rates[fixed.target])[:200]}. To drop them without this warning, "
                "give a Schedule of one value.",
                stacklevel=user_level(),
            )
        causes = [name for name in fixed.inputs if name in changed]
        if causes and fixed.target not in given and not _holds(fixed, {**network.rates, **rates}):
            warnings.warn(
                f"What is given for {', '.join(map(repr, causes))} does not reach {fixed.source}, "
                f"which keeps the model's own values. {_remedy(network, fixed)}",
                stacklevel=user_level(),
            )


def still_fixed(
    network: BaseNetwork, rates: Mapping[str, Any], has_new_start: bool
) -> tuple[FixedValue, ...]:
    """Return the fixed values that are left once some defaults, or the start, are replaced."""
    replaced = {name for name, rate in rates.items() if not _is_same(rate, network.rates.get(name))}
    if has_new_start:
        replaced.update(network.species)
    return tuple(fixed for fixed in network._fixed_values if fixed.target not in replaced)


def _remedy(network: BaseNetwork, fixed: FixedValue) -> str:
    if fixed.target in network.species:
        return f"Give {fixed.target!r} in initial= too."
    if fixed.is_schedule:
        return (
            f"Give {fixed.target!r} a Schedule in rates= too. To infer a time, write the change in"
            " a law, as in where(t < onset, a, b)."
        )
    if fixed.target:
        return f"Give {fixed.target!r} in rates= too, or set it by an assignment rule in the model."
    return "Change the values in the model and read it again, or edit network.text."


def _is_replaced(name: str, rates: Mapping[str, Any]) -> bool:
    return name in rates and not isinstance(rates[name], Schedule)


def _numbers(rate: Any) -> np.ndarray | None:
    """Return a rate's numbers, or None if it is a Schedule or holds a model's variable."""
    if rate is None or hasattr(rate, "owner"):
        return None
    try:
        return np.asarray(rate, dtype=float)
    except (TypeError, ValueError):
        return None


def _is_same(rate: Any, default: Any) -> bool:
    if isinstance(rate, Schedule) and isinstance(default, Schedule):
        parts, own = (rate.times + rate.values), (default.times + default.values)
        is_alike = rate.interpolation == default.interpolation and len(parts) == len(own)
        return is_alike and all(map(_is_same, parts, own))
    numbers = _numbers(rate)
    return numbers is not None and isinstance(default, float) and bool((numbers == default).all())


def _holds(fixed: FixedValue, rates: Mapping[str, Any]) -> bool:
    """Say whether a value has conditions, and they are sure to be true in every cell."""
    for condition in fixed.conditions:
        law = Scanner(1, condition).law()
        values: dict[str, Any] = {name: _numbers(rates.get(name)) for name in symbols(law)}
        if any(value is None for value in values.values()):
            return False
        # Values for unequal numbers of cells get their error where the rates are laid out.
        is_ragged = len({np.shape(value) for value in values.values()} - {()}) > 1
        if not is_ragged and not evaluate(law, values).all():
            return False
    return bool(fixed.conditions)
