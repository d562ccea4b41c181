"""Gamma white noise on the rates of labelled reactions (Bretó, He, Ionides and King, 2009)."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

from pymc_srn.errors import InputError, suggest
from pymc_srn.network.expression import Number, Symbol
from pymc_srn.network.indices import Family
from pymc_srn.network.members import by_member
from pymc_srn.network.reaction import Reaction


def read_white_noise(
    given: Any,
    reactions: Sequence[Reaction],
    families: Mapping[str, Family],
    taken: Iterable[str | None],
) -> dict[str, str | float]:
    """Check the intensities by label; none may have one of the ``taken`` names."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(
            "white_noise maps reactions' labels to intensities, as in {'infect': 'sigma'}; got "
            f"{given!r}."
        )
    labels, taken = [reaction.label for reaction in reactions if reaction.label], set(taken)
    given = by_member(families, given, labels, "the white noise of")
    for label, value in given.items():
        if label not in labels:
            raise InputError(
                f"white_noise: no reaction has the label {label!r}.{suggest(str(label), labels)} "
                "A label opens its line, as in 'infect: S + I -> 2 I @ beta'."
            )
        is_name = isinstance(value, str) and value.isidentifier() and value not in taken
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (is_name or (is_number and 0 <= value < float("inf"))):
            raise InputError(
                f"white_noise[{label!r}] must be the name of a rate, or a number from 0 up; got "
                f"{value!r}. To infer it, name it here and give its prior in rates=."
            )
    return {x: v if isinstance(v := given[x], str) else float(v) for x in labels if x in given}


def with_white_noise(reaction: Reaction, intensities: Mapping[str, str | float]) -> Reaction:
    """Return a reaction with its noise, if it has any."""
    if not (value := intensities.get(reaction.label)):
        return reaction
    if reaction.burst:
        raise InputError(f"'{reaction}' has both a burst and white noise. Leave out one of them.")
    return replace(reaction, white_noise=Symbol(value) if isinstance(value, str) else Number(value))


def refuse_white_noise(reactions: Iterable[Reaction], what: str, remedy: str) -> None:
    """Raise an error if some reaction has white noise."""
    for reaction in (reaction for reaction in reactions if reaction.white_noise):
        raise InputError(
            f"The reaction {reaction.label!r} has white noise, so it fires in bursts of any size, "
            f"which {what}. {remedy}"
        )
