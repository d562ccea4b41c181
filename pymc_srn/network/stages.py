"""Check which reactions have a gamma wait, and of how many stages."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

from pymc_srn.arguments import whole_number
from pymc_srn.errors import InputError, suggest
from pymc_srn.network.indices import Family
from pymc_srn.network.limits import MAX_SPECIES
from pymc_srn.network.members import by_member
from pymc_srn.network.reaction import Reaction


def read_stages(
    given: Any, reactions: Sequence[Reaction], families: Mapping[str, Family]
) -> dict[str, int]:
    """Check the argument ``stages``, and return it by label."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise InputError(
            f"stages maps reactions' labels to numbers, as in {{'onset': 4}}; got {given!r}."
        )
    labels = [reaction.label for reaction in reactions if reaction.label]
    given = by_member(families, given, labels, "the stages of")
    for label in given.keys() - set(labels):
        raise InputError(
            f"stages: no reaction has the label {label!r}.{suggest(str(label), labels)} A label "
            "opens its line, as in 'onset: E -> I @ sigma'."
        )
    stages = {x: whole_number(f"stages[{x!r}]", given[x], 1) for x in labels if x in given}
    clocks = staged_species(reactions, stages)
    if sum(prod(own.values()) for own in clocks.values()) > MAX_SPECIES:
        raise InputError(
            f"These stages would need over {MAX_SPECIES:,} hidden species, which is the limit. "
            "Give fewer."
        )
    for reaction in (reaction for reaction in reactions if reaction.white_noise):
        for name in clocks:
            if reaction.label in clocks[name] or reaction.used_up(name) > 0:
                raise InputError(
                    f"'{reaction}' has white noise, and takes {name!r}, which has stages. The "
                    "stages cannot share that noise, so leave out one of the two."
                )
    return stages


def staged_species(
    reactions: Sequence[Reaction], stages: Mapping[str, int]
) -> dict[str, dict[str, int]]:
    """Return for each species that waits the stages of each of its reactions, by label."""
    found: dict[str, dict[str, int]] = {}
    for reaction in reactions:
        if stages.get(reaction.label, 1) > 1:
            found.setdefault(_waiting(reaction), {})[reaction.label] = stages[reaction.label]
    return found


def _waiting(reaction: Reaction) -> str:
    """Return the species of the one molecule whose wait a reaction ends."""
    molecules = dict(reaction.reactants)
    if sum(molecules.values()) != 1:
        molecules = {n: reaction.used_up(n) for n in molecules if reaction.used_up(n) > 0}
    if sum(molecules.values()) != 1:
        raise InputError(
            f"'{reaction}' cannot have stages, which divide the wait of one molecule. It needs one "
            "reactant, or one that it uses up. For a delayed product, make a species that waits, "
            "as in 'G -> G + Nascent' and 'elongate: Nascent -> M'."
        )
    return next(iter(molecules))
